"""What all plots state, and the data behind the curves and the benchmarks' plot."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from bksens.analyses import benchmarks as multiples
from bksens.analyses import bounds, covariates, estimates
from bksens.analyses.effects import PARTS
from bksens.analyses.findings import worst
from bksens.analyses.findings.inquiry import Inquiry
from bksens.analyses.findings.options import (
    MULTIPLE_AXIS,
    R2_AXIS,
    held_bounds,
    one_number,
    only_one,
)
from bksens.analyses.selection import Selection
from bksens.analyses.settings import MULTIPLE, is_single
from bksens.arguments import flag
from bksens.findings.plots import Array, Benchmarks, Breakdown, Robustness
from bksens.findings.summary import Estimate

MOST_COVARIATES = 20
# Points along a curve: with an exact solver, and where each takes a search.
_POINTS, _SEARCHED_POINTS = 25, 9
_END_WITHOUT_CROSSING = 5.0
# Nearer to 1, the bias grows too steeply to draw.
_FARTHEST, _FARTHEST_MARK = 0.97, 0.95


def estimated(selection: Selection, alpha: float) -> dict[str, Estimate]:
    table = estimates.table(selection, alpha)[["estimate", "std_err", "ci_lower", "ci_upper"]]
    return {
        n: Estimate(*row) for n, row in zip(table.index, table.to_numpy().tolist(), strict=True)
    }


def subject(inquiry: Inquiry, effects: Any) -> dict[str, Any]:
    """The fields that every plot has."""
    selection, alpha = inquiry.select(effects), inquiry.alpha
    completed = replace(selection, view=replace(inquiry.view, completed=True))
    return {
        "description": inquiry.description,
        "alpha": alpha,
        "effects": inquiry.named(effects),
        "written": estimated(selection, alpha),
        "completed": {} if selection.is_complete else estimated(completed, alpha),
    }


def marked(
    inquiry: Inquiry, effects: Any, j: Any, benchmarks: bool, held: Mapping[str, float]
) -> Any:
    """The covariates to mark: the user's, or the strongest, or None."""
    if not flag("benchmarks", benchmarks) or (j is None and not inquiry.view.benchmark_terms):
        return None
    return inquiry.ranked(effects, held.get("rho_a") == 0)[0] if j is None else j


def axis_end(crossings: Array, marks: pd.DataFrame | None, axes: list[str]) -> float:
    """An end for an axis of partial R², past each robustness value and each benchmark."""
    inside = crossings[(crossings > 0) & (crossings < 1)]
    largest = float(inside.max()) if len(inside) else 0.35
    ends = [min(1.25 * largest, (1 + 2 * largest) / 3, _FARTHEST)]
    if marks is not None:
        reach = marks.loc[np.isfinite(marks["worst_estimate"]), axes].to_numpy().max(axis=1)
        ends += [min(1.12 * x, (1 + 2 * x) / 3) for x in reach[reach <= _FARTHEST_MARK]]
    return max(ends)


def _grid_to(end: float, crossings: Array, is_searched: bool) -> Array:
    """Strengths from 0, closer where curves bend most, and through each crossing."""
    steps = np.linspace(0, 1, _SEARCHED_POINTS if is_searched else _POINTS) ** 1.3
    return np.union1d(end * steps, crossings[crossings < end])


def robustness(
    inquiry: Inquiry,
    effects: Any,
    j: Any = None,
    benchmarks: bool = True,
    n_confounders: int | None = None,
    randomized: bool | None = None,
    given: Mapping[str, Any] | None = None,
    max_rho: float | None = None,
) -> Robustness:
    """``given`` has the bounds to hold fixed, by the names of their arguments."""
    selection, marks = inquiry.select(effects), None
    held = held_bounds(given or {}, inquiry.view.is_randomized(randomized))
    table = inquiry.robustness(effects, held, n_confounders)
    crossings = table[["rv_estimate", "rv_ci"]].to_numpy()
    if (j := marked(inquiry, effects, j, benchmarks, held)) is not None:
        growing = [name for name in worst.BOUNDS if name not in held]
        marks = worst.marks(selection, j, np.ones(1), held, growing, inquiry.alpha)
    end = axis_end(crossings, marks, ["x"]) if max_rho is None else max_rho
    end = one_number("max_rho", end, R2_AXIS)
    strengths = _grid_to(end, crossings, worst.is_searched(selection, held))
    rhos = bounds.bound_settings({n: held.get(n, strengths) for n in worst.BOUNDS}, False)
    values, proven = worst.within(
        selection, rhos.stacked(*worst.BOUNDS), n_confounders, inquiry.alpha
    )
    if marks is not None:
        curves = dict(zip(selection.items, values[:, 0], strict=True))
        marks["x"] = [
            worst.on_curve(row.x, row.worst_estimate, strengths, curves[row.effect], row.observed)
            for row in marks.itertuples()
        ]
    return Robustness(
        **subject(inquiry, effects),
        held=held,
        single=is_single(n_confounders),
        proven=proven and bool(table["global_optimum"].all()),
        marks=marks,
        strengths=strengths,
        values=values,
        crossings=np.where(crossings < 1, crossings, np.inf),
    )


def breakdown(
    inquiry: Inquiry,
    j: Any,
    effects: Any = PARTS,
    randomized: bool | None = None,
    strength: str = "estimated",
    max_k: float | None = None,
) -> Breakdown:
    selection, alpha, (chosen, _) = (
        inquiry.select(effects),
        inquiry.alpha,
        covariates.choose(inquiry.view, j),
    )
    only_one("j", len(chosen), "covariate")
    randomized = inquiry.view.is_randomized(randomized)
    held = held_bounds({}, randomized)
    end = None if max_k is None else one_number("max_k", max_k, MULTIPLE_AXIS)
    table = multiples.breakdown(selection, j, 1, None, randomized, strength, alpha)
    crossings = table[["k_estimate", "k_ci"]].to_numpy()
    end = end or 1.15 * crossings[np.isfinite(crossings)].max(initial=0.0) or _END_WITHOUT_CROSSING
    k = _grid_to(end, crossings, worst.is_searched(selection, held))
    table = worst.benchmarked(selection, j, k, randomized, alpha, strength)
    values = table[["worst_estimate", "limit"]].to_numpy().reshape(len(selection), len(k), 2)
    return Breakdown(
        **subject(inquiry, effects),
        held=held,
        strengths=k,
        values=values.swapaxes(1, 2),
        crossings=crossings,
        covariate=chosen[0][0],
        strength=strength,
    )


def benchmarks(
    inquiry: Inquiry,
    j: Any = None,
    k: float = 1,
    effects: Any = PARTS,
    randomized: bool | None = None,
    strength: str = "estimated",
) -> Benchmarks:
    k, n_weaker = one_number("k", k, MULTIPLE), 0
    randomized = inquiry.view.is_randomized(randomized)
    if j is None:
        ranked = inquiry.ranked(effects, randomized)
        j, n_weaker = ranked[:MOST_COVARIATES], len(ranked[MOST_COVARIATES:])
    selection = inquiry.select(effects)
    return Benchmarks(
        **subject(inquiry, effects),
        held=held_bounds({}, randomized),
        table=worst.benchmarked(selection, j, np.array([k]), randomized, inquiry.alpha, strength),
        k=k,
        strength=strength,
        n_weaker=n_weaker,
    )
