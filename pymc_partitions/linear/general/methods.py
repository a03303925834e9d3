"""The sampler of `fit`, run on a model's density."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing.workers import Workers
from pymc_partitions.linear import methods
from pymc_partitions.linear.general.approximation import ModelApproximation
from pymc_partitions.linear.general.density import Density
from pymc_partitions.linear.general.modes import approximated, find_modes, has_rival
from pymc_partitions.linear.likelihood import Points
from pymc_partitions.linear.smc.blocks import Draws, Plan
from pymc_partitions.linear.smc.mixing import Goal
from pymc_partitions.linear.smc.warmup import place
from pymc_partitions.partitions.settings import Settings


def draws_of(plan: Plan, draws: Draws) -> tuple[Density, Points]:
    """Return the density that made some draws, and those draws with their unknowns."""
    own = ModelApproximation.of(plan.mover.target)
    return own.density, Points(draws.groupings, draws.scales, own.positions(draws.coefficients))


def _unknowns(plan: Plan, draws: Draws) -> NDArray:
    density, points = draws_of(plan, draws)
    return points.coefficients[:, density.predictor.size :]


def anneal_density(
    density: Density,
    first: NDArray,
    method: str,
    settings: Settings,
    rng: np.random.Generator,
    workers: Workers,
) -> methods.Annealed:
    """Return a run for each partition. The search for modes begins at the `first` unknowns."""
    if not (modes := find_modes(density, first, rng)):
        raise ValueError(
            "The model has no finite log density and gradient near its initial point. Find the "
            "cause with `model.debug()`, or set `initval` where the model is defined."
        )
    firsts = [[own.partition for own in density.means].index(k) for k in range(len(density.priors))]
    # PyMC and ArviZ complain of an R-hat above 1.01, which chance gives at an ESS of 400.
    goal = Goal(600, 0.15, 0.008, _unknowns)
    drawn = methods.anneal(
        method, approximated(density, modes[0]), settings, rng, workers, goal, firsts
    )
    tables = {
        "divergent_share": ((), np.array(drawn.divergent_share)),
        "rival_mode": ((), np.array(has_rival(drawn.plan, modes, rng), dtype=np.int8)),
    }
    return replace(drawn, runs=[replace(run, tables=tables) for run in drawn.runs])


def step_from(plan: Plan, read: Callable[[Density], Points], rng: np.random.Generator) -> Draws:
    """Take one step on the last rung from the position that is `read`."""
    own, mover = ModelApproximation.of(plan.mover.target), plan.mover
    groupings, scales, position = read(own.density)
    states = mover.states(groupings, scales, rng)
    states["turn"] = rng.random()
    place(mover, states, own.coefficients(position))
    drawn = plan.follower.step(states, rng, 1)
    assert drawn is not None
    return Draws(states["grouping"], states["scales"], drawn[:, 0], states["strata"])
