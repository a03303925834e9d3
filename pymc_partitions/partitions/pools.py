"""A posterior seen pool by pool: the boxes that can be pools, each with its probability.

A cell lies in exactly one pool of any partition, so the boxes that hold it carry the weights of its
posterior mixture. There are far fewer boxes than partitions.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.partitions.compiling import kernel
from pymc_partitions.partitions.keys import merge_equal
from pymc_partitions.partitions.lattice import cumulate
from pymc_partitions.partitions.prior import count_pools

# How many pools, or (cell, pool) pairs, are held at once.
_CHUNK = 2**20


@dataclass(frozen=True)
class Pools:
    """Boxes of one profile, each given by its first and last cell, and their probabilities."""

    shape: tuple[int, ...]
    first: NDArray
    last: NDArray
    weight: NDArray

    @classmethod
    def of(cls, shape: tuple[int, ...], states: NDArray, weight: NDArray) -> "Pools":
        """Collect the pools of weighted partitions."""
        heads, weight = merge_equal(states, weight)
        states, weight = states[heads[weight > 0]], weight[weight > 0]
        n_pools, n_cells = count_pools(shape, states), math.prod(shape)
        ends = 1 + np.flatnonzero(np.diff(np.cumsum(n_pools) // _CHUNK))
        keys = np.empty(0, dtype=np.int64)
        mass: NDArray = np.empty(0)
        for rows in np.split(np.arange(len(states)), ends):
            new = _pool_keys(np.array(shape), states[rows], n_pools[rows].sum(), n_cells)
            keys, inverse = np.unique(np.append(keys, new), return_inverse=True)
            mass = np.bincount(inverse, np.append(mass, np.repeat(weight[rows], n_pools[rows])))
        return cls(shape, keys // n_cells, keys % n_cells, mass)

    def only(self, kept: NDArray) -> "Pools":
        return Pools(self.shape, self.first[kept], self.last[kept], self.weight[kept])

    def bounds(self) -> tuple[NDArray, NDArray]:
        """Return each box's lowest and highest level, as (box, factor) arrays."""
        low, high = (
            np.stack(np.unravel_index(cell, self.shape), axis=1, dtype=np.int32)
            for cell in (self.first, self.last)
        )
        return low, high

    def totals(self, values: NDArray) -> NDArray:
        """Sum (statistic, cell) values over each box."""
        return _box_totals(cumulate(values, self.shape), np.array(self.shape), *self.bounds())

    def members(self, cells: NDArray) -> Iterator[tuple[NDArray, NDArray, NDArray]]:
        """Yield chunks of the sorted `cells`, how many boxes hold each, and those boxes."""
        low, high = self.bounds()
        levels = np.stack(np.unravel_index(cells, self.shape), axis=1, dtype=np.int32)
        pending = [(np.arange(len(cells)), np.arange(len(low)))]
        while pending:
            rows, boxes = pending.pop()
            least, most = levels[rows].min(axis=0), levels[rows].max(axis=0)
            boxes = boxes[((low[boxes] <= most) & (high[boxes] >= least)).all(axis=1)]
            if len(rows) > 1 and len(rows) * len(boxes) > _CHUNK:
                axis = np.argmax(most - least)
                upper = levels[rows, axis] > (least[axis] + most[axis]) // 2
                pending += [(rows[upper], boxes), (rows[~upper], boxes)]
            else:
                counts, held = _holders(levels[rows], low[boxes], high[boxes])
                yield rows, counts, boxes[held]

    def together(self, one: NDArray, other: NDArray) -> NDArray:
        """Return the probability that each pair of cells shares a pool."""
        ends = [np.stack(np.unravel_index(cells, self.shape), axis=1) for cells in (one, other)]
        least, most = np.minimum(*ends).astype(np.int32), np.maximum(*ends).astype(np.int32)
        return np.minimum(_mass_around(least, most, *self.bounds(), self.weight), 1.0)


@kernel
def _mass_around(
    least: NDArray, most: NDArray, low: NDArray, high: NDArray, weight: NDArray
) -> NDArray:
    mass = np.zeros(len(least))
    for i in range(len(least)):
        for box in range(len(low)):
            f = 0
            while f < low.shape[1] and low[box, f] <= least[i, f] and most[i, f] <= high[box, f]:
                f += 1
            if f == low.shape[1]:
                mass[i] += weight[box]
    return mass


@kernel
def _pool_keys(shape: NDArray, states: NDArray, n_pools: int, n_cells: int) -> NDArray:
    """Return first cell * n_cells + last cell for every pool of every partition."""
    keys = np.zeros(n_pools, dtype=np.int64)
    at = 0
    for state in states:
        n, cut, stride = 1, 0, n_cells
        for levels in shape:
            stride //= levels
            # The lowest segment comes last, as it updates the keys that the others copy.
            high, m = levels - 1, 1
            for low in range(levels - 1, -1, -1):
                if low == 0 or state[cut + low - 1]:
                    to = at + (m * n if low else 0)
                    for i in range(n):
                        keys[to + i] = keys[at + i] + (low * n_cells + high) * stride
                    high, m = low - 1, m + 1
            n *= m - 1
            cut += levels - 1
        at += n
    return keys


@kernel
def _box_totals(cumulative: NDArray, shape: NDArray, low: NDArray, high: NDArray) -> NDArray:
    """Sum over boxes by inclusion and exclusion of their corners."""
    n_statistics, n_cells = cumulative.shape
    totals = np.zeros((n_statistics, len(low)))
    corner, sign = np.empty(n_cells, dtype=np.int64), np.empty(n_cells)
    for box in range(len(low)):
        n, stride = 1, n_cells
        corner[0], sign[0] = 0, 1.0
        for f in range(len(shape)):
            stride //= shape[f]
            for i in range(n):
                if low[box, f]:
                    corner[n + i], sign[n + i] = corner[i] + (low[box, f] - 1) * stride, -sign[i]
                corner[i] += high[box, f] * stride
            n *= 2 if low[box, f] else 1
        for s in range(n_statistics):
            for i in range(n):
                totals[s, box] += sign[i] * cumulative[s, corner[i]]
    return totals


@kernel
def _holders(levels: NDArray, low: NDArray, high: NDArray) -> tuple[NDArray, NDArray]:
    counts = np.zeros(len(levels), dtype=np.int64)
    held = np.empty(len(levels) * len(low), dtype=np.int64)
    n = 0
    for cell in range(len(levels)):
        for box in range(len(low)):
            inside = True
            for f in range(levels.shape[1]):
                inside &= (low[box, f] <= levels[cell, f]) & (levels[cell, f] <= high[box, f])
            held[n] = box
            n += inside
            counts[cell] += inside
    return counts, held[:n]
