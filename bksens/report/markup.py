"""A document as HTML."""

from __future__ import annotations

import html
from collections.abc import Sequence

from bksens.report.document import Block, Facts, Heading, Table, printable

# Inline, since a notebook has no style sheet of ours and sets every cell to the right.
_LEFT = 'style="text-align:left;vertical-align:top;overflow-wrap:anywhere"'
_LABEL = 'style="text-align:left;vertical-align:top;white-space:nowrap"'
_RIGHT = 'style="text-align:right;white-space:nowrap"'
_LONG_WORD = 24


def escape(text: str) -> str:
    """Text that neither the browser nor a notebook's MathJax reads as markup."""
    escaped = html.escape(printable(text))
    # MathJax looks for its delimiters within one element at a time.
    return escaped.replace("$", "<span>$</span>").replace("\\", "<span>\\</span>")


def _breakable(label: str) -> str:
    """A long name may break after an underscore, and so need not break within a word."""
    is_long = max(map(len, label.split(" "))) > _LONG_WORD
    return escape(label).replace("_", "_<wbr>") if is_long else escape(label)


def render(title: str, blocks: Sequence[Block]) -> str:
    classes = "bksens tex2jax_ignore mathjax_ignore"
    return f'<div class="{classes}">\n<h3>{escape(title)}</h3>\n{body(blocks, 4)}\n</div>'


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
        return _table(block)
    return f"<p>{escape(block.text)}</p>"


def _table(table: Table) -> str:
    head = "".join(
        f'<th scope="col" {_RIGHT if column else _LEFT}>{escape(text)}</th>'
        for column, text in enumerate(table.header)
    )
    lines = ['<table class="numbers">', f"<thead><tr>{head}</tr></thead>", "<tbody>"]
    for label, *cells in table.rows:
        numbers = "".join(f"<td {_RIGHT}>{escape(cell)}</td>" for cell in cells)
        lines.append(f'<tr><th scope="row" {_LEFT}>{_breakable(label)}</th>{numbers}</tr>')
    lines += ["</tbody>", "</table>"]
    if table.notes:
        lines.append(f'<p class="note"><small>{escape(" ".join(table.notes))}</small></p>')
    return "\n".join(lines)
