"""Make room for what surrounds an Axes, without moving any other."""

from __future__ import annotations

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine, TightLayoutEngine
from matplotlib.transforms import Bbox

_PAD_POINTS = 4.0
_LEAST_SHARE = 0.25


def figure_of(ax: Axes) -> Figure:
    """The whole figure, also for an Axes in a subfigure."""
    return ax.figure.figure  # type: ignore[return-value]


def in_points(ax: Axes, pixels: float) -> float:
    return pixels * 72 / figure_of(ax).dpi


def settle(ax: Axes) -> None:
    """Bring the Axes to the size at which it will be drawn, with its labels inside the figure."""
    figure = figure_of(ax)
    engine = figure.get_layout_engine()
    if isinstance(engine, ConstrainedLayoutEngine | TightLayoutEngine):
        engine.execute(figure)
    else:
        _shrink_to_fit(ax)


def _shrink_to_fit(ax: Axes) -> None:
    """Take the room from the Axes itself, as a colour bar does."""
    used, box = ax.get_tightbbox(), ax.bbox
    if used is None:
        return
    free = _free_space(ax).padded(-_PAD_POINTS / in_points(ax, 1))
    x0, y0 = box.x0 + max(free.x0 - used.x0, 0), box.y0 + max(free.y0 - used.y0, 0)
    x1, y1 = box.x1 - max(used.x1 - free.x1, 0), box.y1 - max(used.y1 - free.y1, 0)
    x0, y0 = min(x0, x1 - _LEAST_SHARE * box.width), min(y0, y1 - _LEAST_SHARE * box.height)
    # Setting a position opts out of layout, but a later tight_layout should still count this Axes.
    in_layout = ax.get_in_layout()
    ax.set_position(Bbox([[x0, y0], [x1, y1]]).transformed(ax.figure.transSubfigure.inverted()))
    ax.set_in_layout(in_layout)


def _free_space(ax: Axes) -> Bbox:
    """The part of the figure around the Axes that its neighbours leave free."""
    box, (x0, y0, x1, y1) = ax.bbox, ax.figure.bbox.extents
    for other in ax.figure.axes:
        taken = None if other is ax else other.get_tightbbox()
        if taken is None:
            continue
        if other.bbox.fully_overlaps(Bbox.from_extents(x0, box.y0, x1, box.y1)):
            x0 = max(x0, taken.x1) if other.bbox.x1 <= box.x0 else x0
            x1 = min(x1, taken.x0) if other.bbox.x0 >= box.x1 else x1
        if other.bbox.fully_overlaps(Bbox.from_extents(box.x0, y0, box.x1, y1)):
            y0 = max(y0, taken.y1) if other.bbox.y1 <= box.y0 else y0
            y1 = min(y1, taken.y0) if other.bbox.y0 >= box.y1 else y1
    return Bbox.from_extents(x0, y0, x1, y1)
