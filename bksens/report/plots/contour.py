"""Contours of the worst estimate or t over two bounds, with benchmark points."""

from __future__ import annotations

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from bksens.analyses.settings import MULTIPLE, R2, argument, flag, is_single, one_of
from bksens.core.effect import sign_of
from bksens.core.linalg import Array, norm
from bksens.report import answers
from bksens.report.plots import lettering, naming, options, styles
from bksens.report.plots.canvas import Canvas, Captions, Key
from bksens.report.plots.placement import Placer
from bksens.report.plots.robustness import axis_end
from bksens.report.plots.surface import Plane
from bksens.report.wording import level

if TYPE_CHECKING:
    from bksens.results import MediationResults

Grid = tuple[Array, Array, Array]

_HEIGHT_POINTS, _FARTHEST = 290.0, 0.9


def plot(
    canvas: Canvas,
    results: MediationResults,
    *,
    effect: Any = "indirect",
    statistic: str = "estimate",
    j: Any = None,
    k: Any = (1, 2, 3),
    benchmarks: bool = True,
    rho_a: Any = None,
    max_rho_m: float | None = None,
    max_rho_y: float | None = None,
    alpha: float = 0.05,
    n_confounders: int | None = None,
) -> Axes:
    study = results._study
    words = naming.Naming(study, effect)
    options.only_one("effect", len(words.selection), "effect")
    with_t = one_of("statistic", statistic, ("estimate", "t")) == "t"
    held = _exposure_bound(rho_a, study.randomized)
    plane = Plane(results, effect, with_t, held, n_confounders, alpha)
    multiples, marked = argument("k", k, MULTIPLE).values, []
    if flag("benchmarks", benchmarks) and (j is not None or study.fit.prepared.terms):
        marked = plane.benchmarks(answers.ranked(study, effect)[0] if j is None else j, multiples)
    looks = styles.styles_for("j", len(marked))
    ends = _axis_ends(plane, marked, max_rho_m, max_rho_y)
    grid = plane.values(*ends)

    ax = canvas.ax
    canvas.number_axes("xy")
    ax.set(xlim=(0, ends[0]), ylim=(0, ends[1]))
    ((_, chosen),) = words.selection
    error = np.inf if with_t else float(norm(chosen.table[0, 1:]))
    threshold = sign_of(chosen.observed) * study.fit.reference.critical(alpha) if with_t else 0.0
    written = lettering.t_value if with_t else lambda value: lettering.number(value, error)
    lines, boundary = _contours(ax, grid, threshold)
    keys = _surface_keys(plane, grid[2], bool(lines), boundary, threshold, written)
    corner = {"marker": "^", "color": styles.ink(), "markersize": 7, "linestyle": "none"}
    ax.plot(0, 0, clip_on=False, zorder=4, **corner)
    origin = "Without confounding" if not held else "With the exposure's bound alone"
    keys.append((styles.key(**corner), f"{origin}: {written(grid[2][0, 0])}"))
    for points, style in zip(marked, looks, strict=True):
        points["shown"] = np.isfinite(points["value"]) & (points[["x", "y"]] <= ends).all(axis=1)
        keys.append(_mark(ax, points, style, written))

    along_x = words.mediators + f" and with {words.exposure}" * (held is None)
    labels = [f"Bound on the confounders' partial R² with {v}" for v in (along_x, words.outcome)]
    notes = _notes(words, plane, bool(marked))
    canvas.finish(Captions(words.title(), labels[0], labels[1], keys, notes), _HEIGHT_POINTS)
    _label(canvas, lines, marked)
    return ax


def _exposure_bound(rho_a: Any, randomized: bool) -> float | None:
    if rho_a is None:
        return 0.0 if randomized else None
    if isinstance(rho_a, str):
        one_of("rho_a", rho_a, ("rho_m",))
        return None
    return options.one_number("rho_a", rho_a, R2)


def _axis_ends(
    plane: Plane, marked: list[pd.DataFrame], max_rho_m: Any, max_rho_y: Any
) -> tuple[float, float]:
    """By default the axes are equal, and reach past the robustness values and the benchmarks."""
    end = axis_end(plane.robustness_values())
    for points in marked:
        farthest = points.loc[np.isfinite(points["value"]), ["x", "y"]].to_numpy().max(axis=1)
        end = max(end, 1.1 * farthest[1.1 * farthest <= _FARTHEST].max(initial=0.0))
    x_end, y_end = (
        options.one_number(name, end if value is None else value, options.R2_AXIS)
        for name, value in (("max_rho_m", max_rho_m), ("max_rho_y", max_rho_y))
    )
    return x_end, y_end


def _contours(ax: Axes, grid: Grid, threshold: float) -> tuple[list[tuple[float, Array]], bool]:
    """Draw them. Returns each level with its longest line, and whether the threshold is crossed."""
    x, y, values = grid
    low, high = values.min(), values.max()
    if high - low <= 1e-9 * max(abs(low), abs(high)):
        return [], False
    # The far corner falls steeply, and would take most of the levels.
    steps = MaxNLocator(9, steps=[1, 2, 2.5, 5, 10]).tick_values(*np.quantile(values, [0.01, 0.99]))
    apart = np.abs(np.subtract(steps, threshold)) > 0.3 * (steps[1] - steps[0])
    levels = np.asarray(steps)[apart & np.greater(steps, low) & np.less(steps, high)]
    lines = []
    if len(levels):
        thin = ax.contour(x, y, values, levels, colors=styles.GREY, linewidths=0.7, linestyles="-")
        thin.set_gid("levels")
        for value, pieces in zip(levels, thin.allsegs, strict=True):
            lines.append((float(value), max(pieces, key=len)))
    crossed = bool(low < threshold < high)
    if crossed:
        look: dict[str, Any] = {"colors": [styles.ink()], "linewidths": 2.0, "linestyles": "--"}
        ax.contour(x, y, values, [threshold], **look).set_gid("threshold")
    return lines, crossed


def _surface_keys(
    plane: Plane, values: Array, varies: bool, crossed: bool, threshold: float, written: Any
) -> list[Key]:
    name = "worst t" if plane.with_t else "worst estimate"
    thin = styles.key(color=styles.GREY, linewidth=0.7, linestyle="-")
    if not varies and not crossed:
        return [(styles.key(), f"The {name} is {written(values[0, 0])} at all these strengths")]
    interval = f"the {level(plane.alpha)} interval"
    if crossed:
        meaning = f"The {name} is {written(threshold)}"
        meaning += f": beyond this line, {interval} can cover 0" * plane.with_t
        boundary = (styles.key(color=styles.ink(), linewidth=2.0, linestyle="--"), meaning)
    elif plane.with_t and (np.sign(threshold) * values <= abs(threshold)).all():
        boundary = (styles.key(), f"No critical line: {interval} can cover 0 throughout")
    else:
        boundary = (styles.key(), f"The {name} does not cross {written(threshold)} on these axes")
    return [(thin, f"Contours of the {name}"), boundary]


def _mark(ax: Axes, points: pd.DataFrame, style: styles.Style, written: Any) -> Key:
    covariate, shown = points["covariate"].iloc[0], points[points["shown"]]
    look = {"linestyle": "none", **style.point()}
    ax.plot(shown["x"], shown["y"], clip_on=False, zorder=4, gid=f"benchmark:{covariate}", **look)
    values = [
        f"unbounded at {k:g}×"
        if np.isinf(value)
        else f"{written(value)} at {k:g}×{'' if is_shown else ' (off the axes)'}"
        for k, value, is_shown in zip(points["k"], points["value"], points["shown"], strict=True)
    ]
    return styles.key(**look), f"One confounder like {covariate}: {', '.join(values)}"


def _label(canvas: Canvas, lines: list[tuple[float, Array]], marked: list[pd.DataFrame]) -> None:
    placer = Placer(canvas)
    shown = [points.loc[points["shown"], ["k", "x", "y"]].to_numpy() for points in marked]
    rows = np.vstack([np.empty((0, 3)), *shown])
    placer.avoid([np.zeros(2), *rows[:, 1:]])
    for row in rows:
        placer.beside(f"{row[0]:g}×", row[1:])
    for value, line in lines:
        if len(line):
            placer.along(lettering.tick(value), line)


def _notes(words: naming.Naming, plane: Plane, marked: bool) -> list[str]:
    notes = [naming.confounders(is_single(plane.n_confounders))]
    if plane.rho_a is None:
        notes.append("The exposure has the same bound as the mediators.")
    else:
        notes += words.held({"rho_a": plane.rho_a})
    if marked:
        larger = " (across, the larger of the two)" * (plane.rho_a is None)
        notes.append(
            f"A point is at the partial R² of the worst confounder that is so many times as strong "
            f"as the covariate{larger}. The contours there admit other confounders too, so they "
            f"can be worse than its value."
        )
        if plane.with_t:
            notes.append("Its t takes the covariate's strength as known.")
    return notes + words.assumptions()
