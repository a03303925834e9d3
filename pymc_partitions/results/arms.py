"""Which arm to pick."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from pymc_partitions.partitions.lattice import have_rows, lattice
from pymc_partitions.results.selection import (
    Where,
    beside,
    column_names,
    group_numbers,
    select_cells,
)
from pymc_partitions.storage.reading import Result


def best_arm(
    idata: Any,
    *,
    maximize: bool = True,
    within: str | Iterable[str] | None = None,
    where: Where = None,
    var_name: str | None = None,
) -> pd.DataFrame:
    """Rate each cell as a choice. Pools without rows cannot win.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of ``pm.sample`` or :func:`sample`.
    maximize : bool, default True
        Whether a high mean is good.
    within : str or list of str, optional
        The columns that cannot be chosen, such as age: each combination has its own contest. By
        default the `by` columns; ``[]`` makes one contest of all cells.
    where : dict, optional
        The cells that compete, as ``{column: level or list of levels}``. By default, all.
    var_name : str, optional
        The partition, if there are several.

    Returns
    -------
    DataFrame
        The rows of ``design.cells`` with `p_best`, the probability of lying in the best pool;
        `regret`, the expected loss against that pool; and `p_lowest`, the probability of being its
        lowest cell, which is the lowest dose that is as good as any.
    """
    if not isinstance(maximize, bool | np.bool_):
        raise TypeError(f"`maximize` must be True or False, got {maximize!r}.")
    result = Result(idata, var_name)
    layout, states, means = (
        result.layout,
        result.posterior.drawn_states,
        result.posterior.drawn_means,
    )
    cells = select_cells(layout, where)
    columns = column_names(layout, layout.by if within is None else within, "within")
    contest = group_numbers(layout, columns, cells)
    can_win = np.concatenate(
        [
            have_rows(
                np.array(lattice(p)), np.array(states[:, p.cuts], order="C"), layout.n[p.cells]
            )
            for p in layout.profiles
        ],
        axis=1,
    )
    p_best, regret, p_lowest = np.zeros((3, len(cells)))
    for rows in np.split(np.argsort(contest, kind="stable"), np.cumsum(np.bincount(contest))[:-1]):
        values = means[:, cells[rows]] * (1 if maximize else -1)
        eligible = np.where(can_win[:, cells[rows]], values, -np.inf)
        best = eligible.max(axis=1, keepdims=True)
        held = np.isfinite(best[:, 0])
        p_best[rows] = (eligible == best)[held].sum(axis=0) / len(held)
        regret[rows] = (best - values)[held].mean(axis=0) if held.any() else np.nan
        # Cells run from low levels to high, so the first winner is the pool's lowest corner.
        p_lowest[rows] = np.bincount(eligible[held].argmax(axis=1), minlength=len(rows)) / len(held)
    answers = {"p_best": p_best, "regret": regret, "p_lowest": p_lowest}
    return beside(layout.cells.iloc[cells], answers)
