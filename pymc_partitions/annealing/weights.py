"""What importance weights say, and how to turn them into equal-weight draws."""

import numpy as np
from numpy.typing import NDArray


def log_sum(log_weight: NDArray) -> float:
    """Return log(sum(exp(log_weight))); SciPy's costs ten times more on short arrays."""
    top = log_weight.max(initial=-np.inf)
    if not np.isfinite(top):
        return float(top)
    return float(top + np.log(np.exp(log_weight - top).sum()))


def log_mean(log_weight: NDArray) -> float:
    return log_sum(log_weight) - float(np.log(len(log_weight)))


def normalize(log_weight: NDArray) -> NDArray:
    """Return weights that sum to one along the last axis, equal where all are zero."""
    top = log_weight.max(axis=-1, keepdims=True)
    dead = np.isneginf(top)
    weight = np.exp(np.where(dead, 0.0, log_weight) - np.where(dead, 0.0, top))
    return weight / weight.sum(axis=-1, keepdims=True)


def effective_size(log_weight: NDArray) -> float:
    """Return Kish's effective sample size."""
    weight = np.exp(log_weight - log_weight.max())
    return float(weight.sum() ** 2 / np.square(weight).sum())


def resample(weight: NDArray, n: int, rng: np.random.Generator) -> NDArray:
    """Return `n` indices by systematic resampling.

    Copies of one particle stay adjacent, so an autocorrelation-based ESS counts them once.
    """
    total = np.cumsum(weight)
    points = (np.arange(n) + rng.random()) * (total[-1] / n)
    return np.minimum(np.searchsorted(total, points, side="right"), len(weight) - 1)


def standard_error(weight: NDArray, group: NDArray, values: NDArray) -> float:
    """Return the standard error of a weighted mean, from its independent groups."""
    return _spread(np.bincount(group, weight * (values - weight @ values)))


def log_evidence(log_weight: NDArray, group: NDArray) -> tuple[float, float]:
    """Return the log of the mean weight and its standard error."""
    parts = np.bincount(group, normalize(log_weight) - 1 / len(log_weight))
    return log_mean(log_weight), _spread(parts)


def _spread(parts: NDArray) -> float:
    """Return the standard error of a sum of independent, centred parts."""
    n = len(parts)
    return float(np.sqrt(np.square(parts).sum() * n / (n - 1))) if n > 1 else np.nan
