"""The methods of `sample`, on arrays. Profiles share their scales, so weights are joint.

Annealing takes four stages. Pilot chains find where the posterior lies. The best partitions near
them are the seeds, about which a start is fitted. Trajectories then climb from that start to the
posterior, gathering weights. Last, short chains follow the resampled trajectories, and go on for
longer if they have not mixed. If they are far from that, or the weights are very uneven, the start
was poor: the run then serves as the pilot of another.
"""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import NoReturn

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.annealing import driver
from pymc_partitions.annealing.weights import log_mean, log_sum
from pymc_partitions.annealing.workers import Workers
from pymc_partitions.linear import tuning
from pymc_partitions.linear.exact import Listing, exact_effort
from pymc_partitions.linear.smc.blocks import Block, Draws, Plan, extend_block, run_block
from pymc_partitions.linear.smc.mixing import FIT_GOAL, Goal, began_badly, next_growth
from pymc_partitions.linear.smc.pilot import run_pilots
from pymc_partitions.linear.smc.seeding import Seeded, find_seeds, seeded_start
from pymc_partitions.linear.smc.start import keys
from pymc_partitions.linear.target import Target
from pymc_partitions.partitions.ranking import Ranked, rank
from pymc_partitions.partitions.rashomon import DEFAULT_MAX_SIZE, Seeds, close_set, search_limits
from pymc_partitions.partitions.runs import Run
from pymc_partitions.partitions.settings import Seeding, Settings, StepSettings

_log = logging.getLogger("pymc.partitions")

# Listed partitions less probable than this are not stored.
_NEGLIGIBLE = math.log(1e-9)


def check_method(method: str, target: Target) -> None:
    if method not in ("ais", "smc", "exact"):
        raise ValueError(
            f"`method={method!r}` is a comparator for the paper's model, with fixed scales. This "
            "model has unknown scales: use 'ais', 'smc' or 'exact'."
        )
    if method == "exact" and exact_effort(target) > tuning.MOST_EXACT:
        cause = (
            "needs Normal rows with one sigma"
            if target.correction or target.mixture
            else f"sums over every partition and a grid of {len(target.scales.names)} scales, "
            "which is past its limit of work for this design"
        )
        raise ValueError(f"`method='exact'` {cause}. Use `method='ais'`.")


def prepare(
    target: Target, settings: Settings | StepSettings, rng: np.random.Generator, workers: Workers
) -> tuple[Plan, Seeded]:
    """Run the pilots, find the seeds, fit the start, and plan the ladder and the moves."""
    seeding, given = settings.seeding, None
    if settings.moves.flip:
        raise ValueError("`move='flip'` is for the paper's model, with fixed scales. Leave it out.")
    if seeding.seeds is not None:
        # Any effects begin as one pool.
        cuts = np.pad(
            seeding.seeds, ((0, 0), (0, target.groupings.n_cuts - seeding.seeds.shape[1]))
        )
        if not target.groupings.are_permissible(cuts).all():
            raise ValueError(
                "Some `seeds` pool two unordered levels with a third but not with each other. "
                "Take them from a result's `posterior`."
            )
        given = target.groupings.from_cuts(cuts)
    pilots = run_pilots(target, rng, workers)
    seeds = find_seeds(pilots, seeding.epsilon, seeding.max_size, given)
    start = seeded_start(pilots, seeds, seeding.shares)
    return Plan.of(pilots, start, settings.ladder, settings.moves.n, rng), seeds


@dataclass(frozen=True)
class Drawn:
    """A run for each partition, and the equal-weight draws, chain after chain."""

    runs: list[Run]
    draws: Draws


@dataclass(frozen=True)
class Annealed(Drawn):
    """The `plan` would make such draws again."""

    plan: Plan
    divergent_share: float


def anneal(
    method: str,
    target: Target,
    settings: Settings,
    rng: np.random.Generator,
    workers: Workers,
    goal: Goal = FIT_GOAL,
    bases: Sequence[int] = (0,),
) -> Annealed:
    """Return the runs of the partitions of these `bases`."""
    plan, seeded = prepare(target, settings, rng, workers)
    run = partial(_run_blocks, smc=method == "smc", settings=settings, rng=rng, workers=workers)
    (blocks, chains), retries = run(plan), tuning.RETRIES
    draws, wanted = Draws.join([block.draws for block in blocks]), settings.chains * settings.draws
    while len(draws.scales) == wanted:
        growth = next_growth(plan, draws, chains, goal)
        again = retries and plan.stretch == 1 and began_badly(plan, blocks, wanted, chains, growth)
        if growth == 1 and not again:
            break
        try:
            better = plan.refitted(draws, np.concatenate([block.states for block in blocks]), rng)
            if again:
                (blocks, chains), plan, retries = run(better), better, retries - 1
            else:
                plan = replace(plan, follower=better.follower, stretch=plan.stretch * growth)
                streams = zip(blocks, rng.spawn(len(blocks)), strict=True)
                tasks = [partial(extend_block, plan, block, growth, own) for block, own in streams]
                blocks = workers.map(tasks, f"Mixing, {plan.stretch:.1f} times as long")
        except KeyboardInterrupt:
            _log.warning("Interrupted: returning the earlier draws, which had mixed less.")
            break
        draws = Draws.join([block.draws for block in blocks])
    runs = [_describe(method, plan, seeded, blocks, draws, chains, basis) for basis in bases]
    diverged, made = (
        sum(block.states[k].sum() for block in blocks) for k in ("diverged", "trajectories")
    )
    return Annealed(runs, draws, plan, diverged / max(made, 1))


def _run_blocks(
    plan: Plan, smc: bool, settings: Settings, rng: np.random.Generator, workers: Workers
) -> tuple[list[Block], int]:
    """Return the blocks, chain after chain, and the number of chains; Ctrl-C leaves fewer."""
    chains, n_rounds = settings.chains, math.ceil(settings.draws / tuning.BLOCK)
    sizes = np.diff(np.arange(n_rounds + 1) * settings.draws // n_rounds).repeat(chains).tolist()
    # Cheap steps take less time than their calls, which hold the GIL. So chains share those.
    climbing = plan.effort * plan.trajectories(sizes[0])
    call, together = max(climbing, plan.follower.effort * plan.followed(sizes[0])), 1
    while n_rounds == 1 and chains % (2 * together) == 0 and call * together**5 < tuning.SHORT_CALL:
        together *= 2
    streams = zip(sizes[::together], rng.spawn(len(sizes) // together), strict=True)
    tasks = [partial(run_block, plan, size, smc, stream, together) for size, stream in streams]
    chains //= together
    done: list[Block] = []
    try:
        workers.extend(done, tasks, "Annealing")
    except KeyboardInterrupt:
        if not done:
            raise
        chains = min(chains, len(done))
        del done[len(done) - len(done) % chains :]
        _log.warning("Interrupted: returning the draws that were finished.")
    return [block for chain in range(chains) for block in done[chain::chains]], chains * together


def _describe(
    method: str,
    plan: Plan,
    seeded: Seeded,
    blocks: list[Block],
    draws: Draws,
    chains: int,
    basis: int,
) -> Run:
    """Return the weights and seeds as those of one basis's partition."""
    particles, rungs = driver.join([(block.particles, block.rungs) for block in blocks])
    # Each particle fills the places of several draws, and shares its weight among them.
    n, n_draws, target = len(particles.group), len(draws.scales), plan.mover.target
    own = np.arange(n_draws) * n // n_draws
    log_weight = (particles.log_weight + np.log(n_draws / n / np.bincount(own)))[own]
    # Seeds were scored at fixed scales. Their mass is what the draws put on them.
    level = log_mean(log_weight) + math.log(max(seeded.share_of(draws.groupings), 0.5 / n_draws))
    members = _merged(
        target, seeded.groupings, seeded.scores - log_sum(seeded.scores) + level, basis
    )
    states = _cuts(target, particles.states["grouping"], basis)[own]
    return Run(
        method,
        states.reshape(chains, n_draws // chains, states.shape[1]),
        log_weight.reshape(chains, -1, 1),
        particles.group[own].reshape(chains, -1),
        [Seeds(members, seeded.certified, seeded.epsilon)],
        [plan.ladder],
        [rungs],
        joint=True,
    )


def _cuts(target: Target, groupings: NDArray, basis: int = 0) -> NDArray:
    levels = target.predictor.levels[basis]
    return target.predictor.bases[basis].groupings.to_cuts(groupings[:, levels] - levels.start)


def _merged(target: Target, groupings: NDArray, scores: NDArray, basis: int = 0) -> Ranked:
    """Rank one partition's states, with those of any others summed out."""
    own = keys(groupings[:, target.predictor.levels[basis]])
    _, first, member = np.unique(own, return_index=True, return_inverse=True)
    total = np.full(len(first), -np.inf)
    np.logaddexp.at(total, member, scores)
    return rank(_cuts(target, groupings[first], basis), total)


def refuse_listing() -> NoReturn:
    raise ValueError(
        "With unknown scales, the Rashomon set is known only where `method='exact'` can run. Use "
        "`pmp.top_partitions` on a result, or its `annealing` group's `seeds`."
    )


def listed_set(listing: Listing, seeding: Seeding) -> Seeds:
    """Return the Rashomon set of log p(y, partition), with the scales summed out."""
    ranked = _merged(listing.target, listing.groupings, listing.log_posteriors())
    size = seeding.max_size or DEFAULT_MAX_SIZE
    ranked = rank(ranked.states, ranked.scores, *search_limits(seeding.epsilon, size))
    return Seeds(*close_set([(ranked, True)], seeding.epsilon, size))


def sum_up(
    target: Target, center: float, settings: Settings, rng: np.random.Generator, workers: Workers
) -> Drawn:
    listing, shape = Listing.of(target, workers), (settings.chains, settings.draws)
    draws, (weight, mean, sd) = listing.draw(math.prod(shape), rng), listing.mixture()
    listed = _merged(target, listing.groupings, listing.log_posteriors())
    scores, states = listed.scores, _cuts(target, draws.groupings)
    kept = scores > listing.log_evidence + _NEGLIGIBLE
    tables: dict[str, tuple[tuple[str, ...], NDArray]] = {
        "listed": (("member", "cut"), listed.states[kept]),
        "listed_log_posterior": (("member",), scores[kept]),
        "mixture_weight": (("component",), weight),
        "mixture_mean": (("component", "cell"), center + mean),
        "mixture_sd": (("component", "cell"), sd),
    }
    run = Run(
        "exact",
        states.reshape(*shape, states.shape[1]),
        np.full((*shape, 1), listing.log_evidence),
        np.arange(math.prod(shape)).reshape(shape),
        [listed_set(listing, settings.seeding)],
        joint=True,
        tables=tables,
    )
    return Drawn([run], draws)
