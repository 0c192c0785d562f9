"""Look up clusters and strata after a design is built, and rebuild it where they are missing."""

from __future__ import annotations

import functools
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ParamSpec, Protocol

import numpy as np

from bksens.core.linalg import Array, Positions
from bksens.design.columns import Column
from bksens.design.grouping import (
    complete_rows,
    label_columns,
    make_grouping,
    narrow_grouping,
    with_empty_units,
)
from bksens.design.imputations import parted
from bksens.design.sample import count_missing, describe_missing, refuse_no_rows, with_mean_one
from bksens.design.table import Dataset
from bksens.design.values import Design, Grouping, Layout
from bksens.errors import BksensError, Message, option, recording

Arguments = ParamSpec("Arguments")


class Recipe(Protocol):
    def rebuild(
        self, design: Design, kept: Positions, weights: Array | None
    ) -> tuple[Layout, Recipe]:
        """Build again on the rows at ``kept`` among those of ``design``, with these weights."""


@dataclass(frozen=True)
class Origin:
    """The data that a design came from, and how to build it again."""

    table: Dataset
    missing: str
    recipe: Recipe


def keeping_warnings(build: Callable[Arguments, Design]) -> Callable[Arguments, Design]:
    """Store the warnings that building a design raises in it, for the summary and the report."""

    @functools.wraps(build)
    def recorded(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Design:
        with recording() as raised:
            design = build(*args, **kwargs)
        return _with_warnings(design, raised)

    return recorded


def _with_warnings(design: Design, raised: list[Message]) -> Design:
    every = tuple(dict.fromkeys([*design.warnings, *raised]))
    return design if every == design.warnings else replace(design, warnings=every)


def regroup(
    design: Design, *, groups: Any = None, strata: Any = None, nest: bool | None = False
) -> tuple[Design, Grouping | None, Grouping | None, Grouping | None]:
    """The design on the rows that have clusters and a stratum; two sets of clusters; the strata.

    ``groups`` and ``strata`` are names of columns of the original data, or values for its rows.
    Where none is missing and nothing is warned of, the design returned is the one given.
    """
    with recording() as raised:
        clusters = _labels(design, groups, "groups", most=2)
        layers = _labels(design, strata, "strata", most=1)
        design = _on_complete_rows(design, [c.take(design.positions) for c in clusters + layers])
        used = design.positions
        on_used = ([each.take(used) for each in part] for part in (clusters, layers))
        first, second, stratified = groupings(*on_used)
    if stratified is not None and used is not None:
        stratified = with_empty_units(stratified, clusters, layers[0], used, nest)
    return _with_warnings(design, raised), first, second, stratified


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


def _labels(design: Design, given: Any, argument: str, most: int) -> list[Column]:
    table = design.origin.table
    by_row = isinstance(given, tuple) and len(given) == len(table)
    columns = label_columns(table, list(given) if by_row else given, argument)
    if given is not None:
        check_count(len(columns), argument, most)
    return columns


def check_count(count: int, argument: str, most: int) -> None:
    if not 0 < count <= most:
        raise BksensError(
            f"{option(argument)} must be one column{' or two' * (most == 2)}, but has {count}. "
            "For their combinations, join the names, as in 'state:year'."
        )


def _on_complete_rows(design: Design, columns: list[Column]) -> Design:
    origin: Origin = design.origin
    gaps = describe_missing(count_missing(columns), origin.missing)
    if not gaps:
        return design
    kept = np.flatnonzero(complete_rows(columns))
    counts = replace(design.rows, missing=design.rows.missing + len(design.index) - len(kept))
    refuse_no_rows(counts, gaps)
    weights, scale = (None, 1.0) if design.weights is None else with_mean_one(design.weights[kept])
    layout, recipe = origin.recipe.rebuild(design, kept, weights)
    narrowed = replace(
        design,
        **vars(layout),
        positions=kept if design.positions is None else design.positions[kept],
        index=design.index[kept],
        rows=counts,
        weights=weights,
        weights_scale=scale * design.weights_scale,
        absorb=tuple(narrow_grouping(grouping, kept) for grouping in design.absorb),
        origin=replace(origin, recipe=recipe),
    )
    return parted(narrowed, len(design.imputations) or 1)
