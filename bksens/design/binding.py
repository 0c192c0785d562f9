"""Find the variables in a formula's expressions, so that rows can be chosen before evaluating."""

from __future__ import annotations

import ast
import builtins
import contextlib
import copy
import importlib
import math
import pickle
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from numbers import Integral
from types import ModuleType
from typing import Any, Literal

import numpy as np
import patsy.builtins
from patsy import EvalEnvironment

from bksens import limits
from bksens.data.columns import (
    Column,
    is_sequence,
    label_of,
    read_column,
    split_columns,
    table_columns,
)
from bksens.data.table import Dataset
from bksens.design.syntax import Factor, column_name, is_call
from bksens.errors import BksensError, option, suggestion

_PROVIDED = {name: getattr(patsy.builtins, name) for name in patsy.builtins.__all__} | {"np": np}
UNDEFINED = object()
# The use decides the type in which a variable is handed to the expression.
Use = Literal["whole", "factor", "label", "number", "table", "time", "other"]
_LOOKUP_METHODS = {"map", "isin", "replace"}
_LABEL_METHODS = {"astype", "eq", "ne", *_LOOKUP_METHODS}
_MISSING_HANDLERS = {"fillna", "isna", "isnull", "notna", "notnull", "isnan", "nan_to_num"}
_SETTINGS = {"levels", "knots", "bins", "labels", "contrast"}
# np.poly exists, but is no polynomial basis.
_FROM_R = {"factor": "C()", "poly": "x + I(x**2)"}
# What R writes in a formula, and is an argument here.
_ARGUMENTS = {
    "Surv": f"Put the time alone on the left, and pass {option('link', 'cox')} or "
    f"{option('link', 'weibull')}, with {option('event')} and any {option('entry')}.",
    "offset": f"Take it out, and pass what is inside it as {option('offset')}, with "
    f"{option('link', 'log')}.",
}


def capture_environment(eval_env: Any = 0) -> EvalEnvironment:
    """The namespace for a formula. 0 is the caller of the function that calls this one."""
    if isinstance(eval_env, EvalEnvironment):
        return eval_env
    if isinstance(eval_env, Mapping):
        return EvalEnvironment([eval_env])
    if isinstance(eval_env, Integral) and int(eval_env) == -1:  # statsmodels' clean namespace
        return EvalEnvironment([{}])
    if isinstance(eval_env, Integral) and int(eval_env) >= 0:
        with contextlib.suppress(ValueError, AttributeError):
            return EvalEnvironment.capture(int(eval_env), reference=2)
    raise BksensError(
        "eval_env must be a depth within the call stack (0 is the caller), a dict of names or a "
        f"patsy.EvalEnvironment, not {eval_env!r}."
    )


def look_up(env: EvalEnvironment, name: str, *, called: bool = False) -> Any:
    """The value of a name, or UNDEFINED. A matrix named C does not hide the function C()."""
    value = env.namespace.get(name, UNDEFINED)
    if value is not UNDEFINED and (callable(value) or not called):
        return value
    return _PROVIDED.get(name, getattr(builtins, name, value))


class Namespace:
    """The functions and constants that a formula used.

    Each is pickled apart and loaded only for a rebuild, so that a lambda, or a function that the
    receiving process lacks, does not stop a model from being pickled.
    """

    def __init__(self) -> None:
        self._values: dict[str, Any] = {}
        self._packed: dict[str, str | bytes | None] = {}

    def add(self, name: str, value: Any) -> None:
        if not callable(value) and not isinstance(value, ModuleType):
            with contextlib.suppress(Exception):  # what cannot be copied is shared
                value = copy.deepcopy(value)
        self._values[name] = value

    def environment(self) -> EvalEnvironment:
        unpacked = {name: _unpack(name, packed) for name, packed in self._packed.items()}
        return EvalEnvironment([self._values | unpacked])

    def has_user_code(self) -> bool:
        provided = all(value is _PROVIDED.get(name) for name, value in self._values.items())
        return not provided or any(packed != "" for packed in self._packed.values())

    def __deepcopy__(self, memo: dict[int, Any]) -> Namespace:
        return self

    def __getstate__(self) -> dict[str, Any]:
        packed = {name: _pack(name, value) for name, value in self._values.items()}
        return {"_values": {}, "_packed": self._packed | packed}

    def for_workers(self) -> Namespace:
        """The same names, with which even a notebook's own functions reach another process."""
        twin = _Whole()
        twin._values, twin._packed = self._values, self._packed
        return twin


class _Whole(Namespace):
    def __getstate__(self) -> dict[str, Any]:
        import cloudpickle  # Only Dask pickles this, and it comes with Dask.

        packed = {name: _pack(name, each, cloudpickle) for name, each in self._values.items()}
        return {"_values": {}, "_packed": self._packed | packed}


def _pack(name: str, value: Any, pickler: ModuleType = pickle) -> str | bytes | None:
    """A module's name, a pickle, or None for what has neither. "" is a provided name."""
    if value is _PROVIDED.get(name, UNDEFINED):
        return ""
    if isinstance(value, ModuleType):
        return value.__name__
    try:
        return bytes(pickler.dumps(value))
    except Exception:
        return None


def _unpack(name: str, packed: str | bytes | None) -> Any:
    with contextlib.suppress(Exception):
        if isinstance(packed, bytes):
            return pickle.loads(packed)
        if packed is not None:
            return importlib.import_module(packed) if packed else _PROVIDED[name]
    raise BksensError(
        f"The formula must be evaluated again, on other rows or values, but {name!r} in it did not "
        "survive pickling. Build the model again from the data."
    )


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


def used_as_numbers(expressions: Iterable[Expression]) -> set[str]:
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
        if called and name in _ARGUMENTS and not callable(value):
            raise BksensError(f"A formula has no {name}() here. {_ARGUMENTS[name]}")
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
