"""Checks of the numbers and choices that configure a run."""

import math
from collections.abc import Collection
from numbers import Integral, Real
from typing import Any

import numpy as np


def whole_number(value: object, name: str, *, minimum: int = 1) -> int:
    """Return `value` as an int, or say what is wrong with it."""
    if isinstance(value, bool) or not isinstance(value, Integral):
        raise TypeError(f"`{name}` must be a whole number of at least {minimum}, got {value!r}.")
    if int(value) < minimum:
        raise ValueError(f"`{name}` must be at least {minimum}, got {value}.")
    return int(value)


def tolerance(epsilon: object) -> float | None:
    """Return `epsilon` as a float, or None where the choice is left to us."""
    if epsilon is None:
        return None
    if isinstance(epsilon, bool) or not isinstance(epsilon, Real):
        raise TypeError(f"`epsilon` must be a number or None, got {epsilon!r}.")
    if math.isnan(epsilon) or float(epsilon) < 0:
        raise ValueError(
            f"`epsilon` is a distance in log posterior and must be 0 or more, got {epsilon}. "
            "Pass None to have it chosen."
        )
    return float(epsilon)


def one_of(value: object, name: str, choices: Collection[str]) -> str:
    """Return `value` if it is among `choices`."""
    if not isinstance(value, str) or value not in choices:
        listed = ", ".join(map(repr, choices))
        raise ValueError(f"`{name}` must be one of {listed}, got {value!r}.")
    return value


def probability(value: object, name: str, example: float = 0.95) -> float:
    """Return `value` if it lies strictly between 0 and 1."""
    if not isinstance(value, Real) or not 0 < float(value) < 1:
        raise ValueError(f"`{name}` must lie between 0 and 1, such as {example}, got {value!r}.")
    return float(value)


def generator(random_seed: Any) -> np.random.Generator:
    """Return a generator that can spawn streams, from any seed that PyMC takes."""
    if isinstance(random_seed, np.random.RandomState):
        random_seed = random_seed.randint(2**31, size=4)
    try:
        return np.random.default_rng(np.random.default_rng(random_seed).integers(2**63, size=4))
    except (TypeError, ValueError) as error:
        raise ValueError(
            "`random_seed` must be None, a whole number of 0 or more, or a NumPy generator, got "
            f"{random_seed!r}."
        ) from error
