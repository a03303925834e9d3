"""Laying cells out in panels, each a table of two columns of the design."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from numpy.typing import NDArray
from scipy.cluster.hierarchy import linkage

from pymc_partitions.design import Layout
from pymc_partitions.design.labels import listing
from pymc_partitions.plots import canvas
from pymc_partitions.plots.wording import cell_name, label, level_counts
from pymc_partitions.results.selection import column_names, group_numbers
from pymc_partitions.storage.reading import Result

MAX_PANELS = 24
_WIDEST_INCHES = 13


def check_columns(layout: Layout, **chosen: str | None) -> None:
    named = [column_names(layout, [c], key)[0] for key, c in chosen.items() if c is not None]
    if len(set(named)) < len(named):
        both = " and ".join(f"`{key}`" for key in chosen)
        raise ValueError(f"{both} are both {named[0]!r}. Name two different columns.")


def alike_order(result: Result, factor: str, cells: NDArray, means: NDArray) -> NDArray:
    """Order an unordered factor's levels: any control, then clusters of alike ones, low to high."""
    layout, codes = result.layout, result.layout.codes[factor][cells]
    control = [code for code in np.unique(codes) if code == layout.control_positions.get(factor)]
    free = np.setdiff1d(codes, control)
    if len(free) < 3:
        return np.array([*control, *free])
    profile, axis, below, above = layout.cut_codes(has_pairs=True)
    drawn = np.searchsorted([p.cells.stop for p in layout.profiles], cells, "right")
    own = (axis == layout.factors.index(factor)) & np.isin(profile, drawn)
    apart = np.zeros((len(layout.levels[factor]),) * 2)
    np.add.at(apart, (below[own], above[own]), result.posterior.cut_mass()[own])
    height = np.bincount(codes, means) / np.maximum(np.bincount(codes), 1)
    low, high = free[np.array(np.triu_indices(len(free), 1))]
    # The means break ties between levels that surely differ.
    gaps = np.abs(height[low] - height[high]) / (np.ptp(height[free]) or 1)
    clusters = [[code] for code in free]
    for one, other in linkage(apart[low, high] + 0.1 * gaps, "average")[:, :2].astype(int):
        first, last = sorted((clusters[one], clusters[other]), key=lambda c: height[c].mean())
        clusters.append(first + last)
    return np.array([*control, *clusters[-1]])


@dataclass(frozen=True)
class Side:
    """A column's levels in the order of drawing. Without a column there is one nameless level."""

    column: str | None
    labels: list[str]
    place: NDArray

    @classmethod
    def of(
        cls, layout: Layout, column: str | None, cells: NDArray, order: NDArray | None = None
    ) -> "Side":
        if column is None:
            return cls(None, [""], np.zeros(len(cells), dtype=int))
        codes, levels = layout.codes[column][cells], layout.columns[column]
        order = np.unique(codes) if order is None else order
        place = np.zeros(len(levels), dtype=int)
        place[order] = np.arange(len(order))
        return cls(column, [label(levels[code]) for code in order], place[codes])

    def __len__(self) -> int:
        return len(self.labels)


class Panels:
    """`tables` is (panel, y, x) of positions in `cells`, with -1 where the design has no cell."""

    def __init__(self, result: Result, cells: NDArray, x: Side, y: Side) -> None:
        self._result, layout = result, result.layout
        rest = [c for c in layout.columns if c not in (x.column, y.column)]
        self._counts = {c: n for c, n in level_counts(layout, cells).items() if c in rest}
        self._last = next((c for c in reversed(rest) if c in self._counts), "")
        panel = group_numbers(layout, rest, cells)
        firsts = cells[np.unique(panel, return_index=True)[1]]
        order = np.lexsort([firsts, *(layout.codes[c][firsts] for c in reversed(rest))])
        self.titles = [cell_name(layout, rest, cell) for cell in firsts[order]]
        self.tables = np.full((len(firsts), len(y), len(x)), -1)
        self.tables[np.argsort(order)[panel], y.place, x.place] = np.arange(len(cells))
        self.columns = 1

    def axes(
        self, ax: Any, inches: Sequence[float], margins: Sequence[float], **layout: Any
    ) -> list[Axes]:
        """Return titled axes of so many inches each, with margins at the left, right and bottom."""
        n = len(self.tables)
        if ax is None and n > MAX_PANELS:
            column = max(self._counts, key=self._counts.__getitem__)
            level = label(self._result.layout.columns[column][0])
            raise ValueError(
                f"The figure would have {n:,} panels, one for each combination of "
                f"{listing(list(self._counts), 10)}; the limit is {MAX_PANELS}. Select fewer with "
                f"`where`, as in `where={{{column!r}: {level!r}}}`, or pass axes of your own "
                "as `ax`."
            )
        most = int(np.clip(_WIDEST_INCHES // inches[0], 1, 4 if n <= 16 else 6))
        rows = -(-n // most)
        shape = rows, -(-n // rows)
        # Where it fits, a column of panels shares a level of the last factor.
        if len(self._counts) > 1 and (across := self._counts[self._last]) <= most:
            fitting = (k for k in range(most, 0, -1) if k % across == 0 and n % k == 0)
            across = next(fitting, shape[1]) if n > 4 * across else across
            shape = -(-n // across), across
        self.columns = shape[1]
        left, right, bottom = margins
        size = shape[1] * inches[0] + left + right, shape[0] * (inches[1] + 0.35) + bottom
        axes = canvas.get_axes(
            ax, shape, size, n=n, limit=MAX_PANELS, margins=(left, right), **layout
        )
        for panel, title in zip(axes, self.titles, strict=True):
            canvas.set_title(panel, self._result, title)
        return axes

    def name_axes(self, axes: Sequence[Axes], x: str, y: str, *, own: bool) -> None:
        """Name the axes; in our own figure, only along its left and lower edges."""
        for i, ax in enumerate(axes):
            lowest, leftmost = i + self.columns >= len(axes), i % self.columns == 0
            box = ax.get_window_extent()
            across, up = (max(14, int(13 * side / ax.figure.dpi)) for side in box.size)
            if lowest or not own:
                ax.set_xlabel(canvas.wrapped(x, across), fontsize=9)
            if leftmost or not own:
                ax.set_ylabel(canvas.wrapped(y, up), fontsize=9)
            if own:
                ax.tick_params(labelbottom=lowest, labelleft=leftmost)
