"""Formats that name their columns and declare their types: Stata, SPSS and Parquet."""

from __future__ import annotations

import base64
import calendar
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from bksens.errors import BksensError, option
from bksens.files.arrow import Declared, declared_in, from_arrow
from bksens.files.cells import Cell, Contents, as_cell
from bksens.files.folders import Folder, dataset_at
from bksens.files.provenance import has_guessed_order
from bksens.files.read_options import ReadOptions
from bksens.files.spelling import locate, tidy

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
    return Contents(_numbered(columns, options), typed=True, value_labels=labels, labels=titles)


def _with_time_type(values: pd.Series, display: str) -> pd.Series:
    for pattern, unit, epoch in _COUNTS:
        if pattern.fullmatch(display):
            counts = (values.to_numpy(float, na_value=float("nan")) * _MILLISECONDS[unit]).round()
            spans = pd.Series(counts.astype("timedelta64[ms]"))
            return spans if epoch is None else spans + pd.Timestamp(epoch)
    return values


def read_parquet(path: Path, names: Sequence[str], options: ReadOptions) -> Contents:
    import pyarrow.parquet as pq

    if path.is_dir() and options.skip_rows:
        raise BksensError(
            f"The rows of a folder have no numbers for {option('skip_rows')}. Choose them with "
            f"{option('subset')}."
        )
    folder = Folder.of(dataset_at(path)) if path.is_dir() else None
    with Path(folder.dataset.files[0] if folder else path).open("rb") as file:
        parquet = pq.ParquetFile(file)
        schema = folder.dataset.schema if folder else parquet.schema_arrow
        header = schema.names
        wanted = names or [name for name in header if not name.startswith("__index_level_")]
        stored = {name: header[position] for name, position in locate(wanted, header).items()}
        if folder:
            folder.check(stored.values())
        table = (folder.dataset.to_table if folder else parquet.read)(columns=[*stored.values()])
    saved = saved_types(parquet.metadata, schema)
    declared = declared_in(schema, saved)
    columns, categories, notes = {}, {}, dict[str, str]()
    for name, column in stored.items():
        refuse_nested(name, saved[column])
        columns[name] = from_arrow(table[column], declared[column])
        kinds = schema.field(column).type, saved[column]
        levels, note = parquet_factor(name, columns[name], *kinds, declared[column])
        notes |= note
        if levels is not None:
            categories[name] = levels
    return Contents(
        _numbered(columns, options),
        typed=True,
        categories=categories,
        guessed_orders=[name for name in columns if has_guessed_order(columns[name])],
        notes=notes,
    )


def saved_types(metadata: Any, restored: Any) -> dict[str, Any]:
    """pyarrow restores only dictionaries of text. The writer's own schema shows the others."""
    import pyarrow as pa

    saved = (metadata.metadata or {}).get(b"ARROW:schema")
    own = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(saved))) if saved else ()
    return {each.name: each.type for each in (*restored, *own)}


def refuse_nested(name: str, kind: Any) -> None:
    import pyarrow as pa

    if pa.types.is_nested(getattr(kind, "storage_type", kind)):
        raise BksensError(
            f"Column {name!r} holds lists or other compound cells. Save one number or label "
            f"for each row. To leave it out, name the others in {option('columns')}."
        )


def parquet_factor(
    name: str, values: pd.Series, restored: Any, saved: Any, declared: Declared
) -> tuple[list[Cell] | None, dict[str, str]]:
    """A column's entries in `Contents.categories`, if it is a factor, and in `Contents.notes`."""
    if hasattr(restored, "index_type"):
        is_kept = declared.keeps_order(restored)
        return list(map(as_cell, values.cat.categories)) if is_kept else [], {}
    if not (declared.is_factor or hasattr(saved, "index_type")):
        return None, {}
    note = (
        f"Column {name!r} was saved as an ordered category, but Parquet keeps the order only of "
        "text. Its levels are taken in ascending order."
    )
    return [], {name: note} if getattr(saved, "ordered", False) else {}


def _numbered(columns: Mapping[str, pd.Series], options: ReadOptions) -> pd.DataFrame:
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
