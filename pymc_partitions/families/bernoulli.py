"""Binary rows: one trial each."""

from typing import Any

import numpy as np

from .base import Given, Measured, Reader
from .binomial import Binomial


class Bernoulli(Binomial):
    name, title, synonyms = "bernoulli", "Bernoulli", ("binary", "logit", "logistic")
    has_trials = False

    def read(self, response: Reader) -> Measured:
        return response.events()

    def observe(self, pm: Any, name: str, eta: Any, given: Given, rows: Measured) -> None:
        pm.Bernoulli(name, logit_p=eta, observed=rows.y.astype(np.int64))
