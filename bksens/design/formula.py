"""Designs from formulas: choose the rows from the raw variables, then evaluate on those rows."""

from __future__ import annotations

from collections.abc import Container
from dataclasses import replace
from typing import Any

from patsy import EvalEnvironment

from bksens.arguments import flag
from bksens.core.linalg import Flags
from bksens.design.binding import Binder
from bksens.design.columns import Column
from bksens.design.expressions import Expression, as_they_stand
from bksens.design.imputations import Imputed, check_order, parted, read_data, warn_if_stacked
from bksens.design.linearity import refuse_entangled
from bksens.design.origin import Origin, keeping_warnings
from bksens.design.product_exposure import ProductExposure, find_products
from bksens.design.products import warn_of_products
from bksens.design.recipe import FormulaRecipe, Variables
from bksens.design.request import Request
from bksens.design.roles import Roles, mediation_roles, read_mediators, regression_roles, texts_of
from bksens.design.sample import choose_rows
from bksens.design.screening import refuse_infinite, warn_of_missing_codes
from bksens.design.streaming.arguments import needs_rows
from bksens.design.streaming.building import Partitioned, streamed_design
from bksens.design.syntax import Term, read_formula, refuse_unquoted
from bksens.design.table import Dataset
from bksens.design.targets import Arms, contrast_option
from bksens.design.values import Design
from bksens.errors import BksensError, option
from bksens.files.partitions import partitions_of
from bksens.files.stacking import is_numbering, warn_of_stacking

_IMPUTED_ARMS = f"the arm is imputed. Keep every arm, by leaving out {option('treated')}."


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
    refuse_entangled(roles, expressions)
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
    for column in _columns(variables, as_they_stand(expressions.values())):
        warn_of_missing_codes(column)
    origin = Origin(table, missing, recipe)
    design = Design(**vars(layout), **vars(sample), origin=origin, formula=formula)
    return parted(design, copies)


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
