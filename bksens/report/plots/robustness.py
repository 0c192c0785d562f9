"""The worst case against a common bound on the partial R², with the robustness values."""

from __future__ import annotations

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from matplotlib.axes import Axes

from bksens.analyses.settings import R2, is_single
from bksens.report.plots import curves, naming, options
from bksens.report.plots.canvas import Canvas, Captions
from bksens.report.wording import level, listed, share

if TYPE_CHECKING:
    from bksens.core.linalg import Array
    from bksens.results import MediationResults

_POINTS = 41
# Nearer to 1, the bias grows too steeply to draw.
_FARTHEST = 0.97


def axis_end(values: Array) -> float:
    """An end for an axis of partial R² that leaves room past each robustness value."""
    inside = values[(values > 0) & (values < 1)]
    largest = float(inside.max()) if len(inside) else 0.35
    return min(1.35 * largest, (1 + 2 * largest) / 3, _FARTHEST)


def plot(
    canvas: Canvas,
    results: MediationResults,
    *,
    effects: Any = "indirect",
    alpha: float = 0.05,
    n_confounders: int | None = None,
    randomized: bool | None = None,
    given: Mapping[str, Any] | None = None,
    max_rho: float | None = None,
) -> Axes:
    """``given`` has the bounds to hold fixed, by the names of their arguments."""
    words = naming.Naming(results._study, effects)
    held: dict[str, Any] = {
        name: options.one_number(name, value, R2)
        for name, value in (given or {}).items()
        if value is not None
    }
    if results._study.is_randomized(randomized):
        held.setdefault("rho_a", 0.0)
    shared: dict[str, Any] = {"effects": effects, "alpha": alpha, "n_confounders": n_confounders}
    values = results.robustness_value(randomized=False, **held, **shared)
    marks = values[["rv_estimate", "rv_ci"]].to_numpy()
    end = axis_end(marks) if max_rho is None else max_rho
    strengths = curves.grid_to(options.one_number("max_rho", end, options.R2_AXIS), marks, _POINTS)
    rhos = {name: held.get(name, strengths) for name in words.variables}
    table = results.worst_case(**rhos, **shared, solver="multipliers")

    lines = [
        curves.Curve(label, words.effect(label), table.loc[[label]], (crossings[0], crossings[1]))
        for label, crossings in zip(values.index, np.where(marks < 1, marks, np.inf), strict=True)
    ]
    keys = curves.draw(canvas, strengths, lines, alpha, share)
    notes = [naming.confounders(is_single(n_confounders)), *words.held(held)]
    notes.append(f"The limits enclose every {level(alpha)} interval within the bounds.")
    if (marks <= end).any():
        notes.append("The markers on the zero line are the robustness values.")
    if not (values["global_optimum"].all() and table["global_optimum"].all()):
        notes.append("Some of these values are unproven, so the true worst case may be worse.")
    growing = [variable for name, variable in words.variables.items() if name not in held]
    x_label = f"Bound on the confounders' partial R² with {listed(growing)}"
    notes += words.assumptions()
    return canvas.finish(Captions(words.title(), x_label, "Effect in the worst case", keys, notes))
