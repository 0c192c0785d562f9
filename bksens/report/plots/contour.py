"""Contours of the worst estimate or t over two bounds, where the result fails, and benchmarks."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.contour import ContourSet
from matplotlib.patches import Patch
from matplotlib.ticker import MaxNLocator

from bksens.findings.plots import Array, Surface
from bksens.report.numbers import statistic
from bksens.report.plots import styles
from bksens.report.plots.canvas import Canvas, Key, Words
from bksens.report.plots.lettering import tick
from bksens.report.plots.naming import Naming
from bksens.report.plots.placing import Labels

_HEIGHT = 290.0
_FAILS, _SHADE = "#D55E00", 0.13


def plot(canvas: Canvas, data: Surface) -> Axes:
    words, ends = Naming(data, canvas.digits), np.array([data.x[-1], data.y[-1]])
    marked = (
        [] if data.marks is None else [g for _, g in data.marks.groupby("covariate", sort=False)]
    )
    looks, ax = styles.styles_for("j", len(marked)), canvas.ax
    canvas.number_axes("xy")
    ax.set(xlim=(0, ends[0]), ylim=(0, ends[1]))
    values, written = (data.estimate, words.number) if data.t is None else (data.t, statistic)
    name = words.worst() if data.t is None else "Worst t (Wald)"
    thin = _contours(ax, data, values)
    if thin is None:
        keys: list[Key] = [(styles.key(), f"{name}: {written(values[0, 0])} throughout")]
    else:
        keys = [(styles.key(color=styles.GREY, linewidth=0.7, linestyle="-"), name)]
        corner = {"marker": "^", "color": styles.ink(), "markersize": 7}
        ax.plot(0, 0, **styles.ON_TOP, **corner)
        origin = (
            "With the exposure's bound alone" if data.held.get("rho_a") else "Without confounding"
        )
        keys.append((styles.key(**corner), f"{origin}: {written(values[0, 0])}"))
    keys += _failures(ax, data, words)
    shown = [_shown(points, ends) for points in marked]
    for points, is_shown, style in zip(marked, shown, looks, strict=True):
        keys.append(_mark(ax, data, points, is_shown, style, words, written))
    if any((_covers(data, points) & own).any() for points, own in zip(marked, shown, strict=True)):
        hollow = f"Hollow: that confounder's own {words.limits('estimated')} covers 0"
        keys.append((styles.key(**looks[0].point(False)), hollow))
    axes = ["rho_m"] if data.held else ["rho_a", "rho_m"], ["rho_y"]
    labels = [f"Confounders' partial R² with {words.roles(each)}" for each in axes]
    canvas.finish(Words(words.title(), _notes(words, data), keys, *labels), _HEIGHT)
    _label(Labels(canvas), thin, [points[own] for points, own in zip(marked, shown, strict=True)])
    return ax


def _contours(ax: Axes, data: Surface, values: Array) -> ContourSet | None:
    """Even steps from the start to well past 0, and then doubling ones up the steep far corner."""
    start, low, high = values[0, 0], values.min(), values.max()
    if high - low <= 1e-9 * max(abs(low), abs(high)):
        return None
    reach = max(3 * abs(start), float(np.quantile(np.abs(values - start), 0.7)))
    ends = max(low, start - reach), min(high, start + reach)
    even = np.asarray(MaxNLocator(10, steps=[1, 2, 2.5, 5, 10]).tick_values(*ends))
    last = even[np.abs(even - start).argmax()]
    levels = np.union1d(even, last * 2.0 ** np.arange(1, 4) if last * start <= 0 else [])
    # The level 0 has a line of its own.
    levels = levels[(np.abs(levels) > 1e-9 * reach) & (low < levels) & (levels < high)]
    thin = ax.contour(
        data.x, data.y, values, levels, colors=styles.GREY, linewidths=0.7, linestyles="-"
    )
    thin.set_gid("levels")
    return thin


def _sign(data: Surface) -> float:
    return -1.0 if data.analysed(data.effects[0]).value < 0 else 1.0


def _failures(ax: Axes, data: Surface, words: Naming) -> list[Key]:
    """Shade where the interval can cover 0, and draw the line where the estimate can reach it."""
    limit, estimate, interval = (
        _sign(data) * data.limit,
        _sign(data) * data.estimate,
        words.limits(),
    )
    shade = Patch(facecolor=(_FAILS, _SHADE), edgecolor=_FAILS, linewidth=1.2)
    if data.fails_as_written or limit.max() <= 0:
        ax.axhspan(0, 1, color=_FAILS, alpha=_SHADE, linewidth=0, zorder=0, gid="fails")
        why = "as the model is written" if data.fails_as_written else "throughout"
        keys: list[Key] = [(shade, f"The {interval} can cover 0 {why}")]
    elif limit.min() < 0:
        ax.contourf(
            data.x, data.y, limit, [limit.min(), 0], colors=_FAILS, alpha=_SHADE, zorder=0
        ).set_gid("fails")
        ax.contour(data.x, data.y, limit, [0], colors=_FAILS, linewidths=1.5).set_gid("limit")
        is_critical = data.t is not None and data.description.inference.interval == "wald"
        beyond = f" (t falls short of {statistic(_sign(data) * data.critical)})" * is_critical
        keys = [(shade, f"The {interval} can cover 0{beyond}")]
    else:
        keys = [(styles.key(), f"The {interval} excludes 0 throughout")]
    if estimate.min() < 0 < estimate.max():
        heavy: dict[str, Any] = {"linewidth": 2.0, "linestyle": "--"}
        ax.contour(data.x, data.y, estimate, [0], colors=[styles.ink()]).set(gid="zero", **heavy)
        keys.append((styles.key(color=styles.ink(), **heavy), "The estimate can reach 0"))
    return keys


def _shown(points: pd.DataFrame, ends: Array) -> Array:
    return (points[["x", "rho_y"]] <= ends).all(axis=1) & np.isfinite(points["worst_estimate"])


def _covers(data: Surface, points: pd.DataFrame) -> Array:
    return _sign(data) * points["limit"] <= 0


def _mark(
    ax: Axes,
    data: Surface,
    points: pd.DataFrame,
    shown: Array,
    style: styles.Style,
    words: Naming,
    written: Callable[[float], str],
) -> Key:
    covariate, inside = points["covariate"].iloc[0], points[shown]
    faces = [styles.paper() if covers else style.color for covers in _covers(data, inside)]
    look: dict[str, Any] = {
        "marker": style.marker,
        "edgecolors": style.color,
        "clip_on": False,
        "in_layout": False,
        "zorder": 4,
    }
    ax.scatter(inside["x"], inside["rho_y"], facecolors=faces, gid=f"benchmark:{covariate}", **look)
    column = "worst_estimate" if data.t is None else "worst_t"
    values = [
        f"unbounded at {k:g}×"
        if np.isinf(value)
        else f"{written(value)} at {k:g}×{'' if is_shown else ' (off the axes)'}"
        for k, value, is_shown in zip(points["k"], points[column], shown, strict=True)
    ]
    return styles.key(
        **style.point()
    ), f"One confounder like {words(covariate)}: {', '.join(values)}"


def _label(labels: Labels, thin: ContourSet | None, marked: list[pd.DataFrame]) -> None:
    """Name each benchmark's multiple, and then each contour as near the diagonal as is clear."""
    rows = [row for points in marked for row in points[["k", "x", "rho_y"]].to_numpy()]
    labels.take(labels.points([row[1:] for row in rows]), 7.0)
    for k, *place in rows:
        labels.beside(place, f"{k:g}×")
    spots = []
    for level, pieces in [] if thin is None else zip(thin.levels, thin.allsegs, strict=True):
        line = np.vstack(pieces)
        line = line[np.argsort(np.ptp(labels.points(line) / labels.size, axis=1))]
        # A label turns with its line, so it needs a square.
        found = labels.claim(labels.points(line), np.full(2, labels.extent(tick(level))[0] + 6))
        spots += [] if found is None else [tuple(line[found])]
    if thin is not None and spots:
        with mpl.rc_context({"text.usetex": False}):
            texts = thin.clabel(
                manual=spots, fmt=tick, fontsize=labels.text.size, colors=[styles.ink()]
            )
        for text in texts:
            text.set(gid="level", in_layout=False, **labels.text.properties(""))


def _notes(words: Naming, data: Surface) -> list[str]:
    notes = words.confounders()
    notes.insert(1, "Each partial R² is at most the value on its axis.")
    if data.marks is not None:
        notes.append(
            "A point at k× is the worst confounder k times as strong as the covariate. It stands "
            "at its partial R² with the outcome, on the contour of its own worst estimate."
        )
        if data.held.get("rho_a"):
            notes.append("With the exposure, it has the bound that is held.")
        unlike = ", and its t does not" * (data.t is not None)
        notes.append(f"Its interval allows for that strength being estimated{unlike}.")
    return notes + words.context()
