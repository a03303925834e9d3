"""A long factor's levels and groups as small regressions, given all other coefficients."""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.linear.algebra.sweeps import normal
from pymc_partitions.linear.algebra.tables import LongFactor
from pymc_partitions.partitions.compiling import inlined, inner


class LevelWork(NamedTuple):
    """Buffers. A *sum* packs the lower triangle of some rows' products, with the response last."""

    of_level: NDArray  # (level, entry) sums
    of_group: NDArray  # (group, entry) sums
    packed: NDArray
    halves: NDArray  # (2, entry) sums of a group that is being split
    scores: NDArray  # per group
    group: NDArray  # per level
    size: NDArray  # per group
    used: NDArray  # all groups, those with members first
    place: NDArray  # of each group in `used`
    side: NDArray  # per level: its half
    order: NDArray  # all levels, those that are alone first
    rank: NDArray  # of each level in `order`
    level_sum: NDArray  # per group: the sum of its levels' numbers, which names a lone one
    slot: NDArray  # per product: -1 if it is switched off
    lead: NDArray  # per slot: its first product
    ridge: NDArray  # per slot
    shift: NDArray  # per slot: the change in the average of the levels' coefficients
    vector: NDArray

    @classmethod
    def for_(cls, factor: LongFactor) -> "LevelWork":
        n, d = factor.own.shape
        sums, by_level = np.empty((2 * n + 3, d * (d + 3) // 2)), np.empty((8, n), dtype=np.int64)
        by_slot = *np.empty((2, d), dtype=np.int64), *np.empty((3, d))
        return cls._make(
            [sums[:n], sums[n:-3], sums[-3], sums[-2:], np.empty(n), *by_level, *by_slot]
        )


@inlined
def score(packed: NDArray, d: int, ridge: NDArray, precision: float) -> float:
    """Factor a sum in place, and return its group's log marginal likelihood."""
    ratio, explained, row = 1.0, 0.0, 0
    for i in range(d + 1):
        squares, other = 0.0, 0
        for j in range(i):
            value = packed[np.uintp(row + j)]
            for k in range(j):
                value -= packed[np.uintp(row + k)] * packed[np.uintp(other + k)]
            other += j + 1
            # The diagonal holds reciprocals.
            value *= packed[np.uintp(other - 1)]
            packed[np.uintp(row + j)] = value
            squares += value * value
        if i == d:
            explained = squares
        else:
            pivot = packed[np.uintp(row + i)] + ridge[i] - squares
            ratio *= ridge[i] / pivot
            packed[np.uintp(row + i)] = 1 / math.sqrt(pivot)
        row += i + 1
    return 0.5 * (precision * explained + math.log(ratio))


@inlined
def score_sum(one: NDArray, other: NDArray, d: int, precision: float, work: LevelWork) -> float:
    for e in range(d * (d + 3) // 2):
        work.packed[e] = one[e] + other[e]
    return score(work.packed, d, work.ridge, precision)


@inner
def sum_levels(
    factor: LongFactor, gram: NDArray, gradient: NDArray, held: NDArray, d: int, work: LevelWork
) -> None:
    """Write each level's sums for its uncentred columns, against what the other columns leave."""
    own, partners, slot = factor.own, factor.partners, work.slot
    share, response = math.sqrt(0.5) / len(own), d * (d + 1) // 2
    for level in range(len(own)):
        sums = work.of_level[level]
        for e in range(len(sums)):
            sums[e] = 0.0
        for s in range(len(partners)):
            if slot[s] < 0:
                continue
            a, p = own[level, s], partners[s]
            sums[response + slot[s]] += gradient[a] + share * gradient[p]
            for t in range(len(partners)):
                if slot[t] >= 0:
                    b, q = own[level, t], partners[t]
                    value = gram[a, b] + share * (gram[a, q] + gram[p, b] + share * gram[p, q])
                    sums[response + slot[s]] += value * held[b]
                    if slot[t] <= slot[s]:
                        sums[slot[s] * (slot[s] + 1) // 2 + slot[t]] += value


@inner
def regroup(labels: NDArray, first: int, d: int, precision: float, work: LevelWork) -> int:
    """Number, sum and score the groups, whose `labels` are their first levels; count them."""
    n_groups, entries = 0, d * (d + 3) // 2
    for level in range(len(work.group)):
        work.used[level] = work.place[level] = level
        work.size[level], work.scores[level] = 0, 0.0
        for e in range(entries):
            work.of_group[level, e] = 0.0
        lead = labels[first + level] - first
        work.group[level] = own = n_groups if lead == level else work.group[lead]
        n_groups += lead == level
        work.size[own] += 1
        for e in range(entries):
            work.of_group[own, e] += work.of_level[level, e]
    for own in range(n_groups):
        for e in range(entries):
            work.packed[e] = work.of_group[own, e]
        work.scores[own] = score(work.packed, d, work.ridge, precision)
    return n_groups


@inner
def draw_group(group: int, d: int, sigma: float, work: LevelWork, stream: NDArray) -> None:
    """Write a draw of a group's coefficients to `work.vector`."""
    packed, vector = work.packed, work.vector
    for e in range(d * (d + 3) // 2):
        packed[e] = work.of_group[group, e]
    score(packed, d, work.ridge, 1.0)
    for s in range(d):
        vector[s] = packed[d * (d + 1) // 2 + s] + sigma * normal(stream)
    for s in range(d - 1, -1, -1):
        row = s * (s + 1) // 2
        vector[s] *= packed[row + s]
        for t in range(s):
            vector[t] -= packed[row + t] * vector[s]
