"""An Axes with its title, legend and note; the styles of lines; and clear places for labels."""

from __future__ import annotations

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.artist import Artist
from matplotlib.axes import Axes
from matplotlib.axis import Axis
from matplotlib.figure import Figure
from matplotlib.layout_engine import ConstrainedLayoutEngine, TightLayoutEngine
from matplotlib.lines import Line2D
from matplotlib.ticker import FuncFormatter, MaxNLocator
from matplotlib.transforms import offset_copy

from bksens.errors import BksensError
from bksens.linalg import Array
from bksens.plots.lettering import Font, tick

GREY = "0.5"
# A marker that shows whole at the edge of the Axes, and does not move that edge.
ON_TOP: dict[str, Any] = {"linestyle": "none", "clip_on": False, "in_layout": False, "zorder": 4}
Key = tuple[Artist, str]
# Lengths are in points. A new figure is 6.5 inches wide.
WIDTH, _HEIGHT, _GAP, _TICKS = 468.0, 215.0, 6.0, 12.0
# In font sizes: a legend's sample with the space around it, and the space between its rows.
_KEY_WIDTH, _KEY_GAP = 3.2, 0.3
# The most of a given Axes' height that its legend and note may take, and the least size of type.
_FOOTER_SHARE, _SMALLEST = 0.42, 5.0
# A box counts this many times as much as a line, which a label can cross and still be read.
SOLID = 20
_CORNERS = np.array([(1, 1), (-1, -1), (-1, 1), (1, -1), (0, 1), (0, -1), (1, 3), (-1, -3)])


@dataclass(frozen=True)
class Style:
    color: str
    marker: str
    dashes: Any

    def point(self, filled: bool = True) -> dict[str, Any]:
        face = self.color if filled else background()
        return {"mec": self.color, "marker": self.marker, "markersize": 6, "mfc": face}

    def line(self, heavy: bool = True) -> dict[str, Any]:
        return {"color": self.color, "linestyle": self.dashes, "linewidth": 2.0 if heavy else 0.9}


# The darker of Okabe and Ito's colours, which colour-blind readers can tell apart.
_STYLES = (
    Style("#0072B2", "o", "solid"),
    Style("#D55E00", "s", (0, (4, 1.5))),
    Style("#009E73", "D", (0, (1, 1.2))),
    Style("#CC79A7", "P", (0, (5, 1.2, 1, 1.2))),
    Style("#E69F00", "X", (0, (2, 2.5))),
    Style("#666666", "p", (0, (5, 1.2, 1, 1.2, 1, 1.2))),
)
# For a legend's sample that stands for every effect.
PLAIN = Style(GREY, "o", "solid")


def styles_for(name: str, count: int) -> tuple[Style, ...]:
    if count > len(_STYLES):
        raise BksensError(
            f"{name} has {count} entries, and one plot can tell {len(_STYLES)} apart. Split them "
            f"over several plots."
        )
    return _STYLES[:count]


def foreground() -> Any:
    return mpl.rcParams["text.color"]


def background() -> Any:
    return mpl.rcParams["axes.facecolor"]


def key(**look: Any) -> Line2D:
    """A legend's sample, which has no line unless one is asked for."""
    return Line2D([], [], **{"linestyle": "none", **look})


def drawable(ax: Axes, values: Any) -> Array:
    """Infinite values as ones far beyond the edge, so that a line runs out of sight."""
    bottom, top = ax.get_ylim()
    beyond = 3 * (top - bottom)
    return np.nan_to_num(values, nan=np.nan, neginf=bottom - beyond, posinf=top + beyond)


@dataclass(frozen=True)
class Annotations:
    """The words around a plot. ``keys`` are the legend's entries."""

    title: str
    notes: Sequence[str]
    keys: Sequence[Key]
    x_label: str = ""
    y_label: str = ""


class Canvas:
    """The user's Axes, or else a new figure that grows to hold what is drawn.

    That figure is made at first use, so an error in the arguments leaves no empty window. With
    ``detached``, pyplot never knows of it. Without ``caption``, the title and note are not drawn.
    """

    words: Annotations

    def __init__(
        self, ax: Any = None, caption: bool = True, digits: int = 3, *, detached: bool = False
    ) -> None:
        if ax is not None and not isinstance(ax, Axes):
            raise BksensError(
                f"ax is a {type(ax).__name__}, not one matplotlib Axes. Give one, such as the "
                f"second value of plt.subplots(), or leave it out."
            )
        self._given, self._caption, self._detached = ax, caption, detached
        self.digits, self.grows = digits, ax is None

    @cached_property
    def ax(self) -> Axes:
        if self._given is not None:
            return self._given
        options: dict[str, Any] = {"figsize": (WIDTH / 72, 4.0), "layout": "none"}
        if self._detached:
            return Figure(**options).add_subplot()
        from matplotlib import pyplot

        return pyplot.figure(**options).add_subplot()

    @property
    def figure(self) -> Figure:
        """The whole figure, also for an Axes in a subfigure."""
        return self.ax.figure.figure  # type: ignore[return-value]

    def room(self) -> tuple[float, float]:
        """The width and height of the Axes."""
        box, scale = self.ax.bbox, 72 / self.figure.dpi
        # A layout engine may narrow this panel once the others have labels, so use its grid cell.
        place, width = self.ax.get_subplotspec(), box.width
        if place is not None and place.get_geometry()[:2] != (1, 1):
            width = min(width, place.get_position(self.figure).width * self.ax.figure.bbox.width)
        return width * scale, box.height * scale

    @cached_property
    def normal(self) -> Font:
        """The user's size of text, or a smaller one in a narrow panel."""
        width = WIDTH if self.grows else self.room()[0]
        return Font(min(mpl.rcParams["font.size"], max(width / 34, 7.5)))

    @property
    def small(self) -> Font:
        return Font(0.85 * self.normal.size)

    def number_axes(self, which: str) -> None:
        """Open the frame, and put round numbers on the axes named in ``which``."""
        self.ax.spines[["top", "right"]].set_visible(False)
        self.ax.tick_params(labelsize=self.small.size, top=False, right=False)
        for name in which:
            axis = getattr(self.ax, f"{name}axis")
            axis.set_major_locator(MaxNLocator(8, steps=[1, 2, 5, 10]))
            axis.set_major_formatter(FuncFormatter(tick))

    def finish(self, words: Annotations, height: float = _HEIGHT) -> Axes:
        """Add the words. In a new figure, the Axes ends up ``height`` high."""
        ax, normal, note, self.words = self.ax, self.normal, " ".join(words.notes), words
        ax.set_label(f"{words.title}. {note}")
        title, note = (words.title, note) if self._caption else ("", "")
        look = normal.properties(title + words.x_label + words.y_label)
        upright = height if self.grows else (0.85 - _FOOTER_SHARE) * self.room()[1]
        y_label = normal.wrap(words.y_label, max(upright, 110))
        ax.set_ylabel(y_label, **look)
        left = right = drop = _GAP
        if ax.axison:
            across, up = _tick_labels(ax.xaxis), _tick_labels(ax.yaxis)
            left += _TICKS + max(map(self.small.width, up)) + normal.height(y_label)
            right += self.small.width(across[-1]) / 2
            drop += _TICKS + max(map(self.small.height, across))
        if self.grows:
            width, most = WIDTH - left - right, math.inf
        else:
            self._lay_out()
            width, most = self.room()[0], _FOOTER_SHARE * self.room()[1]
        title, x_label = normal.wrap(title, width), normal.wrap(words.x_label, width)
        # With y given, matplotlib does not measure the axes again at every draw.
        ax.set_title(title, loc="left", y=1, **look)
        ax.set_xlabel(x_label, **look)
        below = self._footer(words.keys, note, drop + normal.height(x_label), width, most)
        if self.grows:
            total = below + height + normal.height(title) + 2 * _GAP
            self.figure.set_figheight(total / 72)
            edges = left / WIDTH, below / total, 1 - right / WIDTH, (below + height) / total
            self.figure.subplots_adjust(*edges)
            # These margins suffice. The engine makes room for what the user adds afterwards.
            self.figure.set_layout_engine(None if self._detached else "constrained")
        else:
            self._lay_out()
        return ax

    def _lay_out(self) -> None:
        """A figure with no layout engine gets one pass of constrained layout, to make room."""
        engine = self.figure.get_layout_engine()
        if isinstance(engine, ConstrainedLayoutEngine | TightLayoutEngine):
            engine.execute(self.figure)
        elif self.ax.get_subplotspec() is not None:
            ConstrainedLayoutEngine().execute(self.figure)

    def _footer(
        self, keys: Sequence[Key], note: str, drop: float, width: float, most: float
    ) -> float:
        """Put the legend and the note beneath the Axes, and return how far down they reach."""
        text = self.small
        while True:
            labels = [text.wrap(label, width - _KEY_WIDTH * text.size) for _, label in keys]
            widest = max(map(text.width, labels), default=0) + _KEY_WIDTH * text.size
            columns = 2 if 2 * widest + text.size <= width else 1
            rows = [text.height(each) + _KEY_GAP * text.size for each in labels]
            legend_height = sum(rows[: math.ceil(len(rows) / columns)])
            fine = Font(max(0.92 * text.size, _SMALLEST))
            lines = fine.wrap(note, width)
            if legend_height + fine.height(lines) <= most or text.size <= _SMALLEST:
                break
            text = Font(max(text.size - 0.5, _SMALLEST))
        if keys:
            self._legend([key for key, _ in keys], labels, text, columns, drop)
        if note:
            place = {"transform": self._beneath(drop + legend_height + 2), "va": "top"}
            self.ax.text(0, 0, lines, gid="note", **place, **fine.properties(lines))
        return drop + legend_height + fine.height(lines) + _GAP

    def _beneath(self, points: float) -> Any:
        return offset_copy(self.ax.transAxes, self.figure, y=-points, units="points")

    def _legend(
        self, keys: list[Artist], labels: list[str], text: Font, columns: int, drop: float
    ) -> None:
        # The labels go in afterwards, since matplotlib leaves out one that starts with "_".
        legend = self.ax.legend(
            keys,
            ["key"] * len(keys),
            loc="upper left",
            bbox_to_anchor=(0, 0),
            bbox_transform=self._beneath(drop),
            ncols=columns,
            fontsize=text.size,
            frameon=False,
            borderpad=0,
            borderaxespad=0,
            columnspacing=1,
            handlelength=_KEY_WIDTH - 0.6,
            handletextpad=0.6,
            labelspacing=_KEY_GAP,
            numpoints=1,
        )
        for entry, label in zip(legend.get_texts(), labels, strict=True):
            entry.set(text=label, **text.properties(label))


def _tick_labels(axis: Axis) -> list[str]:
    """Their text. They match the words around them, which TeX never sees."""
    labels = axis.get_majorticklabels()
    for label in labels:
        label.set_usetex(False)
    return [label.get_text() for label in labels]


class Space:
    """A rectangle, and which of its squares are taken. Lengths are in points, as is a square's."""

    def __init__(self, size: Any) -> None:
        self.size = np.asarray(size, float)
        self._taken = np.zeros(np.ceil(self.size).astype(int), np.int32)
        self._sums: Array | None = None

    def _corners(self, centres: Any, size: Any) -> Array:
        """(2, N, 2): the lower left and the upper right corner of each box."""
        ends = np.reshape(centres, (-1, 2)) + np.multiply.outer(
            [-0.5, 0.5], np.broadcast_to(size, (1, 2))
        )
        return np.rint(ends).astype(int)

    def take(self, centres: Any, size: Any, weight: int = SOLID) -> None:
        for left, bottom, right, top in (
            np.hstack(list(self._corners(centres, size))).clip(0).tolist()
        ):
            squares = self._taken[left:right, bottom:top]
            np.maximum(squares, weight, out=squares)
        self._sums = None

    def take_line(self, start: Array, end: Array) -> None:
        self.take(np.linspace(start, end, int(np.hypot(*(end - start)) / 2) + 2), 2.0, 1)

    def overlap(self, centres: Array, size: Any) -> Array:
        """For boxes of one size at (N, 2) places, the area of each that is taken or outside."""
        if self._sums is None:
            self._sums = np.pad(SOLID - self._taken, (1, 0)).cumsum(0, np.int32).cumsum(1, np.int32)
        corners, sums = self._corners(centres, size), self._sums
        (left, bottom), (right, top) = corners.clip(0, self._taken.shape).swapaxes(1, 2)
        free = sums[right, top] - sums[left, top] - sums[right, bottom] + sums[left, bottom]
        return SOLID * (corners[1] - corners[0]).prod(axis=1) - free

    def claim(self, centres: Array, size: Array, most: float = 0.0) -> int | None:
        """Take the first of the clearest places, unless more than this share of it is taken."""
        overlap = self.overlap(centres, size)
        best = int(overlap.argmin())
        if overlap[best] > most * size.prod():
            return None
        self.take(centres[best], size)
        return best


class LabelPlacer(Space):
    """The space within a finished plot's Axes."""

    def __init__(self, canvas: Canvas) -> None:
        super().__init__(canvas.room())
        self.ax, self.text = canvas.ax, canvas.small
        for line in self.ax.lines:
            if line.get_transform() == self.ax.transData:
                self._avoid(line)

    def _avoid(self, line: Line2D) -> None:
        points = self.points(line.get_xydata())
        points = points[np.isfinite(points).all(axis=1)].clip(-self.size, 2 * self.size)
        if line.get_marker() != "None":
            self.take(points, 6.0)
        for start, end in pairwise(points):
            self.take_line(start, end)

    def points(self, places: Any) -> Array:
        return (self.ax.transScale + self.ax.transLimits).transform(
            np.reshape(places, (-1, 2))
        ) * self.size

    def extent(self, label: str) -> Array:
        return np.array([self.text.width(label), self.text.height(label)])

    def beside(self, place: Any, label: str, **look: Any) -> None:
        """Label a marker at its clearest corner, if one is free of other labels."""
        label = self.text.wrap(label, self.size[0] / 3)
        offsets = _CORNERS * (self.extent(label) / 2 + (4, 3))
        corner = self.claim(self.points(place) + offsets, self.extent(label) + 1, most=0.5)
        if corner is not None:
            look |= {"ha": "center", "va": "center", "textcoords": "offset points"}
            look |= {"in_layout": False, **self.text.properties(label)}
            self.ax.annotate(label, tuple(place), tuple(offsets[corner]), **look)
