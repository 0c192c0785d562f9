"""The design and the basis of a model whose rows stay in their partitions."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from bksens import combinations, limits
from bksens.data.rows import LevelOption, RowsUsed
from bksens.data.screening import warn_of_missing_codes
from bksens.data.table import Dataset
from bksens.design.binding import used_as_numbers
from bksens.design.evaluation import Evaluator
from bksens.design.matrix import build_design
from bksens.design.products import warn_of_products
from bksens.design.spec import Spec, data_features, formula_spec
from bksens.design.syntax import check_is_text
from bksens.errors import BksensError, DataWarning, Message, recording, suppressed, warn
from bksens.files.cells import is_numbering, warn_of_stacking
from bksens.progress import progress_bar
from bksens.regression.checked import CheckedDesign, check_design, check_row_count
from bksens.streaming.columns import (
    ColumnSummary,
    Levels,
    StreamedAverages,
)
from bksens.streaming.partitions import Partitions, partitions_of
from bksens.streaming.passes import (
    Part,
    PassResult,
    Reader,
    Result,
    Rows,
    StreamedDesign,
    checked_result,
    column_for,
)
from bksens.streaming.sums import IncrementalQR
from bksens.streaming.transforms import TransformStats, passes_needed

# In fewer rows, unless no partition has more, a column can be a product of others by chance.
_FEWEST_ROWS_SCREENED = 100


# As many other columns as the search for products looks at.
_MOST_PARTNERS = 20


def from_formula(
    formula: str,
    data: Any,
    progress: bool | None,
    *,
    imputation: Any = None,
    weights: Any = None,
    absorb: Any = None,
    level: LevelOption | None = None,
    subset: Any = None,
    **options: Any,
) -> CheckedDesign:
    """As for a table in memory. ``data`` is in partitions, or is a list that holds such a table."""
    check_is_text(formula)
    tables = data if isinstance(data, list | tuple) else [data]
    partitions = next(filter(None, map(partitions_of, tables)))
    features = data_features(weights, absorb, level, imputation is not None or tables is data)
    features["partitions"] = f"a {partitions.kind}"
    combinations.refuse(features)
    with recording() as raised:
        spec = formula_spec(formula, _without_rows(partitions), features=features, **options)
        for name in filter(is_numbering, partitions.names):
            warn_of_stacking(name)
        if weights is not None:
            partitions, weights = column_for(partitions, weights, "weights")
        if subset is not None:
            partitions, subset = column_for(partitions, subset, "subset")
        reader = Reader(spec, Evaluator(spec.expressions, spec.namespace), weights, subset)
        passes_needed(reader.evaluator)
        reader = replace(reader, arms=_arms(partitions, spec, progress))
        design = streamed_design(partitions, reader, progress)
    return with_basis(design.with_warnings(raised), progress)


def _without_rows(partitions: Partitions) -> Dataset:
    """The names of the columns, which are enough to bind a formula."""
    names = partitions.names
    return Dataset(names, [np.empty(0)] * len(names), pd.RangeIndex(0), labelled=False)


def streamed_design(
    partitions: Partitions, reader: Reader, progress: bool | None
) -> StreamedDesign:
    """The design on the rows that the reader chooses. Its transforms are fitted to those afresh."""
    spec, evaluator = reader.spec, replace(reader.evaluator, transform_state={})

    def run(task: Callable[[Rows], Result], label: str) -> PassResult[Result]:
        return replace(reader, evaluator=evaluator).run(partitions, task, label, progress)

    for depth in range(passes_needed(evaluator)):
        stats = checked_result(run(partial(TransformStats.of, depth), "Transforms"), spec.missing)
        evaluator = stats.fitted(evaluator, depth)
    arms = frozenset(spec.exposures[0].key if spec.arms and spec.arms.picked else ())
    totals = run(partial(ColumnSummary.of, arms, reader.weights), "Levels")
    summary = checked_result(totals, spec.missing)
    values, variables = summary.representative_values(evaluator)
    sample = RowsUsed(
        rows=totals.counts,
        weights=None if reader.weights is None else np.empty(0),
        weights_scale=summary.means.scale,
        weights_name=reader.weights,
    )

    def design_with(averages: StreamedAverages) -> StreamedDesign:
        design = build_design(spec, sample, values, variables, evaluator, averages).without_rows()
        return StreamedDesign(
            **vars(replace(design, table=_without_rows(partitions))),
            partitions=partitions,
            reader=replace(reader, evaluator=evaluator),
            sizes=totals.sizes,
            order=totals.order,
        )

    # A first draft shows which further averages the design asks for.
    averages = StreamedAverages(means=summary.means)
    with suppressed():
        draft = design_with(averages)
    if averages.pending.products or averages.pending.columns:
        computed = draft.reduce(averages.pending.computed_on, "Moderators", progress)
        averages = replace(averages, computed=computed)
    columns = {name: each for group in summary.groups for name, each in group.variables.items()}
    if reader.weights is not None:
        warn_of_missing_codes(columns[reader.weights])
    design, numeric = design_with(averages), used_as_numbers(spec.expressions.values())
    for name in filter(numeric.__contains__, spec.variables):
        warn_of_missing_codes(columns[name])
    return design


def _arms(
    partitions: Partitions, spec: Spec, progress: bool | None
) -> tuple[str, frozenset[Any]] | None:
    """The exposure and the levels that the user picked, where other rows are to be left out."""
    arms, factor = spec.arms, spec.exposures[0].factors[0]
    name = factor.subject
    if arms is None or arms.treated is None or arms.control is None or name not in spec.variables:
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
class _Factorization:
    """The QR factor of some rows, and the warnings of columns that are products of others there."""

    qr: IncrementalQR
    products: tuple[Message, ...]

    @classmethod
    def of(cls, fewest: int, part: Part) -> _Factorization:
        matrix, exposure, positions = part.matrix, part.exposure, part.rows.sample.positions
        with suppressed() as products:
            if len(matrix) >= fewest:
                own = replace(
                    part.design, matrix=matrix, exposure_values=exposure, positions=positions
                )
                warn_of_products(own, part.rows.table)
        matrix = matrix if exposure is None else np.column_stack([matrix, exposure])
        return cls(IncrementalQR.of(matrix, part.weights), tuple(products))

    def merged(self, other: _Factorization) -> _Factorization:
        products = tuple(dict.fromkeys(self.products + other.products))
        return _Factorization(self.qr.merged(other.qr), products)


def with_basis(design: StreamedDesign, progress: bool | None) -> CheckedDesign:
    """`check_design`, by a pass over the partitions."""
    text, used = " ".join([*design.names.columns, *design.names.mediators]), design.spec.variables
    partners = [name for name in design.partitions.names if name in text and name not in used]
    task = partial(_Factorization.of, min(_FEWEST_ROWS_SCREENED, max(design.sizes)))
    check_row_count(design.rows.used, 1, design.names)
    total = design.confirmed(design.scan(task, "Design", progress, partners[:_MOST_PARTNERS]))
    for message in total.products:
        if message not in design.warnings:
            warn(message, DataWarning)
    basis = total.qr.basis(design.matrix.shape[1], design.system.width, progress)
    return check_design(design.with_warnings(total.products), progress, basis)
