"""A change of variables that takes the funnel out of a hierarchical model, however it is written.

Given the other unknowns, a group's effect is narrow where the groups' sd is small if it is centred,
and where that sd is large if it is not. No single step size suits both ends. So each entry of a
vector is divided by a power of the model's scales, as in partial non-centring (Gorinova, Moore and
Hoffman, "Automatic reparameterisation of probabilistic programs"). The powers come from draws: an
entry's mean squared gradient is its conditional precision, so that is regressed on the scales.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_ITERATIONS, _RIDGE = 8, 4.0
_USUAL_SLOPE = 1.5  # of a log precision on a log scale, which is 2 at the most
_DRAWS_PER_SCALE = 15


@dataclass(frozen=True, eq=False)
class Warp:
    """unknowns = origin + exp((warped - center)[scales] @ powers) * (warped - origin).

    The `scales` themselves have no powers.
    """

    scales: NDArray
    center: NDArray
    powers: NDArray
    origin: NDArray

    @classmethod
    def fitted(cls, unknowns: NDArray, gradients: NDArray, may_scale: NDArray) -> "Warp | None":
        """Take (draw, unknown) arrays. Return None if there is nothing to fit."""
        scales, center, n = np.flatnonzero(may_scale), unknowns.mean(axis=0), len(unknowns)
        if may_scale.all() or not 0 < len(scales) <= n / _DRAWS_PER_SCALE:
            return None
        spread = unknowns[:, scales].std(axis=0) + 1e-12
        x, squares = (unknowns - center)[:, scales] / spread, np.square(gradients[:, ~may_scale])
        # Fisher scoring for a Gamma regression with the log link, whose weights are constant.
        ridge = (_RIDGE + (_USUAL_SLOPE * spread) ** -2.0)[:, None]
        inverse = np.linalg.inv(x.T @ x + ridge * np.eye(len(scales)))
        slopes = np.zeros((len(scales), squares.shape[1]))
        for _ in range(_ITERATIONS):
            ratio = squares * np.exp(-x @ slopes) + 1e-300
            score = x.T @ (ratio / ratio.mean(axis=0)) - ridge * slopes
            slopes += np.clip(0.7 * inverse @ score, -0.5, 0.5)
        # The errors of many entries would add up to a funnel of their own, so they are shrunk.
        error, mean = 3 * inverse.diagonal()[:, None], slopes.mean(axis=1, keepdims=True)
        kept = np.maximum(1 - error / (slopes.var(axis=1, keepdims=True) + 1e-12), 0)
        powers = np.zeros((len(scales), len(center)))
        powers[:, ~may_scale] = -0.5 * (mean + kept * (slopes - mean)) / spread[:, None]
        logs = (unknowns - center)[:, scales] @ powers
        # The origin at which the factor also accounts for the drift of an entry's mean.
        drift = (logs * (unknowns - center)).sum(axis=0) / (np.square(logs).sum(axis=0) + 1e-6)
        return cls(scales, center[scales], powers, center - drift)

    def _logs(self, values: NDArray) -> NDArray:
        return (values[:, self.scales] - self.center) @ self.powers

    def warped(self, unknowns: NDArray) -> NDArray:
        return unknowns + np.expm1(-self._logs(unknowns)) * (unknowns - self.origin)

    def unknowns(self, warped: NDArray) -> tuple[NDArray, NDArray]:
        """Also return the logarithms of the factors, whose sum is that of the Jacobian."""
        logs = self._logs(warped)
        return warped + np.expm1(logs) * (warped - self.origin), logs

    def pulled_back(self, gradient: NDArray, unknowns: NDArray, logs: NDArray) -> NDArray:
        """Return the gradient of the warped density."""
        found = gradient * np.exp(logs)
        found[:, self.scales] += (gradient * (unknowns - self.origin) + 1) @ self.powers.T
        return found
