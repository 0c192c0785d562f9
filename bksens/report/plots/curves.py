"""Worst estimates and their limits against a growing strength, and where they reach 0."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes

from bksens.core.linalg import Array
from bksens.report.plots import styles
from bksens.report.plots.canvas import Canvas, Key
from bksens.report.plots.styles import Style
from bksens.report.wording import level

# How far the axis follows a curve that runs away, in spans of the unadjusted intervals and 0.
_REACH = 1.0


@dataclass(frozen=True)
class Curve:
    """One effect's ``table``, with a row for each strength from 0.

    ``crossings`` are the strengths at which its estimate and its limit reach 0, or inf for never.
    """

    label: str
    name: str
    table: pd.DataFrame
    crossings: tuple[float, float]

    @property
    def limits(self) -> tuple[str, str]:
        """The columns of the limit that faces 0, and of the other."""
        negative = self.table["observed"].iloc[0] < 0
        return ("ci_upper", "ci_lower") if negative else ("ci_lower", "ci_upper")


def grid_to(end: float, marks: Array, count: int) -> Array:
    """Strengths from 0, closer where curves bend most, and through each mark."""
    return np.union1d(end * np.linspace(0, 1, count) ** 1.3, marks[marks < end])


def draw(
    canvas: Canvas,
    strengths: Array,
    curves: Sequence[Curve],
    alpha: float,
    written: Callable[[float], str],
) -> list[Key]:
    """``written`` puts a strength in words. Several effects show only the limits that face 0."""
    looks = styles.styles_for("effects", len(curves))
    ax, alone = canvas.ax, len(curves) == 1
    canvas.number_axes("xy")
    ax.set(xlim=(0, strengths[-1]), ylim=_value_range(curves, alone))
    ax.axhline(0, color=styles.ink(), linewidth=0.8)
    keys: list[Key] = []
    for curve, style in zip(curves, looks, strict=True):
        near, far = curve.limits
        side = "limits" if alone else f"{near.removeprefix('ci_')} limit"
        names = ("worst estimate", f"{level(alpha)} {side}")
        for column, name, crossing in zip(
            ("worst_estimate", near), names, curve.crossings, strict=True
        ):
            is_estimate = column == "worst_estimate"
            look = _line(ax, strengths, curve, column, style)
            if crossing <= strengths[-1]:
                point = style.point(filled=is_estimate)
                gid = f"{curve.label}:{column}:zero"
                ax.plot(crossing, 0, gid=gid, **styles.ON_TOP, **point)
                look |= point
            fate = _fate(is_estimate, crossing, written)
            subject = name.capitalize() if alone else f"{curve.name}, {name}"
            keys.append((styles.key(**look), f"{subject}: {fate}"))
        if alone:
            _line(ax, strengths, curve, far, style)
            one, other = (_drawable(ax, curve.table[name].to_numpy()) for name in curve.limits)
            ax.fill_between(strengths, one, other, color=style.color, alpha=0.12, linewidth=0)
    drawn = [line for line in ax.lines if str(line.get_gid()).endswith(":unbounded")]
    if drawn:
        sample = styles.key(marker=drawn[0].get_marker(), color=styles.GREY)
        keys.append((sample, "Unbounded from here on"))
    return keys


def _line(ax: Axes, strengths: Array, curve: Curve, column: str, style: Style) -> dict[str, Any]:
    """Draw one column, with an arrowhead at the edge where it turns infinite. Returns its look."""
    values, gid = curve.table[column].to_numpy(), f"{curve.label}:{column}"
    width = 2.0 if column == "worst_estimate" else 0.9
    look: dict[str, Any] = {"color": style.color, "linestyle": style.dashes, "linewidth": width}
    ax.plot(strengths, _drawable(ax, values), gid=gid, **look)
    if np.isinf(values).any():
        first = np.flatnonzero(np.isinf(values))[0]
        upward = int(values[first] > 0)
        arrow = {"marker": "v^"[upward], "color": style.color, **styles.ON_TOP}
        ax.plot(strengths[first], ax.get_ylim()[upward], gid=f"{gid}:unbounded", **arrow)
    return look


def _drawable(ax: Axes, values: Array) -> Array:
    """Infinite values as ones beyond the edge, so that a line runs out of sight."""
    bottom, top = ax.get_ylim()
    beyond = 3 * (top - bottom)
    return np.nan_to_num(values, nan=np.nan, neginf=bottom - beyond, posinf=top + beyond)


def _fate(is_estimate: bool, crossing: float, written: Callable[[float], str]) -> str:
    if is_estimate:
        if crossing == 0:
            return "0 without any confounding"
        return "never reaches 0" if np.isinf(crossing) else f"reaches 0 at {written(crossing)}"
    if crossing == 0:
        return "the interval covers 0 without any confounding"
    if np.isinf(crossing):
        return "the interval never covers 0"
    return f"the interval covers 0 from {written(crossing)}"


def _value_range(curves: Sequence[Curve], alone: bool) -> tuple[float, float]:
    columns = [["worst_estimate", *curve.limits[: 1 + alone]] for curve in curves]
    values = np.hstack(
        [c.table[names].to_numpy() for c, names in zip(curves, columns, strict=True)]
    )
    low, high = min(values[0].min(), 0), max(values[0].max(), 0)
    reach, finite = _REACH * (high - low), values[np.isfinite(values)]
    low = max(min(finite.min(), low), low - reach)
    high = min(max(finite.max(), high), high + reach)
    margin = 0.06 * (high - low) or 1.0
    return low - margin, high + margin
