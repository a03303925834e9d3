"""Branch and bound for the best partitions of one profile.

The search fixes one segment at a time, factor by factor. It bounds what a choice can still reach by
letting each segment of a factor take its own cuts in the later factors, which a pass over the box
table maximises. For the last factor the bound is exact, so no branch there is a dead end.

If far more partitions qualify than there are places, a depth-first walk meets the best ones late.
So the score of the last place is found by bisection: a walk above a guess ends quickly either way.
"""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing.workers import checkpoint
from pymc_partitions.conjugate.boxes import BoxAxes, score_boxes
from pymc_partitions.conjugate.target import PoolTarget, count_cuts
from pymc_partitions.partitions.compiling import kernel
from pymc_partitions.partitions.ranking import Ranked, rank, slack, union

_SLICE = 10**8
_FIRST_BYTES = 2**23
_MAX_RISES, _MAX_GUESSES = 3, 12


class Found(NamedTuple):
    """The best partitions found, whether that is proved, and the most that another can score."""

    members: Ranked
    finished: bool
    bound: float = np.inf


class _Search(NamedTuple):
    """A search that can pause. Position `node[d] + j` is a boundary at level j of axis d."""

    levels: NDArray
    cuts: NDArray
    rest: NDArray  # per axis: the size of a table over the later axes
    node: NDArray
    segment: NDArray  # per axis: where its segments start in `bound`
    row: NDArray  # per axis: where its rows start in `sums`
    sums: NDArray  # the box table, then for each position the sum over the segments chosen above it
    bound: NDArray  # per segment: the most that it can add
    below: NDArray  # per position: the most that the levels below it can add
    above: NDArray  # per position: the most that the chosen segments above it can add
    parent: NDArray  # per position: the boundary above it
    tried: NDArray  # per position: how many lower boundaries have been tried
    scratch: NDArray
    state: NDArray
    at: NDArray  # the current axis (-1 when done) and level


def _begin(target: PoolTarget, axes: BoxAxes) -> _Search:
    levels, rest = axes.levels, np.array(axes.sizes[1:])
    node = np.append(0, np.cumsum(levels + 1))
    segment = np.append(0, np.cumsum(levels * (levels + 1) // 2))
    row = axes.size + np.append(0, np.cumsum((levels + 1) * rest))
    sums = np.zeros(row[-1])
    score_boxes(target, axes, sums[: axes.size])
    below, above = np.zeros((2, node[-1]))
    parent, tried = np.zeros((2, node[-1]), dtype=np.int64)
    return _Search(
        *(levels, axes.cuts, rest, node, segment, row, sums, np.empty(segment[-1])),
        *(below, above, parent, tried, np.empty(2 * rest[0] + levels[-1] + 1)),
        np.zeros(count_cuts(target), dtype=np.int8),
        np.array([0, -1]),
    )


def bounded_search(
    target: PoolTarget, epsilon: float, size: int, known: Ranked, budget: float
) -> Found:
    """Search for up to `size` best partitions within `epsilon`.

    `known` partitions only give the search a head start.
    """
    walker = _Walker(_begin(target, BoxAxes.of(target.shape)), epsilon, size, known, budget)
    margin = slack(walker.best)
    # The score of the last place lies between these.
    low, high = known.scores[size - 1] - margin if len(known) >= size else -np.inf, np.inf
    guess, guesses, found = low, 0, known
    while True:
        earlier, found = found, walker.walk(guess, patient=guesses >= _MAX_GUESSES)
        if walker.is_done and (len(found) == size or guess <= low):
            last = found.scores[-1] if len(found) == size else walker.best - epsilon
            return Found(found, True, float(last))
        if walker.budget <= 0:
            return Found(union(earlier, found, epsilon, size), False, walker.ceiling)
        if walker.is_done:
            high = guess
        elif len(found) == size:
            low = max(low, found.scores[-1] - margin)
        guesses += 1
        middle = (low + min(high, walker.best)) / 2 - margin
        guess = max(low, middle) if guesses < _MAX_GUESSES else low


class _Walker:
    """Walks the tree above a floor, and raises the floor whenever the places are full."""

    def __init__(
        self, search: _Search, epsilon: float, size: int, known: Ranked, budget: float
    ) -> None:
        self._search, self._epsilon, self._size = search, epsilon, size
        self.best, self.budget = known.scores[0], budget

    @property
    def is_done(self) -> bool:
        return bool(self._search.at[0] < 0)

    @property
    def ceiling(self) -> float:
        """The bound at the root, once a walk has begun."""
        return float(self._search.below[self._search.levels[0]])

    def walk(self, floor: float, *, patient: bool) -> Ranked:
        """Start again from the root. Unless `patient`, give up if the floor rises slowly."""
        search, size, width = self._search, self._size, len(self._search.state)
        search.state[:], search.at[:] = 0, (0, -1)
        reach, rises = self._epsilon + slack(self.best), 0
        capacity, n = min(2 * size + 64, _FIRST_BYTES // (width + 8)), 0
        states, scores = np.empty((capacity, width), dtype=np.int8), np.empty(capacity)
        while not self.is_done and self.budget > 0 and (patient or rises < _MAX_RISES):
            checkpoint()
            n, self.best, work = _advance(
                search, states, scores, n, self.best, reach, floor, _SLICE
            )
            self.budget -= work
            if n < capacity:
                continue
            if capacity < 2 * size:
                capacity = min(8 * capacity, 2 * size)
                states = np.concatenate([states, np.empty((capacity - n, width), np.int8)])
                scores = np.append(scores, np.empty(capacity - n))
            else:
                keep = np.argpartition(scores, n - size)[n - size :]
                states[:size], scores[:size], n = states.take(keep, axis=0), scores[keep], size
                # Ties with the last place need not be visited: the places are full.
                floor = np.nextafter(scores[:size].min(), np.inf)
                rises += floor > self.best - self._epsilon
        return rank(states[:n], scores[:n], self._epsilon, size)


@kernel
def _relax(
    sums: NDArray, at: int, size: int, levels: NDArray, axis: int, scratch: NDArray
) -> float:
    """Bound the table of `size` entries at `at`, which spans the axes after `axis`."""
    source, to = sums, levels[-1] + 1
    for d in range(len(levels) - 1, axis, -1):
        size //= levels[d] * (levels[d] + 1) // 2
        entry = np.uint64(at)
        for k in range(size):
            scratch[0] = 0.0
            for j in range(1, levels[d] + 1):
                top = -np.inf
                for i in range(np.uint64(j)):
                    top = max(top, scratch[i] + source[entry + i])
                scratch[j] = top
                entry += np.uint64(j)
            scratch[to + k] = scratch[levels[d]]
        source, at = scratch, to
    return source[at]


@kernel
def _advance(
    search: _Search,
    states: NDArray,
    scores: NDArray,
    n: int,
    best: float,
    epsilon: float,
    floor: float,
    budget: int,
) -> tuple[int, float, int]:
    """Search on until done, out of `budget` or out of room. Return `n`, `best` and the work."""
    levels, cuts, rest, node, segment, row, sums, bound, below, above = search[:10]
    parent, tried, scratch, state, at = search[10:]
    d, j, last, work = at[0], at[1], len(levels) - 1, 0
    while d >= 0 and work < budget and n < len(scores):
        size, here = rest[d], node[d]
        table = row[d - 1] if d else 0
        work += 8
        if j < 0:
            # Entering an axis: bound each of its segments, and each run of levels from 0.
            s = 0
            for j in range(1, levels[d] + 1):
                top = -np.inf
                for i in range(j):
                    value = sums[table + s]
                    if d < last:
                        value = _relax(sums, table + s * size, size, levels, d, scratch)
                    bound[segment[d] + s] = value
                    top = max(top, below[here + i] + value)
                    s += 1
                below[here + j] = top
            work += 2 * s * size
            j = levels[d]
            tried[here + j] = 0
        needed = max(best - epsilon, floor)
        first = j * (j - 1) // 2
        i = tried[here + j]
        while i < j and above[here + j] + bound[segment[d] + first + i] + below[here + i] < needed:
            i += 1
        work += i - tried[here + j]
        tried[here + j] = i + 1
        if i >= j:
            if j < levels[d]:
                state[cuts[d] + j - 1] = 0
                j = parent[here + j]
            else:
                d -= 1
                j = parent[node[d]] if d >= 0 else 0
            continue
        to, source = np.uint64(row[d] + i * size), np.uint64(row[d] + j * size)
        added = np.uint64(table + (first + i) * size)
        for s in range(np.uint64(size)):
            sums[to + s] = sums[source + s] + sums[added + s]
        work += 3 * size
        parent[here + i] = j
        if i > 0:
            value = sums[to]
            if d < last:
                value = _relax(sums, np.int64(to), size, levels, d, scratch)
            if value + below[here + i] >= needed:
                above[here + i], tried[here + i] = value, 0
                state[cuts[d] + i - 1] = 1
                j = i
        elif d < last:
            d, j = d + 1, -1
        else:
            member = np.uint64(n)
            for c in range(np.uint64(len(state))):
                states[member, c] = state[c]
            scores[n] = sums[to]
            best = max(best, sums[to])
            n += 1
    at[0], at[1] = d, j
    return n, best, work
