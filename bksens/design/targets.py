"""An exposure, mediator or outcome -> one column of numbers, and what counts as 0 and 1."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bksens.design.columns import Column, Mask
from bksens.design.containers import is_sequence
from bksens.design.screening import in_numeric_order, refuse_misread
from bksens.errors import BksensError, quoted


@dataclass(frozen=True)
class Target:
    name: str
    values: NDArray[Any]
    coding: tuple[str, str] | None = None


@dataclass(frozen=True)
class Arms:
    """The levels of the exposure that the user picked, if any."""

    treated: Any = None
    control: Any = None

    @property
    def picked(self) -> bool:
        return self.treated is not None or self.control is not None

    def others(self, exposure: Column) -> Mask | None:
        """The rows in neither arm. A row with no exposure is missing, not in another arm."""
        if self.treated is None or self.control is None:
            return None
        factor = exposure.as_factor()
        control, treated = self.codes(factor, "in the data")
        others = (factor.values != control) & (factor.values != treated)
        return others if factor.missing is None else others & ~factor.missing

    def codes(self, factor: Column, where: str) -> tuple[int, int]:
        """The codes of the control and the treated level. Of two levels, one implies the other."""
        control = _find_level(factor, "control", self.control, where)
        treated = _find_level(factor, "treated", self.treated, where)
        if control == treated:
            raise BksensError(
                f"treated and control are both {self.treated!r}. Pick two different levels of "
                f"{factor.name!r}."
            )
        if control is not None and treated is not None:
            return control, treated
        if len(factor.levels) != 2:
            raise BksensError(
                f"The exposure {factor.name!r} has the levels {_listed(factor)}. Give both "
                "treated= and control= to say which two to compare."
            )
        return (0, 1) if treated == 1 or control == 0 else (1, 0)


def code_target(column: Column, role: str, arms: Arms | None = None) -> Target:
    """Code a complete column. ``arms`` is given for the exposure of a mediation model."""
    if arms is not None and arms.picked:
        return _code_arms(column.as_factor(), arms)
    if column.kind == "number":
        return _code_numbers(column, role)
    refuse_misread(column)
    factor = column.as_factor()
    if len(factor.levels) == 1:
        raise _constant_error(role, column.name, factor.levels[0])
    if len(factor.levels) > 2:
        remedy = (
            "Pick two with treated= and control=, or give it as numbers."
            if arms is not None
            else "Give it as numbers, or as two levels."
        )
        raise BksensError(
            f"The {role} {column.name!r} has {len(factor.levels)} levels: {_listed(factor)}. "
            + remedy
        )
    return _indicator(in_numeric_order(factor), 0, 1)


def _code_arms(factor: Column, arms: Arms) -> Target:
    control, treated = arms.codes(factor, "in the rows used")
    if len(factor.levels) > 2:
        raise BksensError(
            f"treated= and control= cannot leave out other levels of {factor.name!r}, because it "
            "is computed in the formula. Make it a column of the data."
        )
    return _indicator(factor, control, treated)


def _code_numbers(column: Column, role: str) -> Target:
    values = column.values
    low, high = values.min(), values.max()
    if low == high:
        raise _constant_error(role, column.name, low.item())
    binary = low == 0 and high == 1 and bool(((values == 0) | (values == 1)).all())
    return Target(column.name, values, ("0", "1") if binary else None)


def _indicator(factor: Column, zero: int, one: int) -> Target:
    coding = (_label(factor.levels[zero]), _label(factor.levels[one]))
    return Target(factor.name, factor.values == one, coding)


def _find_level(factor: Column, argument: str, wanted: Any, where: str) -> int | None:
    if wanted is None:
        return None
    if isinstance(wanted, set) or (is_sequence(wanted) and not isinstance(wanted, tuple)):
        raise BksensError(
            f"{argument}= takes one level of {factor.name!r}. To pool several, recode the column."
        )
    for code, level in enumerate(factor.levels):
        if (level == wanted) is True or (level == wanted) is np.True_:
            return code
    # The command line can only pass text.
    for code, level in enumerate(factor.levels):
        if str(wanted) in (str(level), _label(level)):
            return code
    raise BksensError(
        f"{argument}={wanted!r} is not a level of {factor.name!r} {where}. The levels there are "
        f"{_listed(factor)}."
    )


def _label(level: Any) -> str:
    """A missing value turns 1 into 1.0, which should not change the level's name."""
    return str(int(level)) if isinstance(level, float) and level.is_integer() else str(level)


def _listed(factor: Column) -> str:
    return quoted(factor.levels, limit=20)


def _constant_error(role: str, name: str, value: Any) -> BksensError:
    return BksensError(
        f"The {role} {name!r} is constant: it is {value!r} in every row used. It must vary, so "
        "check the column, and which rows were left out."
    )
