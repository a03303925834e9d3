"""Each row's predictor, and the Gaussian approximation's log likelihood there."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.partitions.compiling import kernel


class Sorted(NamedTuple):
    """Merged rows. Those of one group of the large grouping lie between two bounds of `runs`."""

    cell: NDArray
    covariates: NDArray  # (covariate, row)
    first_covariate: int  # among the coefficients
    intercepts: NDArray  # (grouping, row): places among the coefficients
    runs: NDArray


@kernel
def predict_rows(
    design: Sorted,
    weight: NDArray,
    total: NDArray,
    offset: NDArray,
    means: NDArray,
    coefficients: NDArray,
    predictors: NDArray,
    out: NDArray,
) -> None:
    """Fill in the (draw, row) `predictors`, and each (draw, run)'s quadratic in `out`."""
    cell, covariates, first_covariate, intercepts, runs = design
    for draw in range(len(coefficients)):
        eta = predictors[draw]
        for i in range(len(eta)):
            eta[i] = means[draw, cell[i]]
        for k in range(len(covariates)):
            slope = coefficients[draw, first_covariate + k]
            for i in range(len(eta)):
                eta[i] += slope * covariates[k, i]
        for k in range(len(intercepts)):
            for i in range(len(eta)):
                eta[i] += coefficients[draw, intercepts[k, i]]
        for run in range(len(runs) - 1):
            found = 0.0
            for i in range(np.uintp(runs[run]), np.uintp(runs[run + 1])):
                found += eta[i] * (total[i] - 0.5 * weight[i] * eta[i])
                eta[i] += offset[i]
            out[draw, run] = found
