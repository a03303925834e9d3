"""What every outcome does: check its partition and rows, and add the means and their record."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Variable
from pytensor.tensor import TensorVariable

from pymc_partitions.design import layout_of, rows_of
from pymc_partitions.model.arguments import column, known
from pymc_partitions.model.conjugate.graph import PooledGraph
from pymc_partitions.model.conjugate.tied import Aggregates, TiedRV, Ties
from pymc_partitions.model.graphs import evaluate, is_random
from pymc_partitions.model.partition import check_partition
from pymc_partitions.model.records import add_record, publish
from pymc_partitions.storage.conjugate_record import ConjugateRecord


class OutcomeBuilder:
    """An outcome under construction. Nothing enters the model before `add_means`."""

    def __init__(
        self,
        name: str,
        partition: Any,
        means: str | None = None,
        cell: Any = None,
        dims: Any = None,
        *,
        has_rows: bool = True,
    ) -> None:
        self.model = model = pm.modelcontext(None)
        self._dims = dims
        for dim in [dims] if isinstance(dims, str) else dims or ():
            if dim not in model.coords:
                raise ValueError(
                    f"`dims` names {dim!r}, which the model lacks. Add it to `coords`."
                )
        if not isinstance(name, str):
            raise TypeError("The first argument must be the variable's name, then its partition.")
        if means is not None and not isinstance(means, str):
            raise TypeError(f"`means` is the name for the cell means, got {type(means).__name__}.")
        if means == name:
            raise ValueError(f"`means` must differ from the outcome's name, {name!r}. Rename one.")
        design = check_partition(partition, model.root)
        layout = layout_of(design)
        if unordered := [name for name in layout.unordered if len(layout.levels[name]) > 2]:
            raise ValueError(
                f"{name!r} has independent pool means, which need ordered factors, but "
                f"{unordered[0]!r} is unordered. Use `pmp.fit`, or `pmp.StepMeans`."
            )
        self.name, self.means_name = name, (means or f"{name}_mean") if has_rows else name
        for taken in (name, self.means_name):
            if model.name_for(taken) in model.root.named_vars:
                raise ValueError(f"The model already has a variable {taken!r}. Rename one of them.")
        self._partition = partition
        self.layout, self.rows = layout, rows_of(design)
        self._is_mutable = isinstance(cell, Variable)
        self.cell = self._read_cell(cell)

    def _read_cell(self, cell: Any) -> TensorVariable:
        if cell is None:
            return pt.constant(self.rows.cell)
        values = None
        if not is_random(cell):
            values = evaluate(cell) if self._is_mutable else np.asarray(cell)
        if values is None or values.dtype.kind not in "iu":
            raise TypeError(
                "`cell` must hold whole numbers: `pm.Data('cell', design.cell_index(data))`."
            )
        if not np.array_equal(values, self.rows.cell):
            raise ValueError(
                "`cell` must start as `design.cell_index(data)`, for the table that the design was "
                "built from. Put new rows in afterwards, with `pm.set_data`."
            )
        return cell if self._is_mutable else pt.constant(self.rows.cell)

    def read_observed(self, observed: Any) -> tuple[Any, NDArray | None]:
        """Return what to hand to PyMC as `observed`, and its values."""
        if observed is None:
            return None, None
        read = column(observed, "observed", self.rows, allow_scalar=False)
        values = known(read, "observed")
        return observed if read.is_symbolic else values, values

    def add_counts(self) -> Any:
        """Return the group sizes; as data where new rows will need their own."""
        if self.rows.counts is None or not self._is_mutable:
            return self.rows.counts
        return pm.Data(f"{self.name}_counts", self.rows.counts)

    def groups(self, y: NDArray | None, *within: float) -> Aggregates | None:
        if self.rows.counts is None or y is None:
            return None
        return Aggregates(self.model.name_for(self.name), self.rows.cell, y, *within)

    def add_means(
        self,
        op: type[TiedRV],
        *params: TensorVariable,
        groups: Aggregates | None = None,
        weights: NDArray | None = None,
        link: str | None = None,
    ) -> TensorVariable:
        model, layout, partition = self.model, self.layout, self._partition
        means, blank = model.name_for(self.means_name), np.full(layout.n_cells, np.nan)
        record = ConjugateRecord(
            partition.name, layout, means, layout.n, blank, op.family, means_link=link
        )
        add_record(model.root, record)
        ties = Ties(partition.name, layout, self.rows.counts is not None, groups, weights)
        self._means = model.register_rv(
            op.build(ties, partition, *params), self.means_name, dims=(f"{partition.name}_cell",)
        )
        return self._means

    def add_rows(self, distribution: Any, *params: Any, observed: Any) -> TensorVariable:
        """Add the observed variable. Its length follows `cell`, so `set_data` can change it."""
        rows = distribution(
            self.name, *params, observed=observed, shape=self.cell.shape, dims=self._dims
        )
        if observed is not None:
            # A nested model lists only its own variables, but may use its parent's.
            root = self.model.root
            free = self._partition if self._partition in root.free_RVs else None
            publish(root, PooledGraph(root, free, self._means).record())
        return rows
