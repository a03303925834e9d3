"""A partition seen level by level, which suits ordered and unordered factors alike.

An *axis* is a factor that has several levels in a profile. The levels of all axes lie end to end,
and a *grouping* gives each level the position of the first level that it is pooled with.
"""

import math
from collections.abc import Iterator, Sequence
from copy import copy
from dataclasses import dataclass, replace
from functools import cache
from itertools import product

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.design import Layout
from pymc_partitions.partitions.compiling import kernel

SWITCH = -2
"""The factor of the axis that switches an effect on."""


@dataclass(frozen=True)
class Axis:
    """One factor in one profile. Two levels count as ordered, as both readings agree.

    If it `names_mates`, its entries of a partition are its grouping, less the first level.
    """

    profile: int
    factor: int
    levels: slice
    cuts: slice
    is_ordered: bool
    names_mates: bool = False

    @property
    def size(self) -> int:
        return self.levels.stop - self.levels.start

    def log_ways(self) -> NDArray:
        """Return the log number of groupings with 1, 2, ... groups."""
        return log_binomials(self.size - 1) if self.is_ordered else log_stirlings(self.size)[-1, 1:]


class Groupings:
    """The axes of a layout, and the map between its partitions and groupings.

    If it is `switched`, a last axis of two levels stands for all columns being on or off.
    """

    def __init__(self, layout: Layout, switched: bool = False) -> None:
        self.axes: list[Axis] = []
        self.by_profile: list[list[Axis]] = []
        self.n_levels, self.n_cuts, self.state_type = 0, layout.n_cuts, layout.state_type
        for i, profile in enumerate(layout.profiles):
            own, first = [], profile.cuts.start
            for f, (size, cuts) in enumerate(zip(profile.shape, profile.factor_cuts, strict=True)):
                if size > 1:
                    levels = slice(self.n_levels, self.n_levels + size)
                    span = slice(first + cuts.start, first + cuts.stop)
                    is_free = size > 2 and profile.unordered[f]
                    names_mates = is_free and not layout.has_pairs
                    own.append(Axis(i, f, levels, span, not is_free, names_mates))
                    self.n_levels += size
            self.axes += own
            self.by_profile.append(own)
        if switched:
            levels, cut = (
                slice(self.n_levels, self.n_levels + 2),
                slice(self.n_cuts, self.n_cuts + 1),
            )
            self.axes.append(Axis(0, SWITCH, levels, cut, True))
            self.n_levels, self.n_cuts = levels.stop, cut.stop
        self._index()

    @classmethod
    def joined(cls, spaces: Sequence["Groupings"]) -> "Groupings":
        """Put several spaces end to end, with their profiles, levels and cuts."""
        whole = copy(spaces[0])
        for space in spaces[1:]:
            first, levels, cuts = len(whole.by_profile), whole.n_levels, whole.n_cuts
            axes = [
                replace(
                    axis,
                    profile=first + axis.profile,
                    levels=slice(levels + axis.levels.start, levels + axis.levels.stop),
                    cuts=slice(cuts + axis.cuts.start, cuts + axis.cuts.stop),
                )
                for axis in space.axes
            ]
            profiles = range(first, first + len(space.by_profile))
            own = [[axis for axis in axes if axis.profile == i] for i in profiles]
            whole.axes, whole.by_profile = whole.axes + axes, whole.by_profile + own
            whole.n_levels, whole.n_cuts = levels + space.n_levels, cuts + space.n_cuts
            whole.state_type = np.promote_types(whole.state_type, space.state_type)
            whole._index()
        return whole

    def _index(self) -> None:
        sizes = [axis.size for axis in self.axes]
        self.position = np.arange(self.n_levels, dtype=np.int32)
        self.coarsest = np.repeat([a.levels.start for a in self.axes], sizes).astype(np.int32)
        self.is_ordered = np.repeat([a.is_ordered for a in self.axes], sizes).astype(bool)
        self.names_mates = np.repeat([a.names_mates for a in self.axes], sizes).astype(bool)
        self.n_splits = self.n_levels - len(self.axes)

    def log_size(self) -> float:
        """Return the log number of partitions."""
        return float(sum(np.logaddexp.reduce(axis.log_ways()) for axis in self.axes))

    def from_starts(self, starts: NDArray) -> NDArray:
        """Return the groupings that pool each level with the last one flagged in `starts`."""
        return np.maximum.accumulate(np.where(starts, self.position, self.coarsest), axis=-1)

    def count_splits(self, groupings: NDArray) -> NDArray:
        """Return the number of groups, less one for each axis."""
        return (groupings == self.position).sum(axis=-1) - len(self.axes)

    def count_pooled(self, groupings: NDArray) -> NDArray:
        """Return the number of splits that are absent."""
        return (groupings != self.position).sum(axis=-1)

    def count_pools(self, groupings: NDArray) -> NDArray:
        """Return the (..., profile) numbers of pools."""
        starts = groupings == self.position
        pools = np.ones((*groupings.shape[:-1], len(self.by_profile)), dtype=np.int64)
        for axis in self.axes:
            pools[..., axis.profile] *= starts[..., axis.levels].sum(axis=-1)
        return pools

    def from_cuts(self, cuts: NDArray) -> NDArray:
        """Turn (..., cut) partitions into (..., level) groupings."""
        out = np.empty((*cuts.shape[:-1], self.n_levels), dtype=np.int32)
        for axis in self.axes:
            own, first = cuts[..., axis.cuts], out[..., axis.levels]
            first[..., 0] = 0
            if axis.is_ordered:
                first[..., 1:] = np.maximum.accumulate((own != 0) * np.arange(1, axis.size), -1)
            else:
                first[..., 1:] = own if axis.names_mates else mates_from_pairs(own, axis.size)
            first += axis.levels.start
        return out

    def sides(self) -> tuple[NDArray, NDArray]:
        """Return the two levels that each cut keeps apart. One that names a mate is the higher."""
        pairs = [np.empty((2, 0), dtype=np.int64)]
        for axis in self.axes:
            steps = np.arange(axis.size - 1), np.arange(1, axis.size)
            own = steps if axis.is_ordered or axis.names_mates else np.triu_indices(axis.size, 1)
            pairs.append(axis.levels.start + np.array(own))
        low, high = np.concatenate(pairs, axis=1)
        return low, high

    def to_cuts(self, groupings: NDArray) -> NDArray:
        """Turn (..., level) groupings into (..., cut) partitions."""
        out = np.empty((*groupings.shape[:-1], self.n_cuts), dtype=self.state_type)
        for axis in self.axes:
            own, cuts = groupings[..., axis.levels], out[..., axis.cuts]
            if axis.is_ordered:
                cuts[:] = own[..., 1:] != own[..., :-1]
            elif axis.names_mates:
                cuts[:] = own[..., 1:] - axis.levels.start
            else:
                own = (own - axis.levels.start).astype(np.int8, order="C").reshape(-1, axis.size)
                _mark_pairs(own, axis.cuts.start, out.reshape(len(own), self.n_cuts))
        return out

    def are_permissible(self, cuts: NDArray) -> NDArray:
        """Tell which rows are partitions: unordered levels' entries can contradict each other."""
        groupings = np.clip(self.from_cuts(cuts), self.coarsest, self.position)
        leaders = np.take_along_axis(groupings, groupings, axis=-1)
        return (self.to_cuts(leaders) == cuts).all(axis=-1)

    def listed(self) -> NDArray:
        """Return every grouping."""
        out = np.empty((1, 0), dtype=np.int32)
        for axis in self.axes:
            own = axis.levels.start + np.array(list(_axis_groupings(axis)), dtype=np.int32)
            out = np.hstack([out.repeat(len(own), axis=0), np.tile(own, (len(out), 1))])
        return out

    def draw_uniform(self, n: int, rng: np.random.Generator) -> NDArray:
        """Return `n` groupings, all equally probable."""
        out = self.from_starts(rng.random((n, self.n_levels)) < 0.5)
        for axis in self.axes:
            if not axis.is_ordered:
                # Stam's method: throw the levels into a random number of urns.
                urns = np.arange(1, 4 * axis.size + 20)
                log_mass = axis.size * np.log(urns) - np.cumsum(np.log(urns))
                mass = np.exp(log_mass - log_mass.max())
                count = rng.choice(urns, size=(n, 1), p=mass / mass.sum())
                urn = rng.integers(count, size=(n, axis.size))
                first, rows = np.empty((n, len(urns)), dtype=np.int32), np.arange(n)
                for level in range(axis.levels.stop - 1, axis.levels.start - 1, -1):
                    first[rows, urn[:, level - axis.levels.start]] = level
                out[:, axis.levels] = np.take_along_axis(first, urn, axis=1)
        return out


def mates_from_pairs(differ: NDArray, size: int) -> NDArray:
    """Return the first mate of each level but the first, given which (..., pair) levels differ."""
    *batch, n = differ.shape
    rows = differ.reshape(-1, n)
    mates = np.tile(np.arange(size, dtype=np.int8), (len(rows), 1))
    rows = rows if rows.itemsize == 1 else rows != 0
    _mark_mates(np.require(rows.view(np.int8), requirements=["C", "W"]), mates)
    return mates[:, 1:].reshape(*batch, size - 1)


@kernel
def _mark_mates(differ: NDArray, mates: NDArray) -> None:
    for row in range(len(differ)):
        at = 0
        for level in range(mates.shape[1] - 1):
            later, own = mates[row, level + 1 :], differ[row, at:]
            # A level that has a mate is no other level's first.
            for k in range(len(later) if mates[row, level] == level else 0):
                later[k] = later[k] if own[k] else np.int8(level)
            at += len(later)


@kernel
def _mark_pairs(labels: NDArray, first: int, differ: NDArray) -> None:
    for row in range(len(labels)):
        at = first
        for level in range(labels.shape[1] - 1):
            label, later, own = labels[row, level], labels[row, level + 1 :], differ[row, at:]
            for k in range(len(later)):
                own[k] = later[k] != label
            at += len(later)


def _axis_groupings(axis: Axis) -> Iterator[tuple[int, ...]]:
    if axis.is_ordered:
        for starts in product((0, 1), repeat=axis.size - 1):
            yield 0, *np.maximum.accumulate(np.multiply(starts, range(1, axis.size)))
        return
    found: list[tuple[int, ...]] = [()]
    for level in range(axis.size):
        found = [(*head, first) for head in found for first in sorted({*head, level})]
    yield from found


@cache
def log_binomials(n: int) -> NDArray:
    """Return log C(n, k) for k from 0 to n."""
    return np.array([math.log(math.comb(n, k)) for k in range(n + 1)])


@cache
def log_stirlings(n: int) -> NDArray:
    """Return the log number of ways to put i levels into k groups, for i and k up to `n`."""
    table = np.full((n + 1, n + 1), -np.inf)
    table[0, 0] = 0.0
    for i in range(1, n + 1):
        table[i, 1:] = np.logaddexp(
            table[i - 1, :-1], np.log(np.arange(1, n + 1)) + table[i - 1, 1:]
        )
    return table
