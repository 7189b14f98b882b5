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
