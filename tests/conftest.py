import matplotlib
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
