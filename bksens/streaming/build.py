"""The design and the basis of a model whose rows stay in their partitions."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bksens import limits
from bksens.arguments import one_of
from bksens.data.columns import Column
from bksens.data.screening import warn_of_missing_codes
from bksens.design.binding import used_as_numbers
from bksens.design.build import FormulaRecipe
from bksens.design.evaluation import Evaluator
from bksens.design.matrix import Design, Evaluated, Request, lay_out
from bksens.errors import BksensError, DataWarning, Message, option, suppressed, warn
from bksens.progress import progress_bar
from bksens.regression.basis import Basis
from bksens.streaming.columns import (
    ColumnSummary,
    ComputedStats,
    Levels,
    PendingStats,
    StreamedAverages,
)
from bksens.streaming.partitions import Partitions
from bksens.streaming.passes import Part, Reader, Stream, checked_result, column_for, needs_rows
from bksens.streaming.sums import IncrementalQR
from bksens.streaming.transforms import TransformStats, passes_needed

# In fewer rows, unless no partition has more, a column can be a product of others by chance.
_FEWEST_ROWS_SCREENED = 100


def streamed_design(
    formula: str,
    partitions: Partitions,
    recipe: FormulaRecipe,
    *,
    missing: str,
    progress: bool | None,
    weights: Any = None,
    subset: Any = None,
    absorb: Any = None,
) -> Design:
    request = recipe.request
    one_of("missing", missing, ("drop", "raise"))
    if absorb is not None:
        factor = option("factors", python="C()")
        remedy = f"Make the levels covariates with {factor}, or fit a table in memory."
        raise needs_rows(option("absorb", python="absorb"), partitions, remedy)
    if request.link is not None:
        remedy = f"Leave out {option('link', python='link')}, for a linear probability model."
        raise needs_rows(option("link", request.link), partitions, remedy)
    if weights is not None:
        partitions, weights = column_for(partitions, weights, "weights")
    if subset is not None:
        partitions, subset = column_for(partitions, subset, "subset")
    reader = Reader(Evaluator(recipe.expressions, recipe.namespace), weights, subset)
    passes_needed(reader.evaluator)
    reader = replace(reader, arms=_arms(partitions, reader, request, progress))
    return _built(formula, partitions, reader, request, missing, progress)


def relabelled(stream: Stream, progress: bool | None) -> Design:
    """The design on the rows that have every label that the stream reads."""
    formula, missing = stream.design.formula, stream.missing
    return _built(formula, stream.partitions, stream.reader, stream.request, missing, progress)


def _built(
    formula: str | None,
    partitions: Partitions,
    reader: Reader,
    request: Request,
    missing: str,
    progress: bool | None,
) -> Design:
    """The design on the rows that the reader chooses. Its transforms learn from those afresh."""
    reader = replace(reader, evaluator=replace(reader.evaluator, transform_state={}))
    for depth in range(passes_needed(reader.evaluator)):
        taken = reader.run(partitions, partial(TransformStats.of, depth), "Transforms", progress)
        reader = replace(
            reader, evaluator=checked_result(taken, missing).fitted(reader.evaluator, depth)
        )

    picked = request.arms is not None and request.arms.picked
    arms = frozenset(request.roles.exposures[0].key if picked else ())
    found = reader.run(
        partitions, partial(ColumnSummary.of, arms, reader.weights), "Levels", progress
    )
    summary = checked_result(found, missing)
    averages = StreamedAverages(means=summary.means)
    data = _representative_values(summary, reader.evaluator, averages)

    named = request.roles.exposures[0].factors[0]

    def design_from(data: Evaluated) -> Design:
        layout = lay_out(request, data)
        design = Design(
            **vars(layout),
            positions=None,
            index=pd.RangeIndex(0),
            rows=found.counts,
            weights=None if reader.weights is None else np.empty(0),
            weights_scale=summary.means.scale,
            weights_name=reader.weights,
            absorb=(),
            formula=formula,
            origin=None,
        )
        exposure = None if layout.exposure_values is None else (named.key, named.name)
        design = design.without_rows()
        rows = found.sizes, found.order
        stream = Stream(partitions, reader, request, missing, design, exposure, *rows)
        return replace(design, origin=stream)

    with suppressed():
        draft: Stream = design_from(data).origin
    if averages.pending.products or averages.pending.columns:
        computed = draft.reduce(partial(_compute_pending, averages.pending), "Moderators", progress)
        data = replace(data, averages=replace(averages, computed=computed))
    representative = {name: c for group in summary.groups for name, c in group.variables.items()}
    if reader.weights is not None:
        warn_of_missing_codes(representative[reader.weights])
    design = design_from(data)
    plain = used_as_numbers(reader.evaluator.expressions.values())
    for name in filter(plain.__contains__, reader.variables):
        warn_of_missing_codes(representative[name])
    return design


def _compute_pending(pending: PendingStats, part: Part) -> ComputedStats:
    return pending.computed_on(part.rows, part.values, part.weights)


def _representative_values(
    summary: ColumnSummary, evaluator: Evaluator, averages: StreamedAverages
) -> Evaluated:
    """Every group's witnesses, repeated to one length."""
    # One more row than levels, unless there is none, so that no factor looks like an identifier.
    size = min(summary.means.count, 1 + max(len(group.ranks) for group in summary.groups))
    values, variables = {}, dict[str, Column]()
    for group in summary.groups:
        rows = np.arange(size) % len(group.ranks)
        for key, value in group.evaluated(evaluator).items():
            values[key] = tuple(column.take(rows) for column in value)
        variables |= {n: c.take(rows) for n, c in group.variables.items() if c.missing is None}
    values = {key: values[key] for key in evaluator.expressions}
    return Evaluated(values, variables, evaluator, size, averages)


def _arms(
    partitions: Partitions, reader: Reader, request: Request, progress: bool | None
) -> tuple[str, frozenset[Any]] | None:
    """The exposure and the levels that the user picked, where other rows are to be left out."""
    arms, factor = request.arms, request.roles.exposures[0].factors[0]
    name = factor.subject
    if arms is None or arms.treated is None or arms.control is None or name not in reader.variables:
        return None
    with progress_bar("Arms", progress) as advance:
        levels = partitions.reduce([name], partial(Levels.of, name), Levels.merged, advance)
    if not levels.is_whole:
        raise BksensError(
            f"The exposure {name!r} has more than {limits.MAX_COVARIATE_COLUMNS:,} values, too "
            f"many to take each for an arm. {arms.remedies_for_a_measurement()}"
        )
    if levels.kind is None:
        return None
    column, counts = levels.column(name)
    others = arms.others(column if factor.name == name else column.as_factor(), counts)
    assert others is not None
    return name, frozenset(column.take(np.flatnonzero(~others)).as_factor().levels)


@dataclass(frozen=True)
class _Summary:
    root: IncrementalQR
    products: tuple[Message, ...]

    @classmethod
    def of(cls, fewest: int, part: Part) -> _Summary:
        exposure = part.exposure
        matrix = part.matrix if exposure is None else np.column_stack([part.matrix, exposure])
        products = part.products() if len(matrix) >= fewest else []
        return cls(IncrementalQR.of(matrix, part.weights), tuple(products))

    def merged(self, other: _Summary) -> _Summary:
        products = tuple(dict.fromkeys(self.products + other.products))
        return _Summary(self.root.merged(other.root), products)


def of_stream(design: Design, progress: bool | None) -> tuple[Design, Basis]:
    """The design with the warnings that needed its columns, and its basis."""
    stream: Stream = design.origin
    task = partial(_Summary.of, min(_FEWEST_ROWS_SCREENED, max(stream.sizes)))
    found = stream.reduce(task, "Design", progress, stream.partners)
    for message in found.products:
        if message not in design.warnings:
            warn(message, DataWarning)
    design = replace(design, warnings=tuple(dict.fromkeys(design.warnings + found.products)))
    return design, found.root.basis(design.matrix.shape[1], design.system.width, progress)
