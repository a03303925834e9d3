"""A partition and its means, as a model holds them now: from the graph to arrays."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.compile import SharedVariable
from pytensor.graph.basic import Variable

from pymc_partitions.design import Layout
from pymc_partitions.model.arguments import check_range
from pymc_partitions.model.graphs import Values, random_parents
from pymc_partitions.model.partition import PartitionRV
from pymc_partitions.model.terms import Term, match_term
from pymc_partitions.model.tied import GPriorRV, TiedRV
from pymc_partitions.partitions.families import binomial, normal, poisson
from pymc_partitions.partitions.families.base import Family
from pymc_partitions.partitions.families.normal import NormalPrior
from pymc_partitions.partitions.record import Record

_NO_ROWS = Term(np.empty(0, dtype=np.int64), *np.empty((3, 0)))


def is_ours(rv: Variable) -> bool:
    return rv.owner is not None and isinstance(rv.owner.op, PartitionRV | TiedRV)


def find_blocks(
    model: pm.Model, wanted: Sequence[Variable], compile_kwargs: Mapping[str, Any] | None = None
) -> list["Block"]:
    """Pair the free partitions with their means; keep the pairs that hold a `wanted` one."""
    ours = [rv for rv in model.free_RVs if is_ours(rv)]
    pairs = [
        (rv.owner.inputs[2] if rv.owner.inputs[2] in ours else None, rv)
        for rv in ours
        if isinstance(rv.owner.op, TiedRV)
    ]
    paired = {rv for pair in pairs for rv in pair}
    pairs += [(rv, None) for rv in ours if rv not in paired]
    return [Block(model, *pair, compile_kwargs) for pair in pairs if set(pair) & set(wanted)]


class Block:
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
        self.variables = [rv for rv in (partition, means) if rv is not None]
        if partition is not None and partition.ndim != 1:
            raise ValueError(
                f"{partition.name!r} is a batch of partitions, which cannot be sampled. Leave out "
                "`shape` and `size`, and make a variable for each."
            )
        facts = self.variables[-1].owner.op.facts
        self.name: str = partition.name if means is None else facts.partition
        self.layout: Layout = facts._layout if means is None else facts.layout

        self._terms: dict[str, Term] = {}
        self.others: list[str] = []
        for term in (*model.basic_RVs, *model.potentials):
            inputs = [term] if term in model.potentials else term.owner.inputs
            if term is not means and random_parents(inputs, model).intersection(self.variables):
                if means is not None and (rows := match_term(term, means, model)) is not None:
                    self._terms[term.name] = rows
                else:
                    self.others.append(term.name)
        if self.others and (means is None or means.owner.op.family is not normal.Normal):
            raise ValueError(self._explain_others())

        # The first is the penalty or, where there is none to pay, the fixed partition.
        first = means.owner.inputs[2] if partition is None else partition.owner.inputs[2]
        params = [] if means is None else means.owner.inputs[3:]
        self._n_scalars = 1 + len(params)
        columns = [pt.as_tensor(column) for term in self._terms.values() for column in term]
        self.values = Values([first, *params, *columns], model, compile_kwargs)
        self._check_data()

    def _explain_others(self) -> str:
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
        """Whether the block's posterior is conjugate and depends on data alone."""
        return not self.others and not self.values.unknowns

    def read_data(self) -> None:
        self.values.read_data()
        self._check_data()

    def _rows(self, values: Sequence[Any]) -> list[Term]:
        return [Term(*values[i : i + 4]) for i in range(self._n_scalars, len(values), 4)]

    def _check_data(self) -> None:
        """Check what `set_data` and `pm.observe` may have changed."""
        first, *params = self.values.fixed[: self._n_scalars]
        if self.partition is None and first is not None:
            if first.shape != (self.layout.n_cuts,) or not np.isin(first, (0, 1)).all():
                raise ValueError(f"Fix {self.name!r} at a 0 or 1 for each row of `design.cuts`.")
        elif first is not None:
            check_range(first, "penalty", "0 or more")
        if self.means is None:
            return
        op = self.means.owner.op
        for name, value in zip(op.parameters, params, strict=True):
            if value is not None:
                check_range(value, name, "finite" if name == "mu" else "positive")
        for name, rows in zip(self._terms, self._rows(self.values.fixed), strict=True):
            _check_rows(name, rows, self.layout.n_cells)
            groups = op.facts.groups
            if groups is not None and name == groups.observed:
                if np.array_equal(rows.y, groups.y) and np.array_equal(rows.cell, groups.cell):
                    continue
                raise ValueError(
                    f"The data of {name!r} have changed, but its counts and variances belong to "
                    "the old groups. Build a new design and model to fit other aggregated data."
                )

    def fixed_state(self, values: Sequence[NDArray]) -> NDArray:
        return values[0].astype(np.int8)

    def penalty(self, values: Sequence[NDArray]) -> float:
        return 0.0 if self.partition is None else float(values[0])

    def normal_prior(self, values: Sequence[NDArray]) -> NormalPrior:
        if self.means is None:
            return NormalPrior(0.0, np.zeros(self.layout.n_cells), 1.0)
        return self.means.owner.op.normal_prior(*map(float, values[1 : self._n_scalars]))

    def family(self, values: Sequence[NDArray]) -> Family:
        """Return the data and the pool prior, given the values of the block's expressions."""
        cell, y, offset, scale = _join(self._rows(values))
        op = self.variables[-1].owner.op
        with np.errstate(all="ignore"):
            if self.means is None or op.family is normal.Normal:
                family: Family = normal.from_rows(
                    cell, y - offset, scale, self.normal_prior(values)
                )
            else:
                module = binomial if op.family is binomial.Binomial else poisson
                alpha, beta = map(float, values[1:3])
                family = module.from_rows(cell, y, scale, self.layout.n_cells, alpha, beta)
        if not np.isfinite(family.log_constant).all():
            raise ValueError(
                f"The data of {', '.join(map(repr, self._terms))} are missing or impossible under "
                "the likelihood. Check the values given to `set_data` or `pm.observe`."
            )
        if self.means is not None and (groups := op.facts.groups) is not None:
            within = groups.log_within(float(values[2]) if isinstance(op, GPriorRV) else 1.0)
            share = self.layout.n / self.layout.n.sum()
            family = replace(family, log_constant=family.log_constant + within * share)
        return family

    def record(self) -> Record:
        """Describe the current data, for the result."""
        op, n_cells = self.means.owner.op, self.layout.n_cells
        n, raw_mean = self.layout.n, np.full(n_cells, np.nan)
        terms = self._rows(self.values.fixed)
        if terms and all(term.cell is not None for term in terms):
            # An offset or a scale that is unknown is left out of the raw means.
            known = [Term(t.cell, t.y, _or(t.offset, 0.0), _or(t.scale, 1.0)) for t in terms]
            cell, y, offset, scale = _join(known)
            if not (op.facts.is_aggregated or self.others):
                n = np.bincount(cell, minlength=n_cells)
            with np.errstate(all="ignore"):
                weight = scale**-2.0 if op.family is normal.Normal else scale
                total = weight * (y - offset) if op.family is normal.Normal else y
                weight = np.broadcast_to(weight, y.shape)
                raw_mean = np.bincount(cell, total, n_cells) / np.bincount(cell, weight, n_cells)
        record = Record(self.name, self.layout, self.means.name, op.family, n, raw_mean)
        if not self.is_fixed:
            return record
        values = self.values.fixed
        return replace(record, family=self.family(values), penalty=self.penalty(values))

    def publish(self) -> Record:
        """Bring the model's copy of the record up to date, and return the record."""
        record = self.record()
        for name, (_, array) in record.arrays().items():
            if isinstance(data := self.model.named_vars.get(name), SharedVariable):
                data.set_value(array)
        return record


def _or(value: NDArray | None, default: float) -> NDArray:
    return np.array(default) if value is None else value


def _check_rows(name: str, rows: Term, n_cells: int) -> None:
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
            f"The `cell` of {name!r} must lie between 0 and {n_cells - 1}. Take it from "
            "`design.cell_index(rows)`."
        )


def _join(terms: Sequence[Term]) -> Term:
    """Put the rows of several terms end to end."""
    if len(terms) == 1 and terms[0].cell.shape == terms[0].y.shape:
        return terms[0]
    whole = [np.broadcast_arrays(*term) for term in (_NO_ROWS, *terms)]
    return Term(*(np.concatenate(column) for column in zip(*whole, strict=True)))
