"""Successes among trials, with the logit link."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, gammaln, logit

from pymc_partitions.partitions.compiling import inner, kernel
from pymc_partitions.partitions.exponential import exponential

from .base import LEAST_SIZE, Calibration, Family, Given, Measured, Reader
from .links import LOGIT, softplus

_STRETCH = 512  # so many factors of at most 2 cannot overflow


@inner
def _stretch_total(
    eta: NDArray, shift: float, y: NDArray, sizes: NDArray, factors: NDArray
) -> float:
    total, product, others = 0.0, 1.0, 0
    for i in range(len(eta)):
        x = eta[i] - shift
        total += x * (y[i] - sizes[i] * (x > 0))
        product *= factors[i]
        others += sizes[i] != sizes[0]
    if not others:
        return total - sizes[0] * math.log(product)
    # Neighbours of the same size share one logarithm.
    product = 1.0
    for i in range(len(eta)):
        product *= factors[i]
        if i + 1 == len(eta) or sizes[i + 1] != sizes[i]:
            total, product = total - sizes[i] * math.log(product), 1.0
    return total


@kernel
def logistic_totals(
    y: NDArray, n: NDArray, eta: NDArray, alpha: NDArray, runs: NDArray, out: NDArray
) -> None:
    """Sum y x - m log(1 + exp x) over each run, where x is `eta` and m is `n`.

    With a draw's `alpha` above zero, x is eta - log alpha and m is y + n alpha.
    """
    factors, sizes = np.empty(_STRETCH), np.empty(_STRETCH)
    for draw in range(len(eta)):
        shift = math.log(alpha[draw]) if alpha[draw] else 0.0
        per_event, per_trial = (1.0, alpha[draw]) if alpha[draw] else (0.0, 1.0)
        for run in range(len(runs) - 1):
            total = 0.0
            for first in range(runs[run], runs[run + 1], _STRETCH):
                at = slice(first, min(first + _STRETCH, runs[run + 1]))
                own, events, trials = eta[draw, at], y[at], n[at]
                for i in range(len(own)):
                    sizes[i] = per_event * events[i] + per_trial * trials[i]
                    factors[i] = 1 + exponential(-abs(own[i] - shift))
                total += _stretch_total(own, shift, events, sizes, factors)
            out[draw, run] = total


class Binomial(Family):
    name, title, link, conjugate = "binomial", "binomial", LOGIT, "binomial"
    is_discrete = has_trials = merges = True

    def read(self, response: Reader) -> Measured:
        return response.proportion()

    def calibrate(self, y: NDArray, n: NDArray, offset: NDArray) -> Calibration:
        # Rows of one outcome have no middle, and a prior centred on them would narrow their bound.
        share = (y.sum() + 0.5) / (n.sum() + 1) if 0 < y.sum() < n.sum() else 0.5
        center = logit(share) - np.average(offset, weights=n)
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

    def draw(self, rng: np.random.Generator, eta: NDArray, n: NDArray, given: Given) -> NDArray:
        return rng.binomial(n, expit(eta))
