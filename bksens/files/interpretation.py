"""Decide which cells are missing, and whether a column holds numbers, times or labels.

Whether a model can use the column is for `bksens.data.screening` to judge.
"""

from __future__ import annotations

import re
from collections.abc import Collection, Iterator, Sequence
from decimal import Decimal
from typing import Any

import pandas as pd

from bksens.errors import BksensError, DataWarning, option, quoted, warn
from bksens.files.cells import (
    OTHER_MARK,
    Cell,
    Contents,
    FileColumn,
    Temporal,
    fold,
    in_order,
    parse,
    parse_either,
    plain_characters,
    same_number,
    text_of,
    tidy,
)
from bksens.files.excel import UNCALCULATED
from bksens.files.options import ReadOptions

_USUAL = re.compile(
    r"n/?a|n\.a\.?|-?nan|(?-i:NaT)|null|missing|<na>|#n/?a|#null!|\\n|\.[a-z]?|\?", re.IGNORECASE
)
# Among words these are labels: no treatment, a negative test.
_ONLY_AMONG_NUMBERS = re.compile(r"none|-{1,3}|[–—]", re.IGNORECASE)
_EITHER_WAY = re.compile(r"[+-]?[1-9][0-9]{0,2}[.,][0-9]{3}")
_CODE = re.compile(r"[+-]?[0-9]+(\.[0-9]+)?")
_NEEDLESS_ZEROS = re.compile(r"^(-?[0-9]+)[.,]0{1,2}$")
_TRUTH = {"false": False, "true": True}
_FAILED_FORMULA = re.compile(r"#(DIV/0!|VALUE!|REF!|NAME\?|NUM!|SPILL!|CALC!|#+)")
_INTEGER = re.compile(r"[+-]?[0-9]{1,300}")
# A number with a unit or a symbol, or a time.
_MEASUREMENT = re.compile(r"[-+($€£¥₹ ]*\d[\d., ]*\D{0,8}|(\d+ days?,? )?\d+:\d\d.*")


def drop_declared(column: FileColumn, declared: Sequence[str], mark: str | None) -> FileColumn:
    """Blank the values that the user named: -99 also matches -99.0."""
    if not declared:
        return column
    texts = {fold(value) for value in declared}
    numbers = [number for value in declared if (number := parse_either(value)) is not None]

    def is_declared(cell: Cell) -> bool:
        if isinstance(cell, str) and fold(cell) in texts:
            return True
        value = parse(cell, mark) if mark else parse_either(cell)
        return value is not None and any(same_number(value, number) for number in numbers)

    return _drop(column, [cell for cell in column.present if is_declared(cell)])


def drop_usual(column: FileColumn, arms: Collection[str] | None = None) -> FileColumn:
    """Blank the usual spellings of a missing value. ``arms`` is given for the exposure only."""
    named = {fold(arm) for arm in arms or ()}
    texts = [cell for cell in column.unusual if isinstance(cell, str)]
    usual = [text for text in filter(_USUAL.fullmatch, texts) if fold(text) not in named]
    weak = [
        text for text in filter(_ONLY_AMONG_NUMBERS.fullmatch, texts) if fold(text) not in named
    ]
    if not usual and not weak:
        return column
    others = column.without(usual + weak)
    rest = others.present
    if rest and all(parse_either(cell) is not None for cell in others.unusual):
        _refuse_none_for_zero(column, weak, rest, is_exposure=arms is not None)
        return _drop(column, usual + weak)
    if arms is not None and usual and len(rest) + len(weak) == 1:
        raise BksensError(
            f"Column {column.name!r} has one arm besides {column.cite(usual[0])}, which usually "
            f"means a missing value. If that is an arm, name both in {option('arms')}."
        )
    if weak and arms is None:
        warn(
            f"Column {column.name!r}: {quoted(weak)} counts as a label. If it means a missing "
            f"value, name it in {option('missing_values')}.",
            DataWarning,
        )
    return _drop(column, usual, f" If that is a label, name the column in {option('as_text')}.")


def _refuse_none_for_zero(
    column: FileColumn, weak: list[str], rest: list[Cell], *, is_exposure: bool
) -> None:
    """In None, 1, 2, 3 the word may be the zero of a count, or the arm without a dose."""
    nones = [text for text in weak if fold(text) == "none"]
    if not nones:
        return
    numbers = [parse_either(cell) or 0.0 for cell in rest]
    counts_from_one = min(numbers) == 1 and all(number.is_integer() for number in numbers)
    if counts_from_one or (is_exposure and min(numbers) > 0):
        remedy = f"name two arms in {option('arms')}" if is_exposure else "write 0"
        raise BksensError(
            f"Column {column.name!r} has {column.cite(nones[0])}, which could mean zero or a "
            f"missing value. Pass {option('missing_values', nones[:1])}, or {remedy}."
        )


def _drop(column: FileColumn, cells: Sequence[Cell], advice: str = "") -> FileColumn:
    if not cells:
        return column
    first, more = column.rows_with(cells)[0], column.count(cells) - 1
    where = f"{column.unit} {first}" + (f" and {more} more" if more else "")
    warn(f"Column {column.name!r}: read {quoted(cells)} as missing ({where}).{advice}", DataWarning)
    return column.without(cells)


def parse_column(column: FileColumn, mark: str) -> dict[Cell, float | None]:
    """`parse` for each cell that is present."""
    careful = set(column.unusual if mark == "." else column.present)
    cells: list[Any] = column.present
    return {cell: parse(cell, mark) if cell in careful else float(cell) for cell in cells}


def _either_way(text: str) -> bool:
    return _EITHER_WAY.fullmatch(plain_characters(text)) is not None


def _marked(column: FileColumn, mark: str) -> Iterator[str]:
    cells = column.present if mark == "." else column.unusual
    return (cell for cell in cells if isinstance(cell, str) and mark in plain_characters(cell))


def find_decimal_mark(columns: Sequence[FileColumn], separator: str | None) -> str:
    """The decimal mark that some cell requires. 1.234 and 1,234 are numbers with either."""
    proofs = {mark: proof for mark in OTHER_MARK if (proof := _proof(columns, mark))}
    if len(proofs) > 1:
        raise BksensError(
            f"The file mixes a decimal point, in {proofs['.']}, and a decimal comma, in "
            f"{proofs[',']}. Write them one way, or name a column of labels in {option('factors')}."
        )
    # A program that separates fields with commas writes decimal points.
    mark = next(iter(proofs), "." if separator == "," else None)
    for column in columns:
        for doubtful in OTHER_MARK.keys() - {mark}:
            _refuse_unproven_thousands(column, doubtful)
    if mark == "," and separator in (",", None):  # Where it is rare, and 1,2 may be a list.
        warn(f"Read the comma as a decimal mark, as in {proofs[',']}.", DataWarning)
    return mark or "."


def _proof(columns: Sequence[FileColumn], mark: str) -> str | None:
    """Cite a cell that is a number only with this decimal mark."""
    other = OTHER_MARK[mark]
    for column in columns:
        for cell in column.present if mark == "." else column.unusual:
            text = plain_characters(cell) if isinstance(cell, str) else ""
            telling = mark in text or text.count(other) > 1
            if telling and parse(cell, other) is None and parse(cell, mark) is not None:
                return f"{column.cite(cell)} of {column.name!r}"
    return None


def _refuse_unproven_thousands(column: FileColumn, sign: str) -> None:
    """Read 1,234 as thousands only if its column also has a cell like 1,234.5 or 1,234,567."""
    cells = _marked(column, sign)
    first = next(cells, None)
    if first and _either_way(first) and all(map(_either_way, cells)):
        mark = OTHER_MARK[sign]
        raise BksensError(
            f"Column {column.name!r} has {column.cite(first)}, which could be "
            f"{parse(first, sign):g} or {parse(first, mark):g}. Pass {option('decimal', sign)} "
            f"for the first or {option('decimal', mark)} for the second."
        )


def as_labels(column: FileColumn, required: bool) -> pd.Series:
    """Give the labels the type that a clean file would: integers, numbers, booleans or text."""
    texts = {cell: _NEEDLESS_ZEROS.sub(r"\1", text_of(cell)) for cell in column.present}
    if all(fold(text) in _TRUTH for text in texts.values()):
        return column.series({cell: _TRUTH[fold(text)] for cell, text in texts.items()}, "boolean")
    if twins := _near_duplicates(column, texts):
        if required:
            raise BksensError(twins)
        warn(twins, DataWarning)  # A column of free text should not stop a whole file.
    # Longer identifiers stay text, since a float would merge them.
    elif all(_CODE.fullmatch(text) and len(text) < 16 for text in texts.values()):
        whole = not any("." in text for text in texts.values())
        numbers = {cell: int(text) if whole else float(text) for cell, text in texts.items()}
        return column.series(numbers, "Int64" if whole else float)
    return column.series(texts, object).infer_objects()


def _near_duplicates(column: FileColumn, texts: dict[Cell, str]) -> str:
    """Drug and drug, or 1.1 and 1.10, may be one level or two."""
    seen: dict[object, Cell] = {}
    for cell, text in texts.items():
        key = Decimal(text) if _CODE.fullmatch(text) else fold(text).rstrip(".")
        other = seen.setdefault(key, cell)
        if texts[other] != text:
            return (
                f"Column {column.name!r} has both {column.cite(other)} and {column.cite(cell)}. "
                f"Spell them alike in the file, or name it in {option('as_text')} if they differ."
            )
    return ""


def mention_lone_labels(column: FileColumn, labels: pd.Series) -> None:
    """A mistyped label becomes a level of its own, which takes its row out of the estimates."""
    lone = labels[labels.notna() & ~labels.duplicated(keep=False)]
    if 0 < len(lone) < labels.nunique() / 2:
        warn(
            f"Column {column.name!r} has {quoted(lone)} only once ({column.unit} "
            f"{quoted(lone.index)}). Check the spelling: each label is a level of its own.",
            DataWarning,
        )


def is_ready(values: pd.Series, contents: Contents, options: ReadOptions) -> bool:
    """Whether the file stores a column as numbers, and nothing asks to read it otherwise."""
    special = (*options.factors, *options.as_text, *options.missing_values, *contents.categories)
    stored = values.dtype != object and values.notna().any()
    return bool(stored and values.name not in special and None not in options.missing_values)


def present(contents: Contents, name: str, options: ReadOptions, required: bool) -> FileColumn:
    """A column without its missing values. ``required`` says that the user asked for it."""
    declared = [*options.missing_values.get(None, ()), *options.missing_values.get(name, ())]
    column = drop_declared(FileColumn.of(contents, name), declared, options.decimal)
    if name not in options.as_text:
        column = drop_usual(column, options.arms.get(name))
    if required and not column.present:
        raise BksensError(f"Column {name!r} has no values. Fill it in, or leave it out.")
    for cell in column.unusual:
        if cell == UNCALCULATED:
            raise BksensError(
                f"Column {name!r} has a formula with no saved result in row "
                f"{column.rows_with([cell])[0]}. Open the workbook in a spreadsheet, recalculate "
                "it and save it, or replace the formulas by their values."
            )
        if isinstance(cell, str) and _FAILED_FORMULA.fullmatch(cell):
            raise BksensError(
                f"Column {name!r} has the spreadsheet error {column.cite(cell)}. "
                f"Mend the cell, or pass {option('missing_values', [cell])}."
            )
    return column


def is_numeric(column: FileColumn, contents: Contents, options: ReadOptions) -> bool:
    if column.name in (*options.factors, *options.as_text, *contents.categories):
        return False
    return all(parse_either(cell) is not None for cell in column.unusual)


def numbers(column: FileColumn, mark: str, contents: Contents) -> pd.Series:
    if contents.typed and any(isinstance(cell, str) for cell in column.present):
        warn(
            f"Column {column.name!r} is stored as text, and was read as numbers. If they are "
            f"labels, name it in {option('factors')}.",
            DataWarning,
        )
    if column.present and all(_INTEGER.fullmatch(str(cell)) for cell in column.present):
        whole = {cell: int(str(cell)) for cell in column.present}
        fits = max(map(abs, whole.values())) < 2**63
        if fits and len(column.rows_with(whole)) == len(column.index):
            return column.series(whole, "int64")
        if len(set(map(float, whole.values()))) < len(set(whole.values())):
            return column.series(whole, object)  # Floats would merge these long identifiers.
    meanings = parse_column(column, mark)
    for cell, number in meanings.items():
        if number is None:
            raise BksensError(
                f"Column {column.name!r} has {column.cite(cell)}, which is not a number with the "
                f"decimal mark {mark!r}. Mend the cell, or change {option('decimal')}."
            )
    return column.series(meanings, float)


def levels(
    column: FileColumn, contents: Contents, options: ReadOptions, required: bool
) -> tuple[pd.Series, str]:
    """A column that is not numeric, and the reason if it may have been meant to be."""
    name, order = column.name, contents.categories.get(column.name)
    is_factor = order is not None or name in (*options.factors, *options.as_text)
    if all(isinstance(cell, Temporal) for cell in column.present):
        if not is_factor:
            return column.series({cell: cell for cell in column.present}, None), ""
        order = order or in_order(column.present)
    if name in options.as_text:
        labels = column.series({cell: text_of(cell) for cell in column.present}, object)
    else:
        labels = as_labels(column, required)
    if is_factor:
        rank = {tidy(text_of(level)): position for position, level in enumerate(order or ())}
        categories = in_order(labels.dropna().unique().tolist())
        categories.sort(key=lambda level: rank.get(text_of(level), len(rank)))
        return labels.astype(pd.CategoricalDtype(categories)), ""
    doubt = _doubt(column, options)
    if doubt:
        warn(doubt, DataWarning)
    else:
        mention_lone_labels(column, labels)
    return labels, doubt


def _doubt(column: FileColumn, options: ReadOptions) -> str:
    words = [cell for cell in column.unusual if parse_either(cell) is None]
    arms = {fold(arm) for arm in options.arms.get(column.name, ())}
    measurements = len(words) > 2 and all(_MEASUREMENT.fullmatch(str(word)) for word in words)
    mixed = len(words) < len(column.present)
    if not (mixed or measurements) or any(fold(str(word)) in arms for word in words):
        return ""
    shown = ", ".join(column.cite(word) for word in words[:3])
    more = f" and {len(words) - 3} more" if len(words) > 3 else ""
    return (
        f"Column {column.name!r} is text, not numbers, because of {shown}{more}. Mend the cells, "
        f"or use {option('missing_values')} if they are missing, {option('skip_rows')} if the "
        f"{column.unit} is not data, or {option('factors')} if the column holds labels."
    )
