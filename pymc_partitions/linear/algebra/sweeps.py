"""Metropolis sweeps over the levels, at fixed scales, under the Normal likelihood.

A move integrates out a *window* of columns: those that it changes, their neighbours and the core.
The other coefficients stay at a draw from their posterior. In a small design the window holds
everything. In a large one it keeps a move far cheaper than a whole factorisation.
"""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.linear.algebra.bordered import Bordered
from pymc_partitions.linear.algebra.factoring import lead_column, solve
from pymc_partitions.linear.algebra.marginal import factor_window, open_all
from pymc_partitions.linear.algebra.tables import Axes, Columns, Work
from pymc_partitions.partitions.compiling import brief, inlined, inner, kernel

# How often a move shifts a cut rather than flips it, or splits or merges rather than moves a level.
_WIDE = 0.25
# How often a level that moves alone starts a new group.
_LEAVE = 0.4
_NO_MOVE = -math.inf


def new_stream(rng: np.random.Generator) -> NDArray:
    return rng.bit_generator.random_raw(1)


@inlined
def uniform(stream: NDArray) -> float:
    """Advance SplitMix64. NumPy's generator would double the time to compile."""
    stream[0] += np.uint64(0x9E3779B97F4A7C15)
    bits = (stream[0] ^ (stream[0] >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return (((bits ^ (bits >> np.uint64(31))) >> np.uint64(12)) + 0.5) * 2.0**-52


@inner
def normal(stream: NDArray) -> float:
    return math.sqrt(-2 * math.log(uniform(stream))) * math.cos(2 * math.pi * uniform(stream))


@inner
def _propose_cut(
    axes: Axes,
    steps: bool,
    old: NDArray,
    new: NDArray,
    level: int,
    marked: NDArray,
    stream: NDArray,
) -> float:
    """Flip the cut below `level`, or swap it with the next. Return the log Hastings ratio."""
    stop, last = axes.bounds[axes.of_level[level] + 1], level
    if uniform(stream) < _WIDE:
        last += 1
        if last == stop or (old[level] == level) == (old[last] == last):
            return _NO_MOVE
    end = last + 1
    while end < stop and old[end] != end:
        end += 1
    for at in range(level, end):
        new[at] = at if at <= last and old[at] != at else new[at - 1]
    for at in range(old[level - 1], end + (steps and end < stop)):
        marked[at] = True
    return 0.0


@inner
def _propose_groups(
    axes: Axes, old: NDArray, new: NDArray, level: int, marked: NDArray, stream: NDArray
) -> float:
    """Move `level` to another group or a new one, split its group, or merge it with another."""
    start, stop = axes.bounds[axes.of_level[level]], axes.bounds[axes.of_level[level] + 1]
    source, n_groups, n_members = old[level], 0, 0
    for at in range(start, stop):
        n_groups += old[at] == at
        n_members += old[at] == source
    is_wide, partner, log_ratio = uniform(stream) < _WIDE, level, 0.0
    if is_wide:
        partner = start + int(uniform(stream) * (stop - start))
        if partner == level:
            return _NO_MOVE
    elif n_members > 1 and uniform(stream) < _LEAVE:
        log_ratio = -math.log(_LEAVE * n_groups)
    elif n_groups == 1:
        return _NO_MOVE
    else:
        skip, partner = int(uniform(stream) * (n_groups - 1)), start - 1
        while skip >= 0:
            partner += 1
            skip -= old[partner] == partner and partner != source
        log_ratio = math.log(_LEAVE * (n_groups - 1)) if n_members == 1 else 0.0
    target, first_kept, first_moved, size = old[partner], -1, -1, 0
    for at in range(start, stop):
        if old[at] != source and old[at] != target:
            continue
        marked[at] = True
        size += 1
        if source != target:
            moves = is_wide or at == level or old[at] == target
        else:
            moves = at == level or (is_wide and at != partner and uniform(stream) < 0.5)
        if moves:
            first_moved = at if first_moved < 0 else first_moved
        else:
            first_kept = at if first_kept < 0 else first_kept
        new[at] = first_moved if moves else first_kept
    return log_ratio + is_wide * (size - 2) * math.log(2) * (1 if source == target else -1)


@inner
def count_splits(axes: Axes, grouping: NDArray, axis: int) -> int:
    count = 0
    for level in range(axes.bounds[axis] + 1, axes.bounds[axis + 1]):
        count += grouping[level] == level
    return count


@inner
def _other_pools(axes: Axes, grouping: NDArray, axis: int) -> float:
    """Return the number of pools that each group of an axis makes."""
    pools, profile = 1.0, axes.profile[axis]
    for other in range(axes.profile_bounds[profile], axes.profile_bounds[profile + 1]):
        pools *= 1 + (other != axis) * count_splits(axes, grouping, other)
    return pools


@inner
def _find_places(axes: Axes, grouping: NDArray, places: NDArray) -> None:
    """Write where each tally's number of splits lies in `axes.by_splits`."""
    for tally in range(len(places)):
        places[tally] = axes.firsts[tally]
    for axis in range(len(axes.tally)):
        places[axes.tally[axis]] += count_splits(axes, grouping, axis)


@brief
def add_log_priors(axes: Axes, groupings: NDArray, places: NDArray, total: NDArray) -> None:
    for i in range(len(groupings)):
        _find_places(axes, groupings[i], places)
        for tally in range(len(places)):
            total[i] += axes.by_splits[places[tally]]
        for profile in range(len(axes.profile_bounds) - 1):
            pools = 1.0
            for axis in range(axes.profile_bounds[profile], axes.profile_bounds[profile + 1]):
                splits = count_splits(axes, groupings[i], axis)
                total[i] += axes.by_groups[axes.bounds[axis] + splits]
                pools *= 1 + splits
            total[i] -= axes.penalty[profile] * pools


@inner
def _open_window(
    columns: Columns,
    gram: NDArray,
    response: NDArray,
    old: NDArray,
    new: NDArray,
    profile: int,
    marked: NDArray,
    work: Work,
) -> int:
    """Choose the window, and take the other columns' fit out of its response."""
    n_columns, size, rest = len(work.held), 0, work.vector
    for column in range(n_columns):
        rest[column] = work.held[column]
    for column in range(columns.spans[profile, 0], columns.spans[profile, 1]):
        inside = columns.is_core[column]
        for m in range(columns.level.shape[1]):
            inside |= marked[columns.level[column, m]]
        if inside and (
            columns.is_small[profile]
            or lead_column(columns, old, column) >= 0
            or lead_column(columns, new, column) >= 0
        ):
            work.window[size], rest[column] = column, 0.0
            size += 1
    for column in range(columns.n_pooled, n_columns):
        if columns.is_core[column]:
            work.window[size], rest[column] = column, 0.0
            size += 1
    for w in range(size):
        row, fitted = gram[work.window[w]], 0.0
        for column in range(n_columns if size < n_columns else 0):
            fitted += row[column] * rest[column]
        work.response[work.window[w]] = response[work.window[w]] - fitted
    return size


@inner
def _redraw(n: int, m: int, size: int, sigma: float, work: Work, stream: NDArray) -> None:
    for w in range(size):
        work.held[work.window[w]] = 0.0
    for s in range(n):
        work.vector[s] = sigma * normal(stream)
    solve(n, m, work, work.held)


@kernel
def sweep(
    columns: Columns,
    long: Bordered | None,
    grams: NDArray,
    responses: NDArray,
    axes: Axes,
    groupings: NDArray,
    ridges: NDArray,
    sigmas: NDArray,
    by_splits: NDArray,
    visits: NDArray,
    work: Work,
    new: NDArray,
    marked: NDArray,
    places: NDArray,
    stream: NDArray,
) -> float:
    """Propose a move at each of `visits`, in place; return an estimate of the multiplications.

    `by_splits` is each state's log prior of so many splits, given its scales. A coin decides the
    direction, which makes the sweep reversible, and so a proposal itself. With a `long` factor,
    the columns must be whole.
    """
    effort = 0.0
    for i in range(len(groupings)):
        old, ridge, precision = groupings[i], ridges[i], 1 / (sigmas[i] * sigmas[i])
        gram, response = grams[min(i, len(grams) - 1)], responses[min(i, len(responses) - 1)]
        size = open_all(response, work)
        if not columns.is_whole:
            n, m, _, _ = factor_window(columns, long, gram, ridge, old, size, work)
            _redraw(n, m, size, sigmas[i], work, stream)
        _find_places(axes, old, places)
        backwards, opened, current = uniform(stream) < 0.5, -1, 0.0
        for v in range(len(visits)):
            level = visits[len(visits) - 1 - v if backwards else v]
            axis = axes.of_level[level]
            profile, tally = axes.profile[axis], axes.tally[axis]
            for at in range(len(old)):
                new[at], marked[at] = old[at], False
            if axes.is_ordered[axis]:
                gain = _propose_cut(axes, columns.has_steps, old, new, level, marked, stream)
            else:
                gain = _propose_groups(axes, old, new, level, marked, stream)
            if gain == _NO_MOVE:
                continue
            is_open = opened == profile or (columns.is_whole and opened >= 0)
            if not (is_open and columns.is_small[profile]):
                size = _open_window(columns, gram, response, old, new, profile, marked, work)
                n, m, log_det, explained = factor_window(
                    columns, long, gram, ridge, old, size, work
                )
                opened, current = profile, 0.5 * (precision * explained - log_det)
                effort += n * n * (n / 6 + 40) + 8.0 * m * m + 2.0 * size * len(gram)
            n, m, log_det, explained = factor_window(columns, long, gram, ridge, new, size, work)
            effort += n * n * (n / 6 + 40) + 8.0 * m * m + 10_000
            if long is not None:
                effort += long.effort
            proposed = 0.5 * (precision * explained - log_det)
            before, after = count_splits(axes, old, axis), count_splits(axes, new, axis)
            first, place = axes.bounds[axis], places[tally] + after - before
            gain += axes.by_groups[first + after] - axes.by_groups[first + before]
            gain += by_splits[i, place] - by_splits[i, places[tally]]
            if axes.penalty[profile]:
                gain -= axes.penalty[profile] * (after - before) * _other_pools(axes, old, axis)
            if math.log(uniform(stream)) < gain + proposed - current:
                current, places[tally] = proposed, place
                for at in range(len(old)):
                    old[at] = new[at]
                if not columns.is_whole:
                    _redraw(n, m, size, sigmas[i], work, stream)
    return effort
