"""What the package asks of a family.

A row has the outcome `y` in `n` trials, or in `n` merged rows. The predictor `eta` is (draw, row),
and `given` has each of the family's parameters as (draw, 1).
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from typing import Any, ClassVar, NamedTuple, Protocol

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
    """An outcome's values, its trials, and the value that a binary one codes as 1."""

    y: NDArray
    trials: NDArray | None = None
    event: str | None = None


class Reader(Protocol):
    """The ways to read the left side of a formula. Each refuses what does not fit."""

    def numbers(self) -> Measured: ...
    def positive(self) -> Measured: ...
    def counts(self) -> Measured: ...
    def events(self) -> Measured: ...
    def proportion(self) -> Measured: ...


class Calibration(NamedTuple):
    """The predictor's middle, a large difference in it, and how many rows the study is worth."""

    center: float
    unit: float
    size: float


class Parameter(NamedTuple):
    """A positive unknown of a family, and what the report calls it."""

    prior: ScalePrior
    words: str


class Family(ABC):
    """A likelihood. Its methods that have a body suit most families."""

    name: str
    title: str
    synonyms: tuple[str, ...] = ()
    link: Link
    parameters: ClassVar[Mapping[str, Parameter]] = {}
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
    def draw(self, rng: np.random.Generator, mean: NDArray, n: NDArray, given: Given) -> NDArray:
        """Return a new row for each mean of one trial."""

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
