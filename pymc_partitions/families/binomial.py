"""Successes among trials, with the logit link."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, gammaln, logit

from pymc_partitions.partitions.compiling import kernel

from .base import LEAST_SIZE, Calibration, Family, Given, Measured, Reader
from .links import LOGIT, MAX_EXPONENT, softplus


@kernel
def logistic_totals(
    y: NDArray, n: NDArray, eta: NDArray, alpha: NDArray, runs: NDArray, out: NDArray
) -> None:
    """Sum y x - m log(1 + exp x) over each run, where x is `eta` and m is `n`.

    With a draw's `alpha` above zero, x is eta - log alpha and m is y + n alpha.
    """
    for draw in range(len(eta)):
        own, shift = eta[draw], math.log(alpha[draw]) if alpha[draw] else 0.0
        for run in range(len(runs) - 1):
            # Neighbours with the same m share one logarithm.
            size, product, total = 0.0, 1.0, 0.0
            for i in range(np.uintp(runs[run]), np.uintp(runs[run + 1])):
                m = y[i] + n[i] * alpha[draw] if alpha[draw] else n[i]
                if m != size or product > 1e150:
                    total -= size * math.log(product)
                    size, product = m, 1.0
                x = own[i] - shift
                total += y[i] * x
                if x > MAX_EXPONENT:
                    total -= m * x
                else:
                    product *= 1 + math.exp(x)
            out[draw, run] = total - size * math.log(product)


class Binomial(Family):
    name, title, link, conjugate = "binomial", "binomial", LOGIT, "binomial"
    is_discrete = has_trials = merges = True

    def read(self, response: Reader) -> Measured:
        return response.proportion()

    def calibrate(self, y: NDArray, n: NDArray, offset: NDArray) -> Calibration:
        center = logit((y.sum() + 0.5) / (n.sum() + 1)) - np.average(offset, weights=n)
        return Calibration(float(center), 2.0, float(n.sum()) + LEAST_SIZE)

    def kernel(self, y: NDArray, n: NDArray, eta: NDArray, given: Given) -> NDArray:
        return y * eta - n * softplus(eta)

    def remainder(self, y: NDArray, n: NDArray, given: Given) -> NDArray:
        return gammaln(n + 1) - gammaln(y + 1) - gammaln(n - y + 1)

    def totals(self, y: NDArray, n: NDArray, eta: NDArray, given: Given, runs: NDArray) -> NDArray:
        out = np.empty((len(eta), len(runs) - 1))
        logistic_totals(y, n, eta, np.zeros(len(eta)), runs, out)
        return out

    def slopes(self, y: NDArray, n: NDArray, eta: NDArray, given: Given) -> tuple[NDArray, NDArray]:
        p = expit(eta)
        return y - n * p, n * p * (1 - p)

    def kurtosis(self, n: NDArray, variance: NDArray) -> NDArray:
        return 1 / variance - 6 / n

    def separation(self, y: NDArray, n: NDArray) -> NDArray:
        return 1.0 * (y == n) - (y == 0)

    def observe(self, pm: Any, name: str, eta: Any, given: Given, rows: Measured) -> None:
        trials = np.asarray(rows.trials, dtype=np.int64)
        pm.Binomial(name, trials, logit_p=eta, observed=rows.y.astype(np.int64))

    def draw(self, rng: np.random.Generator, mean: NDArray, n: NDArray, given: Given) -> NDArray:
        return rng.binomial(n, mean)
