"""Differences between cells: a factor's effects, any contrast, and the confidence measure."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pymc_partitions.annealing.arguments import probability
from pymc_partitions.design import Layout
from pymc_partitions.results.reading import Result
from pymc_partitions.results.selection import (
    Where,
    beside,
    column_names,
    group_numbers,
    level_code,
    select_cells,
)
from pymc_partitions.results.structure import same_pool

REGIONS = ("large_negative", "small_negative", "zero", "small_positive", "large_positive")


@dataclass(frozen=True)
class _Pairs:
    """Cells that differ in one factor. `weight` counts the rows that agree in the other columns."""

    factor: str
    cell: NDArray
    versus: NDArray
    weight: NDArray

    @classmethod
    def of(cls, layout: Layout, factor: str, baseline: Any, where: Where) -> "_Pairs":
        everything, codes = np.arange(layout.n_cells), layout.codes[factor]
        rest = group_numbers(layout, [c for c in layout.columns if c != factor], everything)
        n_levels = len(layout.columns[factor])
        is_control = np.zeros(n_levels, dtype=bool)
        if factor in layout.control:
            is_control[layout.levels[factor].index(layout.control[factor])] = True
        if baseline is None:
            if factor in layout.by:
                raise ValueError(f"{factor!r} has no order, so it has no steps. Pass a `baseline`.")
            steps, wanted = np.flatnonzero(~is_control), np.full(n_levels, -1)
            wanted[steps[1:]] = steps[:-1]
        else:
            code = level_code(layout, factor, baseline, "baseline")
            wanted = np.where(np.arange(n_levels) == code, -1, code)
        versus = pd.Index(rest * n_levels + codes).get_indexer(rest * n_levels + wanted[codes])
        if baseline is not None and is_control[code]:
            versus = np.where(versus < 0, _untreated(layout), versus)
        cells = select_cells(layout, where)
        cells = cells[(wanted[codes[cells]] >= 0) & (versus[cells] >= 0)]
        return cls(factor, cells, versus[cells], np.bincount(rest, layout.n)[rest[cells]])

    def groups(self, layout: Layout, kept: list[str]) -> tuple[NDArray, NDArray, NDArray]:
        """Return each pair's group and share of it, and each group's first pair."""
        group = group_numbers(layout, kept, self.cell)
        weight = np.where(np.bincount(group, self.weight)[group] > 0, self.weight, 1.0)
        return group, weight / np.bincount(group, weight)[group], np.unique(group, True)[1]


def _untreated(layout: Layout) -> NDArray:
    """Return, for each cell, the one with every factor that has a control switched off, or -1."""
    everything = np.arange(layout.n_cells)
    rest = group_numbers(layout, [c for c in layout.columns if c not in layout.control], everything)
    off = np.ones(layout.n_cells, dtype=bool)
    for factor, level in layout.control.items():
        off &= layout.codes[factor] == layout.levels[factor].index(level)
    found = np.full(rest.max() + 1, -1)
    found[rest[off]] = everything[off]
    return found[rest]


def _sum_groups(values: NDArray, group: NDArray) -> NDArray:
    order = np.argsort(group, kind="stable")
    return np.add.reduceat(values[..., order], np.unique(group[order], True)[1], axis=-1)


def _describe(draws: NDArray, prob: float, p_zero: NDArray | None = None) -> dict[str, NDArray]:
    """Summarise (draw, effect) values. A known `p_zero` replaces the draws' estimate."""
    lower, upper = np.quantile(draws, [(1 - prob) / 2, (1 + prob) / 2], axis=0)
    negative, positive = (draws < 0).sum(axis=0), (draws > 0).sum(axis=0)
    if p_zero is None:
        p_zero = 1 - (negative + positive) / len(draws)
    share = np.where(negative + positive > 0, negative / np.maximum(negative + positive, 1), 0.5)
    return {
        "mean": draws.mean(axis=0),
        "sd": draws.std(axis=0),
        "lower": lower,
        "upper": upper,
        "p_negative": (1 - p_zero) * share,
        "p_zero": p_zero,
        "p_positive": (1 - p_zero) * (1 - share),
    }


def effects(
    idata: Any,
    factor: str,
    *,
    baseline: Any = None,
    average: bool | str | Iterable[str] = False,
    where: Where = None,
    prob: float = 0.95,
    var_name: str | None = None,
) -> pd.DataFrame:
    """Summarise the effect of a factor: its steps from level to level, or against a baseline.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of ``pm.sample`` or :func:`sample`.
    factor : str
        The factor; with a `baseline`, also a `by` column.
    baseline : optional
        The level to compare with; by default, the level below. It may be the factor's control. If
        no cell has that factor alone switched off, the cell with all of them off stands in.
    average : bool, str or list of str, default False
        The columns to average over, in proportion to their rows. True means all other factors.
    where : dict, optional
        The cells, as ``{column: level or list of levels}``. By default, all.
    prob : float, default 0.95
        The mass of the central interval.
    var_name : str, optional
        The partition, if there are several.

    Returns
    -------
    DataFrame
        A row per effect: its levels, the level it is set against (`versus`), then `mean`, `sd`,
        `lower`, `upper`, `p_negative`, `p_zero` (the same pool) and `p_positive`.
    """
    prob, result = probability(prob, "prob"), Result(idata, var_name)
    layout = result.layout
    [factor] = column_names(layout, [factor], "factor")
    if isinstance(average, bool):
        average = [name for name in layout.factors if name != factor and average]
    averaged = column_names(layout, average, "average")
    if factor in averaged:
        raise ValueError(f"An effect of {factor!r} cannot be averaged over it. Change `average`.")
    pairs = _Pairs.of(layout, factor, baseline, where)
    if not len(pairs.cell):
        raise ValueError(
            f"No selected cell has a level of {factor!r} to compare with. Check `where`, or pass a "
            "`baseline` such as the control level."
        )
    kept = [name for name in layout.columns if name not in averaged]
    group, share, first = pairs.groups(layout, kept)
    means = result.drawn_means
    draws = _sum_groups((means[:, pairs.cell] - means[:, pairs.versus]) * share, group)
    p_zero = None if averaged else same_pool(result, pairs.cell, pairs.versus)
    cells = layout.cells
    labels = cells[kept].iloc[pairs.cell[first]].reset_index(drop=True)
    versus = cells[factor].iloc[pairs.versus[first]].reset_index(drop=True)
    return beside(labels, {"versus": versus, **_describe(draws, prob, p_zero)})


def contrast(
    idata: Any,
    cells: Mapping[str, Any] | ArrayLike,
    versus: Mapping[str, Any] | None = None,
    *,
    prob: float = 0.95,
    var_name: str | None = None,
) -> pd.Series:
    """Summarise any linear combination of cell means.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of ``pm.sample`` or :func:`sample`.
    cells : dict or array
        ``{column: level or list of levels}`` for the plain average of those cells, or one
        coefficient for each row of ``design.cells``.
    versus : dict, optional
        The cells whose average is subtracted.
    prob : float, default 0.95
        The mass of the central interval.
    var_name : str, optional
        The partition, if there are several.

    Returns
    -------
    Series
        `mean`, `sd`, `lower`, `upper`, `p_negative`, `p_zero` and `p_positive`.
    """
    prob, result = probability(prob, "prob"), Result(idata, var_name)
    coefficients = _coefficients(result.layout, cells, "cells")
    if versus is not None:
        coefficients = coefficients - _coefficients(result.layout, versus, "versus")
    used = np.flatnonzero(coefficients)
    if not len(used):
        raise ValueError("Every coefficient of the contrast is zero. Compare different cells.")
    means, coefficients = result.drawn_means[:, used], coefficients[used]
    if abs(coefficients.sum()) < 1e-12 * np.abs(coefficients).sum():
        means = means - means[:, :1]
    draws = means @ coefficients
    # Coefficients that cancel within each pool leave only rounding.
    draws[np.abs(draws) <= 1e-12 * (np.abs(means) @ np.abs(coefficients))] = 0.0
    return pd.DataFrame(_describe(draws[:, None], prob)).iloc[0].rename("contrast")


def _coefficients(layout: Layout, cells: Any, argument: str) -> NDArray:
    if isinstance(cells, Mapping):
        chosen = select_cells(layout, cells, argument)
        return np.bincount(chosen, minlength=layout.n_cells) / len(chosen)
    values = np.asarray(cells)
    is_numeric = values.dtype.kind in "biuf" and np.isfinite(values).all()
    if not is_numeric or values.shape != (layout.n_cells,):
        raise ValueError(
            f"`{argument}` must be a dict of levels, or {layout.n_cells:,} finite coefficients in "
            "the order of `design.cells`."
        )
    return values.astype(float)


def confidence(
    idata: Any,
    factors: str | Iterable[str] | None = None,
    *,
    baseline: Mapping[str, Any] | None = None,
    edges: float | tuple[float, float] | None = None,
    where: Where = None,
    var_name: str | None = None,
) -> pd.DataFrame:
    """Split the posterior of each effect into five regions: zero, and small or large either side.

    This is the confidence measure c(t, I) of Fan, Pan and McCormick. The probabilities are
    averaged over the other factors, in proportion to their rows.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of ``pm.sample`` or :func:`sample`.
    factors : str or list of str, optional
        By default, all.
    baseline : dict, optional
        ``{factor: level}`` to compare with. By default the factor's control, or the level below.
    edges : float or (float, float), optional
        Where small effects become large. By default, two sds of all the effects on either side.
    where : dict, optional
        The cells, as ``{column: level or list of levels}``. By default, all.
    var_name : str, optional
        The partition, if there are several.

    Returns
    -------
    DataFrame
        The `by` columns, `factor`, `level` and `versus`, then `large_negative`, `small_negative`,
        `zero`, `small_positive` and `large_positive`, which sum to one. ``attrs["edges"]`` holds
        the edges.
    """
    result = Result(idata, var_name)
    layout, means = result.layout, result.drawn_means
    if baseline is not None and not isinstance(baseline, Mapping):
        raise TypeError("`baseline` must be a dict such as {'factor': level}.")
    column_names(layout, baseline or {}, "baseline")
    baselines = {**layout.control, **(baseline or {})}
    names = column_names(layout, layout.factors if factors is None else factors, "factors")
    found = [_Pairs.of(layout, name, baselines.get(name), where) for name in names]
    found = [pairs for pairs in found if len(pairs.cell)]
    if not found:
        raise ValueError(
            "No selected cell has a level to compare with. Check `factors` and `where`."
        )
    low, high = _default_edges(found, means) if edges is None else _read_edges(edges)

    tables, cells = [], layout.cells
    for pairs in found:
        draws = means[:, pairs.cell] - means[:, pairs.versus]
        below = [
            (draws < low).mean(0),
            (draws < 0).mean(0),
            (draws <= 0).mean(0),
            (draws <= high).mean(0),
        ]
        by = [name for name in layout.by if name != pairs.factor]
        group, share, first = pairs.groups(layout, [*by, pairs.factor])
        mass = _sum_groups(np.diff(below, axis=0, prepend=0, append=1) * share, group)
        levels = cells[pairs.factor].to_numpy(dtype=object)
        answers = {
            "factor": pairs.factor,
            "level": pd.Series(levels[pairs.cell[first]], dtype=object),
            "versus": pd.Series(levels[pairs.versus[first]], dtype=object),
            **dict(zip(REGIONS, mass, strict=True)),
        }
        tables.append(
            beside(cells[list(layout.by)].iloc[pairs.cell[first]].reset_index(drop=True), answers)
        )
    table = pd.concat(tables, ignore_index=True)
    table.attrs["edges"] = low, high
    return table


def _default_edges(found: list[_Pairs], means: NDArray) -> tuple[float, float]:
    moments = []
    for pairs in found:
        draws = means[:, pairs.cell] - means[:, pairs.versus]
        moments.append([draws.mean(axis=0), draws.var(axis=0), pairs.weight + 1e-9])
    mean, variance, weight = np.concatenate(moments, axis=1)
    spread = np.square(mean - np.average(mean, weights=weight)) + variance
    edge = 2 * float(np.sqrt(np.average(spread, weights=weight)))
    return -edge, edge


def _read_edges(edges: Any) -> tuple[float, float]:
    values = np.asarray(edges)
    if values.dtype.kind in "iuf" and values.ndim == 0:
        values = np.array([-values, values])
    if values.dtype.kind not in "iuf" or values.shape != (2,) or not values[0] <= 0 <= values[1]:
        raise ValueError(
            f"`edges` must be a positive number, or a negative and a positive one, got {edges!r}."
        )
    return float(values[0]), float(values[1])
