"""Imputed data, as a list of tables or as one long one.

The imputations are stacked, so that they are coded once and alike, and are parted afterwards.
"""

from __future__ import annotations

import contextlib
import contextvars
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from bksens.data.columns import Column, in_label_order, table_columns
from bksens.data.table import Dataset, snapshot
from bksens.errors import BksensError, option, quoted
from bksens.files.cells import EXPORTED, RENAMED, text_of, warn_of_stacking
from bksens.linalg import Flags, Positions


class Imputed(Dataset):
    """The rows of one imputation. As a `Dataset`, it has only what is the same in all.

    ``tables`` are the imputations, or one long table in which ``order`` finds each one's rows.
    """

    def __init__(self, tables: list[Dataset], order: Positions | None = None) -> None:
        first = tables[0]
        index = first.index if order is None else first.index[order[0]]
        super().__init__(first.names, [], index, first.labelled and order is None)
        self.tables, self.order = tables, order
        self.count = len(tables if order is None else order)

    def stacked(self, name: str) -> Column:

        if self.order is None:
            return stack([table.column(name) for table in self.tables])
        return self.spread(self.tables[0].column(name))

    def spread(self, column: Column) -> Column:

        return (
            stack([column] * self.count) if self.order is None else column.take(self.order.ravel())
        )

    def column(self, name: Any) -> Column:
        return self._common(self.stacked(name))

    def resolve(self, given: Any, argument: str) -> Column:
        with contextlib.suppress(TypeError):
            if self.order is not None and not isinstance(given, str) and len(given) != len(self):
                return self._common(self.spread(self.tables[0].resolve(given, argument)))
        return super().resolve(given, argument)

    def same(self, mask: Flags | None, fault: str) -> Flags | None:
        """The one mask that every imputation must have."""
        if mask is None:
            return None
        if not is_constant(mask, self.count):
            raise BksensError(f"The imputations would keep different rows: {fault}")
        return mask[: len(self)]

    def first(self, column: Column) -> Column:
        """A stacked column in the first imputation, whose gaps all must share."""
        fault = (
            f"{column.name!r} is missing in some and not in others. Fill in every imputation, and "
            "leave the original data out of a list."
        )
        self.same(column.missing, fault)
        return column.take(np.arange(len(self)))

    def _common(self, column: Column) -> Column:
        first = self.first(column)
        present = column.values if column.missing is None else column.values[~column.missing]
        if not is_constant(present, self.count):
            raise BksensError(
                f"{column.name!r} differs between the imputations, but weights, fixed effects, "
                "clusters, strata and subsets must be the same in all. Use a column that was not "
                "imputed, and keep the rows in one order."
            )
        return first

    def __getstate__(self) -> dict[str, Any]:
        return self.__dict__


def read_data(data: Any, imputation: Any) -> Dataset:
    """A snapshot of one table, or of the imputations."""
    listed = isinstance(data, list | tuple) and all(table_columns(each) for each in data)
    if listed and imputation is not None:
        raise BksensError(
            f"{option('imputation', imputation)} is for one long table, but data is a list of "
            "tables. Leave it out."
        )
    if not listed and imputation is None:
        return snapshot(data)
    if listed:
        tables = [snapshot(each) for each in data]
        _check_count(len(tables))
        _check_alike(tables)
        return Imputed(tables)
    table = snapshot(data)
    return Imputed([table], _rows_of_each(table, table.resolve(imputation, "imputation")))


def warn_if_stacked(table: Dataset, used: Positions | None) -> None:
    """For a table that is taken as complete data, though a column numbers its imputations."""
    for name in [n for n in table.names if EXPORTED.fullmatch(n) or RENAMED.fullmatch(n)]:
        with contextlib.suppress(BksensError):
            column = contextvars.Context().run(table.column, name).as_factor()
            count = len(column.take(used).as_factor().levels)
            if count > 1 and (EXPORTED.fullmatch(name) or _has_equal_parts(column)):
                warn_of_stacking(name, count)


def _has_equal_parts(numbers: Column) -> bool:
    """Whether the levels are 1 to M, perhaps after a 0, and have equally many rows."""
    sizes = np.bincount(numbers.values) if numbers.missing is None else ()
    by_level = dict(zip(map(text_of, numbers.levels), sizes, strict=False))
    by_level.pop("0", None)
    counted = set(by_level) == {str(number + 1) for number in range(len(by_level))}
    return counted and len(by_level) > 1 and len(set(by_level.values())) == 1 < min(sizes)


def stack(columns: Sequence[Column]) -> Column:
    """Columns one after another, with the levels of them all."""
    first = columns[0]
    if any(bool(column.levels) != bool(first.levels) for column in columns):
        raise BksensError(
            f"{first.name!r} holds numbers in some imputations and labels in others. Give it one "
            "type in all."
        )
    levels = tuple(dict.fromkeys(level for column in columns for level in column.levels))
    values = [c.values if c.levels == levels else c.with_levels(levels).values for c in columns]
    gaps = np.concatenate(
        [np.zeros(len(c.values), bool) if c.missing is None else c.missing for c in columns]
    )
    missing = gaps if gaps.any() else None
    return replace(first, values=np.concatenate(values), missing=missing, levels=levels)


def is_constant(stacked: NDArray[Any], count: int) -> bool:
    """Whether every imputation has the same values."""
    parts = stacked.reshape(count, -1)
    return bool((parts == parts[0]).all())


def check_order(columns: Iterable[Column], count: int) -> None:
    """Observed values are the same in every imputation, unless the rows are in another order."""
    parts = [c.values.reshape(count, -1) for c in columns if c.missing is None]
    for number in range(1, count if parts else 0):
        pairs = [(each[0], each[number]) for each in parts]
        chance = [np.mean(one != np.roll(other, len(other) // 2 - 1)) for one, other in pairs]
        differing = [np.mean(one != other) for one, other in pairs]
        if not np.less(differing, np.multiply(chance, 0.5)).any():
            raise BksensError(
                f"No variable agrees between imputations 1 and {number + 1}, so they hold other "
                "rows, or the same in another order. Sort every imputation by its rows' identifier."
            )


def check_levels(factor: Column, count: int) -> None:
    """A level that one imputation lacks would leave it with other columns than the rest."""
    factor = factor.as_factor()
    for number, codes in enumerate(factor.values.reshape(count, -1), 1):
        absent = np.flatnonzero(np.bincount(codes, minlength=len(factor.levels)) == 0)
        if absent.size:
            raise BksensError(
                f"{factor.name!r} has the levels {quoted(factor.levels[j] for j in absent)} in "
                f"some imputations, but not in number {number}. Merge them with other levels."
            )


def _check_count(count: int) -> None:
    if count < 2:
        raise BksensError(
            f"Pooling needs at least two imputations, and there are {count}. Give more, or analyse "
            "the one table as complete data."
        )


def _check_alike(tables: list[Dataset]) -> None:
    first = tables[0]
    for number, table in enumerate(tables[1:], 2):
        if odd := sorted(set(table.names) ^ set(first.names)):
            fault = f"columns: only one has {quoted(odd)}"
        elif len(table) != len(first):
            fault = f"rows: they have {len(first):,} and {len(table):,}"
        elif table.labelled and first.labelled and not table.index.equals(first.index):
            fault = "rows: their indexes differ"
        else:
            continue
        raise BksensError(
            f"Imputations 1 and {number} have different {fault}. Give every imputation the same "
            "columns, and the same rows in the same order."
        )


def _rows_of_each(table: Dataset, numbers: Column) -> Positions:
    """(imputations, rows): where each imputation is in a long table."""
    if numbers.missing is not None:
        raise BksensError(
            f"{numbers.name!r} is missing in {numbers.missing.sum():,} rows, so they belong to no "
            "imputation. Give the original data the number 0, or leave it out."
        )
    factor = in_label_order(numbers.as_factor())
    sizes = np.bincount(factor.values, minlength=1)
    if sizes.min() != sizes.max():
        few, many = (text_of(factor.levels[j]) for j in (sizes.argmin(), sizes.argmax()))
        raise BksensError(
            f"The imputations in {numbers.name!r} have different rows: {few} has {sizes.min():,} "
            f"and {many} has {sizes.max():,}. Each must hold every row, as in Stata's style flong."
        )
    _check_count(len(factor.levels))
    order = np.argsort(factor.values, kind="stable").reshape(len(sizes), -1)
    for code, level in enumerate(factor.levels):
        first = text_of(level) == "0" or text_of(level).lower().startswith("original")
        others = np.delete(order, code, axis=0)
        # Read in a fresh context, so that a file's warnings about unused columns are not recorded.
        if first and contextvars.Context().run(_is_filled, table, order[code], others[0]):
            _check_count(len(others))
            return others
    return order


def _is_filled(table: Dataset, original: Positions, imputed: Positions) -> bool:
    for name in table.names:
        with contextlib.suppress(BksensError):
            gaps = table.column(name).missing
            if gaps is not None and gaps[original].sum() > gaps[imputed].sum():
                return True
    return False
