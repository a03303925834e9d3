"""Which cells are pooled: cuts, pairs of cells, and whole partitions."""

from itertools import groupby, product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import xlogy

from pymc_partitions.annealing.arguments import probability, whole_number
from pymc_partitions.annealing.weights import resample
from pymc_partitions.design import Layout, Profile
from pymc_partitions.design.labels import level_label
from pymc_partitions.partitions.lattice import label_cells, lattice
from pymc_partitions.partitions.prior import count_pools
from pymc_partitions.results.selection import Where, beside, group_shares, select_cells, sum_groups
from pymc_partitions.storage.reading import Result

MAX_PAIRED_CELLS = 2000
_CANDIDATES, _JUDGES = 100, 400


def cut_probabilities(idata: Any, *, var_name: str | None = None) -> pd.DataFrame:
    """Give the posterior probability of each cut: that the levels on its two sides differ.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of ``pm.sample`` or :func:`sample`.
    var_name : str, optional
        The partition, if there are several.

    Returns
    -------
    DataFrame
        ``design.cuts`` with `probability`.
    """
    result = Result(idata, var_name)
    return beside(result.layout.cuts, {"probability": result.posterior.cut_mass()})


def pooling_probabilities(
    idata: Any, *, where: Where = None, var_name: str | None = None
) -> pd.DataFrame:
    """Give the posterior probability that two cells share a pool, for all pairs.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of ``pm.sample`` or :func:`sample`.
    where : dict, optional
        The cells, as ``{column: level or list of levels}``; at most 2,000. By default, all.
    var_name : str, optional
        The partition, if there are several.

    Returns
    -------
    DataFrame
        A symmetric matrix, labelled by cell.
    """
    result = Result(idata, var_name)
    cells = select_cells(result.layout, where)
    if len(cells) > MAX_PAIRED_CELLS:
        raise ValueError(
            f"{len(cells):,} cells make too many pairs; the limit is {MAX_PAIRED_CELLS:,} cells. "
            "Select some with `where`."
        )
    rows, columns = np.triu_indices(len(cells))
    matrix = np.empty((len(cells), len(cells)))
    matrix[rows, columns] = matrix[columns, rows] = result.posterior.same_pool(
        cells[rows], cells[columns]
    )
    labels = [result.layout.cell_labels[cell] for cell in cells]
    return pd.DataFrame(matrix, labels, labels)


def _segments(layout: Layout, profile: Profile, state: NDArray) -> dict[str, list[str]]:
    """Name the runs of pooled levels of each factor."""
    named: dict[str, list[str]] = {}
    cut = 0
    for factor, positions in zip(layout.factors, profile.levels, strict=True):
        segment = np.cumsum([0, *state[cut : cut + len(positions) - 1]])
        cut += len(positions) - 1
        named[factor] = []
        for _, run in groupby(zip(segment, positions, strict=True), key=lambda pair: pair[0]):
            words = [level_label(layout.levels[factor][at]) for _, at in run]
            named[factor].append(
                ", ".join(words) if len(words) < 5 else f"{words[0]} to {words[-1]}"
            )
    return named


def describe(layout: Layout, profile: Profile, state: NDArray) -> str:
    """Put a profile's partition in words; factors without cuts go unmentioned."""
    named = _segments(layout, profile, state)
    parts = [f"{factor}: {' | '.join(runs)}" for factor, runs in named.items() if len(runs) > 1]
    return "; ".join(parts) or "one pool"


def top_partitions(idata: Any, n: int = 5, *, var_name: str | None = None) -> pd.DataFrame:
    """List each profile's most probable partitions, in words.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of ``pm.sample`` or :func:`sample`.
    n : int, default 5
        How many to list for each profile.
    var_name : str, optional
        The partition, if there are several.

    Returns
    -------
    DataFrame
        `profile`, `probability`, `n_pools` and `partition`, such as
        ``"age: 20-30 | 31-50, 51-70 | >70"``. Factors that go unmentioned have no cuts.
    """
    n, result = whole_number(n, "n"), Result(idata, var_name)
    rows = [
        (p.label, mass, int(count_pools(lattice(p), state)), describe(result.layout, p, state))
        for i, p in enumerate(result.layout.profiles)
        for state, mass in zip(*result.posterior.most_probable(i, n), strict=True)
    ]
    return pd.DataFrame(rows, columns=["profile", "probability", "n_pools", "partition"])


def _entropy(shape: tuple[int, ...], states: NDArray) -> NDArray:
    """Return the entropy of a random cell's pool, up to a constant. It adds up over factors."""
    total = np.zeros(len(states))
    for cuts in np.split(states, np.cumsum(np.array(shape) - 1)[:-1], axis=1):
        levels = cuts.shape[1] + 1
        row, end = np.nonzero(np.pad(cuts, ((0, 0), (0, 1)), constant_values=1))
        length = np.diff(row * levels + end, prepend=-1)
        total -= np.bincount(row, xlogy(length, length)) / levels
    return total


def central_partition(result: Result, i: int) -> tuple[NDArray, NDArray]:
    """Return the probable partition nearest to the others, and each cell's pool in it."""
    shape = lattice(result.layout.profiles[i])
    candidates, _ = result.posterior.most_probable(i, _CANDIDATES)
    states, weight = result.sample.weighted(i)
    judges = states[resample(weight, _JUDGES, np.random.default_rng(0))]
    shared = np.array([_entropy(shape, judges | state).mean() for state in candidates])
    state = candidates[np.argmin(2 * shared - _entropy(shape, candidates))]
    pool = np.empty(np.prod(shape), dtype=np.int64)
    label_cells(np.array(shape), state, pool)
    return state, pool


def pool_draws(result: Result, i: int, pool: NDArray) -> NDArray:
    """Return (draw, pool) averages of a profile's cell means, in proportion to their rows."""
    span = result.layout.profiles[i].cells
    return sum_groups(
        result.posterior.drawn_means[:, span] * group_shares(result.layout.n[span], pool), pool
    )


def representative_partition(
    idata: Any, *, prob: float = 0.95, var_name: str | None = None
) -> pd.DataFrame:
    """Pick one partition to report, and tabulate its pools.

    Among each profile's most probable partitions, it takes the one with the least expected
    variation of information from the posterior. A pool's figures describe the average of its
    cells' means under the whole posterior, so they do not assume that the choice is right.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of ``pm.sample`` or :func:`sample`.
    prob : float, default 0.95
        The mass of the central interval.
    var_name : str, optional
        The partition, if there are several.

    Returns
    -------
    DataFrame
        A row per pool: the `by` columns, each factor's levels in words, `n`, `mean`, `sd`, `lower`
        and `upper`. ``attrs["partition"]`` holds the 0 or 1 of each cut.
    """
    prob, result = probability(prob, "prob"), Result(idata, var_name)
    layout, tables, cuts = result.layout, [], []
    for i, profile in enumerate(layout.profiles):
        state, pool = central_partition(result, i)
        cuts += state.tolist()
        runs = _segments(layout, profile, state)
        columns = {**{c: [v] for c, v in zip(layout.by, profile.by, strict=True)}, **runs}
        draws = pool_draws(result, i, pool)
        lower, upper = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
        table = pd.DataFrame(product(*columns.values()), columns=list(columns))
        n = np.bincount(pool, layout.n[profile.cells]).astype(int)
        tables.append(
            table.assign(n=n, mean=draws.mean(0), sd=draws.std(0), lower=lower, upper=upper)
        )
    table = pd.concat(tables, ignore_index=True)
    table.attrs["partition"] = tuple(cuts)
    return table
