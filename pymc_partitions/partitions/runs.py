"""What a method or a step returns, and the conversion of weights to equal-weight draws."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing.driver import Rungs
from pymc_partitions.annealing.weights import effective_size, log_mean, normalize, resample
from pymc_partitions.annealing.workers import Workers
from pymc_partitions.design import Layout
from pymc_partitions.partitions.rashomon import Seeds


class Part(NamedTuple):
    """The cuts and cells that share a column of weights: a profile's, or all if they are joint."""

    label: str
    cuts: slice
    cells: slice


JOINT = "joint"


def weighted_parts(layout: Layout, joint: bool) -> list[Part]:
    if joint:
        return [Part(JOINT, slice(0, layout.n_cuts), slice(0, layout.n_cells))]
    return [Part(profile.label, profile.cuts, profile.cells) for profile in layout.profiles]


class Opinion(NamedTuple):
    """The unseeded run's log evidence, and its largest proven gap in a cell mean, in sds."""

    log_evidence: float
    gap: float


class StepStats(NamedTuple):
    """What annealing saw: summed over profiles, but for the smallest `ess`."""

    log_weight: float
    ess: float
    log_posterior: float

    @classmethod
    def of(cls, log_weight: NDArray) -> "StepStats":
        return cls(log_mean(log_weight), effective_size(log_weight), np.nan)

    @classmethod
    def join(cls, parts: Sequence[tuple[float, float, float]]) -> "StepStats":
        log_weight, ess, log_posterior = zip(*parts, strict=True)
        return cls(sum(log_weight), min(ess), sum(log_posterior))


@dataclass(frozen=True)
class Run:
    """Weighted partitions. Each sequence is empty, or has an entry per weighted part."""

    method: str
    states: NDArray  # (chain, draw, cut)
    log_weight: NDArray  # (chain, draw, part)
    group: NDArray  # (chain, draw); different groups are independent, or nearly so in a chain
    seeds: Sequence[Seeds] = ()
    ladders: Sequence[NDArray] = ()
    rungs: Sequence[Rungs] = ()
    opinions: Sequence[Opinion] = ()
    joint: bool = False  # one weight for all profiles together
    truncated: bool = False  # a listed set, weighted by log p(y, partition), and not a sample
    # More arrays to store, with their dims; "cut" and "cell" stand for the partition's own.
    tables: Mapping[str, tuple[tuple[str, ...], NDArray]] = field(default_factory=dict)


def batches(chains: int, draws: int) -> NDArray:
    """Group Markov draws into stretches long enough to be nearly independent."""
    per_chain = max(1, min(round(np.sqrt(draws) / 2), 25))
    return np.arange(chains)[:, None] * per_chain + np.arange(draws) * per_chain // draws


def equal_weight(
    run: Run, layout: Layout, chains: int, draws: int, rng: np.random.Generator, workers: Workers
) -> NDArray:
    """Return (chain, draw, cut) partitions that need no weights."""
    if run.truncated:
        weight = normalize(run.log_weight.ravel())
        return run.states[0, rng.choice(len(weight), size=(chains, draws), p=weight)]
    if not run.ladders:
        return run.states
    states, parts = np.empty_like(run.states), weighted_parts(layout, run.joint)

    def fill(chain: int, stream: np.random.Generator) -> None:
        for part, log_weight in zip(parts, run.log_weight[chain].T, strict=True):
            chosen = resample(normalize(log_weight), len(log_weight), stream)
            states[chain, :, part.cuts] = run.states[chain, chosen, part.cuts]

    workers.map([partial(fill, *task) for task in enumerate(rng.spawn(len(states)))], local=True)
    return states
