"""A layout to JSON and back."""

from typing import Any

from numpy.typing import ArrayLike

from pymc_partitions.design import Layout
from pymc_partitions.storage.levels import decode_levels, encode_levels

_FORMAT = 2


def encode_layout(layout: Layout) -> dict[str, Any]:
    """Make everything but `n` ready for `json.dumps`.

    Each entry of ``profiles`` has a position in every `by` column's levels, then 0 (off) or
    1 (on) for every factor with a ``control``, which is a position in that factor's levels.
    Format 1 lacks the factors' ``unordered`` and ``arbitrary_order``.
    """
    factors = [
        {
            "name": name,
            "levels": encode_levels(v),
            "control": layout.control_positions.get(name),
            "unordered": name in layout.unordered,
            "arbitrary_order": name in layout.arbitrary_order,
        }
        for name, v in layout.levels.items()
    ]
    by = [{"name": name, "levels": encode_levels(v)} for name, v in layout.by_levels.items()]
    return {"format": _FORMAT, "factors": factors, "by": by, "profiles": layout.keys}


def decode_layout(saved: dict[str, Any], n: ArrayLike | None) -> Layout:
    """Rebuild a layout from the output of `encode_layout` and its cell counts `n`."""
    if saved["format"] > _FORMAT:
        raise ValueError(
            f"The saved design has format {saved['format']}, but this version reads format "
            f"{_FORMAT}. Upgrade pymc_partitions to read it."
        )
    return Layout(
        {factor["name"]: decode_levels(factor["levels"]) for factor in saved["factors"]},
        {column["name"]: decode_levels(column["levels"]) for column in saved["by"]},
        {f["name"]: f["control"] for f in saved["factors"] if f["control"] is not None},
        [tuple(key) for key in saved["profiles"]],
        n,
        unordered=[f["name"] for f in saved["factors"] if f.get("unordered")],
        arbitrary_order=[f["name"] for f in saved["factors"] if f.get("arbitrary_order")],
    )
