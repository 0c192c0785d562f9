"""Variables whose value the user can state, their means and percentiles, and the terms' values.

A factor's *point* is a vector: its columns if it is numeric, and else the share of each level.
"""

from __future__ import annotations

import contextlib
import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from numpy.polynomial import Polynomial

from bksens import seed_constants
from bksens.data.columns import Column
from bksens.data.screening import find_level, in_numeric_order
from bksens.design.coding import Encoder, Piece, Values, picklable
from bksens.design.evaluation import Value
from bksens.errors import BksensError, DataWarning, option, warn
from bksens.linalg import Array, Positions

# PROCESS's values for probing a moderator.
SHARES = (0.16, 0.5, 0.84)
Points = dict[str, Array]
# A value is far outside the data once it lies this share of their range beyond them.
_FAR = 0.5
# With more labels than this, x is taken for an identifier, and x.map(...) is the variable.
_MOST_LABELS = 12


@dataclass(frozen=True)
class Distribution:
    """The distinct values in order; and for each, its rows' total, least and greatest weight."""

    values: Array
    totals: Array
    least: Array
    greatest: Array

    @classmethod
    def of(cls, numbers: Array, weights: Array | None = None) -> Distribution:
        if weights is None:
            ones = np.ones(len(numbers))
            return cls(np.sort(numbers), ones, ones, ones)._pooled()
        order = np.argsort(numbers)
        weights = weights[order]
        return cls(numbers[order], weights, weights, weights)._pooled()

    def merged(self, other: Distribution) -> Distribution:
        both = np.hstack([list(vars(self).values()), list(vars(other).values())])
        return Distribution(*both[:, np.argsort(both[0], kind="stable")])._pooled().binned()

    def percentiles(self) -> Array:
        """As in SPSS and PROCESS, the i-th of n values has the share i / (n + 1) below it."""
        return self.at_ranks(np.multiply(SHARES, self.totals.sum() + 1))

    def at_ranks(self, ranks: Array) -> Array:
        """The values at these ranks. With equal weights, the rows have the ranks 1 to n."""
        through = np.cumsum(self.totals)
        first = through - self.totals + (self.least + 1) / 2
        last = np.maximum(through - (self.greatest - 1) / 2, first)
        return np.interp(ranks, np.column_stack([first, last]).ravel(), np.repeat(self.values, 2))

    def _pooled(self) -> Distribution:
        starts = np.flatnonzero(np.r_[True, self.values[1:] != self.values[:-1]])
        return self._summed(starts, self.values[starts])

    def binned(self) -> Distribution:
        """A summary whose size does not grow with the rows, for data in partitions."""
        values, totals, bins = self.values, self.totals, seed_constants.BINS
        if len(values) <= 2 * bins:
            return self
        # The extremes stay as they are, and so does a value that reaches into the next bin.
        crosses = np.diff(np.floor(np.cumsum(totals) * (bins / totals.sum())), prepend=0) > 0
        crosses[[0, -1]] = True
        starts = np.flatnonzero(crosses | np.r_[True, crosses[:-1]])
        lowest = np.repeat(values[starts], np.diff(starts, append=len(values)))
        above = np.add.reduceat((values - lowest) * totals, starts)
        return self._summed(starts, values[starts] + above / np.add.reduceat(totals, starts))

    def _summed(self, starts: Positions, values: Array) -> Distribution:
        return Distribution(
            values,
            np.add.reduceat(self.totals, starts),
            np.minimum.reduceat(self.least, starts),
            np.maximum.reduceat(self.greatest, starts),
        )


@dataclass(frozen=True)
class Averages:
    """Weighted, over the rows that the columns hold. Those are ``copies`` imputations, stacked."""

    weights: Array | None = None
    copies: int = 1

    def point(self, value: Value) -> Array:
        """The mean of each numeric column, or the share of each level."""
        if value[0].kind == "number":
            return np.array([self._mean(column.values) for column in value])
        totals = np.bincount(value[0].values, self.weights, len(value[0].levels))
        return np.asarray(totals / totals.sum())

    def product(self, pieces: Sequence[Piece], values: Values) -> float:
        """The mean of a product of pieces."""
        return self._mean(np.prod([each.of(values[each.key]) for each in pieces], 0, dtype=float))

    def percentiles(self, column: Column) -> tuple[float, ...]:
        weights = None if self.weights is None else np.split(self.weights, self.copies)[0]
        imputations = np.split(column.floats(), self.copies)
        parts = [Distribution.of(each, weights).percentiles() for each in imputations]
        return tuple(np.mean(parts, axis=0).tolist())

    def _mean(self, numbers: Array) -> float:
        return float(np.average(np.ascontiguousarray(numbers, float), weights=self.weights))


def _point_in_row(value: Value, row: int) -> Array:
    return Averages().point(tuple(column.take(np.array([row])) for column in value))


@dataclass(frozen=True)
class Category:
    """A variable with levels. ``factor`` and ``values`` have one row for each of them."""

    name: str
    factor: Column
    values: dict[str, Value]

    @classmethod
    def of(cls, name: str, variable: Column, values: Values) -> Category:
        factor = replace(variable.as_factor(), name=name)
        first = np.zeros(len(factor.levels), dtype=np.intp)
        first[factor.values] = np.arange(len(factor.values))

        def by_level(column: Column) -> Column:
            if not np.array_equal(column.values[first][factor.values], column.values):
                raise _uses_other_rows(column.name, name)
            return replace(column.take(first), levels=picklable(column.levels), contrast=None)

        return cls(name, by_level(factor), {k: tuple(map(by_level, v)) for k, v in values.items()})

    def code(self, stated: Any, argument: str) -> int:
        return find_level(self.factor, argument, stated, "in the rows used")

    def points(self, code: int) -> Points:
        return {key: _point_in_row(value, code) for key, value in self.values.items()}

    def at(self, stated: Any, argument: str) -> Points:
        return self.points(self.code(stated, argument))


@dataclass(frozen=True)
class Transform:
    """One factor as a function of one number.

    It is evaluated beside the variable's two extremes. If their points then change, the factor
    depends on other rows, as ``I(w - w.mean())`` does, and only an exact polynomial can stand in.
    """

    key: str
    extremes: Column
    at_extremes: Array
    polynomials: tuple[Polynomial, ...]
    encoder: Encoder

    @classmethod
    def of(cls, key: str, variable: Column, value: Value, encoder: Encoder) -> Transform:
        rows = np.array([variable.values.argmin(), variable.values.argmax()])
        points = np.array([_point_in_row(value, row) for row in rows])
        return cls(key, variable.take(rows), points, _polynomials(variable, value), encoder)

    @property
    def is_linear(self) -> bool:
        return bool(self.polynomials) and self.polynomials[0].degree() == 1

    def at(self, number: float) -> Array:
        if number in (extremes := self.extremes.values.tolist()):
            return np.asarray(self.at_extremes[extremes.index(number)])
        try:
            if not self._row_by_row:
                raise self._error()
            return self._evaluated(number)
        except BksensError:
            if not self.polynomials:
                raise
        return np.array([polynomial(number) for polynomial in self.polynomials])

    @cached_property
    def _row_by_row(self) -> bool:
        return all(self._beside_extremes(end) is not None for end in self.extremes.floats())

    def _evaluated(self, number: float) -> Array:
        if (point := self._beside_extremes(number)) is None:
            raise self._error()
        return point

    def _beside_extremes(self, number: float) -> Array | None:
        whole = self.extremes.values.dtype.kind in "iu" and number % 1 == 0 and abs(number) < 2**53
        numbers = np.append(self.extremes.floats(), number).astype(np.int64 if whole else float)
        columns = {self.extremes.name: replace(self.extremes, values=numbers)}
        try:
            value = self.encoder.value(self.key, columns, pd.RangeIndex(3))
        except BksensError as error:
            raise BksensError(
                f"The term {self._name!r} has no value where {self.extremes.name!r} is {number:g}. "
                "Stay among the values of the data, or compute the term as a column of the data."
            ) from error
        points = np.array([_point_in_row(value, row) for row in range(3)])
        same = np.allclose(points[:2], self.at_extremes, rtol=1e-10, atol=0)
        return points[2] if same else None

    @property
    def _name(self) -> str:
        return self.encoder.evaluator.expressions[self.key].name

    def _error(self) -> BksensError:
        return _uses_other_rows(self._name, self.extremes.name)


@dataclass(frozen=True)
class Number:
    """A numeric variable. A factor with no transform is the number itself.

    ``labelled`` has as its levels the codes that an SPSS or Stata file gives labels to, if any.
    """

    name: str
    transforms: dict[str, Transform | None] = field(repr=False)
    mean: float = 0.0
    low: float = -math.inf
    high: float = math.inf
    two_valued: bool = False
    labelled: Column | None = field(default=None, repr=False)

    @classmethod
    def of(
        cls,
        name: str,
        variable: Column,
        transforms: dict[str, Transform | None],
        averages: Averages,
    ) -> Number:
        numbers = np.ascontiguousarray(variable.values, dtype=float)
        low, high = float(numbers.min()), float(numbers.max())
        two_valued = numbers[0] in (low, high) and ((numbers == low) | (numbers == high)).all()
        mean = float(averages.point((variable,))[0])
        codes = tuple(variable.value_labels)
        labelled = replace(variable, values=np.arange(len(codes)), levels=codes) if codes else None
        return cls(name, transforms, mean, low, high, bool(two_valued), labelled)

    def is_far(self, number: float) -> bool:
        return max(self.low - number, number - self.high) > _FAR * (self.high - self.low)

    def read(self, stated: Any, argument: str) -> float:
        try:
            number = float(stated) if np.ndim(stated) == 0 else math.nan
        except (TypeError, ValueError, OverflowError):
            number = math.nan
            if self.labelled is not None:
                code = find_level(self.labelled, argument, stated, "in the file")
                number = float(self.labelled.levels[code])
        if not math.isfinite(number):
            raise BksensError(
                f"{option(argument)} sets {self.name!r} to {stated!r}, but it is numeric. Give one "
                "finite number."
            )
        if self.is_far(number):
            warn(
                f"{self.name!r} is set to {number:g}, far outside its values in the data, which "
                f"run from {self.low:g} to {self.high:g}. The effects there rest on the model's "
                "form alone. Give values in the data's own units.",
                DataWarning,
            )
        return number

    def points(self, number: float) -> Points:
        pairs = self.transforms.items()
        return {key: each.at(number) if each else np.array([number]) for key, each in pairs}

    def step(self, number: float, shares: tuple[float, float], unit: float = 1.0) -> float:
        """The length of a step that runs between these shares of itself from the number.

        It is the unit, unless the formula has no value at its ends, as for the log of a share or a
        spline of a small dose. Then it is a power of ten that is short beside the data's range.
        """
        with contextlib.suppress(BksensError):
            return self._defined(number, shares, unit)
        longest = min(math.floor(math.log10((self.high - self.low) / 4)), -1)
        for power in range(longest, longest - 3, -1):
            with contextlib.suppress(BksensError):
                return self._defined(number, shares, 10.0**power)
        return self._defined(number, shares, 10.0 ** (longest - 3))

    def _defined(self, number: float, shares: tuple[float, float], length: float) -> float:
        for share in shares:
            self.points(number + share * length)
        return length

    def at(self, stated: Any, argument: str) -> Points:
        return self.points(self.read(stated, argument))


Input = Category | Number


def term_input(key: str, value: Value, averages: Averages) -> Input:
    """A factor of one column, stated in its own units."""
    (column,) = value
    if column.kind == "number":
        return Number.of(column.name, column, {key: None}, averages)
    return Category.of(column.name, column, {key: value})


def variable_input(variable: Column, values: Values, encoder: Encoder, averages: Averages) -> Input:
    """A complete variable, which passes through the factors in ``values``."""
    expressions = encoder.evaluator.expressions
    uses = {key: expressions[key].use for key in values}
    if variable.kind != "number" or set(uses.values()) == {"factor"}:
        if len(variable.levels) > _MOST_LABELS and {"whole", "factor"}.isdisjoint(uses.values()):
            raise BksensError(f"{variable.name!r} only looks values up, and is not to be set.")
        declared = [values[key][0] for key in values if uses[key] == "factor"]
        return Category.of(variable.name, in_numeric_order([*declared, variable][0]), values)
    transforms = {
        key: None if uses[key] == "whole" else Transform.of(key, variable, value, encoder)
        for key, value in values.items()
    }
    return Number.of(variable.name, variable, transforms, averages)


def _polynomials(variable: Column, value: Value) -> tuple[Polynomial, ...]:
    """For each column of a value, the polynomial of degree 3 or less that it is, if all are one."""
    numbers = variable.floats()
    rows = np.r_[numbers.argmin(), numbers.argmax(), : len(numbers) : 1 + len(numbers) // 2000]
    numbers = numbers[rows]
    distinct = len(np.unique(numbers))
    if value[0].kind != "number" or distinct < 2:
        return ()
    columns = [column.values[rows].astype(float) for column in value]
    for degree in range(1, max(2, min(4, distinct - 1))):
        # full=True keeps numpy from warning of a poor fit, which the next test rejects anyway.
        fits = [Polynomial.fit(numbers, column, degree, full=True)[0] for column in columns]
        pairs = zip(fits, columns, strict=True)
        if all(np.abs(each(numbers) - y).max() <= 1e-10 * np.ptp(y) for each, y in pairs):
            return tuple(fits)
    return ()


def _uses_other_rows(term: str, variable: str) -> BksensError:
    return BksensError(
        f"The term {term!r} depends on other rows than its own, so it has no value at a given "
        f"{variable!r}. Compute it as a column of the data."
    )
