"""Picking cells by their levels, grouping them, and putting answers beside their labels."""

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_partitions.design import Layout
from pymc_partitions.design.alerts import warn
from pymc_partitions.design.labels import level_label, listing, quote
from pymc_partitions.design.order import list_levels
from pymc_partitions.design.values import locate, plain

Where = Mapping[str, Any] | None
_TOTALS = ("n", "trials", "exposure")


def column_names(layout: Layout, names: str | Iterable[str], argument: str) -> list[str]:
    """Check that `names` are columns of the design."""
    known = list(layout.columns)
    listed = list(names) if isinstance(names, Iterable) and not isinstance(names, str) else [names]
    for name in listed:
        if name not in known:
            raise ValueError(
                f"`{argument}` names {quote(name)}, which is not a column of the design. Choose "
                f"from {listing(known, 20)}."
            )
    return listed  # type: ignore[return-value]


def level_code(layout: Layout, column: str, level: Any, argument: str) -> int:
    """Return the position of a level, given as itself or as its label."""
    levels = layout.columns[column]
    labels = [level_label(each) for each in levels]
    [code] = locate([plain(level)], levels)
    if code < 0 and level not in labels:
        raise ValueError(
            f"`{argument}` gives {column!r} the level {quote(level)}, which the design lacks. "
            f"Choose from {list_levels(levels, 12)}."
        )
    return code if code >= 0 else labels.index(level)


def warn_of_direction(layout: Layout, factor: str, answer: str, cure: str) -> None:
    """Say that an answer depends on the order of two levels, if that order is not known."""
    if factor in layout.arbitrary_order:
        control = layout.control_positions.get(factor)
        low, high = (quote(v) for at, v in enumerate(layout.levels[factor]) if at != control)
        warn(
            f"The levels of {factor!r} have no known order, so {answer} takes {low} as lower than "
            f"{high}. Give their order in `levels`, or {cure}."
        )


def select_cells(layout: Layout, where: Where, argument: str = "where") -> NDArray:
    """Return the positions of the cells that have the given level, or levels, in each column."""
    if where is not None and not isinstance(where, Mapping):
        raise TypeError(f"`{argument}` must be a dict such as {{'column': level or [levels]}}.")
    keep = np.ones(layout.n_cells, dtype=bool)
    for column in column_names(layout, where or {}, argument):
        wanted = where[column]  # type: ignore[index]
        if isinstance(wanted, str) or not isinstance(wanted, Iterable):
            wanted = [wanted]
        codes = [level_code(layout, column, level, argument) for level in wanted]
        keep &= np.isin(layout.codes[column], codes)
    if not keep.any():
        raise ValueError(f"No cell matches `{argument}={where}`. See `design.cells`.")
    return np.flatnonzero(keep)


def group_numbers(layout: Layout, columns: Sequence[str], cells: NDArray) -> NDArray:
    """Number the combinations of `columns` among `cells`, in order of appearance."""
    return pd.factorize(layout.combinations(columns)[cells])[0]


def group_shares(n: NDArray, group: NDArray) -> NDArray:
    """Return each member's share of its group's rows; equal shares in a group without rows."""
    weight = np.where(np.bincount(group, n)[group] > 0, n, 1.0)
    return weight / np.bincount(group, weight)[group]


def sum_groups(values: NDArray, group: NDArray) -> NDArray:
    order = np.argsort(group, kind="stable")
    return np.add.reduceat(values[..., order], np.unique(group[order], True)[1], axis=-1)


def cell_levels(layout: Layout, columns: Iterable[str], cells: NDArray) -> pd.DataFrame:
    """Return a table of the cells' levels in some columns."""
    return layout.cells[list(columns)].iloc[cells].reset_index(drop=True)


def beside(labels: pd.DataFrame, answers: Mapping[str, Any]) -> pd.DataFrame:
    """Add columns of answers to a table of the design's columns, which keep their names."""
    named = {}
    for name, values in answers.items():
        own = f"total_{name}" if name in _TOTALS and name in labels.columns else name
        while own in labels.columns:
            own += "_"
        named[own] = values
    return pd.concat([labels, pd.DataFrame(named, labels.index)], axis=1)
