"""What a user can say of the priors, and the prior over partitions."""

import math
from collections.abc import Mapping, Sequence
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
from pymc_partitions.partitions.groupings import Groupings, log_binomials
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
        whole = Groupings.joined([groupings, *effects])
        by_groups, axes = np.zeros(whole.n_levels), whole.axes
        if pooling is None:
            total = sum(log_normalizer(p.shape, penalty) for p in layout.profiles)
            tables = [np.full(groupings.n_splits + 1, -total)]
        else:
            tables = [_by_splits(groupings.n_splits, pooling)]
            for axis in axes:
                by_groups[axis.levels] = log_binomials(axis.size - 1) - axis.log_ways()
        tally = [0] * len(groupings.axes)
        for space in effects:
            tally += [len(tables)] * (len(space.axes) - 1) + [len(tables) + 1]
            n = space.n_splits - 1
            tables += [_by_splits(n, effect_pooling(n)), np.log([NO_EFFECT, 1 - NO_EFFECT])]
        sizes = [axis.size for axis in axes]
        self.axes = Axes(
            of_level=np.repeat(np.arange(len(axes)), sizes).astype(np.int64),
            bounds=np.cumsum([0, *sizes]),
            is_ordered=np.array([axis.is_ordered for axis in axes], dtype=bool),
            profile=np.array([axis.profile for axis in axes], dtype=np.int64),
            profile_bounds=np.cumsum([0, *map(len, whole.by_profile)]),
            by_groups=by_groups,
            tally=np.array(tally, dtype=np.int64),
            firsts=np.cumsum([0, *map(len, tables[:-1])]),
            by_splits=np.concatenate(tables),
            penalty=float(penalty),
        )

    def log_density(self, groupings: NDArray) -> NDArray:
        total, places = np.zeros(len(groupings)), np.empty_like(self.axes.firsts)
        add_log_priors(self.axes, np.require(groupings, np.int32, ["C", "W"]), places, total)
        return total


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
