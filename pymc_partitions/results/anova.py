"""Which factors matter, and which pairs of them interact."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import softmax

from pymc_partitions.linear.basis import factor_pairs
from pymc_partitions.partitions.grouped import Grouped
from pymc_partitions.partitions.prior import cut_counts
from pymc_partitions.storage.effect_record import EffectRecord
from pymc_partitions.storage.labelled import by_draw
from pymc_partitions.storage.linear_record import LinearRecord
from pymc_partitions.storage.reading import Result

Term = tuple[int, ...]
# The trapezoid rule on this grid integrates over the chance of a split to within rounding.
_LOG_GRID = np.arange(-45, 4, 0.125)


def anova(idata: Any, *, var_name: str | None = None) -> pd.DataFrame:
    """Give the probability that each factor matters, and that each pair of factors interacts.

    A factor is present if any of its levels are apart. That may be through an interaction alone,
    with no average effect. A pair is present if the prior lets it interact and both its factors
    have levels apart in one profile. Interactions are on the link scale.

    Only the prior of :func:`fit`, or of :class:`StepMeans` with `noise` or `step`, can keep two
    factors that both matter from interacting. Under any other, and in results from before format
    version 4, a pair's row says only that both matter.

    `by` columns and control levels are never pooled, so no row speaks of them: that of a factor
    with a control compares its other levels. Use :func:`effects` for those.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of :func:`fit`, :func:`sample` or ``pm.sample``, or draws from the prior.
    var_name : str, optional
        The name of the means or of their partition, if there are several. Or a treatment, for the
        factors on which its pooled effect depends.

    Returns
    -------
    DataFrame
        A row for each `term`, such as "a" or "a:b", with its `prior` and posterior `probability`.
        `bayes_factor` is the posterior odds over the prior odds. If none of n draws disagrees, half
        a draw is taken to, so the odds stay within about 2n either way: read it as "at least" or
        "at most". It is NaN if the prior is certain, or unknown, as with a `penalty` that is not a
        plain number.

    Examples
    --------
    >>> import pymc_partitions as pmp
    >>> data = pd.DataFrame({"a": [0, 0, 1, 1] * 9, "b": [0, 1, 0, 1] * 9})
    >>> data["y"] = np.random.default_rng(0).normal(6 * data["a"] * data["b"])
    >>> table = anova(pmp.fit("y ~ pool(a, b)", data, random_seed=1, progressbar=False))
    >>> table[["term", "prior", "probability"]].round(2)
      term  prior  probability
    0    a   0.80          1.0
    1    b   0.80          1.0
    2  a:b   0.57          1.0
    """
    result = Result(idata, var_name, group=None)
    name = getattr(result.record, "pairs", None)
    if name and name not in result.groups["posterior"]:
        raise ValueError(
            f"`idata` has no draws of {name!r}, which tell the pairs that interact. Keep it in "
            "the `var_names` of `pm.sample`."
        )
    present = presence(result)
    prior = np.array([_prior(result, term) for term in present])
    is_open = (prior > 0) & (prior < 1)
    posterior_odds = np.array([odds(own) for own in present.values()])
    return pd.DataFrame(
        {
            "term": [":".join(result.layout.factors[f] for f in term) for term in present],
            "prior": prior,
            "probability": [own.mean() for own in present.values()],
            "bayes_factor": posterior_odds * (1 / np.where(is_open, prior, np.nan) - 1),
        }
    )


def odds(is_present: NDArray) -> float:
    """Return the odds among some draws. Each side counts for at least half a draw."""
    count = float(is_present.sum())
    return max(count, 0.5) / max(len(is_present) - count, 0.5)


def presence(result: Result) -> dict[Term, NDArray]:
    """Tell in which draws each factor and pair is present. Terms hold the factors' positions."""
    layout, states = result.layout, result.posterior.drawn_states
    pairs = factor_pairs(layout)
    factors = sorted({(f,) for p in layout.profiles for f, size in enumerate(p.shape) if size > 1})
    found = {term: np.zeros(len(states), dtype=bool) for term in [*factors, *pairs]}
    for profile in layout.profiles:
        groups = Grouped.of(profile, states[:, profile.cuts]).by_factor()
        is_split = np.array([own.any(axis=1) for own in groups])
        for term, own in found.items():
            own |= is_split[list(term)].all(axis=0)
    if name := getattr(result.record, "pairs", None):
        labels = [":".join(layout.factors[f] for f in pair) for pair in pairs]
        switches = by_draw(result.groups["posterior"][name], 3, {f"{result.name}_pair": labels})
        for pair, is_on in zip(pairs, switches.reshape(len(states), -1).T, strict=True):
            found[pair] &= is_on > 0
    for pair in pairs * (getattr(result.record, "order", None) == 1):
        found[pair][:] = False
    return found


def _prior(result: Result, term: Term) -> float:
    record, shapes = result.record, [profile.shape for profile in result.layout.profiles]
    pooling, penalty = getattr(record, "pooling", None), getattr(record, "penalty", None)
    if result.formula is not None and not result.has_steps:
        penalty = 1.0
    elif result.formula is not None and isinstance(record, LinearRecord):
        # Format version 2 stores no priors, and had a uniform chance.
        pooling = record.priors.pooling if record.priors else 0.5
    allowed = 1 - record.no_effect if isinstance(record, EffectRecord) else 1.0
    if len(term) > 1 and isinstance(record, LinearRecord | EffectRecord):
        if record.order == 1:
            return 0.0
        allowed *= record.interacts if record.pairs else 1.0
    # A partition that was fixed did not follow its prior.
    if result.name not in result.groups["posterior"] or (pooling is None and penalty is None):
        return np.nan
    if pooling is None:
        return allowed * (1 - np.prod([1 - _penalised(shape, term, penalty) for shape in shapes]))
    splits = np.array(shapes)[:, term, None] - 1
    if not pooling:
        return allowed
    # The chance that a split is absent is Beta(odds, 1): minus its logarithm is Exponential.
    grid = np.exp(_LOG_GRID)
    in_profile = (-np.expm1(-splits * grid * (1 - pooling) / pooling)).prod(axis=1)
    return allowed * (softmax(_LOG_GRID - grid) @ (1 - (1 - in_profile).prod(axis=0)))


def _penalised(shape: tuple[int, ...], term: Term, penalty: Any) -> float:
    """Return the chance that each of a term's factors has a cut in one profile."""
    pools, log_ways = cut_counts(shape)
    cuts = np.indices(shape, sparse=True)
    has_cuts = np.broadcast_to(cuts[term[0]] * cuts[term[-1]] > 0, shape)
    return float(softmax(log_ways - penalty * pools) @ has_cuts.ravel())
