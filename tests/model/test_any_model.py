"""`pmp.sample` on nonlinear models, against importance sampling from the prior's definition."""

import arviz as az
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import fit, reload
from pymc.model.fgraph import clone_model
from scipy import special, stats
from step_prior import assert_matches, draw_prior, partitions

import pymc_partitions as pmp
from pymc_partitions.model.linear.built import BuiltBlock

N = 1_500_000


def evidence_of(log_weight):
    """Return the log evidence and its standard error, from draws of the prior."""
    weight = special.softmax(log_weight)
    return special.logsumexp(log_weight) - np.log(len(weight)), np.square(weight).sum() ** 0.5


@pytest.fixture(scope="module")
def curve():
    """An Emax curve whose log ED50 follows three unordered levels by two ordered ones."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(np.repeat(list(np.ndindex(3, 2)), 2, axis=0), columns=["a", "b"])
    design, dose = pmp.Design(rows, ["a", "b"], unordered=["a"]), np.tile([0.5, 3.0], 6)
    cell = design.cell_index(rows)
    y = rng.normal(3 * dose / (dose + np.exp(1.5 * (rows["a"].to_numpy() == 1))), 0.5)
    with pm.Model() as model:
        partition = pmp.PartitionVariable("partition", design, "adaptive")
        ed50 = pm.math.exp(pmp.StepMeans("m", partition))[cell]
        top, s = pm.Normal("top", 3, 1), pm.LogNormal("s", -0.5, 0.3)
        pm.Normal("y", top * dose / (dose + ed50), s, observed=y)
    cuts, scale, ratio, m = draw_prior(partitions((3, 2), (False, True)), N, rng)
    top, s = rng.normal(3, 1, (N, 1)), rng.lognormal(-0.5, 0.3, (N, 1))
    log_weight = stats.norm.logpdf(y, top * special.expit(np.log(dose) - m[:, cell]), s).sum(axis=1)
    reference = {"partition": cuts, "m": m, "top": top, "s": s, "m_scale": scale, "m_ratio": ratio}
    return model, reference, log_weight


@pytest.mark.parametrize("method", ["ais", "smc", "pm.sample"])
@pytest.mark.long
def test_a_nonlinear_posterior_and_its_evidence(curve, method, tmp_path):
    model, reference, log_weight = curve
    idata = fit(model, method, **{"tune": 100} if method == "pm.sample" else {"draws": 2000})
    draws = {name: idata["posterior"][name].values for name in reference}
    draws |= {name: np.log(draws[name]) for name in ("m_scale", "m_ratio")}
    assert_matches(draws, reference, log_weight, least=400)
    health = pmp.diagnostics(reload(idata, tmp_path))
    assert not health.warnings
    if method != "pm.sample":
        exact, error = evidence_of(log_weight)
        assert health.log_evidence_se < 0.1
        assert abs(health.log_evidence - exact) < 4 * np.hypot(error, health.log_evidence_se)
        assert idata["particles"]["log_weight"].shape[:2] == (4, 2000)


@pytest.mark.long
def test_a_funnel_a_random_noise_and_two_means_on_one_partition():
    """The steps are sized to an unknown, and centred group effects need the warp."""
    rng, cell, group = np.random.default_rng(1), np.arange(9) % 3, np.arange(9) // 2
    y = rng.normal(1.0 * (cell == 2) + 0.5 * rng.normal(size=5)[group], 0.9)
    with pm.Model() as model:
        partition = pmp.PartitionVariable("partition", pmp.Design({"a": cell}, "a"), "adaptive")
        unit, tau = pm.LogNormal("unit", 0, 0.3), pm.HalfNormal("tau")
        middle = pmp.StepMeans("m", partition, sigma=unit)[cell]
        spread = pm.math.exp(pmp.StepMeans("log_sd", partition, sigma=0.1))[cell]
        pm.Normal("y", middle + pm.Normal("u", 0, tau, shape=5)[group], spread, observed=y)
    listed = partitions((3,), (True,))
    cuts, *_, m = draw_prior(listed, N, rng)
    log_sd = np.empty_like(m)
    for own in listed:
        at = (cuts == own.cuts).all(axis=1)
        log_sd[at] = 0.1 * draw_prior([own], at.sum(), rng)[-1]
    unit, tau = rng.lognormal(0, 0.3, (N, 1)), np.abs(rng.normal(size=(N, 1)))
    m, u = unit * m, tau * rng.normal(size=(N, 5))
    log_weight = stats.norm.logpdf(y, m[:, cell] + u[:, group], np.exp(log_sd)[:, cell]).sum(axis=1)
    reference = {"partition": cuts, "m": m, "log_sd": log_sd, "unit": unit, "tau": tau, "u": u}
    idata = fit(model, draws=2000)
    assert_matches({name: idata["posterior"][name] for name in reference}, reference, log_weight)
    health, (exact, error) = pmp.diagnostics(idata, var_name="m"), evidence_of(log_weight)
    assert abs(health.log_evidence - exact) < 4 * np.hypot(error, health.log_evidence_se)


def stepped(rows=200):
    rng = np.random.default_rng(2)
    cell, x = rng.integers(3, size=rows), rng.normal(size=rows)
    partition = pmp.PartitionVariable("partition", pmp.Design({"a": cell}, "a"), "adaptive")
    return pmp.StepMeans("m", partition)[cell], x, rng.normal(1.0 * (cell > 0) + 2 * x)


@pytest.mark.long
def test_a_discrete_unknown_is_refused_and_then_sampled_beside_the_step():
    with pm.Model() as model:
        means, x, y = stepped(12)
        pm.Normal("y", means + 0.6 * pm.Bernoulli("is_used", 0.1) * x, 2, observed=y)
    with pytest.raises(ValueError, match=r"'is_used'.*pm.sample\(\)"):
        fit(model)
    rng, cell = np.random.default_rng(0), np.random.default_rng(2).integers(3, size=12)
    cuts, *_, m = draw_prior(partitions((3,), (True,)), N // 3, rng)
    is_used = rng.random((len(m), 1)) < 0.1
    log_weight = stats.norm.logpdf(y, m[:, cell] + 0.6 * is_used * x, 2).sum(axis=1)
    reference = {"partition": cuts, "m": m, "is_used": is_used}
    draws = fit(model, "pm.sample", tune=60, draws=1200, chains=1)["posterior"]
    assert_matches({name: draws[name] for name in reference}, reference, log_weight, least=100)


@pytest.mark.long
def test_a_second_mode_of_another_unknown_is_reported_and_a_prior_that_leaves_one_cures_it():
    def sampled(prior, draws):
        with pm.Model() as model:
            means, x, y = stepped(2000)
            pm.Normal("y", means + prior() ** 2 * x, 1, observed=y)
        return fit(model, draws=draws)

    # So short a run is not extended, which would take minutes and not help.
    with pytest.warns(pmp.MonteCarloWarning, match="second mode|separate modes"):
        sampled(lambda: pm.Normal("b"), 48)
    found = sampled(lambda: pm.HalfNormal("b"), 500)["posterior"]["b"].values
    assert abs(found.mean() - 2**0.5) < 4 * found.std()
    assert az.ess(found) > 400


def test_a_clone_of_a_built_model_is_sampled_as_the_model_until_it_is_changed(interpreted):
    rng = np.random.default_rng(0)
    rows = {"a": np.arange(30) % 3, "x": rng.normal(size=30), "y": rng.normal(size=30)}
    model = pmp.build_model("y ~ pool(a) + x", rows)
    expected = fit(model, draws=200, chains=4)["posterior"]["cell_mean"]
    for clone in (clone_model(model), pm.do(model, {})):
        np.testing.assert_array_equal(fit(clone, draws=200)["posterior"]["cell_mean"], expected)
    with clone:
        pm.Potential("tilt", clone["x"])
    changed = clone, pm.do(model, {"sigma": 1.0}), pm.observe(model, {"y": rows["y"] + 1})
    assert [BuiltBlock.of(each) for each in changed] == [None] * 3
