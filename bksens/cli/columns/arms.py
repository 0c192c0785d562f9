"""The level of the exposure that --treated or --control means."""

from __future__ import annotations

from collections.abc import Mapping

import pandas as pd

from bksens.cli.columns.labels import text_of
from bksens.cli.columns.missing import same_number
from bksens.cli.columns.numbers import parse_either
from bksens.cli.spelling import fold, tidy
from bksens.cli.table import Cell
from bksens.errors import BksensError, DataWarning, quoted, warn


def find_arm(flag: str, typed: str, exposure: pd.Series, labels: Mapping[Cell, str]) -> object:
    """Match the text of a level, its value as a number, or its Stata or SPSS label."""
    levels = exposure.dropna().drop_duplicates().tolist()
    by_value = _by_value(typed, levels)
    by_label = [level for level in levels if level in labels and fold(labels[level]) == fold(typed)]
    found = list(dict.fromkeys(by_value + by_label))
    if not found:
        raise BksensError(
            f"{flag} {typed!r} is not a level of {exposure.name!r}. "
            f"Use one of {_listed(sorted(levels), labels)}."
        )
    if len(found) > 1:
        numeric = not isinstance(found[0], str)
        remedy = f"Type the code with a decimal point, as {found[0]:.1f}." if numeric else ""
        raise BksensError(
            f"{flag} {typed!r} fits more than one level of {exposure.name!r}: "
            f"{_listed(found, labels)}. {remedy or 'Type one exactly.'}"
        )
    if not by_value:
        warn(f"{flag} {typed!r} is code {text_of(found[0])} of {exposure.name!r}.", DataWarning)
    return found[0]


def _by_value(typed: str, levels: list[Cell]) -> list[Cell]:
    if tidy(typed) in levels:
        return [tidy(typed)]
    by_text = [level for level in levels if fold(text_of(level)) == fold(typed)]
    number = parse_either(tidy(typed))
    if by_text or number is None:
        return by_text
    values = {level: parse_either(level) for level in levels}
    return [at for at, value in values.items() if value is not None and same_number(value, number)]


def _listed(levels: list[Cell], labels: Mapping[Cell, str]) -> str:
    return quoted(
        f"{text_of(level)} = {labels[level]}" if level in labels else text_of(level)
        for level in levels
    )
