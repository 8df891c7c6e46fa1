import matplotlib
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_addoption(parser):
    text = "fail, and do not skip, if the stored pickles need other versions of the dependencies"
    parser.addoption("--pinned", action="store_true", help=text)
