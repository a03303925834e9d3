import io
import logging

import arviz as az
import numpy as np
import pymc as pm
import pytensor
import pytest
from cases import Case, assert_agrees, fit, places
from rich.console import Console
from scipy import stats

import pymc_partitions as pmp


def test_plain_sample_picks_the_step_and_shows_it(small, caplog, monkeypatch):
    shown = io.StringIO()
    monkeypatch.setattr(Console, "file", shown)
    with caplog.at_level(logging.INFO, "pymc"), small.model():
        idata = pm.sample(100, tune=20, chains=2, cores=1, random_seed=0)
    assert "RashomonAIS: [partition, y_mean]" in caplog.text
    assert "AIS ESS" in " ".join(shown.getvalue().split())
    ess = idata["sample_stats"]["ais_ess"].values
    assert np.all((ess >= 1) & (ess <= 4 + 1e-9))
    weight = idata["sample_stats"]["ais_log_weight"].values
    assert np.median(weight) == pytest.approx(small.exact().log_evidence, abs=0.3)


@pytest.mark.parametrize(
    "options",
    [
        {"start": "paper", "epsilon": 0, "ladder": [0, 0.1, 0.5, 1], "n_trajectories": 1},
        {"start": "paper", "epsilon": 0, "move": "flip", "ladder": "log", "n_rungs": 4},
        {"start": {"uniform": 1}, "ladder": [0, 1]},
    ],
    ids=str,
)
@pytest.mark.long
def test_one_step_leaves_the_posterior_invariant(options):
    case = Case.of((3, 3), 4, seed=5, step=1.0)
    exact, rng = case.exact(), np.random.default_rng(0)
    step = pmp.RashomonAIS(model=case.model(), rng=rng, **options)
    before, means = exact.draw(30_000, rng)
    after = [
        step.step({"partition": case.space.states[place], "y_mean": mean})[0]["partition"]
        for place, mean in zip(before, means, strict=True)
    ]
    after = places(after)
    assert np.mean(after != before) > 0.2
    assert (
        stats.chisquare(np.bincount(after, minlength=16), 30_000 * exact.probability).pvalue > 1e-3
    )


@pytest.mark.filterwarnings("ignore:This process .* is multi-threaded:DeprecationWarning")
@pytest.mark.long
def test_cores_and_start_methods_give_the_same_draws(small):
    with pm.Model() as model:
        partition = pmp.PartitionVariable("partition", small.design)
        pmp.GPriorNormal("y", partition, small.y, sigma=pm.HalfNormal("sigma", 2))
        # NUTS would amplify the last digit in which a recompiled logp differs.
        steps = [pmp.RashomonAIS(), pm.Metropolis([model["sigma"]])]
    options = {"draws": 60, "tune": 60, "chains": 2, "step": steps}
    alone = fit(model, "pm.sample", **options)["posterior"]
    assert not np.array_equal(alone["y_mean"][0], alone["y_mean"][1])
    for context in ("fork", "spawn", "forkserver"):
        found = fit(model, "pm.sample", cores=2, mp_ctx=context, **options)["posterior"]
        for name in ("partition", "y_mean", "sigma"):
            np.testing.assert_allclose(found[name], alone[name], rtol=1e-12)


@pytest.mark.parametrize("method", ["ais", "smc", "exact", "mcmc", "rashomon"])
def test_threads_give_the_same_draws(small, method):
    one, two = (fit(small.model(), method, draws=2500, cores=cores) for cores in (1, 2))
    other = fit(small.model(), method, draws=2500, random_seed=2)
    np.testing.assert_array_equal(one["posterior"]["y_mean"], two["posterior"]["y_mean"])
    assert not np.array_equal(one["posterior"]["y_mean"], other["posterior"]["y_mean"])


def test_options_pass_through_sample_and_the_means_come_with_the_partition(small):
    model = small.model()
    idata = fit(model, "pm.sample", draws=100, tune=0, rashomon_ais={"n_trajectories": 9})
    assert idata["sample_stats"]["ais_ess"].max() > 8
    step = pmp.RashomonAIS([model["partition"]], model=model, blocked=False)
    assert [value.name for value in step.vars] == ["partition", "y_mean"]
    assert_agrees(fit(model, "pm.sample", step=step), small.exact())


def test_a_partition_alone_follows_its_prior(small):
    with pm.Model() as model:
        pmp.PartitionVariable("partition", small.design, 0.3)
    draws = fit(model, "pm.sample", tune=0)["posterior"]["partition"].values
    expected = np.exp(small.space.log_prior(0.3)) @ small.space.states
    assert min(az.ess(draws[..., cut].astype(float)) for cut in range(6)) > 2000
    np.testing.assert_allclose(draws.mean(axis=(0, 1)), expected, atol=5 * 0.5 / np.sqrt(2000))


def test_the_means_keep_the_precision_that_other_steps_expect(small):
    with pytensor.config.change_flags(floatX="float32"), small.model() as model:
        point, _ = pmp.RashomonAIS(rng=0).step({"partition": np.zeros(6, dtype=int)})
    assert point["y_mean"].dtype == model["y_mean"].dtype == "float32"
