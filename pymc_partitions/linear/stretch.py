"""Steps that tower over the noise get a wider prior of their own.

With one Normal scale for all steps, a single huge step makes that scale huge. A small real step
then pays so much for its cut that it is reported as exactly zero. A heavy-tailed prior would cure
that at the price of a scale for every step. But the harm comes only from steps whose size is
beyond doubt, so their scales are read off an additive fit instead.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import ndtri, stdtrit

from pymc_partitions.linear.basis import StepBasis
from pymc_partitions.linear.target import Target

# A step is stretched beyond this many typical standard errors, and this many of its own.
_TYPICAL_ERRORS, _OWN_ERRORS = 4.0, 2.0
# Below 1, so that a true zero still becomes certain as rows are added.
_POWER = 0.9
_SURE = 0.995
# An interaction takes this power of its largest step's stretch.
_INHERITED = 0.4
# The additive fit's prior precisions, relative to a row's.
_GROUP_RIDGE, _NORMAL_RIDGE, _LINK_RIDGE = 0.25, 1e-8, 0.04


def find_stretch(target: Target, basis: StepBasis) -> NDArray:
    """Return each column's factor on its prior sd.

    With Normal rows it also shrinks the unit, to the sd that the outcome would have without its
    profiles, covariates, groups and the excess of its large steps.
    """
    stretch, main = np.ones(basis.n_columns), np.flatnonzero(basis.orders == 1)
    if not len(main) or (fit := _fit_additive(target, main)) is None:
        return stretch
    estimate, covariance, residual = fit
    size, error, level = np.abs(estimate), np.sqrt(covariance.diagonal()), basis.level[main, 0]
    for axis in basis.groupings.axes:
        if not axis.is_ordered:
            # Its groups share a prior, and only their distances from one another count.
            own = np.flatnonzero((level >= axis.levels.start) & (level < axis.levels.stop))
            block = covariance[np.ix_(own, own)]
            variance = np.maximum(block.diagonal() - 2 * block.mean(axis=0) + block.mean(), 1e-300)
            size[own] = np.sqrt(np.cov(estimate[own], aweights=variance.min() / variance))
            error[own] = np.sqrt(np.median(variance))
    limit = np.maximum(_TYPICAL_ERRORS * np.median(error), _OWN_ERRORS * error)
    by_level = np.ones(basis.groupings.n_levels)
    by_level[level] = np.maximum(size / limit, 1) ** _POWER
    is_used = np.arange(basis.level.shape[1]) < basis.orders[:, None]
    stretch = np.where(is_used, by_level[basis.level], 1).max(axis=1)
    stretch[basis.orders > 1] **= _INHERITED
    if target.n_rows:
        kept = estimate / stretch[main]
        squares = residual + kept @ target.products.gram[np.ix_(main, main)] @ kept
        stretch[basis.orders > 0] *= min(np.sqrt(squares / target.squares), 1.0)
    # Rounded, so that the model is the very same whatever the outcome's origin and unit.
    return np.exp(np.log(stretch).round(3))


def _fit_additive(target: Target, main: NDArray) -> tuple[NDArray, NDArray, float] | None:
    """Return the main effects, their covariance and the residual squares; None if saturated."""
    predictor, products, basis = target.predictor, target.products, target.predictor.basis
    shared = np.arange(basis.n_columns, predictor.n_dense + 1)
    used = np.concatenate([main, basis.bounds[:-1], shared])
    crossed, weight = products.by_group[used], products.group_weight
    gram = products.gram[np.ix_(used, used)] - crossed / (weight + _GROUP_RIDGE) @ crossed.T
    ridge = _NORMAL_RIDGE if target.n_rows else _LINK_RIDGE
    ridges = np.where(used[:-1] < predictor.covariates.stop, ridge, _GROUP_RIDGE)
    ridges += 1e-12 * gram.diagonal()[:-1]
    covariance = np.linalg.inv(gram[:-1, :-1] + np.diag(ridges))
    estimate = covariance @ gram[-1, :-1]
    residual = target.squares + gram[-1, -1] - estimate @ gram[-1, :-1]
    if target.n_rows:
        freedom = target.n_rows - np.sum(1 - ridges * covariance.diagonal())
        freedom -= np.sum(weight / (weight + _GROUP_RIDGE))
        if freedom < 2 or residual <= 0:
            return None
        # With few degrees of freedom, the noise may only seem small.
        covariance *= residual / freedom * (stdtrit(freedom, _SURE) / ndtri(_SURE)) ** 2
    return estimate[: len(main)], covariance[: len(main), : len(main)], float(residual)
