"""How large a design may be. Every limit is checked before a lattice is allocated."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .alerts import warn

MAX_CELLS = 1_000_000
"""Cells in all profiles together."""
MAX_LEVELS = 2_000
"""Levels of one factor."""
MAX_UNORDERED_LEVELS = 500
"""Levels of one unordered factor."""
MAX_CUTS = 20_000
"""Cuts in all profiles together."""
MAX_PROFILES = 10_000
"""Profiles with rows."""

# A column looks continuous with more fractional values than this, this share of them seen once.
_MANY_FRACTIONS = 50
_MOSTLY_SINGLE = 0.8
_FEW_LEVELS = 12  # binning so few numbers would not help


def check_levels(
    name: str, count: int, dtype: Any, *, is_factor: bool, partial: bool = False
) -> None:
    """Refuse a column with too many levels; a `partial` count is from some of its rows."""
    limit, unit = (MAX_LEVELS, "levels per factor") if is_factor else (MAX_PROFILES, "profiles")
    if count > limit:
        amount = f"at least {count:,}" if partial else f"{count:,}"
        cure = f"Merge levels, or give each its own intercept with (1|{name}) in pmp.fit."
        raise ValueError(
            f"Column {name!r} has {amount} levels, over the limit of {limit:,} {unit}. "
            + (_advise_binning(name) if dtype.kind in "iufmM" else cure)
        )


def check_unordered_levels(name: str, count: int) -> None:
    """Refuse an unordered factor with too many levels."""
    if count > MAX_UNORDERED_LEVELS:
        raise ValueError(
            f"Column {name!r} has {count:,} levels, over the limit of {MAX_UNORDERED_LEVELS} for "
            f"an unordered factor. Give each level its own intercept instead, with (1|{name}) in "
            "the formula of pmp.fit, or merge levels."
        )


def check_profiles(count: int, columns: Mapping[str, Sequence[Any]]) -> None:
    """Refuse too many profiles; `columns` has the groups that each column makes."""
    if count > MAX_PROFILES:
        raise _too_large(count, "profiles", MAX_PROFILES, columns)


def check_lattices(n_cells: int, n_cuts: int, columns: Mapping[str, Sequence[Any]]) -> None:
    """Refuse too many cells or cuts; `columns` has the levels of each column."""
    if n_cells > MAX_CELLS:
        raise _too_large(n_cells, "cells", MAX_CELLS, columns)
    if n_cuts > MAX_CUTS:
        raise _too_large(n_cuts, "cuts", MAX_CUTS, columns)


def looks_continuous(levels: Sequence[Any], sizes: np.ndarray) -> bool:
    """Tell whether a column looks like a measurement; `sizes` has each level's number of rows."""
    fractions = sum(isinstance(level, float) and not level.is_integer() for level in levels)
    return fractions > _MANY_FRACTIONS and bool(np.mean(sizes == 1) >= _MOSTLY_SINGLE)


def warn_if_continuous(name: str, levels: Sequence[Any], sizes: np.ndarray) -> None:
    """Warn about a column that looks like a measurement."""
    if looks_continuous(levels, sizes):
        warn(
            f"Column {name!r} looks continuous: most of its {len(levels):,} values occur once, and "
            f"each becomes a level. Bin it, for example with pd.qcut(data[{name!r}], 5), or list "
            f"its values in levels={{{name!r}: [...]}} to keep them."
        )


def _too_large(
    count: int, unit: str, limit: int, columns: Mapping[str, Sequence[Any]]
) -> ValueError:
    largest = sorted(columns, key=lambda name: -len(columns[name]))
    sizes = ", ".join(f"{name!r} ({len(columns[name]):,})" for name in largest[:5])
    levels = columns[largest[0]]
    is_measured = len(levels) > _FEW_LEVELS and all(type(v) in (int, float) for v in levels)
    amount = f"{count:,}" if count < 10**15 else f"about 10^{math.log10(count):.0f}"
    return ValueError(
        f"The design has {amount} {unit}, over the limit of {limit:,}. The columns with the most "
        f"levels are {sizes}. Pool fewer factors and keep the rest as covariates, as in "
        "'y ~ pool(a, b) + c + d', or merge levels."
        + (f" {_advise_binning(largest[0])}" if is_measured else "")
    )


def _advise_binning(name: str) -> str:
    return (
        f"If {name!r} is a continuous column, bin it, for example with "
        f"pd.qcut(data[{name!r}], 5) or pd.cut."
    )
