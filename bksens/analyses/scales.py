"""The E-values of a view's risk ratios, and the averages that its scales need of the rows."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bksens.analyses.effects import Catalogue, Selection, select
from bksens.analyses.estimates import estimates_table
from bksens.analyses.view import View, moderation, on_scale, probing_values, view_at
from bksens.effects.estimator import Estimator
from bksens.errors import BksensError, option, suppressed
from bksens.linalg import Array

# The effects that compare two means, and so have a ratio.
CONTRASTS = (
    "direct",
    "indirect",
    "total",
    "total_direct",
    "pure_indirect",
    "controlled_direct",
    "path",
)


def why_no_e_values(view: View) -> str | None:
    family, is_model = view.family, bool(view.names.mediators)
    if family.link is None:
        return (
            f"a linear model has no ratios. For a binary outcome or a count, fit it with "
            f"{option('link', 'log')} or {option('link', 'logit')}"
        )
    if not (is_model and family.has_mean) and family.log_risk_ratio(np.zeros(1), 0.0) is None:
        other = "logit" if family.has_mean else "cox"
        return f"{option('link', family.link)} gives none here. Fit {option('link', other)}"
    if reason := view.fit.why_not_natural:
        return (
            f"this model has no natural effects, as {reason}. Make the mediators parallel or fewer"
        )
    if view.changes:
        return "a moderation is a ratio of two of them. Use at() for each value of the moderator"
    if view.standardized:
        return "standardized effects are none. Call e_values() before standardized()"
    return None


def e_values(view: View, effects: Any, alpha: float) -> pd.DataFrame:
    """``effects`` are names in a mediation model, and else a `Selection` of coefficients."""
    if reason := why_no_e_values(view):
        raise BksensError(f"An E-value is that of a risk ratio, and {reason}.")
    is_exact = view.family.has_mean and bool(view.names.mediators)
    selection = effects
    if not isinstance(effects, Selection):
        selection = select(on_scale(view, "ratio" if is_exact else "link"), effects)
        for label, each in selection.items.items():
            if each.kind not in CONTRASTS:
                raise BksensError(
                    f"effects: {label!r} is no ratio of two risks, so it has no E-value. Ask for a "
                    f"direct, indirect or total effect, or for a path."
                )
    table = estimates_table(selection, alpha)
    own = table[["estimate", "ci_lower", "ci_upper"]].to_numpy().T
    logs = own if is_exact else view.family.log_risk_ratio(own, view.fit.checked.event_share)
    assert logs is not None
    nearest = np.clip(0.0, logs[1], logs[2])
    columns = {"ratio": np.exp(logs[0]), "e_estimate": _e_value(logs[0]), "e_ci": _e_value(nearest)}
    result = pd.DataFrame(columns, index=table.index)
    result.attrs["interval"] = view.fit.interval
    return result


def _e_value(log_ratio: Array) -> Array:
    ratio = np.exp(np.abs(log_ratio))
    return np.asarray(ratio + np.sqrt(ratio * (ratio - 1)))


def average_in_advance(view: View) -> None:
    """Take the averages over the rows that this view and its summary need, before the rows go."""
    if not view.fit.has_natural_effects or view.fit.checked.design.table is None:
        return
    own = replace(view, changes=(), standardized=False).compared()
    views = [view, own, View.of(view.fit)]
    with suppressed():
        for name, moderator in view.scenarios.moderators.items():
            views += [view_at(own, {name: x}, None, None) for x in probing_values(own, name)[:20]]
            views += [] if moderator.levels else [moderation(own, name, None)]
    scales = ("link", "difference", "ratio") if view.family.has_mean else ("link",)
    estimators = [
        Estimator(each.system, each.moments.without_replicates())
        for each in {view.fit.as_written, view.fit.completed}
    ]
    for each in views:
        names = [*CONTRASTS[:-1], *map(Catalogue(each).name, Catalogue(each).paths)]
        for scale in scales:
            for selected in select(replace(each, scale=scale), names).items.values():
                for estimator in estimators:
                    estimator.replicates(selected.estimand)
