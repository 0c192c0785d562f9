"""The worst case for a confounder as strong as each covariate in turn."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bksens.analyses.cache import AnalysisCache
from bksens.analyses.omission import warn_of_excess
from bksens.analyses.settings import MULTIPLE, held_bounds, one_number
from bksens.errors import BksensError, named, option
from bksens.linalg import Array
from bksens.plots.canvas import (
    GREY,
    ON_TOP,
    PLAIN,
    WIDTH,
    Annotations,
    Canvas,
    Key,
    Style,
    foreground,
    key,
    styles_for,
)
from bksens.plots.captions import Captions
from bksens.plots.lettering import Font
from bksens.report.wording import RANKING

_LABEL_SHARE, _POINTS_PER_EFFECT, _ARROW_INSET = 0.35, 10.0, 0.02


def plot_benchmarks(
    canvas: Canvas,
    cache: AnalysisCache,
    effects: Any,
    j: Any = None,
    k: float = 1,
    randomized: bool | None = None,
    strength: str = "estimated",
    limits: bool = True,
) -> Axes:
    if j is None and cache.view.fit.checked.learning:
        raise BksensError(
            f"Each benchmark fits the {named('learner')} again, so this plot needs {option('j')}. "
            f"Name the covariates, or pass {option('j', python='j=model.covariate_names')} for all."
        )
    cache.warn(effects, j, randomized)
    if j is None:
        warn_of_excess(cache.select(effects), j)
    k, randomized = one_number("k", k, MULTIPLE), cache.view.is_randomized(randomized)
    table, n_weaker = cache.benchmarks(effects, j, k, randomized, strength)
    words = Captions(cache, effects, canvas.digits, held_bounds({}, randomized))

    looks = styles_for("effects", len(words.effects))
    columns = ["worst_estimate", *(["ci_lower", "ci_upper"] if limits else [])]
    ax, count = canvas.ax, len(table) // len(looks)
    canvas.number_axes("x")
    ax.set(xlim=_value_range(table[["observed", *columns]]), ylim=(count - 0.5, -0.5))
    ax.axvline(0, color=foreground(), linewidth=0.8)
    for row in range(1, count, 2):
        ax.axhspan(row - 0.5, row + 0.5, color=GREY, alpha=0.08, linewidth=0)
    keys: list[Key] = []
    for place, (effect, style) in enumerate(zip(words.effects, looks, strict=True)):
        rows = np.arange(count) + 0.75 * ((place + 0.5) / len(looks) - 0.5)
        _effect(ax, effect.label, table.loc[[effect.label]], rows, style, limits)
        if len(looks) > 1:
            keys.append((key(**style.line(False), **style.point()), words.entry(effect)))
    style = PLAIN if keys else looks[0]
    bar = {"color": style.color, "linestyle": "solid" if limits else "none", "linewidth": 1.2}
    worst = "Worst estimate" + (f" and {words.limits(strength)}" if limits else "")
    keys.append((key(**bar, **style.point()), worst))
    keys.append((key(marker="|", markersize=10, color=style.color), "Estimate without confounding"))
    if np.isinf(table[columns].to_numpy()).any():
        arrow = "<" if np.isneginf(table[columns].to_numpy()).any() else ">"
        meaning = "Unbounded: the estimate if filled, a limit if hollow"
        keys.append((key(marker=arrow, color=GREY), meaning))

    notes = words.confounders() + words.multiples("the covariate", strength if limits else None)
    if n_weaker:
        notes.append(f"These are the {count} strongest of {count + n_weaker:,} covariates.")
        notes.append(RANKING)
    x_label = f"{words.worst()}, with {words.as_strong('the covariate', k)}"
    names = [words(name) for name in table["covariate"].iloc[:count]]
    width = _LABEL_SHARE * (WIDTH if canvas.grows else canvas.room()[0])
    tallest = _name_rows(ax, names, canvas.small, width)
    pitch = max(tallest + 5, _POINTS_PER_EFFECT * len(looks) + 8)
    canvas.finish(
        Annotations(words.title(), notes + words.context(), keys, x_label), max(count * pitch, 90)
    )
    # A given Axes cannot grow, so the names must fit the rows that it has.
    size = canvas.small.size
    while tallest > canvas.room()[1] / count and size > 2:
        size *= 0.92
        tallest = _name_rows(ax, names, Font(size), width)
    return ax


def _name_rows(ax: Axes, names: list[str], text: Font, width: float) -> float:
    """Label the rows, and return the height of the tallest label."""
    labels = [text.wrap(name, width) for name in names]
    ax.set_yticks(range(len(labels)), labels, va="center", **text.properties("".join(labels)))
    ax.tick_params(axis="y", which="both", length=0)
    return max(map(text.height, labels))


def _effect(
    ax: Axes, label: str, table: pd.DataFrame, rows: Array, style: Style, limits: bool
) -> None:
    ax.axvline(table["observed"].iloc[0], gid=f"{label}:observed", **style.line(False))
    worst, gid = table["worst_estimate"].to_numpy(), f"{label}:worst_estimate"
    ax.plot(worst, rows, linestyle="none", zorder=3, gid=gid, **style.point())
    columns = ["ci_lower", "ci_upper"] if limits else []
    left, right = ax.get_xlim()
    edges = left + _ARROW_INSET * (right - left), right - _ARROW_INSET * (right - left)
    if limits:
        lower, upper = (table[column].clip(*edges) for column in columns)
        ax.hlines(rows, lower, upper, color=style.color, linewidth=1.2, gid=f"{label}:limits")
    for column in [*columns, "worst_estimate"]:
        look = style.point(filled=column == "worst_estimate") | ON_TOP
        for edge, infinity, arrow in zip(edges, (-np.inf, np.inf), "<>", strict=True):
            if len(at := rows[table[column].to_numpy() == infinity]):
                look |= {"marker": arrow, "markersize": 7, "gid": f"{label}:{column}:unbounded"}
                ax.plot(np.full(len(at), edge), at, **look)


def _value_range(table: pd.DataFrame) -> tuple[float, float]:
    values = np.append(table.to_numpy(), 0.0)
    finite = values[np.isfinite(values)]
    # An arrowhead needs clear space, or it would read as a finite value.
    margin = (0.06 if len(finite) == len(values) else 0.15) * np.ptp(finite) or 1.0
    return finite.min() - margin, finite.max() + margin
