"""Where each coefficient lies, and which of them a move integrates out."""

from collections.abc import Mapping, Sequence
from copy import copy
from functools import cached_property
from itertools import pairwise
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.linear import tuning
from pymc_partitions.linear.algebra.bordered import groups_effort
from pymc_partitions.linear.algebra.tables import Columns, LongFactor
from pymc_partitions.linear.basis import PROFILE, Basis, StepBasis, check_columns
from pymc_partitions.partitions.groupings import Groupings


class Nest(NamedTuple):
    """Groupings that nest in `size` blocks. `blocks` has, by grouping, each group's block."""

    size: int
    blocks: Mapping[int, NDArray]

    @property
    def widths(self) -> list[int]:
        return [int(np.bincount(own).max()) for own in self.blocks.values()]

    def effort(self, n_dense: int) -> float:
        """Return the most that their elimination takes."""
        width = sum(self.widths)
        return self.size * width * (width**2 + 100 + n_dense * (n_dense / 2 + 10 * width))

    @classmethod
    def largest(cls, n_groups: Sequence[int]) -> "Nest":
        if (size := max(n_groups, default=0)) <= tuning.FEW_GROUPS:
            return cls(0, {})
        return cls(size, {int(np.argmax(n_groups)): np.arange(size)})


def factoring_effort(size: NDArray | int) -> float:
    return float(np.sum(np.square(size) * (size / 6 + 40)))


class Predictor:
    """All coefficients, end to end: each basis's, the covariates', then each grouping's.

    The first basis makes the cell means, and any others the `effects`. The groupings of the `nest`
    come last, block by block, and are not among the `n_dense` columns. The terms are the bases'
    kinds, then each covariate, then each grouping. If the products come `of_rows`, a long factor
    may be eliminated in place of a nest; it is then `bordered`, by the other columns.
    """

    def __init__(
        self,
        basis: Basis,
        n_covariates: int = 0,
        n_groups: Sequence[int] = (),
        nest: Nest | None = None,
        effects: Sequence[Basis] = (),
        of_rows: bool = False,
    ) -> None:
        self.basis, self.bases, nest = basis, (basis, *effects), nest or Nest.largest(n_groups)
        self.groupings = Groupings.joined([own.groupings for own in self.bases])
        self.spans = end_to_end([own.n_columns for own in self.bases])
        self.levels = end_to_end([own.groupings.n_levels for own in self.bases])
        kinds = np.cumsum([0, *(len(own.kinds) for own in self.bases)])
        self.covariates = slice(self.spans[-1].stop, self.spans[-1].stop + n_covariates)
        terms = [own.kind + first for own, first in zip(self.bases, kinds, strict=False)]
        terms.append(kinds[-1] + np.arange(n_covariates))
        first_term, self.n_dense = kinds[-1] + n_covariates, self.covariates.stop
        self.groups: list[NDArray] = [np.empty(0)] * len(n_groups)
        for g in np.argsort(n_groups, kind="stable").tolist():
            if g not in nest.blocks:
                self.groups[g] = self.n_dense + np.arange(n_groups[g])
                self.n_dense += n_groups[g]
                terms.append(np.full(n_groups[g], first_term + g))
        self.term = np.concatenate(terms).astype(np.int64)
        self.slot_terms = first_term + np.repeat([*nest.blocks], nest.widths).astype(np.int64)
        self.n_blocks, width = nest.size, len(self.slot_terms)
        for (g, block), own in zip(nest.blocks.items(), end_to_end(nest.widths), strict=True):
            self.groups[g] = self.n_dense + block * width + own.start + _ranks(block)
        self.size = self.n_dense + self.n_blocks * width
        check_columns(self.n_dense)

        n, bounds = self.n_dense, basis.bounds
        self.effort = 1e4 + factoring_effort(n if nest.size else np.diff(bounds) + n - bounds[-1])
        self.most_effort = self.effort + nest.effort(n)
        if self.most_effort > tuning.MOST_EFFORT:
            raise ValueError(
                f"The model ties {n:,} coefficients together"
                + f", beside a grouping of {nest.size:,}" * bool(nest.size)
                + ", which would take too long. The limit is about 1,700 alone, or 400 beside "
                "10,000 groups. Lower `order`, merge levels, leave out a grouping, or fit the `by` "
                "groups one at a time."
            )
        self.bordered: tuple[LongFactor, NDArray] | None = None
        for factor in self.long_factors if of_rows and not nest.size and len(bounds) == 2 else ():
            border = np.setdiff1d(np.arange(n), factor.own)
            effort = 1e4 + groups_effort(factor, len(border)) + factoring_effort(len(border))
            if effort * tuning.BORDERED_GAIN < self.effort:
                self.bordered, self.effort = (factor, border), effort

    @classmethod
    def cheapest(
        cls,
        basis: Basis,
        n_covariates: int,
        n_groups: Sequence[int],
        nest: Nest,
        effects: Sequence[Basis],
    ) -> "Predictor":
        """Return that of some rows, which eliminates either the `nest` or a long factor."""
        found = cls(basis, n_covariates, n_groups, nest, effects, of_rows=True)
        n_all = found.covariates.stop + sum(n_groups)
        if nest.size and found.long_factors and factoring_effort(n_all) < 0.9 * tuning.MOST_EFFORT:
            other = cls(basis, n_covariates, n_groups, Nest(0, {}), effects, of_rows=True)
            if other.bordered and other.effort * tuning.BORDERED_GAIN < found.most_effort:
                return other
        return found

    @classmethod
    def tied(cls, bases: Sequence[Basis], partitions: Sequence[int]) -> "Predictor":
        """Return that of a likelihood that may tie any columns, as rows cannot.

        Bases share a partition if they have the same number in `partitions`, which count up.
        """
        found = cls(bases[0], effects=bases[1:])
        spaces = {k: basis.groupings for k, basis in zip(partitions, bases, strict=True)}
        levels = end_to_end([space.n_levels for space in spaces.values()])
        found.groupings = Groupings.joined(list(spaces.values()))
        found.levels, is_shared = [levels[k] for k in partitions], len(spaces) < len(bases)
        found.long_factors, found.effort = [], 1e4 + factoring_effort(found.n_dense)
        columns = found.columns._replace(n_blocked=0)
        found.columns = (
            columns.as_whole() if is_shared or found.n_dense <= tuning.SMALL_WINDOW else columns
        )
        if is_shared:
            found.many_levels = []
        return found

    def without(self, dropped: NDArray) -> "Predictor":
        """Return what scores fixed partitions without a long factor's `dropped` columns."""
        other, old = copy(self), self.columns
        other.n_dense, other.size = self.n_dense - len(dropped), self.size - len(dropped)
        other.effort, other.long_factors = 1e4 + factoring_effort(other.n_dense), []
        names = "level", "stride", "parent", "term", "weight", "lone_weight", "block", "is_core"
        kept = {name: np.delete(getattr(old, name), dropped, axis=0) for name in names}
        other.columns = old._replace(**kept).as_whole()
        return other

    @cached_property
    def long_factors(self) -> list[LongFactor]:
        """The axes that have moves of their own, which need each level to have its own rows."""
        return self.many_levels

    @cached_property
    def many_levels(self) -> list[LongFactor]:
        """The long unordered axes, but for those with common steps."""
        found, first = [], 0
        for basis, span, levels in zip(self.bases, self.spans, self.levels, strict=True):
            for at, axis in enumerate(basis.groupings.axes):
                if (
                    isinstance(basis, StepBasis)
                    and not axis.is_ordered
                    and axis.size >= tuning.MANY_LEVELS
                ):
                    own, partners = basis.level_columns(axis)
                    is_tied = (basis.parent[np.append(own, partners)] >= 0).any()
                    if len(partners) <= tuning.MOST_PRODUCTS and not is_tied:
                        places = first + at, int(levels.start + axis.levels.start)
                        found.append(LongFactor(*places, own + span.start, partners + span.start))
            first += len(basis.groupings.axes)
        return found

    @cached_property
    def columns(self) -> Columns:
        n_pooled = self.covariates.start
        n_shared, most = self.n_dense - n_pooled, 2 * tuning.CORE
        shared_core = np.arange(n_shared) < min(self.covariates.stop - n_pooled, most)
        shared_core |= n_shared <= most
        depth = max(basis.level.shape[1] for basis in self.bases)
        level, stride = np.zeros((2, self.n_dense, depth), dtype=np.int32)
        parent, weight = np.full(self.n_dense, -1), np.zeros(self.n_dense)
        lone_weight, order = np.ones(self.n_dense), np.zeros(self.n_dense, dtype=int)
        profiles: list[tuple[int, int]] = []
        for basis, own, levels in zip(self.bases, self.spans, self.levels, strict=True):
            level[own, : basis.level.shape[1]] = basis.level + levels.start
            stride[own, : basis.level.shape[1]] = basis.stride
            parent[own] = np.where(basis.parent < 0, -1, basis.parent + own.start)
            weight[own], lone_weight[own] = basis.weight, basis.lone_weight
            order[own] = np.array([len({*kind} - {PROFILE}) for kind in basis.kinds])[basis.kind]
            profiles += pairwise((own.start + basis.bounds).tolist())
        spans = np.array(profiles, dtype=np.int64)
        n_core = min(int(shared_core.sum()), tuning.CORE)
        is_small = spans[:, 1] - spans[:, 0] + n_core <= tuning.SMALL_WINDOW
        is_core = np.concatenate([np.zeros(n_pooled, dtype=bool), shared_core])
        block = np.full(self.n_dense, len(spans))
        for i, (first, stop) in enumerate(profiles):
            few_main = np.count_nonzero(order[first:stop] == 1) <= tuning.CORE
            is_low = self.basis.has_steps & (order[first:stop] <= few_main)
            block[first:stop], is_core[first:stop] = i, is_small[i] | is_low
        # Eliminating a grouping ties the profiles together.
        is_blocked = len(self.basis.bounds) > 2 and not self.n_blocks
        columns = Columns(
            level=level,
            stride=stride,
            parent=parent,
            term=self.term,
            weight=weight,
            lone_weight=lone_weight,
            spans=spans,
            n_pooled=n_pooled,
            block=block,
            n_blocked=int(self.basis.bounds[-1]) if is_blocked else 0,
            is_core=is_core,
            is_small=is_small,
            is_whole=bool(len(spans) == 1 and is_small[0] and shared_core.all()),
            has_steps=self.basis.has_steps,
        )
        is_few = len(self.bases) > 1 and self.n_dense <= tuning.SMALL_WINDOW
        return columns.as_whole() if is_few or self.bordered else columns


def end_to_end(sizes: Sequence[int]) -> list[slice]:
    """Return the places of arrays of these sizes, laid one after another."""
    return [slice(*ends) for ends in pairwise(np.cumsum([0, *sizes]).tolist())]


def _ranks(block: NDArray) -> NDArray:
    """Return how many earlier groups share each group's block."""
    order, ranks = np.argsort(block, kind="stable"), np.empty_like(block)
    ranks[order] = np.arange(len(block)) - np.searchsorted(block[order], block[order])
    return ranks
