"""What makes one row's noise unlike another's, or ties it to another's."""

import math
from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from numpy.typing import NDArray

from pymc_partitions.partitions.terms import NOISE_FREEDOM

from .base import Call, Given
from .distributions import LogNormal, ScalePrior

# Two strata's sds then differ by less than a factor of 1.5 about half the time.
_FREEDOM = LogNormal(math.log(6.0), 1.2)


class Strata(NamedTuple):
    """The levels that have an sd of their own, and each row's."""

    labels: tuple[str, ...]
    codes: NDArray


class Correlation(ABC):
    """Serial noise, as a regression of each row's standardised noise on some earlier rows'.

    `earlier` has those rows, as (lag, row). A row that lacks one names itself, with a slope of 0.
    """

    arguments: tuple[str, ...]  # those of its call in a formula
    scales: Mapping[str, ScalePrior]  # the priors of its positive unknowns
    words: Mapping[str, str]  # what the report calls them
    earlier: NDArray

    @abstractmethod
    def __init__(self, call: Call) -> None: ...

    @abstractmethod
    def innovations(self, given: Given, xp: Any) -> tuple[Sequence[Any], Any]:
        """Return each lag's (..., row) slopes, and the sds that they leave of a variance of 1."""

    def foretold(self, noise: Any, slopes: Sequence[Any]) -> Any:
        return sum(own * noise[..., at] for own, at in zip(slopes, self.earlier, strict=True))


class Noise(NamedTuple):
    """A row's variance is sigma^2 over its weight and its stratum's unknown precision.

    With `counts` it is the mean of so many such rows, whose sample variance is in `variances`.
    """

    weights: NDArray | None = None
    counts: NDArray | None = None
    variances: NDArray | None = None
    strata: Strata | None = None
    correlation: Correlation | None = None

    @property
    def is_weighted(self) -> bool:
        return self.weights is not None or self.counts is not None

    @property
    def scales(self) -> dict[str, ScalePrior]:
        """The priors of its unknowns, beside sigma."""
        own = dict(self.correlation.scales) if self.correlation else {}
        return own | ({NOISE_FREEDOM: _FREEDOM} if self.strata else {})
