"""The blocks that a document is made of. They hold plain text, which each renderer escapes."""

from __future__ import annotations

import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace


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
    """A label and formatted numbers in each row, and notes that go beneath."""

    header: Sequence[str]
    rows: Sequence[Sequence[str]]
    notes: Sequence[str] = ()

    def widths(self) -> list[int]:
        """The width of each column, in characters."""
        return [max(map(width, column)) for column in zip(self.header, *self.rows, strict=True)]

    def panels(self, room: int, gap: int) -> Iterator[Table]:
        """The table in parts whose numbers fit in ``room``, each with the labels."""
        groups: list[list[int]] = [[0]]
        used = 0
        for column, size in list(enumerate(self.widths()))[1:]:
            if used and used + gap + size > room:
                groups.append([0])
                used = 0
            groups[-1].append(column)
            used += gap + size
        for group in groups:
            header, *rows = ([row[c] for c in group] for row in (self.header, *self.rows))
            yield replace(self, header=header, rows=rows)


Block = Heading | Paragraph | Facts | Table


def printable(text: str) -> str:
    """Spell out the line breaks and other control characters that a name may hold."""
    return "".join(
        ascii(char)[1:-1] if unicodedata.category(char) in ("Cc", "Cs", "Zl", "Zp") else char
        for char in text
    )


def width(text: str) -> int:
    """The columns that text takes in a console."""
    return sum(map(_columns, printable(text)))


def _columns(char: str) -> int:
    if unicodedata.combining(char):
        return 0
    return 2 if unicodedata.east_asian_width(char) in "WF" else 1


def wrap(text: str, room: int) -> list[str]:
    """Lines of at most ``room`` columns. Unlike textwrap, it counts wide characters twice."""
    lines: list[str] = []
    for word in printable(text).split(" "):
        if lines and width(lines[-1]) + 1 + width(word) <= room:
            lines[-1] += " " + word
        else:
            lines += _broken(word, room)
    return lines


def _broken(word: str, room: int) -> Iterator[str]:
    """A word in pieces that fit, which end at an underscore or the like where they can."""
    while width(word) > room:
        end = min(room, len(word))
        while end > 1 and width(word[:end]) > room:
            end -= 1
        joint = max(word.rfind(mark, end // 2, end) for mark in "_:/[(") + 1
        yield word[: joint or end]
        word = word[joint or end :]
    yield word
