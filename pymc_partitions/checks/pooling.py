"""The partition to check: the best one, also where sigma, covariates or the prior are unknown.

Nothing here draws from the run's generator, so a check changes no draw.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.checks.regression import PooledRows, regress
from pymc_partitions.conjugate.families import normal
from pymc_partitions.conjugate.families.base import PoolFamily
from pymc_partitions.conjugate.families.normal import NormalPrior
from pymc_partitions.conjugate.search.local import climb
from pymc_partitions.conjugate.target import PoolTarget, make_targets
from pymc_partitions.design import Layout
from pymc_partitions.partitions.lattice import label_cells

_ROUNDS, _STARTS = 4, 4
# On the log or logit scale, a prior that is wider says nothing more.
_WIDEST_VARIANCE = 4.0


@dataclass(frozen=True)
class PoolPriors:
    """The model's priors. Of what is not known, only the shape across cells counts."""

    pools: NormalPrior
    penalty: float
    knows_mu: bool
    knows_width: bool
    knows_noise: bool


def best_pools(layout: Layout, targets: Sequence[PoolTarget]) -> tuple[NDArray, float]:
    """Return each cell's pool in the best partition that climbing finds, and its log posterior."""
    pools, total = np.empty(layout.n_cells, dtype=np.int64), 0.0
    for profile, target in zip(layout.profiles, targets, strict=True):
        best = climb(target, _STARTS)
        label_cells(target.shape, best.states[0], pools[profile.cells])
        pools[profile.cells] += profile.cells.start
        total += best.scores[0] + target.log_constant
    return pools, total


def profiled_pools(
    layout: Layout, rows: PooledRows, priors: PoolPriors
) -> tuple[NDArray, PoolFamily]:
    """Fit the unknowns and the partition in turn. Return the pools, and the family behind them."""
    rows = rows.by_cell()
    priors = _estimate(rows, priors)
    sizes = [profile.cells.stop - profile.cells.start for profile in layout.profiles]
    starts = [np.repeat([profile.cells.start for profile in layout.profiles], sizes)]
    if rows.link == "identity":
        # A large sigma and few cuts can hold each other in place.
        starts.append(np.arange(layout.n_cells))
    found = []
    for pools in starts:
        for _ in range(_ROUNDS):
            family, within = _given_pools(rows, pools, priors)
            earlier = pools
            pools, score = best_pools(layout, make_targets(layout, family, priors.penalty))
            if np.array_equal(pools, earlier):
                break
        found.append((score + within, pools, family))
    return max(found, key=lambda each: each[0])[1:]


def _estimate(rows: PooledRows, priors: PoolPriors) -> PoolPriors:
    """Take the prior's unknown centre and width from the cells' raw values."""
    prior = priors.pools
    if not priors.knows_mu:
        prior = replace(prior, mu=rows.overall())
    if not priors.knows_width:
        fit = regress(rows, np.zeros(len(rows.y), dtype=np.int64), rows.covariates, prior.mu, 1e-6)
        slope, weight = (np.bincount(rows.cell, part) for part in rows.slopes(fit.predictor))
        cells = np.flatnonzero(weight > 0)
        distance = fit.values[0] + slope[cells] / weight[cells] - prior.mu
        precision = np.where(prior.precision > 0, prior.precision, prior.empty_precision)
        spread = max(float(np.mean(precision[cells] * np.square(distance))), 1e-12)
        if rows.link != "identity":
            spread = min(spread, _WIDEST_VARIANCE * prior.empty_precision)
        prior = _widened(prior, spread)
    return replace(priors, pools=prior)


def _widened(prior: NormalPrior, factor: float) -> NormalPrior:
    return NormalPrior(prior.mu, prior.precision / factor, prior.empty_precision / factor)


def _given_pools(rows: PooledRows, pools: NDArray, priors: PoolPriors) -> tuple[PoolFamily, float]:
    """Return a Normal family around the fit of these pools, and the log likelihood within rows."""
    prior = priors.pools
    used, pool = np.unique(pools[rows.cell], return_inverse=True)
    precision = np.bincount(pools, prior.precision)[used]
    precision = np.where(precision > 0, precision, prior.empty_precision)
    # The g-prior's width is in units of sigma; any other is of no use until sigma is known.
    is_relative = priors.knows_width and bool(prior.precision.any())
    shrinks = priors.knows_noise or is_relative
    fit = regress(rows, pool, rows.covariates, prior.mu, precision if shrinks else 0.0)
    variance = 1.0
    if not priors.knows_noise:
        squares = rows.deviance(fit.predictor) + rows.spare_squares
        freedom = len(pool) + rows.spare_freedom - rows.covariates.shape[1]
        if is_relative:
            squares += precision @ np.square(fit.values - prior.mu)
        else:
            freedom -= len(used)
        # A perfect fit says nothing of sigma, which is then taken from the whole spread.
        whole = rows.deviance(rows.overall() + rows.offset)
        if freedom < 1 or squares <= 1e-26 * whole:
            squares, freedom = whole or 1.0, len(pool)
        variance = squares / freedom
        prior = _widened(prior, variance) if is_relative else prior
    slope, weight = rows.slopes(fit.predictor)
    weight = np.maximum(weight, 1e-100)
    working = fit.values[pool] + slope / weight
    within = -0.5 * (rows.spare_freedom * np.log(variance) + rows.spare_squares / variance)
    return normal.from_rows(rows.cell, working, np.sqrt(variance / weight), prior), float(within)
