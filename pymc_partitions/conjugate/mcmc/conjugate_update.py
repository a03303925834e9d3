"""One Markov update of a design's partition and means, under a conjugate likelihood."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.conjugate.conditional import draw_means
from pymc_partitions.conjugate.mcmc.annealed_transition import Transition
from pymc_partitions.conjugate.target import PoolTarget, score_states
from pymc_partitions.design import Layout
from pymc_partitions.partitions.runs import StepStats
from pymc_partitions.partitions.settings import StepSettings

# The tuning draws before which seeds, start and ladder are fitted to the other variables.
WINDOWS = (0, 15, 50, 150, 400)


class Transitions:
    """A fitted step for each profile. Without `settings` the partition is fixed."""

    def __init__(
        self,
        layout: Layout,
        targets: Sequence[PoolTarget],
        settings: StepSettings | None,
        rng: np.random.Generator,
    ) -> None:
        self._profiles = layout.profiles
        self._transitions = [
            Transition(target, settings, rng)
            if settings is not None and profile.cuts.stop > profile.cuts.start
            else None
            for profile, target in zip(layout.profiles, targets, strict=True)
        ]
        self._most = 1.0 + (settings.n_trajectories if settings else 0)

    def log_prior(self, state: NDArray) -> float:
        """Return the part of the partition's log prior that the targets leave out."""
        return 0.0

    def order(self, profiles: list[int], rng: np.random.Generator) -> list[int]:
        """Order some profiles so that their moves, taken together, are reversible."""
        return profiles

    def move(
        self, i: int, target: PoolTarget, state: NDArray, rng: np.random.Generator
    ) -> tuple[float, float, float]:
        """Update the cuts of profile `i` in `state`."""
        cuts, transition = state[self._profiles[i].cuts], self._transitions[i]
        if transition is not None:
            return transition(target, cuts, rng)
        log_posterior = target.log_constant + score_states(target, cuts[None])[0]
        return log_posterior, self._most, log_posterior

    def update(
        self, targets: Sequence[PoolTarget], state: NDArray, rng: np.random.Generator
    ) -> tuple[NDArray, StepStats]:
        """Update `state` in place, and draw the cell means."""
        means, stats = np.empty((1, self._profiles[-1].cells.stop)), []
        for i, (profile, target) in enumerate(zip(self._profiles, targets, strict=True)):
            stats.append(self.move(i, target, state, rng))
            draw_means(target, state[None, profile.cuts], means, profile.cells.start, rng)
        return means[0], StepStats.join(stats)
