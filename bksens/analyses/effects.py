"""The effects that a model has, and the estimands that a user's names and combinations mean."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import combinations, pairwise, product
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bksens.analyses.settings import NUMBER, numbers
from bksens.analyses.view import View
from bksens.design.terms import ColumnNames
from bksens.effects.effect import Effect
from bksens.effects.estimand import (
    Component,
    Estimand,
    PerReplicate,
    Regressions,
    Summand,
    UnknownLevelError,
)
from bksens.effects.natural import Lines
from bksens.effects.table import TableTooLargeError
from bksens.errors import BksensError, InferenceWarning, choices, named, option, quoted, warn
from bksens.limits import MAX_PATHS
from bksens.linalg import Array, norm

Step = tuple[int, ...]
MAIN_EFFECTS = ("direct", "indirect", "total")
DIRECT, INDIRECT, TOTAL = map(Component, MAIN_EFFECTS)
_OF_INTERACTION = (
    "total_direct",
    "pure_indirect",
    "controlled_direct",
    "reference_interaction",
    "mediated_interaction",
)
# The kinds of effect that compare two means, and so have a ratio.
CONTRASTS = (*MAIN_EFFECTS, "total_direct", "pure_indirect", "controlled_direct", "path")
_ARROW = " -> "
_STEEP = 1.0
PARALLEL_MEDIATORS = (
    "An effect through one mediator also assumes that the mediators do not cause one another."
)
PARTS = ("direct", "indirect")


class UnknownEffectError(BksensError):
    """The model has no effect of that name."""


class Catalogue:
    """A mediator is known here by its own columns, as a `Step`."""

    def __init__(self, view: View) -> None:
        self.view, self.steps = view, dict(view.names.mediator_columns)
        self._names = {step: name for name, step in self.steps.items()}

    @cached_property
    def paths(self) -> list[Component]:
        """Every path through the mediators, the shortest first."""
        newest: list[tuple[Step, ...]] = [(step,) for step in self.steps.values()]
        routes = newest
        while newest:
            newest = [
                (*r, later) for r in newest for last, later in self.view.links if last == r[-1]
            ]
            routes = routes + newest
            if len(routes) > MAX_PATHS:
                raise BksensError(
                    f"The chain of mediators has more than {MAX_PATHS:,} paths. Treat them as "
                    f"parallel, which in a complete model gives the same indirect effect."
                )
        return [Component("path", route) for route in routes]

    @property
    def slopes(self) -> list[Component]:
        """Every a, then every b, then every d."""
        columns = [(j,) for j in range(self.view.system.n_mediators)]
        slopes = [Component(kind, (column,)) for kind in "ab" for column in columns]
        return slopes + [
            Component("d", ((i,), (j,))) for one, two in self.view.links for i in one for j in two
        ]

    @cached_property
    def on_predictor(self) -> View:
        return replace(self.view, scale="predictor", standardized=False)

    @cached_property
    def has_parallel_mediators(self) -> bool:
        """Whether the model leaves out the path between some two mediators."""
        return any(pair not in self.view.links for pair in combinations(self.steps.values(), 2))

    def pieces(self, part: Component) -> list[Component]:
        """The direct effect and the paths that sum to an effect, or else the effect itself."""
        if part.kind in ("indirect", "total"):
            return ([Component("direct")] if part.kind == "total" else []) + self.paths
        return [part]

    def kind(self, part: Component) -> str:
        return "indirect" if part.kind == "path" and not self.view.links else part.kind

    def mediators(self, part: Component) -> tuple[str, ...]:
        return tuple(self._names.get(s) or self.view.mediator_columns[s[0]] for s in part.steps)

    def name(self, part: Component) -> str:
        inside = _ARROW.join(self.mediators(part))
        return f"{self.kind(part)}[{inside}]" if part.steps else part.kind

    def label(self, arm: str, name: str) -> str:
        return name if len(self.view.arms) == 1 else f"{arm}: {name}"

    def plain_names(self) -> list[str]:
        whole = [*MAIN_EFFECTS, *(_OF_INTERACTION if self.view.interacts else ())]
        whole += ["slope_covariance"] if self.view.has_random_slopes else []
        return whole + [self.name(part) for part in (*self.paths, *self.slopes)]

    def names(self) -> list[str]:
        return [self.label(arm, name) for arm in self.view.arms for name in self.plain_names()]

    def find(self, name: str) -> tuple[str | None, Component]:
        """The arm that a name opens with, if any, and its effect."""
        if part := self._part(name):
            return None, part
        for arm in self.view.arms:
            if name.startswith(f"{arm}: ") and (part := self._part(name[len(arm) + 2 :])):
                return arm, part
        known = self.names() if ": " in name else self.plain_names()
        raise UnknownEffectError(
            f"{named('effects')}: there is no effect {name!r}. {choices(name, known, 'effects')}"
        )

    def _step(self, text: str) -> Step | None:
        columns = self.view.mediator_columns
        for name in (text, text.strip(), self.view.names.aliases.get(text.strip())):
            if name in self.steps or name in columns:
                return self.steps.get(name) or (columns.index(name),)
        return None

    def _part(self, name: str) -> Component | None:
        if name in (*MAIN_EFFECTS, *_OF_INTERACTION):
            return Component(name)
        if name == "slope_covariance" and self.view.has_random_slopes:
            return Component(name)
        if not (match := re.fullmatch(r"(indirect|path|a|b|d)\[(.*)\]", name, re.DOTALL)):
            return None
        kind, whole = match[1], self._step(match[2])
        parsed = [whole] if whole else [self._step(text) for text in match[2].split("->")]
        steps = tuple(step for step in parsed if step)
        wanted = {"path": len(parsed), "d": 2}.get(kind, 1)
        if not len(steps) == len(parsed) == wanted:
            return None
        owners = [next(own for own in self.steps.values() if step[0] in own) for step in steps]
        if any(link not in self.view.links for link in pairwise(owners)):
            return None
        if kind == "indirect" and any(owners[0] in link for link in self.view.links):
            through = [self.name(path) for path in self.paths if owners[0] in path.steps]
            raise BksensError(
                f"effects: {name!r} is ambiguous, because that mediator is in a chain. Ask for one "
                f"of its paths, or for a combination of them: {quoted(through)}."
            )
        if kind in "abd" and (wide := [step for step in steps if len(step) > 1]):
            dummies = [self.view.mediator_columns[j] for j in wide[0]]
            raise BksensError(
                f"effects: {name!r} is several slopes, because the mediator is a factor. Name one "
                f"of its dummies in its place: {quoted(dummies)}."
            )
        return Component("path" if kind == "indirect" else kind, steps)


@dataclass(frozen=True)
class Selected:
    """One effect, and how to speak of it.

    Attributes
    ----------
    kind, mediators
        Such as "path" and the mediators along it. A combination has no kind.
    arm
        The treated arm, where the view has several and the effect belongs to one.
    assumes_parallel
        Whether it sets apart mediators that the model takes not to cause one another.
    linear
        Under a link, the same effect on the mean of the linear predictor.
    """

    label: str
    estimand: Estimand
    kind: str | None = None
    mediators: tuple[str, ...] = ()
    arm: str | None = None
    assumes_parallel: bool = False
    linear: Estimand | None = None


@dataclass(frozen=True)
class Selection:
    """Iterating gives each label and its `Effect` in the completed model.

    A ``quiet`` selection does not warn, for output that says the same in its own words.
    """

    view: View
    items: dict[str, Selected]
    quiet: bool = False

    def __len__(self) -> int:
        return len(self.items)

    def __iter__(self) -> Iterator[tuple[str, Effect]]:
        estimator, with_draws = self.view.fit.completed, self.view.fit.interval != "wald"
        for label, each in self.items.items():
            try:
                effect = estimator.effect(each.estimand, with_draws)
            except TableTooLargeError:
                raise BksensError(
                    f"The effect {label!r} has no exact solver, and with this many terms and draws "
                    f"it is too large to search. Use fewer mediators or arms, or a smaller "
                    f"{option('n_boot')}."
                ) from None
            yield label, effect

    def only(self, label: str) -> Selection:
        return self.among([label])

    def among(self, labels: Iterable[str]) -> Selection:
        return replace(self, items={label: self.items[label] for label in labels})

    @property
    def is_complete(self) -> bool:
        return self.view.estimator is self.view.fit.completed

    def summarised(self) -> Array:
        """(effects, 1 + r): each estimate as written, then its deviations."""
        estimator = self.view.estimator
        return np.stack([estimator.summarised(each.estimand) for each in self.items.values()])

    def noted(self, table: pd.DataFrame) -> pd.DataFrame:
        """Add what the reader of an analysis of confounding has to know."""
        self.warn()
        caution = self.view.family.caution_on_limits(self.view.fit.checked.event_share)
        if caution and "ci_upper" in table and not self.quiet:
            warn(caution, InferenceWarning)
        table.attrs["interval"] = self.view.fit.interval
        if level := self.view.fit.checked.design.level:
            table.attrs["level"] = level.name
        flags = {label: each.assumes_parallel for label, each in self.items.items()}
        if any(flags.values()):
            labels = table.index.get_level_values(0)
            table["assumes_parallel_mediators"] = [flags.get(label, True) for label in labels]
            table.attrs["note"] = PARALLEL_MEDIATORS
        return table

    def _subject(self, label: str) -> str:
        along = "".join(f" along {name!r}" for name, _ in self.view.changes)
        at = ", ".join(f"{name} = {value}" for name, value in self.view.values.items())
        return f"The {'change in' if along else 'estimate of'} {label!r}{along}{at and ' at ' + at}"

    def warn(self) -> None:
        """Of what weakens any analysis of confounding of these effects."""
        if self.quiet:
            return
        if caution := steep_mediator(self.view):
            warn(caution, InferenceWarning)
        if not self.is_complete:
            self._warn_of_completion()

    def _warn_of_completion(self) -> None:
        for (label, each), written in zip(self.items.items(), self.summarised(), strict=True):
            completed = self.view.fit.completed.summarised(each.estimand)
            errors = [error for error in (norm(written[1:]), norm(completed[1:])) if error > 0]
            if errors and abs(written[0] - completed[0]) > min(errors):
                warn(
                    f"{self._subject(label)} is {written[0]:.4g} as the model is written, and "
                    f"{completed[0]:.4g} once every regression has the terms that it leaves out. "
                    f"That is more than a standard error apart, and confounding is analysed in the "
                    f"completed model. Report both: complete() gives the second.",
                    InferenceWarning,
                )
                return


def steep_mediator(view: View) -> str | None:
    """The caution for a discrete mediator whose slope makes the bounds a poor approximation."""
    if not (view.is_natural and view.discrete):
        return None
    estimator, slopes = view.fit.completed, dict[float, int]()
    low, high = view.fit.populations_for(estimator.system)[0].ends
    for _, comparison in (pair for arm in view.arms.values() for pair in arm):
        both = estimator.replication.pooled(Lines.of(estimator, comparison).slopes) * (high - low)
        slopes |= {abs(b): j for own in view.discrete.values() for j in own for b in both[:, j]}
    if (steepest := max(slopes)) <= _STEEP:
        return None
    return (
        f"The discrete mediator {view.mediator_columns[slopes[steepest]]!r} has a slope of size "
        f"{steepest:.2g}, so its bounds are only approximate. If the true slope is 1, the bias can "
        f"be 1.3 times the bound, and at 2 it can be 1.8 times. The indirect effect's robustness "
        f"value holds, since it rests on a true slope of 0."
    )


def labelled(name: str, effects: Any) -> dict[str, dict[str, float]]:
    """Each label with the weights of its parts, from names and ``{label: {name: weight}}``."""
    items = [effects] if isinstance(effects, str | Mapping) else effects
    if not isinstance(items, Iterable):
        raise BksensError(f"{name}={effects!r} is not a name, a list or a dict. Give one of those.")
    result: dict[str, dict[str, float]] = {}
    for item in items:
        for label, parts in item.items() if isinstance(item, Mapping) else [(item, item)]:
            if str(label) in result:
                raise BksensError(f"{name} has {label!r} twice. Give it once.")
            result[str(label)] = _combination(name, label, parts)
    if not result:
        raise BksensError(f"{name} is empty. Name at least one.")
    return result


def _combination(name: str, label: Any, parts: Any) -> dict[str, float]:
    if isinstance(parts, str):
        return {parts: 1.0}
    if not isinstance(parts, Mapping) or any(np.ndim(weight) for weight in parts.values()):
        raise BksensError(
            f"{name}: {label!r} is neither a name nor a labelled combination. Write a combination "
            f"as {{'label': {{'first name': 1, 'second name': -1}}}}."
        )
    return {
        str(part): float(numbers(f"{name}: the weight of {part!r}", weight, NUMBER))
        for part, weight in parts.items()
    }


def select(view: View, effects: Any, quiet: bool = False) -> Selection:
    """A name without an arm stands for each arm's effect."""
    catalogue, items, expanded = Catalogue(view), {}, False
    for label, parts in labelled("effects", effects).items():
        summands = [(weight, *catalogue.find(name)) for name, weight in parts.items()]
        is_plain = parts == {label: 1.0}
        lacks_arm = any(arm is None for _, arm, _ in summands)
        expanded |= lacks_arm and len(view.arms) > 1
        for arm in view.arms if lacks_arm else [None]:
            terms = [(weight, arm if own is None else own, part) for weight, own, part in summands]
            full = label if arm is None else catalogue.label(arm, label)
            if full in items:
                raise BksensError(f"effects has {full!r} twice. Give it once.")
            items[full] = _selected(catalogue, full, terms, is_plain)
    place = {arm: number for number, arm in enumerate(view.arms)}
    by_arm = sorted(items.items(), key=lambda item: place.get(item[1].arm or "", len(place)))
    return Selection(view, dict(by_arm) if expanded else items, quiet)


def select_components(view: View, parts: Iterable[Component]) -> Selection:
    """Each arm's own, quietly, and with no name to read: a mediator's may hold anything."""
    catalogue = Catalogue(view)
    terms = {
        catalogue.label(arm, catalogue.name(part)): [(1.0, arm, part)]
        for arm, part in product(view.arms, parts)
    }
    items = {label: _selected(catalogue, label, own, True) for label, own in terms.items()}
    return Selection(view, items, quiet=True)


def estimand(view: View, terms: Iterable[tuple[float, Any, Component]]) -> Estimand:
    """The sum of each weight times an arm's effect, on the view's scale."""
    summands = []
    for weight, arm, part in terms:
        for sign, comparison in view.arms[arm]:
            effect = Estimand((Summand(1.0, part, comparison),))
            if view.is_natural:
                effect = view.natural(comparison).estimand(part, view.scale)
            summands.append(effect.times(weight * sign, _standardizing(view, part)))
    return Estimand.sum(summands)


def is_estimable(view: View, part: Component) -> bool:
    """False for an effect that needs a mediator's level where a learner leaves that unknown."""
    if not any(each.unknown_level for arm in view.arms.values() for _, each in arm):
        return True
    try:
        view.fit.completed.replicates(estimand(view, [(1.0, arm, part) for arm in view.arms]))
    except UnknownLevelError:
        return False
    return True


def _standardizing(view: View, part: Component) -> PerReplicate | None:
    """For a standardized view, the standard deviation of the cause over that of the response."""
    if not view.standardized:
        return None
    system, checked = view.system, view.fit.checked
    steps = [system.mediators.start + step[0] for step in part.steps]
    cause = steps[0] if part.kind in ("b", "d") else view.exposure_deviation
    response = steps[-1] if part.kind in ("a", "d") else system.outcomes.start
    # The moments of rows have the divisor n, and a reported standard deviation has n − 1.
    per_unit = 1 - 1 / checked.n_analysed if checked.design.cov is None else 1.0

    def ratio(regressions: Regressions) -> Array:
        variances = regressions.moments.variances
        assert variances is not None
        above = per_unit if cause is None else variances[:, cause]
        return np.sqrt(above / variances[:, response])

    return ratio


def _selected(
    catalogue: Catalogue, label: str, terms: list[tuple[float, Any, Component]], is_plain: bool
) -> Selected:
    pieces: dict[tuple[str, Component], float] = defaultdict(float)
    for weight, arm, part in terms:
        for piece in catalogue.pieces(part):
            pieces[arm, piece] += weight
    if not any(pieces.values()):
        raise BksensError(f"effects: {label!r} is 0 whatever the data. Check its weights.")
    arms = {arm for _, arm, _ in terms}
    sets_apart = any(part.kind == "path" for _, _, part in terms) and any(
        len({pieces[arm, path] for path in catalogue.paths}) > 1 for arm in arms
    )
    part = terms[0][2]
    return Selected(
        label,
        estimand(catalogue.view, terms),
        catalogue.kind(part) if is_plain else None,
        catalogue.mediators(part) if is_plain else (),
        arms.pop() if len(arms) == 1 < len(catalogue.view.arms) else None,
        sets_apart and catalogue.has_parallel_mediators,
        estimand(catalogue.on_predictor, terms) if catalogue.view.family.link else None,
    )


def coefficient_names(names: ColumnNames) -> list[str]:
    if len(names.outcomes) == 1:
        return list(names.exposures)
    return [f"{y} ~ {a}" for y in names.outcomes for a in names.exposures]


def select_coefficients(view: View, contrast: Any, quiet: bool = False) -> Selection:
    items = {}
    for label, weights in _parse(contrast, view.names).items():
        entries = ((weights[i, j], ((i,), (j,))) for i, j in np.argwhere(weights).tolist())
        terms = tuple(
            Summand(float(weight), Component("coefficient", at)) for weight, at in entries
        )
        items[label] = Selected(label, Estimand(terms))
    return Selection(view, items, quiet)


def _parse(contrast: Any, names: ColumnNames) -> dict[str, Array]:
    """Each label with its (outcomes, exposures) matrix of weights."""
    known, shape = coefficient_names(names), (len(names.outcomes), len(names.exposures))
    if isinstance(contrast, Mapping) and all(isinstance(w, Real) for w in contrast.values()):
        contrast = {"contrast": contrast}
    if isinstance(contrast, Mapping):
        return {str(label): _matrix(each, known, shape) for label, each in contrast.items()}
    if contrast is None or isinstance(contrast, str):
        contrast = known if contrast is None else [contrast]
    if isinstance(contrast, list | tuple) and all(isinstance(each, str) for each in contrast):
        return {name: _matrix(name, known, shape) for name in labelled("contrast", contrast)}
    return {"contrast": _matrix(contrast, known, shape)}


def _matrix(contrast: Any, known: list[str], shape: tuple[int, int]) -> Array:
    if isinstance(contrast, str | Mapping):
        weights: Array = np.zeros(len(known))
        for name, weight in labelled("contrast", {"contrast": contrast})["contrast"].items():
            if name not in known:
                raise UnknownEffectError(
                    f"contrast: no coefficient {name!r}. {choices(name, known, 'coefficients')}"
                )
            weights[known.index(name)] = weight
        weights = weights.reshape(shape)
    elif isinstance(contrast, tuple) and len(contrast) == 2 and any(map(np.ndim, contrast)):
        weights = np.outer(*(numbers("contrast", side, NUMBER) for side in contrast))
    else:
        weights = numbers("contrast", contrast, NUMBER)
        weights = weights.reshape(shape) if weights.shape == (len(known),) else weights
    if weights.shape != shape or not weights.any():
        raise BksensError(
            f"contrast needs weights, not all 0, for {shape[0]} outcome(s) by {shape[1]} "
            f"exposure(s). Give them by name, as {{{known[0]!r}: 1}}."
        )
    return weights


def select_parts(view: View, parts: Mapping[str, tuple[str, Component]]) -> Selection:
    """Under each label, one arm's component."""
    items = {
        label: Selected(label, estimand(view, [(1.0, arm, part)]))
        for label, (arm, part) in parts.items()
    }
    return Selection(view, items)
