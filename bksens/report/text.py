"""A document as console text."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import zip_longest

from bksens.report.document import (
    DIGIT_SPACE,
    POINT_SPACE,
    Block,
    Facts,
    Heading,
    Paragraph,
    Table,
    is_numeric,
    printable,
    width,
    wrap,
)
from bksens.report.wording import DASH

COLUMNS = 80
_GAP, _LEAST_LABEL, _USUAL_LABEL = 2, 10, 24
_ASCII = str.maketrans(
    {
        "−": "-",
        "∞": "inf",
        "≤": "<=",
        "→": "->",
        "×": "x",
        DIGIT_SPACE: " ",
        POINT_SPACE: " ",
    }
)


def plain(text: str) -> str:
    """Our own symbols in ASCII, which every console can print."""
    return text.replace(" × ", " * ").translate(_ASCII)


def plain_row(row: Sequence[str]) -> list[str]:
    """A dash is ours among numbers, and the user's in a name."""
    label, *cells = map(plain, row)
    return [label, *(cell.replace(DASH, "-") if is_numeric(cell) else cell for cell in cells)]


def render(title: str, blocks: Sequence[Block]) -> str:
    lines = _ruled(title, "=") if title else []
    after_heading = True
    for block in blocks:
        lines += [*([] if after_heading else [""]), *_lines(block)]
        after_heading = isinstance(block, Heading)
    return "\n".join(line.rstrip() for line in lines)


def _wrap(text: str, room: int = COLUMNS) -> list[str]:
    return wrap(plain(text), room) if text else []


def _ruled(heading: str, rule: str) -> list[str]:
    *lines, last = _wrap(heading)
    return [*lines, f"{last} {rule * (COLUMNS - 1 - width(last))}"]


def _lines(block: Block) -> list[str]:
    if isinstance(block, Heading):
        return _ruled(block.text, "-")
    if isinstance(block, Facts):
        return list(_facts(block))
    if isinstance(block, Table):
        header, *rows = map(plain_row, (block.header, *block.rows))
        table = replace(block, header=header, rows=rows)
        table = _with_wrapped_cells(table) if table.is_whole else table
        panels = table.panels(COLUMNS - _LEAST_LABEL, _GAP)
        lines = [line for panel in panels for line in (*_table(panel), "")][:-1]
        if table.title:
            rule = "-" * max(map(width, lines))
            lines = [*_wrap(table.title), rule, *lines, rule]
        return lines + _wrap(" ".join(table.notes))
    assert isinstance(block, Paragraph)
    return _wrap(block.text)


def _with_wrapped_cells(table: Table) -> Table:
    """A cell of words takes several lines, and so may the header."""
    even = (COLUMNS - _USUAL_LABEL) // len(table.header[1:]) - _GAP
    sizes = [max(size, even) for size in table.wrapped_widths()]

    def lines(row: Sequence[str]) -> list[Sequence[str]]:
        cells = [wrap(cell, size) for cell, size in zip(row[1:], sizes, strict=False)]
        return list(zip_longest(row[:1], *cells, fillvalue=""))

    header, *rows = (line for row in (table.header, *table.rows) for line in lines(row))
    return replace(table, header=header, rows=rows)


def _facts(facts: Facts) -> Iterator[str]:
    indent = max(width(label) for label, _ in facts.items) + _GAP
    for label, value in facts.items:
        for number, line in enumerate(_wrap(value, COLUMNS - indent)):
            yield ("" if number else label).ljust(indent) + line


def _table(table: Table) -> Iterator[str]:
    sizes, inset = [size + _GAP for size in table.widths(_GAP)], "  " if table.is_grouped else ""
    room = sizes[0] = min(sizes[0] - _GAP + len(inset), COLUMNS - sum(sizes[1:]))
    if any(table.spans):
        spans = [(text, sum(sizes[c] for c in columns)) for text, columns in table.spanned()]
        yield "".join(text.center(size - _GAP).rjust(size) for text, size in spans)
    for label, *cells in (table.header, *table.rows):
        if cells and [label, *cells] != list(table.header):
            label = inset + label
        if not cells or width(label) > room:
            # A long name is never cut: it stands above its numbers.
            yield from _wrap(label) if width(label) > COLUMNS else [printable(label)]
            label = ""
        if cells:
            numbers = "".join(
                " " * (size - width(cell)) + cell
                for cell, size in zip(cells, sizes[1:], strict=True)
            )
            yield printable(label) + " " * (room - width(label)) + numbers
