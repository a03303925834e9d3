"""What a result keeps of the formula that made its model, under either prior."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np

from pymc_partitions.storage.record import FORMAT_VERSION, Arrays

_NAME, _DIM = "partition_formula", "partition_formula_json"


@dataclass(frozen=True)
class FormulaRecord:
    """`covariates` has each term's column means, and `groupings` each grouping's sd, by name."""

    formula: str
    response: str
    family: str
    event: str | None
    prior: str
    covariates: dict[str, list[float]]
    groupings: dict[str, str]
    recipe: dict[str, Any]

    def coords(self) -> dict[str, list[str]]:
        return {_DIM: [json.dumps(asdict(self), separators=(",", ":"))]}

    def arrays(self) -> Arrays:
        return {_NAME: ((_DIM,), np.array([float(FORMAT_VERSION)]))}

    @classmethod
    def read(cls, groups: Mapping[str, Any]) -> "FormulaRecord | None":
        """Return the record among a result's groups, if a formula made its model."""
        data = groups.get("constant_data", ())
        return cls(**json.loads(str(data[_DIM].item()))) if _NAME in data else None
