"""Each move alone must leave every rung invariant.

Particles are annealed with that one move, and then take it several times more. Their weights are
right only if it is invariant, so the weighted draws and the evidence must match the oracle's.
The constants that are set here choose the algebra that a large design would get.
"""

from dataclasses import replace

import numpy as np
import pytest
from scipy.special import logsumexp, softmax
from step_problems import PROBLEMS, compared, oracle

from pymc_partitions.annealing import driver
from pymc_partitions.annealing.ladder import read_ladder
from pymc_partitions.annealing.workers import Workers
from pymc_partitions.linear import methods, tuning
from pymc_partitions.linear.smc.blocks import Draws
from pymc_partitions.linear.smc.hamiltonian import Hamiltonian
from pymc_partitions.linear.smc.moves import Delayed, Jump, Rescale, StepAlong, Sweep
from pymc_partitions.linear.smc.pcn import CrankNicolson
from pymc_partitions.linear.target import View
from pymc_partitions.model.linear.naming import name_draws
from pymc_partitions.partitions.settings import Moves, Seeding, StepSettings

pytestmark = pytest.mark.long
N, LADDER, REPEATS = 5000, np.array([0, 0.1, 0.3, 0.6, 1]), 5
WINDOWS = {"FEW_GROUPS": 0, "SMALL_WINDOW": 0, "CORE": 0}
LONG = {"MANY_LEVELS": 3, "BORDERED_GAIN": 0}
VIEWS = LONG | {"MANY_GROUPS": 0, "LEAST_VIEWED": 0, "VIEWS_GAIN": 0}


@pytest.fixture
def check(monkeypatch):
    def run(name, move, changes, noise_move=None, **constants):
        """Return the target, once the `move` has passed. It `changes` that field of the states."""
        for key, value in constants.items():
            monkeypatch.setattr(tuning, key, value)
        block, rng, workers = PROBLEMS[name].build().block, np.random.default_rng(1), Workers(1)
        settings = StepSettings(Seeding(), Moves(), read_ladder(None, None), 1)
        plan = methods.prepare(block._target, settings, rng, workers)[0]
        noise_moves = [noise_move] if noise_move else plan.mover.noise_moves
        mover = replace(plan.mover, moves=[move], noise_moves=noise_moves, local_share=1.0)
        follower = replace(plan.follower, mover=mover, whole_share=0.0)
        particles = driver.run(mover, LADDER, N, rng)[0]
        states = follower.begin(particles.states, rng)
        before = states[changes].copy()
        for _ in range(REPEATS):
            coefficients = follower.step(states, rng, 1)[:, 0]
        assert (states[changes] != before).any(axis=1).mean() > 0.2
        drawn = Draws(states["grouping"], states["scales"], coefficients, states["strata"])
        named = {key: x[None] for key, x in name_draws(block._regression, drawn, rng).items()}
        assert_matches(name, named | block.draw_means(named, rng, workers), particles.log_weight)
        return mover.target

    return run


def assert_matches(name, draws, log_weight):
    exact, (found, cuts), weight = oracle(name), compared(name, draws), softmax(log_weight)
    ess = 1 / np.square(weight).sum()
    assert ess > N / 10
    noise = np.sqrt(1 / ess + 1 / exact.ess)
    for (values,), key, at in found:
        mean = weight @ values
        np.testing.assert_array_less(
            np.abs(mean - exact.mean[key][at]), 4 * noise * exact.sd[key][at]
        )
        np.testing.assert_allclose(
            (weight @ (values - mean) ** 2) ** 0.5, exact.sd[key][at], rtol=0.15
        )
    np.testing.assert_allclose(weight @ cuts[0], exact.cuts, atol=4 * 0.5 * noise)
    assert abs(logsumexp(log_weight) - np.log(N) - exact.log_evidence) < 4 * noise


@pytest.mark.parametrize("name", ["unordered", "effect", "binomial", "t"])
def test_a_sweep_in_pieces(check, name):
    check(name, Sweep(3), "grouping")


@pytest.mark.parametrize(
    "name",
    [
        *("profiles", "unordered", "unordered profiles", "two groupings", "paper", "paper counts"),
        *("bernoulli", "poisson", "slopes", "counts with slopes", "t with groups", "noise"),
        *("effect", "effect on counts"),
    ],
)
def test_a_sweep_that_sees_windows_of_the_columns_beside_an_eliminated_grouping(check, name):
    assert not check(name, Sweep(), "grouping", **WINDOWS).predictor.columns.is_whole


@pytest.mark.parametrize(
    ("name", "constants"),
    [
        ("unordered", {}),
        ("two unordered", {"MOST_ATOM_PRODUCTS": 0}),
        ("unordered with groups", {"BORDERED_GAIN": np.inf, "FEW_GROUPS": 0}),
        ("binomial", {}),
        ("t with groups", {}),
    ],
)
def test_the_moves_of_a_long_factor(check, name, constants):
    assert check(name, Sweep(), "grouping", **LONG | constants).predictor.long_factors


@pytest.mark.parametrize(
    ("name", "move"),
    [
        ("two groupings", Rescale(1, 2)),
        ("negative binomial", Rescale(1, 2)),
        ("binomial", Delayed(Rescale(1, 0))),
        ("binomial", Delayed(Rescale(0, 3))),
        ("two groupings", StepAlong(3, 1.0)),
        ("binomial", Delayed(StepAlong(0, 1.0))),
    ],
    ids=str,
)
def test_a_move_of_the_scales(check, name, move):
    check(name, move, "scales")


@pytest.mark.parametrize(
    ("name", "move", "constants"),
    [
        ("two unordered", Jump(3), {}),
        ("effect", Jump(3), {}),
        ("binomial", Delayed(Jump(3)), {}),
        ("two unordered", Jump(3), {"MANY_LEVELS": 3}),
        ("unordered with groups", Jump(3), {"MANY_LEVELS": 3}),
        ("binomial", Delayed(Jump(3)), {"MANY_LEVELS": 3}),
    ],
    ids=str,
)
def test_jumps_also_of_a_long_factor_that_is_drawn_from_its_rows(check, name, move, constants):
    check(name, move, "grouping", **constants)


# Where a cell has no events, only the gradient keeps up with the ladder, so `fit` uses that.
@pytest.mark.parametrize(
    ("name", "move"),
    [
        ("binomial", CrankNicolson(0.7, 2)),
        ("gamma", CrankNicolson(0.7, 2)),
        ("rare", Hamiltonian(0.6)),
        ("gamma", Hamiltonian(0.6)),
    ],
    ids=str,
)
def test_a_move_of_the_noise(check, name, move):
    check(name, lambda *_: None, "noise", move)


@pytest.mark.parametrize(
    ("name", "move"),
    [
        ("two groupings", Sweep()),
        ("two groupings", Rescale()),
        ("unordered with groups", Sweep()),
        ("unordered with groups", Jump(3)),
    ],
    ids=str,
)
def test_a_move_in_views_of_crossed_sets(check, name, move, monkeypatch):
    given, taken = View.given, set()
    monkeypatch.setattr(View, "given", lambda view, held: taken.add(view) or given(view, held))
    check(name, move, "scales" if isinstance(move, Rescale) else "grouping", **VIEWS)
    assert len(taken) == 2
