"""Parquet files, and folders of them, which are read by the types of all their files."""

from __future__ import annotations

import base64
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from bksens.errors import BksensError, DataWarning, option, warn
from bksens.files.arrow import SPLIT_BY, Declared, declared_in, from_arrow, has_guessed_order
from bksens.files.cells import Cell, Contents, as_cell, locate
from bksens.files.labelled import numbered_cells
from bksens.files.options import ReadOptions


@dataclass(frozen=True, eq=False)
class Folder:
    """A pyarrow dataset. By column, ``conflicts`` has an error, and ``gaps`` a warning."""

    dataset: Any
    conflicts: dict[str, str] = field(default_factory=dict)
    gaps: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(cls, dataset: Any) -> Folder:
        import pyarrow as pa
        import pyarrow.dataset as ds

        files = getattr(dataset, "files", [])
        if len(files) < 2:
            return cls(dataset)
        schemas = {file: dataset.format.inspect(file, dataset.filesystem) for file in files}
        fields = {each.name: each for each in dataset.schema}
        if not all(each == fields.get(each.name) for each in schemas[files[0]]):
            return cls(dataset)  # The user has stated a schema.
        types: dict[str, dict[str, Any]] = {}
        for file, schema in schemas.items():
            for each in schema:
                fields.setdefault(each.name, each)
                types.setdefault(each.name, {})[file] = each.type
        conflicts, gaps = {}, {}
        for name in fields:
            if name not in types:
                fields[name] = fields[name].with_metadata(SPLIT_BY)
            elif (common := _common_type(set(types[name].values()))) is None:
                conflicts[name] = _conflict(name, types[name])
            else:
                fields[name] = fields[name].with_type(common)
            if name in types and (lacking := [each for each in files if each not in types[name]]):
                gaps[name] = _gap(name, lacking, len(files))
        schema = pa.schema(fields.values(), dataset.schema.metadata)
        try:
            parts = list(dataset.get_fragments())
        except ValueError:  # A dataset with a filter keeps its schema.
            cut = [each.name for each in dataset.schema if _cuts(each.type, fields[each.name].type)]
            return cls(dataset, conflicts | {n: _conflict(n, types[n]) for n in cut}, gaps)
        unified = ds.FileSystemDataset(parts, schema, dataset.format, dataset.filesystem)
        return cls(unified, conflicts, gaps)

    def check(self, columns: Iterable[str]) -> None:
        """Only the columns that are read need to agree."""
        for name in columns:
            if name in self.conflicts:
                raise BksensError(self.conflicts[name])
            if name in self.gaps:
                warn(self.gaps[name], DataWarning)


def dataset_at(path: Path) -> Any:
    """A Parquet file, or a folder of them whose subfolders may be named as in ``year=2020``."""
    import pyarrow as pa
    import pyarrow.dataset as ds
    from pyarrow.fs import LocalFileSystem

    where = str(path.resolve()), None, "parquet", LocalFileSystem()
    try:
        dataset = ds.dataset(*where, partitioning="hive")
    except (pa.ArrowTypeError, pa.ArrowInvalid):
        # polars also keeps those columns inside the files, with types of their own.
        dataset = ds.dataset(*where)
    if not dataset.count_rows():
        raise BksensError(
            f"{str(path)!r} has no rows of Parquet data. Give one data file, or a folder of "
            "Parquet files."
        )
    return dataset


def _common_type(kinds: set[Any]) -> Any:
    """The type that holds the values of all of these, or None."""
    import pyarrow as pa

    if any(pa.types.is_integer(kind) or pa.types.is_floating(kind) for kind in kinds):
        kinds = kinds - {pa.bool_()}
    decoded = {kind.value_type if pa.types.is_dictionary(kind) else kind for kind in kinds}
    for each in (kinds, decoded):
        try:
            schemas = [pa.schema([("column", kind)]) for kind in each]
            return pa.unify_schemas(schemas, promote_options="permissive").types[0]
        except pa.ArrowException:
            continue
    return None


def _cuts(first: Any, common: Any) -> bool:
    """Whether reading every file as the first one's type would lose more than some digits."""
    import pyarrow as pa

    drops_fractions = pa.types.is_floating(common) and not pa.types.is_floating(first)
    return bool(drops_fractions or (first != common and str(first) in ("bool", "null")))


def _conflict(name: str, types: dict[str, Any]) -> str:
    (file, kind), *others = types.items()
    unlike = [each for each in others if each[1] != kind]
    other, its = next((each for each in unlike if _common_type({kind, each[1]}) is None), unlike[0])
    return (
        f"Column {name!r} is {kind} in {file!r}, but {its} in {other!r}. Save it with one type in "
        f"every file."
    )


def _gap(name: str, lacking: list[str], count: int) -> str:
    return (
        f"Column {name!r} is absent from {len(lacking):,} of the {count:,} files, such as "
        f"{lacking[0]!r}, so it is missing in all of their rows. If it has another name there, "
        f"rename it."
    )


def read_parquet(path: Path, names: Sequence[str], options: ReadOptions) -> Contents:
    import pyarrow.parquet as pq

    if path.is_dir() and options.skip_rows:
        raise BksensError(
            f"The rows of a folder have no numbers for {option('skip_rows')}. Choose them with "
            f"{option('subset')}."
        )
    folder = Folder.of(dataset_at(path)) if path.is_dir() else None
    with Path(folder.dataset.files[0] if folder else path).open("rb") as file:
        parquet = pq.ParquetFile(file)
        schema = folder.dataset.schema if folder else parquet.schema_arrow
        header = schema.names
        wanted = names or [name for name in header if not name.startswith("__index_level_")]
        stored = {name: header[position] for name, position in locate(wanted, header).items()}
        if folder:
            folder.check(stored.values())
        table = (folder.dataset.to_table if folder else parquet.read)(columns=[*stored.values()])
    saved = saved_types(parquet.metadata, schema)
    declared = declared_in(schema, saved)
    columns, categories, notes = {}, {}, dict[str, str]()
    for name, column in stored.items():
        refuse_nested(name, saved[column])
        columns[name] = from_arrow(table[column], declared[column])
        kinds = schema.field(column).type, saved[column]
        levels, note = parquet_factor(name, columns[name], *kinds, declared[column])
        notes |= note
        if levels is not None:
            categories[name] = levels
    return Contents(
        numbered_cells(columns, options),
        typed=True,
        categories=categories,
        guessed_orders=[name for name in columns if has_guessed_order(columns[name])],
        notes=notes,
    )


def saved_types(metadata: Any, restored: Any) -> dict[str, Any]:
    """pyarrow restores only dictionaries of text. The writer's own schema shows the others."""
    import pyarrow as pa

    saved = (metadata.metadata or {}).get(b"ARROW:schema")
    own = pa.ipc.read_schema(pa.py_buffer(base64.b64decode(saved))) if saved else ()
    return {each.name: each.type for each in (*restored, *own)}


def refuse_nested(name: str, kind: Any) -> None:
    import pyarrow as pa

    if pa.types.is_nested(getattr(kind, "storage_type", kind)):
        raise BksensError(
            f"Column {name!r} holds lists or other compound cells. Save one number or label "
            f"for each row. To leave it out, name the others in {option('columns')}."
        )


def parquet_factor(
    name: str, values: pd.Series, restored: Any, saved: Any, declared: Declared
) -> tuple[list[Cell] | None, dict[str, str]]:
    """A column's entries in `Contents.categories`, if it is a factor, and in `Contents.notes`."""
    if hasattr(restored, "index_type"):
        is_kept = declared.keeps_order(restored)
        return list(map(as_cell, values.cat.categories)) if is_kept else [], {}
    if not (declared.is_factor or hasattr(saved, "index_type")):
        return None, {}
    note = (
        f"Column {name!r} was saved as an ordered category, but Parquet keeps the order only of "
        "text. Its levels are taken in ascending order."
    )
    return [], {name: note} if getattr(saved, "ordered", False) else {}
