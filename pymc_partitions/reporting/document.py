"""The parts of a report, and their form as plain text."""

import textwrap
from collections.abc import Sequence
from dataclasses import dataclass

from pymc_partitions.plots.wording import label

_WIDTH, _NARROWEST = 96, 18


@dataclass(frozen=True)
class TextTable:
    """The first row is the header. The first column names the rows."""

    rows: Sequence[Sequence[str]]


@dataclass(frozen=True)
class Points:
    """A list of sentences."""

    items: Sequence[str]


Block = str | Points | TextTable


@dataclass(frozen=True)
class Section:
    title: str
    blocks: Sequence[Block]
    is_alert: bool = False
    has_figures: bool = False


def to_text(title: str, sections: Sequence[Section]) -> str:
    parts = [_heading(title, "=")]
    for section in sections:
        blocks = "\n\n".join(map(_block, section.blocks))
        parts.append(f"{_heading(section.title, '-')}\n{blocks}")
    return "\n\n".join(parts)


def _wrap(text: str, width: int = _WIDTH, first: str = "") -> list[str]:
    # Through `label`, so that no level can send codes to the terminal.
    wrapper = textwrap.TextWrapper(width, first, " " * len(first), break_on_hyphens=False)
    return wrapper.wrap(label(text))


def _heading(text: str, rule: str) -> str:
    lines = _wrap(text)
    return "\n".join([*lines, rule * max(map(len, lines), default=0)])


def _block(block: Block) -> str:
    if isinstance(block, str):
        return "\n".join(_wrap(block))
    if isinstance(block, Points):
        return "\n".join(line for item in block.items for line in _wrap(item, first="- "))
    names, *columns = zip(*block.rows, strict=True)
    widths = [max(map(len, column)) for column in columns]
    room = min(max(map(len, names)), max(_WIDTH - sum(widths) - 2 * len(widths) - 2, _NARROWEST))
    lines = []
    for name, *cells in block.rows:
        first, *rest = _wrap(name, max(room, 1)) or [""]
        figures = "  ".join(label(c).rjust(w) for c, w in zip(cells, widths, strict=True))
        lines += [f"  {first:<{room}}  {figures}".rstrip(), *(f"    {more}" for more in rest)]
    return "\n".join(lines)
