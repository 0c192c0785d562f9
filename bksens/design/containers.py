"""Any library's tables and columns -> pandas Series, without a copy if possible."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bksens.errors import BksensError
from bksens.files.arrow import Declared, declared_in, from_arrow

NamedColumns = list[tuple[Any, Any]]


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


def table_columns(data: Any) -> NamedColumns | None:
    """The (label, values) pairs of any kind of table, or None for what is not a table."""
    if isinstance(data, pd.DataFrame | Mapping):
        return list(data.items())
    if isinstance(data, np.ndarray):
        return [(name, data[name]) for name in data.dtype.names] if data.dtype.names else None
    if library_of(data) == "pyarrow" and hasattr(data, "column_names"):
        # Not through narwhals, which drops the schema's record of the order of levels.
        declared = declared_in(data.schema)
        pairs = zip(data.column_names, data.columns, strict=True)
        return [
            (name, each if declared[name] == Declared() else from_arrow(each, declared[name]))
            for name, each in pairs
        ]
    frame = _wrapped(data)
    if not hasattr(frame, "iter_columns"):
        return None
    return [(each.name, each.to_native()) for each in frame.iter_columns()]


def _wrapped(values: Any) -> Any:
    """The narwhals DataFrame or Series for another library's, and None for anything else."""
    if library_of(values) in ("builtins", "numpy", "pandas", "pyarrow"):
        return None
    import narwhals as nw

    wrapped = nw.from_native(values, eager_only=True, allow_series=True, pass_through=True)
    return wrapped if isinstance(wrapped, nw.DataFrame | nw.Series) else None


def split_columns(values: Any, argument: str, nobs: int | None = None) -> NamedColumns:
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


def _split_nested(items: Any, argument: str, nobs: int | None) -> NamedColumns:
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
    if library_of(values) == "pyarrow":
        return from_arrow(values)
    if (series := _wrapped(values)) is not None:
        return _from_narwhals(series)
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


def _from_narwhals(series: Any) -> pd.Series:
    import narwhals as nw

    if series.implementation.is_pandas_like():
        return series.to_pandas()
    dtype = series.dtype
    if dtype in (nw.Enum, nw.Categorical):
        # Only an Enum declares the order of its levels.
        levels = dtype.categories if dtype == nw.Enum else None
        return pd.Series(pd.Categorical(series.to_list(), categories=levels))
    if dtype == nw.Datetime and dtype.time_zone:
        # numpy has no time zones, and gets the instants in UTC.
        return pd.Series(series.to_numpy()).dt.tz_localize("UTC").dt.tz_convert(dtype.time_zone)
    if dtype.is_float() or dtype.is_temporal():
        return pd.Series(series.to_numpy(), copy=False)
    if dtype.is_integer() and dtype not in (nw.Int128, nw.UInt128):
        numbers, mask = series.fill_null(0).to_numpy(), series.is_null().to_numpy()
        return pd.Series(pd.arrays.IntegerArray(numbers, mask), copy=False)
    return pd.Series(series.to_list(), dtype=object)


def _not_one_column(name: str, found: str) -> BksensError:
    return BksensError(f"{name!r} must be one column, with a value for each row, but is {found}.")
