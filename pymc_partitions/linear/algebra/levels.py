"""Very cheap moves of the levels of one long unordered factor.

Its number of groups changes by one at a time, so it needs thousands of moves to forget where it
was. Without their centring, the columns of different levels share no row. So with all other
coefficients held at a draw, each group is a small regression of its own, and a move rescores two.
The centring is put into the held coefficients, whose prior decides at the end if the moves stand.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.linear.algebra.lapack import inner
from pymc_partitions.linear.algebra.marginal import lead_column
from pymc_partitions.linear.algebra.sweeps import LEAVE, count_splits, normal, uniform
from pymc_partitions.linear.algebra.tables import Axes, Columns
from pymc_partitions.partitions.compiling import kernel

# The share of moves that split or merge groups. Single levels hardly change a small number of them.
_SPLITS = 0.15


class LongFactor(NamedTuple):
    """An axis, its (level, product) columns, and each product's column without this factor."""

    axis: int
    own: NDArray
    partners: NDArray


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
    slot: NDArray  # per product: -1 if it is switched off
    lead: NDArray  # per slot: its first product
    ridge: NDArray  # per slot
    shift: NDArray  # per slot: the change in the average of the levels' coefficients
    vector: NDArray

    @classmethod
    def for_(cls, factor: LongFactor) -> "LevelWork":
        n, d = factor.own.shape
        sums, by_level = np.empty((2 * n + 3, d * (d + 3) // 2)), np.empty((5, n), dtype=np.int64)
        by_slot = *np.empty((2, d), dtype=np.int64), *np.empty((3, d))
        return cls._make(
            [sums[:n], sums[n:-3], sums[-3], sums[-2:], np.empty(n), *by_level, *by_slot]
        )


@inner
def _score(packed: NDArray, d: int, ridge: NDArray, precision: float) -> float:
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


@inner
def _sum_levels(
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
def _close(group: int, n_left: int, work: LevelWork) -> None:
    """Put an emptied group behind those with members."""
    last = work.used[n_left]
    work.used[work.place[group]], work.place[last] = last, work.place[group]
    work.used[n_left], work.place[group] = group, n_left


@inner
def _score_sum(one: NDArray, other: NDArray, d: int, precision: float, work: LevelWork) -> float:
    for e in range(d * (d + 3) // 2):
        work.packed[e] = one[e] + other[e]
    return _score(work.packed, d, work.ridge, precision)


@inner
def _split_or_merge(
    d: int, precision: float, log_prior: NDArray, n_groups: int, work: LevelWork, stream: NDArray
) -> int:
    """Split the group of two levels by Dahl's sequential allocation, or merge their groups."""
    of_level, of_group, _, halves, scores, group, size, used = work[:8]
    i, j = int(uniform(stream) * len(group)), int(uniform(stream) * len(group))
    if i == j:
        return n_groups
    kept, splits, entries = group[i], group[i] == group[j], d * (d + 3) // 2
    other, after = (used[n_groups], n_groups + 1) if splits else (group[j], n_groups - 1)
    slack = log_prior[after - 1] - log_prior[n_groups - 1] - math.log(uniform(stream))
    joined = _score_sum(of_group[kept], of_group[other], d, precision, work)
    # The way back can only lower a merge's chance.
    if not splits and joined - scores[kept] - scores[other] + slack < 0:
        return n_groups
    for e in range(entries):
        halves[0, e] = halves[1, e] = 0.0
    first = second = log_way = 0.0
    for at in range(-2, len(group)):
        level = at if at >= 0 else i if at == -2 else j
        if at >= 0 and ((at - i) * (at - j) == 0 or (group[at] != kept and group[at] != other)):
            continue
        with_first = _score_sum(halves[0], of_level[level], d, precision, work)
        with_second = _score_sum(halves[1], of_level[level], d, precision, work)
        side = at == -1
        if at >= 0:
            chance = 1 / (1 + math.exp(with_first - first - with_second + second))
            side = uniform(stream) < chance if splits else group[at] == other
            log_way += math.log(chance if side else 1 - chance)
        first, second = (first, with_second) if side else (with_first, second)
        work.side[level] = side
        for e in range(entries):
            halves[int(side), e] += of_level[level, e]
    gain = first + second - joined - log_way
    if not (gain if splits else -gain) + slack > 0:
        return n_groups
    for level in range(len(group)):
        if group[level] == kept or group[level] == other:
            size[group[level]] -= 1
            group[level] = other if splits and work.side[level] else kept
            size[group[level]] += 1
    for e in range(entries):
        of_group[kept, e] = halves[0, e] + (not splits) * halves[1, e]
        of_group[other, e] = splits * halves[1, e]
    scores[kept], scores[other] = (first, second) if splits else (joined, 0.0)
    if not splits:
        _close(other, after, work)
    return after


@inner
def _walk(
    d: int,
    precision: float,
    log_prior: NDArray,
    n_groups: int,
    n_moves: int,
    work: LevelWork,
    stream: NDArray,
) -> int:
    """Move single levels to other groups or new ones, and return the number of groups."""
    of_level, of_group, packed, _, scores, group, size, used, place = work[:9]
    n, entries, ridge = len(group), d * (d + 3) // 2, work.ridge
    for _ in range(n_moves):
        if uniform(stream) < _SPLITS:
            n_groups = _split_or_merge(d, precision, log_prior, n_groups, work, stream)
            continue
        level = int(uniform(stream) * n)
        source = group[level]
        is_alone = size[source] == 1
        if not is_alone and uniform(stream) < LEAVE:
            target, after, odds = used[n_groups], n_groups + 1, 1 / (LEAVE * n_groups)
        elif n_groups > 1:
            at = int(uniform(stream) * (n_groups - 1))
            target, after = used[at + (at >= place[source])], n_groups - is_alone
            odds = LEAVE * after if is_alone else 1.0
        else:
            continue
        left = 0.0
        if not is_alone:
            for e in range(entries):
                packed[e] = of_group[source, e] - of_level[level, e]
            left = _score(packed, d, ridge, precision)
        joined = _score_sum(of_group[target], of_level[level], d, precision, work)
        gain = left + joined - scores[source] - scores[target]
        if uniform(stream) < odds * math.exp(gain + log_prior[after - 1] - log_prior[n_groups - 1]):
            for e in range(entries):
                of_group[target, e] += of_level[level, e]
                of_group[source, e] = 0.0 if is_alone else of_group[source, e] - of_level[level, e]
            scores[source], scores[target], group[level] = left, joined, target
            size[source] -= 1
            size[target] += 1
            if is_alone:
                _close(source, after, work)
            n_groups = after
    return n_groups


@inner
def _gather(
    factor: LongFactor, grouping: NDArray, first: int, d: int, precision: float, work: LevelWork
) -> int:
    """Number the groups, sum and score them, and return how many there are."""
    n_groups, entries = 0, d * (d + 3) // 2
    for level in range(len(factor.own)):
        work.used[level] = work.place[level] = level
        work.size[level], work.scores[level] = 0, 0.0
        for e in range(entries):
            work.of_group[level, e] = 0.0
        lead = grouping[first + level] - first
        work.group[level] = own = n_groups if lead == level else work.group[lead]
        n_groups += lead == level
        work.size[own] += 1
        for e in range(entries):
            work.of_group[own, e] += work.of_level[level, e]
    for own in range(n_groups):
        for e in range(entries):
            work.packed[e] = work.of_group[own, e]
        work.scores[own] = _score(work.packed, d, work.ridge, precision)
    return n_groups


@inner
def _add_drawn(n_groups: int, d: int, sigma: float, work: LevelWork, stream: NDArray) -> None:
    """Draw each group's coefficients, and add them to `shift` for each of its levels."""
    for own in work.used[:n_groups]:
        packed, vector = work.of_group[own], work.vector
        _score(packed, d, work.ridge, 1.0)
        for s in range(d):
            vector[s] = packed[d * (d + 1) // 2 + s] + sigma * normal(stream)
        for s in range(d - 1, -1, -1):
            row = s * (s + 1) // 2
            vector[s] *= packed[row + s]
            work.shift[s] += work.size[own] * vector[s]
            for t in range(s):
                vector[t] -= packed[row + t] * vector[s]


@kernel
def move_levels(
    columns: Columns,
    grams: NDArray,
    axes: Axes,
    factor: LongFactor,
    groupings: NDArray,
    ridges: NDArray,
    sigmas: NDArray,
    by_splits: NDArray,
    coefficients: NDArray,
    gradients: NDArray,
    n_moves: int,
    work: LevelWork,
    log_prior: NDArray,
    stream: NDArray,
) -> None:
    """Make `n_moves` reversible moves in place, given a draw of each state's `coefficients`.

    `gradients` are the columns' products with the residuals of that draw.
    """
    n, first, partners = len(factor.own), axes.bounds[factor.axis], factor.partners
    for i in range(len(groupings)):
        grouping, held, precision, d = groupings[i], coefficients[i], 1 / sigmas[i] ** 2, 0
        for t in range(len(partners)):
            lead, work.slot[t] = lead_column(columns, grouping, partners[t]), -1
            if lead == partners[t]:
                work.slot[t], work.lead[d] = d, t
                work.ridge[d], work.shift[d] = ridges[i, columns.term[factor.own[0, t]]], 0.0
                for level in range(n):
                    work.shift[d] -= held[factor.own[level, t]]
                d += 1
            for s in range(t):
                if partners[s] == lead:
                    work.slot[t] = work.slot[s]
        place = axes.firsts[axes.tally[factor.axis]]
        for axis in range(len(axes.tally)):
            if axis != factor.axis and axes.tally[axis] == axes.tally[factor.axis]:
                place += count_splits(axes, grouping, axis)
        for k in range(n):
            log_prior[k] = axes.by_groups[first + k] + by_splits[i, place + k]

        _sum_levels(factor, grams[min(i, len(grams) - 1)], gradients[i], held, d, work)
        n_groups = _gather(factor, grouping, first, d, precision, work)
        n_groups = _walk(d, precision, log_prior, n_groups, n_moves, work, stream)
        _add_drawn(n_groups, d, sigmas[i], work, stream)
        gain = 0.0
        for s in range(d):
            partner, change = partners[work.lead[s]], math.sqrt(0.5) / n * work.shift[s]
            gain -= ridges[i, columns.term[partner]] * change * (held[partner] + change / 2)
        if math.log(uniform(stream)) < precision * gain:
            for level in range(n - 1, -1, -1):
                work.place[work.group[level]] = first + level
            for level in range(n):
                grouping[first + level] = work.place[work.group[level]]
