import numpy as np
import pandas as pd
import pytest
from cases import Case, fit, worst_error
from scipy.special import softmax

import pymc_partitions as pmp
from pymc_partitions.results.compat import pareto_k


@pytest.fixture(scope="module")
def two_modes():
    """Rows on the diagonal only: a cut in either factor explains them, and no flip leads across."""
    data = pd.DataFrame({"a": np.repeat(np.arange(6), 10), "b": np.repeat(np.arange(6), 10)})
    data["y"] = 6.0 * (data["a"] >= 3) + np.tile([-1, 1], 30)
    case = Case(data, ["a", "b"], None)
    return case.model(12.0, g=100), case.exact(penalty=12.0, g=100)


def test_figures_match_the_weights(small, fits):
    idata = fits("ais")
    found, log_weight = (
        pmp.diagnostics(idata),
        idata["particles"]["log_weight"].values.reshape(-1, 2),
    )
    assert found.ess == pytest.approx(
        (1 / np.square(softmax(log_weight, axis=0)).sum(axis=0)).min()
    )
    assert found.ess_ratio == pytest.approx(found.ess / 4000)
    assert found.log_weight_variance == pytest.approx(log_weight.var(axis=0).max())
    assert not found.warnings
    assert "log evidence" in repr(found)


@pytest.mark.parametrize("method", ["ais", "smc", "exact"])
def test_seed_mass_is_what_truncation_keeps(small, method):
    mass = small.exact().probability.reshape(8, 8)
    kept = [own[own >= own.max() / np.e].sum() for own in (mass.sum(axis=0), mass.sum(axis=1))]
    found = pmp.diagnostics(fit(small.model(), method, epsilon=1))
    assert found.seed_mass == pytest.approx(np.prod(kept), abs=0.03)


def test_pareto_k():
    rng = np.random.default_rng(0)
    assert pareto_k(0.9 * rng.exponential(size=100_000)) == pytest.approx(0.9, abs=0.2)
    assert pareto_k(np.log(rng.random(4000))) < 0
    assert np.isnan(pareto_k(rng.integers(3, size=4000).astype(float)))
    assert pareto_k(1e6 * rng.normal(size=4000)) > 0.7


def test_defaults_find_both_modes(two_modes):
    model, exact = two_modes
    for method in ("ais", "smc", "pm.sample"):
        idata = fit(model, method)
        assert worst_error(pmp.summary(idata)["mean"], exact) < 0.1
        assert not pmp.diagnostics(idata).warnings


@pytest.mark.parametrize("method", ["ais", "mcmc"])
def test_a_mode_that_no_weight_can_see_is_reported(two_modes, method):
    model, exact = two_modes
    options = {"seeds": [[0, 0, 1, 0, 0, 0, 0, 0, 0, 0]]}
    if method == "ais":
        options |= {"start": {"seeds": 1 - 1e-9, "uniform": 1e-9}, "move": "flip"}
    with pytest.warns(pmp.MonteCarloWarning, match="A mode may have been missed"):
        idata = fit(model, method, **options)
    assert worst_error(pmp.summary(idata)["mean"], exact) > 0.5
    assert pmp.diagnostics(idata).ess > 1000


def test_stuck_chains_disagree(two_modes):
    with pytest.warns(pmp.MonteCarloWarning, match="chains disagree"):
        idata = fit(two_modes[0], "mcmc", epsilon=1)
    assert pmp.summary(idata)["mcse"].max() > 1


def test_weights_that_contradict_the_seeds_known_mass_are_reported(fits):
    idata = fits("ais").copy()
    idata["particles"]["log_weight"] = idata["particles"]["log_weight"] - 0.5
    assert any("known mass" in warning for warning in pmp.diagnostics(idata).warnings)


@pytest.mark.parametrize("method", ["ais", "smc", "mcmc"])
@pytest.mark.parametrize("draws", [1, 10])
def test_few_draws_warn_and_say_what_to_change(small, method, draws):
    with pytest.warns(pmp.MonteCarloWarning, match="Raise `draws`"):
        idata = fit(small.model(), method, draws=draws, chains=1)
    assert np.isfinite(pmp.summary(idata)["mean"]).all()


def test_a_cut_that_never_changes_raises_no_alarm():
    idata = fit(Case.of((2,), 50, seed=2, step=20).model(g=1e4), "pm.sample", tune=0)
    assert idata["posterior"]["partition"].values.all()
    found = pmp.diagnostics(idata)
    assert found.r_hat < 1.01
    assert not found.warnings
