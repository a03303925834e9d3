"""Pure interactions, which no move of one factor finds, and what the search proves."""

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from cases import fit, places, reload

import pymc_partitions as pmp
from pymc_partitions.conjugate.search.bounded import bounded_search
from pymc_partitions.conjugate.search.interactions import sweep_interactions
from pymc_partitions.conjugate.target import score_and_rank
from pymc_partitions.model.engines import read_sampler


def interaction(levels, n_factors, main_effect=0.0, rows=3000, seed=0):
    """Return a model in which only the last four factors, together, matter; and their cuts."""
    rng = np.random.default_rng(seed)
    x = rng.integers(levels, size=(rows, n_factors))
    sign = 1 - 2 * ((x[:, -4:] >= levels // 2).sum(axis=1) % 2)
    y = rng.normal(0.4 * sign + main_effect * (x[:, 0] > 0))
    table = pd.DataFrame(x).add_prefix("f")
    with pm.Model() as model:
        pmp.GPriorNormal("y", pmp.PartitionVariable("p", pmp.Design(table, list(table))), y)
    cuts = np.zeros((n_factors, levels - 1), dtype=int)
    cuts[-4:, levels // 2 - 1], cuts[0, 0] = 1, main_effect > 0
    return model, cuts.ravel()


@pytest.mark.parametrize("arguments", [(2, 13), (4, 7), (3, 9, 2.0), (12, 4)])
def test_the_sweep_finds_a_pure_interaction(arguments):
    model, cuts = interaction(*arguments)
    (target,) = read_sampler(model, None).record.targets
    stuck = np.zeros(len(cuts), dtype=np.int8)
    stuck[0] = cuts[0]
    np.testing.assert_array_equal(sweep_interactions(target, stuck, 1e8).states[0], cuts)


def test_annealing_is_seeded_with_it_and_says_what_is_proved():
    # In this table, neither the pilot run nor a climb finds the mode.
    model, cuts = interaction(4, 7, rows=1000, seed=1)
    for draws, certified in ((100, False), (1000, True)):
        idata = fit(model, "ais", draws=draws, keep_means=False)
        assert np.abs(idata["posterior"]["p"].values.mean(axis=(0, 1)) - cuts).max() < 0.01
        found = pmp.diagnostics(idata)
        assert found.certified is certified
        assert found.unseen_bound == pytest.approx(-8 if certified else np.nan, nan_ok=True)


@pytest.mark.usefixtures("interpreted")
def test_the_step_finds_it_and_single_flips_are_told_that_they_did_not():
    model, cuts = interaction(4, 7, rows=1000, seed=1)
    idata = fit(model, "pm.sample", draws=20, tune=5, chains=1)
    assert np.abs(idata["posterior"]["p"].values.mean(axis=(0, 1)) - cuts).max() < 0.1
    with pytest.warns(pmp.MonteCarloWarning, match="A mode may have been missed"):
        fit(model, "mcmc", seeds=[0 * cuts], draws=100, tune=0, keep_means=False)


def test_auto_is_exact_among_many_short_factors():
    idata = fit(interaction(3, 8)[0], "auto", draws=10, keep_means=False)
    assert idata["posterior"].attrs["method"] == "exact"


def test_the_bound_holds_and_is_saved(small, tmp_path):
    idata = reload(fit(small.model(), "rashomon", epsilon=1.5), tmp_path)
    found, scores = pmp.diagnostics(idata), small.exact().log_joint
    unseen = np.delete(scores, places(idata["annealing"]["seeds"].values))
    assert unseen.max() - scores.max() <= found.unseen_bound == -1.5
    assert "seeds certified          yes" in repr(found)
    assert pmp.diagnostics(fit(small.model(), "mcmc")).certified is None


def test_a_search_that_stops_early_still_bounds_the_best(monkeypatch):
    model, cuts = interaction(3, 5)
    (target,) = read_sampler(model, None).record.targets
    monkeypatch.setattr("pymc_partitions.conjugate.search.bounded._SLICE", 1)
    none, best = (score_and_rank(target, (k * cuts[None]).astype(np.int8)) for k in (0, 1))
    found = bounded_search(target, 8.0, 10, none, budget=1)
    assert not found.finished
    assert found.members.scores[0] < best.scores[0] <= found.bound < np.inf
