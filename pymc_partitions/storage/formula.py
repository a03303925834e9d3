"""What a result keeps of the formula that made its model, under either prior."""

import json
from collections.abc import Collection, Mapping
from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from pymc_partitions.families import Family, family_named
from pymc_partitions.storage.levels import decode_levels
from pymc_partitions.storage.record import FORMAT_VERSION, Arrays
from pymc_partitions.storage.syntax import Node

_NAME, _DIM = "partition_formula", "partition_formula_json"


class Arms(NamedTuple):
    """A column's levels, from its reference on, and the `treatments` of all but that one."""

    column: str
    levels: tuple[Any, ...]
    treatments: list[str]


@dataclass(frozen=True)
class FormulaRecord:
    """`groupings` names each grouping's sd, and `dropped` counts the rows that `dropna` left out.

    `covariates` has the values of each term's columns at which the cell means are taken: one set,
    or one after another for each combination of the term's "factors" in the recipe. `assessment`
    has the checks of the rows, from format version 3.
    """

    formula: str
    response: str
    family: str
    event: str | None
    prior: str
    covariates: dict[str, list[float]]
    groupings: dict[str, str]
    recipe: dict[str, Any]
    dropped: int = 0
    assessment: dict[str, Any] | None = None

    @property
    def likelihood(self) -> Family:
        """The family, as it was fitted."""
        return family_named(self.family).with_levels(decode_levels(self.recipe.get("levels", ())))

    @property
    def arms(self) -> dict[str, Arms]:
        """The treatments of several levels, by their names."""
        found: dict[str, Arms] = {}
        for term in (term for term in self.recipe["covariates"] if "arm_of" in term):
            levels, column = decode_levels(term["levels"][0]), Node.from_json(term["parts"][0])
            own = found.setdefault(term["arm_of"], Arms(column.label, levels, []))
            own.treatments.append(term["name"])
        return found

    def concerns(self, pooled: Collection[str]) -> list[str]:
        """Say if the cell means were not taken at their own levels of the `pooled` factors."""
        if self.recipe["format"] >= 2:
            return []
        constants = self.recipe["memory"]["constants"].keys()
        reads = {
            term["name"]: {n for part in term["parts"] for n in Node.from_json(part).names()}
            - constants
            for term in self.recipe["covariates"]
        }
        # The rows are not saved, but a column with a term of its own must have varied in a cell.
        free = {name for names in reads.values() if len(names) == 1 for name in names}
        verdict = "Its cell means, effects and pools are wrong"
        if not (terms := [term for term, names in reads.items() if names.intersection(pooled)]):
            terms = [term for term, names in reads.items() if names - free]
            doubted = " or ".join(sorted(set().union(*reads.values()) - free))
            verdict = f"If {doubted} never varies within a cell, the cell means are wrong"
        if not terms:
            return []
        return [
            f"This result was saved by a version that held {', '.join(terms)} at one value for all "
            f"cells, and not at each cell's own levels. {verdict}, although `predict` allows for "
            "that. Fit it again."
        ]

    def coords(self) -> dict[str, list[str]]:
        return {_DIM: [json.dumps(asdict(self), separators=(",", ":"))]}

    def arrays(self) -> Arrays:
        return {_NAME: ((_DIM,), np.array([float(FORMAT_VERSION)]))}

    @classmethod
    def read(cls, groups: Mapping[str, Any]) -> "FormulaRecord | None":
        """Return the record among a result's groups, if a formula made its model."""
        data = groups.get("constant_data", ())
        return cls(**json.loads(str(data[_DIM].item()))) if _NAME in data else None
