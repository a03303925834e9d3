import brute_force
import numpy as np
import pymc as pm
import pytest
from cases import PENALTY, assert_agrees, assert_summary_is_exact, fit
from scipy import special, stats
from step_prior import assert_matches

import pymc_partitions as pmp


def build(case, family, **prior):
    rng, truth = np.random.default_rng(0), case.data["truth"].to_numpy()
    with pm.Model() as model:
        partition = pmp.PartitionVariable("partition", case.design, PENALTY)
        if family == "binomial":
            size = rng.integers(0, 6, len(truth))
            y = rng.binomial(size, special.expit(truth - 2))
            pmp.PooledBinomial("y", partition, y, n=size, **prior)
        else:
            size = rng.uniform(0.2, 3, len(truth))
            y = rng.poisson(size * np.exp(0.5 * truth - 1))
            pmp.PooledPoisson("y", partition, y, exposure=size, **prior)
    return (
        model,
        lambda alpha, beta: getattr(brute_force, family)(case.space, y, size, alpha, beta, PENALTY),
        y,
        size,
    )


@pytest.mark.parametrize("family", ["binomial", "poisson"])
class TestFamilies:
    def test_exact_and_the_rashomon_set(self, small, family):
        model, exact_for, *_ = build(small, family, alpha=0.7, beta=2.5)
        exact = exact_for(0.7, 2.5)
        assert_summary_is_exact(fit(model, "exact"), exact)
        best = np.sort(exact.log_joint)[::-1]
        found = pmp.rashomon_set(3, model=model).log_posterior
        np.testing.assert_allclose(found, best[best >= best[0] - 3], atol=1e-9)

    @pytest.mark.parametrize("method", ["ais", "smc", "mcmc", "pac_bayes", "pm.sample"])
    @pytest.mark.usefixtures("interpreted")
    def test_every_method(self, small, family, method):
        model, exact_for, *_ = build(small, family, alpha=2, beta=3)
        assert_agrees(fit(model, method), exact_for(2, 3))

    def test_the_default_prior_is_one_event_at_the_overall_rate(self, small, family):
        model, exact_for, y, size = build(small, family)
        rest = size.sum() - y.sum() + 0.5 if family == "binomial" else size.sum()
        assert_summary_is_exact(fit(model, "exact"), exact_for(1, rest / (y.sum() + 0.5)))

    def test_density(self, small, family):
        model, exact_for, *_ = build(small, family, alpha=2, beta=3)
        exact, idata = exact_for(2, 3), fit(model, "exact")
        for x in (-1, 0.2, 1.5):
            found = pmp.cell_distribution(idata, x)
            np.testing.assert_allclose(
                found["cdf"], exact.probability @ exact.law.cdf(x), atol=1e-10
            )
            np.testing.assert_allclose(
                found["pdf"], exact.probability @ exact.law.pdf(x), atol=1e-10
            )

    @pytest.mark.long
    def test_an_unknown_prior(self, small, family):
        _, exact_for, y, size = build(small, family)
        with pm.Model() as model:
            partition = pmp.PartitionVariable("partition", small.design, PENALTY)
            prior = {"alpha": 2, "beta": pm.Gamma("beta", 4, 1)}
            if family == "binomial":
                pmp.PooledBinomial("y", partition, y, n=size, **prior)
            else:
                pmp.PooledPoisson("y", partition, y, exposure=size, **prior)
        grid = np.linspace(0.05, 20, 100)
        exact, *_ = brute_force.integrate(lambda b: exact_for(2, b), grid, stats.gamma(4).logpdf)
        assert_agrees(fit(model, "pm.sample"), exact)

    @pytest.mark.long
    def test_a_second_likelihood_that_is_not_conjugate_counts(self, small, family):
        model, *_ = build(small, family)
        plain = fit(model, "exact", draws=20_000)["posterior"]["y_mean"].values
        plain = plain.reshape(-1, plain.shape[2])
        center, sd = plain[:, 0].mean(), plain[:, 0].std()
        with model:
            pm.Normal("z", model["y_mean"][0], sd, observed=center + 2 * sd)
        log_weight = stats.norm.logpdf(plain[:, 0], center + 2 * sd, sd)
        draws = fit(model, draws=2000)["posterior"]["y_mean"].values
        assert draws[..., 0].mean() > center + 0.7 * sd
        assert_matches({"y_mean": draws}, {"y_mean": plain}, log_weight)


@pytest.mark.parametrize("outcome", [pmp.PooledBinomial, pmp.PooledPoisson])
def test_no_events_at_all(small, outcome):
    with pm.Model() as model:
        outcome("y", pmp.PartitionVariable("partition", small.design), np.zeros(len(small.y), bool))
    found = pmp.summary(fit(model, "pm.sample", draws=100, tune=0))
    assert found["upper"].between(0, 0.1).all()
