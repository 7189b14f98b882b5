"""Bad input ends in one line, and changes nothing."""

import pytest
from stores import RECIPE, open_root
from tiers import slow

pytestmark = pytest.mark.filterwarnings(
    "ignore::UserWarning:(anndata|zarr)", "ignore:.*(zarr|Zarr|names are not unique)"
)


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ("fit absent.h5ad -b batch -o o.h5ad", "Cannot read absent.h5ad"),
        ("fit in.h5ad -b bacth -o o.h5ad", "Did you mean 'batch'"),
        ("fit counts.h5ad -b bacth --recipe -o o.h5ad", "Did you mean 'batch'"),
        ("fit in.h5ad -b batch --layer count -o o.h5ad", "Did you mean 'counts'"),
        ("fit in.h5ad -b batch --mask-var hvg -o o.h5ad", "Unknown mask column 'hvg'"),
        ("fit in.h5ad -b batch --shrinkage 2 -o o.h5ad", "not 2.0. (In the shell: `--shrinkage`.)"),
        ("fit in.h5ad -b batch --key-added a/b -o o.h5ad", "without '/'"),
        ("fit in.h5ad -b batch --recipe -o o.h5ad", "already log-transformed"),
        ("fit counts.h5ad -b batch --min-genes 200 -o o.h5ad", "`--min-genes 200`"),
        ("fit in.h5ad -b batch --n-top-genes 5 -o o.h5ad", "`--layer counts`"),
        ("fit in.h5ad -b batch -o o.txt", "must end in .h5ad or .zarr"),
        ("fit in.h5ad -b batch -o absent/o.h5ad", "no folder absent"),
        ("fit in.h5ad -b batch -o counts.h5ad", "--overwrite"),
        ("evaluate in.h5ad -b nope -o t.csv", "Unknown batch key"),
        ("evaluate in.h5ad -b batch -o t.csv --plot p.gif", "must end in .png"),
        ("project in.h5ad counts.h5ad -o o.h5ad", "`stablepca fit`"),
        ("project in.h5ad fitted.h5ad -o fitted.h5ad --overwrite", "is the reference"),
        ("fit in.h5ad -b batch -o o.h5ad --reference in.h5ad --overwrite", "is the input"),
        ("fit in.h5ad -b batch -o o.h5ad --reference o.h5ad", "overlap"),
        ("fit in.h5ad -b batch -o o.h5ad --umap --label-key sight", "Did you mean 'site'"),
        ("fit in.h5ad -b batch -o o.h5ad --obsm pca", "Did you mean 'X_pca'"),
        ("fit in.h5ad -b batch -o o.h5ad --integrate -1", "`--integrate`"),
        ("fit counts.h5ad -b batch -o o.h5ad --use-raw", "There is no `.raw`"),
        ("fit in.h5ad -b batch -o o.h5ad --csv cells.xlsx", "must end in .csv"),
        ("report in.h5ad -o r.html", "`stablepca fit`"),
        ("report fitted.h5ad -o r.pdf", "must end in .html"),
        ("report fitted.h5ad -o r.html --label-key sight", "Did you mean 'site'"),
        ("demo -o absent/demo.png", "no folder absent"),
    ],
)
def test_refusals(fail, line, cause):
    assert cause in fail(line)


@pytest.mark.parametrize(
    "options",
    [
        "--no-recipe --n-top-genes 5",
        "--shrinkage some",
        "--prior a",
        "--mask-var a --all-genes",
        "--no",
        "--integrate much",
        "--obsm X_pca --recipe",
        "--use-raw --layer counts",
        "--label-key site",
        "--leiden 0",
        "--batch-names",
    ],
)
def test_wrong_usage(fail, options):
    message = fail(f"fit in.h5ad -b batch -o o.h5ad {options}", status=2)
    assert options.split()[0] in message
    assert "`stablepca fit --help`" in message


@pytest.mark.usefixtures("in_zarr")
def test_a_zarr_is_neither_replaced_unasked_nor_written_into(fail):
    assert "--overwrite" in fail("fit in.h5ad -b batch -o in.zarr")
    assert "inside the other" in fail("fit in.zarr -b batch -o in.zarr/o.zarr")


@pytest.mark.parametrize(
    ("line", "part"),
    [
        ("fit in.h5ad -b batch -k 2 -o o.h5ad", "X"),
        slow("fit in.zarr -b batch -k 2 --integrate -o o.h5ad", "X"),
        (f"fit in.h5ad -b batch -k 2 {RECIPE} --layer counts -o o.h5ad", "layers/counts"),
        slow(f"fit in.zarr -b batch -k 2 {RECIPE} --use-raw -o o.h5ad", "raw/X"),
        ("evaluate in.h5ad -b batch -k 2 -o t.csv", "X"),
        ("project in.h5ad fitted.h5ad -o o.h5ad", "X"),
        ("fit in.h5ad -b batch -k 2 -o o.h5ad", "raw/X"),
    ],
)
def test_a_file_whose_indices_lie_beyond_its_genes_is_named(fail, request, line, part):
    if (name := line.split()[1]) == "in.zarr":
        request.getfixturevalue("in_zarr")
    open_root(name, "r+")[f"{part}/indices"][1000:1010] = 50_000_000
    message = fail(line, one_line=False)
    assert f"Cannot read {name}: The sparse matrix is damaged: it has the index 50,000" in message


@pytest.mark.parametrize(
    ("message", "hint"),
    [
        ("Pass `align=False` or `missing_genes='mean'`.", "`--no-align`, `--missing-genes mean`"),
        ("Run `stablepca.tl.stable_pca`, or set `use_raw=True`.", "`stablepca fit`, `--use-raw`"),
        ("The `query` has no `layer=None`, `use_raw=False` or `n_comps`.", None),
    ],
)
def test_a_message_stays_as_it_is_and_is_followed_by_flags_that_exist(
    fail, monkeypatch, message, hint
):
    def refuse(*_, **__):
        raise ValueError(message)

    monkeypatch.setattr("stablepca.tl.project", refuse)
    expected = f"{message} (In the shell: {hint}.)" if hint else message
    assert fail("project in.h5ad fitted.h5ad -o o.h5ad") == f"stablepca: error: {expected}\n"
