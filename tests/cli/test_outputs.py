"""Outputs appear whole or not at all."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
import zarr
from stores import assert_contains, elements, load, snapshot
from tiers import slow

import stablepca as spc
from stablepca._files import saving
from stablepca.cli import main

pytestmark = pytest.mark.filterwarnings(
    "ignore::UserWarning:(anndata|zarr)", "ignore:.*(zarr|Zarr|names are not unique)"
)
posix_only = pytest.mark.skipif(os.name != "posix", reason="needs POSIX signals and limits")


def test_a_directory_of_other_things_is_never_replaced(fail):
    Path("thesis.zarr").mkdir()
    Path("thesis.zarr/chapter.txt").write_text("years of work")
    Path("folder.h5ad").mkdir()
    zarr.open_group("image.zarr", mode="w")
    for name in ("thesis.zarr", "folder.h5ad", "image.zarr"):
        assert "never replaced" in fail(f"fit in.h5ad -b batch -o {name} --overwrite")


@pytest.mark.usefixtures("in_zarr")
@pytest.mark.parametrize("name", ["in.h5ad", slow("in.zarr")])
def test_overwrite_in_place(run, name):
    before, listing = elements(name), set(Path().iterdir())
    Path(name).chmod(0o700)
    mode = Path(name).stat().st_mode
    run(f"fit {name} -b batch -k 2 -o {name} --overwrite")
    summary = run(f"fit {name} -b batch -k 3 -o {name} --overwrite")
    assert summary["warnings"] == []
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


@posix_only
def test_a_private_input_gives_private_outputs(run):
    Path("in.h5ad").chmod(0o600)
    run("fit in.h5ad -b batch -k 2 -o o.h5ad --csv t.csv")
    assert [Path(name).stat().st_mode & 0o077 for name in ("o.h5ad", "t.csv")] == [0, 0]


@posix_only
@pytest.mark.usefixtures("in_zarr")
@pytest.mark.parametrize(
    ("name", "output", "module", "during"),
    [
        ("SIGINT", "counts.h5ad", spc.tl, "stable_pca"),
        ("SIGTERM", "counts.h5ad", saving, "append_all"),
        ("SIGHUP", "in.zarr", saving, "append_all"),
    ],
)
def test_a_signal_leaves_everything_as_it_was(fail, monkeypatch, name, output, module, during):
    number, original = getattr(signal, name), getattr(module, during)
    handler = signal.getsignal(number)
    if handler == signal.SIG_IGN:
        pytest.skip(f"{name} is ignored in this process")

    def signalled(*args, **kwargs):
        monkeypatch.setattr(module, during, original)
        os.kill(os.getpid(), number)
        return original(*args, **kwargs)

    monkeypatch.setattr(module, during, signalled)
    line = f"fit in.h5ad -b batch -k 2 -o {output} --overwrite"
    assert f"Stopped by {name}" in fail(line, status=128 + number, one_line=False)
    assert signal.getsignal(number) == handler


# In a process of its own, which would show a crash or a stray traceback at its end.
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
    for limit in (100, size // 2, size - 9_000, size - 1):
        fit_within(limit, source, "counts.h5ad")
    for limit in (100, 10_000):
        fit_within(limit, source, "in.zarr")
"""


@posix_only
@pytest.mark.slow
@pytest.mark.usefixtures("in_zarr")
def test_a_full_disk_leaves_everything_as_it_was():
    before = snapshot()
    done = subprocess.run([sys.executable, "-c", FILLING_DISK], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    assert "Traceback" not in done.stderr
    assert done.stderr.count("File too large. Nothing was written") == 12
    assert snapshot() == before
