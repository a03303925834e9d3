"""Which cell each cell is set against, for the effect of a factor."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_partitions.design import Layout
from pymc_partitions.results.selection import (
    Where,
    group_numbers,
    group_shares,
    level_code,
    select_cells,
    warn_of_direction,
)
from pymc_partitions.storage.reading import Result

MAX_ALL_PAIRS = 100
"""Unordered levels that are compared pair by pair."""


class CellFinder:
    """Finds the cell that differs from another in one factor. `rest` numbers the other columns."""

    def __init__(self, layout: Layout, factor: str) -> None:
        self._layout, self._n_levels = layout, len(layout.columns[factor])
        others = [name for name in layout.columns if name != factor]
        self.rest = group_numbers(layout, others, np.arange(layout.n_cells))
        self._index = pd.Index(self.rest * self._n_levels + layout.codes[factor])
        self.control = layout.control_positions.get(factor)

    def at(self, cells: NDArray, code: NDArray | int) -> NDArray:
        """Return those cells at the level `code`, or -1. The untreated cell may be the control."""
        found = self._index.get_indexer(self.rest[cells] * self._n_levels + code)
        if self.control is None:
            return found
        return np.where(
            (found < 0) & (code == self.control), _untreated(self._layout)[cells], found
        )

    def totals(self, weight: NDArray | None) -> NDArray:
        """Sum, for each cell, the weight of all that agree with it in the other columns."""
        if weight is None:
            return np.ones(len(self.rest))
        return np.bincount(self.rest, weight)[self.rest]


@dataclass(frozen=True)
class Pairs:
    """Cells that differ in one factor. `weight` is that of all that agree in the other columns."""

    factor: str
    cell: NDArray
    versus: NDArray
    weight: NDArray

    @classmethod
    def of(
        cls, layout: Layout, factor: str, baseline: Any, where: Where, weight: NDArray | None
    ) -> "Pairs":
        """Pair the selected cells. Without a `weight` for each cell, all pairs count equally."""
        finder, cells = CellFinder(layout, factor), select_cells(layout, where)
        codes, levels = layout.codes[factor][cells], np.arange(len(layout.columns[factor]))
        on = levels[levels != finder.control]
        is_paired = np.zeros((len(levels), len(levels)), dtype=bool)
        if baseline is not None:
            code = level_code(layout, factor, baseline, "baseline")
            is_paired[:, code] = levels != code
        elif factor in layout.by:
            raise ValueError(f"{factor!r} has no order, so it has no steps. Pass a `baseline`.")
        elif factor in layout.unordered:
            on = np.intersect1d(on, codes)
            is_paired[np.ix_(on, on)] = on[:, None] > on
        else:
            is_paired[on[1:], on[:-1]] = True
            warn_of_direction(layout, factor, "the sign of its effect", "pass a `baseline`")
        rows, wanted = np.nonzero(is_paired[codes])
        versus = finder.at(cells[rows], wanted)
        cells = cells[rows[versus >= 0]]
        return cls(factor, cells, versus[versus >= 0], finder.totals(weight)[cells])

    def groups(self, layout: Layout, kept: list[str]) -> tuple[NDArray, NDArray, NDArray]:
        """Return each pair's group and share of it, and each group's first pair."""
        group = group_numbers(layout, kept, self.cell) * len(layout.columns[self.factor])
        group = pd.factorize(group + layout.codes[self.factor][self.versus])[0]
        return group, group_shares(self.weight, group), np.unique(group, True)[1]


def middle_level(result: Result, factor: str, where: Where) -> Any:
    """Return the middle one of too many unordered levels to compare pair by pair; else None."""
    layout = result.layout
    cells = select_cells(layout, where)
    cells = cells[layout.codes[factor][cells] != layout.control_positions.get(factor)]
    codes, level = np.unique(layout.codes[factor][cells], return_inverse=True)
    if factor not in layout.unordered or len(codes) <= MAX_ALL_PAIRS:
        return None
    means = result.posterior.drawn_means.mean(axis=0)[cells]
    order = np.argsort(np.bincount(level, means) / np.bincount(level), kind="stable")
    # A level without data sits in the middle too, but every comparison with it would be vague.
    if (is_seen := np.bincount(level, result.size[cells])[order] > 0).any():
        order = order[is_seen]
    return layout.levels[factor][codes[order[len(order) // 2]]]


def _untreated(layout: Layout) -> NDArray:
    """Return, for each cell, the one with every factor that has a control switched off, or -1."""
    everything = np.arange(layout.n_cells)
    rest = group_numbers(layout, [c for c in layout.columns if c not in layout.control], everything)
    off = np.ones(layout.n_cells, dtype=bool)
    for factor, position in layout.control_positions.items():
        off &= layout.codes[factor] == position
    found = np.full(rest.max() + 1, -1)
    found[rest[off]] = everything[off]
    return found[rest]
