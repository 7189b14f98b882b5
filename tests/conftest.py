import io
import os
import warnings
from pathlib import Path

import matplotlib
import pytest
from reference import in_silence

matplotlib.use("agg")


@pytest.fixture(scope="session")
def real_data_dir():
    if not (folder := os.environ.get("STABLEPCA_DATA")):
        pytest.skip("set STABLEPCA_DATA to the folder of the real data sets")
    return Path(folder)


@pytest.fixture
def scanpy_log():
    """Set scanpy's verbosity for one test, and return the stream that takes its log."""
    from scanpy import settings

    def start(verbosity, stream=None):
        settings.verbosity, settings.logfile = verbosity, stream or io.StringIO()
        return settings.logfile

    before = settings.verbosity, settings.logfile
    yield start
    settings.verbosity, settings.logfile = before


@pytest.fixture
def one_scanpy_job():
    """More fail under NUMBA_NUM_THREADS=1. `monkeypatch` cannot undo this in scanpy 1.11."""
    from scanpy import settings

    before, settings.n_jobs = settings.n_jobs, 1
    yield
    settings.n_jobs = before


@pytest.fixture
def round_trip(tmp_path):
    """Write an AnnData to a file such as "a.h5ad" or "a.zarr", and read it back."""
    import anndata as ad

    def write_and_read(adata, name):
        path = tmp_path / name
        if path.suffix == ".h5ad":
            adata.write_h5ad(path)
            return ad.read_h5ad(path)
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "(?i).*zarr")  # notices of changing defaults
            adata.write_zarr(path)
            return ad.read_zarr(path)

    return write_and_read


@pytest.fixture
def silence():
    """Fail a test in which stablepca gives a warning that the test did not expect."""
    with in_silence():
        yield
