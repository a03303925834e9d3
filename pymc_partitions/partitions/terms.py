"""A part of the predictor beside the cell means. The arrays, the graph and new rows all read it."""

from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray


@dataclass(frozen=True, eq=False)
class Term:
    """A covariate's coefficients times its (column, row) `values`, or those of each row's group.

    `labels` names the coefficients; without them there is one, and it is a scalar. Their prior sd
    is per `spread` of the values. A grouping has `codes`, and an unknown sd called `scale`.
    """

    name: str
    labels: tuple[str, ...] | None
    values: NDArray | None = None
    codes: NDArray | None = None
    spread: NDArray | float = 1.0

    @property
    def size(self) -> int:
        return 1 if self.labels is None else len(self.labels)

    @property
    def scale(self) -> str | None:
        return None if self.codes is None else f"{self.name}_sigma"

    def part(self, coefficients: Any, rows: Any = slice(None), constant: Any = lambda x: x) -> Any:
        """Return what (..., coefficient) arrays or tensors add to the predictor of some rows."""
        if self.codes is not None:
            return coefficients[..., constant(self.codes[rows])]
        assert self.values is not None
        return coefficients @ constant(self.values[:, rows])
