"""A term as the engine sees it: columns in one of three forms, and their coefficients' prior."""

from collections.abc import Sequence
from dataclasses import dataclass

from numpy.typing import NDArray

from pymc_partitions.linear.basis import Basis
from pymc_partitions.linear.rows import Indexed
from pymc_partitions.linear.scales import Sd
from pymc_partitions.linear.step_prior import StepPrior


@dataclass(frozen=True, eq=False)
class Pooled:
    """The columns of a `basis`, which a partition selects. Each of its kinds has one of `sds`."""

    basis: Basis
    rows: Indexed
    sds: Sequence[Sd]
    prior: StepPrior | None = None


@dataclass(frozen=True, eq=False)
class Dense:
    """One column, with a value in every row."""

    values: NDArray
    sd: Sd


@dataclass(frozen=True, eq=False)
class Grouped:
    """A column for each of `size` groups, which is zero outside that group."""

    size: int
    rows: Indexed
    sd: Sd


Columns = Pooled | Dense | Grouped
