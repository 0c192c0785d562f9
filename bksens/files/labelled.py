"""Stata and SPSS files, with their value labels and their times."""

from __future__ import annotations

import calendar
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from bksens.files.cells import Contents, as_cell, locate, tidy
from bksens.files.options import ReadOptions

# Stata and SPSS store a time as a count, and only its display format says of what, and since when.
_COUNTS = (
    (re.compile(r"[DM]?TIME[\d.]*"), "s", None),
    (re.compile(r"([AEJS]?DATE|DATETIME|YMDHMS|QYR|MOYR|WKYR)[\d.]*"), "s", "1582-10-14"),
    (re.compile(r"%-?t?d.*"), "D", "1960-01-01"),
    (re.compile(r"%-?t[cC].*"), "ms", "1960-01-01"),
)
_MILLISECONDS = {"ms": 1, "s": 1000, "D": 86_400_000}
# SPSS shows these formats' codes as names, with no value labels.
_NAMED_CODES = {"WKDAY": [calendar.day_name[6], *calendar.day_name[:6]]}
_NAMED_CODES["MONTH"] = calendar.month_name[1:]


def read_stata(path: Path, names: Sequence[str], options: ReadOptions) -> Contents:
    import pyreadstat

    return _read_labelled(pyreadstat.read_dta, path, names, options)


def read_spss(path: Path, names: Sequence[str], options: ReadOptions) -> Contents:
    import pyreadstat

    return _read_labelled(pyreadstat.read_sav, path, names, options)


def _read_labelled(read: Any, path: Path, names: Sequence[str], options: ReadOptions) -> Contents:
    """Keep the codes of labelled columns. pyreadstat blanks the declared missing values."""
    header = read(str(path), metadataonly=True, encoding=options.encoding)[1].column_names
    stored = {name: header[position] for name, position in locate(names, header).items()}
    frame, metadata = read(
        str(path),
        usecols=list(stored.values()),
        encoding=options.encoding,
        disable_datetime_conversion=True,  # It would wrap durations at 24 hours.
    )
    columns, labels = {}, {}
    for name, column in stored.items():
        display = metadata.original_variable_types[column] or ""
        columns[name] = _with_time_type(frame[column], display)
        implied = dict(enumerate(_NAMED_CODES.get(display[:5], ()), start=1))
        labels[name] = metadata.variable_value_labels.get(column, implied)
    described = metadata.column_names_to_labels
    titles = {name: tidy(described.get(column) or "") for name, column in stored.items()}
    titles = {name: title for name, title in titles.items() if title}
    return Contents(
        numbered_cells(columns, options), typed=True, value_labels=labels, labels=titles
    )


def _with_time_type(values: pd.Series, display: str) -> pd.Series:
    for pattern, unit, epoch in _COUNTS:
        if pattern.fullmatch(display):
            counts = (values.to_numpy(float, na_value=float("nan")) * _MILLISECONDS[unit]).round()
            spans = pd.Series(counts.astype("timedelta64[ms]"))
            return spans if epoch is None else spans + pd.Timestamp(epoch)
    return values


def numbered_cells(columns: Mapping[str, pd.Series], options: ReadOptions) -> pd.DataFrame:
    cells = pd.DataFrame({name: _as_cells(values) for name, values in columns.items()})
    cells.index += 1
    if not options.skip_rows:
        return cells
    return cells.loc[[number not in options.skip_rows for number in cells.index]]


def _as_cells(values: pd.Series) -> pd.Series:
    """Plain numbers stay in an array, since a large file is mostly those."""
    if values.dtype.kind == "f":
        return values.astype("float64")
    if values.dtype.kind == "i" and not values.hasnans:
        return values.astype("int64")
    return pd.Series([as_cell(value) for value in values.tolist()], dtype=object)
