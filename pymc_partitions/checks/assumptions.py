"""A formula's assumptions about its rows, checked before anything is sampled."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymc_partitions.checks.groups import Effects
from pymc_partitions.checks.noise import Noise
from pymc_partitions.checks.outliers import (
    Outliers,
    count_judged,
    describe_outliers,
    find_outliers,
    matter,
)
from pymc_partitions.checks.residuals import Residuals, Study, find_residuals
from pymc_partitions.checks.thinning import thin
from pymc_partitions.design.labels import level_label

# The chance of a false alarm, which outliers, noise and groups share equally.
_BUDGET = 0.03
# Several outliers must be e to this power likelier each, to beat one finding of another kind.
_PER_OUTLIER = 2.0
_GROSS = 6.0  # sds
_OUTLIERS, _NOISE, _GROUPS = "outliers", "uneven noise", "effects that vary between groups"
_MAX_POINTS, EXTREMES, _MAX_NAMED = 800, 10, 6


class Assessment(NamedTuple):
    """What was `checked` and what `skipped`, in words, and the `warnings`. It is stored as JSON.

    `points` has the `fitted` value, `residual` and `cell` of some of the `n` rows that have a
    residual, from low to high. Among them are the `EXTREMES` at each end, and some are `named`.
    """

    checked: list[str]
    skipped: list[str]
    warnings: list[str]
    points: dict[str, Any] | None = None


def assess(study: Study, *, is_normal: bool, has_noise: bool) -> Assessment:
    """Check the rows. Only a family that `has_noise` has an sd that may differ by level."""
    is_counted = study.link != "identity"
    is_plotted = study.link != "logit" or study.size.max() > 1
    wanted = {_OUTLIERS: is_normal, _NOISE: has_noise, _GROUPS: bool(study.groupings)}
    checked: dict[str, list[str]] = {name: [] for name, is_wanted in wanted.items() if is_wanted}
    found = find_residuals(thin(study)) if is_plotted or study.groupings else None
    if found is None:
        return Assessment([], list(checked), [])

    level, warnings = _BUDGET / 3, []
    if is_normal and (n := count_judged(found)):
        checked[_OUTLIERS] = [_OUTLIERS + f" in {n:,} of the rows" * (n < len(found.y))]
    outliers = none = Outliers(np.empty(0, dtype=int), found)
    if not is_counted:
        # Interactions that were left out are not quite Normal noise.
        outliers = find_outliers(found, level if found.order is None else level / 2)
    if found.order is None:
        tests: dict[str, Callable[[Residuals], Effects | Noise]] = {
            _GROUPS: partial(Effects, level=level, is_normal=is_normal),
            _NOISE: partial(Noise, level=level, is_normal=is_normal),
        }
        # Where nearly all rows tie, as at zero, the rest have no noise to test.
        is_tied = outliers.rest.by_row[0].sum() <= 1e-20 * found.by_row[0].sum()
        for name in filter(wanted.__getitem__, tests):
            # Nor does a Gamma excuse outliers, so its noisiest rows must stay in.
            keeps_all = is_tied or (name == _NOISE and study.is_relative)
            made = tests[name](found if keeps_all else outliers.rest)
            if is_normal and len(outliers.rows):
                # These faults look like a few outliers, and an outlier can look like them.
                whole = tests[name](found)
                if whole.evidence > max(
                    outliers.evidence - _PER_OUTLIER * (len(outliers.rows) - 1), 0
                ):
                    made, outliers = whole, none
            warnings, checked[name] = made.describe(), made.checked()
            if warnings:
                # Around a model that misfits, only a gross outlier means anything.
                outliers = outliers if outliers.distance > _GROSS else none
                break
        # Where no group has rows to spare, a varying effect is part of the noise, and harmless.
        checked = {k: own for k, own in checked.items() if own or (k != _GROUPS and not warnings)}
    if is_normal and len(outliers.rows) and matter(found, outliers):
        warnings.insert(0, describe_outliers(found, outliers))
    else:
        outliers = none
    words = [each for own in checked.values() for each in own]
    if words and len(found.y) < len(study.y):
        words[-1] += f" (these in a sample of {len(found.y):,} rows)"
    return Assessment(
        words,
        [name for name, own in checked.items() if not own],
        warnings,
        _points(found, outliers.rows[:_MAX_NAMED]) if is_plotted and found.squares else None,
    )


def _points(found: Residuals, named: np.ndarray) -> dict[str, Any] | None:
    study, rows = found.study, np.flatnonzero(found.fit.room)
    if not (n := len(rows)):
        return None
    if n > _MAX_POINTS:
        order = np.argpartition(found.scaled[rows], [EXTREMES, n - EXTREMES])
        ends = rows[np.r_[order[:EXTREMES], order[-EXTREMES:]]]
        drawn = rows[np.random.default_rng(0).choice(n, _MAX_POINTS - len(ends), replace=False)]
        rows = np.union1d(drawn, [*ends, *named])
    sd = np.sqrt(found.squares / found.fit.freedom) if study.link == "identity" else 1.0
    # Rounded, so that the record is short, and the same on any machine.
    residual = (found.scaled[rows] / sd).round(2) + 0.0
    order = np.lexsort([rows, residual])
    rows, fitted = rows[order], found.fitted[rows[order]] + study.offset[rows[order]]
    step = 10 ** np.floor(np.log10(max(np.ptp(fitted), 1e-6 * np.abs(fitted).max(), 1e-300)) - 3)
    return {
        "n": n,
        "fitted": [float(f"{x:.12g}") for x in np.floor(fitted / step + 0.499) * step],
        "residual": residual[order].tolist(),
        "cell": study.cell[rows].tolist(),
        "named": [[k, level_label(study.index[row])] for k, row in enumerate(rows) if row in named],
    }
