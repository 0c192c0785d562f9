"""Listwise deletion: the one set of rows that serves every regression, and its clusters."""

from __future__ import annotations

import contextlib
import itertools
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bksens.arguments import flag
from bksens.data.columns import Column, in_label_order, is_sequence, read_column, split_columns
from bksens.data.screening import refuse_infinite, refuse_misread, warn_of_missing_codes
from bksens.data.table import Dataset
from bksens.errors import BksensError, named, option, quoted
from bksens.linalg import Array, Flags, Positions


@dataclass(frozen=True)
class Grouping:
    """A partition of the rows used: ``codes`` is (n,) and takes every value below ``size``.

    Strata may have ``empty`` units: (size,) counts of their clusters, or rows, with no row used.
    """

    name: str
    codes: Positions
    size: int
    empty: Positions | None = None

    def take(self, kept: Any) -> Grouping:
        return make_grouping(Column(self.name, "number", self.codes[kept]))

    def without_rows(self) -> Grouping:
        return replace(self, codes=np.empty(0, np.intp))


@dataclass(frozen=True)
class Folds:
    """Each row's fold, or under two-way clustering its fold in each of two ``ways``.

    ``seed`` is for a learner that has none, and drew the folds unless they ``are_given``.
    """

    ways: tuple[Grouping, ...]
    seed: int
    are_given: bool = False

    def splits(self) -> list[tuple[Flags, Flags]]:
        """For each fold or pair of folds, the rows that are in none of them, and those in all."""
        splits = []
        for cell in itertools.product(*(range(each.size) for each in self.ways)):
            inside = [way.codes == fold for way, fold in zip(self.ways, cell, strict=True)]
            splits.append((~np.any(inside, axis=0), np.all(inside, axis=0)))
        return [(train, test) for train, test in splits if test.any()]

    def without_rows(self) -> Folds:
        return replace(self, ways=tuple(each.without_rows() for each in self.ways))


@dataclass(frozen=True)
class LevelOption:
    """``name`` is "within" or "between", and ``labels`` are the clusters as the user gave them."""

    name: str
    labels: Any
    random_slopes: bool

    @classmethod
    def of(cls, within: Any, between: Any, random_slopes: bool | None) -> LevelOption | None:
        if within is not None and between is not None:
            raise BksensError(
                f"{named('within')} and {named('between')} each choose a level, and a model has "
                f"one. Fit a model for each."
            )
        if flag("random_slopes", random_slopes) and within is None:
            raise BksensError(
                f"{option('random_slopes', True)} needs {option('within')}, the column that names "
                f"the clusters whose slopes differ."
            )
        if within is not None:
            return cls("within", within, random_slopes is None or bool(random_slopes))
        return None if between is None else cls("between", between, False)


@dataclass(frozen=True)
class Level:
    """The level analysed: "within" or "between" the ``clusters`` of the rows used.

    ``labels`` are those of all the rows, which `fit` takes for its default groups.
    """

    name: str
    clusters: Grouping
    labels: Column | None

    def without_rows(self) -> Level:
        return Level(self.name, self.clusters.without_rows(), None)


@dataclass(frozen=True)
class RowCounts:
    """How many rows came in and why some were left out. Each row is counted once."""

    given: int
    outside_subset: int = 0
    other_arms: int = 0
    missing: int = 0
    zero_weight: int = 0

    @property
    def used(self) -> int:
        return self.given - self.outside_subset - self.other_arms - self.missing - self.zero_weight


@dataclass(frozen=True, kw_only=True)
class RowsUsed:
    """The rows used.

    Attributes
    ----------
    positions
        Where they are in the data, or None if every row is used.
    index
        Their labels.
    weights, weights_scale
        (n,), positive, with mean 1; and the mean of the weights as the user gave them.
    absorb
        The sets of fixed effects. Under ``within``, the first is the clusters.
    """

    rows: RowCounts
    positions: Positions | None = None
    index: pd.Index = field(default_factory=partial(pd.RangeIndex, 0))
    weights: Array | None = None
    weights_scale: float = 1.0
    weights_name: str | None = None
    absorb: tuple[Grouping, ...] = ()
    level: Level | None = None

    @property
    def mean_weights(self) -> Array | None:
        """The rows' weights in a mean. Between clusters, each cluster counts once."""
        if self.level is None or self.level.name == "within":
            return self.weights
        codes = self.level.clusters.codes
        return _with_mean_one(1 / np.bincount(codes)[codes])[0]

    def take(self, kept: Any) -> RowsUsed:
        """Some of these rows, by their positions among them or by a slice."""
        weights, scale = _with_mean_one(None if self.weights is None else self.weights[kept])
        return RowsUsed(
            rows=self.rows,
            positions=kept if self.positions is None else self.positions[kept],
            index=self.index[kept],
            weights=weights,
            weights_scale=scale * self.weights_scale,
            weights_name=self.weights_name,
            absorb=tuple(each.take(kept) for each in self.absorb),
            level=self.level and replace(self.level, clusters=self.level.clusters.take(kept)),
        )

    def with_labels(self, labels: Sequence[Column]) -> tuple[RowsUsed, dict[str, int]]:
        """The rows that have these clusters or strata too, and each one's missing values."""
        labels = [column.take(self.positions) for column in labels]
        if not any((gaps := count_missing(labels)).values()):
            return self, gaps
        kept = np.flatnonzero(complete_rows(labels))
        counts = replace(self.rows, missing=self.rows.missing + len(self.index) - len(kept))
        return replace(self.take(kept), rows=counts), gaps


def choose_rows(
    table: Dataset,
    required: Sequence[Column],
    missing: str,
    weights: Any,
    absorb: Any,
    level: LevelOption | None,
    subset: Any,
    other_arms: Flags | None,
) -> RowsUsed:
    """`select_rows` for a table in memory, from the user's arguments."""
    weight = None if weights is None else table.resolve(weights, "weights")
    effects = label_columns(table, absorb, "absorb")
    if level is not None:
        clusters = label_columns(table, level.labels, level.name)
        check_count(len(clusters), level.name, 1)
        effects = clusters + effects
    inside = None if subset is None else _subset_mask(table, subset)
    sample, gaps = select_rows(table.index, required, weight, effects, inside, other_arms)
    check_rows_left(sample.rows, gaps, missing)
    if weight is not None:
        warn_of_missing_codes(weight.take(sample.positions))
    if level is None:
        return sample
    absorbed = sample.absorb if level.name == "within" else ()
    return replace(sample, absorb=absorbed, level=Level(level.name, sample.absorb[0], effects[0]))


def select_rows(
    index: pd.Index,
    required: Sequence[Column],
    weight: Column | None,
    absorb: Sequence[Column],
    subset: Flags | None,
    other_arms: Flags | None,
) -> tuple[RowsUsed, dict[str, int]]:
    """Leave out, in order, rows outside the subset, in other arms, incomplete or of no weight.

    Also returns the missing values in each column.
    """
    needed, keep = [*required, *absorb, *filter(None, [weight])], np.ones(len(index), dtype=bool)
    outside = _leave_out(keep, None if subset is None else ~subset)
    in_other_arms = _leave_out(keep, other_arms)
    gaps = count_missing(needed, keep)
    incomplete = sum(_leave_out(keep, column.missing) for column in needed)
    unweighted = _leave_out(keep, None if weight is None else _zero_weights(weight, keep))
    positions = None if keep.all() else np.flatnonzero(keep)
    weights, scale = _with_mean_one(None if weight is None else weight.take(positions).floats())
    sample = RowsUsed(
        rows=RowCounts(len(index), outside, in_other_arms, incomplete, unweighted),
        positions=positions,
        index=index if positions is None else index[positions],
        weights=weights,
        weights_scale=scale,
        weights_name=None if weight is None else weight.name,
        absorb=tuple(make_grouping(column.take(positions)) for column in absorb),
    )
    return sample, gaps


def count_missing(columns: Sequence[Column], among: Flags | None = None) -> dict[str, int]:
    """The columns that have missing values, each with its count."""
    masks = {column.name: column.missing for column in columns if column.missing is not None}
    return {
        name: int(np.count_nonzero(mask if among is None else mask & among))
        for name, mask in masks.items()
    }


def describe_missing(gaps: Mapping[str, int]) -> str:
    return ", ".join(f"{name!r} ({count:,})" for name, count in gaps.items() if count)


def check_rows_left(counts: RowCounts, gaps: Mapping[str, int], missing: str) -> None:
    """Refuse fewer than two rows, and any missing value if the user asked for that."""
    where = describe_missing(gaps)
    if where and missing == "raise":
        raise BksensError(
            f"Values are missing in {where}. Fill them in, or pass {option('missing', 'drop')} to "
            "leave those rows out."
        )
    if counts.used < 2:
        reasons = {
            "outside the subset": counts.outside_subset,
            "in other arms": counts.other_arms,
            f"with missing values, in {where}": counts.missing,
            "with zero weight": counts.zero_weight,
        }
        lost = "".join(f" Left out: {count:,} {why}." for why, count in reasons.items() if count)
        raise BksensError(
            f"Too few rows: {counts.used} of the {counts.given:,} given can be used.{lost} The "
            "model needs more complete rows than it has columns."
        )


def _with_mean_one(weights: Array | None) -> tuple[Array | None, float]:
    """The weights divided by their mean, and that mean."""
    if weights is None or not len(weights):
        return weights, 1.0
    scaled = weights / weights.max()  # first, so that the sum cannot overflow
    return scaled / scaled.mean(), float(weights.max() * scaled.mean())


def _leave_out(keep: Flags, unwanted: Flags | None) -> int:
    if unwanted is None:
        return 0
    count = int(np.count_nonzero(keep & unwanted))
    keep &= ~unwanted
    return count


def _zero_weights(weight: Column, keep: Flags) -> Flags:
    if weight.kind not in ("number", "bool"):
        refuse_misread(weight)
        raise BksensError(
            f"The weights {weight.name!r} are labels. Convert them with pandas.to_numeric."
        )
    used = weight.values[keep]
    refuse_infinite(weight.name, used)
    if (used < 0).any():
        raise BksensError(
            f"The weights {weight.name!r} are negative in {int((used < 0).sum()):,} rows, down to "
            f"{used.min():g}. Sampling weights must be positive, or 0 to leave a row out."
        )
    return weight.values == 0


def _subset_mask(table: Dataset, subset: Any) -> Flags:
    if isinstance(subset, set | frozenset):
        subset = list(subset)
    if not is_sequence(subset):
        raise BksensError(
            f"subset must be a boolean mask, such as data['age'] > 30, or a list of index labels. "
            f"It is a {type(subset).__name__}."
        )
    column = read_column(subset, "subset")
    if column.kind != "bool":
        return _labelled_rows(table.index, list(subset))
    column = table.resolve(subset, "subset")
    return (
        (column.values == 1) if column.missing is None else (column.values == 1) & ~column.missing
    )


def _labelled_rows(index: pd.Index, labels: list[Any]) -> Flags:
    if isinstance(index, pd.MultiIndex) and not all(isinstance(label, tuple) for label in labels):
        index = index.get_level_values(0)
    wanted = pd.Index(labels)
    if index.dtype.kind == "M":
        with contextlib.suppress(ValueError, TypeError):  # reported as unknown labels
            wanted = pd.Index(labels, dtype=index.dtype)
    unknown = wanted[~wanted.isin(index)]
    if len(unknown):
        raise BksensError(
            f"subset has labels that are not in the index of the data: {quoted(unknown)}. Give "
            "index labels, or a boolean mask."
        )
    mask = np.asarray(index.isin(wanted))
    if wanted.has_duplicates and not index[mask].equals(wanted):
        raise BksensError(
            "subset repeats index labels, so it does not say which rows to use. Give a boolean "
            "mask; for one of 0s and 1s, use .astype(bool)."
        )
    return mask


def make_grouping(column: Column) -> Grouping:
    """Number the labels of a complete column in their sorted order."""
    factor = column.as_factor()
    if column.kind == "text":
        warn_of_missing_codes(factor)
    if column.kind == "category":
        factor = in_label_order(factor)
    codes = np.array(factor.values, dtype=np.intp)
    return Grouping(column.name, codes, len(factor.levels))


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
    if given is None or isinstance(given, Column):
        return [given] if given else []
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


def groupings(
    clusters: list[Column], layers: list[Column]
) -> tuple[Grouping | None, Grouping | None, Grouping | None]:
    """From complete columns, up to two sets of clusters and the strata."""
    ways = [make_grouping(column) for column in clusters]
    stratified = make_grouping(layers[0]) if layers else None
    for way in ways:
        if way.size < 2:
            raise BksensError(
                f"The groups {way.name!r} put every row used in one cluster, and one cluster gives "
                f"no standard error. Cluster on a finer unit, or leave out {option('groups')}."
            )
    first, second = [*ways, None, None][:2]
    return first, second, stratified


def check_count(count: int, argument: str, most: int) -> None:
    if not 0 < count <= most:
        wanted = "one column or two" if most == 2 else "one column"
        raise BksensError(
            f"{option(argument)} must be {wanted}, but has {count}. "
            "For their combinations, join the names, as in 'state:year'."
        )
