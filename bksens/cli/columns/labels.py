"""Columns whose cells name arms, groups or the levels of a factor."""

from __future__ import annotations

import re
from decimal import Decimal

import pandas as pd

from bksens.cli.columns.column import Column
from bksens.cli.spelling import fold
from bksens.cli.table import Cell
from bksens.errors import BksensError

_CODE = re.compile(r"[+-]?[0-9]+(\.[0-9]+)?")
_NEEDLESS_ZEROS = re.compile(r"^(-?[0-9]+)[.,]0{1,2}$")
_TRUTH = {"false": False, "true": True}


def as_written(column: Column) -> pd.Series:
    return column.series({cell: text_of(cell) for cell in column.present}, object)


def as_labels(column: Column) -> pd.Series:
    """Give the labels the type that a clean file would: integers, numbers, booleans or text."""
    texts = {cell: _NEEDLESS_ZEROS.sub(r"\1", text_of(cell)) for cell in column.present}
    if all(fold(text) in _TRUTH for text in texts.values()):
        return column.series({cell: _TRUTH[fold(text)] for cell, text in texts.items()}, "boolean")
    _refuse_near_duplicates(column, texts)
    # Longer identifiers stay text, since a float would merge them.
    if all(_CODE.fullmatch(text) and len(text) < 16 for text in texts.values()):
        whole = not any("." in text for text in texts.values())
        numbers = {cell: int(text) if whole else float(text) for cell, text in texts.items()}
        return column.series(numbers, "Int64" if whole else float)
    return column.series(texts, object)


def text_of(cell: Cell) -> str:
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell)


def _refuse_near_duplicates(column: Column, texts: dict[Cell, str]) -> None:
    """Drug and drug, or 1.1 and 1.10, may be one level or two."""
    seen: dict[object, Cell] = {}
    for cell, text in texts.items():
        key = Decimal(text) if _CODE.fullmatch(text) else fold(text).rstrip(".")
        other = seen.setdefault(key, cell)
        if texts[other] != text:
            raise BksensError(
                f"Column {column.name!r} has both {column.cite(other)} and {column.cite(cell)}. "
                "Spell them alike in the file, or name the column in --as-text if they differ."
            )
