"""One variable as numbers or as codes into levels, from a column of any library and type."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from datetime import date, time, timedelta
from decimal import Decimal
from numbers import Integral, Real
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import NDArray

from bksens.errors import BksensError, Message, quoted, recording
from bksens.files.arrow import Declared, Provenance, declared_in, from_arrow, provenance_of
from bksens.files.cells import in_order
from bksens.linalg import Array, Flags, Positions

NamedColumns = list[tuple[Any, Any]]
Kind = Literal["number", "bool", "text", "category", "date"]
_DATES = (date, time, timedelta, np.datetime64, np.timedelta64, pd.Period, pd.DateOffset)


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


def _not_one_column(name: str, given: str) -> BksensError:
    return BksensError(f"{name!r} must be one column, with a value for each row, but is {given}.")


@dataclass(frozen=True)
class Column:
    """Numbers, or codes into ``levels``.

    Attributes
    ----------
    values
        (n,). Numbers keep their own dtype, so that long identifiers stay exact and nothing is
        copied. They may share memory with the user's data, and are never written to.
    missing
        (n,), or None where nothing is missing. ``values`` means nothing where it is true.
    contrast
        The coding asked for in ``C()``, if any.
    provenance
        Its labels and warnings, from a file or from Arrow.
    """

    name: str
    kind: Kind
    values: NDArray[Any]
    missing: Flags | None = None
    levels: tuple[Any, ...] = ()
    ordered: bool = False
    contrast: Any = None
    provenance: Provenance | None = None

    @property
    def value_labels(self) -> dict[Any, str]:
        """The labels that a Stata or SPSS file gives the codes."""
        return dict(self.provenance.value_labels if self.provenance else ())

    def take(self, rows: Positions | None) -> Column:
        if rows is None:
            return self
        missing = None if self.missing is None else _unless_empty(self.missing[rows])
        return replace(self, values=self.values[rows], missing=missing)

    def floats(self) -> Array:
        """A new array of the numbers, with NaN where they are missing."""
        numbers = self.values.astype(np.float64)
        if self.missing is not None:
            numbers[self.missing] = np.nan
        return numbers

    def as_factor(self) -> Column:
        """The column as codes into the levels that occur in it."""
        present = self.values if self.missing is None else self.values[~self.missing]
        if self.kind == "number":
            codes, distinct = pd.factorize(present, sort=True)
            kind: Kind = "category"
            levels = tuple(distinct.tolist())
        else:
            used = np.bincount(present, minlength=len(self.levels)) > 0
            if used.all():
                return self
            codes, kind = (np.cumsum(used) - 1)[present], self.kind
            levels = tuple(self.levels[j] for j in np.flatnonzero(used))
        return replace(self, kind=kind, values=_spread(codes, self.missing), levels=levels)

    def with_levels(self, levels: tuple[Any, ...]) -> Column:
        """The same factor with its codes following ``levels``, which must include its own."""
        position = {level: j for j, level in enumerate(levels)}
        recode = np.array([position[level] for level in self.levels] or [0], dtype=np.intp)
        return replace(self, values=recode[self.values], levels=levels)


def read_column(values: Any, name: str) -> Column:
    """Read a column. NaN, None, ``pd.NA``, NaT, null and masked entries are all missing."""
    series = as_series(values, name)
    provenance = provenance_of(series)
    if provenance is not None:
        # read_table has shown these warnings already, and the summary is to repeat them.
        with recording() as messages:
            messages.extend(map(Message, provenance.notes))
    if isinstance(series.dtype, pd.SparseDtype):
        series = series.sparse.to_dense()
    elif isinstance(series.dtype, pd.ArrowDtype):
        series = from_arrow(series.array.__arrow_array__())
        provenance = provenance or provenance_of(series)
    return replace(_read_series(series, name), provenance=provenance)


def _read_series(series: pd.Series, name: str) -> Column:
    dtype = series.dtype
    if isinstance(dtype, pd.CategoricalDtype):
        codes, levels = series.array.codes, tuple(dtype.categories.tolist())
        missing = _unless_empty(codes < 0)
        return Column(name, "category", codes, missing, levels, bool(dtype.ordered))
    if dtype.kind == "c":
        raise BksensError(f"{name!r} holds complex numbers. Give real ones.")
    if dtype.kind in "fiub":
        return _read_numbers(series, name)
    return _read_objects(series, name)


def _read_numbers(series: pd.Series, name: str) -> Column:
    dtype, missing = series.dtype, None
    if isinstance(dtype, np.dtype):
        numbers = series.to_numpy()
    elif dtype.kind == "f":
        numbers = series.to_numpy(dtype=np.float64, na_value=np.nan)
    else:
        missing = _unless_empty(series.isna().to_numpy())
        filler = False if dtype.kind == "b" else 0
        numbers = series.fillna(filler).to_numpy(dtype=dtype.numpy_dtype)
    if dtype.kind == "b":
        return Column(name, "bool", numbers.astype(np.int8), missing, (False, True))
    if dtype.kind == "f":
        # pandas cannot hash half or extended precision.
        numbers = numbers if numbers.itemsize in (4, 8) else numbers.astype(np.float64)
        missing = _unless_empty(np.isnan(numbers))
    return Column(name, "number", numbers, missing)


def _read_objects(series: pd.Series, name: str) -> Column:
    """Judge by the distinct values, which for a factor are few."""
    try:
        codes, distinct = pd.factorize(series)
    except (TypeError, NotImplementedError) as error:
        raise BksensError(
            f"{name!r} holds lists or other compound cells. Give one number or label for each row."
        ) from error
    levels, missing = tuple(distinct.tolist()), _unless_empty(codes < 0)
    types = set(map(type, levels))
    if not levels:
        return Column(name, "number", np.zeros(len(codes)), missing)
    if types == {bytes}:
        levels = tuple(level.decode("utf-8", "backslashreplace") for level in levels)
    if types <= {bool, np.bool_}:
        truth = np.array(levels, dtype=np.int8)[codes]
        return Column(name, "bool", truth, missing, (False, True))
    if all(issubclass(kind, _DATES) for kind in types):
        return in_label_order(Column(name, "date", codes, missing, levels))
    numbers = _exact_numbers(levels, types)
    if numbers is not None:
        numbers = numbers[codes]
        return Column(name, "number", numbers, _unless_empty((codes < 0) | np.isnan(numbers)))
    if len(types) > 1:
        _refuse_twin_labels(name, levels)
    return in_label_order(Column(name, "text", codes, missing, levels))


def _exact_numbers(levels: tuple[Any, ...], types: set[type]) -> NDArray[Any] | None:
    if not all(issubclass(kind, Real | Decimal | np.bool_) for kind in types):
        return None
    whole = all(issubclass(kind, Integral) for kind in types)
    try:
        numbers = np.array(levels, dtype=np.int64 if whole else np.float64)
    except OverflowError:
        return None
    # Long identifiers that floats cannot tell apart stay labels.
    merged = np.abs(numbers).max() >= 2**53 and len(np.unique(numbers)) < len(numbers)
    return None if merged else numbers


def _refuse_twin_labels(name: str, levels: tuple[Any, ...]) -> None:
    texts = {level for level in levels if isinstance(level, str)}
    twins = [level for level in levels if not isinstance(level, str) and str(level) in texts]
    if twins:
        raise BksensError(
            f"{name!r} holds {quoted(twins)} both as text and not as text, which would count as "
            "different values. Convert the column to one type."
        )


def in_label_order(factor: Column) -> Column:
    levels = tuple(in_order(factor.levels))
    return factor if levels == factor.levels else factor.with_levels(levels)


def _unless_empty(mask: Flags) -> Flags | None:
    return mask if mask.any() else None


def _spread(codes: Positions, missing: Flags | None) -> Positions:
    if missing is None:
        return codes
    spread = np.full(len(missing), -1, dtype=np.intp)
    spread[~missing] = codes
    return spread
