"""The posterior of each cell's mean."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.stats import gaussian_kde

from pymc_partitions.annealing.arguments import probability
from pymc_partitions.partitions.conditional import standard_errors
from pymc_partitions.partitions.pools import Pools
from pymc_partitions.results.mixtures import Mixtures
from pymc_partitions.results.reading import Result
from pymc_partitions.results.selection import Where, beside, select_cells

_COLUMNS = ("mean", "sd", "lower", "upper", "mcse", "p_empty")
# A variance between chains this many times that between their batches is no accident.
_STUCK = 5.0


def summary(idata: Any, prob: float = 0.95, *, var_name: str | None = None) -> pd.DataFrame:
    """Summarise the posterior of each cell's mean.

    With a conjugate likelihood and fixed hyperparameters this uses the weights and each cell's
    mixture of conditional posteriors, not the resampled draws. It is exact if the method was.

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
        ``design.cells`` with `mean`, `sd`, `lower`, `upper`, `mcse` (the Monte Carlo error of
        `mean`) and `p_empty` (the probability that the cell's pool has no rows). Its
        ``attrs["truncated"]`` tells whether the method left out part of the posterior.
    """
    prob = probability(prob, "prob")
    result = Result(idata, var_name)
    return summarize(result, prob, np.arange(result.layout.n_cells))


def summarize(result: Result, prob: float, cells: NDArray) -> pd.DataFrame:
    """Return the rows of the summary for the sorted `cells`."""
    layout, levels = result.layout, np.array([1 - prob, 1 + prob]) / 2
    table = np.zeros((len(_COLUMNS), layout.n_cells))
    for i, own, pools in _profiles(result, cells):
        span = layout.profiles[i].cells
        part = table[:, span]
        if result.targets is None:
            _from_draws(result, span.start + own, levels, table)
        else:
            for mixtures in _mixtures(result, i, own, pools):
                part[:4, mixtures.cells] = *mixtures.moments(), *mixtures.quantiles(levels)
            if result.method != "exact" and not result.is_truncated:
                part[4] = _mixture_errors(result, i, part[0])
        if not layout.n[span].all():
            empty = pools.only(pools.totals(layout.n[None, span])[0] == 0)
            part[5, own] = empty.together(own, own)
    frame = layout.cells.assign(**dict(zip(_COLUMNS, table, strict=True)))
    frame.attrs.update(method=result.method, truncated=result.is_truncated)
    return frame if len(cells) == layout.n_cells else frame.iloc[cells]


def _profiles(result: Result, cells: NDArray) -> Iterator[tuple[int, NDArray, Pools]]:
    """Yield each profile that holds some of `cells`, their places in it, and its pools."""
    for i, profile in enumerate(result.layout.profiles):
        first, stop = np.searchsorted(cells, (profile.cells.start, profile.cells.stop))
        if first < stop:
            yield i, cells[first:stop] - profile.cells.start, result.pools(i)


def _mixtures(result: Result, i: int, own: NDArray, pools: Pools) -> Iterator[Mixtures]:
    assert result.record.family is not None
    return Mixtures.chunks(result.record.family, result.layout.profiles[i].cells, pools, own)


def _mixture_errors(result: Result, i: int, mean: NDArray) -> NDArray:
    target, (states, weight) = result.targets[i], result.weighted(i)  # type: ignore[index]
    error = standard_errors(target, states, weight, result.group, mean)
    if not result.is_markov:
        return error
    chain = np.repeat(np.arange(len(result.states)), result.states.shape[1])
    return _admit_stuck_chains(error, standard_errors(target, states, weight, chain, mean))


def _admit_stuck_chains(by_batch: NDArray, by_chain: NDArray) -> NDArray:
    return np.where(by_chain > np.sqrt(_STUCK) * by_batch, by_chain, by_batch)


def draw_errors(result: Result, draws: NDArray) -> NDArray:
    """Return the Monte Carlo error of the means of (chain, draw, cell) Markov draws."""
    flat = draws.reshape(-1, draws.shape[2])
    flat = flat - flat.mean(axis=0)
    errors = []
    for firsts in (
        np.flatnonzero(np.diff(result.group, prepend=-1)),
        np.arange(0, len(flat), draws.shape[1]),
    ):
        squares = np.square(np.add.reduceat(flat, firsts) / len(flat)).sum(axis=0)
        errors.append(np.sqrt(squares * len(firsts) / (len(firsts) - 1 or np.nan)))
    return _admit_stuck_chains(*errors)


def _from_draws(result: Result, cells: NDArray, levels: NDArray, table: NDArray) -> None:
    means = result.needed_means()
    for chunk in np.array_split(cells, 1 + len(cells) * len(result.group) // 2**22):
        draws = means[..., chunk]
        table[:2, chunk] = draws.mean(axis=(0, 1)), draws.std(axis=(0, 1))
        table[2:4, chunk] = np.quantile(draws, levels, axis=(0, 1))
        table[4, chunk] = draw_errors(result, draws)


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
        The partition, if there are several.

    Returns
    -------
    DataFrame
        A row for each cell and point: the cell's levels, then `value`, `cdf` and `pdf`.
    """
    points = np.atleast_1d(np.asarray(x, dtype=float))
    if points.ndim > 1 or np.isnan(points).any():
        raise ValueError("`x` must be a number or a flat list of numbers, without NaN.")
    result = Result(idata, var_name)
    layout, cells = result.layout, select_cells(result.layout, where)
    cdf, pdf = np.empty((2, len(cells), len(points)))
    if result.targets is None:
        for row, cell in enumerate(cells):
            draws = np.sort(result.needed_means()[..., cell].ravel())
            cdf[row] = np.searchsorted(draws, points, side="right") / len(draws)
            pdf[row] = gaussian_kde(draws)(points)
    else:
        for i, own, pools in _profiles(result, cells):
            for mixtures in _mixtures(result, i, own, pools):
                rows = np.searchsorted(cells, layout.profiles[i].cells.start + mixtures.cells)
                for k, point in enumerate(points):
                    cdf[rows, k] = mixtures.average(
                        mixtures.family.cdf(point, mixtures.a, mixtures.b)
                    )
                    pdf[rows, k] = mixtures.average(
                        mixtures.family.pdf(point, mixtures.a, mixtures.b)
                    )
    labels = layout.cells.drop(columns="n").iloc[np.repeat(cells, len(points))]
    answers = {"value": np.tile(points, len(cells)), "cdf": cdf.ravel(), "pdf": pdf.ravel()}
    return beside(labels.reset_index(drop=True), answers)
