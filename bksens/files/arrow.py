"""Arrow columns as pandas Series, with what is known of a column kept in its ``attrs``."""

from __future__ import annotations

import json
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd

from bksens.files.cells import in_order

_KEY = "bksens"
_parsed = lru_cache(maxsize=4)(json.loads)
# The metadata that marks a column whose values are the names of folders.
SPLIT_BY = {b"bksens": b"split"}


@dataclass(frozen=True)
class Provenance:
    """One column's history in a file.

    Attributes
    ----------
    notes
        The warnings about the column or the whole file, as `Message.marked`.
    value_labels
        Each labelled code, with its label.
    doubt
        Why a column that holds some numbers was read as text, if it was.
    guessed_order
        Whether its levels may have had another order than the one that they were given.
    """

    notes: Sequence[str] = ()
    value_labels: Sequence[tuple[Any, str]] = ()
    doubt: str = ""
    guessed_order: bool = False


def attach(
    frame: pd.DataFrame | pd.Series, notes: Sequence[str], provenances: Mapping[str, Provenance]
) -> None:
    # As one string, since pandas copies attrs in every operation and saves them as JSON.
    columns = {name: vars(provenance) for name, provenance in provenances.items()}
    frame.attrs[_KEY] = json.dumps({"notes": notes, "columns": columns})


def provenance_of(series: pd.Series) -> Provenance | None:
    """None unless it came from `read_table` or Arrow. A column added later has a file's notes."""
    if not isinstance(stored := series.attrs.get(_KEY), str):
        return None
    file = _parsed(stored)
    own = Provenance(**file["columns"].get(series.name, {}))
    return replace(own, notes=[*file["notes"], *own.notes])


def has_guessed_order(series: pd.Series) -> bool:
    return (provenance := provenance_of(series)) is not None and provenance.guessed_order


@dataclass(frozen=True)
class Declared:
    """What a schema says of a column's levels.

    Attributes
    ----------
    is_factor
        Whether it was a factor in pandas, R or polars.
    levels
        Their order, where the schema itself lists them.
    index_bits
        The width of its codes as they were saved. Older pyarrow widens them all to 32 in reading.
    is_sorted, is_lost
        Whether they are known to have no order, and whether they may have had one that is gone.
    """

    is_factor: bool = False
    levels: tuple[str, ...] = ()
    index_bits: int = 32
    is_sorted: bool = False
    is_lost: bool = False

    def keeps_order(self, kind: Any) -> bool:
        """Whether the order of a dictionary of this type is taken for the user's.

        R writes a tibble's factor with no mark but its narrow codes. Arrow's own have 32 bits.
        """
        if not hasattr(kind, "index_type") or self.is_sorted or self.is_lost:
            return False
        is_narrow = min(self.index_bits, kind.index_type.bit_width) < 32
        return bool(self.is_factor or kind.ordered or is_narrow)


_NOTHING = Declared()


def declared_in(schema: Any, saved: Mapping[str, Any] | None = None) -> dict[str, Declared]:
    """``saved`` has the types in the writer's own schema, where there is a file."""
    columns = (schema.pandas_metadata or {}).get("columns", [])
    in_pandas = {str(each["name"]): each for each in columns}
    from_r = b"r" in (schema.metadata or {})
    declared = {each.name: _declared(each, in_pandas.get(each.name), from_r) for each in schema}
    return declared | {
        name: replace(declared[name], index_bits=kind.index_type.bit_width)
        for name, kind in (saved or {}).items()
        if name in declared and hasattr(kind, "index_type")
    }


def _declared(field: Any, in_pandas: dict[str, Any] | None, from_r: bool) -> Declared:
    marks, is_dictionary = field.metadata or {}, hasattr(field.type, "index_type")
    is_text = field.type in ("string", "large_string")
    for key, value in marks.items():
        if key.startswith(b"_PL_ENUM_VALUES"):
            return Declared(True, _enum_levels(value))
        if key.startswith(b"_PL_CATEGORICAL"):
            return Declared(is_sorted=True)
    if marks.get(b"POLARS.CATEGORICAL_TYPE") == b"ENUM":
        return Declared(True)
    if in_pandas is None:
        return Declared(from_r and is_dictionary, is_lost=is_text and marks == SPLIT_BY)
    if in_pandas.get("pandas_type") != "categorical":
        return _NOTHING
    # Parquet keeps a dictionary only of text, and the names of folders keep none.
    was_ordered = bool((in_pandas.get("metadata") or {}).get("ordered"))
    is_ordered = is_dictionary and field.type.ordered
    return Declared(True, is_lost=is_text or (was_ordered and not is_ordered))


def _enum_levels(listed: bytes) -> tuple[str, ...]:
    """polars writes each level after its length in bytes, as in ``3;low4;high``."""
    levels = []
    while listed:
        length, _, listed = listed.partition(b";")
        levels.append(listed[: int(length)].decode())
        listed = listed[int(length) :]
    return tuple(levels)


def from_arrow(values: Any, declared: Declared = _NOTHING) -> pd.Series:
    """One column. Where the order of its levels is a guess, its provenance says so."""
    import pyarrow as pa
    import pyarrow.compute as pc

    if pa.types.is_run_end_encoded(values.type):
        values = pc.run_end_decode(values)
    if pa.types.is_dictionary(values.type):
        series, is_guessed = _from_dictionary(values, declared)
    else:
        series, is_guessed = _from_plain(values), False
        if declared.is_factor and series.dtype.kind in "fiu":
            levels = in_order(series.dropna().unique().tolist())
            series = pd.Series(pd.Categorical(series.astype(object), levels))
    if is_guessed or declared.is_lost:
        series.name = ""
        attach(series, [], {"": Provenance(guessed_order=True)})
    return series


def _from_plain(values: Any) -> pd.Series:
    import pyarrow as pa

    kind = values.type
    if pa.types.is_time64(kind):  # Python's times stop at microseconds.
        values = values.cast(pa.time64("us"), safe=False)
    if pa.types.is_floating(kind):
        return pd.Series(values.to_numpy(zero_copy_only=False), copy=False)
    if pa.types.is_integer(kind) or pa.types.is_boolean(kind) or kind in ("string", "large_string"):
        return pd.Series(pd.arrays.ArrowExtensionArray(values), copy=False)
    if getattr(kind, "extension_name", "").startswith("pandas."):
        return pd.Series(values.to_pandas())
    return pd.Series(values.to_pylist(), dtype=object)


def _from_dictionary(values: Any, declared: Declared) -> tuple[pd.Series, bool]:
    """The column, and whether its order is a guess: it may be only that in which the rows came."""
    chunks = getattr(values, "chunks", [values])
    entries = [from_arrow(chunk.dictionary).tolist() for chunk in chunks]
    listed = [[level for level in each if pd.isna(level) is not True] for each in entries]
    stored, is_agreed = merged_order([list(declared.levels)] if declared.levels else listed)
    stored = list(dict.fromkeys([*stored, *(level for each in listed for level in each)]))
    levels = stored if declared.keeps_order(values.type) else in_order(stored)
    if declared.is_sorted or declared.levels:
        is_guessed = False
    elif declared.is_factor or values.type.ordered:
        is_guessed = not is_agreed or _is_split(values)
    else:
        is_guessed = stored != in_order(stored) or _is_split(values)
    position = {level: j for j, level in enumerate(levels)}
    codes = [np.zeros(0, np.intp)]
    for chunk, each in zip(chunks, entries, strict=True):
        recode = np.array([*(position.get(level, -1) for level in each), -1])
        codes.append(recode[chunk.indices.cast("int64").fill_null(-1).to_numpy()])
    factor = pd.Categorical.from_codes(np.concatenate(codes), levels, values.type.ordered)
    return pd.Series(factor), is_guessed


def merged_order(parts: list[list[Any]]) -> tuple[list[Any], bool]:
    """The levels that several parts list, and whether their order is one that all declare.

    A part that lists only its own levels says nothing of the others' places.
    """
    every = list(dict.fromkeys(level for part in parts for level in part))
    if whole := [part for part in parts if len(part) == len(every)]:
        return whole[0], all(part == whole[0] for part in whole)
    return (in_order(every) if all(part == in_order(part) for part in parts) else every), not every


def _is_split(values: Any) -> bool:
    """Whether pyarrow made this dictionary of the names of folders, with a chunk for each file."""
    chunks, kind = getattr(values, "chunks", []), values.type
    is_plain = kind.index_type == "int32" and not kind.ordered
    return is_plain and len(chunks) > 1 and all(len(each.indices.unique()) < 2 for each in chunks)
