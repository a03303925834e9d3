"""The posterior of each cell's mean."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pymc_partitions.annealing.arguments import probability
from pymc_partitions.design import Layout
from pymc_partitions.results.scales import as_type
from pymc_partitions.results.selection import Where, beside, cell_levels, select_cells
from pymc_partitions.results.support import cell_table
from pymc_partitions.storage.reading import Result

_COLUMNS = ("mean", "sd", "lower", "upper", "mcse", "p_empty")


def summary(
    idata: Any, prob: float = 0.95, *, type: str | None = None, var_name: str | None = None
) -> pd.DataFrame:
    """Summarise the posterior of each cell's mean.

    With a conjugate likelihood and fixed hyperparameters this uses the weights and each cell's
    mixture of conditional posteriors, not the resampled draws. It is exact if the method was.
    The means leave out any offset.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of ``pm.sample`` or :func:`sample`.
    prob : float, default 0.95
        The mass of the central interval.
    type : {"response"}, optional
        If the outcome is a plain logarithm, as in ``np.log(y) ~ ...``, gives geometric means in the
        unit of `y`, as emmeans does. `sd` is then `mean` times the sd of the natural logarithm.
        Other transforms are refused, and an untransformed outcome is on that scale already.
    var_name : str, optional
        The name of the means or of their partition, if there are several.

    Returns
    -------
    DataFrame
        ``design.cells``, any `trials` or `exposure`, then `mean`, `sd`, `lower`, `upper`, `mcse`
        (the Monte Carlo error of `mean`) and `p_empty` (the probability that the cell's pool has
        no data). ``attrs["truncated"]`` tells whether the method left out part of the posterior.
    """
    prob = probability(prob, "prob")
    result = Result(idata, var_name, group=None)
    found = summarize(result, prob, np.arange(result.layout.n_cells), type)
    frame = beside(cell_table(result), dict(found))
    method = "prior" if result.group == "prior" else result.method
    frame.attrs.update(method=method, truncated=result.sample.truncated)
    return frame


def summarize(result: Result, prob: float, cells: NDArray, type: str | None = None) -> pd.DataFrame:
    """Return the summary's figures for the sorted `cells`, without their levels."""
    levels, parts = np.array([1 - prob, 1 + prob]) / 2, []
    for i, own in _by_profile(result.layout, cells):
        found = result.posterior.describe_cells(i, own, levels)
        p_empty = result.posterior.p_empty(i, own)
        parts.append([found.mean, found.sd, *found.quantiles, found.mcse, p_empty])
    table = dict(zip(_COLUMNS, np.concatenate(parts, axis=1), strict=True))
    return pd.DataFrame(as_type(result, type, table), cells)


def _by_profile(layout: Layout, cells: NDArray) -> Iterator[tuple[int, NDArray]]:
    """Yield each profile that holds some of the sorted `cells`, and their places in it."""
    for i, profile in enumerate(layout.profiles):
        first, stop = np.searchsorted(cells, (profile.cells.start, profile.cells.stop))
        if first < stop:
            yield i, cells[first:stop] - profile.cells.start


def cell_distribution(
    idata: Any, x: ArrayLike, *, where: Where = None, var_name: str | None = None
) -> pd.DataFrame:
    """Evaluate the posterior distribution function and density of cell means.

    They come from the weighted mixture of conditional posteriors. Where the means depend on other
    unknowns, they are the draws' empirical distribution and a kernel density estimate.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of ``pm.sample`` or :func:`sample`.
    x : float or array
        Where to evaluate them.
    where : dict, optional
        The cells, as ``{column: level or list of levels}``. By default, all.
    var_name : str, optional
        The name of the means or of their partition, if there are several.

    Returns
    -------
    DataFrame
        A row for each cell and point: the cell's levels, then `value`, `cdf` and `pdf`.
    """
    points = np.atleast_1d(np.asarray(x, dtype=float))
    if points.ndim > 1 or np.isnan(points).any():
        raise ValueError("`x` must be a number or a flat list of numbers, without NaN.")
    result = Result(idata, var_name, group=None)
    layout, cells = result.layout, select_cells(result.layout, where)
    found = [result.posterior.distribution(i, own, points) for i, own in _by_profile(layout, cells)]
    cdf, pdf = np.concatenate(found, axis=1)
    labels = cell_levels(layout, layout.columns, np.repeat(cells, len(points)))
    answers = {"value": np.tile(points, len(cells)), "cdf": cdf.ravel(), "pdf": pdf.ravel()}
    return beside(labels, answers)
