"""A model's log density as a `Likelihood`: a Gaussian in warped coordinates, and its error."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.linear.algebra.elimination import Products
from pymc_partitions.linear.general.density import Density
from pymc_partitions.linear.general.gaussian import Gaussian
from pymc_partitions.linear.general.warp import Warp
from pymc_partitions.linear.likelihood import Gradient, Likelihood, Points
from pymc_partitions.linear.predictor import Predictor
from pymc_partitions.linear.scales import Scales
from pymc_partitions.linear.target import Target

_MOST_DENSE = 250  # unknowns whose correlations are fitted; that takes a gradient for each


@dataclass(frozen=True, eq=False)
class ModelApproximation:
    """A *position* is a state's coefficients, followed by the model's unknowns.

    `fitted_at` has those to which the first Gaussian was fitted.
    """

    density: Density
    gaussian: Gaussian
    fitted_at: Points
    warp: Warp | None = None

    n_rows = squares = 0.0
    needs_gradient = True

    @classmethod
    def at(cls, density: Density, draws: Points, widths: NDArray) -> "ModelApproximation":
        """Differentiate at a few positions, whose entries have sds of about `widths`."""
        ends = np.cumsum(density.sizes, dtype=int)
        n_dense, d = int(ends[ends <= _MOST_DENSE].max(initial=0)), density.predictor.size
        density = density.referred(density.bound(*draws[:2])(draws.coefficients).units)
        found = cls(density, Gaussian.independent(widths / 10, d, n_dense), draws)
        for _ in range(3):
            found = found._fitted(draws)
        return found

    @classmethod
    def of(cls, target: Target) -> "ModelApproximation":
        assert isinstance(target.correction, cls)
        return target.correction

    @property
    def predictor(self) -> Predictor:
        return self.density.predictor

    @property
    def scales(self) -> Scales:
        return self.density.scales

    @property
    def n_unknowns(self) -> int:
        return len(self.gaussian.origin)

    @property
    def effort(self) -> float:
        return self.density.effort + 4.0 * self.gaussian.mixing.size

    def anchors(self) -> Points:
        return self.fitted_at._replace(coefficients=self.coefficients(self.fitted_at.coefficients))

    @cached_property
    def _log_volume(self) -> float:
        return self.gaussian.log_volume()

    def products(self) -> Products:
        gram, response = self.gaussian.gram, self.gaussian.response[:, None]
        whole = np.block([[gram, response], [response.T, np.zeros((1, 1))]])
        nothing = np.empty((1, 0, len(whole))), np.empty((1, 0, 0, 0))
        return Products(whole[None], *nothing, self.predictor.slot_terms)

    def positions(self, coefficients: NDArray) -> NDArray:
        """Turn the noise that follows the coefficients into unknowns."""
        found = self.gaussian.unknowns(coefficients)
        found = self.warp.unknowns(found)[0] if self.warp else found
        return np.hstack([coefficients[:, : self.predictor.size], found])

    def coefficients(self, positions: NDArray) -> NDArray:
        """Invert `positions`."""
        own, unknowns = np.hsplit(positions, [self.predictor.size])
        warped = self.warp.warped(unknowns) if self.warp else unknowns
        return np.hstack([own, self.gaussian.noise(own, warped)])

    def carried(self, at: Points, other: Likelihood) -> NDArray:
        assert isinstance(other, ModelApproximation)
        return other.coefficients(self.positions(at.coefficients))

    def _warped(
        self, groupings: NDArray, scales: NDArray, anchor: NDArray | None = None
    ) -> Callable[..., tuple[NDArray, NDArray]]:
        """Return the log density and its gradient, given coefficients and warped unknowns."""
        read, d, warp = (
            self.density.bound(groupings, scales, anchor),
            self.predictor.size,
            self.warp,
        )

        def at(coefficients: NDArray, warped: NDArray) -> tuple[NDArray, NDArray]:
            if warp is None:
                return read(np.hstack([coefficients, warped]))[:2]
            unknowns, logs = warp.unknowns(warped)
            value, gradient = read(np.hstack([coefficients, unknowns]))[:2]
            gradient[:, d:] = warp.pulled_back(gradient[:, d:], unknowns, logs)
            return value + logs.sum(axis=1), gradient

        return at

    def gradient(self, groupings: NDArray, scales: NDArray) -> Gradient:
        read, gaussian, d = self._warped(groupings, scales), self.gaussian, self.predictor.size

        def at(values: NDArray) -> tuple[NDArray, NDArray]:
            own, noise = values[:, :d], values[:, d:]
            (value, slope), bend = read(own, gaussian.unknowns(values)), own @ gaussian.gram
            value += np.vecdot(own, bend / 2 - gaussian.response) + np.vecdot(noise, noise) / 2
            found = gaussian.pulled_back(slope[:, d:])
            found[:, :d] += slope[:, :d] + bend - gaussian.response
            found[:, d:] += noise
            return np.where(np.isfinite(value), value + self._log_volume, -np.inf), found

        return at

    def errors(self, points: Points) -> NDArray:
        with np.errstate(all="ignore"):
            return self.gradient(points.groupings, points.scales)(points.coefficients)[0][:, None]

    @np.errstate(all="ignore")
    def refitted(self, at: Points) -> "ModelApproximation":
        """Fit it with a warp and without, since a warp tears apart entries that are correlated."""
        at = at._replace(coefficients=self.positions(at.coefficients))
        reading, d = self.density.bound(*at[:2])(at.coefficients), self.predictor.size
        is_sound = np.isfinite(reading.gradient).all(axis=1) & (reading.log_density > -np.inf)
        if not is_sound.any():
            return self
        at, density = Points(*(x[is_sound] for x in at)), self.density.referred(reading.units)
        warp = Warp.fitted(
            at.coefficients[:, d:], reading.gradient[is_sound, d:], density.may_scale
        )
        fits = [
            replace(self, density=density, warp=x)._fitted(at) for x in dict.fromkeys([warp, None])
        ]
        errors = [x.errors(at._replace(coefficients=x.coefficients(at.coefficients))) for x in fits]
        return fits[np.argmin(np.nan_to_num(np.std(errors, axis=(1, 2)), nan=np.inf))]

    @np.errstate(all="ignore")
    def _fitted(self, at: Points) -> "ModelApproximation":
        """Take positions in place of coefficients."""
        (groupings, scales, positions), warp, d = at, self.warp, self.predictor.size
        own, unknowns = np.hsplit(positions, [d])
        points = np.hstack([own, warp.warped(unknowns) if warp else unknowns])

        def around(at: int, steps: NDArray) -> NDArray:
            state = (x[[at] * len(steps)] for x in (groupings, scales, own))
            return self._warped(*state)(*np.hsplit(points[at] + steps, [d]))[1]

        gradients = self._warped(groupings, scales, own)(own, points[:, d:])[1]
        finest = self.predictor.groupings.position[None]
        sds = self.density.sds(finest, scales.mean(axis=0)[None])[0]
        return replace(self, gaussian=self.gaussian.refitted(points, gradients, around, sds))
