"""The record of a pooled effect: a second partition, which was sampled along with the first."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

from numpy.typing import NDArray

from pymc_partitions.storage.record import Record

ENGINE = "effect"


@dataclass(frozen=True, eq=False)
class EffectRecord(Record):
    """Its `means` are the effect of `treatment` in each cell, on the link scale."""

    treatment: str = ""
    order: int | None = None

    def header(self) -> dict[str, Any]:
        return {"engine": ENGINE, "treatment": self.treatment, "order": self.order}

    @classmethod
    def restore(
        cls,
        base: Record,
        header: Mapping[str, Any],
        statistics: Mapping[str, NDArray],
        parameters: Mapping[str, float | None],
    ) -> "EffectRecord":
        return cls(**vars(base), treatment=header["treatment"], order=header["order"])
