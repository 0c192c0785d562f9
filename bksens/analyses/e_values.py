"""E-values: the risk ratios that a confounder needs to explain an effect away."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from bksens.analyses.effects import CONTRASTS, Selection, select, select_coefficients
from bksens.analyses.estimates import estimates_table
from bksens.analyses.view import View, on_scale
from bksens.errors import BksensError, option
from bksens.linalg import Array


def has_ratio_scale(view: View) -> bool:
    """Whether the risk ratios are estimated, and not approximated from odds or hazard ratios."""
    family = view.family
    return family.own_scale == "ratio" or (family.has_mean and bool(view.names.mediators))


def why_no_e_values(view: View) -> str | None:
    family = view.family
    if family.link is None:
        return (
            f"a linear model has no ratios. For a binary outcome or a count, fit it with "
            f"{option('link', 'log')} or {option('link', 'logit')}"
        )
    if not has_ratio_scale(view) and family.log_risk_ratio(np.zeros(1), 0.0) is None:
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


def e_values_table(view: View, effects: Any, alpha: float) -> pd.DataFrame:
    if reason := why_no_e_values(view):
        raise BksensError(f"An E-value is that of a risk ratio, and {reason}.")
    table = estimates_table(_ratios(view, effects), alpha)
    own, share = (
        table[["estimate", "ci_lower", "ci_upper"]].to_numpy().T,
        view.fit.checked.event_share,
    )
    logs = own if has_ratio_scale(view) else view.family.log_risk_ratio(own, share)
    assert logs is not None
    nearest = np.clip(0.0, logs[1], logs[2])
    columns = {"ratio": np.exp(logs[0]), "e_estimate": _e_value(logs[0]), "e_ci": _e_value(nearest)}
    result = pd.DataFrame(columns, index=table.index)
    result.attrs["interval"] = view.fit.interval
    return result


def _e_value(log_ratio: Array) -> Array:
    ratio = np.exp(np.abs(log_ratio))
    return np.asarray(ratio + np.sqrt(ratio * (ratio - 1)))


def _ratios(view: View, effects: Any) -> Selection:
    if not view.names.mediators:
        return select_coefficients(view, effects)
    selection = select(on_scale(view, "ratio" if has_ratio_scale(view) else "link"), effects)
    for label, each in selection.items.items():
        if each.kind not in CONTRASTS:
            raise BksensError(
                f"effects: {label!r} is no ratio of two risks, so it has no E-value. Ask for a "
                f"direct, indirect or total effect, or for a path."
            )
    return selection
