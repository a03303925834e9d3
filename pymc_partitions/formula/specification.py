"""From a formula and a table to the arrays that a model needs."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from pymc_partitions.design import Design, layout_of, rows_of
from pymc_partitions.design.arguments import read_levels
from pymc_partitions.families import Family, family_named
from pymc_partitions.families.noise import Correlation, Noise
from pymc_partitions.linear.observations import Observations
from pymc_partitions.partitions.terms import NOISE_FREEDOM, NOISE_PRECISION, NOISE_SD
from pymc_partitions.storage.levels import encode_levels
from pymc_partitions.terms import CALLS
from pymc_partitions.terms.base import Term
from pymc_partitions.terms.covariate import Covariate
from pymc_partitions.terms.effect import PooledEffect
from pymc_partitions.terms.grouping import Grouping

from .calls import Arguments
from .categories import name_lost_levels
from .collinearity import refuse_collinear
from .covariates import Coded, learn_covariates
from .evaluation import Scope
from .factors import build_design
from .groupings import check_groupings, learn_grouping
from .names import check_names, output_name
from .offsets import check_offset, sum_offsets
from .precision import NoiseColumns, correlate, read_precision
from .reference import place_origins
from .response import read_response
from .slopes import learn_slopes
from .terms import read_terms
from .treatments import order_treatment, pooled_effect, split_arms, warn_of_shared_effect

RECIPE_FORMAT = 2


@dataclass(frozen=True, eq=False)
class Specification:
    """What a formula says about a table.

    `response` is the outcome's text, safe as the name of a netCDF variable. `offset` is -inf where
    an exposure is zero. `recipe` is what `read_new_rows` needs, ready for `json.dumps`. `dropped`
    counts the rows that `dropna` left out. The treatments of `effects` are among the `covariates`.
    """

    formula: str
    family: Family
    response: str
    design: Design
    y: np.ndarray
    trials: np.ndarray | None
    offset: np.ndarray | None
    event: str | None
    covariates: tuple[Coded, ...]
    groupings: tuple[Grouping, ...]
    recipe: dict[str, Any]
    dropped: int = 0
    effects: tuple[PooledEffect, ...] = ()
    noise: Noise = field(default_factory=Noise)
    called: tuple[Term, ...] = ()
    data: Mapping[str, np.ndarray] = field(default_factory=dict)

    @property
    def terms(self) -> list[Term]:
        pooled = [term.name for term in self.effects]
        plain = (c for c in self.covariates if c.name not in pooled)
        slopes = (Covariate(c.name, c.labels, c.centred.T, c.spread) for c in plain)
        return [*self.effects, *slopes, *self.groupings, *self.called]

    @cached_property
    def observed(self) -> Observations:
        rows = rows_of(self.design).cell, self.y, self.trials, self.offset
        return Observations(self.family, *rows, self.terms, self.noise, self.data)


def specify(
    formula: str,
    data: Any,
    *,
    family: str = "gaussian",
    levels: Mapping[str, Iterable[Any]] | None = None,
    control: Mapping[str, Any] | None = None,
    dropna: bool = False,
    columns: NoiseColumns = NoiseColumns(),  # noqa: B008
    namespace: Mapping[str, Any] | None = None,
) -> Specification:
    """Evaluate a formula on a table, and check that the model it describes can be fitted.

    The arguments are those of `fit`. `levels` may also list those of a categorical covariate (the
    reference first), a grouping, or a Bernoulli outcome (the event last). `namespace` has the
    caller's variables and functions: columns take precedence, and ``np`` is always NumPy.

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
    columns.check(likelihood, terms.response)
    of_noise = (NOISE_FREEDOM, NOISE_PRECISION, NOISE_SD) if columns.noise else ()
    check_names(terms, [*likelihood.parameters, *of_noise])
    names = [
        name for pool in (terms.pool, *terms.effects.values()) for name in pool.by + pool.factors
    ]
    spared = [columns.variance] if columns.variance else []
    scope = Scope.for_fitting(
        data, names + columns.complete, terms.expressions(), namespace or {}, dropna, spared
    )
    data = scope.table.columns if scope.table.n_dropped else data
    listed = read_levels(levels, list(scope.table.columns), "the formula")
    design = build_design(terms.pool, data, scope.table, listed, control, columns.counts)
    layout, cell = layout_of(design), rows_of(design).cell
    noise, noise_recipe = read_precision(columns, scope, listed, cell)
    offset = sum_offsets(terms.offsets, scope)
    outcome = read_response(
        terms.response, likelihood, scope, listed, has_offset=offset is not None
    )
    if offset is not None:
        check_offset(offset, terms.offsets, likelihood, scope, outcome.y)
    rows = Observations(likelihood, cell, outcome.y, outcome.trials, offset, noise=noise)
    if (rows.amount != 1).any():
        # A row without trials counts for next to nothing, so that every average exists.
        scope.sizes = np.maximum(rows.amount, 1e-15 * rows.amount.max())
    for treatment in terms.effects:
        listed = {**listed, **order_treatment(treatment, scope, listed)}

    covariates, covariate_recipes = learn_covariates(terms.covariates, scope, listed, cell)
    refuse_collinear(covariates, covariate_recipes, cell, np.bincount(cell, None, layout.n_cells))
    covariates = place_origins(covariates, covariate_recipes, scope, layout, cell)
    learnt = [learn_grouping(term, scope, listed, cell) for term in terms.groupings]
    has_noise = likelihood.has_noise and noise.variances is None
    check_groupings(intercepts := [own for own, _ in learnt], covariates, has_noise, layout, cell)
    slopes = (pair for own in terms.slopes for pair in learn_slopes(own, scope, listed, cell))
    learnt += {term.name: (term, saved) for term, saved in slopes}.values()
    whole = list(zip(covariates, covariate_recipes, strict=True))
    effects, by_name = [], {own.name: [(own, saved)] for own, saved in whole}
    for treatment, pool in terms.effects.items():
        if (name := output_name(treatment)) not in by_name:
            raise ValueError(
                f"{treatment} is fixed by the cells of pool(...). Leave it out of that."
            )
        is_same = pool == terms.pool and not control
        own = (
            design
            if is_same
            else build_design(pool, data, scope.table, listed, None, columns.counts)
        )
        [(column, saved)] = by_name[name]
        by_name[name] = list(split_arms(column, saved))
        effects += [pooled_effect(arm, own, design, rows, intercepts) for arm, _ in by_name[name]]
        warn_of_shared_effect(column, treatment, whole)
    covariates = tuple(own for arms in by_name.values() for own, _ in arms)
    covariate_recipes = [saved for arms in by_name.values() for _, saved in arms]
    recipe: dict[str, Any] = {
        "format": RECIPE_FORMAT,
        "family": family,
        "covariates": covariate_recipes,
        "offsets": [node.to_json() for node in terms.offsets],
        "groupings": [saved for _, saved in learnt],
        "effects": [term.name for term in effects],
        "noise": noise_recipe,
        "memory": scope.memory,
    }
    if lost := name_lost_levels(
        scope.table, [design, *(own.design for own in effects)], covariate_recipes
    ):
        recipe["lost"] = lost
    if outcome.levels:
        recipe["levels"] = encode_levels(outcome.levels)
    called = []
    for node in terms.calls:
        kind = CALLS[node.value]
        call = Arguments(node, node.value, kind.arguments, scope, listed)
        if issubclass(kind, Correlation):
            noise = correlate(noise, kind(call), node, likelihood)
        else:
            term, saved = kind.read(call)
            called.append(term)
            recipe.setdefault("calls", []).append(saved | {"call": node.to_json()})
        recipe.setdefault("scales", {}).update(kind.words)
    return Specification(
        formula=formula,
        family=likelihood.with_levels(outcome.levels),
        response=output_name(terms.response),
        design=design,
        y=outcome.y,
        trials=outcome.trials,
        offset=offset,
        event=outcome.event,
        covariates=covariates,
        groupings=tuple(grouping for grouping, _ in learnt),
        recipe=recipe,
        dropped=scope.table.n_dropped,
        effects=tuple(effects),
        noise=noise,
        called=tuple(called),
        data=dict(outcome.data),
    )
