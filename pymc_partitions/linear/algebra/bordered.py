"""Integrating out a long unordered factor one group at a time, and then the *border*: all else.

Without their centring, the columns of different levels share no row, so each group is a small
block. The centring moves into the prior of the *partners*, the same products without this factor.
That prior ties the blocks together, but only through one multiplier for each partner, which joins
the border. The work is then linear in the levels, and not cubic.
"""

import math
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.linear.algebra.factoring import finish, gather, product_slots, solve
from pymc_partitions.linear.algebra.lapack import add_square, cholesky_panel
from pymc_partitions.linear.algebra.tables import Columns, LongFactor, Work
from pymc_partitions.partitions.compiling import inlined, inner

_ROOT_HALF = math.sqrt(0.5)


class Bordered(NamedTuple):
    """A long factor, the other columns, and buffers. Each group has a row for each of `d` slots.

    A row holds its block's part, then the multipliers', the border's and the response's.
    """

    factor: LongFactor
    border: NDArray
    effort: float  # of its groups
    rows: NDArray  # flat; the last `d` of them are what every level adds to its group's
    schur: NDArray  # flat: what the blocks leave of the multipliers, border and response
    group: NDArray  # per level
    first_level: NDArray  # per group
    slot: NDArray  # per product: -1 if it is switched off
    lead: NDArray  # per slot: its first product
    counts: NDArray  # of the groups and the slots
    drawn: NDArray  # per row
    multipliers: NDArray

    @classmethod
    def for_(cls, factor: LongFactor, border: NDArray) -> "Bordered":
        (n, d), rest = factor.own.shape, len(factor.partners) + len(border) + 1
        matrices = np.empty((n + 1) * d * (d + rest)), np.empty(rest * rest)
        places = [np.empty(size, dtype=np.int64) for size in (n, n, d, d, 2)]
        return cls._make(
            [
                factor,
                border,
                groups_effort(factor, len(border)),
                *matrices,
                *places,
                np.empty(n * d),
                np.empty(d),
            ]
        )


def groups_effort(factor: LongFactor, n_border: int) -> float:
    """Return the most that eliminating the groups takes."""
    n, d = factor.own.shape
    width = 2 * d + n_border
    return n * d * (width * (width / 2 + d + 30) + 200.0)


@inlined
def _add_column(row: NDArray, gram: NDArray, column: int, m: int, work: Work) -> None:
    """Add a column's products with the border's slots, and with the response."""
    source = gram[column]
    for i in range(m):
        row[np.uintp(work.slot[i])] += source[np.uintp(work.used[i])]
    row[len(row) - 1] += work.response[column]


@inner
def _sum_groups(
    long: Bordered, gram: NDArray, grouping: NDArray, d: int, n: int, m: int, work: Work
) -> int:
    """Write each group's uncentred products with the border, and return the number of groups."""
    factor, rows, width = long.factor, long.rows, 2 * d + n + 1
    n_levels, n_groups, size = len(factor.own), 0, d * width
    common = rows[n_levels * size : (n_levels + 1) * size]
    for e in range(size):
        common[e] = 0.0
    for t in range(len(long.slot)):
        s = long.slot[t]
        if s >= 0:
            common[s * width + d + s] = 1.0
            row = common[s * width + 2 * d : (s + 1) * width]
            _add_column(row, gram, factor.partners[t], m, work)
    for level in range(n_levels):
        lead = grouping[factor.first + level] - factor.first
        group = n_groups if lead == level else long.group[lead]
        long.group[level] = group
        block, is_old = rows[group * size : (group + 1) * size], lead != level
        if not is_old:
            long.first_level[group] = level
            n_groups += 1
        for e in range(size):
            block[e] = (block[e] if is_old else 0.0) + _ROOT_HALF / n_levels * common[e]
        for t in range(len(long.slot)):
            s = long.slot[t]
            if s >= 0:
                row = block[s * width + 2 * d : (s + 1) * width]
                _add_column(row, gram, factor.own[level, t], m, work)
    return n_groups


@inlined
def _eliminate(block: NDArray, d: int, width: int) -> float:
    """Make a group's rows those of a Cholesky factor, and return its log determinant."""
    product = 1.0
    for s in range(d):
        row = block[s * width : (s + 1) * width]
        # Three earlier rows at a time, since starting a short loop costs as much as running it.
        for t in range(0, s, 3):
            one, two = block[t * width :], block[min(t + 1, s - 1) * width :]
            three = block[min(t + 2, s - 1) * width :]
            a, b, c = one[s], two[s] * (t + 1 < s), three[s] * (t + 2 < s)
            for e in range(width):
                row[e] -= a * one[e] + b * two[e] + c * three[e]
        scale = 1 / math.sqrt(row[s])
        for e in range(width):
            row[e] *= scale
        product *= scale
    return -2 * math.log(product)


@inner
def factorize_around(
    columns: Columns, long: Bordered, gram: NDArray, ridges: NDArray, grouping: NDArray, work: Work
) -> tuple[int, int, float, float]:
    """As `factorize`, for all columns. The counts that it returns are those of the border."""
    factor, schur = long.factor, long.schur
    for w in range(len(long.border)):
        work.window[w] = long.border[w]
    n, m, _ = gather(columns, gram, ridges, grouping, len(long.border), work)
    d = product_slots(columns, grouping, factor.partners, long.slot, long.lead)
    n_groups = _sum_groups(long, gram, grouping, d, n, m, work)
    long.counts[0], long.counts[1] = n_groups, d
    rest, log_det = d + n + 1, 0.0
    width = d + rest
    for e in range(rest * rest):
        schur[e] = 0.0
    for t in range(d):
        partner = work.slot_of[factor.partners[long.lead[t]]]
        ridge = ridges[columns.term[factor.own[0, long.lead[t]]]]
        # All levels' columns add up to the partner's, so its products are also their own.
        for r in range(n_groups * d):
            long.rows[r * width + t] = _ROOT_HALF * long.rows[r * width + 2 * d + partner]
        for group in range(n_groups):
            long.rows[(group * d + t) * width + t] += ridge
        schur[t * rest + t], schur[(d + partner) * rest + t] = -1 / work.ridge[partner], 1.0
        work.factor[partner * (n + 2)] -= work.ridge[partner]
        log_det += math.log(work.ridge[partner]) - n_groups * math.log(ridge)
    for group in range(n_groups):
        log_det += _eliminate(long.rows[group * d * width :], d, width)
    if d:
        add_square(schur, rest, long.rows[d:], width, rest, n_groups * d, -1.0, False)
        # The multipliers are a maximum, so their block has the other sign.
        for s in range(d):
            for t in range(s + 1):
                schur[s * rest + t] *= -1
        cholesky_panel(schur, rest, 0, d, d)
        add_square(schur[d * rest + d :], rest, schur[d * rest :], rest, n + 1, d, 1.0, True)
    for s in range(d):
        log_det += 2 * math.log(schur[s * rest + s])
    for s in range(n + 1):
        row, left = work.factor[s * (n + 1) :], schur[(d + s) * rest + d :]
        for t in range(s + 1):
            row[t] += left[t]
    own, explained = finish(n, 0, work)
    return n, m, log_det + own, explained - schur[rest * rest - 1]


@inner
def _solve_multipliers(long: Bordered, n: int, work: Work) -> None:
    """Find them, given the border's draw and the blocks' noise.

    They also take out of that noise what the partners' prior rules out, by Andrews's square root.
    """
    (n_groups, d), schur, values = long.counts, long.schur, long.multipliers
    rest = d + n + 1
    for s in range(d):
        value = 0.0
        for r in range(n_groups * d):
            value += long.rows[r * (d + rest) + d + s] * long.drawn[r]
        for t in range(s):
            value -= schur[s * rest + t] * values[t]
        ridge = work.ridge[work.slot_of[long.factor.partners[long.lead[s]]]]
        values[s] = value / (schur[s * rest + s] + 1 / math.sqrt(ridge))
    for s in range(d - 1, -1, -1):
        value = values[s] - schur[(d + n) * rest + s]
        for t in range(n):
            value += schur[(d + t) * rest + s] * work.vector[t]
        for t in range(s + 1, d):
            value -= schur[t * rest + s] * values[t]
        values[s] = value / schur[s * rest + s]


@inner
def solve_around(long: Bordered, n: int, m: int, work: Work, noise: NDArray, out: NDArray) -> None:
    """As `solve`. The groups' noise is read from their columns' places in `noise`."""
    (n_groups, d), factor, drawn = long.counts, long.factor, long.drawn
    width, n_levels = 2 * d + n + 1, len(factor.own)
    solve(n, m, work, out)
    for group in range(n_groups):
        for s in range(d):
            drawn[group * d + s] = noise[factor.own[long.first_level[group], long.lead[s]]]
    _solve_multipliers(long, n, work)
    for group in range(n_groups):
        own = drawn[group * d :]
        for s in range(d - 1, -1, -1):
            row = long.rows[(group * d + s) * width :]
            value, border = own[s] + row[width - 1], row[2 * d :]
            for t in range(n):
                value -= border[t] * work.vector[t]
            for t in range(d):
                value -= row[d + t] * long.multipliers[t] + (row[t] * own[t] if t > s else 0.0)
            own[s] = value / row[s]
    for t in range(len(long.slot)):
        for level in range(n_levels if long.slot[t] >= 0 else 0):
            out[factor.own[level, t]] = value = drawn[long.group[level] * d + long.slot[t]]
            out[factor.partners[t]] += _ROOT_HALF / n_levels * value
