"""Data in partitions, entered only to build a model and to fit it."""

_LAZY_TABLES = {
    ("dask", "DataFrame"): "dask",
    ("dask_expr", "DataFrame"): "dask",
    ("polars", "LazyFrame"): "polars",
    ("pyarrow", "Dataset"): "pyarrow",
    ("bksens", "Partitions"): "bksens",
}


def lazy_library(data: object) -> str | None:
    """The library of a table that is read a partition at a time, or None for any other value."""
    kinds = ((kind.__module__.partition(".")[0], kind.__name__) for kind in type(data).__mro__)
    return next((_LAZY_TABLES[kind] for kind in kinds if kind in _LAZY_TABLES), None)
