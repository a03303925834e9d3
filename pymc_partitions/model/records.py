"""The model's copy of a record, which any PyMC sampler carries into its result as data."""

import json
from collections.abc import Callable
from typing import Any
from weakref import WeakValueDictionary

import pymc as pm
import pytensor.tensor as pt
from numpy.typing import NDArray
from pytensor.graph.basic import Variable
from pytensor.tensor.sharedvar import TensorSharedVariable

from pymc_partitions.model.guards import warn_of_lost_record
from pymc_partitions.storage import fitted
from pymc_partitions.storage.containers import allow_constant_cuts
from pymc_partitions.storage.formula import FormulaRecord
from pymc_partitions.storage.record import Record

# PyMC asks a step whether it wants a variable without saying in which model. The key is the `id`.
_MODELS: WeakValueDictionary[int, pm.Model] = WeakValueDictionary()


class RecordData(TensorSharedVariable):
    """An array of a record, as it was last published.

    A step may be older than the data that it fits, and so leaves a `refresh` for its next run.
    """

    refresh: Callable[[], None] | None = None

    @classmethod
    def of(cls, name: str, values: NDArray) -> "RecordData":
        # `pm.Data` would refuse the NaNs that stand for what is not known.
        kind = pt.TensorType(values.dtype, shape=(None,) * values.ndim)
        return cls(type=kind, value=values.copy(), strict=False, name=name)

    def get_value(self, *args: Any, **kwargs: Any) -> NDArray:
        values = super().get_value(*args, **kwargs)
        warn_of_lost_record(self.name, values)
        return values


class FittedData:
    """Has a result of `pm.sample` describe the data that a step reads, in both its copies."""

    def __init__(self, model: pm.Model, name: str) -> None:
        self.statistic = name + fitted.STATISTIC
        self._coords = model.coords
        self._arrays = [
            (data, {dim: model.coords[dim] for dim in model.named_vars_to_dims[data.name]})
            for data in model.data_vars
            if isinstance(data, RecordData) and data.name.endswith(("_statistics", "_parameters"))
        ]
        self._write_copy()
        allow_constant_cuts()

    def refresh(self) -> None:
        """Follow any change of the model's data."""
        for refresh in dict.fromkeys(data.refresh for data, _ in self._arrays):
            if refresh is not None:
                refresh()
        self._write_copy()

    def _write_copy(self) -> None:
        arrays = {data.name: (labels, data.get_value()) for data, labels in self._arrays}
        # No variable has this dim, and `set_dim` would refuse a frozen model.
        self._coords[self.statistic + fitted.DIM] = (fitted.write_copy(arrays),)


def model_of(rv: Variable) -> pm.Model | None:
    """Find a free variable's model: that of the `with` block, or one that was given a record."""
    known = [reference() for reference in _MODELS.valuerefs()]
    models = (pm.Model.get_context(error_if_none=False), *known)
    return next((model for model in models if model is not None and rv in model.free_RVs), None)


def remember(model: pm.Model) -> None:
    """Let `model_of` find a model for as long as it lives."""
    _MODELS[id(model)] = model


def header_of(model: pm.Model, key: str) -> dict[str, Any]:
    """Return the header of a model's record; it is empty if there is none."""
    return json.loads(model.coords.get(f"{key}_json", ["{}"])[0])


def add_record(model: pm.Model, record: Record | FormulaRecord) -> None:
    remember(model)
    model.add_coords(record.coords())
    for name, (dims, values) in record.arrays().items():
        model.register_data_var(RecordData.of(name, values), dims=dims)


def publish(model: pm.Model, record: Record, refresh: Callable[[], None] | None = None) -> bool:
    """Bring the model's copy up to date, unless it is another engine's; tell whether it was.

    `refresh` should publish again if the model's data have changed since.
    """
    labels = f"{record.key}_statistic"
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
