"""The moments and central interval of very many rows of draws, without sorting them."""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.partitions.compiling import inner, kernel

_MARGIN = 0.1  # in sds, between a row's quantile and where the next row's is sought


@inner
def _moments(row: NDArray) -> tuple[float, float]:
    total = squares = 0.0
    for k in range(len(row)):
        total += row[k]
    mean = total / len(row)
    for k in range(len(row)):
        squares += (row[k] - mean) ** 2
    return mean, math.sqrt(squares / len(row))


@inner
def _keep(values: NDArray, n: int, sign: float, limit: float, kept: NDArray) -> int:
    count = 0
    for k in range(n):
        kept[count] = value = sign * values[k]
        count += not value > limit
    return count


@inner
def _select(values: NDArray, n: int, rank: int) -> None:
    """Put the value of a rank in its place, with no larger one before it. It hardly branches."""
    low, high = 0, n
    while high - low > 1:
        pivot, edge = values[(low + high) // 2], low
        for k in range(low, high):
            value = values[k]
            values[k], values[edge] = values[edge], value
            edge += value < pivot
        if rank < edge:
            high = edge
            continue
        for k in range(edge, high if edge == low else edge):
            value = values[k]
            values[k], values[edge] = values[edge], value
            edge += not value > pivot
        if rank < edge:
            return
        low = edge


@kernel
def summarize_rows(draws: NDArray, prob: float) -> NDArray:
    """Return the mean, sd, lower and upper end, and maximum of each row of (row, draw) values.

    Only a tail is searched. The row before tells about where that begins.
    """
    n, found, reach = draws.shape[1], np.empty((len(draws), 5)), np.full(2, np.inf)
    place, kept = (1 - prob) / 2 * (n - 1), np.empty(n + 1)
    rank, last = int(place), min(int(place) + 1, n - 1)
    for i in range(len(draws)):
        mean, sd = _moments(draws[i])
        found[i, 0], found[i, 1] = mean, sd
        for side in range(2):
            sign = 1.0 - 2 * side
            count = _keep(draws[i], n, sign, sign * mean + reach[side] * sd, kept)
            if count <= last:
                count = _keep(draws[i], n, sign, np.inf, kept)
            _select(kept, count, last)
            least = most = kept[0]
            for k in range(last):
                least, most = min(least, kept[k]), max(most, kept[k])
            end = most + (place - rank) * (kept[last] - most)
            found[i, 2 + side], found[i, 4] = sign * end, -least
            reach[side] = (end - sign * mean) / sd + _MARGIN
    return found
