"""The record of a pooled effect: a second partition, which was sampled along with the first."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_partitions.storage.record import Record

ENGINE = "effect"
_HEADER: tuple[str, ...] = ("treatment", "beside", "order", "has_arms", "overlap", "warnings")
_HEADER += ("tried", "rivals", "least", "is_within")  # from format version 4
_STATISTICS = ("size", "treatment_mean", "treatment_sd")
_PARAMETERS = ("low", "high", "no_effect", "pooling")


@dataclass(frozen=True, eq=False)
class EffectRecord(Record):
    """Its `means` are the effect of `treatment` in each cell, on the link scale.

    The treatment is counted from where the means of the main pool, `beside`, are taken. `low` and
    `high` are its two values if it `has_arms`, and else lie just either side of zero. `overlap`
    lists a cell, a cell of the main pool, and their common rows, trials or exposure; it is None
    if the two designs are one. For each of its entries, `tried` has the treatment's mean, and
    whether it varies (1), does not (0) or has no rows (-1). `no_effect` and `pooling` are the
    prior's.

    `rivals` are the other arms, each with its value when it is off and its labels; this one's is
    `least`. The treatment's means and sds leave out their rows. An effect `is_within` if it was
    compared within the main pool's cells, whose means are then no longer equal within a pool.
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
    tried: list[list[float]] | None = None
    rivals: Mapping[str, Any] = field(default_factory=dict)
    least: float = 0.0
    is_within: bool = False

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

    def has_tried(self, cell: NDArray, main: NDArray, values: NDArray) -> NDArray:
        """Tell whether the fitted rows of each cell and `main` cell speak for a treatment."""
        mean, varies = (
            self.treatment_mean[cell],
            np.where(self.size > 0, self.treatment_sd, -1)[cell],
        )
        if self.overlap is not None and self.tried is not None:
            pairs = pd.MultiIndex.from_arrays(self.overlap[:2])
            at = pairs.get_indexer(pd.MultiIndex.from_arrays([cell, main]))
            mean, varies = (np.append(own, -1)[at] for own in self.tried)
        is_same = np.isclose(values, mean, 0, 1e-6 * (self.high - self.low))
        return (varies > 0) | (is_same & (varies == 0))

    @classmethod
    def restore(cls, base: Record, saved: Mapping[str, Any]) -> "EffectRecord":
        own = {
            name: saved[name] for name in (*_HEADER, *_STATISTICS, *_PARAMETERS) if name in saved
        }
        return cls(**vars(base), **own)
