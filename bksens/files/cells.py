"""What a reader finds in a file, before any text is interpreted."""

from __future__ import annotations

import re
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from datetime import date, time, timedelta
from decimal import Decimal
from numbers import Real

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bksens.files.spelling import tidy

Temporal = date | time | timedelta
# Text as it was written, or a value that the file stores with its type. A blank is "".
Cell = str | float | Temporal
# A number without thousands separators, for each decimal mark.
PLAIN_NUMBER = {
    mark: re.compile(rf"[+-]?(?:[0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?")
    for mark in ".,"
}


@dataclass(frozen=True)
class Contents:
    """The columns asked for, and what the file declares about them.

    Attributes
    ----------
    cells
        One column for each name as typed, indexed by line or row number in the file. It holds
        cells, or is an array of numbers with NaN for a blank.
    unit
        What the index counts, for messages: ``"line"`` or ``"row"``.
    separator
        The field separator of a text file.
    typed
        Whether the format gives each column a type. If not, a row may hold totals.
    value_labels
        The label of each code, for the Stata and SPSS columns that have them.
    labels
        The variable labels of Stata and SPSS columns.
    categories
        The categorical columns, with their levels if the file declares an order.
    guessed_orders
        The columns whose levels may have had another order.
    notes
        Warnings about single columns.
    counts
        How many of the file's rows each row stands for, where that is not 1.
    """

    cells: pd.DataFrame
    unit: str = "row"
    separator: str | None = None
    typed: bool = False
    value_labels: dict[str, dict[Cell, str]] = field(default_factory=dict)
    labels: dict[str, str] = field(default_factory=dict)
    categories: dict[str, list[Cell]] = field(default_factory=dict)
    guessed_orders: Collection[str] = ()
    notes: dict[str, str] = field(default_factory=dict)
    counts: NDArray[np.intp] | None = None


@dataclass(frozen=True)
class FileColumn:
    """One column, as ``distinct[codes]``, so that each distinct cell is interpreted once.

    ``present`` lists the distinct cells that are not missing, and ``unusual`` those of them that
    were not written like -1.5e3. Most cells of a large file were, and need no closer look.
    """

    name: str
    distinct: list[Cell]
    codes: NDArray[np.intp]
    present: list[Cell]
    unusual: list[Cell]
    index: pd.Index
    unit: str
    counts: NDArray[np.intp] | None = None

    @classmethod
    def of(cls, contents: Contents, name: str) -> FileColumn:
        # Not pd.factorize, which stops comparing text at a zero byte.
        seen: dict[Cell, int] = {}
        cells = (cell if cell == cell else "" for cell in contents.cells[name].tolist())
        codes = np.array([seen.setdefault(cell, len(seen)) for cell in cells])
        plain = PLAIN_NUMBER["."].fullmatch
        others = (cell for cell in seen if not (isinstance(cell, str) and plain(cell)))
        tidied = {cell: tidy(cell) if isinstance(cell, str) else cell for cell in others}
        distinct = list(map(tidied.get, seen, seen))
        present, unusual = (
            [cell for cell in dict.fromkeys(cells) if cell != ""]
            for cells in (distinct, tidied.values())
        )
        index = contents.cells.index
        return cls(name, distinct, codes, present, unusual, index, contents.unit, contents.counts)

    def without(self, missing: Collection[Cell]) -> FileColumn:
        unwanted = set(missing)
        present, unusual = (
            [cell for cell in cells if cell not in unwanted]
            for cells in (self.present, self.unusual)
        )
        return replace(self, present=present, unusual=unusual)

    def rows_with(self, wanted: Collection[Cell]) -> pd.Index:
        """The numbers, in the file, of the rows that hold any of these cells."""
        return self.index[self._holding(wanted)]

    def count(self, wanted: Collection[Cell]) -> int:
        """How many of the file's rows hold any of these cells."""
        holding = self._holding(wanted)
        return int(holding.sum() if self.counts is None else self.counts[holding].sum())

    def _holding(self, wanted: Collection[Cell]) -> NDArray[np.bool_]:
        chosen = set(wanted)
        return np.array([cell in chosen for cell in self.distinct])[self.codes]

    def cite(self, cell: Cell) -> str:
        """A cell and its first place, for a message."""
        text = text_of(cell)
        shown = f"{text[:57]}..." if len(text) > 60 else text
        return f"{shown!r} ({self.unit} {self.rows_with([cell])[0]})"

    def series(self, meanings: Mapping[Cell, object], dtype: object) -> pd.Series:
        """The column with each cell replaced by its meaning. A cell without one is missing."""
        values = pd.Series([meanings.get(cell) for cell in self.distinct], dtype=dtype)
        return values.take(self.codes).set_axis(self.index).rename(self.name)


def as_cell(value: object) -> Cell:
    """Keep numbers and dates, and write out the rest, so that True never passes for 1."""
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, bytes):
        return value.decode("utf-8", "backslashreplace")
    if isinstance(value, bool) or not isinstance(value, Real | Decimal | Temporal):
        return str(value)
    if isinstance(value, int | Temporal):
        return value
    if isinstance(value, Decimal) and value == value.to_integral_value():
        return int(value)  # Databases store long identifiers as decimals.
    return float(value) if value == value else ""


def text_of(cell: object) -> str:
    """A missing value turns a column's 1 into 1.0, which should not change the level's name."""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)
