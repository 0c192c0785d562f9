"""Formats that name their columns and declare their types: Stata, SPSS and Parquet."""

from __future__ import annotations

from collections.abc import Callable, Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from bksens.cli.spelling import locate
from bksens.cli.table import ReadOptions, Table, as_cell


def read_stata(path: Path, names: Sequence[str], options: ReadOptions) -> Table:
    import pyreadstat

    return _read_labelled(pyreadstat.read_dta, path, names, options)


def read_spss(path: Path, names: Sequence[str], options: ReadOptions) -> Table:
    import pyreadstat

    return _read_labelled(pyreadstat.read_sav, path, names, options)


def _read_labelled(
    read: Callable[..., Any], path: Path, names: Sequence[str], options: ReadOptions
) -> Table:
    """Keep the codes of labelled columns. pyreadstat blanks the declared missing values."""
    header = read(str(path), metadataonly=True, encoding=options.encoding)[1].column_names
    stored = {name: header[position] for name, position in locate(names, header).items()}
    frame, metadata = read(str(path), usecols=list(stored.values()), encoding=options.encoding)
    labels = metadata.variable_value_labels
    return Table(
        _numbered({name: frame[column].tolist() for name, column in stored.items()}, options),
        value_labels={name: labels[column] for name, column in stored.items() if column in labels},
    )


def read_parquet(path: Path, names: Sequence[str], options: ReadOptions) -> Table:
    import pyarrow as pa
    import pyarrow.parquet as pq

    with path.open("rb") as file:
        parquet = pq.ParquetFile(file)
        header = parquet.schema_arrow.names
        stored = {name: header[position] for name, position in locate(names, header).items()}
        content = parquet.read(columns=list(stored.values()))
    columns = {name: content[column] for name, column in stored.items()}
    return Table(
        _numbered({name: column.to_pylist() for name, column in columns.items()}, options),
        categories={
            name: [as_cell(level) for level in column.to_pandas().cat.categories]
            for name, column in columns.items()
            if pa.types.is_dictionary(column.type)
        },
    )


def _numbered(columns: Mapping[str, Iterable[object]], options: ReadOptions) -> pd.DataFrame:
    cells = pd.DataFrame(
        {name: [as_cell(value) for value in values] for name, values in columns.items()},
        dtype=object,
    )
    cells.index += 1
    return cells.loc[[number not in options.skip_rows for number in cells.index]]
