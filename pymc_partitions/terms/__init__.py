"""The parts of a formula's predictor. A kind of term is one class here."""

from pymc_partitions.families.noise import Correlation

from .base import Called

CALLS: dict[str, type[Called] | type[Correlation]] = {}
"""The terms and correlations that a formula writes as calls, by the function's name."""
