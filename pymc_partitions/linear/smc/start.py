"""The start for a partition and its scales: seeds, ring, uniform and broad parts, fitted to scouts.

The broad part is a mixture over coarse and fine partitions, in each of which the levels start new
groups independently. Given the partition, the scales' logarithms follow a Student t.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from pymc_partitions.annealing.start import Shares, draw_listed, draw_parts
from pymc_partitions.partitions.compiling import kernel
from pymc_partitions.partitions.groupings import Groupings

_FREEDOM = 7.0
_N_COMPONENTS = 4


def keys(groupings: NDArray) -> NDArray:
    """Return a 64-bit key for each row. Collisions are too rare to matter."""
    words = np.random.PCG64(0).random_raw(groupings.shape[1]) | np.uint64(1)
    return groupings.astype(np.uint64) @ words


def distinct(groupings: NDArray) -> NDArray:
    """Return the places of the distinct rows, in order of first appearance."""
    return np.sort(np.unique(keys(groupings), return_index=True)[1])


def neighbours(space: Groupings, groupings: NDArray) -> NDArray:
    """Return the groupings that differ from the given ones in one cut of an ordered factor."""
    cuts = np.flatnonzero(space.is_ordered & (space.position != space.coarsest))
    flips = space.position == cuts[:, None]
    flipped = space.from_starts((groupings == space.position)[:, None] ^ flips)
    kept = np.where(space.is_ordered, flipped, groupings[:, None])
    return kept.reshape(len(groupings) * len(cuts), space.n_levels)


class ScaleStart:
    """A Student t whose centre follows the number of splits."""

    def __init__(self, space: Groupings, groupings: NDArray, scales: NDArray) -> None:
        self._space, splits = space, space.count_splits(groupings)
        self._range = splits.min(), splits.max()
        self._middle, self.mean = splits.mean(), scales.mean(axis=0)
        distance = splits - self._middle
        self._slope = distance @ (scales - self.mean) / (distance @ distance + 1)
        residual = scales - self._center(groupings)
        # A short sample of correlated states shows too little of the spread.
        covariance = residual.T @ residual / len(scales) * (1 + 40 / len(scales))
        self.root = np.linalg.cholesky(covariance + np.diag(0.02 * covariance.diagonal() + 1e-12))
        self._inverse, d = np.linalg.inv(self.root), len(self.mean)
        self._constant = gammaln((_FREEDOM + d) / 2) - gammaln(_FREEDOM / 2)
        self._constant -= d / 2 * math.log(_FREEDOM * math.pi) + np.log(self.root.diagonal()).sum()

    def _center(self, groupings: NDArray) -> NDArray:
        splits = np.clip(self._space.count_splits(groupings), *self._range)
        return self.mean + (splits - self._middle)[:, None] * self._slope

    def draw(self, groupings: NDArray, rng: np.random.Generator) -> NDArray:
        n = len(groupings)
        stretch = np.sqrt(_FREEDOM / rng.chisquare(_FREEDOM, (n, 1)))
        return (
            self._center(groupings) + stretch * rng.normal(size=(n, len(self.mean))) @ self.root.T
        )

    def log_density(self, groupings: NDArray, scales: NDArray) -> NDArray:
        squares = np.square((scales - self._center(groupings)) @ self._inverse.T).sum(axis=1)
        return self._constant - (_FREEDOM + len(self.mean)) / 2 * np.log1p(squares / _FREEDOM)


class Broad:
    """Each level starts a group with some chance. If not, an unordered one joins its mates."""

    def __init__(self, space: Groupings, groupings: NDArray) -> None:
        self._space, starts = space, groupings == space.position
        self._free = space.position != space.coarsest
        overall = (starts.sum(axis=0) + 0.5) / (len(starts) + 1)
        parts = np.array_split(starts[np.argsort(starts.sum(axis=1), kind="stable")], _N_COMPONENTS)
        self._chance = np.array([(p.sum(axis=0) + 8 * overall) / (len(p) + 8) for p in parts])
        self._log_odds = self._free * np.log(self._chance / (1 - self._chance))
        self._log_none = (self._free * np.log1p(-self._chance)).sum(axis=1) - math.log(len(parts))
        self._mates = []
        for axis in space.axes:
            if not axis.is_ordered:
                own = groupings[:, axis.levels]
                shared = ((own[:, :, None] == own[:, None]).sum(axis=0) + 0.5) / (len(own) + 1)
                self._mates.append((axis.levels.start, np.log(shared / (1 - shared))))

    def draw(self, n: int, rng: np.random.Generator) -> NDArray:
        chance = self._chance[rng.integers(len(self._chance), size=n)]
        groupings = self._space.from_starts(rng.random(chance.shape) < chance)
        for first, log_odds in self._mates:
            _join_groups(groupings, first, log_odds, rng.random((n, len(log_odds))), np.empty(n))
        return groupings

    def log_density(self, groupings: NDArray) -> NDArray:
        starts = groupings == self._space.position
        total = np.logaddexp.reduce(self._log_none + starts @ self._log_odds.T, axis=1)
        for first, log_odds in self._mates:
            _join_groups(np.ascontiguousarray(groupings), first, log_odds, np.empty((0, 0)), total)
        return total


@kernel
def _join_groups(
    groupings: NDArray, first: int, log_odds: NDArray, uniform: NDArray, log_density: NDArray
) -> None:
    """Add the log chance of the groups that levels join. Given `uniform`, draw them first."""
    size = len(log_odds)
    mass, members = np.empty(size), np.empty(size)
    for i in range(len(groupings)):
        own = groupings[i, first : first + size]
        for level in range(1, size):
            if own[level] == first + level:
                continue
            for other in range(level):
                mass[other] = members[other] = 0.0
                mass[own[other] - first] += log_odds[level, other]
                members[own[other] - first] += 1
            total = 0.0
            for group in range(level):
                if members[group]:
                    mass[group] = math.exp(mass[group] / members[group])
                    total += mass[group]
                    if len(uniform):
                        own[level] = first + group
            if len(uniform):
                left = uniform[i, level] * total
                for group in range(level):
                    left -= mass[group]
                    if left < 0:
                        own[level] = first + group
                        break
            log_density[i] += math.log(mass[own[level] - first] / total)


class Start:
    """A normalised density over partitions and scales that can be drawn from."""

    def __init__(
        self,
        space: Groupings,
        shares: Shares,
        seeds: NDArray,
        seed_scores: NDArray,
        broad: Broad,
        scales: ScaleStart,
    ) -> None:
        self._space, self._broad, self.scales = space, broad, scales
        listed = np.concatenate([seeds, neighbours(space, seeds)])
        self._listed = listed[distinct(listed)]
        n_ring = len(self._listed) - len(seeds)
        self._shares = shares.given(n_ring)
        self._logs = self._shares.logs()
        log_mass = self._shares.listed_log_mass(seed_scores, n_ring)
        self._cumulative_mass = np.cumsum(np.exp(log_mass))
        self._log_uniform = self._logs.uniform - space.log_size()
        order = np.argsort(own := keys(self._listed))
        self._keys, self._log_mass = own[order], np.logaddexp(log_mass, self._log_uniform)[order]

    def draw(self, n: int, rng: np.random.Generator) -> tuple[NDArray, NDArray]:
        listed, uniform, broad = draw_parts(self._shares, n, rng)
        groupings = np.empty((n, self._space.n_levels), dtype=np.int32)
        groupings[listed] = self._listed[draw_listed(self._cumulative_mass, listed.sum(), rng)]
        groupings[uniform] = self._space.draw_uniform(uniform.sum(), rng)
        groupings[broad] = self._broad.draw(broad.sum(), rng)
        return groupings, self.scales.draw(groupings, rng)

    def log_density(self, groupings: NDArray, scales: NDArray) -> NDArray:
        own = keys(groupings)
        at = np.minimum(np.searchsorted(self._keys, own), len(self._keys) - 1)
        rest = np.where(self._keys[at] == own, self._log_mass[at], self._log_uniform)
        broad = self._logs.broad + self._broad.log_density(groupings)
        return np.logaddexp(rest, broad) + self.scales.log_density(groupings, scales)
