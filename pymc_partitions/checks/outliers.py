"""Rows that lie too far from the rest: deleted residuals, with Bonferroni's correction."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import stdtr, stdtrit

from pymc_partitions.checks.residuals import LEAST_FREEDOM, Residuals
from pymc_partitions.design.labels import listing

# Outliers mask each other, so a row with this p is set aside to see whether the next is clearer.
_SUSPECT, _AFTER_SUSPECT = 0.2, 0.1
_MAX_ROUNDS, _ROWS_IN_ALL = 8, 10**6
# They matter if they add this share to the variance, or move a cell's mean by so many errors.
_ADDED_VARIANCE, _SHIFT = 0.1, 1.0


class Outliers(NamedTuple):
    """The `rows`, worst first, and the residuals of the `rest`.

    `evidence` is minus the logarithm of their p-values, and `distance` the worst's, in sds. If they
    are `tied`, the design cannot tell which of two rows is off.
    """

    rows: NDArray
    rest: Residuals
    evidence: float = 0.0
    distance: float = 0.0
    tied: bool = False


def find_outliers(found: Residuals, level: float) -> Outliers:
    """Set aside the worst rows and fit again, until none stands out."""
    accepted = trial = Outliers(np.empty(0, dtype=int), found)
    for _ in range(rounds := int(np.clip(_ROWS_IN_ALL // len(found.y), 2, _MAX_ROUNDS))):
        rest, room = trial.rest, trial.rest.fit.room
        t, freedom = _deleted(rest)
        worst, n = int(t.argmax()), np.count_nonzero(room)
        p = 2 * n * stdtr(freedom[worst], -t[worst])
        if p > _SUSPECT or not t[worst]:
            break
        # The worst row drags its neighbours along, by at most their correlation.
        size, odds = np.abs(rest.scaled), (1 - room) / np.maximum(room, 1e-6)
        own = size - size[worst] * np.minimum(np.sqrt(odds * odds[worst]), 1)
        limit = -stdtrit(freedom[worst], level / 2 / n)
        twins = np.isclose(size, size[worst], rtol=1e-7, atol=0) & (odds * odds[worst] > 0.99)
        rows = np.flatnonzero(twins | (t * own > limit * size) | (t == t[worst]))
        rows, root = rows[np.argsort(-t[rows], kind="stable")], rest.fit.root.copy()
        root[rows] = 0
        each = np.maximum(2 * n * stdtr(freedom[rows], -t[rows]), 1e-300)[~twins[rows]]
        evidence = -np.log([*each, *[max(p, 1e-300)] * int(twins.any())]).sum()
        is_clear = p < level * (1 if trial is accepted else _AFTER_SUSPECT)
        trial = Outliers(
            np.append(trial.rows, rows),
            rest.reweighted(root),
            trial.evidence + evidence,
            max(trial.distance, t[worst]),
            trial.tied or twins.sum() > 1,
        )
        accepted = trial if is_clear else accepted
    return _readmitted(found, accepted, level) if 1 < len(accepted.rows) <= rounds else accepted


def _readmitted(found: Residuals, outliers: Outliers, level: float) -> Outliers:
    """Two outliers in a cell make its sound row look worst. Take back a row that now fits."""
    n = np.count_nonzero(found.fit.room)
    for row in () if outliers.tied else outliers.rows:
        root = outliers.rest.fit.root.copy()
        root[row] = found.fit.root[row]
        t, freedom = _deleted(rest := found.reweighted(root))
        if 2 * n * stdtr(freedom[t.argmax()], -t.max()) > level and len(outliers.rows) > 1:
            outliers = outliers._replace(rows=outliers.rows[outliers.rows != row], rest=rest)
    return outliers


def _freedom(found: Residuals) -> NDArray:
    """Return the degrees of freedom of each row's stratum, or of the whole table."""
    strata = found.study.strata
    if strata is None:
        return np.array(found.fit.freedom)
    return strata.sums(found.fit.room).round(6)[strata.codes]


def _deleted(found: Residuals) -> tuple[NDArray, NDArray]:
    """Return each residual in sds of its stratum's other rows, and their degrees of freedom."""
    own, strata, freedom = np.square(found.scaled), found.study.strata, _freedom(found)
    squares = strata.sums(np.square(found.values))[strata.codes] if strata else found.squares
    others = np.maximum(freedom - 1, 1e-3)
    variance = np.maximum((squares - own) / others, max(found.study.rounding, 1e-300))
    return np.sqrt(own / variance * (freedom >= LEAST_FREEDOM)), np.broadcast_to(others, own.shape)


def count_judged(found: Residuals) -> int:
    """Count the rows that have enough others to be compared with."""
    return int(np.count_nonzero(found.fit.room * (_freedom(found) >= LEAST_FREEDOM)))


def matter(found: Residuals, outliers: Outliers) -> bool:
    """Tell whether the outliers change an answer."""
    rows, rest, study = outliers.rows, outliers.rest, found.study
    variance, weight = rest.squares / max(rest.fit.freedom, 1), np.square(found.fit.root)
    pull = weight[rows] / study.cells.sums(weight)[study.cell[rows]]
    shift = (np.square(found.scaled[rows]) * pull).max() / _SHIFT**2
    added = (found.squares / found.fit.freedom - variance) / _ADDED_VARIANCE
    return bool(rest.share * max(shift, added) >= variance)


def describe_outliers(found: Residuals, outliers: Outliers) -> str:
    study, rows = found.study, outliers.rows
    labels, is_one = listing(list(study.index[rows])), len(rows) == 1
    subject = f"Row {labels} is an outlier," if is_one else f"Rows {labels} are outliers, up to"
    text = f"{subject} {outliers.distance:,.0f} sds from what the other rows predict."
    if outliers.tied:
        text += " The design cannot tell which row of a pair is off."
    if found.order is not None:
        text += " As the cells have too few rows, a strong interaction would look the same."
    is_skewed = len(rows) > 3 and (found.values[rows] > 0).mean() > 0.8 and study.y.min() > 0
    return (
        f"{text} Outliers widen the intervals and can hide real differences. Correct any mistake "
        "in the data; otherwise use `family='t'`"
        + " on the rows behind the means" * bool(study.spare)
        + (", or for a skewed outcome `family='gamma'` or its logarithm." if is_skewed else ".")
    )
