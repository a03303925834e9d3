"""Which of a formula's variables the engine's numbers are."""

from collections.abc import Mapping

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.families.base import SIGMA
from pymc_partitions.linear.regression import Regression
from pymc_partitions.linear.smc.blocks import Draws
from pymc_partitions.partitions.terms import NOISE_PRECISION, NOISE_SD
from pymc_partitions.terms.cells import PARTITION


def pools_name(regression: Regression) -> str:
    """Return the free variable that holds independent pools' values."""
    return regression.cells.variable


def name_draws(
    regression: Regression, draws: Draws, rng: np.random.Generator
) -> dict[str, NDArray]:
    """Return draws of each variable, but of the cell means only if no record rebuilds them."""
    found = regression.by_term(draws.coefficients)
    found |= regression.family.gather(
        dict(zip(regression.scales.names, np.exp(draws.scales.T), strict=True))
    )
    found |= regression.family.derived(found)
    if draws.strata.size:
        found[NOISE_PRECISION] = draws.strata
        found[NOISE_SD] = found[SIGMA][:, None] / np.sqrt(draws.strata)
    for term in regression.terms:
        found |= term.latents(regression, draws, rng)
    return {PARTITION: found.pop(PARTITION)} | found


def cell_links(regression: Regression, values: Mapping[str, NDArray]) -> NDArray:
    """Return the (draw, cell) means on the link scale that go with named draws."""
    return regression.cells.links(regression, values)
