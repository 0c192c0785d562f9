"""Bounds for one confounder whose partial R² are k times an observed covariate's.

By default a limit is a percentile of each draw's worst estimate, so it allows for the covariate's
strength being estimated. The breakdown multiple is the k at which a bound reaches the null.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property, partial
from typing import Any

import numpy as np
import pandas as pd

from bksens.analyses import bounds, covariates, estimates, omission
from bksens.analyses.covariates import STRENGTH_COLUMNS, Chosen
from bksens.analyses.effects import Selection
from bksens.analyses.settings import MULTIPLE, Columns, Settings, argument, broadcast, by_effect
from bksens.arguments import one_of
from bksens.bounds.benchmark import CovariateStrength, WorstAlong
from bksens.bounds.region import ESTIMATE, Interval, Optimum, minimize_t
from bksens.bounds.roots import Gap, confirmed_crossings
from bksens.effects.effect import Effect, sign_of
from bksens.effects.estimator import Estimator
from bksens.errors import UnboundedWarning, warn
from bksens.linalg import Array, Positions, dot, slices
from bksens.progress import tracked

_MULTIPLES = ("k_a", "k_m", "k_y")
# Covariates are taken a few at a time, since each holds a matrix for every draw.
_CHUNK_CELLS, _CHUNK_CASES = 1 << 23, 256


@dataclass(frozen=True)
class _Cases:
    """Some covariates, each with every setting: one case to a row, covariate by covariate."""

    selection: Selection
    chosen: Chosen
    per_covariate: int
    estimated: bool
    alpha: float
    interval: Interval
    _effects: dict[tuple[str, Estimator], Effect] = field(default_factory=dict)

    @cached_property
    def covariate(self) -> Positions:
        return np.repeat(np.arange(len(self.chosen)), self.per_covariate)

    @cached_property
    def sample(self) -> CovariateStrength:
        return covariates.in_sample(self.selection.view, self.chosen).take(self.covariate)

    @cached_property
    def draws(self) -> list[tuple[Estimator, CovariateStrength]]:
        return list(covariates.in_draws(self.selection.view, self.chosen))

    def labels(self) -> Columns:
        return {"covariate": np.array([label for label, _ in self.chosen], object)[self.covariate]}

    def each(self, values: Array) -> Array:
        """The settings' values, repeated for every covariate."""
        return np.concatenate([values] * len(self.chosen))

    def limits(
        self,
        label: str,
        effect: Effect,
        sign: float,
        rows: Positions,
        multiples: Array,
        worst: Array | None = None,
    ) -> Array:
        """Lower limits of ``sign × effect``. ``worst`` has the worst points, if known."""
        region = self.sample.take(rows).times(multiples)
        if not self.estimated:
            return self.interval.minimize(region, effect.times(sign), "auto").value
        if worst is None:
            worst = region.minimize(effect.times(sign), ESTIMATE).point
        limits, tail = np.full(len(rows), -np.inf), self.interval.tail
        assert tail is not None
        for i in np.flatnonzero(~region.unbounded(effect)):
            estimator, strength = self.draws[self.covariate[rows[i]]]
            if (label, estimator) not in self._effects:
                estimand = self.selection.items[label].estimand
                self._effects[label, estimator] = estimator.effect(estimand)
            drawn = self._effects[label, estimator].times(sign)
            values = strength.times(multiples[i]).worst_in_each(drawn, worst[i])
            limits[i] = estimator.replication.percentile(values, tail)
        return limits


def _cases(
    selection: Selection, chosen: Chosen, settings: Settings, strength: str, alpha: float
) -> Iterator[_Cases]:
    view = selection.view
    estimated = one_of("strength", strength, ("estimated", "fixed")) == "estimated"
    interval = view.interval(alpha, "percentile" if estimated else None)
    n_draws = view.fit.completed.in_draws().replication.size if estimated else 1
    widest = max(len(columns) for _, columns in chosen)
    cells = n_draws * view.system.width * (view.system.width + widest)
    size = max(1, min(_CHUNK_CELLS // cells, _CHUNK_CASES // settings.count))
    for block in tracked(slices(len(chosen), size), "Benchmarks", view.fit.progress):
        yield _Cases(selection, chosen[block], settings.count, estimated, alpha, interval)


def _joined(parts: list[dict[str, Columns]], listed: bool) -> pd.DataFrame:
    rows = {
        label: {name: np.concatenate([part[label][name] for part in parts]) for name in columns}
        for label, columns in parts[0].items()
    }
    return by_effect(rows, len(next(iter(rows.values()))["covariate"]), listed)


def _noted(selection: Selection, table: pd.DataFrame, strength: str) -> pd.DataFrame:
    if not selection.view.system.n_mediators:
        table = table.drop(columns=["k_m", "r2_m", "rho_m"], errors="ignore")
    table = selection.noted(table)
    table.attrs["interval"] = "percentile" if strength == "estimated" else table.attrs["interval"]
    return table


def benchmark(
    selection: Selection,
    j: Any,
    k: Any,
    given: Mapping[str, Any],
    randomized: bool | None,
    strength: str,
    alpha: float,
    grid: bool = False,
) -> pd.DataFrame:
    """``given`` has the multiples that override ``k``, by name."""
    chosen, several = covariates.choose(selection.view, j)
    values = {"k": k, **dict.fromkeys(_MULTIPLES), **given}
    if selection.view.is_randomized(randomized) and values["k_a"] is None:
        values["k_a"] = 0.0
    sources = [name if values[name] is not None else "k" for name in _MULTIPLES]
    settings = broadcast({n: argument(n, values[n], MULTIPLE) for n in sources}, grid)
    effects, parts = list(selection), []
    for cases in _cases(selection, chosen, settings, strength, alpha):
        multiples = cases.each(settings.stacked(*sources))
        largest = multiples.max(axis=1, keepdims=True)
        shown = cases.labels() | dict(zip(_MULTIPLES, multiples.T, strict=True))
        shown |= {"k": cases.each(settings.values["k"])} if "k" in sources else {}
        shown |= dict(zip(STRENGTH_COLUMNS, cases.sample.strengths.T, strict=True))
        k_max = cases.sample.largest_multiple(multiples / np.where(largest > 0, largest, 1.0))
        parts.append(
            {
                label: shown | _bound(cases, label, effect, multiples) | {"k_max": k_max}
                for label, effect in effects
            }
        )
    table = _joined(parts, several or settings.listed)
    if not selection.quiet:
        _warn_of_large_multiples(table)
        covariates.warn_of_noise(selection.view, j, settings.stacked(*sources).max(axis=0) > 0)
        omission.warn_of_excess(selection, j)
    return _noted(selection, table, strength)


def _bound(cases: _Cases, label: str, effect: Effect, multiples: Array) -> Columns:
    region, rows = cases.sample.times(multiples), np.arange(len(multiples))
    sign = sign_of(effect.observed)
    worst = {side: region.minimize(effect.times(side), ESTIMATE) for side in (1.0, -1.0)}
    limits = {
        side: side * cases.limits(label, effect, side, rows, multiples, optimum.point)
        for side, optimum in worst.items()
    }
    point = region.without_ties(effect, worst[sign].point)
    point = np.where(np.isinf(worst[sign].value)[:, None], region.farthest(), point)
    correlations = zip("amy", region.confounders(point[:, None]).correlations(), strict=True)
    columns = {f"rho_{block}": dot(r, r)[:, 0] for block, r in correlations} | {
        "observed": np.full(len(rows), effect.observed),
        "worst_estimate": sign * worst[sign].value,
    }
    if not cases.estimated:
        columns["worst_t"] = (
            sign * minimize_t(region, effect.times(sign), worst[sign], "auto").value
        )
    return columns | {"ci_lower": limits[1.0], "ci_upper": limits[-1.0]}


def _warn_of_large_multiples(table: pd.DataFrame) -> None:
    too_large = table[table[list(_MULTIPLES)].max(axis=1) >= table["k_max"]]
    capped = table[table["k_y"] * table["r2_y"] > 1 - table["r2_y"]]
    if len(too_large):
        row = too_large.iloc[0]
        unbounded = np.isinf(too_large["worst_estimate"]).any()
        warn(
            f"A confounder {max(row[list(_MULTIPLES)]):g} times as strong as {row['covariate']!r} "
            f"can fix the exposure or a mediator exactly, so "
            f"{'the bias is unbounded' if unbounded else 'the search stops there'}. The largest "
            f"multiple that fits is just under {row['k_max']:.4g}; the column k_max has it for "
            f"every row.",
            UnboundedWarning,
        )
    elif len(capped):
        row = capped.iloc[0]
        warn(
            f"k_y={row['k_y']:g} times {row['covariate']!r} is more than the outcome has left to "
            f"explain: the largest multiple that fits is {1 / row['r2_y'] - 1:.4g}. The bound "
            f"covers the confounders that can exist, up to a partial R² of 1 with the outcome.",
            UnboundedWarning,
        )


def breakdown(
    selection: Selection,
    j: Any,
    q: Any,
    null: Any,
    randomized: bool | None,
    strength: str,
    alpha: float,
    grid: bool = False,
) -> pd.DataFrame:
    chosen, several = covariates.choose(selection.view, j)
    settings = broadcast(bounds.target(q, null), grid)
    used = covariates.blocks_used(selection.view.is_randomized(randomized))
    if not selection.quiet:
        covariates.warn_of_noise(selection.view, j, used)
        omission.warn_of_excess(selection, j)
    effects, parts = list(selection), []
    for cases in _cases(selection, chosen, settings, strength, alpha):
        shown = cases.labels() | {name: cases.each(v) for name, v in settings.values.items()}
        part = {}
        for label, effect in effects:
            nulls = cases.each(bounds.nulls(settings, effect))
            part[label] = shown | {"observed": np.full(len(nulls), effect.observed)}
            part[label] |= _breakdown(cases, label, effect, nulls, used.astype(float))
        parts.append(part)
    return _noted(selection, _joined(parts, several or settings.listed), strength)


def _breakdown(
    cases: _Cases, label: str, effect: Effect, nulls: Array, proportions: Array
) -> Columns:
    multiples = np.zeros((2, len(nulls)))
    for sign in (1.0, -1.0):
        rows = np.flatnonzero(sign * (effect.observed - nulls) > 0)
        if len(rows):
            multiples[:, rows] = _crossings(cases, label, effect, sign, rows, nulls, proportions)
    one = cases.selection.only(label)
    multiples[estimates.holds_as_written(one, effect.observed, nulls, cases.alpha) == 0] = 0.0
    return {"k_estimate": multiples[0], "k_ci": multiples.min(axis=0)}


def _crossings(
    cases: _Cases,
    label: str,
    effect: Effect,
    sign: float,
    rows: Positions,
    nulls: Array,
    proportions: Array,
) -> list[Array]:
    """The least multiples at which the worst estimate and the limit fall to the nulls."""

    def gap(values: Array, which: Positions) -> Array:
        return (sign * values - nulls[which]) / (effect.observed - nulls[which])

    def gaps(worst_at: Callable[[Array, Positions], Optimum]) -> list[Gap]:
        def of_estimate(k: Array, some: Positions) -> Array:
            return gap(worst_at(k, some).value, rows[some])

        def of_limit(k: Array, some: Positions) -> Array:
            points = worst_at(k, some).point if cases.estimated else None
            limits = cases.limits(label, effect, sign, rows[some], np.outer(k, proportions), points)
            return gap(limits, rows[some])

        return [of_estimate, of_limit]

    # The probes end where every strength has reached 1, and more can change nothing.
    strengths = cases.sample.strengths[rows] * proportions
    strongest = np.maximum(strengths.max(axis=1, keepdims=True), 1e-14)
    weakest = np.where(strengths > 0, strengths, strongest).min(axis=1, keepdims=True)
    probes = np.hstack([np.array([0.0, 0.1, 0.4, 1.0]) / strongest, 1 / weakest])
    along = partial(WorstAlong, cases.sample.take(rows), proportions, effect.times(sign))
    # A fresh WorstAlong has no cached optimum, so it searches globally.
    quick, thorough = gaps(along().at), gaps(lambda k, some: along().at(k, some))
    # Near k_max another local minimum can overtake the one that is being followed.
    return [confirmed_crossings(*both, probes) for both in zip(quick, thorough, strict=True)]


def benchmark_towards_zero(
    selection: Selection,
    j: Any,
    k: Array,
    randomized: bool,
    alpha: float,
    strength: str = "estimated",
    k_a: Any = None,
) -> pd.DataFrame:
    """`benchmark`, with the ``limit`` that faces 0."""
    table = benchmark(selection, j, k, {"k_a": k_a}, randomized, strength, alpha)
    return table.assign(limit=table["ci_lower"].where(table["observed"] >= 0, table["ci_upper"]))
