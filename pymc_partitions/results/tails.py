"""The moments and central interval of very many rows of draws, without sorting them."""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.partitions.compiling import inner, kernel

_MARGIN = 0.1  # in sds, between a row's quantile and where the next row's is sought
_RUN = 64
# De Bruijn's multiplier, whose product with one bit has that bit's place in its top six.
_MIXER = np.uint64(0x03F79D71B4CB0A89)
_PLACES = np.argsort([(int(_MIXER) << k) % 2**64 >> 58 for k in range(_RUN)])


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
def _tails(row: NDArray, low: float, high: float, kept: NDArray) -> tuple[int, int]:
    """List the values up to `low`, and minus those from `high` on. Return how many each has."""
    below = above = 0
    for first in range(0, len(row) - _RUN + 1, _RUN):
        # The bits are set several at a time, and then only the few that are set are visited.
        run, bits = row[first : first + _RUN], np.uint64(0)
        for k in range(_RUN):
            bits |= np.uint64((run[k] <= low) | (run[k] >= high)) << np.uint64(k)
        while bits:
            value, bits = (
                run[_PLACES[((bits & (~bits + np.uint64(1))) * _MIXER) >> np.uint64(58)]],
                bits & (bits - np.uint64(1)),
            )
            kept[0, below], kept[1, above] = value, -value
            below, above = below + (value <= low), above + (value >= high)
    for value in row[len(row) - len(row) % _RUN :]:
        kept[0, below], kept[1, above] = value, -value
        below, above = below + (value <= low), above + (value >= high)
    return below, above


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
    n, found, reach = draws.shape[1], np.empty((len(draws), 5)), np.full(2, -1.0)
    place, tails = (1 - prob) / 2 * (n - 1), np.empty((2, n + 1))
    rank, last = int(place), min(int(place) + 1, n - 1)
    for i in range(len(draws)):
        mean, sd = _moments(draws[i])
        found[i, 0], found[i, 1] = mean, sd
        counts = _tails(draws[i], mean + reach[0] * sd, mean - reach[1] * sd, tails)
        for side in range(2):
            sign, kept, count = 1.0 - 2 * side, tails[side], counts[side]
            if count <= last:
                for k in range(count := n):
                    kept[k] = sign * draws[i, k]
            _select(kept, count, last)
            least = most = kept[0]
            for k in range(last):
                least, most = min(least, kept[k]), max(most, kept[k])
            end = most + (place - rank) * (kept[last] - most)
            found[i, 2 + side], found[i, 4] = sign * end, -least
            reach[side] = (end - sign * mean) / sd + _MARGIN
    return found
