"""A Gaussian approximation of each row's likelihood, and its error."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing.workers import checkpoint
from pymc_partitions.design.profiles import distinct_rows
from pymc_partitions.families import Family
from pymc_partitions.families.base import SIGMA
from pymc_partitions.linear import tuning
from pymc_partitions.linear.algebra.elimination import Products
from pymc_partitions.linear.algebra.rows import Sorted, predict_rows
from pymc_partitions.linear.likelihood import Gradient, Likelihood, Points
from pymc_partitions.linear.predictor import Predictor
from pymc_partitions.linear.products import CrossProducts
from pymc_partitions.linear.rows import SparseRows
from pymc_partitions.linear.scales import Scales


class TrueLikelihood:
    """Rows that are not Normal. Those with the same predictor are merged, if the family allows."""

    def __init__(
        self,
        family: Family,
        predictor: Predictor,
        rows: SparseRows,
        y: NDArray,
        n: NDArray,
        offset: NDArray,
        data: Mapping[str, NDArray],
        scales: Scales,
    ) -> None:
        self.family, self.predictor, self.scales = family, predictor, scales
        apart = [] if family.merges else [np.arange(len(y))]
        merged, first = distinct_rows([*apart, offset, *data.values(), *rows.columns()])
        sums = np.bincount(merged, y), np.bincount(merged, n)
        block = rows.blocks(predictor)[first]
        order = np.lexsort((*sums, block))
        self.rows, self.offset = rows.take(first[order]), offset[first[order]]
        self.y, self.n = (each[order] for each in sums)
        self._data = {name: own[first[order]] for name, own in data.items()}
        self.blocks, starts = np.unique(block[order], return_index=True)
        self.sorted = _sort(predictor, self.rows, np.append(starts, len(order)))
        self.cross, self._outcomes = CrossProducts(predictor, self.rows), family.distinct(y, n)
        self._unmerged = (y, n, np.argsort(order)[merged]) if family.has_noise else None

    @cached_property
    def is_separated(self) -> bool:
        """Whether a cell has no events or no failures, so that it is flat on one side."""
        y, n = (np.bincount(self.rows.cell, x) for x in (self.y, self.n))
        return bool(np.any((n > 0) * self.family.separation(y, n)))

    def given(self, scales: NDArray) -> dict[str, NDArray]:
        return self.family.gather(self.scales.named(scales)) | self._data

    def remainder(self, scales: NDArray) -> NDArray:
        y, n, count = self._outcomes
        return self.family.remainder(y, n, self.given(scales)) @ count

    def predictors(self, coefficients: NDArray) -> Iterator[tuple[slice, NDArray]]:
        """Yield a few draws at a time, with their predictors less the offset."""
        step = max(1, tuning.CACHED // len(self.y))
        for first in range(0, len(coefficients), step):
            checkpoint()
            draws = slice(first, first + step)
            yield draws, self.rows.predict(self.predictor, coefficients[draws])

    def approximate(
        self, coefficients: NDArray, scales: NDArray, least: NDArray | float = 0.0
    ) -> "Approximation":
        """Regress each row's slope on its predictor over some draws; at one draw, differentiate.

        Over posterior draws that matches the variances, also where a cell without events makes
        the likelihood flat on one side. The average curvature would be too confident there.
        """
        # On the low side, since an approximation that is too narrow traps a chain.
        given = self.given((scales.mean(axis=0) - scales.std(axis=0))[None])
        sums = np.zeros((3, len(self.y)))
        center = self.rows.predict(self.predictor, coefficients.mean(axis=0)[None])
        central_slope, curvature = self.family.slopes(self.y, self.n, center + self.offset, given)
        for _, eta in self.predictors(coefficients):
            rise = self.family.slopes(self.y, self.n, eta + self.offset, given)[0] - central_slope
            eta -= center
            sums += rise.sum(axis=0), (rise * eta).sum(axis=0), np.square(eta).sum(axis=0)
        slope = central_slope[0] + sums[0] / len(coefficients)
        weight = np.where(sums[2] > 1e-12, -sums[1] / np.maximum(sums[2], 1e-12), curvature[0])
        variance = float(given[SIGMA].item() ** 2) if self.family.has_noise else 1.0
        slope, weight = slope * variance, np.maximum(weight * variance, least)
        total = slope + weight * center[0]
        if self._unmerged is None:
            return Approximation(self, weight, total)
        # Pearson's residuals tell the approximation of sigma. No fit may use them all up.
        y, n, merged = self._unmerged
        given |= {name: own[merged] for name, own in self._data.items()}
        own = self.family.slopes(y, n, (center + self.offset)[:, merged], given)[0] * variance
        squares = max(np.square(own).sum(), 1.1 * np.sum(slope**2 / weight))
        return Approximation(self, weight, total, len(y), squares + center[0] @ (slope + total))


@dataclass(frozen=True)
class Approximation:
    """The log likelihood total * eta - weight * eta^2 / 2, with eta net of the offset.

    If the family has a sigma, it is that of `n_rows` Normal rows with these sums and `squares`.
    """

    truth: TrueLikelihood
    weight: NDArray
    total: NDArray
    n_rows: float = 0.0
    squares: float = 0.0

    n_unknowns = 0

    @property
    def predictor(self) -> Predictor:
        return self.truth.predictor

    @property
    def scales(self) -> Scales:
        return self.truth.scales

    @property
    def effort(self) -> float:
        return tuning.ROW_EFFORT * len(self.weight)

    @property
    def needs_gradient(self) -> bool:
        return self.truth.is_separated

    def refitted(self, at: Points) -> "Approximation":
        return self.truth.approximate(at.coefficients, at.scales, tuning.LEAST_KEPT * self.weight)

    def carried(self, at: Points, other: Likelihood) -> NDArray:
        return at.coefficients

    def gradient(self, groupings: NDArray, scales: NDArray) -> Gradient:
        truth, given = self.truth, self.truth.given(scales)
        precision = given[SIGMA] ** -2.0 if self.n_rows else 1.0

        def at(coefficients: NDArray) -> tuple[NDArray, NDArray]:
            eta = truth.rows.predict(self.predictor, coefficients)
            slope = truth.family.slopes(truth.y, truth.n, eta + truth.offset, given)[0]
            slope = slope - precision * (self.total - self.weight * eta)
            errors = self.errors(Points(groupings, scales, coefficients))
            return errors.sum(axis=1), truth.cross.transposed(slope)

        return at

    def products(self) -> Products:
        return self.truth.cross(self.weight[None], self.total[None])

    def errors(self, points: Points) -> NDArray:
        truth, predictor, (_, scales, coefficients) = self.truth, self.predictor, points
        errors = np.zeros((len(scales), max(predictor.n_blocks, 1)))
        step = max(1, tuning.CACHED // (len(truth.y) + predictor.basis.layout.n_cells))
        for at in (slice(first, first + step) for first in range(0, len(scales), step)):
            checkpoint()
            own, given = coefficients[at], truth.given(scales[at])
            bases = zip(predictor.bases, predictor.spans, strict=True)
            tables = np.hstack([*(basis.means(own[:, span]) for basis, span in bases), own])
            eta, approximate = (np.empty((len(own), len(x))) for x in (truth.y, truth.blocks))
            predict_rows(
                truth.sorted, self.weight, self.total, truth.offset, tables, eta, approximate
            )
            if self.n_rows:
                sigma = given[SIGMA]
                approximate[:, 0] -= self.squares / 2
                approximate /= sigma**2
                approximate[:, :1] -= self.n_rows * np.log(sigma * math.sqrt(2 * math.pi))
            true = truth.family.totals(truth.y, truth.n, eta, given, truth.sorted.runs)
            errors[at, truth.blocks] = true - approximate
        errors[:, 0] += truth.remainder(scales)
        return np.where(np.isnan(errors), -np.inf, errors)


def _sort(predictor: Predictor, rows: SparseRows, runs: NDArray) -> Sorted:
    firsts = np.cumsum([0, *(basis.layout.n_cells for basis in predictor.bases)])
    parts = [(first + x.codes, x.values) for first, x in zip(firsts, rows.cells, strict=False)]
    groups = zip(predictor.groups, rows.groups, strict=True)
    parts += [(firsts[-1] + places[x.codes], x.values) for places, x in groups]
    parts.sort(key=lambda part: part[1] is not None)
    return Sorted(
        np.array([places for places, _ in parts], dtype=np.uint32),
        np.reshape([values for _, values in parts if values is not None], (-1, len(rows.cell))),
        np.ascontiguousarray(rows.covariates),
        int(firsts[-1] + predictor.covariates.start),
        runs,
    )
