"""What was fitted, to which rows, how its errors were found, and what its effects compare."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import asdict, dataclass, field, replace
from itertools import compress
from numbers import Real
from typing import Any

import numpy as np

from bksens.analyses.effects import Catalogue
from bksens.analyses.view import View, added_terms
from bksens.design.matrix import Design
from bksens.errors import Message, suppressed
from bksens.inference.fit import Fit

Value = str | float


@dataclass(frozen=True)
class LevelCount:
    """A variable that divides the rows into clusters, strata or absorbed levels."""

    name: str
    size: int


@dataclass(frozen=True)
class Variables:
    """``codings`` has the levels that count as 0 and 1. One regression has no mediators.

    ``passed_over`` are the covariates that were no candidates for the strongest.
    """

    exposures: tuple[str, ...]
    mediators: tuple[str, ...]
    outcomes: tuple[str, ...]
    covariates: tuple[str, ...]
    dropped: tuple[str, ...]
    absorbed: tuple[LevelCount, ...]
    codings: dict[str, tuple[str, str]]
    formula: str | None
    labels: dict[str, str] = field(default_factory=dict)
    passed_over: tuple[str, ...] = ()


@dataclass(frozen=True)
class Structure:
    """How the model differs from linear regressions on parallel mediators.

    Attributes
    ----------
    interacts
        Whether the outcome's regression has a product of the exposure and a mediator.
    regressions
        Each regression's terms, without the covariates that all of them share. A term is a tuple
        of its factors. It is empty for parallel mediators with no products.
    added
        The terms that completing the model adds to each regression.
    prevalence
        With a link, the share of the outcomes that are 1.
    """

    interacts: bool = False
    is_chain: bool = False
    regressions: dict[str, list[tuple[str, ...]]] = field(default_factory=dict)
    added: dict[str, list[tuple[str, ...]]] = field(default_factory=dict)
    link: str | None = None
    prevalence: float | None = None
    reliability: dict[str, float] = field(default_factory=dict)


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
class Sample:
    """``left_out`` counts rows by reason, and is None for a covariance matrix."""

    nobs: int
    left_out: dict[str, int] | None = None
    weights: str | None = None
    n_imputations: int | None = None


@dataclass(frozen=True)
class Inference:
    """``n_draws`` is None for the delta method, and ``df`` for the normal distribution.

    ``dropped`` counts the draws left out, by reason. ``n_empty`` counts the strata's clusters, or
    else their rows, that have no part in the estimates but do in the variance.
    """

    cov_type: str
    n_draws: int | None
    dropped: dict[str, int]
    seed: int | None
    groups: LevelCount | None
    strata: LevelCount | None
    df: float | None
    interval: str = "wald"
    other_groups: LevelCount | None = None
    n_buckets: int | None = None
    n_empty: int = 0


@dataclass(frozen=True)
class Description:
    """``warnings`` are about the data, and ``cautions`` about the inference."""

    variables: Variables
    randomized: bool
    sample: Sample
    inference: Inference
    warnings: tuple[Message, ...]
    cautions: tuple[Message, ...]
    structure: Structure = field(default_factory=Structure)
    focus: ReportedContrast = field(default_factory=ReportedContrast)


@dataclass(frozen=True)
class NamedEffect:
    """``kind`` is the name before any brackets, or None for the user's own combination."""

    label: str
    kind: str | None
    mediators: tuple[str, ...]
    assumes_parallel: bool
    arm: str | None = None


def describe(view: View) -> Description:
    fit, names, design = view.fit, view.names, view.fit.checked.design
    passed_over = [term in fit.design_terms for term in view.benchmark_terms]
    variables = Variables(
        names.exposures,
        names.mediators,
        names.outcomes,
        tuple(view.benchmark_terms),
        fit.checked.dropped,
        tuple(LevelCount(each.name, each.size) for each in fit.checked.absorb),
        names.codings,
        design.formula if isinstance(design, Design) else None,
        names.labels,
        () if all(passed_over) else tuple(compress(view.benchmark_terms, passed_over)),
    )
    structure, focus = _corrections(fit), ReportedContrast()
    with suppressed() as far:
        if names.mediators:
            structure, focus = _structure(view), _focus(view)
            # Stating the user's values again collects the warnings of those far outside the data.
            replace(view, changes=tuple(each for each in view.changes if each[1])).compared()
    warnings = tuple(dict.fromkeys((*fit.checked.warnings, *far)))
    about = variables, view.randomized, _sample(fit), _inference(fit)
    return Description(*about, warnings, fit.cautions, structure, focus)


def _sample(fit: Fit) -> Sample:
    design = fit.checked.design
    if not isinstance(design, Design):
        return Sample(fit.checked.nobs)
    left_out = {why: count for why, count in asdict(design.rows).items() if why != "given"}
    weights = None if design.weights is None else design.weights_name or "given"
    return Sample(fit.checked.nobs, left_out, weights, fit.n_imputations)


def _inference(fit: Fit) -> Inference:
    groups, strata, other_groups = (
        LevelCount(each.name, each.size) if each else None
        for each in (fit.groups, fit.strata, fit.other_groups)
    )
    n_draws = None if fit.n_draws is None else fit.n_draws + fit.n_dropped
    errors = fit.cov_type, n_draws, fit.dropped, fit.seed
    units = other_groups, fit.n_buckets, fit.n_empty
    return Inference(*errors, groups, strata, fit.reference.df, fit.interval, *units)


def _corrections(fit: Fit) -> Structure:
    means = fit.checked.basis.means
    prevalence = float(means[-1]) if fit.link and means is not None else None
    return Structure(link=fit.link, prevalence=prevalence, reliability=fit.reliability)


def _structure(view: View) -> Structure:
    system, catalogue = view.system, Catalogue(view)
    terms = view.terms

    def factors(names: Iterable[str]) -> list[tuple[str, ...]]:
        return [view.names.factors.get(term, (term,)) for term in dict.fromkeys(names)]

    regressions = {
        terms[r.target]: factors(terms[j] for j in r.regressors) for r in system.regressions
    }
    lacking = {} if view.completed else added_terms(view)
    added = {target: factors(names) for target, names in lacking.items()}
    n_terms = len(set(terms[system.exposure.start : system.outcomes.start]))
    is_plain = n_terms == 1 + len(view.names.mediators) and not added and not catalogue.links
    return replace(
        _corrections(view.fit),
        interacts=catalogue.has_interaction,
        is_chain=bool(catalogue.links),
        regressions={} if is_plain else regressions,
        added=added,
    )


def plain(value: Any) -> Value:
    is_number = isinstance(value, Real) and not isinstance(value, bool)
    return float(value) if is_number else str(value)


def changes(view: View) -> tuple[Change, ...]:
    stated = dict(view.changes)
    return tuple(
        Change(
            name,
            plain(start),
            plain(end),
            not (stated[name] or view.scenarios.moderator(name).levels),
        )
        for name, start, end, _ in view.moderations()
    )


def _focus(view: View) -> ReportedContrast:
    contrast, scenarios, moved = view.contrast, view.scenarios, changes(view)
    # A change per unit is centred on the moderator's value. Any other change replaces that value.
    replaced = {each.name for each in moved if not each.per_unit}
    stated = {name: Setting(name, plain(value)) for name, value in view.values.items()}
    at = [
        stated.get(name) or Setting(name, each.mean, is_mean=True)
        for name, each in scenarios.moderators.items()
        if name not in replaced
    ]
    held = [each for name, each in stated.items() if name not in scenarios.moderators]
    comparisons = [each for arm in view.arms.values() for _, each in arm]
    interacts = np.any([(c.treated.slopes != c.control.slopes).any(axis=0) for c in comparisons], 0)
    means = zip(scenarios.mediator_means.items(), comparisons[0].held, interacts, strict=True)
    held += [Setting(name, mean, True) for (name, mean), used, on in means if on and used == mean]
    return ReportedContrast(
        tuple(map(plain, contrast.treated)),
        plain(contrast.control),
        contrast.per_unit,
        bool(interacts.any()) or not scenarios.exposure.is_linear,
        tuple(at),
        tuple(held),
        moved,
        view.standardized,
        contrast.in_deviations,
        None if view.treated is None and view.control is None else scenarios.exposure.stated.name,
    )
