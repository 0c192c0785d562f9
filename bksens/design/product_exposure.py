"""An exposure that is a product, such as ``treat:post``, as one factor of the formulas.

Its factors then take no part in it: wherever else they stand, they are ordinary covariates.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass
from numbers import Real
from typing import Any

from bksens.design.imputations import Imputed
from bksens.design.roles import texts_of
from bksens.design.screening import in_numeric_order
from bksens.design.streaming.building import Partitioned
from bksens.design.syntax import Factor, Term, plain_term, term_key
from bksens.design.table import Dataset
from bksens.errors import BksensError, DataWarning, option, quoted, warn


@dataclass(frozen=True)
class ProductExposure:
    """``factor`` takes the place of the ``term``'s factors, and ``code`` computes it.

    ``typed`` is how the user named it.
    """

    term: Term
    factor: Factor
    code: str
    typed: str

    def renamed(self, exposure: Any) -> list[str]:
        names = texts_of(exposure, "exposure")
        return [self.factor.name if text == self.typed else text for text in names]

    def put_in(self, terms: Iterable[Term]) -> list[Term]:
        """The terms with the product as one factor, also inside longer products."""
        inside = self.term.key
        return [
            Term((self.factor, *(each for each in term.factors if each.key not in inside)))
            if inside <= term.key
            else term
            for term in terms
        ]


def find_products(
    exposures: list[str], terms: list[Term], mediators: list[str], table: Dataset
) -> list[ProductExposure]:
    """The exposures that are products among the terms, the longest first."""
    keys = {text: term_key(text) for text in exposures if ":" in text and text not in table}
    found = []
    for term in {each.key: each for each in terms[::-1]}.values():
        typed = next((t for t, key in keys.items() if key == term.key or t == term.subjects), None)
        if typed is not None and len(term.factors) > 1:
            _refuse_mediators(term, mediators)
            code = " * ".join(f"({_as_number(term, each, table)})" for each in term.factors)
            factor = Factor(term.code, term.subjects, repr(sorted(term.key)), None)
            found.append(ProductExposure(term, factor, f"1.0 * {code}", typed))
    return sorted(found, key=lambda each: -len(each.term.factors))


def _refuse_mediators(term: Term, mediators: list[str]) -> None:
    for factor in term.factors:
        if {factor.name, factor.code, factor.subject}.intersection(mediators):
            raise BksensError(
                f"The exposure {term.name!r} holds the mediator {factor.name!r}, which it is meant "
                f"to affect. Name the other factor as {option('exposure')}: the product then "
                f"counts as its interaction with the mediator."
            )


def _as_number(term: Term, factor: Factor, table: Dataset) -> str:
    """The code of a factor's one column: itself, or the dummy of its second level."""
    name = factor.subject
    if name is None and factor.code.startswith("C("):
        raise BksensError(
            f"The exposure {term.name!r} must be one column, but holds the factor {factor.name!r}. "
            f"Write a condition inside I(), in the formula and in {option('exposure')}."
        )
    if name is None or name not in table:
        return factor.code
    variable = plain_term(name).code
    if isinstance(table, Partitioned):
        if factor.name == name:
            return variable
        raise _not_one_column(term, name, "whose levels are not known before the data is read")
    column = table.stacked(name) if isinstance(table, Imputed) else table.column(name)
    if factor.name == name and column.kind in ("number", "bool"):
        return variable
    levels = in_numeric_order(column.as_factor()).levels
    if len(levels) != 2 or not isinstance(levels[1], str | Real):
        raise _not_one_column(term, name, f"which has the levels {quoted(levels)}")
    if factor.code not in (variable, f"C({variable})") and factor.name != name:
        raise _not_one_column(term, name, "which has a coding of its own")
    if levels != (0, 1):
        warn(
            f"In the exposure {term.name!r}, {name!r} counts as 1 where it is {levels[1]!r}, and "
            f"as 0 where it is {levels[0]!r}. To choose, and to end this warning, write "
            f"I({variable} == {levels[1]!r}) in its place.",
            DataWarning,
        )
    return f"{variable} == {levels[1]!r}"


def _not_one_column(term: Term, name: str, why: str) -> BksensError:
    return BksensError(
        f"The exposure {term.name!r} must be one column, but holds the factor {name!r}, {why}. "
        f"Write the factor as a condition, such as I({plain_term(name).code} == ...), in the "
        f"formula and in {option('exposure')}."
    )
