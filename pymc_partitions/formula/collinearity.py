"""Refuse covariates whose coefficients the data cannot tell from the cell means or each other."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from scipy.linalg import solve_triangular

from pymc_partitions.design.profiles import determines
from pymc_partitions.storage.syntax import Node

from .covariates import Coded

_TOLERANCE = 1e-12  # the share of a column's variance that counts as none
_BLOCK = 2**19  # numbers held at a time


def refuse_collinear(
    covariates: Sequence[Coded],
    recipes: Sequence[Mapping[str, Any]],
    cell: np.ndarray,
    n: np.ndarray,
) -> None:
    """Raise for the first column that adds nothing; `n` has the number of rows in each cell."""
    columns = [column for covariate in covariates for column in covariate.values.T]
    if not columns:
        return
    names = [
        covariate.name if label is None else f"{covariate.name}[{label}]"
        for covariate in covariates
        for label in covariate.labels or [None]
    ]
    owners = [i for i, covariate in enumerate(covariates) for _ in covariate.values.T]
    ends = np.array([(column.min(), column.max()) for column in columns])
    for name, (low, high) in zip(names, ends, strict=True):
        if high - low <= 1e-14 * max(abs(low), abs(high)):
            raise ValueError(
                f"The covariate {name} is constant: it is {low:g} in every row. Remove it from "
                "the formula."
            )
    within, total = _scatter(columns, ends, cell, n)
    factor = np.zeros_like(within)  # Cholesky's, grown a row at a time
    for k, name in enumerate(names):
        own = covariates[owners[k]]
        if within[k, k] <= _TOLERANCE * total[k] and determines(cell, own.values.round(9)):
            raise ValueError(
                f"The covariate {name} is a function of the cells of pool(...): it never varies "
                "within one, so it is collinear with the cell means. Remove it, or use it in "
                "pool(...) in place of the factor that it follows."
            )
        row = solve_triangular(factor[:k, :k], within[:k, k], lower=True, check_finite=False)
        left = within[k, k] - row @ row
        if within[k, k] <= _TOLERANCE * total[k]:
            raise ValueError(
                f"The covariate {name} is a function of the cells of pool(...): it never varies "
                f"within one. {_advise(recipes[owners[k]], [])}"
            )
        if left <= _TOLERANCE * total[k]:
            slopes = solve_triangular(factor[:k, :k], row, lower=True, trans="T")
            shares = np.abs(slopes) * np.sqrt(np.diag(within)[:k] / within[k, k])
            involved = np.flatnonzero(shares > 1e-4 * shares.max())
            others = [names[i] for i in involved]
            terms = [recipes[i] for i in sorted({owners[i] for i in involved})]
            raise ValueError(
                f"The covariate {name} is collinear with {', '.join(others[:6])}"
                f"{' and others' if len(others) > 6 else ''}: within the cells of pool(...), it "
                f"is a linear function of them. {_advise(recipes[owners[k]], terms)}"
            )
        factor[k, :k], factor[k, k] = row, np.sqrt(left)


def _advise(term: Mapping[str, Any], others: Sequence[Mapping[str, Any]]) -> str:
    """Give the cure for a term that is collinear with `others`, or else with the cells."""
    is_categorical = [None not in each["levels"] for each in (term, *others)]
    if all(is_categorical):
        finest = max((term, *others), key=lambda each: math.prod(map(len, each["levels"])))
        groups = ":".join(str(Node.from_json(part)) for part in finest["parts"])
        is_alone = all(other is term for other in others)
        cause = "is confounded with the cells" if is_alone else "is nested in another term"
        return (
            f"{finest['name']} {cause}, as blocks often are. Give its levels group intercepts "
            f"instead, with (1|{groups}), or remove it."
        )
    if not others:
        return f"Remove {term['name']}, or merge its levels."
    names = [
        {name for part in each["parts"] for name in Node.from_json(part).names()}
        for each in (term, *others)
    ]
    if any(names[0] & other for other in names[1:]):
        return (
            "Remove one of these terms. If they are powers or products of a variable that lies "
            "far from zero, put center(x) in place of x."
        )
    return "Remove one of these terms."


def _scatter(
    columns: Sequence[np.ndarray], ends: np.ndarray, cell: np.ndarray, n: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the cross-products about the cell means, and the sums of squares about the mean."""
    low, width = ends[:, 0], ends[:, 1] - ends[:, 0]  # so that origin and unit do not matter
    if len(n) > len(cell):
        used, cell = np.unique(cell, return_inverse=True)
        n = n[used]
    means = np.array(
        [np.bincount(cell, x - at, len(n)) for x, at in zip(columns, low, strict=True)]
    ) / np.maximum(n, 1)
    within = np.zeros((len(columns), len(columns)))
    step = _BLOCK // len(columns)
    for start in range(0, len(cell), step):
        rows = slice(start, start + step)
        block = np.array([column[rows] for column in columns])
        block -= low[:, None]
        block -= means.take(cell[rows], axis=1)
        block /= width[:, None]
        within += block @ block.T
    between = ((means - (means @ n / len(cell))[:, None]) / width[:, None]) ** 2 @ n
    return within, np.diag(within) + between
