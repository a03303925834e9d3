import numpy as np
import pandas as pd
import pymc as pm
import pytest
import xarray as xr
from cases import Case, fit, worst_error
from scipy.signal import lfilter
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
    with pytest.warns(
        pmp.MonteCarloWarning, match="chains disagree.*stuck.*method='ais'"
    ) as caught:
        idata = fit(two_modes[0], "mcmc", epsilon=1)
    assert "Raise `draws`" not in str(caught[0].message)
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


@pytest.fixture(scope="module")
def annealed(small):
    return pmp.fit("y ~ pool(a, b)", small.data, method="ais", random_seed=1, progressbar=False)


@pytest.fixture(params=["pm.sample", "runs"])
def healthy(request, fits, annealed):
    """A result of each route, of a model that no formula made."""
    if request.param == "pm.sample":
        return fits("pm.sample").copy()
    idata = annealed.copy()
    del idata["constant_data"]["partition_formula"]
    return idata


def warnings_with(idata, **variables):
    for name, values in variables.items():
        dims = ("chain", "draw", f"{name}_row", f"{name}_column")[: values.ndim]
        idata["posterior"][name] = xr.DataArray(values, dims=dims)
    return " ".join(pmp.diagnostics(idata).warnings)


def test_a_slow_variable_is_named_and_needs_more_draws(healthy):
    noise = np.random.default_rng(0).normal(size=(4, 1000))
    found = warnings_with(healthy, quick=noise, slow=lfilter([1], [1, -0.99], noise))
    assert "Raise `draws`" in found
    assert "The worst is 'slow'." in found
    assert "stuck" not in found


def test_one_stuck_entry_of_a_large_array_is_named(healthy):
    values = np.random.default_rng(0).normal(size=(4, 1000, 20, 30))
    values[..., 0, 0] = np.nan
    assert not warnings_with(healthy, weights=values)
    values[0, :, 7, 11] += 5
    found = warnings_with(healthy, weights=values)
    assert "stuck" in found
    assert "'weights' at 7, 11." in found
    assert "Raise `draws`" not in found
    is_annealed = "annealing" in healthy
    assert ("`n_rungs`" in found) == is_annealed != ("`pmp.sample`" in found)


def test_runs_in_separate_places_are_stuck(annealed):
    rng, idata = np.random.default_rng(0), annealed.copy()
    sigma = idata["posterior"]["sigma"].values + rng.integers(2, size=(4, 10)).repeat(100, axis=1)
    assert "each short run stays" in warnings_with(idata, sigma=sigma)


def test_odd_deterministics_raise_no_alarm(healthy):
    noise, chain = np.random.default_rng(0).normal(size=(4, 1000)), np.indices((4, 1000))[0]
    healthy["posterior"]["summary"] = xr.DataArray(np.arange(4.0), dims="chain")
    assert not warnings_with(
        healthy,
        zero=0 * noise,
        rounded=1 + np.finfo(float).eps * chain,
        missing=np.where(noise > 2, np.nan, noise),
        infinite=np.where(noise > 2, np.inf, -np.inf),
        huge=1e307 * noise,
        single=noise.astype("float32"),
        rare=1.0 * (noise > 3),
        empty=np.empty((4, 1000, 0)),
        label=chain,
    )


@pytest.mark.long
def test_a_prior_that_leaves_one_mode_cures_stuck_chains(small, interpreted):
    def judge(lowest):
        with small.model() as model:
            root = pm.Uniform("root", lowest, 3)
            pm.Normal("square", root**2, 0.3, observed=4.0)
            step = pm.Slice(root)
        starts = [{"root": 2.0}, {"root": max(-2.0, lowest + 1)}]
        idata = fit(model, "pm.sample", draws=200, tune=20, chains=2, step=step, initvals=starts)
        return " ".join(pmp.diagnostics(idata).warnings)

    assert "stuck" in (found := judge(-3))
    assert "'root'" in found
    assert not judge(0)


@pytest.mark.parametrize(("share", "warns"), [(0.005, False), (0.03, True)])
def test_divergences_are_reported(annealed, share, warns):
    idata = annealed.copy()
    idata["annealing"]["divergent_share"] = xr.DataArray(share)
    assert ("diverged (3.0%)" in " ".join(pmp.diagnostics(idata).warnings)) == warns
    assert len(pmp.diagnostics(idata).warnings) == warns


def test_each_concern_has_its_own_class():
    rows = pd.DataFrame({"a": np.arange(200) % 4})
    rows["y"] = np.random.default_rng(0).negative_binomial(1, 0.1, 200)
    options = {"family": "poisson", "draws": 10, "random_seed": 1, "progressbar": False}
    with pytest.warns(pmp.SamplingWarning) as caught:
        idata = pmp.fit("y ~ pool(a)", rows, **options)
    found = {each.category: str(each.message) for each in caught}
    assert list(found) == [pmp.MisfitWarning, pmp.MonteCarloWarning]
    assert "overdispersed" in found[pmp.MisfitWarning]
    assert found[pmp.MonteCarloWarning].startswith("The chains are worth only")
    assert "\n".join(pmp.diagnostics(idata).warnings) == "\n".join(found.values())


def test_a_level_without_counts_is_weak_data():
    rows = {"a": [0, 1, 0] * 4, "b": [0, 0, 1] * 4, "y": [0, 0, 9] * 4}
    options = {"family": "poisson", "random_seed": 1, "progressbar": False}
    with pytest.warns(pmp.WeakDataWarning, match="A few huge draws"):
        pmp.fit("y ~ pool(a, b)", rows, levels={"b": [0, 1, 2]}, **options)
