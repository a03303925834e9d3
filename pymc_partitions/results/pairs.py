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
)


@dataclass(frozen=True)
class Pairs:
    """Cells that differ in one factor. `weight` counts the rows that agree in the other columns."""

    factor: str
    cell: NDArray
    versus: NDArray
    weight: NDArray

    @classmethod
    def of(cls, layout: Layout, factor: str, baseline: Any, where: Where) -> "Pairs":
        everything, codes = np.arange(layout.n_cells), layout.codes[factor]
        rest = group_numbers(layout, [c for c in layout.columns if c != factor], everything)
        n_levels = len(layout.columns[factor])
        is_control = np.zeros(n_levels, dtype=bool)
        if factor in layout.control:
            is_control[layout.levels[factor].index(layout.control[factor])] = True
        if baseline is None:
            if factor in layout.by:
                raise ValueError(f"{factor!r} has no order, so it has no steps. Pass a `baseline`.")
            steps, wanted = np.flatnonzero(~is_control), np.full(n_levels, -1)
            wanted[steps[1:]] = steps[:-1]
        else:
            code = level_code(layout, factor, baseline, "baseline")
            wanted = np.where(np.arange(n_levels) == code, -1, code)
        versus = pd.Index(rest * n_levels + codes).get_indexer(rest * n_levels + wanted[codes])
        if baseline is not None and is_control[code]:
            versus = np.where(versus < 0, _untreated(layout), versus)
        cells = select_cells(layout, where)
        cells = cells[(wanted[codes[cells]] >= 0) & (versus[cells] >= 0)]
        return cls(factor, cells, versus[cells], np.bincount(rest, layout.n)[rest[cells]])

    def groups(self, layout: Layout, kept: list[str]) -> tuple[NDArray, NDArray, NDArray]:
        """Return each pair's group and share of it, and each group's first pair."""
        group = group_numbers(layout, kept, self.cell)
        return group, group_shares(self.weight, group), np.unique(group, True)[1]


def _untreated(layout: Layout) -> NDArray:
    """Return, for each cell, the one with every factor that has a control switched off, or -1."""
    everything = np.arange(layout.n_cells)
    rest = group_numbers(layout, [c for c in layout.columns if c not in layout.control], everything)
    off = np.ones(layout.n_cells, dtype=bool)
    for factor, level in layout.control.items():
        off &= layout.codes[factor] == layout.levels[factor].index(level)
    found = np.full(rest.max() + 1, -1)
    found[rest[off]] = everything[off]
    return found[rest]
