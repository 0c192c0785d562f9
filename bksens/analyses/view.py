"""A fit, with the comparisons that its effects refer to. Every analysis starts from one."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from bksens.arguments import flag
from bksens.bounds.region import Interval
from bksens.design.inputs import Number
from bksens.design.scenarios import Contrast, ScenarioBuilder
from bksens.design.terms import ColumnNames
from bksens.effects.estimand import Comparison, Scenario
from bksens.effects.estimator import Estimator
from bksens.effects.system import System
from bksens.errors import BksensError, InferenceWarning, option, quoted, suppressed, warn
from bksens.inference.fit import Fit

# For each treated arm, comparisons and their weights. A moderation is a difference of two.
Arms = dict[str, tuple[tuple[float, Comparison], ...]]


class Estimators:
    """A fit's regressions, as written and completed. Its views share them, and what they cache."""

    def __init__(self, fit: Fit) -> None:
        self.fit = fit

    @cached_property
    def completed(self) -> Estimator:
        return Estimator(self.fit.checked.system.completed, self.fit.moments)

    @cached_property
    def written(self) -> Estimator:
        system = self.fit.checked.system
        return self.completed if system.is_complete else Estimator(system, self.fit.written)

    def __getstate__(self) -> dict[str, Any]:
        return {"fit": self.fit}


@dataclass(frozen=True)
class View:
    """What the user asked for with `at`, `moderation`, `standardized` and `complete`.

    Attributes
    ----------
    values
        The stated values of moderators and mediators.
    changes
        For each moderation: the moderator, and its two values if they were stated.
    """

    estimators: Estimators
    randomized: bool
    arms: Arms = field(default_factory=dict)
    values: Mapping[str, Any] = field(default_factory=dict)
    treated: Any = None
    control: Any = None
    changes: tuple[tuple[str, tuple[Any, ...] | None], ...] = ()
    standardized: bool = False
    completed: bool = False

    @classmethod
    def of(cls, fit: Fit, randomized: bool = False) -> View:
        view = cls(Estimators(fit), randomized)
        return view.compared() if fit.checked.system.n_mediators else view

    def compared(self) -> View:
        """The view with the ``arms`` that its other fields call for."""
        settings: list[tuple[float, dict[str, Any]]] = [(1.0, dict(self.values))]
        for name, start, end, length in self.moderations():
            ends = ((1 / length, end), (-1 / length, start))
            settings = [(w * s, values | {name: x}) for w, values in settings for s, x in ends]
        arms: Arms = {}
        for weight, values in settings:
            for each in self.scenarios.comparisons(values, self.treated, self.control):
                arms[each.label] = (*arms.get(each.label, ()), (weight, self._on_kept(each)))
        return replace(self, arms=arms)

    def moderations(self) -> list[tuple[str, Any, Any, float]]:
        """Each moderator along which the effects are changes: its two values, and their divisor."""
        found = []
        for name, stated in self.changes:
            moderator, length = self.scenarios.moderator(name), 1.0
            if not (ends := stated or moderator.levels):
                centre = float(self.values.get(name, moderator.mean))
                assert isinstance(moderator.input, Number)
                length = moderator.input.step(centre, (-0.5, 0.5))
                ends = (centre - length / 2, centre + length / 2)
            found.append((name, ends[0], ends[1], length))
        return found

    def _on_kept(self, comparison: Comparison) -> Comparison:
        """The comparison without the covariates that were dropped as collinear."""
        kept, treated, control = (
            self.fit.checked.system_columns,
            comparison.treated,
            comparison.control,
        )
        if len(kept) == len(control.constant):
            return comparison
        moved = np.abs(control.constant - self.scenarios.comparisons()[0].control.constant) > 0
        moved[kept] = False
        if moved.any() and (treated.slopes != control.slopes).any():
            raise BksensError(
                f"The exposure interacts with a mediator, so the effects depend on the mediator's "
                f"level at this value of {self.names.system_columns[moved.argmax()]!r}. That level "
                f"is unknown, because the column was dropped as collinear. Leave out the fixed "
                f"effects or the covariates that determine it."
            )
        treated, control = (Scenario(s.constant[kept], s.slopes[kept]) for s in (treated, control))
        return replace(comparison, treated=treated, control=control)

    def on(self, fit: Fit) -> View:
        """The same view of another fit of the same model."""
        return replace(self, estimators=Estimators(fit))

    @property
    def fit(self) -> Fit:
        return self.estimators.fit

    @property
    def names(self) -> ColumnNames:
        return self.fit.checked.names

    @property
    def scenarios(self) -> ScenarioBuilder:
        scenarios = self.fit.checked.design.scenarios
        assert scenarios is not None, "one regression has coefficients, and compares nothing"
        return scenarios

    @property
    def contrast(self) -> Contrast:
        return self.scenarios.contrast(self.treated, self.control)

    @property
    def system(self) -> System:
        return self.estimator.system

    @property
    def estimator(self) -> Estimator:
        """The regressions behind the reported estimates. Confounders act on the completed ones."""
        return self.estimators.completed if self.completed else self.estimators.written

    @property
    def terms(self) -> list[str]:
        """The term of each of the System's columns."""
        return [self.names.system_terms[j] for j in self.fit.checked.system_columns]

    def columns(self, block: slice) -> list[str]:
        """The labels of some of the System's columns."""
        return [self.names.system_columns[j] for j in self.fit.checked.system_columns[block]]

    @cached_property
    def mediator_columns(self) -> list[str]:
        """The labels of the mediators' own columns: a factor has one for each dummy."""
        return self.columns(self.system.mediators)[: self.system.n_mediators]

    @property
    def exposure_columns(self) -> list[int]:
        """The exposure itself, or its arms' dummies, as positions in its block."""
        terms, name = self.terms[self.system.exposure], self.names.exposures[0]
        alone = [t for t in dict.fromkeys(terms) if len(self.names.factors.get(t, (t,))) == 1]
        own = name if name in terms or len(alone) != 1 else alone[0]
        found = [j for j, term in enumerate(terms) if term == own]
        has_arms = isinstance(self.scenarios.contrast().control, str)
        return found if has_arms or len(found) == 1 else []

    @cached_property
    def exposure_deviation(self) -> int | None:
        """Where `Moments.variances` has the exposure, if effects are to be per its deviation."""
        if not (self.standardized and self.contrast.in_deviations):
            return None
        design = self.fit.checked.design
        assert design.exposure_position is not None
        return design.exposure_position - (design.system.width - self.system.width)

    @property
    def benchmark_terms(self) -> dict[str, tuple[int, ...]]:
        """The covariate terms that hold no moderator, with their columns."""
        scenarios = self.fit.checked.design.scenarios
        moderators = () if scenarios is None else scenarios.moderators.values()
        barred = {term for moderator in moderators for term in moderator.terms}
        return {term: own for term, own in self.fit.checked.terms.items() if term not in barred}

    def is_randomized(self, override: bool | None) -> bool:
        return self.randomized if flag("randomized", override) is None else bool(override)

    def interval(self, alpha: float, method: str | None = None) -> Interval:
        """``method`` is by default the fit's."""
        tail = None if (method or self.fit.interval) == "wald" else self.fit.tail(alpha)
        return Interval(self.fit.reference.critical(alpha), tail)


def view_at(view: View, values: Any, treated: Any, control: Any) -> View:
    """What is left out stays as it was."""
    if values is not None and not isinstance(values, Mapping | pd.Series):
        raise BksensError(
            f"{option('at')} takes names with their values, such as {{'w': 2}}, not {values!r}."
        )
    given, aliases = {} if values is None else dict(values), view.scenarios.aliases
    stated = {aliases.get(name, name): value for name, value in given.items()}
    if len(stated) < len(given):
        raise BksensError(f"{option('at')} sets one variable under two names. Give it once.")
    for name, *_ in view.moderations():
        if name in stated and (dict(view.changes)[name] or view.scenarios.moderator(name).levels):
            raise BksensError(
                f"These effects are changes between two values of {name!r}, so one value of it "
                f"would change nothing. Call at() on the results before moderation()."
            )
    return replace(
        view,
        values={**view.values, **stated},
        treated=view.treated if treated is None else treated,
        control=view.control if control is None else control,
    ).compared()


def moderation(view: View, w: Any, values: Any) -> View:
    moderator = view.scenarios.moderator(w)
    if moderator.name in dict(view.changes):
        raise BksensError(
            f"These effects are already changes along {moderator.name!r}. Call moderation() on the "
            f"results that they came from."
        )
    pair = None if values is None else tuple(_listed(values))
    if pair is None and len(moderator.levels or ()) > 2:
        raise BksensError(
            f"{moderator.name!r} has the levels {quoted(moderator.levels or ())}. Give the two to "
            f"compare as {option('values')}."
        )
    if pair is not None and (len(pair) != 2 or pair[0] == pair[1]):
        raise BksensError(
            f"{option('values', values)} must be two different values of {moderator.name!r}: the "
            f"one to start from, and the one to end at."
        )
    # Only stated values can be mistaken. Half a unit is the index's scale, however far it reaches.
    for value in pair or ():
        moderator.input.at(value, "values")
    with suppressed():
        return replace(view, changes=(*view.changes, (moderator.name, pair))).compared()


def standardized(view: View) -> View:
    has_products = any(len(view.names.factors.get(t, ())) > 1 for t in view.names.system_terms)
    if has_products and view.fit.cov_type == "nonrobust":
        warn(
            "Classical standard errors of standardized effects take every term to be normal, which "
            f"a product is not, so they can be too small. Use {option('cov_type', 'HC1')} or the "
            "bootstrap.",
            InferenceWarning,
        )
    return replace(view, standardized=True)


def _listed(values: Any) -> list[Any]:
    return (
        list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    )


def probing_values(view: View, w: Any, values: Any = None) -> list[Any]:
    """The stated values, or a moderator's levels, or its 16th, 50th and 84th percentiles."""
    moderator = view.scenarios.moderator(w)
    chosen = (moderator.levels or moderator.quantiles) if values is None else _listed(values)
    if not len(chosen):
        raise BksensError(f"{option('values')} is empty. Give values of {moderator.name!r}.")
    return list(dict.fromkeys(chosen))


def added_terms(view: View) -> dict[str, tuple[str, ...]]:
    """For each regression that leaves terms out, by its target, those that completion adds."""
    written, found = view.fit.checked.system, {}
    terms = view.terms
    for own, full in zip(written.regressions, written.completed.regressions, strict=True):
        if added := [terms[j] for j in full.regressors if j not in own.regressors]:
            found[terms[own.target]] = tuple(dict.fromkeys(added))
    return found
