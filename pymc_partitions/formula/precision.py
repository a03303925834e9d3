"""Read `weights`, `counts`, `variance` and `noise`, which tell of each row's noise."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from pymc_partitions.design.alerts import warn
from pymc_partitions.design.labels import listing
from pymc_partitions.design.profiles import distinct_rows
from pymc_partitions.design.rows import as_floats, read_counts
from pymc_partitions.design.table import Table, describe_rows
from pymc_partitions.families import Family
from pymc_partitions.families.links import IDENTITY
from pymc_partitions.families.noise import Correlation, Noise, Strata
from pymc_partitions.storage.syntax import Node

from .evaluation import Scope
from .groupings import learn_grouping

# With so many degrees of freedom, chance alone does not make one sd so many times another.
_LEAST_FREEDOM, _MOST_UNEVEN = 3, 40.0


@dataclass(frozen=True)
class NoiseColumns:
    """The names of those columns."""

    weights: str | None = None
    counts: str | None = None
    variance: str | None = None
    noise: Sequence[str] = ()

    @classmethod
    def read(cls, weights: Any, counts: Any, variance: Any, noise: Any) -> "NoiseColumns":
        """Check the user's arguments."""
        listed = list(noise) if isinstance(noise, list | tuple) else [noise]
        named = [("weights", weights), ("counts", counts), ("variance", variance)]
        for argument, name in (*named, *(("noise", name) for name in listed)):
            if name is not None and not isinstance(name, str):
                raise TypeError(
                    f"`{argument}` takes the name of a column, not {type(name).__name__}. Add the "
                    "values to the table, for example with data.assign(...), and name them."
                )
        if variance is not None and counts is None:
            raise ValueError(
                "`variance` is that of the rows behind a group's mean, and needs their number in "
                "`counts`. If it is the variance of the row itself, give its inverse as `weights`."
            )
        return cls(weights, counts, variance, tuple(dict.fromkeys(filter(None, listed))))

    def given(self) -> dict[str, Any]:
        return {argument: name for argument, name in asdict(self).items() if name}

    @property
    def complete(self) -> list[str]:
        """The columns that may have no missing values."""
        return [*filter(None, (self.weights, self.counts)), *self.noise]

    def check(self, family: Family, response: Node) -> None:
        """Refuse what the family or the response has no place for."""
        for argument in self.given():
            is_aggregated = argument in ("counts", "variance")
            if family.is_normal or (family.link is IDENTITY and not is_aggregated):
                continue
            cure = "Leave it out."
            if is_aggregated and family.is_discrete:
                cure = (
                    "Give each group's total, as prop(successes, trials) with family='binomial', "
                    "or as a count with offset(np.log(rows)) and family='poisson'."
                )
            elif is_aggregated:
                cure = "A mean and a variance do not tell it all that it needs: pass the raw rows."
            allowed = "Normal rows" if is_aggregated else "Normal and Student-t rows"
            raise ValueError(f"`{argument}` is for {allowed}, not family={family.name!r}. {cure}")
        if self.counts and response.kind != "name":
            raise ValueError(
                f"With `counts` the response is a column of group means, but it is {response}. "
                "The mean of a transform is not the transform of the mean: transform the raw rows."
            )


def read_precision(
    columns: NoiseColumns, scope: Scope, listed: Mapping[str, Any], cell: np.ndarray
) -> tuple[Noise, dict[str, Any]]:
    """Read the columns of the training rows; also return their recipe."""
    table, recipe = scope.table, columns.given()
    found = Noise(
        weights=read_weights(table, columns.weights) if columns.weights else None,
        counts=read_counts(table, columns.counts) if columns.counts else None,
    )
    if columns.variance and found.counts is not None:
        found = found._replace(variances=_read_variances(table, columns.variance, found.counts))
    if columns.noise:
        nodes = [Node("name", name) for name in columns.noise]
        strata, recipe["strata"] = learn_grouping(nodes, scope, listed, cell)
        sizes = np.bincount(strata.codes, None if found.variances is None else found.counts)
        if len(sizes) == 1 or np.mean(sizes == 1) > 0.5:
            cause = "one level" if len(sizes) == 1 else "mostly levels with one row, and so no sd"
            raise ValueError(
                f"`noise` is {listing(columns.noise)}, which has {cause}. Name columns whose "
                "levels have several rows each; bin a measurement, for example with pd.qcut."
            )
        found = found._replace(strata=Strata(strata.labels or (), strata.codes))
    return found, recipe


def correlate(noise: Noise, correlation: Correlation, node: Node, family: Family) -> Noise:
    """Add a correlation to the noise, unless that has no place for it."""
    causes = {
        f"family={family.name!r}": not family.is_normal,
        "`counts`": noise.counts is not None,
        "`noise`": noise.strata is not None,
        "another correlation": noise.correlation is not None,
    }
    if cause := next(filter(causes.__getitem__, causes), None):
        raise ValueError(
            f"{node} is for single Normal rows with one sigma, so it cannot go with {cause}. "
            "Leave one of them out."
        )
    return noise._replace(correlation=correlation)


def read_weights(table: Table, name: str) -> np.ndarray:
    """Read a column of relative precisions."""
    weights = as_floats(table.columns[name], f"The weights column {name!r}")
    table.refuse_missing(name, np.isnan(weights))
    if (bad := (weights <= 0) | np.isinf(weights)).any():
        raise ValueError(
            f"The weights column {name!r} has {describe_rows(bad, 'bad value', table.index)}, such "
            f"as {weights[bad][0]:g}. A row's variance is sigma^2 / weight, so weights are "
            "positive and finite. Drop the rows that should not count."
        )
    return weights


def _read_variances(table: Table, name: str, counts: np.ndarray) -> np.ndarray:
    values = np.where(
        counts > 1, as_floats(table.columns[name], f"The variance column {name!r}"), 0
    )
    if (bad := ~np.isfinite(values) | (values < 0)).any():
        raise ValueError(
            f"The variance column {name!r} has {describe_rows(bad, 'bad value', table.index)}, "
            f"such as {values[bad][0]:g}. Each group of two or more rows needs its sample "
            "variance, which is the square of its sd."
        )
    return values


def check_strata(noise: Noise, y: np.ndarray, cell: np.ndarray, sizes_steps: bool) -> None:
    """Look for a level of `noise` that has next to none, which matters if it `sizes_steps`."""
    if (strata := noise.strata) is None:
        return
    rows = np.ones(len(y)) if noise.variances is None else np.asarray(noise.counts, float)
    group, first = distinct_rows([strata.codes, cell])
    y = y - y[first][group]
    squares = rows * np.square(y - (np.bincount(group, rows * y) / np.bincount(group, rows))[group])
    squares += (rows - 1) * (0 if noise.variances is None else noise.variances)
    squares *= 1 if noise.weights is None else noise.weights
    freedom = np.bincount(strata.codes, rows) - np.bincount(strata.codes[first])
    if not len(known := np.flatnonzero(freedom >= _LEAST_FREEDOM)):
        return
    sds = np.sqrt(np.bincount(strata.codes, squares)[known] / freedom[known])
    level = repr(strata.labels[known[sds.argmin()]])
    if sds.min() == 0 < sds.max():
        raise ValueError(
            f"The outcome never varies within a cell at the `noise` level {level}, so its sd there "
            "would be zero. Drop those rows and compare with their value, or leave `noise` out."
        )
    if sizes_steps and sds.max() > _MOST_UNEVEN * sds.min():
        warn(
            f"The `noise` level {level} has 1/{sds.max() / sds.min():.0f} of the largest sd. Steps "
            "are expected to be about as small as its noise, which can hide effects among the "
            "others. Give the size that you expect, as in priors={'step': 1.0}, or take logs."
        )
