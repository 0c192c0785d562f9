"""Worst estimates and their limits against a growing strength, and where they reach 0."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bksens.analyses import bounds, covariates
from bksens.analyses.benchmarks import benchmark_towards_zero, breakdown
from bksens.analyses.cache import AnalysisCache
from bksens.analyses.effects import Selected
from bksens.analyses.settings import (
    MULTIPLE_AXIS,
    R2_AXIS,
    held_bounds,
    is_single,
    one_number,
    only_one,
)
from bksens.linalg import Array
from bksens.plots.canvas import (
    ON_TOP,
    PLAIN,
    Annotations,
    Canvas,
    Key,
    LabelPlacer,
    drawable,
    foreground,
    key,
    styles_for,
)
from bksens.plots.captions import Captions
from bksens.plots.marks import axis_end, benchmark_marks, marked, on_curve
from bksens.report.labels import capital
from bksens.report.wording import listed

# Points along a curve: with an exact solver, and where each takes a search.
_POINTS, _SEARCHED_POINTS = 25, 9
_END_WITHOUT_CROSSING = 5.0
# How far past 0 the axis follows a curve, as a share of the span that they start from.
_PAST_ZERO = 0.45
_PARTS = ("worst_estimate", "limit")


class Curves(NamedTuple):
    """``values`` is (effects, 2, strengths): the worst estimate, and the limit that faces 0.

    ``crossings`` is (effects, 2): the strengths at which those reach 0, or inf for never.
    """

    strengths: Array
    values: Array
    crossings: Array


def _grid_to(end: float, crossings: Array, is_searched: bool) -> Array:
    """Strengths from 0, closer where curves bend most, and through each crossing."""
    steps = np.linspace(0, 1, _SEARCHED_POINTS if is_searched else _POINTS) ** 1.3
    return np.union1d(end * steps, crossings[crossings < end])


def plot_robustness(
    canvas: Canvas,
    cache: AnalysisCache,
    effects: Any,
    j: Any = None,
    benchmarks: bool = True,
    n_confounders: int | None = None,
    randomized: bool | None = None,
    given: Mapping[str, Any] | None = None,
    max_rho: float | None = None,
) -> Axes:
    """``given`` has the bounds to hold fixed, by the names of their arguments."""
    cache.warn(effects, j, randomized)
    selection, marks, names = cache.select(effects), None, bounds.bound_names(cache.view)
    held = held_bounds(given or {}, cache.view.is_randomized(randomized))
    table = cache.robustness(effects, held, n_confounders)
    crossings = table[["rv_estimate", "rv_ci"]].to_numpy()
    if (j := marked(cache, effects, j, benchmarks, held)) is not None:
        growing = [name for name in names if name not in held]
        marks = benchmark_marks(selection, j, np.ones(1), held, growing, cache.alpha)
    end = one_number(
        "max_rho", axis_end(crossings, marks, ["x"]) if max_rho is None else max_rho, R2_AXIS
    )
    x = _grid_to(end, crossings, bounds.is_searched(selection, held))
    rhos = bounds.bound_settings({name: held.get(name, x) for name in names}, False)
    values, proven = bounds.within(selection, rhos.stacked(*names), n_confounders, cache.alpha)
    curves = Curves(x, values, np.where(crossings < 1, crossings, np.inf))
    if marks is not None:
        by_effect = dict(zip(selection.items, values[:, 0], strict=True))
        marks["x"] = [
            on_curve(row.x, row.worst_estimate, x, by_effect[row.effect], row.observed)
            for row in marks.itertuples()
        ]
        marks["shown"] = (marks["x"] <= end) & np.isfinite(marks["worst_estimate"])

    words = Captions(cache, effects, canvas.digits, held)
    in_view = [] if marks is None else marks.loc[marks["shown"], "worst_estimate"]
    keys = _draw(canvas, curves, words, words.limits(), words.number.share, in_view)
    notes = words.confounders(is_single(n_confounders), np.append(proven, table["global_optimum"]))
    notes.insert(1, "Each partial R² is at most the value on the axis.")
    if (curves.crossings <= end).any():
        notes.append("The markers on the zero line are the robustness values.")
    if marks is not None:
        keys.append(_benchmarks(canvas.ax, marks, words))
        notes.append(
            f"A star is that confounder's worst estimate, at the common bound that does as much, "
            f"with a line to the limit of its {words.limits('estimated')}."
        )
    notes += words.no_benchmark(j) if benchmarks else []
    x_label = f"Confounders' partial R² with {words.growing()}"
    canvas.finish(Annotations(words.title(), notes + words.context(), keys, x_label, words.worst()))
    labels = _label_crossings(canvas, curves, words.number.share)
    if marks is not None:
        for row in marks[marks["shown"]].drop_duplicates("covariate").itertuples():
            labels.beside((row.x, row.worst_estimate), words(row.covariate))
    return canvas.ax


def plot_breakdown(
    canvas: Canvas,
    cache: AnalysisCache,
    effects: Any,
    j: Any,
    randomized: bool | None,
    strength: str,
    max_k: float | None,
) -> Axes:
    cache.warn(effects, j, randomized)
    selection, (chosen, _) = cache.select(effects), covariates.choose(cache.view, j)
    only_one("j", len(chosen), "covariate")
    covariate, randomized = chosen[0][0], cache.view.is_randomized(randomized)
    held = held_bounds({}, randomized)
    end = None if max_k is None else one_number("max_k", max_k, MULTIPLE_AXIS)
    table = breakdown(selection, j, 1, None, randomized, strength, cache.alpha)
    crossings = table[["k_estimate", "k_ci"]].to_numpy()
    end = end or 1.15 * crossings[np.isfinite(crossings)].max(initial=0.0) or _END_WITHOUT_CROSSING
    k = _grid_to(end, crossings, bounds.is_searched(selection, held))
    table = benchmark_towards_zero(selection, j, k, randomized, cache.alpha, strength)
    values = table[["worst_estimate", "limit"]].to_numpy().reshape(len(selection), len(k), 2)
    curves = Curves(k, values.swapaxes(1, 2), crossings)

    words = Captions(cache, effects, canvas.digits, held)

    def written(multiple: float) -> str:
        return f"{words.number.multiple(multiple)}×"

    keys = _draw(canvas, curves, words, words.limits(strength), written, [])
    notes = words.confounders() + words.multiples(covariate, strength) + words.context()
    x_label = f"Strength of one confounder, in multiples of {words(covariate)}"
    canvas.finish(Annotations(words.title(), notes, keys, x_label, words.worst()))
    _label_crossings(canvas, curves, written)
    return canvas.ax


def _draw(
    canvas: Canvas,
    curves: Curves,
    words: Captions,
    interval: str,
    written: Callable[[float], str],
    marked: Any,
) -> list[Key]:
    """Draw each estimate and the limit that faces 0. ``written`` puts a strength in words."""
    looks, ax, x = styles_for("effects", len(words.effects)), canvas.ax, curves.strengths
    is_alone = len(looks) == 1
    values = curves.values if is_alone else _ended(curves)

    canvas.number_axes("xy")
    ax.set(xlim=(0, x[-1]), ylim=_value_range(values, marked))
    ax.axhline(0, color=foreground(), linewidth=0.8)
    keys: list[Key] = []
    for effect, pair, crossings, style in zip(
        words.effects, drawable(ax, values), curves.crossings, looks, strict=True
    ):
        for part, y, crossing in zip(_PARTS, pair, crossings, strict=True):
            gid, is_estimate = f"{effect.label}:{part}", part != "limit"
            ax.plot(x, y, gid=gid, **style.line(is_estimate))
            if crossing <= x[-1]:
                ax.plot(crossing, 0, gid=f"{gid}:zero", **ON_TOP, **style.point(is_estimate))
        fate = "; ".join(_crossing_notes(words, x[-1], effect, crossings.tolist(), written))
        if is_alone:
            ax.fill_between(x, *pair, color=style.color, alpha=0.1, linewidth=0)
            if fate:
                keys.append((key(), capital(fate)))
        else:
            name = words.entry(effect) + (f" ({fate})" if fate else "")
            keys.append((key(**style.line(), **style.point()), name))
    style, near = PLAIN, "Nearer"
    if is_alone:
        style, near = looks[0], "Upper" if values[0, 0, 0] < 0 else "Lower"
    names = {True: "Worst estimate", False: f"{near} limit of the {interval}"}
    return [(key(**style.line(on), **style.point(on)), names[on]) for on in names] + keys


def _ended(curves: Curves) -> Array:
    """Among several effects, a curve ends soon after it passes 0, or is left out if past 0."""
    signs = np.where(curves.values[:, :1, :1] < 0, -1, 1)
    is_past = signs * curves.values < 0
    first = np.where(is_past, curves.strengths, np.inf).min(axis=2, keepdims=True)
    is_drawn = (curves.strengths <= first + 0.1 * curves.strengths[-1]) & (first > 0)
    return np.where(is_drawn, curves.values, np.nan)


def _crossing_notes(
    words: Captions,
    end: float,
    effect: Selected,
    crossings: list[float],
    written: Callable[[float], str],
) -> Iterator[str]:
    """What the markers on the zero line cannot say."""
    start = words.analysed(effect).value
    if start and words.written[effect.label].value * start <= 0:
        yield "as the model is written, the estimate is not on this side of 0"
        return
    for name, verb, crossing in zip(
        ("estimate", "interval"), ("reaches", "covers"), crossings, strict=True
    ):
        if crossing == 0:
            is_as_written = (
                name == "interval" and words.completed and words.written[effect.label].covers_zero
            )
            when = "as the model is written" if is_as_written else "from the start"
            yield f"the {name} {verb} 0 {when}"
        elif np.isinf(crossing):
            yield f"the {name} never {verb} 0"
        elif crossing > end:
            yield f"the {name} {verb} 0 at {written(crossing)}"


def _label_crossings(
    canvas: Canvas, curves: Curves, written: Callable[[float], str]
) -> LabelPlacer:
    labels, looks = LabelPlacer(canvas), styles_for("effects", len(curves.values))
    for effect, part in np.argwhere(
        (curves.crossings > 0) & (curves.crossings <= curves.strengths[-1])
    ):
        x = float(curves.crossings[effect, part])
        labels.beside((x, 0), written(x), color=looks[effect].color, gid="crossing")
    return labels


def _benchmarks(ax: Axes, marks: pd.DataFrame, words: Captions) -> Key:
    """Mark each effect's worst estimate for such a confounder, with a line to its limit."""
    labels = [each.label for each in words.effects]
    looks = dict(zip(labels, styles_for("effects", len(labels)), strict=True))
    star: dict[str, Any] = {"marker": "*", "markersize": 9, "linestyle": "solid", "linewidth": 1.1}
    for row in marks[marks["shown"]].itertuples():
        color = looks[row.effect].color if labels[1:] else foreground()
        y, gid = (
            drawable(ax, [row.worst_estimate, row.limit]),
            f"{row.effect}:{row.covariate}",
        )
        ax.plot([row.x] * 2, y, markevery=[0], color=color, zorder=3, gid=gid, **star)
        ax.plot(row.x, y[1], marker="_", color=color)
    covariate = marks["covariate"].iloc[0] if marks["covariate"].nunique() == 1 else "the covariate"
    text = capital(words.as_strong(covariate))
    for name, rows in marks[~marks["shown"]].groupby("covariate", sort=False):
        worst = ["unbounded" if np.isinf(v) else words.number(v) for v in rows["worst_estimate"]]
        text += f" ({words(name)} is off the axis, and its worst estimate is {listed(worst)})"
    return key(color=foreground(), **star), text


def _value_range(values: Array, marked: Any) -> tuple[float, float]:
    """From where the curves start, through 0, and a little way past it or to a benchmark."""
    starts, every = (np.append(each[np.isfinite(each)], 0.0) for each in (values[..., 0], values))
    reach = _PAST_ZERO * np.ptp(starts)
    low = max(every.min(), min(starts.min() - 0.3 * reach, -reach))
    high = min(every.max(), max(starts.max() + 0.3 * reach, reach))
    low, high = min([low, *marked]), max([high, *marked])
    margin = 0.09 * (high - low) or 1.0
    return low - margin, high + margin
