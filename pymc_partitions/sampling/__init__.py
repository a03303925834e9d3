"""From a model, through a method, to a result."""

from pymc_partitions.sampling.driver import sample
from pymc_partitions.sampling.rashomon import rashomon_set

__all__ = ["rashomon_set", "sample"]
