"""What makes one row's noise unlike another's."""

import math
from typing import NamedTuple

from numpy.typing import NDArray

from pymc_partitions.partitions.terms import NOISE_FREEDOM

from .distributions import LogNormal, ScalePrior

# Two strata's sds then differ by less than a factor of 1.5 about half the time.
_FREEDOM = LogNormal(math.log(6.0), 1.2)


class Strata(NamedTuple):
    """The levels that have an sd of their own, and each row's."""

    labels: tuple[str, ...]
    codes: NDArray


class Noise(NamedTuple):
    """A row's variance is sigma^2 over its weight and its stratum's unknown precision.

    With `counts` it is the mean of so many such rows, whose sample variance is in `variances`.
    """

    weights: NDArray | None = None
    counts: NDArray | None = None
    variances: NDArray | None = None
    strata: Strata | None = None

    @property
    def is_weighted(self) -> bool:
        return self.weights is not None or self.counts is not None

    @property
    def scales(self) -> dict[str, ScalePrior]:
        """The priors of its unknowns, beside sigma."""
        return {} if self.strata is None else {NOISE_FREEDOM: _FREEDOM}
