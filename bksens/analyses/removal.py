"""A view without its rows, whose natural effects have been averaged over them first."""

from __future__ import annotations

from dataclasses import replace

from bksens.analyses import moderators
from bksens.analyses.effects import CONTRASTS, DIRECT, INDIRECT, Catalogue, select
from bksens.analyses.view import View, moderation, probing_values, view_at
from bksens.effects.estimator import Estimator
from bksens.errors import suppressed

_MOST_LEVELS = 20


def without_rows(view: View) -> View:
    if view.fit.has_natural_effects and view.fit.checked.design.table is not None:
        _average(_summarised(view))
    return replace(view, fit=view.fit.without_rows())


def _summarised(view: View) -> list[View]:
    """The view, the fit's own, and those along each moderator that a summary shows."""
    own = replace(view, changes=(), standardized=False).compared()
    views = [view, own, View.of(view.fit)]
    with suppressed():
        for name, moderator in view.scenarios.moderators.items():
            values = probing_values(own, name)[:_MOST_LEVELS]
            views += [view_at(own, {name: value}, None, None) for value in values]
            views += [] if moderator.levels else [moderation(own, name, None)]
        for joint in moderators.joint_changes(moderators.single_changes(own)[0]):
            if moderators.moved(joint, (DIRECT, INDIRECT)):
                grid = moderators.probed(own, [name for name, _ in joint.changes][:2])
                views += [joint, *(view_at(own, values, None, None) for values in grid)]
    return views


def _average(views: list[View]) -> None:
    """Evaluate every effect on every scale in the samples. Each `Population` keeps its averages."""
    fit = views[0].fit
    scales = ("link", "difference", "ratio") if fit.checked.family.has_mean else ("link",)
    estimators = [
        Estimator(each.system, each.moments.without_replicates())
        for each in {fit.as_written, fit.completed}
    ]
    for view in views:
        catalogue = Catalogue(view)
        names = [
            *(kind for kind in CONTRASTS if kind != "path"),
            *map(catalogue.name, catalogue.paths),
        ]
        for scale in scales:
            for selected in select(replace(view, scale=scale), names).items.values():
                for estimator in estimators:
                    estimator.replicates(selected.estimand)
