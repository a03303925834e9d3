"""For whom a treatment works: whether its effect varies, and whom to treat."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pymc_partitions.annealing.arguments import probability
from pymc_partitions.design import Layout
from pymc_partitions.design.labels import listing, quote
from pymc_partitions.design.values import locate, plain
from pymc_partitions.partitions.grouped import Grouped
from pymc_partitions.results.by_label import for_cells, labelled
from pymc_partitions.results.scales import Scale, figures
from pymc_partitions.results.selection import (
    Where,
    beside,
    cell_levels,
    group_shares,
    select_cells,
)
from pymc_partitions.results.support import cell_weights, rests_on
from pymc_partitions.storage.formula import Arms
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
        `prior`, the data say little. Of several arms, each has these rows, under its level.
    """
    result = Result(idata)
    if (arms := result.arms_of(treatment)) is None:
        return weigh_hypotheses(result.effect_of(treatment, "treatment"))
    tables = [weigh_hypotheses(result.effects[own]) for own in arms.treatments]
    return pd.concat(tables, keys=list(arms.levels[1:]), names=[arms.column, None])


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
    cost: ArrayLike | Mapping[Any, Any] = 0.0,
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
        What stands before that ``pool``. If it is a number, to treat is to add one unit. If it
        has several levels, each cell gets the one that pays best.
    cost : float, array, Series, DataArray or dict, default 0
        The least benefit that pays for treating, in the outcome's unit. For a binary outcome it is
        a difference in probability: 0.01 if a success is worth 100 treatments. An array has one
        for each row of the answer. If the formula transforms the outcome, it is on that scale.
        Labelled costs are matched with the cells by the levels of any of their factors. Several
        arms may each have their own, as in ``{"mail": 0.01, "call": 0.1}``.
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

        Among several arms, a column named after the treatment has the one to give, which is the
        reference if none pays, and `p_best` the probability that it is the right one. The other
        figures are those of the `best` arm beside the reference. ``attrs["over_all"]`` is then over
        the best single arm for everybody.
    """
    if not isinstance(maximize, bool | np.bool_):
        raise TypeError(f"`maximize` must be True or False, got {maximize!r}.")
    prob, main = probability(prob, "prob"), Result(idata)
    arms = main.arms_of(treatment)
    results = [
        main.effect_of(own, "treatment") for own in (arms.treatments if arms else [treatment])
    ]
    layout, weight = results[0].layout, cell_weights(results[0], weights)
    cells, sign = select_cells(layout, where), 1 if maximize else -1
    costs = _read_costs(cost, arms, layout, cells)
    # Each arm's (draw, cell) benefit over the reference, net of its cost.
    nets = (
        np.array([Scale(own, "difference").draws(cells) * sign for own in results]) - costs[:, None]
    )
    best, everywhere = nets.mean(axis=1).argmax(axis=0), np.arange(len(cells))
    net = nets[best, :, everywhere].T
    found = figures(net, prob)
    treat, is_empty = found["mean"] > 0, np.array([own.support[cells] == 0 for own in results])
    answers = {
        "n": layout.n[cells],
        **found,
        "p_pays": (net > 0).mean(axis=0),
        "treat": treat,
        "rests_on": rests_on(is_empty[best, everywhere], np.zeros(len(cells))),
    }
    if arms:
        levels = pd.Series(arms.levels)
        picks = {arms.column: levels.array[(best + 1) * treat], "best": levels.array[best + 1]}
        is_right = net * treat >= np.maximum(nets.max(axis=0), 0)
        answers = picks | answers | {"p_best": is_right.mean(axis=0)}
    table = beside(cell_levels(layout, layout.columns, cells), answers)
    share = group_shares(np.ones(len(cells)) if weight is None else weight[cells], 0 * cells)
    table.attrs["share"] = float(np.average(treat, weights=share))
    for_all = nets[(nets.mean(axis=1) @ share).argmax()]
    for name, rival in (("over_none", 0.0), ("over_all", for_all)):
        gain = figures(((net * treat - rival) @ share)[:, None], prob)
        table.attrs[name] = {key: value.item() + 0.0 for key, value in gain.items()}
    return table


def _read_costs(cost: Any, arms: Arms | None, layout: Layout, cells: NDArray) -> NDArray:
    """Return the (arm, cell) costs beyond the reference's."""

    def read(own: Any) -> NDArray:
        costs = for_cells(own, layout, cells, "cost", may_share=True)
        is_numeric = costs.dtype.kind in "iuf" and np.isfinite(costs).all()
        if not is_numeric or costs.shape not in ((), cells.shape):
            raise ValueError(
                f"`cost` must be a finite number in the outcome's unit, or {len(cells):,} of them, "
                f"one for each selected cell; got {own!r}."
            )
        return np.broadcast_to(costs, cells.shape)

    if arms is None or (by_arm := _by_arm(cost, arms)) is None:
        return read(cost)[None]
    at = locate(map(plain, by_arm), arms.levels)
    if min(at) < 0 or not {*at} >= {*range(1, len(arms.levels))}:
        raise ValueError(
            f"`cost` has the arms {listing(list(by_arm))}, but needs one entry for each of "
            f"{listing(arms.levels[1:], 20)}, and may have one for {quote(arms.levels[0])}."
        )
    costs = dict(zip(at, map(read, by_arm.values()), strict=True))
    return np.array([costs[k] - costs.get(0, 0) for k in range(1, len(arms.levels))])


def _by_arm(cost: Any, arms: Arms) -> dict[Any, Any] | None:
    """Split costs by their arms, if they are labelled with any."""
    if isinstance(cost, Mapping | pd.DataFrame):
        found = dict(cost.items())
    elif (series := labelled(cost)) is None:
        return None
    elif arms.column in series.index.names and series.index.nlevels > 1:
        groups = series.groupby(level=arms.column, observed=True)
        return {level: own.droplevel(arms.column) for level, own in groups}
    elif series.index.name == arms.column:
        return dict(series.items())
    elif any(series.index.names) or isinstance(series.index, pd.RangeIndex):
        return None
    else:
        found = dict(series.items())
    return found if max(locate(map(plain, found), arms.levels), default=-1) >= 0 else None
