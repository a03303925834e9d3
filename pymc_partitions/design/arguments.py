"""Check the arguments of `Design`, before any row is read."""

from collections import Counter
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import Any

import pandas as pd

from .labels import listing, quote
from .layout import CUT_COLUMNS
from .values import plain

# Summaries put these beside the factor and `by` columns.
_OUTPUT_COLUMNS = ("mean", "sd", "lower", "upper", "mcse", "p_empty")


def read_names(names: Any, argument: str) -> tuple[str, ...]:
    """Accept one column name or several in a definite order."""
    if isinstance(names, str):
        return (plain(names),)
    if isinstance(names, set | frozenset | Mapping | pd.DataFrame) or not isinstance(
        names, Iterable
    ):
        raise TypeError(
            f"{argument} must be a column name or a list of them, not {type(names).__name__}."
        )
    names = tuple(plain(name) for name in names)
    for name in names:
        if not isinstance(name, str):
            raise TypeError(
                f"{argument} must hold column names as text, not {type(name).__name__}. Pass names "
                "rather than columns; data.rename(columns=str) turns other names into text."
            )
    return names


def check_roles(factors: Sequence[str], by: Sequence[str], counts: Any) -> None:
    """Require that each column has one role, and a name that no output will overwrite."""
    if not factors:
        raise ValueError("factors is empty. Name at least one column with ordered levels.")
    if counts is not None and not isinstance(counts, str):
        raise TypeError(
            f"counts must be the name of the column of group sizes, not {type(counts).__name__}."
        )
    for name, uses in Counter([*factors, *by, counts]).items():
        if uses > 1:
            raise ValueError(
                f"Column {name!r} is used {uses} times in factors, by and counts. Name it once."
            )
    for name in [*factors, *by]:
        if name in _OUTPUT_COLUMNS or (name in by and name in CUT_COLUMNS):
            output = "summaries have" if name in _OUTPUT_COLUMNS else "design.cuts has"
            raise ValueError(
                f"Column {name!r} cannot keep its name, because {output} a column called {name!r} "
                f"too. Rename it, for example with data.rename(columns={{{name!r}: '{name}_'}})."
            )


def read_unordered(unordered: Any, factors: Sequence[str]) -> tuple[str, ...]:
    """Check that `unordered` names factors."""
    if isinstance(unordered, set | frozenset):  # their order does not matter
        unordered = list(unordered)
    names = read_names(() if unordered is None else unordered, "unordered")
    for name in names:
        if name not in factors:
            raise ValueError(
                f"unordered names {name!r}, which is not in factors ({listing(factors, 12)}). "
                "Correct the name, or list it in factors too."
            )
    return names


def read_control(control: Any, factors: Sequence[str]) -> dict[str, Any]:
    """Check `control={factor: level}`."""
    control = _read_mapping(control, "control", "{factor: level}", factors, "factors")
    for name, level in control.items():
        if level is None or not isinstance(level, Hashable):
            raise TypeError(f"control[{name!r}] must be one level, not {type(level).__name__}.")
    return {name: plain(level) for name, level in control.items()}


def read_levels(
    levels: Any, columns: Sequence[str], where: str = "factors or by"
) -> dict[str, list[Any]]:
    """Check `levels={column: [...]}`."""
    levels = _read_mapping(levels, "levels", "{column: [...]}", columns, where)
    return {name: _read_level_list(f"levels[{name!r}]", given) for name, given in levels.items()}


def _read_mapping(
    given: Any, argument: str, form: str, known: Sequence[str], where: str
) -> Mapping[str, Any]:
    if given is None:
        return {}
    if not isinstance(given, Mapping):
        raise TypeError(f"{argument} must be a dict, {form}, not {type(given).__name__}.")
    for name in given:
        if name not in known:
            raise ValueError(
                f"{argument} has an entry for {quote(name)}, which is not in {where} "
                f"({listing(known, 12)}). Correct the name or remove the entry."
            )
    return given


def _read_level_list(subject: str, given: Any) -> list[Any]:
    if isinstance(given, str | bytes | set | frozenset | Mapping) or not isinstance(
        given, Iterable
    ):
        raise TypeError(
            f"{subject} must be a list of levels from lowest to highest, "
            f"not {type(given).__name__}."
        )
    levels = [plain(level) for level in given]
    if not levels:
        raise ValueError(f"{subject} is empty. List every level, from lowest to highest.")
    if not all(isinstance(level, Hashable) for level in levels):
        raise TypeError(f"{subject} must be a flat list of levels, with no lists inside.")
    if any(pd.isna(level) is True for level in levels):
        raise ValueError(
            f"{subject} has a missing value, which cannot be a level. Remove it, and give such "
            "rows a label with fillna."
        )
    if repeated := [level for level, uses in Counter(levels).items() if uses > 1]:
        raise ValueError(f"{subject} repeats {listing(repeated)}. List each level once.")
    return levels
