"""The columns from which cell means are built: steps and their products, or one for each pool."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_partitions.annealing.arguments import whole_number
from pymc_partitions.design import Layout
from pymc_partitions.linear import tuning
from pymc_partitions.linear.algebra.expansion import expand
from pymc_partitions.partitions.groupings import Axis, Groupings

MAX_COLUMNS = 4000
# A profile keeps any order of interaction within the first count, and order two within the second.
_EASY_COLUMNS, _PAIR_COLUMNS = 300, 700
PROFILE = -1
"""Stands among a kind's factors if its columns are one profile's departures from common steps."""


def _width(axis: Axis) -> int:
    return axis.size - axis.is_ordered


def _count_columns(axes: Sequence[Axis], order: int) -> int:
    by_order = [1] + [0] * order
    for axis in axes:
        by_order = [n + _width(axis) * m for n, m in zip(by_order, [0, *by_order], strict=False)]
    return sum(by_order)


def choose_order(groupings: Groupings, order: int | None) -> int:
    """Return the most factors in an interaction. The default depends on the design alone."""
    full = max(1, *map(len, groupings.by_profile))
    if order is not None:
        return min(whole_number(order, "order"), full)
    for order in range(full, 1, -1):
        counts = [_count_columns(axes, order) for axes in groupings.by_profile]
        fits = max(counts) <= (_PAIR_COLUMNS if order == 2 else _EASY_COLUMNS)
        if fits and sum(counts) <= MAX_COLUMNS:
            return order
    return 1


def check_columns(count: int) -> None:
    if count > MAX_COLUMNS:
        raise ValueError(
            f"The model needs {count:,} coefficients, over the limit of {MAX_COLUMNS:,}. Lower "
            "`order`, merge levels, or fit the `by` groups one at a time. Only the largest "
            "grouping of `(1|group)` is free of this limit."
        )


@dataclass(frozen=True)
class Product:
    """The columns that multiply some axes of a profile. Terms of the same factors are alike."""

    axes: tuple[Axis, ...]
    widths: tuple[int, ...]
    kind: int

    @cached_property
    def offsets(self) -> NDArray:
        """Each column's place along each axis, as (axis, column)."""
        return np.indices(self.widths).reshape(len(self.widths), math.prod(self.widths))


class Basis:
    """What both bases share. A *kind* of term is the tuple of its factors.

    The profiles' columns lie between their `bounds`. Any after those are *common* steps, which make
    no cell's mean themselves, but are the prior means of the columns whose `parent` they are.
    """

    has_steps: bool
    is_complete = True  # whether every interaction is there
    weight: NDArray
    lone_weight: NDArray

    def __init__(self, layout: Layout, switched: bool = False) -> None:
        self.layout, self.groupings = layout, Groupings(layout, switched)
        self.kinds: list[tuple[int, ...]] = []
        self.terms: list[list[Product]] = []

    def _tabulate(self, common: Sequence[Product] = ()) -> None:
        flat = [*(term for terms in self.terms for term in terms), *common]
        counts = [term.offsets.shape[1] for term in flat]
        self.n_columns = sum(counts)
        sizes = [sum(term.offsets.shape[1] for term in terms) for terms in self.terms]
        self.bounds = np.cumsum([0, *sizes])
        self.kind = np.repeat([term.kind for term in flat], counts)
        depth = max(len(term.axes) for term in flat)
        self.level, self.stride = np.zeros((2, self.n_columns, depth), dtype=np.int32)
        self.parent = np.full(self.n_columns, -1)
        spans = [slice(stop - n, stop) for stop, n in zip(np.cumsum(counts), counts, strict=True)]
        n_own = len(flat) - len(common)
        parents = {
            (*self.kinds[t.kind], PROFILE): s for t, s in zip(common, spans[n_own:], strict=True)
        }
        for term, own in zip(flat[:n_own], spans, strict=False):
            if (span := parents.get(self.kinds[term.kind])) is not None:
                self.parent[own] = np.arange(span.start, span.stop)
            for m, axis in enumerate(term.axes):
                is_step = self.has_steps and axis.is_ordered
                self.level[own, m] = axis.levels.start + is_step + term.offsets[m]
                self.stride[own, m] = 0 if is_step else math.prod(term.widths[m + 1 :])

    def leads(self, groupings: NDArray) -> NDArray:
        """Tell which (..., column) carry a coefficient of their own."""
        return (groupings == self.groupings.position)[..., self.level].all(axis=-1)

    def _route(self, groupings: NDArray) -> tuple[NDArray, NDArray]:
        """Return each (draw, column)'s lead, and whether it is switched on."""
        lead = np.tile(np.arange(self.n_columns, dtype=np.int32), (len(groupings), 1))
        is_on, back = np.ones(lead.shape, dtype=bool), self.groupings.position - groupings
        for level, stride in zip(self.level.T, self.stride.T, strict=True):
            if stride.any():
                lead -= stride * back.take(level, axis=1)
            if not stride.all():
                is_on &= (back == 0).take(level, axis=1) | (stride > 0)
        return lead, is_on

    def select(self, groupings: NDArray, values: NDArray) -> NDArray:
        """Give each (draw, column) the value of its lead, or zero if it is switched off."""
        lead, is_on = self._route(groupings)
        return (np.take_along_axis(values, lead, axis=1) if self.stride.any() else values) * is_on

    def inherited(self, groupings: NDArray, values: NDArray) -> NDArray | float:
        """Return the (draw, column) prior means. Pooled levels share the average of theirs."""
        if self.bounds[-1] == self.n_columns:
            return 0.0
        lead, is_on = self._route(groupings)
        lead = lead + self.n_columns * np.arange(len(lead))[:, None]
        total = np.bincount(lead.ravel(), (values[:, self.parent] * (self.parent >= 0)).ravel())
        return total[lead] / np.bincount(lead.ravel())[lead] * is_on

    def stretch(self, groupings: NDArray) -> NDArray | float:
        """Return what the columns' weights make of each (draw, column)'s prior sd."""
        if not self.weight.any():
            return 1.0
        lead = self._route(groupings)[0] + self.n_columns * np.arange(len(groupings))[:, None]
        total = np.bincount(lead.ravel(), np.tile(self.weight, len(lead)))[lead]
        return np.where(total > 0, total, self.lone_weight) ** -0.5

    def _rows(self, profile: int, cells: NDArray) -> NDArray:
        raise NotImplementedError

    def matrix(self) -> sparse.csr_array:
        """Return the (column, cell) values."""
        parts, n = [], self.n_columns
        for _, own, values in self.blocks(np.ones(self.layout.n_cells, dtype=bool)):
            parts.append(
                sparse.eye_array(n, own.stop - own.start, k=-own.start) @ sparse.csr_array(values.T)
            )
        return sparse.hstack(parts, format="csr")

    def blocks(self, wanted: NDArray) -> Iterator[tuple[NDArray, slice, NDArray]]:
        """Yield some of the `wanted` cells, their profile's columns, and those columns' values."""
        for i, profile in enumerate(self.layout.profiles):
            columns = slice(self.bounds[i], self.bounds[i + 1])
            cells = np.flatnonzero(wanted[profile.cells])
            step = tuning.CHUNK // (columns.stop - columns.start)
            for part in np.split(cells, range(step, len(cells), step)):
                yield profile.cells.start + part, columns, self._rows(i, part)

    def means(self, coefficients: NDArray, out: NDArray | None = None) -> NDArray:
        """Return the (draw, cell) means of (draw, column) coefficients; more columns may follow."""
        raise NotImplementedError


class StepBasis(Basis):
    """An intercept for each profile, each factor's steps or groups, and their products.

    If `alike`, a factor's steps in different profiles vary about common ones. If `switched`, one
    more split turns every column on.
    """

    has_steps = True

    def __init__(
        self, layout: Layout, order: int | None = None, alike: bool = False, switched: bool = False
    ) -> None:
        super().__init__(layout, switched)
        self.order = choose_order(self.groupings, order)
        self.is_complete = all(len(axes) <= self.order for axes in self.groupings.by_profile)
        check_columns(sum(_count_columns(axes, self.order) for axes in self.groupings.by_profile))
        kinds: dict[tuple[int, ...], int] = {}
        uses = Counter(axis.factor for axis in self.groupings.axes)
        shared = {a.factor: a for a in self.groupings.axes if alike and uses[a.factor] > 1}

        def term(axes: tuple[Axis, ...], may_depart: bool = True) -> Product:
            kind = tuple(axis.factor for axis in axes)
            kind += (PROFILE,) * (may_depart and len(kind) == 1 and kind[0] in shared)
            return Product(axes, tuple(map(_width, axes)), kinds.setdefault(kind, len(kinds)))

        for axes in self.groupings.by_profile:
            orders = range(self.order + 1)
            self.terms.append([term(some) for m in orders for some in combinations(axes, m)])
        common = [term((axis,), may_depart=False) for axis in shared.values()]
        self.kinds = list(kinds)
        self._tabulate(common)
        if switched:
            last = (0, 0), (0, 1)
            self.level = np.pad(self.level, last, constant_values=self.groupings.n_levels - 1)
            self.stride = np.pad(self.stride, last)
        self.kind_orders = np.array([len(kind) for kind in self.kinds])
        self.weight, self.lone_weight = np.zeros(self.n_columns), np.ones(self.n_columns)

    def level_columns(self, axis: Axis) -> tuple[NDArray, NDArray]:
        """Return an unordered axis's (level, product) columns, and the products' without it."""
        found, first = {}, self.bounds[axis.profile]
        for term in self.terms[axis.profile]:
            size = math.prod(term.widths)
            factors = tuple(each.factor for each in term.axes)
            found[factors], first = (
                np.arange(first, first + size).reshape(term.widths),
                first + size,
            )
        own, partners = [], []
        for factors, columns in found.items():
            if axis.factor in factors:
                own.append(
                    np.moveaxis(columns, factors.index(axis.factor), 0).reshape(axis.size, -1)
                )
                partners.append(found[tuple(f for f in factors if f != axis.factor)].ravel())
        return np.hstack(own), np.concatenate(partners)

    def table_shape(self, profile: int) -> tuple[int, ...]:
        """Return the shape of a table with the constant and each step or level along each axis."""
        return tuple(1 + _width(axis) for axis in self.groupings.by_profile[profile])

    @cached_property
    def places(self) -> list[NDArray]:
        """Where each profile's columns lie in its table."""
        found = []
        for i, (axes, terms) in enumerate(zip(self.groupings.by_profile, self.terms, strict=True)):
            shape = self.table_shape(i)
            stride = {axis.factor: math.prod(shape[m + 1 :]) for m, axis in enumerate(axes)}
            strides = [np.array([stride[a.factor] for a in t.axes], dtype=np.int64) for t in terms]
            places = [s @ (1 + term.offsets) for s, term in zip(strides, terms, strict=True)]
            found.append(np.concatenate(places))
        return found

    def _rows(self, profile: int, cells: NDArray) -> NDArray:
        levels = np.unravel_index(cells, self.layout.profiles[profile].shape)
        own = {}
        for axis in self.groupings.by_profile[profile]:
            size = axis.size
            table = np.tri(size, size - 1, -1) if axis.is_ordered else math.sqrt(0.5) * np.eye(size)
            own[axis.factor] = (table - table.mean(axis=0)).T[:, levels[axis.factor]]
        out, at = np.empty((len(self.places[profile]), len(cells))), 0
        for term in self.terms[profile]:
            values = np.ones((1, len(cells)))
            for axis in term.axes:
                width = len(values) * _width(axis)
                values = (values[:, None] * own[axis.factor]).reshape(width, len(cells))
            out[at : at + len(values)] = values
            at += len(values)
        return out.T

    @cached_property
    def _tables(self) -> list[tuple[NDArray, ...]]:
        return [
            (
                np.sort(places),
                first + np.argsort(places),
                np.array([axis.size for axis in axes], dtype=np.int64),
                np.array([axis.is_ordered for axis in axes], dtype=bool),
            )
            for axes, places, first in zip(
                self.groupings.by_profile, self.places, self.bounds, strict=False
            )
        ]

    def means(self, coefficients: NDArray, out: NDArray | None = None) -> NDArray:
        coefficients = np.ascontiguousarray(coefficients)
        out = np.empty((len(coefficients), self.layout.n_cells)) if out is None else out
        for i, (profile, table) in enumerate(zip(self.layout.profiles, self._tables, strict=True)):
            size = math.prod(self.table_shape(i))
            lanes = min(max(tuning.CACHED // (8 * size), 1), tuning.LANES)
            buffers = np.empty((3, lanes * size)), np.empty_like(table[0])
            expand(coefficients, *table, profile.cells.start, out, lanes, *buffers)
        return out


class PoolBasis(Basis):
    """A column for each cell, so that each pool gets an independent mean.

    With `weight`, a pool's prior precision sums its cells', as under the g-prior.
    """

    has_steps = False

    def __init__(self, layout: Layout, weight: NDArray | None = None) -> None:
        super().__init__(layout)
        check_columns(layout.n_cells)
        self.kinds = [()]
        self.terms = [
            [Product(tuple(axes), tuple(axis.size for axis in axes), 0)]
            for axes in self.groupings.by_profile
        ]
        self._tabulate()
        self.weight = np.zeros(layout.n_cells) if weight is None else weight.astype(float)
        self.lone_weight = np.full(layout.n_cells, self.weight.sum() or 1.0)

    def _rows(self, profile: int, cells: NDArray) -> NDArray:
        return np.eye(self.bounds[profile + 1] - self.bounds[profile])[cells]

    def means(self, coefficients: NDArray, out: NDArray | None = None) -> NDArray:
        out = np.empty((len(coefficients), self.n_columns)) if out is None else out
        out[:] = coefficients[:, : self.n_columns]
        return out
