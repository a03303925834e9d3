"""The user's entry point: a table and the roles of its columns."""

import math
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from .arguments import check_roles, read_control, read_levels, read_names, read_unordered
from .labels import level_label, listing, plural, shorten
from .layout import Layout
from .levels import CodedColumn, code_column, warn_of_slip, warn_of_unused
from .limits import check_profiles, warn_if_continuous
from .profiles import group_rows
from .rows import Rows, read_counts
from .table import Table

_MAX_SHOWN = 12  # factors in the repr


class Design:
    """The profiles, cells and cuts that the rows of a table fall into.

    Parameters
    ----------
    data : pandas.DataFrame, polars.DataFrame or dict of arrays
        One row per observation, or per group if `counts` is given.
    factors : str or list of str
        Columns whose levels may be pooled. Their order comes from `levels`, from an ordered
        categorical (an Enum in Polars), or from the values: numbers, booleans, times, intervals,
        ISO dates, or text whose numbers give one clear order, such as "5mg" or "25-34".
        Other text needs no order if it has at most two levels besides its control.
    by : str or list of str, optional
        Unordered columns. Each combination that has rows is a profile, partitioned on its own.
    control : dict, optional
        ``{factor: level}``, the level that means "switched off". Each pattern of factors on and
        off that has rows is a profile too.
    levels : dict, optional
        ``{factor: [lowest, ..., highest]}``. Levels without rows are kept. For a `by` column, it
        gives the values allowed and the order of the profiles.
    counts : str, optional
        The column of group sizes, for aggregated data.
    unordered : str or list of str, optional
        The factors whose levels may be pooled in any way. Such a factor has a cut for each pair
        of levels, set if they differ; see `cuts` for more than 100. Its levels keep the order of
        `levels` or of a categorical, and are otherwise sorted.

    Raises
    ------
    ValueError
        If rows would have to be dropped or an order guessed, or if the design is over a limit:
        2,000 levels per factor (500 if unordered), 10,000 profiles, 20,000 cuts or 1,000,000
        cells.

    Warns
    -----
    UserWarning
        If a column that `levels` does not list looks continuous, has a category without rows, or
        has a rare level that is nearly another.

    Examples
    --------
    >>> data = {"dose": [1, 2, 2, 5], "age": ["young", "old", "old", "young"]}
    >>> design = Design(data, ["dose", "age"], levels={"age": ["young", "old"]})
    >>> design
    Design: 4 rows, 1 profile, 6 cells (3 empty), 3 cuts, 8 partitions
      dose: 1 < 2 < 5
      age: young < old
    >>> design.cells.head(3)
       dose    age  n
    0     1  young  1
    1     1    old  0
    2     2  young  0
    """

    def __init__(
        self,
        data: Any,
        factors: str | Iterable[str],
        *,
        by: str | Iterable[str] | None = (),
        control: Mapping[str, Any] | None = None,
        levels: Mapping[str, Iterable[Any]] | None = None,
        counts: str | None = None,
        unordered: str | Iterable[str] | None = (),
    ) -> None:
        factors = read_names(factors, "factors")
        by = read_names(() if by is None else by, "by")
        check_roles(factors, by, counts)
        unordered = read_unordered(unordered, factors)
        names = [*by, *factors]
        control = read_control(control, factors)
        listed = read_levels(levels, names)

        table = Table(data, names if counts is None else [*names, counts])
        if not table.n_rows:
            raise ValueError("The table has no rows. Check how it was read and filtered.")
        columns = {
            name: code_column(
                table,
                name,
                is_factor=name in factors,
                is_unordered=name in unordered,
                listed=listed.get(name),
                control=control.get(name),
            )
            for name in names
        }
        sizes = None if counts is None else read_counts(table, counts)
        self._layout, cell = _lay_out(columns, factors, by, unordered, sizes)
        self._rows = Rows(cell, sizes, table.index)
        for name, column in columns.items():
            if name in listed:  # the user has vouched for these levels
                continue
            n = np.bincount(column.codes, sizes, minlength=len(column.levels))
            warn_of_slip(name, column.levels, n)
            if column.inferred:
                warn_if_continuous(name, column.levels, n)
            else:
                warn_of_unused(name, column.levels, n)

    @property
    def cells(self) -> pd.DataFrame:
        """One row per cell: the `by` columns, the factors, and `n`, its number of observations.

        If a factor is itself called `n`, that number is `total_n`, here and in every answer.
        """
        return self._layout.cells

    @property
    def cuts(self) -> pd.DataFrame:
        """One row per cut: the `by` columns, `profile`, `factor`, `below` and `above`.

        For an unordered factor, `below` and `above` are the two levels of a pair. If one has more
        than 100 levels, or the pairs would make over 20,000 cuts, each unordered level but the
        first has one row instead, without a `below`. A partition's entry there is the position of
        the first level that it is pooled with.
        """
        return self._layout.cuts

    @property
    def n_partitions(self) -> int:
        """The number of permissible partitions: two to the number of cuts, if all are ordered."""
        return self._layout.n_partitions

    def cell_index(self, new_rows: Any) -> np.ndarray:
        """Find the cell of each new row.

        Parameters
        ----------
        new_rows : pandas.DataFrame, polars.DataFrame or dict of arrays
            A table with the design's factor and `by` columns.

        Returns
        -------
        ndarray of int64
            Positions in `cells`.

        Raises
        ------
        ValueError
            If a row has a level or a profile that the design lacks.

        Examples
        --------
        >>> Design({"dose": [1, 2, 5]}, "dose").cell_index({"dose": [5, 1]})
        array([2, 0])
        """
        return self._layout.cell_index(new_rows)

    def __repr__(self) -> str:
        layout = self._layout
        rows = plural(len(self._rows), "row")
        if self._rows.counts is not None:
            rows = f"{plural(int(layout.n.sum()), 'row')} in {plural(len(self._rows), 'group')}"
        n_empty = int((layout.n == 0).sum())
        totals = [
            rows,
            plural(len(layout.profiles), "profile"),
            plural(layout.n_cells, "cell") + (f" ({n_empty:,} empty)" if n_empty else ""),
            plural(layout.n_cuts, "cut"),
            _describe_partitions(layout),
        ]
        lines = [f"Design: {', '.join(totals)}"]
        lines += [describe_factor(layout, name) for name in layout.factors[:_MAX_SHOWN]]
        if len(layout.factors) > _MAX_SHOWN:
            lines.append(f"and {plural(len(layout.factors) - _MAX_SHOWN, 'more factor')}")
        if layout.by:
            lines.append(shorten(f"by {', '.join(layout.by)}", 90))
        return "\n  ".join(lines)


def layout_of(design: Design) -> Layout:
    """Return a design's layout. A function, so that `Design`'s public names stay few."""
    return design._layout


def rows_of(design: Design) -> Rows:
    """Return the link from a design's rows to its cells."""
    return design._rows


def _lay_out(
    columns: Mapping[str, CodedColumn],
    factors: Sequence[str],
    by: Sequence[str],
    unordered: Sequence[str],
    counts: np.ndarray | None,
) -> tuple[Layout, np.ndarray]:
    """Build the layout of the profiles that have rows, and find each row's cell."""
    codes = {name: column.codes for name, column in columns.items()}
    control = {name: c.control for name, c in columns.items() if c.control is not None}
    by_levels = {name: columns[name].levels for name in by}
    profile, keys = group_rows(codes, by, control)
    check_profiles(len(keys), by_levels | dict.fromkeys(control, ("off", "on")))
    levels = {name: columns[name].levels for name in factors}
    layout = Layout(
        levels,
        by_levels,
        control,
        [tuple(key) for key in keys.tolist()],
        unordered=unordered,
        arbitrary_order=[name for name in factors if columns[name].arbitrary_order],
    )
    cell = layout.place(profile, codes)
    layout.n[:] = np.bincount(cell, counts, minlength=layout.n_cells)
    return layout, cell


def _describe_partitions(layout: Layout) -> str:
    count = layout.n_partitions
    if count <= 2**30:
        return plural(count, "partition")
    if layout.unordered:
        return f"about 10^{math.log10(count):.0f} partitions"
    return f"2^{layout.n_cuts} partitions"


def describe_factor(layout: Layout, name: str) -> str:
    """Write a factor's levels and their order in one short line."""
    levels = list(layout.levels[name])
    notes = []
    if name in layout.control:
        levels.remove(layout.control[name])
        notes.append(f"control: {shorten(level_label(layout.control[name]), 24)}")
    words = [shorten(level_label(level), 24) for level in levels]
    if name not in layout.unordered and any("<" in word for word in words):
        words = [f"'{word}'" for word in words]
    if len(words) > 6:
        notes.insert(0, plural(len(words), "level"))
        words[2:-1] = ["..."]
    if name in layout.unordered:
        notes.insert(0, "unordered")
    if name in layout.arbitrary_order:
        notes.insert(0, "order not known")
    counts = zip(layout.levels[name], layout.level_counts(name), strict=True)
    if unused := [level for level, count in counts if not count]:
        notes.append(f"no rows: {listing(unused, 3)}")
    separator = ", " if name in layout.unordered + layout.arbitrary_order else " < "
    text = f"{shorten(name, 40)}: {separator.join(words) or 'always off'}"
    return f"{text} ({'; '.join(notes)})" if notes else text
