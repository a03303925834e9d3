"""What a user can say of the priors, and the prior over partitions."""

import math
from collections.abc import Mapping, Sequence
from copy import copy
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaln

from pymc_partitions.annealing.arguments import probability
from pymc_partitions.design import Layout
from pymc_partitions.linear.algebra.sweeps import add_log_priors
from pymc_partitions.linear.algebra.tables import Axes
from pymc_partitions.partitions.groupings import SWITCH, Groupings, log_binomials
from pymc_partitions.partitions.prior import log_normalizer

NO_EFFECT = 0.25
"""The prior probability that a pooled effect is zero in every cell."""


@dataclass(frozen=True)
class Priors:
    """The `priors` of `fit`. Without a `step`, the design sets it."""

    step: float | None = None
    pooling: float = 0.2
    interaction: float = 0.7

    @classmethod
    def read(cls, given: Mapping[str, Any] | None) -> "Priors":
        """Check the user's dict."""
        known = ", ".join(repr(field.name) for field in fields(cls))
        if given is not None and not isinstance(given, Mapping):
            raise TypeError(
                f"`priors` must be a dict with any of {known}, such as {{'step': 2.0}}, got "
                f"{given!r}. To choose between the step prior and the paper's, use `prior`."
            )
        found = {}
        for name, value in (given or {}).items():
            if name not in (field.name for field in fields(cls)):
                raise ValueError(
                    f"`priors` has no entry {name!r}; it takes {known}. For other priors, write "
                    "the model with `pmp.StepMeans`."
                )
            if value is None:
                continue
            label = f"priors[{name!r}]"
            if name == "pooling":
                probability(value, label, example=cls.pooling)
            elif (
                isinstance(value, bool)
                or not isinstance(value, Real)
                or not 0 < float(value) < math.inf
            ):
                raise ValueError(f"`{label}` must be a positive number, got {value!r}.")
            found[name] = float(value)
        return cls(**found)


class PartitionPrior:
    """exp(-penalty * pools) or, given `pooling`, splits that are absent with one unknown chance.

    That chance has the mean `pooling`, and a Beta prior whose second parameter is 1. Each of the
    `effects` has a chance of its own, and a switch.
    """

    def __init__(
        self,
        layout: Layout,
        groupings: Groupings,
        *,
        penalty: float = 0.0,
        pooling: float | None = None,
        effects: Sequence[Groupings] = (),
    ) -> None:
        if pooling is None:
            total = sum(log_normalizer(p.shape, penalty) for p in layout.profiles)
            parts = [_axes(groupings, [np.full(groupings.n_splits + 1, -total)], penalty)]
        else:
            parts = [_axes(groupings, [_by_splits(groupings.n_splits, pooling)])]
        for space in effects:
            n, switch = space.n_splits - 1, np.log([NO_EFFECT, 1 - NO_EFFECT])
            parts.append(_axes(space, [_by_splits(n, effect_pooling(n)), switch]))
        self.axes = _joined(parts)

    @classmethod
    def joined(cls, priors: Sequence["PartitionPrior"]) -> "PartitionPrior":
        """Return the prior of independent partitions, end to end."""
        whole = copy(priors[0])
        whole.axes = _joined([own.axes for own in priors])
        return whole

    def log_density(self, groupings: NDArray) -> NDArray:
        total, places = np.zeros(len(groupings)), np.empty_like(self.axes.firsts)
        add_log_priors(self.axes, np.require(groupings, np.int32, ["C", "W"]), places, total)
        return total


def _axes(space: Groupings, tables: list[NDArray], penalty: float | None = None) -> Axes:
    """Take the log prior of so many splits and, if there is a switch, of that."""
    by_groups, axes = np.zeros(space.n_levels), space.axes
    for axis in axes if penalty is None else ():
        by_groups[axis.levels] = log_binomials(axis.size - 1) - axis.log_ways()
    sizes = [axis.size for axis in axes]
    return Axes(
        of_level=np.repeat(np.arange(len(axes)), sizes).astype(np.int64),
        bounds=np.cumsum([0, *sizes]),
        is_ordered=np.array([axis.is_ordered for axis in axes], dtype=bool),
        profile=np.array([axis.profile for axis in axes], dtype=np.int64),
        profile_bounds=np.cumsum([0, *map(len, space.by_profile)]),
        by_groups=by_groups,
        tally=np.array([axis.factor == SWITCH for axis in axes], dtype=np.int64),
        firsts=np.cumsum([0, *map(len, tables[:-1])]),
        by_splits=np.concatenate(tables),
        penalty=np.full(len(space.by_profile), float(penalty or 0.0)),
    )


def _joined(parts: Sequence[Axes]) -> Axes:
    whole = parts[0]
    for own in parts[1:]:
        later = own._replace(
            of_level=own.of_level + len(whole.tally),
            bounds=own.bounds[1:] + whole.bounds[-1],
            profile=own.profile + len(whole.penalty),
            profile_bounds=own.profile_bounds[1:] + len(whole.tally),
            tally=own.tally + len(whole.firsts),
            firsts=own.firsts + len(whole.by_splits),
        )
        whole = Axes(*map(np.concatenate, zip(whole, later, strict=True)))
    return whole


def _by_splits(n: int, pooling: float) -> NDArray:
    """Return the log prior of one set of so many among `n` splits."""
    odds, splits = pooling / (1 - pooling), np.arange(n + 1)
    return betaln(splits + 1, n - splits + odds) + math.log(odds)


def effect_pooling(n_splits: int) -> float:
    """Return the `pooling` at which a fifth of the effects that are on have no cut.

    Real effects mostly differ a little from cell to cell. A prior that expects fewer cuts pools
    such differences away, and its intervals miss them. With under four splits that would favour
    cutting everywhere, so there every number of them is equally likely.
    """
    return max(n_splits / (n_splits + 4), 0.5)
