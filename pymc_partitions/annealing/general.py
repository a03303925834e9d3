"""Seeded annealing for any finite model space."""

import math
import warnings
from collections.abc import Callable, Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_partitions.annealing.arguments import generator, one_of, whole_number
from pymc_partitions.annealing.health import MonteCarloWarning, WeightHealth
from pymc_partitions.annealing.ladder import read_ladder
from pymc_partitions.annealing.schedule import run_chains
from pymc_partitions.annealing.spaces import ModelSpace, SpaceBridge, as_states
from pymc_partitions.annealing.start import PAPER_SHARES, read_shares
from pymc_partitions.annealing.weights import log_sum, normalize
from pymc_partitions.annealing.workers import Workers


@dataclass(frozen=True, eq=False)
class Annealed:
    """A weighted sample of models, as :func:`anneal` returns it.

    Attributes
    ----------
    models : ndarray of shape (chain, draw)
        The models, as objects.
    log_weight : ndarray of shape (chain, draw)
        Their log importance weights.
    ladder : ndarray
        The inverse temperatures.
    log_evidence, log_evidence_se : float
        The log of the density's sum over the space, and its standard error.
    ess : float
        The effective sample size of the weights.
    seed_mass : float
        The posterior mass of the seeds.
    warnings : list of str
        Reasons to distrust the sample.
    """

    models: NDArray = field(repr=False)
    log_weight: NDArray = field(repr=False)
    ladder: NDArray = field(repr=False)
    log_evidence: float
    log_evidence_se: float
    ess: float
    seed_mass: float
    warnings: list[str]

    def probabilities(self) -> pd.Series:
        """Return the posterior probability of each sampled model, most probable first."""
        mass: dict[Hashable, float] = {}
        for model, weight in zip(self.models.flat, normalize(self.log_weight.ravel()), strict=True):
            mass[model] = mass.get(model, 0.0) + weight
        index = pd.Index(as_states(list(mass)), tupleize_cols=False, name="model")
        return pd.Series(mass.values(), index, name="probability").sort_values(ascending=False)

    def mean(self, function: Callable[[Any], Any] = np.asarray) -> NDArray:
        """Return the posterior mean of `function(model)`; by default, of the model as an array."""
        mass = self.probabilities()
        values = np.array([function(model) for model in mass.index], dtype=float)
        return np.tensordot(mass.to_numpy(), values, axes=1)[()]


def anneal(
    log_density: Callable[[Any], float],
    space: ModelSpace,
    seeds: Iterable[Any],
    *,
    draws: int = 1000,
    chains: int = 4,
    method: str = "ais",
    start: str | Mapping[str, float] | None = None,
    ladder: str | Sequence[float] | None = None,
    n_rungs: int | None = None,
    n_moves: int = 10,
    random_seed: Any = None,
    progressbar: bool = True,
) -> Annealed:
    """Sample a finite model space by annealing from a set of good models.

    The start mixes the seeds, their neighbours and the uniform distribution, so the estimates
    converge to the whole posterior whatever the seeds are.

    Parameters
    ----------
    log_density : callable
        Maps a model to its unnormalised log posterior, or ``-inf``. It is called once per model.
    space : ModelSpace
        The models' neighbours, a uniform draw, and their number.
    seeds : iterable
        Models of high posterior probability.
    draws, chains : int, default 1000 and 4
        The trajectories per chain, and the independent chains.
    method : {"ais", "smc"}, default "ais"
        Whether to resample between rungs.
    start : dict, optional
        The shares of ``"seeds"``, ``"ring"`` and ``"uniform"``; by default 0.7, 0.2 and 0.1.
    ladder, n_rungs : optional
        As in :func:`sample`.
    n_moves : int, default 10
        The Metropolis-Hastings steps between neighbours on each rung.
    random_seed : int or numpy.random.Generator, optional
        Makes the result repeatable.
    progressbar : bool, default True
        Whether to show progress.

    Returns
    -------
    Annealed
        The weighted models, the evidence and diagnostics.

    Examples
    --------
    >>> from pymc_partitions import BitVectors
    >>> fit = anneal(sum, BitVectors(3), [(1, 1, 1)], random_seed=1, progressbar=False)
    >>> fit.mean().round(1)
    array([0.7, 0.7, 0.7])
    """
    if not isinstance(space, ModelSpace):
        raise TypeError(
            f"`space` must be a `pmp.ModelSpace` or `pmp.BitVectors`, got {type(space).__name__}."
        )
    draws, chains = whole_number(draws, "draws"), whole_number(chains, "chains")
    smc = one_of(method, "method", ("ais", "smc")) == "smc"
    rule, rng = read_ladder(ladder, n_rungs), generator(random_seed)
    shares = read_shares(start) or PAPER_SHARES
    if shares.broad:
        raise ValueError(
            "Only partitions have a 'broad' part. Give its share to another in `start`."
        )
    density = _checked(log_density)
    members = list(dict.fromkeys(map(space._read, seeds)))
    if not members or min(map(density, members)) == -math.inf:
        raise ValueError("`seeds` must hold at least one model, and none with a density of zero.")

    bridge = SpaceBridge(space, density, members, shares, whole_number(n_moves, "n_moves"))
    rungs = rule.build(bridge, rng)
    # Python functions hold the GIL, so more threads would not help.
    with Workers(1, progressbar=progressbar) as workers:
        [(particles, _)], chains = run_chains(
            [(bridge, rungs)], draws=draws, chains=chains, smc=smc, rng=rng, workers=workers
        )
    log_weight, inside = particles.log_weight.reshape(chains, -1), set(members)
    if np.isneginf(log_weight).all():
        raise ValueError("Every draw had a density of zero. Give the seeds a share in `start`.")
    health = WeightHealth.of(
        log_weight,
        particles.group,
        np.array([model in inside for model in particles.states]),
        log_sum(np.array([density(member) for member in members])),
    )
    concerns = health.concerns("add seeds, or raise `n_rungs` or `n_moves`")
    for concern in concerns:
        warnings.warn(concern, MonteCarloWarning, stacklevel=2)
    return Annealed(
        particles.states.reshape(chains, -1),
        log_weight,
        rungs,
        health.log_evidence,
        health.log_evidence_se,
        health.ess,
        health.seed_mass,
        concerns,
    )


def _checked(log_density: Callable[[Any], float]) -> Callable[[Any], float]:
    if not callable(log_density):
        raise TypeError(f"`log_density` must be a function, got {type(log_density).__name__}.")

    @cache
    def density(model: Hashable) -> float:
        value = float(log_density(model))
        if not value < math.inf:
            raise ValueError(
                f"`log_density` returned {value} for {model!r}. Return a finite number, or -inf "
                "for an impossible model."
            )
        return value

    return density
