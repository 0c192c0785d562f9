"""The flags -> the columns that they name, with the labels that a Stata or SPSS file gives."""

from __future__ import annotations

import ast
from argparse import Namespace
from collections import Counter
from collections.abc import Collection
from copy import copy
from typing import Any

import pandas as pd

from bksens import combinations
from bksens.data.columns import read_column
from bksens.data.screening import find_level
from bksens.design.syntax import QUOTING, column_name, is_call, read_formula
from bksens.errors import BksensError, DataWarning, quoted, warn
from bksens.files.cells import UnknownColumnError
from bksens.files.reading import read_table
from bksens.inference.cov_types import cov_type_named
from bksens.streaming.parquet import LargeTable, is_large, read_large

# Stata's mi commands number the imputations and the original rows in these columns.
_STATA_IMPUTATION, _STATA_ROW = "_mi_m", "_mi_id"


def split(flag: str, entry: str, names: Collection[str] = ()) -> tuple[str, str]:
    """NAME=VALUE, at the first equals sign unless that is inside one of these names."""
    known = [name for name in names if entry.startswith(f"{name}=")]
    name = max(known, key=len, default=entry.partition("=")[0])
    value = entry[len(name) + 1 :]
    if not (name and value):
        raise BksensError(
            f"{flag} {entry!r} is not NAME=VALUE. Type it with no space around the =."
        )
    return name, value


def is_number(column: pd.Series) -> bool:
    return bool(column.dtype.kind in "iuf")


def load(arguments: Namespace) -> pd.DataFrame | LargeTable:
    identifiers = [*arguments.groups, arguments.strata, *arguments.absorb]
    identifiers += [arguments.within, arguments.between]
    numbering = [_STATA_ROW] if arguments.imputation == _STATA_IMPUTATION else []
    auxiliary = _given(arguments.event, arguments.entry, arguments.offset)
    while True:
        try:
            data = _read(arguments, _given(*identifiers), [*auxiliary, *numbering])
        except UnknownColumnError as error:
            if error.name in numbering:
                numbering = []
            elif error.name in auxiliary and (inside := _columns_inside(str(error.name))):
                auxiliary = [*(name for name in auxiliary if name != error.name), *inside]
            elif error.name in identifiers and ":" in error.name:
                # state:year is two columns, unless the file has one of that name.
                identifiers = [name for name in identifiers if name != error.name]
                identifiers += error.name.split(":")
            elif arguments.formula is not None and error.name in regressed(arguments):
                raise BksensError(f"{error.message.marked} {QUOTING}") from None
            else:
                raise
        else:
            return (
                _with_complete_rows(data) if numbering and isinstance(data, pd.DataFrame) else data
            )


def _columns_in(code: str) -> list[str]:
    """The names that an expression such as ``np.log(years)`` reads, or none if it is no code."""
    try:
        nodes = list(ast.walk(ast.parse(code.strip(), mode="eval")))
    except SyntaxError:
        return []
    calls = [node for node in nodes if isinstance(node, ast.Call)]
    # Functions are no columns, and neither is a factor's coding, as in C(x, Sum).
    others = [node.func for node in calls]
    others += [each for node in calls if is_call(node, "C") for each in node.args[1:]]
    names = (column_name(node, code.strip()) for node in nodes if node not in others)
    return [name for name in names if name and name != "np"]


def _columns_inside(code: str) -> list[str]:
    """Those of an expression that is more than a column's name."""
    return [name for name in _columns_in(code) if name != code]


def _columns_of(formulas: list[str]) -> list[str]:
    terms = (term for formula in formulas for side in read_formula(formula) for term in side)
    return _given(*(name for term in terms for f in term.factors for name in _columns_in(f.code)))


def _with_complete_rows(data: pd.DataFrame) -> pd.DataFrame:
    """Stata's mlong style stores the rows that had no gaps once, as part of imputation 0."""
    number, row = data[_STATA_IMPUTATION], data[_STATA_ROW]
    complete = data[(number == 0) & ~row.isin(row[number != 0])]
    copies = [complete.assign(**{_STATA_IMPUTATION: m}) for m in number[number != 0].unique()]
    stacked = pd.concat([data, *copies]).sort_values([_STATA_IMPUTATION, _STATA_ROW])
    return stacked.reset_index(drop=True)


def _read(
    arguments: Namespace, identifiers: list[str], others: list[str]
) -> pd.DataFrame | LargeTable:
    measures = _given(*regressed(arguments), arguments.weights, arguments.imputation, *others)
    known = [*measures, *identifiers]
    filters = [split("--where", each, known)[0] for each in arguments.where]
    keys = set(identifiers) - {*measures, *filters, *arguments.as_text}
    identifiers = [*identifiers, *filters]
    names = _given(*measures, *identifiers)
    for flag, listed in (("--factors", arguments.factors), ("--as-text", arguments.as_text)):
        for name in listed:
            if name not in names:
                raise BksensError(
                    f"{flag} names {name!r}, which is not in the model. To adjust for it, "
                    f"name it in {'--formula' if arguments.formula else '--covariates'} too, spelt "
                    "the same way."
                )
    missing: dict[str | None, list[str]] = {}
    for entry in arguments.missing_values:
        column, _, value = entry.rpartition("=")
        missing.setdefault(column or None, []).append(value if column else entry)
    arms = _given(*arguments.treated, arguments.control, *(arguments.contrast or ()))
    options: dict[str, Any] = {
        "sep": arguments.sep,
        "decimal": arguments.decimal,
        "encoding": arguments.encoding,
        "sheet": arguments.sheet,
        "header_row": arguments.header_row,
        "column_names": arguments.column_names or None,
        "skip_rows": arguments.skip_rows,
        "keep_rows": arguments.keep_rows,
        "missing_values": missing,
        "factors": [*arguments.factors, *(name for name in identifiers if name not in measures)],
        "as_text": arguments.as_text,
        "arms": {arguments.exposure: arms} if arguments.exposure in names else None,
    }
    path = arguments.file.expanduser()
    if not _needs_rows(arguments) and is_large(path, len(names)):
        return read_large(path, names, filters, keys, **options)
    return read_table(arguments.file, names, **options)


def _needs_rows(arguments: Namespace) -> bool:
    """Whether the flags ask for something that sums over partitions cannot give."""
    given = {
        "absorb": arguments.absorb,
        "within": arguments.within,
        "between": arguments.between,
        "link": arguments.link,
        "imputations": arguments.imputation,
    }
    features = [name for name, value in given.items() if value]
    if arguments.cov_type:
        features.append(cov_type_named(arguments.cov_type).method)
    return bool(arguments.skip_rows) or not combinations.combine([*features, "partitions"])


def regressed(arguments: Namespace) -> list[str]:
    """The columns that enter a regression, each of which may have one role."""
    if arguments.formula is not None:
        return _columns_of([arguments.formula, *arguments.mediator_formulas])
    roles = {
        "--outcome": [arguments.outcome],
        "--exposure": [arguments.exposure],
        "--mediators": arguments.mediators,
        "--moderator": _given(arguments.moderator),
        "--covariates": arguments.covariates,
    }
    flags: dict[str, str] = {}
    for flag, names in roles.items():
        for name in names:
            if name in flags:
                raise BksensError(
                    f"Column {name!r} is named in {flags[name]} and again in {flag}. Use it once."
                )
            flags[name] = flag
    return list(flags)


def _given(*names: str | None) -> list[str]:
    return [name for name in dict.fromkeys(names) if name is not None]


def variable_labels(data: pd.DataFrame, arguments: Namespace) -> dict[str, str]:
    """The labels of the model's variables, but for any that would give two of them one name."""
    names = _given(*regressed(arguments), arguments.event if arguments.event in data else None)
    shown = {name: data.attrs.get("labels", {}).get(name, name) for name in names}
    labels = {name: label for name, label in shown.items() if label != name}
    if not labels:
        warn("The file has no labels for these variables, so they keep their names.", DataWarning)
    counts = Counter([*shown.values(), *labels])
    if shared := [name for name, label in labels.items() if counts[label] > 1]:
        warn(f"The labels of {quoted(shared)} are not unique, so they are not used.", DataWarning)
    return {name: label for name, label in labels.items() if name not in shared}


def with_level_labels(data: pd.DataFrame, arguments: Namespace) -> tuple[pd.DataFrame, Namespace]:
    """The columns, and the levels typed in the flags, with labels in place of factors' codes."""
    levels = _level_labels(data, arguments)

    def label(name: str, argument: str, typed: str) -> str:
        if name not in levels:
            return typed
        factor = read_column(data[name], name).as_factor()
        code = factor.levels[find_level(factor, argument, typed, "in the file", quiet=True)]
        return levels[name][code]

    flags, exposure = copy(arguments), arguments.exposure
    flags.control = flags.control and label(exposure, "control", flags.control)
    for argument in ("treated", "contrast"):
        arms = getattr(flags, argument) or ()
        setattr(flags, argument, [label(exposure, argument, arm) for arm in arms])
    for argument in ("at", "where"):
        pairs = [split(f"--{argument}", entry, data.columns) for entry in getattr(flags, argument)]
        setattr(flags, argument, [f"{name}={label(name, argument, at)}" for name, at in pairs])
    labelled = data.copy()
    for name, labels in levels.items():
        labelled[name] = pd.Categorical(data[name].astype(object).map(labels), [*labels.values()])
    return labelled, flags


def _level_labels(data: pd.DataFrame, arguments: Namespace) -> dict[str, dict[Any, str]]:
    """The label of each code, for the columns that are fitted as factors and fully labelled."""
    by_column = {}
    for name in regressed(arguments):
        column = read_column(data[name], name)
        labels = column.value_labels
        codes = column.as_factor().levels if labels else ()
        named = {code: labels[code] for code in codes if code in labels}
        is_factor = not is_number(data[name]) or _has_arms(name, codes, arguments)
        if is_factor and codes and len(set(named.values())) == len(codes):
            by_column[name] = named
    return by_column


def _has_arms(name: str, codes: tuple[Any, ...], arguments: Namespace) -> bool:
    """Whether a numeric column is the exposure, and has the same effects as a factor would."""
    if name != arguments.exposure:
        return False
    if arguments.treated or arguments.control is not None:
        return True
    numeric_use = arguments.contrast or arguments.reliability
    return len(codes) == 2 and codes[1] - codes[0] == 1 and not numeric_use
