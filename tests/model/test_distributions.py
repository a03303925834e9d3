import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from cases import MU, PENALTY, SIGMA, Case, G, places
from scipy import stats

import pymc_partitions as pmp


@pytest.mark.parametrize("penalty", [0.0, 0.4, 30.0])
def test_the_prior_is_normalised(small, penalty):
    logp = pm.logp(pmp.PartitionVariable.dist(small.design, penalty), small.space.states).eval()
    assert np.exp(logp).sum() == pytest.approx(1)
    np.testing.assert_allclose(logp, small.space.log_prior(penalty), atol=1e-10)


@pytest.mark.usefixtures("interpreted")
def test_prior_draws_are_exact_with_profiles_of_different_shapes():
    design = pmp.Design(Case.of((4, 3), 1, seed=0).data, ["a", "b"], control={"a": 0})
    prior = pmp.PartitionVariable.dist(design, 0.3, size=50_000)
    at = pm.draw(prior, random_seed=0) @ 2 ** np.arange(6)
    states = np.arange(64)[:, None] >> np.arange(6) & 1
    pools = 1 + states[:, :2].sum(1) + (1 + states[:, 2:4].sum(1)) * (1 + states[:, 4:].sum(1))
    expected = np.exp(-0.3 * pools) / np.exp(-0.3 * pools).sum()
    assert stats.chisquare(np.bincount(at, minlength=64), 50_000 * expected).pvalue > 1e-3
    logp = pm.logp(pmp.PartitionVariable.dist(design, 0.3), states).eval()
    np.testing.assert_allclose(np.exp(logp), expected)


@pytest.mark.usefixtures("interpreted")
def test_the_prior_of_a_long_factor_does_not_overflow():
    prior = pmp.PartitionVariable.dist(pmp.Design({"x": np.arange(1500)}, "x"), 0.0)
    assert pm.logp(prior, np.zeros(1499, int)).eval() == pytest.approx(-1499 * np.log(2))
    assert abs(pm.draw(prior, random_seed=0).sum() - 750) < 5 * 0.5 * np.sqrt(1500)


def test_values_and_penalties_out_of_range(small):
    penalty = pt.scalar("penalty")
    prior = pmp.PartitionVariable.dist(small.design, pytensor.shared(1.0))
    assert pm.logp(prior, [2, 0, 0, 0, 0, 0]).eval() == -np.inf
    logp = pm.logp(pmp.PartitionVariable.dist(small.design, penalty), np.zeros(6, int))
    with pytest.raises(Exception, match="penalty >= 0"):
        logp.eval({penalty: -1.0})


def test_dims_are_labelled(small):
    model = small.model()
    assert model.coords["partition_cut"][0] == "site=0, a: 0 | 1"
    assert model.coords["partition_cell"][-1] == "site=1, a=2, b=1"
    assert tuple(model.named_vars_to_dims["y_mean"]) == ("partition_cell",)
    assert "PartitionVariable" in model.str_repr()


@pytest.mark.usefixtures("interpreted")
def test_the_models_logp_is_the_joint_density(small):
    # Bayes' rule: p(y, partition) = p(y, partition, means) / p(means | y, partition).
    exact, logp = small.exact(), small.model().compile_logp()
    for chosen, means in zip(*exact.draw(20, np.random.default_rng(0)), strict=True):
        first = np.unique(small.space.pools[chosen], return_index=True)[1]
        conditional = exact.law.logpdf(means)[chosen, first].sum()
        joint = logp({"partition": small.space.states[chosen], "y_mean": means})
        assert joint - conditional == pytest.approx(exact.log_joint[chosen], abs=1e-9)


@pytest.mark.long
def test_prior_predictive_draws_are_tied_and_have_the_g_priors_spread(small):
    prior = pm.sample_prior_predictive(4000, model=small.model(), random_seed=0)["prior"]
    at = places(prior["partition"].values[0])
    pools, means = small.space.pools[at], prior["y_mean"].values[0]
    np.testing.assert_array_equal(
        pools[:, :, None] == pools[:, None], means[:, :, None] == means[:, None]
    )
    n = small.space.pool_sums(1.0)[at]
    z = (means - MU) / (SIGMA * np.sqrt(G / np.where(n > 0, n, len(small.y))))
    assert min(stats.kstest(column, "norm").pvalue for column in z.T) > 1e-4
    expected = 4000 * np.exp(small.space.log_prior(PENALTY))
    assert stats.chisquare(np.bincount(at, minlength=64), expected).pvalue > 1e-3


def test_pool_means_may_have_a_hyperprior_named_after_them(small):
    with pm.Model() as model:
        partition = pmp.PartitionVariable("partition", small.design)
        pmp.PoolMeans("logit", partition, mu=pm.Normal("logit_mean"))
    assert [rv.name for rv in model.free_RVs] == ["partition", "logit_mean", "logit"]
