"""A model as one function of its cell means and other unknowns, and its draws as variables again."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pymc.pytensorf import rewrite_pregrad
from pytensor.compile import SharedVariable
from pytensor.gradient import NullTypeGradError, grad
from pytensor.graph.basic import Variable
from pytensor.graph.replace import clone_replace
from pytensor.graph.traversal import ancestors, graph_inputs

from pymc_partitions.design import layout_of
from pymc_partitions.linear import tuning
from pymc_partitions.linear.general.density import Density, Reads
from pymc_partitions.linear.likelihood import Points
from pymc_partitions.linear.priors import PartitionPrior
from pymc_partitions.model.arguments import check_range
from pymc_partitions.model.general.function import RowFunction, evaluate_draws
from pymc_partitions.model.general.means import Columns, ModelMeans, SteppedMeans, placeholder
from pymc_partitions.model.graphs import (
    Point,
    differentiate,
    evaluate,
    is_data,
    refuse_hidden_randomness,
)
from pymc_partitions.model.partition import AdaptivePartitionRV

# A vector with a transform, such as the root of a covariance, may hold scales up to this length.
_FEW_SCALES = 10
# The effort of a call, and of a gradient for each observed value or unknown.
_CALL_EFFORT, _ENTRY_EFFORT = 5e4, 5 * tuning.ROW_EFFORT


def _spans(sizes: Sequence[int], first: int = 0) -> list[slice]:
    return [slice(*ends) for ends in pairwise((first + np.cumsum([0, *sizes])).tolist())]


def _shaped(entries: Variable, like: Variable, shape: Sequence[int]) -> Variable:
    found = entries.reshape(tuple(shape)) if len(shape) > 1 else entries if shape else entries[0]
    return like.type.filter_variable(pt.specify_shape(found, tuple(shape)).astype(like.dtype))


def _has_gradient(logp: Variable, value: Variable) -> bool:
    try:
        grad(logp, value, disconnected_inputs="ignore")
    except (NotImplementedError, NullTypeGradError):
        return False
    return True


class ModelDensity:
    """The engine moves these sets of `means` with their partitions, and the `others`.

    Any further variables, and others that have no gradient, are `held` at a point's values.
    """

    def __init__(
        self,
        model: pm.Model,
        means: Sequence[ModelMeans],
        others: Sequence[Variable],
        compile_kwargs: Mapping[str, Any] | None,
    ) -> None:
        self._model, self._means, self._values = model, means, model.rvs_to_values
        self.partitions = list(dict.fromkeys(own.partition for own in means))
        self.names = [own.name for own in means]
        self._start = model.initial_point(random_seed=0)
        self._described = [m.describe(self.partitions.index(m.partition)) for m in means]
        self._described = self._described or [placeholder()]
        self._fixed = {name: x for own in means for name, x in own.fixed_scales().items()}
        self._scales = [
            model[name] for own in self._described for name in own.names if name not in self._fixed
        ]
        self.others = sorted(others, key=lambda rv: self._at_start(rv).size)
        try:
            self._compile(compile_kwargs)
        except (NotImplementedError, NullTypeGradError):
            logp = model.logp()
            self.others = [rv for rv in self.others if _has_gradient(logp, self._values[rv])]
            self._compile(compile_kwargs, explains=True)

    def _at_start(self, rv: Variable) -> NDArray:
        return np.asarray(self._start[self._values[rv].name])

    def _priors(self) -> tuple[list[PartitionPrior], list[bool]]:
        """Return each partition's prior, and whether its penalty is unknown."""
        spaces = {own.partition: own.basis for own in self._described}
        if not self.partitions:
            return [PartitionPrior(spaces[0].layout, spaces[0].groupings)], [False]
        priors, is_unknown = [], [not is_data(rv.owner.inputs[2]) for rv in self.partitions]
        for k, rv in enumerate(self.partitions):
            given = self._model.replace_rvs_by_values([rv.owner.inputs[2]])
            value = evaluate_draws(given, {k: np.asarray(x)[None] for k, x in self._start.items()})[
                0
            ][0]
            check_range(value, "penalty", "0 or more")
            rule = {
                "pooling" if isinstance(rv.owner.op, AdaptivePartitionRV) else "penalty": float(
                    value
                )
            }
            priors.append(PartitionPrior(layout_of(rv.owner.op.facts), spaces[k].groupings, **rule))
        return priors, is_unknown

    def _log_density(self, is_reweighed: Sequence[bool]) -> Variable:
        """Return the terms that the engine lacks, but for those of held variables alone."""
        model, ours = self._model, {rv for own in self._means for rv in own.variables}
        ours |= {
            rv for rv, is_kept in zip(self.partitions, is_reweighed, strict=False) if not is_kept
        }
        moved = {self._values[rv] for rv in (*ours, *self.partitions, *self.others)}
        terms = [term for term in (*model.basic_RVs, *model.potentials) if term not in ours]
        logps = model.logp(terms, sum=False) if terms else []
        inputs = [set(model.value_vars).intersection(ancestors([logp])) for logp in logps]
        kept = [x.sum() for x, own in zip(logps, inputs, strict=True) if own & moved or not own]
        return pt.add(np.float64(0), np.float64(0), *kept)

    def _compile(self, options: Mapping[str, Any] | None, explains: bool = False) -> None:
        model, means, values, described = self._model, self._means, self._values, self._described
        priors, is_reweighed = self._priors()
        n_cells, n_columns = (
            [own.basis.layout.n_cells for own in described],
            [own.basis.n_columns for own in described],
        )
        n_units = [max(own.unit_of_kind) + 1 for own in described]
        cells, leads, numbers, reference = (
            pt.tensor(dtype="float64", shape=(sum(n),))
            for n in (n_cells, n_columns, n_columns, n_units)
        )
        own = model.replace_rvs_by_values([x for own in means for x in (own.units, own.center)])
        units, centers = (own[::2], own[1::2]) if means else ([pt.ones(1)], [])
        logp, given = self._log_density(is_reweighed), []
        for k, (part, cell, column, unit) in enumerate(
            zip(means, *map(_spans, (n_cells, n_columns, n_units)), strict=False)
        ):
            given.append((Columns(cells[cell], leads[column], numbers[column]), unit))
            logp += part.log_ratio(given[k][0], units[k] / reference[unit])
        outputs = [logp, pt.concatenate(units), *centers]
        # The later means may depend on the earlier.
        for k in reversed(range(len(means))):
            outputs = means[k].substitute(outputs, outputs[2 + k] + given[k][0].cells)

        # A likelihood may use the step prior's numbers. Those of idle columns are then unknowns.
        inputs, firsts = set(graph_inputs(outputs)), np.cumsum([0, *n_units])
        self._direct = {
            m.variables[-1]: k for k, m in enumerate(means) if values[m.variables[-1]] in inputs
        }
        self._unknowns = [*self.others, *self._direct]
        sizes = [self._at_start(rv).size for rv in self._unknowns]
        unknowns, replaced = pt.tensor(dtype="float64", shape=(sum(sizes),)), {}
        for rv, span in zip(self._unknowns, _spans(sizes), strict=True):
            entries = unknowns[span]
            if (k := self._direct.get(rv)) is not None:
                unit = firsts[k] + np.take(described[k].unit_of_kind, means[k].basis.kind)
                outputs[0] += pm.logp(pm.Normal.dist(), entries).sum()
                own_numbers = given[k][0].numbers * (reference / outputs[1])[unit]
                entries = pt.switch(given[k][0].leads, own_numbers, entries)
            replaced[values[rv]] = _shaped(entries, values[rv], self._at_start(rv).shape)
        outputs = clone_replace(outputs, replaced)

        inputs = set(graph_inputs(outputs))
        reads = Reads(
            bool({leads, numbers} & inputs),
            *(any(values[rv] in inputs for rv in own) for own in (self._scales, self.partitions)),
        )
        direct = [values[rv] for rv in self._scales * reads.scales + self.partitions * reads.cuts]
        self.held = [x for x in model.value_vars if x in inputs and x not in direct]
        self._data = [
            x for x in graph_inputs(outputs) if isinstance(x, SharedVariable) and hasattr(x, "ndim")
        ]
        refuse_hidden_randomness(outputs, ", ".join(repr(own.name) for own in means) or "the means")
        outputs[0] = rewrite_pregrad(outputs[0])
        if explains:
            slopes = differentiate(outputs[0], [cells, unknowns], means[0].name if means else "")
        else:
            slopes = grad(outputs[0], [cells, unknowns], disconnected_inputs="ignore")
        parts = [outputs[0][None], *slopes, outputs[1], *(x[None] for x in outputs[2:])]
        output = pt.concatenate([x.astype("float64") for x in parts])

        # Data are inputs, so that new values need no new machine code.
        vectors, replaced = [], {}
        for own in (
            [cells, unknowns, *[leads, numbers] * reads.numbers, *direct],
            [reference, *self.held, *self._data],
        ):
            shapes = [self._shape(x) for x in own]
            spans = _spans([int(np.prod(shape)) for shape in shapes])
            vectors.append(pt.tensor(dtype="float64", shape=(spans[-1].stop,)))
            replaced |= {
                x: _shaped(vectors[-1][at], x, shape)
                for x, at, shape in zip(own, spans, shapes, strict=True)
            }
        function = RowFunction(vectors, clone_replace(output, replaced), options)

        self.first = np.concatenate(
            [np.empty(0), *(self._at_start(rv).ravel() for rv in self._unknowns)]
        )
        self._seen, held = self._read_data(), self._held_at(self._start)
        row = np.zeros(vectors[0].type.shape)
        row[sum(n_cells) : sum(n_cells) + len(self.first)] = self.first
        with np.errstate(all="ignore"):
            found = function.one(row, np.append(np.ones(sum(n_units)), held))
        first_units = np.abs(found[1 + sum(n_cells) + len(self.first) :][: sum(n_units)])
        may_scale = [
            n == 1 or (n <= _FEW_SCALES and model.rvs_to_transforms[rv] is not None)
            for rv, n in zip(self._unknowns, sizes, strict=True)
        ]
        n_entries = sum(
            np.size(evaluate(values[rv])) for rv in model.observed_RVs if is_data(values[rv])
        )
        self.density = Density(
            described,
            priors,
            is_reweighed,
            self._fixed,
            sizes,
            np.repeat(may_scale, sizes).astype(bool),
            function,
            reads,
            _CALL_EFFORT + _ENTRY_EFFORT * (n_entries + sum(sizes) + sum(n_cells)),
            np.where((first_units > 0) & np.isfinite(first_units), first_units, 1.0),
            held,
        )

    def _shape(self, x: Variable) -> tuple[int, ...]:
        if isinstance(x, SharedVariable):
            return np.shape(x.get_value(borrow=True))
        return np.shape(self._start[x.name]) if x.name else x.type.shape

    def _read_data(self) -> list[NDArray]:
        """Return all data that the priors and the function were read from."""
        observed = [self._values[rv] for rv in self._model.observed_RVs]
        inputs = graph_inputs(
            [
                *self._model.basic_RVs,
                *self._model.potentials,
                *self._model.deterministics,
                *observed,
            ]
        )
        return [
            np.array(evaluate(x))
            for x in inputs
            if isinstance(x, SharedVariable) and hasattr(x, "ndim")
        ]

    def is_stale(self) -> bool:
        return not all(
            np.array_equal(*pair, equal_nan=True)
            for pair in zip(self._seen, self._read_data(), strict=True)
        )

    def _held_at(self, point: Point) -> NDArray:
        found = [*(point[x.name] for x in self.held), *map(evaluate, self._data)]
        return np.concatenate([np.empty(0), *map(np.ravel, found)])

    def hold(self, point: Point) -> None:
        """Take the held variables' values from a point."""
        self.density.held[:] = self._held_at(point)

    def _parameters(self, density: Density, at: Points) -> tuple[NDArray, NDArray]:
        """Return each state's true units over the reference, by column, and its centres."""
        is_fixed = all(is_data(own.units) and is_data(own.center) for own in self._means)
        some = slice(1 if is_fixed else None)
        with np.errstate(all="ignore"):
            found = density.bound(at.groupings[some], at.scales[some])(at.coefficients[some])
        return (found.units / density.units)[:, density.unit_of_column], found.centers

    def values(self, density: Density, at: Points, rng: np.random.Generator) -> dict[str, NDArray]:
        """Return the draws of the moved value variables, and of each set's means, by name."""
        (ratios, centers), d = self._parameters(density, at), density.predictor.size
        spans = _spans(density.sizes, d)
        found = {
            rv: at.coefficients[:, span] for rv, span in zip(self._unknowns, spans, strict=True)
        }
        found |= dict(zip(self._scales, at.scales.T, strict=True))
        numbers = density.departures(at.groupings, at.coefficients) / density.sds(*at[:2]) / ratios
        leads, means = density.leads(at.groupings), {}
        for k, (part, (basis, own, span)) in enumerate(
            zip(self._means, density.by_means(at.groupings), strict=False)
        ):
            # The number of a column that is not in use follows its prior.
            idle = found.get(part.variables[-1], rng.standard_normal(leads[:, span].shape))
            means[f"{part.name} cells"] = cells = centers[:, k, None] + basis.means(
                at.coefficients[:, span]
            )
            found[part.partition] = basis.groupings.to_cuts(own)
            found |= part.values(
                Columns(cells, None, np.where(leads[:, span], numbers[:, span], idle))
            )
        n = len(at.scales)
        return means | {
            self._values[rv].name: x.reshape(n, *self._at_start(rv).shape)
            for rv, x in found.items()
        }

    def read(self, density: Density, point: Point, rng: np.random.Generator) -> Points:
        """Invert `values` for one point."""
        given = {rv: np.ravel(point[self._values[rv].name]) for rv in self._model.free_RVs}
        cuts = np.concatenate([np.empty(0, int), *(given[rv] for rv in self.partitions)])
        grouping, d = density.predictor.groupings.from_cuts(cuts[None]), density.predictor.size
        leads, spans = density.leads(grouping)[0], density.predictor.spans
        unknowns = [given[rv] for rv in self.others]
        unknowns += [
            np.where(leads[spans[k]], rng.standard_normal(len(given[rv])), given[rv])
            for rv, k in self._direct.items()
        ]
        scales = np.array([[given[rv].item() for rv in self._scales]], dtype=float)
        at = Points(grouping, scales, np.concatenate([rng.standard_normal(d), *unknowns])[None])
        # Each round settles the next set of means, whose prior may depend on the earlier ones.
        for _ in self._means:
            ratios, centers = self._parameters(density, at)
            sds = (density.sds(grouping, scales) * ratios)[0]
            parts = zip(self._means, centers[0], spans, strict=True)
            own = [
                part.departures(given[part.variables[-1]], center, sds[span])
                for part, center, span in parts
            ]
            at.coefficients[:, :d] = density.coefficients(grouping, np.concatenate(own)[None])
        return at

    def variables(
        self, values: Mapping[str, NDArray], wanted: Sequence[Variable]
    ) -> dict[str, NDArray]:
        """Return the draws of some free variables or deterministics, on their own scales."""
        outputs = self._model.replace_rvs_by_values(wanted)
        for part in reversed(self._means):
            if isinstance(part, SteppedMeans):
                outputs = part.substitute(outputs, part.node.type(name=f"{part.name} cells"))
        with np.errstate(all="ignore"):
            found = evaluate_draws(outputs, values)
        return {x.name: own for x, own in zip(wanted, found, strict=True)}
