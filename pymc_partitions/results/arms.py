"""Which arm to pick."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_partitions.partitions.grouped import Grouped
from pymc_partitions.results.ranks import rank_of
from pymc_partitions.results.selection import (
    Where,
    beside,
    column_names,
    group_numbers,
    select_cells,
    warn_of_direction,
)
from pymc_partitions.results.support import at_untried_level, cell_table
from pymc_partitions.storage.reading import Result

_CHUNK = 2**22


def best_arm(
    idata: Any,
    *,
    maximize: bool = True,
    ranked: bool = False,
    within: str | Iterable[str] | None = None,
    where: Where = None,
    var_name: str | None = None,
) -> pd.DataFrame:
    """Rate each cell as a choice. Pools without data cannot win, nor can a level that has none.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of ``pm.sample`` or :func:`sample`.
    maximize : bool, default True
        Whether a high mean is good.
    ranked : bool, default False
        Whether to list each contest's cells from the least regret to the most, with that `rank`.
        Those whose pool more likely than not has no data come last.
    within : str or list of str, optional
        The columns that cannot be chosen, such as age: each combination has its own contest. By
        default the `by` columns; ``[]`` makes one contest of all cells.
    where : dict, optional
        The cells that compete, as ``{column: level or list of levels}``. By default, all.
    var_name : str, optional
        The name of the means or of their partition, if there are several.

    Returns
    -------
    DataFrame
        The rows of ``design.cells`` with `p_best`, the probability of lying in the best pool;
        `regret`, the expected loss against that pool; and `p_lowest`, the probability of being its
        lowest cell, which is the lowest dose that is as good as any. It looks only at ordered
        factors: pooled levels of an unordered one tie.
    """
    for name, flag in {"maximize": maximize, "ranked": ranked}.items():
        if not isinstance(flag, bool | np.bool_):
            raise TypeError(f"`{name}` must be True or False, got {flag!r}.")
    result = Result(idata, var_name, group=None)
    layout, means = result.layout, result.posterior.drawn_means
    cells = select_cells(layout, where)
    columns = column_names(layout, layout.by if within is None else within, "within")
    contest = group_numbers(layout, columns, cells)
    ordered = [name for name in layout.factors if name not in layout.unordered]
    corner, can_win = group_numbers(layout, ordered, cells), _can_win(result)
    p_best, regret, p_lowest = np.zeros((3, len(cells)))
    rank = np.empty(len(cells), dtype=np.int64)
    for rows in np.split(np.argsort(contest, kind="stable"), np.cumsum(np.bincount(contest))[:-1]):
        held, step = 0, max(1, _CHUNK // len(rows))
        for draws in (slice(at, at + step) for at in range(0, len(means), step)):
            values = means[draws].take(cells[rows], axis=1) * (1 if maximize else -1)
            eligible = np.where(can_win[draws].take(cells[rows], axis=1), values, -np.inf)
            best = eligible.max(axis=1, keepdims=True)
            is_held = np.isfinite(best)
            wins = (eligible == best) & is_held
            # Cells run from low levels to high, so the first winner is in the lowest corner.
            lowest = corner[rows] == corner[rows][wins.argmax(axis=1), None]
            p_best[rows] += wins.sum(axis=0)
            p_lowest[rows] += (wins & lowest).sum(axis=0)
            regret[rows] += (best - values).sum(axis=0, where=is_held)
            held += is_held.sum()
        # A cell without data may be extrapolated beyond the best.
        regret[rows] = np.maximum(regret[rows] / (held or np.nan), 0)
        is_out = can_win[:, cells[rows]].mean(axis=0) < 0.5
        rank[rows] = rank_of(rank_of(regret[rows]) + len(rows) * is_out)
    for name in layout.arbitrary_order:
        varies = group_numbers(layout, [*columns, name], cells).max() > contest.max()
        if varies and (p_lowest < p_best).any():
            warn_of_direction(layout, name, "`p_lowest`", "name it in `within`")
    answers = {"p_best": p_best / len(means), "regret": regret, "p_lowest": p_lowest / len(means)}
    table = beside(cell_table(result).iloc[cells], answers | ({"rank": rank} if ranked else {}))
    return table.iloc[np.lexsort([rank, contest])] if ranked else table


def _can_win(result: Result) -> NDArray:
    """Tell, for each draw and cell, whether the data speak for the cell."""
    states, filled = result.posterior.drawn_states, result.posterior.filled
    can_win = np.ones((len(states), len(filled)), dtype=bool)
    for p in result.layout.profiles:
        if not filled[p.cells].all():
            can_win[:, p.cells] = Grouped.of(p, states[:, p.cuts]).have_rows(filled[p.cells])
    can_win[:, at_untried_level(result)] = False
    return can_win
