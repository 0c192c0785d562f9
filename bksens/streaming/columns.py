"""Summaries of each column, from which the design comes out as it would from all the rows.

The coding and the screening depend only on the levels that occur, on the extremes, and on whether
anything lies between them, so a few representative rows serve. Means and percentiles are summed.
"""

from __future__ import annotations

from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from bksens import limits
from bksens.data.columns import Column, in_label_order
from bksens.data.imputations import stack
from bksens.data.screening import MISSING_CODES
from bksens.data.table import snapshot
from bksens.design.binding import Expression, Variable
from bksens.design.coding import Piece, Values, picklable
from bksens.design.evaluation import Evaluator, Value
from bksens.design.inputs import Averages, Distribution
from bksens.errors import BksensError, suppressed
from bksens.files.arrow import Provenance
from bksens.files.cells import in_order
from bksens.linalg import Array, Positions
from bksens.streaming.passes import Part, Rows

# Rows sampled evenly, besides those kept for a level or an extreme.
_SPREAD = 64
# The labels kept of a variable that is only looked up or recoded, and makes no dummies itself.
_SOME_LEVELS = 100
_GOLDEN = 0.6180339887


@dataclass(frozen=True)
class RepresentativeRows:
    """A few rows of the variables that share expressions, with those expressions' values.

    Attributes
    ----------
    arms
        The expressions whose numbers are to be taken for levels.
    ranks
        The priority of each evenly sampled row, and infinity for a row kept for its value.
    """

    variables: dict[str, Column]
    values: dict[str, Value]
    arms: frozenset[str]
    ranks: Array

    @classmethod
    def of(
        cls, variables: dict[str, Column], values: dict[str, Value], arms: frozenset[str], turn: int
    ) -> RepresentativeRows:
        """``turn`` offsets each group's sample, so that no complete row leaves its partition."""
        size = len(next(iter(variables.values())).values)
        count = min(size, _SPREAD)
        spread = (np.arange(count) * size + int(turn * _GOLDEN % 1 * size)) // count
        ranks = (np.arange(count) * _GOLDEN % 1 + 0.5 / count) / size
        return cls(variables, values, arms, ranks)._thinned(spread, ranks)

    def merged(self, other: RepresentativeRows) -> RepresentativeRows:
        ranks = np.concatenate([self.ranks, other.ranks])
        variables = {name: _joined(c, other.variables[name]) for name, c in self.variables.items()}
        values = {key: _joined_values(each, other.values[key]) for key, each in self.values.items()}
        spread = np.argsort(ranks, kind="stable")[:_SPREAD]
        return RepresentativeRows(variables, values, self.arms, ranks)._thinned(
            spread, ranks[spread]
        )

    def evaluated(self, evaluator: Evaluator) -> dict[str, Value]:
        """The expressions' values, once each is seen to depend on its own row alone."""
        values, every = {}, np.arange(len(self.ranks))
        singles = np.concatenate(
            [_representative_rows(column, 3) for column in self.variables.values()]
        )
        for key, in_partitions in self.values.items():
            expression = evaluator.expressions[key]
            trials = [] if expression.use == "whole" else [np.array([j, j]) for j in singles]
            for rows in (*trials, every):
                taken = {n: Variable((c.take(rows),), "column") for n, c in self.variables.items()}
                try:
                    values[key] = evaluator.evaluate(key, taken, pd.RangeIndex(len(rows)))
                except BksensError as error:
                    raise _uses_other_rows(expression) from error
                if not _agree(values[key], tuple(column.take(rows) for column in in_partitions)):
                    raise _uses_other_rows(expression)
        return values

    def _thinned(self, spread: Positions, ranks: Array) -> RepresentativeRows:
        picked, seen = [spread], set()
        for key, value in self.values.items():
            for column in value:
                column = column.as_factor() if key in self.arms else column
                picked.append(_representative_rows(_with_few_levels(column), None))
                seen.add(column.name if key not in self.arms else None)
        picked += [
            _representative_rows(c, _SOME_LEVELS)
            for n, c in self.variables.items()
            if n not in seen
        ]
        rows = np.unique(np.concatenate(picked))
        ranked = np.full(len(rows), np.inf)
        ranked[np.searchsorted(rows, spread)] = ranks
        variables = {name: _taken(column, rows) for name, column in self.variables.items()}
        values = {key: tuple(_taken(c, rows) for c in value) for key, value in self.values.items()}
        return RepresentativeRows(variables, values, self.arms, ranked)


def variable_groups(
    expressions: Mapping[str, Expression], others: Iterable[str]
) -> list[list[str]]:
    """The variables, in groups that share no expression."""
    groups = [{name} for name in others]
    for used in (each.variables for each in expressions.values()):
        touched = [group for group in groups if group & used]
        groups = [*(group for group in groups if not group & used), set(used).union(*touched)]
    return [sorted(group) for group in groups]


def _representative_rows(column: Column, most_levels: int | None) -> Positions:
    """One row with a missing value; and one for each level, or those of a number's extremes."""
    if column.missing is not None:
        present = np.flatnonzero(~column.missing)
        rest = _representative_rows(column.take(present), most_levels) if len(present) else present
        return np.append(present[rest], column.missing.argmax())
    if column.kind != "number":
        rows = np.full(len(column.levels), -1)
        rows[column.values] = np.arange(len(column.values))
        return rows[rows >= 0][:most_levels]
    numbers = column.values
    rows = _range(numbers)
    if np.isin(numbers[rows[:2]], MISSING_CODES).any():
        # Whether a code for a missing value stands out depends on its count and on the rest.
        coded = np.isin(numbers, MISSING_CODES)
        codes, rest = np.flatnonzero(coded), np.flatnonzero(~coded)
        few = [codes[numbers[codes] == code][:3] for code in np.unique(numbers[codes])]
        rows = np.concatenate([rows, *few, rest[_range(numbers[rest])] if len(rest) else rest])
    return rows


def _range(numbers: Array) -> Positions:
    """The least, the greatest, and one in between if there is any."""
    low, high = numbers.argmin(), numbers.argmax()
    for part in (numbers[:_SPREAD], numbers):
        if (between := (part > numbers[low]) & (part < numbers[high])).any():
            return np.array([low, high, between.argmax()])
    return np.array([low, high])


def _with_few_levels(column: Column) -> Column:
    most = limits.MAX_COVARIATE_COLUMNS
    if len(column.levels) > most and len((column := column.as_factor()).levels) > most:
        raise BksensError(
            f"{column.name!r} has more than {most:,} levels, such as {column.levels[0]!r}, which "
            "is too many for a dummy each. Give it as numbers, merge levels, or leave it out."
        )
    return column


def _taken(column: Column, rows: Positions) -> Column:
    """Declared levels stay even if they are not used, since they give the order of the others."""
    column = column.take(rows)
    declared = column.kind == "category" and len(column.levels) <= limits.MAX_COVARIATE_COLUMNS
    if column.kind not in ("number", "bool") and not declared:
        column = column.as_factor()
    return replace(column, levels=picklable(column.levels), contrast=None)


def _joined_values(first: Value, second: Value) -> Value:
    if len(first) != len(second):
        raise BksensError(
            f"The term {first[0].name!r} has more columns in some partitions than in others. Write "
            "a factor with C(), or compute the columns in the data."
        )
    return tuple(map(_joined, first, second))


def _joined(first: Column, second: Column) -> Column:
    first, second = _typed_like(first, second), _typed_like(second, first)
    if first.kind != second.kind:
        raise BksensError(
            f"{first.name!r} is of the type {first.kind} in some partitions, and {second.kind} in "
            "others. Give it one type in all, for example with astype()."
        )
    both = stack([first, second])
    if both.kind != "category":
        return in_label_order(both) if both.levels else both
    for each in (first, second):
        if len(each.levels) == len(both.levels):
            return both.with_levels(each.levels)
    # Partitions that list only their own levels declare no order, unless it is an unusual one.
    unsorted = any(list(each.levels) != in_order(each.levels) for each in (first, second))
    return both if unsorted else in_label_order(both)


def _typed_like(column: Column, other: Column) -> Column:
    """A column with no values at all has no type of its own."""
    if column.missing is None or not column.missing.all() or not other.levels:
        return column
    return replace(other, values=np.zeros(len(column.values), np.int8), missing=column.missing)


def _agree(first: Value, second: Value) -> bool:
    if len(first) != len(second) or bool(first[0].levels) != bool(second[0].levels):
        return False
    if first[0].levels:
        return _labels(first[0]) == _labels(second[0])
    pairs = zip(first, second, strict=True)
    return all(np.allclose(a.floats(), b.floats(), rtol=1e-12, atol=1e-300) for a, b in pairs)


def _labels(factor: Column) -> list[Any]:
    levels = picklable(factor.levels)
    return [levels[code] for code in factor.values]


def _uses_other_rows(expression: Expression) -> BksensError:
    return BksensError(
        f"The term {expression.name!r} depends on other rows than its own, so each partition would "
        "give it another meaning. Use center() or standardize(), put a number in place of the "
        "statistic, or compute the term as a column of the data."
    )


@dataclass(frozen=True)
class Means:
    """Weighted means by any key, with the rows' count and mean weight. What is absent is 0."""

    count: int
    scale: float
    means: dict[Any, float]

    def merged(self, other: Means) -> Means:
        count = self.count + other.count
        scale = self.scale + (other.scale - self.scale) * (other.count / count)
        share = other.scale / scale * (other.count / count)
        means = {key: self.means.get(key, 0.0) for key in self.means | other.means}
        means = {key: at + (other.means.get(key, 0.0) - at) * share for key, at in means.items()}
        return Means(count, scale, means)


@dataclass(frozen=True)
class ColumnSummary:
    """``means`` has each numeric column by its name, and each level by its factor's and its own."""

    groups: tuple[RepresentativeRows, ...]
    means: Means

    @classmethod
    def of(cls, arms: frozenset[str], weights: str | None, rows: Rows) -> ColumnSummary:
        expressions, variables = rows.evaluator.expressions, rows.variables
        values = {
            key: rows.evaluator.evaluate(key, variables, rows.sample.index) for key in expressions
        }
        groups = []
        for turn, names in enumerate(variable_groups(expressions, filter(None, [weights]))):
            own = {
                k: v for k, v in values.items() if not expressions[k].variables.isdisjoint(names)
            }
            groups.append(
                RepresentativeRows.of({n: rows.columns[n] for n in names}, own, arms, turn)
            )

        numbers = [c for c in rows.columns.values() if c.kind == "number" and c.missing is None]
        columns = {c.name: c for c in (*numbers, *(c for value in values.values() for c in value))}
        averages, means = Averages(rows.sample.weights), dict[Any, float]()
        for column in columns.values():
            means |= zip(_keys(column), averages.point((column,)).tolist(), strict=True)
        return cls(tuple(groups), Means(len(rows), rows.sample.weights_scale, means))

    def merged(self, other: ColumnSummary) -> ColumnSummary:
        groups = tuple(map(RepresentativeRows.merged, self.groups, other.groups))
        return ColumnSummary(groups, self.means.merged(other.means))

    def representative_values(self, evaluator: Evaluator) -> tuple[Values, dict[str, Column]]:
        """The expressions and complete variables on each group's rows, repeated to one length."""
        # One spare row, if the data have it, keeps a factor from looking like an identifier.
        size = min(self.means.count, 1 + max(len(group.ranks) for group in self.groups))
        values, variables = {}, dict[str, Column]()
        for group in self.groups:
            rows = np.arange(size) % len(group.ranks)
            for key, value in group.evaluated(evaluator).items():
                values[key] = tuple(column.take(rows) for column in value)
            variables |= {n: c.take(rows) for n, c in group.variables.items() if c.missing is None}
        return {key: values[key] for key in evaluator.expressions}, variables


def _keys(column: Column) -> list[Any]:
    return [(column.name, level) for level in picklable(column.levels)] or [column.name]


@dataclass(frozen=True)
class ComputedStats:
    """The means of some products, and the distributions of some columns by their names."""

    products: Means
    distributions: dict[str, Distribution]

    def merged(self, other: ComputedStats) -> ComputedStats:
        both = {name: d.merged(other.distributions[name]) for name, d in self.distributions.items()}
        return ComputedStats(self.products.merged(other.products), both)


@dataclass(frozen=True)
class PendingStats:
    """The averages that only a finished design can ask for, and that need a pass of their own."""

    products: list[Sequence[Piece]] = field(default_factory=list)
    columns: list[str] = field(default_factory=list)

    def computed_on(self, part: Part) -> ComputedStats:
        rows, values, weights = part.rows, part.values, part.weights
        averages = Averages(rows.sample.weights)
        products = {_key(pieces): averages.product(pieces, values) for pieces in self.products}
        named = {value[0].name: value[0] for value in values.values()} | rows.columns
        distributions = {
            name: Distribution.of(named[name].floats(), weights).binned() for name in self.columns
        }
        return ComputedStats(Means(len(rows), rows.sample.weights_scale, products), distributions)


def _key(pieces: Sequence[Piece]) -> tuple[tuple[str, int], ...]:
    return tuple((piece.key, piece.index) for piece in pieces)


@dataclass(frozen=True, kw_only=True)
class StreamedAverages(Averages):
    """The averages of all the rows, for columns that hold only representative ones.

    Until ``computed`` is given, it records each request in ``pending``, and approximates it.
    """

    means: Means
    pending: PendingStats = field(default_factory=PendingStats)
    computed: ComputedStats | None = None

    def point(self, value: Value) -> Array:
        return np.array([self.means.means[key] for column in value for key in _keys(column)])

    def product(self, pieces: Sequence[Piece], values: Values) -> float:
        if len(pieces) == 1:
            return pieces[0].at(self.point(values[pieces[0].key]))
        if self.computed is not None:
            return self.computed.products.means[_key(pieces)]
        self.pending.products.append(pieces)
        return super().product(pieces, values)

    def percentiles(self, column: Column) -> tuple[float, ...]:
        if self.computed is not None:
            return tuple(self.computed.distributions[column.name].percentiles().tolist())
        self.pending.columns.append(column.name)
        return super().percentiles(column)


@dataclass(frozen=True)
class Levels:
    """How many rows of the whole table have each value of one column, None among them."""

    kind: Any
    counts: Counter[Any]
    provenance: Provenance | None

    @classmethod
    def of(cls, name: str, number: int, partition: Any) -> Levels:
        with suppressed():
            column = snapshot(partition).column(name)
        factor = column.as_factor()
        present = factor.values if factor.missing is None else factor.values[~factor.missing]
        totals = np.bincount(present)[: limits.MAX_COVARIATE_COLUMNS + 1].tolist()
        counts = Counter(dict(zip(factor.levels, totals, strict=False)))
        counts[None] = len(factor.values) - len(present)
        return cls(column.kind if len(present) else None, counts, column.provenance)

    @property
    def is_whole(self) -> bool:
        """Whether the values were few enough to be counted."""
        return len(self.counts.keys() - {None}) <= limits.MAX_COVARIATE_COLUMNS

    def merged(self, other: Levels) -> Levels:
        if not self.is_whole:
            return self
        return replace(self, kind=self.kind or other.kind, counts=self.counts + other.counts)

    def column(self, name: str) -> tuple[Column, Positions]:
        """A column with one row for each value, and the rows that each stands for."""
        counts = +self.counts
        levels = tuple(level for level in counts if level is not None)
        totals = np.array([*map(counts.get, levels), counts[None]])
        codes, missing = np.r_[: len(levels), 0], np.arange(len(totals)) == len(levels)
        column = Column(name, self.kind, codes, missing, levels, provenance=self.provenance)
        if self.kind == "number":
            return replace(column, values=np.array(levels)[codes], levels=()), totals
        return in_label_order(column), totals
