"""Find the variables in a formula's expressions, so that rows can be chosen before evaluating."""

from __future__ import annotations

import ast
from dataclasses import dataclass, replace
from typing import Any, Literal

import pandas as pd
from patsy import EvalEnvironment

from bksens.design.columns import Column, read_column
from bksens.design.containers import is_sequence, split_columns, table_columns
from bksens.design.environment import UNDEFINED, Namespace, look_up
from bksens.design.syntax import Factor, column_name, is_call
from bksens.design.table import Table
from bksens.errors import BksensError, suggestion

# What an expression does with a variable, which decides the type that it is given.
Use = Literal["whole", "factor", "label", "number", "other"]
_LABEL_METHODS = {"astype", "map", "isin", "replace", "eq", "ne"}
_HANDLE_MISSING = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}
_NEVER_COLUMNS = {"levels", "knots", "bins", "labels", "contrast"}


@dataclass(frozen=True)
class Slot:
    """One place where an expression uses a variable."""

    variable: str
    use: Use
    handles_missing: bool


@dataclass(frozen=True)
class Expression:
    """A factor whose ``code`` has a placeholder in each of its slots."""

    name: str
    code: str
    slots: dict[str, Slot]

    @property
    def variables(self) -> frozenset[str]:
        return frozenset(slot.variable for slot in self.slots.values())

    @property
    def needs_complete(self) -> frozenset[str]:
        """The variables whose missing values the expression does not deal with itself."""
        return self.variables - {s.variable for s in self.slots.values() if s.handles_missing}


@dataclass(frozen=True)
class Outside:
    """A copy of a variable from the caller's namespace: a column, an array or a frame."""

    columns: tuple[Column, ...]
    form: Literal["column", "array", "frame"]
    labels: tuple[Any, ...] = ()


class Binder:
    """Binds the expressions of one formula, and keeps what they took from the caller."""

    def __init__(self, table: Table, env: EvalEnvironment) -> None:
        self.table, self.env = table, env
        self.namespace = Namespace()
        self.outside: dict[str, Outside] = {}

    def bind(self, factor: Factor) -> Expression:
        rewriter = _Rewriter(self, factor.code)
        tree = rewriter.visit(ast.parse(factor.code, mode="eval"))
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
            name = self._evaluate(node.args[0])  # type: ignore[attr-defined]
            return self.table.column(name).name
        if isinstance(node, ast.Attribute | ast.Subscript) and not self._uses_data(node, code):
            return self._adopt(ast.unparse(node), self._evaluate(node))
        return None

    def unknown(self, name: str) -> BksensError:
        dotted = [known for known in self.table.names if str(known).startswith(name + ".")]
        remedy = f'Write Q("{dotted[0]}").' if dotted else suggestion(name, self.table.names)
        return BksensError(f"{name!r} in the formula is not a column of the data. {remedy}")

    def _no_variable(self, factor: Factor) -> BksensError:
        for node in ast.walk(ast.parse(factor.code)):
            value = look_up(self.env, node.id) if isinstance(node, ast.Name) else None
            if is_sequence(value) and len(value) != len(self.table):  # type: ignore[arg-type]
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
        if name in self.table:
            raise BksensError(
                f'{name!r} in the formula is ambiguous. For the column write Q("{name}").'
            )
        self.table.check_rows(value, repr(name))
        parts = split_columns(value, repr(name), len(self.table))
        is_table = table_columns(value) is not None
        single = len(parts) == 1 and parts[0][1] is value
        columns = [
            read_column(part, name if single else f"{name}[{j}]")
            for j, (_, part) in enumerate(parts)
        ]
        self.outside[name] = Outside(
            tuple(replace(column, values=column.values.copy()) for column in columns),
            "column" if single else "frame" if is_table else "array",
            tuple(label for label, _ in parts),
        )
        return name


class _Rewriter(ast.NodeTransformer):
    def __init__(self, binder: Binder, code: str) -> None:
        self.binder, self.code = binder, code
        self.slots: dict[str, Slot] = {}
        self.parents: list[ast.AST] = []

    def visit(self, node: ast.AST) -> ast.AST:
        parent = self.parents[-1] if self.parents else None
        called = isinstance(parent, ast.Call) and parent.func is node
        setting = any(getattr(above, "arg", None) in _NEVER_COLUMNS for above in self.parents[-1:])
        if not called and not setting and not self._is_module_prefix(node, parent):
            variable = self.binder.variable_at(node, self.code)
            if variable is not None:
                placeholder = f"_variable_{len(self.slots)}"
                self.slots[placeholder] = Slot(
                    variable, _use(node, parent), _handles_missing(parent)
                )
                return ast.Name(placeholder, ast.Load())
        name = column_name(node, self.code)
        if name is not None:
            self._keep(node, name, called)
            return node
        self.parents.append(node)
        self.generic_visit(node)
        self.parents.pop()
        return node

    def _is_module_prefix(self, node: ast.AST, parent: ast.AST | None) -> bool:
        """A column named np does not hide np.log."""
        if not (isinstance(node, ast.Name) and isinstance(parent, ast.Attribute)):
            return False
        value = look_up(self.binder.env, node.id)
        return isinstance(value, type(pd)) and hasattr(value, parent.attr)

    def _keep(self, node: ast.AST, name: str, called: bool) -> None:
        identifier = getattr(node, "id", None)
        value = (
            UNDEFINED if identifier is None else look_up(self.binder.env, identifier, called=called)
        )
        if value is UNDEFINED and called:
            hint = (
                f" Did you mean np.{name}?" if hasattr(look_up(self.binder.env, "np"), name) else ""
            )
            raise BksensError(
                f"The function {name!r} in the formula is not defined. Define or import it where "
                f"the model is built, or pass it in eval_env.{hint}"
            )
        if value is UNDEFINED:
            raise self.binder.unknown(name)
        self.binder.namespace.add(str(identifier), value)


def _use(node: ast.AST, parent: ast.AST | None) -> Use:
    if isinstance(parent, ast.Expression):
        return "whole"
    if is_call(parent, "C"):
        return "factor"
    if isinstance(parent, ast.Attribute):
        return "label" if parent.attr in _LABEL_METHODS else "other"
    if isinstance(parent, ast.Subscript):
        return "label" if parent.slice is node else "other"
    if isinstance(parent, ast.BinOp | ast.UnaryOp):
        return "label" if isinstance(parent.op, ast.BitAnd | ast.BitOr | ast.Invert) else "number"
    if isinstance(parent, ast.Compare):
        sides = [getattr(side, "value", None) for side in (parent.left, *parent.comparators)]
        return "number" if any(type(side) in (int, float) for side in sides) else "label"
    return "other"


def _handles_missing(parent: ast.AST | None) -> bool:
    function = parent.func if isinstance(parent, ast.Call) else parent
    return getattr(function, "attr", getattr(function, "id", None)) in _HANDLE_MISSING
