"""The certified Rashomon set beside scoring every partition in NumPy."""

from itertools import product

import numpy as np
import pandas as pd
from problems import load, simulate, timed
from stock import Stock

import pymc_partitions as pmp

LEVELS, FACTORS, MEMBERS = 6, 4, 100_000


def segments():
    """Return a factor's (segment, level) and (setting of its cuts, segment) incidence matrices."""
    spans = [(i, j) for j in range(1, LEVELS + 1) for i in range(j)]
    holds = [[i <= level < j for level in range(LEVELS)] for i, j in spans]
    edges = [np.array([1, *cuts, 1]) for cuts in product((0, 1), repeat=LEVELS - 1)]
    uses = [[e[i] and e[j] and not e[i + 1 : j].any() for i, j in spans] for e in edges]
    return np.array(holds, float), np.array(uses, float)


def along_all(matrix, table):
    for _ in range(FACTORS):
        table = np.tensordot(table, matrix, (0, 1))
    return table


def pool_scores(stock, penalty, n, total):
    return (
        0.5 * (stock.g / (1 + stock.g) / stock.variance * total**2 / n - np.log1p(stock.g))
        - penalty
    )


def score_by_contraction(stock, penalty):
    """Score each box once, then sum the boxes of all partitions by four matrix products."""
    holds, uses = segments()
    n, total = (along_all(holds, x.reshape(stock.shape)) for x in (stock.n, stock.total))
    return along_all(uses, pool_scores(stock, penalty, n, total)).ravel()


def score_by_pools(stock, penalty):
    """Score each partition's own pools, 1,024 partitions at a time."""
    holds, uses = segments()
    setting, segment = np.nonzero(uses)
    pools, firsts = holds[segment], np.unique(setting, return_index=True)[1]
    sums = np.stack([stock.n, stock.total]).reshape(2, *stock.shape)
    sums = np.einsum("sabcd,kc,ld->sabkl", sums, pools, pools, optimize=True)
    scores = []
    for first, second in product(uses, repeat=2):
        outer = np.kron(holds[first > 0], holds[second > 0])
        n, total = outer @ sums.reshape(2, LEVELS**2, -1)
        inner = pool_scores(stock, penalty, n, total).sum(axis=0).reshape(len(pools), -1)
        scores.append(np.add.reduceat(np.add.reduceat(inner, firsts), firsts, axis=1))
    return np.ravel(scores)


def tables():
    problem = simulate((LEVELS,) * FACTORS, rows=5, penalty=0.1)
    stock = Stock(problem)
    plain, scores = timed(score_by_pools, stock, problem.penalty, repeats=3)
    contracted, same = timed(score_by_contraction, stock, problem.penalty, repeats=21)
    np.testing.assert_allclose(same, scores, atol=1e-6)
    gaps = np.sort(scores.max() - scores)
    epsilon = gaps[MEMBERS - 1 : MEMBERS + 1].mean()
    ours, found = timed(pmp.rashomon_set, epsilon, model=problem.model, repeats=21)
    np.testing.assert_allclose(
        found.log_posterior[0] - found.log_posterior, gaps[:MEMBERS], atol=1e-6
    )
    times = pd.Series(
        {repr(found): ours, "NumPy, by pools": plain, "NumPy, contracted": contracted}
    )
    yield "6 × 6 × 6 × 6", pd.DataFrame({"s": times, "ratio to ours": times / ours})

    model, rows = load("long").model, {}
    for epsilon in (5, 10, 15):
        seconds, found = timed(pmp.rashomon_set, epsilon, model=model, repeats=3)
        rows[repr(found)] = {"s": seconds}
    yield "long", pd.DataFrame(rows).T
