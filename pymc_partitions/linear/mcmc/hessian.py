"""A model's Hessian around an anchor, by finite differences of its gradient.

Coordinates are the basis's coefficients, on the scale of the means, and then the slopes. Nothing
here has to be right: a poor reading slows the chain, and the model's logp has the last word.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.linear import tuning
from pymc_partitions.linear.mcmc.problem import Density, Position, Problem, Reading


@dataclass(frozen=True)
class Anchor:
    """Where the coordinates and the companions' scales tend to lie, give or take `width`."""

    center: NDArray
    width: NDArray
    logs: NDArray


@dataclass(frozen=True, eq=False)
class FiniteDifferences:
    """The density under the finest partition, whatever the chain's own state is."""

    problem: Problem
    density: Density
    logs: NDArray

    @cached_property
    def _blank(self) -> Position:
        problem, n = self.problem, self.problem.n_columns
        finest, own = problem.basis.groupings.position, problem.cell_scales.typical
        blank, cells = np.zeros(n), problem.cells(finest, np.zeros(n))
        return Position(finest, own, blank, blank, cells, np.ones(self.problem.size - n), self.logs)

    @cached_property
    def unit(self) -> NDArray:
        """Each column's unit."""
        return self.density(self._blank).units[self.problem.unit_of_column]

    def moved(self, k: int, distance: float) -> "FiniteDifferences":
        """Return the same at another value of one scale."""
        return replace(self, logs=self.logs + distance * (np.arange(len(self.logs)) == k))

    def read(self, point: NDArray) -> Reading:
        problem, n, finest = self.problem, self.problem.n_columns, self._blank.grouping
        cells = problem.cells(
            finest, (point[:n] - problem.inherited(finest, point[:n])) / self.unit
        )
        return self.density(self._blank._replace(cells=cells, slopes=point[n:]))

    def gradient(self, reading: Reading) -> NDArray:
        columns = reading.cell_gradient
        if self.problem.basis.has_steps:
            columns = np.zeros(self.problem.n_columns)
            for cells, own, values in self.problem.blocks:
                columns[own] += reading.cell_gradient[cells] @ values
        return np.concatenate([columns, reading.slope_gradient])

    def secant(self, point: NDArray, step: NDArray) -> tuple[NDArray, NDArray]:
        """Return the fall of the likelihood's gradient over a step, and that of the priors'."""
        for shrink in 0.1 ** np.arange(tuning.SHRINKS):
            below, above = self.read(point - shrink * step), self.read(point + shrink * step)
            if np.isfinite(below.likelihood + above.likelihood + below.prior + above.prior):
                falls = self.gradient(below) - self.gradient(above)
                prior = below.prior_gradient - above.prior_gradient
                return finite(falls / (2 * shrink)), finite(prior / (2 * shrink))
        return np.zeros(len(point)), np.zeros(len(point) - self.problem.n_columns)

    def slope_priors(self, anchor: Anchor) -> tuple[NDArray, NDArray]:
        """Return the means and precisions of Normal priors that approximate the slopes' own."""
        n = self.problem.n_columns
        center, width = anchor.center[n:], anchor.width[n:]
        if not len(center):
            return center, center
        step = np.append(np.zeros(n), width)
        pull = finite(self.read(anchor.center).prior_gradient)
        near, far = (self.secant(anchor.center, k * step)[1] / (k * width) for k in (1, 3))
        is_normal = np.abs(near - far) < 1e-3 * near
        # A prior that is flat or straight here would put its approximation's mean far away.
        least = np.maximum(np.abs(pull) / (10 * width), 1e-8 / width**2)
        precision = np.where(is_normal, near, np.maximum(near, least))
        return center + pull / precision, precision


def finite(values: NDArray) -> NDArray:
    return np.where(np.isfinite(values), values, 0.0)


@dataclass(frozen=True)
class Curvature:
    """Minus the likelihood's Hessian: the `dense` coordinates', and a diagonal block after them."""

    dense: NDArray
    crossed: NDArray
    diagonal: NDArray

    @classmethod
    def read(cls, diffs: FiniteDifferences, points: NDArray, width: NDArray) -> "Curvature":
        """Average secants at some `points`, and bend upward curves down."""
        size, sizes = diffs.problem.size, diffs.problem.sizes

        def fall(step: NDArray) -> NDArray:
            return np.mean([diffs.secant(point, step)[0] for point in points], axis=0)

        n, diagonal = size, np.empty(0)
        if sizes and sizes[-1] > tuning.FEW_GROUPS:
            last = np.arange(size) >= size - sizes[-1]
            steps = last * width, last * width * np.where(np.arange(size) % 3, 1, -1)
            one, other = (fall(step)[last] / step[last] for step in steps)
            if np.allclose(one, other, rtol=0.05, atol=1e-6 * np.abs(one).max()):
                n, diagonal = size - sizes[-1], np.abs(one)
        rows = np.array([fall(width * (np.arange(size) == j)) / width[j] for j in range(n)])
        dense, crossed = (rows[:, :n] + rows[:, :n].T) / 2, rows[:, n:] * (diagonal > 0)
        found = cls(dense, crossed.copy(), diagonal)
        explained = dense - found.reduced(0.0)
        root = np.where(dense.diagonal() != 0, np.abs(dense.diagonal()), 1.0) ** 0.5
        values, vectors = np.linalg.eigh((dense - explained) / root / root[:, None])
        vectors *= root[:, None]
        return replace(found, dense=dense - 2 * (vectors * np.minimum(values, 0)) @ vectors.T)

    def _shrink(self, ridge: NDArray | float) -> NDArray:
        total = self.diagonal + ridge
        return np.divide(1, total, out=np.zeros(len(total)), where=total > 0)

    def reduced(self, ridge: NDArray | float) -> NDArray:
        return self.dense - (self.crossed * self._shrink(ridge)) @ self.crossed.T

    def times(self, point: NDArray) -> NDArray:
        n = len(self.dense)
        if n == len(point):
            return self.dense @ point
        first, last = point[:n], point[n:]
        return np.append(
            self.dense @ first + self.crossed @ last, first @ self.crossed + self.diagonal * last
        )

    def solve(self, ridge: NDArray, gradient: NDArray) -> NDArray:
        n = len(self.dense)
        shrink, matrix = self._shrink(ridge[n:]), self.reduced(ridge[n:]) + np.diag(ridge[:n])
        first = np.linalg.solve(matrix, gradient[:n] - self.crossed @ (shrink * gradient[n:]))
        return np.append(first, shrink * (gradient[n:] - first @ self.crossed))

    def scaled(self, factor: float) -> "Curvature":
        return Curvature(factor * self.dense, factor * self.crossed, factor * self.diagonal)

    def own(self) -> NDArray:
        """Return the whole diagonal."""
        return np.append(self.dense.diagonal(), self.diagonal)
