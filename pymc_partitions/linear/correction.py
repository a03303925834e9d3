"""A quadratic in each row's predictor that stands in for its likelihood, and its error."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_partitions.annealing.workers import checkpoint
from pymc_partitions.linear.algebra.rows import Terms, add_errors
from pymc_partitions.linear.algebra.tables import Products
from pymc_partitions.linear.families import Family
from pymc_partitions.linear.products import Predictor, Rows

# Predictors of this many entries stay in the processor's cache.
_ENTRIES_AT_ONCE = 2**15
_ENTRIES_PER_CALL = 2**22
# Beyond this the negative binomial is a Poisson, and its log likelihood loses its digits.
_MAX_LOG_ALPHA = 16.0
_MOST_WALLS = 500


class TrueLikelihood:
    """Rows that are not Normal. Those with the same predictor are merged.

    `dispersion` is the place of log alpha among the scales, if the family has it.
    """

    def __init__(
        self,
        family: Family,
        predictor: Predictor,
        rows: Rows,
        y: NDArray,
        n: NDArray,
        offset: NDArray,
        dispersion: int | None,
    ) -> None:
        self.family, self.predictor, self._dispersion = family, predictor, dispersion
        merged, first = _distinct([rows.cell, *rows.groups, offset, *rows.covariates])
        sums = np.bincount(merged, y), np.bincount(merged, n)
        large = 0 * first if predictor.large is None else rows.groups[predictor.large][first]
        order = np.lexsort((*sums, large))
        self.rows, self.offset = rows.take(first[order]), offset[first[order]]
        self.y, self.n = (each[order] for each in sums)
        places = zip(predictor.groups, self.rows.groups, strict=True)
        self.terms = Terms(
            family.kind,
            self.rows.cell.astype(np.uint32),
            np.ascontiguousarray(self.rows.covariates),
            int(predictor.covariates.start),
            np.array([s.start + g for s, g in places], np.uint32).reshape(-1, len(first)),
            large[order].astype(np.int64),
            self.y,
            self.n,
            self.offset,
        )
        kind, first = _distinct([y, n])
        self._outcomes = y[first], n[first], np.bincount(kind)

    @cached_property
    def walls(self) -> NDArray:
        """The basis's row for each cell without events or without failures, pointing outwards."""
        basis = self.predictor.basis
        y, n = (np.bincount(self.rows.cell, x, basis.layout.n_cells) for x in (self.y, self.n))
        side = (n > 0) * (1.0 * (y == n) * self.family.has_trials - (y == 0))
        side[np.flatnonzero(side)[_MOST_WALLS:]] = 0
        walls, places = np.zeros((np.count_nonzero(side), basis.n_columns)), np.cumsum(side != 0)
        for cells, columns, values in basis.blocks(side != 0):
            walls[places[cells] - 1, columns] = side[cells, None] * values
        return walls

    def alpha(self, scales: NDArray) -> NDArray:
        if self._dispersion is None:
            return np.ones((len(scales), 1))
        return np.exp(np.clip(scales[:, self._dispersion, None], -50, _MAX_LOG_ALPHA))

    def remainder(self, scales: NDArray) -> NDArray:
        y, n, count = self._outcomes
        return self.family.remainder(y, n, self.alpha(scales)) @ count

    def predictors(self, coefficients: NDArray) -> Iterator[tuple[slice, NDArray]]:
        """Yield a few draws at a time, with their predictors less the offset."""
        step = max(1, _ENTRIES_AT_ONCE // len(self.y))
        for first in range(0, len(coefficients), step):
            checkpoint()
            draws = slice(first, first + step)
            yield draws, self.predictor.predict(self.rows, coefficients[draws])

    def approximate(
        self, coefficients: NDArray, scales: NDArray, least: NDArray | float = 0.0
    ) -> "Approximation":
        """Regress each row's slope on its predictor over some draws; at one draw, differentiate.

        Over posterior draws that matches the variances, also where a cell without events makes
        the likelihood a wall. The average curvature would be too confident there.
        """
        # On the low side, since a stand-in that is too narrow traps a chain.
        alpha = self.alpha((scales.mean(axis=0) - scales.std(axis=0))[None])
        sums = np.zeros((3, len(self.y)))
        center = self.predictor.predict(self.rows, coefficients.mean(axis=0)[None])
        central_slope, curvature = self.family.slopes(self.y, self.n, center + self.offset, alpha)
        for _, eta in self.predictors(coefficients):
            rise = self.family.slopes(self.y, self.n, eta + self.offset, alpha)[0] - central_slope
            eta -= center
            sums += rise.sum(axis=0), (rise * eta).sum(axis=0), np.square(eta).sum(axis=0)
        slope = central_slope[0] + sums[0] / len(coefficients)
        weight = np.where(sums[2] > 1e-12, -sums[1] / np.maximum(sums[2], 1e-12), curvature[0])
        weight = np.maximum(weight, least)
        return Approximation(self, weight, slope + weight * center[0])


@dataclass(frozen=True)
class Approximation:
    """The log likelihood total * eta - weight * eta^2 / 2, with eta net of the offset."""

    truth: TrueLikelihood
    weight: NDArray
    total: NDArray

    def refitted(self, coefficients: NDArray, scales: NDArray) -> "Approximation":
        # A few draws can miss a wall altogether, so no weight falls too far at once.
        return self.truth.approximate(coefficients, scales, 0.25 * self.weight)

    def products(self) -> Products:
        return self.truth.predictor.products(self.truth.rows, self.weight, self.total)

    def errors(self, coefficients: NDArray, scales: NDArray) -> NDArray:
        """Return the true log likelihood less this one, as (draw, group of the large grouping)."""
        truth, predictor = self.truth, self.truth.predictor
        errors = np.zeros((len(scales), max(predictor.size - predictor.n_dense, 1)))
        alpha, eta = truth.alpha(scales).ravel(), np.empty(len(truth.y))
        step = max(1, _ENTRIES_PER_CALL // (len(eta) + predictor.basis.layout.n_cells))
        for at in (slice(first, first + step) for first in range(0, len(scales), step)):
            checkpoint()
            own = np.ascontiguousarray(coefficients[at])
            draws = predictor.basis.means(own), own, alpha[at]
            add_errors(truth.terms, self.weight, self.total, *draws, eta, errors[at])
        errors[:, 0] += truth.remainder(scales)
        return np.where(np.isnan(errors), -np.inf, errors)


def _distinct(columns: list[NDArray]) -> tuple[NDArray, NDArray]:
    """Number the distinct rows in sorted order, and return one place of each."""
    number = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        codes, values = pd.factorize(column, sort=True)
        number, distinct = pd.factorize(number * len(values) + codes, sort=True)
        if len(distinct) == len(number):
            break
    first = np.empty(number.max() + 1, dtype=np.int64)
    first[number] = np.arange(len(number))
    return number, first
