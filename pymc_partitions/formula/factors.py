"""Decide how to read each factor of ``pool(...)``, and build the design."""

import logging
from collections.abc import Mapping, Sequence
from itertools import permutations
from typing import Any

import numpy as np
import pandas as pd

from pymc_partitions.design import Design, Layout, layout_of
from pymc_partitions.design.alerts import warn
from pymc_partitions.design.arguments import read_control
from pymc_partitions.design.design import describe_factor
from pymc_partitions.design.labels import quote
from pymc_partitions.design.levels import read_distinct, split_control
from pymc_partitions.design.limits import looks_continuous
from pymc_partitions.design.misreads import explain_numbers_as_text, fold, has_comma_numbers
from pymc_partitions.design.order import display_order, known_order
from pymc_partitions.design.profiles import determines
from pymc_partitions.design.table import Table
from pymc_partitions.design.text_order import are_numbered_names, look_like_dates
from pymc_partitions.storage.syntax import Node

from .terms import Pool

_log = logging.getLogger("pymc.partitions")

_MISSING_MARKS = {"?", ".", "-", "--", "na", "n/a", "#n/a", "nan", "null", "<na>"}
_FEW_LEVELS = 20
_MANY_FRACTIONS = 100


def build_design(
    pool: Pool,
    data: Any,
    table: Table,
    listed: Mapping[str, Sequence[Any]],
    control: Any,
    counts: str | None = None,
) -> Design:
    """Build the design of a ``pool(...)`` term, and log how each factor was read."""
    control = read_control(control, pool.factors)
    unordered, reasons = list(pool.unordered), {}
    for name in (*pool.factors, *pool.by):
        dtype = table.columns[name].dtype
        if name in listed or (isinstance(dtype, pd.CategoricalDtype) and dtype.ordered):
            reasons[name] = "ordered as listed" if name in listed else "ordered by its categories"
            continue
        if name in pool.by and dtype.kind != "f":
            continue
        codes, values = read_distinct(table, name, is_factor=name in pool.factors, allowed=())
        _refuse_continuous(name, values, np.bincount(codes))
        if name in unordered or name in pool.by or not values:
            continue
        _, on = split_control(name, values, control.get(name))
        if (ranked := known_order(on)) is None:
            if has_comma_numbers(on) and len(on) > 2:
                continue  # Design names the cause
            _check_untidy(name, display_order(on))
            unordered.append(name)
            reasons[name] = f"unordered, as no order is clear; levels={{{name!r}: [...]}} gives one"
        elif any(isinstance(value, str) for value in on):
            reasons[name] = f"ordered by the numbers in its text; unordered({name}) ignores them"
            if len(on) > 2 and are_numbered_names(name, ranked):
                warn(
                    f"Column {name!r} is read as ordered, from {quote(ranked[0])} to "
                    f"{quote(ranked[-1])}, so only neighbours can be pooled. If the numbers are "
                    f"just names, write unordered({Node('name', name)}) in pool(...). If they are "
                    f"an order, list them in levels={{{name!r}: [...]}}."
                )
    reasons |= dict.fromkeys(pool.unordered, "unordered, as asked")

    design = Design(
        data,
        pool.factors,
        by=pool.by,
        control=control,
        levels={name: listed[name] for name in (*pool.factors, *pool.by) if name in listed},
        unordered=unordered,
        counts=counts,
    )
    for name in pool.factors:
        reason = reasons.get(name, "ordered by value")
        _log.info("Factor %s. Read as %s.", describe_factor(layout_of(design), name), reason)
    _warn_of_nesting(layout_of(design))
    return design


def _warn_of_nesting(layout: Layout) -> None:
    """Warn if one column's level fixes another's: the steps of the two cannot be told apart."""
    filled = {name: codes[layout.n > 0] for name, codes in layout.codes.items()}
    # A control's rows lie in profiles of their own.
    is_on = {name: at != layout.control_positions.get(name, -1) for name, at in filled.items()}
    for outer, inner in permutations(filled, 2):
        rows = is_on[outer] & is_on[inner]
        coarse, fine = filled[outer][rows], filled[inner][rows]
        if {outer, inner} <= {*layout.by} or not len(coarse) or coarse.min() == coarse.max():
            continue
        if not determines(fine, coarse):
            continue
        a, b = Node("name", outer), Node("name", inner)
        cure = (
            f"To compare the levels of {a}, write pool({a}) + (1|{b}); to compare those of {b}, "
            f"write pool({b}) without {a}."
        )
        if determines(coarse, fine):
            cure = "The two are one factor under two names: keep one of them."
        warn(
            f"{inner!r} is nested in {outer!r}: each of its levels occurs with one level of "
            f"{outer!r}. pool(...) crosses them, so comparisons of either rest on cells that "
            f"cannot have rows. {cure}"
        )
        return


def _check_untidy(name: str, values: Sequence[Any]) -> None:
    """Keep a word among numbers, or doubtful dates, from quietly costing a factor its order."""
    cure = (
        f"If they are labels, write unordered({name}) or list them in levels={{{name!r}: [...]}}."
    )
    if look_like_dates(values):
        warn(
            f"Column {name!r} is read as unordered. It holds dates, such as {quote(values[0])}, "
            "but they could be day-first or month-first, or are not all in one form. Convert it, "
            f"for example with pd.to_datetime(data[{name!r}], dayfirst=True). {cure}"
        )
        return
    if len(values) <= 2 or not (cause := explain_numbers_as_text(values)):
        return
    if any(fold(str(value)) in _MISSING_MARKS for value in values):
        raise ValueError(f"Column {name!r} {cause} {cure}")
    warn(f"Column {name!r} is read as unordered. It {cause} {cure}")


def _refuse_continuous(name: str, values: Sequence[Any], sizes: np.ndarray) -> None:
    if len(values) <= _FEW_LEVELS or not all(type(value) in (int, float) for value in values):
        return
    levels = np.sort(np.array(values, dtype=float))
    # Settings that somebody chose are evenly spaced, on some scale, or else evenly used.
    scales = [levels, np.log(levels[levels > 0])]
    gaps = [np.diff(scale) for scale in scales if len(scale) > _FEW_LEVELS]
    is_grid = any(np.mean(np.isclose(g, np.median(g), rtol=0.02, atol=0)) >= 0.5 for g in gaps)
    is_sparse = np.mean(sizes == 1) >= 0.5 and not is_grid
    is_rounded = np.sum(levels % 1 != 0) > _MANY_FRACTIONS and sizes.min() == 1 < sizes.max()
    if is_sparse or is_rounded or looks_continuous(values, sizes):
        raise ValueError(
            f"Column {name!r} looks continuous: each of its {len(values):,} values would become a "
            f"level, and {int((sizes == 1).sum()):,} of them occur once. Bin it, for example with "
            f"pd.qcut(data[{name!r}], 5), move it out of pool(...) to be a covariate, or list its "
            f"values in levels={{{name!r}: [...]}} to keep them."
        )
