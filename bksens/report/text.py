"""A document as console text."""

from __future__ import annotations

from collections.abc import Iterator, Sequence

from bksens.report.document import Block, Facts, Heading, Table, printable, width, wrap

COLUMNS = 80
_GAP, _LEAST_LABEL = 2, 10


def render(title: str, blocks: Sequence[Block]) -> str:
    lines = [*wrap(title, COLUMNS), "=" * COLUMNS]
    after_heading = True
    for block in blocks:
        lines += [*([] if after_heading else [""]), *_lines(block)]
        after_heading = isinstance(block, Heading)
    return "\n".join(line.rstrip() for line in lines)


def _lines(block: Block) -> list[str]:
    if isinstance(block, Heading):
        return [*wrap(block.text, COLUMNS), "-" * COLUMNS]
    if isinstance(block, Facts):
        return list(_facts(block))
    if isinstance(block, Table):
        panels = block.panels(COLUMNS - _LEAST_LABEL, _GAP)
        lines = [line for panel in panels for line in (*_table(panel), "")]
        notes = wrap(" ".join(block.notes), COLUMNS) if block.notes else []
        return lines + notes if notes else lines[:-1]
    return wrap(block.text, COLUMNS)


def _facts(facts: Facts) -> Iterator[str]:
    indent = max(width(label) for label, _ in facts.items) + _GAP
    for label, value in facts.items:
        for number, line in enumerate(wrap(value, COLUMNS - indent)):
            yield ("" if number else label).ljust(indent) + line


def _table(table: Table) -> Iterator[str]:
    longest, *sizes = table.widths()
    room = min(longest, COLUMNS - sum(sizes) - _GAP * len(sizes))
    for label, *cells in (table.header, *table.rows):
        if width(label) > room:
            # A long name is never cut: it stands above its numbers.
            yield from wrap(label, COLUMNS)
            label = ""
        numbers = "".join(cell.rjust(size + _GAP) for cell, size in zip(cells, sizes, strict=True))
        yield printable(label) + " " * (room - width(label)) + numbers
