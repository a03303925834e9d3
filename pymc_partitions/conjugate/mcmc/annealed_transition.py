"""Annealing as one step of a Markov chain, exactly invariant for any start and ladder.

The current partition is annealed backwards, with each sweep reversed, which gives it the weight
that a trajectory ending there would have. A few fresh trajectories run forwards, and one of all is
picked in proportion to weight. That is a Gibbs update on the space of trajectories.

One sweep at beta = 1 follows or, reversed, comes first, by the toss of a coin. The toss makes the
whole step reversible, so it can also serve as a Metropolis-Hastings proposal.
"""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing.ladder import run_pilot
from pymc_partitions.conjugate.smc.moves import flip_cuts, log_ratios, redraw_factor
from pymc_partitions.conjugate.smc.seeding import seeded_bridge
from pymc_partitions.conjugate.smc.start import StartDensity
from pymc_partitions.conjugate.target import PoolTarget, score_states
from pymc_partitions.partitions.compiling import kernel
from pymc_partitions.partitions.settings import Moves, StepSettings

_BATCH = 128
_MAX_RUNGS = 8


class Transition:
    """The step for one profile. Its start and ladder are fitted here, once, and then fixed."""

    def __init__(
        self, target: PoolTarget, settings: StepSettings, rng: np.random.Generator
    ) -> None:
        bridge, _, _ = seeded_bridge(target, settings.seeding, settings.moves, rng)
        ladder = settings.ladder.fixed
        if ladder is None:
            # Short: the chain keeps its state when the fresh trajectories are poor.
            pilot = run_pilot(bridge, 64, rng, ess_ratio=0.5, max_step=0.5)
            ladder = pilot.spaced(settings.ladder.n_rungs or min(len(pilot.ladder) - 1, _MAX_RUNGS))
        self._start, self._moves, self._ladder = bridge.start, settings.moves, ladder
        self._n = settings.n_trajectories
        self._fresh: list[NDArray] = []

    def __call__(
        self, target: PoolTarget, state: NDArray, rng: np.random.Generator
    ) -> tuple[float, float, float]:
        """Update `state` in place. Return the log mean weight, the ESS and the log posterior."""
        if not self._fresh:
            # The start is fixed, so its draws can be made in bulk.
            draws = self._start.draw(_BATCH * self._n, rng)
            self._fresh = list(draws.reshape(_BATCH, self._n, len(state)))
        density, fresh = self._start.density, self._fresh.pop()
        return _step(target, density, state[None], fresh, self._ladder, self._moves, rng)


@kernel
def _sweep(
    target: PoolTarget,
    start: StartDensity,
    states: NDArray,
    beta: float,
    moves: Moves,
    backwards: int,
    rng: np.random.Generator,
) -> None:
    if moves.flip:
        flip_cuts(target, start, states, moves.n, beta, rng)
        return
    n_factors = len(target.shape)
    for _ in range(moves.n):
        for f in range(n_factors):
            redraw_factor(target, start, states, n_factors - 1 - f if backwards else f, beta, rng)


@kernel
def _step(
    target: PoolTarget,
    start: StartDensity,
    state: NDArray,
    fresh: NDArray,
    ladder: NDArray,
    moves: Moves,
    rng: np.random.Generator,
) -> tuple[float, float, float]:
    forwards, backwards = np.int64(0), np.int64(1)
    sweep_first = rng.random() < 0.5
    if sweep_first:
        _sweep(target, start, state, 1.0, moves, backwards, rng)
    n, top = len(fresh), len(ladder) - 1
    log_weight = np.zeros(n + 1)
    past = state.copy()
    for t in range(1, top + 1):
        ratios = log_ratios(target, start, fresh)
        for i in range(n):
            log_weight[i] += (ladder[t] - ladder[t - 1]) * ratios[i]
        back = top - t
        log_weight[n] += (ladder[back + 1] - ladder[back]) * log_ratios(target, start, past)[0]
        if t < top:
            _sweep(target, start, fresh, ladder[t], moves, forwards, rng)
            _sweep(target, start, past, ladder[back], moves, backwards, rng)

    largest = -np.inf
    for value in log_weight:
        largest = max(largest, value)
    total, squares, chosen = 0.0, 0.0, n
    for i in range(n + 1):
        weight = math.exp(log_weight[i] - largest)
        total += weight
        squares += weight * weight
        if rng.random() * total < weight:
            chosen = i
    if chosen < n:
        for c in range(state.shape[1]):
            state[0, c] = fresh[chosen, c]
    if not sweep_first:
        _sweep(target, start, state, 1.0, moves, forwards, rng)
    return (
        target.log_constant + largest + math.log(total / (n + 1)),
        total * total / squares,
        target.log_constant + score_states(target, state)[0],
    )
