"""Stop, or speak up, where a column could be read but probably not as its author meant."""

from __future__ import annotations

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from bksens.cli.columns.column import Column
from bksens.cli.columns.numbers import parse_either
from bksens.cli.readers.excel import UNCALCULATED
from bksens.cli.readers.grid import SUMMARY_SEARCH_ROWS
from bksens.cli.table import Cell, ReadOptions
from bksens.errors import BksensError, DataWarning, quoted, warn

_FAILED_FORMULA = re.compile(r"#(DIV/0!|VALUE!|REF!|NAME\?|NUM!|SPILL!|CALC!|#+)")
_DATE = re.compile(r"(\d{1,4}([-/.])\d{1,2}\2\d{1,4}|\d{1,2}[- ]\w{3,9}[- ]\d{2,4}|\d+:\d\d).*")
_QUANTITY = re.compile(r"[-+(]*[$€£¥₹]? ?[-+]?[\d.,][\d., ]*(?P<unit>\D{0,8})")
_NON_ANSWER = re.compile(
    r"refus|missing|don.?t know|do not know|no (answer|response)|not (applicable|asked|answered)"
    r"|^(dk|n/?a)$",
    re.IGNORECASE,
)


def refuse_unusable(column: Column) -> None:
    if not column.present:
        raise BksensError(f"Column {column.name!r} has no values. Fill it in, or leave it out.")
    for cell in column.present:
        if cell == UNCALCULATED:
            raise BksensError(
                f"Column {column.name!r} has a formula with no saved result in row "
                f"{column.rows_with([cell])[0]}. Open the workbook in a spreadsheet and save it."
            )
        if isinstance(cell, str) and _FAILED_FORMULA.fullmatch(cell):
            raise BksensError(
                f"Column {column.name!r} has the spreadsheet error {column.cite(cell)}. "
                f"Mend the cell, or pass --missing-values '{cell}'."
            )


def mixture_error(column: Column, words: Sequence[Cell]) -> BksensError:
    """The error for a column of numbers with some cells that are not."""
    shown = ", ".join(column.cite(word) for word in words[:3])
    more = f" and {len(words) - 3} more" if len(words) > 3 else ""
    return BksensError(
        f"Column {column.name!r} mixes numbers with {shown}{more}. Mend the cells, or use "
        f"--missing-values if they are missing, --skip-rows if the {column.unit} is not data, "
        "or --factors if the column holds labels."
    )


def refuse_disguised_numbers(column: Column) -> None:
    """Dates, prices and measurements with units would otherwise become a factor."""
    texts = [str(cell) for cell in column.present]
    if len(texts) <= 2:
        return
    quantities = [_QUANTITY.fullmatch(text) for text in texts]
    units = {found["unit"].strip(" )") for found in quantities if found}
    if all(map(_DATE.fullmatch, texts)):
        kind = "dates or times"
    elif all(quantities) and len(units) == 1:
        kind = "numbers with units or symbols"
    else:
        return
    raise BksensError(
        f"Column {column.name!r} holds {kind}, such as {column.cite(column.present[0])}. "
        "Save it as plain numbers, or name it in --factors to treat each value as a level."
    )


def refuse_infinite(column: Column, numbers: pd.Series) -> None:
    if np.isinf(numbers).any():
        cell = next(cell for cell in column.present if np.isinf(parse_either(cell) or 0))
        raise BksensError(
            f"Column {column.name!r} has the infinite value {column.cite(cell)}. "
            "Mend the cell, or name the value in --missing-values."
        )


def refuse_unlabelled_totals(numbers: pd.DataFrame, unit: str, options: ReadOptions) -> None:
    """Stop at a late row that holds the sums, or the means, of most columns above it."""
    for position in range(max(len(numbers) - SUMMARY_SEARCH_ROWS, 5), len(numbers)):
        above, row = numbers.iloc[:position], numbers.iloc[position]
        tolerance = above.std() / 100  # Totals are often rounded.
        # A mean that the column has taken before is an ordinary answer on a scale.
        novel = ~above.eq(row).any()
        for kind, summary in (("sum", above.sum()), ("mean", above.mean())):
            agrees = novel & ((row - summary).abs() < tolerance)
            enough = max(3 if kind == "mean" else 2, row.count() // 2 + 1)
            if agrees.sum() >= enough and row.name not in options.keep_rows:
                raise BksensError(
                    f"{unit.capitalize()} {row.name} holds the {kind} of the {unit}s above it in "
                    f"{quoted(agrees.index[agrees])}. Pass --skip-rows {row.name} to leave it "
                    f"out, or --keep-rows {row.name} if it is data."
                )


def mention_lone_labels(column: Column, labels: pd.Series) -> None:
    """A mistyped label becomes a level of its own, which takes its row out of the estimates."""
    lone = labels[labels.notna() & ~labels.duplicated(keep=False)]
    if 0 < len(lone) < labels.nunique() / 2:
        warn(
            f"Column {column.name!r} has {quoted(lone)} only once ({column.unit} "
            f"{quoted(lone.index)}). Check the spelling: each label is a level of its own.",
            DataWarning,
        )


def mention_labelled_codes(values: pd.Series, labels: Mapping[Cell, str], remedy: str) -> None:
    """Say where the labels of a column that is used as a number suggest that it is not one."""
    used = {code: labels[code] for code in sorted(values.dropna().unique()) if code in labels}
    non_answers = [f"{code:g} ({text})" for code, text in used.items() if _NON_ANSWER.search(text)]
    if non_answers:
        warn(
            f"Column {values.name!r} uses {', '.join(non_answers)} as a number, because the file "
            "does not declare it missing. If it is, name it in --missing-values.",
            DataWarning,
        )
    if remedy and len(used) >= 3:
        warn(
            f"Column {values.name!r} has {len(used)} labelled levels ({quoted(used.values(), 4)}), "
            f"and its codes are used as numbers. {remedy}",
            DataWarning,
        )
