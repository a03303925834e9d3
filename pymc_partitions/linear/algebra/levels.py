"""Very cheap moves of the levels of one long unordered factor.

Its number of groups changes by one at a time, so it needs thousands of moves to forget where it
was. Without their centring, the columns of different levels share no row. So with all other
coefficients held at a draw, each group is a small regression of its own, and a move rescores two.
The centring is put into the held coefficients, whose prior decides at the end if the moves stand.
"""

import math

from numpy.typing import NDArray

from pymc_partitions.linear.algebra.atoms import Atoms, move_atoms
from pymc_partitions.linear.algebra.factoring import product_slots
from pymc_partitions.linear.algebra.level_sums import (
    LevelWork,
    draw_group,
    regroup,
    score,
    score_sum,
    sum_levels,
)
from pymc_partitions.linear.algebra.sweeps import LEAVE, count_splits, uniform
from pymc_partitions.linear.algebra.tables import Axes, Columns, LongFactor
from pymc_partitions.partitions.compiling import inner, kernel

# The share of moves that split or merge groups. Single levels hardly change a small number of them.
_SPLITS = 0.15


@inner
def _close(group: int, n_left: int, work: LevelWork) -> None:
    """Put an emptied group behind those with members."""
    last = work.used[n_left]
    work.used[work.place[group]], work.place[last] = last, work.place[group]
    work.used[n_left], work.place[group] = group, n_left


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
    joined = score_sum(of_group[kept], of_group[other], d, precision, work)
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
        with_first = score_sum(halves[0], of_level[level], d, precision, work)
        with_second = score_sum(halves[1], of_level[level], d, precision, work)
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
            left = score(packed, d, ridge, precision)
        joined = score_sum(of_group[target], of_level[level], d, precision, work)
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
    n_births: int,
    atoms: Atoms,
    work: LevelWork,
    log_prior: NDArray,
    stream: NDArray,
) -> None:
    """Make `n_moves` reversible moves in place, given a draw of each state's `coefficients`.

    `gradients` are the columns' products with the residuals of that draw.
    """
    n, first, partners = len(factor.own), factor.first, factor.partners
    for i in range(len(groupings)):
        grouping, held, precision = groupings[i], coefficients[i], 1 / sigmas[i] ** 2
        d = product_slots(columns, grouping, partners, work.slot, work.lead)
        for s in range(d):
            own = factor.own[:, work.lead[s]]
            work.ridge[s], work.shift[s] = ridges[i, columns.term[own[0]]], 0.0
            for level in range(n):
                work.shift[s] -= held[own[level]]
        place = axes.firsts[axes.tally[factor.axis]]
        for axis in range(len(axes.tally)):
            if axis != factor.axis and axes.tally[axis] == axes.tally[factor.axis]:
                place += count_splits(axes, grouping, axis)
        for k in range(n):
            log_prior[k] = axes.by_groups[first + k] + by_splits[i, place + k]

        sum_levels(factor, grams[min(i, len(grams) - 1)], gradients[i], held, d, work)
        n_groups = regroup(grouping, first, d, precision, work)
        # The same moves before and after make the whole reversible.
        for half in range(2):
            n_groups = _walk(d, precision, log_prior, n_groups, n_moves // 2, work, stream)
            if n_births and not half:
                n_groups = move_atoms(
                    d, sigmas[i], log_prior, n_groups, n_births, atoms, work, stream
                )
        for group in work.used[:n_groups]:
            draw_group(group, d, sigmas[i], work, stream)
            for s in range(d):
                work.shift[s] += work.size[group] * work.vector[s]
        gain = 0.0
        for s in range(d):
            partner, change = partners[work.lead[s]], math.sqrt(0.5) / n * work.shift[s]
            gain -= ridges[i, columns.term[partner]] * change * (held[partner] + change / 2)
        if math.log(uniform(stream)) < precision * gain:
            for level in range(n - 1, -1, -1):
                work.place[work.group[level]] = first + level
            for level in range(n):
                grouping[first + level] = work.place[work.group[level]]
