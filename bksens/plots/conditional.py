"""Effects along a moderator, with their worst cases and their Johnson–Neyman regions."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch

from bksens.analyses import bounds, covariates, view
from bksens.analyses.benchmarks import benchmark_towards_zero
from bksens.analyses.cache import AnalysisCache
from bksens.analyses.effects import Selection, select
from bksens.analyses.estimates import estimates_table
from bksens.analyses.settings import (
    MULTIPLE,
    NUMBER,
    argument,
    held_bounds,
    is_single,
    one_number,
    only_one,
)
from bksens.arguments import one_of
from bksens.design.scenarios import Moderator
from bksens.errors import BksensError
from bksens.linalg import Array
from bksens.plots.canvas import (
    ON_TOP,
    PLAIN,
    WIDTH,
    Annotations,
    Canvas,
    Key,
    Style,
    drawable,
    foreground,
    key,
    styles_for,
)
from bksens.plots.captions import Captions
from bksens.plots.marks import marked
from bksens.report.wording import Decimals, listed, setting

# For each effect: where its interval excludes 0, and then where its worst case does.
Ranges = list[list[list[tuple[float, float]]]]
WorstOf = Callable[[Selection], pd.DataFrame]
# Points along the moderator: with an exact solver, and where each takes a search.
_POINTS, _SEARCHED_POINTS = 15, 7
_MOST_LEVELS = 20
# The ends of the regions that exclude 0 are found to this share of the range.
_TOLERANCE, _MOST_REFINEMENTS = 1e-4, 14
_WORST_COLUMNS = {
    "observed": "observed",
    "worst_estimate": "worst_estimate",
    "ci_lower": "worst_lower",
    "ci_upper": "worst_upper",
}
# The height of each strip that shows where an interval excludes 0, as a share of the values' span.
_STRIP, _SHADE = 0.04, 0.2
_WORST: dict[str, Any] = {"linestyle": (0, (4, 2)), "linewidth": 1.3}


def plot_conditional(
    canvas: Canvas,
    cache: AnalysisCache,
    w: Any,
    values: Any = None,
    effects: Any = "indirect",
    j: Any = None,
    k: Any = 1,
    benchmarks: bool = True,
    given: Mapping[str, Any] | None = None,
    n_confounders: int | None = None,
    randomized: bool | None = None,
    strength: str = "estimated",
) -> Axes:
    view, alpha, given = cache.view, cache.alpha, given or {}
    moderator, k, covariate = view.scenarios.moderator(w), one_number("k", k, MULTIPLE), None
    held, single = held_bounds(given, view.is_randomized(randomized)), is_single(n_confounders)
    one_of("strength", strength, ("estimated", "fixed"))
    if moderator.name in dict(view.changes):
        raise BksensError(
            f"These effects are already changes along {moderator.name!r}. Call plot_conditional() "
            f"on the results that they came from."
        )
    worst_of: WorstOf | None = None

    if any(value is not None for value in given.values()):
        _check_bounds(held, j, k)
        rhos = {name: held[name] for name in bounds.BOUNDS}
        worst_of = partial(
            bounds.worst_case_table, rhos=rhos, n_confounders=n_confounders, alpha=alpha
        )
    elif (against := marked(cache, effects, j, benchmarks, held)) is not None:
        chosen, _ = covariates.choose(view, against)
        only_one("j", len(chosen), "covariate")
        covariate, single = chosen[0][0], True
        worst_of = partial(
            benchmark_towards_zero,
            j=against,
            k=np.array([k]),
            randomized=bool(held),
            alpha=alpha,
            strength=strength,
        )

    if worst_of is not None:
        cache.warn(effects, j, randomized)
    tabulate = partial(_tables, cache, w, effects, worst_of)
    if moderator.levels:
        tables, ranges = tabulate(_levels(cache, w, values)), []
    else:
        ends = _ends((moderator.low, moderator.high) if values is None else values)
        is_slow = worst_of is not None and bounds.is_searched(cache.select(effects), held)
        even = np.linspace(*ends, _SEARCHED_POINTS if is_slow else _POINTS)
        # A skewed moderator has most of its data, and often the curves' bend, in a small stretch.
        tables = _refined(tabulate, np.union1d(even, np.clip(moderator.quantiles, *ends)))

        ranges = [[_ranges(each.index.to_numpy(), m) for m in _margins(each)] for each in tables]

    words, strength = (
        Captions(cache, effects, canvas.digits, held),
        strength if covariate else "fixed",
    )
    names, notes = [f"Estimate and {words.limits()}"], []
    if not moderator.levels:
        notes.append("The intervals are pointwise.")
        if any(ends[0] <= each <= ends[1] for each in moderator.quantiles):
            notes.append("Triangles on the axis mark the 16th, 50th and 84th percentiles.")
    if worst_of is not None:
        worst = "Worst estimate and" if moderator.levels else "Worst"
        under = f"with {words.as_strong(covariate, k)}" if covariate else "within the bounds"
        model = " (completed model)" if words.completed else ""
        names += [f"{worst} {words.limits(strength)} {under}{model}", "Worst estimate"]
        notes += words.confounders(single, np.hstack([each["proven"] for each in tables]))
        notes += words.multiples(covariate, strength) if covariate else []
        notes += _notes_on_worst(tables, words)
    elif benchmarks:
        notes += words.no_benchmark(j)
    notes += words.values(but=moderator.name) + words.assumptions()
    return _draw(canvas, words, moderator, tables, ranges, names, notes)


def _check_bounds(held: Mapping[str, float], j: Any, k: float) -> None:
    if j is not None or k != 1:
        raise BksensError(
            "A benchmark (j and k) and bounds (rho_a, rho_m and rho_y) both set the worst case. "
            "Give one of the two."
        )
    if missing := [name for name in bounds.BOUNDS if name not in held]:
        raise BksensError(
            f"A worst case needs all three bounds. Give {' and '.join(missing)} too, with 0 for "
            f"no confounding."
        )


def _levels(cache: AnalysisCache, w: Any, values: Any) -> list[Any]:
    levels = view.probing_values(cache.view, w, values)
    if len(levels) > _MOST_LEVELS:
        raise BksensError(
            f"{w!r} has {len(levels)} levels to show, and one plot can hold {_MOST_LEVELS}. Choose "
            f"some with values, or use conditional_effects() for a table."
        )
    return levels


def _ends(values: Any) -> tuple[float, float]:
    numbers = argument("values", values, NUMBER).values
    if np.ptp(numbers) == 0:
        raise BksensError("values sets the range of the moderator. Give its two different ends.")
    return numbers.min(), numbers.max()


def _tables(
    cache: AnalysisCache, w: Any, effects: Any, worst_of: WorstOf | None, points: Sequence[Any]
) -> list[pd.DataFrame]:
    """A table for each effect. All the values go in one selection, to share a benchmark's draws."""
    there = (select(view.view_at(cache.view, {w: x}, None, None), effects) for x in points)
    items = [item for selection in there for item in selection.items.values()]
    selection = Selection(cache.view, {str(i): item for i, item in enumerate(items)}, quiet=True)
    table = estimates_table(selection, cache.alpha)[["estimate", "ci_lower", "ci_upper"]]
    table = table.assign(proven=True)
    if worst_of is not None:
        worst = worst_of(selection).set_axis(table.index)
        table = table.join(worst[list(_WORST_COLUMNS)].rename(columns=_WORST_COLUMNS))
        table["proven"] = worst.get("global_optimum", True)
    count = len(items) // len(points)
    return [table.iloc[i::count].set_axis(pd.Index(points)) for i in range(count)]


def _margins(table: pd.DataFrame) -> list[Array]:
    """(2, values) for the interval and for its worst case: how far it lies above 0, and below.

    What fails as written also fails in the worst case, whatever the completed model says.
    """
    margins = [(table[["ci_lower", "ci_upper"]].to_numpy() * [1, -1]).T]
    if "worst_lower" in table:
        own = (table[["worst_lower", "worst_upper"]].to_numpy() * [1, -1]).T
        margins.append(np.minimum(own, margins[0]))
    return margins


def _crossings(x: Array, margin: Array) -> tuple[Array, Array]:
    """Where a margin changes sign, by linear interpolation, and the middle of each such step."""
    at = np.flatnonzero((margin[:-1] > 0) != (margin[1:] > 0))
    left, right, step = margin[at], margin[at + 1], np.diff(x)[at]
    share = np.full(len(at), 0.5)
    np.divide(left, left - right, out=share, where=np.isfinite(left - right))
    return x[at] + share * step, x[at] + step / 2


def _refined(tabulate: Callable[[Any], list[pd.DataFrame]], grid: Array) -> list[pd.DataFrame]:
    """The tables on a grid, and on further points that close in on each limit's crossing of 0.

    Adding the middles too makes sure of that where a limit is far from straight.
    """
    tables, before = tabulate(grid.tolist()), np.empty(0)
    tolerance = _TOLERANCE * np.ptp(grid)
    for _ in range(_MOST_REFINEMENTS):
        x = tables[0].index.to_numpy()
        sides = [side for table in tables for margin in _margins(table) for side in margin]
        roots, middles = np.hstack([_crossings(x, side) for side in sides])
        is_moving = np.abs(roots[:, None] - before).min(axis=1, initial=np.inf) > tolerance
        if not (more := np.setdiff1d([roots[is_moving], middles[is_moving]], x).tolist()):
            break
        pairs, before = zip(tables, tabulate(more), strict=True), roots
        tables = [pd.concat(pair).sort_index() for pair in pairs]
    return tables


def _ranges(x: Array, margins: Array) -> list[tuple[float, float]]:
    ranges = []
    for side in margins:
        ends = [*x[:1][side[:1] > 0], *_crossings(x, side)[0], *x[-1:][side[-1:] > 0]]
        ranges += list(zip(ends[::2], ends[1::2], strict=True))
    return sorted(ranges)


def _draw(
    canvas: Canvas,
    words: Captions,
    moderator: Moderator,
    tables: list[pd.DataFrame],
    ranges: Ranges,
    names: list[str],
    notes: list[str],
) -> Axes:
    """``names`` are the legend's entries for the estimate and for any worst case."""
    looks, ax = styles_for("effects", len(words.effects)), canvas.ax
    canvas.number_axes("y" if moderator.levels else "xy")
    values = np.concatenate([[0.0], *(t.drop(columns="proven").to_numpy().ravel() for t in tables)])
    low, high = values[np.isfinite(values)].min(), values[np.isfinite(values)].max()
    step, n_strips = _STRIP * (high - low) or _STRIP, sum(bool(own) for e in ranges for own in e)
    ax.set_ylim(low - step * (n_strips + 2), high + step)
    ax.axhline(0, color=foreground(), linewidth=0.8)
    style = looks[0] if len(looks) == 1 else PLAIN
    if moderator.levels:
        samples, strips = _at_levels(canvas, words, tables, style), []
    else:
        samples = _along(ax, words, tables, moderator.quantiles, style)
        strips = _strips(ax, words, ranges, low - step, step)
    keys: list[Key] = list(zip(samples, names, strict=False))
    for effect, own in zip(words.effects, looks, strict=True) if looks[1:] else ():
        keys.append((key(**(own.point() if moderator.levels else own.line())), words.entry(effect)))
    name = words(moderator.name)
    title = f"{words.title()}, by {name}"
    return canvas.finish(Annotations(title, notes, keys + strips, name, words.quantity()), 240)


def _along(
    ax: Axes, words: Captions, tables: list[pd.DataFrame], quantiles: Sequence[float], sample: Style
) -> list[Any]:
    """Draw curves, and return the legend's samples for the estimate and for the worst case."""
    x = tables[0].index.to_numpy()
    ax.set_xlim(x[0], x[-1])
    looks = styles_for("effects", len(words.effects))
    for effect, table, style in zip(words.effects, tables, looks, strict=True):
        ax.plot(x, table["estimate"], gid=f"{effect.label}:estimate", **style.line())
        band: dict[str, Any] = {"color": style.color, "alpha": _SHADE, "linewidth": 0}
        ax.fill_between(
            x, table["ci_lower"], table["ci_upper"], gid=f"{effect.label}:interval", **band
        )
        if "worst_estimate" not in table:
            continue
        for column in ("worst_lower", "worst_upper"):
            y = drawable(ax, table[column])
            ax.plot(x, y, gid=f"{effect.label}:{column}", **style.line(False))
        if len(looks) == 1:
            # The worst estimate is the one nearer 0, so it jumps where the estimate changes sign.
            jumps = np.flatnonzero(np.diff(table["observed"] < 0)) + 1
            y = drawable(ax, table["worst_estimate"])
            line = np.insert([x, y], jumps, np.nan, axis=1)
            ax.plot(*line, color=style.color, gid=f"{effect.label}:worst_estimate", **_WORST)
    inside = [each for each in quantiles if x[0] <= each <= x[-1]]
    place: dict[str, Any] = {"transform": ax.get_xaxis_transform(), "marker": "^", "markersize": 4}
    ax.plot(inside, np.zeros(len(inside)), color=foreground(), **place, **ON_TOP)
    shaded = Patch(color=sample.color, alpha=_SHADE, linewidth=0), key(**sample.line())
    worst = [key(color=sample.color, **_WORST)] if len(looks) == 1 else []
    return [shaded, key(**sample.line(False)), *worst]


def _strips(ax: Axes, words: Captions, every: Ranges, top: float, step: float) -> list[Key]:
    """A heavy strip where each interval excludes 0, and a thin one for its worst case."""
    keys: list[Key] = []
    looks = styles_for("effects", len(words.effects))
    for effect, ranges, style in zip(words.effects, every, looks, strict=True):
        for own, name, width in zip(
            ranges, ("interval", "worst interval"), (5.0, 2.0), strict=False
        ):
            if name != "interval" and not ranges[0]:
                continue
            top -= step * bool(own)
            look: dict[str, Any] = {"color": style.color, "linewidth": width}
            ax.hlines(
                [top] * len(own),
                *np.reshape(own, (-1, 2)).T,
                gid=f"{effect.label}:{name}:excludes",
                **look,
            )
            subject = f"{words.entry(effect)}: the" if looks[1:] else "The"
            text = f"{subject} {name} {_excludes(own, ax.get_xlim(), words.number.digits)}"
            keys.append(
                (
                    key(linestyle="solid" if own else "none", solid_capstyle="butt", **look),
                    text,
                )
            )
    return keys


def _excludes(ranges: list[tuple[float, float]], grid: tuple[float, ...], digits: int) -> str:
    first, last = grid[0], grid[-1]
    number = Decimals(digits, max(digits - 1 - math.floor(math.log10(last - first)), 0))
    parts = []
    for start, end in ranges:
        if start == first:
            parts.append("throughout" if end == last else f"below {number(end)}")
        else:
            parts.append(
                f"above {number(start)}"
                if end == last
                else f"from {number(start)} to {number(end)}"
            )
    return f"excludes 0 {listed(parts)}" if parts else "covers 0 throughout"


def _at_levels(
    canvas: Canvas, words: Captions, tables: list[pd.DataFrame], sample: Style
) -> list[Any]:
    """Draw each interval with its worst case beside it, and return the legend's samples."""
    ax, count, text = canvas.ax, len(tables[0]), canvas.small
    room = 0.8 * (WIDTH if canvas.grows else canvas.room()[0]) / count
    names = [text.wrap(setting(value), room) for value in tables[0].index.tolist()]
    ax.set_xticks(range(count), names, **text.properties("".join(names)))
    ax.set_xlim(-0.5, count - 0.5)
    looks = styles_for("effects", len(words.effects))
    pitch = min(0.7 / len(looks), 0.1 * count)
    for place, (effect, table, style) in enumerate(zip(words.effects, tables, looks, strict=True)):
        x = np.arange(count) + pitch * (place - (len(looks) - 1) / 2)
        has_worst = "worst_estimate" in table
        _intervals(
            ax,
            x - 0.18 * pitch * has_worst,
            table[["estimate", "ci_lower", "ci_upper"]],
            style,
            effect.label,
        )
        if has_worst:
            _intervals(
                ax,
                x + 0.18 * pitch,
                table[["worst_estimate", "worst_lower", "worst_upper"]],
                style,
                effect.label,
            )
    return [key(**sample.line(heavy), **sample.point(heavy)) for heavy in (True, False)]


def _intervals(ax: Axes, x: Array, table: pd.DataFrame, style: Style, label: str) -> None:
    (centre, *limits), name = drawable(ax, table.to_numpy().T), table.columns[0]
    heavy = name == "estimate"
    ax.vlines(
        x, *limits, color=style.color, linewidth=2.0 if heavy else 0.9, gid=f"{label}:{name}:limits"
    )
    ax.plot(x, centre, linestyle="none", gid=f"{label}:{name}", **style.point(heavy))


def _notes_on_worst(tables: list[pd.DataFrame], words: Captions) -> Iterator[str]:
    if any(np.isinf(each[["worst_lower", "worst_upper"]].to_numpy()).any() for each in tables):
        yield "Where a worst limit leaves the plot, it is unbounded."
    if words.completed:
        yield (
            "The worst case is that of the completed model, which adds the terms that a "
            "regression leaves out. It counts as excluding 0 only where the model as written "
            "does too."
        )
