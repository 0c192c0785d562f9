"""The flags -> the columns that they name."""

from __future__ import annotations

from argparse import Namespace
from typing import Any

import pandas as pd

from bksens.cli.flag_values import split
from bksens.errors import BksensError
from bksens.files import read_table
from bksens.files.large import LargeTable, is_large, read_large
from bksens.files.spelling import UnknownColumnError

# Stata's mi commands number the imputations and the original rows in these columns.
_STATA_IMPUTATION, _STATA_ROW = "_mi_m", "_mi_id"


def load(arguments: Namespace) -> pd.DataFrame | LargeTable:
    identifiers = [*arguments.groups, arguments.strata, *arguments.absorb]
    numbering = [_STATA_ROW] if arguments.imputation == _STATA_IMPUTATION else []
    while True:
        try:
            data = _read(arguments, _given(*identifiers), numbering)
        except UnknownColumnError as error:
            if error.name in numbering:
                numbering = []
            elif error.name in identifiers and ":" in error.name:
                # state:year is two columns, unless the file has one of that name.
                identifiers = [name for name in identifiers if name != error.name]
                identifiers += error.name.split(":")
            else:
                raise
        else:
            return (
                _with_complete_rows(data) if numbering and isinstance(data, pd.DataFrame) else data
            )


def _with_complete_rows(data: pd.DataFrame) -> pd.DataFrame:
    """Stata's mlong style stores the rows that had no gaps once, as part of imputation 0."""
    number, row = data[_STATA_IMPUTATION], data[_STATA_ROW]
    complete = data[(number == 0) & ~row.isin(row[number != 0])]
    copies = [complete.assign(**{_STATA_IMPUTATION: m}) for m in number[number != 0].unique()]
    stacked = pd.concat([data, *copies]).sort_values([_STATA_IMPUTATION, _STATA_ROW])
    return stacked.reset_index(drop=True)


def _read(
    arguments: Namespace, identifiers: list[str], numbering: list[str]
) -> pd.DataFrame | LargeTable:
    measures = _given(*regressed(arguments), arguments.weights, arguments.imputation, *numbering)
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
                    "name it in --covariates too, spelt the same way."
                )
    missing: dict[str | None, list[str]] = {}
    for entry in arguments.missing_values:
        column, _, value = entry.rpartition("=")
        missing.setdefault(column or None, []).append(value if column else entry)
    arms = arguments.contrast or ()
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
        "arms": {arguments.exposure: _given(*arguments.treated, arguments.control, *arms)},
    }
    path = arguments.file.expanduser()
    if not _needs_rows(arguments) and is_large(path, len(names)):
        return read_large(path, names, filters, keys, **options)
    return read_table(arguments.file, names, **options)


def _needs_rows(arguments: Namespace) -> bool:
    """Whether the flags ask for something that sums over partitions cannot give."""
    flags = (arguments.absorb, arguments.link, arguments.imputation, arguments.skip_rows)
    return any(flags) or str(arguments.cov_type).lower() in ("hc3", "jackknife")


def regressed(arguments: Namespace) -> list[str]:
    """The columns that enter a regression, each of which may have one role."""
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
