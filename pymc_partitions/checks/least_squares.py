"""Weighted least squares on sets of groups and on plain columns, of any rank.

The largest set's columns are orthogonal, so they are projected out group by group. The other
columns meet only in their cross products. No matrix has a row for each row and a column for each
group, unless the table is small.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import cho_solve, solve_triangular
from scipy.linalg.lapack import dpstrf

from pymc_partitions.design.profiles import determines

# A column that the others explain but for this share of its square adds nothing.
_COLLINEAR = 1e-9
_MAX_COLUMNS, _MAX_ENTRIES = 1500, 2 * 10**7
# Past so many multiplications, the leverages are approximated.
_EXACT_EFFORT = 10**8


class Groups(NamedTuple):
    """An intercept for each of the rows' `codes` or, with `values`, a slope."""

    codes: NDArray
    size: int
    values: NDArray | None = None

    @classmethod
    def of(cls, codes: NDArray, values: NDArray | None = None) -> "Groups":
        return cls(codes, int(codes.max()) + 1, values)

    def sums(self, x: NDArray) -> NDArray:
        return np.bincount(self.codes, x, self.size)

    def unit(self, x: NDArray, others: Sequence[NDArray] = ()) -> NDArray:
        """Give `x` a length of 1 in each group, at right angles to such `others`; or of 0."""
        whole = left = self.sums(x * x)
        for other in others:
            x = x - other * self.sums(other * x)[self.codes]
            left = self.sums(x * x)
        return x * (np.where(left > _COLLINEAR * whole, left, np.inf) ** -0.5)[self.codes]


class Regressors(NamedTuple):
    """The `largest` set with its `slopes`, the `others`, and (column, row) `plain` ones."""

    largest: Groups
    slopes: list[NDArray]
    others: list[Groups]
    plain: NDArray

    @classmethod
    def of(cls, sets: Sequence[Groups], plain: NDArray) -> "Regressors | None":
        """Return None if they would take too long. Some set must be of intercepts."""
        largest = max(sets, key=lambda each: (each.values is None, each.size))
        slopes, others = [], []
        for each in sets:
            if each.values is None:
                if each is not largest and not determines(largest.codes, each.codes):
                    others.append(each)
            elif np.array_equal(each.codes, largest.codes):
                slopes.append(each.values)
            else:
                others.append(each)
        n = len(plain) + sum(each.size for each in others)
        fits = n <= _MAX_COLUMNS and n * largest.size <= _MAX_ENTRIES
        return cls(largest, slopes, others, plain) if fits else None


class LeastSquares:
    """The projection on some columns. All vectors are times `root`, that of the rows' weights."""

    def __init__(self, columns: Regressors, root: NDArray) -> None:
        self.root, self._largest = root, columns.largest
        self._own = [self._largest.unit(root)]
        for values in columns.slopes:
            self._own.append(self._largest.unit(root * values, self._own))
        self._others = [(g, root if g.values is None else root * g.values) for g in columns.others]
        self._plain = columns.plain * root
        self._crossed = [self._cross(self._largest, own) for own in self._own]
        blocks = [self._cross(*each) for each in self._others]
        gram = np.vstack([np.empty((0, self._crossed[0].shape[1])), *blocks])
        gram = np.vstack([gram, *(self._products(x) for x in self._plain)])
        self._lengths = np.sqrt(np.maximum(gram.diagonal(), 1e-300))
        gram -= sum(crossed.T @ crossed for crossed in self._crossed)
        gram /= self._lengths * self._lengths[:, None]
        self._kept, self._factor = np.empty(0, dtype=int), np.empty((0, 0))
        # LAPACK takes the first pivot however small it is.
        if gram.diagonal().max(initial=0) > _COLLINEAR:
            factor, order, rank, _ = dpstrf(gram, tol=_COLLINEAR, lower=1)
            self._kept = order[:rank] - 1
            self._factor = np.tril(factor[:rank, :rank]) * self._lengths[self._kept, None]
        rank = len(self._kept) + round(sum(own @ own for own in self._own))
        self.freedom = int(np.count_nonzero(root)) - rank

    def _cross(self, groups: Groups, x: NDArray) -> NDArray:
        """Return the products of `x`, group by group, with all but the largest set's columns."""
        parts: list[NDArray] = [np.empty((groups.size, 0))]
        for other, values in self._others:
            if other is groups:
                parts.append(np.diag(groups.sums(x * values)))
                continue
            pair, shape = groups.codes * other.size + other.codes, (groups.size, other.size)
            parts.append(np.bincount(pair, x * values, shape[0] * shape[1]).reshape(shape))
        return np.hstack([*parts, *(groups.sums(x * column)[:, None] for column in self._plain)])

    def _products(self, x: NDArray) -> NDArray:
        return np.concatenate([*(g.sums(x * own) for g, own in self._others), self._plain @ x])

    def residuals(self, y: NDArray) -> NDArray:
        totals = [self._largest.sums(own * y) for own in self._own]
        if len(self._kept):
            left = self._products(y) - sum(map(np.matmul, totals, self._crossed))
            found = np.zeros(len(left))
            found[self._kept] = cho_solve((self._factor, True), left[self._kept])
            totals = [total - c @ found for total, c in zip(totals, self._crossed, strict=True)]
            for groups, values in self._others:
                y, found = y - values * found[groups.codes], found[groups.size :]
            y = y - found @ self._plain if len(found) else y
        for own, total in zip(self._own, totals, strict=True):
            y = y - own * total[self._largest.codes]
        return y

    @cached_property
    def room(self) -> NDArray:
        """Each row's share of the degrees of freedom: 1 less its leverage."""
        room, n = (self.root > 0) - sum(own * own for own in self._own), len(self.root)
        if len(self._kept) and n * len(self._lengths) ** 2 <= _EXACT_EFFORT:
            rows = self._cross(Groups(np.arange(n), n), np.ones(n))
            for own, crossed in zip(self._own, self._crossed, strict=True):
                rows -= own[:, None] * crossed[self._largest.codes]
            spanned = solve_triangular(self._factor, rows[:, self._kept].T, lower=True)
            room -= np.square(spanned).sum(axis=0)
        elif len(self._kept):
            # This is exact where the sets are balanced, and keeps a lone row's room at 0.
            for groups, values in self._others:
                room *= 1 - np.square(groups.unit(values))
            room *= self.freedom / max(room.sum(), 1e-300)
        return room * (room > 1e-6)
