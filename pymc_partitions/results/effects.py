"""Differences between cells: a factor's effects, and any contrast."""

from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pymc_partitions.annealing.arguments import probability
from pymc_partitions.design import Layout
from pymc_partitions.results.pairs import Pairs
from pymc_partitions.results.selection import Where, beside, column_names, select_cells, sum_groups
from pymc_partitions.storage.reading import Result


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
    pairs = Pairs.of(layout, factor, baseline, where)
    if not len(pairs.cell):
        raise ValueError(
            f"No selected cell has a level of {factor!r} to compare with. Check `where`, or pass a "
            "`baseline` such as the control level."
        )
    kept = [name for name in layout.columns if name not in averaged]
    group, share, first = pairs.groups(layout, kept)
    means = result.posterior.drawn_means
    draws = sum_groups((means[:, pairs.cell] - means[:, pairs.versus]) * share, group)
    p_zero = None if averaged else result.posterior.same_pool(pairs.cell, pairs.versus)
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
    means, coefficients = result.posterior.drawn_means[:, used], coefficients[used]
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
