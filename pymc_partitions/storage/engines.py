"""Reading a record back as that of the engine that wrote it."""

import json
from typing import Any

import numpy as np

from pymc_partitions.storage.conjugate_record import ConjugateRecord
from pymc_partitions.storage.effect_record import ENGINE as EFFECT
from pymc_partitions.storage.effect_record import EffectRecord
from pymc_partitions.storage.labelled import by_run, cut_down, joined, same_in_all
from pymc_partitions.storage.layout import decode_layout
from pymc_partitions.storage.linear_record import ENGINE, LinearRecord
from pymc_partitions.storage.record import FORMAT_VERSION, Record

# By the header's "engine", which the conjugate engine leaves out.
RECORD_TYPES: dict[str, type[Record]] = {
    "conjugate": ConjugateRecord,
    ENGINE: LinearRecord,
    EFFECT: EffectRecord,
}


def read_headers(dataset: Any) -> dict[str, dict[str, Any]]:
    """Return the headers of the records in an xarray dataset, by their keys."""
    names = [key.removesuffix("_design") for key in dataset.variables if key.endswith("_design")]
    labels = {n: np.ravel(dataset[f"{n}_json"]) for n in names if f"{n}_json" in dataset.coords}
    # `read_version` explains a label that was lost.
    return {name: json.loads(str(own[0])) if len(own) else {} for name, own in labels.items()}


def host_of(header: dict[str, Any]) -> str | None:
    """Name the partition that a pooled effect or further means were sampled along with."""
    return header.get("beside", header.get("partition"))


def read_record(dataset: Any, key: str) -> Record:
    """Rebuild a record from the xarray dataset that holds its arrays."""
    version = read_version(dataset, key)
    if version > FORMAT_VERSION:
        raise ValueError(
            f"The result has format version {version}, but this release of pymc_partitions "
            f"reads up to {FORMAT_VERSION}. Upgrade it."
        )
    header = json.loads(str(dataset[f"{key}_json"].values.item()))
    name = header.get("partition", key)
    engine = header.get("engine", "conjugate")
    if engine not in RECORD_TYPES:
        raise ValueError(
            f"The result comes from the engine {engine!r}, which this release of pymc_partitions "
            "does not have. Upgrade it."
        )
    layout, cell = decode_layout(header["layout"], None), f"{name}_cell"
    statistic, parameter = f"{key}_statistic", f"{key}_parameter"
    labels = {cell: layout.cell_labels}
    for dim, entry in ((statistic, "statistics"), (parameter, "parameters")):
        # Version 1 does not list them.
        labels[dim] = header.get(entry) or np.ravel(dataset.coords.get(dim, [])).tolist()
    rows = same_in_all(by_run(dataset[f"{key}_statistics"], (statistic, cell), labels), "data")
    # The checks of the fit vary from run to run.
    scalars = by_run(dataset[f"{key}_parameters"], (parameter,), labels)[0]
    statistics = dict(zip(labels[statistic], rows, strict=True))
    parameters = {
        label: None if np.isnan(value) else float(value)
        for label, value in zip(labels[parameter], scalars, strict=True)
    }
    try:
        layout.n[:] = statistics["n"]
        own = {"means_link": header.get("means_link"), "is_further": "partition" in header}
        base = Record(name, layout, header["means"], layout.n, statistics["raw_mean"], **own)
        return RECORD_TYPES[engine].restore(base, header | statistics | parameters)
    except KeyError as error:
        raise cut_down(f"{statistic} or {parameter}", f"it lacks {error}") from error


def read_version(dataset: Any, name: str) -> int:
    """Return the format version of a record."""
    if any(key.endswith("_json") and label.size > 1 for key, label in dataset.coords.items()):
        raise joined("designs or formulas")
    if not dataset[f"{name}_design"].size:
        raise cut_down(f"{name}_json, chain or draw", "nothing is left")
    return int(dataset[f"{name}_design"].values.max())
