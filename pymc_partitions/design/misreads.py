"""Recognise the marks of an untidy file, so that errors can name the real cause."""

import math
import re
import unicodedata
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

from .labels import listing, quote
from .near_levels import find_rounding_twins

_INVISIBLE = re.compile(r"[\s\x00\u200b-\u200d\u2060\ufeff]")
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d{1,3})?")
_DECIMAL_COMMA = re.compile(r"[+-]?(\d*|\d{1,3}(\.\d{3})+),\d+(e[+-]?\d{1,3})?")
_THOUSANDS = re.compile(r"[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?")


def fold(text: str) -> str:
    """Remove the differences that a reader overlooks: case, spaces and Unicode form."""
    return _INVISIBLE.sub("", unicodedata.normalize("NFKC", text)).casefold()


def is_blank(value: Any) -> bool:
    """Tell whether `value` is text with nothing to see."""
    return isinstance(value, str) and not fold(value)


def spelling(value: Any) -> Any:
    """Reduce a value to what was probably meant: "Low " and "low" agree, as do "1.0" and 1."""
    text = fold(str(value))
    return Decimal(text) if _NUMBER.fullmatch(text) else text


def refuse_lookalikes(name: str, values: Sequence[Any]) -> None:
    """Raise if two distinct values are probably one level."""
    cure = f"If they really differ, list every level in levels={{{name!r}: [...]}}."
    first_with: dict[Any, Any] = {}
    for value in values:
        first = first_with.setdefault(spelling(value), value)
        if first is value:
            continue
        pair = f"Column {name!r} has the levels {quote(first)} and {quote(value)}"
        if isinstance(first, str) and isinstance(value, str) and fold(first) == fold(value):
            cause, tidy = "case or spaces", "str.strip().str.lower()"
            if _INVISIBLE.sub("", first).lower() != _INVISIBLE.sub("", value).lower():
                cause, tidy = "their Unicode form", "str.normalize('NFKC')"
            raise ValueError(
                f"{pair}, which differ only in {cause}. Tidy the column, for example with "
                f"data[{name!r}].{tidy}. {cure}"
            )
        raise ValueError(
            f"{pair}, which are one value written in two ways. Convert the column to one type, "
            f"for example with pd.to_numeric. {cure}"
        )
    if twins := find_rounding_twins(values):
        low, high = twins
        fix = f"data[{name!r}].round(10)"
        if high - low > 1e-12 * max(abs(low), abs(high), 1):
            fix = f"data[{name!r}].astype(float).round({-math.ceil(math.log10(high - low)) - 1})"
        raise ValueError(
            f"Column {name!r} has the levels {low!r} and {high!r}, which differ only by "
            f"rounding error. Round it, for example with {fix}. {cure}"
        )


def has_comma_numbers(values: Sequence[Any]) -> bool:
    """Tell whether `values` are bare numbers that were left as text because of their commas."""
    texts = [fold(str(value)) for value in values]
    others = [text for text in texts if not _NUMBER.fullmatch(text)]
    return bool(others) and all(
        _DECIMAL_COMMA.fullmatch(text) or _THOUSANDS.fullmatch(text) for text in others
    )


def _is_simple(text: str) -> bool:
    return bool(_NUMBER.fullmatch(text.replace(",", ".")))


def explain_numbers_as_text(values: Sequence[Any]) -> str | None:
    """Give the cause and the cure if distinct `values` are mostly numbers, some held as text."""
    texts = {value: fold(value) for value in values if isinstance(value, str)}
    others = [value for value, text in texts.items() if not _NUMBER.fullmatch(text)]
    for mark in ".' ":
        digits = rf"[+-]?[1-9]\d{{0,2}}([{mark}]\d{{3}})+([.,]\d+)?"
        plain = {value: unicodedata.normalize("NFKC", value).strip() for value in texts}
        marked = [v for v in (texts if mark == " " else others) if re.fullmatch(digits, plain[v])]
        if marked and 2 * (len(marked) + sum(map(_is_simple, texts.values()))) >= len(texts):
            mark = re.findall(r"(?<=\d)\D", marked[0])[0]
            has_comma = mark == "." or any("," in text for text in texts)
            return (
                f"holds numbers with grouped digits as text, such as {quote(marked[0])}. Read the "
                f"file with thousands={mark!r}" + (" and decimal=','." if has_comma else ".")
            )
    commas = [value for value in others if _DECIMAL_COMMA.fullmatch(texts[value])]
    grouped = [value for value in others if _THOUSANDS.fullmatch(texts[value])]
    with_commas = {*commas, *grouped}
    words = [value for value in others if value not in with_commas]
    if not texts or 2 * len(words) > len(values):
        return None
    if commas and not set(commas) <= set(grouped):
        return (
            f"holds numbers with decimal commas as text, such as {quote(commas[0])}. "
            "Read the file with decimal=','."
        )
    if grouped:
        return (
            f"holds numbers with commas as text, such as {quote(grouped[0])}. Read the file with "
            "thousands=',' if they group digits, or with decimal=',' if they are decimal commas."
        )
    if words:
        return (
            f"holds numbers as text, because of {listing(words, 3)}. Correct or drop those rows, "
            "then convert it with pd.to_numeric."
        )
    return (
        f"holds numbers as text, such as {quote(next(iter(texts)))}. Convert it with pd.to_numeric."
    )
