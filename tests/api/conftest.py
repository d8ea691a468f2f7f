import matplotlib
import pytest
from matplotlib import pyplot

from multinode_em import FiniteMixture, read_example

matplotlib.use("agg")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    pyplot.close("all")


@pytest.fixture(scope="session")
def faithful():
    return read_example("faithful").rows


@pytest.fixture(scope="session")
def iris():
    return read_example("iris")


@pytest.fixture(scope="session")
def skewed(faithful):
    """Tests must not change it."""
    return FiniteMixture(2, family="skew-t", n_init=2).fit(faithful)
