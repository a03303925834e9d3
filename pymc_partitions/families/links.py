"""The links between a mean and the linear predictor."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.special import expit, logit

MAX_EXPONENT = 300.0


def exp(x: NDArray) -> NDArray:
    return np.exp(np.minimum(x, MAX_EXPONENT))


def softplus(x: NDArray) -> NDArray:
    # Three times as fast as `logaddexp`, and its absolute error is as small.
    out = exp(x)
    out += 1
    return np.maximum(np.log(out, out=out), x, out=out)


class Link(NamedTuple):
    """A difference of predictors is an effect on the `scale`. `inverse` names PyMC's `mean`."""

    name: str
    scale: str
    predictor: Callable[[Any], Any]
    mean: Callable[[Any], Any]
    inverse: str | None


IDENTITY = Link("identity", "difference", np.asarray, np.asarray, None)
LOGIT = Link("logit", "odds_ratio", logit, expit, "sigmoid")
LOG = Link("log", "ratio", np.log, exp, "exp")
