"""The tuned part of the approximation for a model: its curvature, and how the scales change it."""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.linear import tuning
from pymc_partitions.linear.mcmc.hessian import Anchor, Curvature, FiniteDifferences, finite
from pymc_partitions.linear.mcmc.problem import Density, Position, Problem


class Powers(NamedTuple):
    """The powers of each scale, on the last axis, in what it multiplies."""

    noise: NDArray
    unit: NDArray  # (column, scale)
    loading: NDArray  # (slope, scale): the slope's effect on the predictor
    prior: NDArray  # (slope, scale): its prior sd

    @classmethod
    def read(cls, diffs: FiniteDifferences, anchor: Anchor) -> "Powers":
        problem, variable = diffs.problem, diffs.problem.variable
        owner = np.append(np.full(problem.n_columns, -1), variable)
        steps = [anchor.width * (owner == v) for v in range(-1, len(problem.sizes))]

        def logs_at(diffs: FiniteDifferences) -> NDArray:
            falls = [diffs.secant(anchor.center, step) for step in steps]
            bends = [
                [s @ a, s[problem.n_columns :] @ b] for s, (a, b) in zip(steps, falls, strict=True)
            ]
            return np.log(np.abs(np.append(diffs.unit, np.transpose(bends))))

        base, n = logs_at(diffs), len(steps)
        rates = [
            (logs_at(diffs.moved(k, tuning.NUDGE)) - base) / tuning.NUDGE
            for k in range(len(anchor.logs))
        ]
        unit, found = np.split(finite(np.reshape(rates, (-1, len(base)))).T, [problem.n_columns])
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
    def first(cls, problem: Problem, density: Density, position: Position) -> "Shape":
        """Climb to the finest partition's fit."""
        n = problem.n_columns
        diffs = FiniteDifferences(problem, density, position.logs)
        center = np.append(np.zeros(n), position.slopes)
        width = 1e-2 * np.append(_cell_sds(diffs), 1 + np.abs(center[n:]))
        anchor = Anchor(center, width, diffs.logs)
        for count in range(tuning.CLIMBS):
            curvature = Curvature.read(diffs, anchor.center[None], anchor.width)
            mean, precision = _priors(diffs, anchor)
            anchor = replace(anchor, width=(curvature.own() + precision) ** -0.5)
            anchor, gain = _newton(diffs, anchor, curvature, mean, precision)
            powers = Powers.read(diffs, anchor)
            logs = _suit_scales(diffs, anchor, powers)
            is_still = np.array_equal(logs, anchor.logs) or (problem.is_gaussian and count > 3)
            if (
                count and gain < tuning.NEWTON_TOLERANCE and is_still
            ) or count + 1 == tuning.CLIMBS:
                break
            diffs, anchor = replace(diffs, logs=logs), replace(anchor, logs=logs)
        curvature = Curvature.read(diffs, anchor.center[None], anchor.width)
        return cls(anchor, curvature, powers, np.zeros(problem.size))

    def moved_to(
        self, problem: Problem, density: Density, points: NDArray, logs: NDArray
    ) -> "Shape":
        """Refit where a window of draws lies. `points` are taken to the scales `logs`' mean."""
        diffs = FiniteDifferences(problem, density, logs.mean(axis=0))
        points = points.copy()
        points[:, problem.n_columns :] *= np.exp((logs - diffs.logs) @ self.powers.loading.T)
        anchor = Anchor(points.mean(axis=0), self.anchor.width, diffs.logs)
        count = np.clip(
            tuning.HESSIAN_GRADIENTS // len(self.curvature.dense), 1, tuning.HESSIAN_DRAWS
        )
        some = points[:: -(-len(points) // count)]
        if problem.is_gaussian or count < 3:
            some = anchor.center[None]
        curvature = Curvature.read(diffs, some, anchor.width)
        anchor = replace(anchor, width=(curvature.own() + _priors(diffs, anchor)[1]) ** -0.5)
        gradients = [diffs.gradient(diffs.read(point)) for point in (anchor.center, *points)]
        lean = finite(np.mean(gradients[1:], axis=0) - gradients[0])
        return Shape(anchor, curvature, Powers.read(diffs, anchor), lean)


def _cell_sds(diffs: FiniteDifferences) -> NDArray:
    problem = diffs.problem
    return diffs.unit * problem.sds(problem.cell_scales.typical)


def _priors(diffs: FiniteDifferences, anchor: Anchor) -> tuple[NDArray, NDArray]:
    mean, precision = diffs.slope_priors(anchor)
    sds = _cell_sds(diffs)
    return np.append(0 * sds, mean), np.append(sds**-2, precision)


def _height(diffs: FiniteDifferences, point: NDArray) -> float:
    reading, n = diffs.read(point), diffs.problem.n_columns
    height = reading.likelihood + reading.prior - 0.5 * np.sum((point[:n] / _cell_sds(diffs)) ** 2)
    return height if np.isfinite(height) else -np.inf


def _newton(
    diffs: FiniteDifferences,
    anchor: Anchor,
    curvature: Curvature,
    mean: NDArray,
    precision: NDArray,
) -> tuple[Anchor, float]:
    center = anchor.center
    gradient = finite(diffs.gradient(diffs.read(center))) + precision * (mean - center)
    step = curvature.solve(precision + 1e-12 * curvature.own(), gradient)
    height = _height(diffs, center)
    for length in 0.5 ** np.arange(tuning.HALVINGS):
        if (gain := _height(diffs, center + length * step) - height) > -1e-6:
            return replace(anchor, center=center + length * step), gain
    return anchor, 0.0


def _suit_scales(diffs: FiniteDifferences, anchor: Anchor, powers: Powers) -> NDArray:
    """Move the rows' scales to where they suit the anchor. The others would shrink to nothing."""
    n = diffs.problem.n_columns
    is_spread = np.vstack([powers.unit, powers.loading, powers.prior]).any(axis=0)
    for k in np.flatnonzero((powers.noise != 0) | ~is_spread).tolist():
        tried = [diffs.moved(k, step) for step in tuning.SCALE_TRIALS]
        # Integrating the coefficients out keeps a saturated fit from taking the noise to zero.
        n_fitted = np.count_nonzero(anchor.width[:n] < 0.7 * _cell_sds(diffs))
        volume = (powers.unit[:, k].sum() - n_fitted * powers.noise[k]) * np.array(
            tuning.SCALE_TRIALS
        )
        diffs = tried[np.argmax([_height(each, anchor.center) for each in tried] - volume)]
    return diffs.logs
