"""Designs from a formula, from arrays or from a covariance matrix, and again on fewer rows."""

from __future__ import annotations

import functools
import itertools
from collections.abc import Callable, Container, Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any, ParamSpec, Protocol

import numpy as np
import pandas as pd
from patsy import EvalEnvironment

from bksens.arguments import flag
from bksens.data.columns import Column, NamedColumns, read_column
from bksens.data.covariance import (
    check_semidefinite,
    check_variances,
    checked_count,
    entries,
    labelled_matrix,
    mirrored,
    symmetric,
)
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
    RowCounts,
    check_count,
    choose_rows,
    complete_rows,
    count_missing,
    describe_missing,
    groupings,
    label_columns,
    narrow_grouping,
    refuse_no_rows,
    with_empty_units,
    with_mean_one,
)
from bksens.data.screening import refuse_infinite, warn_of_missing_codes
from bksens.data.table import (
    Dataset,
    Partitioned,
    named_columns,
    one_column,
    refuse_duplicates,
    shared_rows,
    table_of_arrays,
)
from bksens.design.binding import Binder, Expression, Namespace, Variable, used_as_numbers
from bksens.design.coding import as_covariate, check_size, code_covariates, fill, picklable
from bksens.design.evaluation import Evaluator, Value
from bksens.design.inputs import Averages, Input, Number
from bksens.design.matrix import (
    CovarianceDesign,
    Design,
    Evaluated,
    Layout,
    Request,
    lay_out,
    split_imputations,
)
from bksens.design.products import warn_of_products
from bksens.design.roles import (
    ProductExposure,
    Roles,
    find_products,
    mediation_roles,
    plain_roles,
    read_mediators,
    refuse_nonlinear_terms,
    regression_roles,
    texts_of,
)
from bksens.design.scenarios import Exposure, ScenarioBuilder, scenario_builder
from bksens.design.syntax import Term, plain_term, read_formula, refuse_unquoted
from bksens.design.targets import Arms, contrast_option
from bksens.design.terms import Plan, make_plan
from bksens.errors import BksensError, Message, option, recording
from bksens.files.cells import is_numbering, warn_of_stacking
from bksens.linalg import Array, Flags, Positions
from bksens.streaming.partitions import partitions_of
from bksens.streaming.passes import needs_rows

Variables = dict[str, Variable]
Arguments = ParamSpec("Arguments")
_IMPUTED_ARMS = f"the arm is imputed. Keep every arm, by leaving out {option('treated')}."


@dataclass(frozen=True)
class FormulaRecipe:
    """``expressions`` go by their factors' keys. Variables hold ``copies`` imputations, stacked."""

    request: Request
    expressions: dict[str, Expression]
    outside: Variables
    namespace: Namespace
    copies: int = 1

    def read(self, table: Dataset) -> Variables:
        slots = [slot for each in self.expressions.values() for slot in each.slots.values()]
        found = {}
        for name in dict.fromkeys(slot.variable for slot in slots):
            if name not in self.outside:
                column = table.stacked(name) if isinstance(table, Imputed) else table.column(name)
                found[name] = Variable((column,), "column")
                continue
            found[name] = variable = self.outside[name]
            if isinstance(table, Imputed):
                found[name] = replace(variable, columns=tuple(map(table.spread, variable.columns)))
        return found

    def take(self, variables: Variables, kept: Positions | None) -> Variables:
        """The variables on the same rows of each imputation."""
        if kept is None:
            return variables
        size = len(next(iter(variables.values())).columns[0].values) // self.copies
        return _take(variables, (size * np.arange(self.copies)[:, None] + kept).ravel())

    def build(self, variables: Variables, index: pd.Index, weights: Array | None) -> Layout:
        evaluator = Evaluator(self.expressions, self.namespace)
        values = {key: self._value(evaluator, key, variables, index) for key in self.expressions}
        complete = {
            name: variable.columns[0]
            for name, variable in variables.items()
            if variable.form == "column" and variable.columns[0].missing is None
        }
        weights = None if weights is None else np.tile(weights, self.copies)
        nobs = len(index) * self.copies
        layout = lay_out(
            self.request,
            Evaluated(values, complete, evaluator, nobs, Averages(weights, self.copies)),
        )
        for key in layout.encoder.levels if self.copies > 1 else ():
            check_levels(values[key][0], self.copies)
        return layout

    def rebuild(
        self, design: Design, kept: Positions, weights: Array | None
    ) -> tuple[Layout, FormulaRecipe]:
        variables = self.take(self.read(design.origin.table), design.positions)
        if self.namespace.has_user_code():
            again = self.build(variables, design.index, design.weights).matrix
            _refuse_drift(again[: len(design.matrix)], design.matrix)
        return self.build(self.take(variables, kept), design.index[kept], weights), self

    def _value(
        self, evaluator: Evaluator, key: str, variables: Variables, index: pd.Index
    ) -> Value:
        """Transforms learn from all the imputations, and are then applied to each by itself."""
        expression, size = self.expressions[key], len(index)
        if self.copies == 1 or expression.use == "whole":
            return evaluator.evaluate(key, variables, index)
        used = {name: variables[name] for name in expression.variables}
        columns: list[Column] = [column for each in used.values() for column in each.columns]

        def part(number: int) -> Value:
            return evaluator.evaluate(key, _take(used, number * size + np.arange(size)), index)

        if all(is_constant(column.values, self.copies) for column in columns):
            parts = [part(0)] * self.copies
        else:
            evaluator.evaluate(key, used, pd.RangeIndex(size * self.copies))
            parts = [part(number) for number in range(self.copies)]
        return tuple(stack(each) for each in zip(*parts, strict=True))


def _take(variables: Variables, kept: Positions) -> Variables:
    return {
        name: replace(variable, columns=tuple(column.take(kept) for column in variable.columns))
        for name, variable in variables.items()
    }


def _refuse_drift(again: Array, first: Array) -> None:
    """The user's functions may read variables that have changed since the model was built."""
    if again.shape != first.shape or not np.allclose(again, first, rtol=1e-12, atol=0):
        raise BksensError(
            "Rows with no group or stratum must be left out, which means evaluating the formula "
            "again, but a function in it now gives other values than it did. Build the model "
            "again, or leave those rows out before building it."
        )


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


def _labels(design: Design, given: Any, argument: str, most: int) -> list[Column]:
    table = design.origin.table
    by_row = isinstance(given, tuple) and len(given) == len(table)
    columns = label_columns(table, list(given) if by_row else given, argument)
    if given is not None:
        check_count(len(columns), argument, most)
    return columns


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
    return split_imputations(narrowed, len(design.imputations) or 1)


@keeping_warnings
def from_formula(
    formula: str,
    data: Any,
    *,
    exposure: Any,
    mediators: Any,
    serial: bool = False,
    treated: Any = None,
    control: Any = None,
    imputation: Any = None,
    env: EvalEnvironment,
    **options: Any,
) -> Design:
    """The design of a mediation model, whose outcome regression is ``formula``."""
    left, right = read_formula(formula)
    table = _read(data, imputation)
    texts = texts_of(mediators, "mediators")
    named = {factor.name for term in right for factor in term.factors}
    through = read_mediators(texts, named)
    formulas = [formula, *(text for text in texts if "~" in text and text not in named)]
    written = [*right, *(term for _, side in through for term in side or ())]
    names = [name for name, _ in through]
    products = find_products(texts_of(exposure, "exposure"), written, names, table)
    for product in products:
        right, exposure = product.put_in(right), product.renamed(exposure)
        through = [(name, side and product.put_in(side)) for name, side in through]
    sides = [term for _, side in through for term in side or ()]
    binder, expressions = _bind(table, env, formulas, left + right + sides, products)
    roles = mediation_roles(left, right, exposure, through, serial, expressions)
    arms = Arms(treated, control)
    _refuse_arms_of_a_number(roles, arms)
    design = _design(formula, table, binder, expressions, roles, arms, **options)
    if not isinstance(table, Partitioned):  # whose columns are searched as they are summed
        warn_of_products(design, table)
    return design


@keeping_warnings
def regression_from_formula(
    formula: str,
    data: Any,
    *,
    exposure: Any,
    imputation: Any = None,
    env: EvalEnvironment,
    **options: Any,
) -> Design:
    """The design of one regression, with any number of outcomes and exposures."""
    left, right = read_formula(formula)
    table = _read(data, imputation)
    products = find_products(texts_of(exposure, "exposure"), right, [], table)
    for product in products:
        right, exposure = product.put_in(right), product.renamed(exposure)
    binder, expressions = _bind(table, env, [formula], left + right, products)
    roles = regression_roles(left, right, exposure)
    return _design(formula, table, binder, expressions, roles, None, **options)


def _read(data: Any, imputation: Any) -> Dataset:
    listed = data if isinstance(data, list | tuple) else [data]
    partitions = next(filter(None, map(partitions_of, listed)), None)
    if partitions is None:
        return read_data(data, imputation)
    if imputation is not None or listed is data:
        remedy = "Load the imputations into memory."
        raise needs_rows("Pooling imputations", partitions, remedy)
    return Partitioned(partitions)


def _bind(
    table: Dataset,
    env: EvalEnvironment,
    formulas: list[str],
    terms: list[Term],
    products: list[ProductExposure],
) -> tuple[Binder, dict[str, Expression]]:
    for formula in formulas:
        refuse_unquoted(formula, table)
    binder = Binder(table.tables[0] if isinstance(table, Imputed) else table, env)
    factors = {factor.key: factor for term in terms[::-1] for factor in term.factors}
    factors |= {each.factor.key: replace(each.factor, code=each.code) for each in products}
    written = dict.fromkeys(factor.key for term in terms for factor in term.factors)
    return binder, {key: binder.bind(factors[key]) for key in written}


def _design(
    formula: str,
    table: Dataset,
    binder: Binder,
    expressions: dict[str, Expression],
    roles: Roles,
    arms: Arms | None,
    *,
    reliability: Any = None,
    link: Any = None,
    labels: Any = None,
    missing: str = "drop",
    progress: bool | None = None,
    **row_options: Any,
) -> Design:
    refuse_nonlinear_terms(roles, expressions)
    request = Request.of(roles, arms, reliability, link, labels, row_options.get("absorb"))
    # One dict of labels can serve every model of a study.
    used = {name for each in expressions.values() for name in each.variables}
    own = {name: text for name, text in request.labels.items() if name in used or name not in table}
    request = replace(request, labels=own)
    copies = table.count if isinstance(table, Imputed) else 1
    recipe = FormulaRecipe(request, expressions, binder.outside, binder.namespace, copies)
    if isinstance(table, Partitioned):
        row_options |= {"missing": missing, "progress": flag("progress", progress)}
        for name in filter(is_numbering, table.names):
            warn_of_stacking(name)
        from bksens.streaming.build import streamed_design

        return streamed_design(formula, table.partitions, recipe, **row_options)
    variables = recipe.read(table)
    needed = frozenset().union(*(each.needs_complete for each in expressions.values()))
    required, others = _columns(variables, needed), _other_arms(roles, arms, variables)
    if isinstance(table, Imputed):
        required = [table.first(column) for column in required]
        others = table.same(others, _IMPUTED_ARMS)
    sample = choose_rows(table, required, missing=missing, other_arms=others, **row_options)
    if copies == 1:
        warn_if_stacked(table, sample.positions)
    variables = recipe.take(variables, sample.positions)
    for column in _columns(variables, needed):
        refuse_infinite(column.name, column.values)
    check_order(_columns(variables, needed), copies)
    layout = recipe.build(variables, sample.index, sample.weights)
    for column in _columns(variables, used_as_numbers(expressions.values())):
        warn_of_missing_codes(column)
    origin = Origin(table, missing, recipe)
    design = Design(**vars(layout), **vars(sample), origin=origin, formula=formula)
    return split_imputations(design, copies)


def _columns(variables: Variables, names: Container[str]) -> list[Column]:
    return [column for name in variables if name in names for column in variables[name].columns]


def _refuse_arms_of_a_number(roles: Roles, arms: Arms) -> None:
    (named,) = roles.exposures[0].factors
    if arms.picked and roles.exposure_keys != {named.key} and named.name == named.subject:
        raise BksensError(
            f"{option('treated')} and {option('control')} pick arms, but the formula has "
            f"functions of {named.name!r}. To compare two values, leave both out and use "
            f"{contrast_option(arms.treated, arms.control)}."
        )


def _other_arms(roles: Roles, arms: Arms | None, variables: Variables) -> Flags | None:
    factor = roles.exposures[0].factors[0]
    if arms is None or not arms.picked or factor.subject not in variables:
        return None
    column = variables[factor.subject].columns[0]
    return arms.others(column if factor.name == factor.subject else column.as_factor())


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


@dataclass(frozen=True)
class ArrayRecipe:
    """``factors`` are on the rows used. The numbers need no second copy: they are in the matrix."""

    request: Request
    factors: tuple[Column, ...] = ()

    def build(
        self, columns: list[Column], kept: Positions | None, nobs: int, weights: Array | None
    ) -> tuple[Layout, ArrayRecipe]:
        values = _Kept(columns, kept)
        plain = {key: Expression.plain(column.name) for key, column in values.columns.items()}
        layout = lay_out(
            self.request, Evaluated(values, {}, Evaluator(plain), nobs, Averages(weights))
        )
        factors = [values[key][0].as_factor() for key in layout.encoder.levels]
        own = [replace(f, values=f.values.copy(), levels=picklable(f.levels)) for f in factors]
        return layout, replace(self, factors=tuple(own))

    def rebuild(
        self, design: Design, kept: Positions, weights: Array | None
    ) -> tuple[Layout, ArrayRecipe]:
        labels = (*design.names.columns, *design.names.targets)
        pairs = zip(labels, design.matrix.T, strict=True)
        columns = {name: Column(name, "number", numbers) for name, numbers in pairs}
        columns |= {factor.name: factor for factor in self.factors}
        return self.build(
            [columns[term.name] for term in self.request.roles.terms], kept, len(kept), weights
        )


@keeping_warnings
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
    missing: str = "drop",
    reliability: Any = None,
    link: Any = None,
    labels: Any = None,
) -> Design:
    """The design of a mediation model. Unnamed columns are y, a, m1… and c1…."""
    given_y = one_column(outcome, "outcome", "y", None)
    nobs = len(given_y[0][1])
    given_a = one_column(exposure, "exposure", "a", nobs)
    given_m = named_columns(mediators, "mediators", "m", nobs)
    given_c = [] if covariates is None else named_columns(covariates, "covariates", "c", nobs)
    given = [*given_y, *given_a, *given_m, *given_c]
    a, m, y, c = ([name for name, _ in part] for part in (given_a, given_m, given_y, given_c))
    roles = plain_roles(a[0], [(name, None) for name in m], y[0], c, serial)
    check_size(dict.fromkeys(c, 1), nobs, len(m) + 2)
    table = table_of_arrays(given, weights, absorb)

    columns = [read_column(values, name) for name, values in given]
    arms = Arms(treated, control)
    request = Request.of(roles, arms, reliability, link, labels, absorb)
    others = arms.others(columns[1])
    sample = choose_rows(
        table, columns, missing=missing, weights=weights, absorb=absorb, other_arms=others
    )
    layout, recipe = ArrayRecipe(request).build(
        columns, sample.positions, len(sample.index), sample.weights
    )
    _screen(
        layout.matrix, (*layout.names.columns, *layout.names.targets), columns, sample.positions
    )
    design = Design(**vars(layout), **vars(sample), origin=Origin(table, missing, recipe))
    warn_of_products(design, table)
    return design


def blocks(y: Any, x: Any, given: Any = None) -> tuple[pd.DataFrame, pd.DataFrame, pd.DataFrame]:
    """Three float frames on the same rows, with factors as dummies. ``given`` may be empty."""
    parts = [named_columns(y, "y", "y", None)]
    nobs = len(parts[0][0][1]) if parts[0] else None
    parts.append(named_columns(x, "x", "x", nobs))
    if not all(parts):
        raise BksensError("y and x each need at least one column.")
    parts.append([] if given is None else named_columns(given, "given", "c", nobs))
    index = shared_rows([pair for part in parts for pair in part]).index
    refuse_no_rows(RowCounts(len(index)), "")
    y_frame, x_frame, given_frame = (_complete_frame(part, index) for part in parts)
    return y_frame, x_frame, given_frame


def _complete_frame(part: NamedColumns, index: pd.Index) -> pd.DataFrame:
    refuse_duplicates(name for name, _ in part)
    columns = [read_column(values, name) for name, values in part]
    gaps = describe_missing(count_missing(columns), "drop")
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


def from_covariance(
    cov: Any,
    nobs: Any,
    *,
    outcome: Any,
    exposure: Any,
    mediators: Any,
    covariates: Any = (),
    serial: bool = False,
    reliability: Any = None,
    labels: Any = None,
) -> CovarianceDesign:
    """The design of a mediation model from second moments. One triangle of ``cov`` is enough."""
    for argument, label in (("outcome", outcome), ("exposure", exposure)):
        if len(_as_list(label)) != 1:
            raise BksensError(f"{argument} must be one label of cov, not {label!r}.")
    frame = labelled_matrix(cov)
    given = [_as_list(each) for each in (exposure, mediators, outcome, covariates)]
    as_given = {str(label): label for label in itertools.chain(frame.columns, *given)}
    (a,), m, (y,), c = ([str(label) for label in each] for each in given)
    roles = plain_roles(a, read_mediators(m, set(map(str, frame.columns))), y, c, serial)
    _refuse_other_terms(roles)
    numbers = {t.factors[0].key: (Column(t.name, "number", np.empty(0)),) for t in roles.terms}
    plain = {key: Expression.plain(column.name) for key, (column,) in numbers.items()}
    request = Request.of(roles, None, reliability, labels=labels)
    noisy = request.noisy(plain, numbers)
    plan = make_plan(roles, numbers, 0, apart={key for term in noisy for key in term.key})
    count = checked_count(nobs)

    texts = (*plan.names.columns, *plan.names.targets)
    matrix = mirrored(entries(frame, [as_given.get(text, text) for text in texts]), texts)
    check_variances(matrix, texts, len(plan.names.columns))
    matrix = symmetric(matrix, texts)
    check_semidefinite(matrix)
    matrix.flags.writeable = False
    design = CovarianceDesign(
        cov=matrix,
        nobs=count,
        names=plan.names,
        system=plan.system,
        scenarios=_predictor(plan, roles),
        exposure_position=plan.system.exposure.start,
    )
    return request.applied(design, noisy, plain)


def _refuse_other_terms(roles: Roles) -> None:
    refuse_duplicates(term.name for term in (*roles.outcomes, *roles.written))
    for term in roles.written:
        if len(term.factors) > 1 or term.name != term.factors[0].subject:
            raise BksensError(
                f"The term {term.name!r} is not a label of cov. Products and transforms need the "
                "variables' means and more, which a covariance matrix lacks. Fit the model to the "
                "data with from_formula."
            )


def _predictor(plan: Plan, roles: Roles) -> ScenarioBuilder:
    """Without products no effect depends on a mean, so all are taken to be 0."""
    exposure, *mediators = (
        Number(term.name, dict.fromkeys(term.key)) for term in (*roles.exposures, *roles.mediators)
    )
    held: dict[str, Input] = {each.name: each for each in mediators}
    return scenario_builder(plan, Exposure.of(exposure), held, [], {}, None)


def _as_list(labels: Any) -> list[Any]:
    if labels is None:
        return []
    return (
        list(labels) if isinstance(labels, Iterable) and not isinstance(labels, str) else [labels]
    )
