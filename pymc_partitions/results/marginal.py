"""A factor's marginal means, with compact letters."""

from itertools import combinations_with_replacement
from string import ascii_letters
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_partitions.annealing.arguments import probability
from pymc_partitions.design import Layout
from pymc_partitions.design.alerts import warn
from pymc_partitions.design.labels import plural
from pymc_partitions.results.pairs import CellFinder
from pymc_partitions.results.scales import figures
from pymc_partitions.results.selection import Where, beside, column_names, select_cells
from pymc_partitions.results.support import cell_weights, prior_shares, rests_on, size_columns
from pymc_partitions.storage.reading import Result


def marginal_means(
    idata: Any,
    factor: str,
    *,
    weights: str = "size",
    where: Where = None,
    prob: float = 0.95,
    var_name: str | None = None,
) -> pd.DataFrame:
    """Give each level's mean over the other columns, with letters for levels that are alike.

    Every level is averaged over the same mix of the other columns, on the outcome's scale. Two
    levels share a letter unless the central `prob` interval of their difference excludes zero. So
    a shared letter means "not shown to differ"; :func:`effects` gives the probability that they
    are equal.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of :func:`fit`, :func:`sample` or ``pm.sample``.
    factor : str
        A factor or a `by` column.
    weights : {"size", "rows", "equal"}, default "size"
        How the combinations of the other columns count: by their trials or exposure (their rows,
        if they have neither), by their rows, or equally.
    where : dict, optional
        The cells, as ``{column: level or list of levels}``. By default, all.
    prob : float, default 0.95
        The mass of the central intervals.
    var_name : str, optional
        The partition, if there are several.

    Returns
    -------
    DataFrame
        A row per level: the level, `n` (and `trials` or `exposure`), `mean`, `sd`, `lower`,
        `upper` and `letters`, with "a" at the highest mean. Then `empty_share` and `rests_on`, as
        in :func:`effects`.
    """
    prob, result = probability(prob, "prob"), Result(idata, var_name)
    layout, weight = result.layout, cell_weights(result, weights)
    [factor] = column_names(layout, [factor], "factor")
    grid, share = _common_cells(layout, factor, select_cells(layout, where), weight)
    means = result.posterior.drawn_means
    # Summed alike, so that pooled levels stay exactly equal.
    draws = np.array([(means.take(cells, axis=1) * share).sum(axis=1) for cells in grid])
    found = figures(draws.T, prob)
    above = np.array([(own > draws).mean(axis=1) for own in draws]) > (1 + prob) / 2
    empty_share = (result.size[grid] == 0) @ share
    answers = {
        **{
            name: [size[np.unique(cells)].sum() for cells in grid]
            for name, size in size_columns(result).items()
        },
        **found,
        "letters": letters(~(above | above.T), np.argsort(-found["mean"], kind="stable")),
        "empty_share": empty_share,
        "rests_on": rests_on(empty_share, prior_shares(result)[grid] @ share),
    }
    return beside(layout.cells[[factor]].iloc[grid[:, 0]].reset_index(drop=True), answers)


def _common_cells(
    layout: Layout, factor: str, cells: NDArray, weight: NDArray | None
) -> tuple[NDArray, NDArray]:
    """Return (level, combination of the other columns) cells, and the combinations' shares."""
    finder = CellFinder(layout, factor)
    examples = cells[np.unique(finder.rest[cells], return_index=True)[1]]
    grid = np.array([finder.at(examples, code) for code in np.unique(layout.codes[factor][cells])])
    is_common = (grid >= 0).all(axis=0)
    if not is_common.any():
        raise ValueError(
            f"No combination of the other columns has every level of {factor!r}, so the levels "
            "cannot be averaged alike. Select levels with `where`, or use `pmp.effects`."
        )
    grid = grid[:, is_common]
    if lost := int(layout.n[np.setdiff1d(cells, grid)].sum()):
        warn(
            f"The marginal means leave out cells with {plural(lost, 'row')}, whose other columns "
            f"do not occur with every level of {factor!r}. Select cells with `where`."
        )
    share = finder.totals(weight)[examples[is_common]]
    if not share.any():
        share = np.ones(len(share))
    return grid, share / share.sum()


def letters(alike: NDArray, order: NDArray) -> list[str]:
    """Letter the levels, going by `order`, so that two share a letter exactly if they are alike."""
    alike = alike[np.ix_(order, order)]
    covered, sets = np.zeros_like(alike), []
    for one, other in combinations_with_replacement(range(len(order)), 2):
        if alike[one, other] and not covered[one, other]:
            members = alike[one] & alike[other]
            for level in range(len(order)):
                if members[level]:
                    members &= alike[level]
            covered[np.ix_(members, members)] = True
            sets.append(members)
    names, gap = np.array(list(ascii_letters)), ""
    if len(sets) > len(names):
        names, gap = np.array([f"g{k + 1}" for k in range(len(sets))]), " "
    return [gap.join(names[np.flatnonzero(own)]) for own in np.array(sets).T[np.argsort(order)]]
