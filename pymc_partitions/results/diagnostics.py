"""How far a result can be trusted, and what to change if it cannot."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np

from pymc_partitions.annealing import weights
from pymc_partitions.annealing.health import MIN_ESS, RIVAL_MODE, WeightHealth, are_too_uneven
from pymc_partitions.annealing.weights import effective_size, log_sum
from pymc_partitions.annealing.workers import Workers
from pymc_partitions.design.labels import plural
from pymc_partitions.partitions.keys import is_among
from pymc_partitions.partitions.runs import Opinion
from pymc_partitions.results.compat import pareto_k
from pymc_partitions.results.convergence import SCREENED, judge_chains
from pymc_partitions.storage.reading import Result

_HARDER = "use the default `move` and `start`, and raise `n_rungs`"
# Gaps in a cell mean, in posterior sds.
_MAX_CHAIN_SPREAD, _MAX_UNSEEDED_GAP = 0.2, 0.15
# A mean with fewer draws above it is an accident of the largest.
_TAIL = 0.025
# So it is if one draw makes this share of the variance.
_ONE_DRAW = 1 / 3
_MAX_DIVERGENT = 0.01
_MAX_NAMED = 3
_YES_NO = {True: "yes", False: "no", None: ""}


@dataclass(frozen=True, repr=False)
class Diagnostics:
    """What :func:`diagnostics` finds. A figure that a method does not have is NaN.

    Attributes
    ----------
    method : str
        The method of :func:`sample`, or ``"pm.sample"``.
    log_evidence, log_evidence_se : float
        log p(y) and its Monte Carlo error. For a truncated result, the set's own share of it.
    ess, ess_ratio : float
        The effective sample size and its ratio to the draws: of the worst profile's weights, or of
        a Markov chain's worst quantity.
    log_weight_variance, pareto_k : float
        The worst profile's variance of log weights and tail index. Tied weights have no index.
    seed_mass : float
        The posterior probability that every profile's partition is a seed.
    r_hat : float
        The chains' worst disagreement on a cell mean; for Markov chains also on the number of
        pools, the log posterior and the model's other variables.
    truncated : bool
        Whether the method leaves out part of the posterior.
    warnings : list of str
        Reasons to distrust the result, each with what to change.
    certified : bool or None
        Whether the seeds are proved to be the whole Rashomon set, in every profile. None if the
        result has no seeds.
    unseen_bound : float
        No partition outside the seeds has a log posterior more than this above the best seed's,
        in any profile. Below zero, it proves that the best partition is a seed.
    """

    method: str
    log_evidence: float = np.nan
    log_evidence_se: float = np.nan
    ess: float = np.nan
    ess_ratio: float = np.nan
    log_weight_variance: float = np.nan
    pareto_k: float = np.nan
    seed_mass: float = np.nan
    r_hat: float = np.nan
    truncated: bool = False
    warnings: list[str] = field(default_factory=list)
    certified: bool | None = None
    unseen_bound: float = np.nan

    def __repr__(self) -> str:
        error = f" +- {self.log_evidence_se:.3f}" if self.log_evidence_se > 0 else ""
        figures = [
            ("log evidence", self.log_evidence, f"{self.log_evidence:.3f}{error}"),
            ("effective sample size", self.ess, f"{self.ess:,.0f} ({self.ess_ratio:.0%})"),
            (
                "variance of log weights",
                self.log_weight_variance,
                f"{self.log_weight_variance:.3g}",
            ),
            ("Pareto k", self.pareto_k, f"{self.pareto_k:.2f}"),
            ("mass of the seeds", self.seed_mass, f"{self.seed_mass:.3g}"),
            ("seeds certified", np.nan if self.certified is None else 0, _YES_NO[self.certified]),
            ("best unseen partition", self.unseen_bound, _describe_bound(self.unseen_bound)),
            ("R-hat", self.r_hat, f"{self.r_hat:.3f}"),
        ]
        lines = [f"Diagnostics ({self.method}{', truncated' if self.truncated else ''})"]
        lines += [f"  {name:<25}{text}" for name, value, text in figures if not np.isnan(value)]
        for warning in self.warnings:
            lines += textwrap.wrap(warning, 88, initial_indent="  ! ", subsequent_indent="    ")
        return "\n".join(lines if self.warnings else [*lines, "  No warnings."])


def _describe_bound(bound: float) -> str:
    if bound < 0:
        return f"at least {-bound:.3g} below the best seed"
    return f"at most {bound:.3g} above the best seed"


def diagnostics(idata: Any, *, var_name: str | None = None) -> Diagnostics:
    """Judge a result.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of ``pm.sample`` or :func:`sample`.
    var_name : str, optional
        The partition, if there are several.

    Returns
    -------
    Diagnostics
        The evidence, effective sample size, mass of the seeds and warnings. It prints as a table.
    """
    # One run gave the main pool and its effects, and they are judged together.
    result = Result(idata, var_name).main
    return _with_proof(diagnose(result), result)


def diagnose(result: Result, cores: int | None = None) -> Diagnostics:
    """Return the figures, with the warnings of every kind."""
    found = monte_carlo(result, cores)
    stale = result.formula.concerns(result.layout.columns) if result.formula else []
    warnings = [*stale, *misfits(result), *found.warnings, *long_tails(result)]
    return replace(found, warnings=warnings)


def monte_carlo(result: Result, cores: int | None = None) -> Diagnostics:
    """Return the figures, with the signs that the draws do not represent the posterior."""
    if result.sample.is_markov:
        return _markov(result)
    if result.sample.truncated:
        return _truncated(result)
    if result.method == "exact":
        return _exact(result)
    return _followed(result) if result.posterior.follows_annealing else _annealed(result, cores)


def misfits(result: Result) -> list[str]:
    """Return the signs that the model does not fit its data."""
    records = [own.record for own in (result, *result.effects.values())]
    concerns = [line for record in records for line in record.concerns()]
    return [*(result.assessment.warnings if result.assessment else ()), *concerns]


def _with_proof(found: Diagnostics, result: Result) -> Diagnostics:
    """Add what the search proved of the partitions that it did not list."""
    certified, epsilon, scores, bound = map(
        result.annealing, ("certified", "epsilon", "seed_log_posterior", "unseen_bound")
    )
    if certified is None or epsilon is None or scores is None:
        return found
    # Results of format version 1 have no bound but their epsilon.
    gap = np.inf if bound is None else bound - np.nanmax(scores, axis=-1)
    worst = float(np.minimum(gap, np.where(certified, -epsilon, np.inf)).max())
    return replace(
        found,
        certified=bool(certified.all()),
        unseen_bound=worst if np.isfinite(worst) else np.nan,
    )


def _followed(result: Result) -> Diagnostics:
    """Judge the draws as chains. The weights, which all profiles share, give the evidence."""
    found, log_weight = _markov(result), result.sample.log_weight.ravel()
    evidence, error = weights.log_evidence(log_weight, result.sample.group)
    own = log_weight[np.unique(result.sample.group, return_index=True)[1]]
    if are_too_uneven(log_weight, result.sample.group):
        found.warnings.append(
            "A few trajectories carry all the weight, so the log evidence and the balance of "
            "separate modes are rough. Raise `n_rungs` or `draws`."
        )
    if result.annealing("rival_mode"):
        found.warnings.append(RIVAL_MODE)
    if (share := result.annealing("divergent_share")) is not None and share > _MAX_DIVERGENT:
        found.warnings.append(
            f"Some Hamiltonian trajectories diverged ({share:.1%}), so a narrow part of the "
            "posterior may be missed. Reparameterise the model, for example with non-centred "
            "group effects, or give its scales tighter priors."
        )
    return replace(
        found,
        log_evidence=evidence,
        log_evidence_se=error,
        pareto_k=pareto_k(own) if result.method == "ais" else np.nan,
        seed_mass=min(float(np.exp(log_sum(result.seeds(0).scores) - evidence)), 1.0),
    )


def _exact(result: Result) -> Diagnostics:
    log_evidence = result.posterior.exact_log_evidence()
    log_seed_total = sum(log_sum(result.seeds(k).scores) for k in range(len(result.sample.parts)))
    seed_mass = min(float(np.exp(log_seed_total - log_evidence)), 1.0)
    return Diagnostics(
        "exact", log_evidence, 0.0, float(len(result.sample.group)), 1.0, seed_mass=seed_mass
    )


def _truncated(result: Result) -> Diagnostics:
    scores = result.sample.log_weight.ravel()
    ess = effective_size(scores)
    warnings = [
        f"The posterior is truncated to {plural(len(scores), 'partition')}, so intervals may be "
        "too narrow and the log evidence is a lower bound. Use `method='ais'` for the whole "
        "posterior."
    ]
    certified = result.annealing("certified")
    if certified is not None and not certified.all():
        warnings.append("The Rashomon set may be incomplete. Lower `epsilon` or raise `max_size`.")
    return Diagnostics(
        result.method,
        log_sum(scores),
        np.nan,
        ess,
        ess / len(scores),
        truncated=True,
        warnings=warnings,
    )


def _annealed(result: Result, cores: int | None) -> Diagnostics:
    parts, checks = (
        range(len(result.sample.parts)),
        (partial(_weigh, result), result.posterior.chain_spread),
    )
    tasks: list[Any] = [partial(check, k) for k in parts for check in checks]
    with Workers(cores) as workers:
        found: list[Any] = workers.map(tasks)
    healths, spreads, tails, concerns = found[::2], found[1::2], [], []
    opinions = _opinions(result)
    for k, health, spread in zip(parts, healths, spreads, strict=True):
        tail = (
            pareto_k(result.sample.part_log_weight(k).ravel()) if result.method == "ais" else np.nan
        )
        own = health.concerns(_HARDER)
        own += _unseeded_concerns(result, opinions[k], health.log_evidence)
        # A long tail among weights that are even on the whole does no harm.
        if tail > 0.7 and health.ess < 0.2 * health.n:
            own.append(f"A few weights dominate (Pareto k is {tail:.2f}). Please {_HARDER}.")
        if spread > _MAX_CHAIN_SPREAD:
            own.append(
                f"The chains disagree on a cell mean by {spread:.2f} posterior sd. Raise `draws`, "
                f"or {_HARDER}."
            )
        tails.append(tail)
        concerns.append(own)
    ess = min(health.ess for health in healths)
    return Diagnostics(
        result.method,
        sum(health.log_evidence for health in healths),
        float(np.linalg.norm([health.log_evidence_se for health in healths])),
        ess,
        ess / len(result.sample.group),
        max(health.log_weight_variance for health in healths),
        float(np.fmax.reduce(tails)),
        float(np.prod([health.seed_mass for health in healths])),
        float(np.hypot(1, np.max(spreads))),
        warnings=_by_part(result, concerns),
    )


def _weigh(result: Result, k: int) -> WeightHealth:
    sample, seeds = result.sample, result.seeds(k)
    is_seed = is_among(sample.rows(sample.parts[k].cuts), seeds.states)
    return WeightHealth.of(sample.part_log_weight(k), sample.group, is_seed, log_sum(seeds.scores))


def _opinions(result: Result) -> list[Opinion]:
    gaps, evidences = result.annealing("unseeded_gap"), result.annealing("unseeded_log_evidence")
    if gaps is None or evidences is None:
        return [Opinion(np.nan, np.nan)] * len(result.layout.profiles)
    return list(map(Opinion, evidences, gaps))


def _unseeded_concerns(result: Result, opinion: Opinion, log_evidence: float) -> list[str]:
    cure = "Use `method='ais'`." if result.sample.is_markov else f"Please {_HARDER}."
    if (excess := opinion.log_evidence - log_evidence) > 1.5:
        return [f"A mode was missed: an unseeded run found {excess:.1f} more log evidence. {cure}"]
    # An unseeded run that found far less evidence has itself missed something.
    if opinion.gap > _MAX_UNSEEDED_GAP and not excess < -1:
        return [
            "A mode may have been missed: a second opinion differs on a cell mean by at least "
            f"{opinion.gap:.2f} posterior sd. {cure}"
        ]
    return []


def _by_part(result: Result, concerns: Sequence[list[str]]) -> list[str]:
    if len(concerns) == 1:
        return concerns[0]
    troubled = [(p.label, c) for p, c in zip(result.sample.parts, concerns, strict=True) if c]
    lines = [f"In {label}: {line}" for label, found in troubled[:_MAX_NAMED] for line in found]
    if len(troubled) > _MAX_NAMED:
        lines.append(f"{len(troubled) - _MAX_NAMED:,} more profiles have such warnings.")
    return lines


def _markov(result: Result) -> Diagnostics:
    ess, r_hat, warnings = judge_chains(result)
    sample = result.posterior.sample
    opinions = _opinions(result)[: len(sample.parts)]
    concerns = [_unseeded_concerns(result, opinion, np.nan) for opinion in opinions]
    return Diagnostics(
        result.method,
        ess=ess,
        ess_ratio=ess / len(sample.group),
        r_hat=r_hat,
        warnings=warnings + _by_part(result, concerns),
    )


def long_tails(result: Result) -> list[str]:
    """On the log scale, a cell that the data say little about has a mean that no sample can pin."""
    are_chains = result.sample.is_markov or result.posterior.follows_annealing
    means = result.posterior.sample.means if are_chains and not result.sample.truncated else None
    if means is None or means.shape[0] * means.shape[1] < MIN_ESS:
        return []
    cells = np.argsort(result.layout.n, kind="stable")[:SCREENED]
    draws = means.take(cells, axis=2).reshape(-1, len(cells))
    draws = draws - draws.mean(axis=0)
    is_ruled = np.square(draws.max(axis=0)) > _ONE_DRAW * np.einsum("ij,ij->j", draws, draws)
    wild = cells[is_ruled | ((draws > 0).mean(axis=0) < _TAIL)]
    if not len(wild):
        return []
    return [
        f"A few huge draws decide the `mean` and `sd` of {plural(len(wild), 'cell')}, such as "
        f"{result.layout.cell_labels[wild[0]]!r}, which the data say little about. Report their "
        "intervals instead, or merge sparse levels."
    ]
