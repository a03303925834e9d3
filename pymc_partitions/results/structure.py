"""Which cells are pooled: cuts, pairs of cells, and whole partitions."""

from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_partitions.annealing.arguments import probability, whole_number
from pymc_partitions.annealing.weights import resample
from pymc_partitions.design import Layout, Profile
from pymc_partitions.design.labels import level_label
from pymc_partitions.partitions.grouped import Grouped
from pymc_partitions.results.scales import figures
from pymc_partitions.results.selection import Where, beside, group_shares, select_cells, sum_groups
from pymc_partitions.results.support import default_weights, size_columns
from pymc_partitions.results.targeting import NONE, SAME, weigh_hypotheses
from pymc_partitions.storage.reading import Result

MAX_PAIRED_CELLS = 2000
_CANDIDATES, _JUDGES = 100, 400


def cut_probabilities(
    idata: Any, *, var_name: str | None = None, group: str | None = None
) -> pd.DataFrame:
    """Give the posterior probability of each cut: that the levels on its two sides differ.

    An unordered factor has a cut for each pair of its levels, however ``design.cuts`` lists it.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of ``pm.sample`` or :func:`sample`.
    var_name : str, optional
        The name of the means or of their partition, if there are several.
    group : {"posterior", "prior"}, optional
        The draws to read. By default the posterior or, in a result without one, the prior.

    Returns
    -------
    DataFrame
        ``design.cuts`` with `probability`. ``attrs["group"]`` names the draws that were read.
    """
    result = Result(idata, var_name, group)
    table = beside(result.layout.pairs, {"probability": result.posterior.cut_mass()})
    table.attrs["group"] = result.group
    return table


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
        The name of the means or of their partition, if there are several.

    Returns
    -------
    DataFrame
        A symmetric matrix, labelled by cell.
    """
    result = Result(idata, var_name, group=None)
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
    """Name the groups of pooled levels of each factor."""
    named: dict[str, list[str]] = {}
    groups = Grouped.of(profile, state[None]).by_factor()
    for factor, positions, [numbers] in zip(layout.factors, profile.levels, groups, strict=True):
        labels = np.array([level_label(layout.levels[factor][at]) for at in positions])
        named[factor] = []
        for words in (labels[numbers == group] for group in range(numbers.max() + 1)):
            is_range = len(words) >= 5 and factor not in layout.unordered
            named[factor].append(f"{words[0]} to {words[-1]}" if is_range else ", ".join(words))
    return named


def describe(layout: Layout, profile: Profile, state: NDArray) -> str:
    """Put a profile's partition in words; factors without cuts go unmentioned."""
    named = _segments(layout, profile, state)
    parts = [f"{factor}: {' | '.join(runs)}" for factor, runs in named.items() if len(runs) > 1]
    return "; ".join(parts) or "one pool"


def pool_names(layout: Layout, profile: Profile, state: NDArray) -> pd.DataFrame:
    """Return a row for each pool: the `by` columns, and each factor's levels in words."""
    runs = _segments(layout, profile, state)
    columns = {**{c: [v] for c, v in zip(layout.by, profile.by, strict=True)}, **runs}
    return pd.DataFrame(product(*columns.values()), columns=list(columns))


def top_partitions(idata: Any, n: int = 5, *, var_name: str | None = None) -> pd.DataFrame:
    """List each profile's most probable partitions, in words.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of ``pm.sample`` or :func:`sample`.
    n : int, default 5
        How many to list for each profile.
    var_name : str, optional
        The name of the means or of their partition, if there are several.

    Returns
    -------
    DataFrame
        `profile`, `probability`, `n_pools` and `partition`, such as
        ``"age: 20-30 | 31-50, 51-70 | >70"``. Factors that go unmentioned have no cuts.
        A treatment's single pool is either "no effect" or "the same for all".
    """
    n, result = whole_number(n, "n"), Result(idata, var_name, group=None)
    rows = []
    for i, profile in enumerate(result.layout.profiles):
        # An effect's single pool is two partitions in one.
        states, masses = result.posterior.most_probable(i, n + (result.effect is not None))
        counts = Grouped.of(profile, states).count_pools()
        for state, mass, count in zip(states, masses, counts, strict=True):
            rows.append((profile.label, mass, count, describe(result.layout, profile, state)))
    table = pd.DataFrame(rows, columns=["profile", "probability", "n_pools", "partition"])
    return table if result.effect is None else _tell_none_from_same(result, table).head(n)


def _tell_none_from_same(result: Result, table: pd.DataFrame) -> pd.DataFrame:
    single, chances = table["n_pools"] == 1, weigh_hypotheses(result)["probability"]
    parts = [table[single].assign(probability=chances[k], partition=k) for k in (NONE, SAME)]
    table = pd.concat([table[~single], *parts]).query("probability > 0")
    return table.sort_values("probability", ascending=False, kind="stable", ignore_index=True)


def central_partition(result: Result, i: int) -> tuple[NDArray, NDArray]:
    """Return the probable partition nearest to the others, and each cell's pool in it."""
    profile, (best, _) = result.layout.profiles[i], result.posterior.most_probable(i, _CANDIDATES)
    states, weight = result.posterior.sample.weighted(i)
    judges = Grouped.of(profile, states[resample(weight, _JUDGES, np.random.default_rng(0))])
    candidates = Grouped.of(profile, best)
    shared = np.array([judges.refined(candidates, k).entropy().mean() for k in range(len(best))])
    chosen = int(np.argmin(2 * shared - candidates.entropy()))
    return best[chosen], candidates.label_cells(chosen)


def pool_draws(result: Result, i: int, pool: NDArray) -> NDArray:
    """Return (draw, pool) averages of a profile's cell means, in proportion to their sizes."""
    span = result.layout.profiles[i].cells
    shares = group_shares(default_weights(result)[span], pool)
    return sum_groups(result.posterior.drawn_means[:, span] * shares, pool)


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
        The name of the means or of their partition, if there are several.

    Returns
    -------
    DataFrame
        A row per pool: the `by` columns, each factor's levels in words, `n` (and `trials` or
        `exposure`), `mean`, `sd`, `lower` and `upper`. ``attrs["partition"]`` holds its entry
        for each row of ``design.cuts``.
    """
    prob, result = probability(prob, "prob"), Result(idata, var_name, group=None)
    layout, tables, cuts = result.layout, [], []
    for i, profile in enumerate(layout.profiles):
        state, pool = central_partition(result, i)
        cuts += state.tolist()
        table = pool_names(layout, profile, state)
        sizes = {
            name: np.bincount(pool, size[profile.cells]).astype(size.dtype)
            for name, size in size_columns(result).items()
        }
        tables.append(beside(table, sizes | figures(pool_draws(result, i, pool), prob)))
    table = pd.concat(tables, ignore_index=True)
    table.attrs["partition"] = tuple(cuts)
    return table
