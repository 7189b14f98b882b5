import io
import os
from pathlib import Path

import matplotlib
import pytest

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
