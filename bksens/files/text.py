"""CSV and its relatives, in any encoding.

The csv module splits the lines, because pandas pads short rows, renames repeated headings and
loses line numbers, all without a word.
"""

from __future__ import annotations

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path

from bksens.errors import BksensError, DataWarning, option, warn
from bksens.files.cells import Contents, count_matches, parse_either
from bksens.files.grid import HEADER_SEARCH_ROWS, Body, Row, best_header, read_body
from bksens.files.options import ReadOptions

# UTF-32 comes first, because its little-endian mark starts with that of UTF-16.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# What each byte that is not UTF-8 means in Windows-1252, by the surrogate that stands for it.
_WINDOWS_LETTERS = {
    0xDC00 + byte: bytes([byte]).decode("cp1252", "ignore") or chr(byte) for byte in range(128, 256)
}
_SEPARATORS = ",;\t| "
_DECLARED_SEPARATOR = re.compile(r'"?sep=(.)"?[,;\t]*(?=[\r\n])', re.IGNORECASE)
_CONTROL_CHARACTER = re.compile("[\x01-\x08\x0e-\x19]")
_SAMPLE_CHARACTERS = 1_000_000


def decode(content: bytes, encoding: str | None) -> tuple[str, bool]:
    """Give the text, and whether its encoding had to be assumed."""
    encoding = encoding or _wide_encoding(content)
    try:
        return content.decode(encoding or "utf-8").removeprefix("\ufeff"), False
    except UnicodeDecodeError as error:
        if encoding:
            line = content[: error.start].count(b"\n") + 1
            raise BksensError(
                f"Line {line} is not {encoding} text. Name the right one in {option('encoding')}."
            ) from error
    # Byte by byte, so that a label is one label in a file pasted together from both encodings.
    text = content.decode("utf-8-sig", "surrogateescape").translate(_WINDOWS_LETTERS)
    return text, True


def _wide_encoding(content: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if content.startswith(mark):
            return encoding
    # Without a mark, UTF-16 shows in the zero byte beside every digit and separator.
    start = content[:4096]
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) > max(len(start) / 8, 4 * min(even, odd)):
        return "utf-16-be" if even > odd else "utf-16-le"
    return None


def read_delimited(path: Path, names: Sequence[str], options: ReadOptions) -> Contents:
    text, assumed = decode(path.read_bytes(), options.encoding)
    if len(_CONTROL_CHARACTER.findall(text[:2000])) > max(2, len(text[:2000]) / 50):
        raise BksensError(
            f"{str(path)!r} is not text, nor an Excel, Stata, SPSS or Parquet file. "
            "Save the data in one of those formats."
        )
    hint = ""
    if assumed:
        hint = " The file is not UTF-8, and was read as Windows-1252."
        hint += f" Name any other encoding in {option('encoding')}."
        warn(hint.strip(), DataWarning)
    declared = _DECLARED_SEPARATOR.match(text)
    if declared:
        text = text[declared.end() :]
    separator = options.sep or (declared[1] if declared else _find_separator(text, names, options))
    rows = _refuse_swallowed_lines(_split(text, separator), separator, options)
    body = read_body(rows, names, options, "line", hint)
    _check_field_counts(body, options)
    return Contents(body.cells, unit="line", separator=separator)


def _split(text: str, separator: str) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(io.StringIO(text, newline=None), delimiter=separator, skipinitialspace=True)
    number = 1
    try:
        for fields in reader:
            yield number, fields
            number = reader.line_num + 1
    except csv.Error as error:
        raise BksensError(
            f"Line {number} cannot be split into fields: {error}. Look there for a quotation "
            "mark that is never closed."
        ) from error


def _find_separator(text: str, names: Sequence[str], options: ReadOptions) -> str:
    """Choose the separator that reveals most of the wanted columns, or the most regular table."""

    def merit(separator: str) -> tuple[int, ...]:
        head: list[Row] = []
        try:
            rows = _split(text[:_SAMPLE_CHARACTERS], separator)
            head.extend(islice(rows, options.header_row or HEADER_SEARCH_ROWS))
        except BksensError:
            pass  # The rows before the fault still count, and the full reading reports it.
        _, header = best_header(head, names, options)
        if options.column_names or not names:
            alike = [row for _, row in head if len(header) > 1 and len(row) - len(header) in (0, 1)]
            numbers = sum(parse_either(cell) is not None for _, row in head for cell in row)
            return len(alike), numbers
        # Spaces also occur inside names, so they must win on the names alone.
        return count_matches(names, header), 0 if separator == " " else len(header)

    return max((each for each in _SEPARATORS if each == "," or each in text), key=merit)


def _refuse_swallowed_lines(
    rows: Iterable[tuple[int, list[str]]], separator: str, options: ReadOptions
) -> Iterator[Row]:
    """A stray quotation mark turns the lines after it into one cell, and so hides whole rows."""
    previous_width = 0
    for number, fields in rows:
        joined = separator.join(fields)
        if "\n" in joined and previous_width > 1 and number not in options.keep_rows:
            lines = [line for line in joined.split("\n") if line.strip()]
            whole = sum(line.count(separator) + 1 >= previous_width for line in lines)
            if whole > 1 and number not in options.skip_rows:
                raise BksensError(
                    f"A quotation mark on line {number} joins {len(lines)} lines that look like "
                    f"rows. Remove it, or pass {option('keep_rows', [number])} if they are one row."
                )
        previous_width = len(fields) or previous_width
        yield number, fields


def _check_field_counts(body: Body, options: ReadOptions) -> None:
    """A field too many or too few moves the values after it into the wrong columns."""
    if not body.shapes:
        return
    header = body.header
    usual = Counter(shape.fields for shape in body.shapes).most_common(1)[0][0]
    # Where the last column is never blank, a moved value would show beyond it.
    last_always_filled = all(shape.filled >= header.filled for shape in body.shapes)
    for shape in body.shapes:
        fits = header.filled <= shape.fields and shape.filled <= header.fields
        regular = shape.fields in (usual, header.filled)
        only_trailing = last_always_filled and shape.filled == header.filled
        if fits and (regular or only_trailing):
            continue
        too_few = shape.fields < header.filled
        if too_few and shape.number in options.keep_rows:
            continue
        remedy = (
            f"pass {option('keep_rows', [shape.number])} if only its last fields are absent"
            if too_few
            else "quote any value that holds the separator, and name any column of row names"
        )
        raise BksensError(
            f"Line {shape.number} has {shape.fields} fields, but the header names {header.filled} "
            "columns, so its values may be in the wrong ones. Pass "
            f"{option('skip_rows', [shape.number])} if it is not data, or {remedy}."
        )
