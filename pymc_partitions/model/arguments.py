"""Checks of the arguments that the distributions share. Each may be numbers or an expression."""

from dataclasses import dataclass
from numbers import Real
from typing import Any, Literal

import numpy as np
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_partitions.design import Rows
from pymc_partitions.model.graphs import evaluate, is_data, is_random

Range = Literal["finite", "0 or more", "positive"]


def scalar(value: Any, name: str, allowed: Range = "finite") -> TensorVariable:
    """Return a parameter as a scalar expression."""
    if not isinstance(value, Variable | np.ndarray | Real) and np.ndim(value) == 0:
        raise TypeError(f"`{name}` must be a number or a PyMC expression, got {value!r}.")
    if np.ndim(value) != 0:
        cure = "For noise that differs by row, use `weights`." if name == "sigma" else ""
        raise ValueError(f"`{name}` must be a single number, not an array. {cure}".strip())
    expression = _as_floats(value)
    if is_data(expression):
        check_range(evaluate(expression), name, allowed)
    return expression


def check_range(values: NDArray, name: str, allowed: Range) -> None:
    good = np.isfinite(values)
    if allowed != "finite":
        good &= values > 0 if allowed == "positive" else values >= 0
    if not good.all():
        wanted = "finite" if allowed == "finite" else f"finite and {allowed}"
        example = f"{values[~good].flat[0]:g}"
        found = f"{(~good).sum():,} of its values are not, such as" if values.ndim else "it is"
        raise ValueError(f"`{name}` must be {wanted}, but {found} {example}. Correct it.")


def check_whole(values: NDArray, name: str) -> None:
    check_range(values, name, "0 or more")
    fractions = np.atleast_1d(values)[np.atleast_1d(values != np.floor(values))]
    if len(fractions):
        raise ValueError(
            f"`{name}` must hold whole numbers, but {len(fractions):,} of its values are not, such "
            f"as {fractions[0]:g}. Pass counts, not rates or means."
        )


def check_trials(y: NDArray, trials: NDArray) -> None:
    if np.any(y > trials):
        raise ValueError(
            f"`observed` is above `n` in {np.sum(y > trials):,} rows. Pass the number of "
            "trials as `n`, or code a binary outcome as 0 and 1."
        )


def check_exposure(y: NDArray, exposure: NDArray) -> None:
    if np.any((exposure == 0) & (y > 0)) or (y.size and not exposure.any()):
        raise ValueError(
            "`exposure` is 0 in every row, or in rows that have events. Make it positive there."
        )


@dataclass(frozen=True)
class Column:
    """One number, or one per row. `values` holds them as they are now, unless they are random."""

    expression: TensorVariable
    values: NDArray | None
    is_symbolic: bool


def column(
    value: Any, name: str, rows: Rows, allowed: Range = "finite", *, allow_scalar: bool = True
) -> Column:
    """Read an argument that belongs to the design's rows."""
    if is_random(value):
        length = value.type.shape[0] if value.ndim == 1 else None
        if value.ndim > 1 or length not in (None, 1, len(rows)):
            raise ValueError(
                f"`{name}` has shape {value.type.shape}, but the design has {len(rows):,} rows. "
                "Give it one value per row."
            )
        return Column(_as_floats(value), None, True)
    is_symbolic = isinstance(value, Variable)
    values = rows.read(
        evaluate(value) if is_symbolic else value, f"`{name}`", allow_scalar=allow_scalar
    )
    check_range(values, name, allowed)
    return Column(_as_floats(value if is_symbolic else values), values, is_symbolic)


def known(value: Column, name: str) -> NDArray:
    """Return the values of an argument that cannot be random."""
    if value.values is None:
        raise ValueError(
            f"`{name}` depends on a random variable, but must be data. For a likelihood of your "
            "own, use `pmp.PoolMeans`."
        )
    return value.values


def _as_floats(value: Any) -> TensorVariable:
    if isinstance(value, Variable):
        return pt.cast(value, "float64")
    return pt.constant(np.asarray(value, dtype=np.float64))
