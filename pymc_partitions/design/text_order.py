"""Order labels such as "5mg", "25-34" and "2024-03-01" by their numbers, if there is no doubt."""

import datetime as dt
import math
import re
import unicodedata
from collections.abc import Callable, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

_DATE = re.compile(r"\d{4}-\d\d-\d\d([T ].+)?")
_ANY_DATE = re.compile(
    r"((1[6-9]|2[01])\d\d[-/.]\d\d?[-/.]\d\d?|\d\d?[-/. ]+\d\d?[-/. ]+(1[6-9]|2[01])\d\d"
    r"|\d\d?/\d\d?/\d\d)(?![\d.])"
)
_PART_OF_YEAR = re.compile(r"(\d{4})(-(?=\d\d$)|[- ]?[QWH])(\d\d?)")
_DAY_AND_TIME = re.compile(r"(.+?)(?:[ T](\d\d?:\d\d(?::\d\d)?) ?([AaPp][Mm])?)?")
_WEEKDAY = re.compile(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*")
_DATE_FIELDS = ("Y m d", "d m Y", "m d Y", "Y m", "m Y", "y m d", "d m y", "m d y")
_NAMED_DATE_FIELDS = ("d b Y", "b d Y", "Y b d", "b Y", "Y b", "d b y", "b d y")
_CLOCK = re.compile(r"(\d\d):(\d\d)(?::(\d\d))?")
_MONTH_NAMES = (
    "january february march april may june july august september october november december"
)
# strptime's own names follow the locale.
_MONTHS = {
    name[:length]: f"#{number}"
    for number, name in enumerate(_MONTH_NAMES.split(), 1)
    for length in (3, 4, 9)
}
_END = r"\s*([+-]?(?:inf|(?:\d+\.?\d*|\.\d+)(?:e[+-]?\d+)?))\s*"
_INTERVAL = re.compile(rf"[(\[]{_END}[,;]{_END}[)\]]", re.IGNORECASE)
# After a letter, digit or unit sign, "-" is a hyphen and "." a full stop.
_NUMBER = re.compile(
    r"((?:(?<![^\W_])(?<![%°])[+-]?\.?)?\d+(?:[.,]\d+)*(?:[eE][+-]?\d{1,3}(?!\d))?)"
)
_POWER = re.compile(r"\d[⁰¹²³⁴-⁹⁻]")
_DASHES = dict.fromkeys([*range(0x2010, 0x2016), 0x2212], "-")
_CURRENCY = re.compile(r"[$£€¥₹]")
_RANGE = re.compile(r"(.*?)(?:-+|\.\.|\bto\b|\band\b)\s*<?")
_LESS = "under|below|less|fewer|younger|lower"
_MORE = "over|above|more|greater|older|higher"
_BELOW_BEFORE = re.compile(rf"<=?|≤|\b(({_LESS})( than)?|up to|at most)\b", re.IGNORECASE)
_ABOVE_BEFORE = re.compile(rf">=?|≥|\b(({_MORE})( than)?|at least)\b", re.IGNORECASE)
_BELOW_AFTER = re.compile(rf"(\bor|\band|&) ({_LESS})\b", re.IGNORECASE)
_ABOVE_AFTER = re.compile(rf"\+|\bplus\b|(\bor|\band|&) ({_MORE}|up)\b", re.IGNORECASE)
_ORDINAL = re.compile(r"^(st|nd|rd|th)\b")
_NUMBERED = re.compile(r"(?:[^\W\d_]|#)[^\d<>≤≥$£€¥₹]*(\d{1,30})")
_RANKED = re.compile(
    r"(time(point)?|hour|hr|day|week|wk|month|quarter|q|year|yr|fy|age|period|visit|wave|round"
    r"|session|cycle|phase|stage|step|grade|level|rank|tier|dose|rate|size|score|ph|parity"
    r"|generation|(ter|quar|quin|de|percen)[tc]ile|under|over|below|above|than|to|least|most)s?",
    re.IGNORECASE,
)
_GROUPED = r"[+-]?[1-9]\d{0,2}(%s\d{3})+"


class _Label(NamedTuple):
    prefix: str
    units: frozenset[str]
    low: str
    high: str


def text_order(values: Sequence[Any]) -> list[Any] | None:
    """Sort labels by the numbers or dates in them; return None unless one order is clear.

    Examples
    --------
    >>> text_order(["65+", "<25", "25-64"])
    ['<25', '25-64', '65+']
    >>> text_order(["5mg", "1g"]) is None
    True
    """
    if not all(type(value) in (str, int, float) for value in values):
        return None
    if any(_POWER.search(str(value)) for value in values):  # normalising makes 10³ into 103
        return None
    texts = [unicodedata.normalize("NFKC", str(v)).translate(_DASHES).strip() for v in values]
    order = _order_times(texts) or _order_dates(texts) or _order_amounts(texts)
    return None if order is None else [values[position] for position in order]


def are_numbered_names(name: str, values: Sequence[Any]) -> bool:
    """Tell whether a column's labels look like G01, G02 or site1, site2: names, not amounts."""
    matches = [_NUMBERED.fullmatch(str(value).strip()) for value in values]
    if not all(matches) or _order_dates(values):
        return False
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", f"{name} {values[0]}"))
    numbers = [int(match[1]) for match in matches if match]
    is_spaced = 0 in numbers and math.gcd(*numbers) > 1  # N0, N60 and N120 are rates
    return not is_spaced and not any(_RANKED.fullmatch(word) for word in words)


def look_like_dates(values: Sequence[Any]) -> bool:
    """Tell whether most labels are whole dates, whether or not their order is clear."""
    return 2 * sum(bool(_ANY_DATE.match(str(value).strip())) for value in values) > len(values)


def _order_times(texts: Sequence[str]) -> list[int] | None:
    keys: list[Any]
    try:
        if all(_DATE.fullmatch(text) for text in texts):
            keys = [dt.datetime.fromisoformat(text) for text in texts]
        elif all(_CLOCK.fullmatch(text) for text in texts):
            keys = [dt.time.fromisoformat(text) for text in texts]
        else:
            texts = [re.sub(r"^([QWH]\d\d?)[- /](\d{4})$", r"\2 \1", text) for text in texts]
            parts = [match for text in texts if (match := _PART_OF_YEAR.fullmatch(text))]
            if len(parts) < len(texts) or len({match[2] for match in parts}) > 1:
                return None
            keys = [(int(match[1]), int(match[3])) for match in parts]
        order = sorted(range(len(keys)), key=keys.__getitem__)
    except (ValueError, TypeError):  # no such day, or only some have a time zone
        return None
    return order if len(set(keys)) == len(keys) else None


def _order_dates(texts: Sequence[str]) -> list[int] | None:
    """Order dates such as 13/03/2024 or 1 Mar 2024, if every way to read them all agrees."""
    days, clocks = [], []
    for text in texts:
        if not (match := _DAY_AND_TIME.fullmatch(text)):
            return None
        day = re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", _WEEKDAY.sub("", match[1].casefold()))
        words = re.findall(r"\d+|[^\W\d]+", day)
        has_year = any(re.fullmatch(r"1[6-9]\d\d|2[01]\d\d", word) for word in words)
        # 1.2.10 may be a version, 10-20-10 a fertiliser, and 5-2000 a range.
        is_marked = any(word.isalpha() for word in words) or "/" in day
        if len(words) + has_year + is_marked < 4 or len(words) > 3:
            return None
        days.append(" ".join(_MONTHS.get(word, word) for word in words))
        hour, *rest = map(int, (match[2] or "0").split(":"))
        clocks.append([hour % 12 + 12 * (match[3].lower() == "pm") if match[3] else hour, *rest])
    orders = set()
    for fields in (*_DATE_FIELDS, *_NAMED_DATE_FIELDS):
        pattern = " ".join("#%m" if field == "b" else f"%{field}" for field in fields.split())
        try:
            keys = [
                (dt.datetime.strptime(d, pattern), c) for d, c in zip(days, clocks, strict=True)
            ]
        except ValueError:
            continue
        order = sorted(range(len(keys)), key=keys.__getitem__)
        if any(keys[low] == keys[high] for low, high in pairwise(order)):
            return None
        orders.add(tuple(order))
    return list(orders.pop()) if len(orders) == 1 else None


def _order_amounts(texts: Sequence[str]) -> list[int] | None:
    labels = []
    for text in texts:
        if (label := _split(text)) is None:
            return None
        labels.append(label)
    units = frozenset().union(*(label.units for label in labels))
    prefixes = {label.prefix for label in labels}
    is_money = any(_CURRENCY.match(unit) for unit in units)
    if len(prefixes) != 1 or len(units) > 1 + is_money or units & {"am", "pm"}:
        return None
    if sum(bool(_CURRENCY.match(unit)) for unit in units) > 1:
        return None
    numbers = [number for label in labels for number in (label.low, label.high)]
    if prefixes & {"v", "version"} and any("." in number for number in numbers):
        return None  # 1.10 may come after 1.9
    if prefixes & {"q", "h"} and any(re.fullmatch(r"[1-4](19|20)\d\d", n) for n in numbers):
        return None  # Q42010 comes before Q12011
    orders = {_order_spans(labels, units, read) for read in _readings(numbers, is_money)}
    found = [order for order in orders if order is not None]
    return list(found[0]) if len(found) == 1 else None


def _split(text: str) -> _Label | None:
    """Take a label apart into its words and the ends of the span that it names."""
    if match := _INTERVAL.fullmatch(text):
        return _Label("", frozenset(), match[1], match[2])
    units = set(_CURRENCY.findall(text))
    parts = _NUMBER.split(_CURRENCY.sub("", text))
    if len(parts) not in (3, 5):
        return None
    before, *middle, after = (part.replace("_", " ") for part in parts)
    low, high = middle[0], middle[-1]
    if len(middle) == 3:
        if not (match := _RANGE.fullmatch(middle[1].strip())):
            return None
        units.add(_unit(match[1]))
    else:
        before, below = _BELOW_BEFORE.subn("", before)
        before, above = _ABOVE_BEFORE.subn("", before)
        after, or_less = _BELOW_AFTER.subn("", after)
        after, or_more = _ABOVE_AFTER.subn("", after)
        if below + above + or_less + or_more > 1:
            return None
        low, high = "-inf" if below or or_less else low, "inf" if above or or_more else high
    prefix = re.sub(r"\b(from|between)\b|\s", "", before.casefold())
    return _Label(prefix, frozenset({*units, _unit(after)} - {""}), low, high)


def _unit(text: str) -> str:
    text = text.strip()
    if len(text) <= 2 and text.startswith("M"):  # mega is not milli
        return text
    words = _ORDINAL.sub("", text.casefold()).split()
    return "".join(word.removesuffix("s") if len(word) > 2 else word for word in words)


def _readings(numbers: Sequence[str], is_money: bool) -> list[Callable[[str], float]]:
    """List the ways in which the commas and points of `numbers` could be meant."""
    commas = [number for number in numbers if "," in number]
    points = [number for number in numbers if "." in number]
    readings: list[Callable[[str], float]] = []
    if all(re.fullmatch(_GROUPED % "," + r"(\.\d+)?", number) for number in commas):
        readings.append(lambda number: float(number.replace(",", "")))
        if commas and (is_money or all(number.endswith("00") for number in commas)):
            return readings
    points_may_group = all(re.fullmatch(_GROUPED % r"\." + r"(,\d+)?", n) for n in points)
    has_hundreds = any(re.fullmatch(r"\d{3}", number) for number in numbers)
    if points_may_group and (commas or has_hundreds):
        readings.append(lambda number: float(number.replace(".", "").replace(",", ".")))
    return readings


def _order_spans(
    labels: Sequence[_Label], units: frozenset[str], read: Callable[[str], float]
) -> tuple[int, ...] | None:
    try:
        spans = [(read(label.low), read(label.high)) for label in labels]
    except ValueError:
        return None
    order = sorted(range(len(spans)), key=spans.__getitem__)
    gaps = [spans[above][0] - spans[below][1] for below, above in pairwise(order)]
    if len(set(spans)) < len(spans) or any(low > high for low, high in spans):
        return None
    if any(gap < 0 or math.isnan(gap) for gap in gaps):
        return None
    # Zero needs no unit. Other labels may omit it only among ranges that join up, as in
    # "0-39g/day" and "40-79"; "500" beside "1k" does not.
    omitted = any(
        a.units != units and span != (0, 0) for a, span in zip(labels, spans, strict=True)
    )
    if omitted and (max(gaps) > 1 or all(low == high for low, high in spans)):
        return None
    return tuple(order)
