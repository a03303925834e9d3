"""The rows of the design matrix, which is never formed: each row lists where it is not zero."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.linear import tuning
from pymc_partitions.linear.predictor import Nest, Predictor, factoring_effort


class Indexed(NamedTuple):
    """Each row's cell or group, and what multiplies that one's value; None stands for ones."""

    codes: NDArray
    values: NDArray | None = None

    def take(self, rows: NDArray | slice) -> "Indexed":
        return Indexed(self.codes[rows], None if self.values is None else self.values[rows])

    def times(self, x: NDArray) -> NDArray:
        return x if self.values is None else x * self.values


@dataclass(frozen=True, eq=False)
class SparseRows:
    """Each row's cell in each basis, its (covariate, row) values, and its groups."""

    cells: tuple[Indexed, ...]
    covariates: NDArray
    groups: tuple[Indexed, ...] = ()

    @property
    def cell(self) -> NDArray:
        return self.cells[0].codes

    def take(self, rows: NDArray | slice) -> "SparseRows":
        cells, groups = (tuple(x.take(rows) for x in own) for own in (self.cells, self.groups))
        return SparseRows(cells, self.covariates[:, rows], groups)

    def columns(self) -> Iterator[NDArray]:
        """Yield all that tells two rows' predictors apart."""
        yield from (x for part in (*self.cells, *self.groups) for x in part if x is not None)
        yield from self.covariates

    def predict(self, predictor: Predictor, coefficients: NDArray) -> NDArray:
        """Return the (draw, row) linear predictor."""
        bases = zip(predictor.bases, predictor.spans, strict=True)
        tables = [basis.means(coefficients[:, span]) for basis, span in bases]
        tables += [coefficients.take(places, axis=1) for places in predictor.groups]
        out = tables[0].take(self.cell, axis=1)
        if len(self.covariates):
            out += coefficients[:, predictor.covariates] @ self.covariates
        for part, table in zip((*self.cells[1:], *self.groups), tables[1:], strict=True):
            out += part.times(table.take(part.codes, axis=1))
        return out

    def blocks(self, predictor: Predictor) -> NDArray:
        """Return each row's block; 0 if there are none."""
        for places, part in zip(predictor.groups, self.groups, strict=True):
            if places[0] >= predictor.n_dense:
                return (places[part.codes] - predictor.n_dense) // len(predictor.slot_terms)
        return np.zeros(len(self.cell), dtype=np.int64)

    def nest_in(self, outer: int, n_groups: Sequence[int]) -> Nest:
        """Return the nest of one grouping and all that lie within its groups."""
        codes, blocks = self.groups[outer].codes, {}
        for g, inner in enumerate(self.groups):
            block = np.zeros(n_groups[g], dtype=np.int64)
            block[inner.codes] = codes
            if np.array_equal(block[inner.codes], codes):
                blocks[g] = block
        return Nest(n_groups[outer], blocks)

    def cheapest_nest(
        self, n_groups: Sequence[int], n_others: int, tied: Iterable[NDArray]
    ) -> Nest:
        """Choose the groupings to eliminate first. No row may be `tied` to another block's."""
        nests = [Nest.largest(n_groups)]
        for outer, count in enumerate(n_groups):
            if count > tuning.FEW_GROUPS and len(n_groups) > 1:
                nests.append(self.nest_in(outer, n_groups))

        for others in tied:
            parted = {
                g for g, (codes, _) in enumerate(self.groups) if (codes[others] != codes).any()
            }
            # A block is a group of its outermost grouping.
            nests = [x for x in nests if all(n_groups[g] > x.size for g in parted & {*x.blocks})]

        def effort(nest: Nest) -> float:
            n_dense = n_others + sum(n for g, n in enumerate(n_groups) if g not in nest.blocks)
            return nest.effort(n_dense) + factoring_effort(n_dense)

        return min(nests, key=effort, default=Nest(0, {}))
