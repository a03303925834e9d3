"""Overdispersed counts, with the log link."""

from types import MappingProxyType
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, gammaln

from .base import LEAST_SIZE, Calibration, Given, Measured, Parameter
from .binomial import logistic_totals
from .distributions import LogNormal
from .links import exp, softplus
from .poisson import Poisson, counts, rate


def _alpha(given: Given) -> NDArray:
    # Beyond this the counts are Poisson, and the log likelihood loses its digits.
    return np.clip(given["alpha"], 1e-22, 9e6)


class NegativeBinomial(Poisson):
    name, title, conjugate = "negativebinomial", "negative binomial", None
    synonyms = ("quasipoisson", "nb", "negbin", "nbinom")
    parameters = MappingProxyType(
        {"alpha": Parameter(LogNormal(1.0, 2.0), "alpha (the variance is mean + mean^2 / alpha)")}
    )

    def calibrate(self, y: NDArray, n: NDArray, offset: NDArray) -> Calibration:
        # A row is worth at most alpha events, which is about 2 as a rule.
        size = float(y.sum() / (1 + y.mean() / 2)) + LEAST_SIZE
        return super().calibrate(y, n, offset)._replace(size=size)

    def kernel(self, y: NDArray, n: NDArray, eta: NDArray, given: Given) -> NDArray:
        log_odds = eta - np.log(alpha := _alpha(given))
        return y * log_odds - (y + n * alpha) * softplus(log_odds)

    def remainder(self, y: NDArray, n: NDArray, given: Given) -> NDArray:
        return gammaln(y + _alpha(given)) - gammaln(_alpha(given)) - gammaln(y + 1)

    def totals(self, y: NDArray, n: NDArray, eta: NDArray, given: Given, runs: NDArray) -> NDArray:
        out = np.empty((len(eta), len(runs) - 1))
        logistic_totals(y, n, eta, _alpha(given).ravel(), runs, out)
        return out

    def slopes(self, y: NDArray, n: NDArray, eta: NDArray, given: Given) -> tuple[NDArray, NDArray]:
        p, size = expit(eta - np.log(_alpha(given))), y + n * _alpha(given)
        return y - size * p, size * p * (1 - p)

    def observe(self, pm: Any, name: str, eta: Any, given: Given, rows: Measured) -> None:
        pm.NegativeBinomial(name, rate(pm, eta), given["alpha"], observed=rows.y.astype(np.int64))

    def draw(self, rng: np.random.Generator, eta: NDArray, n: NDArray, given: Given) -> NDArray:
        return counts(rng, rng.gamma(given["alpha"], exp(eta) / given["alpha"]))
