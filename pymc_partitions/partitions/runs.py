"""What a method returns, and its conversion to equal-weight draws."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing.driver import Rungs
from pymc_partitions.annealing.weights import normalize, resample
from pymc_partitions.annealing.workers import Workers, checkpoint
from pymc_partitions.design import Layout
from pymc_partitions.partitions.conditional import draw_means
from pymc_partitions.partitions.scouting import Opinion
from pymc_partitions.partitions.seeding import Seeds
from pymc_partitions.partitions.target import Target

TRUNCATED = ("rashomon", "pac_bayes")
_VALUES_PER_TASK = 2**20


@dataclass(frozen=True)
class Run:
    """Weighted partitions. The optional fields have an entry per profile, or one if joint."""

    method: str
    states: NDArray  # (chain, draw, cut)
    log_weight: NDArray  # (chain, draw, profile); a truncated set has one joint column
    group: NDArray  # (chain, draw); different groups are independent, or nearly so in a chain
    seeds: Sequence[Seeds] = ()
    ladders: Sequence[NDArray] = ()
    rungs: Sequence[Rungs] = ()
    opinions: Sequence[Opinion] = ()


def batches(chains: int, draws: int) -> NDArray:
    """Group Markov draws into stretches long enough to be nearly independent."""
    per_chain = max(1, min(round(np.sqrt(draws) / 2), 25))
    return np.arange(chains)[:, None] * per_chain + np.arange(draws) * per_chain // draws


def equal_weight(
    run: Run, layout: Layout, chains: int, draws: int, rng: np.random.Generator, workers: Workers
) -> NDArray:
    """Return (chain, draw, cut) partitions that need no weights."""
    if run.method in TRUNCATED:
        weight = normalize(run.log_weight.ravel())
        return run.states[0, rng.choice(len(weight), size=(chains, draws), p=weight)]
    if not run.ladders:
        return run.states
    states = np.empty_like(run.states)

    def fill(chain: int, stream: np.random.Generator) -> None:
        for profile, log_weight in zip(layout.profiles, run.log_weight[chain].T, strict=True):
            chosen = resample(normalize(log_weight), len(log_weight), stream)
            states[chain, :, profile.cuts] = run.states[chain, chosen, profile.cuts]

    workers.map([partial(fill, *task) for task in enumerate(rng.spawn(len(states)))], local=True)
    return states


def widen(states: NDArray, workers: Workers) -> NDArray:
    """Give draws PyMC's integer type. In a long run, touching the new memory is worth sharing."""
    wide = np.empty(states.shape, dtype=np.int64)
    workers.map([partial(np.copyto, *pair) for pair in zip(wide, states, strict=True)], local=True)
    return wide


def sample_means(
    layout: Layout,
    targets: Sequence[Target],
    states: NDArray,
    rng: np.random.Generator,
    workers: Workers,
) -> NDArray:
    """Draw the cell means for each row of `states`."""
    means = np.empty((len(states), layout.n_cells))

    def fill(rows: slice, stream: np.random.Generator) -> None:
        for profile, target in zip(layout.profiles, targets, strict=True):
            checkpoint()
            own = np.ascontiguousarray(states[rows, profile.cuts])
            draw_means(target, own, means[rows], profile.cells.start, stream)

    step = max(1, min(_VALUES_PER_TASK * len(targets) // layout.n_cells, 2000))
    blocks = [slice(first, first + step) for first in range(0, len(states), step)]
    tasks = [partial(fill, *task) for task in zip(blocks, rng.spawn(len(blocks)), strict=True)]
    workers.map(tasks, local=True)
    return means
