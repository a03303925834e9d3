"""Levels to JSON and back. Saved results hold this format: extend it, never change it.

Text, integers, booleans and finite floats are themselves. Anything else is an object whose
``type`` says how to read its other fields.
"""

import datetime as dt
import math
from collections.abc import Sequence
from decimal import Decimal
from typing import Any

import numpy as np
import pandas as pd

from pymc_partitions.design.labels import level_label, make_unique
from pymc_partitions.design.values import zone_name


def encode_levels(levels: Sequence[Any]) -> list[Any]:
    """Make levels ready for `json.dumps`; those of unknown types become their text."""
    encoded = [_encode(level) for level in levels]
    # Two objects may print alike, but levels have to stay distinct.
    texts = iter(make_unique(item for item in encoded if isinstance(item, str)))
    return [next(texts) if isinstance(item, str) else item for item in encoded]


def decode_levels(items: Sequence[Any]) -> tuple[Any, ...]:
    """Undo `encode_levels`."""
    return tuple(_decode(item) for item in items)


def _encode(level: Any) -> Any:
    match level:
        case float() if not math.isfinite(level):  # the open end of an interval
            return {"type": "float", "value": str(level)}
        case str() | int() | float():
            return level
        case Decimal():
            return {"type": "decimal", "value": str(level)}
        case pd.Interval():
            ends = {"left": _encode(level.left), "right": _encode(level.right)}
            return {"type": "interval", **ends, "closed": level.closed}
        case pd.Timestamp():
            zone = None if level.tzinfo is None else zone_name(level.tzinfo)
            # The value is in UTC, since a local time can be ambiguous.
            return {"type": "timestamp", "value": str(level.asm8), "unit": level.unit, "zone": zone}
        case pd.Timedelta():
            return {"type": "timedelta", "value": int(level.asm8.view("i8")), "unit": level.unit}
        case pd.Period():
            return {"type": "period", "value": int(level.ordinal), "freq": level.freqstr}
        case dt.date():
            return {"type": "date", "value": level.isoformat()}
        case dt.time():
            return {"type": "time", "value": level.isoformat()}
    return level_label(level)


def _decode(item: Any) -> Any:
    if not isinstance(item, dict):
        return item
    match item["type"]:
        case "float":
            return float(item["value"])
        case "decimal":
            return Decimal(item["value"])
        case "interval":
            return pd.Interval(_decode(item["left"]), _decode(item["right"]), item["closed"])
        case "timestamp":
            stamp = pd.Timestamp(np.datetime64(item["value"], item["unit"]))
            zone = item["zone"]
            return stamp if zone is None else stamp.tz_localize("UTC").tz_convert(zone)
        case "timedelta":
            return pd.Timedelta(np.timedelta64(item["value"], item["unit"]))
        case "period":
            return pd.Period(ordinal=item["value"], freq=item["freq"])
        case "date":
            return dt.date.fromisoformat(item["value"])
        case "time":
            return dt.time.fromisoformat(item["value"])
    raise ValueError(
        f"The saved design has a level of the unknown type {item['type']!r}. "
        "Upgrade pymc_partitions to read it."
    )
