"""How things are told apart: by shape and dash first, so that colour is never needed."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import matplotlib as mpl
from matplotlib.lines import Line2D

from bksens.errors import BksensError

GREY = "0.5"
# A marker that shows whole at the edge of the Axes, and does not move that edge.
ON_TOP: dict[str, Any] = {"linestyle": "none", "clip_on": False, "in_layout": False, "zorder": 4}


@dataclass(frozen=True)
class Style:
    color: str
    marker: str
    dashes: Any

    def point(self, filled: bool = True) -> dict[str, Any]:
        face = self.color if filled else paper()
        return {"color": self.color, "marker": self.marker, "markersize": 6, "mfc": face}


# The darker of Okabe and Ito's colours, which colour-blind readers can tell apart.
_STYLES = (
    Style("#0072B2", "o", "solid"),
    Style("#D55E00", "s", (0, (4, 1.5))),
    Style("#009E73", "D", (0, (1, 1.2))),
    Style("#CC79A7", "P", (0, (5, 1.2, 1, 1.2))),
    Style("#E69F00", "X", (0, (2, 2.5))),
    Style("#666666", "p", (0, (5, 1.2, 1, 1.2, 1, 1.2))),
)


def styles_for(name: str, count: int) -> tuple[Style, ...]:
    if count > len(_STYLES):
        raise BksensError(
            f"{name} has {count} entries, and one plot can tell {len(_STYLES)} apart. Split them "
            f"over several plots."
        )
    return _STYLES[:count]


def ink() -> Any:
    return mpl.rcParams["text.color"]


def paper() -> Any:
    return mpl.rcParams["axes.facecolor"]


def key(**look: Any) -> Line2D:
    """A legend's sample, which has no line unless one is asked for."""
    return Line2D([], [], **{"linestyle": "none", **look})
