"""Labels -> partitions of the rows: clusters, strata and fixed effects."""

from __future__ import annotations

import re
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bksens.core.linalg import Array, Flags, Positions
from bksens.design.columns import Column, in_label_order
from bksens.design.containers import is_sequence, split_columns
from bksens.design.screening import warn_of_missing_codes
from bksens.design.table import Dataset
from bksens.design.values import Grouping


def make_grouping(column: Column) -> Grouping:
    """Number the labels of a complete column in their sorted order."""
    factor = column.as_factor()
    if column.kind == "text":
        warn_of_missing_codes(factor)
    if column.kind == "category":
        factor = in_label_order(factor)
    codes = np.array(factor.values, dtype=np.intp)
    return Grouping(column.name, codes, len(factor.levels))


def narrow_grouping(grouping: Grouping, kept: Positions) -> Grouping:
    return make_grouping(Column(grouping.name, "number", grouping.codes[kept]))


def crossed(first: Grouping, second: Grouping) -> Grouping:
    """The cells of two groupings, under the first one's name."""
    cells, codes = np.unique(second.codes * first.size + first.codes, return_inverse=True)
    return replace(first, codes=codes, size=len(cells))


def complete_rows(columns: Sequence[Column]) -> Flags:
    complete = np.ones(len(columns[0].values), bool)
    for column in columns:
        complete &= column.missing is None or ~column.missing
    return complete


def with_empty_units(
    strata: Grouping,
    clusters: list[Column],
    layers: Column,
    used: Positions,
    nest: bool | None,
    left_out: Array | None = None,
) -> Grouping:
    """Count each stratum's clusters, or else its rows, that have no row used.

    How many units of a stratum fall in a subpopulation is itself random. Treating the others as
    never sampled would hold that number fixed, and make the standard errors too small.

    Parameters
    ----------
    clusters, layers
        The labels of all the rows, of which those at ``used`` have the ``strata``.
    left_out
        Where a row stands for several: how many of them are not used.
    """
    complete, codes = complete_rows([*clusters, layers]), layers.as_factor().values
    home = np.full(codes.max() + 1, -1)
    home[codes[used]] = strata.codes
    # A stratum with no row used adds nothing to any sum, or to its variance.
    homes = np.where(complete, home[codes], -1)
    if clusters:
        labels = clusters[0].as_factor().values.astype(np.int64)
        units = labels * strata.size + homes if nest else labels
        outside = np.flatnonzero((homes >= 0) & ~np.isin(units, units[used]))
        empty = np.bincount(homes[outside[np.unique(units[outside], return_index=True)[1]]])
    else:
        if left_out is None:
            left_out = np.ones(len(homes))
            left_out[used] = 0.0
        empty = np.bincount(homes[homes >= 0], left_out[homes >= 0]).astype(np.intp)
    empty = np.pad(empty, (0, strata.size - len(empty)))
    return replace(strata, empty=empty) if empty.any() else strata


def label_columns(table: Dataset, given: Any, argument: str) -> list[Column]:
    """Sets of labels: a name, ``"state:year"``, values, a table, or a list of names and values."""
    if given is None:
        return []
    columns = []
    for item in given if _lists_several(table, given) else [given]:
        if isinstance(item, str) and item not in table and ":" in item and table.names:
            columns.append(_cells(table, item, argument))
        elif isinstance(item, str) or _is_list_of_tuples(item):
            columns.append(table.resolve(item, argument))
        else:
            for label, values in split_columns(item, argument, len(table)):
                unnamed = f"{argument}{len(columns) + 1}" if columns else argument
                name = label if isinstance(label, str) else unnamed
                columns.append(replace(table.resolve(values, argument), name=name))
    return columns


def crossed_names(interaction: str) -> list[str]:
    return [re.sub(r"^C\((.*)\)$", r"\1", part.strip()) for part in interaction.split(":")]


def _cells(table: Dataset, interaction: str, argument: str) -> Column:
    """One label for each combination of some columns' values."""
    codes, missing = np.zeros(len(table), dtype=np.intp), np.zeros(len(table), dtype=bool)
    for name in crossed_names(interaction):
        column = table.resolve(name, argument)
        if column.kind == "text":
            warn_of_missing_codes(column)
        factor = in_label_order(column.as_factor())
        codes = pd.factorize(codes * len(factor.levels) + factor.values, sort=True)[0]
        missing |= column.missing is not None and column.missing
    return Column(interaction, "number", codes, missing if missing.any() else None)


def _is_list_of_tuples(values: Any) -> bool:
    """``list(zip(state, year))`` labels one set of cells."""
    return isinstance(values, list) and bool(values) and isinstance(values[0], tuple)


def _lists_several(table: Dataset, given: Any) -> bool:
    """Tell a list of sets from one set given as a list, with a label for each row."""
    if not isinstance(given, list | tuple) or len(given) == len(table):
        return False
    if len(given) > max(len(table.names), 10):
        return False
    return all(isinstance(item, str) or is_sequence(item) for item in given)
