"""Marginal means of one or several factors, with compact letters."""

from collections.abc import Iterable
from string import ascii_letters
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_partitions.annealing.arguments import probability
from pymc_partitions.design import Layout
from pymc_partitions.design.alerts import warn
from pymc_partitions.design.labels import listing, plural
from pymc_partitions.results.ranks import count_above, rank_figures
from pymc_partitions.results.scales import as_type, figures
from pymc_partitions.results.selection import (
    Where,
    beside,
    cell_levels,
    column_names,
    group_numbers,
    select_cells,
)
from pymc_partitions.results.support import cell_weights, prior_shares, rests_on, size_columns
from pymc_partitions.storage.reading import Result

# Letters compare every pair.
_MAX_COMBINATIONS = 1000


def marginal_means(
    idata: Any,
    factor: str | Iterable[str],
    *,
    ranked: bool = False,
    weights: str = "size",
    type: str | None = None,
    where: Where = None,
    prob: float = 0.95,
    var_name: str | None = None,
) -> pd.DataFrame:
    """Give each level's mean over the other columns, with letters for levels that are alike.

    Every level is averaged over the same mix of the other columns, on the outcome's scale. Two
    levels share a letter unless the central `prob` interval of their difference excludes zero. So
    a shared letter means "not shown to differ"; :func:`effects` gives the probability that they
    are equal. The means leave out any offset.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of :func:`fit`, :func:`sample` or ``pm.sample``.
    factor : str or list of str
        A factor or a `by` column; or several, for a mean of each combination of their levels.
    ranked : bool, default False
        Whether to list the levels from the highest mean to the lowest, with their ranks.
    weights : {"size", "rows", "equal"}, default "size"
        How the combinations of the other columns count: by their trials or exposure (their rows,
        if they have neither), by their rows, or equally.
    type : {"response"}, optional
        If the outcome is a plain logarithm, as in ``np.log(y) ~ ...``, gives geometric means in the
        unit of `y`, as emmeans does. `sd` is then `mean` times the sd of the natural logarithm.
        Other transforms are refused, and an untransformed outcome is on that scale already.
    where : dict, optional
        The cells, as ``{column: level or list of levels}``. By default, all.
    prob : float, default 0.95
        The mass of the central intervals.
    var_name : str, optional
        The name of the means or of their partition, if there are several.

    Returns
    -------
    DataFrame
        A row per level or combination: its levels, `n` (and `trials` or `exposure`), `mean`, `sd`,
        `lower`, `upper` and `letters`, with "a" at the highest mean. Then `empty_share` and
        `rests_on`, as in :func:`effects`. If `ranked`, also the `rank` of its `mean`, and the
        central interval of its true rank, from `rank_lower` to `rank_upper`. The highest has 1.
    """
    prob, result = probability(prob, "prob"), Result(idata, var_name, group=None)
    columns = column_names(result.layout, factor, "factor")
    if not columns or len(set(columns)) < len(columns):
        raise ValueError(f"`factor` must name one or more columns, each once, got {factor!r}.")
    if not isinstance(ranked, bool | np.bool_):
        raise TypeError(f"`ranked` must be True or False, got {ranked!r}.")
    cells, answers, draws = average_levels(result, columns, weights, type, where, prob)
    above = count_above(draws) / draws.shape[1] > (1 + prob) / 2
    order = np.argsort(-draws.mean(axis=1), kind="stable")
    answers.insert(answers.shape[1] - 2, "letters", letters(~(above | above.T), order))
    ranks = rank_figures(draws, prob) if ranked else {}
    table = beside(cell_levels(result.layout, columns, cells), dict(answers) | ranks)
    return table.iloc[order] if ranked else table


def average_levels(
    result: Result, columns: list[str], weights: str, type: str | None, where: Where, prob: float
) -> tuple[NDArray, pd.DataFrame, NDArray]:
    """Return a cell of each combination of `columns`, and its marginal mean's figures and draws."""
    layout, weight = result.layout, cell_weights(result, weights)
    grid, share = _common_cells(layout, columns, select_cells(layout, where), weight)
    means = result.posterior.drawn_means
    # Summed alike, so that pooled levels stay exactly equal.
    draws = np.array([(means.take(cells, axis=1) * share).sum(axis=1) for cells in grid])
    empty_share = (result.support[grid] == 0) @ share
    answers = {
        **{
            name: [size[np.unique(cells)].sum() for cells in grid]
            for name, size in size_columns(result).items()
        },
        **as_type(result, type, figures(draws.T, prob)),
        "empty_share": empty_share,
        "rests_on": rests_on(empty_share, prior_shares(result)[grid] @ share, result.group),
    }
    return grid[:, 0], pd.DataFrame(answers), draws


def _common_cells(
    layout: Layout, columns: list[str], cells: NDArray, weight: NDArray | None
) -> tuple[NDArray, NDArray]:
    """Return (level, combination of the other columns) cells, and the combinations' shares."""
    levels = np.unique([layout.codes[column][cells] for column in columns], axis=1)
    named = repr(columns[0]) if len(columns) == 1 else " by ".join(map(repr, columns))
    if len(columns) > 1 and levels.shape[1] > _MAX_COMBINATIONS:
        raise ValueError(
            f"{listing(columns)} have {levels.shape[1]:,} combinations, too many for letters; the "
            f"limit is {_MAX_COMBINATIONS:,}. Select some with `where`, or use `pmp.summary`."
        )
    others = [column for column in layout.columns if column not in columns]
    rest = group_numbers(layout, others, np.arange(layout.n_cells))
    examples = cells[np.unique(rest[cells], return_index=True)[1]]
    index = pd.MultiIndex.from_arrays([layout.codes[c] for c in (*columns, *others)])

    def find(held: dict[str, int]) -> NDArray:
        codes = [np.where(c in held, held.get(c, 0), layout.codes[c][examples]) for c in others]
        wanted = np.broadcast_arrays(*levels[:, :, None], *codes)
        found = index.get_indexer(pd.MultiIndex.from_arrays([own.ravel() for own in wanted]))
        return found.reshape(wanted[0].shape)

    grid, controls = find({}), layout.control_positions
    # Where a control does not occur with the others' levels, the untreated cell stands in.
    is_off = np.equal(levels.T, [controls.get(column, -1) for column in columns]).any(axis=1)
    if is_off.any():
        grid = np.where((grid < 0) & is_off[:, None], find(controls), grid)
    is_common = (grid >= 0).all(axis=0)
    if not is_common.any():
        raise ValueError(
            f"No combination of the other columns has every level of {named}, so the levels "
            "cannot be averaged alike. Select levels with `where`, or use `pmp.effects`."
        )
    grid = grid[:, is_common]
    if lost := int(layout.n[np.setdiff1d(cells, grid)].sum()):
        warn(
            f"The marginal means leave out cells with {plural(lost, 'row')}, whose other columns "
            f"do not occur with every level of {named}. Select cells with `where`."
        )
    share = np.ones(is_common.sum())
    if weight is not None and (own := np.bincount(rest, weight)[rest[examples[is_common]]]).any():
        share = own
    return grid, share / share.sum()


def letters(alike: NDArray, order: NDArray) -> list[str]:
    """Letter the levels, going by `order`, so that two share a letter exactly if they are alike."""
    alike = alike[np.ix_(order, order)]
    uncovered, sets = alike.copy(), []
    for one, own in enumerate(uncovered):
        while own.any():
            members = alike[one] & alike[own.argmax()]
            for level in np.flatnonzero(members).tolist():
                if members[level]:
                    members &= alike[level]
            uncovered[members] &= ~members
            sets.append(members)
    names, gap = np.array(list(ascii_letters)), ""
    if len(sets) > len(names):
        names, gap = np.array([f"g{k + 1}" for k in range(len(sets))]), " "
    return [gap.join(names[np.flatnonzero(own)]) for own in np.array(sets).T[np.argsort(order)]]
