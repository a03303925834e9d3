"""Refuse covariates whose coefficients the data cannot tell from the cell means or each other."""

from collections.abc import Sequence

import numpy as np
from scipy.linalg import solve_triangular

from .covariates import Covariate

_TOLERANCE = 1e-12  # the share of a column's variance that counts as none
_BLOCK = 2**19  # numbers held at a time


def refuse_collinear(covariates: Sequence[Covariate], cell: np.ndarray, n: np.ndarray) -> None:
    """Raise for the first column that adds nothing; `n` has the number of rows in each cell."""
    columns = [column for covariate in covariates for column in covariate.values.T]
    if not columns:
        return
    names = [
        covariate.name if label is None else f"{covariate.name}[{label}]"
        for covariate in covariates
        for label in covariate.labels or [None]
    ]
    ends = np.array([(column.min(), column.max()) for column in columns])
    for name, (low, high) in zip(names, ends, strict=True):
        if high - low <= 1e-14 * max(abs(low), abs(high)):
            cause = " No row has that combination of levels." if "[" in name and not high else ""
            raise ValueError(
                f"The covariate {name} is constant: it is {low:g} in every row.{cause} Remove it "
                "from the formula."
            )
    within, total = _scatter(columns, ends, cell, n)
    factor = np.zeros_like(within)  # Cholesky's, grown a row at a time
    for k, name in enumerate(names):
        if within[k, k] <= _TOLERANCE * total[k]:
            raise ValueError(
                f"The covariate {name} is a function of the cells of pool(...): it never varies "
                "within one, so it is collinear with the cell means. Remove it, or use it in "
                "pool(...) in place of the factor that it follows."
            )
        row = solve_triangular(factor[:k, :k], within[:k, k], lower=True, check_finite=False)
        left = within[k, k] - row @ row
        if left <= _TOLERANCE * total[k]:
            slopes = solve_triangular(factor[:k, :k], row, lower=True, trans="T")
            shares = np.abs(slopes) * np.sqrt(np.diag(within)[:k] / within[k, k])
            others = [names[i] for i in np.flatnonzero(shares > 1e-4 * shares.max())]
            raise ValueError(
                f"The covariate {name} is collinear with {', '.join(others[:6])}"
                f"{' and others' if len(others) > 6 else ''}: within the cells of pool(...), it "
                "is a linear function of them. Remove one of these terms; for powers, use poly()."
            )
        factor[k, :k], factor[k, k] = row, np.sqrt(left)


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
