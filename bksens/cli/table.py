"""The values that pass between the flags, the readers and the model."""

from __future__ import annotations

from collections.abc import Container
from dataclasses import dataclass, field
from decimal import Decimal
from numbers import Real

import pandas as pd

# Text as it was written, or a number that the file stores as a number. A blank is "".
Cell = str | float


@dataclass(frozen=True)
class ReadOptions:
    """What the user said about the file. Each field is the flag of that name."""

    sep: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    sheet: str | None = None
    header_row: int | None = None
    skip_rows: Container[int] = ()
    keep_rows: Container[int] = ()
    missing_values: tuple[str, ...] = ()
    factors: tuple[str, ...] = ()
    as_text: tuple[str, ...] = ()


@dataclass(frozen=True)
class Table:
    """The columns in use, before any text is interpreted.

    Attributes
    ----------
    cells
        One column for each name as typed, indexed by line or row number in the file.
    unit
        What the index counts, for messages: ``"line"`` or ``"row"``.
    separator
        The field separator of a text file.
    typed_by_hand
        Whether the format leaves room for totals below the data.
    value_labels
        The label of each code, for the Stata and SPSS columns that have them.
    categories
        The levels, in order, of the columns that the file declares categorical.
    """

    cells: pd.DataFrame
    unit: str = "row"
    separator: str | None = None
    typed_by_hand: bool = False
    value_labels: dict[str, dict[Cell, str]] = field(default_factory=dict)
    categories: dict[str, list[Cell]] = field(default_factory=dict)


def as_cell(value: object) -> Cell:
    """Keep numbers, and write out the rest, so that a date or True never passes for a number."""
    if value is None or value is pd.NA or value is pd.NaT:
        return ""
    if isinstance(value, bool) or not isinstance(value, Real | Decimal):
        return str(value)
    if isinstance(value, int):
        return value
    return float(value) if value == value else ""
