"""Lists, numpy, pandas, polars and Arrow containers -> pandas Series, without a copy if possible.

Polars and Arrow objects are known by their module, so that neither library is imported.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bksens.errors import BksensError

Labelled = list[tuple[Any, Any]]


def library_of(value: object) -> str:
    return type(value).__module__.partition(".")[0]


def is_sequence(value: object) -> bool:
    """Whether a value holds entries by position: text, dicts, sets and scalars do not."""
    if isinstance(value, str | bytes | Mapping | set | frozenset | type):
        return False
    return hasattr(value, "__len__") and getattr(value, "ndim", 1) != 0


def label_of(values: object) -> str | None:
    """The name that a Series carries. Numbers are pandas' defaults, and count as no name."""
    name = getattr(values, "name", None)
    return name if isinstance(name, str) and name else None


def table_columns(data: Any) -> Labelled | None:
    """The (label, values) pairs of any kind of table, or None for what is not a table."""
    if isinstance(data, pd.DataFrame | Mapping):
        return list(data.items())
    if library_of(data) == "polars" and hasattr(data, "get_columns"):
        return [(column.name, column) for column in data.get_columns()]
    if library_of(data) == "pyarrow" and hasattr(data, "column_names"):
        return list(zip(data.column_names, data.columns, strict=True))
    if isinstance(data, np.ndarray) and data.dtype.names:
        return [(name, data[name]) for name in data.dtype.names]
    return None


def split_columns(values: Any, argument: str, nobs: int | None = None) -> Labelled:
    """The (label or None, values) pairs of one column or of several."""
    columns = table_columns(values)
    if columns is not None:
        return columns
    if isinstance(values, list | tuple) and all(is_sequence(item) for item in values):
        return _split_nested(values, argument, nobs)
    if getattr(values, "ndim", 1) == 2:
        array = values if isinstance(values, np.ma.MaskedArray) else np.asarray(values)
        if array.ndim == 2:
            return [(None, array[:, j]) for j in range(array.shape[1])]
    return [(label_of(values), values)]


def _split_nested(items: Any, argument: str, nobs: int | None) -> Labelled:
    plain = all(isinstance(item, list | tuple | np.ndarray) for item in items)
    by_rows = len(items) > 1 if nobs is None else len(items) == nobs
    if not (items and plain and by_rows):
        return [pair for item in items for pair in split_columns(item, argument, len(item))]
    if len({len(row) for row in items}) > 1:
        raise BksensError(f"The rows of {argument} differ in length. Give a rectangular table.")
    return [(None, list(column)) for column in zip(*items, strict=True)]


def as_series(values: Any, name: str) -> pd.Series:
    """One column of values. The result may share memory with them."""
    if isinstance(values, pd.Series):
        return values
    columns = None if isinstance(values, Mapping) else table_columns(values)
    if columns is not None:
        if len(columns) != 1:
            raise _not_one_column(name, f"a table of {len(columns)} columns")
        return as_series(columns[0][1], name)
    if not is_sequence(values):
        raise _not_one_column(name, f"a {type(values).__name__}")
    if library_of(values) == "polars":
        return _from_polars(values)
    if library_of(values) == "pyarrow":
        return pd.Series(pd.arrays.ArrowExtensionArray(values), copy=False)
    if isinstance(values, pd.Index):
        return pd.Series(values.to_flat_index())
    if isinstance(values, pd.api.extensions.ExtensionArray):
        return pd.Series(values, copy=False)
    if isinstance(values, list | tuple):
        return _from_list(values, name)
    return _from_numpy(values, name)


def _from_list(values: Any, name: str) -> pd.Series:
    if values and isinstance(values[0], list | np.ndarray | pd.Series):
        return _from_numpy(np.array(values, dtype=object), name)
    # As objects, since inference would round long integers that stand beside a None.
    return pd.Series(values, dtype=object)


def _from_numpy(values: Any, name: str) -> pd.Series:
    array = np.asarray(values)
    if np.ma.is_masked(values):
        array = np.where(np.ma.getmaskarray(values), np.array(None), array.astype(object))
    if array.ndim == 2 and array.shape[1] == 1:
        array = array[:, 0]
    if array.ndim != 1:
        raise _not_one_column(name, f"an array of shape {array.shape}")
    if not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder("="))
    return pd.Series(array, dtype=object if array.dtype.kind in "OSUT" else None, copy=False)


def _from_polars(values: Any) -> pd.Series:
    kind = type(values.dtype).__name__
    if kind in ("Enum", "Categorical"):
        levels = values.dtype.categories.to_list() if kind == "Enum" else None
        return pd.Series(pd.Categorical(values.to_list(), categories=levels))
    if values.dtype.is_float() or values.dtype.is_temporal():
        return pd.Series(values.to_numpy(), copy=False)
    if values.dtype.is_integer() and "128" not in kind:
        numbers, mask = values.fill_null(0).to_numpy(), values.is_null().to_numpy()
        return pd.Series(pd.arrays.IntegerArray(numbers, mask), copy=False)
    return pd.Series(values.to_list(), dtype=object)


def _not_one_column(name: str, found: str) -> BksensError:
    return BksensError(f"{name!r} must be one column, with a value for each row, but is {found}.")
