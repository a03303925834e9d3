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
from pymc_partitions.conjugate.smc.seeding import seeded_bridge
from pymc_partitions.conjugate.smc.start import PoolStart
from pymc_partitions.conjugate.smc.unseeded import run_unseeded, second_opinion, with_search
from pymc_partitions.conjugate.target import PoolTarget, count_cuts
from pymc_partitions.design import Layout
from pymc_partitions.partitions.rashomon import Seeds
from pymc_partitions.partitions.runs import Run, batches
from pymc_partitions.partitions.settings import Seeding, Settings

_FEW_CELLS = 1000


@dataclass(frozen=True)
class Job:
    """One partition's posterior, and the means to compute it."""

    layout: Layout
    targets: Sequence[PoolTarget]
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
    return runs.get(method, anneal)(method, job)


def anneal(method: str, job: Job) -> Run:
    """Sample each profile's partitions by annealing from its Rashomon set.

    Importance sampling from the best partitions alone would miss the mass around them. So they
    only shape a *start* that can be drawn from and evaluated. Particles go from there through
    start^(1 - beta) * posterior^beta, and gather weights that correct for any start.
    """
    settings, cheap = job.settings, job.layout.n_cells <= _FEW_CELLS
    # 1. Find the seeds, fit the start and place the rungs. All are then fixed.
    plans = job.per_profile(_plan, "Seeding", job.profile_settings())
    bridges, ladders, seeds, pilots = zip(*plans, strict=True)
    # 2. On each rung, weigh the particles and move them; "smc" also resamples.
    results, chains = run_chains(
        list(zip(bridges, ladders, strict=True)),
        draws=settings.draws,
        chains=settings.chains,
        smc=method == "smc",
        rng=job.rng,
        workers=job.workers,
        cheap_moves=cheap,
    )
    particles, rungs = zip(*results, strict=True)
    # 3. Weights cannot show a mode that no particle reached, so ask a run without seeds.
    states, log_weights = [p.states for p in particles], [p.log_weight for p in particles]
    opinions = job.per_profile(second_opinion, None, pilots, states, log_weights)
    # 4. With the targets' constants, each profile's mean weight estimates its evidence.
    log_weight = np.stack(log_weights, axis=1) + [target.log_constant for target in job.targets]
    group = particles[0].group.reshape(chains, -1)
    joined, log_weight = _join(job, states, group), log_weight.reshape(*group.shape, -1)
    return Run(method, joined, log_weight, group, seeds, ladders, rungs, opinions)


def _plan(
    target: PoolTarget, settings: Settings, rng: np.random.Generator
) -> tuple[PartitionBridge, NDArray, Seeds, Pilot]:
    draws = settings.chains * settings.draws
    bridge, seeds, pilot = seeded_bridge(target, settings.seeding, settings.moves, rng, draws)
    return bridge, settings.ladder.build(bridge, rng), seeds.shifted(target.log_constant), pilot


def _join(job: Job, states: Sequence[NDArray], group: NDArray) -> NDArray:
    """Put the profiles' cuts side by side, as (chain, draw, cut)."""
    return np.concatenate(states, axis=1).reshape(*group.shape, job.layout.n_cuts)


def _unweighted(
    method: str, job: Job, states: Sequence[NDArray], group: NDArray, **more: Any
) -> Run:
    log_weight = np.zeros((*group.shape, len(states)))
    return Run(method, _join(job, states, group), log_weight, group, **more)


def _exact_profile(
    target: PoolTarget, settings: Settings, rng: np.random.Generator
) -> tuple[NDArray, Seeds]:
    states = ExactSum(target).draw(settings.chains * settings.draws, rng)
    return states, find_seeds(target, settings.seeding).shifted(target.log_constant)


def _exact(method: str, job: Job) -> Run:
    found = job.per_profile(_exact_profile, "Summing", job.profile_settings())
    states, seeds = zip(*found, strict=True)
    group = np.arange(len(states[0])).reshape(job.settings.chains, -1)
    return _unweighted(method, job, states, group, seeds=seeds)


def _flip_chains(
    target: PoolTarget, settings: Settings, rng: np.random.Generator
) -> tuple[Any, ...]:
    start, seeding = PoolStart.uniform(target), settings.seeding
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
    opinion = second_opinion(target, run_unseeded(target, rng), kept, None, rng)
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
