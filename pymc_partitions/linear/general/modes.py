"""Where a model's posterior lies, and whether it has a second mode that the moves cannot reach.

A *climb* fits independent Normals to the coefficients and the unknowns, under one partition, by
variational inference on a few fixed points (Giordano, Ingram and Broderick, "Black box variational
inference with a deterministic objective"). Unlike the highest point, that does not fall into the
neck of a funnel, and its bound on the evidence compares modes.

Climbs begin at scattered values under the finest partition, and once under the coarsest, where
another unknown may stand in for the cuts. Each then takes the partition that its Gaussian prefers,
and climbs again. The sampler is fitted to the best. Chains from the others must find their way to it.
"""

from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize

from pymc_partitions.annealing.workers import Workers, checkpoint
from pymc_partitions.linear import tuning
from pymc_partitions.linear.general.approximation import ModelApproximation
from pymc_partitions.linear.general.density import Density
from pymc_partitions.linear.likelihood import Points
from pymc_partitions.linear.smc.blocks import Plan
from pymc_partitions.linear.smc.moves import Sweep
from pymc_partitions.linear.smc.warmup import Team, place, spread_out, walk
from pymc_partitions.linear.target import Target, scale_prior

_STARTS = 3  # under the finest partition
_ROUNDS, _ITERATIONS = 6, 30  # a round ends by rescaling to the sds that it found
_SETTLED = 0.5  # the gain of a round
_SAME = 4.0  # in conditional sds, on every unknown
_CLEAR = 10.0  # the bounds are rough, so a smaller gap does not settle which mode counts
_ESCAPE = 20  # steps that a chain gets to leave a rival


@dataclass(frozen=True)
class Mode:
    """One state, with a position; its entries' conditional sds; and the log mass about it."""

    point: Points
    widths: NDArray
    log_mass: float


@np.errstate(all="ignore")
def climb(density: Density, start: Mode, grouping: NDArray, scales: NDArray) -> Mode:
    d, n = density.predictor.size, len(start.widths)
    signs = np.random.default_rng(0).choice((-1.0, 1.0), (2, n))
    signs, state = np.vstack([signs, -signs]), (grouping[None], scales[None])
    read, sds = density.bound(*(x.repeat(len(signs), axis=0) for x in state)), density.sds(*state)
    # The climb is in the coefficients' standard Normal numbers.
    to_coefficients = density.coefficients(state[0].repeat(d, axis=0), np.diag(sds[0]))
    leads, mean, width = (
        density.leads(state[0])[0],
        start.point.coefficients[0].copy(),
        start.widths.copy(),
    )
    mean[:d] = leads * density.departures(state[0], mean[None])[0] / sds[0]
    width[:d] = np.where(leads, np.minimum(width[:d] / sds[0], 1), 1)

    def cost(both: NDArray) -> tuple[float, NDArray]:
        middle, own = mean + width * both[:n], width * np.exp(both[n:])
        values = middle + own * signs
        numbers = values[:, :d].copy()
        values[:, :d] = numbers @ to_coefficients
        heights, slopes = read(values)[:2]
        slopes[:, :d] = slopes[:, :d] @ to_coefficients.T - numbers
        height = np.mean(heights - np.vecdot(numbers, numbers) / 2) + np.log(own).sum()
        slope = np.append(width * slopes.mean(axis=0), 1 + own * (slopes * signs).mean(axis=0))
        # Just above the worst so far, so that the line search backs away by a sensible step.
        is_sound = np.isfinite(height) and np.isfinite(slope).all() and -height < ceiling
        return (-height, -slope) if is_sound else (ceiling, 0 * both)

    best = ceiling = np.inf
    for _ in range(_ROUNDS):
        checkpoint()
        if (first := cost(np.zeros(2 * n))[0]) == np.inf:
            width /= 30
            continue
        ceiling = first + abs(first) + 100
        options = {"maxiter": _ITERATIONS, "ftol": 1e-3 / (abs(first) + 1)}
        found = minimize(cost, np.zeros(2 * n), jac=True, method="L-BFGS-B", options=options)
        mean, width, best = mean + width * found.x[:n], width * np.exp(found.x[n:]), found.fun
        if first - best < _SETTLED:
            break
    mean[:d], width[:d] = mean[:d] @ to_coefficients, width[:d] * sds[0]
    priors = density.prior.log_density(state[0]) + scale_prior(
        density.predictor, density.scales, *state
    )
    return Mode(Points(*state, mean[None]), width, float(priors[0] - best))


def approximated(density: Density, mode: Mode) -> Target:
    return Target.approximating(
        ModelApproximation.at(density, mode.point, mode.widths), density.prior
    )


def _settled(density: Density, mode: Mode, rng: np.random.Generator) -> Mode:
    """Climb again, under the partition and the scales that the mode's Gaussian prefers."""
    target = approximated(density, mode)
    assert isinstance(own := target.correction, ModelApproximation)
    mover, states = spread_out(target.gaussian, tuning.PILOTS[0], rng)
    with Workers(1) as workers:
        history = Team(rng, workers, 1).run(partial(walk, mover, Sweep()), states, tuning.SETTLING)
    best = history[0].ravel()[np.argmax(history[0]["score"])]
    other = climb(own.density, mode, best["grouping"], best["scales"])
    return other if other.log_mass > mode.log_mass else mode


def find_modes(density: Density, first: NDArray, rng: np.random.Generator) -> list[Mode]:
    """Return the modes, best first, that climbs find from near the `first` unknowns."""
    space, d = density.predictor.groupings, density.predictor.size
    # Large steps, lest a tight prior hold the climb far from the data.
    scales, found = density.scales.typical + tuning.LOOSER, list[Mode]()
    widths = 0.01 * np.append(density.sds(space.position[None], scales[None]), 1 + 0 * first)
    for k in range(1 + _STARTS if len(first) else 2):
        jitter = (k > 1) * rng.uniform(-1, 1, len(first))
        point = Points(
            space.coarsest[None], scales[None], np.append(np.zeros(d), first + jitter)[None]
        )
        mode = climb(
            density, Mode(point, widths, 0), space.position if k else space.coarsest, scales
        )
        gaps = [
            np.abs(mode.point.coefficients - own.point.coefficients)[0] / mode.widths
            for own in found
        ]
        if mode.log_mass > -np.inf and not any((gap < _SAME).all() for gap in gaps):
            found.append(mode)
    return sorted((_settled(density, own, rng) for own in found), key=lambda own: -own.log_mass)


def has_rival(plan: Plan, modes: list[Mode], rng: np.random.Generator) -> bool:
    """Tell whether chains stay at a mode that is about as good as the one the plan was made for."""
    rivals = [own.point for own in modes[1:] if own.log_mass > modes[0].log_mass - _CLEAR]
    mover, likelihood = plan.mover, plan.mover.target.correction
    if not rivals:
        return False
    assert isinstance(likelihood, ModelApproximation)
    groupings, scales, positions = (
        np.concatenate(x).repeat(2, 0) for x in zip(*rivals, strict=True)
    )
    states, usual = mover.states(groupings, scales, rng), plan.pilots.states["error"]
    place(mover, states, likelihood.coefficients(positions))
    # The Gaussian underrates another mode by half its squared distance.
    for _ in range(_ESCAPE):
        states = states[states["error"] > usual.max() + usual.std() + 3]
        if len(states):
            plan.follower.step(states, rng)
    return bool(len(states))
