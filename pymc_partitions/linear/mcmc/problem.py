"""What a Markov update knows of a model.

Besides the cells, it moves their *companions*: `slopes`, which are the coefficients that add to
the same predictor, and positive scales, as `logs`. A cell's mean is mu + unit * its `cells` entry.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.linear.basis import Basis
from pymc_partitions.linear.priors import Scales


class Position(NamedTuple):
    """The values that an update moves. `own` holds the logarithms of the step prior's scales."""

    grouping: NDArray
    own: NDArray
    numbers: NDArray  # each column's coefficient, over its prior sd and the unit
    columns: NDArray  # the coefficients in use, over the unit
    cells: NDArray
    slopes: NDArray
    logs: NDArray


class Reading(NamedTuple):
    """The log density at a position, but for the priors of the partition and the cells."""

    likelihood: float
    prior: float  # of the companions
    unit: float
    means: NDArray
    cell_gradient: NDArray  # of the likelihood
    slope_gradient: NDArray
    prior_gradient: NDArray


Density = Callable[[Position], Reading]


@dataclass(frozen=True, eq=False)
class Problem:
    """The cells' prior, and the layout of the companions.

    `cell_scales` gives each kind of column its sd in units. `sizes` splits the slopes into the
    model's variables. If `is_quadratic`, the likelihood is that of Normal rows.
    """

    basis: Basis
    cell_scales: Scales
    sizes: Sequence[int]
    is_quadratic: bool
    has_others: bool  # whether the density depends on variables that other steps move
    moves_partition: bool

    def sds(self, own: NDArray) -> NDArray:
        """Return each column's prior sd in units, under the finest partition."""
        return self.cell_scales.sds(own[None])[0][0, self.basis.kind] * self._stretch

    @cached_property
    def _stretch(self) -> NDArray:
        return np.where(self.basis.weight > 0, self.basis.weight, self.basis.lone_weight) ** -0.5

    def cells(self, coefficients: NDArray) -> NDArray:
        return self.basis.means(coefficients[None])[0]

    @cached_property
    def variable(self) -> NDArray:
        """The number of each slope's variable."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)
