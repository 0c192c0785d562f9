"""A view of a fit: the contrast, the moderators' values and the scale that its effects refer to."""

from __future__ import annotations

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bksens import combinations
from bksens.arguments import flag, one_of
from bksens.bounds.region import Interval
from bksens.design.inputs import Number
from bksens.design.scenarios import Contrast, ScenarioBuilder
from bksens.design.terms import ColumnNames
from bksens.effects.estimand import Comparison
from bksens.effects.estimator import Estimator
from bksens.effects.natural import NaturalEffects, scale_option
from bksens.effects.system import System
from bksens.errors import (
    BksensError,
    InferenceWarning,
    Message,
    named,
    option,
    quoted,
    suppressed,
    warn,
)
from bksens.inference.fit import Fit
from bksens.inference.population import discrete_mediators
from bksens.regression.families import Family

# For each treated arm, comparisons and their weights. A moderation is a difference of two.
Arms = dict[str, tuple[tuple[float, Comparison], ...]]

Value = str | float
_ROUNDING = 1e-12
SCALES = ("link", "difference", "ratio", "predictor")


@dataclass(frozen=True)
class Setting:
    """A moderator's or a mediator's value. An averaged factor has none: it is at its shares."""

    name: str
    value: Value | None
    is_mean: bool = False
    is_quantile: bool = False


@dataclass(frozen=True)
class Change:
    """A moderator's move from one value to another."""

    name: str
    start: Value
    end: Value
    per_unit: bool = False


@dataclass(frozen=True)
class ReportedContrast:
    """What a view's effects compare.

    Attributes
    ----------
    treated, control
        The arms, or the exposure's values. ``per_unit`` effects are divided by their distance.
    is_curved
        Whether the effect of one unit depends on where it starts.
    at, held
        The moderators' values, and the mediators' for the controlled direct effect.
    changes
        The effects are differences over these.
    in_deviations
        Whether standardized effects are also per standard deviation of the exposure.
    variable
        What stated values are values of: ``p``, where the exposure is ``np.log(p)``.
    """

    treated: tuple[Value, ...] = ()
    control: Value | None = None
    per_unit: bool = True
    is_curved: bool = False
    at: tuple[Setting, ...] = ()
    held: tuple[Setting, ...] = ()
    changes: tuple[Change, ...] = ()
    standardized: bool = False
    in_deviations: bool = False
    variable: str | None = None


@dataclass(frozen=True)
class View:
    """What the user asked for with `at`, `moderation`, `standardized`, `on_scale` and `complete`.

    Attributes
    ----------
    values
        The stated values of moderators and mediators.
    changes
        For each moderation: the moderator, and its two values if they were stated.
    """

    fit: Fit
    randomized: bool
    arms: Arms = field(default_factory=dict)
    values: Mapping[str, Any] = field(default_factory=dict)
    treated: Any = None
    control: Any = None
    changes: tuple[tuple[str, tuple[Any, ...] | None], ...] = ()
    standardized: bool = False
    completed: bool = False
    scale: str = "link"

    @classmethod
    def of(cls, fit: Fit, randomized: bool = False) -> View:
        view = cls(fit, randomized)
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
        moves = []
        for name, stated in self.changes:
            moderator, length = self.scenarios.moderator(name), 1.0
            if not (ends := stated or moderator.levels):
                centre = float(self.values.get(name, moderator.mean))
                assert isinstance(moderator.input, Number)
                length = moderator.input.step(centre, (-0.5, 0.5))
                ends = (centre - length / 2, centre + length / 2)
            moves.append((name, ends[0], ends[1], length))
        return moves

    def _on_kept(self, comparison: Comparison) -> Comparison:
        """The comparison without the covariates that were dropped, or that a learner took out."""
        kept = self.fit.checked.system_columns
        if len(kept) == len(comparison.control.constant):
            return comparison
        if comparison.interacts:
            usual = self.scenarios.comparisons()[0].control.constant
            moved = np.abs(comparison.control.constant - usual) > _ROUNDING * np.abs(usual)
            moved[kept] = False
            if moved.any():
                refusal = self._unknown_level(self.names.system_columns[moved.argmax()])
                comparison = replace(comparison, unknown_level=refusal)
        return comparison.on_columns(kept)

    def _unknown_level(self, name: str) -> str:
        """Under a learner, the refusal of some effects. A dropped column refuses the whole view."""
        checked = self.fit.checked
        if checked.learning is None:
            raise BksensError(
                f"The exposure interacts with a mediator, so the effects depend on the mediator's "
                f"level at this value of {name!r}. That level is unknown, because the column was "
                f"dropped as collinear. Leave out the fixed effects or the covariates that "
                f"determine it."
            )
        other = "controlled_direct" if checked.system.chains_have_products else "indirect"
        return (
            f"The exposure interacts with a mediator, so some effects depend on the mediator's "
            f"level at this value of {name!r}. That level is unknown, because the "
            f"{named('learner')} does not estimate a moderator's own slopes. Leave the moderators "
            f"at their means, or ask only for effects that need no level, such as "
            f"{option('effects', other)}."
        )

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
        return self.fit.completed if self.completed else self.fit.as_written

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
        columns = [j for j, term in enumerate(terms) if term == own]
        has_arms = isinstance(self.scenarios.contrast().control, str)
        return columns if has_arms or len(columns) == 1 else []

    @cached_property
    def exposure_deviation(self) -> int | None:
        """Where `Moments.variances` has the exposure, if effects are to be per its deviation."""
        if not (self.standardized and self.contrast.in_deviations):
            return None
        design = self.fit.checked.design
        assert design.exposure_position is not None
        return design.exposure_position - (design.system.width - self.system.width)

    @property
    def covariate_terms(self) -> dict[str, tuple[int, ...]]:
        """The covariate terms that hold no moderator, with their columns."""
        scenarios = self.fit.checked.design.scenarios
        moderators = () if scenarios is None else scenarios.moderators.values()
        barred = {term for moderator in moderators for term in moderator.terms}
        return {term: own for term, own in self.fit.checked.terms.items() if term not in barred}

    @cached_property
    def interacted_covariates(self) -> dict[str, list[str]]:
        """The moderators that are taken for covariates, as in Lin's adjustment, with their terms.

        Each multiplies the exposure alone, in every regression. There are three or more of them,
        or two and no other covariate.
        """
        checked = self.fit.checked
        if not self.names.mediators or checked.learning or not checked.system.is_complete:
            return {}
        moderators, factors = self.scenarios.moderators, self.names.factors
        owner = {term: name for name, each in moderators.items() for term in each.terms}
        others = set[str]()
        for column, term in enumerate(self.terms):
            own = {owner[factor] for factor in factors.get(term, ()) if factor in owner}
            others |= own if len(own) > 1 or column >= self.system.mediators.start else set()
        terms = {
            name: [term for term in each.terms if term in checked.terms and len(factors[term]) == 1]
            for name, each in moderators.items()
            if name not in others
        }
        terms = {name: own for name, own in terms.items() if own}
        has_plain = bool(set(self.covariate_terms) - set(self.fit.design_terms))
        return terms if len(terms) >= 2 + has_plain else {}

    @property
    def benchmark_terms(self) -> dict[str, tuple[int, ...]]:
        """The terms that a confounder can be compared with, with their columns."""
        allowed = set(self.covariate_terms).union(*self.interacted_covariates.values())
        return {term: own for term, own in self.fit.checked.terms.items() if term in allowed}

    @property
    def ranks_covariates(self) -> bool:
        """Whether there is a benchmark by default. Under a learner, each would cost a refit."""
        return bool(self.benchmark_terms) and self.fit.checked.learning is None

    @property
    def family(self) -> Family:
        return self.fit.checked.family

    @cached_property
    def links(self) -> list[tuple[tuple[int, ...], tuple[int, ...]]]:
        """The pairs of mediators, by their columns, where the second is regressed on the first."""
        system, steps, links = self.system, self.names.mediator_columns.values(), []
        for later in steps:
            if terms := system.mediator_terms(system.mediator_regressions[later[0]]):
                slopes = next(iter(self.arms.values()))[0][1].treated.slopes
                held = np.abs(slopes[list(terms)]).max(axis=0)
                links += [(earlier, later) for earlier in steps if held[earlier[0]]]
        return links

    @cached_property
    def interacts(self) -> bool:
        """Whether a mediator's slope differs between treatment and control."""
        return any(each.interacts for arm in self.arms.values() for _, each in arm)

    @property
    def has_random_slopes(self) -> bool:
        return "random slopes" in self.fit.checked.design.spec.features

    @property
    def is_natural(self) -> bool:
        """Whether the effects come from averaging a nonlinear mean over the rows."""
        return self.fit.has_natural_effects and self.scale != "predictor"

    @cached_property
    def discrete(self) -> dict[str, tuple[int, ...]]:
        """The columns of each binary or categorical mediator."""
        return discrete_mediators(self.fit.checked)

    def natural(self, comparison: Comparison) -> NaturalEffects:
        dummies = [j for columns in self.discrete.values() for j in columns]
        chained = [j for _, later in self.links for j in later]
        return NaturalEffects(self.fit.populations_for, comparison, dummies, chained)

    @cached_property
    def added_terms(self) -> dict[str, list[str]]:
        """For each regression that leaves terms out, by its target, those that completion adds."""
        terms, added = self.terms, {}
        for own, full in zip(
            self.system.regressions, self.system.completed.regressions, strict=True
        ):
            if lacking := [terms[j] for j in full.regressors if j not in own.regressors]:
                added[terms[own.target]] = list(dict.fromkeys(lacking))
        return added

    @cached_property
    def reported(self) -> ReportedContrast:
        with suppressed():  # A value far outside the data was warned of when it was stated.
            return _reported(self) if self.names.mediators else ReportedContrast()

    def data_warnings(self) -> tuple[Message, ...]:
        """Those of the design, and of any stated value that lies far outside the data."""
        with suppressed() as far:
            if self.names.mediators:
                replace(self, changes=tuple(each for each in self.changes if each[1])).compared()
        return tuple(dict.fromkeys((*self.fit.checked.warnings, *far)))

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
    # Warn only of stated values. The default step of one unit only sets the index's scale.
    for value in pair or ():
        moderator.input.at(value, "values")
    with suppressed():
        return replace(view, changes=(*view.changes, (moderator.name, pair))).compared()


def on_scale(view: View, scale: Any) -> View:
    family, asked = view.family, scale_option(one_of("scale", scale, SCALES))
    if scale in ("link", family.own_scale):
        return replace(view, scale="link")
    if scale == "predictor":
        return replace(view, scale=scale)
    if family.link is None:
        raise BksensError(
            f"{asked} needs a link, since a linear model's effects are differences. For ratios of "
            f"risks or means, fit the model with {option('link', 'log')}."
        )
    if not family.has_mean:
        ratio = family.words(view.fit.checked.design).ratio
        raise BksensError(
            f"{asked} compares means, which {option('link', family.link)} does not estimate. Its "
            f"own effects are log {ratio}s. For risks by a time to which everyone was followed, "
            f"make that event the outcome, with {option('link', 'logit')}."
        )
    if reason := view.fit.why_not_natural:
        raise BksensError(
            f"{asked} needs natural effects, and this model has none, because {reason}. Make the "
            f"mediators parallel or fewer, or leave out {option('link')} for differences."
        )
    return _checked_scale(replace(view, scale=scale))


def as_differences(view: View) -> View:
    """The view on the difference scale, if there is one and the predictor was not asked for."""
    has_differences = view.is_natural and view.family.has_mean
    return replace(view, scale="difference", standardized=False) if has_differences else view


def _checked_scale(view: View) -> View:
    if view.standardized and view.scale in ("difference", "ratio"):
        standardized = option("standardized", python="standardized()")
        combinations.refuse(
            {"standardized": standardized, "differences or ratios": scale_option(view.scale)}
        )
    return view


def standardized(view: View) -> View:
    has_products = any(len(view.names.factors.get(t, ())) > 1 for t in view.names.system_terms)
    if has_products and view.fit.kind.method == "normal theory":
        warn(
            "Classical standard errors of standardized effects take every term to be normal, which "
            f"a product is not, so they can be too small. Use {option('cov_type', 'HC1')} or the "
            "bootstrap.",
            InferenceWarning,
        )
    return _checked_scale(replace(view, standardized=True))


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


def as_value(value: Any) -> Value:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    return float(value) if is_number else str(value)


def changes_of(view: View) -> tuple[Change, ...]:
    stated = dict(view.changes)
    return tuple(
        Change(
            name,
            as_value(start),
            as_value(end),
            not (stated[name] or view.scenarios.moderator(name).levels),
        )
        for name, start, end, _ in view.moderations()
    )


def _reported(view: View) -> ReportedContrast:
    contrast, scenarios, moved = view.contrast, view.scenarios, changes_of(view)
    # A change per unit is centred on the moderator's value. Any other change replaces that value.
    replaced = {each.name for each in moved if not each.per_unit}
    stated = {name: Setting(name, as_value(value)) for name, value in view.values.items()}
    at = [
        stated.get(name) or Setting(name, None if each.levels else each.mean, is_mean=True)
        for name, each in scenarios.moderators.items()
        if name not in replaced and (name in stated or name not in view.interacted_covariates)
    ]
    held = [each for name, each in stated.items() if name not in scenarios.moderators]
    comparisons = [each for arm in view.arms.values() for _, each in arm]
    interacts = np.any([(c.treated.slopes != c.control.slopes).any(axis=0) for c in comparisons], 0)
    means = zip(scenarios.mediator_means.items(), comparisons[0].held, interacts, strict=True)
    held += [Setting(name, mean, True) for (name, mean), used, on in means if on and used == mean]
    return ReportedContrast(
        tuple(map(as_value, contrast.treated)),
        as_value(contrast.control),
        contrast.per_unit,
        bool(interacts.any()) or not scenarios.exposure.is_linear,
        tuple(at),
        tuple(held),
        moved,
        view.standardized,
        contrast.in_deviations,
        None if view.treated is None and view.control is None else scenarios.exposure.stated.name,
    )
