"""The columns that belong to the outcome but are no term: an event, a time of entry, an offset.

Each is bound like a factor of the formula, so it shares in listwise deletion and in imputations.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from bksens.data.columns import Column
from bksens.data.screening import refuse_misread
from bksens.design.binding import Binder, Expression, Variable
from bksens.design.evaluation import Value
from bksens.design.syntax import plain_term, read_factor
from bksens.errors import BksensError, option


def stated(event: Any, entry: Any, offset: Any) -> list[tuple[str, Any]]:
    """The arguments that were given. Text comes first, so that values can avoid its names."""
    every = {"event": event, "entry": entry, "offset": offset}
    pairs = [(argument, given) for argument, given in every.items() if given is not None]
    return sorted(pairs, key=lambda pair: not isinstance(pair[1], str))


def bind_auxiliary(
    binder: Binder, argument: str, given: Any, taken: Mapping[str, Expression]
) -> tuple[str, Expression]:
    """The key and the expression of a name, of code, or of values for the rows."""
    if isinstance(given, str) and given not in binder.table and not given.isidentifier():
        try:
            factor = read_factor(given.strip())
            return factor.key, binder.bind(factor)
        except BksensError as error:
            raise BksensError(
                f"{option(argument, given)} is no column of the data, and cannot be read as an "
                f"expression. {error.message.marked}"
            ) from None
    column = binder.table.resolve(given, argument)
    name = column.name
    if not isinstance(given, str):
        # A Series keeps its name through arithmetic, as data["status"] == 2 does.
        if any(name in each.variables for each in taken.values()) or name in binder.outside:
            name = f"the {argument} given"
        copy = replace(column, name=name, values=column.values.copy())
        binder.outside[name] = Variable((copy,), "column")
    return plain_term(name).factors[0].key, Expression.plain(name)


def as_numbers(argument: str, value: Value) -> Column:
    column = value[0]
    if len(value) > 1:
        raise BksensError(f"{option(argument)} makes {len(value)} columns. Give it one.")
    if column.kind not in ("number", "bool"):
        refuse_misread(column)
        remedy = "Give it as numbers, and a date as the time since the start of follow-up."
        if argument == "event":
            example = option("event", f"{plain_term(column.name).code} == {column.levels[-1]!r}")
            remedy = f"It must be 1 for an event and 0 for censoring, as in {example}."
        raise BksensError(f"The {argument} {column.name!r} holds labels. {remedy}")
    return Column(column.name, "number", column.floats())
