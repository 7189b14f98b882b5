import csv
import gzip
import json
import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import anndata as ad
import h5py
import numpy as np
import pandas as pd
import pytest
import scanpy  # noqa: F401  (it keeps the stderr of its import, which capsys would close)
import zarr
from matplotlib.image import imread
from numpy.testing import assert_allclose, assert_array_equal
from scipy import sparse
from sklearn.decomposition import PCA

import stablepca as spc
from stablepca.cli import _convert, _copy, _outputs, main
from stablepca.cli._table import write_table

pytestmark = pytest.mark.filterwarnings(
    "ignore::UserWarning:(anndata|zarr)", "ignore:.*(zarr|Zarr|names are not unique)"
)
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")

FORMATS = ["h5ad", "zarr"]
LABELS = ["=1+1", "@SUM(A1)", "-2", "+ü"]
RECIPE = "--recipe --n-top-genes 12 --min-genes 8"


def make_counts():
    """160 cells, of which the first 3 fail the recipe's filter, as does the first gene."""
    rng = np.random.default_rng(0)
    batch = np.arange(160) % 4
    rates = rng.gamma(2, 1, (4, 30))[batch] * np.exp(
        0.4 * rng.normal(size=(160, 3)) @ rng.normal(size=(3, 30))
    )
    counts = rng.poisson(rates).astype(np.float32)
    counts[:3, 4:], counts[2], counts[:, 0] = 0, 0, 0
    counts[7, 0] = 50
    obs = pd.DataFrame(
        {"batch": pd.Categorical(np.array(LABELS)[batch]), "site": np.arange(160) // 80},
        index=[f"cell{i}" for i in range(160)],
    )
    var = pd.DataFrame(index=[f"gene{i}" for i in range(30)])
    return ad.AnnData(sparse.csr_matrix(counts), obs=obs, var=var)


def make_logged():
    adata = make_counts()
    adata.raw = adata.copy()
    adata.layers["counts"] = adata.X.copy()
    adata.X = adata.X.log1p()
    adata.obs["age"] = pd.array([None, *range(159)], dtype="Int64")
    adata.var["highly_variable"] = np.arange(30) >= 10
    adata.obsm["X_pca"] = np.arange(320.0).reshape(160, 2)
    adata.obsp["graph"] = sparse.eye(160, format="csr")
    adata.uns["notes"] = {
        "text": "größe",
        "words": np.array(["a", "b"], dtype=object),
        "number": 3,
        "nothing": None,
        "empty": np.zeros(0),
        "table": pd.DataFrame({"x": [1.5, 2.5]}, index=["p", "q"]),
        "records": np.rec.fromarrays([[1.0, 2.0], [3.0, 4.0]], names=["u", "v"]),
    }
    return adata


def save(adata, name):
    (adata.write_zarr if name.endswith(".zarr") else adata.write_h5ad)(name)


def load(name):
    return (ad.read_zarr if name.endswith(".zarr") else ad.read_h5ad)(name)


def open_root(name, mode="r"):
    if name.endswith(".zarr"):
        return zarr.open_group(name, mode=mode, use_consolidated=False)
    return h5py.File(name, mode)


def snapshot():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def assert_contains(ours, theirs):
    """Everything in `theirs`, as `read_elem` gives it, is in `ours`."""
    if isinstance(theirs, dict):
        for key, value in theirs.items():
            assert_contains(ours[key], value)
    elif isinstance(theirs, ad.AnnData | ad.Raw):
        assert_contains({"X": ours.X, "var": ours.var}, {"X": theirs.X, "var": theirs.var})
    elif isinstance(theirs, pd.DataFrame):
        pd.testing.assert_frame_equal(ours[list(theirs)], theirs, check_column_type=False)
    elif sparse.issparse(theirs):
        assert (ours.format, ours.dtype) == (theirs.format, theirs.dtype)
        assert_array_equal(ours.toarray(), theirs.toarray())
    else:
        assert np.asarray(ours).tolist() == np.asarray(theirs).tolist()


def elements(name):
    root = open_root(name)
    return {key: ad.io.read_elem(root[key]) for key in root if key != "lab"}


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    for suffix in FORMATS:
        save(make_logged(), str(folder / f"in.{suffix}"))
    save(make_counts(), str(folder / "counts.h5ad"))
    fitted = make_logged()
    spc.tl.stable_pca(fitted, "batch", 3, shrinkage=0.5)
    save(fitted, str(folder / "fitted.h5ad"))
    return folder


@pytest.fixture(autouse=True)
def _in_a_folder_of_inputs(inputs, tmp_path, monkeypatch):
    shutil.copytree(inputs, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def run(capsys):
    """Run a command that must succeed, and return its JSON summary."""

    def run(line):
        capsys.readouterr()
        status = main([*line.split(), "--json"])
        out, err = capsys.readouterr()
        assert status == 0, err
        return json.loads(out)

    return run


@pytest.fixture
def fail(capsys):
    """Run a command that must fail and change nothing, and return its stderr."""

    def fail(line, status=1, *, one_line=True):
        before = snapshot()
        capsys.readouterr()
        try:
            actual = main(line.split())
        except SystemExit as stop:
            actual = stop.code
        out, err = capsys.readouterr()
        assert (actual, out) == (status, ""), err
        assert err.splitlines()[-1].startswith("stablepca: error: ")
        assert len(err.splitlines()) == 1 or not one_line
        assert snapshot() == before
        return err

    return fail


def test_help_imports_nothing_heavy():
    command = [sys.executable, "-X", "importtime", "-m", "stablepca", "fit", "--help"]
    done = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in done.stderr.splitlines()}
    assert "--batch-key" in done.stdout
    assert "argparse" in imported
    assert not imported & {"numpy", "pandas", "anndata", "h5py", "matplotlib"}


@pytest.mark.parametrize("source", FORMATS)
@pytest.mark.parametrize("target", FORMATS)
def test_fit_adds_the_result_and_loses_nothing(run, monkeypatch, source, target):
    monkeypatch.setattr(_convert, "_CHUNK_BYTES", 2048)
    monkeypatch.setattr(_convert, "_BLOCK_BYTES", 4096)
    source, target = f"in.{source}", f"out.{target}"
    before = snapshot()
    summary = run(f"fit {source} -b batch -k 3 --shrinkage 0.5 -o {target}")
    assert before.items() <= snapshot().items()
    assert_contains(elements(target), elements(source))

    ours, expected = load(target), load("fitted.h5ad")
    assert_allclose(ours.obsm["X_stablepca"], expected.obsm["X_stablepca"], atol=1e-5)
    assert_allclose(ours.varm["stablepca"], expected.varm["stablepca"], atol=1e-6)
    stored = ours.uns["stablepca"]
    assert (summary["gap"], summary["n_genes"]) == (stored["gap"], 20)
    weights = {each["batch"]: each["weight"] for each in summary["batches"]}
    assert weights == dict(zip(stored["batches"], stored["weights"], strict=True))


def test_unknown_groups_survive_every_conversion(run):
    with open_root("in.h5ad", "r+") as root:
        root.attrs["made-by"] = "someone"
        lab = root.create_group("lab")
        lab.attrs["plates"] = [1, 2]
        lab["image"], lab["scalar"], lab["note"] = np.arange(24).reshape(2, 3, 4), 1.5, "héllo"
        lab["codes"] = np.array([b"ab", b"cd"])
        lab["image"].attrs["unit"] = np.bytes_("px")
    for step, (source, target) in enumerate(
        [("in.h5ad", "a.h5ad"), ("a.h5ad", "b.zarr"), ("b.zarr", "c.zarr"), ("c.zarr", "d.h5ad")]
    ):
        run(f"fit {source} -b batch -k 2 -o {target} --key-added fit{step}")
    with open_root("d.h5ad") as root:
        lab = root["lab"]
        assert_array_equal(lab["image"], np.arange(24).reshape(2, 3, 4))
        assert (root.attrs["made-by"], lab["image"].attrs["unit"]) == ("someone", "px")
        assert (list(lab.attrs["plates"]), lab["scalar"][()]) == ([1, 2], 1.5)
        assert (lab["note"].asstr()[()], list(lab["codes"].asstr())) == ("héllo", ["ab", "cd"])
        assert {"fit0", "fit1", "fit2", "fit3"} <= set(root["obsm"])


@pytest.mark.parametrize("suffix", FORMATS)
@pytest.mark.parametrize("container", [np.asarray, sparse.csc_matrix])
def test_pooled_fit_of_a_layer_is_pca(run, suffix, container):
    logged = make_logged()
    dense = logged.X.toarray().astype(float)
    save(ad.AnnData(obs=logged.obs, var=logged.var, layers={"x": container(dense)}), f"l.{suffix}")
    run(f"fit l.{suffix} -b batch -k 3 --objective pooled --layer x --all-genes -o o.h5ad")
    assert_allclose(load("o.h5ad").obsm["X_stablepca"], PCA(3).fit_transform(dense), atol=1e-5)


def test_options_reach_the_fit(run):
    run(
        "fit in.h5ad -b batch -b site -k 2 -o o.h5ad --center batch --scale --normalize "
        "--radius 0.2 --solver newton --tol 1e-6 --max-iter 99 --dtype float64 --objective fair "
        "--prior =1+1|0=3 --prior=-2|1=1"
    )
    stored = load("o.h5ad").uns["stablepca"]
    prior = dict(zip(stored["batches"], stored["params"]["prior"], strict=True))
    assert (len(prior), prior["=1+1|0"], prior["-2|1"]) == (8, 0.75, 0.25)
    expected = {"center": "batch", "scale": True, "normalize": True, "radius": 0.2, "tol": 1e-6}
    expected |= {"solver": "newton", "max_iter": 99, "dtype": "float64", "objective": "fair"}
    assert_contains(stored["params"], expected)


def test_words_go_to_stdout_and_warnings_to_stderr(capsys):
    assert main(["fit", "counts.h5ad", "-b", "batch", "-k", "2", "-o", "o.h5ad"]) == 0
    out, err = capsys.readouterr()
    assert all(text in out for text in [*LABELS, "gap", "tau"])
    (warning,) = [line for line in err.splitlines() if "raw counts" in line]
    assert warning.startswith("stablepca: warning: ")
    assert "`--recipe`" in warning
    assert "`--layer`" in warning


@pytest.mark.parametrize(("center", "suffix"), [("global", "h5ad"), ("batch", "zarr")])
def test_recipe_fits_as_in_python_but_keeps_everything(run, center, suffix):
    run(f"fit in.{suffix} -b batch -k 3 --layer counts {RECIPE} --center {center} -o o.{suffix}")
    assert_contains(elements(f"o.{suffix}"), elements(f"in.{suffix}"))
    ours, expected = load(f"o.{suffix}"), make_counts()
    spc.pp.recipe(expected, 12, min_genes=8)
    spc.tl.stable_pca(expected, "batch", 3, center=center)
    assert expected.shape == (157, 29)

    kept = ours[expected.obs_names, expected.var_names]
    assert list(ours.obs_names[ours.obs["stablepca_fitted"]]) == list(expected.obs_names)
    assert_array_equal(kept.var["stablepca_fitted"], expected.var["highly_variable"])
    assert_allclose(kept.layers["stablepca_lognorm"].toarray(), expected.X.toarray(), atol=1e-5)
    assert_allclose(kept.obsm["X_stablepca"], expected.obsm["X_stablepca"], atol=1e-2)
    # The filtered cells lie in the same frame as the fitted ones.
    z, fitted = ours.layers["stablepca_lognorm"].toarray(), ours.obs["stablepca_fitted"].to_numpy()
    for cell in range(3):
        peers = fitted & ((np.arange(160) % 4 == cell) | (center == "global"))
        coordinates = (z[cell] - z[peers].mean(axis=0)) @ ours.varm["stablepca"]
        assert_allclose(ours.obsm["X_stablepca"][cell], coordinates, atol=1e-4)


def test_recipe_on_dense_integers_with_repeated_names(run):
    adata = make_counts()
    run(f"fit counts.h5ad -b batch -k 3 {RECIPE} -o plain.h5ad")
    adata.X = adata.X.toarray().astype(np.int16)
    adata.obs_names, adata.var_names = ["cell"] * 160, ["gene"] * 30
    save(adata, "odd.h5ad")
    summary = run(f"fit odd.h5ad -b batch -k 3 {RECIPE} -o o.h5ad")
    assert not [line for line in summary["warnings"] if "unique" in line]
    ours, plain = (load(name).obsm["X_stablepca"] for name in ("o.h5ad", "plain.h5ad"))
    assert_allclose(ours, plain, atol=1e-2)


def test_project_treats_counts_as_the_reference_did(run, fail):
    run(f"fit counts.h5ad -b batch -k 3 {RECIPE} --target-sum 500 --key-added k -o ref.zarr")
    save(make_counts()[:40, ::-1].copy(), "query.h5ad")
    assert run("project query.h5ad ref.zarr --key k -o o.h5ad")["recipe"]
    assert_allclose(load("o.h5ad").obsm["k"], load("ref.zarr").obsm["k"][:40], atol=1e-4)
    assert_contains(elements("o.h5ad"), elements("query.h5ad"))
    assert "--no-recipe" in fail("project in.h5ad ref.zarr --key k -o p.h5ad")
    assert "`--key`: 'k'" in fail("project query.h5ad ref.zarr -o p.h5ad")


def test_project(run, fail):
    assert run("project in.zarr fitted.h5ad -o o.zarr")["warnings"] == []
    expected = load("fitted.h5ad").obsm["X_stablepca"]
    assert_allclose(load("o.zarr").obsm["X_stablepca"], expected, atol=1e-5)
    [warning] = run("project counts.h5ad fitted.h5ad -o c.h5ad")["warnings"]
    assert "raw counts" in warning
    assert "`--recipe`" in warning

    save(make_logged()[:, :-2].copy(), "few.h5ad")
    assert "`--missing-genes mean`" in fail("project few.h5ad fitted.h5ad -o f.h5ad")
    summary = run("project few.h5ad fitted.h5ad -o f.h5ad --missing-genes mean")
    assert summary["n_missing_genes"] == 2


@pytest.mark.parametrize(("name", "separator"), [("t.csv", ","), ("t.tsv", "\t")])
def test_evaluate(run, name, separator):
    options = "-k 2 3 --methods stable pooled --n-splits 3 --seed 5"
    summary = run(f"evaluate in.zarr -b batch {options} -o {name}")
    expected = spc.tl.evaluate(
        make_logged(), "batch", [2, 3], methods=["stable", "pooled"], n_splits=3, rng=5
    )
    table = pd.read_csv(name, sep=separator)
    assert list(table.pop("worst_batch")) == [f"'{each}" for each in expected.pop("worst_batch")]
    pd.testing.assert_frame_equal(table, expected, check_dtype=False)
    worst = min(row["worst"] for row in summary["explained_variance"])
    assert worst == pytest.approx(expected["explained_variance"].min())
    assert imread("t.png").std() > 0


def test_evaluate_from_counts(run):
    run(f"evaluate counts.h5ad -b batch -k 2 {RECIPE} --test-batches =1+1 -o t.csv --plot p.pdf")
    adata = make_counts()
    spc.pp.recipe(adata, 12, min_genes=8)
    expected = spc.tl.evaluate(adata, "batch", 2, test_batches=["=1+1"])["explained_variance"]
    assert_allclose(pd.read_csv("t.csv")["explained_variance"], expected, rtol=1e-3)
    assert Path("p.pdf").read_bytes().startswith(b"%PDF")


def test_any_label_stays_one_cell_of_text():
    risky = ["=1+1", " =1", "\t1", "\r=1", "-1", "+1", "@a", "＝1", "'quoted"]
    harmless = ["a=1", 'a,"b"', "a\n=1", "a;=1", "größe", "007"]
    write_table(pd.DataFrame({"label": risky + harmless, "value": -1.5}), Path("t.csv"))
    assert Path("t.csv").read_bytes().startswith(b"\xef\xbb\xbf")
    with Path("t.csv").open(encoding="utf-8-sig", newline="") as stream:
        _, *rows = csv.reader(stream, quoting=csv.QUOTE_NONNUMERIC)
    assert rows == [[label, -1.5] for label in [f"'{each}" for each in risky] + harmless]


def test_demo_prints_first_and_never_overwrites(capsys, run, monkeypatch):
    printed = []

    def first_two_components(adata):  # UMAP itself has its own tests, and compiles for long
        printed.append(capsys.readouterr().out)
        adata.obsm["X_stablepca_umap"] = adata.obsm["X_stablepca"][:, :2]

    monkeypatch.setattr(spc.tl, "umap", first_two_components)
    assert main(["demo"]) == 0
    assert all(word in printed[0] for word in ("weight", "PCA", "tau", "gap", "training batches"))
    assert imread("stablepca_demo.png").std() > 0
    Path("stablepca_demo.png").write_text("mine")
    summary = run("demo")
    assert Path("stablepca_demo.png").read_text() == "mine"
    assert imread(summary["output"]).std() > 0
    assert (summary["solver"], summary["gap"] <= 1e-4) == ("mirror_prox", True)

    adata = spc.datasets.pbmc68k_channels()
    scores = PCA(50, svd_solver="full").fit_transform(adata.X.toarray().astype(float))
    expected = pd.Series((scores**2).sum(axis=1)).groupby(list(adata.obs["batch"])).mean()
    assert_allclose([each["pca_explained_variance"] for each in summary["batches"]], expected, 1e-5)
    assert f"PCA {expected.min():.2f}" in printed[0]


@pytest.mark.slow
def test_demo_as_a_process():
    subprocess.run([sys.executable, "-m", "stablepca", "demo"], check=True)
    assert imread("stablepca_demo.png").std() > 0


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fit absent.h5ad -b batch -o o.h5ad", "absent.h5ad: No such file"),
        ("fit in.h5ad -b bacth -o o.h5ad", "Did you mean 'batch'"),
        ("fit counts.h5ad -b bacth --recipe -o o.h5ad", "Did you mean 'batch'"),
        ("fit in.zarr -b batch --layer count -o o.h5ad", "Did you mean 'counts'"),
        ("fit in.h5ad -b batch --mask-var hvg -o o.h5ad", "Unknown mask column 'hvg'"),
        ("fit in.h5ad -b batch --shrinkage 2 -o o.h5ad", "`--shrinkage` must be"),
        ("fit in.h5ad -b batch --key-added a/b -o o.h5ad", "without '/'"),
        ("fit in.h5ad -b batch --recipe -o o.h5ad", "already log-transformed"),
        ("fit counts.h5ad -b batch --recipe -o o.h5ad", "Lower `--min-genes`"),
        ("fit fitted.h5ad -b batch -o o.h5ad", "already has obsm['X_stablepca']"),
        ("fit in.h5ad -b batch -o o.txt", "must end in .h5ad or .zarr"),
        ("fit in.h5ad -b batch -o absent/o.h5ad", "no folder absent"),
        ("fit in.h5ad -b batch -o counts.h5ad", "--overwrite"),
        ("fit in.h5ad -b batch -o in.zarr", "--overwrite"),
        ("fit in.zarr -b batch -o in.zarr/o.zarr", "inside the other"),
        ("evaluate in.h5ad -b nope -o t.csv", "Unknown batch key"),
        ("evaluate in.h5ad -b batch -o t.csv --plot p.gif", "must end in .png"),
        ("project in.h5ad counts.h5ad -o o.h5ad", "Run `stablepca fit` first"),
        ("project in.h5ad fitted.h5ad -o fitted.h5ad --overwrite", "is the reference"),
        ("demo -o absent/demo.png", "no folder absent"),
    ],
)
def test_refusals(fail, line, cause):
    assert cause in fail(line)


@pytest.mark.parametrize(
    "options", ["--n-top-genes 5", "--shrinkage some", "--prior a", "--recipe --all-genes", "--no"]
)
def test_wrong_usage(fail, options):
    assert options.split()[0] in fail(f"fit in.h5ad -b batch -o o.h5ad {options}", status=2)


def test_wrong_kinds_of_input(fail):
    whole = Path("in.h5ad").read_bytes()
    Path("cut.h5ad").write_bytes(whole[: len(whole) // 2])
    Path("empty.h5ad").touch()
    Path("table.h5ad").write_text("a,b\n1,2\n")
    Path("in.h5ad.gz").write_bytes(gzip.compress(whole))
    Path("folder.zarr").mkdir()
    with h5py.File("other.h5", "w") as root:
        root["matrix"] = [1]
    for name, cause in {
        "cut.h5ad": "cut off",
        "empty.h5ad": "empty",
        "table.h5ad": "not an h5ad",
        "in.h5ad.gz": "Unpack it",
        "folder.zarr": "not a zarr store",
        "other.h5": "not an AnnData",
    }.items():
        for line in (f"fit {name} -b batch", f"project in.h5ad {name}"):
            message = fail(f"{line} -o o.h5ad")
            assert name in message
            assert cause in message


@pytest.mark.parametrize("part", ["X/data", "X/indices", "X/indptr", "obs/batch/codes"])
@pytest.mark.parametrize("damage", ["lost", "cut"])
def test_damaged_zarr(fail, part, damage):
    for path in Path("in.zarr", part).rglob("0"):
        path.unlink() if damage == "lost" else path.write_bytes(path.read_bytes()[:-9])
    if (part, damage) == ("obs/batch/codes", "lost"):  # without chunks, it would be all zeros
        shutil.rmtree(Path("in.zarr", part))
    assert "in.zarr is cut off or damaged" in fail("fit in.zarr -b batch -o o.zarr", one_line=False)


def test_a_directory_of_other_things_is_never_replaced(fail):
    Path("thesis.zarr").mkdir()
    Path("thesis.zarr/chapter.txt").write_text("years of work")
    Path("folder.h5ad").mkdir()
    zarr.open_group("image.zarr", mode="w")
    for name in ("thesis.zarr", "folder.h5ad", "image.zarr"):
        assert "never replaced" in fail(f"fit in.h5ad -b batch -o {name} --overwrite")


@pytest.mark.parametrize("name", ["in.h5ad", "in.zarr"])
def test_overwrite_in_place(run, name):
    before, listing = elements(name), set(Path().iterdir())
    Path(name).chmod(0o700)
    mode = Path(name).stat().st_mode
    run(f"fit {name} -b batch -k 2 -o {name} --overwrite")
    summary = run(f"fit {name} -b batch -k 3 -o {name} --overwrite")
    assert "replaces the input's" in summary["warnings"][0]
    assert load(name).obsm["X_stablepca"].shape == (160, 3)
    assert_contains(elements(name), before)
    assert set(Path().iterdir()) == listing
    assert Path(name).stat().st_mode == mode


def test_a_file_that_appears_during_the_work_is_kept(monkeypatch, capsys):
    fit = spc.tl.stable_pca

    def fit_and_appear(*args, **kwargs):
        Path("o.h5ad").write_text("theirs")
        fit(*args, **kwargs)

    monkeypatch.setattr(spc.tl, "stable_pca", fit_and_appear)
    assert main(["fit", "in.h5ad", "-b", "batch", "-k", "2", "-o", "o.h5ad"]) == 1
    assert Path("o.h5ad").read_text() == "theirs"


@pytest.mark.parametrize("existing", [False, True])
def test_table_and_plot_appear_together(fail, monkeypatch, existing):
    replace = Path.replace

    def refuse_the_plot(self, target):
        if target.suffix == ".png":
            raise PermissionError(13, "Permission denied")
        return replace(self, target)

    for name in ("t.csv", "t.png") if existing else ():
        Path(name).write_text("earlier")
    monkeypatch.setattr(_outputs.Path, "replace", refuse_the_plot)
    line = "evaluate in.h5ad -b batch -k 2 --n-splits 1 --methods pooled -o t.csv --overwrite"
    assert "Cannot write t.png: Permission denied" in fail(line, one_line=False)


@posix_only
@pytest.mark.parametrize("name", ["SIGINT", "SIGTERM"])
@pytest.mark.parametrize(
    ("output", "module", "during"),
    [
        ("counts.h5ad", spc.tl, "stable_pca"),
        ("counts.h5ad", _copy, "write_elem"),
        ("in.zarr", _convert, "write_elem"),
    ],
)
def test_a_signal_leaves_everything_as_it_was(fail, monkeypatch, name, output, module, during):
    number, original = getattr(signal, name), getattr(module, during)
    handler = signal.getsignal(number)
    if handler == signal.SIG_IGN:
        pytest.skip(f"{name} is ignored in this process")

    def signalled(*args, **kwargs):
        signal.raise_signal(number)
        return original(*args, **kwargs)

    monkeypatch.setattr(module, during, signalled)
    line = f"fit in.h5ad -b batch -k 2 -o {output} --overwrite"
    assert f"Stopped by {name}" in fail(line, status=128 + number, one_line=False)
    assert signal.getsignal(number) == handler


# In a process of its own, since HDF5 crashes after a failed write.
FILLING_DISK = """
import os, resource, sys
from stablepca.cli import main

def fit(source, target):
    return main(f"fit {source} -b batch -k 20 -o {target} --overwrite".split())

def fit_within(limit, source, target):
    hard = resource.getrlimit(resource.RLIMIT_FSIZE)[1]
    resource.setrlimit(resource.RLIMIT_FSIZE, (limit, hard))
    status = fit(source, target)
    resource.setrlimit(resource.RLIMIT_FSIZE, (hard, hard))
    assert status == 1, (limit, source, target)

for source in ("in.h5ad", "in.zarr"):
    assert fit(source, "whole.h5ad") == 0
    size = os.path.getsize("whole.h5ad")
    os.remove("whole.h5ad")
    for limit in (100, size // 2, size - 40_000, size - 9_000, size - 1):
        fit_within(limit, source, "counts.h5ad")
    for limit in (100, 10_000):
        fit_within(limit, source, "in.zarr")
"""


@posix_only
def test_a_full_disk_leaves_everything_as_it_was():
    before = snapshot()
    done = subprocess.run([sys.executable, "-c", FILLING_DISK], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Traceback" not in done.stderr
    assert done.stderr.count("File too large. Nothing was written") == 14
    assert snapshot() == before
