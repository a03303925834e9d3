"""Elliptical slice sampling (Murray, Adams and MacKay, 2010), which needs no step size."""

from collections.abc import Callable

import numpy as np

# By then the angle is far below rounding, so only a likelihood that fails gets this far.
_MOST_SHRINKS = 50


def elliptical_slice(
    try_move: Callable[[float, float, float], bool], log_likelihood: float, rng: np.random.Generator
) -> None:
    """Move standard Normal numbers x to x cos + z sin, where z is the caller's fresh draw.

    `try_move(cos, sin, threshold)` moves if the log likelihood there is above the threshold, and
    tells whether it did.
    """
    threshold, angle = log_likelihood - rng.exponential(), rng.uniform(0, 2 * np.pi)
    low, high = angle - 2 * np.pi, angle
    for _ in range(_MOST_SHRINKS):
        if try_move(np.cos(angle), np.sin(angle), threshold):
            return
        low, high = (angle, high) if angle < 0 else (low, angle)
        angle = rng.uniform(low, high)
