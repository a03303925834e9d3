"""What the package asks of a term.

A term is its columns and a Normal prior on their coefficients. It tells that to the engine as
arrays and to PyMC as a variable, names the engine's draws, and makes itself again for new rows.
"""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, ClassVar, NamedTuple, Protocol

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.checks.least_squares import Groups
from pymc_partitions.families.base import Call
from pymc_partitions.families.distributions import ScalePrior
from pymc_partitions.linear.columns import Columns
from pymc_partitions.linear.observations import Observations
from pymc_partitions.linear.regression import Regression
from pymc_partitions.linear.scales import Sd
from pymc_partitions.linear.smc.blocks import Draws
from pymc_partitions.storage.formula import FormulaRecord
from pymc_partitions.storage.reading import Result


class Graph(Protocol):
    """The model that is being built, with PyMC and PyTensor; see `fitting/variables.py`."""

    regression: Regression
    model: Any
    pm: Any
    pt: Any

    def coefficients(self, term: "Term") -> Any: ...
    def scale(self, name: str) -> Any: ...
    def sd(self, sd: Sd) -> Any: ...
    def dim(self, name: str, labels: Sequence[str] | None) -> str: ...
    def partition(self, name: str, design: Any, pooling: float) -> Any: ...
    def record(self, record: Any) -> None: ...
    def steps(self, basis: Any, prior: Any, partition: Any, mu: float, *rest: Any) -> Any: ...
    def pools(self, name: str, partition: Any, weight: NDArray | None) -> Any: ...


@dataclass
class FreeEffects:
    """What the checks of the rows fit by least squares, beside a mean for every cell."""

    columns: list[NDArray] = field(default_factory=list)
    intercepts: dict[str, Groups] = field(default_factory=dict)
    slopes: list[Groups] = field(default_factory=list)


class Request(NamedTuple):
    """New rows to predict, with their cells and their `covariates`' uncentred columns.

    A term marks the rows for which it `is_untried`.
    """

    result: Result
    formula: FormulaRecord
    table: Any
    cell: NDArray
    covariates: Mapping[str, NDArray]
    is_noisy: bool
    rng: np.random.Generator
    is_untried: NDArray


def unchanged(x: Any) -> Any:
    return x


@dataclass(frozen=True, eq=False)
class Term(ABC):
    """`labels` names the coefficients; without them there is one, and it is a scalar."""

    name: str
    labels: tuple[str, ...] | None

    @property
    def size(self) -> int:
        return 1 if self.labels is None else len(self.labels)

    @property
    def variable(self) -> str:
        """The name of its coefficients in a model and a result."""
        return self.name

    @abstractmethod
    def part(self, coefficients: Any, rows: Any = slice(None), constant: Any = unchanged) -> Any:
        """Return what (..., coefficient) arrays or tensors add to the predictor of some rows."""

    @abstractmethod
    def columns(self, regression: Regression) -> Sequence[Columns]:
        """Return its columns with their prior sds."""

    @abstractmethod
    def add(self, graph: Graph) -> Any:
        """Add its variables and any record to the model, and return its coefficients."""

    def scales(self, unit: float) -> dict[str, ScalePrior]:
        """Return the priors of its own unknown sds, given the outcome's unit."""
        return {}

    @property
    def shifts_cells(self) -> bool:
        """Whether it is other than zero where the cell means are taken."""
        return False

    def shift(self, coefficients: Any, constant: Any = unchanged) -> Any:
        """Return what it then adds to each cell's mean, on the link scale."""
        return 0.0

    def strata(self, observed: Observations) -> Iterator[tuple[Sd, NDArray]]:
        """Yield the noise that it adds, which sizes the steps: an sd, and each row's unit."""
        yield from ()

    def named(self, regression: Regression, coefficients: NDArray) -> dict[str, NDArray]:
        """Return its variable's draws, from those of its columns' coefficients."""
        return {self.variable: coefficients}

    def latents(
        self, regression: Regression, draws: Draws, rng: np.random.Generator
    ) -> dict[str, NDArray]:
        """Return the draws of its other variables, apart from the scales."""
        return {}

    def free(self, effects: FreeEffects) -> None:  # noqa: B027
        """Add what stands for it in the checks of the rows."""

    @classmethod
    def anew(
        cls, saved: Mapping[str, Any], columns: Any, request: Request
    ) -> tuple["Term", NDArray] | None:
        """Return it for new rows' `columns`, with its coefficients' draws; None if it adds none."""
        raise NotImplementedError


class Called(Term):
    """A term that a formula writes as a call of these `arguments`. `anew` gets that `Call`."""

    arguments: ClassVar[tuple[str, ...]]
    words: ClassVar[Mapping[str, str]] = {}  # what the report calls its scales

    @classmethod
    @abstractmethod
    def read(cls, call: Call) -> tuple[Term, dict[str, Any]]:
        """Return the term of the fitted rows, and what `anew` will need, ready for `json.dumps`."""
