"""What docs/change-points.md says of the coal-mining series and of its priors."""

import numpy as np
import pymc as pm
import pytest
from test_docs import ROOT, code

import pymc_partitions as pmp


@pytest.mark.long
def test_the_disasters_fall_around_1890():
    names = {}
    exec(code(ROOT / "docs/change-points.md")[0], names)
    rate, (first, second) = pmp.cell_draws(names["idata"]), names["periods"].iloc[:2].itertuples()
    # The cuts after 1889, 1890 and 1891 are about equally probable.
    assert abs(int(first.year.removeprefix("1851 to ")) - 1890) <= 1
    assert first.lower < names["counts"].loc[:1890].mean() < first.upper
    assert second.upper < 0.6 * first.lower
    assert (rate.sel(year=1897) < rate.sel(year=1885)).mean() > 0.95


@pytest.mark.parametrize(
    ("prior", "chances"),
    [
        ({"penalty": "adaptive", "pooling": 1 - 2 / 111}, [0.33, 0.47, 0.13]),
        ({"penalty": np.log(111 / 2 - 1)}, [0.13, 0.73, 0.05]),
    ],
)
def test_both_rules_expect_two_changes(prior, chances):
    n, design = 10_000, pmp.Design({"year": np.arange(112)}, "year")
    partitions = pmp.PartitionVariable.dist(design, size=n, **prior)
    changes = pm.draw(partitions, random_seed=1, mode="FAST_COMPILE").sum(axis=1)
    assert abs(changes.mean() - 2) < 4 * changes.std() / np.sqrt(n)
    found = np.histogram(changes, [0, 1, 4, 5, 112])[0][[0, 1, 3]] / n
    np.testing.assert_allclose(found, chances, atol=0.005 + 4 * 0.5 / np.sqrt(n))
