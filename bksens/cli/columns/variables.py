"""Interpret each column according to its role in the model."""

from __future__ import annotations

from dataclasses import dataclass

import pandas as pd

from bksens.cli.columns import checks
from bksens.cli.columns.arms import find_arm
from bksens.cli.columns.column import Column
from bksens.cli.columns.labels import as_labels, as_written, text_of
from bksens.cli.columns.missing import drop_declared, drop_usual
from bksens.cli.columns.numbers import find_decimal_mark, parse, parse_either
from bksens.cli.spelling import fold, tidy
from bksens.cli.table import ReadOptions, Table
from bksens.errors import BksensError


@dataclass(frozen=True)
class Roles:
    """The columns in use, as typed.

    ``measures`` are regressed or weigh the rows, and include the exposure and the covariates.
    ``identifiers`` only sort the rows into groups. A column can be both.
    """

    exposure: str
    measures: tuple[str, ...]
    covariates: tuple[str, ...] = ()
    identifiers: tuple[str, ...] = ()
    treated: str | None = None
    control: str | None = None

    @property
    def names(self) -> list[str]:
        return list(dict.fromkeys((*self.measures, *self.identifiers)))

    @property
    def arms(self) -> list[str]:
        return [arm for arm in (self.treated, self.control) if arm is not None]


@dataclass(frozen=True)
class Variables:
    """Clean columns, indexed by their place in the file, and the two levels to compare."""

    measures: pd.DataFrame
    identifiers: pd.DataFrame
    treated: object = None
    control: object = None


def interpret(table: Table, roles: Roles, options: ReadOptions) -> Variables:
    """Turn the cells into columns that the model takes, or name what is unclear about them."""
    columns = {name: _present(table, name, roles, options) for name in roles.names}
    numeric = [
        columns[name]
        for name in roles.measures
        if _is_numeric(columns[name], table, roles, options)
    ]
    mark = options.decimal or find_decimal_mark(numeric, table.separator)
    numbers = {column.name: _numbers(column, mark) for column in numeric}
    if table.typed_by_hand:
        checks.refuse_unlabelled_totals(pd.DataFrame(numbers), table.unit, options)
    for name in numbers:
        if name in table.value_labels:
            labels = table.value_labels[name]
            checks.mention_labelled_codes(numbers[name], labels, _remedy_for_codes(name, roles))
    measures = {
        name: numbers[name] if name in numbers else _levels(columns[name], table, options)
        for name in roles.measures
    }
    identifiers = {name: _labels(columns[name], options) for name in roles.identifiers}
    exposure, labels = measures[roles.exposure], table.value_labels.get(roles.exposure, {})
    treated, control = (
        None if typed is None else find_arm(flag, typed, exposure, labels)
        for flag, typed in (("--treated", roles.treated), ("--control", roles.control))
    )
    return Variables(pd.DataFrame(measures), pd.DataFrame(identifiers), treated, control)


def _present(table: Table, name: str, roles: Roles, options: ReadOptions) -> Column:
    declared = _declared_missing(name, roles.names, options.missing_values)
    column = drop_declared(Column.of(table, name), declared, options.decimal)
    if name not in options.as_text:
        column = drop_usual(column, roles.arms if name == roles.exposure else None)
    checks.refuse_unusable(column)
    return column


def _declared_missing(name: str, names: list[str], entries: tuple[str, ...]) -> list[str]:
    """Pick the entries of --missing-values that are bare values or start with ``name=``."""
    values = []
    for entry in entries:
        owner, equals, value = entry.rpartition("=")
        if equals and owner not in (*names, ""):
            raise BksensError(
                f"--missing-values {entry!r} names {owner!r}, which is not a column in use. "
                "Spell the column as in the other flags."
            )
        if owner in (name, ""):
            values.append(value if owner else entry)
    return values


def _is_numeric(column: Column, table: Table, roles: Roles, options: ReadOptions) -> bool:
    """Tell numbers from labels, and refuse a mixture."""
    if column.name in (*options.factors, *options.as_text, *table.categories):
        return False
    words = [cell for cell in column.present if parse_either(cell) is None]
    if not words:
        return True
    arms = {fold(arm) for arm in roles.arms} if column.name == roles.exposure else set()
    if any(fold(str(word)) in arms for word in words):
        return False
    if len(words) < len(column.present):
        raise checks.mixture_error(column, words)
    checks.refuse_disguised_numbers(column)
    return False


def _numbers(column: Column, mark: str) -> pd.Series:
    meanings = {cell: parse(cell, mark) for cell in column.present}
    for cell, number in meanings.items():
        if number is None:
            raise BksensError(
                f"Column {column.name!r} has {column.cite(cell)}, which is not a number with the "
                f"decimal mark {mark!r}. Mend the cell, or change --decimal."
            )
    numbers = column.series(meanings, float)
    checks.refuse_infinite(column, numbers)
    return numbers


def _labels(column: Column, options: ReadOptions) -> pd.Series:
    return as_written(column) if column.name in options.as_text else as_labels(column)


def _levels(column: Column, table: Table, options: ReadOptions) -> pd.Series:
    """Labels for a regression. A category tells the model that digits here are not numbers."""
    labels = _labels(column, options)
    if column.name in table.categories:
        declared = [tidy(text_of(level)) for level in table.categories[column.name]]
        rank = {text: position for position, text in enumerate(declared)}
        levels = sorted(labels.dropna().unique(), key=lambda at: rank.get(text_of(at), len(rank)))
        return labels.astype(pd.CategoricalDtype(levels))
    if column.name in (*options.factors, *options.as_text):
        return labels.astype("category")
    checks.mention_lone_labels(column, labels)
    return labels


def _remedy_for_codes(name: str, roles: Roles) -> str:
    if name in roles.covariates:
        return "To treat them as categories, name it in --factors."
    if name == roles.exposure and not roles.arms:
        return "To compare two of them, pass --treated and --control."
    return ""
