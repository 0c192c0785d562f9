"""A model's specification: the roles of its terms, what each regression holds, and its options.

Predicted mediators can be substituted into later regressions only if each term is linear in one of
them, so other terms are refused.
"""

from __future__ import annotations

import itertools
import re
from collections import Counter
from collections.abc import Container, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from graphlib import CycleError, TopologicalSorter
from numbers import Real
from typing import Any, Literal

import numpy as np
from patsy import EvalEnvironment

from bksens import combinations, limits
from bksens.arguments import flag, one_of
from bksens.combinations import Features
from bksens.data.imputations import Imputed
from bksens.data.rows import LevelOption
from bksens.data.screening import in_numeric_order
from bksens.data.table import Dataset, refuse_duplicates
from bksens.design.auxiliary import bind_auxiliary, stated
from bksens.design.binding import Binder, Expression, Namespace, Variable
from bksens.design.coding import Values
from bksens.design.learner import Learner
from bksens.design.syntax import (
    INSTRUMENTS,
    Factor,
    Term,
    plain_term,
    read_formula,
    refuse_unquoted,
    term_key,
)
from bksens.design.targets import Arms, contrast_option, curved_mediator
from bksens.errors import BksensError, DataWarning, named, option, quoted, suggestion, warn

Terms = tuple[Term, ...]
# Each mediator's name, with the right side of its formula if it has one.
Mediators = list[tuple[str, list[Term] | None]]


@dataclass(frozen=True)
class Spec:
    """What the user asks of a model, before any row is chosen.

    Attributes
    ----------
    exposures, mediators, outcomes
        Terms of one factor. A mediator comes after those that it is regressed on. An exposure
        that is named as a variable need not be a term of any regression.
    regressions
        The right side of each mediator's regression, and last that of the outcomes'.
    exposure_keys
        In a mediation model, the factors that hold the exposure.
    expressions, outside, namespace
        Each factor's code by its key, and the variables and other names that it takes from the
        caller.
    auxiliary
        The key in ``expressions`` of any event, entry or offset, by its argument.
    formula, arms
        None for arrays or a covariance matrix; and None for a single regression.
    features
        Those that `combinations` knows.
    """

    exposures: Terms
    mediators: Terms
    outcomes: Terms
    regressions: tuple[Terms, ...]
    exposure_keys: frozenset[str] = frozenset()
    expressions: dict[str, Expression] = field(default_factory=dict)
    outside: dict[str, Variable] = field(default_factory=dict)
    namespace: Namespace = field(default_factory=Namespace)
    auxiliary: dict[str, str] = field(default_factory=dict)
    formula: str | None = None
    arms: Arms | None = None
    missing: str = "drop"
    reliability: dict[str, float] = field(default_factory=dict)
    link: Any = None
    learner: Learner | None = None
    labels: dict[str, str] = field(default_factory=dict)
    features: Features = field(default_factory=dict)

    @cached_property
    def variables(self) -> list[str]:
        slots = (slot for each in self.expressions.values() for slot in each.slots.values())
        return list(dict.fromkeys(slot.variable for slot in slots))

    @cached_property
    def required(self) -> list[str]:
        """The variables whose missing values leave a row out."""
        needed = set().union(*(each.needs_complete for each in self.expressions.values()))
        return [name for name in self.variables if name in needed]

    @cached_property
    def mediator_keys(self) -> frozenset[str]:
        return frozenset().union(*(mediator.key for mediator in self.mediators))

    @cached_property
    def written(self) -> Terms:
        """Each term of the right sides once, beginning with the outcome's."""
        terms: dict[frozenset[str], Term] = {}
        for term in itertools.chain(self.regressions[-1], *self.regressions[:-1]):
            terms.setdefault(term.key, term)
        return tuple(terms.values())

    @property
    def targets(self) -> list[tuple[str, Term]]:
        """The exposures, mediators and outcomes that the formulas have as factors."""
        exposures = [e for e in self.exposures if not self.mediators or e.key <= self.exposure_keys]
        by_role = {"exposure": exposures, "mediator": self.mediators, "outcome": self.outcomes}
        return [(role, term) for role, terms in by_role.items() for term in terms]

    @property
    def terms(self) -> Terms:
        return tuple(dict.fromkeys([*(term for _, term in self.targets), *self.written]))

    def block(self, term: Term) -> Literal["covariates", "exposure", "mediators"]:
        if term.key & self.mediator_keys:
            return "mediators"
        return (
            "exposure" if term.key & self.exposure_keys or term in self.exposures else "covariates"
        )

    def variables_of(self, keys: Iterable[str]) -> frozenset[str]:
        return frozenset().union(*(self.expressions[key].variables for key in keys))

    def aliases(self) -> dict[str, str]:
        """The code of each term, and the column inside ``C()`` where that is unambiguous."""
        pairs = {(spell, t.name) for t in self.terms for spell in (t.code, t.subjects)}
        counts = Counter(alias for alias, _ in pairs)
        names = {term.name for term in self.terms}
        return {a: name for a, name in sorted(pairs) if counts[a] == 1 and a not in names}


def formula_spec(
    formula: str,
    table: Dataset,
    *,
    exposure: Any,
    mediators: Any = ...,
    serial: bool = False,
    treated: Any = None,
    control: Any = None,
    env: EvalEnvironment,
    event: Any = None,
    entry: Any = None,
    offset: Any = None,
    level: LevelOption | None = None,
    **options: Any,
) -> Spec:
    """A mediation model whose outcome regression is ``formula``, or with no mediators just that."""
    left, right = read_formula(formula)
    texts = [] if mediators is ... else _texts_of(mediators, "mediators")
    names = {factor.name for term in right for factor in term.factors}
    through = [] if mediators is ... else read_mediators(texts, names)
    written = [*right, *(term for _, side in through for term in side or ())]
    products = _find_products(
        _texts_of(exposure, "exposure"), written, [name for name, _ in through], table
    )
    for product in products:
        right, written = product.put_in(right), product.put_in(written)
        through = [(name, side and product.put_in(side)) for name, side in through]
        exposure = product.renamed(exposure)

    for text in (formula, *(text for text in texts if "~" in text and text not in names)):
        refuse_unquoted(text, table)
    binder = Binder(table.tables[0] if isinstance(table, Imputed) else table, env)
    factors: dict[str, Factor] = {}
    for factor in (factor for term in left + written for factor in term.factors):
        factors.setdefault(factor.key, factor)
    factors |= {
        each.factor.key: replace(each.factor, code=each.code)
        for each in products
        if each.factor.key in factors
    }
    expressions = {key: binder.bind(factor) for key, factor in factors.items()}

    if through:
        spec = _mediation_spec(left, right, exposure, through, serial, expressions)
        spec = replace(spec, arms=Arms(treated, control))
        _refuse_arms_of_a_number(spec)
    else:
        spec = _regression_spec(left, right, exposure)
    spec = replace(
        spec,
        expressions=expressions,
        outside=binder.outside,
        namespace=binder.namespace,
        formula=formula,
    )
    _refuse_nonlinear_terms(spec)
    spec = with_options(spec, **options)
    for argument, given in stated(event, entry, offset):
        bound = bind_auxiliary(binder, argument, given, spec.expressions)
        spec = with_auxiliary(spec, argument, *bound)
    # One dict of labels can serve every model of a study.
    used = [*spec.variables, level.labels if level and isinstance(level.labels, str) else None]
    labels = {n: text for n, text in spec.labels.items() if n in used or n not in table}
    return replace(spec, labels=labels)


def with_auxiliary(spec: Spec, argument: str, key: str, expression: Expression) -> Spec:
    """An event is part of the outcome, so no term may hold it. The others may be covariates."""
    for term in spec.terms if argument == "event" else spec.outcomes:
        held = spec.variables_of(term.key)
        if key in term.key or (expression.variables <= held and term not in spec.outcomes):
            raise BksensError(
                f"The {argument} {expression.name!r} is also the formula's {term.name!r}. Give it "
                f"one role: a survival model has the time on the left, and the event in "
                f"{option('event')} alone."
            )
    expressions, auxiliary = spec.expressions | {key: expression}, spec.auxiliary | {argument: key}
    return replace(spec, expressions=expressions, auxiliary=auxiliary)


def with_options(
    spec: Spec,
    features: Features,
    *,
    missing: str = "drop",
    reliability: Any = None,
    link: Any = None,
    learner: Any = None,
    labels: Any = None,
) -> Spec:
    """The spec with these options checked. ``features`` are those of the data."""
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
    features = dict(features)
    if link is not None:
        features["link"] = option("link", link)
    if learner is not None:
        features["learner"] = named("learner")
    if any(share < 1 for share in shares.values()):
        features["reliability"] = named("reliability")
    if len(spec.outcomes) > 1:
        features["several outcomes"] = "several outcomes"
    combinations.refuse(features)
    return replace(
        spec,
        missing=one_of("missing", missing, ("drop", "raise")),
        reliability={name: float(share) for name, share in shares.items()},
        link=link,
        learner=None if learner is None else Learner.of(learner, "weights" in features),
        labels=texts,
        features=features,
    )


def data_features(
    weights: Any, absorb: Any, level: LevelOption | None, is_imputed: bool = False
) -> dict[str, str]:
    given = {"weights": weights, "absorb": absorb}
    features = {name: named(name) for name, value in given.items() if value is not None}
    if level is not None:
        features[level.name] = named(level.name)
        if level.random_slopes:
            features["random slopes"] = f"the random slopes of {named('within')}"
    if is_imputed:
        features["imputations"] = option("imputation", python="imputed data")
    return features


def _by_name(argument: str, given: Any, example: str) -> dict[str, Any]:
    if given is not None and not hasattr(given, "items"):
        raise BksensError(
            f"{option(argument, given)} names nothing. Give a dict such as {example}."
        )
    return {} if given is None else {str(name): value for name, value in given.items()}


def _refuse_arms_of_a_number(spec: Spec) -> None:
    (factor,), arms = spec.exposures[0].factors, spec.arms
    if (
        arms
        and arms.picked
        and spec.exposure_keys != {factor.key}
        and factor.name == factor.subject
    ):
        raise BksensError(
            f"{option('treated')} and {option('control')} pick arms, but the formula has "
            f"functions of {factor.name!r}. To compare two values, leave both out and use "
            f"{contrast_option(arms.treated, arms.control)}."
        )


def read_mediators(given: Iterable[str], names: Container[str]) -> Mediators:
    """Split the formulas among the mediators. One of ``names`` is a name even if it holds a ~."""
    mediators: Mediators = []
    for text in given:
        if "~" in text and text not in names and term_key(text) is None:
            left, right = read_formula(text)
            mediators += [(term.name, right) for term in left]
        else:
            mediators.append((text, None))
    check_mediator_count(len(mediators))
    return mediators


def _mediation_spec(
    left: list[Term],
    right: list[Term],
    exposure: Any,
    mediators: Mediators,
    serial: bool,
    expressions: Mapping[str, Expression],
) -> Spec:
    if len(left) != 1:
        raise BksensError(
            f"The formula has the outcomes {quoted(term.name for term in left)}. Fit a model for "
            "each, or write I(y1 + y2) for their sum."
        )
    names = _texts_of(exposure, "exposure")
    if len(names) != 1:
        raise BksensError(f"exposure must name one term of the formula, not {len(names)}.")
    written = [*right, *(term for _, side in mediators for term in side or ())]
    terms = list(dict.fromkeys([*written, *(Term((f,)) for t in written for f in t.factors)]))
    through = [_find(name, terms, "mediators") for name, _ in mediators]
    treatment, keys = _find_exposure(names[0], written, terms, expressions)
    if any(side and term == treatment for term, (_, side) in zip(through, mediators, strict=True)):
        raise BksensError(f"{option('mediators')} has a formula for the exposure. {INSTRUMENTS}")
    _check_targets([treatment], through, left)
    keys -= frozenset().union(*(term.key for term in (*through, *left)))
    return _with_regressions(treatment, keys, through, mediators, left[0], right, serial)


def plain_spec(
    exposure: str, mediators: Mediators, outcome: str, covariates: list[str], serial: bool
) -> Spec:
    """The model of variables that enter the outcome's regression as they are."""
    check_mediator_count(len(mediators))
    names = [exposure, *(name for name, _ in mediators), *covariates]
    refuse_duplicates([*names, outcome])
    right = [plain_term(name) for name in names]
    through = right[1 : 1 + len(mediators)]
    spec = _with_regressions(
        right[0], right[0].key, through, mediators, plain_term(outcome), right, serial
    )
    keys = {plain_term(name).factors[0].key: name for name in (outcome, *names)}
    return replace(spec, expressions={key: Expression.plain(name) for key, name in keys.items()})


def _regression_spec(left: list[Term], right: list[Term], exposure: Any) -> Spec:
    exposures = [_find(name, right, "exposure") for name in _texts_of(exposure, "exposure")]
    if not exposures:
        raise BksensError("exposure is empty. Name at least one term of the formula.")
    _check_targets(exposures, [], left)
    return Spec(tuple(exposures), (), tuple(left), (tuple(right),))


def check_mediator_count(count: int) -> None:
    if count == 0:
        raise BksensError(f"{option('mediators')} is empty. Give at least one mediator.")
    if count > limits.MAX_MEDIATORS:
        raise BksensError(
            f"There are {count:,} mediators, counting each dummy of a factor, and the limit is "
            f"{limits.MAX_MEDIATORS}. Use fewer, or combine them into scores."
        )


def _texts_of(given: Any, argument: str) -> list[str]:
    ordered = isinstance(given, Iterable) and not isinstance(given, str | set | frozenset)
    items = list(given) if ordered else [given]
    if getattr(given, "ndim", 1) > 1 or not all(isinstance(item, str) for item in items):
        raise BksensError(
            f"{argument} must be the name of a term of the formula, or a list of names. To pass "
            "values, use the array constructor."
        )
    return [str(item) for item in items]


def _with_regressions(
    exposure: Term,
    exposure_keys: frozenset[str],
    mediators: list[Term],
    given: Mediators,
    outcome: Term,
    right: list[Term],
    serial: bool,
) -> Spec:
    by_key = {mediator.factors[0].key: mediator for mediator in mediators}
    usual = tuple(term for term in right if term.key.isdisjoint(by_key))
    regressions, parents = {}, {}
    for position, (mediator, (_, side)) in enumerate(zip(mediators, given, strict=True)):
        earlier = mediators[:position] if flag("serial", serial) else []
        regressions[mediator] = terms = (*(usual if side is None else side), *earlier)
        held = frozenset().union(*(term.key for term in terms))
        parents[mediator] = [by_key[key] for key in sorted(held.intersection(by_key))]
        if not parents[mediator] and not held & exposure_keys:
            raise BksensError(
                f"The regression of the mediator {mediator.name!r} lacks the exposure "
                f"{exposure.name!r}, so nothing can pass through it. Give it a formula that holds "
                f"the exposure, such as '{mediator.code} ~ {exposure.code}'."
            )
    ordered = _in_causal_order(parents)
    sides = (*(regressions[mediator] for mediator in ordered), tuple(right))
    return Spec((exposure,), ordered, (outcome,), sides, exposure_keys)


def _in_causal_order(parents: dict[Term, list[Term]]) -> Terms:
    """The order given, but for any mediator that was given before one of its causes."""
    try:
        TopologicalSorter(parents).prepare()
    except CycleError as error:
        raise BksensError(
            f"The mediators form a cycle: {' -> '.join(term.name for term in error.args[1])}. "
            "Take one of those steps out of its formula. If the direction is unknown, leave out "
            "the steps between them: the joint indirect effect includes them."
        ) from None
    ordered: dict[Term, None] = {}
    waiting = list(parents)
    while waiting:
        ready = next(j for j, m in enumerate(waiting) if all(p in ordered for p in parents[m]))
        ordered[waiting.pop(ready)] = None
    return tuple(ordered)


def _check_targets(exposures: list[Term], mediators: list[Term], outcomes: list[Term]) -> None:
    refuse_duplicates(term.name for term in (*outcomes, *exposures, *mediators))
    for role, terms in (("exposure", exposures), ("mediator", mediators), ("outcome", outcomes)):
        for term in terms:
            if len(term.factors) > 1:
                raise BksensError(
                    f"The {role} {term.name!r} is a product, but must be one variable. Compute "
                    "it as a column of the data."
                )


def _find_exposure(
    text: str, written: list[Term], terms: list[Term], expressions: Mapping[str, Expression]
) -> tuple[Term, frozenset[str]]:
    """The exposure, and the factors that hold it: its own, or all that use it as a variable."""
    exposure = _match(text, written) or _match(text, terms)
    if exposure is None:
        used = dict.fromkeys(name for each in expressions.values() for name in each.variables)
        exposure = _match(text, [*map(plain_term, used)]) or _find(text, terms, "exposure")
    variable = exposure.factors[0].subject
    keys = frozenset(key for key, each in expressions.items() if variable in each.variables)
    return exposure, keys or exposure.key


def _match(text: str, terms: Sequence[Term]) -> Term | None:
    for term in terms:
        if term.name == text:
            return term
    key = term_key(text)
    for term in terms:
        if term.key == key:
            return term
    return next((term for term in terms if term.subjects == text.strip()), None)


def _find(text: str, terms: Sequence[Term], argument: str) -> Term:
    term = _match(text, terms)
    if term is not None:
        return term
    around = [t.name for t in terms if re.search(rf"\({re.escape(text)}\b(?!\.)", t.code)]
    hint = f"Did you mean {around[0]!r}?" if around else suggestion(text, [t.name for t in terms])
    if argument == "mediators" and around and re.match(r"(bs|cr|cc|te)\(", around[0]):
        raise curved_mediator(text, f"is inside the spline {around[0]!r}")
    parts = [part.strip() for part in text.replace("+", ",").split(",")]
    if all(_match(part, terms) for part in parts):
        hint = f"For several, give a list: {parts}."
    raise BksensError(
        f"{text!r} in {option(argument)} is not a term on the right of the formula, which must "
        f"hold the exposure and every mediator. {hint if terms else 'Add it there.'}"
    )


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
        names = _texts_of(exposure, "exposure")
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


def _find_products(
    exposures: list[str], terms: list[Term], mediators: list[str], table: Dataset
) -> list[ProductExposure]:
    """The exposures that are products among the terms, the longest first."""
    keys = {text: term_key(text) for text in exposures if ":" in text and text not in table}
    products = []
    for term in {each.key: each for each in terms[::-1]}.values():
        typed = next((t for t, key in keys.items() if key == term.key or t == term.subjects), None)
        if typed is not None and len(term.factors) > 1:
            _refuse_mediators(term, mediators)
            code = " * ".join(f"({_as_number(term, each, table)})" for each in term.factors)
            factor = Factor(term.code, term.subjects, repr(sorted(term.key)), None)
            products.append(ProductExposure(term, factor, f"1.0 * {code}", typed))
    return sorted(products, key=lambda each: -len(each.term.factors))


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
    if not len(table):
        if factor.name == name:
            return variable
        raise _not_one_column(term, name, "whose levels are not known before the data is read")
    column = table.stacked(name)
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


def _refuse_nonlinear_terms(spec: Spec) -> None:
    """Sharing some variables is fine: a change score ``I(m - m0)`` may be adjusted for ``m0``."""
    expressions, variables = spec.expressions, spec.variables_of
    for outcome in spec.outcomes:
        own = variables(outcome.key)
        if inside := [term.name for term in spec.written if own <= variables(term.key)]:
            raise BksensError(
                f"The outcome {outcome.name!r} is also inside {quoted(inside)}, so it would be "
                "regressed on itself. Remove that term."
            )
    if not spec.mediators:  # one regression is plain least squares in any terms
        return
    terms = (*spec.written, *spec.outcomes)
    held = {term: variables(term.key - spec.mediator_keys) for term in terms}
    in_covariates = frozenset().union(
        *(variables(term.key - spec.mediator_keys - spec.exposure_keys) for term in spec.written)
    )
    held |= {mediator: variables(mediator.key) for mediator in spec.mediators}
    for mediator in spec.mediators:
        own = held[mediator]
        culprits = [term for term, used in held.items() if own <= used and term.key != mediator.key]
        if not culprits and own <= in_covariates:
            culprits = [term for term in spec.written if own & held[term] and term != mediator]
        if culprits:
            raise _not_linear(mediator, culprits[0], own, expressions)
    for term in spec.written:
        if len(inside := [f.code for f in term.factors if f.key in spec.mediator_keys]) > 1:
            raise BksensError(
                f"The term {term.name!r} is a product of mediators, and a term may be linear in "
                f"one mediator at most. Write '{' + '.join(inside)}' in its place."
            )
    _check_exposure(spec, {f: variables([f.key]) for term in terms for f in term.factors}, held)


def refuse_hidden_constant(spec: Spec, values: Values) -> None:
    """The columns of ``cr(a, 4)`` sum to 1, so their coefficients cannot be told apart."""
    terms = [term for term in spec.written if spec.block(term) != "covariates"]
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
    spec: Spec, used: dict[Factor, frozenset[str]], held: dict[Term, frozenset[str]]
) -> None:
    (exposure,) = spec.exposures
    variable = exposure.factors[0].subject
    own = used[exposure.factors[0]] if variable is None else frozenset([variable])
    subject = f"The exposure {exposure.name!r} is also inside"
    for target in (*spec.mediators, *spec.outcomes):
        if own <= held[target]:
            raise BksensError(
                f"{subject} {target.name!r}, which it is meant to affect. Take it out of that term."
            )
    for factor, names in used.items():
        if variable is None and own <= names and factor.key not in spec.exposure_keys:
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
