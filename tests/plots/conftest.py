import matplotlib.pyplot as plt
import pytest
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
