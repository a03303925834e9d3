"""Rows regressed on their pools and on further columns, by Newton's method."""

from dataclasses import dataclass, replace
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse, special

LinkName = Literal["identity", "logit", "log"]

_MAX_STEPS, _LONGEST_STEP = 15, 3.0
# A column that the others explain but for this share of its square adds nothing.
_COLLINEAR = 1e-9


@dataclass(frozen=True)
class PooledRows:
    """Rows whose predictor is their pool's value, `offset`, and any mix of the `covariates`.

    `size` is a row's precision, trials or exposure. Normal rows that stand for groups have a
    `spare_squares` within them, on `spare_freedom` degrees of freedom.
    """

    link: str
    cell: NDArray
    y: NDArray
    size: NDArray
    offset: NDArray
    covariates: NDArray
    spare_freedom: float = 0.0
    spare_squares: float = 0.0

    def take(self, rows: NDArray) -> "PooledRows":
        names = "cell", "y", "size", "offset", "covariates"
        return replace(self, **{name: getattr(self, name)[rows] for name in names})

    def by_cell(self) -> "PooledRows":
        """Merge the rows of each cell, if that loses nothing."""
        if self.covariates.shape[1] or (self.link == "logit" and self.offset.any()):
            return self
        cells = np.flatnonzero(np.bincount(self.cell))
        merged = replace(
            self, cell=cells, offset=np.zeros(len(cells)), covariates=np.empty((len(cells), 0))
        )
        if self.link != "identity":
            y, size = (np.bincount(self.cell, v) for v in (self.y, self.size * np.exp(self.offset)))
            return replace(merged, y=y[cells], size=size[cells])
        y, size = self.y - self.offset, np.bincount(self.cell, self.size)
        mean = np.bincount(self.cell, self.size * y) / np.where(size > 0, size, 1.0)
        return replace(
            merged,
            y=mean[cells],
            size=size[cells],
            spare_freedom=self.spare_freedom + len(y) - len(cells),
            spare_squares=self.spare_squares + self.size @ np.square(y - mean[self.cell]),
        )

    def overall(self) -> float:
        """Return about the value of one pool of all rows."""
        if self.link == "identity":
            return float(np.average(self.y - self.offset, weights=self.size))
        rest = self.size if self.link == "log" else self.size - self.y
        ratio = (self.y.sum() + 0.5) / (rest.sum() + 0.5 * (self.link == "logit"))
        return float(np.log(ratio) - np.average(self.offset, weights=self.size))

    def slopes(self, predictor: NDArray) -> tuple[NDArray, NDArray]:
        """Return the log likelihood's first derivative, and minus its second."""
        if self.link == "identity":
            return self.size * (self.y - predictor), self.size
        if self.link == "log":
            mean = self.size * np.exp(predictor)
            return self.y - mean, mean
        mean = self.size * special.expit(predictor)
        return self.y - mean, mean * special.expit(-predictor)

    def deviance(self, predictor: NDArray) -> float:
        """Return minus twice the log likelihood, up to a constant."""
        if self.link == "identity":
            return float(self.size @ np.square(self.y - predictor))
        mean = np.exp(predictor) if self.link == "log" else np.logaddexp(0, predictor)
        return 2 * float(self.size @ mean - self.y @ predictor)


class Mode(NamedTuple):
    """The pools' values, and the rows' whole predictor."""

    values: NDArray
    predictor: NDArray


class NewtonStep:
    """The log likelihood near a predictor, in the columns' coefficients, with the pools free.

    The pools' prior adds `precision` to their curvature and `pull` to their slope.
    """

    def __init__(
        self,
        rows: PooledRows,
        pool: NDArray,
        columns: NDArray,
        predictor: NDArray,
        precision: NDArray | float = 0.0,
        pull: NDArray | float = 0.0,
    ) -> None:
        slope, weight = rows.slopes(predictor)
        total = np.bincount(pool, weight) + precision
        members = sparse.csc_array((weight, pool, np.arange(len(pool) + 1)))
        self._centers = members @ columns / total[:, None]
        self._own = (np.bincount(pool, slope) + pull) / total
        whole = columns.T @ (weight[:, None] * columns)
        self._norms = np.sqrt(np.maximum(np.diag(whole), 1e-300))
        within = whole - self._centers.T @ (total[:, None] * self._centers)
        self._curvature = within / self._norms / self._norms[:, None]
        self._slope = (slope @ columns - (total * self._own) @ self._centers) / self._norms

    def _solve(self, chosen: NDArray | slice) -> tuple[NDArray, int]:
        values, vectors = np.linalg.eigh(self._curvature[chosen][:, chosen])
        kept = values > _COLLINEAR
        vectors = vectors[:, kept]
        return vectors @ (self._slope[chosen] @ vectors / values[kept]), int(kept.sum())

    def gain(self, chosen: NDArray) -> tuple[float, int]:
        """Return the fall in deviance that the `chosen` columns promise, and their rank."""
        step, rank = self._solve(chosen)
        return float(step @ self._slope[chosen]), rank

    def step(self) -> tuple[NDArray, NDArray]:
        """Return Newton's step in the pools' values and in the coefficients."""
        step = self._solve(slice(None))[0] / self._norms
        return self._own - self._centers @ step, step


def regress(
    rows: PooledRows,
    pool: NDArray,
    columns: NDArray,
    mu: float = 0.0,
    precision: NDArray | float = 0.0,
) -> Mode:
    """Find the mode. Pools are numbered without gaps, and their values are Normal around `mu`."""
    values = np.full(pool.max() + 1, rows.overall())
    predictor = values[pool] + rows.offset
    for _ in range(1 if rows.link == "identity" else _MAX_STEPS):
        pull = precision * (mu - values)
        own, shared = NewtonStep(rows, pool, columns, predictor, precision, pull).step()
        change = own[pool] + columns @ shared
        length = np.abs(change).max()
        share = 1.0 if rows.link == "identity" else _LONGEST_STEP / max(length, _LONGEST_STEP)
        values, predictor = values + share * own, predictor + share * change
        if length < 1e-3:
            break
    return Mode(values, predictor)
