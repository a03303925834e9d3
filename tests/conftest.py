import gc
import os

# Read on import, here and in every process that a test starts. The tests' models are tiny, so
# optimising their C code, or sharing their algebra among threads, costs more than it saves.
# So does noting where each node of a graph was made.
os.environ["PYTENSOR_FLAGS"] = "gcc__cxxflags=-O0,traceback__limit=0," + os.environ.get(
    "PYTENSOR_FLAGS", ""
)
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

import matplotlib
import pytensor
import pytest
from cases import Case, fit
from hypothesis import HealthCheck, settings

matplotlib.use("Agg")
settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    # Lets `.ci/run` share out the long tests that do not depend on PyMC's version.
    prefixes = tuple(os.environ.get("QUICK_ONLY", "").split())
    items[:] = [
        item
        for item in items
        if not (item.nodeid.startswith(prefixes) and item.get_closest_marker("long"))
    ]


def pytest_collection_finish():
    # Compiling makes millions of objects, and each full collection would walk all imports again.
    gc.collect()
    gc.freeze()
    gc.set_threshold(100_000)


@pytest.fixture
def interpreted():
    """Run graphs in Python, which is quicker than compiling those that are called only once."""
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


@pytest.fixture(scope="session")
def small():
    """Two profiles of 3 x 2 cells, some without rows: 64 partitions, none of them dominant."""
    case = Case.of((3, 2), 6, seed=3, groups=2, holes=0.5)
    assert (case.design.cells["n"] == 0).any()
    return case


@pytest.fixture(scope="session")
def fits(small):
    """Results for `small`, made on first use. Tests must not change them."""
    made = {}

    def get(method):
        if method not in made:
            made[method] = fit(small.model(), method)
        return made[method]

    return get
