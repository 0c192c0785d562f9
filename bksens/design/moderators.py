"""Find the variables that multiply the exposure or a mediator, and describe them."""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Any

from bksens.design.averages import Averages
from bksens.design.coding import Values
from bksens.design.columns import Column
from bksens.design.encoding import Encoder
from bksens.design.inputs import Category, Input, Points, term_input, variable_input
from bksens.design.roles import Roles
from bksens.design.screening import warn_of_guessed_order
from bksens.design.syntax import Factor, plain_term
from bksens.errors import BksensError, quoted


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
    roles: Roles,
    values: Values,
    variables: dict[str, Column],
    encoder: Encoder,
    averages: Averages,
) -> list[Moderator]:
    """A moderator is a variable where its factors are functions of it alone, and else a factor.

    ``variables`` are those that are one complete column.
    """
    targets = roles.exposure_keys | roles.mediator_keys
    others = {f.key: f for term in roles.written for f in term.factors if f.key not in targets}
    multiplied = {key for term in roles.written if term.key & targets for key in term.key}
    moderating = [key for key in others if key in multiplied]
    used = {key: encoder.evaluator.expressions[key].variables for key in others}
    found: dict[str, Moderator] = {}
    for key in moderating:
        name = min(used[key])
        if any(key in moderator.usual for moderator in found.values()):
            continue
        if len(used[key]) == 1 and name in variables:
            keys = [each for each in others if name in used[each]]
            if _passes_through(variables[name], {key: values[key]}, encoder):
                _refuse_mixed(name, [others[each] for each in keys], used)
                own = {each: values[each] for each in keys}
                given = variable_input(variables[name], own, encoder, averages)
                found[name] = _described(given, variables[name], own, averages)
                continue
        _check_term(others[key], len(values[key]), [others[k] for k in moderating], used)
        given = term_input(key, values[key], averages)
        found[given.name] = _described(given, values[key][0], {key: values[key]}, averages)
    return list(found.values())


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
