"""Reading a record back as that of the engine that wrote it."""

import json
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.storage.conjugate_record import ConjugateRecord
from pymc_partitions.storage.layout import decode_layout
from pymc_partitions.storage.linear_record import ENGINE, LinearRecord
from pymc_partitions.storage.record import FORMAT_VERSION, Record

# By the header's "engine", which the conjugate engine leaves out.
RECORD_TYPES: dict[str, type[Record]] = {"conjugate": ConjugateRecord, ENGINE: LinearRecord}


def record_names(dataset: Any) -> list[str]:
    """Return the names of the partitions whose records are in an xarray dataset."""
    names = [key.removesuffix("_design") for key in dataset.data_vars if key.endswith("_design")]
    return [name for name in names if dataset[f"{name}_design"].dims == (f"{name}_json",)]


def read_record(dataset: Any, name: str) -> Record:
    """Rebuild a record from the xarray dataset that holds its arrays."""
    version = int(dataset[f"{name}_design"].item())
    if version > FORMAT_VERSION:
        raise ValueError(
            f"The result has format version {version}, but this release of pymc_partitions "
            f"reads up to {FORMAT_VERSION}. Upgrade it."
        )
    header = json.loads(str(dataset[f"{name}_json"].item()))
    engine = header.get("engine", "conjugate")
    if engine not in RECORD_TYPES:
        raise ValueError(
            f"The result comes from the engine {engine!r}, which this release of pymc_partitions "
            "does not have. Upgrade it."
        )
    statistics = _by_label(dataset[f"{name}_statistics"])
    scalars = _by_label(dataset[f"{name}_parameters"])
    parameters = {key: None if np.isnan(value) else float(value) for key, value in scalars.items()}
    try:
        layout = decode_layout(header["layout"], statistics["n"])
    except ValueError as error:
        raise ValueError(
            f"The result was cut down along {name}_cell, so it no longer matches its design. "
            "Pass the whole result, and select cells from the answer."
        ) from error
    base = Record(name, layout, header["means"], layout.n, statistics["raw_mean"])
    return RECORD_TYPES[engine].restore(base, header, statistics, parameters)


def _by_label(array: Any) -> dict[str, NDArray]:
    labels = map(str, array[array.dims[0]].values)
    return dict(zip(labels, np.array(array.values, order="C"), strict=True))
