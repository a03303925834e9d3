"""Find a column's levels and their order, and code its rows by them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from .alerts import warn
from .labels import level_label, listing, plural, quote
from .limits import check_levels, check_unordered_levels
from .misreads import (
    explain_numbers_as_text,
    has_comma_numbers,
    is_blank,
    refuse_lookalikes,
    spelling,
)
from .near_levels import describe_slip
from .order import alphabetical_order, display_order, known_order, list_levels
from .table import Table, describe_rows
from .values import locate, natural_order, plain

_GLANCE = 100_000  # rows


@dataclass(frozen=True)
class CodedColumn:
    """A column as positions in its levels."""

    levels: tuple[Any, ...]
    codes: np.ndarray
    control: int | None
    """Position of the control level."""
    inferred: bool
    """Whether the levels are just the values that occur, rather than the user's list."""
    arbitrary_order: bool
    """Whether an ordered factor's two levels were put in order without knowing it."""


def code_column(
    table: Table,
    name: str,
    *,
    is_factor: bool,
    is_unordered: bool,
    listed: Sequence[Any] | None,
    control: Any,
) -> CodedColumn:
    """Work out the levels of a factor or `by` column; `control` is None if it has none."""
    codes, values = read_distinct(table, name, is_factor=is_factor, allowed=listed or ())
    dtype = table.columns[name].dtype
    is_ordered = isinstance(dtype, pd.CategoricalDtype) and dtype.ordered
    is_known = True
    if listed is None:
        refuse_lookalikes(name, values)
    if listed is not None or is_ordered:
        stated = dtype.categories if listed is None else listed
        if is_factor:
            check_levels(name, len(stated), pd.Index(list(stated)).dtype, is_factor=True)
        levels = [plain(level) for level in stated]
    elif is_unordered:
        levels = display_order(values, dtype)
    elif is_factor:
        levels, is_known = _infer_order(name, values, codes, control)
    else:
        levels = natural_order(values) or alphabetical_order(values)
    if is_unordered:
        check_unordered_levels(name, len(levels))

    positions = _positions(
        name, values, codes, levels, f"Add to levels[{name!r}], or correct or drop those rows."
    )
    # The table's own values stand in for listed ones (0.1 in float32, say), so that cells merge.
    for value, position in zip(values, positions, strict=True):
        if levels[position] != value:
            levels[position] = value
    if not is_factor:  # a value without rows makes no profile
        used, positions = np.unique(positions, return_inverse=True)
        levels = [levels[position] for position in used]
    return CodedColumn(
        levels=tuple(levels),
        codes=positions.astype(np.int32)[codes],
        control=None if control is None else _find_control(name, control, levels),
        inferred=listed is None and not is_ordered,
        arbitrary_order=not is_known,
    )


def match_column(table: Table, name: str, levels: Sequence[Any], *, is_factor: bool) -> np.ndarray:
    """Code new rows by the levels of an existing design."""
    codes, values = read_distinct(table, name, is_factor=is_factor, allowed=levels)
    cure = (
        f"To allow a level without rows, build the design with it in levels={{{name!r}: [...]}}."
        if is_factor
        else "The design has no profile for a value without rows: correct or drop those rows."
    )
    return _positions(name, values, codes, levels, cure)[codes]


def read_distinct(
    table: Table, name: str, *, is_factor: bool, allowed: Sequence[Any]
) -> tuple[np.ndarray, list[Any]]:
    """Factorise a column, so that all later work is on its few distinct values."""
    column = table.columns[name]
    try:
        if len(column) > _GLANCE:  # hashing all of a long continuous column would take seconds
            count = len(column.array[:_GLANCE].factorize()[1])
            check_levels(name, count, column.dtype, is_factor=is_factor, partial=True)
        codes, uniques = column.array.factorize()
    except (TypeError, NotImplementedError) as error:
        raise TypeError(
            f"Column {name!r} holds values that cannot be levels, such as lists. "
            "Give each row one number or label."
        ) from error
    if len(codes) and codes.min() < 0:
        table.refuse_missing(name, codes < 0)
    check_levels(name, len(uniques), column.dtype, is_factor=is_factor)
    values = [plain(value) for value in uniques]
    # Arrow keeps NaN apart from null, so it survives factorising.
    missing = [pd.isna(v) is True or (is_blank(v) and v not in allowed) for v in values]
    if any(missing):
        table.refuse_missing(name, np.array(missing)[codes])
    infinite = [isinstance(value, float | Decimal) and math.isinf(value) for value in values]
    if any(infinite):
        found = describe_rows(np.array(infinite)[codes], "infinite value", table.index)
        raise ValueError(
            f"Column {name!r} has {found}. Replace them with a finite number or a label, "
            "or drop those rows."
        )
    return codes, values


def split_control(name: str, values: list[Any], control: Any) -> tuple[list[Any], list[Any]]:
    """Separate the control, if there is one, from the other values."""
    if control is None:
        return [], values
    values = display_order(values)
    off = values.pop(_find_control(name, control, values))
    return [off], values


def _infer_order(
    name: str, values: list[Any], codes: np.ndarray, control: Any
) -> tuple[list[Any], bool]:
    """Return the levels from lowest to highest, and whether that order is known."""
    if (levels := natural_order(values)) is not None:
        return levels, True
    off, on = split_control(name, values, control)
    if (levels := known_order(on)) is not None and (len(on) <= 2 or not has_comma_numbers(on)):
        return off + levels, True
    if len(on) <= 2:  # both orders give the same partitions
        return off + alphabetical_order(on), len(on) < 2
    on = display_order(on)
    how = f"levels={{{name!r}: [...]}}"
    if cause := explain_numbers_as_text(on):
        raise ValueError(f"Column {name!r} {cause} If they are labels, give their order in {how}.")
    slip = describe_slip(values, np.bincount(codes))
    raise ValueError(
        f"Column {name!r} has levels with no order that is clear. Alphabetically, which need not "
        f"be their order, they are {listing(display_order(values))}. {slip + ' ' if slip else ''}"
        f"List them from lowest to highest in {how}, or use an ordered categorical. If they have "
        "no order, name the column in unordered= too, or pass it in by= instead."
    )


def warn_of_slip(name: str, levels: Sequence[Any], sizes: np.ndarray) -> None:
    """Warn if a rare level is nearly another; `sizes` has each level's number of rows."""
    if slip := describe_slip(levels, sizes):
        warn(
            f"In column {name!r}, {slip} Correct it, or, if they really differ, list every level "
            f"in levels={{{name!r}: [...]}}."
        )


def warn_of_unused(name: str, levels: Sequence[Any], sizes: np.ndarray) -> None:
    """Warn of categories without rows, which are usually left over from a filter."""
    if unused := [level for level, size in zip(levels, sizes, strict=True) if not size]:
        warn(
            f"Column {name!r} has no rows at the level{'s' * (len(unused) > 1)} {listing(unused)}, "
            "so estimates there rest on the prior and on other levels. Drop unused categories "
            f"with data[{name!r}].cat.remove_unused_categories(), or list every level in "
            f"levels={{{name!r}: [...]}} to keep them."
        )


def _find_control(name: str, control: Any, levels: Sequence[Any]) -> int:
    [position] = locate([control], levels)
    if position < 0:
        raise ValueError(
            f"control[{name!r}] is {quote(control)}, which is not a level of {name!r} "
            f"({list_levels(levels)}).{point_to_lookalike(control, levels)} Use one of these, or, "
            f"if no row has it, list it in levels={{{name!r}: [...]}}."
        )
    return position


def _positions(
    name: str, values: Sequence[Any], codes: np.ndarray, levels: Sequence[Any], cure: str
) -> np.ndarray:
    positions = np.array(locate(values, levels), dtype=np.int32)
    if (positions < 0).any():
        unknown = display_order([v for v, at in zip(values, positions, strict=True) if at < 0])
        hint = point_to_lookalike(unknown[0], levels)
        if not hint and not any(isinstance(level, str) for level in levels):
            cause = explain_numbers_as_text(values)
            hint = f" The column {cause}" if cause else ""
        raise ValueError(
            f"Column {name!r} has {listing(unknown)} in "
            f"{plural(int((positions < 0)[codes].sum()), 'row')}, outside its levels "
            f"({list_levels(levels)}).{hint} {cure}"
        )
    return positions


def point_to_lookalike(value: Any, levels: Sequence[Any]) -> str:
    """Say which level `value` nearly is, in a sentence that starts with a space; "" if none."""
    meant = spelling(level_label(value))
    for level in levels:
        if spelling(level_label(level)) != meant:
            continue
        if type(level) is type(value):
            return f" {quote(value)} and {quote(level)} differ only in case, spaces or spelling."
        return (
            f" {quote(value)} is {_kind(value)} but the level {quote(level)} is {_kind(level)}: "
            "give them one type."
        )
    return ""


def _kind(value: Any) -> str:
    if isinstance(value, str):
        return "text"
    return "a number" if type(value) in (int, float) else f"of type {type(value).__name__}"
