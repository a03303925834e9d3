"""Which of an unordered factor's levels resemble each other, by the pilots or by the rows."""

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.linear import tuning
from pymc_partitions.linear.algebra.tables import LongFactor
from pymc_partitions.linear.target import Target


def liking(labels: NDArray) -> NDArray:
    """Return how much more often than most each pair of levels was pooled, as odds."""
    (n, size), apart = labels.shape, 1 - np.eye(labels.shape[1])
    counts = sum(own[:, None] == own for own in labels) * apart
    totals = counts.sum(axis=1) + 1
    usual = totals.sum() / (apart.sum() * (n + 1))
    # Among many levels a pair is seldom seen, but levels that share their mates are alike.
    smooth = (np.square(counts @ counts) + 1e-9) * apart
    for _ in range(4):
        factor = np.sqrt(totals / smooth.sum(axis=1))
        smooth *= factor * factor[:, None]
    weight = min(tuning.SEEN_PAIRS / usual, size * n / 20)
    share = (counts + weight * (0.9 * smooth / (n + 1) + 0.1 * usual)) / (n + weight)
    return share / np.maximum(1 - share, 0.02) / usual


class Traits:
    """What the rows say of each level of a long factor, with all other coefficients at their mean.

    A *trait* is a sum of a level's coefficients, such as its average, or its liking for some sites.
    The traits are independent in the prior and in the average level's rows. Each (level, trait) has
    an estimate in `values` and its variance in `errors`, in prior sds at the pilots' mean scales.
    """

    def __init__(
        self, target: Target, factor: LongFactor, groupings: NDArray, scales: NDArray
    ) -> None:
        self._scales, center = target.scales, scales.mean(axis=0, keepdims=True)
        self._sds, self._sigma = target.scales.sds(center)
        by_term = _covariances(target, factor, groupings, self._sds[0])
        grams, gradient, held = _level_rows(target, factor, center)
        grams, gradient = grams / self._sigma**2, gradient / self._sigma**2
        variances, ways = np.linalg.eigh(by_term.sum(axis=0))
        is_used = variances > 1e-12 * variances.max()
        root = ways[:, is_used] * np.sqrt(variances[is_used])
        strengths, ways = np.linalg.eigh(root.T @ grams.mean(axis=0) @ root)
        ways = ways[:, strengths >= min(tuning.LEAST_TRAIT, strengths.max(initial=0.0))]
        traits, inverse = root @ ways, ways.T @ (root.T / variances[is_used, None])
        self.errors = 1 / np.maximum(np.einsum("sj,lsj->lj", traits, grams @ traits), 1e-6)
        self.values = held @ inverse.T + gradient @ traits * self.errors
        self._shares = np.einsum("js,tsj->tj", inverse, by_term @ inverse.T)
        # However few of the levels have fallen in this order, they are spread as all of them are.
        strongest = (self.values / (1 + self.errors))[:, -1:].sum(axis=1)
        golden = (0.5 + np.arange(len(held)) * (5**0.5 - 1) / 2) % 1
        self.order = np.argsort(strongest)[np.argsort(np.argsort(golden))]

    def units(self, scales: NDArray) -> NDArray:
        """Return what multiplies values and errors at these scales, as (state, 2, trait)."""
        sds, sigma = self._scales.sds(scales)
        prior, units = (
            np.square(sds / self._sds) @ self._shares,
            np.empty((len(sds), 2, self.values.shape[1])),
        )
        units[:, 0], units[:, 1] = prior**-0.5, np.square(sigma / self._sigma)[:, None] / prior
        return np.minimum(np.maximum(units, 1e-6), 1e6)


def _covariances(target: Target, factor: LongFactor, groupings: NDArray, sds: NDArray) -> NDArray:
    """Return each term's prior covariance of a level's products, which may share a coefficient."""
    columns, partners = target.predictor.columns, factor.partners
    level, stride = columns.level[partners], columns.stride[partners]
    back = level - groupings[:, level]
    lead, is_on = partners - (stride * back).sum(axis=2), ((back == 0) | (stride > 0)).all(axis=2)
    shared = ((lead[:, None] == lead[..., None]) & is_on[:, None] & is_on[..., None]).mean(axis=0)
    is_own = columns.term[factor.own[0]] == np.arange(len(sds))[:, None]
    return shared * is_own[:, None] * sds[:, None, None] ** 2


def _level_rows(
    target: Target, factor: LongFactor, scales: NDArray
) -> tuple[NDArray, NDArray, NDArray]:
    """Return each level's uncentred Gram matrix, gradient and coefficients, with none pooled."""
    noise = np.zeros((1, 1, target.predictor.size))
    held = target.fit(target.groupings.position[None], scales, noise).coefficients[:, 0]
    gram, gradient = target.products.gram[0], target.products.gradient(held)[0]
    own, partners, share = factor.own, factor.partners, 0.5**0.5 / len(factor.own)
    crossed = gram[own[..., None], partners] + share / 2 * gram[partners[:, None], partners]
    grams = gram[own[..., None], own[:, None]] + share * (crossed + crossed.swapaxes(1, 2))
    return grams, gradient[own] + share * gradient[partners], held[0, own]
