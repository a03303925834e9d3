"""A model's log density as one function of its cell means and its other unknowns.

Nothing is read from the graph's structure. The means' node is replaced by an input, the priors that
the engine holds are left out, and PyTensor differentiates the rest.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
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
from pytensor.graph.traversal import graph_inputs

from pymc_partitions.linear import tuning
from pymc_partitions.linear.general.density import Density, Reads
from pymc_partitions.linear.predictor import end_to_end
from pymc_partitions.linear.priors import PartitionPrior
from pymc_partitions.model.arguments import check_range
from pymc_partitions.model.general.function import RowFunction, evaluate_draws
from pymc_partitions.model.general.means import Columns, ModelMeans
from pymc_partitions.model.general.variables import Moved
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


def _vector(size: int) -> Variable:
    return pt.tensor(dtype="float64", shape=(size,))


def _shaped(entries: Variable, like: Variable, shape: Sequence[int]) -> Variable:
    found = entries.reshape(tuple(shape)) if len(shape) > 1 else entries if shape else entries[0]
    return like.type.filter_variable(pt.specify_shape(found, tuple(shape)).astype(like.dtype))


def _data_in(outputs: Sequence[Variable]) -> list[Variable]:
    return [
        x for x in graph_inputs(outputs) if isinstance(x, SharedVariable) and hasattr(x, "ndim")
    ]


def _has_gradient(logp: Variable, value: Variable) -> bool:
    try:
        grad(logp, value, disconnected_inputs="ignore")
    except (NotImplementedError, NullTypeGradError):
        return False
    return True


def _is_reweighed(moved: Moved) -> list[bool]:
    """Tell which partitions have an unknown penalty."""
    return [not is_data(rv.owner.inputs[2]) for rv in moved.partitions] or [False]


def _partition_priors(moved: Moved) -> list[PartitionPrior]:
    """Return each partition's prior, at the start's value of any unknown penalty."""
    bases, found = {own.partition: own.basis for own in moved.described}, []
    start = {name: np.asarray(x)[None] for name, x in moved.start.items()}
    for k, rv in enumerate(moved.partitions):
        given = moved.model.replace_rvs_by_values([rv.owner.inputs[2]])
        check_range(value := evaluate_draws(given, start)[0][0], "penalty", "0 or more")
        name = "pooling" if isinstance(rv.owner.op, AdaptivePartitionRV) else "penalty"
        rule: dict[str, Any] = {name: float(value)}
        found.append(PartitionPrior(bases[k].layout, bases[k].groupings, **rule))
    return found or [PartitionPrior(bases[0].layout, bases[0].groupings)]


def _other_terms(moved: Moved) -> Variable:
    """Return the terms of the logp that the engine lacks, but for those of held variables alone."""
    model, ours = moved.model, {rv for own in moved.means for rv in own.variables}
    ours |= {rv for rv in moved.partitions if is_data(rv.owner.inputs[2])}
    values = {moved.value(rv) for rv in (*ours, *moved.partitions, *moved.others)}
    terms = [term for term in (*model.basic_RVs, *model.potentials) if term not in ours]
    logps = model.logp(terms, sum=False) if terms else []
    inputs = [set(model.value_vars).intersection(graph_inputs([logp])) for logp in logps]
    kept = [x.sum() for x, own in zip(logps, inputs, strict=True) if own & values or not own]
    return pt.add(np.float64(0), np.float64(0), *kept)


class _Graph:
    """The log density, the true `units` and the `centers`, in terms of the engine's vectors."""

    def __init__(self, moved: Moved) -> None:
        described, means = moved.described, moved.means
        sizes = [
            (m.basis.layout.n_cells, m.basis.n_columns, max(m.unit_of_kind) + 1) for m in described
        ]
        n_cells, n_columns, n_units = zip(*sizes, strict=True)
        self.columns = Columns(*(_vector(sum(n)) for n in (n_cells, n_columns, n_columns)))
        self.reference, self._units = _vector(sum(n_units)), end_to_end(n_units)
        cells, leads, numbers = self.columns
        places = zip(end_to_end(n_cells), end_to_end(n_columns), strict=True)
        self._given = [Columns(cells[at], leads[own], numbers[own]) for at, own in places]

        own = moved.model.replace_rvs_by_values([x for m in means for x in (m.units, m.center)])
        logp, units = _other_terms(moved), own[::2] or [pt.ones(1)]
        for part, given, unit, at in zip(means, self._given, units, self._units, strict=False):
            logp += part.log_ratio(given, unit / self.reference[at])
        outputs = [logp, pt.concatenate(units), *own[1::2]]
        # The later means may depend on the earlier.
        for k in reversed(range(len(means))):
            outputs = means[k].substitute(outputs, outputs[2 + k] + self._given[k].cells)
        used, numbers = set(graph_inputs(outputs)), [part.variables[-1] for part in means]
        directly = {rv: k for k, rv in enumerate(numbers) if moved.value(rv) in used}
        self.moved = replace(moved, directly=directly)
        self.logp, self.units, *self.centers = self._on_unknowns(outputs)

    def _on_unknowns(self, outputs: list[Variable]) -> list[Variable]:
        moved, replaced = self.moved, {}
        self.sizes = [moved.at_start(rv).size for rv in moved.unknowns]
        self.unknowns = _vector(sum(self.sizes))
        for rv, span in zip(moved.unknowns, end_to_end(self.sizes), strict=True):
            entries = self.unknowns[span]
            if (k := moved.directly.get(rv)) is not None:
                own, given = moved.described[k], self._given[k]
                ratios = (self.reference / outputs[1])[self._units[k]]
                outputs[0] += pm.logp(pm.Normal.dist(), entries).sum()
                numbers = given.numbers * ratios[np.take(own.unit_of_kind, own.basis.kind)]
                entries = pt.switch(given.leads, numbers, entries)
            replaced[moved.value(rv)] = _shaped(entries, moved.value(rv), moved.at_start(rv).shape)
        return clone_replace(outputs, replaced)

    def output(self, explains: bool) -> Variable:
        """Return all that `Density` reads, as one vector."""
        names = [part.name for part in self.moved.means]
        outputs, inputs = (
            [self.logp, self.units, *self.centers],
            [self.columns.cells, self.unknowns],
        )
        refuse_hidden_randomness(outputs, ", ".join(map(repr, names)) or "the means")
        logp = rewrite_pregrad(self.logp)
        if explains:
            slopes = differentiate(logp, inputs, names[0] if names else "")
        else:
            slopes = grad(logp, inputs, disconnected_inputs="ignore")
        parts = [logp[None], *slopes, self.units, *(x[None] for x in self.centers)]
        return pt.concatenate([x.astype("float64") for x in parts])


class ModelDensity:
    """The `density` of some sets of means and `others`, and the variables that are `moved`.

    Any further variables, and others that have no gradient, are `held` at a point's values.
    """

    def __init__(
        self,
        model: pm.Model,
        means: Sequence[ModelMeans],
        others: Sequence[Variable],
        compile_kwargs: Mapping[str, Any] | None,
    ) -> None:
        start, values = model.initial_point(random_seed=0), model.rvs_to_values
        others = sorted(others, key=lambda rv: np.size(start[values[rv].name]))
        try:
            output = (graph := _Graph(Moved(model, means, others, start))).output(False)
        except (NotImplementedError, NullTypeGradError):
            others = [rv for rv in others if _has_gradient(model.logp(), values[rv])]
            output = (graph := _Graph(Moved(model, means, others, start))).output(True)
        self.moved = moved = graph.moved
        self.first = np.concatenate([[], *(moved.at_start(rv).ravel() for rv in moved.unknowns)])
        self._seen = self._read_data()
        function, reads, n_inputs = self._compile(graph, output, compile_kwargs)

        # This call lets any error of the model's through.
        row, held = np.zeros(n_inputs), self._held_at(start)
        n_cells, n_units = graph.columns.cells.type.shape[0], graph.reference.type.shape[0]
        row[n_cells : (end := n_cells + len(self.first))] = self.first
        with np.errstate(all="ignore"):
            units = np.abs(
                function.one(row, np.append(np.ones(n_units), held))[1 + end :][:n_units]
            )
        may_scale = [
            n == 1 or (n <= _FEW_SCALES and model.rvs_to_transforms[rv] is not None)
            for rv, n in zip(moved.unknowns, graph.sizes, strict=True)
        ]
        observed = (values[rv] for rv in model.observed_RVs if is_data(values[rv]))
        self.density = Density(
            means=moved.described,
            priors=_partition_priors(moved),
            is_reweighed=_is_reweighed(moved),
            fixed=moved.fixed_scales,
            sizes=graph.sizes,
            may_scale=np.repeat(may_scale, graph.sizes).astype(bool),
            function=function,
            reads=reads,
            effort=_CALL_EFFORT + _ENTRY_EFFORT * (end + sum(evaluate(x).size for x in observed)),
            units=np.where((units > 0) & np.isfinite(units), units, 1.0),
            held=held,
        )

    def _compile(
        self, graph: _Graph, output: Variable, options: Mapping[str, Any] | None
    ) -> tuple[RowFunction, Reads, int]:
        """Return a function of a vector for each state and of one for all, and the first's size."""
        moved, used, (cells, *numbers) = self.moved, set(graph_inputs([output])), graph.columns
        scales, cuts = (list(map(moved.value, own)) for own in (moved.scales, moved.partitions))
        reads = Reads(*(not used.isdisjoint(own) for own in (numbers, scales, cuts)))
        own = [*numbers * reads.numbers, *scales * reads.scales, *cuts * reads.cuts]
        self.held = [x for x in moved.model.value_vars if x in used and x not in own]
        # Data are inputs, so that new values need no new machine code.
        self._data, vectors, replaced = _data_in([output]), [], {}
        for inputs in ([cells, graph.unknowns, *own], [graph.reference, *self.held, *self._data]):
            shapes = list(map(self._shape, inputs))
            places = end_to_end([int(np.prod(shape)) for shape in shapes])
            vectors.append(_vector(places[-1].stop))
            for x, at, shape in zip(inputs, places, shapes, strict=True):
                replaced[x] = _shaped(vectors[-1][at], x, shape)
        function = RowFunction(vectors, clone_replace(output, replaced), options)
        return function, reads, vectors[0].type.shape[0]

    def _shape(self, x: Variable) -> tuple[int, ...]:
        if isinstance(x, SharedVariable):
            return np.shape(x.get_value(borrow=True))
        return np.shape(self.moved.start[x.name]) if x.name else x.type.shape

    def _read_data(self) -> list[NDArray]:
        """Return all data that the priors and the function were read from."""
        model = self.moved.model
        observed = map(self.moved.value, model.observed_RVs)
        outputs = [*model.basic_RVs, *model.potentials, *model.deterministics, *observed]
        return [np.array(evaluate(x)) for x in _data_in(outputs)]

    def is_stale(self) -> bool:
        pairs = zip(self._seen, self._read_data(), strict=True)
        return not all(np.array_equal(*pair, equal_nan=True) for pair in pairs)

    def _held_at(self, point: Point) -> NDArray:
        found = [*(point[x.name] for x in self.held), *map(evaluate, self._data)]
        return np.concatenate([[], *map(np.ravel, found)])

    def hold(self, point: Point) -> None:
        """Take the held variables' values from a point."""
        self.density.held[:] = self._held_at(point)
