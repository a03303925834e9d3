"""A report as HTML that needs nothing from outside."""

import base64
import html
from collections.abc import Sequence

from pymc_partitions.plots.wording import label
from pymc_partitions.reporting.document import Block, Points, Section

# Every rule is scoped, since a notebook shares its page with others.
_STYLE = """
.pmp-report { max-width: 60em; line-height: 1.45; overflow-wrap: break-word; }
.pmp-report h1 { font-size: 1.45em; }
.pmp-report h2 { font-size: 1.15em; margin: 1.5em 0 0.4em; border-bottom: 1px solid #8886; }
.pmp-report .table { overflow-x: auto; }
.pmp-report table { border-collapse: collapse; margin: 0.7em 0; font-size: 0.92em; }
.pmp-report th, .pmp-report td { padding: 0.15em 0.7em; text-align: right; }
.pmp-report td { white-space: nowrap; font-variant-numeric: tabular-nums; }
.pmp-report tr > :first-child { text-align: left; white-space: normal; }
.pmp-report thead { border-bottom: 1px solid #888; }
.pmp-report tbody tr:nth-child(even) { background: #8881; }
.pmp-report .alert { border-left: 4px solid #d55e00; background: #d55e0014; padding: 1px 1em; }
.pmp-report .alert h2 { margin-top: 0.6em; border: 0; }
.pmp-report figure { margin: 1em 0; break-inside: avoid; }
.pmp-report figcaption { font-size: 0.92em; }
.pmp-report img { max-width: 100%; }
"""
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"


def to_fragment(
    title: str, sections: Sequence[Section], figures: Sequence[tuple[str, bytes | None]]
) -> str:
    """`figures` holds captions and PNG images, drawn at twice the size at which they show."""
    parts = [f"<h1>{_text(title)}</h1>"]
    for section in sections:
        kind = ' class="alert"' * section.is_alert
        blocks = "\n".join(map(_block, section.blocks))
        parts.append(f"<section{kind}><h2>{_text(section.title)}</h2>\n{blocks}</section>")
        if section.has_figures:
            parts += [_figure(*figure) for figure in figures]
    body, classes = "\n".join(parts), "pmp-report tex2jax_ignore mathjax_ignore"
    return f'<style>{_STYLE}</style>\n<div class="{classes}">\n{body}\n</div>'


def to_page(title: str, fragment: str) -> str:
    return (
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">\n'
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">\n'
        '<meta name="viewport" content="width=device-width, initial-scale=1">\n'
        f"<title>{html.escape(label(title))}</title>\n</head>\n"
        '<body style="font-family: system-ui, sans-serif; max-width: 60em; margin: 2em auto; '
        f'padding: 0 1em">\n{fragment}\n</body>\n</html>\n'
    )


def _text(text: str) -> str:
    # In its own element, a dollar sign cannot open a notebook's mathematics.
    return html.escape(label(text)).replace("$", "<span>$</span>")


def _each(tag: str, texts: Sequence[str]) -> str:
    return "".join(f"<{tag}>{_text(text)}</{tag}>" for text in texts)


def _block(block: Block) -> str:
    if isinstance(block, str):
        return _each("p", [block])
    if isinstance(block, Points):
        return f"<ul>{_each('li', block.items)}</ul>"
    head = f"<thead><tr>{_each('th', block.rows[0])}</tr></thead>"
    rows = "\n".join(f"<tr>{_each('td', row)}</tr>" for row in block.rows[1:])
    return f'<div class="table"><table>{head}<tbody>\n{rows}</tbody></table></div>'


def _figure(caption: str, png: bytes | None) -> str:
    if png is None:
        return _each("p", [caption])
    width, data = int.from_bytes(png[16:20]) // 2, base64.b64encode(png).decode()
    return (
        f'<figure><img width="{width}" alt="{html.escape(label(caption))}" '
        f'src="data:image/png;base64,{data}">{_each("figcaption", [caption])}</figure>'
    )
