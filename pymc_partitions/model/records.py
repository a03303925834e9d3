"""The model's copy of a record, which any PyMC sampler carries into its result as data."""

import pymc as pm
import pytensor
from pytensor.compile import SharedVariable

from pymc_partitions.storage.formula import FormulaRecord
from pymc_partitions.storage.record import Record


def add_record(model: pm.Model, record: Record | FormulaRecord) -> None:
    model.add_coords(record.coords())
    # `pm.Data` would refuse the NaNs that stand for what is not known.
    for name, (dims, values) in record.arrays().items():
        model.register_data_var(pytensor.shared(values, name=name), dims=dims)


def publish(model: pm.Model, record: Record) -> None:
    """Bring the model's copy up to date, unless it is another engine's."""
    labels = f"{record.name}_statistic"
    if list(model.coords.get(labels, ())) != ["n", "raw_mean", *record.statistics()]:
        return
    for name, (_, array) in record.arrays().items():
        if isinstance(data := model.named_vars.get(name), SharedVariable):
            data.set_value(array)
