"""Refuse terms that the effects cannot be computed from.

Predicted mediators can be put into later regressions only if each term is linear in one of them.
"""

from __future__ import annotations

from collections.abc import Iterable, Mapping

import numpy as np

from bksens.design.coding import Values
from bksens.design.expressions import Expression
from bksens.design.roles import Roles, curved_mediator
from bksens.design.syntax import Factor, Term, plain_term
from bksens.errors import BksensError, option, quoted


def refuse_entangled(roles: Roles, expressions: Mapping[str, Expression]) -> None:
    """Sharing some variables is fine: a change score ``I(m - m0)`` may be adjusted for ``m0``."""

    def variables(keys: Iterable[str]) -> frozenset[str]:
        return frozenset().union(*(expressions[key].variables for key in keys))

    for outcome in roles.outcomes:
        own = variables(outcome.key)
        if inside := [term.name for term in roles.written if own <= variables(term.key)]:
            raise BksensError(
                f"The outcome {outcome.name!r} is also inside {quoted(inside)}, so it would be "
                "regressed on itself. Remove that term."
            )
    if not roles.mediators:  # one regression is plain least squares in any terms
        return
    terms = (*roles.written, *roles.outcomes)
    held = {term: variables(term.key - roles.mediator_keys) for term in terms}
    in_covariates = frozenset().union(
        *(variables(term.key - roles.mediator_keys - roles.exposure_keys) for term in roles.written)
    )
    held |= {mediator: variables(mediator.key) for mediator in roles.mediators}
    for mediator in roles.mediators:
        own = held[mediator]
        culprits = [term for term, used in held.items() if own <= used and term.key != mediator.key]
        if not culprits and own <= in_covariates:
            culprits = [term for term in roles.written if own & held[term] and term != mediator]
        if culprits:
            raise _not_linear(mediator, culprits[0], own, expressions)
    for term in roles.written:
        if len(inside := [f.code for f in term.factors if f.key in roles.mediator_keys]) > 1:
            raise BksensError(
                f"The term {term.name!r} is a product of mediators, and a term may be linear in "
                f"one mediator at most. Write '{' + '.join(inside)}' in its place."
            )
    _check_exposure(roles, {f: variables([f.key]) for term in terms for f in term.factors}, held)


def refuse_hidden_constant(roles: Roles, values: Values) -> None:
    """The columns of ``cr(a, 4)`` sum to 1, so their coefficients cannot be told apart."""
    terms = [term for term in roles.written if roles.block(term) != "covariates"]
    for factor in dict.fromkeys(factor for term in terms for factor in term.factors):
        value = values[factor.key]
        if len(value) > 1 and np.allclose(np.sum([c.values for c in value], axis=0), 1, atol=0):
            raise BksensError(
                f"The columns of {factor.name!r} add up to the constant. Write cr(), cc() and te() "
                "with constraints='center', and bs() without include_intercept."
            )


def _not_linear(
    mediator: Term, term: Term, own: frozenset[str], expressions: Mapping[str, Expression]
) -> BksensError:
    if all(expressions[factor.key].variables <= own for factor in term.factors):
        return curved_mediator(mediator.name, f"is also inside {term.name!r}")
    codes: list[str] = []
    for factor in term.factors:
        used = expressions[factor.key].variables
        others = [plain_term(name).code for name in sorted(used - own)]
        codes += [*others, mediator.code] if used & own else [factor.code]
    return BksensError(
        f"The mediator {mediator.name!r} is also inside {term.name!r}. A term may hold a mediator "
        "only as it stands, alone or in a product written with a colon. Write "
        f"{':'.join(dict.fromkeys(codes))!r} in its place, or use one transform of it everywhere "
        f"and name that in {option('mediators')}."
    )


def _check_exposure(
    roles: Roles, used: dict[Factor, frozenset[str]], held: dict[Term, frozenset[str]]
) -> None:
    (exposure,) = roles.exposures
    variable = exposure.factors[0].subject
    own = used[exposure.factors[0]] if variable is None else frozenset([variable])
    subject = f"The exposure {exposure.name!r} is also inside"
    for target in (*roles.mediators, *roles.outcomes):
        if own <= held[target]:
            raise BksensError(
                f"{subject} {target.name!r}, which it is meant to affect. Take it out of that term."
            )
    for factor, names in used.items():
        if variable is None and own <= names and factor.key not in roles.exposure_keys:
            remedy = "Remove that term, or compute the exposure as a column of the data."
            if len(own) == 1:
                remedy = f"For several terms, name the variable: {option('exposure', min(own))}."
            raise BksensError(f"{subject} {factor.name!r}. {remedy}")
        if variable is not None and own < names:
            product = ":".join(plain_term(name).code for name in (variable, *sorted(names - own)))
            raise BksensError(
                f"{subject} {factor.name!r}, together with other variables. Write a product with "
                f"a colon, as in {product!r}, or name the whole term as the exposure."
            )
