"""What the package asks of a family.

A row has the outcome `y` in `n` trials, or in `n` merged rows. The predictor `eta` is (draw, row),
and `given` has each of the family's parameters as (draw, 1), or a vector of them as (draw, 1,
entry). It also has the outcome's `data` for each row, except in `remainder`, `mean` and `draw`.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from copy import copy
from types import MappingProxyType
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from .distributions import ScalePrior
from .links import Link

SIGMA = "sigma"
LEAST_SIZE = 32.0
"""On a link scale, even the smallest study expects no step far beyond a unit."""
Given = Mapping[str, Any]


class Measured(NamedTuple):
    """An outcome's values, its trials, and the value that a binary one codes as 1.

    `data` has anything else that is known of each row, and `levels` what a result must remember.
    """

    y: NDArray
    trials: NDArray | None = None
    event: str | None = None
    data: Mapping[str, NDArray] = MappingProxyType({})
    levels: tuple[Any, ...] = ()


class Call(Protocol):
    """The arguments of a call in a formula, by name: as numbers, or as codes of their levels."""

    @property
    def name(self) -> str: ...
    def numbers(self, argument: str) -> NDArray: ...
    def levels(self, argument: str) -> tuple[NDArray, list[Any]]: ...


class Reader(Protocol):
    """The ways to read the left side of a formula. Each refuses what does not fit."""

    def numbers(self) -> Measured: ...
    def positive(self) -> Measured: ...
    def counts(self) -> Measured: ...
    def events(self) -> Measured: ...
    def proportion(self) -> Measured: ...
    def call(self, function: str, *arguments: str) -> Call: ...


class Calibration(NamedTuple):
    """The predictor's middle, a large difference in it, and how many rows the study is worth."""

    center: float
    unit: float
    size: float


class Parameter(NamedTuple):
    """A positive unknown of a family, and what the report calls it. With `labels`, a vector."""

    prior: ScalePrior
    words: str
    labels: tuple[str, ...] | None = None


def _entries(name: str, parameter: Parameter) -> list[str]:
    return [name] if parameter.labels is None else [f"{name}[{k}]" for k in parameter.labels]


class Family(ABC):
    """A likelihood. Its methods that have a body suit most families."""

    name: str
    title: str
    synonyms: tuple[str, ...] = ()
    link: Link
    parameters: Mapping[str, Parameter] = MappingProxyType({})
    levels: tuple[Any, ...] = ()  # those of the outcome that was read
    is_normal = False  # whether the coefficients integrate out exactly
    tails: str | None = None  # the parameter that makes them so given a precision for each row
    has_noise = False  # whether the rows have an sd, `sigma`, which also sizes the steps
    is_discrete = False
    has_trials = False
    has_exposure = False  # whether an offset is the logarithm of one, which may be zero
    merges = False  # whether `kernel` adds up over the `y` and `n` of rows with one predictor
    conjugate: str | None = None  # the paper's family for the same rows

    @property
    def unknowns(self) -> list[str]:
        """The names in `given`."""
        return [SIGMA] * self.has_noise + list(self.parameters)

    @property
    def has_own_mean(self) -> bool:
        """Whether the expected value is other than the inverse link of the predictor."""
        return type(self).mean is not Family.mean

    @property
    def scales(self) -> dict[str, ScalePrior]:
        """The parameters' priors, with a vector's entries one by one, as the engine has them."""
        return {k: own.prior for name, own in self.parameters.items() for k in _entries(name, own)}

    def gather(self, scales: Given) -> dict[str, NDArray]:
        """Return the engine's scales with each vector's entries along a last axis."""
        found = dict(scales)
        for name, own in self.parameters.items():
            if own.labels is not None:
                found[name] = np.stack([found.pop(k) for k in _entries(name, own)], axis=-1)
        return found

    def with_levels(self, levels: Sequence[Any]) -> "Family":
        family = copy(self)
        family.levels = tuple(levels)
        return family

    @abstractmethod
    def read(self, response: Reader) -> Measured:
        """Read the outcome."""

    @abstractmethod
    def calibrate(self, y: NDArray, n: NDArray, offset: NDArray) -> Calibration:
        """Return what the priors are scaled by."""

    @abstractmethod
    def kernel(self, y: NDArray, n: NDArray, eta: NDArray, given: Given) -> NDArray:
        """Return the log likelihood, less the `remainder`."""

    @abstractmethod
    def slopes(self, y: NDArray, n: NDArray, eta: NDArray, given: Given) -> tuple[NDArray, NDArray]:
        """Return its first derivative in `eta`, and minus its second."""

    @abstractmethod
    def observe(self, pm: Any, name: str, eta: Any, given: Given, rows: Measured) -> None:
        """Add the observed variable to the current model. `pm` is PyMC."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, eta: NDArray, n: NDArray, given: Given) -> NDArray:
        """Return a new row for each predictor."""

    def mean(self, eta: Any, given: Given, xp: Any = np) -> Any:
        """Return the expected value of one trial. `xp` is NumPy, or PyTensor for tensors."""
        if xp is np:
            return self.link.mean(eta)
        return getattr(xp, self.link.inverse)(eta) if self.link.inverse else eta

    def derived(self, given: Given) -> dict[str, Any]:
        """Return other names for the parameters, of arrays or of tensors."""
        return {}

    def remainder(self, y: NDArray, n: NDArray, given: Given) -> NDArray:
        """Return the part of an unmerged row's log likelihood that `kernel` leaves out."""
        return np.zeros(len(y))

    def distinct(self, y: NDArray, n: NDArray) -> tuple[NDArray, NDArray, NDArray]:
        """Return fewer rows, and how often each counts, that have the same total `remainder`."""
        codes, outcomes = pd.factorize(y + 1j * n)
        return outcomes.real, outcomes.imag, np.bincount(codes)

    def totals(self, y: NDArray, n: NDArray, eta: NDArray, given: Given, runs: NDArray) -> NDArray:
        """Sum `kernel` over the rows between the bounds in `runs`. This is the hottest loop."""
        return np.add.reduceat(self.kernel(y, n, eta, given), runs[:-1], axis=1)

    def kurtosis(self, n: NDArray, variance: NDArray) -> NDArray:
        """Return the excess kurtosis of a row's slope, given its variance."""
        return np.zeros(len(n))

    def separation(self, y: NDArray, n: NDArray) -> NDArray:
        """Return the way, -1 or 1, in which a cell's likelihood rises for ever; else 0."""
        return np.zeros(len(y))
