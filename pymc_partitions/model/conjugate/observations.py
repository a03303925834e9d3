"""Reading a likelihood that need not be conjugate: its rows per cell, and its rows for the checks.

Unknowns are given arbitrary values. That shows which directions an offset can take, and whether a
row's sd is known up to one factor, without compiling anything.
"""

from collections.abc import Iterator, Sequence
from itertools import islice

import numpy as np
import pymc as pm
import pytensor
from numpy.typing import NDArray
from pymc.pytensorf import constant_fold
from pytensor.compile.mode import Mode
from pytensor.compile.ops import ViewOp
from pytensor.graph.basic import Variable
from pytensor.graph.traversal import ancestors
from pytensor.tensor.elemwise import Elemwise
from pytensor.tensor.subtensor import Subtensor

from pymc_partitions.checks.regression import LinkName, PooledRows
from pymc_partitions.model.conjugate.terms import RowTerm
from pymc_partitions.model.graphs import evaluate, is_data, is_take, parameters_of, random_parents

# Past these sizes of an unknown offset, in unknowns and in rows times unknowns, it is not read.
_MAX_UNKNOWNS, _MAX_ENTRIES = 300, 10**7
_SPARE_POINTS = 4
_NO_ROWS = RowTerm(np.empty(0, dtype=np.int64), *np.empty((3, 0)))


def join_terms(terms: Sequence[RowTerm]) -> RowTerm:
    """Put the rows of several terms end to end."""
    if len(terms) == 1 and terms[0].cell.shape == terms[0].y.shape:
        return terms[0]
    whole = [np.broadcast_arrays(*term) for term in (_NO_ROWS, *terms)]
    return RowTerm(*(np.concatenate(column) for column in zip(*whole, strict=True)))


def count_rows(terms: Sequence[Variable], means: Variable, model: pm.Model) -> NDArray | None:
    """Count the rows that index each cell; None if the terms use the means in another way.

    Several terms on the same index are outcomes of the same rows, which count once.
    """
    n_cells = means.type.shape[0]
    roots = [x for t in terms for x in parameters_of(t, model)]
    nodes = {x.owner for x in ancestors(roots, blockers=model.basic_RVs) if x.owner is not None}
    nodes -= {rv.owner for rv in model.basic_RVs}
    per_cell, indices = [means], {}
    for values in per_cell:
        if values in roots:
            return None
        for node in (node for node in nodes if values in node.inputs):
            op, output = node.op, node.outputs[0]
            if isinstance(op, Elemwise | ViewOp) and output.ndim == 1:
                per_cell.append(output)
            elif is_take(node) and is_data(node.inputs[1]):
                index = evaluate(node.inputs[1]).ravel()
                if ((index < -n_cells) | (index >= n_cells)).any():
                    return None
                index = index.astype(np.int64) % n_cells
                indices[index.tobytes()] = index
            elif not (isinstance(op, Subtensor) and output.ndim == 0):
                return None
    return np.bincount(np.concatenate([*indices.values()]), minlength=n_cells) if indices else None


class RandomEvaluations:
    """Expressions at arbitrary positive values of the unknowns that they use."""

    def __init__(self, expressions: Sequence[Variable], model: pm.Model) -> None:
        self._unknowns = sorted(random_parents(expressions, model), key=lambda rv: rv.name)
        self._shapes = [_shape(rv) for rv in self._unknowns]
        self.size = sum(int(np.prod(shape)) for shape in self._shapes)
        self._function = pytensor.function(
            self._unknowns, list(expressions), mode=Mode("py", None), on_unused_input="ignore"
        )

    @staticmethod
    def can_read(expressions: Sequence[Variable], model: pm.Model) -> bool:
        unknowns = random_parents(expressions, model)
        return all(rv in model.free_RVs and "float" in rv.dtype for rv in unknowns)

    def __iter__(self) -> Iterator[list[NDArray]]:
        rng, pairs = np.random.default_rng(0), list(zip(self._unknowns, self._shapes, strict=True))
        while True:
            yield self._function(*(rng.uniform(0.1, 0.9, s).astype(rv.dtype) for rv, s in pairs))


def _shape(rv: Variable) -> tuple[int, ...]:
    if None not in rv.type.shape:
        return rv.type.shape
    lengths = constant_fold(tuple(rv.shape), raise_not_constant=False)
    return tuple(int(evaluate(n) if isinstance(n, Variable) else n) for n in lengths)


def observations_of(link: LinkName, rows: RowTerm) -> PooledRows:
    """Return rows whose offset and scale have values."""
    cell, y, offset, scale = np.broadcast_arrays(*rows)
    size = scale**-2.0 if link == "identity" else scale.astype(float)
    return PooledRows(link, cell, y.astype(float), size, offset, np.empty((len(y), 0)))


def read_offset(offset: Variable, n: int, model: pm.Model) -> tuple[NDArray, NDArray] | None:
    """Return an unknown offset's fixed part and covariates; None unless it is linear, and small."""
    evaluations = RandomEvaluations([offset], model)
    if evaluations.size > _MAX_UNKNOWNS or n * (evaluations.size + _SPARE_POINTS) > _MAX_ENTRIES:
        return None
    count = evaluations.size + _SPARE_POINTS
    values = np.array([np.broadcast_to(x, n) for (x,) in islice(evaluations, count)])
    # Rows without exposure, whose logarithm is no number, have no weight either.
    values[:, np.isneginf(values).all(axis=0)] = 0.0
    if not np.isfinite(values).all():
        return None
    vectors, lengths, _ = np.linalg.svd((values[1:] - values[0]).T, full_matrices=False)
    columns = vectors[:, lengths > 1e-11 * lengths[0]]
    if columns.shape[1] > evaluations.size + 1:
        return None
    return values[0] - columns @ (values[0] @ columns), columns
