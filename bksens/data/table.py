"""A snapshot of the user's table or arrays, and the rows that further values must match."""

from __future__ import annotations

import pickle
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from bksens.data.columns import (
    Column,
    NamedColumns,
    as_series,
    is_sequence,
    label_of,
    library_of,
    read_column,
    split_columns,
    table_columns,
)
from bksens.errors import BksensError, suggestion

_COPIES_ON_WRITE = int(pd.__version__.partition(".")[0]) >= 3


class Dataset:
    """Named columns, read only when asked for, and the rows that other values must match.

    ``labelled`` says that the index is the user's own, and not just the positions. The methods
    that speak of imputations are for `Imputed` to override: a plain table is one imputation.
    """

    count = 1

    def __init__(
        self, names: list[str], store: pd.DataFrame | list[Any], index: pd.Index, labelled: bool
    ) -> None:
        self.names, self.index, self.labelled = names, index, labelled
        self._store = store

    def __len__(self) -> int:
        return len(self.index)

    def __contains__(self, name: object) -> bool:
        return name in self.names or (name is not None and name in self.index.names)

    def column(self, name: Any) -> Column:
        """A column by name. A named level of the index counts as one."""
        if name not in self:
            raise BksensError(f"The data has no column {name!r}. {suggestion(name, self.names)}")
        if name not in self.names:
            return read_column(self.index.get_level_values(name), str(name))
        if self.names.count(name) > 1:
            raise BksensError(f"The data has several columns named {name!r}. Rename or drop one.")
        values = self._values(self.names.index(name))
        if values is None:
            raise BksensError(
                f"The column {name!r} could not be pickled with the model. Pass its values, or "
                "build the model again from the data."
            )
        return read_column(values, str(name))

    def stacked(self, name: str) -> Column:
        """A column in every imputation, one after another."""
        return self.column(name)

    def spread(self, column: Column) -> Column:
        """The same for values that the user gave for the rows of the first or the long table."""
        return column

    def resolve(self, given: Any, argument: str) -> Column:
        """The column for an argument that takes a name or values for the rows."""
        if not isinstance(given, str):
            self.check_rows(given, argument)
            return read_column(given, label_of(given) or argument)
        if not self.names:
            raise BksensError(
                f"{argument}={given!r} is a name, but a model built from arrays has no table to "
                "look it up in. Pass the values, one for each row."
            )
        if given not in self:
            raise BksensError(
                f"{argument}={given!r} is not a column of the data. {suggestion(given, self.names)}"
            )
        return self.column(given)

    def check_rows(self, values: Any, argument: str) -> None:
        """Refuse values that may not belong to these rows, in this order."""
        size = len(
            values if hasattr(values, "shape") and values.shape else as_series(values, argument)
        )
        if size != len(self):
            raise BksensError(
                f"{argument} has {size:,} values, but the data has {len(self):,} rows. Give one "
                "for each row of the data, including the rows that are left out."
            )
        if self.labelled and _has_index(values) and not values.index.equals(self.index):
            raise _index_error(argument, "the data")

    def _values(self, position: int) -> Any:
        if isinstance(self._store, pd.DataFrame):
            # A label is three times as quick as a position.
            labels = self._store.columns
            is_plain = labels.is_unique and labels.inferred_type == "string"
            return self._store[labels[position]] if is_plain else self._store.iloc[:, position]
        return self._store[position]

    def __getstate__(self) -> dict[str, Any]:
        store = [_portable(self._values(j)) for j in range(len(self.names))]
        return {**self.__dict__, "_store": store}


def snapshot(data: Any) -> Dataset:
    """A copy that later changes to ``data`` do not reach."""
    if isinstance(data, pd.DataFrame):
        frame = pd.DataFrame(data).copy(deep=not _COPIES_ON_WRITE)
        frame.attrs = dict(data.attrs)
        return Dataset([str(name) for name in frame.columns], frame, frame.index, labelled=True)
    columns = table_columns(data)
    if not columns:
        lazy = " Call .collect() on it first." if hasattr(data, "collect") else ""
        raise BksensError(
            "data must be a pandas or polars DataFrame, a pyarrow Table or a dict of columns, "
            f"with at least one column. It is a {type(data).__name__}.{lazy}"
        )
    store = [_copy(values, str(name)) for name, values in columns]
    rows = shared_rows(columns)
    return Dataset([str(name) for name, _ in columns], store, rows.index, rows.labelled)


def shared_rows(columns: NamedColumns) -> Dataset:
    """A table with no columns, for the rows that these (name, values) pairs must share."""
    first, first_values = columns[0]
    for name, values in columns:
        if len(values) != len(first_values):
            raise BksensError(
                f"{name!r} has {len(values):,} rows, but {first!r} has {len(first_values):,}. "
                "Give every variable one value for each row."
            )
    indexed = [(name, values.index) for name, values in columns if _has_index(values)]
    if not indexed:
        return Dataset([], [], pd.RangeIndex(len(first_values)), labelled=False)
    for name, index in indexed[1:]:
        if not index.equals(indexed[0][1]):
            raise _index_error(repr(name), repr(indexed[0][0]))
    return Dataset([], [], indexed[0][1].copy(), labelled=True)


def refuse_duplicates(names: Iterable[str]) -> None:
    seen: set[str] = set()
    for name in names:
        if name in seen:
            raise BksensError(
                f"{name!r} appears twice in the model. Give each variable one role, once, and "
                "give different variables different names."
            )
        seen.add(name)


def _has_index(values: object) -> bool:
    return isinstance(values, pd.Series | pd.DataFrame)


def _index_error(this: str, that: str) -> BksensError:
    return BksensError(
        f"The index of {this} differs from that of {that}, so their rows may not match. Use "
        ".reindex() to pair the rows by label, or .to_numpy() to pair them by position."
    )


def _copy(values: Any, name: str) -> Any:
    """Arrow columns cannot change, and polars copies on write, so neither is converted yet."""
    if library_of(values) in ("polars", "pyarrow"):
        return values.clone() if hasattr(values, "clone") else values
    return as_series(values, name).copy()


def _portable(values: Any) -> Any:
    """The values without their index, or None if a cell cannot be pickled."""
    if isinstance(values, pd.Series):
        values = values.to_numpy() if isinstance(values.dtype, np.dtype) else values.array
    if str(getattr(values, "dtype", "")).lower() in ("object", "category"):
        try:
            pickle.dumps(values)
        except Exception:
            return None
    return values


def _columns(values: Any, argument: str, nobs: int | None) -> NamedColumns:
    """The (name or None, values) pairs of an argument. Labels 0, 1, 2… count as no names."""
    if isinstance(values, str):
        raise BksensError(
            f"{argument}={values!r} is a name, but values are needed here. Pass the column itself, "
            "or use from_formula."
        )
    columns = []
    for position, (label, column) in enumerate(split_columns(values, argument, nobs)):
        unnamed = label is None or (pd.api.types.is_integer(label) and label == position)
        if not is_sequence(column) or getattr(column, "ndim", 1) != 1:
            column = as_series(column, argument)
        columns.append((None if unnamed else str(label), column))
    return columns


def named_columns(values: Any, argument: str, prefix: str, nobs: int | None) -> NamedColumns:
    numbered = enumerate(_columns(values, argument, nobs), 1)
    return [(f"{prefix}{j}" if name is None else name, column) for j, (name, column) in numbered]


def one_column(values: Any, argument: str, default: str, nobs: int | None) -> NamedColumns:
    columns = _columns(values, argument, nobs)
    if len(columns) != 1:
        raise BksensError(f"{argument} must be one column, but has {len(columns)}.")
    return [(default if name is None else name, column) for name, column in columns]


def table_of_arrays(given: NamedColumns, absorb: Any, **others: Any) -> Dataset:
    """Among plain arrays, the weights and any labels must still agree on their index."""
    extras = [*others.items(), ("absorb", absorb)]
    if isinstance(absorb, list | tuple) and len(absorb) != len(given[0][1]):
        extras += [("absorb", item) for item in absorb]
    indexed = [pair for pair in extras if isinstance(pair[1], pd.Series | pd.DataFrame)]
    return shared_rows([*given, *indexed])
