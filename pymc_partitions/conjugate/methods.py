"""The methods of `sample`, on arrays. Profiles are independent, so each is a task of its own."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing.ladder import Pilot
from pymc_partitions.annealing.schedule import run_chains
from pymc_partitions.annealing.weights import normalize, resample
from pymc_partitions.annealing.workers import Workers, checkpoint
from pymc_partitions.conjugate.exact import ExactSum
from pymc_partitions.conjugate.search.local import grow
from pymc_partitions.conjugate.search.rashomon import find_seeds, joint_set
from pymc_partitions.conjugate.smc.bridge import PartitionBridge
from pymc_partitions.conjugate.smc.moves import flip_chain
from pymc_partitions.conjugate.smc.scout import run_scout, second_opinion, with_search
from pymc_partitions.conjugate.smc.seeding import seeded_bridge
from pymc_partitions.conjugate.smc.start import Start
from pymc_partitions.conjugate.target import Target, count_cuts
from pymc_partitions.design import Layout
from pymc_partitions.partitions.rashomon import Seeds
from pymc_partitions.partitions.runs import Run, batches
from pymc_partitions.partitions.settings import Seeding, Settings

_FEW_CELLS = 1000


@dataclass(frozen=True)
class Job:
    """One partition's posterior, and the means to compute it."""

    layout: Layout
    targets: Sequence[Target]
    settings: Settings
    rng: np.random.Generator
    workers: Workers

    def per_profile(
        self, task: Callable[..., Any], label: str | None, *more: Iterable[Any]
    ) -> list:
        """Return `task(target, ..., rng)` for every profile."""
        arguments = zip(self.targets, *more, self.rng.spawn(len(self.targets)), strict=True)
        return self.workers.map((partial(task, *each) for each in arguments), label)

    def profile_settings(self) -> list[Settings]:
        """Give each profile its own columns of the user's seeds."""
        settings, seeds = self.settings, self.settings.seeding.seeds
        if seeds is None:
            return [settings] * len(self.targets)
        return [
            replace(settings, seeding=replace(settings.seeding, seeds=seeds[:, p.cuts].copy()))
            for p in self.layout.profiles
        ]


def run_method(method: str, job: Job) -> Run:
    runs = {"exact": _exact, "mcmc": _mcmc, "rashomon": _truncated, "pac_bayes": _truncated}
    return runs.get(method, _annealed)(method, job)


def _prepare(
    target: Target, settings: Settings, rng: np.random.Generator
) -> tuple[PartitionBridge, NDArray, Seeds, Pilot]:
    draws = settings.chains * settings.draws
    bridge, seeds, scout = seeded_bridge(target, settings.seeding, settings.moves, rng, draws)
    return bridge, settings.ladder.build(bridge, rng), seeds.shifted(target.log_constant), scout


def _annealed(method: str, job: Job) -> Run:
    prepared = job.per_profile(_prepare, "Seeding", job.profile_settings())
    bridges, ladders, seeds, scouts = zip(*prepared, strict=True)
    results, chains = run_chains(
        list(zip(bridges, ladders, strict=True)),
        draws=job.settings.draws,
        chains=job.settings.chains,
        smc=method == "smc",
        rng=job.rng,
        workers=job.workers,
        cheap_moves=job.layout.n_cells <= _FEW_CELLS,
    )
    particles, rungs = zip(*results, strict=True)
    states = [part.states for part in particles]
    log_weights = [part.log_weight for part in particles]
    opinions = job.per_profile(second_opinion, None, scouts, states, log_weights)
    log_weight = np.stack(log_weights, axis=1) + [target.log_constant for target in job.targets]
    group = particles[0].group.reshape(chains, -1)
    return Run(
        method,
        np.concatenate(states, axis=1).reshape(*group.shape, job.layout.n_cuts),
        log_weight.reshape(*group.shape, -1),
        group,
        seeds,
        ladders,
        rungs,
        opinions,
    )


def _unweighted(
    method: str, job: Job, states: Sequence[NDArray], group: NDArray, **more: Any
) -> Run:
    joined = np.concatenate(states, axis=1).reshape(*group.shape, job.layout.n_cuts)
    return Run(method, joined, np.zeros((*group.shape, len(states))), group, **more)


def _exact_profile(
    target: Target, settings: Settings, rng: np.random.Generator
) -> tuple[NDArray, Seeds]:
    states = ExactSum(target).draw(settings.chains * settings.draws, rng)
    return states, find_seeds(target, settings.seeding).shifted(target.log_constant)


def _exact(method: str, job: Job) -> Run:
    found = job.per_profile(_exact_profile, "Summing", job.profile_settings())
    states, seeds = zip(*found, strict=True)
    group = np.arange(len(states[0])).reshape(job.settings.chains, -1)
    return _unweighted(method, job, states, group, seeds=seeds)


def _flip_chains(target: Target, settings: Settings, rng: np.random.Generator) -> tuple[Any, ...]:
    start, seeding = Start.uniform(target), settings.seeding
    current = start.draw(settings.chains, rng)
    if seeding.epsilon is not None or seeding.seeds is not None:
        members = find_seeds(target, seeding).members
        current = members.states[resample(normalize(members.scores), settings.chains, rng)]
    n_cuts = count_cuts(target)
    flips = settings.flips or max(n_cuts, 1)
    states = np.empty((settings.tune + settings.draws, *current.shape), dtype=np.int8)
    step = max(1, 10**8 // (flips * settings.chains * (100 + 4 * target.cumulative.size)))
    for first in range(0, len(states), step):
        checkpoint()
        flip_chain(target, start.density, current, flips, states[first : first + step], rng)
    kept = states[settings.tune :].swapaxes(0, 1).reshape(settings.chains * settings.draws, n_cuts)
    opinion = second_opinion(target, run_scout(target, rng), kept, None, rng)
    return kept, with_search(target, opinion, find_seeds(target, Seeding()).members, kept)


def _mcmc(method: str, job: Job) -> Run:
    found = job.per_profile(_flip_chains, "Flipping", job.profile_settings())
    states, opinions = zip(*found, strict=True)
    group = batches(job.settings.chains, job.settings.draws)
    return _unweighted(method, job, states, group, opinions=opinions)


def _truncated(method: str, job: Job) -> Run:
    seeds = joint_set(job.layout, job.targets, job.settings.seeding, job.workers)
    members = seeds.members
    if method == "pac_bayes":
        members = grow(job.layout, job.targets, members, job.settings.n_grown)
    group = np.arange(len(members))[None]
    states, log_weight = members.states[None], members.scores[None, :, None]
    return Run(method, states, log_weight, group, [seeds], joint=True, truncated=True)
