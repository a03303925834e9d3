"""For whom a treatment works: whether its effect varies, and whom to treat."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_partitions.annealing.arguments import probability
from pymc_partitions.partitions.grouped import Grouped
from pymc_partitions.results.scales import Scale, figures
from pymc_partitions.results.selection import (
    Where,
    beside,
    cell_levels,
    group_shares,
    select_cells,
)
from pymc_partitions.results.support import cell_weights, rests_on
from pymc_partitions.storage.reading import Result

NONE, SAME, VARIES = "no effect", "the same for all", "varies"


def heterogeneity(idata: Any, treatment: str) -> pd.DataFrame:
    """Give the probabilities that a pooled effect is absent, is the same for all, or varies.

    "The same" is on the link scale: one odds ratio for binary outcomes, one ratio for counts.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of a formula with a term such as ``treated:pool(age, site)``.
    treatment : str
        What stands before that ``pool``.

    Returns
    -------
    DataFrame
        The rows "no effect", "the same for all" and "varies", which sum to one, then one such as
        "depends on age" for each factor. `probability` is the posterior's. Where it is near
        `prior`, the data say little.
    """
    return weigh_hypotheses(Result(idata).effect_of(treatment, "treatment"))


def weigh_hypotheses(result: Result) -> pd.DataFrame:
    record, [profile] = result.effect, result.layout.profiles
    assert record is not None
    groups = Grouped.of(profile, result.posterior.drawn_states).by_factor()
    is_cut, is_on = np.array([own.any(axis=1) for own in groups]), result.is_on
    varies, prior = is_cut.any(axis=0), record.prior_of_cut(sum(profile.shape) - len(groups))
    rows = {
        NONE: (np.mean(~is_on), record.no_effect),
        SAME: (np.mean(is_on & ~varies), 1 - record.no_effect - prior),
        VARIES: (varies.mean(), prior),
    }
    for name, own, size in zip(result.layout.factors, is_cut, profile.shape, strict=True):
        rows[f"depends on {name}"] = own.mean(), record.prior_of_cut(size - 1)
    return pd.DataFrame(list(rows.values()), list(rows), ["probability", "prior"])


def targeting(
    idata: Any,
    treatment: str,
    cost: ArrayLike = 0.0,
    *,
    maximize: bool = True,
    weights: str = "size",
    where: Where = None,
    prob: float = 0.95,
) -> pd.DataFrame:
    """Decide whom to treat: the cells whose expected benefit is above the cost.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of a formula with a term such as ``treated:pool(age, site)``.
    treatment : str
        What stands before that ``pool``. If it is a number, to treat is to add one unit.
    cost : float or array, default 0
        The least benefit that pays for treating, in the outcome's unit. For a binary outcome it is
        a difference in probability: 0.01 if a success is worth 100 treatments. An array has one
        for each row of the answer. If the formula transforms the outcome, it is on that scale.
    maximize : bool, default True
        Whether a high outcome is good.
    weights : {"size", "rows", "equal"}, default "size"
        How the cells count in the gains: by their trials or exposure (their rows, if they have
        neither), by their rows, or equally.
    where : dict, optional
        The cells, as ``{column: level or list of levels}``. By default, all.
    prob : float, default 0.95
        The mass of the central intervals.

    Returns
    -------
    DataFrame
        A row for each of the effect's cells: its levels, `n`, and the `mean`, `sd`, `lower` and
        `upper` of the benefit less the cost. Then `p_pays`, the probability that this is positive;
        `treat`, whether its mean is; and `rests_on`, as in :func:`effects`.

        ``attrs["share"]`` is the share that the rule treats. ``attrs["over_none"]`` and
        ``attrs["over_all"]`` hold the `mean`, `sd`, `lower` and `upper` of its gain per head, net
        of the cost, over treating nobody and everybody.
    """
    if not isinstance(maximize, bool | np.bool_):
        raise TypeError(f"`maximize` must be True or False, got {maximize!r}.")
    prob, result = probability(prob, "prob"), Result(idata).effect_of(treatment, "treatment")
    layout, weight = result.layout, cell_weights(result, weights)
    cells, costs = select_cells(layout, where), np.asarray(cost)
    is_numeric = costs.dtype.kind in "iuf" and np.isfinite(costs).all()
    if not is_numeric or costs.shape not in ((), cells.shape):
        raise ValueError(
            f"`cost` must be a finite number in the outcome's unit, or {len(cells):,} of them, one "
            f"for each selected cell; got {cost!r}."
        )
    net = Scale(result, "difference").draws(cells) * (1 if maximize else -1) - costs
    found, is_empty = figures(net, prob), result.support[cells] == 0
    treat = found["mean"] > 0
    answers = {
        "n": layout.n[cells],
        **found,
        "p_pays": (net > 0).mean(axis=0),
        "treat": treat,
        "rests_on": rests_on(is_empty, np.zeros(len(cells))),
    }
    table = beside(cell_levels(layout, layout.columns, cells), answers)
    share = group_shares(np.ones(len(cells)) if weight is None else weight[cells], 0 * cells)
    table.attrs["share"] = float(np.average(treat, weights=share))
    for name, rival in (("over_none", 0.0), ("over_all", 1.0)):
        gain = figures((net @ (share * (treat - rival)))[:, None], prob)
        table.attrs[name] = {key: value.item() + 0.0 for key, value in gain.items()}
    return table
