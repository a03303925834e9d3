"""From rows to cross products. The engine needs nothing else of Normal rows."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_partitions.linear import tuning
from pymc_partitions.linear.algebra.tables import Columns, Products
from pymc_partitions.linear.basis import PROFILE, Basis, check_columns


@dataclass(frozen=True)
class Rows:
    """Each row's cell, its (covariate, row) values, and its group in each grouping."""

    cell: NDArray
    covariates: NDArray
    groups: tuple[NDArray, ...] = ()

    def take(self, rows: NDArray) -> "Rows":
        return Rows(self.cell[rows], self.covariates[:, rows], tuple(g[rows] for g in self.groups))


class Predictor:
    """All coefficients, end to end: the basis's, the covariates', then each grouping's.

    A large grouping comes last and is not among the `n_dense` columns: its block is diagonal.
    The terms are the basis's kinds, then each covariate, then each grouping.
    """

    def __init__(self, basis: Basis, n_covariates: int = 0, n_groups: Sequence[int] = ()) -> None:
        self.basis = basis
        self.covariates = slice(basis.n_columns, basis.n_columns + n_covariates)
        self._by_size = np.argsort(n_groups, kind="stable").tolist()
        self.groups, self.size = [slice(0)] * len(n_groups), self.covariates.stop
        terms = [basis.kind, len(basis.kinds) + np.arange(n_covariates)]
        for g in self._by_size:
            self.groups[g] = slice(self.size, self.size + n_groups[g])
            self.size += n_groups[g]
            terms.append(np.full(n_groups[g], len(basis.kinds) + n_covariates + g))
        self.term = np.concatenate(terms).astype(np.int64)
        largest = max(n_groups, default=0)
        self.large = self._by_size[-1] if largest > tuning.FEW_GROUPS else None
        self.n_dense = self.size - (0 if self.large is None else largest)
        check_columns(self.n_dense)
        self.effort = self._count_effort()
        if self.effort > tuning.MOST_EFFORT:
            raise ValueError(
                f"The model ties {self.n_dense:,} coefficients together"
                + (f", beside a grouping of {largest:,}" if self.large is not None else "")
                + ", which would take too long. The limit is about 1,700 alone, or 400 beside "
                "10,000 groups. Lower `order`, merge levels, leave out a grouping, or fit the `by` "
                "groups one at a time."
            )
        self._blocks: tuple[bytes, list[tuple[NDArray, slice, NDArray]]] | None = None

    def _count_effort(self) -> float:
        """Return roughly the multiplications that the finest partition's score takes."""
        n, bounds = self.n_dense, self.basis.bounds
        sizes = np.diff(bounds) + n - bounds[-1] if self.large is None else np.array([n])
        return float(np.sum(sizes**2 * (sizes / 6 + 40)) + (self.size - n) * n * (n / 2 + 10) + 1e4)

    @cached_property
    def columns(self) -> Columns:
        basis, sizes = self.basis, np.diff(self.basis.bounds)
        n_shared = self.n_dense - basis.n_columns
        shared_core = np.arange(n_shared) < min(
            self.covariates.stop - basis.n_columns, 2 * tuning.CORE
        )
        shared_core |= n_shared <= 2 * tuning.CORE
        is_small = sizes + min(shared_core.sum(), tuning.CORE) <= tuning.SMALL_WINDOW
        block = np.repeat(np.arange(len(sizes)), sizes)
        n_common = basis.n_columns - len(block)
        order = np.array([len({*kind} - {PROFILE}) for kind in basis.kinds])[
            basis.kind[: len(block)]
        ]
        few_main = np.bincount(block, order == 1) <= tuning.CORE
        is_core = is_small[block] | (basis.has_steps & (order <= few_main[block]))
        # Eliminating a grouping ties the profiles together.
        is_blocked = len(sizes) > 1 and self.large is None
        shared = (0, n_shared)
        return Columns(
            level=np.pad(basis.level, (shared, (0, 0))),
            stride=np.pad(basis.stride, (shared, (0, 0))),
            parent=np.pad(basis.parent, shared, constant_values=-1),
            term=self.term[: self.n_dense].copy(),
            weight=np.pad(basis.weight, shared),
            lone_weight=np.pad(basis.lone_weight, shared, constant_values=1.0),
            bounds=basis.bounds,
            block=np.pad(block, (0, n_common + n_shared), constant_values=len(sizes)),
            n_blocked=len(block) if is_blocked else 0,
            is_core=np.concatenate([is_core, np.zeros(n_common, dtype=bool), shared_core]),
            is_small=is_small,
            is_whole=bool(len(sizes) == 1 and is_small[0] and shared_core.all()),
            has_steps=basis.has_steps,
        )

    def _basis_blocks(self, wanted: NDArray) -> Iterable[tuple[NDArray, slice, NDArray]]:
        if wanted.sum() * np.diff(self.basis.bounds).max() > tuning.CHUNK:
            return self.basis.blocks(wanted)
        if self._blocks is None or self._blocks[0] != wanted.tobytes():
            self._blocks = wanted.tobytes(), list(self.basis.blocks(wanted))
        return self._blocks[1]

    def products(self, rows: Rows, weight: NDArray | None, total: NDArray) -> Products:
        """Return the products of rows whose log likelihood is total * mean - weight * mean^2 / 2.

        No `weight` means ones. The response's own square is left to the caller, as zero.
        """
        n, n_cells = self.n_dense, self.basis.layout.n_cells
        weighted = rows.covariates if weight is None else rows.covariates * weight
        # The response's column comes right after the dense ones, so the large grouping moves up.
        table = np.zeros((n + 1, self.size + 1))
        group_weight: NDArray = np.empty(0)
        spans = [slice(s.start + (s.start >= n), s.stop + (s.start >= n)) for s in self.groups]

        def with_numbers(codes: NDArray, size: int) -> tuple[NDArray, NDArray]:
            sums = [np.bincount(codes, values, size) for values in weighted]
            return np.reshape(sums, (len(sums), size)), np.bincount(codes, total, size)

        def with_groups(codes: NDArray, size: int, g: int) -> sparse.csr_array:
            values = np.ones(len(codes)) if weight is None else weight
            shape = size, spans[g].stop - spans[g].start
            return sparse.csr_array((values, (codes, rows.groups[g])), shape)

        cell_weight = np.bincount(rows.cell, weight, n_cells)
        by_covariate, cell_total = with_numbers(rows.cell, n_cells)
        crossed = [with_groups(rows.cell, n_cells, g) for g in range(len(spans))]
        for cells, own, values in self._basis_blocks((cell_weight > 0) | (cell_total != 0)):
            rooted = values.T * np.sqrt(cell_weight[cells])
            table[own, own] += rooted @ rooted.T
            table[own, self.covariates] += (by_covariate[:, cells] @ values).T
            table[own, n] += cell_total[cells] @ values
            for span, counts in zip(spans, crossed, strict=True):
                table[own, span] += (counts[cells].T @ values).T
        table[self.covariates, self.covariates] = weighted @ rows.covariates.T
        table[self.covariates, n] = rows.covariates @ total
        for rank, g in enumerate(self._by_size):
            span, codes, size = spans[g], rows.groups[g], spans[g].stop - spans[g].start
            table[self.covariates, span], group_total = with_numbers(codes, size)
            if g == self.large:
                table[n, span], group_weight = group_total, np.bincount(codes, weight, size)
                continue
            table[span, span] = np.diag(np.bincount(codes, weight, size))
            table[span, n] = group_total
            for other in self._by_size[rank + 1 :]:
                table[span, spans[other]] = with_groups(codes, size, other).toarray()
        upper = np.triu(table[:, : n + 1])
        return Products(
            upper + np.triu(upper, 1).T,
            table[:, n + 1 :].copy(),
            group_weight.astype(float),
            int(self.term[-1]),
        )

    def predict(self, rows: Rows, coefficients: NDArray) -> NDArray:
        """Return the (draw, row) linear predictor."""
        out = self.basis.means(coefficients).take(rows.cell, axis=1)
        if len(rows.covariates):
            out += coefficients[:, self.covariates] @ rows.covariates
        for span, codes in zip(self.groups, rows.groups, strict=True):
            out += coefficients[:, span].take(codes, axis=1)
        return out
