"""Profiles: which rows share a lattice, and where each lattice's cells and cuts lie."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from .labels import level_label, make_unique
from .limits import check_lattices

Key = tuple[int, ...]
"""Names a profile: its position in each `by` column's levels, then 0 (off) or 1 (on) for each
factor with a control."""


@dataclass(frozen=True)
class Profile:
    """A lattice of cells that is partitioned on its own.

    Attributes
    ----------
    label : str
        Unique within the design, such as ``"state=red, ratio=off"``; ``"all"`` if it is alone.
    shape : tuple of int
        Number of levels of each factor; 1 for a factor that is off.
    levels : tuple of sequences of int
        For each factor, the positions of those levels in ``Layout.levels[factor]``.
    by : tuple
        Values of the `by` columns.
    cells : slice
        Its cells among the design's, in C order over `shape`.
    cuts : slice
        Its cuts among the design's, factor by factor and level by level.

    Examples
    --------
    >>> from pymc_partitions.design import Design
    >>> design = Design({"dose": [0, 1, 2, 3]}, "dose", control={"dose": 0})
    >>> [(profile.label, profile.shape) for profile in design._layout.profiles]
    [('dose=off', (1,)), ('dose=on', (3,))]
    """

    label: str
    shape: tuple[int, ...]
    levels: tuple[range | tuple[int, ...], ...]
    by: tuple[Any, ...]
    cells: slice
    cuts: slice

    def __hash__(self) -> int:
        return hash((self.label, self.shape))  # slices cannot be hashed before Python 3.12


def group_rows(
    codes: Mapping[str, np.ndarray], by: Sequence[str], control: Mapping[str, int]
) -> tuple[np.ndarray, np.ndarray]:
    """Return the group of each row, and the groups' keys as the sorted rows of an array."""
    n_rows = len(next(iter(codes.values())))
    digits = [codes[name] for name in by] + [codes[name] != off for name, off in control.items()]
    group = np.zeros(n_rows, dtype=np.int64)
    if not digits or not n_rows:
        return group, np.zeros((min(n_rows, 1), len(digits)), dtype=np.int64)
    for digit in digits:
        base = int(digit.max()) + 1
        if (int(group.max()) + 1) * base >= 2**63:  # renumber rather than overflow
            group = pd.factorize(group, sort=True)[0]
        group *= base
        group += digit
    group, distinct = pd.factorize(group, sort=True)
    example = np.empty(len(distinct), dtype=np.int64)
    example[group] = np.arange(n_rows)
    return group, np.stack([digit[example] for digit in digits], axis=1).astype(np.int64)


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
) -> tuple[Profile, ...]:
    """Lay the profiles end to end, unless they would be over the limits."""
    on = {name: _without(len(values), control.get(name)) for name, values in levels.items()}
    off = {name: range(position, position + 1) for name, position in control.items()}
    lattices = []
    for key in keys:
        is_on = dict(zip(control, key[len(by_levels) :], strict=True))
        lattices.append(tuple(on[name] if is_on.get(name, 1) else off[name] for name in levels))
    shapes = [tuple(map(len, lattice)) for lattice in lattices]
    check_lattices(shapes, {name: len(values) for name, values in {**levels, **by_levels}.items()})

    labels = make_unique(describe_key(key, by_levels, list(control)) for key in keys)
    profiles = []
    cells = cuts = slice(0, 0)
    for key, label, lattice, shape in zip(keys, labels, lattices, shapes, strict=True):
        cells = slice(cells.stop, cells.stop + math.prod(shape))
        cuts = slice(cuts.stop, cuts.stop + sum(shape) - len(shape))
        by = tuple(values[code] for values, code in zip(by_levels.values(), key, strict=False))
        profiles.append(Profile(label if len(keys) > 1 else "all", shape, lattice, by, cells, cuts))
    return tuple(profiles)


def _without(size: int, control: int | None) -> range | tuple[int, ...]:
    if control is None:
        return range(size)
    if control == 0:
        return range(1, size)
    return (*range(control), *range(control + 1, size))
