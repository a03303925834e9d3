"""Slopes that vary between groups, as in ``(x|g)``."""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from pymc_partitions.design.alerts import warn
from pymc_partitions.design.profiles import determines
from pymc_partitions.linear import tuning
from pymc_partitions.terms.grouping import GroupSlopes

from .covariates import learn_covariates
from .evaluation import Scope
from .groupings import learn_grouping
from .names import MAX_NAME, safe_name
from .terms import Slopes
from .transforms import spread_of


def learn_slopes(
    slopes: Slopes, scope: Scope, listed: Mapping[str, Any], cell: np.ndarray
) -> Iterator[tuple[GroupSlopes, dict[str, Any]]]:
    """Yield a grouping for each column of the slopes, and its recipe."""
    groups, saved = learn_grouping(slopes.groups, scope, listed, cell)
    group, everyone = groups.name.removeprefix("1|"), np.zeros_like(cell)
    coded, recipes = learn_covariates(slopes.terms, scope, listed, everyone, slopes.has_intercept)
    width = sum(len(recipe["columns"]) for recipe in recipes)
    if groups.size * width**3 > tuning.MOST_EFFORT:
        raise ValueError(
            f"({' + '.join(own.name for own in coded)}|{group}) gives each of {groups.size:,} "
            f"groups {width:,} slopes, each with an sd of its own, which would take too long. For "
            f"the levels of a column x, write (1|{group}) + (1|{group}:x), where they share one sd."
        )
    for found, recipe in zip(coded, recipes, strict=True):
        for k, column in enumerate(recipe["columns"]):
            label = f"[{found.labels[k]}]" if found.labels and len(found.labels) > 1 else ""
            name, values = _join(safe_name(found.name + label), group), found.values[:, k]
            if not np.ptp(values):
                raise ValueError(f"The slope ({name}) is of a constant. Write (1|{group}) alone.")
            if slopes.has_intercept and determines(groups.codes, values):
                warn(
                    f"{found.name} never varies within a level of {group}, so ({name}) is no "
                    f"slope: it only lets the spread of (1|{group}) depend on it. If that is "
                    f"not meant, write (1|{group}) alone."
                )
            spread = spread_of(values, scope.sizes)
            term = GroupSlopes(name, groups.labels, groups.codes, values, spread)
            yield term, saved | {"name": name, "slope": recipe | {"columns": [column]}}


def _join(slope: str, group: str) -> str:
    is_long = len(f"{slope}{group}".encode()) > MAX_NAME
    return "|".join(safe_name(own, MAX_NAME // 2) if is_long else own for own in (slope, group))
