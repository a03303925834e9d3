"""What a Markov update knows of a model.

Besides the cells, it moves their *companions*: `slopes`, which are the coefficients that add to
the same predictor, and positive scales, as `logs`. The cell means are mu + units @ `cells`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.linear.basis import Basis
from pymc_partitions.linear.scales import Scales


class Position(NamedTuple):
    """The values that an update moves. `own` holds the logarithms of the step prior's scales."""

    grouping: NDArray
    own: NDArray
    numbers: NDArray  # each column's coefficient, over its prior sd and the unit
    columns: NDArray  # the coefficients in use, less what they inherit, over the unit
    cells: NDArray  # (unit, cell): what the columns of each unit add
    slopes: NDArray
    logs: NDArray


class Reading(NamedTuple):
    """The log density at a position, but for the priors of the partition and the cells."""

    likelihood: float
    prior: float  # of the companions
    units: NDArray
    means: NDArray
    cell_gradient: NDArray  # of the likelihood, in the means
    slope_gradient: NDArray
    prior_gradient: NDArray


Density = Callable[[Position], Reading]


@dataclass(frozen=True, eq=False)
class Problem:
    """The cells' prior, and the layout of the companions.

    `cell_scales` gives each kind of column its sd, in the unit that `unit_of_kind` names. `sizes`
    splits the slopes into the model's variables. If `is_gaussian`, the likelihood is that
    of Normal rows.
    """

    basis: Basis
    cell_scales: Scales
    unit_of_kind: Sequence[int]
    sizes: Sequence[int]
    is_gaussian: bool
    has_others: bool  # whether the density depends on variables that other steps move
    moves_partition: bool

    @property
    def n_columns(self) -> int:
        return self.basis.n_columns

    @property
    def size(self) -> int:
        return self.n_columns + sum(self.sizes)

    @cached_property
    def blocks(self) -> list[tuple[NDArray, slice, NDArray]]:
        return list(self.basis.blocks(np.ones(self.basis.layout.n_cells, dtype=bool)))

    def sds(self, own: NDArray) -> NDArray:
        """Return each column's prior sd in units, under the finest partition."""
        return self.cell_scales.sds(own[None])[0][0, self.basis.kind] * self._stretch

    @cached_property
    def _stretch(self) -> NDArray:
        return np.where(self.basis.weight > 0, self.basis.weight, self.basis.lone_weight) ** -0.5

    @cached_property
    def unit_of_column(self) -> NDArray:
        return np.take(self.unit_of_kind, self.basis.kind)

    def cells(self, grouping: NDArray, columns: NDArray) -> NDArray:
        units = np.arange(max(self.unit_of_kind) + 1)[:, None]
        own = columns * (self.unit_of_column == units)
        return self.basis.means(own + self.basis.inherited(np.tile(grouping, (len(own), 1)), own))

    def inherited(self, grouping: NDArray, coefficients: NDArray) -> NDArray:
        return np.ravel(self.basis.inherited(grouping[None], coefficients[None]))

    @cached_property
    def variable(self) -> NDArray:
        """The number of each slope's variable."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)
