"""Differences between cells: a factor's effects, and any contrast."""

from collections.abc import Callable, Iterable, Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pymc_partitions.annealing.arguments import probability
from pymc_partitions.design import Layout
from pymc_partitions.design.alerts import warn
from pymc_partitions.design.labels import listing, quote
from pymc_partitions.design.values import locate, plain
from pymc_partitions.results.by_label import for_cells
from pymc_partitions.results.pairs import Pairs, middle_level
from pymc_partitions.results.scales import Scale
from pymc_partitions.results.selection import (
    Where,
    beside,
    cell_levels,
    column_names,
    group_numbers,
    group_shares,
    select_cells,
    sum_groups,
)
from pymc_partitions.results.support import cell_weights, prior_shares, rests_on
from pymc_partitions.storage.formula import Arms
from pymc_partitions.storage.reading import Result

_CHUNK = 2**22


def effects(
    idata: Any,
    factor: str,
    *,
    baseline: Any = None,
    average: bool | str | Iterable[str] = False,
    weights: str | None = None,
    scale: str = "difference",
    where: Where = None,
    prob: float = 0.95,
    var_name: str | None = None,
    group: str | None = None,
) -> pd.DataFrame:
    """Summarise the effect of a factor: its steps from level to level, or against a baseline.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of ``pm.sample`` or :func:`sample`.
    factor : str
        The factor; with a `baseline`, also a `by` column. Or the treatment of a term such as
        ``treated:pool(a, b)``, for its effect in each of that pool's cells. If it is a number, the
        effect is per unit, at its mean. If it has several levels, each is set against the first.
    baseline : optional
        The level to compare with; by default the level below, or for an unordered factor, every
        pair once. Among more than 100 unordered levels, the default is the one whose mean is in the
        middle. It may be the factor's control. If no cell has that factor alone switched off, the
        cell with all of them off stands in. Beside one other level, the control is the default.
    average : bool, str or list of str, default False
        The columns to average over. True means all other factors.
    weights : {"size", "rows", "equal"}, optional
        How their combinations count: by their trials or exposure (their rows, if they have
        neither), by their rows, or equally. By default "size", so that totals give what their raw
        rows would; but "rows" for a result from before format version 4.
    scale : {"difference", "ratio", "odds_ratio"}, default "difference"
        Ratios and odds ratios are averaged and summarised as logarithms, as in a GLM. So `mean` is
        the geometric mean, `sd` is `mean` times the logarithm's sd, and `p_zero` is the
        probability of a ratio of 1. If the outcome is a plain logarithm, ratios are those of
        geometric means in the original unit. Other transforms have differences only.
    where : dict, optional
        The cells, as ``{column: level or list of levels}``. By default, all.
    prob : float, default 0.95
        The mass of the central interval.
    var_name : str, optional
        The name of the means or of their partition, if there are several.
    group : {"posterior", "prior"}, optional
        The draws to read. By default the posterior or, in a result without one, the prior.

    Returns
    -------
    DataFrame
        A row per effect: its levels, the level it is set against (`versus`), then `mean`, `sd`,
        `lower`, `upper`, `p_negative`, `p_zero` (the same pool) and `p_positive`. Then the rows
        on each side, `n` and `n_versus`; `empty_share`, the share of its comparisons that have a
        cell without data; and `rests_on`. That is "data" if the share is under a quarter, else
        "extrapolation" from other cells, or "prior" if they cannot speak for most of the gap. For
        prior draws it is always "prior".

        A treatment's rows have no `n_versus`, and a level and `versus` only among several. Their
        `p_zero` is the probability of no effect at all, and a cell in which the treatment does not
        vary counts as without data.
    """
    prob, result = probability(prob, "prob"), Result(idata, var_name, group)
    if arms := result.arms_of(factor):
        return _arm_effects(result, arms, baseline, scale, average, weights, where, prob)
    if isinstance(factor, str) and factor in result.treatments:
        if baseline is not None:
            raise ValueError(
                f"`baseline` does not apply to {factor!r}, whose effect is that of its second "
                "level against its first, or of one more unit. Leave it out; the `levels` of `fit` "
                "set the order."
            )
        on = Scale(result.effects[factor], scale)
        return _treatment_effects(on, None, average, weights, where, prob)
    layout, on = result.layout, Scale(result, scale)
    [factor] = column_names(layout, [factor], "factor")
    if isinstance(average, bool):
        average = [name for name in layout.factors if name != factor and average]
    averaged = column_names(layout, average, "average")
    _warn_of_rows(result, weights, averaged)
    if factor in averaged:
        raise ValueError(f"An effect of {factor!r} cannot be averaged over it. Change `average`.")
    baseline = middle_level(result, factor, where) if baseline is None else baseline
    pairs = Pairs.of(layout, factor, baseline, where, weight := cell_weights(result, weights))
    if not len(pairs.cell) and baseline is None and len(layout.columns[factor]) == 2:
        pairs = Pairs.of(layout, factor, layout.control.get(factor), where, weight)
    if not len(pairs.cell):
        cure = "Check `where`, or pass" if where else "Pass"
        raise ValueError(
            f"No selected cell has a level of {factor!r} to compare with. {cure} a `baseline` such "
            "as the control level."
        )
    kept = [name for name in layout.columns if name not in averaged]
    cell, versus, answers = average_pairs(on, pairs, kept, partial(on.describe, prob=prob))
    levels = {"versus": cell_levels(layout, [factor], versus)[factor]}
    return beside(cell_levels(layout, kept, cell), levels | dict(answers))


def _warn_of_rows(result: Result, weights: str | None, averaged: list[str]) -> None:
    if weights is not None or not averaged or result.version > 3:
        return
    if not np.allclose(result.size / result.size.sum(), result.layout.n / result.layout.n.sum()):
        warn(
            f"This result was saved by a version that averaged effects by rows, and not by "
            f"{next(iter(result.sizes))}, so it still does. Pass `weights='size'` for the average "
            "that raw rows would give, or `weights='rows'` to keep this one."
        )


def _arm_effects(
    result: Result, arms: Arms, baseline: Any, scale: str, *options: Any
) -> pd.DataFrame:
    [base] = [0] if baseline is None else locate([plain(baseline)], arms.levels)
    if base < 0:
        raise ValueError(
            f"`baseline` is {quote(baseline)}, which is no level of {arms.column!r}. Choose from "
            f"{listing(arms.levels, 20)}."
        )
    scales, tables = [None, *(Scale(result.effects[own], scale) for own in arms.treatments)], []
    for level, own in zip(arms.levels, scales, strict=True):
        if own is not scales[base]:
            table = _treatment_effects(own, scales[base], *options)
            at = list(table.columns).index("mean_" if "mean_" in table else "mean")
            named = {arms.column: level, "versus": arms.levels[base]}
            tables.append(beside(table.iloc[:, :at], named | dict(table.iloc[:, at:])))
    return pd.concat(tables, ignore_index=True)


def _treatment_effects(
    arm: Scale | None,
    versus: Scale | None,
    average: bool | str | Iterable[str],
    weights: str | None,
    where: Where,
    prob: float,
) -> pd.DataFrame:
    """Set one arm against another. None is the reference."""
    sides = [(sign, own) for sign, own in ((1, arm), (-1, versus)) if own]
    on = sides[0][1]
    result, layout = on.result, on.result.layout
    if isinstance(average, bool):
        average = list(layout.columns) * average
    averaged = column_names(layout, average, "average")
    _warn_of_rows(result, weights, averaged)
    kept = [name for name in layout.columns if name not in averaged]
    cells, weight = select_cells(layout, where), cell_weights(result, weights)
    group = group_numbers(layout, kept, cells)
    share = group_shares(np.ones(len(cells)) if weight is None else weight[cells], group)
    is_empty = np.any([own.result.support[cells] == 0 for _, own in sides], axis=0)
    empty_share = np.bincount(group, share * is_empty)
    draws = sum(sign * own.draws(cells) for sign, own in sides)
    answers = on.describe(sum_groups(draws * share, group), prob) | {
        "n": _count_rows(layout, cells, group),
        "empty_share": empty_share,
        "rests_on": rests_on(empty_share, 0 * empty_share, result.group),
    }
    return beside(cell_levels(layout, kept, cells[np.unique(group, True)[1]]), answers)


def average_pairs(
    on: Scale, pairs: Pairs, kept: list[str], describe: Callable[..., Any]
) -> tuple[NDArray, NDArray, pd.DataFrame]:
    """Average over all columns but the `kept`. Return two cells of each effect, and figures."""
    result, layout = on.result, on.result.layout
    group, share, first = pairs.groups(layout, kept)
    is_single = len(kept) == len(layout.columns) and on.keeps_pools
    p_zero = result.posterior.same_pool(pairs.cell, pairs.versus) if is_single else None
    found = [
        pd.DataFrame(describe(draws, p_zero=None if p_zero is None else p_zero[own]))
        for own, draws in _differences(on, pairs, group, share)
    ]
    sides = np.array([pairs.cell, pairs.versus])
    empty_share = np.bincount(group, share * (result.support[sides] == 0).any(axis=0))
    prior_share = np.bincount(group, share * prior_shares(result)[sides].max(axis=0))
    answers = pd.concat(found, ignore_index=True).assign(
        n=_count_rows(layout, pairs.cell, group),
        n_versus=_count_rows(layout, pairs.versus, group),
        empty_share=empty_share,
        rests_on=rests_on(empty_share, prior_share, result.group),
    )
    return pairs.cell[first], pairs.versus[first], answers


def _differences(
    on: Scale, pairs: Pairs, group: NDArray, share: NDArray
) -> Iterator[tuple[slice, NDArray]]:
    """Yield a few groups at a time, and their (draw, group) average differences."""
    n_draws, n_groups = len(on.result.posterior.drawn_means), group.max() + 1
    step = max(1, _CHUNK // n_draws)
    for at in range(0, n_groups, step):
        draws = np.zeros((n_draws, min(step, n_groups - at)))
        own = np.flatnonzero((at <= group) & (group < at + step) & (share > 0))
        for some in np.array_split(own, 1 + (len(own) - 1) // step):
            differences = (on.draws(pairs.cell[some]) - on.draws(pairs.versus[some])) * share[some]
            draws[:, np.unique(group[some]) - at] += sum_groups(differences, group[some])
        yield slice(at, at + step), draws


def _count_rows(layout: Layout, cells: NDArray, group: NDArray) -> NDArray:
    """Count each group's rows. A control cell may stand in many times, but counts once."""
    group, cells = np.divmod(np.unique(group * layout.n_cells + cells), layout.n_cells)
    return np.bincount(group, layout.n[cells]).astype(np.int64)


def contrast(
    idata: Any,
    cells: Mapping[str, Any] | ArrayLike,
    versus: Mapping[str, Any] | None = None,
    *,
    weights: str = "equal",
    scale: str = "difference",
    prob: float = 0.95,
    var_name: str | None = None,
) -> pd.Series:
    """Summarise any linear combination of cell means.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of ``pm.sample`` or :func:`sample`.
    cells : dict, array, Series or DataArray
        ``{column: level or list of levels}`` for the average of those cells, or one
        coefficient for each row of ``design.cells``. A Series or DataArray is matched by its
        labels: the levels, the cells' names, or the index of ``design.cells``.
    versus : dict, optional
        The cells whose average is subtracted, or divided by.
    weights : {"equal", "size", "rows"}, default "equal"
        How the cells count in each average: equally, by their trials or exposure (their rows, if
        they have neither), or by their rows.
    scale : {"difference", "ratio", "odds_ratio"}, default "difference"
        Ratios and odds ratios are averaged and summarised as logarithms, as in a GLM. So `mean` is
        the geometric mean, `sd` is `mean` times the logarithm's sd, and `p_zero` is the
        probability of a ratio of 1. If the outcome is a plain logarithm, ratios are those of
        geometric means in the original unit. Other transforms have differences only.
    prob : float, default 0.95
        The mass of the central interval.
    var_name : str, optional
        The name of the means or of their partition, if there are several.

    Returns
    -------
    Series
        `mean`, `sd`, `lower`, `upper`, `p_negative`, `p_zero` and `p_positive`. Then `n`, the rows
        in the cells used, and `empty_share`, the share of the coefficients on cells without data.
    """
    prob, result = probability(prob, "prob"), Result(idata, var_name, group=None)
    layout, on, weight = result.layout, Scale(result, scale), cell_weights(result, weights)
    coefficients = _coefficients(layout, cells, "cells", weight)
    if versus is not None:
        coefficients = coefficients - _coefficients(layout, versus, "versus", weight)
    used = np.flatnonzero(coefficients)
    if not len(used):
        raise ValueError("Every coefficient of the contrast is zero. Compare different cells.")
    means, coefficients = on.draws(used), coefficients[used]
    if abs(coefficients.sum()) < 1e-12 * np.abs(coefficients).sum():
        means -= means[:, :1].copy()
    elif scale != "difference" and result.effect is None:
        raise ValueError(
            f"`scale={scale!r}` compares cells. Pass `versus`, or coefficients that sum to zero."
        )
    draws = means @ coefficients
    # Coefficients that cancel within each pool leave only rounding.
    draws[np.abs(draws) <= 1e-12 * (np.abs(means, out=means) @ np.abs(coefficients))] = 0.0
    found = pd.DataFrame(on.describe(draws[:, None], prob)).assign(
        n=layout.n[used].sum(),
        empty_share=np.average(result.support[used] == 0, weights=np.abs(coefficients)),
    )
    return found.iloc[0].rename("contrast")


def _coefficients(layout: Layout, cells: Any, argument: str, weight: NDArray | None) -> NDArray:
    if isinstance(cells, Mapping):
        chosen = select_cells(layout, cells, argument)
        own = np.ones(len(chosen)) if weight is None else weight[chosen]
        return np.bincount(chosen, group_shares(own, np.zeros_like(chosen)), layout.n_cells)
    if weight is not None:
        raise ValueError(
            f"`weights` has no effect on the coefficients in `{argument}`. Leave it out."
        )
    values = for_cells(cells, layout, np.arange(layout.n_cells), argument, may_share=False)
    is_numeric = values.dtype.kind in "biuf" and np.isfinite(values).all()
    if not is_numeric or values.shape != (layout.n_cells,):
        raise ValueError(
            f"`{argument}` must be a dict of levels, or {layout.n_cells:,} finite coefficients in "
            "the order of `design.cells`."
        )
    return values.astype(float)
