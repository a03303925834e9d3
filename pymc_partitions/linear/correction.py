"""A Gaussian approximation of each row's likelihood, and its error."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_partitions.annealing.workers import checkpoint
from pymc_partitions.families import Family
from pymc_partitions.linear import tuning
from pymc_partitions.linear.algebra.rows import Sorted, predict_rows
from pymc_partitions.linear.algebra.tables import Products
from pymc_partitions.linear.products import Predictor, Rows
from pymc_partitions.linear.scales import Scales


class TrueLikelihood:
    """Rows that are not Normal. Those with the same predictor are merged, if the family allows."""

    def __init__(
        self,
        family: Family,
        predictor: Predictor,
        rows: Rows,
        y: NDArray,
        n: NDArray,
        offset: NDArray,
        scales: Scales,
    ) -> None:
        self.family, self.predictor, self._scales = family, predictor, scales
        apart = [] if family.merges else [np.arange(len(y))]
        merged, first = _distinct([*apart, rows.cell, *rows.groups, offset, *rows.covariates])
        sums = np.bincount(merged, y), np.bincount(merged, n)
        large = 0 * first if predictor.large is None else rows.groups[predictor.large][first]
        order = np.lexsort((*sums, large))
        self.rows, self.offset = rows.take(first[order]), offset[first[order]]
        self.y, self.n = (each[order] for each in sums)
        places = zip(predictor.groups, self.rows.groups, strict=True)
        self.design = Sorted(
            self.rows.cell.astype(np.uint32),
            np.ascontiguousarray(self.rows.covariates),
            int(predictor.covariates.start),
            np.array([s.start + g for s, g in places], np.uint32).reshape(-1, len(first)),
            np.append(np.unique(large[order], return_index=True)[1], len(order)),
        )
        self.groups = np.unique(large)
        kind, first = _distinct([y, n])
        self._outcomes = y[first], n[first], np.bincount(kind)

    @cached_property
    def separated(self) -> NDArray:
        """The basis's row for each cell without events or without failures, pointing outwards."""
        basis = self.predictor.basis
        y, n = (np.bincount(self.rows.cell, x, basis.layout.n_cells) for x in (self.y, self.n))
        side = (n > 0) * self.family.separation(y, n)
        side[np.flatnonzero(side)[tuning.MOST_SEPARATED :]] = 0
        outwards, places = np.zeros((np.count_nonzero(side), basis.n_columns)), np.cumsum(side != 0)
        for cells, columns, values in basis.blocks(side != 0):
            outwards[places[cells] - 1, columns] = side[cells, None] * values
        return outwards

    def given(self, scales: NDArray) -> dict[str, NDArray]:
        return self._scales.named(scales)

    def remainder(self, scales: NDArray) -> NDArray:
        y, n, count = self._outcomes
        return self.family.remainder(y, n, self.given(scales)) @ count

    def predictors(self, coefficients: NDArray) -> Iterator[tuple[slice, NDArray]]:
        """Yield a few draws at a time, with their predictors less the offset."""
        step = max(1, tuning.CACHED // len(self.y))
        for first in range(0, len(coefficients), step):
            checkpoint()
            draws = slice(first, first + step)
            yield draws, self.predictor.predict(self.rows, coefficients[draws])

    def approximate(
        self, coefficients: NDArray, scales: NDArray, least: NDArray | float = 0.0
    ) -> "Approximation":
        """Regress each row's slope on its predictor over some draws; at one draw, differentiate.

        Over posterior draws that matches the variances, also where a cell without events makes
        the likelihood flat on one side. The average curvature would be too confident there.
        """
        # On the low side, since a approximation that is too narrow traps a chain.
        given = self.given((scales.mean(axis=0) - scales.std(axis=0))[None])
        sums = np.zeros((3, len(self.y)))
        center = self.predictor.predict(self.rows, coefficients.mean(axis=0)[None])
        central_slope, curvature = self.family.slopes(self.y, self.n, center + self.offset, given)
        for _, eta in self.predictors(coefficients):
            rise = self.family.slopes(self.y, self.n, eta + self.offset, given)[0] - central_slope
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
        return self.truth.approximate(coefficients, scales, tuning.LEAST_KEPT * self.weight)

    def products(self) -> Products:
        return self.truth.predictor.products(self.truth.rows, self.weight, self.total)

    def errors(self, coefficients: NDArray, scales: NDArray) -> NDArray:
        """Return the true log likelihood less this one, as (draw, group of the large grouping)."""
        truth, predictor = self.truth, self.truth.predictor
        errors = np.zeros((len(scales), max(predictor.size - predictor.n_dense, 1)))
        step = max(1, tuning.CACHED // (len(truth.y) + predictor.basis.layout.n_cells))
        for at in (slice(first, first + step) for first in range(0, len(scales), step)):
            checkpoint()
            own, given = np.ascontiguousarray(coefficients[at]), truth.given(scales[at])
            eta, approximate = (np.empty((len(own), len(x))) for x in (truth.y, truth.groups))
            inputs = self.weight, self.total, truth.offset, predictor.basis.means(own), own
            predict_rows(truth.design, *inputs, eta, approximate)
            true = truth.family.totals(truth.y, truth.n, eta, given, truth.design.runs)
            errors[at, truth.groups] = true - approximate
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
