"""One Markov update of a partition and its means under any likelihood.

The conjugate machinery runs on a Gaussian approximation, and the true likelihood has the last
word. Each cell carries a standard normal number, and a pool's mean is its approximate conditional
mean plus its sd times a unit-length blend of its cells' numbers. Under the approximation these
numbers are independent of the partition, so a new partition brings fitting means with it, and a
Metropolis-Hastings test needs only the approximation's error before and after.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.conjugate.conditional import condition
from pymc_partitions.conjugate.mcmc.approximation import CellApproximation, Likelihood
from pymc_partitions.conjugate.mcmc.conjugate_update import Transitions
from pymc_partitions.conjugate.target import PoolTarget, score_states
from pymc_partitions.design import Layout
from pymc_partitions.partitions.elliptical import elliptical_slice
from pymc_partitions.partitions.runs import StepStats

# Profiles are tested in batches: errors add up within one, and each costs a few evaluations.
_MAX_BATCHES = 8


@dataclass(frozen=True)
class _Blend:
    """The map from cells' standard normal numbers to their means, for one partition."""

    pool: NDArray
    loading: NDArray
    location: NDArray
    scale: NDArray

    def _combine(self, numbers: NDArray) -> NDArray:
        return np.bincount(self.pool, self.loading * numbers)[self.pool]

    def means(self, numbers: NDArray) -> NDArray:
        return self.location + self.scale * self._combine(numbers)

    def numbers(self, means: NDArray, rng: np.random.Generator) -> NDArray:
        """Draw numbers that give these means."""
        free = rng.standard_normal(len(means))
        return free + self.loading * ((means - self.location) / self.scale - self._combine(free))


class CorrectedUpdate:
    """A single update; `state` and `means` hold its result."""

    def __init__(
        self,
        layout: Layout,
        targets: Sequence[PoolTarget],
        gaussian: CellApproximation,
        likelihood: Likelihood,
        state: NDArray,
        means: NDArray,
        rng: np.random.Generator,
    ) -> None:
        self._profiles, self._targets = layout.profiles, targets
        self._gaussian, self._likelihood, self._rng = gaussian, likelihood, rng
        # Weighing by information keeps a pool's mean in place when a light cell joins or leaves.
        self._weight = gaussian.curvature + (1e-3 * gaussian.curvature.mean() or 1.0)
        self.state, self.means = state, means
        self._error = self._error_at(state, means)

    def run(self, transitions: Transitions, *, flip: bool, restart: bool) -> StepStats:
        """Update every profile. A `restart`, for tuning only, first jumps to the approximation."""
        rng, stats = self._rng, []
        n_profiles = len(self._profiles)
        for batch in np.array_split(np.arange(n_profiles), min(n_profiles, _MAX_BATCHES)):
            self._enter(batch.tolist(), restart)
            state = self.state.copy()
            order = transitions.order(self._batch, rng)
            stats += [transitions.move(i, self._targets[i], state, rng) for i in order]
            if restart or not np.array_equal(state, self.state):
                self._propose(state, np.inf if restart else 0.0)
            if flip:
                self._flip(transitions)
            self._slice()
        return StepStats.join(stats)._replace(log_posterior=np.nan)

    def _enter(self, batch: list[int], restart: bool) -> None:
        self._batch = batch
        first, last = self._profiles[batch[0]], self._profiles[batch[-1]]
        self._cells = slice(first.cells.start, last.cells.stop)
        self._blend = self._blend_for(self.state)
        means = self.means[self._cells]
        self._numbers = np.zeros(len(means)) if restart else self._blend.numbers(means, self._rng)

    def _blend_for(self, state: NDArray) -> _Blend:
        pools, posteriors = [], []
        for i in self._batch:
            profile = self._profiles[i]
            pool, posterior = condition(self._targets[i], state[profile.cuts])
            pools.append(pool + profile.cells.start - self._cells.start)
            posteriors.append(posterior[pool])
        pool, posterior = np.concatenate(pools), np.concatenate(posteriors)
        weight = self._weight[self._cells]
        loading = np.sqrt(weight / np.bincount(pool, weight)[pool])
        return _Blend(pool, loading, posterior[:, 0], posterior[:, 1])

    def _error_at(self, state: NDArray, means: NDArray) -> float:
        error = self._likelihood.log_density(state, means) - self._gaussian.log_density(means)
        return error if np.isfinite(error) else -np.inf

    def _try(self, state: NDArray, blend: _Blend, numbers: NDArray, threshold: float) -> bool:
        """Move there if the error's log ratio is above `threshold`."""
        means = self.means.copy()
        means[self._cells] = blend.means(numbers)
        error = self._error_at(state, means)
        if error <= threshold:
            return False
        self.state, self.means, self._error = state, means, error
        self._blend, self._numbers = blend, numbers
        return True

    def _propose(self, state: NDArray, log_ratio: float) -> None:
        threshold = self._error - self._rng.exponential() - log_ratio
        self._try(state, self._blend_for(state), self._numbers, threshold)

    def _flip(self, transitions: Transitions) -> None:
        """Propose one flip, which reaches partitions that the approximation neglects."""
        i = self._batch[self._rng.integers(len(self._batch))]
        cuts = self._profiles[i].cuts
        # Staying is one of the choices, or a flat target would make the chain periodic.
        cut = self._rng.integers(cuts.start, cuts.stop + 1)
        if cut < cuts.stop:
            state = self.state.copy()
            state[cut] ^= 1
            old, new = score_states(self._targets[i], np.stack([self.state[cuts], state[cuts]]))
            prior = transitions.log_prior(state) - transitions.log_prior(self.state)
            self._propose(state, new - old + prior)

    def _slice(self) -> None:
        numbers, other = self._numbers, self._rng.standard_normal(len(self._numbers))

        def try_move(cos: float, sin: float, threshold: float) -> bool:
            return self._try(self.state, self._blend, numbers * cos + other * sin, threshold)

        elliptical_slice(try_move, self._error, self._rng)
