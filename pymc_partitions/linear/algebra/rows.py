"""The true log likelihood of rows that are not Normal, less their stand-in's: the hottest loop."""

import math
from typing import NamedTuple

from numpy.typing import NDArray

from pymc_partitions.partitions.compiling import kernel

BINOMIAL, POISSON, NEGATIVE_BINOMIAL = range(3)
MAX_EXPONENT = 300.0


class Terms(NamedTuple):
    """Merged rows. Those of one `group` of the large grouping are adjacent."""

    kind: int
    cell: NDArray
    covariates: NDArray  # (covariate, row)
    first_covariate: int  # among the coefficients
    intercepts: NDArray  # (grouping, row): places among the coefficients
    group: NDArray
    y: NDArray
    n: NDArray
    offset: NDArray


@kernel
def add_errors(
    terms: Terms,
    weight: NDArray,
    total: NDArray,
    means: NDArray,
    coefficients: NDArray,
    alpha: NDArray,
    eta: NDArray,
    out: NDArray,
) -> None:
    """Add each row's `Family.kernel`, less the quadratic, to its (draw, group) in `out`."""
    kind, cell, covariates, first_covariate, intercepts, group, y, n, offset = terms
    for draw in range(len(coefficients)):
        for i in range(len(eta)):
            eta[i] = means[draw, cell[i]]
        for k in range(len(covariates)):
            slope = coefficients[draw, first_covariate + k]
            for i in range(len(eta)):
                eta[i] += slope * covariates[k, i]
        for k in range(len(intercepts)):
            for i in range(len(eta)):
                eta[i] += coefficients[draw, intercepts[k, i]]
        shift = math.log(alpha[draw]) if kind == NEGATIVE_BINOMIAL else 0.0
        # Neighbours that weigh their log(1 + odds) alike share one logarithm.
        current, size, product, error = group[0], 0.0, 1.0, 0.0
        for i in range(len(eta)):
            own = y[i] + n[i] * alpha[draw] if kind == NEGATIVE_BINOMIAL else n[i]
            if group[i] != current or (own != size and kind != POISSON) or product > 1e150:
                out[draw, current] += error - size * math.log(product)
                current, size, product, error = group[i], own, 1.0, 0.0
            x = eta[i] + offset[i] - shift
            error += y[i] * x - eta[i] * (total[i] - 0.5 * weight[i] * eta[i])
            if kind == POISSON:
                error -= own * math.exp(min(x, MAX_EXPONENT))
            elif x > MAX_EXPONENT:
                error -= own * x
            else:
                product *= 1 + math.exp(x)
        out[draw, current] += error - size * math.log(product)
