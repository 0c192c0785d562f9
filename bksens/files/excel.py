"""Excel workbooks, cell by cell, because pandas turns a failed formula into a missing value."""

from __future__ import annotations

import io
import re
import struct
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from functools import cache, partial
from itertools import islice
from pathlib import Path
from typing import Any

from bksens.errors import BksensError, DataWarning, option, quoted, suggestion, warn
from bksens.files.cells import Cell, Contents, as_cell, count_matches, fold
from bksens.files.grid import HEADER_SEARCH_ROWS, Row, best_header, read_body
from bksens.files.options import ReadOptions

Sheets = Mapping[str, Callable[[], Iterator[Row]]]

# Stands for a formula that was saved by a program that does not calculate.
UNCALCULATED = "#UNCALCULATED!"
_FORMULA = re.compile(rb"<(\w+:)?f[\s>/]")
_RECALCULATE = re.compile(rb"""fullCalcOnLoad=["'](1|true)""")
# Strict Open XML differs from the usual kind in its namespaces, which openpyxl does not know.
_STRICT = re.compile(rb"purl\.oclc\.org/ooxml/(spreadsheetml|officeDocument|drawingml)/")
_XLS_FORMULA, _XLS_END = 0x06, 0x0A

Place = tuple[int, int]  # Row and column, from 0.


def read_xlsx(path: Path, names: Sequence[str], options: ReadOptions) -> Contents:
    import openpyxl

    def cells(title: str, *, data_only: bool) -> Iterator[tuple[Any, ...]]:
        sheet = book(data_only)[title]
        sheet.reset_dimensions()  # Some programs declare a smaller sheet than they write.
        return sheet.iter_rows()

    @cache
    def book(data_only: bool) -> Any:
        # From memory, since openpyxl judges a path by its suffix.
        return openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=data_only)

    @cache
    def uncalculated(title: str) -> set[Place]:
        both = zip(cells(title, data_only=False), cells(title, data_only=True), strict=True)
        results = {
            (cell.row - 1, cell.column - 1): result
            for formulas, values in both
            for cell, result in zip(formulas, values, strict=True)
            if cell.data_type == "f"
        }
        absent = {at for at, cell in results.items() if (cell.value, cell.data_type) == (None, "n")}
        values = {at: cell.value for at, cell in results.items()}
        return absent | _placeholders(values) if asks_to_recalculate else absent

    def rows(title: str) -> Iterator[Row]:
        values = ([as_cell(cell.value) for cell in row] for row in cells(title, data_only=True))
        return _numbered(values, uncalculated(title) if has_formulas else set())

    content, has_formulas, asks_to_recalculate = _unpack(path)
    with warnings.catch_warnings():
        # It warns of styles and extensions that it would lose on saving.
        warnings.filterwarnings("ignore", module="openpyxl")
        sheets = {page.title: partial(rows, page.title) for page in book(True).worksheets}
        return _read_sheet(sheets, names, options)


def _unpack(path: Path) -> tuple[bytes, bool, bool]:
    """The workbook with the usual namespaces, whether it has formulas, and if they are stale."""
    content, formulas, stale = io.BytesIO(), False, False
    with zipfile.ZipFile(path) as source, zipfile.ZipFile(content, "w") as target:
        for name in source.namelist():
            part = source.read(name)
            if name.endswith((".xml", ".rels")):
                part = _STRICT.sub(rb"schemas.openxmlformats.org/\1/2006/", part)
                formulas = formulas or bool(_FORMULA.search(part))
                stale = stale or bool(_RECALCULATE.search(part))
            target.writestr(name, part)
    return content.getvalue(), formulas, stale


def read_xls(path: Path, names: Sequence[str], options: ReadOptions) -> Contents:
    import xlrd

    def content(cell: Any) -> Cell:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return str(xlrd.error_text_from_code[cell.value])
        if cell.ctype == xlrd.XL_CELL_DATE:
            return as_cell(xlrd.xldate_as_datetime(cell.value, book.datemode))
        if cell.ctype == xlrd.XL_CELL_BOOLEAN:
            return str(bool(cell.value))
        whole = cell.ctype == xlrd.XL_CELL_NUMBER and cell.value.is_integer()
        return as_cell(int(cell.value) if whole else cell.value)

    def rows(number: int) -> Iterator[Row]:
        sheet = book.sheet_by_index(number)
        results = {at: sheet.cell_value(*at) for at in _xls_formulas(book, number)}
        return _numbered((map(content, row) for row in sheet.get_rows()), _placeholders(results))

    # Its log would otherwise go to standard output. on_demand keeps the file's records.
    book = xlrd.open_workbook(
        file_contents=path.read_bytes(), logfile=io.StringIO(), on_demand=True
    )
    sheets = {title: partial(rows, number) for number, title in enumerate(book.sheet_names())}
    return _read_sheet(sheets, names, options)


def _xls_formulas(book: Any, sheet: int) -> Iterator[Place]:
    """xlrd gives a formula's result without saying that it is one, so look at the records."""
    position, kind = book._sh_abs_posn[sheet] if book.biff_version >= 50 else None, None
    while position is not None and kind != _XLS_END:
        kind, length = struct.unpack_from("<HH", book.mem, position)
        if kind == _XLS_FORMULA:
            yield struct.unpack_from("<HH", book.mem, position + 4)
        position += 4 + length


def _placeholders(results: Mapping[Place, object]) -> set[Place]:
    """Programs that do not calculate save 0 or a blank as the result of every formula."""
    calculated = {column for (_, column), value in results.items() if value not in (0, "", None)}
    return {place for place in results if place[1] not in calculated}


def _numbered(rows: Iterable[Iterable[Cell]], uncalculated: set[Place]) -> Iterator[Row]:
    for i, row in enumerate(rows):
        yield i + 1, [UNCALCULATED if (i, j) in uncalculated else c for j, c in enumerate(row)]


def _read_sheet(sheets: Sheets, names: Sequence[str], options: ReadOptions) -> Contents:
    if options.sheet is None:
        title = _find_sheet(sheets, names, options)
    else:
        title = _named_sheet(list(sheets), options.sheet)
    hint = f" That is in sheet {title!r}, of {quoted(sheets)}." if len(sheets) > 1 else ""
    return Contents(read_body(sheets[title](), names, options, "row", hint).cells)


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
        header = best_header(head, names, options)[1] if head else ()
        matches[title] = count_matches(names, header) if names else bool(header)
    complete = [title for title in sheets if matches[title] == max(len(names), 1)]
    if len(complete) > 1:
        held = "all have the columns" if names else "all hold data"
        raise BksensError(f"Sheets {quoted(complete)} {held}. Pick one with {option('sheet')}.")
    if complete and names:
        warn(f"Read sheet {complete[0]!r}, the only one that has the columns.", DataWarning)
    return max(sheets, key=matches.__getitem__)
