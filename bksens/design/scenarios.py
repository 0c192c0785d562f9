"""The values of the exposure and the moderators that effects compare, and the columns there."""

from __future__ import annotations

import contextlib
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from bksens.data.columns import Column
from bksens.data.screening import warn_of_guessed_order
from bksens.design.coding import CodedTerm, Encoder, Piece, Values
from bksens.design.inputs import (
    Averages,
    Category,
    Input,
    Number,
    Points,
    term_input,
    variable_input,
)
from bksens.design.spec import Spec
from bksens.design.syntax import Factor, plain_term
from bksens.design.targets import Arms, as_list, code_target, contrast_option
from bksens.design.terms import ColumnNames
from bksens.effects.estimand import Comparison, Scenario
from bksens.effects.system import System
from bksens.errors import BksensError, DataWarning, option, quoted, suggestion, warn
from bksens.files.cells import text_of


@dataclass(frozen=True)
class Contrast:
    """What is compared, for a reader: the labels of arms, or numbers.

    Attributes
    ----------
    per_unit
        Whether the effects are for one unit of the exposure, and not for the whole difference.
    in_deviations
        Whether standardized effects are for one standard deviation of the exposure.
    """

    treated: tuple[Any, ...]
    control: Any
    per_unit: bool = False
    in_deviations: bool = False


@dataclass(frozen=True)
class Step:
    """A contrast, with the exposure's factors under control and in each treated arm."""

    contrast: Contrast
    control: Points
    treated: dict[str, Points]
    distance: float = 1.0


@dataclass(frozen=True)
class Exposure:
    """For ``np.log(a)``, ``own`` is the log, and ``stated`` is ``a``, whose values users give."""

    own: Input
    stated: Input
    usual: Step

    @classmethod
    def of(cls, own: Input, stated: Input | None = None) -> Exposure:
        usual = _between_arms(own, None, None) if isinstance(own, Category) else _one_unit(own)
        return cls(own, stated or own, usual)

    @property
    def is_linear(self) -> bool:
        transforms = self.own.transforms.values() if isinstance(self.own, Number) else ()
        return all(each is None or each.is_linear for each in transforms)

    def step(self, treated: Any, control: Any) -> Step:
        if treated is None and control is None:
            return self.usual
        stated = self.stated
        lacks_default = stated is not self.own or (
            isinstance(stated, Number) and math.isinf(stated.low)
        )
        if lacks_default and (treated is None or control is None):
            why = "a covariance matrix has no means" if stated is self.own else "it is transformed"
            raise BksensError(
                f"Give both {option('treated')} and {option('control')}, as values of "
                f"{stated.name!r}. Neither has a default, since {why}."
            )
        if isinstance(stated, Category):
            return _checked(_between_arms(stated, treated, control), stated.name)
        return _checked(_between_numbers(stated, treated, control), stated.name)


def warn_of_far_default(exposure: Exposure) -> None:
    """For a model that is not linear in the exposure, where the size of the step matters."""
    own, (treated, *_) = exposure.own, exposure.usual.contrast.treated
    if isinstance(own, Number) and own.is_far(treated):
        warn(
            f"Effects are by default those of raising {own.name!r} from its mean to {treated:g}, "
            f"far outside its values in the data, which end at {own.high:g}. Rescale it, or state "
            f"two values with {contrast_option(None, None)}.",
            DataWarning,
        )


def _one_unit(exposure: Number) -> Step:
    if exposure.two_valued:
        distance = exposure.high - exposure.low
        step = _between_numbers(exposure, exposure.high, exposure.low)
        contrast = replace(step.contrast, per_unit=distance != 1)
        return replace(step, contrast=contrast, distance=distance)
    # Rounded so that the two values differ by exactly the distance, however large they are.
    unit = max(1.0, 4 * math.ulp(exposure.mean))
    start = exposure.mean + unit - unit
    distance = exposure.step(start, (0.0, 1.0), unit)
    treated = start + distance
    control = treated - distance
    contrast = Contrast((treated,), control, per_unit=True, in_deviations=True)
    arm = {exposure.name: exposure.points(treated)}
    return Step(contrast, exposure.points(control), arm, distance)


def _between_numbers(exposure: Number, treated: Any, control: Any) -> Step:
    highs = [exposure.read(each, "treated") for each in _listed(treated)]
    low = exposure.mean if control is None else exposure.read(control, "control")
    if exposure.two_valued and control is None:
        low = exposure.high if exposure.low in highs else exposure.low
    if not highs:
        other = exposure.low if low == exposure.high else exposure.high
        highs = [other if exposure.two_valued else low + 1]
    _refuse_repeats([low, *highs], exposure.name)
    arms = {text_of(high): exposure.points(high) for high in highs}
    return Step(Contrast(tuple(highs), low), exposure.points(low), arms)


def _between_arms(exposure: Category, treated: Any, control: Any) -> Step:
    labels = [text_of(level) for level in exposure.factor.levels]
    codes = [exposure.code(each, "treated") for each in _listed(treated, exposure.factor.levels)]
    reference = 0 if control is None else exposure.code(control, "control")
    if control is None and codes == [0] and len(labels) == 2:
        reference = 1
    codes = codes or [code for code in range(len(labels)) if code != reference]
    _refuse_repeats([labels[code] for code in (reference, *codes)], exposure.name)
    arms = {labels[code]: exposure.points(code) for code in codes}
    return Step(Contrast(tuple(arms), labels[reference]), exposure.points(reference), arms)


def _listed(treated: Any, levels: tuple[Any, ...] = ()) -> list[Any]:
    return [] if treated is None else as_list(treated, levels)


def _refuse_repeats(values: list[Any], name: str) -> None:
    if len(set(values)) < len(values):
        raise BksensError(
            f"{option('treated')} is {quoted(values[1:])} and {option('control')} is "
            f"{values[0]!r}, but each must be another value of {name!r}. Change one of them."
        )


def _checked(step: Step, name: str) -> Step:
    for label, points in step.treated.items():
        if all(np.array_equal(point, step.control[key]) for key, point in points.items()):
            raise BksensError(
                f"The formula's terms are the same where {name!r} is {label} and where it is "
                f"{step.contrast.control}, so there is no effect to estimate. Give values in the "
                "data's own units that the formula tells apart."
            )
    return step


@dataclass(frozen=True)
class Moderator:
    """A moderator, in the data's own units.

    Attributes
    ----------
    levels
        Those of a factor, or the two values of a number that has no more.
    mean, low, high, quantiles
        Of a number: its weighted mean, its extremes, and its 16th, 50th and 84th percentiles.
    terms
        The covariate terms that hold it.
    input, usual
        How a stated value reaches its factors, and what they are by default.
    """

    name: str
    input: Input = field(repr=False)
    usual: Points = field(repr=False)
    levels: tuple[Any, ...] | None = None
    mean: float | None = None
    low: float | None = None
    high: float | None = None
    quantiles: tuple[float, ...] = ()
    terms: tuple[str, ...] = ()


def find_moderators(
    spec: Spec,
    values: Values,
    variables: dict[str, Column],
    encoder: Encoder,
    averages: Averages,
) -> list[Moderator]:
    """A moderator is a variable where its factors are functions of it alone, and else a factor.

    ``variables`` are those that are one complete column.
    """
    targets = spec.exposure_keys | spec.mediator_keys
    others = {f.key: f for term in spec.written for f in term.factors if f.key not in targets}
    multiplied = {key for term in spec.written if term.key & targets for key in term.key}
    moderating = [key for key in others if key in multiplied]
    used = {key: encoder.evaluator.expressions[key].variables for key in others}
    moderators: dict[str, Moderator] = {}
    for key in moderating:
        name = min(used[key])
        if any(key in moderator.usual for moderator in moderators.values()):
            continue
        if len(used[key]) == 1 and name in variables:
            keys = [each for each in others if name in used[each]]
            if _passes_through(variables[name], {key: values[key]}, encoder):
                _refuse_mixed(name, [others[each] for each in keys], used)
                own = {each: values[each] for each in keys}
                given = variable_input(variables[name], own, encoder, averages)
                moderators[name] = _described(given, variables[name], own, averages)
                continue
        _check_term(others[key], len(values[key]), [others[k] for k in moderating], used)
        given = term_input(key, values[key], averages)
        moderators[given.name] = _described(given, values[key][0], {key: values[key]}, averages)
    return list(moderators.values())


def _passes_through(variable: Column, values: Values, encoder: Encoder) -> bool:
    try:
        given = variable_input(variable, values, encoder, Averages())
        if not isinstance(given, Category):
            numbers = variable.values
            inside = numbers[(numbers > given.low) & (numbers < given.high)]
            given.points(float(inside[0]) if len(inside) else given.mean)
    except BksensError:
        return False
    return True


def _described(given: Input, column: Column, values: Values, averages: Averages) -> Moderator:
    usual = {key: averages.point(value) for key, value in values.items()}
    if isinstance(given, Category):
        warn_of_guessed_order(given.factor)
        return Moderator(given.name, given, usual, given.factor.levels)
    for key, transform in given.transforms.items():
        if transform is not None and values[key][0].kind == "number":
            usual[key] = transform.at(given.mean)
    levels = (given.low, given.high) if given.two_valued else None
    quantiles = averages.percentiles(column)
    return Moderator(given.name, given, usual, levels, given.mean, given.low, given.high, quantiles)


def _refuse_mixed(name: str, factors: list[Factor], used: dict[str, frozenset[str]]) -> None:
    for factor in factors:
        if others := sorted(used[factor.key] - {name}):
            product = ":".join(plain_term(each).code for each in (name, *others))
            raise BksensError(
                f"The term {factor.name!r} holds the moderator {name!r} together with other "
                f"variables, so it has no one value at a given {name!r}. Write a product with a "
                f"colon, as in {product!r}, or compute the term as a column of the data."
            )


def _check_term(
    factor: Factor, width: int, moderating: list[Factor], used: dict[str, frozenset[str]]
) -> None:
    sharing = [f.name for f in moderating if f != factor and used[f.key] & used[factor.key]]
    if width > 1 or sharing:
        fault = f"shares a variable with {quoted(sharing)}" if sharing else f"has {width} columns"
        raise BksensError(
            f"The moderator {factor.name!r} {fault}, and is no function of one variable, so it "
            "cannot be set to a value. Compute each moderator as a column of the data."
        )


@dataclass(frozen=True)
class ColumnRule:
    """One column: ``scale``, times the pieces, times one of the mediators' own columns if any.

    The scale is the mean product of any ``averaged`` pieces.
    """

    scale: float
    pieces: tuple[Piece, ...] = ()
    mediator: int | None = None
    averaged: tuple[Piece, ...] = ()


@dataclass(frozen=True)
class ScenarioBuilder:
    """What the effects need to know of the formulas. It holds no rows.

    Attributes
    ----------
    mediator_means
        The weighted mean of each of the mediators' own columns, by its label.
    mediators
        What a mediator can be held by: its name, and the variable inside a transform.
    aliases
        Other spellings of the moderators and the mediators.
    """

    exposure: Exposure
    moderators: dict[str, Moderator]
    mediator_means: dict[str, float]
    mediators: dict[str, Input]
    aliases: dict[str, str]
    own: tuple[Piece, ...]
    columns: tuple[ColumnRule, ...]

    def contrast(self, treated: Any = None, control: Any = None) -> Contrast:
        return self.exposure.step(treated, control).contrast

    def moderator(self, name: Any) -> Moderator:
        """A moderator by any of its spellings."""
        moderator = (
            self.moderators.get(self.aliases.get(name, name)) if isinstance(name, str) else None
        )
        if moderator is None:
            raise self._no_moderator(name)
        return moderator

    def comparisons(
        self, values: Mapping[str, Any] | None = None, treated: Any = None, control: Any = None
    ) -> list[Comparison]:
        """One for each treated arm, at the stated values and otherwise at the defaults."""
        points = {key: at for each in self.moderators.values() for key, at in each.usual.items()}
        points |= self._stated({} if values is None else values)
        means = zip(self.own, self.mediator_means.values(), strict=True)
        held = np.array([own.at(points[own.key]) if own.key in points else m for own, m in means])
        step = self.exposure.step(treated, control)
        reference = self._scenario(points | step.control)
        return [
            Comparison(label, self._scenario(points | arm), reference, held, step.distance)
            for label, arm in step.treated.items()
        ]

    def _stated(self, values: Mapping[str, Any]) -> Points:
        if not hasattr(values, "items"):
            raise BksensError(
                f"{option('at')} takes names with their values, such as {{'w': 2}}, not {values!r}."
            )
        points: Points = {}
        for name, value in values.items():
            given = self.mediators.get(self.aliases.get(name, name)) or self.moderator(name).input
            own = given.at(value, "at")
            if not points.keys().isdisjoint(own):
                raise BksensError(f"{option('at')} sets {name!r} twice. Give it under one name.")
            points |= own
        return points

    def _scenario(self, points: Points) -> Scenario:
        constant, slopes = np.zeros(len(self.columns)), np.zeros((len(self.columns), len(self.own)))
        multipliers = np.empty(len(self.columns))
        for j, column in enumerate(self.columns):
            pieces = [piece.at(points[piece.key]) for piece in column.pieces]
            value, multipliers[j] = math.prod([column.scale, *pieces]), math.prod(pieces)
            if column.mediator is None:
                constant[j] = value
            else:
                slopes[j, column.mediator] = value
        return Scenario(constant, slopes, multipliers)

    def _no_moderator(self, name: Any) -> BksensError:
        if name in (self.exposure.own.name, self.exposure.stated.name):
            return BksensError(
                f"{name!r} is the exposure, not a moderator. State its values with "
                f"{option('treated')} and {option('control')}."
            )
        remedy = option("moderator", python=f"a term such as {self.exposure.own.name}:{name}")
        return BksensError(
            f"{name!r} moderates nothing: no term multiplies it with the exposure or a mediator. "
            + (f"{suggestion(name, self.moderators)} " if self.moderators else "")
            + f"To make it a moderator, use {remedy}."
        )


def scenario_builder(
    terms: Sequence[CodedTerm],
    names: ColumnNames,
    system: System,
    exposure: Exposure,
    mediators: dict[str, Input],
    moderators: list[Moderator],
    values: Values,
    averages: Averages | None,
) -> ScenarioBuilder:
    """Without ``averages``, as from a covariance matrix, every mean is 0."""
    labels, in_system = names.system_columns, set(names.system_terms)
    stated = [coded for coded in terms if coded.term.name in in_system]
    products = [product for coded in stated for product in coded.products]
    targets = [regression.target for regression in system.mediator_regressions]
    own = [products[j][0] for j in targets]
    position = {(piece.key, piece.index): j for j, piece in enumerate(own)}
    settable = {*exposure.usual.control, *(key for each in moderators for key in each.usual)}

    def mean(*pieces: Piece) -> float:
        return 0.0 if averages is None else averages.product(pieces, values)

    def column(product: tuple[Piece, ...]) -> ColumnRule:
        pieces = tuple(piece for piece in product if piece.key in settable)
        rest = [piece for piece in product if piece.key not in settable]
        if rest and (rest[0].key, rest[0].index) in position:
            return ColumnRule(1.0, pieces, position[rest[0].key, rest[0].index])
        if not pieces:
            return ColumnRule(math.nan)
        if not rest:
            return ColumnRule(1.0, pieces)
        # The other factors of a covariate such as w:x are averaged over.
        return ColumnRule(mean(*rest), pieces, averaged=tuple(rest))

    covariates = [coded.term for coded in stated if coded.term.name in names.terms]
    aliases = {
        spelling: given.name
        for given, keys in [(each.input, each.usual.keys()) for each in moderators]
        for coded in stated
        for factor in coded.term.factors
        if factor.key in keys and given.name in (factor.subject, factor.name)
        for spelling in (factor.code, factor.name)
    }
    aliases |= {
        coded.term.code: coded.term.name for coded in stated if coded.term.name in mediators
    }
    return ScenarioBuilder(
        exposure=exposure,
        moderators={
            each.name: replace(
                each, terms=tuple(t.name for t in covariates if t.key & each.usual.keys())
            )
            for each in moderators
        },
        mediator_means={labels[j]: mean(piece) for j, piece in zip(targets, own, strict=True)},
        mediators=mediators,
        aliases=aliases,
        own=tuple(own),
        columns=(*map(column, products[: system.outcomes.start]), ColumnRule(0.0)),
    )


def exposure_of(
    spec: Spec, coded: Values, variables: dict[str, Column], encoder: Encoder, averages: Averages
) -> Exposure:
    (factor,) = spec.exposures[0].factors
    values = {key: coded[key] for key in sorted(spec.exposure_keys)}
    if factor.key in values and values[factor.key][0].kind != "number":
        return Exposure.of(Category.of(factor.name, values[factor.key][0], values))
    if list(values) == [factor.key]:
        own = term_input(factor.key, values[factor.key], averages)
        return Exposure.of(own, _inside(factor.key, coded, variables, encoder, averages))
    variable = variables.get(factor.name)
    numeric = any(value[0].kind == "number" for value in values.values())
    if variable is None or variable.kind != "number" or not numeric:
        term = spec.expressions[next(iter(values))].name
        raise BksensError(
            f"The formula has no smooth function of the exposure {factor.name!r}. Name its term: "
            f"did you mean {option('exposure', term)}?"
        )
    code_target((variable,), factor.name, "exposure", Arms())
    return Exposure.of(variable_input(variable, values, encoder, averages))


def mediator_inputs(
    spec: Spec, coded: Values, variables: dict[str, Column], encoder: Encoder, averages: Averages
) -> dict[str, Input]:
    """What each mediator can be held by: its name, and the variable inside a transform."""
    inputs = {}
    for (factor,) in (mediator.factors for mediator in spec.mediators):
        inputs[factor.name] = term_input(factor.key, coded[factor.key], averages)
        if inside := _inside(factor.key, coded, variables, encoder, averages):
            inputs[inside.name] = inside
    return inputs


def _inside(
    key: str, coded: Values, variables: dict[str, Column], encoder: Encoder, averages: Averages
) -> Input | None:
    """The one variable inside a transform, if the transform is a function of it."""
    expression = encoder.evaluator.expressions[key]
    name, *others = expression.variables
    if expression.use != "whole" and not others and name in variables:
        with contextlib.suppress(BksensError):
            return variable_input(variables[name], {key: coded[key]}, encoder, averages)
    return None
