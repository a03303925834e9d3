"""A partition and its means, as a model holds them now: from the graph to arrays."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray

from pymc_partitions.conjugate.families import normal
from pymc_partitions.conjugate.families.base import PoolFamily
from pymc_partitions.conjugate.families.normal import NormalPrior
from pymc_partitions.design import Layout, layout_of
from pymc_partitions.model.arguments import check_range
from pymc_partitions.model.conjugate.observations import count_rows, join_terms
from pymc_partitions.model.conjugate.terms import RowTerm, match_term
from pymc_partitions.model.graphs import (
    Point,
    Values,
    before_rounding,
    parameters_of,
    random_parents,
)
from pymc_partitions.model.partition import AdaptivePartitionRV
from pymc_partitions.storage.conjugate_record import ConjugateRecord


class Inputs(NamedTuple):
    """The values of what a partition and its means depend on; None where not yet known."""

    penalty: Any  # of a free partition, or its pooling
    state: Any  # of a fixed partition
    parameters: dict[str, Any]
    terms: list[RowTerm]


class PooledGraph:
    """The variables that one update moves, and what they depend on.

    `partition` is None if `pm.do` or `pm.observe` has fixed it, and `means` if nothing uses the
    partition. `others` lists the terms of the logp that use either and are not conjugate.
    """

    def __init__(
        self,
        model: pm.Model,
        partition: Any,
        means: Any,
        compile_kwargs: Mapping[str, Any] | None = None,
    ) -> None:
        self.model, self.partition, self.means = model, partition, means
        self.compile_kwargs = compile_kwargs
        self.variables = [rv for rv in (partition, means) if rv is not None]
        if partition is not None and partition.ndim != 1:
            raise ValueError(
                f"{partition.name!r} is a batch of partitions, which cannot be sampled. Leave out "
                "`shape` and `size`, and make a variable for each."
            )
        facts = self.variables[-1].owner.op.facts
        self.name: str = partition.name if means is None else facts.partition
        self.layout: Layout = layout_of(facts) if means is None else facts.layout

        self.terms: dict[str, RowTerm] = {}
        self.others: list[str] = []
        for term in (*model.basic_RVs, *model.potentials):
            inputs = parameters_of(term, model)
            if term is not means and random_parents(inputs, model).intersection(self.variables):
                if means is not None and (rows := match_term(term, means, model)) is not None:
                    self.terms[term.name] = rows
                else:
                    self.others.append(term.name)
        if self.others and means is None:
            raise ValueError(self.explain_others())

        self.is_adaptive = isinstance(self.variables[0].owner.op, AdaptivePartitionRV)
        first = self.variables[0].owner.inputs[2]
        params = [] if means is None else means.owner.inputs[3:]
        self._parameters: tuple[str, ...] = () if means is None else means.owner.op.parameters
        columns = [pt.as_tensor(column) for term in self.terms.values() for column in term]
        self.values = Values([first, *params, *columns], model, compile_kwargs)
        self._take_data()

    def explain_others(self) -> str:
        listed = ", ".join(map(repr, self.others))
        if self.means is None:
            return (
                f"The partition {self.name!r} is used by {listed} but has no free pool means, so "
                "RashomonAIS cannot price its pools. Write the likelihood on `pmp.PoolMeans`, or "
                "pass a `step` of your own for the partition."
            )
        return (
            f"{self.means.name!r} or its partition is also used by {listed}, which the conjugate "
            "update would ignore. Use `pmp.PoolMeans` with a logit or log link, which allows any "
            "likelihood."
        )

    @property
    def is_fixed(self) -> bool:
        """Whether the posterior is conjugate, has a penalty, and depends on data alone."""
        return not (self.others or self.values.unknowns or self.is_adaptive)

    def read_data(self) -> None:
        self.values.read_data()
        self._take_data()

    def _take_data(self) -> None:
        # Indices that are data are resolved once, so that a step need not read the rows.
        self._cells = [self._from_the_start(term.cell) for term in self._terms(self.values.fixed)]
        self._check_data()

    def _terms(self, values: list[Any]) -> list[RowTerm]:
        first, width = 1 + len(self._parameters), len(RowTerm._fields)
        return [RowTerm(*values[i : i + width]) for i in range(first, len(values), width)]

    def _from_the_start(self, cell: NDArray | None) -> NDArray | None:
        """Turn indices that count from the end into ordinary ones."""
        if cell is None or cell.min(initial=0) >= 0:
            return cell
        return np.where(cell < 0, cell.astype(np.int64) + self.layout.n_cells, cell)

    def inputs(self, point: Point | None = None) -> Inputs:
        """Return the values at a point or, without one, those that are data."""
        first, *rest = values = self.values.fixed if point is None else self.values.at(point)
        return Inputs(
            penalty=None if self.partition is None else first,
            state=first if self.partition is None else None,
            parameters=dict(zip(self._parameters, rest, strict=False)),
            terms=[
                term._replace(cell=self._from_the_start(term.cell) if cell is None else cell)
                for term, cell in zip(self._terms(values), self._cells, strict=True)
            ],
        )

    def _check_data(self) -> None:
        """Check what `set_data` and `pm.observe` may have changed."""
        penalty, state, parameters, terms = self.inputs()
        if state is not None and (
            state.shape != (self.layout.n_cuts,) or not np.isin(state, (0, 1)).all()
        ):
            raise ValueError(f"Fix {self.name!r} at a 0 or 1 for each row of `design.cuts`.")
        if penalty is not None:
            check_range(penalty, "penalty", "0 or more")
        if self.means is None:
            return
        op = self.means.owner.op
        for name, value in parameters.items():
            if value is not None:
                check_range(value, name, "finite" if name == "mu" else "positive")
        for name, rows in zip(self.terms, terms, strict=True):
            _check_rows(name, rows, self.layout.n_cells)
            self._check_values(name, rows)
            groups = op.facts.groups
            if groups is not None and name == groups.observed:
                if np.array_equal(rows.y, groups.y) and np.array_equal(rows.cell, groups.cell):
                    continue
                raise ValueError(
                    f"The data of {name!r} have changed, but its counts and variances belong to "
                    "the old groups. Build a new design and model to fit other aggregated data."
                )

    def _check_values(self, name: str, rows: RowTerm) -> None:
        term = self.terms[name]
        # PyMC rounds counts down, which would hide a fraction.
        y, scale = (
            values if values is None else before_rounding(pt.as_tensor(expression), values)
            for expression, values in ((term.y, rows.y), (term.scale, rows.scale))
        )
        try:
            if rows.offset is not None:
                check_range(rows.offset, "offset", "finite")
            self.means.owner.op.check_rows(y, scale)
        except ValueError as error:
            raise ValueError(
                f"The data of {name!r} are missing or impossible under the likelihood. {error}"
            ) from None

    def penalty(self, inputs: Inputs) -> float:
        # The updater applies the adaptive prior on top of a flat one.
        return 0.0 if self.partition is None or self.is_adaptive else float(inputs.penalty)

    def normal_prior(self, inputs: Inputs) -> NormalPrior:
        return self.means.owner.op.normal_prior(_floats(inputs.parameters))

    def family(self, inputs: Inputs) -> PoolFamily:
        """Return the data and the pool prior."""
        rows, params = join_terms(inputs.terms), _floats(inputs.parameters)
        if self.means is None:
            # Without rows every pool scores zero, which leaves the partition's prior.
            prior = NormalPrior(0.0, np.zeros(self.layout.n_cells), 1.0)
            return normal.from_rows(rows.cell, rows.y, rows.scale, prior)
        op = self.means.owner.op
        with np.errstate(all="ignore"):
            family: PoolFamily = op.reduce(rows, params)
        if not np.isfinite(family.log_constant).all():
            raise ValueError(
                f"The data of {', '.join(map(repr, self.terms))} are missing or impossible under "
                "the likelihood. Check the values given to `set_data` or `pm.observe`."
            )
        if (groups := op.facts.groups) is not None:
            within = groups.log_within(op.row_sd(params))
            share = self.layout.n / self.layout.n.sum()
            family = replace(family, log_constant=family.log_constant + within * share)
        return family

    def record(self) -> ConjugateRecord:
        """Describe the current data, for the result."""
        op, n_cells = self.means.owner.op, self.layout.n_cells
        n, raw_mean = self.layout.n, np.full(n_cells, np.nan)
        inputs = self.inputs()
        terms, sums = inputs.terms, {}
        if self.others and not op.facts.is_aggregated:
            used = [self.model.named_vars[name] for name in (*self.terms, *self.others)]
            n = n if (counted := count_rows(used, self.means, self.model)) is None else counted
        if terms and all(term.cell is not None for term in terms):
            # An offset or a scale that is unknown is left out of the raw means.
            known = [RowTerm(t.cell, t.y, _or(t.offset, 0.0), _or(t.scale, 1.0)) for t in terms]
            rows = join_terms(known)
            if not (op.facts.is_aggregated or self.others):
                n = np.bincount(rows.cell, minlength=n_cells)
            with np.errstate(all="ignore"):
                total, weight = (
                    np.bincount(rows.cell, np.broadcast_to(part, rows.y.shape), n_cells)
                    for part in op.raw_parts(rows)
                )
                raw_mean = total / weight
            if all(term.scale is not None for term in terms):
                sums = op.size_sums(total, weight)
        record = ConjugateRecord(
            self.name, self.layout, self.means.name, n, raw_mean, op.family, sums=sums
        )
        if not self.is_fixed:
            return record
        return replace(record, family=self.family(inputs), penalty=self.penalty(inputs))


def _floats(parameters: Mapping[str, Any]) -> dict[str, float]:
    return {name: float(value) for name, value in parameters.items()}


def _or(value: NDArray | None, default: float) -> NDArray:
    return np.array(default) if value is None else value


def _check_rows(name: str, rows: RowTerm, n_cells: int) -> None:
    for label, values in zip(("cell", "observed", "offset", "scale"), rows, strict=True):
        if values is not None and values.size not in (1, len(rows.y)):
            argument = "weights`, `n` or `exposure" if label == "scale" else label
            raise ValueError(
                f"{name!r} has {len(rows.y):,} observed values, but its `{argument}` has "
                f"{values.size:,}. To refit, set all its data to the same rows; for predictions, "
                "use `pm.sample_posterior_predictive`."
            )
    if rows.cell is not None and not np.all((rows.cell >= 0) & (rows.cell < n_cells)):
        raise ValueError(
            f"The `cell` of {name!r} must lie between 0 and {n_cells - 1}, or count from the end. "
            "Take it from `design.cell_index(rows)`."
        )
