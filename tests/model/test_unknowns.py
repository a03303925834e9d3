"""`pm.sample` with NUTS beside our step, against enumeration and quadrature."""

import arviz as az
import brute_force
import numpy as np
import pymc as pm
import pytest
from cases import MU, PENALTY, SIGMA, Case, G, assert_agrees, fit, worst_error
from scipy import special, stats

import pymc_partitions as pmp

pytestmark = pytest.mark.long


def assert_agrees_with_unknown(idata, name, posterior_at, grid, log_prior, **names):
    exact, mean, sd = brute_force.integrate(posterior_at, grid, log_prior)
    assert_agrees(idata, exact, **names)
    draws = idata["posterior"][name].values
    assert abs(draws.mean() - mean) < 5 * sd / np.sqrt(az.ess(draws))
    assert draws.std() == pytest.approx(sd, rel=0.15)
    assert worst_error(pmp.summary(idata)["mean"], exact) < 0.15
    # Whether the paper's prior suits the data is another matter.
    assert all("The model pools levels" in text for text in pmp.diagnostics(idata).warnings)


@pytest.mark.parametrize(
    ("name", "prior", "law", "grid"),
    [
        ("sigma", lambda: pm.HalfNormal("sigma", 2), stats.halfnorm(0, 2), (0.5, 2)),
        ("g", lambda: pm.Gamma("g", 3, 0.5), stats.gamma(3, 0, 2), (0.02, 35)),
        ("mu", lambda: pm.Normal("mu", 0, 2), stats.norm(0, 2), (-3, 4)),
        ("penalty", lambda: pm.Gamma("penalty", 2, 3), stats.gamma(2, 0, 1 / 3), (0.005, 5)),
    ],
    ids=["sigma", "g", "mu", "penalty"],
)
def test_an_unknown_hyperparameter(small, name, prior, law, grid):
    with pm.Model() as model:
        values = {"sigma": SIGMA, "g": G, "mu": MU, "penalty": PENALTY, name: prior()}
        partition = pmp.PartitionVariable("partition", small.design, values.pop("penalty"))
        pmp.GPriorNormal("y", partition, small.y, **values)
    idata = fit(model, "pm.sample")
    grid = np.linspace(*grid, 200)
    assert_agrees_with_unknown(idata, name, lambda x: small.exact(**{name: x}), grid, law.logpdf)


def test_a_covariate(small):
    x = np.random.default_rng(0).normal(size=len(small.y)) + 0.3 * small.data["a"].to_numpy()
    y = small.y + 0.7 * x
    with pm.Model() as model:
        partition = pmp.PartitionVariable("partition", small.design, PENALTY)
        offset = pm.Normal("slope") * x
        pmp.GPriorNormal("y", partition, y, sigma=SIGMA, g=G, mu=MU, offset=offset)
    assert_agrees_with_unknown(
        fit(model, "pm.sample"),
        "slope",
        lambda slope: small.exact(y=y - slope * x),
        np.linspace(-0.5, 2, 100),
        stats.norm.logpdf,
    )


@pytest.mark.filterwarnings("ignore:.*The model pools levels that differ")
def test_an_unreplicated_design():
    case = Case.of((4, 4), 1, seed=0, step=2.0)
    with pm.Model() as model:
        partition = pmp.PartitionVariable("partition", case.design, PENALTY)
        pmp.GPriorNormal("y", partition, case.y, sigma=pm.HalfNormal("sigma", 2), g=G, mu=MU)
    assert_agrees_with_unknown(
        fit(model, "pm.sample", draws=2000),
        "sigma",
        lambda sigma: case.exact(sigma=sigma),
        np.linspace(0.3, 6, 200),
        stats.halfnorm(0, 2).logpdf,
    )


GRID = np.linspace(-12, 12, 1201)


def pooled(case, mu, sigma):
    partition = pmp.PartitionVariable("partition", case.design, PENALTY)
    return pmp.PoolMeans("y_mean", partition, mu, sigma)[case.space.row_cell]


@pytest.mark.parametrize("rate", [0.0, -3.5], ids=["even", "rare"])
def test_a_logit_link(rate):
    case = Case.of((3, 2), 25, seed=3, groups=2, holes=0.3, step=1.0)
    y = np.random.default_rng(0).binomial(1, special.expit(rate + case.data["truth"] - 1))
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pooled(case, 0, 2.5), observed=y)
    table = stats.bernoulli.logpmf(y[:, None], special.expit(GRID))
    exact = brute_force.by_quadrature(case.space, table, GRID, 0, 2.5, PENALTY)
    assert_agrees(fit(model, "pm.sample"), exact)


def test_a_logit_link_with_a_covariate():
    case, rng = Case.of((3, 3), 20, seed=1, step=1.0), np.random.default_rng(0)
    x = rng.normal(size=len(case.y))
    y = rng.binomial(1, special.expit(case.data["truth"] - 1 + x))
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pooled(case, 0, 1.5) + pm.Normal("slope") * x, observed=y)

    def posterior_at(slope):
        table = special.log_expit((2 * y[:, None] - 1) * (GRID + slope * x[:, None]))
        return brute_force.by_quadrature(case.space, table, GRID, 0, 1.5, PENALTY)

    grid = np.linspace(-0.5, 2.5, 40)
    assert_agrees_with_unknown(
        fit(model, "pm.sample"), "slope", posterior_at, grid, stats.norm.logpdf
    )


def test_heavy_tails():
    case = Case.of((4, 2), 5, seed=2, step=1.5)
    y = case.data["truth"].to_numpy() + np.random.default_rng(0).standard_t(2, len(case.y))
    with pm.Model() as model:
        pm.StudentT("y", nu=2, mu=pooled(case, 0, 3), sigma=1, observed=y)
    exact = brute_force.by_quadrature(
        case.space, stats.t.logpdf(y[:, None] - GRID, 2), GRID, 0, 3, PENALTY
    )
    assert_agrees(fit(model, "pm.sample"), exact)


def test_overdispersed_counts_far_from_the_prior_mean():
    case = Case.of((4, 2), 15, seed=2)
    mean = np.exp(5 + case.data["truth"].to_numpy())
    y = np.random.default_rng(0).negative_binomial(2, 2 / (2 + mean))
    with pm.Model() as model:
        pm.NegativeBinomial("y", mu=pm.math.exp(pooled(case, 0, 4)), alpha=2, observed=y)
    table = stats.nbinom.logpmf(y[:, None], 2, 2 / (2 + np.exp(GRID)))
    exact = brute_force.by_quadrature(case.space, table, GRID, 0, 4, PENALTY)
    assert_agrees(fit(model, "pm.sample"), exact)


def test_a_potential_on_the_partition(small):
    with small.model() as model:
        pm.Potential("dislike", -1.5 * model["partition"][0])
    exact = small.exact()
    exact.log_joint -= 1.5 * small.space.states[:, 0]
    assert_agrees(fit(model, "pm.sample"), exact)


@pytest.mark.parametrize("conjugate", [True, False])
def test_a_second_likelihood_on_the_means_counts(small, conjugate):
    cells, extra = np.array([0, 0, 7]), np.array([2.0, 2.5, -1.0])
    with small.model() as model:
        center = model["y_mean"][cells]
        pm.Normal("z", center if conjugate else (2 * center) / 2, SIGMA, observed=extra)
    n = small.space.pool_sums(1.0)
    variance = G * SIGMA**2 / np.where(n > 0, n, len(small.y))
    both = brute_force.Space(
        **vars(small.space) | {"row_cell": np.append(small.space.row_cell, cells)}
    )
    exact = brute_force.normal(both, np.append(small.y, extra), SIGMA, variance, MU, PENALTY)
    assert worst_error(small.exact().mean, exact) > 0.5
    assert_agrees(fit(model, "pm.sample"), exact)
    if conjugate:
        assert worst_error(pmp.summary(fit(model, "exact"))["mean"], exact) < 1e-9
    else:
        assert_agrees(idata := fit(model), exact)
        health = pmp.diagnostics(idata)
        assert abs(health.log_evidence - exact.log_evidence) < 4 * health.log_evidence_se
