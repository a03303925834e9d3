"""Integrating out the coefficients of the columns that a partition selects.

With Gram matrix G, response products h and prior precisions R, all relative to the noise, the
marginal likelihood needs log det(G + R) - log det R and h'(G + R)^-1 h. One Cholesky factor gives
both, and draws of the coefficients.
"""

import math

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.linear.algebra.lapack import add_square, cholesky_panel
from pymc_partitions.linear.algebra.tables import Columns, Work
from pymc_partitions.partitions.compiling import inlined, inner


@inlined
def lead_column(columns: Columns, grouping: NDArray, column: int) -> int:
    """Return the column that this one is added to, often itself; -1 if it is switched off."""
    lead = column
    for m in range(columns.level.shape[1]):
        level = columns.level[column, m]
        if grouping[level] != level:
            if columns.stride[column, m] == 0:
                return -1
            lead += columns.stride[column, m] * (grouping[level] - level)
    return lead


@inner
def product_slots(
    columns: Columns, grouping: NDArray, partners: NDArray, slot: NDArray, lead: NDArray
) -> int:
    """Write a long factor's slot for each product, or -1, and each slot's first; count them."""
    d = 0
    for t in range(len(partners)):
        column, slot[t] = lead_column(columns, grouping, partners[t]), -1
        if column == partners[t]:
            slot[t], lead[d] = d, t
            d += 1
        for s in range(t):
            if partners[s] == column:
                slot[t] = slot[s]
    return d


@inner
def _add_parents(columns: Columns, n: int, m: int, is_whole: bool, work: Work) -> float:
    """Centre each slot's prior on its members' parents, which are in the window or else held.

    Return the squares that the held ones cost at zero.
    """
    width, used, slot, members, cost = n + 1, work.used, work.slot, work.vector, 0.0
    for s in range(n):
        members[s] = 0.0
    for i in range(m):
        members[slot[i]] += 1
    for i in range(m):
        s, parent = slot[i], columns.parent[used[i]]
        if parent < 0:
            continue
        pull = work.ridge[s] / members[s]
        if is_whole:
            work.factor[work.slot_of[parent] * width + s] -= pull
        else:
            work.factor[n * width + s] += pull * work.held[parent]
        k = i
        while k >= 0 and used[k] >= work.lead[s]:
            other = columns.parent[used[k]]
            if slot[k] == s and is_whole:
                work.factor[work.slot_of[parent] * width + work.slot_of[other]] += pull / members[s]
            elif slot[k] == s:
                cost += (1 + (k != i)) * pull / members[s] * work.held[parent] * work.held[other]
            k -= 1
    return cost


@inner
def gather(
    columns: Columns, gram: NDArray, ridges: NDArray, grouping: NDArray, size: int, work: Work
) -> tuple[int, int, int]:
    """Write G + R and h for the window; count its slots, active columns and slots in blocks."""
    used, slot, factor = work.used, work.slot, work.factor
    n = m = n_blocked = 0
    for w in range(size):
        column = work.window[w]
        lead = lead_column(columns, grouping, column)
        if lead == column:
            work.slot_of[column], work.lead[n], work.ridge[n] = n, column, 0.0
            n += 1
            n_blocked += column < columns.n_blocked
        if lead >= 0:
            used[m], slot[m] = column, work.slot_of[lead]
            work.ridge[slot[m]] += columns.weight[column]
            m += 1
    width = n + 1
    solved = factor[n * width : width * width]
    for s in range(n):
        solved[s], lead = 0.0, work.lead[s]
        weight = work.ridge[s] if work.ridge[s] > 0 else columns.lone_weight[lead]
        work.ridge[s] = weight * ridges[columns.term[lead]]
        work.row_start[s] = 0
        if 0 < s < n_blocked:
            joined = columns.block[lead] == columns.block[work.lead[s - 1]]
            work.row_start[s] = work.row_start[s - 1] if joined else s
    # Only has to keep the last pivot positive.
    solved[n] = 1e300

    first = 0
    for i in range(m):
        s, source = slot[i], gram[used[i]]
        solved[s] += work.response[used[i]]
        row = factor[s * width + work.row_start[s] : s * width + s + 1]
        if m == n:
            others = used[work.row_start[s] : s + 1]
            for t in range(len(row)):
                row[t] = source[np.uintp(others[t])]
        else:
            start = work.row_start[s]
            if work.lead[s] == used[i]:
                for t in range(len(row)):
                    row[t] = 0.0
                first = i if start == s else first if start else 0
            for k in range(first, m):
                if slot[k] <= s:
                    row[np.uintp(slot[k] - start)] += source[np.uintp(used[k])]
                elif s < n_blocked and columns.block[used[k]] != columns.block[used[i]]:
                    break
        if work.lead[s] == used[i]:
            row[len(row) - 1] += work.ridge[s]
    return n, m, n_blocked


@inner
def finish(n: int, n_blocked: int, work: Work) -> tuple[float, float]:
    """Factor what was gathered, and return the log determinant and the explained squares."""
    factor, width = work.factor, n + 1
    for s in range(n_blocked):
        if s + 1 == n_blocked or work.row_start[s + 1] > s:
            cholesky_panel(factor, width, work.row_start[s], s + 1, n_blocked)
    if n_blocked:
        border = factor[n_blocked * width :]
        add_square(
            border[n_blocked:], width, border, width, width - n_blocked, n_blocked, -1.0, True
        )
    cholesky_panel(factor, width, n_blocked, width, width)

    log_det, explained = 0.0, 0.0
    for s in range(n):
        pivot = factor[s * width + s]
        log_det += math.log(pivot * pivot / work.ridge[s]) if pivot > 0 else math.inf
        explained += factor[n * width + s] * factor[n * width + s]
    return log_det, explained


@inner
def factorize(
    columns: Columns, gram: NDArray, ridges: NDArray, grouping: NDArray, size: int, work: Work
) -> tuple[int, int, float, float]:
    """Factor the first `size` columns of `work.window`, against `work.response`.

    Return the counts of slots and active columns, the log determinant and the explained squares.
    """
    n, m, n_blocked = gather(columns, gram, ridges, grouping, size, work)
    cost = _add_parents(columns, n, m, size == len(work.held), work)
    log_det, explained = finish(n, n_blocked, work)
    return n, m, log_det, explained - cost


@inner
def solve(n: int, m: int, work: Work, out: NDArray) -> None:
    """Write the active coefficients to `out`: their mean, moved by the noise in `work.vector`."""
    width, vector = n + 1, work.vector
    for s in range(n):
        vector[s] += work.factor[n * width + s]
    for s in range(n - 1, -1, -1):
        value = vector[s] / work.factor[s * width + s]
        vector[s] = value
        row = work.factor[s * width + work.row_start[s] : s * width + s]
        earlier = vector[work.row_start[s] : s]
        for t in range(len(row)):
            earlier[t] -= row[t] * value
    for i in range(m):
        out[work.used[i]] = vector[work.slot[i]]
