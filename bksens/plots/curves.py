"""Worst estimates and their limits against a growing strength, and where they reach 0."""

from __future__ import annotations

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from bksens.analyses import benchmarks, bounds, covariates
from bksens.analyses.cache import AnalysisCache
from bksens.analyses.description import NamedEffect
from bksens.analyses.effects import PARTS
from bksens.analyses.settings import (
    MULTIPLE_AXIS,
    R2_AXIS,
    held_bounds,
    is_single,
    one_number,
    only_one,
)
from bksens.linalg import Array, Flags
from bksens.plots import canvas, marks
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
from bksens.plots.captions import Captions, Plot, subject
from bksens.plots.marks import axis_end, benchmark_marks, marked, on_curve
from bksens.report.labels import capital
from bksens.report.wording import listed

# Points along a curve: with an exact solver, and where each takes a search.
_POINTS, _SEARCHED_POINTS = 25, 9
_END_WITHOUT_CROSSING = 5.0
# How far past 0 the axis follows a curve, as a share of the span that they start from.
_PAST_ZERO = 0.45
_PARTS = ("worst_estimate", "limit")


@dataclass(frozen=True, kw_only=True)
class Curves(Plot):
    """``values`` is (effects, 2, strengths): the worst estimate, and the limit that faces 0.

    ``crossings`` is (effects, 2): the strengths at which those reach 0, or inf for never.
    """

    strengths: Array
    values: Array
    crossings: Array


@dataclass(frozen=True, kw_only=True)
class Robustness(Curves):
    """The strengths are bounds on partial R²."""


@dataclass(frozen=True, kw_only=True)
class Breakdown(Curves):
    """The strengths are multiples of a covariate's."""

    covariate: str
    strength: str


def _grid_to(end: float, crossings: Array, is_searched: bool) -> Array:
    """Strengths from 0, closer where curves bend most, and through each crossing."""
    steps = np.linspace(0, 1, _SEARCHED_POINTS if is_searched else _POINTS) ** 1.3
    return np.union1d(end * steps, crossings[crossings < end])


def robustness_data(
    cache: AnalysisCache,
    effects: Any,
    j: Any = None,
    benchmarks: bool = True,
    n_confounders: int | None = None,
    randomized: bool | None = None,
    given: Mapping[str, Any] | None = None,
    max_rho: float | None = None,
) -> Robustness:
    """``given`` has the bounds to hold fixed, by the names of their arguments."""
    selection, marks = cache.select(effects), None
    held = held_bounds(given or {}, cache.view.is_randomized(randomized))
    table = cache.robustness(effects, held, n_confounders)
    crossings = table[["rv_estimate", "rv_ci"]].to_numpy()
    if (j := marked(cache, effects, j, benchmarks, held)) is not None:
        growing = [name for name in bounds.BOUNDS if name not in held]
        marks = benchmark_marks(selection, j, np.ones(1), held, growing, cache.alpha)
    end = axis_end(crossings, marks, ["x"]) if max_rho is None else max_rho
    end = one_number("max_rho", end, R2_AXIS)
    strengths = _grid_to(end, crossings, bounds.is_searched(selection, held))
    rhos = bounds.bound_settings({n: held.get(n, strengths) for n in bounds.BOUNDS}, False)
    values, proven = bounds.within(
        selection, rhos.stacked(*bounds.BOUNDS), n_confounders, cache.alpha
    )
    if marks is not None:
        curves = dict(zip(selection.items, values[:, 0], strict=True))
        marks["x"] = [
            on_curve(row.x, row.worst_estimate, strengths, curves[row.effect], row.observed)
            for row in marks.itertuples()
        ]
    return Robustness(
        **subject(cache, effects),
        held=held,
        single=is_single(n_confounders),
        proven=proven and bool(table["global_optimum"].all()),
        marks=marks,
        strengths=strengths,
        values=values,
        crossings=np.where(crossings < 1, crossings, np.inf),
    )


def breakdown_data(
    cache: AnalysisCache,
    j: Any,
    effects: Any = PARTS,
    randomized: bool | None = None,
    strength: str = "estimated",
    max_k: float | None = None,
) -> Breakdown:
    selection, alpha, (chosen, _) = (
        cache.select(effects),
        cache.alpha,
        covariates.choose(cache.view, j),
    )
    only_one("j", len(chosen), "covariate")
    randomized = cache.view.is_randomized(randomized)
    held = held_bounds({}, randomized)
    end = None if max_k is None else one_number("max_k", max_k, MULTIPLE_AXIS)
    table = benchmarks.breakdown(selection, j, 1, None, randomized, strength, alpha)
    crossings = table[["k_estimate", "k_ci"]].to_numpy()
    end = end or 1.15 * crossings[np.isfinite(crossings)].max(initial=0.0) or _END_WITHOUT_CROSSING
    k = _grid_to(end, crossings, bounds.is_searched(selection, held))
    table = marks.benchmarked(selection, j, k, randomized, alpha, strength)
    values = table[["worst_estimate", "limit"]].to_numpy().reshape(len(selection), len(k), 2)
    return Breakdown(
        **subject(cache, effects),
        held=held,
        strengths=k,
        values=values.swapaxes(1, 2),
        crossings=crossings,
        covariate=chosen[0][0],
        strength=strength,
    )


def robustness(canvas: Canvas, data: Robustness) -> Axes:
    words = Captions(data, canvas.digits)
    keys, notes = (
        _draw(canvas, data, words, words.limits(), words.number.share),
        words.confounders(),
    )
    notes.insert(1, "Each partial R² is at most the value on the axis.")
    if (data.crossings <= data.strengths[-1]).any():
        notes.append("The markers on the zero line are the robustness values.")
    if data.marks is not None:
        keys.append(_benchmarks(canvas.ax, data, words))
        notes.append(
            f"A star is that confounder's worst estimate, at the common bound that does as much, "
            f"with a line to the limit of its {words.limits('estimated')}."
        )
    x_label = f"Confounders' partial R² with {words.growing()}"
    canvas.finish(Annotations(words.title(), notes + words.context(), keys, x_label, words.worst()))
    labels = _label_crossings(canvas, data, words.number.share)
    if data.marks is not None:
        for row in data.marks[_shown(data)].drop_duplicates("covariate").itertuples():
            labels.beside((row.x, row.worst_estimate), words(row.covariate))
    return canvas.ax


def breakdown(canvas: Canvas, data: Breakdown) -> Axes:
    words = Captions(data, canvas.digits)

    def written(k: float) -> str:
        return f"{words.number.multiple(k)}×"

    keys = _draw(canvas, data, words, words.limits(data.strength), written)
    notes = words.confounders() + words.multiples(data.covariate, data.strength) + words.context()
    x_label = f"Strength of one confounder, in multiples of {words(data.covariate)}"
    canvas.finish(Annotations(words.title(), notes, keys, x_label, words.worst()))
    _label_crossings(canvas, data, written)
    return canvas.ax


def _draw(
    canvas: Canvas, data: Curves, words: Captions, interval: str, written: Callable[[float], str]
) -> list[Key]:
    """Draw each estimate and the limit that faces 0. ``written`` puts a strength in words."""
    looks, ax, x = styles_for("effects", len(data.effects)), canvas.ax, data.strengths
    is_alone = len(looks) == 1
    values = data.values if is_alone else _ended(data)
    marked = [] if data.marks is None else data.marks.loc[_shown(data), "worst_estimate"]
    canvas.number_axes("xy")
    ax.set(xlim=(0, x[-1]), ylim=_value_range(values, marked))
    ax.axhline(0, color=foreground(), linewidth=0.8)
    keys: list[Key] = []
    for effect, curves, crossings, style in zip(
        data.effects, drawable(ax, values), data.crossings, looks, strict=True
    ):
        for part, y, crossing in zip(_PARTS, curves, crossings, strict=True):
            gid, is_estimate = f"{effect.label}:{part}", part != "limit"
            ax.plot(x, y, gid=gid, **style.line(is_estimate))
            if crossing <= x[-1]:
                ax.plot(crossing, 0, gid=f"{gid}:zero", **ON_TOP, **style.point(is_estimate))
        fate = "; ".join(_crossing_notes(data, effect, crossings.tolist(), written))
        if is_alone:
            ax.fill_between(x, *curves, color=style.color, alpha=0.1, linewidth=0)
            keys += [(key(), capital(fate))] * bool(fate)
        else:
            name = words.entry(effect) + f" ({fate})" * bool(fate)
            keys.append((key(**style.line(), **style.point()), name))
    style, near = PLAIN, "Nearer"
    if is_alone:
        style, near = looks[0], "Upper" if values[0, 0, 0] < 0 else "Lower"
    names = {True: "Worst estimate", False: f"{near} limit of the {interval}"}
    return [(key(**style.line(on), **style.point(on)), names[on]) for on in names] + keys


def _ended(data: Curves) -> Array:
    """Among several effects, a curve ends soon after it passes 0, or is left out if past 0."""
    signs = np.where(data.values[:, :1, :1] < 0, -1, 1)
    is_past = signs * data.values < 0
    first = np.where(is_past, data.strengths, np.inf).min(axis=2, keepdims=True)
    is_drawn = (data.strengths <= first + 0.1 * data.strengths[-1]) & (first > 0)
    return np.where(is_drawn, data.values, np.nan)


def _crossing_notes(
    data: Curves, effect: NamedEffect, crossings: list[float], written: Callable[[float], str]
) -> Iterator[str]:
    """What the markers on the zero line cannot say."""
    start = data.analysed(effect).value
    if start and data.written[effect.label].value * start <= 0:
        yield "as the model is written, the estimate is not on this side of 0"
        return
    for name, verb, crossing in zip(
        ("estimate", "interval"), ("reaches", "covers"), crossings, strict=True
    ):
        if crossing == 0:
            is_as_written = (
                name == "interval" and data.completed and data.written[effect.label].covers_zero
            )
            when = "as the model is written" if is_as_written else "from the start"
            yield f"the {name} {verb} 0 {when}"
        elif np.isinf(crossing):
            yield f"the {name} never {verb} 0"
        elif crossing > data.strengths[-1]:
            yield f"the {name} {verb} 0 at {written(crossing)}"


def _label_crossings(canvas: Canvas, data: Curves, written: Callable[[float], str]) -> LabelPlacer:
    labels, looks = LabelPlacer(canvas), styles_for("effects", len(data.effects))
    for effect, part in np.argwhere((data.crossings > 0) & (data.crossings <= data.strengths[-1])):
        x = float(data.crossings[effect, part])
        labels.beside((x, 0), written(x), color=looks[effect].color, gid="crossing")
    return labels


def _shown(data: Curves) -> Flags:
    assert data.marks is not None
    return (data.marks["x"] <= data.strengths[-1]) & np.isfinite(data.marks["worst_estimate"])


def _benchmarks(ax: Axes, data: Robustness, words: Captions) -> Key:
    """Mark each effect's worst estimate for such a confounder, with a line to its limit."""
    assert data.marks is not None
    marks, labels = data.marks, [each.label for each in data.effects]
    looks = dict(zip(labels, canvas.styles_for("effects", len(labels)), strict=True))
    star: dict[str, Any] = {"marker": "*", "markersize": 9, "linestyle": "solid", "linewidth": 1.1}
    for row in marks[_shown(data)].itertuples():
        color = looks[row.effect].color if labels[1:] else canvas.foreground()
        y, gid = (
            canvas.drawable(ax, [row.worst_estimate, row.limit]),
            f"{row.effect}:{row.covariate}",
        )
        ax.plot([row.x] * 2, y, markevery=[0], color=color, zorder=3, gid=gid, **star)
        ax.plot(row.x, y[1], marker="_", color=color)
    covariate = marks["covariate"].iloc[0] if marks["covariate"].nunique() == 1 else "the covariate"
    text = capital(words.as_strong(covariate))
    for name, rows in marks[~_shown(data)].groupby("covariate", sort=False):
        worst = ["unbounded" if np.isinf(v) else words.number(v) for v in rows["worst_estimate"]]
        text += f" ({words(name)} is off the axis, and its worst estimate is {listed(worst)})"
    return canvas.key(color=canvas.foreground(), **star), text


def _value_range(values: Array, marked: Any) -> tuple[float, float]:
    """From where the curves start, through 0, and a little way past it or to a benchmark."""
    starts, every = (np.append(each[np.isfinite(each)], 0.0) for each in (values[..., 0], values))
    reach = _PAST_ZERO * np.ptp(starts)
    low = max(every.min(), min(starts.min() - 0.3 * reach, -reach))
    high = min(every.max(), max(starts.max() + 0.3 * reach, reach))
    low, high = min([low, *marked]), max([high, *marked])
    margin = 0.09 * (high - low) or 1.0
    return low - margin, high + margin
