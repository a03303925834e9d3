"""The broad part of the start: a mixture over coarse and fine partitions, fitted to the pilots.

In each of its *bands*, an ordered factor's cuts are independent, and an unordered one has `Urns`.
"""

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.linear import tuning
from pymc_partitions.linear.smc.urns import Urns
from pymc_partitions.linear.target import Target
from pymc_partitions.partitions.groupings import Groupings

_TILTS = 4


class Bands:
    """Ranges of the number of splits. Coarse and fine partitions may be separate modes.

    Independent cuts vary only by a binomial sd, so a long ordered factor needs a band for every few
    of those.
    """

    def __init__(self, space: Groupings, groupings: NDArray) -> None:
        self._space, splits = space, space.count_splits(groupings)
        band = (splits - splits.min()) * tuning.BANDS // (np.ptp(splits) + 1)
        n = space.n_levels - len(space.axes)
        if 2 * np.count_nonzero(space.is_ordered) > space.n_levels:
            sds = 2 * np.sqrt(n) * np.arcsin(np.sqrt(splits / n))
            if np.ptp(sds) > tuning.BANDS * tuning.BAND_WIDTH:
                band = (sds - sds.min()) // tuning.BAND_WIDTH
        self._firsts = np.array([splits[band == each].min() for each in np.unique(band)])
        self.members = self.of(groupings) == np.arange(len(self._firsts))[:, None]

    def of(self, groupings: NDArray) -> NDArray:
        return np.searchsorted(self._firsts[1:], self._space.count_splits(groupings), "right")


def _tilted(chances: NDArray, totals: NDArray, free: NDArray) -> NDArray:
    """Multiply the `free` chances' odds, for each of the `totals`, until they add up to that."""
    found = np.tile(chances, (len(totals), 1))
    totals = np.minimum(totals, free.sum() - 0.05)
    for _ in range(_TILTS if free.any() else 0):
        now = found @ free
        odds = (
            (totals / now * (free.sum() - now) / (free.sum() - totals))[:, None]
            * found
            / (1 - found)
        )
        found = np.clip(odds / (1 + odds), 1e-4, 1 - 1e-4)
    return found


class Broad:
    """A normalised density over bands, and over groupings given a band and the scales."""

    def __init__(self, target: Target, groupings: NDArray, scales: NDArray) -> None:
        self._space = space = target.groupings
        starts = groupings == space.position
        free = (space.position != space.coarsest) & space.is_ordered
        overall = (starts.sum(axis=0) + 0.5) / (len(starts) + 1)
        members = 1.0 * Bands(space, groupings).members
        sizes = members.sum(axis=1)
        # The errors of many cuts' chances add up, so a band leans on the others' pattern.
        lean, counts = max(6, free.sum()), members @ starts
        usual = _tilted(overall, ((counts * free).sum(axis=1) + 0.5) / sizes, free)
        self._chance = (counts + lean * usual + 0.5 * 6 / lean) / (sizes[:, None] + lean + 6 / lean)
        # A rare band gets more than its share, since too little would trap a chain there.
        self._shares = sizes**0.6 / np.sum(sizes**0.6)
        self._log_odds = free * np.log(self._chance / (1 - self._chance))
        self._log_none = (free * np.log1p(-self._chance)).sum(axis=1) + np.log(self._shares)
        self._urns = [
            Urns(target, at, groupings, scales, members)
            for at, axis in enumerate(space.axes)
            if not axis.is_ordered
        ]

    def draw_bands(self, n: int, rng: np.random.Generator) -> NDArray:
        return np.searchsorted(self._shares.cumsum()[:-1], rng.random(n))

    def fill(
        self, groupings: NDArray, scales: NDArray, band: NDArray, rng: np.random.Generator | None
    ) -> NDArray:
        """Return the log density of each (state, band).

        With `rng`, first draw in place the groupings whose `band` is not negative.
        """
        if rng:
            chance = self._chance[band[band >= 0]]
            groupings[band >= 0] = self._space.from_starts(rng.random(chance.shape) < chance)
        by_band = self._log_none + (groupings == self._space.position) @ self._log_odds.T
        for urns in self._urns:
            by_band += urns.fill(groupings, scales, band, rng)
        return by_band
