"""Find levels that are nearly one: numbers apart by rounding error, and slips of the keyboard."""

import math
import re
from collections.abc import Sequence
from itertools import pairwise
from typing import Any

import numpy as np

from .labels import level_label, plural, quote
from .values import is_single_precision

_APART = 1000  # real gaps between levels are this many times wider than rounding error
_PUNCTUATION = re.compile(r"""(?<!\d)[.,_]|[.,_](?!\d)|[;:'"`?!\s]|(?<=[a-z])-(?=[a-z])""")
# A star after one letter is a grade, and after a word a footnote.
_MARKUP = re.compile(
    r"\x1b\[[\d;]*m|</?[a-z]+>|^[*~]+|\*\*$|(?<=\w{3})[*~†‡]+$|^[(\[](?=\D+$)|(?<=[a-z])[)\]]$"
)
_BREAK = re.compile(r" *[\t\n\v\f\r\x85\u2028\u2029]\s*")
_MAX_SLIPS = 10  # with more rare levels than this, being rare is no sign of a slip


def find_rounding_twins(values: Sequence[Any]) -> tuple[float, float] | None:
    """Return two numbers that differ only by rounding error, in single or double precision."""
    pairs = list(pairwise(sorted(value for value in values if isinstance(value, float))))
    if not pairs:
        return None
    largest = max(abs(pairs[0][0]), abs(pairs[-1][1]))
    twins, gaps = [], []
    for low, high in pairs:
        if low.is_integer() and high.is_integer():
            gaps.append(high - low)
        elif math.isclose(low, high, rel_tol=1e-14) or level_label(low) == level_label(high):
            return low, high
        elif any(high - low <= _rounding_error(value, largest) for value in (low, high)):
            twins.append((low, high))
        else:
            gaps.append(high - low)
    if not twins:
        return None
    # Measurements can fall close together by chance, but then their other gaps are small too.
    widest = max(high - low for low, high in twins)
    return twins[0] if _APART * widest < min(gaps, default=largest / 100) else None


def _rounding_error(value: float, largest: float) -> float:
    """Bound the error that arithmetic may have left in `value`; 0 if it looks typed in."""
    is_single = is_single_precision(value)
    digits = repr(value) if not is_single else str(np.float32(value))
    if len(digits.partition("e")[0].replace(".", "").strip("-0")) < (7 if is_single else 15):
        return 0.0
    # What is left of a difference that should be zero has only a few bits.
    if (math.frexp(value)[0] * 16).is_integer() and abs(value) < 1e-6 * largest:
        return 2 * abs(value)
    return abs(value) * (1e-4 if is_single else 1e-11)


def split_labels(values: Sequence[Any]) -> list[tuple[str, str]]:
    """Pair each label that has a tab or line break with another that is one of its pieces."""
    known = set(values)
    broken = (value for value in values if isinstance(value, str) and _BREAK.search(value))
    pieces = ((text, [*_BREAK.split(text), _BREAK.sub(" ", text)]) for text in broken)
    return [(text, piece) for text, own in pieces for piece in own if piece in known]


def describe_slip(values: Sequence[Any], sizes: np.ndarray) -> str | None:
    """Describe a rare text level that is nearly a common one, given each one's number of rows."""
    texts = {v: int(size) for v, size in zip(values, sizes, strict=True) if isinstance(v, str)}
    texts = {text: size for text, size in texts.items() if size}
    commonest = sorted(texts, key=lambda text: (-texts[text], text))
    suspects = split_labels(commonest)
    first_with: dict[str, str] = {}
    for text in commonest:
        bare = _PUNCTUATION.sub("", _MARKUP.sub("", text.casefold()))
        if bare and 3 * texts[text] <= texts[first_with.setdefault(bare, text)]:
            suspects.append((text, first_with[bare]))
    typical = texts[commonest[(len(texts) - 1) // 2]] if texts else 0
    rare = [text for text in commonest if 8 * texts[text] <= typical]
    if len(rare) <= _MAX_SLIPS:
        suspects += [
            (text, other)
            for text in rare
            for other in commonest
            if 8 * texts[text] <= texts[other] and _is_misspelling(text, other)
        ]
    if not suspects:
        return None
    text, other = suspects[0]
    return (
        f"{quote(text)} ({plural(texts[text], 'row')}) may be a slip for {quote(other)} "
        f"({plural(texts[other], 'row')})."
    )


def _is_misspelling(text: str, other: str) -> bool:
    """Tell whether one long word has a letter added, lost, changed, or swapped with the next."""
    words, others = (re.split(r"([\W\d_]+)", label.casefold()) for label in (text, other))
    if len(words) != len(others):
        return False
    changed = [pair for pair in zip(words, others, strict=True) if pair[0] != pair[1]]
    if len(changed) != 1:
        return False
    short, long = sorted(changed[0], key=len)
    if len(long) < 5 or not long.isalpha():
        return False
    at = next((i for i, letter in enumerate(short) if letter != long[i]), len(short))
    # A first or last letter often tells real levels apart: "typical", "atypical"; "armA", "armB".
    is_inside = 0 < at < len(long) - 1
    if len(short) < len(long):
        is_cut_short = at == len(short) and text.casefold() in other.casefold()
        is_numeral = long.endswith(("ii", "iv"))
        return short[at:] == long[at + 1 :] and (is_inside or is_cut_short) and not is_numeral
    is_swap = short[at : at + 2] == long[at : at + 2][::-1] and short[at + 2 :] == long[at + 2 :]
    return is_swap or (is_inside and short[at + 1 :] == long[at + 1 :])
