"""Answers with unordered factors, against the ties among the stored draws of the means."""

from itertools import combinations, product

import numpy as np
import pandas as pd
import pytest
from cases import reload
from scipy import stats

import pymc_partitions as pmp
from pymc_partitions.results.marginal import letters

# The Normal fits are of counts, whose noise does differ.
pytestmark = pytest.mark.filterwarnings("ignore:The noise differs:pymc_partitions.MisfitWarning")
CLINICS = ["ash", "birch", "cedar", "elm"]


@pytest.fixture(scope="module", params=["gaussian", "poisson", "exact"])
def idata(request, tmp_path_factory):
    """Ash is like cedar, and birch like elm. Two cells have no rows."""
    cells = [cell for cell in product(CLINICS, [1, 2, 5]) if cell not in [("ash", 1), ("elm", 5)]]
    data = pd.DataFrame(cells * 6, columns=["clinic", "dose"])
    truth = 1 + 0.9 * data["clinic"].isin(["birch", "elm"]) + 0.3 * (data["dose"] == 5)
    data["y"] = np.random.default_rng(0).poisson(np.exp(truth))
    options = {"method": "exact"} if request.param == "exact" else {"method": "ais"}
    options["family"] = "poisson" if request.param == "poisson" else "gaussian"
    # These tests need many tied draws, so they pool more readily than the default.
    options["priors"] = {"pooling": 0.5}
    found = pmp.fit("y ~ pool(clinic, dose)", data, random_seed=1, progressbar=False, **options)
    return reload(found, tmp_path_factory.mktemp("saved"))


@pytest.fixture(scope="module")
def means(idata):
    return idata["posterior"]["cell_mean"].values.reshape(-1, 12)


@pytest.fixture(scope="module")
def tied(means):
    return np.isclose(means[:, :, None], means[:, None], rtol=1e-12, atol=0)


@pytest.fixture(scope="module")
def atol(idata):
    """The exact method's answers are not its draws': allow five errors of 4,000."""
    return 0.04 if pmp.diagnostics(idata).method == "exact" else 1e-9


def test_cuts_pairs_and_empty_pools(idata, tied, atol):
    together, table = tied.mean(axis=0), pmp.summary(idata)
    np.testing.assert_allclose(pmp.pooling_probabilities(idata), together, atol=atol)
    assert together[0, 6] > 0.3 > 0.02 > together[0, 3]
    sides = [*combinations(range(0, 12, 3), 2), (0, 1), (1, 2)]
    cuts = pmp.cut_probabilities(idata)["probability"]
    np.testing.assert_allclose(cuts, [1 - together[side] for side in sides], atol=atol)
    np.testing.assert_allclose(table["p_empty"], (tied @ table["n"].values == 0).mean(0), atol=atol)


def test_whole_partitions(idata, tied, atol):
    pools, counts = np.unique(tied.argmax(axis=1), axis=0, return_counts=True)
    top = pmp.top_partitions(idata, 3)
    np.testing.assert_allclose(top["probability"], np.sort(counts)[:-4:-1] / len(tied), atol=atol)
    assert top["partition"].str.startswith("clinic: ash, cedar | birch, elm").any()
    assert top["n_pools"][0] == np.prod([1 + p.count("|") for p in top["partition"][0].split(";")])

    def distance(one, other):
        entropy = [stats.entropy(np.bincount(x)) for x in (one * 12 + other, one, other)]
        return 2 * entropy[0] - entropy[1] - entropy[2]

    likely = pools[np.argsort(-counts)[:8]]
    loss = np.array([[distance(one, other) for other in pools] for one in likely]) @ counts
    table, cells = pmp.representative_partition(idata), pmp.summary(idata)
    pool = np.zeros(12, dtype=int)
    for k, row in table.iterrows():
        own = cells["clinic"].isin(row["clinic"].split(", "))
        own &= cells["dose"].astype(str).isin(row["dose"].split(", "))
        pool[own] = k
        assert row["n"] == cells["n"][own].sum()
    assert [distance(pool, other) for other in pools] @ counts < loss.min() + 0.03 * len(tied)


def test_effects_are_all_pairs(idata, means, tied, atol):
    found = pmp.effects(idata, "clinic", where={"dose": 2})
    pairs = sorted((b, a) for a, b in combinations(range(4), 2))
    assert found[["clinic", "versus"]].values.tolist() == [[CLINICS[k] for k in p] for p in pairs]
    one, other = 3 * np.array(pairs).T + 1
    np.testing.assert_allclose(found["mean"], (means[:, one] - means[:, other]).mean(axis=0))
    np.testing.assert_allclose(found["p_zero"], tied.mean(axis=0)[one, other], atol=atol)
    averaged = pmp.effects(idata, "clinic", average=True)
    np.testing.assert_allclose(averaged["p_zero"], found["p_zero"], atol=atol)
    np.testing.assert_allclose(pmp.confidence(idata, "clinic")["zero"], found["p_zero"], atol=atol)
    assert len(pmp.effects(idata, "clinic", average=True, where={"clinic": ["ash", "elm"]})) == 1


def test_the_lowest_arm_goes_by_ordered_factors(idata, means, tied):
    eligible = np.where(tied @ pmp.summary(idata)["n"].values > 0, means, -np.inf)
    wins = tied[np.arange(len(tied)), eligible.argmax(axis=1)].reshape(-1, 4, 3)
    found = pmp.best_arm(idata)
    np.testing.assert_allclose(found["p_best"], wins.mean(axis=0).ravel())
    lowest = wins & (wins.cumsum(axis=2) == 1)
    np.testing.assert_allclose(found["p_lowest"], lowest.mean(axis=0).ravel())


def test_marginal_means(idata, means):
    grid, found = means.reshape(-1, 4, 3), pmp.marginal_means(idata, "clinic")
    np.testing.assert_allclose(found["mean"], (grid @ [0.3, 0.4, 0.3]).mean(axis=0))
    np.testing.assert_allclose(found["lower"], np.quantile(grid @ [0.3, 0.4, 0.3], 0.025, axis=0))
    assert found["letters"].tolist() == ["b", "a", "b", "a"]
    assert found["n"].tolist() == [12, 18, 18, 12]
    assert found["rests_on"].tolist() == ["extrapolation", "data", "data", "extrapolation"]
    some = pmp.marginal_means(idata, "clinic", weights="equal", where={"dose": [1, 2]})
    np.testing.assert_allclose(some["mean"], grid[..., :2].mean(axis=(0, 2)))


@pytest.mark.parametrize(("n", "density"), [(1, 0), (7, 0.3), (12, 0.7), (60, 0.1)])
def test_levels_share_a_letter_exactly_if_they_are_alike(n, density):
    rng = np.random.default_rng(n)
    alike = np.triu(rng.random((n, n)) < density) | np.eye(n, dtype=bool)
    found = letters(alike | alike.T, rng.permutation(n))
    sets = [set(own.split() if n > 52 else own) for own in found]
    np.testing.assert_array_equal([[bool(a & b) for a in sets] for b in sets], alike | alike.T)
