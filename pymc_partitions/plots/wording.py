"""The outcome, levels and numbers in words, for figures and reports."""

import math
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray

from pymc_partitions.design import Layout
from pymc_partitions.design.labels import level_label
from pymc_partitions.families.links import IDENTITY, LOGIT
from pymc_partitions.results.response import Response
from pymc_partitions.storage.levels import decode_levels
from pymc_partitions.storage.reading import Result

_UNLINKED = {"log": "exp({})", "logit": "invlogit({})"}


@dataclass(frozen=True)
class OutcomeWords:
    """What the cell means are means of. `size` is the data behind each cell, counted in `unit`."""

    name: str
    # The usual way to compare two means of this outcome.
    scale: str
    title: str
    size: NDArray
    unit: str
    response: Response
    # What a cell's figure is, and what legends call the cells that have no data for it.
    noun: str = "mean"
    gap: str = "no data"
    empty: str = "cell without data"
    # Whether the title is only an expression of the model's variable.
    is_bare: bool = False

    @classmethod
    def of(cls, result: Result) -> "OutcomeWords":
        outcome = cls._of_means(result.main)
        if result.effect is None:
            return outcome
        treatment, title = result.effect.treatment, outcome.title
        if (link := result.link) is not IDENTITY:
            title = f"{link.name} of the {title}"
        name, gap = f"effect of {treatment}", f"{treatment} does not vary"
        title = f"{name} ({arms_name(result)}) on the {title}"
        words = {"name": name, "title": title, "noun": "effect", "gap": gap, "empty": gap}
        return replace(outcome, size=result.support, **words)  # type: ignore[arg-type]

    @classmethod
    def _of_means(cls, result: Result) -> "OutcomeWords":
        record, formula = result.record, result.formula
        size, family, response = result.size, result.family, Response.of(formula)
        unit = "rows" if np.allclose(size, result.layout.n) else next(iter(result.sizes))
        scale = "ratio" if response.logged else result.link.scale
        if formula is not None:
            name, event = formula.response, formula.event
        else:
            name, event = record.means.rpartition("_")[0], None
            # Under a likelihood of the user's own, only the means' name says what they are.
            is_observed = name in result.groups.get("observed_data", ())
            if record.means_link or not is_observed or "family" not in record.header():
                title = _UNLINKED.get(result.link.name, "{}").format(record.means)
                return cls(record.means, scale, title, size, unit, response, is_bare=True)
        if event:
            is_test = event == "True" and re.search("[<>=]", name)
            subject = re.sub(r"^(\w+)\[.*\]$", r"\1", name)
            title = f"probability that {subject}" + ("" if is_test else f" is {event}")
        elif result.link is LOGIT and not result.likelihood.has_own_mean:
            successes = re.fullmatch(r"\w+\(([^,()]+),.*\)", name)
            title = f"proportion of {successes[1] if successes else name}"
        else:
            title = f"{name} per unit of exposure" if unit == "exposure" else f"mean of {name}"
        if family and result.link is IDENTITY:
            title = f"mean of {response.text}"
            title += f" minus its offset, {response.offset}" * bool(response.offset)
        elif response.offset and unit != "exposure":
            title += f" where the offset, {response.offset}, is 0"
        elif formula is None and family is None and not _are_own_means(result, name):
            title += " minus any offset"
        return cls(name, scale, title, size, unit, response)


def arms_name(result: Result) -> str:
    """Say what a pooled effect compares."""
    record, formula = result.effect, result.formula
    assert record is not None
    assert formula is not None
    [saved] = (own for own in formula.recipe["covariates"] if own["name"] == record.treatment)
    if (levels := saved["levels"][0]) is not None:
        own = decode_levels(levels)
        return f"{label(own[saved['columns'][0][0]])} against {label(own[0])}"
    if not record.has_arms or not math.isclose(record.high - record.low, 1):
        return "per unit"
    low = round(record.low + formula.covariates[record.treatment][0], 9)
    return f"{low + 1:zg} against {low:zg}" + "".join(f", without {own}" for own in record.rivals)


def _are_own_means(result: Result, name: str) -> bool:
    """A hand-written model's offset is not stored, but it shows in the raw means."""
    rows, seen = result.groups["observed_data"][name].values, result.layout.n > 0
    raw = np.average(result.record.raw_mean[seen], weights=result.layout.n[seen])
    return bool(abs(raw - rows.mean()) <= 1e-6 * np.abs(rows).max())


def label(level: Any) -> str:
    """Write a level on one line, without control characters."""
    return "".join(c if c.isprintable() else " " for c in level_label(level))


def elide(text: str, width: int) -> str:
    """Shorten a text in its middle, since levels often differ only at one end."""
    if len(text) <= width:
        return text
    tail = max(width - 3, 0) // 3
    return f"{text[: max(width - 3 - tail, 1)]}...{text[len(text) - tail :]}"


def level_counts(layout: Layout, cells: NDArray) -> dict[str, int]:
    """Count the levels of the columns that vary among `cells`, factors first."""
    counts = {c: len(np.unique(layout.codes[c][cells])) for c in (*layout.factors, *layout.by)}
    return {column: count for column, count in counts.items() if count > 1}


def is_ordered(layout: Layout, column: str) -> bool:
    return column in layout.factors and column not in (*layout.unordered, *layout.arbitrary_order)


def level_of(layout: Layout, column: str, cell: int) -> str:
    return label(layout.columns[column][layout.codes[column][cell]])


def cell_name(layout: Layout, columns: Iterable[str], cell: int, width: int = 40) -> str:
    return ", ".join(f"{c}={elide(level_of(layout, c, cell), width)}" for c in columns)


def amount(size: float) -> str:
    """Write a number of rows or trials, or an exposure."""
    return f"{size:,.0f}" if size == round(size) else f"{size:,.4g}"


def interval_name(prob: float) -> str:
    return f"{100 * prob:g}% interval"


def chance(p: float) -> str:
    """Write a probability without claiming certainty."""
    return ">0.99" if p > 0.99 else "<0.01" if p < 0.01 else f"{p:.2f}"


def numbers(values: ArrayLike, spread: float = 0.0) -> list[str]:
    """Write numbers alike, finely enough to show a thirtieth of `spread`, or of their range."""
    flat = np.ravel(values).astype(float)
    finite = flat[np.isfinite(flat)]
    largest = np.abs(finite).max(initial=0.0)
    spread = spread or (np.ptp(finite) if len(finite) else 0.0)
    spread = (spread if spread > 1e-9 * largest else largest) or 1.0
    decimals = -math.floor(math.log10(spread / 30))
    if largest >= 1e9 or 0 < largest < 1e-4:
        shown = max(decimals + math.floor(math.log10(largest)), 0)
        return [f"{value:.{shown}e}" for value in flat]
    return [f"{value:z,.{max(decimals, 0)}f}" for value in flat]
