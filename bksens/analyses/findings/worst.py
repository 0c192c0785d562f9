"""Worst cases on the side that faces 0, which is all that curves and contours show."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from bksens.analyses import benchmarks, bounds, covariates
from bksens.analyses.selection import Selection
from bksens.analyses.view import View
from bksens.core.effect import sign_of
from bksens.core.goal import ESTIMATE
from bksens.core.linalg import Array
from bksens.core.worst_case import lowest_t
from bksens.progress import progress_bar

BOUNDS = ("rho_a", "rho_m", "rho_y")
# A gap of this share of the estimate does not show in a plot.
_UNSEEN = 0.003


def is_searched(selection: Selection, held: Mapping[str, float]) -> bool:
    """Whether some effect has no exact solver, so that each point of a plot takes a search."""
    rhos = np.array([[held.get(name, 0.1) for name in BOUNDS]])
    return not all(bounds.regions([each], None)(rhos).can_prove(each) for _, each in selection)


def within(
    selection: Selection, rhos: Array, n_confounders: Any, alpha: float, with_t: bool = False
) -> tuple[Array, bool]:
    """The worst cases at (N, 3) bounds, and whether all are proven.

    They are (effects, 2 or 3, N): the estimate, the limit that faces 0, and if asked for the t.
    """
    interval, values, proven = selection.view.interval(alpha), [], True
    with progress_bar("Worst cases", selection.view.fit.progress) as advance:
        for _, effect in selection:
            sign, parts = sign_of(effect.observed), []
            positive, region = effect.times(sign), bounds.regions([effect], n_confounders)(rhos)
            for part in bounds.chunks(region, effect, advance, 1 / len(selection)):
                found = [part.lowest(positive, ESTIMATE, "multipliers")]
                found.append(interval.lowest(part, positive, "multipliers"))
                found += [lowest_t(part, positive, found[0], "multipliers")] if with_t else []
                proven &= all(each.proven.all() for each in found)
                parts.append([each.value for each in found])
            values.append(sign * np.hstack(parts))
    return np.array(values), proven


def benchmarked(
    selection: Selection,
    j: Any,
    k: Array,
    randomized: bool,
    alpha: float,
    strength: str = "estimated",
    k_a: Any = None,
) -> pd.DataFrame:
    """`benchmark`, with the ``limit`` that faces 0."""
    table = benchmarks.benchmark(selection, j, k, {"k_a": k_a}, randomized, strength, alpha)
    return table.assign(limit=table["ci_lower"].where(table["observed"] >= 0, table["ci_upper"]))


def one_by_one(view: View, j: Any) -> list[dict[str, list[str]]]:
    """Each covariate or group in ``j``, as an argument that names it alone."""
    chosen, _ = covariates.choose(view, j)
    return [{label: [view.names.columns[c] for c in columns]} for label, columns in chosen]


def marks(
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
    view, found = selection.view, []
    strengths = covariates.in_sample(view, covariates.choose(view, j)[0]).strengths
    for group, r2_a in zip(one_by_one(view, j), strengths[:, 0], strict=True):
        k_a = None
        if "rho_a" in held:
            # The multiple on the exposure that keeps the confounder at the held bound.
            k_a = held["rho_a"] * (1 - r2_a) / r2_a if r2_a > 0 else 0.0
        table = benchmarked(selection, group, multiples, False, alpha, k_a=k_a)
        if with_t:
            fixed = benchmarked(selection, group, multiples, False, alpha, "fixed", k_a)
            table["worst_t"] = fixed["worst_t"]
        found.append(table.assign(x=table[along_x].max(axis=1)))
    return pd.concat(found).reset_index(level=0).reset_index(drop=True)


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
