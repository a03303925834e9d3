"""The record of a pooled effect: a second partition, which was sampled along with the first."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from pymc_partitions.storage.record import Record

ENGINE = "effect"
_HEADER = ("treatment", "beside", "order", "has_arms", "overlap", "warnings")
_STATISTICS = ("size", "treatment_mean", "treatment_sd")
_PARAMETERS = ("low", "high", "no_effect", "pooling")


@dataclass(frozen=True, eq=False)
class EffectRecord(Record):
    """Its `means` are the effect of `treatment` in each cell, on the link scale.

    The treatment is counted from where the means of the main pool, `beside`, are taken. `low` and
    `high` are its two values if it `has_arms`, and else lie just either side of zero. `overlap`
    lists a cell, a cell of the main pool, and their common rows, trials or exposure; it is None
    if the two designs are one. `no_effect` and `pooling` are the prior's.
    """

    treatment: str
    beside: str
    order: int | None
    has_arms: bool
    overlap: list[list[float]] | None
    warnings: list[str]
    size: NDArray
    treatment_mean: NDArray
    treatment_sd: NDArray
    low: float
    high: float
    no_effect: float
    pooling: float

    def header(self) -> dict[str, Any]:
        return {"engine": ENGINE} | {name: getattr(self, name) for name in _HEADER}

    def statistics(self) -> dict[str, NDArray | None]:
        return {name: getattr(self, name) for name in _STATISTICS}

    def parameters(self) -> dict[str, float | None]:
        return {name: getattr(self, name) for name in _PARAMETERS}

    def concerns(self) -> list[str]:
        return list(self.warnings)

    def prior_of_cut(self, n_splits: int) -> float:
        """Return the prior probability that the effect is on, with any of so many splits."""
        odds = self.pooling / (1 - self.pooling)
        return (1 - self.no_effect) * n_splits / (n_splits + odds)

    def has_tried(self, cell: NDArray, values: NDArray) -> NDArray:
        """Tell whether the fitted rows of each cell speak for a value of the treatment."""
        is_same = np.isclose(values, self.treatment_mean[cell], 0, 1e-6 * (self.high - self.low))
        return (self.treatment_sd[cell] > 0) | is_same

    @classmethod
    def restore(cls, base: Record, saved: Mapping[str, Any]) -> "EffectRecord":
        own = {name: saved[name] for name in (*_HEADER, *_STATISTICS, *_PARAMETERS)}
        return cls(**vars(base), **own)
