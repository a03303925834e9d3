"""The tuned part of the stand-in for a model: its curvature, and how the scales change it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.linear.mcmc.probe import Anchor, Curvature, Frame, Probe, finite
from pymc_partitions.linear.mcmc.problem import Density, Position

NUDGE = 0.05
_NEWTON_STEPS, _HALVINGS = 25, 30
_SCALE_STEPS = np.array([0.0, -2, -0.7, -0.2, 0.2, 0.7, 2])
# Gradients to spend on averaging the curvature over draws, and the most draws.
_BUDGET, _MOST_POINTS = 600, 6


class Powers(NamedTuple):
    """The powers of each scale, on the last axis, in what it multiplies."""

    noise: NDArray
    unit: NDArray  # (column, scale)
    loading: NDArray  # (slope, scale): the slope's effect on the predictor
    prior: NDArray  # (slope, scale): its prior sd

    @classmethod
    def read(cls, probe: Probe, anchor: Anchor) -> "Powers":
        frame, variable = probe.frame, probe.frame.problem.variable
        owner = np.append(np.full(frame.n_columns, -1), variable)
        steps = [anchor.width * (owner == v) for v in range(-1, len(frame.problem.sizes))]

        def logs_at(probe: Probe) -> NDArray:
            falls = [probe.secant(anchor.center, step) for step in steps]
            bends = [
                [s @ a, s[frame.n_columns :] @ b] for s, (a, b) in zip(steps, falls, strict=True)
            ]
            return np.log(np.abs(np.append(probe.unit, np.transpose(bends))))

        base, n = logs_at(probe), len(steps)
        rates = [(logs_at(probe.moved(k, NUDGE)) - base) / NUDGE for k in range(len(anchor.logs))]
        unit, found = np.split(finite(np.reshape(rates, (-1, len(base)))).T, [frame.n_columns])
        noise, loading, prior = -found[0] / 2, (found[1:n] - found[0]) / 2, -found[n + 1 :] / 2
        rounded = (np.round(2 * each) / 2 for each in (noise, unit, loading, prior))
        noise, unit, loading, prior = rounded
        return cls(noise, unit, loading[variable], prior[variable])


@dataclass(frozen=True)
class Shape:
    """`lean` is what the average gradient over draws adds to that at the anchor."""

    anchor: Anchor
    curvature: Curvature
    powers: Powers
    lean: NDArray

    @classmethod
    def first(cls, frame: Frame, density: Density, position: Position) -> "Shape":
        """Climb to the finest partition's fit."""
        problem, n = frame.problem, frame.n_columns
        probe = Probe(frame, density, position.logs)
        center = np.append(np.zeros(n), position.slopes)
        anchor = Anchor(
            center, 1e-2 * np.append(_cell_sds(probe), 1 + np.abs(center[n:])), probe.logs
        )
        for count in range(_NEWTON_STEPS):
            curvature = Curvature.read(probe, anchor.center[None], anchor.width)
            mean, precision = _priors(probe, anchor)
            anchor = replace(anchor, width=(curvature.own() + precision) ** -0.5)
            anchor, gain = _newton(probe, anchor, curvature, mean, precision)
            powers = Powers.read(probe, anchor)
            logs = _suit_scales(probe, anchor, powers)
            is_still = np.array_equal(logs, anchor.logs) or (problem.is_quadratic and count > 3)
            if (count and gain < 0.1 and is_still) or count + 1 == _NEWTON_STEPS:
                break
            probe, anchor = replace(probe, logs=logs), replace(anchor, logs=logs)
        curvature = Curvature.read(probe, anchor.center[None], anchor.width)
        return cls(anchor, curvature, powers, np.zeros(frame.size))

    def moved_to(self, frame: Frame, density: Density, points: NDArray, logs: NDArray) -> "Shape":
        """Refit where a window of draws lies. `points` are taken to the scales `logs`' mean."""
        probe = Probe(frame, density, logs.mean(axis=0))
        points = points.copy()
        points[:, frame.n_columns :] *= np.exp((logs - probe.logs) @ self.powers.loading.T)
        anchor = Anchor(points.mean(axis=0), self.anchor.width, probe.logs)
        count = np.clip(_BUDGET // len(self.curvature.dense), 1, _MOST_POINTS)
        some = points[:: -(-len(points) // count)]
        if frame.problem.is_quadratic or count < 3:
            some = anchor.center[None]
        curvature = Curvature.read(probe, some, anchor.width)
        anchor = replace(anchor, width=(curvature.own() + _priors(probe, anchor)[1]) ** -0.5)
        gradients = [probe.gradient(probe.read(point)) for point in (anchor.center, *points)]
        lean = finite(np.mean(gradients[1:], axis=0) - gradients[0])
        return Shape(anchor, curvature, Powers.read(probe, anchor), lean)


def _cell_sds(probe: Probe) -> NDArray:
    problem = probe.frame.problem
    return probe.unit * problem.sds(problem.cell_scales.typical)


def _priors(probe: Probe, anchor: Anchor) -> tuple[NDArray, NDArray]:
    mean, precision = probe.slope_priors(anchor)
    sds = _cell_sds(probe)
    return np.append(0 * sds, mean), np.append(sds**-2, precision)


def _height(probe: Probe, point: NDArray) -> float:
    reading, n = probe.read(point), probe.frame.n_columns
    height = reading.likelihood + reading.prior - 0.5 * np.sum((point[:n] / _cell_sds(probe)) ** 2)
    return height if np.isfinite(height) else -np.inf


def _newton(
    probe: Probe, anchor: Anchor, curvature: Curvature, mean: NDArray, precision: NDArray
) -> tuple[Anchor, float]:
    center = anchor.center
    gradient = finite(probe.gradient(probe.read(center))) + precision * (mean - center)
    step, height = (
        curvature.solve(precision + 1e-12 * curvature.own(), gradient),
        _height(probe, center),
    )
    for length in 0.5 ** np.arange(_HALVINGS):
        if (gain := _height(probe, center + length * step) - height) > -1e-6:
            return replace(anchor, center=center + length * step), gain
    return anchor, 0.0


def _suit_scales(probe: Probe, anchor: Anchor, powers: Powers) -> NDArray:
    """Move the rows' scales to where they suit the anchor. The others would shrink to nothing."""
    n = probe.frame.n_columns
    is_spread = np.vstack([powers.unit, powers.loading, powers.prior]).any(axis=0)
    for k in np.flatnonzero((powers.noise != 0) | ~is_spread).tolist():
        tried = [probe.moved(k, step) for step in _SCALE_STEPS]
        # Integrating the coefficients out keeps a saturated fit from taking the noise to zero.
        n_fitted = np.count_nonzero(anchor.width[:n] < 0.7 * _cell_sds(probe))
        volume = (powers.unit[:, k].sum() - n_fitted * powers.noise[k]) * _SCALE_STEPS
        probe = tried[np.argmax([_height(each, anchor.center) for each in tried] - volume)]
    return probe.logs
