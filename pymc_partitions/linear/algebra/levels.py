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
from pymc_partitions.linear.algebra.sweeps import count_splits, uniform
from pymc_partitions.linear.algebra.tables import Axes, Columns, LongFactor
from pymc_partitions.partitions.compiling import inlined, inner, kernel

# The share of moves that split or merge groups, which single levels hardly do to large ones. Beside
# atoms few are needed.
_SPLITS, _SPLITS_BESIDE_ATOMS = 0.15, 0.02
# The share of moves that take a level to another group, and keep the number of groups.
_STAYS = 0.25


@inlined
def _swap(item: int, to: int, order: NDArray, place: NDArray) -> None:
    """Put an item at another place in an `order`, in exchange for the one there."""
    other = order[to]
    order[place[item]], place[other] = other, place[item]
    order[to], place[item] = item, to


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
        _swap(other, after, used, work.place)
    return after


@inner
def _list_alone(work: LevelWork) -> int:
    """Put the levels that are alone first in `work.order`, and return their number."""
    n_alone, n_others = 0, 0
    for group in range(len(work.group)):
        work.level_sum[group] = 0
    for level in range(len(work.group)):
        is_alone = work.size[work.group[level]] == 1
        at = n_alone if is_alone else len(work.group) - 1 - n_others
        n_alone, n_others = n_alone + is_alone, n_others + (not is_alone)
        work.order[at], work.rank[level] = level, at
        work.level_sum[work.group[level]] += level
    return n_alone


@inlined
def _transfer(level: int, target: int, entries: int, n_alone: int, work: LevelWork) -> int:
    """Put a level in the `target` group, and return how many levels are then alone."""
    source, own, size, level_sum = (
        work.group[level],
        work.of_level[level],
        work.size,
        work.level_sum,
    )
    for group in (source, target):
        if size[group] == 1:
            n_alone -= 1
            _swap(level_sum[group], n_alone, work.order, work.rank)
    work.group[level], size[source], size[target] = target, size[source] - 1, size[target] + 1
    level_sum[source], level_sum[target] = level_sum[source] - level, level_sum[target] + level
    for group in (source, target):
        if size[group] == 1:
            _swap(level_sum[group], n_alone, work.order, work.rank)
            n_alone += 1
    for e in range(entries):
        work.of_group[target, e] += own[e]
        work.of_group[source, e] = work.of_group[source, e] - own[e] if size[source] else 0.0
    return n_alone


@inner
def _walk(
    d: int,
    precision: float,
    log_prior: NDArray,
    n_groups: int,
    n_moves: int,
    splits: float,
    work: LevelWork,
    stream: NDArray,
) -> int:
    """Move single levels, and split or merge with the chance `splits`; count the groups.

    Levels leave their groups until one is refused, and then lone ones join groups, and so on.
    """
    of_level, of_group, packed, _, scores, group, size, used, place = work[:9]
    n, entries, n_alone = len(group), d * (d + 3) // 2, _list_alone(work)
    way = 1 if uniform(stream) < 0.5 else -1
    for _ in range(n_moves):
        kind = uniform(stream)
        if kind < splits:
            before = n_groups
            n_groups = _split_or_merge(d, precision, log_prior, n_groups, work, stream)
            n_alone = n_alone if n_groups == before else _list_alone(work)
            continue
        change = 0 if kind < splits + _STAYS else way
        way -= 2 * change
        first, choices = (0, n_alone) if change < 0 else (n_alone, n - n_alone)
        if not choices or (n_groups == 1 and change <= 0):
            continue
        level, target = work.order[first + int(uniform(stream) * choices)], used[n_groups % n]
        source, left = group[level], 0.0
        if change <= 0:
            at = int(uniform(stream) * (n_groups - 1))
            target = used[at + (at >= place[source])]
        if change >= 0:
            for e in range(entries):
                packed[e] = of_group[source, e] - of_level[level, e]
            left = score(packed, d, work.ridge, precision)
        joined = score_sum(of_group[target], of_level[level], d, precision, work)
        alone = n_alone + change + (size[source] == 2) - (size[target] == 1)
        odds = choices / (alone * n_groups if change > 0 else n - alone)
        gain = left + joined - scores[source] - scores[target]
        gain += log_prior[n_groups + change - 1] - log_prior[n_groups - 1]
        if uniform(stream) < odds * (n_groups - 1 if change < 0 else 1) * math.exp(gain):
            scores[source], scores[target] = left, joined
            n_alone = _transfer(level, target, entries, n_alone, work)
            n_groups, way = n_groups + change, way + 2 * change
            if change < 0:
                _swap(source, n_groups, used, place)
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
    splits = _SPLITS_BESIDE_ATOMS if n_births else _SPLITS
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
            n_groups = _walk(d, precision, log_prior, n_groups, n_moves // 2, splits, work, stream)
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
