"""The PyMC model behind `fit` is the model that the engine samples, and an ordinary one."""

import pickle

import arviz as az
import cloudpickle
import numpy as np
import pymc as pm
import pytest
import xarray as xr
from cases import table
from scipy import stats
from scipy.special import expit

import pymc_partitions as pmp
from pymc_partitions.model.linear.built import BuiltBlock

RNG = np.random.default_rng(0)
DATA = table((3, 3), 6, seed=1).assign(
    x=RNG.normal(30, 5, 54),
    g=np.arange(54) % 18,
    kind=list("uvw") * 18,
    years=RNG.uniform(1, 2, 54),
)
DATA["y"] += 6 * (DATA["a"] > 1)
DATA["count"] = RNG.poisson(2 * DATA["years"] * (1 + 3 * (DATA["a"] > 1)))
DATA["cured"] = RNG.binomial(6, expit(DATA["a"] - 1))
MODELS = {
    "gaussian": ("y ~ pool(a, unordered(b)) + x + kind + (1|g)", {}),
    "profiles": ("y ~ pool(a, by=b) + (1|g)", {}),
    "control": ("y ~ pool(a, b) + offset(years)", {"control": {"a": 0}}),
    "binomial": ("prop(cured, 6) ~ pool(a, b) + x", {"family": "binomial"}),
    "negativebinomial": (
        "count ~ pool(a) + offset(np.log(years)) + (1|g)",
        {"family": "negativebinomial"},
    ),
    "paper": ("y ~ pool(a) + x + (1|g)", {"prior": "paper"}),
    "paper counts": ("count ~ pool(a) + x", {"prior": "paper", "family": "poisson"}),
}
QUIET = {"random_seed": 1, "progressbar": False}


def build(name):
    formula, options = MODELS[name]
    return pmp.build_model(formula, DATA, **options)


@pytest.mark.parametrize("name", MODELS)
@pytest.mark.long
def test_the_draws_follow_the_models_own_logp(name, interpreted):
    """Under the posterior, the logp's slope along any variable has mean 0."""
    model = build(name)
    draws = pmp.sample(model=model, method="ais", **QUIET)["posterior"]
    free = [rv for rv in model.free_RVs[1:] if rv.name not in ("cell_mean", "cell_link")]
    gradient, slopes = model.compile_dlogp(free), []
    for draw in range(0, 1000, 16):
        for chain in range(4):
            point = {}
            for rv, value in model.rvs_to_values.items():
                if rv in model.free_RVs:
                    drawn = draws[rv.name].values[chain, draw]
                    point[value.name] = np.log(drawn) if value.name != rv.name else drawn
            slopes.append(gradient(point))
    assert np.abs(stats.ttest_1samp(slopes, 0).statistic).max() < 4
    if model.deterministics:
        few = xr.Dataset(dict(draws.data_vars)).isel(draw=slice(0, 1000, 100))
        computed = pm.compute_deterministics(few, model=model, progressbar=False)
        np.testing.assert_allclose(computed["cell_mean"], few["cell_mean"], rtol=1e-10)


@pytest.mark.parametrize("name", ["gaussian", "paper counts"])
def test_pm_sample_agrees(name, interpreted):
    with build(name):
        ours = pmp.summary(pmp.sample(**QUIET))
        idata = pm.sample(400, tune=5, chains=2, cores=1, compute_convergence_checks=False, **QUIET)
    theirs = pmp.summary(idata)
    assert np.all(
        np.abs(theirs["mean"] - ours["mean"]) < 4.5 * np.hypot(ours["mcse"], theirs["mcse"])
    )
    np.testing.assert_allclose(theirs["sd"], ours["sd"], rtol=0.15)
    assert pmp.diagnostics(idata).method == "pm.sample"


def test_predictive_checks(interpreted):
    with build("negativebinomial"):
        prior = pm.sample_prior_predictive(50, random_seed=1)
        idata = pmp.sample(100, **QUIET)
        new = pm.sample_posterior_predictive(idata, **QUIET)["posterior_predictive"]["count"]
    assert prior["prior"]["cell_mean"].std() > 1
    high = (DATA["a"] > 1).to_numpy()
    assert new.values[..., high].mean() == pytest.approx(DATA["count"][high].mean(), rel=0.15)
    assert new.values[..., ~high].mean() == pytest.approx(DATA["count"][~high].mean(), rel=0.15)


@pytest.mark.filterwarnings("ignore:Estimated shape parameter:UserWarning")
def test_loo_compares_formulas_families_and_priors(interpreted):
    options = {"draws": 150, "log_likelihood": True, **QUIET}
    fits = {
        "right": pmp.fit(
            "count ~ pool(a) + offset(np.log(years))", DATA, family="poisson", **options
        ),
        "paper": pmp.fit("count ~ pool(a)", DATA, family="poisson", prior="paper", **options),
        "wrong": pmp.fit("count ~ pool(b)", DATA, family="negativebinomial", **options),
    }
    rate = fits["right"]["posterior"]["cell_mean"].values[..., DATA["a"]] * DATA["years"].to_numpy()
    expected = stats.poisson.logpmf(DATA["count"], rate)
    np.testing.assert_allclose(fits["right"]["log_likelihood"]["count"], expected)
    assert az.compare(fits).index[-1] == "wrong"


def test_the_papers_prior_is_the_released_model():
    with pm.Model():
        partition = pmp.PartitionVariable("partition", pmp.Design(DATA, "a"))
        pmp.GPriorNormal("y", partition, DATA["y"])
        by_hand = pmp.summary(pmp.sample(**QUIET))
    assert pmp.summary(pmp.fit("y ~ pool(a)", DATA, prior="paper", **QUIET)).equals(by_hand)


def test_a_changed_model_is_not_sampled_as_it_was_built():
    model = build("control")
    assert BuiltBlock.of(model.copy()) is not None
    assert BuiltBlock.of(pm.observe(model, {"y": np.zeros(54)})) is None
    with model:
        pm.Potential("earlier", -(model["cell_mean"][0] ** 2))
    assert BuiltBlock.of(model) is None


def test_a_pickled_model_is_still_sampled_as_it_was_built():
    model = build("paper")
    loaded = pickle.loads(cloudpickle.dumps(model))
    first, second = (pmp.sample(100, model=each, **QUIET)["posterior"] for each in (model, loaded))
    np.testing.assert_array_equal(first["sigma"], second["sigma"])
    competence = pmp.RashomonAIS.competence
    assert competence(loaded["sigma"]) > competence(model.copy()["sigma"])


def test_a_formula_sees_the_callers_names():
    def halved(values):
        return values / 2

    model = pmp.build_model("halved(y) ~ pool(a)", DATA)
    np.testing.assert_array_equal(model.rvs_to_values[model["halved(y)"]].data, halved(DATA["y"]))


def test_what_cannot_sample_the_step_prior_is_refused(interpreted):
    model = build("control")
    with pytest.raises(ValueError, match=r"sample_smc moves a partition.*pm\.sample\(\)"):
        pm.sample_smc(20, chains=1, cores=1, model=model, **QUIET)


@pytest.mark.long
def test_an_added_term_counts(interpreted):
    """An earlier study of one cell, in a model whose steps are measured in its noise."""
    model = pmp.build_model("y ~ pool(a)", DATA)
    alone = pmp.sample(4000, model=model, **QUIET)["posterior"]["cell_mean"].values.reshape(-1, 3)
    study = alone[:, 0].mean() + 0.3
    weight = stats.norm.pdf(study, alone[:, 0], 0.2)
    with model:
        pm.Normal("earlier", model["cell_mean"][0], 0.2, observed=study)
        idata = pm.sample(400, tune=70, chains=1, compute_convergence_checks=False, **QUIET)
    found, expected = pmp.summary(idata), np.average(alone, axis=0, weights=weight)
    assert np.all(np.abs(found["mean"] - expected) < 4.5 * found["mcse"])
    assert found["mean"][0] > alone[:, 0].mean() + 0.1


@pytest.mark.parametrize("name", ["gaussian", "profiles", "binomial", "negativebinomial", "paper"])
@pytest.mark.filterwarnings("ignore:The chains are worth only:pymc_partitions.MonteCarloWarning")
def test_the_log_likelihood_is_pymcs(name, interpreted):
    formula, options = MODELS[name]
    ours = pmp.fit(formula, DATA, draws=5, log_likelihood=True, **options, **QUIET)
    theirs = pmp.fit(formula, DATA, draws=5, **options, **QUIET)
    pm.compute_log_likelihood(theirs, model=build(name), progressbar=False)
    [response] = ours["log_likelihood"].data_vars
    xr.testing.assert_allclose(*(each["log_likelihood"][response] for each in (ours, theirs)))
