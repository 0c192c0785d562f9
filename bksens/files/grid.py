"""Find the table among the rows of a text file or a sheet: titles above, notes and totals below."""

from __future__ import annotations

import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from itertools import chain, islice, takewhile
from typing import NamedTuple

import numpy as np
import pandas as pd

from bksens.errors import BksensError, DataWarning, option, quoted, warn
from bksens.files.cells import Cell, count_matches, fold, locate, parse_either, tidy
from bksens.files.options import ReadOptions

Row = tuple[int, Sequence[Cell]]

HEADER_SEARCH_ROWS = 200
_SUMMARY_SEARCH_ROWS = 8
_SUMMARY = re.compile(
    r"((sub-?|\S+ )?totals?|total \S+|totale|totaal|sum|summe|suma|somme|gesamt|итого|合计|合計"
    r"|overall|means?|average|avg|mittelwert|moyenne|median|std\.? ?(dev\.?)?|min|max|count):?",
    re.IGNORECASE,
)
_LETTER = re.compile(r"[^\W\d]|`")


class Shape(NamedTuple):
    """A row's number of fields, how far its values reach, and its first value with its position."""

    number: int
    fields: int
    filled: int
    start: int
    first: str


@dataclass(frozen=True)
class Body:
    header: Shape
    shapes: list[Shape]
    cells: pd.DataFrame


def best_header(head: Sequence[Row], names: Sequence[str], options: ReadOptions) -> Row:
    """Choose the first row with the most wanted names, or else the first of the fullest."""
    if options.column_names:
        return options.header_row or 0, options.column_names
    rows = [row for row in head if options.header_row in (None, row[0])]
    if not names:
        # With no names to look for, the header is above the first full row that has a number.
        widest = max((_count_filled(cells) for _, cells in rows), default=0)
        rows = [row for row in rows if 2 * _count_filled(row[1]) > widest]
        rows = list(takewhile(lambda row: not _count_numbers(row[1]), rows)) or rows[:1]
        return max(rows, key=lambda row: getattr(_shape(*row), "filled", 0), default=(0, ()))

    for row in rows:
        if count_matches(names, row[1]) == len(names):
            return row
    return max(
        rows, key=lambda row: (count_matches(names, row[1]), _count_filled(row[1])), default=(0, ())
    )


def _count_filled(cells: Sequence[Cell]) -> int:
    return sum(cell != "" for cell in cells)


def _count_numbers(cells: Sequence[Cell]) -> int:
    return sum(parse_either(cell) is not None for cell in cells)


def read_body(
    rows: Iterable[Row], names: Sequence[str], options: ReadOptions, unit: str, hint: str = ""
) -> Body:
    """Collect the named columns from the rows of data below the header."""
    rows = (row for row in rows if row[0] not in options.skip_rows)
    head = list(islice(rows, options.header_row or HEADER_SEARCH_ROWS))
    header_number, headings = best_header(head, names, options)
    header = _shape(header_number, headings)
    if header is None:
        where = f"{unit.capitalize()} {options.header_row}" if options.header_row else "The file"
        raise BksensError(f"{where} is empty, where the column names should be.")
    if not (options.column_names or count_matches(names, headings)):
        other = option("sep" if unit == "line" else "sheet")
        hint += f" If {unit} {header_number} is not the header as it should be read, see "
        hint += f"{option('header_row')} and {other}. If there is no header, list the columns in "
        hint += f"{option('column_names')}."
    if (
        not (names or options.header_row or options.column_names)
        and 2 * _count_numbers(headings) >= header.filled
    ):
        raise BksensError(f"Numbers stand where the column names should be.{hint}")
    located = locate(names, headings, hint)
    positions = list(located.values())

    if options.column_names:
        _refuse_misnamed(head, options.column_names, header_number, unit)
    if not names:
        below = (cells for number, cells in head if number > header_number)
        used = {at for cells in below for at, cell in enumerate(cells) if tidy(str(cell))}
        if unnamed := sorted(at + 1 for at in used.difference(positions)):
            warn(f"Left out the column(s) with no name, at {quoted(unnamed)}.", DataWarning)

    titles, shapes, values = [], [], []
    for number, cells in chain(head, rows):
        shape = _shape(number, cells)
        if shape and number < header_number:
            titles.append(shape)
        elif shape and number > header_number:
            shapes.append(shape)
            values.append([cells[at] if at < shape.fields else "" for at in positions])
    notes = _take_notes(shapes, header, options)
    for skipped, where in ((titles, "above the header"), (notes, "below the data")):
        _mention(skipped, where, unit)
    _refuse_summaries(shapes, options, unit)
    index = [shape.number for shape in shapes]
    return Body(header, shapes, pd.DataFrame(values[: len(index)], index, [*located], object))


def _refuse_misnamed(head: list[Row], names: Sequence[str], after: int, unit: str) -> None:
    """With a name too many or too few, every name after it would belong to another column."""
    shapes = [shape for row in head if row[0] > after and (shape := _shape(*row))]
    filled = max((shape.filled for shape in shapes), default=len(names))
    fields = max((shape.fields for shape in shapes), default=len(names))
    if not filled <= len(names) <= fields:
        raise BksensError(
            f"{option('column_names')} has {len(names)} names, but the {unit}s have {filled} "
            "columns. Name every column of the file, in order."
        )


def _shape(number: int, cells: Sequence[Cell]) -> Shape | None:
    start, filled = 0, len(cells)
    while filled and not tidy(str(cells[filled - 1])):
        filled -= 1
    if not filled:
        return None
    while not (first := tidy(str(cells[start]))):
        start += 1
    return Shape(number, len(cells), filled, start, first)


def _take_notes(shapes: list[Shape], header: Shape, options: ReadOptions) -> list[Shape]:
    """Remove the last rows if they hold only words in the first column, such as a source."""
    notes: list[Shape] = []
    while shapes and shapes[-1].number not in options.keep_rows:
        last = shapes[-1]
        is_text = _LETTER.search(last.first) and parse_either(last.first) is None
        if last.filled > header.start + 1 or not is_text:
            break
        notes.insert(0, shapes.pop())
    return notes


def _mention(skipped: list[Shape], where: str, unit: str) -> None:
    if skipped:
        units = unit if len(skipped) == 1 else f"{unit}s"
        numbers = quoted(shape.number for shape in skipped)
        warn(f"Skipped {units} {numbers}, {where}: {skipped[0].first[:40]!r}.", DataWarning)


def _refuse_summaries(shapes: list[Shape], options: ReadOptions, unit: str) -> None:
    """Stop at a row that starts with a word such as Total, unless that is an ordinary label."""
    suspects = [shape for shape in shapes if _SUMMARY.fullmatch(shape.first)]
    if not suspects:
        return
    repeats = Counter(fold(shape.first) for shape in suspects)
    edges = {shapes[0], *shapes[-_SUMMARY_SEARCH_ROWS:]}
    among_numbers = 2 * sum(not _LETTER.search(shape.first) for shape in shapes) > len(shapes)
    usual_start = Counter(shape.start for shape in shapes).most_common(1)[0][0]
    for shape in suspects:
        word = fold(shape.first)
        alone = repeats[word] == 1 and (shape in edges or "total" in word)
        out_of_place = word.startswith("sub") or (among_numbers and shape.start <= usual_start)
        if (alone or out_of_place) and shape.number not in options.keep_rows:
            raise BksensError(
                f"{unit.capitalize()} {shape.number} starts with {shape.first!r}, like a row of "
                f"totals. {_skip_or_keep(shape.number)}"
            )


def refuse_unlabelled_totals(numbers: pd.DataFrame, unit: str, options: ReadOptions) -> None:
    """Stop at a late row that holds the sums, or the means, of most columns above it."""
    values = np.ma.masked_invalid(numbers.to_numpy())
    for position in range(max(len(values) - _SUMMARY_SEARCH_ROWS, 5), len(values)):
        above, row, number = values[:position], values[position], int(numbers.index[position])
        with np.errstate(over="ignore"):
            tolerance = above.std(axis=0, ddof=1) / 100  # Totals are often rounded.
        # A value that occurs higher in its column is an ordinary answer, even if it is the mean.
        novel = ~(above == row).any(axis=0)
        for kind, summary in (("sum", above.sum(axis=0)), ("mean", above.mean(axis=0))):
            agrees = np.ma.filled(novel & (abs(row - summary) < tolerance), False)
            enough = max(3 if kind == "mean" else 2, row.count() // 2 + 1)
            if agrees.sum() >= enough and number not in options.keep_rows:
                raise BksensError(
                    f"{unit.capitalize()} {number} holds the {kind} of the {unit}s above it in "
                    f"{quoted(numbers.columns[agrees])}. {_skip_or_keep(number)}"
                )


def _skip_or_keep(number: int) -> str:
    return (
        f"Pass {option('skip_rows', [number])} to leave it out, or "
        f"{option('keep_rows', [number])} if it is data."
    )
