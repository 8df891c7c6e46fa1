import matplotlib
import pytest
from hypothesis import settings
from matplotlib import pyplot

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    text = "fail, and do not skip, if the stored pickles need other versions of the dependencies"
    parser.addoption("--pinned", action="store_true", help=text)


@pytest.fixture(autouse=True)
def close_figures():
    """Matplotlib warns of many open figures, which would fail some later test."""
    yield
    pyplot.close("all")
