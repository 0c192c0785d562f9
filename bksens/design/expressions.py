"""A formula's expressions once their variables are known, and what each does with them."""

from __future__ import annotations

import ast
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any, Literal

from bksens.design.columns import Column
from bksens.design.syntax import is_call

# The use decides the type in which a variable is handed to the expression.
Use = Literal["whole", "factor", "label", "number", "table", "time", "other"]
_LOOKUP_METHODS = {"map", "isin", "replace"}
_LABEL_METHODS = {"astype", "eq", "ne", *_LOOKUP_METHODS}
_MISSING_HANDLERS = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}
_SETTINGS = {"levels", "knots", "bins", "labels", "contrast"}


@dataclass(frozen=True)
class Variable:
    """A column of the data, or a column, 2-D array or frame from the caller's namespace."""

    columns: tuple[Column, ...]
    form: Literal["column", "array", "frame"]
    labels: tuple[Any, ...] = ()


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

    @classmethod
    def plain(cls, name: str) -> Expression:
        return cls(name, "variable", {"variable": Slot(name, "whole", handles_missing=False)})

    @property
    def variables(self) -> frozenset[str]:
        return frozenset(slot.variable for slot in self.slots.values())

    @property
    def use(self) -> Use:
        """What the expression does with its variable, if it has just one, once."""
        slot, *others = self.slots.values()
        if slot.use == "factor" and not self.code.startswith("C(_variable_0"):
            return "other"
        return "other" if others else slot.use

    @property
    def needs_complete(self) -> frozenset[str]:
        """The variables whose missing values the expression does not deal with itself."""
        return self.variables - {s.variable for s in self.slots.values() if s.handles_missing}


def as_they_stand(expressions: Iterable[Expression]) -> set[str]:
    """The variables whose values enter the model. In a factor or a recode, 99 is just a label."""
    slots = (slot for each in expressions for slot in each.slots.values())
    return {slot.variable for slot in slots if slot.use not in ("factor", "label", "table")}


def use_of(node: ast.AST, parent: ast.AST | None) -> Use:
    if isinstance(parent, ast.Expression):
        return "whole"
    if is_call(parent, "C"):
        return "factor"
    if isinstance(parent, ast.Call) and ast.unparse(parent.func).startswith("np."):
        return "number"
    if isinstance(parent, ast.Attribute) and parent.attr == "dt":
        return "time"
    if isinstance(parent, ast.Attribute):
        return "label" if parent.attr in _LABEL_METHODS else "other"
    if isinstance(parent, ast.Subscript):
        return "label" if parent.slice is node else "other"
    if isinstance(parent, ast.BinOp | ast.UnaryOp):
        return "label" if isinstance(parent.op, ast.BitAnd | ast.BitOr | ast.Invert) else "number"
    if isinstance(parent, ast.Compare):
        sides = [getattr(side, "value", None) for side in (parent.left, *parent.comparators)]
        ordering = not isinstance(parent.ops[0], ast.Eq | ast.NotEq)
        return "number" if ordering or any(type(s) in (int, float) for s in sides) else "label"
    return "other"


def handles_missing(parent: ast.AST | None) -> bool:
    """Whether the parent is as in ``x.fillna(0)`` or ``np.isnan(x)``."""
    function = parent.func if isinstance(parent, ast.Call) else parent
    return getattr(function, "attr", getattr(function, "id", None)) in _MISSING_HANDLERS


def is_setting(node: ast.AST, parent: ast.AST | None) -> bool:
    """Whether a node is a list of levels or the like, however many entries it has."""
    if isinstance(parent, ast.Call) and getattr(parent.func, "attr", None) in _LOOKUP_METHODS:
        return node is parent.args[-1] if parent.args else False
    return isinstance(parent, ast.keyword) and parent.arg in _SETTINGS
