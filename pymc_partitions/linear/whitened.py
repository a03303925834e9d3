"""Normal rows whose noise is correlated, by an unknown amount.

Taking from each row what the earlier ones foretell of it leaves independent *innovations*. At a
known correlation those are Normal rows of another regression, whose coefficients integrate out. So
the rows whitened at a typical correlation are the Gaussian, and whitening them at a state's own
gives its error.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.design.profiles import distinct_rows
from pymc_partitions.families.base import SIGMA
from pymc_partitions.families.noise import Correlation
from pymc_partitions.linear import tuning
from pymc_partitions.linear.algebra.elimination import Products
from pymc_partitions.linear.likelihood import Gradient, Likelihood, Points
from pymc_partitions.linear.predictor import Predictor
from pymc_partitions.linear.products import CrossProducts, Totals
from pymc_partitions.linear.rows import SparseRows
from pymc_partitions.linear.scales import Scales

# The slopes on the earlier rows, and the innovations' sds.
_Form = tuple[Sequence[NDArray], NDArray]


class CorrelatedRows:
    """The outcome `y` is net of the centre and the offset. No series may leave its block."""

    def __init__(
        self,
        correlation: Correlation,
        predictor: Predictor,
        rows: SparseRows,
        y: NDArray,
        weight: NDArray,
        scales: Scales,
    ) -> None:
        self.correlation, self.predictor, self.scales = correlation, predictor, scales
        self.rows, self.y, self.root = rows, y, np.sqrt(weight)
        self.cross = CrossProducts(predictor, rows)
        self.by_block = Totals(rows.blocks(predictor), max(predictor.n_blocks, 1))
        self._later = [Totals(own, len(y)) for own in correlation.earlier]
        # The algebra counts on zeros between profiles, and between a long factor's levels.
        apart = []
        for basis, (cell, _) in zip(predictor.bases, rows.cells, strict=True):
            layout = basis.layout
            apart.append(np.searchsorted([p.cells.stop for p in layout.profiles], cell, "right"))
            apart += [layout.codes[f][cell] for f in layout.unordered if predictor.long_factors]
        part = distinct_rows(apart)[0]
        self._goes_on = (part[correlation.earlier] == part).all(axis=0)

    def form(self, scales: NDArray) -> _Form:
        return self.correlation.innovations(self.scales.named(scales), np)

    def whiten(self, values: NDArray, form: _Form) -> NDArray:
        """Return the standardised innovations of (state, row) values."""
        values = values * self.root
        return (values - self.correlation.foretold(values, form[0])) / form[1]

    def weigh(self, values: NDArray, form: _Form) -> NDArray:
        """Return the columns' products with the precision matrix times (state, row) values."""
        white = self.whiten(values, form) / form[1]
        later = sum(own(slope * white) for own, slope in zip(self._later, form[0], strict=True))
        return self.cross.transposed((white - later) * self.root)

    def residuals(self, coefficients: NDArray) -> NDArray:
        return self.y - self.rows.predict(self.predictor, coefficients)

    def approximate(self, coefficients: NDArray, scales: NDArray) -> "Whitened":
        """Whiten at the mean of some scales. A series begins anew where the algebra needs it to."""
        slopes, sd = self.form(scales.mean(axis=0, keepdims=True))
        form = [own * self._goes_on for own in slopes], np.where(self._goes_on, sd, 1.0)
        return Whitened(self, self.predictor, self.scales, form, len(self.y))


@dataclass(frozen=True, eq=False)
class Whitened:
    """The `Likelihood` whose Gaussian is the rows whitened by one `form`."""

    truth: CorrelatedRows
    predictor: Predictor
    scales: Scales
    form: _Form
    n_rows: float

    n_unknowns, needs_gradient = 0, False

    @cached_property
    def squares(self) -> float:
        return float(np.square(self.truth.whiten(self.truth.y[None], self.form)).sum())

    @property
    def effort(self) -> float:
        return 2 * tuning.ROW_EFFORT * self.n_rows

    def products(self) -> Products:
        """Multiply by a column at a time. Blocks share no rows, so a pass serves a slot of all."""
        truth, predictor = self.truth, self.predictor
        n, width = predictor.n_dense, len(predictor.slot_terms)
        probe = np.append(np.arange(n), n + np.tile(np.arange(width), predictor.n_blocks))
        parts = np.array_split(np.arange(n + width), -(-(n + width) * len(truth.y) // tuning.CHUNK))
        columns = (truth.rows.predict(predictor, 1.0 * (probe == at[:, None])) for at in parts)
        table = np.vstack([truth.weigh(own, self.form) for own in columns if len(own)])
        dense = np.vstack([table[:n], truth.weigh(truth.y[None], self.form)])
        gram = np.column_stack([dense[:, :n], np.append(dense[n, :n], 0.0)])
        own = table[n:, n:].reshape(width, predictor.n_blocks, width).swapaxes(0, 1)
        arrays = (gram + gram.T) / 2, dense[:, n:].T, own
        gram, crossed, own = (np.ascontiguousarray(x[None]) for x in arrays)
        return Products(gram, crossed, own, predictor.slot_terms)

    def errors(self, points: Points) -> NDArray:
        truth, (_, scales, coefficients) = self.truth, points
        errors, step = [], max(1, tuning.CACHED // len(truth.y))
        for at in (slice(first, first + step) for first in range(0, len(scales), step)):
            left, form = truth.residuals(coefficients[at]), truth.form(scales[at])
            with np.errstate(all="ignore"):
                saved = truth.whiten(left, self.form) ** 2 - truth.whiten(left, form) ** 2
                saved /= 2 * self.scales.named(scales[at])[SIGMA] ** 2
                errors.append(truth.by_block(saved + np.log(truth.root / form[1])))
        return np.nan_to_num(np.vstack(errors), nan=-np.inf, posinf=-np.inf, neginf=-np.inf)

    def gradient(self, groupings: NDArray, scales: NDArray) -> Gradient:
        truth, form, sigma = self.truth, self.truth.form(scales), self.scales.named(scales)[SIGMA]

        def at(coefficients: NDArray) -> tuple[NDArray, NDArray]:
            left = truth.residuals(coefficients)
            slope = (truth.weigh(left, form) - truth.weigh(left, self.form)) / sigma**2
            return self.errors(Points(groupings, scales, coefficients)).sum(axis=1), slope

        return at

    def refitted(self, at: Points) -> "Whitened":
        return self.truth.approximate(at.coefficients, at.scales)

    def carried(self, at: Points, other: Likelihood) -> NDArray:
        return at.coefficients
