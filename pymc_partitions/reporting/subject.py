"""The result that is being reported, and the phrases that all sections share."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from pymc_partitions.plots.wording import Outcome, elide, label, numbers
from pymc_partitions.results.scales import Scale
from pymc_partitions.storage.reading import Result

LIKELY, UNCLEAR, POOLED = 0.9, "unclear", "probably pooled"


@dataclass(frozen=True)
class Subject:
    """`options` are what the public answers need to read the same partition in the same way."""

    idata: Any
    result: Result
    outcome: Outcome
    prob: float

    @property
    def options(self) -> dict[str, Any]:
        return {"prob": self.prob, "var_name": self.result.name}

    @property
    def scale(self) -> Scale:
        return Scale(self.result, self.outcome.scale)

    @property
    def measure(self) -> str:
        return self.outcome.scale.replace("_", " ")

    @property
    def interval(self) -> str:
        return f"{100 * self.prob:g}% interval"

    def is_shown(self, table: pd.DataFrame) -> pd.Series:
        """Tell which effects have an interval that leaves out no difference."""
        return table[["p_negative", "p_positive"]].max(axis=1) > (1 + self.prob) / 2

    def sizes(self, table: pd.DataFrame) -> NDArray:
        """Return how far each effect is from none, whichever its direction."""
        mean = table["mean"].to_numpy()
        return np.abs(mean if self.outcome.scale == "difference" else np.log(mean))

    def readings(self, table: pd.DataFrame) -> pd.Series:
        """Put each effect's direction in a word or two."""
        way = pd.Series(np.where(table["p_positive"] > 0.5, "higher", "lower"), table.index)
        is_likely = table[["p_negative", "p_positive"]].max(axis=1) >= LIKELY
        rest = np.where(table["p_zero"] >= LIKELY, POOLED, UNCLEAR)
        return way.where(self.is_shown(table), ("probably " + way).where(is_likely, rest))

    def effects(self, table: pd.DataFrame) -> list[tuple[str, str]]:
        """Write effects. An interval of one point would claim that the levels are equal."""
        is_point = (table["lower"] == table["upper"]).to_numpy()
        if is_point.all():
            # These intervals say nothing of the precision, so a cell's stands in.
            table = table.assign(upper=table["lower"] + self.scale.draws(np.array([0])).std())
        written = estimates(table, ratios=self.outcome.scale != "difference")
        return [(m, "-" if point else i) for (m, i), point in zip(written, is_point, strict=True)]

    def describe(self, draws: NDArray) -> pd.DataFrame:
        """Summarise (draw, effect) differences on the link scale as effects."""
        return pd.DataFrame(self.scale.describe(draws, self.prob))


def estimates(table: pd.DataFrame, *, ratios: bool = False) -> list[tuple[str, str]]:
    """Write each row's `mean`, and its interval, no more finely than the intervals warrant."""
    values = table[["mean", "lower", "upper"]].to_numpy(dtype=float)
    widths = values[:, 2] - values[:, 1]
    if ratios:
        texts = [_ratio(v, width) for row, width in zip(values, widths, strict=True) for v in row]
    else:
        texts = numbers(values, float(np.median(widths[widths > 0])) if widths.any() else 0)
    return [(texts[i], f"{texts[i + 1]} to {texts[i + 2]}") for i in range(0, len(texts), 3)]


def _ratio(value: float, width: float) -> str:
    if not 1e-4 < value < 1e6:
        return f"{value:.1e}"
    decimals = 2 - math.floor(math.log10(value)) - (value < 1)
    if 0 < width < 0.1 * value:
        decimals = max(decimals, min(1 - math.floor(math.log10(width)), 12))
    return f"{value:,.{max(decimals, 0)}f}"


def name(level: Any) -> str:
    """Write a level, in quotes if it could run into the sentence around it."""
    text = elide(label(level), 80)
    return f'"{text}"' if re.search(r", (?!\S+[)\]]$)|; | and | vs |^.{30}", text) else text


def series(items: Sequence[str], limit: int = 8, gap: str = ", ") -> str:
    """Join the first few items, and count the rest."""
    more = f"{gap}and {len(items) - limit:,} more" * (len(items) > limit)
    return gap.join(items[:limit]) + more
