"""The changes along the moderators, and the values of them, that summaries and diagrams show."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import combinations, product
from typing import Any

from bksens.analyses.effects import estimand, is_estimable
from bksens.analyses.view import View, changes_of, moderation, probing_values
from bksens.effects.estimand import Component
from bksens.linalg import norm

# More are hard to read, and each may take a search.
_MOST_CHANGES = 4
# A change whose error is below this share of the effect's own is rounding.
_ROUNDING = 1e-8


def level_pairs(view: View, name: str) -> Sequence[tuple[Any, Any] | None]:
    """Each level against the first, or the default change where there is one."""
    first, *others = view.scenarios.moderators[name].levels or (None,)
    return [(first, level) for level in others] if len(others) > 1 else [None]


def single_changes(view: View) -> tuple[list[View], list[str]]:
    """The views of the change along each moderator, and the moderators that have too many."""
    views, unshown = list[View](), list[str]()
    for name in [] if view.changes else view.scenarios.moderators:
        if name in view.interacted_covariates:
            continue
        if len(views) + len(pairs := level_pairs(view, name)) > _MOST_CHANGES:
            unshown.append(name)
        else:
            views += [moderation(view, name, pair) for pair in pairs]
    return views, unshown


def joint_changes(singles: Sequence[View]) -> Iterator[View]:
    """The views of how one moderator's change differs along others, as with a three-way product."""
    for size in range(2, min(len(singles), _MOST_CHANGES) + 1):
        for changed, *others in combinations(singles, size):
            further = [each.changes[0] for each in others]
            if len(dict((*changed.changes, *further))) == size:
                for name, pair in further:
                    changed = moderation(changed, name, pair)
                yield changed


def moved(changed: View, parts: Iterable[Component]) -> list[Component]:
    """The effects whose change is not 0 by the form of the model as written."""
    if len(changed.changes) > 1:
        # Under a link, a curved mean makes any two moderators act together a little.
        changed = replace(changed, scale="predictor")
    own, span = replace(changed, changes=()).compared(), 1.0
    for change in changes_of(changed):
        moderator = changed.scenarios.moderators[change.name]
        if change.per_unit and moderator.high is not None and moderator.low is not None:
            span *= moderator.high - moderator.low

    def error(view: View, part: Component) -> float:
        effects = (estimand(view, [(1.0, arm, part)]) for arm in view.arms)
        return max(float(norm(view.estimator.summarised(each)[1:])) for each in effects)

    return [
        part
        for part in parts
        if is_estimable(changed, part)
        and span * error(changed, part) > _ROUNDING * error(own, part)
    ]


def probed(view: View, names: Sequence[str]) -> list[dict[str, Any]]:
    """Every combination of some moderators' levels or percentiles."""
    grid = product(*(probing_values(view, name) for name in names))
    return [dict(zip(names, values, strict=True)) for values in grid]
