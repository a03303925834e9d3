"""The columns from which cell means are built: steps and their products, or one for each pool."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property, reduce
from itertools import combinations
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import sparse

from pymc_partitions.annealing.arguments import whole_number
from pymc_partitions.design import Layout
from pymc_partitions.linear import trends, tuning
from pymc_partitions.linear.algebra.expansion import expand
from pymc_partitions.partitions.groupings import Axis, Groupings

MAX_COLUMNS = 4000
# A profile keeps any order of interaction within the first count, and order two within the second.
_EASY_COLUMNS, _PAIR_COLUMNS = 300, 700
# Beside so many unordered levels, or in so many columns, trends would cost more than they give.
_MOST_LEVELS_WITH_TRENDS, _MOST_COLUMNS_WITH_TRENDS = 15, 1200
PROFILE = -1
"""Stands among a kind's factors if its columns are one profile's departures from common steps."""


def _width(axis: Axis) -> int:
    return axis.size - axis.is_ordered


def _may_trend(axis: Axis) -> bool:
    return axis.is_ordered and axis.size >= trends.LEAST_LEVELS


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


def factor_pairs(layout: Layout) -> list[tuple[int, ...]]:
    """Return the pairs of factors that both have several levels in some profile."""
    varying = ([f for f, size in enumerate(own.shape) if size > 1] for own in layout.profiles)
    return sorted({pair for own in varying for pair in combinations(own, 2)})


class Kind(NamedTuple):
    """Columns of one kind have one prior sd. They are a trend or bends `along` any factors."""

    factors: tuple[int, ...] = ()
    along: tuple[int, ...] = ()
    bends: bool = False


class Form(NamedTuple):
    """Which parts a step prior has, beside its steps and their products.

    If `alike`, a factor's steps in different profiles vary about common ones. Where groups have
    slopes, `gaps` has the factor along which they run, with its steps' widths, and `drifts` pairs
    it with each factor that is applied to whole groups.
    """

    alike: bool = False
    trends: bool = False
    pairs: bool = False
    gaps: Sequence[tuple[int, Sequence[float]]] = ()
    drifts: Sequence[tuple[int, int]] = ()


@dataclass(frozen=True, eq=False)
class Product:
    """The columns that multiply some axes. A common one is in no profile, and is always on."""

    axes: tuple[Axis, ...]
    widths: tuple[int, ...]
    kind: Kind
    is_common: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.widths)

    @cached_property
    def offsets(self) -> NDArray:
        """Each column's place along each axis, as (axis, column)."""
        return np.indices(self.widths).reshape(len(self.widths), self.size)


class Basis:
    """What both bases share. Each profile's columns lie between its `bounds`.

    Only those of its `terms` make cell means. The rest, and any common ones after all profiles, are
    *parents*: a column's prior mean is its row of `heritage` times the coefficients.
    """

    has_steps: bool
    is_complete = True  # whether every interaction is there
    weight: NDArray
    lone_weight: NDArray

    def __init__(self, layout: Layout, pairs: Sequence[tuple[int, ...]], switched: bool) -> None:
        self.layout, self.pairs = layout, pairs
        self.groupings = Groupings(layout, len(pairs), switched)
        self.terms: list[list[Product]] = []

    def _tabulate(
        self,
        profiles: Sequence[Sequence[Product]],
        common: Sequence[Product] = (),
        parents: Mapping[tuple[Product, Product], NDArray] | None = None,
    ) -> None:
        """Lay out the products. `parents` has the (column, column) weights of a child on one."""
        flat = [*(term for terms in profiles for term in terms), *common]
        self.kinds = list(dict.fromkeys(term.kind for term in flat))
        counts = [term.size for term in flat]
        self.n_columns, firsts = sum(counts), dict(zip(flat, np.cumsum([0, *counts]), strict=False))
        self.bounds = np.cumsum([0, *(sum(term.size for term in terms) for terms in profiles)])
        self.kind = np.repeat([self.kinds.index(term.kind) for term in flat], counts)
        slots = [list(self._slots(term)) for term in flat]
        shape = 2, self.n_columns, max(map(len, slots))
        self.level, self.stride = np.zeros(shape, dtype=np.int32)
        for term, own in zip(flat, slots, strict=True):
            at = slice(firsts[term], firsts[term] + term.size)
            for m, (level, stride) in enumerate(own):
                self.level[at, m], self.stride[at, m] = level, stride
        entries = [np.empty((3, 0))]
        for (child, parent), weights in (parents or {}).items():
            i, j = np.nonzero(weights)
            entries.append(np.array([weights[i, j], firsts[child] + i, firsts[parent] + j]))
        values, *places = np.hstack(entries)
        self.heritage = sparse.csr_array((values, np.array(places, int)), (self.n_columns,) * 2)

    def _slots(self, term: Product) -> Iterator[tuple[NDArray | int, int]]:
        """Yield the levels whose pooling changes a term's columns, and their strides."""
        for m, axis in enumerate(() if term.is_common else term.axes):
            if axis.factor not in term.kind.along:
                is_step = self.has_steps and axis.is_ordered
                stride = 0 if is_step else math.prod(term.widths[m + 1 :])
                yield axis.levels.start + is_step + term.offsets[m], stride
        # A product is there only if every two of its factors interact.
        switches = [axis for axis in self.groupings.axes if axis.factor < 0]
        for pair, axis in zip([*self.pairs, ()], switches, strict=False):
            if set(pair) <= set(term.kind.factors):
                yield axis.levels.start + 1, 0

    def to_variables(self, groupings: NDArray) -> tuple[NDArray, NDArray]:
        """Return the (draw, cut) partitions and the (draw, switch) flags of some groupings."""
        cuts = self.groupings.to_cuts(groupings)
        return cuts[:, : self.layout.n_cuts], cuts[:, self.layout.n_cuts :].astype(np.int64)

    def from_variables(self, cuts: NDArray, switches: NDArray) -> NDArray:
        both = np.hstack([cuts, switches.astype(cuts.dtype)]) if switches.size else cuts
        return self.groupings.from_cuts(both)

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
        if not self.heritage.nnz:
            return 0.0
        lead, is_on = self._route(groupings)
        if not self.stride.any():
            return (self.heritage @ values.T).T * is_on
        means = (self.heritage @ np.take_along_axis(values, lead, axis=1).T).T
        lead = lead + self.n_columns * np.arange(len(lead))[:, None]
        total = np.bincount(lead.ravel(), means.ravel())
        return total[lead] / np.bincount(lead.ravel())[lead] * is_on

    def coefficients(self, groupings: NDArray, departures: NDArray) -> NDArray:
        """Return those that depart so far from their prior means. Only the leads' count."""
        return self.select(groupings, departures) + self.inherited(groupings, departures)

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
            columns = slice(self.bounds[i], self.bounds[i] + sum(t.size for t in self.terms[i]))
            cells = np.flatnonzero(wanted[profile.cells])
            step = tuning.CHUNK // (columns.stop - columns.start)
            for part in np.split(cells, range(step, len(cells), step)):
                yield profile.cells.start + part, columns, self._rows(i, part)

    def means(self, coefficients: NDArray, out: NDArray | None = None) -> NDArray:
        """Return the (draw, cell) means of (draw, column) coefficients; more columns may follow."""
        raise NotImplementedError


class StepBasis(Basis):
    """An intercept for each profile, each factor's steps or groups, and their products.

    Its `form` has the parts that were asked for and that the design can use. If `switched`, one
    more split turns every column on.
    """

    has_steps = True

    def __init__(
        self,
        layout: Layout,
        order: int | None = None,
        form: Form | None = None,
        switched: bool = False,
    ) -> None:
        space, form = Groupings(layout), form or Form()
        self.order = choose_order(space, order)
        super().__init__(layout, factor_pairs(layout) * (form.pairs and self.order > 1), switched)
        self.is_complete = all(len(axes) <= self.order for axes in space.by_profile)
        check_columns(n := sum(_count_columns(axes, self.order) for axes in space.by_profile))
        most = max((axis.size for axis in space.axes if not axis.is_ordered), default=0)
        affords = n <= _MOST_COLUMNS_WITH_TRENDS and most <= _MOST_LEVELS_WITH_TRENDS
        has_trends = form.trends and affords and any(map(_may_trend, space.axes))
        self.form = form._replace(trends=has_trends, pairs=bool(self.pairs))
        uses = Counter(axis.factor for axis in space.axes)
        shared = {a.factor: a for a in space.axes if form.alike and uses[a.factor] > 1}
        common = {}
        for factor, axis in shared.items():
            own = Product((axis,), (_width(axis),), Kind((factor,)), is_common=True)
            common[factor] = {own: np.eye(own.size), **self._trends(own)}

        profiles, parents = [], dict[tuple[Product, Product], NDArray]()
        for axes in self.groupings.by_profile:
            terms, above = [], list[Product]()
            for some in (some for m in range(self.order + 1) for some in combinations(axes, m)):
                factors = tuple(axis.factor for axis in some)
                more = common.get(factors[0], {}) if len(some) == 1 else {}
                kind = Kind(factors + (PROFILE,) * bool(more))
                terms.append(term := Product(some, tuple(map(_width, some)), kind))
                above += (found := self._trends(term))
                parents |= {(term, parent): x for parent, x in (found | more).items()}
            self.terms.append(terms)
            profiles.append(terms + above)
        self._tabulate(profiles, [term for own in common.values() for term in own], parents)
        self.weight, self.lone_weight = np.zeros(self.n_columns), np.ones(self.n_columns)

    def _trends(self, term: Product) -> dict[Product, NDArray]:
        """Return the trends of a main effect or of a pair, with the term's weights on each."""
        free = [a for a in term.axes if self.form.trends and len(term.axes) < 3 and _may_trend(a)]
        found, gaps = {}, dict(self.form.gaps)

        def add(kind: Kind, parts: Sequence[NDArray]) -> None:
            parent = Product(term.axes, tuple(x.shape[1] for x in parts), kind, term.is_common)
            found.update({parent: reduce(np.kron, parts)} if parent.size else {})

        for along in (some for m in (1, 2) for some in combinations(free, m)):
            # Bends along two factors at once would be too many.
            for bends in (False, True)[: 1 + (len(free) == 1)]:
                parts = [
                    trends.shapes(n, gaps.get(axis.factor))[bends] if axis in along else np.eye(n)
                    for axis, n in zip(term.axes, term.widths, strict=True)
                ]
                add(Kind(term.kind.factors, tuple(a.factor for a in along), bends), parts)
        # Arms that start alike and drift apart also differ on average, by half of their drift.
        for factor, arm in self.form.drifts if self.form.trends else ():
            if term.kind.factors == (arm,):
                add(Kind((arm,), (factor,)), [np.eye(term.size) / 2])
        return found

    def level_columns(self, axis: Axis) -> tuple[NDArray, NDArray]:
        """Return an unordered axis's (level, product) columns, and the products' without it."""
        found, first = {}, self.bounds[axis.profile]
        for term in self.terms[axis.profile]:
            factors = tuple(each.factor for each in term.axes)
            found[factors] = first + np.arange(term.size).reshape(term.widths)
            first += term.size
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
        super().__init__(layout, (), False)
        check_columns(layout.n_cells)
        self.terms = [
            [Product(tuple(axes), tuple(axis.size for axis in axes), Kind())]
            for axes in self.groupings.by_profile
        ]
        self._tabulate(self.terms)
        self.weight = np.zeros(layout.n_cells) if weight is None else weight.astype(float)
        self.lone_weight = np.full(layout.n_cells, self.weight.sum() or 1.0)

    def _rows(self, profile: int, cells: NDArray) -> NDArray:
        return np.eye(self.bounds[profile + 1] - self.bounds[profile])[cells]

    def means(self, coefficients: NDArray, out: NDArray | None = None) -> NDArray:
        out = np.empty((len(coefficients), self.n_columns)) if out is None else out
        out[:] = coefficients[:, : self.n_columns]
        return out
