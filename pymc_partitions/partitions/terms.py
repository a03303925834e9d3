"""A part of the predictor beside the cell means. The arrays, the graph and new rows all read it."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from numpy.typing import NDArray

from pymc_partitions.design import Design

NOISE_PRECISION, NOISE_FREEDOM, NOISE_SD = "noise_precision", "noise_nu", "noise_sigma"


@dataclass(frozen=True, eq=False)
class Term:
    """A covariate's coefficients times its (column, row) `values`, or those of each row's group.

    `labels` names the coefficients; without them there is one, and it is a scalar. Their prior sd
    is per `spread` of the values. A grouping has `codes`, and an unknown sd called `scale`; with
    one column of `values`, its coefficients are slopes. A pooled effect is such a slope for each
    cell of its `design`, and has the step prior.
    """

    name: str
    labels: tuple[str, ...] | None
    values: NDArray | None = None
    codes: NDArray | None = None
    spread: NDArray | float = 1.0
    design: Design | None = None

    @property
    def size(self) -> int:
        return 1 if self.labels is None else len(self.labels)

    @property
    def groups(self) -> NDArray:
        """The `codes` of a term that has them."""
        assert self.codes is not None
        return self.codes

    @property
    def variable(self) -> str:
        """The name of its coefficients in a model and a result."""
        return f"{self.name}_effect" if self.design else self.name

    @property
    def scale(self) -> str | None:
        return None if self.codes is None or self.design else f"{self.name}_sigma"

    def part(self, coefficients: Any, rows: Any = slice(None), constant: Any = lambda x: x) -> Any:
        """Return what (..., coefficient) arrays or tensors add to the predictor of some rows."""
        if self.codes is not None:
            own = coefficients[..., constant(self.codes[rows])]
            return own if self.values is None else own * constant(self.values[0, rows])
        assert self.values is not None
        return coefficients @ constant(self.values[:, rows])


class Precision(NamedTuple):
    """What makes one row's noise unlike another's.

    A row's variance is sigma^2 over its weight and its stratum's unknown precision. With `counts`
    it is the mean of so many such rows, whose sample variance is in `variances`.
    """

    weights: NDArray | None = None
    counts: NDArray | None = None
    variances: NDArray | None = None
    strata: Term | None = None
