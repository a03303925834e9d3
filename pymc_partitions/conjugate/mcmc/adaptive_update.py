"""The update under the adaptive prior, which depends on the number of cuts in all profiles."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaln

from pymc_partitions.conjugate.mcmc.conjugate_update import Transitions
from pymc_partitions.conjugate.target import PoolTarget, score_states

_MOST_FLIPS = 16


class AdaptiveTransitions(Transitions):
    """Its targets have a flat prior. Their step proposes, and flips reach what it neglects."""

    def __init__(self, pooling: float, *args: Any) -> None:
        super().__init__(*args)
        self._odds = pooling / (1 - pooling)

    def log_prior(self, state: NDArray) -> float:
        count = np.count_nonzero(state)
        return float(betaln(count + 1, len(state) - count + self._odds))

    def order(self, profiles: list[int], rng: np.random.Generator) -> list[int]:
        return profiles if rng.random() < 0.5 else profiles[::-1]

    def move(
        self, i: int, target: PoolTarget, state: NDArray, rng: np.random.Generator
    ) -> tuple[float, float, float]:
        # The coin keeps the move reversible.
        flips_first = rng.random() < 0.5
        if flips_first:
            self._flip(i, target, state, rng)
        proposed = state.copy()
        log_weight, ess, _ = super().move(i, target, proposed, rng)
        if self.log_prior(proposed) - self.log_prior(state) > -rng.exponential():
            state[:] = proposed
        if not flips_first:
            self._flip(i, target, state, rng)
        return log_weight, ess, np.nan

    def _flip(self, i: int, target: PoolTarget, state: NDArray, rng: np.random.Generator) -> None:
        cuts = state[self._profiles[i].cuts]
        current = score_states(target, cuts[None])[0] + self.log_prior(state)
        for cut in rng.permutation(len(cuts))[:_MOST_FLIPS]:
            cuts[cut] ^= 1
            flipped = score_states(target, cuts[None])[0] + self.log_prior(state)
            if flipped - current > rng.logistic():
                current = flipped
            else:
                cuts[cut] ^= 1
