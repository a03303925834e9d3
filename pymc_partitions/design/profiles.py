"""Profiles: which rows share a lattice, and where each lattice's cells and cuts lie."""

import math
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass
from functools import cache
from itertools import accumulate, pairwise
from typing import Any

import numpy as np
import pandas as pd

from .labels import level_label, make_unique
from .limits import check_lattices

_GLANCE = 10_000  # rows that are tried before a long column is read whole
# Past either, a partition names each unordered level's pool. Saved results rely on both numbers.
MAX_PAIRED_LEVELS, MAX_PAIRED_CUTS = 100, 20_000

Key = tuple[int, ...]
"""Names a profile: its position in each `by` column's levels, then 0 (off) or 1 (on) for each
factor with a control."""


@dataclass(frozen=True)
class Profile:
    """A lattice of cells that is partitioned on its own.

    Its `label` is unique within the design, and "all" if it is alone. `levels` has positions in
    each factor's `Layout.levels`; a factor that is off has one. `cells` run in C order over
    `shape`, and `cuts` factor by factor; `factor_cuts` count from the profile's first.

    An unordered factor has a cut for each pair of levels, in the order of `itertools.combinations`,
    set if they differ. `has_pairs` is False throughout a design whose pairs would be too many. Such
    a factor then has an entry for each level after its first: the position of the first level that
    it is pooled with, which may be its own. Either way, zeros mean one pool.

    Examples
    --------
    >>> from pymc_partitions.design import Design, layout_of
    >>> design = Design({"dose": [0, 1, 2, 3]}, "dose", control={"dose": 0})
    >>> [(profile.label, profile.shape) for profile in layout_of(design).profiles]
    [('dose=off', (1,)), ('dose=on', (3,))]
    """

    label: str
    shape: tuple[int, ...]
    levels: tuple[range | tuple[int, ...], ...]
    by: tuple[Any, ...]
    cells: slice
    cuts: slice
    unordered: tuple[bool, ...]
    factor_cuts: tuple[slice, ...]
    has_pairs: bool

    @property
    def n_partitions(self) -> int:
        """The number of permissible partitions of this lattice."""
        return math.prod(
            _bell(size) if is_unordered else 1 << (size - 1)
            for size, is_unordered in zip(self.shape, self.unordered, strict=True)
        )

    def __hash__(self) -> int:
        return hash((self.label, self.shape))  # slices cannot be hashed before Python 3.12


def distinct_rows(columns: Sequence[np.ndarray]) -> tuple[np.ndarray, np.ndarray]:
    """Number the distinct rows in sorted order, and return one place of each.

    Whole numbers must be codes, from 0.
    """
    number = np.zeros(len(columns[0]), dtype=np.int64)
    for column in columns:
        digit = column if column.dtype.kind in "bi" else pd.factorize(column, sort=True)[0]
        base = int(digit.max()) + 1
        if (int(number.max()) + 1) * base >= 2**63:  # renumber rather than overflow
            number, distinct = pd.factorize(number, sort=True)
            if len(distinct) == len(number):
                break
        number *= base
        number += digit
    number, distinct = pd.factorize(number, sort=True)
    example = np.empty(len(distinct), dtype=np.int64)
    example[number] = np.arange(len(number))
    return number, example


def group_rows(
    codes: Mapping[str, np.ndarray], by: Sequence[str], control: Mapping[str, int]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the group of each row, and the groups' keys as the sorted rows of an array."""
    n_rows = len(next(iter(codes.values())))
    digits = [codes[name] for name in by] + [codes[name] != off for name, off in control.items()]
    if not digits or not n_rows:
        return np.zeros(n_rows, np.int64), np.zeros((min(n_rows, 1), len(digits)), dtype=np.int64)
    group, example = distinct_rows(digits)
    return group, np.stack([digit[example] for digit in digits], axis=1).astype(np.int64)


def determines(codes: np.ndarray, values: np.ndarray) -> bool:
    """Tell whether the rows that share one of `codes` also share their `values`."""
    if len(codes) > _GLANCE and not determines(codes[:_GLANCE], values[:_GLANCE]):
        return False
    example = np.empty((int(codes.max()) + 1, *values.shape[1:]), dtype=values.dtype)
    example[codes] = values
    return np.array_equal(example[codes], values)


def describe_key(key: Key, by_levels: Mapping[str, Sequence[Any]], switches: Sequence[str]) -> str:
    """Write a key as "state=red, ratio=off"."""
    values = [level_label(levels[key[i]]) for i, levels in enumerate(by_levels.values())]
    values += ["on" if is_on else "off" for is_on in key[len(by_levels) :]]
    names = [*by_levels, *switches]
    return ", ".join(f"{name}={value}" for name, value in zip(names, values, strict=True))


def build_profiles(
    keys: Sequence[Key],
    levels: Mapping[str, Sequence[Any]],
    by_levels: Mapping[str, Sequence[Any]],
    control: Mapping[str, int],
    unordered: Collection[str],
) -> tuple[Profile, ...]:
    """Lay the profiles end to end, unless they would be over the limits."""
    on = {name: _without(len(values), control.get(name)) for name, values in levels.items()}
    off = {name: range(position, position + 1) for name, position in control.items()}
    lattices = []
    for key in keys:
        is_on = dict(zip(control, key[len(by_levels) :], strict=True))
        lattices.append(tuple(on[name] if is_on.get(name, 1) else off[name] for name in levels))
    shapes = [tuple(map(len, lattice)) for lattice in lattices]
    flags = tuple(name in unordered for name in levels)
    cut_counts = [tuple(map(_count_cuts, shape, flags)) for shape in shapes]
    has_pairs = sum(map(sum, cut_counts)) <= MAX_PAIRED_CUTS and all(
        len(levels[name]) <= MAX_PAIRED_LEVELS for name in unordered
    )
    if not has_pairs:
        cut_counts = [tuple(size - 1 for size in shape) for shape in shapes]
    n_cells, n_cuts = sum(map(math.prod, shapes)), sum(map(sum, cut_counts))
    check_lattices(n_cells, n_cuts, {**levels, **by_levels})

    labels = make_unique(describe_key(key, by_levels, list(control)) for key in keys)
    profiles = []
    cells = cuts = slice(0, 0)
    for key, label, lattice, shape, counts in zip(
        keys, labels, lattices, shapes, cut_counts, strict=True
    ):
        cells = slice(cells.stop, cells.stop + math.prod(shape))
        cuts = slice(cuts.stop, cuts.stop + sum(counts))
        spans = tuple(slice(*ends) for ends in pairwise(accumulate(counts, initial=0)))
        by = tuple(values[code] for values, code in zip(by_levels.values(), key, strict=False))
        label = label if len(keys) > 1 else "all"
        profiles.append(Profile(label, shape, lattice, by, cells, cuts, flags, spans, has_pairs))
    return tuple(profiles)


def _count_cuts(size: int, is_unordered: bool) -> int:
    return math.comb(size, 2) if is_unordered else size - 1


@cache
def _bell(size: int) -> int:
    """Count the ways to group `size` levels, by Bell's triangle."""
    row = [1]
    for _ in range(size - 1):
        row = list(accumulate(row, initial=row[-1]))
    return row[-1]


def _without(size: int, control: int | None) -> range | tuple[int, ...]:
    if control is None:
        return range(size)
    if control == 0:
        return range(1, size)
    return (*range(control), *range(control + 1, size))
