"""The blocks that a document is made of. They hold plain text, which each renderer escapes."""

from __future__ import annotations

import unicodedata
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import groupby

# A word too long for a line breaks after one of these, where it has one.
JOINTS = "_:/](-"
# Blanks as wide as a digit and as a decimal point.
DIGIT_SPACE, POINT_SPACE = "\u2007", "\u2008"
_UNPRINTABLE = ("Cc", "Cs", "Zl", "Zp")
_NOT_XML = "\ufffe\uffff"
_LONGEST_WORD = 12


@dataclass(frozen=True)
class Heading:
    text: str


@dataclass(frozen=True)
class Paragraph:
    text: str


@dataclass(frozen=True)
class Facts:
    """Short labels, each with a line of text."""

    items: Sequence[tuple[str, str]]


@dataclass(frozen=True)
class Table:
    """A label and formatted numbers in each row, and notes that go beneath.

    A row of one cell heads the rows after it. ``spans`` has, for each column, a heading that it
    shares with its neighbours. ``number`` is its place among a report's tables. One that
    ``is_whole`` is never split on a page: its words wrap, and its type may shrink.
    """

    title: str
    header: Sequence[str]
    spans: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()
    number: int | None = None
    is_whole: bool = False

    @property
    def caption(self) -> str:
        return self.title if self.number is None else f"Table {self.number}. {self.title}"

    @property
    def is_grouped(self) -> bool:
        return any(len(row) == 1 for row in self.rows)

    def spanned(self) -> list[tuple[str, range]]:
        """Each shared heading with its columns."""
        runs = groupby(range(len(self.spans)), self.spans.__getitem__)
        return [(text, range((columns := list(run))[0], columns[-1] + 1)) for text, run in runs]

    def widths(self, gap: int) -> list[int]:
        """The characters in each column, and enough for the headings that span several."""
        full = [row for row in (self.header, *self.rows) if len(row) > 1]
        sizes = [max(map(width, column)) for column in zip(*full, strict=True)]
        for text, columns in self.spanned():
            short = width(text) - sum(sizes[c] + gap for c in columns) + gap
            for extra in range(short):
                sizes[columns[extra % len(columns)]] += 1
        return sizes

    def wrapped_widths(self) -> list[int]:
        """The characters in each column of numbers, if its heading and its words may wrap."""
        columns = list(zip(*(row for row in (self.header, *self.rows) if row[1:]), strict=True))
        return [
            max(
                width(cell) if is_numeric(cell) else min(width(word), _LONGEST_WORD)
                for cell in column
                for word in cell.split(" ")
            )
            for column in columns[1:]
        ]

    def panels(self, room: int, gap: int) -> Iterator[Table]:
        """The table in parts whose numbers fit in ``room``, each with the labels."""
        groups, sizes, used = [[0]], self.widths(gap), 0
        for column in range(1, len(sizes)):
            is_joined = self.spans[column] and self.spans[column] == self.spans[column - 1]
            together = next(c for text, c in self.spanned() if column in c)
            needed = sum(sizes[c] + gap for c in (together if self.spans[column] else [column]))
            if used and not is_joined and used + needed > room:
                groups.append([0])
                used = 0
            groups[-1].append(column)
            used += gap + sizes[column]
        for group in groups:
            header, spans, *rows = (
                [row[c] for c in group[: len(row)]] for row in (self.header, self.spans, *self.rows)
            )
            yield replace(self, header=header, spans=spans, rows=rows)


@dataclass(frozen=True)
class Figure:
    """An image in the format that its document takes."""

    number: int
    title: str
    notes: Sequence[str]
    content: bytes

    @property
    def caption(self) -> str:
        return f"Figure {self.number}. {self.title}"


Block = Heading | Paragraph | Facts | Table | Figure


def aligned(cells: Sequence[str]) -> list[str]:
    """A column of numbers, padded on the right so that the decimal points line up."""
    tails = [len(cell) - cell.index(".") if "." in cell else 0 for cell in cells]
    blank = POINT_SPACE + DIGIT_SPACE * max(tails)
    return [cell + blank[tail : max(tails)] for cell, tail in zip(cells, tails, strict=True)]


def reworded(blocks: Sequence[Block], change: Callable[[str], str]) -> list[Block]:
    """The blocks, with ``change`` applied to each text that may give advice."""

    def one(block: Block) -> Block:
        if isinstance(block, Facts):
            return Facts([(label, change(text)) for label, text in block.items])
        if isinstance(block, Table | Figure):
            return replace(block, notes=[note for note in map(change, block.notes) if note])
        return replace(block, text=change(block.text))

    return [one(block) for block in blocks]


def is_numeric(cell: str) -> bool:
    return not any(map(str.isalpha, cell))


def printable(text: str) -> str:
    """Spell out the line breaks and other control characters that a name may hold."""
    if text.isprintable():
        return text
    return "".join(
        ascii(char)[1:-1]
        if unicodedata.category(char) in _UNPRINTABLE or char in _NOT_XML
        else char
        for char in text
    )


def width(text: str) -> int:
    """The columns that text takes in a console."""
    text = printable(text)
    return len(text) if text.isascii() else sum(map(_columns, text))


def _columns(char: str) -> int:
    if unicodedata.combining(char):
        return 0
    return 2 if unicodedata.east_asian_width(char) in "WF" else 1


def wrap(text: str, room: float, measure: Callable[[str], float] = width) -> list[str]:
    """Lines no wider than ``room``. textwrap would count a wide character as one column."""
    lines: list[str] = []
    for word in printable(text).split(" "):
        if lines and measure(f"{lines[-1]} {word}") <= room:
            lines[-1] += " " + word
            continue
        while len(word) > 1 and measure(word) > room:
            end = 1
            while measure(word[: end + 1]) <= room:
                end += 1
            end = max(word.rfind(mark, end // 3, end) for mark in JOINTS) + 1 or end
            lines.append(word[:end])
            word = word[end:]
        lines.append(word)
    return lines
