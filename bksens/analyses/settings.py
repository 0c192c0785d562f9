"""Arguments that may be lists: check them, and lay the answers out with a row for each setting."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bksens.arguments import flag, one_of, whole_number
from bksens.bounds.region import Solver
from bksens.errors import BksensError, option, quoted, suggestion
from bksens.limits import MAX_SETTINGS
from bksens.linalg import Array

_ABOVE_ZERO = math.nextafter(0, 1)
Columns = dict[str, Any]


@dataclass(frozen=True)
class Range:
    """The finite values from ``low`` and below ``high``, and how to tell them to the user."""

    low: float
    high: float
    meaning: str


R2 = Range(0, 1, "a bound on a partial R², at least 0 and below 1 (5% is 0.05)")
R2_OR_ALL = Range(0, math.nextafter(1, 2), "a bound on a partial R², from 0 to 1 (5% is 0.05)")
CORRELATION = Range(math.nextafter(-1, 0), 1, "a correlation, strictly between -1 and 1")
CORRELATION_BOUND = Range(0, 1, "a bound on the size of a correlation, at least 0 and below 1")
MULTIPLE = Range(0, math.inf, "a finite multiple of a covariate's strength, at least 0")
SHARE = Range(0, math.inf, "the share of the estimate to explain away, at least 0 (1 is all of it)")
NUMBER = Range(-math.inf, math.inf, "a finite number")


@dataclass(frozen=True)
class Argument:
    """(settings, ...) values, and whether the user gave a list of them."""

    values: Array
    listed: bool


@dataclass(frozen=True)
class Settings:
    """Each argument's values, all with ``count`` in front."""

    values: dict[str, Array]
    count: int
    listed: bool

    def stacked(self, *names: str) -> Array:
        """(count, names), with NaN for an argument that was not given."""
        return np.column_stack([self.values.get(n, np.full(self.count, np.nan)) for n in names])


def numbers(name: str, value: Any, allowed: Range) -> Array:
    try:
        given = np.asarray(list(value) if isinstance(value, Iterator) else value)
        if given.dtype.kind not in "iufO":
            raise TypeError
        array = given.astype(float)
    except (TypeError, ValueError):
        raise BksensError(
            f"{option(name, value)} is not a number or a regular list of numbers. It is "
            f"{allowed.meaning}."
        ) from None
    if not array.size:
        raise BksensError(f"{name} is an empty list. Give at least one value.")
    wrong = ~(np.isfinite(array) & (array >= allowed.low) & (array < allowed.high))
    if wrong.any():
        raise BksensError(
            f"{name} has the value {array[wrong][0]:g}. It must be {allowed.meaning}."
        )
    return array


def argument(name: str, value: Any, allowed: Range, shape: tuple[int, ...] = ()) -> Argument:
    """One value of the given shape, or a list of them."""
    if value is None:
        raise BksensError(f"{name} is needed. It is {allowed.meaning}.")
    array = numbers(name, value, allowed)
    if array.shape == shape:
        return Argument(array[None], False)
    if array.shape[1:] == shape:
        return Argument(array, True)
    wanted = f"an array of shape {shape}" if shape else "a number"
    raise BksensError(f"{name} has shape {array.shape}. Give {wanted}, or a list of those.")


def vector(
    name: str, value: Any, allowed: Range, labels: Sequence[str], shape: tuple[int, ...] = ()
) -> Argument:
    """An entry for each label, in order or by name. With one label, the entry alone will do."""
    if isinstance(value, Mapping) or _is_labelled_series(value):
        return argument(name, _in_order(name, value, labels), allowed, (len(labels), *shape))
    if isinstance(value, list | tuple):
        by_name = [isinstance(each, Mapping) or _is_labelled_series(each) for each in value]
        value = [
            _in_order(name, each, labels) if named else each
            for each, named in zip(value, by_name, strict=True)
        ]
    elif isinstance(value, pd.DataFrame) and not shape:
        value = [_in_order(name, row, labels) for _, row in value.iterrows()]
    if value is not None:
        value = numbers(name, value, allowed)
        if len(labels) == 1 and value.ndim <= 1:
            value = value[None] if shape else value[..., None]
        if value.shape[-1 - len(shape) :] != (len(labels), *shape):
            entry = f"a row of {shape[0]}, one for each confounder," if shape else "one value"
            raise BksensError(
                f"{name} has shape {value.shape}. Give {entry} for each of the {len(labels)}: "
                f"{quoted(labels)}. For several settings, give a list of those."
            )
    return argument(name, value, allowed, (len(labels), *shape))


def _is_labelled_series(value: Any) -> bool:
    return isinstance(value, pd.Series) and not pd.api.types.is_integer_dtype(value.index)


def _in_order(name: str, by_label: Any, labels: Sequence[str]) -> list[Any]:
    for label in dict(by_label):
        if label not in labels:
            raise BksensError(f"{name} names {label!r}, unknown here. {suggestion(label, labels)}")
    if absent := [label for label in labels if label not in by_label]:
        raise BksensError(f"{name} has no value for {quoted(absent)}. Give one, if only 0.")
    return [by_label[label] for label in labels]


def broadcast(arguments: Mapping[str, Argument], grid: bool) -> Settings:
    """Pair the lists up, or with ``grid`` take every combination, the last varying fastest."""
    lengths = {name: len(each.values) for name, each in arguments.items()}
    count = math.prod(lengths.values()) if flag("grid", grid) else max(lengths.values(), default=1)
    if count > MAX_SETTINGS:
        raise BksensError(f"These lists make {count:,} settings. Give at most {MAX_SETTINGS:,}.")
    if not grid and set(lengths.values()) - {1, count}:
        sizes = ", ".join(f"{name} has {size}" for name, size in lengths.items() if size > 1)
        raise BksensError(
            f"The lists differ in length: {sizes}. Make them equally long, or pass grid=True for "
            f"every combination."
        )
    rows = np.arange(count)
    picks = (
        np.unravel_index(rows, tuple(lengths.values()))
        if grid and lengths
        else [rows % length for length in lengths.values()]
    )
    values = {name: arguments[name].values[pick] for name, pick in zip(lengths, picks, strict=True)}
    return Settings(values, count, any(each.listed for each in arguments.values()))


def on_exposure(name: str, value: Any, randomized: bool, nothing: Any = 0.0) -> Any:
    """The confounding of the exposure, which only a randomized model may leave out."""
    if value is None and not randomized:
        raise BksensError(
            f"{name} is needed, because the exposure is not randomized. Give {name}, or build the "
            f"model with randomized=True if nothing confounds the exposure."
        )
    return nothing if value is None else value


def solver_from(solver: Any) -> Solver:
    return one_of("solver", "auto" if solver is None else solver, ("auto", "multipliers", "sdp"))


def is_single(n_confounders: Any) -> bool:
    """Whether one confounder is meant. Two can do all that any number can."""
    return n_confounders is not None and whole_number("n_confounders", n_confounders, 1) == 1


R2_AXIS = Range(_ABOVE_ZERO, 1, "the end of an axis of partial R², above 0 and below 1")
MULTIPLE_AXIS = Range(_ABOVE_ZERO, math.inf, "the end of an axis of multiples, above 0")


def one_number(name: str, value: Any, allowed: Range) -> float:
    given = argument(name, value, allowed)
    if given.listed:
        raise BksensError(f"{name} is a list, and this plot shows one value. Give one number.")
    return float(given.values[0])


def only_one(name: str, count: int, noun: str, choices: Sequence[str] = ()) -> None:
    if count != 1:
        raise BksensError(
            f"{name} has {count} {noun}s, and this plot shows one. Draw a plot for each"
            f"{' of ' + quoted(choices) if choices else ''}."
        )


def held_bounds(given: Mapping[str, Any], randomized: bool) -> dict[str, float]:
    """The bounds that are not None. A randomized exposure's is 0 unless it is given."""
    held = {name: one_number(name, v, R2) for name, v in given.items() if v is not None}
    return {"rho_a": 0.0} | held if randomized else held


def by_effect(rows: Mapping[str, Columns], count: int, listed: bool) -> pd.DataFrame:
    """One row for each effect and setting. A column is one value, or one for each setting."""
    names = next(iter(rows.values()))
    data = {
        name: np.concatenate([np.broadcast_to(each[name], count) for each in rows.values()])
        for name in names
    }
    if not listed:
        return pd.DataFrame(data, index=pd.Index(list(rows), name="effect"))
    return pd.DataFrame(data, index=by_effect_and("setting", list(rows), np.arange(count)))


def by_effect_and(name: str, labels: list[str], values: Any) -> pd.MultiIndex:
    """Levels in the order given keep the index sorted, so that .loc["direct", 0] does not warn."""
    codes = np.divmod(np.arange(len(labels) * len(values)), len(values))
    return pd.MultiIndex([labels, values], codes, names=["effect", name])


def spread(name: str, values: Array, labels: Sequence[str] | None = None) -> Columns:
    """A column for each entry of (settings, ...) values, whose first axis may have labels."""
    if values[0].size == 1:
        return {name: values.ravel()}
    columns = {}
    for index in np.ndindex(values.shape[1:]):
        first = index[0] if labels is None else labels[index[0]]
        columns[f"{name}[{','.join(map(str, (first, *index[1:])))}]"] = values[:, *index]
    return columns
