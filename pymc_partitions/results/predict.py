"""`predict`: means and intervals for new rows, from a result alone."""

import math
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pymc_partitions.annealing.arguments import generator, one_of, probability
from pymc_partitions.annealing.health import WeakDataWarning
from pymc_partitions.annealing.workers import Workers
from pymc_partitions.design.alerts import warn
from pymc_partitions.design.profiles import distinct_rows
from pymc_partitions.design.table import Table, describe_rows
from pymc_partitions.families.base import SIGMA
from pymc_partitions.families.links import IDENTITY, LOG
from pymc_partitions.formula.new_rows import read_new_noise, read_new_rows
from pymc_partitions.partitions.terms import NOISE_FREEDOM, NOISE_PRECISION
from pymc_partitions.results.by_label import for_rows
from pymc_partitions.results.support import prior_shares, rests_on
from pymc_partitions.results.tails import summarize_rows
from pymc_partitions.storage.reading import Result
from pymc_partitions.storage.syntax import parse
from pymc_partitions.terms.base import Request, Term
from pymc_partitions.terms.grouping import saved_labels

_CHUNK, _CACHED = 2**22, 2**16
# One draw with this share of the variance rules a mean, if the sd is as large as that.
_ONE_DRAW = 0.1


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

    A group that was fitted keeps its own intercept and slopes, and a new one draws them from the
    groups' distribution. Without a grouping's columns, the mean is that of a typical group, whose
    own are zero, and a new observation comes from a new group. A new observation is a single row,
    even if aggregated ones were fitted, and needs any `weights` and `noise` columns.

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
        The trials behind each new binomial observation, or the name of their column. A Series is
        matched with `new_rows` by its index.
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
        "prior". A treatment that a cell's rows never had is an extrapolation too.

    Warns
    -----
    WeakDataWarning
        If a few huge draws decide a mean, as for a new group under a log link.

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
    if result.effect is not None:
        raise ValueError(
            f"`var_name={var_name!r}` names a treatment, but `predict` gives the outcome. Leave it "
            "out, and put the treatment in `new_rows`; or use `pmp.effects`."
        )
    cell = result.layout.cell_index(new_rows)
    if not len(cell):
        raise ValueError("`new_rows` has no rows. Pass at least one.")
    if is_noisy and result.formula is None:
        raise ValueError(
            "`kind='observation'` needs a result of `pmp.fit`. For a model written by hand, use "
            "`pm.sample_posterior_predictive`."
        )
    if (trials is not None) != (is_noisy and result.likelihood.has_trials):
        raise ValueError(
            "`trials` is needed for `kind='observation'` in the binomial family, and only there."
        )
    counts = _read_trials(1 if trials is None else trials, new_rows, len(cell))
    predictor = _Predictor(result, new_rows, cell, is_noisy, rng)
    noise = _Noise(result, new_rows, rng) if is_noisy else None
    n_draws, keys = (
        len(result.posterior.drawn_means),
        [1.0 * counts, *(noise.keys if noise else ())],
    )
    place = first = np.arange(len(cell))
    if is_long := len(cell) * n_draws > _CHUNK:
        place, first = distinct_rows([*keys, *predictor.keys()])

    def describe(rows: NDArray) -> NDArray:
        eta = predictor.draws(rows)
        means = result.mean(eta)
        draws = noise.add(eta, counts[rows], rows, is_long) if noise else means
        own = summarize_rows(np.ascontiguousarray(draws.T, dtype=float), prob)
        if noise:
            # The expected values give it with less Monte Carlo error than the drawn rows.
            own[:, 0] = means.mean(axis=0) * counts[rows]
        return own

    def describe_all(rows: NDArray) -> NDArray:
        step = max(1, (_CACHED if is_long else _CHUNK) // n_draws)
        return np.concatenate([describe(rows[at : at + step]) for at in range(0, len(rows), step)])

    # Observations come from one random stream, and so in turn.
    with Workers(1 if noise else None) as workers:
        pieces = np.array_split(first, min(1 + (len(first) * n_draws - 1) // _CHUNK, len(first)))
        parts = workers.map([partial(describe_all, own) for own in pieces], local=True)
    mean, sd, lower, upper, top = np.concatenate(parts)[place].T
    if is_noisy and result.likelihood.is_discrete:
        lower, upper = np.floor(lower), np.ceil(upper)
    if result.link is LOG and not (is_noisy and result.likelihood.is_discrete):
        _warn_of_long_tails(mean, sd, top, n_draws, getattr(new_rows, "index", None))
    table = pd.DataFrame({"mean": mean, "sd": sd, "lower": lower, "upper": upper}).assign(
        **{result.layout.count_column: result.layout.n[cell]},
        rests_on=rests_on(predictor.is_untried, prior_shares(result)[cell]),
    )
    return table.set_axis(new_rows.index) if isinstance(new_rows, pd.DataFrame) else table


def _warn_of_long_tails(mean: NDArray, sd: NDArray, top: NDArray, n_draws: int, index: Any) -> None:
    if (is_wild := (top - mean > math.sqrt(_ONE_DRAW * n_draws) * sd) & (sd > mean)).any():
        rows = describe_rows(is_wild, "new row", index if isinstance(index, pd.Index) else None)
        warn(
            f"A few huge draws decide the `mean` and `sd` of {rows}, so those change with the "
            "seed. The data say little about them, as about a new group when few were fitted. "
            "Report their intervals instead.",
            WeakDataWarning,
        )


class _Predictor:
    """The draws of the new rows' predictors, a few rows at a time."""

    def __init__(
        self, result: Result, table: Any, cell: NDArray, is_noisy: bool, rng: np.random.Generator
    ) -> None:
        used, self._cell = np.unique(cell, return_inverse=True)
        # A row's draws lie side by side, here and in all that is made from these.
        self._cells, self._offset = np.asfortranarray(result.links(used)), None
        self._terms: list[tuple[Term, NDArray]] = []
        self.is_untried = result.size[cell] == 0
        if (formula := result.formula) is None:
            return
        outcome, recipe = parse(formula.formula).args[0].names(), formula.recipe
        pooled = [name for own in (result, *result.effects.values()) for name in own.layout.columns]
        rows = read_new_rows(recipe, table, [*pooled, *outcome])
        self._offset, is_needed = rows.offset, is_noisy or not result.likelihood.has_exposure
        if rows.offset is None and recipe["offsets"] and is_needed:
            raise ValueError(
                f"`new_rows` lacks the columns of the offset in {formula.formula!r}. Add them."
            )
        covariates = {own.name: own.values for own in rows.covariates}
        request = Request(result, formula, table, cell, covariates, is_noisy, rng, self.is_untried)
        found = (kind.anew(saved, columns, request) for kind, saved, columns in rows.terms(recipe))
        self._terms = [(own[0], np.asfortranarray(own[1])) for own in found if own is not None]

    def keys(self) -> list[NDArray]:
        """Return columns in which only rows with one predictor agree: it at arbitrary slopes."""
        rng = np.random.default_rng(0)
        parts = [term.part(rng.normal(size=own.shape[1])) for term, own in self._terms]
        return [self._cell, *parts, *([] if self._offset is None else [self._offset])]

    def draws(self, rows: NDArray) -> NDArray:
        eta = self._cells[:, self._cell[rows]]
        for term, coefficients in self._terms:
            eta += term.part(coefficients, rows)
        if self._offset is not None:
            eta += self._offset[rows]
        return eta


def _read_trials(trials: Any, table: Any, n_rows: int) -> NDArray:
    if isinstance(trials, str):
        trials = Table(table, [trials]).columns[trials].to_numpy()
    values = for_rows(trials, table, "trials")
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


class _Noise:
    """Draws new observations, each with its own sigma. Rows that agree in the `keys` share that."""

    def __init__(self, result: Result, table: Any, rng: np.random.Generator) -> None:
        assert result.formula is not None
        recipe, self._strata, self._result, self._rng = result.formula.recipe, None, result, rng
        self._weights, codes = read_new_noise(recipe, table)
        self.keys = [self._weights] if codes is None else [self._weights, codes + 1]
        if codes is not None:
            half = result.draws(NOISE_FREEDOM) / 2
            own = result.draws(NOISE_PRECISION, saved_labels(recipe["noise"]["strata"]))
            self._strata = np.column_stack([own, rng.gamma(half, 1 / half) + 1e-200]), codes

    @cached_property
    def _standard(self) -> NDArray:
        given, zeros = self._result.unknowns, np.zeros((len(self._result.posterior.drawn_means), 1))
        return self._result.likelihood.draw(self._rng, zeros, np.ones(1), given)

    def add(self, eta: NDArray, counts: NDArray, rows: NDArray, may_share: bool) -> NDArray:
        """Rows are summarised one by one, so noise that is only added to them `may_share` draws."""
        family, given = self._result.likelihood, self._result.unknowns
        if SIGMA not in given:
            return family.draw(self._rng, eta, counts, given)
        precision = self._weights[rows]
        if self._strata is not None:
            precision = precision * self._strata[0][:, self._strata[1][rows]]
        if may_share and family.link is IDENTITY and not family.has_own_mean:
            return eta + np.divide(self._standard, np.sqrt(precision), order="F")
        sigma = given[SIGMA] / np.sqrt(precision)
        return family.draw(self._rng, eta, counts, given | {SIGMA: sigma})
