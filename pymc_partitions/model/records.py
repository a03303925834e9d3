"""The model's copy of a record, which any PyMC sampler carries into its result as data."""

from collections.abc import Callable
from typing import Any

import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.tensor.sharedvar import TensorSharedVariable

from pymc_partitions.model.compat import is_sampling, predicted_constant
from pymc_partitions.storage.formula import FormulaRecord
from pymc_partitions.storage.record import Record


class RecordData(TensorSharedVariable):
    """An array of a record. PyMC reads it as it builds a result, and gets what was fitted.

    A step may be older than the data that it fits, and so leaves a `refresh`. Predictive sampling
    may extend a result that is older than the model's data, which then keeps its own values.
    """

    refresh: Callable[[], None] | None = None

    @classmethod
    def of(cls, name: str, values: NDArray) -> "RecordData":
        # `pm.Data` would refuse the NaNs that stand for what is not known.
        kind = pt.TensorType(values.dtype, shape=(None,) * values.ndim)
        return cls(type=kind, value=values.copy(), strict=False, name=name)

    def get_value(self, *args: Any, **kwargs: Any) -> NDArray:
        if (kept := predicted_constant(self.name)) is not None:
            return kept
        if self.refresh is not None and is_sampling():
            self.refresh()
        return super().get_value(*args, **kwargs)


def add_record(model: pm.Model, record: Record | FormulaRecord) -> None:
    model.add_coords(record.coords())
    for name, (dims, values) in record.arrays().items():
        model.register_data_var(RecordData.of(name, values), dims=dims)


def publish(model: pm.Model, record: Record, refresh: Callable[[], None] | None = None) -> bool:
    """Bring the model's copy up to date, unless it is another engine's; tell whether it was.

    `refresh` should publish again if the model's data have changed since.
    """
    labels = f"{record.name}_statistic"
    if list(model.coords.get(labels, ())) != ["n", "raw_mean", *record.statistics()]:
        return False
    for name, (dims, values) in record.arrays().items():
        if not isinstance(data := model.named_vars.get(name), RecordData):
            # Freezing makes it a constant, and pruning drops it.
            if data is not None:
                model.data_vars.remove(model.named_vars.pop(name))
            model.register_data_var(data := RecordData.of(name, values), dims=dims)
        data.set_value(values)
        data.refresh = refresh or data.refresh
    return True
