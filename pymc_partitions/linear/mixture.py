"""Rows that are Normal given unknown precisions: Student-t rows, and noise that differs by stratum.

Both are a *layer* of Gamma(freedom / 2, freedom / 2) factors on the rows' precision: one for each
row, or one for each stratum. Given the coefficients a layer integrates out to a Student t, and
given the layers the coefficients integrate out as for any Normal rows.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray
from scipy.special import gammaln

from pymc_partitions.design.profiles import distinct_rows
from pymc_partitions.linear.algebra.elimination import Products
from pymc_partitions.linear.predictor import Predictor
from pymc_partitions.linear.products import CrossProducts, Totals
from pymc_partitions.linear.rows import SparseRows


@dataclass(frozen=True, eq=False)
class Layer:
    """Its *units* are the `strata`, of so many `sizes` of rows, or else single rows.

    `field` names its precisions in a state, and `freedom` is a place among the scales. `mean` and
    `variance` are those of each unit's sum of squares among the pilots, and shape its start.
    """

    field: str
    freedom: int
    strata: Totals | None = None
    sizes: NDArray | float = 1.0
    mean: NDArray | float = 0.0
    variance: NDArray | float = 0.0

    def by_row(self, precisions: NDArray) -> NDArray:
        return precisions if self.strata is None else precisions.take(self.strata.codes, axis=1)

    def log_marginal(self, squares: NDArray, variance: NDArray, freedom: NDArray) -> NDArray:
        """Return the log likelihood of (state, unit) `squares`, for (state, 1) scales."""
        shape = (freedom + self.sizes) / 2
        fixed = (
            gammaln(shape) - gammaln(freedom / 2) - self.sizes / 2 * np.log(freedom * variance / 2)
        )
        logs = np.log1p(squares / (freedom * variance))
        if self.strata is None:
            return fixed[:, 0] * squares.shape[1] - shape[:, 0] * logs.sum(axis=1)
        return (fixed - shape * logs).sum(axis=1)

    def conditional(
        self, squares: NDArray | float, variance: NDArray, freedom: NDArray
    ) -> tuple[NDArray, NDArray]:
        """Return the shape and the rate of the precisions, given their `squares`."""
        return (freedom + self.sizes) / 2, (freedom + squares / variance) / 2

    def start(self, variance: NDArray, freedom: NDArray) -> tuple[NDArray, NDArray]:
        """Return the same with the squares unknown, by matching two moments."""
        shape, rate = self.conditional(self.mean, variance, freedom)
        doubt = np.minimum(self.variance / np.square(2 * variance * rate), 1.0)
        wider = 1 / (1 / shape + doubt)
        return wider, wider * rate / (shape * (1 + doubt))

    def log_prior(self, precisions: NDArray, freedom: NDArray) -> NDArray:
        """Return their log prior, and their own part of the rows' log likelihood."""
        own = _log_gamma(precisions, freedom / 2, freedom / 2)
        return own + (self.sizes / 2 * np.log(precisions)).sum(axis=1)

    def log_start(self, precisions: NDArray, variance: NDArray, freedom: NDArray) -> NDArray:
        return _log_gamma(precisions, *self.start(variance, freedom))


def _log_gamma(x: NDArray, shape: NDArray, rate: NDArray) -> NDArray:
    return (shape * np.log(rate * x) - rate * x - np.log(x) - gammaln(shape)).sum(axis=1)


def draw_gamma(shape: NDArray, rate: NDArray, rng: np.random.Generator) -> NDArray:
    # A precision of zero has no logarithm.
    return np.maximum(rng.standard_gamma(shape, rate.shape) / rate, 1e-200)


@dataclass(frozen=True, eq=False)
class Mixture:
    """Rows with their `weight`, their outcome `y` net of the centre, and squares `within` them."""

    predictor: Predictor
    rows: SparseRows
    weight: NDArray
    y: NDArray
    within: NDArray
    layers: Sequence[Layer]
    cross: CrossProducts

    @classmethod
    def of(
        cls,
        predictor: Predictor,
        rows: SparseRows,
        values: Sequence[NDArray],
        tails: int | None,
        strata: tuple[int, NDArray, NDArray] | None,
    ) -> "Mixture":
        """Take the rows' weight, y and within, and the freedom of each layer that there is.

        `strata` also has each row's stratum, and each stratum's rows.
        """
        weight, y, within = values
        layers = [] if tails is None else [Layer("tails", tails)]
        if strata is not None:
            freedom, codes, sizes = strata
            if tails is None:
                merged, first = distinct_rows([codes, *rows.columns()])
                total = np.bincount(merged, weight)
                mean = np.bincount(merged, weight * y) / total
                within = np.bincount(merged, within + weight * np.square(y - mean[merged]))
                rows, codes, weight, y = rows.take(first), codes[first], total, mean
            layers.append(Layer("strata", freedom, Totals(codes, len(sizes)), sizes))
        return cls(predictor, rows, weight, y, within, layers, CrossProducts(predictor, rows))

    @property
    def freedoms(self) -> list[int]:
        return [layer.freedom for layer in self.layers]

    def size(self, layer: Layer) -> int:
        return len(self.y) if layer.strata is None else layer.strata.size

    def squares(self, coefficients: NDArray) -> NDArray:
        """Return the (state, row) weighted squares of the residuals."""
        found = self.rows.predict(self.predictor, coefficients)
        found -= self.y
        found *= found
        found *= self.weight
        found += self.within
        return found

    def by_unit(self, layer: Layer, squares: NDArray, precisions: dict[str, NDArray]) -> NDArray:
        """Return a layer's (state, unit) squares, given the other's precisions."""
        for other in self.layers:
            if other is not layer:
                squares = squares * other.by_row(precisions[other.field])
        return squares if layer.strata is None else layer.strata(squares)

    def products(self, precisions: dict[str, NDArray], is_shared: bool = False) -> Products:
        """Return each state's products, with the response's own square."""
        factor, *others = (layer.by_row(precisions[layer.field]) for layer in self.layers)
        factor = factor * others[0] if others else factor
        weight = factor * self.weight
        found = self.cross(weight, weight * self.y, is_shared)
        found.gram[:, -1, -1] = factor @ (self.weight * self.y**2 + self.within)
        return found

    def with_start(self, squares: Sequence[NDArray]) -> "Mixture":
        """Fit each layer's start to some draws of its (state, unit) squares."""
        layers = [
            replace(layer, mean=own.mean(axis=0), variance=own.var(axis=0))
            for layer, own in zip(self.layers, squares, strict=True)
        ]
        return replace(self, layers=layers)
