"""Worst cases and robustness values under bounds on partial R², for one effect or jointly."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from bksens.analyses import estimates
from bksens.analyses.effects import Selection, select
from bksens.analyses.estimates import estimates_table
from bksens.analyses.settings import (
    NUMBER,
    R2,
    R2_OR_ALL,
    SHARE,
    Argument,
    Columns,
    Settings,
    argument,
    broadcast,
    by_effect,
    by_effect_and,
    is_single,
    solver_from,
    spread,
    vector,
)
from bksens.analyses.view import View, probing_values, view_at
from bksens.arguments import generator
from bksens.bounds.joint import independent, joint_robustness, least_wald
from bksens.bounds.region import ESTIMATE, Interval, Region, minimize_t, worst_case
from bksens.bounds.robustness import robustness
from bksens.bounds.searched import RegionOf, bounded_regions
from bksens.effects.effect import Effect, sign_of
from bksens.effects.general import GeneralEffect
from bksens.effects.reduced import ReducedEffect, aligned
from bksens.errors import BksensError, quoted
from bksens.linalg import Array, Flags, principal_root, slices
from bksens.progress import Advance, progress_bar, tracked

_CHUNK_CELLS, _CHUNK_SETTINGS = 1 << 21, 512
_WORST_COLUMNS = {
    "worst_estimate": "estimate",
    "worst_t": "t",
    "lower": "lower",
    "upper": "upper",
    "ci_lower": "ci_lower",
    "ci_upper": "ci_upper",
    "global_optimum": "proven",
}
BOUNDS = ("rho_a", "rho_m", "rho_y")
# Each pair of roles, and the bound that is 0 for confounders of that pair alone.
PAIRS = {"exposure-mediator": "rho_y", "mediator-outcome": "rho_a", "exposure-outcome": "rho_m"}


def bound_names(view: View) -> tuple[str, ...]:
    return BOUNDS if view.names.mediators else BOUNDS[::2]


def _arguments(rhos: Mapping[str, Any], names: Iterable[str]) -> dict[str, Argument]:
    """Some of a model's bounds. In one regression, confounders may explain all of the outcome."""
    ranges = {} if "rho_m" in rhos else {"rho_y": R2_OR_ALL}
    return {name: argument(name, rhos[name], ranges.get(name, R2)) for name in names}


def regions(effects: list[Effect], n_confounders: Any) -> RegionOf:
    return bounded_regions(effects, is_single(n_confounders))


def chunks(region: Region, effect: Effect, advance: Advance, share: float) -> Iterator[Region]:
    """The settings, as many at a time as the optimisers hold in modest memory."""
    dimension = sum(region.sizes)
    has_products = isinstance(effect, ReducedEffect) and effect.singles_out
    cells = dimension * effect.approximate().cost * (dimension if has_products else 4)
    size = int(np.clip(_CHUNK_CELLS // cells, 1, _CHUNK_SETTINGS))
    for block in slices(len(region), size):
        rows = np.arange(block.start, block.stop)
        yield region.take(rows)
        advance(share * len(rows) / len(region))


def bound_settings(rhos: Mapping[str, Any], grid: bool) -> Settings:
    return broadcast(_arguments(rhos, rhos), grid)


def worst_case_table(
    selection: Selection,
    rhos: Mapping[str, Any],
    n_confounders: Any,
    alpha: float,
    grid: bool = False,
    solver: Any = "auto",
) -> pd.DataFrame:
    settings, rows = bound_settings(rhos, grid), {}
    interval, solver = selection.view.interval(alpha), solver_from(solver)
    with progress_bar("Worst cases", selection.view.fit.progress) as advance:
        for label, effect in selection:
            region = regions([effect], n_confounders)(settings.stacked(*rhos))
            parts = chunks(region, effect, advance, 1 / len(selection))
            cases = [worst_case(part, effect, interval, solver) for part in parts]
            rows[label] = {**settings.values, "observed": effect.observed}
            for column, field in _WORST_COLUMNS.items():
                rows[label][column] = np.concatenate([getattr(each, field) for each in cases])
    return selection.noted(by_effect(rows, settings.count, settings.listed))


def towards_zero(
    region: Region,
    effect: Effect,
    interval: Interval | None,
    with_t: bool,
    advance: Advance,
    share: float,
) -> tuple[Array, Flags]:
    """(·, N): the worst estimates, then any limits that face 0 and any t; and (N,) if proven."""
    sign = sign_of(effect.observed)
    positive, parts, proven = effect.times(sign), [], []
    for part in chunks(region, effect, advance, share):
        optima = [part.minimize(positive, ESTIMATE, "auto")]
        if interval is not None:
            optima.append(interval.minimize(part, positive, "auto", optima[0]))
        if with_t:
            optima.append(minimize_t(part, positive, optima[0], "auto"))
        proven.append(np.all([each.proven for each in optima], axis=0))
        parts.append([each.value for each in optima])
    return sign * np.hstack(parts), np.hstack(proven)


def target(q: Any, null: Any) -> dict[str, Argument]:
    """The value that confounding has to reach, as a share of the estimate or outright."""
    share = argument("q", q, SHARE)
    if null is None:
        return {"q": share}
    if share.listed or share.values[0] != 1:
        raise BksensError("q and null both set the value to reach. Give one of them.")
    return {"null": argument("null", null, NUMBER)}


def nulls(settings: Settings, effect: Effect) -> Array:
    if "null" in settings.values:
        return settings.values["null"]
    return (1 - settings.values["q"]) * effect.observed


def held_bounds(rhos: Mapping[str, Any]) -> dict[str, Argument]:
    held = _arguments(rhos, [name for name, value in rhos.items() if value is not None])
    if len(held) == len(rhos):
        raise BksensError(
            f"{', '.join(rhos)} are all held fixed (a randomized exposure holds rho_a at 0), so no "
            f"strength is left to grow. Leave one out, or use worst_case."
        )
    return held


def robustness_table(
    selection: Selection,
    rhos: Mapping[str, Any],
    n_confounders: Any,
    alpha: float,
    q: Any = 1,
    null: Any = None,
    grid: bool = False,
    solver: Any = "auto",
) -> pd.DataFrame:
    """``rhos`` has the bounds to hold fixed, and None for those that grow."""
    settings, rows = broadcast(target(q, null) | held_bounds(rhos), grid), {}
    interval, solver = selection.view.interval(alpha), solver_from(solver)
    has_path = False
    with progress_bar("Robustness values", selection.view.fit.progress) as advance:
        for label, effect in selection:
            region_of, targets = regions([effect], n_confounders), nulls(settings, effect)
            solved = []
            for held, value in zip(settings.stacked(*rhos), targets, strict=True):
                solved.append(robustness(region_of, held, effect.above(value), interval, solver))
                advance(1 / (len(selection) * settings.count))
            holds = estimates.holds_as_written(
                selection.only(label), effect.observed, targets, alpha
            )
            rows[label] = {
                **settings.values,
                "observed": effect.observed,
                "rv_estimate": holds[0] * [each.estimate for each in solved],
                "rv_ci": holds[1] * [each.interval for each in solved],
                "global_optimum": [each.proven for each in solved],
                "estimate_proven": [each.estimate_proven for each in solved],
            }
            has_path |= isinstance(effect, GeneralEffect) and bool(effect.path_slopes())
    for columns in () if has_path else rows.values():
        del columns["estimate_proven"]
    return selection.noted(by_effect(rows, settings.count, settings.listed))


def pairs_table(selection: Selection, randomized: bool, alpha: float) -> pd.DataFrame:
    """The robustness values for confounders of each pair of roles alone."""
    quiet, labels = replace(selection, quiet=True), list(selection.items)
    tables = {
        pair: robustness_table(quiet, dict.fromkeys(BOUNDS) | {held: 0.0}, None, alpha)
        for pair, held in PAIRS.items()
        if held == "rho_a" or not randomized
    }
    columns = {
        name: np.column_stack([each[name] for each in tables.values()]).ravel()
        for name in ("rv_estimate", "rv_ci", "global_optimum")
    }
    return selection.noted(pd.DataFrame(columns, by_effect_and("pair", labels, list(tables))))


def overview(selection: Selection, rhos: Mapping[str, Any], alpha: float) -> pd.DataFrame:
    """The estimates as written, with their robustness values."""
    table = estimates_table(selection, alpha)
    values = robustness_table(selection, rhos, None, alpha)
    for column in ("rv_estimate", "rv_ci"):
        table[column] = values[column].to_numpy()
    table = table.assign(**estimates.missing_information(selection))
    table.attrs = values.attrs | {
        "unproven": values.index[~values["global_optimum"]].tolist(),
        "unsettled": list(estimates.unsettled(selection, alpha)),
    }
    return table


def conditional_effects(
    view: View, w: Any, values: Any, names: Any, held: Mapping[str, Any], alpha: float
) -> pd.DataFrame:
    chosen = probing_values(view, w, values)
    selections = (select(view_at(view, {w: value}, None, None), names) for value in chosen)
    parts = [overview(selection, held, alpha) for selection in selections]
    labels = list(parts[0].index)
    rows = np.stack([part.to_numpy() for part in parts], axis=1).reshape(-1, parts[0].shape[1])
    table = pd.DataFrame(rows, by_effect_and("value", labels, chosen), parts[0].columns)
    table.attrs = parts[0].attrs | {
        flag: [label for label in labels if any(label in part.attrs[flag] for part in parts)]
        for flag in ("unproven", "unsettled")
    }
    return table


def is_searched(selection: Selection, held: Mapping[str, float]) -> bool:
    """Whether some effect has no exact solver, so that each point of a plot takes a search."""
    rhos = np.array([[held.get(name, 0.1) for name in bound_names(selection.view)]])
    return not all(regions([each], None)(rhos).can_prove(each) for _, each in selection)


def within(
    selection: Selection, rhos: Array, n_confounders: Any, alpha: float, with_t: bool = False
) -> tuple[Array, Flags]:
    """The worst cases at (N, ·) bounds, and whether each is proven.

    They are (effects, 2 or 3, N): the estimate, the limit that faces 0, and if asked for the t.
    """
    interval, share = selection.view.interval(alpha), 1 / len(selection)
    with progress_bar("Worst cases", selection.view.fit.progress) as advance:
        cases = [
            towards_zero(
                regions([each], n_confounders)(rhos), each, interval, with_t, advance, share
            )
            for _, each in selection
        ]
    return np.array([values for values, _ in cases]), np.hstack([proven for _, proven in cases])


def worst_confounder(
    selection: Selection, rhos: Mapping[str, Any], n_confounders: Any, rng: Any
) -> pd.DataFrame:
    view, settings = selection.view, bound_settings(rhos, grid=False)
    checked = view.fit.checked
    design, basis = checked.rows("worst_confounder"), checked.basis
    view.fit.refuse("worst_confounder", "worst_confounder")
    if settings.count > 1 or len(selection) > 1:
        raise BksensError(
            "worst_confounder builds the confounder of one effect at one setting. Give one effect "
            "(of one arm), and single numbers for rho_a, rho_m and rho_y."
        )
    ((_, effect),) = selection
    region = regions([effect], n_confounders)(settings.stacked(*rhos))
    worst = region.minimize(effect.times(sign_of(effect.observed)), ESTIMATE, "multipliers")
    has_chains = isinstance(effect, GeneralEffect) and effect.has_chains
    confounders = region.confounders(worst.point[:, None]).first(with_loadings=has_chains)

    assert basis.rows is not None
    rows, nobs, q, k = basis.rows, basis.nobs, confounders.eta.shape[1], sum(effect.sizes)
    # Observed means vary more than latent ones. Shrunken means plus noise have the latent moments.
    n_noise = q + k * ("between" in design.spec.features)
    if nobs < basis.width + checked.n_absorbed + n_noise:
        raise BksensError(
            f"Too few rows or clusters: the regressions on {checked.n_analysed} have no room for "
            f"{n_noise} more column(s). Use more of them, or fewer covariates."
        )
    root_weights, inverse = rows[:, :1], np.linalg.inv(rows.T @ rows / nobs)
    # Derive a new stream: if the same seed simulated the data, the noise would be collinear.
    source = np.random.default_rng(generator(rng).integers(2**63, size=4))
    noise = root_weights * checked.adjuster.residuals(
        source.standard_normal((nobs, n_noise)), view.fit.progress
    )
    for _ in range(2):
        noise -= rows @ (inverse @ (rows.T @ noise)) / nobs
    noise = noise @ np.linalg.inv(np.linalg.cholesky(noise.T @ noise / nobs)).T

    by_column = inverse[-k:] @ rows.T
    if n_noise > q:
        by_column += principal_root(np.eye(k) - inverse[-k:, -k:]).T @ noise[:, q:].T
    residuals = view.fit.completed.whitening.rotate(by_column[None])[0].T
    values = confounders.columns(residuals, noise[:, :q]) / root_weights
    selection.warn()
    return pd.DataFrame(values, index=design.index.copy(), columns=["u1", "u2", "u3"][:q])


def joint_worst_case_table(
    selection: Selection,
    rhos: Mapping[str, Any],
    n_confounders: Any,
    null: Any,
    alpha: float,
    grid: bool,
) -> pd.DataFrame:
    fit = selection.view.fit
    critical = fit.reference.wald_critical(alpha, len(selection))
    settings = broadcast(_arguments(rhos, rhos) | _null(selection, null), grid)
    region_of, effects = _less_nulls(selection, settings, n_confounders)
    cases = list(zip(settings.stacked(*rhos), effects, strict=True))
    steps = tracked(cases, "Joint tests", fit.progress)
    statistic = np.array([least_wald(region_of(at[None]), each) for at, each in steps])
    columns = {
        "statistic": statistic,
        "df": len(selection),
        "p_value": fit.reference.wald_p_value(statistic, len(selection)),
        "critical": critical,
    }
    return _joint_table(selection, settings, columns)


def joint_robustness_table(
    selection: Selection,
    rhos: Mapping[str, Any],
    n_confounders: Any,
    null: Any,
    alpha: float,
    grid: bool,
) -> pd.DataFrame:
    fit = selection.view.fit
    critical = fit.reference.wald_critical(alpha, len(selection))
    settings = broadcast(held_bounds(rhos) | _null(selection, null), grid)
    region_of, effects = _less_nulls(selection, settings, n_confounders)
    cases = list(zip(settings.stacked(*rhos), effects, strict=True))
    steps = tracked(cases, "Joint robustness values", fit.progress)
    values = np.array([joint_robustness(region_of, *case, critical) for case in steps])
    if not selection.is_complete:
        pairs = zip(settings.values["null"], effects, strict=True)
        values *= [_holds_as_written(selection, *pair, critical) for pair in pairs]
    return _joint_table(selection, settings, {"rv_estimate": values[:, 0], "rv_ci": values[:, 1]})


def _holds_as_written(
    selection: Selection, nulls: Array, completed: list[Effect], critical: float
) -> tuple[bool, bool]:
    """Whether some estimate as written is on its completion's side, and the test rejects too."""
    values = selection.summarised()
    gaps = values[:, 0] - nulls
    holds = any(gap * effect.observed > 0 for gap, effect in zip(gaps, completed, strict=True))
    whitened = np.linalg.lstsq(values[:, 1:], gaps, rcond=None)[0]
    return holds, holds and bool(whitened @ whitened > critical)


def _null(selection: Selection, null: Any) -> dict[str, Argument]:
    labels = list(selection.items)
    each = dict.fromkeys(labels, null) if isinstance(null, Real) else null
    return {"null": vector("null", each, NUMBER, labels)}


def _less_nulls(
    selection: Selection, settings: Settings, n_confounders: Any
) -> tuple[RegionOf, list[list[Effect]]]:
    together = aligned([effect for _, effect in selection])
    region_of = regions(together, n_confounders)
    if not independent(together, region_of(np.zeros((1, 3)))):
        raise BksensError(
            f"effects: {quoted(selection.items)} cannot be tested together, because one is a "
            f"combination of the others (as total = direct + indirect) or has no sampling error. "
            f"Leave it out."
        )
    return region_of, [
        [effect.above(null) for effect, null in zip(together, nulls, strict=True)]
        for nulls in settings.values["null"]
    ]


def _joint_table(selection: Selection, settings: Settings, columns: Columns) -> pd.DataFrame:
    shown: Columns = {}
    for name, values in settings.values.items():
        shown |= spread(name, values, list(selection.items))
    index = pd.RangeIndex(settings.count, name="setting")
    table = selection.noted(pd.DataFrame(shown | columns, index=index))
    table.attrs["interval"] = "wald"
    return table
