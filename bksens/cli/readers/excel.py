"""Excel workbooks, cell by cell, because pandas turns a failed formula into a missing value."""

from __future__ import annotations

import io
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import closing
from functools import cache, partial
from itertools import islice
from pathlib import Path
from typing import Any

from bksens.cli.readers.grid import HEADER_SEARCH_ROWS, Row, best_header, read_body
from bksens.cli.spelling import count_matches, fold
from bksens.cli.table import Cell, ReadOptions, Table, as_cell
from bksens.errors import BksensError, DataWarning, quoted, suggestion, warn

Sheets = Mapping[str, Callable[[], Iterator[Row]]]

# Stands for a formula that was saved by a program that does not calculate.
UNCALCULATED = "#UNCALCULATED!"


def read_xlsx(path: Path, names: Sequence[str], options: ReadOptions) -> Table:
    import openpyxl

    def load(*, data_only: bool) -> Any:
        # From memory, since openpyxl judges a path by its suffix.
        return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)

    @cache
    def formulas(title: str) -> set[str]:
        with closing(load(data_only=False)) as book:
            rows = _all_rows(book[title])
            return {cell.coordinate for row in rows for cell in row if cell.data_type == "f"}

    content = path.read_bytes()
    with warnings.catch_warnings():
        # It warns of styles and extensions that it would lose on saving.
        warnings.filterwarnings("ignore", module="openpyxl")
        with closing(load(data_only=True)) as book:
            sheets = {page.title: partial(_xlsx_rows, page, formulas) for page in book.worksheets}
            return _read_sheet(sheets, names, options)


def _all_rows(sheet: Any) -> Any:
    sheet.reset_dimensions()  # Some programs declare a smaller sheet than they write.
    return sheet.iter_rows()


def _xlsx_rows(sheet: Any, formulas: Callable[[str], set[str]]) -> Iterator[Row]:
    def content(cell: Any) -> Cell:
        written_blank = cell.value is None and cell.data_type == "n" and hasattr(cell, "row")
        if written_blank and cell.coordinate in formulas(sheet.title):
            return UNCALCULATED
        return as_cell(cell.value)

    for number, row in enumerate(_all_rows(sheet), start=1):
        yield number, [content(cell) for cell in row]


def read_xls(path: Path, names: Sequence[str], options: ReadOptions) -> Table:
    import xlrd

    def content(cell: Any) -> Cell:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return str(xlrd.error_text_from_code[cell.value])
        if cell.ctype == xlrd.XL_CELL_DATE:
            return str(xlrd.xldate_as_datetime(cell.value, book.datemode))
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return str(bool(cell.value))
        whole = cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer()
        return as_cell(int(cell.value) if whole else cell.value)

    def rows(sheet: Any) -> Iterator[Row]:
        for number, row in enumerate(sheet.get_rows(), start=1):
            yield number, [content(cell) for cell in row]

    # Its log would otherwise go to standard output.
    book = xlrd.open_workbook(file_contents=path.read_bytes(), logfile=io.StringIO())
    return _read_sheet({page.name: partial(rows, page) for page in book.sheets()}, names, options)


def _read_sheet(sheets: Sheets, names: Sequence[str], options: ReadOptions) -> Table:
    if options.sheet is None:
        title = _find_sheet(sheets, names, options)
    else:
        title = _named_sheet(list(sheets), options.sheet)
    hint = f" That is in sheet {title!r}, of {quoted(sheets)}." if len(sheets) > 1 else ""
    return Table(read_body(sheets[title](), names, options, "row", hint).cells, typed_by_hand=True)


def _named_sheet(titles: list[str], wanted: str) -> str:
    for title in titles:
        if fold(title) == fold(wanted):
            return title
    raise BksensError(f"The workbook has no sheet {wanted!r}. {suggestion(wanted, titles)}")


def _find_sheet(sheets: Sheets, names: Sequence[str], options: ReadOptions) -> str:
    """Choose the only sheet that has all the columns, or else the nearest, for its error."""
    if len(sheets) == 1:
        return next(iter(sheets))
    matches = {}
    for title, rows in sheets.items():
        head = list(islice(rows(), options.header_row or HEADER_SEARCH_ROWS))
        matches[title] = count_matches(names, best_header(head, names, options.header_row)[1])
    complete = [title for title in sheets if matches[title] == len(names)]
    if len(complete) > 1:
        raise BksensError(f"Sheets {quoted(complete)} all have the columns. Pick one with --sheet.")
    if complete:
        warn(f"Read sheet {complete[0]!r}, the only one that has the columns.", DataWarning)
    return max(sheets, key=matches.__getitem__)
