"""Everything about a design but its rows."""

import math
from collections.abc import Collection, Mapping, Sequence
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from .labels import level_label, make_unique, plural
from .levels import match_column
from .profiles import Key, Profile, build_profiles, describe_key, determines, group_rows
from .table import Table
from .values import as_column

CUT_COLUMNS = ("profile", "factor", "below", "above")


class Layout:
    """The profiles, cells and cuts of a design. Made by `Design`, or read from a result.

    `levels` has each factor's in order, its control included, and `n` the observations in each
    cell. `arbitrary_order` names the ordered factors that have two levels, besides any control, in
    no known order. `state_type` is the smallest integer that holds a partition's entries.

    Examples
    --------
    >>> from pymc_partitions.design import Design, layout_of
    >>> layout_of(Design({"dose": [1, 2, 2, 5]}, "dose")).cut_labels
    ['dose: 1 | 2', 'dose: 2 | 5']
    """

    def __init__(
        self,
        levels: Mapping[str, tuple[Any, ...]],
        by_levels: Mapping[str, tuple[Any, ...]],
        control_positions: Mapping[str, int],
        keys: Sequence[Key],
        n: ArrayLike | None = None,
        unordered: Collection[str] = (),
        arbitrary_order: Collection[str] = (),
    ) -> None:
        self.factors = tuple(levels)
        self.unordered = tuple(name for name in levels if name in unordered)
        self.arbitrary_order = tuple(name for name in levels if name in arbitrary_order)
        self.by = tuple(by_levels)
        self.levels = dict(levels)
        self.control = {name: levels[name][at] for name, at in control_positions.items()}
        self.profiles: tuple[Profile, ...] = build_profiles(
            keys, levels, by_levels, control_positions, self.unordered
        )
        self.n_cells: int = self.profiles[-1].cells.stop
        self.n_cuts: int = self.profiles[-1].cuts.stop
        self.has_pairs = self.profiles[0].has_pairs
        self.state_type = np.dtype(np.int8 if self.has_pairs else np.int16)
        self.n = np.array(np.zeros(self.n_cells) if n is None else n, dtype=np.int64)
        if self.n.shape != (self.n_cells,):
            raise ValueError(
                f"n has shape {self.n.shape}, but the design has {plural(self.n_cells, 'cell')}. "
                "Pass one count for every cell."
            )
        self.by_levels = dict(by_levels)
        self.control_positions = dict(control_positions)
        self.keys = list(keys)

    def __reduce__(self) -> tuple[Any, ...]:
        # The cached labels can be far larger than what they are made from.
        parts = (self.levels, self.by_levels, self.control_positions, self.keys, self.n)
        return type(self), (*parts, self.unordered, self.arbitrary_order)

    @property
    def n_partitions(self) -> int:
        """The number of permissible partitions."""
        return math.prod(profile.n_partitions for profile in self.profiles)

    @property
    def columns(self) -> dict[str, tuple[Any, ...]]:
        """The levels of the `by` columns, then of the factors."""
        return {**self.by_levels, **self.levels}

    @cached_property
    def codes(self) -> dict[str, np.ndarray]:
        """For each of `columns`, the position of every cell's level."""
        sizes = [math.prod(profile.shape) for profile in self.profiles]
        codes = {n: np.repeat([k[i] for k in self.keys], sizes) for i, n in enumerate(self.by)}
        for axis, name in enumerate(self.factors):
            codes[name] = np.concatenate([_cell_levels(profile, axis) for profile in self.profiles])
        return codes

    def level_counts(self, name: str) -> np.ndarray:
        """Count the observations at each level of a factor or `by` column."""
        totals = np.bincount(self.codes[name], self.n, minlength=len(self.columns[name]))
        return totals.astype(np.int64)

    def combinations(self, names: Sequence[str]) -> np.ndarray:
        """Number the cells by their levels of some of the `columns`."""
        return group_rows(self.codes, names, {})[0]

    def factors_fixing(self, values: np.ndarray, cell: np.ndarray) -> list[str] | None:
        """Return the fewest `columns` that fix the rows' `values`; None if they vary in a cell."""
        if not determines(cell, values):
            return None
        names = list(self.columns)
        for name in reversed(self.columns):
            fewer = [other for other in names if other != name]
            names = fewer if determines(self.combinations(fewer)[cell], values) else names
        return names

    @property
    def count_column(self) -> str:
        """The name of the column of row counts in every table: `n`, unless a factor has that."""
        name = "n"
        while name in self.columns:
            name = f"total_{name}"
        return name

    @property
    def cells(self) -> pd.DataFrame:
        """One row per cell: the `by` columns, the factors and `n`."""
        ordered = set(self.factors) - set(self.unordered)
        columns = {
            name: as_column(levels, self.codes[name], ordered=name in ordered)
            for name, levels in self.columns.items()
        }
        return pd.DataFrame({**columns, self.count_column: self.n})

    @property
    def cuts(self) -> pd.DataFrame:
        """One row per entry of a partition. One that names a level's pool has no `below`."""
        return self._tabulate(self.has_pairs)

    @property
    def pairs(self) -> pd.DataFrame:
        """The `cuts`, with one for each pair of unordered levels however many they are."""
        return self._tabulate(has_pairs=True)

    def _tabulate(self, has_pairs: bool) -> pd.DataFrame:
        profile, factor, below, above = self.cut_codes(has_pairs)
        columns = {
            name: as_column(levels, np.array([k[i] for k in self.keys])[profile], ordered=False)
            for i, (name, levels) in enumerate(self.by_levels.items())
        }
        # Levels stay objects, or one factor's floats would turn another's integers to floats.
        levels = np.fromiter((v for own in self.levels.values() for v in (None, *own)), object)
        first = np.cumsum([1, *(1 + len(own) for own in self.levels.values())])[factor]
        found = (
            np.array([p.label for p in self.profiles], dtype=object)[profile],
            np.array(self.factors, dtype=object)[factor],
            levels[first + below],
            levels[first + above],
        )
        for i, (name, values) in enumerate(zip(CUT_COLUMNS, found, strict=True)):
            columns[name] = pd.Series(values, dtype=str if i < 2 else object)
        return pd.DataFrame(columns)

    def cut_codes(self, has_pairs: bool) -> np.ndarray:
        """Return the positions of each cut's profile, factor, `below` (or -1) and `above`."""
        found = []
        for i, profile in enumerate(self.profiles):
            for f, own in enumerate(map(np.array, profile.levels)):
                below, above = own[:-1], own[1:]
                if profile.unordered[f] and has_pairs:
                    below, above = own[np.array(np.triu_indices(len(own), 1))]
                elif profile.unordered[f] and len(own) > 2:
                    below = np.full(len(above), -1)
                found.append([np.full(len(above), i), np.full(len(above), f), below, above])
        return np.concatenate(found, axis=1)

    @cached_property
    def cell_labels(self) -> list[str]:
        """A unique string for each cell, such as ``"race=Black, age=20-30"``."""
        words = {
            name: [f"{name}={level_label(level)}" for level in levels]
            for name, levels in self.columns.items()
        }
        labels: list[str] = []
        for key, profile in zip(self.keys, self.profiles, strict=True):
            lattice = [[code] for code in key[: len(self.by)]] + [list(p) for p in profile.levels]
            axes = [[words[name][i] for i in at] for name, at in zip(words, lattice, strict=True)]
            labels.extend(map(", ".join, product(*axes)))
        return make_unique(labels)

    @cached_property
    def cut_labels(self) -> list[str]:
        """A unique string for each cut, such as ``"race=Black, age: 20-30 | 31-50"``."""
        prefixes = []
        for key, profile in zip(self.keys, self.profiles, strict=True):
            parts = [f"{n}={level_label(v)}" for n, v in zip(self.by, profile.by, strict=True)]
            switches = zip(self.control, key[len(self.by) :], strict=True)
            parts += [f"{name}=off" for name, is_on in switches if not is_on]
            prefixes.append("".join(f"{part}, " for part in parts))
        words = [list(map(level_label, levels)) for levels in self.levels.values()]
        belows = [[*(f"{word} | " for word in own), "pool of "] for own in words]
        codes = zip(*self.cut_codes(self.has_pairs).tolist(), strict=True)
        return make_unique(
            [f"{prefixes[i]}{self.factors[f]}: {belows[f][a]}{words[f][b]}" for i, f, a, b in codes]
        )

    def cell_index(self, rows: Any) -> np.ndarray:
        """Find the cell of each row of a table; see `Design.cell_index`."""
        levels = self.columns
        table = Table(rows, list(levels))
        codes = {
            name: match_column(table, name, values, is_factor=name in self.levels)
            for name, values in levels.items()
        }
        group, keys = group_rows(codes, self.by, self.control_positions)
        known = {key: position for position, key in enumerate(self.keys)}
        positions = np.empty(len(keys), dtype=np.int64)
        for i, key in enumerate(map(tuple, keys.tolist())):
            if key not in known:
                label = describe_key(key, self.by_levels, list(self.control))
                raise ValueError(
                    f"The profile {label!r} of {plural(int((group == i).sum()), 'new row')} had no "
                    "rows when the design was built, so it has no cells. Drop those rows."
                )
            positions[i] = known[key]
        return self.place(positions[group], codes)

    def place(self, profile: np.ndarray, codes: Mapping[str, np.ndarray]) -> np.ndarray:
        """Find each row's cell from the position of its profile and of its factors' levels."""
        cell = np.zeros(len(profile), dtype=np.int64)
        for axis, name in enumerate(self.factors):
            rank = np.arange(len(self.levels[name]), dtype=np.int32)
            if (control := self.control_positions.get(name)) is not None:
                rank[control:] -= 1
                rank[control] = 0
            sizes = np.array([p.shape[axis] for p in self.profiles], dtype=np.int32)
            cell *= sizes[profile] if name in self.control else sizes[0]
            cell += rank[codes[name]]
        cell += np.array([p.cells.start for p in self.profiles])[profile]
        return cell


def _cell_levels(profile: Profile, axis: int) -> np.ndarray:
    """List the position of one factor's level for every cell of a profile."""
    run = np.repeat(profile.levels[axis], math.prod(profile.shape[axis + 1 :]))
    return np.tile(run, math.prod(profile.shape[:axis]))
