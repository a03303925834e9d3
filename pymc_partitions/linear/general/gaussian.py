"""A Gaussian in the coefficients and the unknowns, fitted to differences of gradients.

The unknowns have no part in a partition, so they are integrated out once. What is left is a Gram
matrix of the coefficients, as Normal rows would give, and the unknowns are a linear function of the
coefficients and of standard Normal noise.

Each fit differentiates along the axes of the one before, on which the Hessian is near the identity.
So it stays accurate however strongly the unknowns are correlated. Beyond a few hundred unknowns,
the largest variables' entries are taken as independent given all the others.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

_STEP = 0.3  # in sds: a secant, which sees the bend of a likelihood that has corners
_GRADIENTS = 700  # for a fit, over as many points as that affords
_PROBES = 4  # of the independent unknowns, at each point
_FLATTEST = 0.05  # a curvature, in the units of the last fit
_LONGEST_SHIFT = 2.0  # of the centre, in sds
_WILD = 5.0  # times the usual curvature: such a point has not settled


@dataclass(frozen=True, eq=False)
class Gaussian:
    """The log likelihood is `response` @ b - b @ `gram` @ b / 2, for coefficients b.

    unknowns = `origin` + (b, the first noise) @ `mixing`, and the last ones add `sds` times theirs.
    """

    gram: NDArray
    response: NDArray
    origin: NDArray
    mixing: NDArray
    sds: NDArray

    @classmethod
    def independent(cls, widths: NDArray, d: int, n_dense: int) -> "Gaussian":
        """Return one that only knows the sds of `d` coefficients and of the unknowns."""
        mixing = np.eye(d + n_dense, len(widths) - d, -d) * widths[d:]
        nothing = np.zeros(d), 0 * widths[d:]
        return cls(np.diag(widths[:d] ** -2.0), *nothing, mixing, widths[d + n_dense :])

    @property
    def _n_dense(self) -> int:
        return len(self.mixing) - len(self.gram)

    def log_volume(self) -> float:
        """Return the log Jacobian of the noise, less the log constant of its density."""
        own = np.linalg.slogdet(self.mixing[len(self.gram) :, : self._n_dense])[1]
        return float(own + np.log(self.sds).sum() + len(self.origin) * np.log(2 * np.pi) / 2)

    def unknowns(self, values: NDArray) -> NDArray:
        """Take each state's coefficients, followed by its noise."""
        found = self.origin + values[:, : len(self.mixing)] @ self.mixing
        found[:, self._n_dense :] += self.sds * values[:, len(self.mixing) :]
        return found

    def pulled_back(self, gradient: NDArray) -> NDArray:
        """Return the gradient in those values that one in the unknowns makes."""
        return np.hstack([gradient @ self.mixing.T, self.sds * gradient[:, self._n_dense :]])

    def noise(self, coefficients: NDArray, unknowns: NDArray) -> NDArray:
        d, k = len(self.gram), self._n_dense
        left = unknowns - self.origin - coefficients @ self.mixing[:d]
        dense = np.linalg.solve(self.mixing[d:, :k].T, left[:, :k].T).T
        return np.hstack([dense, (left[:, k:] - dense @ self.mixing[d:, k:]) / self.sds])

    def refitted(
        self,
        points: NDArray,
        gradients: NDArray,
        around: Callable[[int, NDArray], NDArray],
        prior_sds: NDArray,
    ) -> "Gaussian":
        """Match the mean gradient, and the mean Hessian, of some (point, coefficient + unknown).

        `around` gives the gradients at some steps away from one of the points.
        """
        d, k = len(self.gram), len(self.mixing)
        sizes, ways = np.linalg.eigh(self.gram * prior_sds * prior_sds[:, None])
        lengths = (np.maximum(sizes, 0) + 1) ** -0.5
        root, inverse = (ways * lengths).T * prior_sds, ways / lengths / prior_sds[:, None]
        axes = np.block([[root, root @ self.mixing[:d]], [np.zeros((k - d, d)), self.mixing[d:]]])
        bends, sds = self._measure(axes, gradients, around)

        # Integrate out the independent unknowns, and then the others.
        mean, slope = points.mean(axis=0), gradients.mean(axis=0)
        pull = bends[:, k:] * sds**2
        hessian = bends @ axes.T - pull @ bends[:, k:].T
        hessian = (hessian + hessian.T) / 2
        axes[:, k:] -= pull
        mean[k:] += sds * np.clip(sds * slope[k:], -_LONGEST_SHIFT, _LONGEST_SHIFT)
        sizes, ways = np.linalg.eigh(hessian[d:, d:])
        ways /= np.sqrt(np.maximum(np.abs(sizes), _FLATTEST))
        own, crossed = ways.T @ axes[d:], hessian[:d, d:] @ ways
        mean += np.clip(own @ slope, -_LONGEST_SHIFT, _LONGEST_SHIFT) @ own
        followed = axes[:d] - crossed @ own

        sizes, ways = np.linalg.eigh(hessian[:d, :d] - crossed @ crossed.T)
        rise = ways.T @ (followed @ slope)
        # A direction that is flat but not level would promise a gain without bound.
        sizes = np.maximum(np.abs(sizes), np.minimum(np.square(rise) / 9, 0.5))
        ways = inverse @ ways
        gram, drift = (ways * sizes) @ ways.T, inverse @ followed[:, d:]
        response, origin = ways @ rise + gram @ mean[:d], mean[d:] - mean[:d] @ drift
        return Gaussian(gram, response, origin, np.vstack([drift, own[:, d:]]), sds)

    def _measure(
        self, axes: NDArray, gradients: NDArray, around: Callable[[int, NDArray], NDArray]
    ) -> tuple[NDArray, NDArray]:
        """Return the mean Hessian times the axes, and the sds of the independent unknowns."""
        k, rng, found = len(axes), np.random.default_rng(0), []
        n_probes = _PROBES * bool(len(self.sds))
        n_pairs = int(np.clip(_GRADIENTS // (2 * k), 1, (len(gradients) + 1) // 2))
        # Opposite steps at two points cancel most of the third derivative.
        for count, at in enumerate(np.linspace(0, len(gradients) - 1, 2 * n_pairs).astype(int)):
            probes = np.zeros((n_probes, axes.shape[1]))
            probes[:, k:] = self.sds * rng.choice((-1, 1), (n_probes, len(self.sds)))
            steps, step = np.vstack([axes, probes]), _STEP * (-1) ** count
            found.append((gradients[at] - around(at, step * steps)) / step)
        falls = np.array(found)
        sizes = np.abs(np.einsum("pkj,kj->pk", falls[:, :k], axes))
        usual = np.median(np.nan_to_num(sizes, nan=np.inf), axis=0)
        is_used = np.isfinite(falls).all(axis=2)
        is_used[:, :k] &= sizes <= _WILD * (usual + 1)
        falls[~is_used], counts = 0.0, is_used.sum(axis=0)
        squares = np.square(falls[:, k:, k:] * self.sds).sum(axis=(0, 1)) / max(counts[k:].sum(), 1)
        bends = falls[:, :k].sum(axis=0) / np.maximum(counts[:k, None], 1)
        return bends, self.sds / np.sqrt(np.maximum(np.sqrt(squares), _FLATTEST))
