"""Variables that could hold a partition in place, and likelihoods that tie cells together."""

from copy import copy

import arviz as az
import brute_force
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import MU, SIGMA, Case, G, assert_agrees, fit
from scipy import special, stats

import pymc_partitions as pmp
from pymc_partitions.model.engines import find_claims

QUICK = {"draws": 300, "tune": 200, "chains": 2}


def adaptive(space, pooling=0.5):
    """Return the space with the adaptive prior in place of any penalty."""
    k, n, other = space.states.sum(axis=1), space.states.shape[1], copy(space)
    other.log_prior = lambda _: special.betaln(k + 1, n - k + pooling / (1 - pooling))
    return other


def test_the_adaptive_prior_with_normal_rows(small):
    model = small.model("adaptive")
    idata = fit(model, "pm.sample", tune=50, chains=2)
    exact = brute_force.g_prior(adaptive(small.space), small.y, SIGMA, G, MU, None)
    assert_agrees(idata, exact)
    found = pmp.cut_probabilities(idata)["probability"]
    np.testing.assert_allclose(found, exact.probability @ exact.space.states, atol=0.06)
    assert_agrees(fit(model), exact)


@pytest.mark.parametrize("family", ["binomial", "poisson", "logit"])
@pytest.mark.long
def test_the_adaptive_prior_with_counts(small, family):
    y, points = (small.y > 0.5).astype(int), np.linspace(-10, 10, 801)
    space = adaptive(small.space, 0.8)
    with pm.Model() as model:
        partition = pmp.PartitionVariable("partition", small.design, "adaptive", pooling=0.8)
        if family == "binomial":
            pmp.PooledBinomial("y", partition, y, alpha=1, beta=1)
            exact = brute_force.binomial(space, y, 1, 1, 1, None)
        elif family == "poisson":
            pmp.PooledPoisson("y", partition, y, alpha=2, beta=2)
            exact = brute_force.poisson(space, y, 1, 2, 2, None)
        else:
            means = pmp.PoolMeans("y_mean", partition)
            pm.Bernoulli("y", logit_p=means[small.space.row_cell], observed=y)
            table = stats.bernoulli.logpmf(y[:, None], special.expit(points))
            exact = brute_force.by_quadrature(space, table, points, 0, 1, None)
    assert_agrees(fit(model, "pm.sample", tune=200, chains=2), exact)


def dense(space, rows, y, noise, pool_variance, mu, penalty):
    """Return the posterior for y ~ Normal(rows @ means, covariance `noise`)."""
    log_joint, locations, sds = space.log_prior(penalty), [], []
    for i, pool in enumerate(space.pools):
        prior = (pool == pool[:, None]) * np.broadcast_to(pool_variance, space.pools.shape)[i]
        total, gap = rows @ prior @ rows.T + noise, y - mu * rows.sum(axis=1)
        log_joint[i] += stats.multivariate_normal.logpdf(gap, cov=total)
        gain = np.linalg.solve(total, rows @ prior).T
        locations.append(mu + gain @ gap)
        sds.append(np.diag(prior - gain @ rows @ prior) ** 0.5)
    return brute_force.Exact(space, log_joint, stats.norm(locations, sds))


@pytest.mark.filterwarnings("ignore:.*pools levels that differ")
@pytest.mark.long
def test_a_slope_moves_with_the_cut_that_it_hides():
    rng = np.random.default_rng(0)
    x = rng.uniform(-1, 1, 4000)
    case = Case(
        pd.DataFrame({"a": (x > 0) * 1, "y": rng.normal(0.32 * (x > 0) - 0.05 * x)}), ["a"], None
    )
    with pm.Model() as model:
        partition = pmp.PartitionVariable("partition", case.design, 10.0)
        pmp.GPriorNormal("y", partition, case.y, sigma=1, mu=0, offset=pm.Normal("b") * x)
    exact, *_ = brute_force.integrate(
        lambda b: case.exact(y=case.y - b * x, g=4000, mu=0, penalty=10.0),
        np.linspace(-0.4, 0.5, 200),
        stats.norm.logpdf,
    )
    assert 0.05 < exact.probability[1] < 0.95
    # NUTS keeps a variable, or its options would be refused.
    assert_agrees(fit(model, "pm.sample", tune=200, chains=2, target_accept=0.9), exact)


@pytest.mark.long
def test_sigma_moves_with_the_cuts_that_it_hides():
    table = pd.DataFrame(list(np.ndindex((2,) * 6))).add_prefix("f")
    y = np.random.default_rng(0).normal(4 - 8 * (table.iloc[:, :4].sum(axis=1) % 2))
    case = Case(table.assign(y=y), list(table), None)
    with pm.Model() as model:
        partition = pmp.PartitionVariable("partition", case.design)
        pmp.GPriorNormal("y", partition, y, sigma=pm.HalfNormal("sigma", 8), mu=0)
    _, mean, sd = brute_force.integrate(
        lambda sigma: case.exact(sigma=sigma, g=64, mu=0, penalty=1),
        np.linspace(0.4, 7, 200),
        stats.halfnorm(0, 8).logpdf,
    )
    draws = fit(model, "pm.sample", **QUICK)["posterior"]["sigma"].values
    assert mean < 1.1
    assert abs(draws.mean() - mean) < 5 * sd / az.ess(draws) ** 0.5


@pytest.mark.parametrize("centred", [True, False])
@pytest.mark.long
def test_blocks_and_an_uncentred_covariate(centred):
    case, rng = Case.of((3,), 20, seed=0, step=0.8), np.random.default_rng(0)
    block, x = np.arange(60) % 20, rng.normal(30, 1, 60)
    y = case.y + 0.7 * rng.normal(size=20)[block] + 0.05 * x
    with pm.Model() as model:
        tau, partition = pm.HalfNormal("tau"), pmp.PartitionVariable("partition", case.design, 0.2)
        z = pm.Normal("z", 0, tau, shape=20) if centred else tau * pm.Normal("z", shape=20)
        offset = z[block] + pm.Normal("b", 0.1, 0.5) * x
        pm.Normal("left to NUTS")
        pmp.GPriorNormal("y", partition, y, sigma=1, g=60, mu=MU, offset=offset)
    assert {rv.name for rv in find_claims(model)} == {"tau", "z", "b"}
    space, fixed = case.space, np.eye(60) + 0.25 * np.outer(x, x)

    def posterior_at(tau):
        noise = fixed + tau**2 * (block == block[:, None])
        rows, variance = np.eye(3)[space.row_cell], 60 / space.pool_sums(1.0)
        return dense(space, rows, y - 0.1 * x, noise, variance, MU, 0.2)

    exact, mean, sd = brute_force.integrate(
        posterior_at, np.linspace(0.01, 2.5, 125), stats.halfnorm.logpdf
    )
    idata = fit(model, "pm.sample", tune=200, chains=2, draws=600)
    assert_agrees(idata, exact)
    draws = idata["posterior"]["tau"].values
    assert az.ess(draws) > 200
    assert abs(draws.mean() - mean) < 5 * sd / az.ess(draws) ** 0.5
    assert not idata["sample_stats"]["diverging"].any()


@pytest.mark.parametrize("groups", [0, 2], ids=["within", "across profiles"])
@pytest.mark.long
def test_a_precise_likelihood_on_a_difference(groups):
    case = Case.of((3,) if groups else (4,), 8, seed=1, groups=groups)
    space = case.space
    with pm.Model() as model:
        means = pmp.PoolMeans("y_mean", pmp.PartitionVariable("partition", case.design, 0.2))
        pm.Normal("y", means[space.row_cell], 1, observed=case.y)
        pm.Normal("earlier", means[3] - means[2], 0.003, observed=0.03)
    cells = np.eye(len(space.cells))
    rows = np.vstack([cells[space.row_cell], cells[3] - cells[2]])
    noise = np.diag([1] * len(case.y) + [0.003**2])
    exact = dense(space, rows, np.append(case.y, 0.03), noise, 1.0, 0, 0.2)
    assert_agrees(fit(model, "pm.sample", tune=70, chains=2, draws=600), exact)


def test_the_step_leaves_one_unknown_to_nuts_and_finds_the_model(small):
    with pm.Model() as model:
        sigma, x = pm.HalfNormal("sigma"), np.arange(len(small.y))
        offset = pm.Normal("b", shape=2).sum() * x / (x + pm.HalfNormal("ed50"))
        partition = pmp.PartitionVariable("partition", small.design)
        pmp.GPriorNormal("y", partition, small.y, sigma=sigma, offset=offset)
    assert {rv.name for rv in find_claims(model)} == {"sigma", "b"}
    competence, clone = pmp.RashomonAIS.competence, pm.do(model, {})
    assert competence(model["b"], True) > competence(model["ed50"], True)
    with clone:
        assert competence(clone["b"], True) > competence(clone["ed50"], True)
        pm.Bernoulli("coin", 0.5)
    assert not find_claims(clone)


def hidden_by_an_exposure(step, penalty):
    """Counts with a step, which a slope in the exposure imitates if the cut is absent."""
    rng = np.random.default_rng(0)
    x = np.linspace(-1, 1, 400)
    y = rng.poisson(20 * np.exp(step * (x > 0) - 0.1 * x))
    with pm.Model() as model:
        partition = pmp.PartitionVariable("partition", pmp.Design({"a": x > 0}, "a"), penalty)
        exposure = pm.math.exp(pm.Normal("b", initval=0.75 * step - 0.1) * x)
        pmp.PooledPoisson("y", partition, y, exposure=exposure, alpha=2, beta=0.1)
    space = brute_force.Space.of(pd.DataFrame({"a": x > 0}), ["a"])
    exact, *_ = brute_force.integrate(
        lambda b: brute_force.poisson(space, y, np.exp(b * x), 2, 0.1, penalty),
        np.linspace(-0.4, 0.6, 200),
        stats.norm.logpdf,
    )
    return model, exact.probability[1]


@pytest.mark.filterwarnings("ignore:.*pools levels that differ")
@pytest.mark.long
def test_a_better_mode_is_found_from_the_finest_partition():
    model, chance = hidden_by_an_exposure(0.6, 70.0)
    assert chance > 0.9999
    # Tuning that ends before the mode check leaves the chain in the mode that it starts in.
    assert fit(model, "pm.sample", **QUICK | {"tune": 60})["posterior"]["partition"].mean() < 0.01
    assert fit(model, "pm.sample", **QUICK)["posterior"]["partition"].mean() > 0.99


@pytest.mark.filterwarnings("ignore:.*pools levels that differ")
@pytest.mark.long
def test_a_rival_mode_that_cannot_be_reached_is_reported():
    model, chance = hidden_by_an_exposure(0.3, 20.0)
    assert 0.01 < chance < 0.99
    with pytest.warns(pmp.SamplingWarning, match="second mode"):
        fit(model, "pm.sample", **QUICK)
