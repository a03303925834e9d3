"""The conjugate families, and the kernels that switch between them.

Kernels switch on an integer because Numba cannot cache code that takes functions as arguments.
They receive three statistics; a family with two ignores the last. A kind without a branch gets NaN.
"""

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.conjugate.families import binomial, normal, poisson
from pymc_partitions.conjugate.families.base import Constants, PoolFamily
from pymc_partitions.conjugate.families.binomial import BINOMIAL
from pymc_partitions.conjugate.families.normal import G_PRIOR, NORMAL
from pymc_partitions.conjugate.families.poisson import POISSON
from pymc_partitions.partitions.compiling import kernel

FAMILIES: dict[str, type[PoolFamily]] = {
    family.name: family for family in (normal.Normal, binomial.BetaBinomial, poisson.GammaPoisson)
}
KINDS = (G_PRIOR, NORMAL, BINOMIAL, POISSON)


def check_family(family: type[PoolFamily], kind: int) -> None:
    """Refuse a family that the kernels do not know."""
    if FAMILIES.get(family.name) is not family or kind not in KINDS:
        raise NotImplementedError(
            f"The kernels do not know the family {family.__name__}. Add it to `FAMILIES`, `KINDS` "
            "and the kernels in conjugate/families/switch.py; see docs/architecture.md."
        )


@kernel
def pool_score(kind: int, constants: Constants, x: float, y: float, z: float) -> float:
    """Return a pool's log evidence, without its cells' constants."""
    if kind == G_PRIOR:
        return normal.g_prior_score(constants, x, y)
    if kind == NORMAL:
        return normal.normal_score(constants, x, y, z)
    if kind == BINOMIAL:
        return binomial.score(constants, x, y)
    if kind == POISSON:
        return poisson.score(constants, x, y)
    return np.nan


@kernel
def pool_posterior(
    kind: int, constants: Constants, x: float, y: float, z: float
) -> tuple[float, float, float, float]:
    """Return the two parameters of a pool's conditional posterior, its mean and its variance."""
    if kind == G_PRIOR:
        a, b = normal.g_prior_posterior(constants, x, y)
        return a, b, a, b * b
    if kind == NORMAL:
        a, b = normal.normal_posterior(constants, x, y, z)
        return a, b, a, b * b
    if kind == BINOMIAL:
        a, b = binomial.posterior(constants, x, y)
        return a, b, a / (a + b), a * b / ((a + b) * (a + b) * (a + b + 1))
    if kind == POISSON:
        a, b = poisson.posterior(constants, x, y)
        return a, b, a / b, a / (b * b)
    return np.nan, np.nan, np.nan, np.nan


@kernel
def pool_draw(kind: int, a: float, b: float, rng: np.random.Generator) -> float:
    """Draw a pool's value, strictly inside its support so that its logp is finite."""
    if kind in (G_PRIOR, NORMAL):
        return a + b * rng.standard_normal()
    first = max(rng.standard_gamma(a), 1e-290)
    if kind == BINOMIAL:
        return min(first / (first + max(rng.standard_gamma(b), 1e-290)), 1 - 1e-16)
    return first / b if kind == POISSON else np.nan


@kernel
def pool_scores(kind: int, constants: Constants, totals: NDArray, out: NDArray) -> None:
    """Score the pools whose statistics are the columns of `totals`."""
    if kind == G_PRIOR:
        # On its own, this loop vectorises.
        for h in range(len(out)):
            out[h] = normal.g_prior_score(constants, totals[0, h], totals[1, h])
        return
    last = len(totals) - 1
    for h in range(len(out)):
        out[h] = pool_score(kind, constants, totals[0, h], totals[1, h], totals[last, h])


@kernel
def pool_posteriors(kind: int, constants: Constants, totals: NDArray, n: int) -> NDArray:
    """Return a row of a, b, mean and variance for each of the first `n` pools."""
    out = np.empty((n, 4))
    last = len(totals) - 1
    for h in range(n):
        out[h, 0], out[h, 1], out[h, 2], out[h, 3] = pool_posterior(
            kind, constants, totals[0, h], totals[1, h], totals[last, h]
        )
    return out
