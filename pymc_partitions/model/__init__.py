"""The distributions and the step method."""

from pymc_partitions.model.compat import register_step
from pymc_partitions.model.step import RashomonAIS

register_step(RashomonAIS)
