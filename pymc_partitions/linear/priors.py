"""What a user can say of the priors, and the prior over partitions."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, fields
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import betaln

from pymc_partitions.annealing.arguments import probability
from pymc_partitions.design import Layout
from pymc_partitions.linear.algebra.tables import Axes
from pymc_partitions.partitions.groupings import Groupings, log_binomials
from pymc_partitions.partitions.prior import log_normalizer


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

    That chance has the mean `pooling`, and a Beta prior whose second parameter is 1.
    """

    def __init__(
        self,
        layout: Layout,
        groupings: Groupings,
        *,
        penalty: float = 0.0,
        pooling: float | None = None,
    ) -> None:
        self._groupings, axes, n = groupings, groupings.axes, groupings.n_splits
        by_groups, by_splits = np.zeros(groupings.n_levels), np.zeros(n + 1)
        if pooling is None:
            by_splits -= sum(log_normalizer(p.shape, penalty) for p in layout.profiles)
        else:
            odds, splits = pooling / (1 - pooling), np.arange(n + 1)
            by_splits = betaln(splits + 1, n - splits + odds) + math.log(odds)
            for axis in axes:
                by_groups[axis.levels] = log_binomials(axis.size - 1) - axis.log_ways()
        sizes = [axis.size for axis in axes]
        self.axes = Axes(
            of_level=np.repeat(np.arange(len(axes)), sizes).astype(np.int64),
            bounds=np.cumsum([0, *sizes]),
            is_ordered=np.array([axis.is_ordered for axis in axes], dtype=bool),
            profile=np.array([axis.profile for axis in axes], dtype=np.int64),
            profile_bounds=np.cumsum([0, *map(len, groupings.by_profile)]),
            by_groups=by_groups,
            by_splits=by_splits,
            penalty=float(penalty),
        )

    def log_density(self, groupings: NDArray) -> NDArray:
        axes, firsts = self.axes, self.axes.bounds[:-1]
        groups = np.add.reduceat(groupings == self._groupings.position, firsts, axis=1, dtype=int)
        splits = groups.sum(axis=1) - len(firsts)
        total = axes.by_splits[splits] + axes.by_groups[firsts + groups - 1].sum(axis=1)
        if axes.penalty:
            for own in np.split(groups, axes.profile_bounds[1:-1], axis=1):
                total -= axes.penalty * own.prod(axis=1)
        return total
