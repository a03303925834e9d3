"""The terms whose slope varies: between groups, as in ``(x|g)``, or pools, as in ``x:pool(a)``."""

import logging
import re
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from pymc_partitions.design import Design, rows_of
from pymc_partitions.design.alerts import warn
from pymc_partitions.design.labels import listing, quote
from pymc_partitions.design.profiles import determines
from pymc_partitions.storage.syntax import Node
from pymc_partitions.terms.effect import PooledEffect
from pymc_partitions.terms.grouping import GroupSlopes

from .categories import learn_levels, unwrap
from .covariates import Coded, holds_numbers, learn_covariates, rebuild_covariate
from .evaluation import Scope
from .groupings import learn_grouping
from .terms import Slopes

_log = logging.getLogger("pymc.partitions")

# The correlation with a treatment from which another of its terms changes what its effect means.
_SHARED = 0.25
_UNTREATED = re.compile(
    r"(control|ctr?l|placebo|sham|vehicle|baseline|usual|standard|untreated|false|off|no(ne|t|n)?|0)\b"
)


def spread_of(values: np.ndarray, counts: np.ndarray | None) -> float:
    """Return a column's sd, in which a row counts as often as the rows that it stands for."""
    deviations = values - np.average(values, weights=counts)
    return float(np.sqrt(np.average(np.square(deviations), weights=counts)))


def learn_slopes(
    slopes: Slopes, scope: Scope, listed: Mapping[str, Any], cell: np.ndarray
) -> Iterator[tuple[GroupSlopes, dict[str, Any]]]:
    """Yield a grouping for each column of the slopes, and its recipe."""
    groups, saved = learn_grouping(slopes.groups, scope, listed, cell)
    group, lacks_reference = groups.name.removeprefix("1|"), not slopes.has_intercept
    for recipe in learn_covariates(slopes.terms, scope, listed, np.zeros_like(cell))[1]:
        if lacks_reference and len(recipe["parts"]) == 1 and recipe["levels"][0] is not None:
            recipe["columns"], lacks_reference = [[0], *recipe["columns"]], False
        for column in recipe["columns"]:
            own = recipe | {"columns": [column]}
            found = rebuild_covariate(own, scope)
            label = f"[{found.labels[0]}]" if found.labels and len(recipe["columns"]) > 1 else ""
            name, values = f"{found.name}{label.replace('/', ' ')}|{group}", found.values[:, 0]
            if not np.ptp(values):
                raise ValueError(f"The slope ({name}) is of a constant. Write (1|{group}) alone.")
            if slopes.has_intercept and determines(groups.codes, values):
                warn(
                    f"{found.name} never varies within a level of {group}, so ({name}) is no "
                    f"slope: it only lets the spread of (1|{group}) depend on it. If that is "
                    f"not meant, write (1|{group}) alone."
                )
            spread = spread_of(values, scope.counts)
            term = GroupSlopes(name, groups.labels, groups.codes, values, spread)
            yield term, saved | {"name": name, "slope": own}


def order_treatment(node: Node, scope: Scope, listed: Mapping[str, Any]) -> dict[str, list[Any]]:
    """Return the levels of a treatment that is text, with the untreated one first."""
    inner = unwrap(node)
    column = scope.rows(inner)
    if inner.label in listed or holds_numbers(column) or getattr(column.dtype, "ordered", False):
        return {}
    levels = learn_levels(inner, column, scope, listed)[1]
    if len(levels) != 2 or not all(isinstance(level, str) for level in levels):
        return {}
    first, second = (bool(_UNTREATED.match(x.casefold().replace("_", " "))) for x in levels)
    if first == second:
        warn(
            f"It is not plain which level of {inner} is the treatment, so its effect is that of "
            f"{quote(levels[1])} against {quote(levels[0])}. Say which it is, with "
            f"levels={{{inner.label!r}: [untreated, treated]}}."
        )
    return {inner.label: levels[::-1] if second and not first else levels}


def warn_of_shared_effect(
    treatment: Coded, node: Node, others: Iterable[tuple[Coded, Mapping[str, Any]]]
) -> None:
    """Warn of terms that read the treatment and move with it, so that they take of its effect."""
    for other, recipe in others:
        names = {name for part in recipe["parts"] for name in Node.from_json(part).names()}
        if other.name == treatment.name or names.isdisjoint(node.names()):
            continue
        alike = np.corrcoef(treatment.centred[:, 0], other.centred.T)[0, 1:]
        if np.abs(alike).max() > _SHARED:
            warn(
                f"{other.name} holds a part of the effect of {treatment.name}, which the pooled "
                "effect and its answers leave out. Centre the numbers in that term, as in "
                f"{treatment.name}:center(x), or move its factor into {treatment.name}:pool(...)."
            )


def pooled_effect(treatment: Coded, design: Design, counts: np.ndarray | None) -> PooledEffect:
    """Return the term of a treatment whose effect is pooled over the cells of `design`."""
    if treatment.values.shape[1] > 1:
        raise ValueError(
            f"{treatment.name}:pool(...) needs a treatment of two levels, or one number, but it "
            f"has the columns {listing(treatment.labels or ())}. Give each other level a column "
            "of 0 and 1 and a term of its own, or keep the rows of two levels."
        )
    what = f"{treatment.labels[0]} against the other level" if treatment.labels else "one more unit"
    _log.info("The effect of %s is that of %s.", treatment.name, what)
    values = treatment.centred[:, 0]
    # Two sds apart, as the arms of a balanced trial are.
    spread = 2 * spread_of(values, counts)
    return PooledEffect(treatment.name, None, rows_of(design).cell, design, values, spread)
