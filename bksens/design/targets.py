"""An exposure, mediator or outcome -> numbers, or a factor whose reference level comes first."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from bksens.data.columns import Column, is_sequence
from bksens.data.screening import (
    find_level,
    in_numeric_order,
    refuse_misread,
    warn_of_guessed_order,
    warn_of_labelled_codes,
)
from bksens.design.coding import contrast_of
from bksens.design.evaluation import Value
from bksens.errors import BksensError, DataWarning, option, quoted, warn
from bksens.files.cells import text_of
from bksens.linalg import Flags, Positions

# A number with more distinct values than this is more likely a measurement than a code for arms.
_MOST_CODES = 5
_UNTREATED = re.compile(
    r"[\W\d_]*((active|attention|passive|wait.?list).)?"
    r"(placebo|control|ctrl|sham|untreated|unexposed|no.treatment|usual.care|wait.?list)s?"
    r"(.(arm|condition|group))?[\W\d_]*",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Arms:
    """The levels of the exposure that the user picked, if any."""

    treated: Any = None
    control: Any = None

    @property
    def picked(self) -> bool:
        return self.treated is not None or self.control is not None

    def others(self, exposure: Column, counts: Positions | None = None) -> Flags | None:
        """The rows in no arm that was picked. A row with no exposure is missing, not in another.

        ``counts`` says how many rows each stands for, where that is not 1.
        """
        if self.treated is None or self.control is None:
            return None
        factor = exposure.as_factor()
        measured = exposure.kind == "number" and len(factor.levels) > _MOST_CODES
        remedies = self.remedies_for_a_measurement()
        try:
            others = ~np.isin(factor.values, self.codes(factor, "in the data"))
        except BksensError as error:
            raise BksensError(error.message.marked + (f" {remedies}" if measured else "")) from None
        if measured and others.any():
            counts = np.ones(len(others), np.intp) if counts is None else counts
            warn(
                f"{option('treated', self.treated)} and {option('control', self.control)} keep "
                f"only the {counts[~others].sum():,} of {counts.sum():,} rows where "
                f"{factor.name!r} has exactly those of its {len(factor.levels):,} values. "
                + remedies,
                DataWarning,
            )
        return others if factor.missing is None else others & ~factor.missing

    def remedies_for_a_measurement(self) -> str:
        return (
            f"To compare two values using every row, leave out {option('treated')} and "
            f"{option('control')}, and use {contrast_option(self.treated, self.control)}. If the "
            f"values are arms, use {option('factors', python='a categorical column')}."
        )

    def codes(self, factor: Column, where: str) -> list[int]:
        """The control's code, then the treated arms'. Those not picked are the other levels."""
        wanted = [] if self.treated is None else as_list(self.treated, factor.levels)
        treated = [find_level(factor, "treated", each, where) for each in wanted]
        rest = [code for code in range(len(factor.levels)) if code not in treated]
        if self.control is None and len(rest) != 1:
            raise BksensError(
                f"The exposure {factor.name!r} has the levels {_listed(factor)}. Give both "
                f"{option('treated')} and {option('control')} to say which to compare."
            )
        control = (
            rest[0] if self.control is None else find_level(factor, "control", self.control, where)
        )
        if control in treated:
            raise BksensError(
                f"{option('treated')} and {option('control')} are both {self.control!r}. Pick two "
                f"different levels of {factor.name!r}."
            )
        return [control, *dict.fromkeys(treated or [code for code in rest if code != control])]


def as_list(treated: Any, levels: tuple[Any, ...]) -> list[Any]:
    """One treated level or several. A tuple is one where the levels are tuples."""
    if not is_sequence(treated) or (isinstance(treated, tuple) and treated in levels):
        return [treated]
    if not len(treated):
        raise BksensError(f"{option('treated')} is empty. Give a level, or a list of levels.")
    return list(treated)


def contrast_option(treated: Any, control: Any) -> str:
    if treated is None or control is None:
        return option("contrast", python="res.at(treated=..., control=...)")
    python = f"res.at(treated={treated!r}, control={control!r})"
    return option("contrast", [treated, control], python=python)


def code_target(value: Value, name: str, role: str, arms: Arms | None) -> Column:
    """Code a complete value. ``arms`` is None in a single regression."""
    if len(value) != 1 and role == "mediator":
        raise curved_mediator(name, f"makes {len(value)} columns")
    if len(value) != 1:
        remedy = "Use one column or one transform of it."
        if arms is not None and role == "exposure":
            remedy = f"Give the variable inside it as {option('exposure')}."
        raise BksensError(
            f"The {role} {name!r} makes {len(value)} columns, but must be one. {remedy}"
        )
    (column,) = value
    arms, is_mediator = (arms, False) if role == "exposure" else (None, role == "mediator")
    if arms is not None and arms.picked:
        return _picked_arms(column, arms)
    if column.kind == "number":
        if column.values.min() == column.values.max():
            raise _constant_error(role, name, column.values[0].item())
        if role == "exposure":
            warn_of_labelled_codes(column, role)
        return column
    refuse_misread(column)
    factor = in_numeric_order(column.as_factor())
    if len(factor.levels) == 1:
        raise _constant_error(role, name, factor.levels[0])
    has_reference = factor.contrast is not None
    if len(factor.levels) > 2 and not (is_mediator or (arms is not None and has_reference)):
        remedy = "Give it as numbers, or as two levels."
        if arms is not None:
            remedy = (
                f"Give {option('control')} to compare every arm with that one. Add "
                f"{option('treated')} to keep just some arms."
            )
        raise BksensError(
            f"The {role} {name!r} has {len(factor.levels)} levels: {_listed(factor)}. {remedy}"
        )
    if has_reference:
        return _with_reference_first(factor)
    warn_of_guessed_order(factor, is_arm=arms is not None)
    if arms is not None:
        _warn_of_swapped_arms(factor)
    return factor


def coding_of(target: Column) -> tuple[str, str] | None:
    """The levels that count as 0 and as 1, if there are just two."""
    if target.levels:
        zero, one, *more = map(text_of, target.levels)
        return None if more else (zero, one)
    numbers = target.values
    binary = numbers[0] in (0, 1) and ((numbers == 0) | (numbers == 1)).all()
    return ("0", "1") if binary else None


def _picked_arms(column: Column, arms: Arms) -> Column:
    factor = in_numeric_order(column.as_factor())
    one_picked = arms.treated is None or arms.control is None
    if one_picked and column.kind == "number" and len(factor.levels) > _MOST_CODES:
        raise BksensError(
            f"The exposure {factor.name!r} has {len(factor.levels):,} values, too many to take "
            f"each for an arm. {arms.remedies_for_a_measurement()}"
        )
    codes = arms.codes(factor, "in the rows used")
    if len(codes) == 1:
        raise _constant_error("exposure", factor.name, factor.levels[0])
    if len(factor.levels) > len(codes):
        raise BksensError(
            f"{option('treated')} and {option('control')} cannot leave out other levels of "
            f"{factor.name!r}, because it is computed in the formula. Make it a column of the data."
        )
    if len(codes) > 2:
        refuse_misread(column)
    return _in_order(factor, codes)


def _with_reference_first(factor: Column) -> Column:
    """Follow ``C(a, Treatment("b"))``."""
    coding = contrast_of(factor).matrix
    order = np.argsort(coding.any(axis=1), kind="stable")
    if not np.array_equal(coding[order], np.eye(len(order))[:, 1:]):
        raise BksensError(
            f"The term {factor.name!r} asks for a coding other than 0 and 1, which only a "
            "covariate can have. Remove the contrast, or give the variable as numbers."
        )
    return _in_order(factor, order.tolist())


def _in_order(factor: Column, codes: list[int]) -> Column:
    return replace(factor.with_levels(tuple(factor.levels[j] for j in codes)), contrast=None)


def _warn_of_swapped_arms(factor: Column) -> None:
    control, treated = factor.levels
    if _UNTREATED.fullmatch(str(treated)) and not _UNTREATED.fullmatch(str(control)):
        warn(
            f"{treated!r} comes second among the levels of {factor.name!r}, so it counts as the "
            f"treated arm, and every effect is that of {treated!r} against {control!r}. For the "
            f"reverse, pass {option('control', treated)}.",
            DataWarning,
        )


def _listed(factor: Column) -> str:
    return quoted(factor.levels, limit=20)


def _constant_error(role: str, name: str, value: Any) -> BksensError:
    return BksensError(
        f"The {role} {name!r} is constant: it is {value!r} in every row used. It must vary, so "
        "check the column, and which rows were left out."
    )


def curved_mediator(name: str, fault: str) -> BksensError:
    return BksensError(
        f"The mediator {name!r} {fault}, but the outcome must be linear in each mediator. Use one "
        f"transform of it, such as a log, and name that in {option('mediators')}. To allow any "
        f"shape, cut it into a few bands with pandas.qcut, and name that column."
    )
