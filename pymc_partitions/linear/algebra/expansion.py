"""From the step prior's coefficients to cell means, one factor at a time.

Pooled levels get the very same sums, so the cells of a pool are exactly equal.
"""

from numpy.typing import NDArray

from pymc_partitions.partitions.compiling import inner, kernel


@inner
def _transform(old: NDArray, new: NDArray, average: NDArray, is_ordered: bool) -> None:
    """Turn runs for the constant and each step or level into a run for each level."""
    run = len(average)
    size, rest = len(new) // run, old[run:]
    for i in range(run):
        average[i] = 0.0
    for level in range(size):
        values = new[level * run :]
        if not is_ordered:
            own = rest[level * run :]
            for i in range(run):
                values[i] = 0.5**0.5 * own[i]
        elif level:
            below, step = new[(level - 1) * run :], rest[(level - 1) * run :]
            for i in range(run):
                values[i] = below[i] + step[i]
        else:
            for i in range(run):
                values[i] = 0.0
        for i in range(run):
            average[i] += values[i]
    for i in range(run):
        average[i] = old[i] - average[i] / size
    for level in range(size):
        values = new[level * run :]
        for i in range(run):
            values[i] += average[i]


@kernel
def expand(
    coefficients: NDArray,
    places: NDArray,
    columns: NDArray,
    sizes: NDArray,
    is_ordered: NDArray,
    first_cell: int,
    out: NDArray,
    lanes: int,
    buffers: NDArray,
    live: NDArray,
) -> None:
    """Write one profile's cell means to `out`, for each row of `coefficients`.

    The rising `places` put its `columns` in a table that has, along each axis, the constant and
    then the steps or levels. `buffers` has three rows, each of so many tables as there are `lanes`,
    which are draws side by side. Most of a large table is zero, so `live` lists the other runs.
    """
    for first in range(0, len(coefficients), lanes):
        width = min(lanes, len(coefficients) - first)
        source, target, n_live, run = buffers[0], buffers[1], len(places), width
        for j in range(n_live):
            live[j] = places[j]
            for lane in range(width):
                source[live[j] * width + lane] = coefficients[first + lane, columns[j]]
        for axis in range(len(sizes) - 1, -1, -1):
            size = sizes[axis]
            depth, at, n_parents = size + 1 - is_ordered[axis], 0, 0
            while at < n_live:
                parent = live[at] // depth
                for child in range(parent * depth, (parent + 1) * depth):
                    if at < n_live and live[at] == child:
                        at += 1
                    else:
                        empty = source[child * run :]
                        for i in range(run):
                            empty[i] = 0.0
                old = source[parent * depth * run : (parent + 1) * depth * run]
                new = target[parent * size * run : (parent + 1) * size * run]
                _transform(old, new, buffers[2, :run], is_ordered[axis])
                live[n_parents] = parent
                n_parents += 1
            source, target, run, n_live = target, source, run * size, n_parents
        for lane in range(width):
            means = out[first + lane, first_cell:]
            for i in range(run // width):
                means[i] = source[i * width + lane]
