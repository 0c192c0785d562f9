"""Evaluate a formula's expressions on the rows used."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
from patsy import EvalEnvironment, EvalFactor

from bksens.data.columns import Column, is_sequence, read_column, split_columns
from bksens.data.screening import refuse_misread
from bksens.design.binding import Expression, Namespace, Use, Variable
from bksens.errors import BksensError, option, quoted

# One factor, or one or more numeric columns.
Value = tuple[Column, ...]
_LABELS = ("text", "category")


@dataclass(frozen=True)
class Evaluator:
    """A formula's expressions by their keys, and what they need besides the data.

    ``transform_state`` is what center(), bs() and the like estimated from the first rows given.
    """

    expressions: dict[str, Expression]
    namespace: Namespace = field(default_factory=Namespace)
    transform_state: dict[str, dict[str, Any]] = field(default_factory=dict)

    def evaluate(self, key: str, variables: dict[str, Variable], index: pd.Index) -> Value:
        """The complete, finite value of an expression on the rows that ``variables`` hold."""
        expression = self.expressions[key]
        inputs = [column for name in expression.variables for column in variables[name].columns]
        if expression.use == "whole":
            return _named(tuple(inputs), expression)
        env = self.namespace.environment()
        result = _run(expression, variables, index, env, self.transform_state.setdefault(key, {}))
        if hasattr(result, "contrast") and hasattr(result, "levels"):
            factor = _declared_factor(result, expression.name, index, inputs)
            as_it_stands = expression.use == "factor"
            return (replace(factor, provenance=inputs[0].provenance if as_it_stands else None),)
        return _named(_read_result(result, expression.name, index), expression)


def _named(value: Value, expression: Expression) -> Value:
    if len(value) == 1:
        return (replace(value[0], name=expression.name),)
    labels = [column.name for column in value if column.kind not in ("number", "bool")]
    if labels or not value:
        raise BksensError(
            f"The term {expression.name!r} has several columns, so all must be numeric, which "
            f"{quoted(labels)} is not. Write each factor as a term of its own."
        )
    return tuple(replace(column, kind="number") for column in value)


def placeholder_values(
    expression: Expression, variables: dict[str, Variable], index: pd.Index
) -> Any:
    """The value of each placeholder in an expression's code."""
    data = {}
    for placeholder, slot in expression.slots.items():
        variable = variables[slot.variable]
        if slot.use == "number" and variable.columns[0].kind == "text":
            refuse_misread(variable.columns[0])
        data[placeholder] = _present(variable, slot.use, index)
    return data


def _run(
    expression: Expression,
    variables: dict[str, Variable],
    index: pd.Index,
    env: EvalEnvironment,
    transform_state: dict[str, Any],
) -> Any:
    data = placeholder_values(expression, variables, index)
    factor, state = EvalFactor(expression.code), {}  # type: ignore[var-annotated]
    try:
        with np.errstate(all="ignore"):  # what is not finite is reported, with the term's name
            passes = factor.memorize_passes_needed(state, env)
            for number in range(0 if transform_state else passes):
                factor.memorize_chunk(state, number, data)
                factor.memorize_finish(state, number)
            # patsy's transforms refuse to be pickled, so only their attributes are kept.
            for name, transform in state["transforms"].items():
                vars(transform).update(transform_state.setdefault(name, vars(transform)))
            return factor.eval(state, data)
    except Exception as error:
        for name in sorted(expression.variables):
            refuse_misread(variables[name].columns[0])
        cause, remedy = error.__cause__ or error, "Mend it, or compute it as a column of the data."
        for slot in expression.slots.values():
            if slot.use == "number" and variables[slot.variable].columns[0].kind in _LABELS:
                remedy = f"{slot.variable!r} holds labels: compare it with one, as in I(x == 'b')."
        raise BksensError(
            f"The term {expression.name!r} cannot be evaluated: {type(cause).__name__}: {cause}. "
            + remedy
        ) from cause


def _present(variable: Variable, use: Use, index: pd.Index) -> Any:
    """A copy of a variable for the user's code, which is free to change it."""
    columns = [_as_array(column, use) for column in variable.columns]
    if variable.form == "column":
        return pd.Series(columns[0], index=index, name=variable.columns[0].name, copy=False)
    if variable.form == "array":
        return np.column_stack(columns)
    return pd.DataFrame(dict(zip(variable.labels, columns, strict=True)), index=index)


def _as_array(column: Column, use: Use) -> Any:
    if column.kind == "number" or (column.kind == "bool" and use == "number"):
        # Arithmetic is done in floats: integers overflow, and True + True is True.
        whole = column.values.dtype.kind in "iu" and column.missing is None
        if whole and use in ("factor", "label"):
            return column.values.astype(np.uint64 if column.values.dtype == np.uint64 else np.int64)
        return column.floats()
    if column.kind == "bool" and column.missing is None:
        return column.values.astype(bool)
    codes = column.values.astype(np.intp)
    if column.missing is not None:
        codes[column.missing] = -1
    levels = pd.Index(column.levels, tupleize_cols=False)
    if use == "time" and levels.inferred_type == "date":
        levels = pd.DatetimeIndex(levels)  # Python's dates, which Arrow's become, have no .dt.
    if column.kind == "category" or use == "factor":
        return pd.Categorical.from_codes(codes, levels, ordered=column.ordered)
    return levels.array.take(codes, allow_fill=column.missing is not None)


def _read_result(result: Any, name: str, index: pd.Index) -> Value:
    if not is_sequence(result) or len(result) != len(index):
        raise BksensError(
            f"The term {name!r} does not give one value for each of the {len(index):,} rows used. "
            "Pass every column that it needs as an argument, or compute it as a column of the data."
        )
    if isinstance(result, pd.Series | pd.DataFrame) and not _in_order(result.index, index):
        raise BksensError(
            f"The term {name!r} returns its rows with another index than it was given, so they may "
            "not match the data. Keep the index, or return an array."
        )
    parts = split_columns(result, repr(name), len(index))
    value = tuple(
        read_column(part, name if len(parts) == 1 else f"{name}[{j}]")
        for j, (_, part) in enumerate(parts)
    )
    for column in value:
        _refuse_undefined(column, name, index)
    return value


def _in_order(returned: pd.Index, given: pd.Index) -> bool:
    """A function that wraps an array in a new Series numbers its rows from 0."""
    fresh = isinstance(returned, pd.RangeIndex) and returned.equals(pd.RangeIndex(len(given)))
    return returned.equals(given) or (fresh and not returned.isin(given).all())


def _refuse_undefined(column: Column, name: str, index: pd.Index) -> None:
    undefined = np.isinf(column.values)
    if column.missing is not None:
        undefined |= column.missing
    if undefined.any():
        raise BksensError(
            f"The term {name!r} is NaN or infinite in {int(undefined.sum()):,} rows that have data "
            f"(index {quoted(index[undefined][:3])}), as the log of zero or of a negative number "
            f"is. Change the transform, or leave those rows out with {option('subset')}."
        )


def _declared_factor(box: Any, name: str, index: pd.Index, inputs: list[Column]) -> Column:
    """The value of ``C(data, contrast, levels)``."""
    value = _read_result(box.data, name, index)
    if len(value) != 1:
        raise BksensError(f"The term {name!r} has several columns in C(). Give it one.")
    factor = replace(value[0].as_factor(), kind="category", contrast=box.contrast)
    from_integers = all(column.values.dtype.kind != "f" for column in inputs)
    if from_integers and all(type(x) is float and x.is_integer() for x in factor.levels):
        factor = replace(factor, levels=tuple(int(level) for level in factor.levels))
    if box.levels is None:
        return factor
    listed = tuple(dict.fromkeys(pd.Index(list(box.levels), dtype=object).tolist()))
    unlisted = [level for level in factor.levels if level not in listed]
    if unlisted:
        raise BksensError(
            f"The term {name!r} does not list the levels {quoted(unlisted)}, which occur in the "
            f"rows used. List them, or leave those rows out with {option('subset')}."
        )
    return factor.with_levels(listed).as_factor()
