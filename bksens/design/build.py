"""Designs from a formula, from arrays or from a covariance matrix, and again on fewer rows.

The rows are chosen from the raw variables, and the formula is then evaluated on just those rows.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bksens.data.columns import Column, NamedColumns, read_column
from bksens.data.covariance import checked_count, checked_covariance, labelled_matrix
from bksens.data.imputations import (
    Imputed,
    check_levels,
    check_order,
    is_constant,
    read_data,
    stack,
    warn_if_stacked,
)
from bksens.data.rows import (
    Grouping,
    LevelOption,
    RowCounts,
    RowsUsed,
    check_count,
    check_rows_left,
    choose_rows,
    count_missing,
    describe_missing,
    groupings,
    label_columns,
    with_empty_units,
)
from bksens.data.screening import refuse_infinite, warn_of_missing_codes
from bksens.data.table import (
    Dataset,
    named_columns,
    one_column,
    refuse_duplicates,
    shared_rows,
    table_of_arrays,
)
from bksens.design.auxiliary import stated
from bksens.design.binding import Expression, Variable, used_as_numbers
from bksens.design.coding import Encoder, Values, as_covariate, check_size, code_covariates, fill
from bksens.design.evaluation import Evaluator, Value
from bksens.design.inputs import Averages, Input, Number
from bksens.design.matrix import Design, build_design, noisy_terms, split_imputations, with_labels
from bksens.design.products import warn_of_products
from bksens.design.scenarios import Exposure, scenario_builder
from bksens.design.spec import (
    Spec,
    data_features,
    formula_spec,
    plain_spec,
    read_mediators,
    with_auxiliary,
    with_options,
)
from bksens.design.syntax import check_is_text, plain_term
from bksens.design.targets import Arms
from bksens.design.terms import arrange_terms
from bksens.errors import BksensError, option, recording
from bksens.linalg import Array, Flags, Positions

Variables = dict[str, Variable]
_IMPUTED_ARMS = f"the arm is imputed. Keep every arm, by leaving out {option('treated')}."


def from_formula(
    formula: str,
    data: Any,
    *,
    imputation: Any = None,
    weights: Any = None,
    absorb: Any = None,
    level: LevelOption | None = None,
    subset: Any = None,
    **options: Any,
) -> Design:
    """The other ``options`` are those of `formula_spec`."""
    check_is_text(formula)
    with recording() as raised:
        table = read_data(data, imputation)
        features = data_features(weights, absorb, level, table.count > 1)
        spec = formula_spec(formula, table, features=features, level=level, **options)
        variables = _read_variables(spec, table)
        required, others = _columns(variables, spec.required), _other_arms(spec, variables)
        if isinstance(table, Imputed):
            required = [table.first(column) for column in required]
            others = table.same(others, _IMPUTED_ARMS)
        sample = choose_rows(table, required, spec.missing, weights, absorb, level, subset, others)
        if table.count == 1:
            warn_if_stacked(table, sample.positions)

        variables = _on_rows(variables, sample.positions, table)
        for column in _columns(variables, spec.required):
            refuse_infinite(column.name, column.values)
        check_order(_columns(variables, spec.required), table.count)
        design = _evaluated(spec, table, sample, variables)
        for column in _columns(variables, used_as_numbers(spec.expressions.values())):
            warn_of_missing_codes(column)
        warn_of_products(design, table)
    return design.with_warnings(raised)


def _read_variables(spec: Spec, table: Dataset) -> Variables:
    """Each variable in every imputation, one after another."""
    variables = {}
    for name in spec.variables:
        if outside := spec.outside.get(name):
            variables[name] = replace(outside, columns=tuple(map(table.spread, outside.columns)))
        else:
            variables[name] = Variable((table.stacked(name),), "column")
    return variables


def _columns(variables: Variables, names: Iterable[str]) -> list[Column]:
    wanted = set(names)
    return [column for name in variables if name in wanted for column in variables[name].columns]


def _take(variables: Variables, kept: Positions) -> Variables:
    return {
        name: replace(variable, columns=tuple(column.take(kept) for column in variable.columns))
        for name, variable in variables.items()
    }


def _on_rows(variables: Variables, kept: Positions | None, table: Dataset) -> Variables:
    """The variables on the same rows of each imputation."""
    if kept is None:
        return variables
    return _take(variables, (len(table) * np.arange(table.count)[:, None] + kept).ravel())


def _other_arms(spec: Spec, variables: Variables) -> Flags | None:
    factor = spec.exposures[0].factors[0]
    if spec.arms is None or not spec.arms.picked or factor.subject not in variables:
        return None
    column = variables[factor.subject].columns[0]
    return spec.arms.others(column if factor.name == factor.subject else column.as_factor())


def _evaluated(spec: Spec, table: Dataset, sample: RowsUsed, variables: Variables) -> Design:
    """The design of a formula, from its variables on the rows used."""
    evaluator, count = Evaluator(spec.expressions, spec.namespace), table.count
    values = {
        key: _value(evaluator, key, variables, sample.index, count) for key in spec.expressions
    }
    complete = {
        name: variable.columns[0]
        for name, variable in variables.items()
        if variable.form == "column" and variable.columns[0].missing is None
    }
    weights = sample.mean_weights
    weights = None if weights is None else np.tile(weights, count)
    design = build_design(spec, sample, values, complete, evaluator, Averages(weights, count))
    for key in design.factors if count > 1 else ():
        check_levels(values[key][0], count)
    return split_imputations(replace(design, table=table), count)


def _value(
    evaluator: Evaluator, key: str, variables: Variables, index: pd.Index, count: int
) -> Value:
    """Transforms are fitted to all ``count`` imputations, and then applied to each by itself."""
    expression, size = evaluator.expressions[key], len(index)
    if count == 1 or expression.use == "whole":
        return evaluator.evaluate(key, variables, index)
    used = {name: variables[name] for name in expression.variables}

    def part(number: int) -> Value:
        return evaluator.evaluate(key, _take(used, number * size + np.arange(size)), index)

    if all(is_constant(column.values, count) for column in _columns(used, used)):
        parts = [part(0)] * count
    else:
        evaluator.evaluate(key, used, pd.RangeIndex(size * count))
        parts = [part(number) for number in range(count)]
    return tuple(stack(each) for each in zip(*parts, strict=True))


def from_arrays(
    outcome: Any,
    exposure: Any,
    mediators: Any,
    covariates: Any = None,
    *,
    serial: bool = False,
    treated: Any = None,
    control: Any = None,
    weights: Any = None,
    absorb: Any = None,
    level: LevelOption | None = None,
    event: Any = None,
    entry: Any = None,
    offset: Any = None,
    **options: Any,
) -> Design:
    """Names are used as typed, and never evaluated. Unnamed columns are y, a, m1… and c1…."""
    with recording() as raised:
        given_y = one_column(outcome, "outcome", "y", None)
        nobs = len(given_y[0][1])
        given_a = one_column(exposure, "exposure", "a", nobs)
        given_m = named_columns(mediators, "mediators", "m", nobs)
        given_c = [] if covariates is None else named_columns(covariates, "covariates", "c", nobs)
        given = [*given_y, *given_a, *given_m, *given_c]
        a, m, y, c = ([name for name, _ in part] for part in (given_a, given_m, given_y, given_c))
        spec = plain_spec(a[0], [(name, None) for name in m], y[0], c, serial)
        check_size(dict.fromkeys(c, 1), nobs, len(m) + 2)
        for argument, values in stated(event, entry, offset):
            ((name, values),) = one_column(values, argument, argument, nobs)
            name = f"the {argument} given" if name in dict(given) else name
            given.append((name, values))
            key = plain_term(name).factors[0].key
            spec = with_auxiliary(spec, argument, key, Expression.plain(name))

        labelled = {"weights": weights} | ({level.name: level.labels} if level else {})
        table, arms = table_of_arrays(given, absorb, **labelled), Arms(treated, control)
        columns = [read_column(values, name) for name, values in given]
        spec = with_options(
            replace(spec, arms=arms), data_features(weights, absorb, level), **options
        )
        others = arms.others(columns[1])
        sample = choose_rows(table, columns, spec.missing, weights, absorb, level, None, others)
        design = _of_columns(spec, table, sample, _Kept(columns, sample.positions))
        labels = (*design.names.columns, *design.names.targets)
        _screen(design.matrix, labels, columns, sample.positions)
        warn_of_products(design, table)
    return design.with_warnings(raised)


def _of_columns(spec: Spec, table: Dataset, sample: RowsUsed, values: Values) -> Design:
    evaluator, averages = Evaluator(spec.expressions), Averages(sample.mean_weights)
    return replace(build_design(spec, sample, values, {}, evaluator, averages), table=table)


def from_covariance(
    cov: Any,
    nobs: Any,
    *,
    outcome: Any,
    exposure: Any,
    mediators: Any,
    covariates: Any = (),
    serial: bool = False,
    **options: Any,
) -> Design:
    """The design of a mediation model from second moments. One triangle of ``cov`` is enough."""
    for argument, label in (("outcome", outcome), ("exposure", exposure)):
        if len(_as_list(label)) != 1:
            raise BksensError(f"{argument} must be one label of cov, not {label!r}.")
    frame = labelled_matrix(cov)
    given = [_as_list(each) for each in (exposure, mediators, outcome, covariates)]
    as_given = {str(label): label for label in itertools.chain(frame.columns, *given)}
    (a,), m, (y,), c = ([str(label) for label in each] for each in given)
    spec = plain_spec(a, read_mediators(m, set(map(str, frame.columns))), y, c, serial)
    _refuse_other_terms(spec)
    numbers = {t.factors[0].key: (Column(t.name, "number", np.empty(0)),) for t in spec.terms}
    plain = {key: Expression.plain(column.name) for key, (column,) in numbers.items()}
    spec = with_options(replace(spec, expressions=plain), {}, **options)
    noisy = noisy_terms(spec, numbers)
    terms, names, system = arrange_terms(spec, numbers, 0, {k for term in noisy for k in term.key})
    rows = RowCounts(checked_count(nobs))
    labels = [as_given.get(text, text) for text in (*names.columns, *names.targets)]

    # Without products no effect depends on a mean, so all are taken to be 0.
    cause, *through = (
        Number(term.name, dict.fromkeys(term.key)) for term in (*spec.exposures, *spec.mediators)
    )
    held: dict[str, Input] = {each.name: each for each in through}
    return Design(
        rows=rows,
        spec=spec,
        cov=checked_covariance(frame, labels, len(names.columns)),
        names=with_labels(spec, names),
        system=system,
        encoder=Encoder(Evaluator(plain), (), {}),
        matrix=np.empty((0, len(labels))),
        scenarios=scenario_builder(terms, names, system, Exposure.of(cause), held, [], {}, None),
        exposure_position=system.exposure.start,
        reliability={names.system_columns.index(term.name): r for term, r in noisy.items()},
    )


def regroup(
    design: Design, *, groups: Any = None, strata: Any = None, nest: bool | None = False
) -> tuple[Design, Grouping | None, Grouping | None, Grouping | None]:
    """The design on the rows that have clusters and a stratum; two sets of clusters; the strata.

    ``groups`` and ``strata`` are names of columns of the original data, or values for its rows.
    Where none is missing and nothing is warned of, the design returned is the one given.
    """
    table = design.table
    assert table is not None
    with recording() as raised:
        clusters, layers = _labels(table, groups, "groups", 2), _labels(table, strata, "strata", 1)
        sample, gaps = design.with_labels(clusters + layers)
        if sample is not design:
            check_rows_left(sample.rows, gaps, design.spec.missing)
            design = _rebuilt(design, table, sample).with_warnings(design.warnings)
        used = design.positions
        on_used = ([each.take(used) for each in part] for part in (clusters, layers))
        first, second, stratified = groupings(*on_used)
    if stratified is not None and used is not None:
        stratified = with_empty_units(stratified, clusters, layers[0], used, nest)
    return design.with_warnings(raised), first, second, stratified


def _labels(table: Dataset, given: Any, argument: str, most: int) -> list[Column]:
    by_row = isinstance(given, tuple) and len(given) == len(table)
    columns = label_columns(table, list(given) if by_row else given, argument)
    if given is not None:
        check_count(len(columns), argument, most)
    return columns


def _rebuilt(design: Design, table: Dataset, sample: RowsUsed) -> Design:
    """The design on some of its rows, where a level may be gone and a transform may differ."""
    spec, kept = design.spec, sample.positions
    if spec.formula is not None:
        variables = _read_variables(spec, table)
        if spec.namespace.has_user_code():
            again = _evaluated(spec, table, design, _on_rows(variables, design.positions, table))
            _refuse_drift(again.matrix, design.matrix)
        return _evaluated(spec, table, sample, _on_rows(variables, kept, table))
    # Arrays are not copied, since the matrix and the factors hold all that they said.
    pairs = zip((*design.names.columns, *design.names.targets), design.matrix.T, strict=True)
    columns = {name: Column(name, "number", numbers) for name, numbers in pairs}
    columns |= {each.name: each for each in (*design.factors.values(), *design.auxiliary.values())}
    if design.positions is not None and kept is not None:
        kept = np.searchsorted(design.positions, kept)
    return _of_columns(spec, table, sample, _Kept([columns[name] for name in spec.variables], kept))


class _Kept(Mapping[str, Value]):
    """Columns on the rows used, each copied only when asked for, which halves the peak memory."""

    def __init__(self, columns: list[Column], kept: Positions | None) -> None:
        self.columns, self.kept = {plain_term(c.name).factors[0].key: c for c in columns}, kept

    def __getitem__(self, key: str) -> Value:
        return (self.columns[key].take(self.kept),)

    def __iter__(self) -> Iterator[str]:
        return iter(self.columns)

    def __len__(self) -> int:
        return len(self.columns)


def blocks(y: Any, x: Any, given: Any = None) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Three float frames on the same rows, with factors as dummies. ``given`` may be empty."""
    parts = [named_columns(y, "y", "y", None)]
    nobs = len(parts[0][0][1]) if parts[0] else None
    parts.append(named_columns(x, "x", "x", nobs))
    if not all(parts):
        raise BksensError("y and x each need at least one column.")
    parts.append([] if given is None else named_columns(given, "given", "c", nobs))
    index = shared_rows([pair for part in parts for pair in part]).index
    check_rows_left(RowCounts(len(index)), {}, "drop")
    y_frame, x_frame, given_frame = (_complete_frame(part, index) for part in parts)
    return y_frame, x_frame, given_frame


def _complete_frame(part: NamedColumns, index: pd.Index) -> pd.DataFrame:
    refuse_duplicates(name for name, _ in part)
    columns = [read_column(values, name) for name, values in part]
    gaps = describe_missing(count_missing(columns))
    if gaps:
        raise BksensError(f"Values are missing in {gaps}. Drop those rows or fill them in first.")
    values = {key: as_covariate(value) for key, value in _Kept(columns, None).items()}
    terms = code_covariates([plain_term(name) for name, _ in part], values, len(index))
    labels = tuple(label for coded in terms for label in coded.labels)
    matrix = fill(terms, values, len(index))
    _screen(matrix, labels, columns, None)
    return pd.DataFrame(matrix, index=index, columns=list(labels), copy=False)


def _screen(
    matrix: Array, labels: tuple[str, ...], columns: list[Column], kept: Positions | None
) -> None:
    """Check the numbers in the matrix, where they lie side by side in memory."""
    position = {label: j for j, label in enumerate(labels)}
    for column in columns:
        if column.kind == "number" and column.name in position:
            numbers = matrix[:, position[column.name]]
            refuse_infinite(column.name, numbers)
            warn_of_missing_codes(replace(column, values=numbers, missing=None))
        else:
            warn_of_missing_codes(column.take(kept))


def _refuse_other_terms(spec: Spec) -> None:
    refuse_duplicates(term.name for term in (*spec.outcomes, *spec.written))
    for term in spec.written:
        if len(term.factors) > 1 or term.name != term.factors[0].subject:
            raise BksensError(
                f"The term {term.name!r} is not a label of cov. Products and transforms need the "
                "variables' means and more, which a covariance matrix lacks. Fit the model to the "
                "data with from_formula."
            )


def _as_list(labels: Any) -> list[Any]:
    if labels is None:
        return []
    return (
        list(labels) if isinstance(labels, Iterable) and not isinstance(labels, str) else [labels]
    )


def _refuse_drift(again: Array, first: Array) -> None:
    """The user's functions may read variables that have changed since the model was built."""
    if again.shape != first.shape or not np.allclose(again, first, rtol=1e-12, atol=0):
        raise BksensError(
            "Rows with no group or stratum must be left out, which means evaluating the formula "
            "again, but a function in it now gives other values than it did. Build the model "
            "again, or leave those rows out before building it."
        )
