"""Find the variables in a formula's expressions, so that rows can be chosen before evaluating."""

from __future__ import annotations

import ast
import math
from dataclasses import replace
from numbers import Integral
from types import ModuleType
from typing import Any

import numpy as np
from patsy import EvalEnvironment

from bksens import limits
from bksens.design.columns import Column, read_column
from bksens.design.containers import is_sequence, label_of, split_columns, table_columns
from bksens.design.environment import UNDEFINED, Namespace, look_up
from bksens.design.expressions import (
    Expression,
    Slot,
    Variable,
    handles_missing,
    is_setting,
    use_of,
)
from bksens.design.syntax import Factor, column_name, is_call
from bksens.design.table import Dataset
from bksens.errors import BksensError, suggestion

# np.poly exists, but is no polynomial basis.
_FROM_R = {"factor": "C()", "poly": "x + I(x**2)"}


class Binder:
    """Binds the expressions of one formula, and keeps what they took from the caller."""

    def __init__(self, table: Dataset, env: EvalEnvironment) -> None:
        self.table, self.env = table, env
        self.namespace = Namespace()
        self.outside: dict[str, Variable] = {}

    def bind(self, factor: Factor) -> Expression:
        if factor.name == factor.subject and factor.name in self.table:
            return Expression.plain(factor.name)
        rewriter = _Rewriter(self, factor.code)
        tree = rewriter.visit(ast.parse(factor.code, mode="eval"))
        self._refuse_wide_spline(factor)
        if not rewriter.slots:
            raise self._no_variable(factor)
        return Expression(factor.name, ast.unparse(tree), rewriter.slots)

    def variable_at(self, node: ast.AST, code: str) -> str | None:
        """The variable that a node stands for: a column, or the caller's ``z`` or ``other.z``."""
        name = column_name(node, code)
        if name is not None and name in self.table:
            return name
        if name is not None:
            return self._adopt(name, look_up(self.env, name))
        if is_call(node, "Q") and not self._uses_data(node, code):
            quoted = self._evaluate(node.args[0]) if node.args else None  # type: ignore[attr-defined]
            return self.table.column(quoted).name if isinstance(quoted, str) else None
        if isinstance(node, ast.Attribute | ast.Subscript) and not self._uses_data(node, code):
            return self._adopt(ast.unparse(node), self._evaluate(node))
        return None

    def unknown(self, name: str) -> BksensError:
        joined = [known for known in self.table.names if known.startswith((name + ".", name + "-"))]
        remedy = f'Write Q("{joined[0]}").' if joined else suggestion(name, self.table.names)
        return BksensError(f"{name!r} in the formula is not a column of the data. {remedy}")

    def _refuse_wide_spline(self, factor: Factor) -> None:
        """Evaluating it would take minutes, or all the memory, before any width is checked."""
        most = min(limits.MAX_COVARIATE_COLUMNS, len(self.table) or limits.MAX_COVARIATE_COLUMNS)
        for node in ast.walk(ast.parse(factor.code)):
            if (width := self._spline_width(node)) > most:
                raise BksensError(
                    f"The term {factor.name!r} would make {width:,} columns, and there can be at "
                    f"most {most:,}. A spline seldom needs a df above 10."
                )

    def _spline_width(self, node: ast.AST) -> int:
        if not isinstance(node, ast.Call):
            return 1
        if is_call(node, "te"):
            return math.prod(map(self._spline_width, node.args))
        if not any(is_call(node, name) for name in ("bs", "cr", "cc")):
            return 1
        names = ("df", "knots", "degree") if is_call(node, "bs") else ("df", "knots")
        given = dict(zip(names, node.args[1:], strict=False))
        given |= {str(each.arg): each.value for each in node.keywords if each.arg in names}
        values: dict[str, Any] = {name: self._evaluate(each) for name, each in given.items()}
        knots = values.pop("knots", None)
        sizes = (*values.values(), len(knots) if is_sequence(knots) else 1)
        return max(int(size) for size in sizes if isinstance(size, Integral))

    def _no_variable(self, factor: Factor) -> BksensError:
        for node in ast.walk(ast.parse(factor.code)):
            value = look_up(self.env, node.id) if isinstance(node, ast.Name) else None
            if is_sequence(value) and len(value) != len(self.table) > 0:  # type: ignore[arg-type]
                return BksensError(
                    f"{ast.unparse(node)!r} in the formula is not a column of the data, and the "
                    f"variable of that name does not have its {len(self.table):,} rows. "
                    + suggestion(ast.unparse(node), self.table.names)
                )
        return self.unknown(factor.subject or factor.name)

    def _uses_data(self, root: ast.AST, code: str) -> bool:
        return any(column_name(node, code) in self.table for node in ast.walk(root))

    def _evaluate(self, node: ast.AST) -> Any:
        try:
            return self.env.eval(ast.unparse(node))
        except Exception:  # reported when the whole term is evaluated
            return UNDEFINED

    def _adopt(self, name: str, value: Any) -> str | None:
        if name in self.outside:
            return name
        if not is_sequence(value) or len(value) != len(self.table):
            return None
        self.table.check_rows(value, repr(name))
        variable = _copy_of(value, name)
        label = label_of(value)
        if label in self.table and _same(variable.columns[0], self.table.column(label)):
            return label  # data.m is m, so that the check on the other terms sees it
        if name in self.table:
            raise BksensError(
                f'{name!r} in the formula is ambiguous. For the column write Q("{name}").'
            )
        self.outside[name] = variable
        return name


def _copy_of(value: Any, name: str) -> Variable:
    parts = split_columns(value, repr(name), len(value))
    single = len(parts) == 1 and parts[0][1] is value
    columns = [
        read_column(part, name if single else f"{name}[{j}]") for j, (_, part) in enumerate(parts)
    ]
    return Variable(
        tuple(replace(column, values=column.values.copy()) for column in columns),
        "column" if single else "array" if table_columns(value) is None else "frame",
        tuple(label for label, _ in parts),
    )


def _same(one: Column, other: Column) -> bool:
    same_kind = (one.kind, one.levels) == (other.kind, other.levels)
    return same_kind and np.array_equal(one.floats(), other.floats(), equal_nan=True)


class _Rewriter(ast.NodeTransformer):
    """Puts a placeholder in the place of each variable of one expression."""

    def __init__(self, binder: Binder, code: str) -> None:
        self.binder, self.code = binder, code
        self.slots: dict[str, Slot] = {}
        self.parents: list[ast.AST] = []

    def visit(self, node: ast.AST) -> ast.AST:
        parent = self.parents[-1] if self.parents else None
        called = isinstance(parent, ast.Call) and parent.func is node
        name = column_name(node, self.code)
        setting = name not in self.binder.table and is_setting(node, parent)
        if not (called or setting or self._is_module(node, parent)):
            variable = self.binder.variable_at(node, self.code)
            if variable is not None:
                placeholder = f"_variable_{len(self.slots)}"
                self.slots[placeholder] = self._slot(variable, node, parent)
                return ast.Name(placeholder, ast.Load())
        if name is not None:
            self._keep(node, name, called)
            return node
        self.parents.append(node)
        self.generic_visit(node)
        self.parents.pop()
        return node

    def _slot(self, variable: str, node: ast.AST, parent: ast.AST | None) -> Slot:
        use, outside = use_of(node, parent), self.binder.outside.get(variable)
        if use == "other" and outside is not None and outside.form == "frame":
            # Which of its columns f(data) reads is unknown, so none of them may drop a row.
            return Slot(variable, "table", handles_missing=True)
        return Slot(variable, use, handles_missing(parent))

    def _is_module(self, node: ast.AST, parent: ast.AST | None) -> bool:
        """A column named np does not hide np.log."""
        if not (isinstance(node, ast.Name) and isinstance(parent, ast.Attribute)):
            return False
        value = look_up(self.binder.env, node.id)
        return isinstance(value, ModuleType) and hasattr(value, parent.attr)

    def _keep(self, node: ast.AST, name: str, called: bool) -> None:
        if not isinstance(node, ast.Name):
            raise self.binder.unknown(name)
        value = look_up(self.binder.env, node.id, called=called)
        if value is UNDEFINED and called:
            meant = _FROM_R.get(name, f"np.{name}" if hasattr(np, name) else "")
            hint = f" Did you mean {meant}?" if meant else ""
            raise BksensError(
                f"The function {name!r} in the formula is not defined. Define or import it where "
                f"the model is built, or pass it in eval_env.{hint}"
            )
        if value is UNDEFINED:
            raise self.binder.unknown(name)
        self.binder.namespace.add(node.id, value)
