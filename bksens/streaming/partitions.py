"""Tables that are read a partition at a time, and the one reduction over them."""

from __future__ import annotations

import functools
import itertools
import pickle
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

import pandas as pd

from bksens.errors import BksensError
from bksens.files.parquet import Folder
from bksens.progress import Advance
from bksens.streaming import lazy_library

Result = TypeVar("Result")
Task = Callable[[int, Any], Result]
Merge = Callable[[Result, Result], Result]

# polars and pyarrow are read in partitions of this many rows.
BATCH_ROWS = 1 << 19
# Results are merged in pairs, so that the fewest wait in memory.
_FAN_IN = 2


class Partitions(ABC):
    """A table that need not fit in memory. ``kind`` and ``example`` are for messages."""

    kind: str
    example: str

    @property
    @abstractmethod
    def names(self) -> list[str]: ...

    @abstractmethod
    def with_column(self, name: str, values: Any) -> Partitions | None:
        """The table with a column computed by its own library, or None if that is not one."""

    @abstractmethod
    def reduce(
        self, columns: Sequence[str], task: Task[Result], merge: Merge[Result], advance: Advance
    ) -> Result:
        """Run ``task(number, partition)`` on each partition, and merge the results in order.

        The order of the merges depends on the number of partitions alone, and so does rounding.
        """


def partitions_of(data: Any) -> Partitions | None:
    """The partitions of a Dask DataFrame, a polars LazyFrame or a pyarrow dataset."""
    match lazy_library(data):
        case "dask":
            return _Dask(data.copy())
        case "polars":
            return _Polars(data)
        case "pyarrow":
            return ArrowBatches(Folder.of(data))
    return data if isinstance(data, Partitions) else None


@dataclass(frozen=True, eq=False)
class _Dask(Partitions):
    frame: Any
    kind, example = "Dask DataFrame", "data['age'] > 30"

    @property
    def names(self) -> list[str]:
        names, index = [str(name) for name in self.frame.columns], self.frame.index.name
        return names if index is None or index in names else [*names, str(index)]

    def with_column(self, name: str, values: Any) -> Partitions | None:
        import dask.dataframe as dd

        return _Dask(self.frame.assign(**{name: values})) if isinstance(values, dd.Series) else None

    def reduce(
        self, columns: Sequence[str], task: Task[Result], merge: Merge[Result], advance: Advance
    ) -> Result:
        from dask import delayed
        from dask.callbacks import Callback
        from threadpoolctl import threadpool_limits

        frame = self.frame[[name for name in self.frame.columns if str(name) in columns]]
        # map_partitions is fused with the reading, so a partition never moves between workers.
        level = frame.map_partitions(
            _on_partition,
            delayed(_Opaque(task), traverse=False),
            meta=pd.Series(dtype=object),
            enforce_metadata=False,
            transform_divisions=False,
            align_dataframes=False,
        ).to_delayed()
        leaves, merged = {leaf.key for leaf in level}, delayed(functools.partial(_merged, merge))
        while len(level) > 1:
            level = [merged(*level[j : j + _FAN_IN]) for j in range(0, len(level), _FAN_IN)]
        # Only the local scheduler calls back. A cluster has its dashboard.
        after_task = (
            None,
            None,
            None,
            lambda key, *_: advance((key in leaves) / len(leaves)),
            None,
        )
        # Dask's threads use every core already.
        with threadpool_limits(1, user_api="blas"):
            return level[0].compute(callbacks=[*Callback.active, after_task]).value

    def __reduce__(self) -> tuple[Any, ...]:
        import cloudpickle  # The graph may hold the user's lambdas.

        return _unpickled, (cloudpickle.dumps(self.frame),)


def _unpickled(frame: bytes) -> _Dask:
    return _Dask(pickle.loads(frame))


class _Opaque:
    """A value that Dask is not to search for tasks, or to take for a table.

    ``numbers`` are the partitions that it is the result of.
    """

    def __init__(self, value: Any, numbers: range = range(0)) -> None:
        self.value, self.numbers = value, numbers


def _on_partition(partition: pd.DataFrame, task: _Opaque, partition_info: Any = None) -> _Opaque:
    number = partition_info["number"]
    return _Opaque(task.value(number, partition), range(number, number + 1))


def _merged(merge: Merge[Any], *results: _Opaque) -> _Opaque:
    # A row's bucket depends on its partition's number, which Dask gives after optimising.
    assert all(a.numbers.stop == b.numbers.start for a, b in itertools.pairwise(results))
    numbers = range(results[0].numbers.start, results[-1].numbers.stop)
    return _Opaque(functools.reduce(merge, (each.value for each in results)), numbers)


class Batches(Partitions):
    """Partitions that this process reads one after another."""

    @abstractmethod
    def tables(self, columns: Sequence[str]) -> Iterator[Any]:
        """At least one table, each of which but the last has `BATCH_ROWS` rows."""

    def size(self) -> int | None:
        """The number of rows, if it is known without reading them."""
        return None

    def reduce(
        self, columns: Sequence[str], task: Task[Result], merge: Merge[Result], advance: Advance
    ) -> Result:
        size = self.size()

        def results() -> Iterator[Result]:
            for number, table in enumerate(self.tables(columns)):
                yield task(number, table)
                if size:
                    advance(len(table) / size)

        return functools.reduce(merge, results())


def _rebatched(pieces: Iterator[Any], empty: Any, join: Callable[[list[Any]], Any]) -> Any:
    """Cut at the same rows whatever the library's threads made of them."""
    held, count = [empty], 0
    for piece in pieces:
        held.append(piece)
        count += len(piece)
        while count > BATCH_ROWS:
            whole, count = join(held), count - BATCH_ROWS
            held = [whole.slice(BATCH_ROWS)]
            yield whole.slice(0, BATCH_ROWS)
    yield join(held)


@dataclass(frozen=True, eq=False)
class _Polars(Batches):
    frame: Any
    kind, example = "polars LazyFrame", "pl.col('age') > 30"

    @property
    def names(self) -> list[str]:
        return list(self.frame.collect_schema().names())

    def with_column(self, name: str, values: Any) -> Partitions | None:
        import polars as pl

        is_lazy = isinstance(values, pl.Expr)
        return _Polars(self.frame.with_columns(values.alias(name))) if is_lazy else None

    def tables(self, columns: Sequence[str]) -> Iterator[Any]:
        import polars as pl

        frame = self.frame.select(columns)
        if not hasattr(frame, "collect_batches"):
            raise BksensError(
                f"Reading a LazyFrame in parts needs polars 1.34 or later, not {pl.__version__}. "
                "Upgrade polars, or call .collect() on the data."
            )
        empty = pl.DataFrame(schema=frame.collect_schema())
        yield from _rebatched(frame.collect_batches(), empty, pl.concat)


@dataclass(frozen=True, eq=False)
class ArrowBatches(Batches):
    folder: Folder
    computed: dict[str, Any] = field(default_factory=dict)
    kind, example = "pyarrow dataset", "pyarrow.dataset.field('age') > 30"

    @property
    def dataset(self) -> Any:
        return self.folder.dataset

    @property
    def _is_parquet(self) -> bool:
        return getattr(getattr(self.dataset, "format", None), "default_extname", "") == "parquet"

    @property
    def names(self) -> list[str]:
        return [*self.dataset.schema.names, *self.computed]

    def with_column(self, name: str, values: Any) -> Partitions | None:
        import pyarrow.dataset as ds

        is_lazy = isinstance(values, ds.Expression)
        return replace(self, computed=self.computed | {name: values}) if is_lazy else None

    def size(self) -> int | None:
        return self.dataset.count_rows() if self._is_parquet else None

    def tables(self, columns: Sequence[str]) -> Iterator[Any]:
        import pyarrow as pa
        import pyarrow.dataset as ds

        wanted = {name: self.computed.get(name, ds.field(name)) for name in columns}
        self.folder.check(columns)
        options = {"batch_readahead": 2, "fragment_readahead": 1}
        if self._is_parquet:
            # Before version 27, pyarrow would keep all that it has read of a file.
            options["fragment_scan_options"] = ds.ParquetFragmentScanOptions(pre_buffer=False)
        scanner = self.dataset.scanner(columns=wanted, **options)
        pieces = (pa.Table.from_batches([batch]) for batch in scanner.to_batches())
        for table in _rebatched(pieces, scanner.projected_schema.empty_table(), pa.concat_tables):
            # The metadata says which factors have an order of their own.
            yield table.replace_schema_metadata(self.dataset.schema.metadata)
