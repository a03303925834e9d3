"""Seeds, cores, executors, Ctrl-C, limits and calibration."""

import _thread
import multiprocessing
import signal
import threading
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from cases import table

import pymc_partitions as pmp
from pymc_partitions.linear import methods, tuning

DATA = table((4, 3), 5, seed=0)


def fit(formula="y ~ pool(a, b)", data=DATA, **options):
    return pmp.fit(formula, data, **{"random_seed": 1, "progressbar": False} | options)


def means(idata):
    return idata["posterior"]["cell_mean"].values


@pytest.mark.long
def test_one_seed_gives_the_same_draws_wherever_they_are_made():
    options = {"formula": "I(y > 0) ~ pool(a, b)", "family": "bernoulli", "draws": 300}
    here = means(fit(**options, cores=1))
    np.testing.assert_array_equal(means(fit(**options, cores=3)), here)
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as executor:
        np.testing.assert_array_equal(means(fit(**options, executor=executor)), here)
    assert not np.array_equal(means(fit(**options, random_seed=2)), here)


def test_ctrl_c_returns_the_finished_blocks(monkeypatch):
    run, begun = methods.run_block, []

    def interrupted(*arguments):
        begun.append(None)
        if len(begun) == 7:
            threading.Event().wait(0.3)
            _thread.interrupt_main()
            threading.Event().wait(0.3)
        return run(*arguments)

    monkeypatch.setattr(methods, "run_block", interrupted)
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        idata = fit(draws=50_000, cores=1, method="ais")
    finally:
        signal.signal(signal.SIGINT, previous)
    assert len(begun) < 10
    assert means(idata).shape == (4, 1000, 12)


def test_progress_shows(capsys):
    fit(method="smc", progressbar=True)
    assert "Annealing" in capsys.readouterr().out


@pytest.mark.parametrize(("draws", "chains"), [(1, 1), (7, 3), (1003, 2)])
@pytest.mark.filterwarnings("ignore:The chains are worth only:pymc_partitions.MonteCarloWarning")
def test_any_number_of_draws(draws, chains):
    idata = fit(method="ais", draws=draws, chains=chains)
    assert means(idata).shape == (chains, draws, 12)
    assert idata["particles"]["log_weight"].shape == (chains, draws, 1)


def test_chains_that_fall_short_go_on(monkeypatch, capsys):
    # Thirty draws share each step, so the first round is too short.
    monkeypatch.setattr(tuning, "SHARING", (0,) * 29)
    monkeypatch.setattr(tuning, "LEAST_JUMPS", 2)
    monkeypatch.setattr(tuning, "RETRIES", 0)
    here = fit(method="ais", progressbar=True)
    assert "Mixing" in capsys.readouterr().out
    np.testing.assert_array_equal(means(fit(method="ais", cores=1)), means(here))
    monkeypatch.setattr(tuning, "MOST_STRETCH", 1)
    with warnings.catch_warnings(action="ignore"):
        assert pmp.diagnostics(here).ess > 1.5 * pmp.diagnostics(fit(method="ais")).ess


@pytest.mark.filterwarnings("ignore:A few trajectories carry:pymc_partitions.MonteCarloWarning")
def test_a_run_from_misplaced_pilots_is_begun_again(monkeypatch):
    """Longer chains would mend the draws, but not the evidence."""
    run_pilots, exact = methods.run_pilots, pmp.diagnostics(fit(method="exact")).log_evidence

    def misplaced(*arguments):
        pilots = run_pilots(*arguments)
        pilots.states["scales"][..., -1] += 4.0
        return pilots

    monkeypatch.setattr(methods, "run_pilots", misplaced)
    found = pmp.diagnostics(idata := fit(method="ais"))
    assert not found.warnings
    assert abs(found.log_evidence - exact) < 4 * found.log_evidence_se < 1
    np.testing.assert_array_equal(means(fit(method="ais", cores=1)), means(idata))
    monkeypatch.setattr(tuning, "RETRIES", 0)
    assert abs(pmp.diagnostics(fit(method="ais")).log_evidence - exact) > 3


def test_a_starved_run_warns():
    with pytest.warns(pmp.SamplingWarning, match="independent draws"):
        fit(method="ais", draws=15)


@pytest.mark.parametrize("method", ["ais", "exact"])
def test_a_design_without_cuts(method):
    found = pmp.summary(fit("y ~ pool(site)", method=method))
    assert found["mean"][0] == pytest.approx(DATA["y"].mean(), abs=0.02)
    assert found["sd"][0] == pytest.approx(DATA["y"].sem(), rel=0.1)


def test_means_that_were_left_out_are_rebuilt():
    options = {"formula": "I(y > 0) ~ pool(unordered(a), b)", "family": "bernoulli"}
    lean = fit(**options, keep_means=False)
    assert "cell_mean" not in lean["posterior"]
    assert pmp.summary(lean).equals(pmp.summary(fit(**options)))


def test_the_rashomon_set_has_the_scales_summed_out():
    found = pmp.rashomon_set(np.inf, model=pmp.build_model("y ~ pool(a, b)", DATA))
    exact = fit(method="exact")
    assert (len(found), found.certified) == (32, True)
    weight = np.exp(found.log_posterior - pmp.diagnostics(exact).log_evidence)
    cuts = pmp.cut_probabilities(exact)["probability"]
    np.testing.assert_allclose(weight @ found.partitions, cuts, atol=1e-4)


def wide(*shape, rows=4000):
    rng = np.random.default_rng(0)
    data = {f"f{i}": rng.permutation(np.arange(rows) % size) for i, size in enumerate(shape)}
    return f"y ~ pool({', '.join(data)})", data | {"y": rng.normal(size=rows)}


@pytest.mark.parametrize(
    ("arguments", "options", "message"),
    [
        ((), {"method": "rashomon"}, "comparator for the paper's model"),
        ((), {"move": "flip"}, "Leave it out"),
        ((), {"prior": "step"}, "`prior` must be one of 'steps', 'paper'"),
        ((), {"prior": "paper", "order": 1}, "`order` has no effect"),
        ((), {"order": 0}, "`order` must be at least 1"),
        (("y ~ pool(unordered(a))",), {"prior": "paper"}, "'a' has no order"),
        (("y ~ pool(unordered(b))",), {"seeds": [[0, 0, 1]]}, "with a third"),
        (("I(y > 0) ~ pool(a)",), {"family": "bernoulli", "method": "exact"}, "needs Normal rows"),
        (("truth ~ pool(a, b)",), {}, "noise is zero or lost to rounding"),
        (("I(y + 1e8 * (a > 1)) ~ pool(a, b)",), {}, "noise is zero or lost to rounding"),
        (wide(12, 40), {"method": "exact"}, "past its limit of work"),
        (wide(90, 90), {"order": 2}, "8,100 coefficients, over the limit.*Lower `order`"),
        (wide(50, 50), {"order": 2}, "would take too long.*Lower `order`"),
    ],
)
def test_refusals(arguments, options, message):
    with pytest.raises(ValueError, match=message):
        fit(*arguments, **options)


def test_an_unknown_option_is_named():
    with pytest.raises(TypeError, match=r"no option 'by'.*pool\(\.\.\., by=group\)"):
        fit(by="site")


@pytest.mark.parametrize(
    ("shape", "columns"), [((6, 4, 4), 96), ((12, 40), 480), ((6,) * 4, 171), ((3,) * 10, 201)]
)
def test_the_order_follows_the_design(shape, columns):
    assert pmp.build_model(*wide(*shape))["step_z"].type.shape == (columns,)


@pytest.mark.long
def test_ranks_are_uniform(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "examples" / "benchmarks")
    from step_calibration import p_values

    assert p_values("gaussian", 60).min() > 0.001
