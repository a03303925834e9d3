"""A result describes the data that were fitted, and data set later are checked like the first."""

import numpy as np
import pymc as pm
import pytest
from cases import fit, reload
from pymc.model.transform.optimization import freeze_dims_and_data

import pymc_partitions as pmp
from pymc_partitions.storage.reading import Result

DOSE = np.repeat([1, 2, 5, 10], 30)
DESIGN = pmp.Design({"dose": DOSE}, "dose")
CELL = DESIGN.cell_index({"dose": DOSE})
Y = np.random.default_rng(0).normal(1.0 * (DOSE >= 5))
CURED = (Y > 0.5).astype(float)
SHORT = {"draws": 40, "tune": 0, "chains": 1}
PYMC5 = pm.__version__.startswith("5.")

pytestmark = pytest.mark.usefixtures("interpreted")


def trial(outcome=pmp.PooledBinomial, size="n"):
    with pm.Model() as model:
        partition = pmp.PartitionVariable("p", DESIGN)
        data = {"cell": pm.Data("cell", CELL), size: pm.Data("size", np.ones(120))}
        outcome("y", partition, pm.Data("obs", CURED), **data)
    return model


def second_wave(model):
    pm.set_data({"cell": CELL[10:], "obs": 1 - CURED[10:], "size": np.full(110, 2.0)}, model=model)
    return model


def assert_describes(idata, cell, y, trials):
    result = Result(idata)
    np.testing.assert_array_equal(pmp.summary(idata)["n"], np.bincount(cell))
    np.testing.assert_array_equal(result.record.sizes()["trials"], trials * np.bincount(cell))
    np.testing.assert_allclose(
        result.record.raw_mean, np.bincount(cell, y) / np.bincount(cell) / trials
    )
    assert result.posterior.uses_record


@pytest.mark.parametrize("route", ["reused step", "frozen", "frozen first", "pruned"])
def test_the_record_follows_new_data(route):
    model, options = trial(), {}
    if route == "reused step":
        options["step"] = pmp.RashomonAIS(model=model)
    if route == "frozen first":
        model = freeze_dims_and_data(model, data=["p_statistics", "p_parameters"])
    second_wave(model)
    if route == "frozen":
        model = freeze_dims_and_data(model)
    if route == "pruned":
        model = pm.do(model, {"size": np.full(110, 2.0)}, prune_vars=True)
    assert_describes(fit(model, "pm.sample", **SHORT, **options), CELL[10:], 1 - CURED[10:], 2)


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded:DeprecationWarning")
def test_a_reused_step_describes_new_data_that_only_its_chains_processes_read():
    model = trial()
    step = pmp.RashomonAIS(model=model)
    idata = fit(second_wave(model), "pm.sample", **SHORT | {"chains": 2, "cores": 2}, step=step)
    assert_describes(idata, CELL[10:], 1 - CURED[10:], 2)
    assert idata["constant_data"]["p_statistics"].sel(p_statistic="n").sum() == 110


@pytest.mark.parametrize("refit", ["exact", "pm.sample"])
def test_extending_an_older_result_keeps_its_record(refit):
    model = trial()
    older = fit(model, "pm.sample", **SHORT)
    fit(second_wave(model), refit, **SHORT if refit == "pm.sample" else {})
    pm.sample_posterior_predictive(older, model, extend_inferencedata=True, progressbar=False)
    assert_describes(older, CELL, CURED, 1)


def test_a_rebuilt_model_extends_a_saved_result_without_losing_its_checks(tmp_path):
    idata = reload(fit(trial(), "pm.sample", **SHORT), tmp_path).isel(draw=slice(11, None, 3))
    checks = Result(idata).record.parameters()
    assert checks["main_effect_p"] is not None
    pm.sample_posterior_predictive(idata, trial(), extend_inferencedata=True, progressbar=False)
    assert Result(idata).record.parameters() == checks


@pytest.mark.skipif(PYMC5, reason="PyMC 5 keeps a result's constant data.")
def test_extending_a_result_without_a_second_copy_warns():
    model = trial()
    older = fit(model, "pm.sample", **SHORT)
    del older["sample_stats"]
    fit(second_wave(model), "exact")
    pm.sample_posterior_predictive(older, model, progressbar=False)
    with pytest.warns(UserWarning, match=r"replaces its 'p_.*extend_inferencedata=False"):
        pm.sample_posterior_predictive(older, model, extend_inferencedata=True, progressbar=False)


def test_two_steps_each_keep_a_copy():
    with trial() as model:
        pmp.PooledPoisson("z", pmp.PartitionVariable("q", DESIGN), 3 * CURED)
        steps = [pmp.RashomonAIS([model[name]]) for name in "pq"]
    idata = fit(model, "pm.sample", **SHORT, step=steps)
    fit(second_wave(model), "exact")
    pm.sample_posterior_predictive(idata, model, extend_inferencedata=True, progressbar=False)
    assert pmp.summary(idata, var_name="p")["n"].tolist() == [30] * 4


def test_counts_follow_a_likelihood_that_is_not_conjugate():
    with pm.Model() as model:
        cell = pm.Data("cell", CELL[:90])
        means = pmp.PoolMeans("m", pmp.PartitionVariable("p", DESIGN))
        observed = pm.Data("obs", np.exp(Y[:90]))
        pm.Gamma("y", 2, pm.math.exp(-means)[cell], observed=observed, shape=cell.shape)
        pm.Laplace("earlier", means[0], 1, observed=0.0)
        pm.set_data({"cell": CELL[10:] - 4, "obs": np.exp(Y[10:])})
    assert pmp.summary(fit(model, "pm.sample", **SHORT))["n"].tolist() == [20, 30, 30, 30]


@pytest.mark.parametrize(
    ("outcome", "size", "name", "value", "message"),
    [
        (pmp.PooledBinomial, "n", "obs", 0.9, "`observed` must hold whole numbers"),
        (pmp.PooledBinomial, "n", "obs", 2.0, "above `n`"),
        (pmp.PooledBinomial, "n", "size", 1.5, "`n` must hold whole numbers"),
        (pmp.PooledPoisson, "exposure", "obs", 2.5, "`observed` must hold whole numbers"),
        (pmp.PooledPoisson, "exposure", "obs", -1.0, "`observed` must be finite and 0 or more"),
        (pmp.PooledPoisson, "exposure", "size", -1.0, "`exposure` must be finite and 0 or more"),
        (pmp.GPriorNormal, "weights", "size", 0.0, "`weights` must be finite and positive"),
        (pmp.GPriorNormal, "offset", "size", np.inf, "`offset` must be finite"),
        (pmp.GPriorNormal, "weights", "cell", -5, "must lie between 0 and 3"),
    ],
)
@pytest.mark.filterwarnings("ignore:divide by zero:RuntimeWarning")
def test_bad_data_set_later(outcome, size, name, value, message):
    model = trial(outcome, size)
    values = model[name].get_value()
    values[np.argmin(CURED)] = value
    pm.set_data({name: values}, model=model)
    for call in (pmp.sample, pmp.RashomonAIS):
        with pytest.raises(ValueError, match=message):
            call(model=model)


def test_sizes_are_saved_also_where_the_prior_is_unknown(tmp_path):
    design = pmp.Design({"dose": [1, 1, 2]}, "dose")
    with pm.Model() as model:
        partition, alpha = pmp.PartitionVariable("p", design), pm.DiscreteUniform("alpha", 1, 2)
        pmp.PooledPoisson("y", partition, [3, 4, 20], exposure=[1, 1.5, 4], alpha=alpha, beta=1)
    sizes = Result(reload(fit(model, "pm.sample", **SHORT), tmp_path)).record.sizes()
    assert {name: list(values) for name, values in sizes.items()} == {"exposure": [2.5, 4]}


@pytest.mark.parametrize("missing", ["y_mean", "p"])
def test_prediction_never_draws_from_the_prior(missing):
    model = trial()
    idata = fit(model, "exact", draws=200, chains=1, keep_means=missing != "y_mean")
    if missing == "p":
        del idata["posterior"]["p"]
    # Without their partition, PyMC 5 draws the means anew, and PyMC 6 keeps them.
    if missing == "y_mean" or PYMC5:
        with pytest.raises(ValueError, match=f"no draws of '{missing}'"):
            pm.sample_posterior_predictive(idata, model, progressbar=False)
    else:
        options = {"freeze_vars": ["y_mean"], "progressbar": False, "random_seed": 0}
        new = pm.sample_posterior_predictive(idata, model, **options)
        cured = new["posterior_predictive"]["y"].values[..., DOSE >= 5].mean()
        assert cured == pytest.approx(CURED[DOSE >= 5].mean(), abs=0.03)
    assert "y_mean" in pm.sample_prior_predictive(2, model)["prior"]
