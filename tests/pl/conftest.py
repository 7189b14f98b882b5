from functools import partial

import matplotlib.pyplot as plt
import pytest
import scanpy as sc
from figures import evaluated, fitted


@pytest.fixture(scope="module")
def original():
    return evaluated(fitted("abcde"))


@pytest.fixture
def adata(original):
    return original.copy()


@pytest.fixture(scope="module")
def hundred():
    return fitted([f"donor {index}" for index in range(100)], n_cells=25)


@pytest.fixture(autouse=True)
def close_figures():
    plt.close("all")
    yield
    plt.close("all")


@pytest.fixture
def scanpy_setting(request):
    """Change a setting for one test. In scanpy 1.11, `monkeypatch` cannot restore one."""

    def change(name, value):
        request.addfinalizer(partial(setattr, sc.settings, name, getattr(sc.settings, name)))
        setattr(sc.settings, name, value)

    return change


@pytest.fixture
def figdir(tmp_path, scanpy_setting):
    scanpy_setting("figdir", tmp_path / "figures")
    return tmp_path / "figures"
