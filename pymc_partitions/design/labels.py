"""Values as text, for coordinates, reprs and messages."""

from collections.abc import Iterable, Sequence
from typing import Any

import pandas as pd

from .values import without_float32_noise


def level_label(level: Any) -> str:
    """Write a level as a person would."""
    if isinstance(level, pd.Interval):
        opening, closing = "[" if level.closed_left else "(", "]" if level.closed_right else ")"
        return f"{opening}{level_label(level.left)}, {level_label(level.right)}{closing}"
    if isinstance(level, pd.Timestamp):
        return str(level).removesuffix(" 00:00:00")
    if isinstance(level, float):
        return str(without_float32_noise(level))
    return str(level)


def make_unique(labels: Iterable[str]) -> list[str]:
    """Number the repeats, which arise from levels such as 1 and "1" or with commas in them."""
    labels = list(labels)
    taken = set(labels)
    if len(taken) == len(labels):
        return labels
    copies: dict[str, int] = {}
    for position, label in enumerate(labels):
        if label not in copies:
            copies[label] = 1
            continue
        while labels[position] in taken:
            copies[label] += 1
            labels[position] = f"{label} #{copies[label]}"
        taken.add(labels[position])
    return labels


def shorten(text: str, width: int = 60) -> str:
    """Cut `text` down to `width` characters."""
    return text if len(text) <= width else text[: width - 3] + "..."


def quote(value: Any) -> str:
    """Show a value in a message so that text, and any spaces around it, can be told apart."""
    return shorten(repr(value) if isinstance(value, str) else level_label(value))


def listing(values: Sequence[Any], limit: int = 6) -> str:
    """Quote the first few values and count the rest."""
    shown = ", ".join(quote(value) for value in values[:limit])
    return shown if len(values) <= limit else f"{shown} and {len(values) - limit:,} more"


def plural(count: int, noun: str) -> str:
    """Write "1 row" or "1,000 rows"."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"
