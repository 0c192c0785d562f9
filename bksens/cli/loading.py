"""The flags -> the clean columns that they name."""

from __future__ import annotations

from argparse import Namespace

from bksens.cli.arguments import RowNumbers
from bksens.cli.columns import Roles, Variables, interpret
from bksens.cli.readers import read_table
from bksens.cli.table import ReadOptions
from bksens.errors import BksensError


def load(arguments: Namespace) -> Variables:
    roles = _roles(arguments)
    options = _read_options(arguments, roles)
    return interpret(read_table(arguments.file, roles.names, options), roles, options)


def _roles(arguments: Namespace) -> Roles:
    regressed = {
        "--outcome": [arguments.outcome],
        "--exposure": [arguments.exposure],
        "--mediators": arguments.mediators,
        "--covariates": arguments.covariates,
    }
    flags: dict[str, str] = {}
    for flag, names in regressed.items():
        for name in names:
            if name in flags:
                raise BksensError(
                    f"Column {name!r} is named in {flags[name]} and again in {flag}. Use it once."
                )
            flags[name] = flag
    return Roles(
        exposure=arguments.exposure,
        measures=_given(*flags, arguments.weights),
        covariates=tuple(arguments.covariates),
        identifiers=_given(arguments.groups, arguments.strata, *arguments.absorb),
        treated=arguments.treated,
        control=arguments.control,
    )


def _given(*names: str | None) -> tuple[str, ...]:
    return tuple(name for name in dict.fromkeys(names) if name is not None)


def _read_options(arguments: Namespace, roles: Roles) -> ReadOptions:
    for flag, names in (("--factors", arguments.factors), ("--as-text", arguments.as_text)):
        for name in names:
            if name not in roles.names:
                raise BksensError(
                    f"{flag} names {name!r}, which is not in the model. To adjust for it, "
                    "name it in --covariates too, spelt the same way."
                )
    return ReadOptions(
        sep=arguments.sep,
        decimal=arguments.decimal,
        encoding=arguments.encoding,
        sheet=arguments.sheet,
        header_row=arguments.header_row,
        skip_rows=RowNumbers(arguments.skip_rows),
        keep_rows=RowNumbers(arguments.keep_rows),
        missing_values=tuple(arguments.missing_values),
        factors=tuple(arguments.factors),
        as_text=tuple(arguments.as_text),
    )
