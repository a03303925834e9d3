import arviz as az
import numpy as np
import pytest
from cases import Case, assert_agrees, fit, places, worst_error
from scipy.special import softmax

import pymc_partitions as pmp


@pytest.mark.parametrize("method", ["ais", "smc", "mcmc", "exact", "pm.sample"])
def test_agrees_with_brute_force(small, fits, method):
    exact, idata = small.exact(), fits(method)
    assert_agrees(idata, exact)
    found = pmp.summary(idata)
    assert np.all(np.abs(found["mean"] - exact.mean) <= 5 * found["mcse"] + 1e-10)
    assert np.all(found["mcse"] < 0.03 * exact.sd)
    np.testing.assert_allclose(found["p_empty"], exact.p_empty, atol=5 * 0.5 / np.sqrt(1000))


@pytest.mark.filterwarnings("ignore:.*The model pools levels that differ")
@pytest.mark.filterwarnings("ignore:The chains disagree:pymc_partitions.MonteCarloWarning")
def test_many_short_factors_with_equal_effects():
    """The data afford only some of the cuts. No single flip leads from one choice to another."""
    case = Case.of((3,) * 9, 1, seed=0, step=0)
    case.y = case.y + 0.15 * case.data[case.factors].sum(axis=1).to_numpy()
    model = case.model(1.0, g=len(case.y))
    best = pmp.rashomon_set(8, model=model)
    # So short a run gets only the quick search.
    seeds = fit(model, draws=100, keep_means=False)["annealing"]
    assert best.certified
    assert not seeds["certified"].values.any()
    np.testing.assert_allclose(seeds["seed_log_posterior"].values[0], best.log_posterior)


@pytest.mark.parametrize("method", ["ais", "smc"])
@pytest.mark.long
def test_one_poor_seed_and_one_flip_a_rung_still_converge(method):
    case = Case.of((4, 3, 3), 3, seed=1)
    exact = case.exact()
    worst = case.space.states[np.argmin(exact.log_joint)]
    options = {"start": "paper", "move": "flip", "n_moves": 1, "ladder": "log", "n_rungs": 6}
    idata = fit(case.model(), method, draws=200_000, seeds=[worst], keep_means=False, **options)
    particles, checks = idata["particles"], pmp.diagnostics(idata)
    at = places(particles["partition"].values.reshape(-1, 7))
    found = np.bincount(at, softmax(particles["log_weight"].values.ravel()), 128)
    assert checks.ess > 3000
    # A partition that the start neglects has fewer, heavier particles than the average.
    error = np.sqrt(2 * exact.probability * (1 - exact.probability) / checks.ess)
    assert np.all(np.abs(found - exact.probability) < 5 * error + 1e-4)
    assert abs(checks.log_evidence - exact.log_evidence) < 5 * checks.log_evidence_se
    assert checks.seed_mass == pytest.approx(exact.probability.min(), rel=0.1)


def test_uneven_weights_are_resampled_and_the_copies_do_not_count():
    case = Case.of((4, 3, 3), 3, seed=1)
    options = {"start": {"uniform": 1}, "move": "flip", "ladder": [0, 1], "draws": 10_000}
    idata = fit(case.model(), **options)
    assert pmp.diagnostics(idata).ess_ratio < 0.15
    assert_agrees(idata, case.exact())
    assert az.ess(idata["posterior"]["partition"].values.sum(axis=2)) < 0.3 * 40_000


@pytest.mark.parametrize(
    "options",
    [
        {"start": "paper", "epsilon": 0.0},
        {"start": {"uniform": 1}, "n_moves": 2},
        {"start": {"seeds": 0.5, "broad": 0.4, "uniform": 0.1}, "move": "flip", "n_moves": 3},
        {"ladder": [0, 0.1, 0.6, 1], "epsilon": np.inf},
        {"ladder": [0, 1]},
        {"ladder": "log", "n_rungs": 1},
    ],
    ids=str,
)
def test_any_start_move_and_ladder_is_valid(small, options):
    idata, exact = fit(small.model(), draws=5000, **options), small.exact()
    found, checks = pmp.summary(idata), pmp.diagnostics(idata)
    assert np.all(np.abs(found["mean"] - exact.mean) < 5 * found["mcse"])
    assert abs(checks.log_evidence - exact.log_evidence) < 5 * checks.log_evidence_se


@pytest.mark.parametrize("method", ["ais", "smc"])
@pytest.mark.long
def test_evidence_is_unbiased_and_errors_are_honest(method):
    case = Case.of((4, 3), 4, seed=2)
    model, exact = case.model(), case.exact()
    ratios, covered, claimed = [], [], []
    for seed in range(100):
        idata = fit(model, method, draws=300, random_seed=seed, start="paper", max_size=2)
        found, checks = pmp.summary(idata), pmp.diagnostics(idata)
        ratios.append(np.exp(checks.log_evidence - exact.log_evidence))
        claimed.append(checks.log_evidence_se)
        covered.append(np.abs(found["mean"] - exact.mean) < 2 * found["mcse"])
    assert abs(np.mean(ratios) - 1) < 4 * np.std(ratios) / 10
    assert np.mean(claimed) == pytest.approx(np.std(ratios), rel=0.3)
    assert np.mean(covered) > 0.88


@pytest.mark.parametrize("method", ["mcmc", "ais"])
def test_flips_on_a_flat_target_are_not_periodic(method):
    case = Case.of((3, 2), 2, seed=0)
    options = {"seeds": [[0, 0, 0]], "n_moves": 2}
    if method == "ais":
        options |= {"move": "flip", "start": "paper", "n_moves": 20}
    idata = fit(case.model(0.0, g=1e-12), method, **options)
    odd = idata["posterior"]["partition"].values.sum(axis=2) % 2
    np.testing.assert_allclose(odd.mean(axis=1), 0.5, atol=0.1)


@pytest.mark.parametrize("method", ["ais", "smc"])
@pytest.mark.filterwarnings("ignore:.*The model pools levels that differ")
def test_many_cuts(method):
    model = Case.of((9, 30), 5, seed=4).model(0.1, g=1000)
    exact, idata = fit(model, "exact"), fit(model, method)
    truth, found = pmp.summary(exact), pmp.summary(idata)
    assert np.max(np.abs(found["mean"] - truth["mean"]) / truth["sd"]) < 0.1
    ours, theirs = pmp.diagnostics(idata), pmp.diagnostics(exact)
    assert abs(ours.log_evidence - theirs.log_evidence) < 5 * ours.log_evidence_se
    assert ours.seed_mass == pytest.approx(theirs.seed_mass, abs=0.03)


def test_many_profiles_do_not_degenerate():
    model = Case.of((3, 2), 4, seed=0, groups=40).model()
    idata = fit(model, start="paper", max_size=1)
    assert idata["particles"]["log_weight"].shape == (4, 1000, 40)
    assert pmp.diagnostics(idata).ess > 1000
    truth = pmp.summary(fit(model, "exact"))
    means = idata["posterior"]["y_mean"].values.mean(axis=(0, 1))
    assert np.max(np.abs(means - truth["mean"]) / truth["sd"]) < 0.15


@pytest.mark.parametrize("shape", [(1,), (2,), (1, 1)])
@pytest.mark.parametrize("method", ["ais", "smc", "mcmc", "exact", "pac_bayes", "pm.sample"])
def test_the_smallest_designs(shape, method):
    case = Case.of(shape, 5, seed=0)
    idata = fit(case.model(), method)
    assert idata["posterior"]["partition"].shape == (4, 1000, sum(shape) - len(shape))
    assert worst_error(pmp.summary(idata)["mean"], case.exact()) < 0.1
    assert worst_error(idata["posterior"]["y_mean"].values.mean(axis=(0, 1)), case.exact()) < 0.1
    assert len(pmp.diagnostics(idata).warnings) == (method == "pac_bayes")
    assert pmp.best_arm(idata)["p_lowest"].sum() == pytest.approx(1)
    assert len(pmp.cut_probabilities(idata)) == sum(shape) - len(shape)
    assert pmp.representative_partition(idata)["n"].sum() == len(case.y)
