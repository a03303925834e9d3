"""A profile's partitions as groups of each factor's levels, be the factor ordered or not.

A pool is one group of every factor. The work here grows with the partitions and not with their
pools, of which the step prior can have as many as there are cells.
"""

import math
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import xlogy

from pymc_partitions.design import Profile
from pymc_partitions.partitions.compiling import kernel
from pymc_partitions.partitions.groupings import mates_from_pairs


@dataclass(frozen=True)
class Grouped:
    """`numbers` is (partition, level), with the factors' levels end to end.

    Each factor numbers its groups from 0, in order of appearance.
    """

    shape: tuple[int, ...]
    numbers: NDArray

    @classmethod
    def of(cls, profile: Profile, states: NDArray) -> "Grouped":
        """Read rows of a profile's cuts."""
        numbers = np.zeros((len(states), sum(profile.shape)), dtype=np.int32)
        found = cls(profile.shape, numbers)
        factors = zip(found.by_factor(), profile.factor_cuts, profile.unordered, strict=True)
        for own, cuts, is_unordered in factors:
            if is_unordered and own.shape[1] > 2:
                n, first, entries = own.shape[1], np.zeros_like(own), states[:, cuts]
                first[:, 1:] = mates_from_pairs(entries, n) if profile.has_pairs else entries
                own[:] = np.take_along_axis((first == np.arange(n)).cumsum(axis=1) - 1, first, 1)
            else:
                own[:, 1:] = states[:, cuts].cumsum(axis=1)
        return found

    def by_factor(self) -> list[NDArray]:
        return np.split(self.numbers, np.cumsum(self.shape)[:-1], axis=1)

    def count_pools(self) -> NDArray:
        return np.prod([1 + own.max(axis=1) for own in self.by_factor()], axis=0, dtype=np.int64)

    def label_cells(self, row: int) -> NDArray:
        """Return each cell's pool in one partition, numbered in C order."""
        pool = np.empty(math.prod(self.shape), dtype=np.int64)
        _label(np.array(self.shape), self.numbers[row], pool)
        return pool

    def have_rows(self, filled: NDArray) -> NDArray:
        """Tell, for each partition and cell, whether the cell's pool holds a `filled` cell."""
        return _have_rows(np.array(self.shape), self.numbers, np.flatnonzero(filled), len(filled))

    def together(self, weight: NDArray, one: NDArray, other: NDArray) -> NDArray:
        """Return the weight of the partitions in which each pair of cells shares a pool."""
        ends = [np.array(np.unravel_index(cells, self.shape)) for cells in (one, other)]
        low, high = np.minimum(*ends), np.maximum(*ends)
        # Pairs that differ in the same levels have the same answer.
        kind = np.zeros(len(one), dtype=np.int64)
        for size, a, b in zip(self.shape, low, high, strict=True):
            kind = pd.factorize(kind * size**2 + np.where(a == b, 0, a * size + b))[0]
        heads, starts = np.unique(kind, return_index=True)[1], np.cumsum([0, *self.shape[:-1]])
        low, high = (np.array(end.T[heads] + starts, order="C") for end in (low, high))
        return _together(np.array(self.numbers.T, order="C"), weight, low, high)[kind]

    def apart(self, weight: NDArray, unordered: tuple[bool, ...]) -> NDArray:
        """Return the weight of the partitions that part each two neighbours or unordered levels."""
        found = []
        for own, is_unordered in zip(self.by_factor(), unordered, strict=True):
            n = own.shape[1]
            pairs = np.triu_indices(n, 1) if is_unordered else (np.arange(n - 1), np.arange(1, n))
            low, high = (end.reshape(-1, 1).copy() for end in pairs)
            found.append(_together(np.array(own.T, order="C"), weight, low, high))
        return np.maximum(weight.sum() - np.concatenate(found), 0)

    def refined(self, other: "Grouped", row: int) -> "Grouped":
        """Split every partition's groups by those of one of `other`. The numbers then have gaps."""
        return Grouped(self.shape, self.numbers * np.int64(max(self.shape)) + other.numbers[row])

    def entropy(self) -> NDArray:
        """Return the entropy of a random cell's pool, up to a constant. It adds up over factors."""
        total = np.zeros(len(self.numbers))
        for own in self.by_factor():
            starts = np.flatnonzero(np.diff(np.sort(own, axis=1), axis=1, prepend=-1))
            size = np.diff(starts, append=own.size)
            total -= np.bincount(starts // own.shape[1], xlogy(size, size)) / own.shape[1]
        return total


@kernel
def _label(shape: NDArray, numbers: NDArray, pool: NDArray) -> None:
    n, n_pools, start = 1, 1, len(numbers)
    pool[0] = 0
    for f in range(len(shape) - 1, -1, -1):
        start -= shape[f]
        most = 0
        for level in range(1, shape[f]):
            most = max(most, numbers[start + level])
            shift, to = n_pools * numbers[start + level], np.uint64(level * n)
            for i in range(np.uint64(n)):
                pool[to + i] = pool[i] + shift
        n *= shape[f]
        n_pools *= most + 1


@kernel
def _have_rows(shape: NDArray, numbers: NDArray, filled: NDArray, n_cells: int) -> NDArray:
    out = np.empty((len(numbers), n_cells), dtype=np.bool_)
    pool, has_rows = np.empty(n_cells, dtype=np.int64), np.empty(n_cells, dtype=np.bool_)
    for i in range(len(numbers)):
        _label(shape, numbers[i], pool)
        has_rows[:] = False
        for cell in filled:
            has_rows[pool[cell]] = True
        for cell in range(n_cells):
            out[i, cell] = has_rows[pool[cell]]
    return out


@kernel
def _together(by_level: NDArray, weight: NDArray, low: NDArray, high: NDArray) -> NDArray:
    mass, differ = np.zeros(len(low)), np.empty(len(weight), dtype=np.int32)
    for pair in range(len(low)):
        differ[:] = 0
        for f in range(low.shape[1]):
            if low[pair, f] != high[pair, f]:
                one, other = by_level[low[pair, f]], by_level[high[pair, f]]
                for i in range(len(weight)):
                    differ[i] |= one[i] ^ other[i]
        total = 0.0
        for i in range(len(weight)):
            total += weight[i] * (differ[i] == 0)
        mass[pair] = total
    return mass
