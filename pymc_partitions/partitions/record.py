"""What a result must carry about its model, as rectangular arrays with labels.

The model holds these arrays as data, which is how they reach the result of any PyMC sampler. They
are part of the saved format: see docs/result-format.md before changing a name.
"""

import json
from dataclasses import dataclass, fields
from functools import cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.design import Layout
from pymc_partitions.partitions.families import FAMILIES
from pymc_partitions.partitions.families.base import Family
from pymc_partitions.partitions.target import Target, make_targets
from pymc_partitions.storage.layout import decode_layout, encode_layout

FORMAT_VERSION = 1
Arrays = dict[str, tuple[tuple[str, ...], NDArray]]


@dataclass(frozen=True, eq=False)
class Record:
    """The design and data behind the partition called `name`.

    `family` and `penalty` are there only if they are fixed, and so determine the posterior.
    """

    name: str
    layout: Layout
    means: str
    family_type: type[Family]
    n: NDArray
    raw_mean: NDArray
    family: Family | None = None
    penalty: float = np.nan

    @cached_property
    def targets(self) -> list[Target]:
        assert self.family is not None
        return make_targets(self.layout, self.family, self.penalty)

    def coords(self) -> dict[str, list[str]]:
        header = {
            "means": self.means,
            "family": self.family_type.name,
            "layout": encode_layout(self.layout),
        }
        statistics = ["n", "raw_mean", "log_constant", *self.family_type.statistic_names]
        return {
            f"{self.name}_json": [json.dumps(header, separators=(",", ":"))],
            f"{self.name}_cell": self.layout.cell_labels,
            f"{self.name}_statistic": statistics,
            f"{self.name}_parameter": ["penalty", *_parameter_names(self.family_type)],
        }

    def arrays(self) -> Arrays:
        """Return each array's dims and values, by name."""
        name, scalars = self.name, _parameter_names(self.family_type)
        statistics = np.full((3 + len(self.family_type.statistic_names), len(self.n)), np.nan)
        statistics[:2] = self.n, self.raw_mean
        parameters = np.full(1 + len(scalars), np.nan)
        if self.family is not None:
            statistics[2], statistics[3:] = self.family.log_constant, self.family.statistics
            parameters[:] = self.penalty, *(getattr(self.family, scalar) for scalar in scalars)
        return {
            f"{name}_design": ((f"{name}_json",), np.array([float(FORMAT_VERSION)])),
            f"{name}_statistics": ((f"{name}_statistic", f"{name}_cell"), statistics),
            f"{name}_parameters": ((f"{name}_parameter",), parameters),
        }

    @classmethod
    def read(cls, dataset: Any, name: str) -> "Record":
        """Rebuild a record from the xarray dataset that holds its arrays."""
        version = int(dataset[f"{name}_design"].item())
        if version > FORMAT_VERSION:
            raise ValueError(
                f"The result has format version {version}, but this release of pymc_partitions "
                f"reads up to {FORMAT_VERSION}. Upgrade it."
            )
        header = json.loads(str(dataset[f"{name}_json"].item()))
        statistics = np.array(dataset[f"{name}_statistics"].values, order="C")
        penalty, *scalars = dataset[f"{name}_parameters"].values.tolist()
        try:
            layout = decode_layout(header["layout"], statistics[0])
        except ValueError as error:
            raise ValueError(
                f"The result was cut down along {name}_cell, so it no longer matches its design. "
                "Pass the whole result, and select cells from the answer."
            ) from error
        family_type = FAMILIES[header["family"]]
        family = None if np.isnan(penalty) else family_type(statistics[3:], statistics[2], *scalars)
        return cls(
            name, layout, header["means"], family_type, layout.n, statistics[1], family, penalty
        )


def record_names(dataset: Any) -> list[str]:
    """Return the names of the partitions whose records are in an xarray dataset."""
    names = [key.removesuffix("_design") for key in dataset.data_vars if key.endswith("_design")]
    return [name for name in names if dataset[f"{name}_design"].dims == (f"{name}_json",)]


def choose_partition(names: list[str], var_name: str | None, place: str) -> str:
    """Return the name of the partition that `var_name` picks in a model or a result."""
    if not names:
        raise ValueError(
            f"The {place} has no partition with an outcome. It needs a `pmp.PartitionVariable` "
            "and, for example, a `pmp.GPriorNormal`; a result keeps them in its `constant_data`."
        )
    if var_name in names or (var_name is None and len(names) == 1):
        return var_name or names[0]
    problem = "several partitions" if var_name is None else f"no partition {var_name!r}"
    raise ValueError(
        f"The {place} has {problem}. Pass one of {', '.join(map(repr, names))} as `var_name`."
    )


def _parameter_names(family_type: type[Family]) -> list[str]:
    return [field.name for field in fields(family_type)[len(fields(Family)) :]]
