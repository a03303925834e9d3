"""Moves of a partition and its scales that are reversible under the approximation's posterior."""

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing.workers import Workers
from pymc_partitions.linear import tuning
from pymc_partitions.linear.mcmc.approximation import State
from pymc_partitions.linear.smc.pilot import run_pilots
from pymc_partitions.linear.smc.seeding import find_seeds, seeded_start
from pymc_partitions.linear.target import Target
from pymc_partitions.partitions.settings import StepSettings


class Proposals:
    """Pilot chains, begun from the coarsest partition to the finest, fit these once."""

    def __init__(self, target: Target, settings: StepSettings, rng: np.random.Generator) -> None:
        with Workers(1) as workers:
            pilots = run_pilots(target, rng, workers, most=tuning.STEP_PILOTS)
        seeds = find_seeds(pilots, settings.seeding.epsilon, None, None)
        self._start = seeded_start(pilots, seeds, settings.seeding.shares)
        self.pilot_state = pilots.states[-1][rng.integers(pilots.states.shape[1])]
        self._n = int(np.clip(tuning.FREE_EFFORT / target.effort, 2, tuning.MOST_CANDIDATES))
        self._n_fresh = settings.n_trajectories * max(1, self._n // 3)
        self._fresh: list[tuple[NDArray, NDArray, NDArray]] = []
        self.log_weights = np.zeros(1)

    def jump(self, target: Target, state: State, rng: np.random.Generator) -> State:
        """Pick, by importance weight, among the current state and fresh draws from the start."""
        if not self._fresh:
            drawn = self._start.draw(tuning.FRESH_BATCH * self._n_fresh, rng)
            parts = (np.split(each, tuning.FRESH_BATCH) for each in drawn)
            self._fresh = list(zip(*parts, strict=True))
        current = state.grouping[None], state.scales[None]
        both = zip((*current, self._start.log_density(*current)), self._fresh.pop(), strict=True)
        groupings, scales, start = map(np.concatenate, both)
        self.log_weights = target.fit(groupings, scales).score - start
        chosen = _pick(self.log_weights, rng)
        return (
            state._replace(grouping=groupings[chosen], scales=scales[chosen]) if chosen else state
        )

    def sweep(
        self, target: Target, state: State, rng: np.random.Generator, visits: NDArray
    ) -> State:
        grouping = target.sweep(state.grouping[None], state.scales[None], visits, rng)[0][0]
        return state if (grouping == state.grouping).all() else state._replace(grouping=grouping)

    def rescale(self, target: Target, state: State, rng: np.random.Generator) -> State:
        """Pick among scales scattered about a point near the current ones: all are exchangeable."""
        k = len(state.scales)
        if not k:
            return state
        length = np.exp(rng.uniform(-0.7, 1.0)) / k**0.5
        steps = length * rng.standard_normal((self._n + 1, k)) @ self._start.scales.root.T
        scales = state.scales + (steps - steps[0])
        groupings = np.tile(state.grouping, (len(scales), 1))
        chosen = _pick(target.fit(groupings, scales).score, rng)
        return state._replace(scales=scales[chosen]) if chosen else state


def _pick(log_weights: NDArray, rng: np.random.Generator) -> int:
    return int(np.argmax(log_weights + rng.gumbel(size=len(log_weights))))
