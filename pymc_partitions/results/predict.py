"""`predict`: means and intervals for new rows, from a result alone."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike, NDArray

from pymc_partitions.annealing.arguments import generator, one_of, probability
from pymc_partitions.design.table import Table
from pymc_partitions.families.base import SIGMA
from pymc_partitions.formula.new_rows import read_new_noise, read_new_rows
from pymc_partitions.partitions.terms import NOISE_FREEDOM, NOISE_PRECISION
from pymc_partitions.results.scales import figures
from pymc_partitions.results.support import prior_shares, rests_on
from pymc_partitions.storage.reading import Result
from pymc_partitions.storage.syntax import parse
from pymc_partitions.terms.base import Request, Term
from pymc_partitions.terms.grouping import saved_labels

_CHUNK = 2**22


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
        "prior". A treatment that a cell's rows never had is an extrapolation too.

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
    found, step = [], max(1, _CHUNK // len(result.posterior.drawn_means))
    for rows in (slice(at, at + step) for at in range(0, len(cell), step)):
        eta = predictor.draws(rows)
        draws = means = result.mean(eta)
        if noise:
            draws = result.likelihood.draw(rng, eta, counts[rows], noise.given(rows))
        own = figures(draws, prob)
        if is_noisy and result.likelihood.is_discrete:
            own["lower"], own["upper"] = np.floor(own["lower"]), np.ceil(own["upper"])
        # The expected values give it with less Monte Carlo error than the drawn rows.
        own["mean"] = means.mean(axis=0) * counts[rows]
        found.append(pd.DataFrame(own))
    table = pd.concat(found, ignore_index=True).assign(
        **{result.layout.count_column: result.layout.n[cell]},
        rests_on=rests_on(predictor.is_untried, prior_shares(result)[cell]),
    )
    return table.set_axis(new_rows.index) if isinstance(new_rows, pd.DataFrame) else table


class _Predictor:
    """The draws of the new rows' predictors, a few rows at a time."""

    def __init__(
        self, result: Result, table: Any, cell: NDArray, is_noisy: bool, rng: np.random.Generator
    ) -> None:
        used, self._cell = np.unique(cell, return_inverse=True)
        self._cells, self._offset = result.links(used), None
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
        request = Request(result, formula, table, cell, is_noisy, rng, self.is_untried)
        found = (kind.anew(saved, columns, request) for kind, saved, columns in rows.terms(recipe))
        self._terms = [own for own in found if own is not None]

    def draws(self, rows: slice) -> NDArray:
        shift = sum(term.part(coefficients, rows) for term, coefficients in self._terms)
        eta = self._cells[:, self._cell[rows]] + shift
        return eta if self._offset is None else eta + self._offset[rows]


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


class _Noise:
    """Gives each new row its own sigma."""

    def __init__(self, result: Result, table: Any, rng: np.random.Generator) -> None:
        assert result.formula is not None
        recipe, self._strata, self._unknowns = result.formula.recipe, None, result.unknowns
        self._weights, codes = read_new_noise(recipe, table)
        if codes is not None:
            half = result.draws(NOISE_FREEDOM) / 2
            own = result.draws(NOISE_PRECISION, saved_labels(recipe["noise"]["strata"]))
            self._strata = np.column_stack([own, rng.gamma(half, 1 / half) + 1e-200]), codes

    def given(self, rows: slice) -> dict[str, NDArray]:
        if SIGMA not in (unknowns := self._unknowns):
            return unknowns
        precision = self._weights[rows]
        if self._strata is not None:
            precision = precision * self._strata[0][:, self._strata[1][rows]]
        return unknowns | {SIGMA: unknowns[SIGMA] / np.sqrt(precision)}
