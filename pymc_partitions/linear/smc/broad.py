"""The broad part of the start: a mixture over coarse and fine partitions, fitted to the pilots.

In each of its *bands*, an ordered factor's cuts are independent. An unordered factor's levels fall
one by one into some number of urns, and prefer those of the levels that they were pooled with.
"""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.linear import tuning
from pymc_partitions.partitions.compiling import kernel
from pymc_partitions.partitions.groupings import Axis, Groupings


class Bands:
    """Equal ranges of the number of splits. Coarse and fine partitions may be separate modes."""

    def __init__(self, space: Groupings, groupings: NDArray) -> None:
        self._space, splits = space, space.count_splits(groupings)
        low, width = splits.min(), np.ptp(splits) + 1
        band = (splits - low) * tuning.BANDS // width
        self._firsts = np.array([splits[band == each].min() for each in np.unique(band)])
        self.members = self.of(groupings) == np.arange(len(self._firsts))[:, None]

    def of(self, groupings: NDArray) -> NDArray:
        return np.searchsorted(self._firsts[1:], self._space.count_splits(groupings), "right")


@kernel
def _fill_urns(
    groupings: NDArray, first: int, liking: NDArray, urns: NDArray, uniform: NDArray, out: NDArray
) -> None:
    """Write each (state, number of `urns`)'s log chance; with `uniform`, draw states instead."""
    size = len(liking)
    mass, members, chance = np.empty(size), np.empty(size), np.empty(len(urns))
    for i in range(len(groupings)):
        own, n_groups = groupings[i, first : first + size], 1
        for level in range(1, size):
            for other in range(level):
                mass[other] = members[other] = 0.0
                mass[own[other] - first] += liking[level, other]
                members[own[other] - first] += 1
            total = 0.0
            for group in range(level):
                if members[group] > 1:
                    mass[group] /= members[group]
                total += mass[group]
            if len(uniform):
                left = uniform[i, level] * (total + max(urns[i] - n_groups, tuning.LEAST_URNS))
                own[level] = first + level
                for group in range(level):
                    left -= mass[group]
                    if left < 0:
                        own[level] = first + group
                        break
            is_new = own[level] == first + level
            for k in range(0 if len(uniform) else len(urns)):
                empty = max(urns[k] - n_groups, tuning.LEAST_URNS)
                step = (empty if is_new else mass[own[level] - first]) / (empty + total)
                # One logarithm serves several levels.
                chance[k] = step if level % 8 == 1 else chance[k] * step
                if level % 8 == 0 or level == size - 1:
                    out[i, k] += math.log(chance[k])
            n_groups += is_new


def _liking(labels: NDArray) -> NDArray:
    """Return how much more often than most each pair of levels was pooled, as odds."""
    (n, size), apart = labels.shape, 1 - np.eye(labels.shape[1])
    counts = sum(own[:, None] == own for own in labels) * apart
    totals = counts.sum(axis=1) + 1
    usual = totals.sum() / (apart.sum() * (n + 1))
    # Among many levels a pair is seldom seen, but levels that share their mates are alike.
    smooth = (np.square(counts @ counts) + 1e-9) * apart
    for _ in range(4):
        factor = np.sqrt(totals / smooth.sum(axis=1))
        smooth *= factor * factor[:, None]
    weight = min(tuning.SEEN_PAIRS / usual, size * n / 20)
    share = (counts + weight * (0.9 * smooth / (n + 1) + 0.1 * usual)) / (n + weight)
    return share / np.maximum(1 - share, 0.02) / usual


class _Urns:
    """One unordered axis: how its levels like each other, and each band's number of urns."""

    def __init__(self, axis: Axis, groupings: NDArray, members: NDArray) -> None:
        self._first, self._liking = axis.levels.start, _liking(groupings[:, axis.levels])
        # With so many urns that no two levels share one; closely spaced where most are filled.
        near = np.geomspace(1, 2 * axis.size, 8 + round(2 * math.sqrt(axis.size)))
        self._urns = np.append(near, near[-1] * np.geomspace(1.3, 50 * axis.size, 14))
        logs = self._log_chances(groupings)
        fits = np.exp(logs - np.logaddexp.reduce(logs, axis=1, keepdims=True))
        self._shares = members @ fits + 2 * fits.mean(axis=0) + 1 / len(self._urns)
        self._shares /= self._shares.sum(axis=1, keepdims=True)

    def _log_chances(self, groupings: NDArray) -> NDArray:
        out, nothing = np.zeros((len(groupings), len(self._urns))), np.empty((0, 0))
        _fill_urns(
            np.ascontiguousarray(groupings), self._first, self._liking, self._urns, nothing, out
        )
        return out

    def log_density(self, groupings: NDArray) -> NDArray:
        """Return it for each (state, band)."""
        logs = self._log_chances(groupings)
        top = logs.max(axis=1, keepdims=True)
        return top + np.log(np.exp(logs - top) @ self._shares.T)

    def draw(self, groupings: NDArray, band: NDArray, rng: np.random.Generator) -> None:
        below = self._shares.cumsum(axis=1)[band, :-1] < rng.random((len(band), 1))
        uniform, urns = rng.random((len(band), len(self._liking))), self._urns[below.sum(axis=1)]
        _fill_urns(groupings, self._first, self._liking, urns, uniform, np.empty((0, 0)))


class Broad:
    """A normalised density over groupings that can be drawn from."""

    def __init__(self, space: Groupings, groupings: NDArray) -> None:
        self._space, starts = space, groupings == space.position
        free = (space.position != space.coarsest) & space.is_ordered
        overall = (starts.sum(axis=0) + 0.5) / (len(starts) + 1)
        members = 1.0 * Bands(space, groupings).members
        sizes = members.sum(axis=1)
        self._chance = (members @ starts + 6 * overall + 0.5) / (sizes[:, None] + 7)
        # A rare band gets more than its share, since too little would trap a chain there.
        self._shares = sizes**0.6 / np.sum(sizes**0.6)
        self._log_odds = free * np.log(self._chance / (1 - self._chance))
        self._log_none = (free * np.log1p(-self._chance)).sum(axis=1) + np.log(self._shares)
        self._urns = [_Urns(axis, groupings, members) for axis in space.axes if not axis.is_ordered]

    def draw(self, n: int, rng: np.random.Generator) -> NDArray:
        band = np.searchsorted(self._shares.cumsum()[:-1], rng.random(n))
        groupings = self._space.from_starts(
            rng.random((n, self._space.n_levels)) < self._chance[band]
        )
        for urns in self._urns:
            urns.draw(groupings, band, rng)
        return groupings

    def log_density(self, groupings: NDArray) -> NDArray:
        by_band = self._log_none + (groupings == self._space.position) @ self._log_odds.T
        for urns in self._urns:
            by_band += urns.log_density(groupings)
        return np.logaddexp.reduce(by_band, axis=1)
