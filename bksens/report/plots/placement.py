"""Put labels inside an Axes where they cover neither each other nor the points."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.transforms import Bbox

from bksens.core.linalg import Array, norm
from bksens.report.plots import styles
from bksens.report.plots.canvas import Canvas

_MARKER, _CLEARANCE, _STEP = 9.0, 3.0, 4.0
_ANGLES = np.radians([0, 90, 45, -45, 135, 180, -90, -135])
_DISTANCES = (13.0, 24.0, 36.0, 50.0, 70.0)


class Placer:
    """Places each label at its first free spot. Positions are in points from the lower left."""

    def __init__(self, canvas: Canvas) -> None:
        self._ax, self._text, self._room = canvas.ax, canvas.small, np.array(canvas.room())
        self._scale = self._room / [self._ax.get_xlim()[1], self._ax.get_ylim()[1]]
        self._taken: list[Bbox] = []

    def avoid(self, points: Iterable[Array]) -> None:
        self._taken += [_box(point * self._scale, _MARKER, _MARKER) for point in points]

    def avoid_line(self, line: Array) -> None:
        self._taken += [_box(point, 1, 1) for point in _spaced(line * self._scale)]

    def beside(self, label: str, point: Array) -> None:
        """Label a point, with a line to it if the nearest spots are taken."""
        directions = np.column_stack([np.cos(_ANGLES), np.sin(_ANGLES)])
        offsets = np.concatenate([distance * directions for distance in _DISTANCES])
        spot = self._claim(label, point * self._scale + offsets)
        if spot is not None:
            line = {"arrowstyle": "-", "linewidth": 0.5, "color": styles.GREY, "shrinkB": 4}
            leader = line if spot >= len(_ANGLES) else None
            self._write(label, point, offsets[spot], arrowprops=leader, gid="multiple")

    def along(self, label: str, line: Array) -> None:
        """Label a line on itself, as near the diagonal as there is room."""
        spots = _spaced(line * self._scale)
        spots = spots[np.argsort(np.ptp(spots / self._room, axis=1))]
        spot = self._claim(label, spots)
        if spot is not None:
            self._write(label, spots[spot] / self._scale, np.zeros(2), gid="level")

    def _claim(self, label: str, centres: Array) -> int | None:
        size = self._text.width(label) + _CLEARANCE, self._text.height(label) + _CLEARANCE
        for number, centre in enumerate(centres):
            box = _box(centre, *size)
            inside = min(box.x0, box.y0) >= 0 and (self._room >= box.max).all()
            if inside and not box.count_overlaps(self._taken):
                self._taken.append(box)
                return number
        return None

    def _write(self, label: str, point: Array, offset: Array, **more: Any) -> None:
        self._ax.annotate(
            label,
            tuple(point),
            tuple(offset),
            textcoords="offset points",
            ha="center",
            va="center",
            bbox={"facecolor": styles.paper(), "edgecolor": "none", "pad": 0.8},
            in_layout=False,
            **self._text.properties(label),
            **more,
        )


def _spaced(line: Array) -> Array:
    """Evenly spaced points along a line."""
    travelled = np.append(0, np.cumsum(norm(np.diff(line, axis=0))))
    steps = np.arange(0, travelled[-1] + _STEP, _STEP)
    return np.column_stack([np.interp(steps, travelled, part) for part in line.T])


def _box(centre: Array, width: float, height: float) -> Bbox:
    return Bbox.from_bounds(centre[0] - width / 2, centre[1] - height / 2, width, height)
