"""The design matrix of a model on the rows used, with its names, System and scenarios."""

from __future__ import annotations

import contextlib
from collections import ChainMap
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, TypeVar

import numpy as np
import pandas as pd

from bksens.arguments import one_of
from bksens.data.columns import Column
from bksens.data.rows import Grouping, RowsUsed, crossed
from bksens.design.binding import Expression
from bksens.design.coding import (
    CodedTerm,
    Encoder,
    Values,
    as_covariate,
    check_size,
    fill,
    has_contrast_matrix,
    picklable,
)
from bksens.design.evaluation import Evaluator, Value
from bksens.design.inputs import Averages, Category, Input, term_input, variable_input
from bksens.design.roles import Roles, refuse_hidden_constant
from bksens.design.scenarios import (
    Exposure,
    ScenarioBuilder,
    find_moderators,
    scenario_builder,
    warn_of_far_default,
)
from bksens.design.syntax import Term
from bksens.design.targets import Arms, code_target, coding_of
from bksens.design.terms import ColumnNames, make_plan
from bksens.effects.system import System
from bksens.errors import BksensError, Message, option, quoted, suggestion
from bksens.linalg import Array

# A factor with more levels than this is taken for a set of fixed effects.
MANY_LEVELS = 10


@dataclass(frozen=True, kw_only=True)
class Statement:
    """What a model says, whether it comes with rows or with a covariance matrix.

    Attributes
    ----------
    system
        The regressions as written.
    predictor
        None for a single regression.
    exposure_position
        The exposure's column among the System's k, or k where it is none of them, as in a spline.
        None with several arms, and for a single regression.
    reliability
        Of the System's columns that are measured with error.
    link
        "logit" or "probit" for a binary outcome, or None for a linear one.
    """

    names: ColumnNames
    system: System
    scenarios: ScenarioBuilder | None = field(default=None, repr=False)
    exposure_position: int | None = None
    reliability: dict[int, float] = field(default_factory=dict)
    link: str | None = None


@dataclass(frozen=True, kw_only=True)
class Layout(Statement):
    """A model's columns on the rows used.

    Attributes
    ----------
    matrix
        (n, K + T), finite, in Fortran order and read-only: the K covariate columns, then
        ``names.targets``. It has no constant column.
    exposure_values
        (n,), where the exposure is none of the System's columns.
    """

    matrix: Array
    encoder: Encoder = field(repr=False)
    exposure_values: Array | None = None


@dataclass(frozen=True, kw_only=True)
class Design(Layout, RowsUsed):
    """A model on its rows.

    Attributes
    ----------
    imputations
        For imputed data, the design of each imputation. They differ only in ``matrix`` and
        ``exposure_values``, and this design has those of the first, and the warnings.
    warnings
        Every `DataWarning` raised while the design was built.
    origin
        What `bksens.design.regroup` needs to look up further columns and rebuild on fewer rows.
    """

    formula: str | None = None
    imputations: tuple[Design, ...] = field(default=(), repr=False)
    warnings: tuple[Message, ...] = ()
    origin: Any = field(repr=False)

    def without_rows(self) -> Design:
        """Every array that has a value for each row, left empty."""
        arrays: dict[str, Any] = {
            name: np.empty((0, *value.shape[1:]), value.dtype)
            for name, value in vars(self).items()
            if isinstance(value, np.ndarray)
        }
        arrays["absorb"] = tuple(levels.without_rows() for levels in self.absorb)
        arrays["imputations"] = tuple(each.without_rows() for each in self.imputations)
        return replace(self, **arrays, index=pd.RangeIndex(0), origin=None)


@dataclass(frozen=True, kw_only=True)
class CovarianceDesign(Statement):
    """A model given by second moments alone: ``cov`` is (K + T, K + T), ordered like `Design`."""

    cov: Array
    nobs: int
    warnings: tuple[Message, ...] = ()


Stated = TypeVar("Stated", bound=Statement)


@dataclass(frozen=True)
class Request:
    """``arms`` is None for a single regression."""

    roles: Roles
    arms: Arms | None
    reliability: dict[str, float] = field(default_factory=dict)
    link: str | None = None
    labels: dict[str, str] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        roles: Roles,
        arms: Arms | None,
        reliability: Any = None,
        link: Any = None,
        labels: Any = None,
        absorb: Any = None,
    ) -> Request:
        shares = _by_name("reliability", reliability, "{'m': 0.8}")
        for name, share in shares.items():
            if isinstance(share, bool) or not isinstance(share, Real) or not 0 < float(share) <= 1:
                raise BksensError(
                    f"{option('reliability')} gives {name!r} a reliability of {share!r}. Give a "
                    "number above 0 and at most 1, such as Cronbach's alpha."
                )
        texts = _by_name("labels", labels, "{'emo': 'Anxiety'}")
        for name, text in texts.items():
            if not isinstance(text, str) or not text.strip():
                raise BksensError(f"{option('labels')} calls {name!r} {text!r}. Give it some text.")
        if link is not None:
            _check_link(one_of("link", link, ("logit", "probit")), roles, absorb)
        return cls(roles, arms, {name: float(share) for name, share in shares.items()}, link, texts)

    def noisy(self, expressions: Mapping[str, Expression], values: Values) -> dict[Term, float]:
        """The terms that are measured with error, with their reliabilities."""
        found: dict[Term, float] = {}
        if not self.reliability:
            return found
        aliases = self.roles.aliases()
        factors = {f.name: Term((f,)) for term in self.roles.terms for f in term.factors}
        for name, share in self.reliability.items():
            term = factors.get(aliases.get(name, name))
            if term is None:
                raise BksensError(
                    f"{name!r} in {option('reliability')} is not a variable of the model as it is "
                    f"written. {suggestion(name, factors)}"
                )
            if term in found:
                raise BksensError(f"{option('reliability')} has {term.name!r} twice. Keep one.")
            self._check_noisy(term, expressions, values)
            found[term] = share
        return {term: share for term, share in found.items() if share < 1}

    def _check_noisy(
        self, term: Term, expressions: Mapping[str, Expression], values: Values
    ) -> None:
        (key,) = term.key
        holding = {
            k for k, each in expressions.items() if each.variables & expressions[key].variables
        }
        others = [t.name for t in self.roles.terms if t.key & holding and t.key != term.key]
        if len(values[key]) > 1 or values[key][0].kind != "number":
            fault = "it is not one column of numbers"
        elif others:
            fault = f"its error would also be in {quoted(others)}"
        elif self.link is not None and term.key == self.roles.outcomes[0].key:
            fault = f"{option('link', self.link)} makes it a binary outcome"
        else:
            return
        raise BksensError(
            f"{option('reliability')} cannot correct {term.name!r}, because {fault}. The "
            "correction is for a scale that enters the model once, outside any product. "
            "Leave it out."
        )

    def applied(
        self, statement: Stated, noisy: dict[Term, float], expressions: Mapping[str, Expression]
    ) -> Stated:
        """The statement with its reliabilities, its link and its labels."""
        names = statement.names
        if self.link is not None and (outcome := names.outcomes[0]) not in names.codings:
            raise BksensError(
                f"{option('link', self.link)} is for a binary outcome, but {outcome!r} has other "
                f"values than 0 and 1. Recode it to those, or leave out {option('link')}."
            )
        reliability = {names.system_columns.index(term.name): r for term, r in noisy.items()}
        labels = self._labels(names, expressions) if self.labels else {}
        return replace(
            statement, names=replace(names, labels=labels), reliability=reliability, link=self.link
        )

    def _labels(self, names: ColumnNames, expressions: Mapping[str, Expression]) -> dict[str, str]:
        """A variable's label also serves where it is declared a factor, as in ``C(x)``."""
        variables = [name for each in expressions.values() for name in sorted(each.variables)]
        factors = [factor for term in self.roles.terms for factor in term.factors]
        every = [*variables, *(f.name for f in factors), *names.factors, *names.columns]
        known = dict.fromkeys([*every, *names.targets])
        labels = {}
        for name, text in self.labels.items():
            if name not in known and name not in names.aliases:
                raise BksensError(
                    f"{name!r} in {option('labels')} is not a variable of the model. "
                    + suggestion(name, known)
                )
            labels[name if name in known else names.aliases[name]] = text
        for name, parts in ((f.name, f.name.split(":")) for f in factors if f.subject is None):
            if parts[1:] and set(parts) <= known.keys() and set(parts) & labels.keys():
                labels.setdefault(name, " × ".join(labels.get(each, each) for each in parts))
        return {f.name: labels[f.subject] for f in factors if f.subject in labels} | labels


def _by_name(argument: str, given: Any, example: str) -> dict[str, Any]:
    if given is not None and not hasattr(given, "items"):
        raise BksensError(
            f"{option(argument, given)} names nothing. Give a dict such as {example}."
        )
    return {} if given is None else {str(name): value for name, value in given.items()}


def _check_link(link: str, roles: Roles, absorb: Any) -> None:
    if absorb is not None:
        raise BksensError(
            f"{option('link', link)} cannot be combined with {option('absorb')}: fixed effects "
            "can be taken out of a linear model only. If the levels are few and large, enter them "
            f"as a factor among the covariates. Otherwise leave out {option('link')}."
        )
    if len(roles.outcomes) > 1:
        raise BksensError(f"{option('link', link)} takes one outcome. Fit a model for each.")


@dataclass(frozen=True)
class Evaluated:
    """A formula on the rows used. ``variables`` are those that are one complete column."""

    values: Values
    variables: dict[str, Column]
    evaluator: Evaluator
    nobs: int
    averages: Averages


def lay_out(request: Request, data: Evaluated) -> Layout:
    roles, expressions = request.roles, data.evaluator.expressions
    known, ones, codings = _coded_factors(roles, request.arms, data.values)
    values: Values = ChainMap(known, data.values)  # type: ignore[arg-type]
    refuse_hidden_constant(roles, values)
    # The plan needs only levels and widths. Keeping the values would copy every column at once.
    shapes = {key: known.get(key) or _without_rows(values[key]) for key in data.values}
    levels = {key: picklable(value[0].levels) for key, value in known.items() if value[0].levels}
    encoder = Encoder(data.evaluator, (), levels)
    moderators = find_moderators(roles, values, data.variables, encoder, data.averages)
    rigid = {key for key, value in known.items() if has_contrast_matrix(value[0])}
    # A number whose values were picked as arms is a factor here, but not to patsy.
    rigid |= {k for k in roles.exposure_keys & levels.keys() if data.values[k][0].kind == "number"}
    noisy = request.noisy(expressions, shapes)
    apart = set().union(*(each.usual for each in moderators), *(term.key for term in noisy))
    plan = make_plan(roles, shapes, data.nobs, apart, ones, rigid)

    widths = {term: len(columns) for term, columns in plan.names.terms.items()}
    check_size(widths, data.nobs, len(plan.names.targets))
    terms = (*plan.shared, *plan.stated)
    matrix = fill(terms, values, data.nobs)
    matrix.flags.writeable = False
    layout = Layout(
        matrix=matrix,
        names=replace(plan.names, codings=codings, aliases=_aliases(plan.names, roles)),
        system=plan.system,
        encoder=replace(encoder, terms=terms),
    )
    layout = request.applied(layout, noisy, expressions)
    if not roles.mediators:
        return layout
    exposure = _exposure(roles, known, data, encoder)
    mediators = _mediators(roles, known, data, encoder)
    scenarios = scenario_builder(plan, exposure, mediators, moderators, values, data.averages)
    products = [term for term in roles.written if term.key & roles.mediator_keys]
    if not exposure.is_linear or any(term.key & roles.exposure_keys for term in products):
        warn_of_far_default(exposure)
    return _with_exposure(replace(layout, scenarios=scenarios), roles, known, data)


def _coded_factors(
    roles: Roles, arms: Arms | None, values: Values
) -> tuple[dict[str, Value], dict[str, int], dict[str, tuple[str, str]]]:
    """The targets and the categorical factors; and the level that is 1 in a two-level target."""
    known, ones, codings = {}, {}, {}
    targets = {term.factors[0].key for _, term in roles.targets} if roles.mediators else set()
    covariates = [term for term in roles.written if roles.mediators or term not in roles.exposures]
    for key in dict.fromkeys(f.key for term in covariates for f in term.factors):
        if key not in targets:
            value = as_covariate(values[key])
            if value[0].kind != "number" or key in roles.exposure_keys:
                known[key] = value
    for role, term in roles.targets:
        key = term.factors[0].key
        column = code_target(values[key], term.name, role, arms)
        # In a single regression the exposure may be inside a covariate, and keeps its levels.
        known.setdefault(key, (column,))
        if len(column.levels) == 2:
            ones[key] = known[key][0].levels.index(column.levels[1])
        if coding := coding_of(column):
            codings[term.name] = coding
    return known, ones, codings


def _aliases(names: ColumnNames, roles: Roles) -> dict[str, str]:
    """With the spellings of each dummy column, such as ``grade[T.2]`` for ``C(grade)[T.2]``."""
    aliases = roles.aliases()
    for alias, term in list(aliases.items()):
        for position in names.terms.get(term, ()):
            label = names.columns[position]
            if label.startswith(term + "["):
                aliases[alias + label[len(term) :]] = label
    taken = {*names.columns, *names.terms, *names.targets}
    return {alias: name for alias, name in aliases.items() if alias not in taken}


def _without_rows(value: Value) -> Value:
    return tuple(replace(column, values=column.values[:0].copy()) for column in value)


def _exposure(roles: Roles, known: Values, data: Evaluated, encoder: Encoder) -> Exposure:
    (named,) = roles.exposures[0].factors
    values = {key: known[key] for key in sorted(roles.exposure_keys)}
    if named.key in values and values[named.key][0].kind != "number":
        return Exposure.of(Category.of(named.name, values[named.key][0], values))
    if list(values) == [named.key]:
        own = term_input(named.key, values[named.key], data.averages)
        return Exposure.of(own, _inside(named.key, values[named.key], data, encoder))
    variable = data.variables.get(named.name)
    numeric = any(value[0].kind == "number" for value in values.values())
    if variable is None or variable.kind != "number" or not numeric:
        term = encoder.evaluator.expressions[next(iter(values))].name
        raise BksensError(
            f"The formula has no smooth function of the exposure {named.name!r}. Name its term: "
            f"did you mean {option('exposure', term)}?"
        )
    code_target((variable,), named.name, "exposure", Arms())
    return Exposure.of(variable_input(variable, values, encoder, data.averages))


def _mediators(roles: Roles, known: Values, data: Evaluated, encoder: Encoder) -> dict[str, Input]:
    found = {}
    for (factor,) in (mediator.factors for mediator in roles.mediators):
        found[factor.name] = term_input(factor.key, known[factor.key], data.averages)
        if (inside := _inside(factor.key, known[factor.key], data, encoder)) is not None:
            found[inside.name] = inside
    return found


def _inside(key: str, value: Value, data: Evaluated, encoder: Encoder) -> Input | None:
    """The one variable inside a transform, if the transform is a function of it."""
    expression = encoder.evaluator.expressions[key]
    name, *others = expression.variables
    if expression.use != "whole" and not others and name in data.variables:
        with contextlib.suppress(BksensError):
            return variable_input(data.variables[name], {key: value}, encoder, data.averages)
    return None


def _with_exposure(layout: Layout, roles: Roles, known: Values, data: Evaluated) -> Layout:
    """Say where standardized effects find the exposure's variance."""
    (named,) = roles.exposures[0].factors
    column = known[named.key][0] if named.key in known else data.variables[named.name]
    if len(column.levels) > 2:
        return layout
    if named.name in (labels := layout.names.system_columns):
        return replace(layout, exposure_position=labels.index(named.name))
    return replace(layout, exposure_position=len(labels), exposure_values=column.floats())


def factors_of(design: Design, more_than: int = 1) -> Iterator[tuple[Grouping, tuple[Any, ...]]]:
    """Each factor that is a term of its own on the right side, with its levels."""
    stop = 0
    for coded in design.encoder.terms[: -len(design.names.outcomes)]:
        start, stop = stop, stop + len(coded.labels)
        factor, *others = coded.term.factors
        levels = design.encoder.levels.get(factor.key, ())
        if others or len(levels) <= more_than:
            continue
        # Under any contrast, each level has its own value of a random sum of the columns.
        weights, sums = 1 + np.random.default_rng(0).random(stop - start), np.zeros(len(levels))
        for weight, (piece,) in zip(weights, coded.products, strict=True):
            sums += weight * piece.by_level(len(levels))
        order = np.argsort(sums)
        middles = (sums[order][1:] + sums[order][:-1]) / 2
        codes = order[np.searchsorted(middles, design.matrix[:, start:stop] @ weights)]
        yield Grouping(factor.subject or factor.name, codes, len(levels)), levels


def fixed_effect_terms(design: Design, groupings: Sequence[Grouping] = ()) -> list[str]:
    """The factors of many levels, a panel's periods, and the terms that repeat a grouping."""
    names = {each.name for each in groupings}
    factors = [factor for factor, _ in factors_of(design)] if len(design.matrix) else []
    many = [*groupings, *design.absorb, *(each for each in factors if each.size > MANY_LEVELS)]
    for factor in (each for each in factors if each.size <= MANY_LEVELS):
        # Labels that were given as values may have no name, or another.
        if any(_is_same(factor, each) or _is_period(factor, each) for each in many):
            names.add(factor.name)

    def is_fixed_effect(coded: CodedTerm) -> bool:
        is_factor = not coded.term.key.isdisjoint(design.encoder.levels)
        return coded.term.subjects in names or (is_factor and len(coded.labels) >= MANY_LEVELS)

    return [coded.term.name for coded in design.encoder.terms if is_fixed_effect(coded)]


def exposure_factors(design: Design) -> list[str]:
    """The terms that an exposure such as ``treat:post`` is the product of."""
    parts = {part for name in design.names.exposures if ":" in name for part in name.split(":")}
    return [coded.term.name for coded in design.encoder.terms if coded.term.subjects in parts]


def _is_same(one: Grouping, other: Grouping) -> bool:
    return one.size == other.size == crossed(one, other).size


def _is_period(factor: Grouping, units: Grouping) -> bool:
    """Whether no unit has two rows at one level, though units have several rows."""
    nobs = len(factor.codes)
    may_be = 2 * units.size <= nobs <= factor.size * units.size
    return may_be and crossed(factor, units).size == nobs


def split_imputations(design: Design, count: int) -> Design:
    """From a design whose matrix is stacked, the first imputation's, which holds them all."""
    if count == 1:
        return design
    matrices = [np.asfortranarray(each) for each in np.split(design.matrix, count)]
    values = design.exposure_values
    exposures = [None] * count if values is None else np.split(values, count)
    parts = []
    for matrix, exposure in zip(matrices, exposures, strict=True):
        matrix.flags.writeable = False
        parts.append(replace(design, matrix=matrix, exposure_values=exposure, imputations=()))
    return replace(parts[0], imputations=tuple(parts))
