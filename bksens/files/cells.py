"""The cells of a file as they were written: their spelling, their numbers, and the headings."""

from __future__ import annotations

import math
import re
import unicodedata
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from datetime import date, time, timedelta
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bksens.errors import BksensError, DataWarning, option, quoted, suggestion, warn

# SPSS, mice, Stata's mi and ice, and SAS.
EXPORTED = re.compile(r"imputation_|\.imp|_mi_m|_mj|_imputation_", re.IGNORECASE)
# What people rename them to. These may mean something else, such as importance.
RENAMED = re.compile(r"[_.X]*imp(utation)?[_. ]?(n|no|nr|num|number|id)?_?", re.IGNORECASE)
_INVISIBLE = dict.fromkeys(map(ord, "\0\x1a\u00ad\u200b\u200e\u200f\u2060\ufeff"))
Temporal = date | time | timedelta
# Text as it was written, or a value that the file stores with its type. A blank is "".
Cell = str | float | Temporal
# A number without thousands separators, for each decimal mark.
PLAIN_NUMBER = {
    mark: re.compile(rf"[+-]?(?:[0-9]+[{mark}]?[0-9]*|[{mark}][0-9]+)(?:[eE][+-]?[0-9]+)?")
    for mark in ".,"
}
OTHER_MARK = {".": ",", ",": "."}
# Typographic minus signs and apostrophes, and full-width digits and marks.
_PLAIN_CHARACTERS = str.maketrans("−–－＋’．，０１２３４５６７８９", "---+'.,0123456789")
_INFINITY = re.compile(r"[+-]?inf(inity)?", re.IGNORECASE)
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9][0-9]{{0,2}}([{other} '])[0-9]{{3}}(\1[0-9]{{3}})*([{mark}]\d*)?")
    for mark, other in OTHER_MARK.items()
}


def is_numbering(name: str) -> bool:
    """Whether the name alone says so, where the column's values are not at hand."""
    is_spelt_out = "imputation" in name.lower() and RENAMED.fullmatch(name)
    return bool(EXPORTED.fullmatch(name) or is_spelt_out)


def warn_of_stacking(name: str, count: int | None = None) -> None:
    """``count`` is how many values the column has in the rows used, if that is known."""
    cause = f"The column {name!r} numbers imputations, and the rows used come from {count} of them"
    if count is None:
        cause = f"The data has a column {name!r}, which numbers imputations, and may stack several"
    warn(
        f"{cause}. Analysed as one table they count each case several times, so the standard "
        f"errors are far too small. To pool them, pass {option('imputation', name)}.",
        DataWarning,
    )


class UnknownColumnError(BksensError):
    """The file has no column called ``name``."""

    name: str


def tidy(text: str) -> str:
    """Remove the differences that no one can see: stray spaces, and how accents are stored."""
    if not (text.isascii() and text.isprintable()):
        text = unicodedata.normalize("NFC", text.translate(_INVISIBLE))
    return " ".join(text.split())


def fold(text: str) -> str:
    """Also remove differences of letter case and width."""
    return unicodedata.normalize("NFKC", tidy(text)).casefold()


def in_order(levels: Iterable[Any]) -> list[Any]:
    """Sort the levels of a factor, so that the order of the rows decides nothing."""
    try:
        return sorted(levels)
    except TypeError:
        return sorted(levels, key=lambda level: (type(level).__name__, str(level)))


def count_matches(names: Sequence[str], header: Sequence[object]) -> int:
    """Count the names that a row would supply if it were the header."""
    headings = {fold(str(cell)) for cell in header}
    return sum(fold(name) in headings for name in names)


def locate(names: Sequence[str], header: Sequence[object], hint: str = "") -> dict[str, int]:
    """Give each name's position in the header, or with no names each heading's.

    An exact match beats one in another letter case.
    """
    headings = [tidy(str(cell)) for cell in header]
    owners: dict[int, str] = {}
    for name in names or filter(None, headings):
        position = _position(name, headings, hint)
        if owners.setdefault(position, name) != name:
            raise BksensError(
                f"{owners[position]!r} and {name!r} are the same column of the file. "
                "Spell it one way, and use it once in the model."
            )
    for position, heading in enumerate(headings):
        # No model will see a column that is not read, so this is the only chance to warn of it.
        if position not in owners and is_numbering(heading):
            warn_of_stacking(heading)
    return {name: position for position, name in owners.items()}


def _position(name: str, headings: list[str], hint: str) -> int:
    matches = [at for at, heading in enumerate(headings) if heading == tidy(name)]
    matches = matches or [at for at, heading in enumerate(headings) if fold(heading) == fold(name)]
    if not matches:
        advice = suggestion(name, filter(None, headings))
        if "," in name and count_matches(name.split(","), headings):
            advice = "Separate column names with spaces, not commas."
        if ":" in name and count_matches(name.split(":"), headings) == name.count(":") + 1:
            advice = "For the product of those columns, save it as a column of its own."
        error = UnknownColumnError(f"The file has no column {name!r}. {advice}{hint}")
        error.name = name
        raise error
    if len(matches) > 1:
        spellings = {headings[at] for at in matches}
        remedy = "Type one exactly." if len(spellings) > 1 else "Rename all but one in the file."
        raise BksensError(
            f"The name {name!r} fits columns {quoted(at + 1 for at in matches)} "
            f"({quoted(headings[at] for at in matches)}). {remedy}"
        )
    return matches[0]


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


def parse(cell: Cell, mark: str) -> float | None:
    """The number in a cell, given the decimal mark, or None."""
    if not isinstance(cell, str):
        return float(cell) if isinstance(cell, int | float) else None
    text = plain_characters(cell)
    if PLAIN_NUMBER[mark].fullmatch(text):
        return float(text.replace(mark, "."))
    if grouped := _GROUPED[mark].fullmatch(text):
        return float(text.replace(grouped[1], "").replace(mark, "."))
    return float(text) if _INFINITY.fullmatch(text) else None


def parse_either(cell: Cell) -> float | None:
    """The number in a cell with a decimal point, or failing that with a decimal comma."""
    number = parse(cell, ".")
    return parse(cell, ",") if number is None else number


def same_number(stored: float, typed: float) -> bool:
    """Allow for Stata's default of single precision, which stores 0.1 as 0.100000001."""
    return stored == typed or (stored % 1 != 0 and math.isclose(stored, typed, rel_tol=1e-7))


def plain_characters(text: str) -> str:
    return text if text.isascii() else text.translate(_PLAIN_CHARACTERS)
