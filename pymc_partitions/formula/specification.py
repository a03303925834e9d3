"""From a formula and a table to the arrays that a model needs."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_partitions.design import Design, layout_of, rows_of
from pymc_partitions.design.arguments import read_levels
from pymc_partitions.families import Family, family_named
from pymc_partitions.partitions.terms import Term

from .collinearity import refuse_collinear
from .covariates import Covariate, learn_covariates
from .evaluation import Scope
from .factors import build_design
from .groupings import check_groupings, learn_grouping
from .names import check_names, output_name
from .offsets import check_offset, sum_offsets
from .reference import place_origins
from .response import read_response
from .terms import read_terms

RECIPE_FORMAT = 2


@dataclass(frozen=True, eq=False)
class Specification:
    """What a formula says about a table.

    `response` is the outcome's text, safe as the name of a netCDF variable. `offset` is -inf where
    an exposure is zero. `recipe` is what `read_new_rows` needs, ready for `json.dumps`. `dropped`
    counts the rows that `dropna` left out.
    """

    formula: str
    family: Family
    response: str
    design: Design
    y: np.ndarray
    trials: np.ndarray | None
    offset: np.ndarray | None
    event: str | None
    covariates: tuple[Covariate, ...]
    groupings: tuple[Term, ...]
    recipe: dict[str, Any]
    dropped: int = 0

    @property
    def terms(self) -> list[Term]:
        slopes = (Term(c.name, c.labels, c.centred.T, spread=c.spread) for c in self.covariates)
        return [*slopes, *self.groupings]


def specify(
    formula: str,
    data: Any,
    *,
    family: str = "gaussian",
    levels: Mapping[str, Iterable[Any]] | None = None,
    control: Mapping[str, Any] | None = None,
    dropna: bool = False,
    namespace: Mapping[str, Any] | None = None,
) -> Specification:
    """Evaluate a formula on a table, and check that the model it describes can be fitted.

    Parameters
    ----------
    formula : str
        With one ``pool(...)`` term, such as ``"y ~ pool(a, b) + x + (1|block)"``.
    data : pandas.DataFrame, polars.DataFrame or dict of arrays
    family : str, default "gaussian"
    levels : dict, optional
        ``{column: [...]}``, as for `Design`. It may also list the levels of a categorical
        covariate (the reference first), a grouping, or a Bernoulli outcome (the event last).
    control : dict, optional
        As for `Design`.
    dropna : bool, default False
        Whether to leave out the rows with a missing value in a column that the formula uses.
    namespace : dict, optional
        The caller's variables and functions. Columns take precedence, and ``np`` is always NumPy.

    Returns
    -------
    Specification

    Examples
    --------
    >>> data = {"y": [1, 3, 2, 5], "dose": ["5mg", "10mg", "5mg", "10mg"], "age": [30, 41, 52, 47]}
    >>> found = specify("np.log(y) ~ pool(dose) + age", data)
    >>> found.response, [covariate.name for covariate in found.covariates]
    ('np.log(y)', ['age'])
    """
    likelihood = family_named(family)
    if not isinstance(dropna, bool | np.bool_):
        raise TypeError(f"`dropna` must be True or False, not {dropna!r}.")
    terms = read_terms(formula)
    check_names(terms)
    pooled = [*terms.pool.by, *terms.pool.factors]
    scope = Scope.for_fitting(data, pooled, terms.expressions(), namespace or {}, dropna)
    data = scope.table.columns if scope.table.n_dropped else data
    listed = read_levels(levels, list(scope.table.columns), "the formula")
    design = build_design(terms.pool, data, scope.table, listed, control)
    layout, cell = layout_of(design), rows_of(design).cell

    offset = sum_offsets(terms.offsets, scope)
    outcome = read_response(
        terms.response, likelihood, scope, listed, has_offset=offset is not None
    )
    if offset is not None:
        check_offset(offset, terms.offsets, likelihood, scope, outcome.y)
    covariates, covariate_recipes = learn_covariates(terms.covariates, scope, listed, cell)
    refuse_collinear(covariates, covariate_recipes, cell, layout.n)
    covariates = place_origins(covariates, covariate_recipes, scope, layout, cell)
    learnt = [learn_grouping(term, scope, listed, cell) for term in terms.groupings]
    groupings = tuple(grouping for grouping, _ in learnt)
    check_groupings(groupings, covariates, likelihood, layout, cell)
    recipe = {
        "format": RECIPE_FORMAT,
        "family": family,
        "covariates": covariate_recipes,
        "offsets": [node.to_json() for node in terms.offsets],
        "groupings": [saved for _, saved in learnt],
        "memory": scope.memory,
    }
    return Specification(
        formula=formula,
        family=likelihood,
        response=output_name(terms.response),
        design=design,
        y=outcome.y,
        trials=outcome.trials,
        offset=offset,
        event=outcome.event,
        covariates=covariates,
        groupings=groupings,
        recipe=recipe,
        dropped=scope.table.n_dropped,
    )
