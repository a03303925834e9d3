"""The treatment of a term such as ``arm:pool(a)``: its reference, its arms, and its comparisons."""

import logging
import re
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
from scipy.stats import chi2

from pymc_partitions.design import Design, layout_of, rows_of
from pymc_partitions.design.alerts import warn
from pymc_partitions.design.labels import listing, quote
from pymc_partitions.design.profiles import determines, distinct_rows
from pymc_partitions.linear.observations import Observations
from pymc_partitions.storage.syntax import Node
from pymc_partitions.terms.effect import PooledEffect
from pymc_partitions.terms.grouping import Grouping

from .categories import learn_levels, unwrap
from .covariates import Coded, holds_numbers
from .evaluation import Scope
from .names import safe_name
from .transforms import spread_of

_log = logging.getLogger("pymc.partitions")

MAX_ARMS = 20
"""Levels of one treatment."""
# The correlation with a treatment from which another of its terms changes what its effect means.
_SHARED = 0.25
# Each of two tests takes a randomised treatment for an uneven one so often.
_BY_CHANCE = 0.01
_UNTREATED = re.compile(
    r"(control|ctr?l|placebo|sham|vehicle|baseline|usual|standard|untreated|false|off|no(ne|t|n)?|0)\b"
)


def order_treatment(node: Node, scope: Scope, listed: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Return the levels of a treatment that is text, with the untreated one first."""
    inner = unwrap(node)
    column = scope.rows(inner)
    if inner.label in listed or holds_numbers(column) or getattr(column.dtype, "ordered", False):
        return {}
    levels = learn_levels(inner, column, scope, listed)[1]
    if not 1 < len(levels) <= MAX_ARMS or not all(isinstance(level, str) for level in levels):
        return {}
    untreated = [x for x in levels if _UNTREATED.match(x.casefold().replace("_", " "))]
    if len(untreated) == 1:
        return {inner.label: untreated + [x for x in levels if x not in untreated]}
    role, rest = ("treatment", "treated") if len(levels) == 2 else ("control", "...")
    warn(
        f"It is not plain which level of {inner} is the {role}, so its effect is that of "
        f"{listing(levels[1:])} against {quote(levels[0])}. Say which it is, with "
        f"levels={{{inner.label!r}: [untreated, {rest}]}}."
    )
    return {inner.label: levels}


def split_arms(treatment: Coded, recipe: dict[str, Any]) -> Iterator[tuple[Coded, dict[str, Any]]]:
    """Yield a treatment of one column, or else each level but the first as a treatment."""
    name, labels = treatment.name, treatment.labels or ()
    if len(labels) <= 1:
        yield treatment, recipe
        return
    if recipe["levels"][0] is None:
        raise ValueError(
            f"{name}:pool(...) needs a treatment of levels, or one number, but it has the columns "
            f"{listing(labels)}. Give each a column of the table and a term of its own."
        )
    if len(labels) >= MAX_ARMS:
        raise ValueError(
            f"{name}:pool(...) has {len(labels) + 1:,} arms, over the limit of {MAX_ARMS}. Make "
            f"{name} a factor of the main pool(...), where alike arms are pooled."
        )
    for k, label in enumerate(labels):
        own, at = safe_name(f"{name}[{label}]"), slice(k, k + 1)
        values, origin, centred = treatment.values, treatment.origin, treatment.centred
        arm = Coded(
            own, values[:, at], (label,), origin[:, at], centred[:, at], treatment.spread[at]
        )
        yield arm, recipe | {"name": own, "columns": recipe["columns"][at], "arm_of": name}


def warn_of_shared_effect(
    treatment: Coded, node: Node, others: Iterable[tuple[Coded, Mapping[str, Any]]]
) -> None:
    """Warn of terms that read the treatment and move with it, so that they take of its effect."""
    for other, recipe in others:
        names = {name for part in recipe["parts"] for name in Node.from_json(part).names()}
        if other.name == treatment.name or names.isdisjoint(node.names()):
            continue
        n = treatment.centred.shape[1]
        if np.abs(np.corrcoef(treatment.centred.T, other.centred.T)[:n, n:]).max() > _SHARED:
            warn(
                f"{other.name} holds a part of the effect of {treatment.name}, which the pooled "
                "effect and its answers leave out. Centre the numbers in that term, as in "
                f"{treatment.name}:center(x), or move its factor into {treatment.name}:pool(...)."
            )


def pooled_effect(
    treatment: Coded,
    design: Design,
    main: Design,
    rows: Observations,
    groupings: Sequence[Grouping],
) -> PooledEffect:
    """Return the term of a treatment whose effect is pooled over the cells of `design`."""
    what = f"{treatment.labels[0]} against the first level" if treatment.labels else "one more unit"
    _log.info("The effect of %s is that of %s.", treatment.name, what)
    values, shares = treatment.centred[:, 0], None
    if _is_uneven(values, main, _units(values, rows, groupings)):
        _log.info("%s differs between the cells, so it is compared within them.", treatment.name)
        weight = rows.amount * (1 if rows.noise.weights is None else rows.noise.weights)
        n_cells = layout_of(main).n_cells
        total, size = (np.bincount(rows.cell, x, n_cells) for x in (values * weight, weight))
        shares = total / np.where(size > 0, size, 1)
    # Two sds apart, as the arms of a balanced trial are.
    spread, codes = 2 * spread_of(values, rows.amount), rows_of(design).cell
    own = values, spread, rows.cell, rows.amount, shares
    return PooledEffect(treatment.name, None, codes, design, *own)


def _units(values: np.ndarray, rows: Observations, groupings: Sequence[Grouping]) -> np.ndarray:
    """Return how many of the units that were treated, or not, each row is worth."""
    units = rows.units
    if clusters := [own for own in groupings if determines(own.codes, values)]:
        part = distinct_rows([min(clusters, key=lambda own: own.size).codes, rows.cell])[0]
        units = units / np.maximum(np.bincount(part, units), 1)[part]
    return units


def _is_uneven(values: np.ndarray, main: Design, units: np.ndarray) -> bool:
    """Tell whether a treatment differs between cells, or a factor's levels, by more than chance."""
    layout, cell = layout_of(main), rows_of(main).cell
    net = (values - np.average(values, weights=units)) / spread_of(values, units)
    total, size = (np.bincount(cell, x, layout.n_cells) for x in (net * units, units))

    def p(codes: np.ndarray) -> float:
        sums, sizes = np.bincount(codes, total), np.bincount(codes, size)
        between = np.sum(np.square(sums[sizes > 0]) / sizes[sizes > 0])
        return float(chi2.sf(between, max(np.count_nonzero(sizes) - 1, 1)))

    by_factor = min(map(p, layout.codes.values())) * len(layout.codes)
    return min(p(np.arange(layout.n_cells)), by_factor) < _BY_CHANCE
