"""Where the benchmarks stand among the curves or contours of a worst case."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bksens.analyses import covariates
from bksens.analyses.benchmarks import benchmark_towards_zero
from bksens.analyses.cache import AnalysisCache
from bksens.analyses.effects import Selection
from bksens.arguments import flag
from bksens.effects.effect import sign_of
from bksens.linalg import Array

# A gap of this share of the estimate does not show in a plot.
_UNSEEN = 0.003
# Nearer to 1, the bias grows too steeply to draw.
_FARTHEST, _FARTHEST_MARK = 0.97, 0.95


def benchmark_marks(
    selection: Selection,
    j: Any,
    multiples: Array,
    held: Mapping[str, float],
    along_x: list[str],
    alpha: float,
    with_t: bool = False,
) -> pd.DataFrame:
    """Benchmarks, each at the least bounds that admit its worst confounder.

    That confounder's partial R² are given all the covariates, as a plot's axes are, so they are
    not k times the covariate's. Those bounds admit worse confounders too: see `on_curve`.
    """
    view, tables = selection.view, []
    strengths = covariates.in_sample(view, covariates.choose(view, j)[0]).strengths
    for group, r2_a in zip(covariates.one_by_one(view, j), strengths[:, 0], strict=True):
        k_a = None
        if "rho_a" in held:
            # The multiple on the exposure that keeps the confounder at the held bound.
            k_a = held["rho_a"] * (1 - r2_a) / r2_a if r2_a > 0 else 0.0
        table = benchmark_towards_zero(selection, group, multiples, False, alpha, k_a=k_a)
        if with_t:
            fixed = benchmark_towards_zero(selection, group, multiples, False, alpha, "fixed", k_a)
            table["worst_t"] = fixed["worst_t"]
        tables.append(table.assign(x=table[along_x].max(axis=1)))
    return pd.concat(tables).reset_index(level=0).reset_index(drop=True)


def on_curve(x: float, estimate: float, bounds: Array, curve: Array, observed: float) -> float:
    """Move a benchmark from ``x`` to the bound at which the worst case equals its own estimate.

    Its strengths are unequal, so at the largest of them the curve may have passed 0 where the
    benchmark has not. Returns infinity if the curve never gets as far.
    """
    if x <= bounds[-1] and abs(np.interp(x, bounds, curve) - estimate) <= _UNSEEN * abs(observed):
        return x
    sign = -sign_of(observed)
    return float(
        np.interp(sign * estimate, np.maximum.accumulate(sign * curve), bounds, right=np.inf)
    )


def marked(
    cache: AnalysisCache, effects: Any, j: Any, benchmarks: bool, held: Mapping[str, float]
) -> Any:
    """The covariates to mark: the user's, or the strongest, or None."""
    if not flag("benchmarks", benchmarks) or (j is None and not cache.view.ranks_covariates):
        return None
    return cache.ranked(effects, held.get("rho_a") == 0)[0] if j is None else j


def axis_end(
    crossings: Array, marks: pd.DataFrame | None, axes: list[str], stretch: float = np.inf
) -> float:
    """An end for an axis of partial R², past each robustness value and each benchmark.

    A benchmark counts only if it is within ``stretch`` times the end for the robustness values.
    """
    inside = crossings[(crossings > 0) & (crossings < 1)]
    largest = float(inside.max()) if len(inside) else 0.35
    ends = [min(1.25 * largest, (1 + 2 * largest) / 3, _FARTHEST)]
    if marks is not None:
        reach = marks.loc[np.isfinite(marks["worst_estimate"]), axes].to_numpy().max(axis=1)
        ends += [
            min(1.12 * x, (1 + 2 * x) / 3)
            for x in reach[reach <= min(_FARTHEST_MARK, stretch * ends[0])]
        ]
    return max(ends)
