"""Each row's predictor, and the Gaussian approximation's log likelihood there."""

from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.partitions.compiling import kernel


class Sorted(NamedTuple):
    """Merged rows. Those of one block lie between two bounds of `runs`.

    *Places* are in a table of each basis's cell means, and then all coefficients.
    """

    places: NDArray  # (part, row); the first part has no values
    slopes: NDArray  # (part, row): the values of the last parts
    covariates: NDArray  # (covariate, row)
    first_covariate: int
    runs: NDArray


@kernel
def predict_rows(
    rows: Sorted,
    weight: NDArray,
    total: NDArray,
    offset: NDArray,
    tables: NDArray,
    predictors: NDArray,
    out: NDArray,
) -> None:
    """Fill in the (draw, row) `predictors`, and each (draw, run)'s quadratic in `out`."""
    places, slopes, covariates, first_covariate, runs = rows
    n_plain = len(places) - len(slopes)
    for draw in range(len(tables)):
        eta, table = predictors[draw], tables[draw]
        for i in range(len(eta)):
            eta[i] = table[places[0, i]]
        for k in range(1, n_plain):
            for i in range(len(eta)):
                eta[i] += table[places[k, i]]
        for k in range(len(slopes)):
            for i in range(len(eta)):
                eta[i] += table[places[n_plain + k, i]] * slopes[k, i]
        for k in range(len(covariates)):
            slope = table[first_covariate + k]
            for i in range(len(eta)):
                eta[i] += slope * covariates[k, i]
        for run in range(len(runs) - 1):
            found = 0.0
            for i in range(np.uintp(runs[run]), np.uintp(runs[run + 1])):
                found += eta[i] * (total[i] - 0.5 * weight[i] * eta[i])
                eta[i] += offset[i]
            out[draw, run] = found
