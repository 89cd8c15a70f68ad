import matplotlib
import matplotlib.pyplot as plt
import pytest
from hypothesis import settings

import bayes_mrdd as mrdd
from tests import support

matplotlib.use("agg")
settings.register_profile("quick", derandomize=True, max_examples=15, deadline=None, database=None)
settings.register_profile("long", settings.get_profile("quick"), max_examples=300)
settings.load_profile("quick")


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


@pytest.fixture
def frame():
    return support.simulated()


@pytest.fixture(scope="session")
def house():
    return mrdd.SharpRD(mrdd.datasets.house(), **support.HOUSE)


@pytest.fixture(scope="session")
def house_fit(house):
    return house.fit(seed=1, progress=False)
