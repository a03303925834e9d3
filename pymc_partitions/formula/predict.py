"""`predict`: means and intervals for new rows, from a result alone."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray
from scipy.special import expit, logit

from pymc_partitions.annealing.arguments import generator, one_of, probability
from pymc_partitions.design.labels import level_label, make_unique
from pymc_partitions.design.table import Table
from pymc_partitions.formula.new_rows import NewRows, read_new_rows
from pymc_partitions.formula.reference import centre
from pymc_partitions.results.scales import figures
from pymc_partitions.results.support import prior_shares, rests_on
from pymc_partitions.storage.conjugate_record import ConjugateRecord
from pymc_partitions.storage.levels import decode_levels
from pymc_partitions.storage.reading import Result
from pymc_partitions.storage.syntax import parse

_CHUNK = 2**22
_BINARY, _COUNTS = ("bernoulli", "binomial"), ("poisson", "negativebinomial")


def predict(
    idata: Any,
    new_rows: Any,
    *,
    kind: str = "mean",
    trials: ArrayLike | str | None = None,
    prob: float = 0.95,
    random_seed: Any = 0,
    var_name: str | None = None,
) -> pd.DataFrame:
    """Predict the outcome of new rows. A saved result is enough, without the model or PyMC.

    A group that was fitted keeps its own intercept, and a new one draws it from the groups'
    distribution. Without a grouping's columns, the mean is that of a typical group, with an
    intercept of zero, and a new observation comes from a new group.

    Parameters
    ----------
    idata : InferenceData or DataTree
        A result of :func:`fit`. For a model written by hand, the answer is each row's cell mean.
    new_rows : pandas.DataFrame, polars.DataFrame or dict of arrays
        With the columns of the factors, covariates and offsets. A count model whose offset's
        columns are left out gives rates per unit of exposure.
    kind : {"mean", "observation"}, default "mean"
        Whether to describe the expected outcome, or a new observation with its noise. A binomial
        mean is a probability, and a binomial observation a count.
    trials : int, array or str, optional
        The trials behind each new binomial observation, or the name of their column.
    prob : float, default 0.95
        The mass of the central interval.
    random_seed : int or Generator, default 0
        For the noise and the new groups.
    var_name : str, optional
        The partition, if there are several.

    Returns
    -------
    DataFrame
        A row for each new row, with its index: `mean`, `sd`, `lower`, `upper`, the fitted rows in
        its cell (`n`), and `rests_on`: "data", or for a cell without any, "extrapolation" or
        "prior".

    Examples
    --------
    >>> import pymc_partitions as pmp
    >>> data = {"dose": [1, 2, 5] * 4, "y": [1, 2, 9, 2, 1, 8, 1, 1, 9, 2, 2, 8]}
    >>> idata = pmp.fit("y ~ pool(dose)", data, progressbar=False)
    >>> pmp.predict(idata, {"dose": [5]}, kind="observation")["upper"].round().tolist()
    [10.0]
    """
    prob, rng = probability(prob, "prob"), generator(random_seed)
    is_noisy = one_of(kind, "kind", ("mean", "observation")) == "observation"
    result = Result(idata, var_name)
    cell = result.layout.cell_index(new_rows)
    if not len(cell):
        raise ValueError("`new_rows` has no rows. Pass at least one.")
    if is_noisy and result.formula is None:
        raise ValueError(
            "`kind='observation'` needs a result of `pmp.fit`. For a model written by hand, use "
            "`pm.sample_posterior_predictive`."
        )
    if (trials is not None) != (is_noisy and result.family == "binomial"):
        raise ValueError(
            "`trials` is needed for `kind='observation'` in the binomial family, and only there."
        )
    counts = _read_trials(1 if trials is None else trials, new_rows, len(cell))
    predictor = _Predictor(result, new_rows, cell, is_noisy, rng)
    found, step = [], max(1, _CHUNK // len(result.posterior.drawn_means))
    for rows in (slice(at, at + step) for at in range(0, len(cell), step)):
        means = predictor.means(rows)
        own = figures(_observe(result, means, counts[rows], rng) if is_noisy else means, prob)
        if is_noisy and result.family != "gaussian":
            own["lower"], own["upper"] = np.floor(own["lower"]), np.ceil(own["upper"])
        # The noise averages to zero.
        own["mean"] = means.mean(axis=0) * counts[rows]
        found.append(pd.DataFrame(own))
    table = pd.concat(found, ignore_index=True).assign(
        **{result.layout.count_column: result.layout.n[cell]},
        rests_on=rests_on(result.size[cell] == 0, prior_shares(result)[cell]),
    )
    return table.set_axis(new_rows.index) if isinstance(new_rows, pd.DataFrame) else table


class _Groups(NamedTuple):
    """A grouping's (draw, group) intercepts, its sd, and each row's group or -1."""

    intercepts: NDArray
    sd: NDArray
    codes: NDArray


class _Predictor:
    """The draws of the new rows' expected outcomes, a few rows at a time."""

    def __init__(
        self, result: Result, table: Any, cell: NDArray, is_noisy: bool, rng: np.random.Generator
    ) -> None:
        self._result, self._cell, self._rng = result, cell, rng
        self._slopes: list[tuple[NDArray, NDArray]] = []
        self._groups: list[_Groups] = []
        self._offset = None
        if (formula := result.formula) is None:
            return
        outcome = parse(formula.formula).args[0].names()
        rows = read_new_rows(formula.recipe, table, [*result.layout.columns, *outcome])
        self._offset = _read_offset(result, rows, is_noisy)
        for covariate, term in zip(rows.covariates, formula.recipe["covariates"], strict=True):
            slopes = result.draws(covariate.name, covariate.labels)
            origin = formula.covariates[covariate.name]
            centred = centre(covariate.values, origin, term, result.layout, cell)
            self._slopes.append((slopes.reshape(len(slopes), -1), centred))
        for recipe, codes in zip(formula.recipe["groupings"], rows.groups, strict=True):
            if codes is None and not is_noisy:
                continue
            name = recipe["name"]
            codes = np.full(len(cell), -1) if codes is None else codes
            intercepts = result.draws(name, _group_labels(recipe))
            self._groups.append(_Groups(intercepts, result.draws(formula.groupings[name]), codes))

    def means(self, rows: slice) -> NDArray:
        family = self._result.family
        means = self._result.posterior.drawn_means.take(self._cell[rows], axis=1)
        shift = np.zeros(means.shape)
        for slopes, values in self._slopes:
            shift += slopes @ values[rows].T
        for intercepts, sd, codes in self._groups:
            own, is_new = intercepts.take(codes[rows], axis=1), codes[rows] < 0
            # Rows are summarised one by one, so new groups can share their numbers.
            own[:, is_new] = (sd * self._rng.normal(size=len(sd)))[:, None]
            shift += own
        if self._offset is not None:
            shift += self._offset[rows]
        if family in _BINARY:
            return expit(logit(means) + shift)
        return means * np.exp(shift) if family in _COUNTS else means + shift


def _read_offset(result: Result, rows: NewRows, is_noisy: bool) -> NDArray | None:
    assert result.formula is not None
    is_needed = is_noisy or result.family not in _COUNTS
    if rows.offset is None and result.formula.recipe["offsets"] and is_needed:
        raise ValueError(
            f"`new_rows` lacks the columns of the offset in {result.formula.formula!r}. Add them."
        )
    return rows.offset


def _group_labels(recipe: Mapping[str, Any]) -> list[str]:
    """Return the labels that the fitted groups have in the posterior."""
    words = [
        np.array([level_label(level) for level in decode_levels(levels)], dtype=object)[positions]
        for levels, positions in zip(recipe["levels"], recipe["groups"], strict=True)
    ]
    return make_unique(map(":".join, zip(*words, strict=True)))


def _read_trials(trials: Any, table: Any, n_rows: int) -> NDArray:
    values = np.asarray(
        Table(table, [trials]).columns[trials] if isinstance(trials, str) else trials
    )
    is_numeric = values.dtype.kind in "iuf" and np.isfinite(values).all()
    if (
        not is_numeric
        or values.shape not in ((), (n_rows,))
        or (values < 0).any()
        or (values % 1).any()
    ):
        raise ValueError(
            f"`trials` must be a whole number of 0 or more, {n_rows:,} of them, or a column's name."
        )
    return np.broadcast_to(values.astype(np.int64), n_rows)


def _observe(result: Result, means: NDArray, trials: NDArray, rng: np.random.Generator) -> NDArray:
    """Draw an observation for each of the (draw, row) means."""
    if result.family in _BINARY:
        return rng.binomial(trials, means)
    if result.family == "gaussian":
        return rng.normal(means, _noise(result))
    if result.family == "negativebinomial":
        alpha = result.draws("alpha")[:, None]
        means = rng.gamma(alpha, means / alpha)
    # NumPy refuses rates that overflow an integer, which a vague prior can reach.
    return rng.poisson(np.minimum(means, 1e18))


def _noise(result: Result) -> NDArray:
    if not isinstance(result.record, ConjugateRecord):
        return result.draws("sigma")[:, None]
    # The paper's sigma is fixed, and a formula's rows have no weights.
    precision = np.asarray(result.record.statistics()["precision"])
    return np.sqrt(result.layout.n.sum() / precision.sum())
