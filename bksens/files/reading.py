"""`read_table`: a file and its options -> a DataFrame that remembers the warnings."""

from __future__ import annotations

import os
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd

from bksens.errors import BksensError, DataWarning, option, recording, suggestion, warn
from bksens.files import interpretation
from bksens.files.arrow import Provenance, attach
from bksens.files.cells import Contents
from bksens.files.grid import refuse_unlabelled_totals
from bksens.files.interpretation import find_decimal_mark
from bksens.files.options import ReadOptions, texts


def read_table(
    path: str | os.PathLike[str], columns: str | Sequence[str] | None = None, **options: Any
) -> pd.DataFrame:
    """Read a CSV, Excel, Stata, SPSS or Parquet file as the command does.

    Where the file could mean two things, the error names the place and the option that settles
    it. Warnings travel in the table's ``attrs``, and appear in the summary of any model that uses
    the columns they are about.

    Parameters
    ----------
    path : str or path
        The format is told from the content. A folder is read as one table of Parquet files.
    columns : str or list of str, optional
        The columns to read, by default all. Only these need to be clean.
    **options
        sep, decimal, encoding : str
            The field separator, decimal mark and encoding, where the file does not show them.
        sheet : str
            The sheet of a workbook.
        header_row : int
            The line or row of the column names, counted from 1.
        column_names : list of str
            The name of every column, for a file with no header or in place of ``header_row``'s.
        skip_rows, keep_rows : int, range or a list of those
            Lines or rows to leave out, and those that are data however they look.
        missing_values : list or dict
            More missing values: for every column, or by column with None for every column.
        factors : list of str
            Columns to read as categories, even if they hold numbers.
        as_text : list of str
            Columns to read as categories exactly as written, ``NA`` included.
        arms : dict
            The levels of an exposure that will be compared, as in ``{"drug": ["None", "10"]}``.
            They are never read as missing.

    Returns
    -------
    pandas.DataFrame
        Labelled Stata and SPSS columns keep their codes. Their variable labels are in
        ``attrs["labels"]``.
    """
    if not isinstance(path, str | os.PathLike):
        raise BksensError(f"path must be the path of a file, not a {type(path).__name__}.")
    settings = ReadOptions.of(options)
    names = [] if columns is None else list(dict.fromkeys(texts(columns)))
    if columns is not None and not names:
        raise BksensError("columns is empty. Name at least one, or leave it out to read them all.")
    from bksens.files.formats import read_contents

    with recording() as notes:
        contents = read_contents(Path(path).expanduser(), names, settings)
    check_names(settings, list(contents.cells))
    frame, provenances, more = interpreted(contents, settings, required=bool(names))
    attach(frame, [*(message.marked for message in notes), *more], provenances)
    if contents.labels:
        frame.attrs["labels"] = contents.labels
    return frame


def interpreted(
    contents: Contents, settings: ReadOptions, required: bool
) -> tuple[pd.DataFrame, dict[str, Provenance], list[str]]:
    """The columns, the provenance of each, and the warnings that are about them all."""
    notes: dict[str | None, list[str]] = defaultdict(list)

    @contextmanager
    def about(name: str | None) -> Iterator[None]:
        with recording() as messages:
            yield
        notes[name] += [message.marked for message in messages]

    values, cells, doubts = dict(contents.cells.items()), {}, {}
    for name in values:
        if interpretation.is_ready(values[name], contents, settings):
            continue
        with about(name):
            if name in contents.notes:
                warn(contents.notes[name], DataWarning)
            cells[name] = interpretation.present(contents, name, settings, required)
    numeric = {
        name: column
        for name, column in cells.items()
        if interpretation.is_numeric(column, contents, settings)
    }
    with about(None):
        mark = settings.decimal or find_decimal_mark([*numeric.values()], contents.separator)
    for name, column in cells.items():
        with about(name):
            if name in numeric:
                values[name] = interpretation.numbers(column, mark, contents)
            else:
                values[name], doubts[name] = interpretation.levels(
                    column, contents, settings, required
                )
    frame = pd.DataFrame(values)
    if not contents.typed:
        refuse_unlabelled_totals(frame[[*numeric]].astype(float), contents.unit, settings)
    frame = frame.reset_index(drop=True)
    labels = {name: list(codes.items()) for name, codes in contents.value_labels.items()}
    provenances = {
        at: Provenance(
            notes[at], labels.get(at, ()), doubts.get(at, ""), at in contents.guessed_orders
        )
        for at in values
    }
    return frame, provenances, notes[None]


def check_names(options: ReadOptions, names: list[str]) -> None:
    for argument in ("factors", "as_text", "missing_values", "arms"):
        for name in getattr(options, argument):
            if name is not None and name not in names:
                raise BksensError(
                    f"{option(argument)} names {name!r}, which is not a column in use. "
                    + suggestion(name, names)
                )
