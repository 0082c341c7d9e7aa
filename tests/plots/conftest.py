import matplotlib
import matplotlib.pyplot as plt
import pytest

from tests.results.fits import mixed_fit

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.fixture
def fit():
    return mixed_fit()
