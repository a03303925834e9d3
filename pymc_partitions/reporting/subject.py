"""The result that is being reported, and the phrases that all sections share."""

import math
import re
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import NDArray
from scipy.special import ndtri

from pymc_partitions.plots.wording import OutcomeWords, elide, interval_name, label, numbers
from pymc_partitions.results.aliases import Aliases, find_aliases
from pymc_partitions.results.scales import Scale
from pymc_partitions.storage.reading import Result

LIKELY, UNCLEAR, SMALL = 0.9, "unclear", "probably small"
MIXED = "both ways"
PROBABLE = "probably higher", "probably lower"
# The usual margin of equivalence for ratios.
_SMALL_RATIO = 1.25


class Yardstick(NamedTuple):
    """A difference is small below `size`, on the link scale. `precision` is each cell's own."""

    size: float
    words: str
    precision: NDArray


@dataclass(frozen=True)
class Subject:
    """A result with the words for its outcome, and the `prob` of its intervals."""

    idata: Any
    result: Result
    outcome: OutcomeWords
    prob: float

    @cached_property
    def scale(self) -> Scale:
        return Scale(self.result, self.outcome.scale)

    @property
    def type(self) -> str | None:
        """The `type` at which means are reported."""
        return "response" if self.outcome.response.logged else None

    @property
    def mean(self) -> str:
        return "geometric mean" if self.type else "mean"

    @property
    def link_scale(self) -> str:
        """A clause for figures on the link scale, unless that is the outcome's own."""
        if self.outcome.response.is_transformed:
            return f", on the scale of {self.outcome.response.text}"
        link = {"ratio": ", on the log scale", "odds_ratio": ", on the logit scale"}
        return link.get(self.outcome.scale, "")

    @property
    def noise(self) -> dict[str, Any]:
        """The columns that were given as `weights`, `counts`, `variance` or `noise`."""
        return self.result.formula.recipe.get("noise", {}) if self.result.formula else {}

    @property
    def order(self) -> int | None:
        """The most factors in a fitted interaction, if any with more were left out."""
        if not self.result.has_steps:
            return None
        order, profiles = self.result.record.header()["order"], self.result.layout.profiles
        return order if order < max(sum(size > 1 for size in p.shape) for p in profiles) else None

    @cached_property
    def aliases(self) -> Aliases:
        return find_aliases(self.result)

    @cached_property
    def yardstick(self) -> Yardstick | None:
        """There is none if the noise is unknown, or if the prior pools away real effects."""
        result, size = self.result, self.outcome.size
        if result.formula is None or not result.has_steps or result.likelihood.has_own_mean:
            return None
        limit = math.log(_SMALL_RATIO)
        words = f"a factor of {_SMALL_RATIO} in the {self.measure}"
        if not result.likelihood.has_noise:
            mean = np.median(result.posterior.drawn_means[:200], axis=0)
            variance = mean * (1 - mean) if self.outcome.scale == "odds_ratio" else mean
            return Yardstick(limit, words, size * variance)
        # Under weights, sigma is no typical row's sd.
        if "sigma" not in result.groups["posterior"] or "weights" in self.noise:
            return None
        sd = float(np.median(result.draws("sigma"))) * self.scale.factor
        if self.outcome.scale == "difference" or sd / 3 < limit:
            of = f"residual {'scale' if result.likelihood.tails else 'sd'}"
            of = "typical " * ("noise" in self.noise) + of
            limit, words = sd / 3, f"{self.bound(sd / 3)} (a third of the {of})"
        if (most := (_SMALL_RATIO - 1) * self._amount) < limit:
            limit, words = most, f"{self.bound(most)} (a quarter of the mean)"
        return Yardstick(limit, words, size / sd**2)

    @property
    def _amount(self) -> float:
        """The size of the mean, if the outcome keeps to one side of zero, as money spent does."""
        result, response = self.result, self.outcome.response
        observed = result.groups.get("observed_data")
        rows = None if observed is None else observed.get(self.outcome.name)
        means = result.record.raw_mean[result.size > 0]
        values = means if rows is None else rows.values
        is_plain = self.outcome.scale == "difference" and not (
            response.is_transformed or response.offset
        )
        if not is_plain or values.min() < 0 < values.max():
            return math.inf
        return abs(float(np.average(means, weights=result.size[result.size > 0])))

    def is_small(self, reach: NDArray, variance: NDArray) -> NDArray:
        """Tell which effects lie within the yardstick, and have the data to say so.

        `reach` is an interval's further end, and `variance` that of the effect's raw estimate.
        """
        if self.yardstick is None:
            return np.zeros(len(reach), dtype=bool)
        return np.maximum(reach, self.z * np.sqrt(variance)) < self.yardstick.size

    def variances(self, cells: NDArray, group: NDArray, n: int) -> NDArray:
        """Return the variances of the raw means of `n` groups of cells, on the link scale."""
        precision = (
            np.zeros(len(cells)) if self.yardstick is None else self.yardstick.precision[cells]
        )
        return 1 / np.maximum(np.bincount(group, precision, n), 1e-300)

    @property
    def z(self) -> float:
        return float(ndtri((1 + self.prob) / 2))

    def bound(self, size: float) -> str:
        """Write the size of a link-scale effect, whichever its direction."""
        if self.outcome.scale == "difference":
            return numbers([size], 3 * size)[0]
        return f"a factor of {_ratio(math.exp(min(size, 700)), size)}"

    @property
    def measure(self) -> str:
        return self.outcome.scale.replace("_", " ")

    @property
    def interval(self) -> str:
        return interval_name(self.prob)

    def is_shown(self, table: pd.DataFrame) -> pd.Series:
        """Tell which effects have an interval that leaves out no difference."""
        return certainty(table) > (1 + self.prob) / 2

    def sizes(self, table: pd.DataFrame) -> NDArray:
        """Return how far each effect is from none, whichever its direction."""
        mean = table["mean"].to_numpy()
        return np.abs(mean if self.outcome.scale == "difference" else np.log(mean))

    def readings(self, table: pd.DataFrame, is_small: Any = False) -> pd.Series:
        """Put each effect's direction, or else its size, in a word or two."""
        way = np.where(table["p_positive"] > 0.5, "higher", "lower")
        rest = np.where(np.broadcast_to(is_small, len(table)), SMALL, UNCLEAR)
        lesser = np.where(certainty(table) >= LIKELY, np.char.add("probably ", way), rest)
        return pd.Series(np.where(self.is_shown(table), way, lesser).tolist(), table.index)

    def effects(self, table: pd.DataFrame) -> list[tuple[str, str]]:
        """Write effects. An interval of one point would claim that the levels are equal."""
        is_point = (table["lower"] == table["upper"]).to_numpy()
        if is_point.all():
            # These intervals say nothing of the precision, so a cell's stands in.
            table = table.assign(upper=table["lower"] + self.scale.draws(np.array([0])).std())
        written = estimates(table, ratios=self.outcome.scale != "difference")
        return [(m, "-" if point else i) for (m, i), point in zip(written, is_point, strict=True)]

    def describe(self, draws: NDArray, p_zero: NDArray | None = None) -> pd.DataFrame:
        """Summarise (draw, effect) differences on the link scale as effects.

        `reach` is the further end of the interval of the draws that are not pooled. Pooling can
        come of a lack of evidence, so it must not narrow an interval that is to show smallness.
        """
        tails = [(1 - self.prob) / 2, (1 + self.prob) / 2]
        reach = [
            np.abs(np.quantile(own[own != 0], tails)).max() if own.any() else 0.0 for own in draws.T
        ]
        return pd.DataFrame(self.scale.describe(draws, self.prob, p_zero)).assign(reach=reach)


def certainty(table: pd.DataFrame) -> pd.Series:
    """Return the probability of each effect's likelier direction."""
    return table[["p_negative", "p_positive"]].max(axis=1)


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
