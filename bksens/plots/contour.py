"""Contours of the worst estimate or t over two bounds, where the result fails, and benchmarks."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import matplotlib as mpl
import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.contour import ContourSet
from matplotlib.patches import Patch
from matplotlib.ticker import FixedLocator, FuncFormatter, MaxNLocator

from bksens.analyses import bounds, estimates
from bksens.analyses.cache import AnalysisCache
from bksens.analyses.effects import Selection
from bksens.analyses.settings import (
    MULTIPLE,
    R2_AXIS,
    argument,
    held_bounds,
    is_single,
    one_number,
    only_one,
)
from bksens.analyses.view import View
from bksens.arguments import one_of
from bksens.linalg import Array, Flags
from bksens.plots.canvas import (
    GREY,
    ON_TOP,
    Annotations,
    Canvas,
    Key,
    LabelPlacer,
    Style,
    background,
    foreground,
    key,
    styles_for,
)
from bksens.plots.captions import Captions
from bksens.plots.lettering import tick
from bksens.plots.marks import axis_end, benchmark_marks, marked, on_curve
from bksens.report.wording import statistic

# The bounds along each axis at which to solve, and at which to draw. Each solution is slow with
# many mediators and a confounded exposure, and slower still where it takes a search.
_FINE, _WIDE, _SEARCHED = (13, 73), (8, 33), (6, 73)
_MANY_MEDIATORS = 12
_HEIGHT = 290.0
# The default multiples may stretch the axes by this factor. Beyond it, the legend has their values.
_STRETCH = 1.3
# If the interval fails within this share of an even axis, nearly all of the plot is shaded.
_CRAMPED = 0.3
_FAILS, _SHADE = "#D55E00", 0.13


class Surface(NamedTuple):
    """One effect's worst case over the bounds on the mediators (x) and on the outcome (y).

    ``estimate``, ``limit`` (the one that faces 0) and ``t`` are (y, x).
    """

    x: Array
    y: Array
    estimate: Array
    limit: Array
    t: Array | None = None


def plot_contour(
    canvas: Canvas,
    cache: AnalysisCache,
    effect: Any,
    statistic: str = "estimate",
    j: Any = None,
    k: Any = (1, 2, 3),
    benchmarks: bool = True,
    rho_a: Any = None,
    ends: tuple[Any, Any] = (None, None),
    n_confounders: int | None = None,
) -> Axes:
    """Unless it is held, the bound on the exposure equals that on the mediators."""
    cache.warn(effect, j)
    selection, alpha, marks = cache.select(effect), cache.alpha, None
    has_mediators = bool(cache.view.names.mediators)
    across = "rho_m" if has_mediators else "rho_a"
    only_one(
        "effect" if has_mediators else "contrast", len(selection), "effect", list(selection.items)
    )
    with_t = one_of("statistic", statistic, ("estimate", "t")) == "t"
    is_tied = isinstance(rho_a, str) and one_of("rho_a", rho_a, ("rho_m",))
    held = {} if is_tied else held_bounds({"rho_a": rho_a}, cache.view.randomized)
    multiples = argument("k", k, MULTIPLE).values
    if (j := marked(cache, effect, j, benchmarks, held)) is not None:
        marks = benchmark_marks(
            selection, j, multiples, held, _across(cache.view, held), alpha, with_t
        )
    table = cache.robustness(effect, held, n_confounders)
    crossings = table[["rv_estimate", "rv_ci"]].to_numpy()
    end = axis_end(
        crossings, marks, ["x", "rho_y"], _STRETCH if multiples.tolist() == [1, 2, 3] else np.inf
    )
    is_root_scale = ends == (None, None) and 0 < table["rv_ci"].item() < _CRAMPED * end
    given = zip((f"max_{across}", "max_rho_y"), ends, strict=True)
    last = [one_number(name, end if value is None else value, R2_AXIS) for name, value in given]

    surface, proven = _solved(selection, held, last, n_confounders, alpha, with_t)
    if marks is not None:
        rows = np.array([np.interp(marks["rho_y"], surface.y, at) for at in surface.estimate.T]).T
        marks["x"] = [
            on_curve(mark.x, mark.worst_estimate, surface.x, row, mark.observed)
            for mark, row in zip(marks.itertuples(), rows, strict=True)
        ]
    holds = estimates.holds_as_written(selection, table["observed"].item(), np.zeros(1), alpha)
    words = Captions(cache, effect, canvas.digits, held)
    notes = words.confounders(is_single(n_confounders), proven)
    notes.insert(1, "Each partial R² is at most the value on its axis.")
    if is_root_scale:
        notes.insert(2, "The axes have a square-root scale.")
    notes += [] if marks is None else _notes_on_marks(words, with_t)
    notes += words.no_benchmark(j) if benchmarks else []
    notes += words.context()
    return _draw(canvas, surface, words, marks, notes, not holds[1, 0], is_root_scale)


def _across(view: View, held: Mapping[str, float]) -> list[str]:
    """The bounds that grow along the horizontal axis."""
    return [name for name in bounds.bound_names(view)[:-1] if name not in held]


def _solved(
    selection: Selection,
    held: Mapping[str, float],
    ends: list[float],
    n_confounders: int | None,
    alpha: float,
    with_t: bool,
) -> tuple[Surface, Flags]:
    """Solve on a coarse grid, and interpolate to a fine one. Also which points are proven."""

    def solve(x: Array, y: Array) -> tuple[Array, Flags]:
        across = (held.get(name, x) for name in bounds.bound_names(selection.view)[:-1])
        rhos = np.column_stack(np.broadcast_arrays(*across, y))
        (values,), proven = bounds.within(selection, rhos, n_confounders, alpha, with_t)
        return values, proven

    is_searched = bounds.is_searched(selection, held)
    is_wide = len(selection.view.mediator_columns) > _MANY_MEDIATORS and held.get("rho_a") != 0
    counts = _SEARCHED if is_searched else _WIDE if is_wide else _FINE
    solved, drawn = ([_steps(each, count) for each in ends] for count in counts)
    values, proven = solve(*(each.ravel() for each in np.meshgrid(*solved)))
    values = _interpolated(values.reshape(-1, counts[0], counts[0]), solved, drawn)
    # Splines round off a worst case's corners, so solve again wherever it passes through 0.
    is_exact = np.zeros(values.shape[1:], bool)
    while not is_searched and (todo := _beside_zero(values[:2]) & ~is_exact).any():
        values[:, todo], is_proven = solve(*(each[todo] for each in np.meshgrid(*drawn)))
        proven, is_exact = np.append(proven, is_proven), is_exact | todo
    return Surface(*drawn, *values), proven


def _steps(end: float, count: int) -> Array:
    """Bounds from 0, closer near 0 and near 1, where the bias changes fastest."""
    steps = np.tanh(np.linspace(0, _straightened(end), count)) ** 2
    return np.append(steps[:-1], end)


def _straightened(rho: Any) -> Any:
    """Fisher's z of the partial correlation, in which the bias is smooth."""
    return np.arctanh(np.sqrt(rho))


def _beside_zero(values: Array) -> Array:
    """(y, x): where one of some surfaces changes sign on the way to a neighbouring point."""
    beside = np.zeros(values.shape[1:], bool)
    up, across = (np.diff(values > 0, axis=axis).any(axis=0) for axis in (1, 2))
    for ends in (slice(1, None), slice(-1)):
        beside[ends] |= up
        beside[:, ends] |= across
    return beside


def _interpolated(values: Array, solved: list[Array], drawn: list[Array]) -> Array:
    """Cubic splines through (·, y, x) values, along each axis in turn."""
    from scipy.interpolate import CubicSpline

    for axis, known, wanted in zip((2, 1), solved, drawn, strict=True):
        values = CubicSpline(_straightened(known), values, axis=axis)(_straightened(wanted))
    return values


def _draw(
    canvas: Canvas,
    surface: Surface,
    words: Captions,
    marks: pd.DataFrame | None,
    notes: list[str],
    fails_as_written: bool,
    is_root_scale: bool,
) -> Axes:
    ends = np.array([surface.x[-1], surface.y[-1]])
    by_covariate = (
        [] if marks is None else [own for _, own in marks.groupby("covariate", sort=False)]
    )
    looks, ax = styles_for("j", len(by_covariate)), canvas.ax
    canvas.number_axes("xy")
    if is_root_scale:
        _use_root_scale(ax, ends[0])
    ax.set(xlim=(0, ends[0]), ylim=(0, ends[1]))
    values, written = (
        (surface.estimate, words.number) if surface.t is None else (surface.t, statistic)
    )
    name = words.worst() if surface.t is None else "Worst t (Wald)"
    thin = _contours(ax, surface, values)
    if thin is None:
        keys: list[Key] = [(key(), f"{name}: {written(values[0, 0])} throughout")]
    else:
        keys = [(key(color=GREY, linewidth=0.7, linestyle="-"), name)]
        corner = {"marker": "^", "color": foreground(), "markersize": 7}
        ax.plot(0, 0, **ON_TOP, **corner)
        origin = (
            "With the exposure's bound alone" if words.held.get("rho_a") else "Without confounding"
        )
        keys.append((key(**corner), f"{origin}: {written(values[0, 0])}"))
    keys += _failures(ax, surface, words, fails_as_written)
    shown = [_shown(points, ends) for points in by_covariate]
    for points, is_shown, style in zip(by_covariate, shown, looks, strict=True):
        keys.append(_mark(ax, surface, points, is_shown, style, words, written))
    if any(
        (_covers(words, points) & own).any()
        for points, own in zip(by_covariate, shown, strict=True)
    ):
        hollow = f"Hollow: that confounder's own {words.limits('estimated')} covers 0"
        keys.append((key(**looks[0].point(False)), hollow))
    axes = _across(words.view, words.held), ["rho_y"]
    labels = [f"Confounders' partial R² with {words.roles(each)}" for each in axes]
    canvas.finish(Annotations(words.title(), notes, keys, *labels), _HEIGHT)
    _label(
        LabelPlacer(canvas),
        thin,
        [points[own] for points, own in zip(by_covariate, shown, strict=True)],
    )
    return ax


def _use_root_scale(ax: Axes, end: float) -> None:
    """Round ticks that are about evenly spaced on it, as partial correlations would be."""
    scale = (lambda x: np.sign(x) * np.sqrt(np.abs(x)), lambda x: np.sign(x) * x**2)
    ticks = [0.0]
    for each in np.append(np.outer(10.0 ** np.arange(-8, 0), [1, 2, 5]), [0.7, 0.9]).round(9):
        ticks += [each] if each**0.5 - ticks[-1] ** 0.5 > 0.12 * end**0.5 else []
    for set_scale, axis in ((ax.set_xscale, ax.xaxis), (ax.set_yscale, ax.yaxis)):
        set_scale("function", functions=scale)
        axis.set(major_locator=FixedLocator(ticks), major_formatter=FuncFormatter(tick))


def _contours(ax: Axes, surface: Surface, values: Array) -> ContourSet | None:
    """Evenly spaced levels to well past 0, then doubling ones where the bias grows steeply."""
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
        surface.x, surface.y, values, levels, colors=GREY, linewidths=0.7, linestyles="-"
    )
    thin.set_gid("levels")
    return thin


def _sign(words: Captions) -> float:
    return -1.0 if words.analysed(words.effects[0]).value < 0 else 1.0


def _failures(ax: Axes, surface: Surface, words: Captions, fails_as_written: bool) -> list[Key]:
    """Shade where the interval can cover 0, and draw the line where the estimate can reach it."""
    limit, estimate, interval = (
        _sign(words) * surface.limit,
        _sign(words) * surface.estimate,
        words.limits(),
    )
    shade = Patch(facecolor=(_FAILS, _SHADE), edgecolor=_FAILS, linewidth=1.2)
    if fails_as_written or limit.max() <= 0:
        ax.axhspan(0, 1, color=_FAILS, alpha=_SHADE, linewidth=0, zorder=0, gid="fails")
        why = "as the model is written" if fails_as_written else "throughout"
        keys: list[Key] = [(shade, f"The {interval} can cover 0 {why}")]
    elif limit.min() < 0:
        ax.contourf(
            surface.x, surface.y, limit, [limit.min(), 0], colors=_FAILS, alpha=_SHADE, zorder=0
        ).set_gid("fails")
        ax.contour(surface.x, surface.y, limit, [0], colors=_FAILS, linewidths=1.5).set_gid("limit")
        is_critical = surface.t is not None and words.view.fit.interval == "wald"
        critical = _sign(words) * words.view.fit.reference.critical(words.alpha)
        beyond = f" (t falls short of {statistic(critical)})" if is_critical else ""
        keys = [(shade, f"The {interval} can cover 0{beyond}")]
    else:
        keys = [(key(), f"The {interval} excludes 0 throughout")]
    if estimate.min() < 0 < estimate.max():
        heavy: dict[str, Any] = {"linewidth": 2.0, "linestyle": "--"}
        ax.contour(surface.x, surface.y, estimate, [0], colors=[foreground()]).set(
            gid="zero", **heavy
        )
        keys.append((key(color=foreground(), **heavy), "The estimate can reach 0"))
    return keys


def _shown(points: pd.DataFrame, ends: Array) -> Flags:
    return (points[["x", "rho_y"]] <= ends).all(axis=1) & np.isfinite(points["worst_estimate"])


def _covers(words: Captions, points: pd.DataFrame) -> Flags:
    return _sign(words) * points["limit"] <= 0


def _mark(
    ax: Axes,
    surface: Surface,
    points: pd.DataFrame,
    shown: Flags,
    style: Style,
    words: Captions,
    written: Callable[[float], str],
) -> Key:
    covariate, inside = points["covariate"].iloc[0], points[shown]
    faces = [background() if covers else style.color for covers in _covers(words, inside)]
    look: dict[str, Any] = {
        "marker": style.marker,
        "edgecolors": style.color,
        "clip_on": False,
        "in_layout": False,
        "zorder": 4,
    }
    ax.scatter(inside["x"], inside["rho_y"], facecolors=faces, gid=f"benchmark:{covariate}", **look)
    column = "worst_estimate" if surface.t is None else "worst_t"
    values = [
        f"unbounded at {k:g}×"
        if np.isinf(value)
        else f"{written(value)} at {k:g}×{'' if is_shown else ' (off the axes)'}"
        for k, value, is_shown in zip(points["k"], points[column], shown, strict=True)
    ]
    return key(**style.point()), f"One confounder like {words(covariate)}: {', '.join(values)}"


def _label(labels: LabelPlacer, thin: ContourSet | None, marked: list[pd.DataFrame]) -> None:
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
        spot = labels.claim(labels.points(line), np.full(2, labels.extent(tick(level))[0] + 6))
        spots += [] if spot is None else [tuple(line[spot])]
    if thin is not None and spots:
        with mpl.rc_context({"text.usetex": False}):
            texts = thin.clabel(
                manual=spots, fmt=tick, fontsize=labels.text.size, colors=[foreground()]
            )
        for text in texts:
            text.set(gid="level", in_layout=False, **labels.text.properties(""))


def _notes_on_marks(words: Captions, with_t: bool) -> list[str]:
    notes = [
        "A point at k× is the worst confounder k times as strong as the covariate. It stands at "
        "its partial R² with the outcome, on the contour of its own worst estimate."
    ]
    if words.held.get("rho_a"):
        notes.append("With the exposure, it has the bound that is held.")
    unlike = ", and its t does not" if with_t else ""
    return [*notes, f"Its interval allows for that strength being estimated{unlike}."]
