"""From rows to cross products, for several sets of weights at once. Normal rows need no more."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy import sparse

from pymc_partitions.linear import tuning
from pymc_partitions.linear.algebra.elimination import Products
from pymc_partitions.linear.predictor import Predictor
from pymc_partitions.linear.rows import Indexed, SparseRows


class Totals:
    """Sums (state, row) values by each row's code."""

    def __init__(self, codes: NDArray, size: int) -> None:
        self.codes, self.size, self._matrix = codes, size, None

    def __call__(self, values: NDArray) -> NDArray:
        if len(values) == 1:
            return np.bincount(self.codes, values[0], self.size)[None]
        if self._matrix is None:
            n = len(self.codes)
            self._matrix = sparse.csc_array(
                (np.ones(n), self.codes, np.arange(n + 1)), (self.size, n)
            )
        return (self._matrix @ values.T).T


class _Pairs(NamedTuple):
    """The pairs of codes that two parts have in some row, sorted by the `first`."""

    first: NDArray
    second: NDArray
    totals: Totals


class CrossProducts:
    """The products of rows whose log likelihood is total * mean - weight * mean^2 / 2.

    A *part* is a basis, whose codes are cells, or a grouping, whose codes are its groups.
    """

    def __init__(self, predictor: Predictor, rows: SparseRows) -> None:
        self._predictor, self._covariates = predictor, rows.covariates
        self._parts: list[Indexed] = [*rows.cells, *rows.groups]
        sizes = [basis.layout.n_cells for basis in predictor.bases] + [*map(len, predictor.groups)]
        self._totals = [Totals(part.codes, n) for part, n in zip(self._parts, sizes, strict=True)]
        self._pairs: dict[tuple[int, int], _Pairs] = {}
        for b, later in enumerate(self._parts):
            for a, earlier in enumerate(self._parts[:b]):
                codes, pairs = pd.factorize(earlier.codes * np.int64(sizes[b]) + later.codes, True)
                first, second = np.divmod(pairs, sizes[b])
                self._pairs[a, b] = _Pairs(first, second, Totals(codes, len(pairs)))
        self._filled = [np.bincount(own.codes, minlength=own.size) > 0 for own in self._totals]
        self._kept: dict[int, list[tuple[NDArray, slice, NDArray]]] = {}

    def _blocks(self, a: int) -> Iterable[tuple[NDArray, slice, NDArray]]:
        """Yield some cells of a basis, their columns, and those columns' values."""
        basis, first = self._predictor.bases[a], self._predictor.spans[a].start
        blocks = (
            (cells, slice(own.start + first, own.stop + first), values)
            for cells, own, values in basis.blocks(self._filled[a])
            if len(cells)
        )
        if self._filled[a].sum() * np.diff(basis.bounds).max() > tuning.CHUNK:
            return blocks
        return self._kept.get(a) or self._kept.setdefault(a, list(blocks))

    def __call__(self, weight: NDArray, total: NDArray, is_shared: bool = True) -> Products:
        """Take (state, row) arrays. The response's own square is left to the caller, as zero."""
        predictor, covariates, n_bases = (
            self._predictor,
            self._covariates,
            len(self._predictor.bases),
        )
        m, n, width = len(weight), predictor.n_dense, len(predictor.slot_terms)
        # Each product is entered once, in either of its places. Slots follow the response.
        table = np.zeros((m, predictor.size + 1, n + 1))
        own_blocks = np.zeros((m, predictor.n_blocks, width, width))
        places: list[Any] = [None] * n_bases + [at + (at >= n) for at in predictor.groups]
        numbers = [*range(predictor.covariates.start, predictor.covariates.stop), n]
        weighted = weight[:, None] * covariates
        table[:, predictor.covariates, predictor.covariates] = weighted @ covariates.T / 2
        table[:, n, predictor.covariates] = total @ covariates.T

        def enter(one: NDArray, other: NDArray, values: NDArray) -> None:
            if one[0] > n and other[0] > n:
                block, slot = np.divmod(one - n - 1, width)
                own_blocks[:, block, slot, (other - n - 1) % width] = values
            else:
                table[:, np.maximum(one, other), np.minimum(one, other)] = values

        for a, (part, totals, at) in enumerate(zip(self._parts, self._totals, places, strict=True)):
            half = totals(part.times(part.times(weight))) / 2
            sums = np.stack([totals(part.times(x)) for x in (*weighted.swapaxes(0, 1), total)], 1)
            crossed = {
                b: pairs.totals(part.times(self._parts[b].times(weight)))
                for (first, b), pairs in self._pairs.items()
                if first == a
            }
            if at is not None:
                enter(at, at, half)
                table[:, at[:, None], numbers] = sums.swapaxes(1, 2)
                for b, values in crossed.items():
                    pairs = self._pairs[a, b]
                    enter(at[pairs.first], places[b][pairs.second], values)
                continue
            for cells, own, values in self._blocks(a):
                table[:, own, own] += (values.T * half[:, None, cells]) @ values
                table[:, numbers, own] += sums[..., cells] @ values
                for b, paired in crossed.items():
                    found = self._against(self._pairs[a, b], paired, b, cells, values)
                    if places[b] is not None:
                        table[:, places[b], own] += found
                        continue
                    for theirs, other, columns in self._blocks(b):
                        table[:, other, own] += columns.T @ found[:, theirs]
        gram, slots = table[:, : n + 1], np.ascontiguousarray(table[:, n + 1 :])
        gram, own_blocks = gram + gram.swapaxes(1, 2), own_blocks + own_blocks.swapaxes(2, 3)
        return Products(gram, slots, own_blocks, predictor.slot_terms, is_shared)

    def transposed(self, values: NDArray) -> NDArray:
        """Return the (state, coefficient) products of the columns with (state, row) `values`."""
        predictor, n_bases = self._predictor, len(self._predictor.bases)
        out = np.zeros((len(values), predictor.size))
        out[:, predictor.covariates] = values @ self._covariates.T
        for a, (part, totals) in enumerate(zip(self._parts, self._totals, strict=True)):
            sums = totals(part.times(values))
            if a >= n_bases:
                out[:, predictor.groups[a - n_bases]] = sums
                continue
            for cells, own, columns in self._blocks(a):
                out[:, own] += sums[:, cells] @ columns
        return out

    def _against(
        self, pairs: _Pairs, sums: NDArray, b: int, cells: NDArray, values: NDArray
    ) -> NDArray:
        """Return the (state, code of part `b`, column) products with some cells' columns."""
        m, size = len(sums), self._totals[b].size
        ends = np.searchsorted(pairs.first, np.append(cells, cells[-1] + 1))
        own = slice(ends[0], ends[-1])
        places = pairs.second[own, None] + size * np.arange(m)
        entries = sums[:, own].T.ravel(), places.ravel(), m * (ends - ends[0])
        return (sparse.csc_array(entries, (m * size, len(cells))) @ values).reshape(m, size, -1)
