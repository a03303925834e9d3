"""What every conjugate family provides."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from numpy.typing import NDArray


class Constants(NamedTuple):
    """The scalars that kernels need. All families share one type, so that kernels compile once."""

    # Normal pools
    floor: float = 0.0  # a summed precision up to this is rounding noise
    g: float = 0.0
    empty_precision: float = 0.0
    center: float = 0.0
    shift: float = 0.0  # the prior mean less `center`
    # Beta and Gamma pools
    alpha: float = 0.0
    beta: float = 0.0
    log_normalizer: float = 0.0


class KernelForm(NamedTuple):
    """A family as its kernels see it."""

    kind: int
    constants: Constants
    statistics: NDArray
    log_constant: NDArray


@dataclass(frozen=True, eq=False)
class PoolFamily(ABC):
    """The data and the pool prior of one outcome.

    A pool's log evidence is its cells' `log_constant` plus a score of their summed `statistics`.
    Its conditional posterior has two parameters, called `a` and `b` throughout. A subclass's own
    fields are the prior's scalar parameters; they and the names below are part of saved results.
    """

    statistics: NDArray
    log_constant: NDArray

    name: ClassVar[str]
    statistic_names: ClassVar[tuple[str, ...]]
    # The name of a cell's size and the statistics that add up to it, if the family has one.
    size: ClassVar[tuple[str, tuple[str, ...]] | None] = None
    # What makes `magnitude` large, and the cure.
    too_sharp: ClassVar[str]

    @abstractmethod
    def kernel_form(self) -> KernelForm:
        """Return what the family's kernels need."""

    @abstractmethod
    def magnitude(self, cells: slice) -> float:
        """Return how large the terms are that cancel between two scores of a profile."""

    @staticmethod
    @abstractmethod
    def cdf(x: NDArray, a: NDArray, b: NDArray) -> NDArray:
        """Return the conditional posterior's distribution function."""

    @staticmethod
    @abstractmethod
    def pdf(x: NDArray, a: NDArray, b: NDArray) -> NDArray:
        """Return the conditional posterior's density."""

    @staticmethod
    @abstractmethod
    def quantile(q: float, a: NDArray, b: NDArray) -> NDArray:
        """Return the conditional posterior's quantile."""
