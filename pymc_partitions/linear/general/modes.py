"""Where a model's posterior lies, and whether it has a second mode that the moves cannot reach.

A *climb* fits independent Normals to the coefficients and the unknowns, under one partition, by
variational inference on a few fixed points (Giordano, Ingram and Broderick, "Black box variational
inference with a deterministic objective"). Unlike the highest point, that does not fall into the
neck of a funnel, and its bound on the evidence compares modes.

Climbs begin at scattered values under the finest partition, and once under the coarsest, where
another unknown may stand in for the cuts. Each then takes the partition that its Gaussian prefers,
and climbs again. The sampler is fitted to the best. Chains from the others must reach it.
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

_PAIRS = 4  # of opposite draws in a climb
_STARTS = 3  # under the finest partition
_ROUNDS, _ITERATIONS = 6, 30  # a round ends by rescaling to the sds that it found
_SETTLED = 0.5  # the gain of a round
_SAME = 4.0  # in conditional sds, on every unknown
_CLEAR = 10.0  # the bounds are rough, so a smaller gap does not settle which mode counts
_ESCAPE = 20  # steps that a chain gets to leave a rival


@dataclass(frozen=True)
class Mode:
    """The positions of a few `draws` of one state; their entries' sds; and the log mass there."""

    draws: Points
    widths: NDArray
    log_mass: float

    @property
    def center(self) -> NDArray:
        return self.draws.coefficients.mean(axis=0)


class _Bound:
    """Minus the evidence's lower bound, under one partition and its scales.

    Its coordinates are the coefficients' standard Normal numbers, followed by the unknowns.
    """

    def __init__(self, density: Density, grouping: NDArray, scales: NDArray) -> None:
        self._d = d = density.predictor.size
        signs = np.random.default_rng(0).choice((-1.0, 1.0), (_PAIRS, d + sum(density.sizes)))
        self._signs = np.vstack([signs, -signs])
        self.state = grouping[None].repeat(2 * _PAIRS, 0), scales[None].repeat(2 * _PAIRS, 0)
        self._read, self.sds = density.bound(*self.state), density.sds(*self.state)[0]
        self._per_number = density.coefficients(grouping[None].repeat(d, 0), np.diag(self.sds))

    def positions(self, mean: NDArray, width: NDArray) -> NDArray:
        values = mean + width * self._signs
        return np.hstack([values[:, : self._d] @ self._per_number, values[:, self._d :]])

    def at(self, mean: NDArray, width: NDArray) -> tuple[float, NDArray, NDArray]:
        """Return it, with its slopes in the means and in the log widths."""
        d, (heights, slopes) = self._d, self._read(self.positions(mean, width))[:2]
        numbers = mean[:d] + width[:d] * self._signs[:, :d]
        slopes[:, :d] = slopes[:, :d] @ self._per_number.T - numbers
        height = np.mean(heights - np.vecdot(numbers, numbers) / 2) + np.log(width).sum()
        return -height, -slopes.mean(axis=0), -1 - width * (slopes * self._signs).mean(axis=0)

    def lowered(
        self, mean: NDArray, width: NDArray, first: float
    ) -> tuple[NDArray, NDArray, float]:
        """Take a round of steps from where it is `first`."""
        n, ceiling = len(mean), first + abs(first) + 100

        def cost(x: NDArray) -> tuple[float, NDArray]:
            value, by_mean, by_width = self.at(mean + width * x[:n], width * np.exp(x[n:]))
            slope = np.append(width * by_mean, by_width)
            # Just above the start, so that the line search backs away by a sensible step.
            is_sound = value < ceiling and np.isfinite(slope).all()
            return (value, slope) if is_sound else (ceiling, 0 * x)

        options = {"maxiter": _ITERATIONS, "ftol": 1e-3 / (abs(first) + 1)}
        found = minimize(cost, np.zeros(2 * n), jac=True, method="L-BFGS-B", options=options)
        return mean + width * found.x[:n], width * np.exp(found.x[n:]), found.fun


@np.errstate(all="ignore")
def climb(density: Density, position: NDArray, widths: NDArray, *state: NDArray) -> Mode:
    """Climb from a position whose entries have about these sds, under a grouping and scales."""
    bound, d = _Bound(density, *state), density.predictor.size
    groupings, scales = (x[:1] for x in bound.state)
    leads, mean, width = density.leads(groupings)[0], position.copy(), widths.copy()
    mean[:d] = leads * density.departures(groupings, position[None])[0] / bound.sds
    width[:d] = np.where(leads, np.minimum(width[:d] / bound.sds, 1), 1)
    best = np.inf
    for _ in range(_ROUNDS):
        checkpoint()
        if not (first := bound.at(mean, width)[0]) < np.inf:
            width /= 30
            continue
        mean, width, best = bound.lowered(mean, width, first)
        if first - best < _SETTLED:
            break
    draws = Points(*bound.state, bound.positions(mean, width))
    prior = scale_prior(density.predictor, density.scales, groupings, scales)
    prior += density.prior.log_density(groupings)
    return Mode(draws, np.append(width[:d] * bound.sds, width[d:]), float(prior[0] - best))


def approximated(density: Density, mode: Mode) -> Target:
    likelihood = ModelApproximation.at(density, mode.draws, mode.widths)
    return Target.approximating(likelihood, density.prior)


def _settled(density: Density, mode: Mode, rng: np.random.Generator) -> Mode:
    """Climb again, under the partition and the scales that the mode's Gaussian prefers."""
    target = approximated(density, mode)
    mover, states = spread_out(target.gaussian, tuning.PILOTS[0], rng)
    with Workers(1) as workers:
        history = Team(rng, workers, 1).run(partial(walk, mover, Sweep()), states, tuning.SETTLING)
    best = history[0].ravel()[np.argmax(history[0]["score"])]
    other = climb(
        ModelApproximation.of(target).density,
        mode.center,
        mode.widths,
        best["grouping"],
        best["scales"],
    )
    return other if other.log_mass > mode.log_mass else mode


def find_modes(density: Density, first: NDArray, rng: np.random.Generator) -> list[Mode]:
    """Return the modes, best first, that climbs find from near the `first` unknowns."""
    space, d = density.predictor.groupings, density.predictor.size
    # Large steps, lest a tight prior hold the climb far from the data.
    scales, found = density.scales.typical + tuning.LOOSER, list[Mode]()
    widths = 0.01 * np.append(density.sds(space.position[None], scales[None]), 1 + 0 * first)
    for k in range(1 + _STARTS if len(first) else 2):
        jitter = (k > 1) * rng.uniform(-1, 1, len(first))
        position = np.append(np.zeros(d), first + jitter)
        mode = climb(density, position, widths, space.position if k else space.coarsest, scales)
        gaps = [np.abs(mode.center - own.center) / mode.widths for own in found]
        if mode.log_mass > -np.inf and not any((gap < _SAME).all() for gap in gaps):
            found.append(mode)
    return sorted((_settled(density, own, rng) for own in found), key=lambda own: -own.log_mass)


def has_rival(plan: Plan, modes: list[Mode], rng: np.random.Generator) -> bool:
    """Tell whether chains stay at a mode that is about as good as the one the plan was made for."""
    rivals = [own.draws for own in modes[1:] if own.log_mass > modes[0].log_mass - _CLEAR]
    mover, likelihood = plan.mover, ModelApproximation.of(plan.mover.target)
    if not rivals:
        return False
    groupings, scales, positions = (np.concatenate(x)[::2] for x in zip(*rivals, strict=True))
    states, usual = mover.states(groupings, scales, rng), plan.pilots.states["error"]
    place(mover, states, likelihood.coefficients(positions))
    # The Gaussian underrates another mode by half its squared distance.
    for _ in range(_ESCAPE):
        states = states[states["error"] > usual.max() + usual.std() + 3]
        if len(states):
            plan.follower.step(states, rng)
    return bool(len(states))
