import json
import shutil
import sys
import traceback

import pytest
import scanpy  # before capsys: it keeps the stderr of its import
from matplotlib.figure import Figure
from stores import make_counts, make_logged, save, snapshot

import stablepca as spc
from stablepca.cli import main
from stablepca.cli._console import Console


@pytest.fixture(scope="session")
def inputs(tmp_path_factory):
    folder = tmp_path_factory.mktemp("inputs")
    save(make_logged(), str(folder / "in.h5ad"))
    save(make_counts(), str(folder / "counts.h5ad"))
    fitted = make_logged()
    spc.tl.stable_pca(fitted, "batch", 3, shrinkage=0.5)
    save(fitted, str(folder / "fitted.h5ad"))
    return folder


@pytest.fixture(autouse=True)
def _in_a_folder_of_inputs(inputs, tmp_path, monkeypatch):
    shutil.copytree(inputs, tmp_path, dirs_exist_ok=True)
    monkeypatch.chdir(tmp_path)


@pytest.fixture(scope="session")
def _zarr_input(tmp_path_factory):
    save(make_logged(), name := str(tmp_path_factory.mktemp("zarr") / "in.zarr"))
    return name


@pytest.fixture
def in_zarr(_zarr_input):
    """Add in.zarr, whose many files would slow every test down."""
    shutil.copytree(_zarr_input, "in.zarr")


@pytest.fixture(autouse=True)
def foreign_warnings(monkeypatch):
    """Keep other libraries' warnings, which change with their releases, off the console."""
    foreign, show = [], Console._warn

    def show_if_ours(console, message):
        modules = [
            frame.f_globals["__name__"] for frame, _ in traceback.walk_stack(sys._getframe(2))
        ]
        origin = next(name for name in modules if name not in {"warnings", "_py_warnings"})
        show(console, message) if origin.startswith("stablepca") else foreign.append(message)

    monkeypatch.setattr(Console, "_warn", show_if_ours)
    return foreign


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


@pytest.fixture
def drawn(monkeypatch):
    """Collect the figures, and save them small and unarranged. UMAP gives the first two columns."""
    figures, savefig = [], Figure.savefig

    def first_two_columns(adata, **_):
        adata.obsm["X_umap"] = adata.X[:, :2].copy()

    def keep(figure, *args, **kwargs):
        figures.append(figure)
        figure.set_layout_engine("none")
        savefig(figure, *args, **kwargs | {"dpi": 20, "bbox_inches": None})

    monkeypatch.setattr(scanpy.pp, "neighbors", lambda *args, **kwargs: None)
    monkeypatch.setattr(scanpy.tl, "umap", first_two_columns)
    for module in ("pl._layouts", "report.maps", "report.integration", "tl._fitting"):
        monkeypatch.setattr(f"stablepca.{module}.quick_umap", lambda points: points[:, :2])
    monkeypatch.setattr(Figure, "savefig", keep)
    monkeypatch.setattr("stablepca.pl._figure.Panels._make_room", lambda _: None)
    return figures
