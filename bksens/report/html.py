"""A document as a fragment of HTML, or as one file that needs no other."""

from __future__ import annotations

import base64
import html
from collections.abc import Sequence

from bksens.report.document import Block, Facts, Figure, Heading, Table, printable

# Inline, since a notebook has no style sheet of ours and sets every cell to the right.
_LEFT = 'style="text-align:left;vertical-align:top;overflow-wrap:anywhere"'
_LABEL = 'style="text-align:left;vertical-align:top;white-space:nowrap"'
_RIGHT = 'style="text-align:right;white-space:nowrap"'
_CENTRE = 'style="text-align:center"'
_INSET = _LEFT.replace("text-align", "padding-left:1.2em;text-align")
_LONG_WORD = 24
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
  max-width: 50rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.5rem; line-height: 1.25; }
h2 { font-size: 1.15rem; margin: 2.2rem 0 0.6rem; break-after: avoid; }
table { border-collapse: collapse; font-size: 0.92rem; font-variant-numeric: tabular-nums; }
th, td { padding: 0.2rem 0.6rem; vertical-align: top; }
th:first-child { padding-left: 0; }
h1 + p { font-size: 1.08rem; }
.numbers { width: 100%; border-block: 1.5px solid; margin-top: 1.6rem; break-inside: avoid; }
.numbers [scope=colgroup] { background: linear-gradient(#888, #888) bottom / 92% 1px no-repeat; }
.numbers tbody [colspan] { font-style: italic; }
.numbers thead { border-bottom: 1px solid; }
.numbers tbody th { font-weight: normal; min-width: 6rem; }
.note { color: #444; line-height: 1.3; margin-top: 0.4rem; }
figure { margin: 2rem 0; break-inside: avoid; }
figcaption, caption { font-size: 1rem; text-align: left; font-weight: 600; margin-bottom: 0.5rem; }
img { width: 100%; max-width: 44rem; }
@media print { html { font-size: 13px; } body { font-size: 1rem; } img { max-width: 5.4in; } }
@media screen and (max-width: 40rem) { .numbers { display: block; overflow-x: auto; } }
"""


def escape(text: str) -> str:
    """Text that neither the browser nor a notebook's MathJax reads as markup."""
    escaped = html.escape(printable(text))
    # MathJax looks for its delimiters within one element at a time.
    return escaped.replace("$", "<span>$</span>").replace("\\", "<span>\\</span>")


def plain(text: str) -> str:
    """Text for the places that can hold no elements."""
    return html.escape(printable(text))


def _breakable(label: str) -> str:
    """A long name may break after an underscore, and so need not break within a word."""
    is_long = max(map(len, label.split(" "))) > _LONG_WORD
    return escape(label).replace("_", "_<wbr>") if is_long else escape(label)


def render(title: str, blocks: Sequence[Block]) -> str:
    classes = "bksens tex2jax_ignore mathjax_ignore"
    heading = f"<h3>{escape(title)}</h3>\n" if title else ""
    return f'<div class="{classes}">\n{heading}{body(blocks, 4)}\n</div>'


def body(blocks: Sequence[Block], level: int) -> str:
    """The blocks, with headings of the given level."""
    return "\n".join(_block(block, level) for block in blocks)


def _block(block: Block, level: int) -> str:
    if isinstance(block, Heading):
        return f"<h{level}>{escape(block.text)}</h{level}>"
    if isinstance(block, Facts):
        rows = (
            f'<tr><th scope="row" {_LABEL}>{escape(label)}</th><td {_LEFT}>{escape(text)}</td></tr>'
            for label, text in block.items
        )
        return "\n".join(['<table class="facts">', *rows, "</table>"])
    if isinstance(block, Table):
        return _table(block) + _notes(block.notes)
    if isinstance(block, Figure):
        source = "data:image/svg+xml;base64," + base64.b64encode(block.content).decode("ascii")
        return (
            f"<figure>\n<figcaption>{escape(block.caption)}</figcaption>\n"
            f'<img alt="{plain(block.title)}" src="{source}">{_notes(block.notes)}\n</figure>'
        )
    return f"<p>{escape(block.text)}</p>"


def _notes(notes: Sequence[str]) -> str:
    return f'\n<p class="note"><small>{escape(" ".join(notes))}</small></p>' if notes else ""


def _table(table: Table) -> str:
    spans = "".join(
        f'<th colspan="{len(columns)}" scope="colgroup" {_CENTRE}>{escape(text)}</th>'
        if text
        else f'<td colspan="{len(columns)}"></td>'
        for text, columns in table.spanned()
    )
    head = "".join(
        f'<th scope="col" {_RIGHT if column else _LEFT}>{escape(text)}</th>'
        for column, text in enumerate(table.header)
    )
    lines = ['<table class="numbers">']
    if table.title:
        lines.append(f"<caption>{escape(table.caption)}</caption>")
    lines += [
        "<thead>" + (f"<tr>{spans}</tr>" if any(table.spans) else "") + f"<tr>{head}</tr></thead>"
    ]
    lines.append("<tbody>")
    style = _INSET if table.is_grouped else _LEFT
    for label, *cells in table.rows:
        numbers = "".join(f"<td {_RIGHT}>{escape(cell)}</td>" for cell in cells)
        opening = f'scope="row" {style}' if cells else f'colspan="{len(table.header)}" {_LEFT}'
        lines.append(f"<tr><th {opening}>{_breakable(label)}</th>{numbers}</tr>")
    return "\n".join([*lines, "</tbody>", "</table>"])


def page(title: str, blocks: Sequence[Block]) -> str:
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{plain(title or getattr(blocks[0], 'title', ''))}</title>",
        '<link rel="icon" href="data:,">',
        f"<style>{_STYLE}</style>\n</head>\n<body>",
        f"<h1>{escape(title)}</h1>" if title else "",
        body(blocks, 2),
        "</body>\n</html>\n",
    ]
    return "\n".join(lines)
