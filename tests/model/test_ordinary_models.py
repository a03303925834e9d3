"""Nested models, indices from the end, `find_MAP`, and data past double precision."""

import numpy as np
import pymc as pm
import pytest
from cases import MU, PENALTY, SIGMA, G, assert_summary_is_exact, fit

import pymc_partitions as pmp

pytestmark = pytest.mark.usefixtures("interpreted")


def test_a_nested_model_uses_its_parents_partition(small):
    with pm.Model() as model:
        partition = pmp.PartitionVariable("partition", small.design, PENALTY)
        with pm.Model("site"):
            pmp.GPriorNormal("y", partition, small.y, sigma=SIGMA, g=G, mu=MU)
    assert_summary_is_exact(fit(model, "exact"), small.exact())


def test_a_nested_model_uses_its_parents_sigma(small):
    with pm.Model() as model:
        sigma = pm.HalfNormal("sigma")
        with pm.Model("site"):
            partition = pmp.PartitionVariable("partition", small.design, PENALTY)
            pmp.GPriorNormal("y", partition, small.y, sigma=sigma, g=G, mu=MU)
    assert_summary_is_exact(fit(pm.do(model, {"sigma": SIGMA}), "exact"), small.exact())


def test_an_index_from_the_end(small):
    cell = small.design.cell_index(small.data)
    found = []
    for index in (cell, cell - 12 * (np.arange(len(cell)) % 2)):
        with pm.Model() as model:
            means = pmp.PoolMeans("m", pmp.PartitionVariable("partition", small.design))
            pm.Normal("y", means[index], 1, observed=small.y)
        found.append(pmp.summary(fit(model, "exact")))
    assert found[0].equals(found[1])


@pytest.mark.filterwarnings("ignore:`find_MAP` will:FutureWarning")
def test_find_map_fails_unless_no_cells_are_tied(small):
    with pytest.raises(ValueError, match="find_MAP and other step methods cannot"):
        pm.find_MAP(model=small.model(), progressbar=False)
    finest = pm.do(small.model(), {"partition": np.ones(6, dtype=int)})
    found = pm.find_MAP(model=finest, progressbar=False)["y_mean"]
    np.testing.assert_allclose(found, small.exact().law.mean()[-1], atol=1e-3)


DOSE = np.repeat(np.arange(6), 10)
NOISE = np.random.default_rng(0).normal(0.7 * (DOSE % 3 == 2))


def with_step(step, outcome="g-prior"):
    with pm.Model() as model:
        partition = pmp.PartitionVariable("p", pmp.Design({"dose": DOSE}, "dose"), 0.0)
        y = NOISE + step * (DOSE >= 3)
        if outcome == "g-prior":
            pmp.GPriorNormal("y", partition, y, sigma=1.1, g=1e20)
        elif outcome == "unknown sigma":
            means = pmp.PoolMeans("m", partition, sigma=step)
            pm.Normal("y", means[DOSE], pm.HalfNormal("sigma"), observed=y)
        elif outcome == "binomial":
            pmp.PooledBinomial("y", partition, np.round(step**2 / 2 + step * NOISE), n=step**2)
        else:
            pmp.PooledPoisson("y", partition, np.round(step**2 + step * NOISE))
    return model


@pytest.mark.parametrize("outcome", ["g-prior", "unknown sigma", "binomial", "poisson"])
def test_scores_past_double_precision_are_refused(outcome):
    model = with_step(1e8, outcome)
    methods = ["exact", "ais", "smc", "mcmc", "rashomon", "pac_bayes"] * ("sigma" not in outcome)
    for method in [*methods, "pm.sample"]:
        with pytest.raises(ValueError, match="rounding would decide the uncertain cuts"):
            fit(model, method)


def test_a_step_just_short_of_the_limit_leaves_the_other_cuts_alone():
    # Under so wide a prior, the step's size changes nothing on its two sides.
    found = [pmp.rashomon_set(30, model=with_step(step)) for step in (100.0, 1.5e6)]
    np.testing.assert_array_equal(found[0].partitions, found[1].partitions)
    assert len(found[0]) == 5
    np.testing.assert_allclose(*(np.diff(each.log_posterior) for each in found), atol=0.03)
