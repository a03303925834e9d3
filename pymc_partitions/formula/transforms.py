"""The functions that a saved recipe may call.

A transform fills `state` with plain numbers when it first sees a column, and then reuses them.
A row counts as often as its entry in `sizes`, so that totals give what their raw rows would.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.interpolate import BSpline

from pymc_partitions.design.rows import are_whole

_MAX_COLUMNS = 100
Sizes = np.ndarray | None

ELEMENTWISE = frozenset(
    """abs absolute arccos arccosh arcsin arcsinh arctan arctan2 arctanh cbrt ceil clip cos cosh
    deg2rad exp exp2 expm1 floor hypot isin log log10 log1p log2 logical_and logical_not logical_or
    maximum minimum mod power reciprocal rint round sign sin sinh sqrt square tan tanh trunc
    where""".split()  # noqa: SIM905
)
"""NumPy functions whose value in a row depends on that row alone."""
SUMMARIES = frozenset({"max", "mean", "median", "min", "percentile", "quantile", "std", "var"})
"""NumPy functions that reduce a column to a number, which is kept for new rows."""


def center(state: dict[str, Any], sizes: Sizes, x: np.ndarray) -> np.ndarray:
    """Subtract the mean."""
    if not state:
        state["mean"] = float(np.average(x, weights=sizes))
    return x - state["mean"]


def scale(state: dict[str, Any], sizes: Sizes, x: np.ndarray) -> np.ndarray:
    """Subtract the mean and divide by the standard deviation."""
    if not state:
        if np.ptp(x) == 0:
            raise ValueError("it is constant, so it has no scale")
        state.update(mean=float(np.average(x, weights=sizes)), sd=spread_of(x, sizes))
    return (x - state["mean"]) / state["sd"]


def poly(
    state: dict[str, Any], sizes: Sizes, x: np.ndarray, degree: int = 1, raw: bool = False
) -> np.ndarray:
    """Make orthonormal polynomials by their three-term recurrence, or else `raw` powers."""
    _check_count("degree", degree, 1)
    if raw:
        return np.vander(x, degree + 1, increasing=True)[:, 1:]
    is_new, weights = not state, np.ones(len(x)) if sizes is None else sizes
    if is_new:
        state.update(shifts=[], norms=[float(weights.sum()) ** 0.5])
    shifts, norms = state["shifts"], state["norms"]
    basis = np.empty((len(x), degree), order="F")
    before, current = np.zeros(len(x)), np.full(len(x), 1 / norms[0])
    for k in range(degree):
        if is_new:
            shifts.append(float(x @ (weights * current**2)))
        column = (x - shifts[k]) * current - norms[k] * before
        if is_new:
            norms.append(float(weights @ column**2) ** 0.5)
            if norms[-1] <= 1e-9 * np.ptp(x) or np.ptp(x) == 0:
                raise ValueError(f"degree {degree} needs at least {degree + 1} distinct values")
        basis[:, k] = column / norms[k + 1]
        before, current = current, basis[:, k]
    return basis


def bs(
    state: dict[str, Any],
    sizes: Sizes,
    x: np.ndarray,
    df: int | None = None,
    knots: Any = None,
    degree: int = 3,
    intercept: bool = False,
    lower_bound: float | None = None,
    upper_bound: float | None = None,
) -> np.ndarray:
    """Make a B-spline basis. The columns are those of R's `bs`."""
    _check_count("degree", degree, 0)
    if intercept:
        raise ValueError("the cell means hold the intercept, so leave out intercept=True")
    if not state:
        low = float(np.min(x) if lower_bound is None else lower_bound)
        high = float(np.max(x) if upper_bound is None else upper_bound)
        if knots is None:
            df = _check_count("df", df, max(degree, 1))
            knots = _quantiles(x, sizes, shares := np.linspace(0, 1, df - degree + 2)[1:-1])
            inside = np.unique(x[(low < x) & (x < high)])
            is_piled = (knots[degree + 1 :] == knots[: -degree - 1]).any()
            # Tied values put knots on an end or on one another, where they make empty columns.
            if len(inside) and (is_piled or not ((low < knots) & (knots < high)).all()):
                knots = np.quantile(inside, shares)
        elif df is not None and df != len(knots) + degree:
            raise ValueError("df and knots disagree, so give only one of them")
        inner = sorted(map(float, knots))
        if not all(low < knot < high for knot in inner or [(low + high) / 2]):
            raise ValueError(f"the knots {inner} must lie between {low:g} and {high:g}")
        state["knots"] = [low] * (degree + 1) + inner + [high] * (degree + 1)
    size = len(state["knots"]) - degree - 1
    return BSpline(state["knots"], np.eye(size)[:, 1:], degree)(x)


def spread_of(x: np.ndarray, sizes: Sizes) -> float:
    """Return a column's sd."""
    return float(np.sqrt(np.average(np.square(x - np.average(x, weights=sizes)), weights=sizes)))


def _quantiles(x: np.ndarray, sizes: Sizes, shares: np.ndarray) -> np.ndarray:
    if sizes is None:
        return np.quantile(x, shares)
    if not are_whole(sizes):
        return np.quantile(x, shares, weights=sizes, method="inverted_cdf")
    order = np.argsort(x)
    ends = sizes[order].round().cumsum()
    rank, share = np.divmod(shares * (ends[-1] - 1), 1)
    low, high = (x[order[np.searchsorted(ends[:-1], rank + k, "right")]] for k in (0, 1))
    return low + share * (high - low)


def _check_count(name: str, count: Any, least: int) -> int:
    if type(count) is not int or not least <= count <= _MAX_COLUMNS:
        raise ValueError(f"{name} must be a whole number from {least} to {_MAX_COLUMNS}")
    return count


TRANSFORMS: dict[str, Callable[..., np.ndarray]] = {
    "bs": bs,
    "center": center,
    "poly": poly,
    "scale": scale,
    "standardize": scale,
}
