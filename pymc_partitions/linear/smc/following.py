"""Steps on the last rung, which yield the draws."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.linear import tuning
from pymc_partitions.linear.smc.bridge import Mover
from pymc_partitions.linear.smc.moves import Rescale, Sweep


@dataclass(frozen=True)
class Follower:
    """A step takes `effort`. If the target has views, it takes those in turn.

    A `whole_share` of such steps first moves everything at once, in case the views hold each other
    in place.
    """

    mover: Mover
    effort: float
    whole_share: float = 0.0

    @classmethod
    def of(cls, mover: Mover, effort: float, some: NDArray, rng: np.random.Generator) -> "Follower":
        """Take the `effort` of a step without views, and `some` states to measure theirs on."""
        found = cls(mover, effort)
        if not mover.target.views:
            return found
        states, own = found.begin(some, rng), 0.0
        for k in range(len(mover.target.views)):
            given = found._view(k, states)
            own += (
                Sweep().run(given, states, 1.0, rng)[1] + tuning.VIEW_SCORES * given.target.effort
            )
        return cls(mover, own * (1 + tuning.WHOLE_STEPS), tuning.WHOLE_STEPS * own / effort)

    def jumps(self, passing: float, groupings: NDArray) -> tuple[int, float]:
        """Return how many jumps a step should try if a share is `passing`, and their effort."""
        target = self.mover.target
        if not passing > tuning.LEAST_JUMPS or target.mixture:
            return 0, 0.0
        moved = [view.target for view in target.views if not view.target.holds_partition]
        each = self.mover.n_rounds * sum(own.jump_effort(groupings) for own in moved or [target])
        n = max(int(min(tuning.JUMPS / passing, self.effort / each)), 1)
        return n, n * each

    def begin(self, annealed: NDArray, rng: np.random.Generator) -> NDArray:
        """Return states that can take a step."""
        states = self.mover.copied(annealed)
        if self.mover.target.views:
            states["coefficients"] = self.mover.coefficients(states, 1.0, rng, 1)[:, 0]
        return states

    def step(self, states: NDArray, rng: np.random.Generator, n: int = 0) -> NDArray | None:
        """Move the states in place, and return `n` draws of the coefficients of each."""
        if self.mover.target.views:
            drawn = self._alternate(states, rng, max(n, 1))
            return drawn if n else None
        given = self.mover.given(states, 1.0, rng)
        given.advance(states, 1.0, rng)
        if n:
            return given.coefficients(states, 1.0, rng, n)
        given.renew(states, 1.0, rng)
        return None

    def _view(self, k: int, states: NDArray) -> Mover:
        target = self.mover.target.views[k].given(states["coefficients"])
        fewer = Rescale(1, tuning.VIEW_RESCALINGS)
        moves = [fewer if isinstance(move, Rescale) else move for move in self.mover.moves]
        given = replace(self.mover, target=target, moves=moves)
        states["which"] = np.arange(len(states))
        given.scored(states)
        return given

    def _alternate(self, states: NDArray, rng: np.random.Generator, n: int) -> NDArray:
        views = self.mover.target.views
        if rng.random() < self.whole_share:
            self.mover.advance(self.mover.scored(states), 1.0, rng)
            states[:] = self.begin(states, rng)
        for k, view in enumerate(views):
            given, each = self._view(k, states), n if view is views[-1] else 1
            given.advance(states, 1.0, rng)
            drawn = states["coefficients"][:, None].repeat(each, axis=1)
            drawn[..., view.places] = given.coefficients(states, 1.0, rng, each)[..., view.own]
            states["coefficients"] = drawn[:, -1]
        return drawn
