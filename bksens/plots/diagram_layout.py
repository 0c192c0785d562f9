"""Where a path diagram's boxes, arrows and labels go. Lengths are in points."""

from __future__ import annotations

from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np

from bksens.linalg import Array
from bksens.plots.canvas import SOLID, Space
from bksens.plots.lettering import Font

# Some words, and the number that follows them, if any.
Line = tuple[str, str]

# Places along an arrow for its label, the best first.
_ALONG = 0.5 + 0.04 * np.array([0, *(side * step for step in range(1, 10) for side in (1, -1))])
# Places around its paths for a moderator's box.
_AROUND = np.stack(np.meshgrid(*[np.linspace(-1, 1, 13)] * 2), axis=-1).reshape(-1, 2)


@dataclass(frozen=True)
class Link:
    """An arrow between two boxes, its label's lines, and the names of what moderates it."""

    start: int
    end: int
    lines: list[Line]
    moderators: list[str]


@dataclass(frozen=True)
class Box:
    text: str
    centre: Array
    size: Array
    angle: float = 0.0

    def edge(self, towards: Array) -> Array:
        """Where a line from the centre leaves the box."""
        step = towards - self.centre
        return self.centre + step / np.abs(2 * step / self.size).max()


class Arrangement:
    """One attempt at a diagram of a given size, with type of a given size.

    ``names`` has the lines in each box, from the exposure to the outcome. A chain of mediators
    forms a ring, with its labels along the arrows. Parallel ones form a column, and arrows to more
    than two of them bend, so that each has a level stretch for its label. ``crowding`` is the area
    in which things overlap or stick out.
    """

    def __init__(
        self, size: tuple[float, float], text: Font, names: list[list[Line]], links: list[Link]
    ) -> None:
        self.space, self.text, self.crowding = Space(size), text, 0.0
        self.count = len(names) - 2
        self.is_chain = any(each.start and each.end <= self.count for each in links)
        self.is_bent = self.count > 2 and not self.is_chain
        written = [self._wrapped(each.lines, 0.22 if self.is_bent else 0.34) for each in links]
        # The outermost arrows need room for their labels.
        heights = {
            (e.start, e.end): size[1] + 5 for e, (_, size) in zip(links, written, strict=True)
        }
        self.boxes = self._variables(
            names, max(heights.values()), heights.get((0, self.count + 1), 0)
        )
        for box in self.boxes:
            self._place(box.centre[None], box.size)
        self.lines = [self._line(each) for each in links]
        for start, end in (pair for line in self.lines for pair in pairwise(line)):
            self.space.take_line(start, end)
        stretches = [line[np.abs(np.diff(line[:, 0])).argmax() :][:2] for line in self.lines]
        # With one mediator, one box can reach all of a moderator's paths without crossing any.
        targets: dict[tuple[str, int], list[Array]] = {}
        for number, (link, (start, end)) in enumerate(zip(links, stretches, strict=True)):
            for place, name in enumerate(link.moderators, 1):
                spot = start + (end - start) * place / (len(link.moderators) + 1)
                targets.setdefault((name, number * (self.count > 1)), []).append(spot)
        self.pointers: list[Array] = []
        if self.count == 1:
            self._point(self.boxes[0], targets.pop((names[0][0][0], 0), []))
        self.labels = [self._label(*own, at) for own, at in zip(written, stretches, strict=True)]
        self.moderators = [self._moderator(name, spots) for (name, _), spots in targets.items()]

    def _wrapped(self, lines: list[Line], share: float, padding: float = 0.0) -> tuple[str, Array]:
        """Text within a share of the width, and its size. A number is never broken."""
        pad, parts = padding * self.text.size, []
        room = share * self.space.size[0] - pad
        for name, value in lines:
            words = self.text.wrap(name, room)
            fits = self.text.width(f"{words} {value}") <= room
            parts.append((" " if fits else "\n").join([words, value]).rstrip())
        text = "\n".join(parts)
        return text, np.array([self.text.width(text), self.text.height(text)]) + pad

    def _variables(self, names: list[list[Line]], margin: float, under_direct: float) -> list[Box]:
        (width, height), count = self.space.size, self.count
        share = 0.19 if self.is_chain else 0.27 if self.is_bent else 0.34
        inner = [self._wrapped(each, share, 0.8) for each in names[1:-1]]
        outer = [self._wrapped(each, 0.165, 0.6) for each in (names[0], names[-1])]
        least = np.array([0.13 * width, 2.6 * self.text.size])
        size, end = (np.max([least, *(each for _, each in own)], axis=0) for own in (inner, outer))
        half, left = size[1] / 2 + 1, end[0] / 2 + 1
        is_top_level = self.is_bent or (self.is_chain and count % 2 == 0)
        top = height - max(half, margin * is_top_level)
        if self.is_chain or count == 1:
            # The corners of a regular polygon, stretched to fill the space.
            angles = 2 * np.pi * (np.arange(count + 2) + 0.5) / (count + 2)
            across, rise = -np.sin(angles), -np.cos(angles)
            across[1:-1] *= 0.6 if count == 2 else 1.0
            reach = width / 2 - 1 - (size if count > 2 else end)[0] / 2
            x = width / 2 + reach * across / across.max()
            y = np.interp(rise, (rise.min(), rise.max()), (max(end[1] / 2 + 1, under_direct), top))
        else:
            rows, middle = np.linspace(top, height - top, count + 1), (count + 1) // 2
            x = np.array([left, *[width / 2] * count, width - left])
            y = np.array([rows[middle], *np.delete(rows, middle), rows[middle]])
            end[1] = max(end[1], (count + 1) * self.text.size)
        centres = np.column_stack([x, y])
        texts, sizes = (
            [outer[0][0], *(text for text, _ in inner), outer[1][0]],
            [end, *[size] * count, end],
        )
        return [Box(*each) for each in zip(texts, centres, sizes, strict=True)]

    def _line(self, link: Link) -> Array:
        start, end = self.boxes[link.start], self.boxes[link.end]
        if not self.is_bent or link.end - link.start > self.count:
            return np.array([start.edge(end.centre), end.edge(start.centre)])
        side, mediator, way = (start, end, 1) if link.start == 0 else (end, start, -1)
        # Each arrow meets the side's box at its own height, so that the heads stay apart.
        rise = (mediator.centre[1] - side.centre[1]) / (self.boxes[1].centre[1] - side.centre[1])
        port = side.centre + side.size * (way / 2, 0.42 * rise)
        # The outer arrows turn first, so that none crosses another.
        turn = port[0] + way * self.text.size * (1.8 - 0.9 * abs(rise))
        corners = np.array([[turn, port[1]], [turn, mediator.centre[1]]])
        return np.array([port, *corners, mediator.edge(corners[1])])[::way]

    def _place(self, centres: Array, size: Array, cost: Any = 0.0, crowding: Any = 0) -> int:
        """Take the clearest of these places, and of equally clear ones the cheapest or first.

        ``centres`` is (places, 2), or (places, parts, 2) for something made of several boxes.
        """
        overlap = self.space.overlap(centres.reshape(-1, 2), size).reshape(len(centres), -1).sum(1)
        overlap += crowding
        best = int(np.argmin(1e3 * overlap + cost))
        self.crowding += overlap[best]
        self.space.take(centres[best], size)
        return best

    def _label(self, text: str, size: Array, stretch: Array) -> Box:
        """Beside its arrow, and for choice on the side away from the middle."""
        step = stretch[1] - stretch[0]
        along = step / np.copysign(np.hypot(*step), step[0])
        normal = np.array([-along[1], along[0]])
        if normal @ (stretch.mean(axis=0) - self.space.size / 2) < -5:
            normal = -normal
        aside = normal * ((size[1] if self.is_chain else np.abs(normal) @ size) / 2 + 3)
        spots = stretch[0] + _ALONG[:, None] * step
        centres = np.vstack([spots + aside, spots - aside])
        if not self.is_chain:
            return Box(text, centres[self._place(centres, size)], size)
        # A turned label counts as a grid of small squares.
        x, y = (np.linspace(-1, 1, int(length / 5) + 1) * (length / 2 - 2.5) for length in size)
        squares = (x[:, None, None] * along + y[:, None] * normal).reshape(-1, 2)
        best = self._place(centres[:, None] + squares, np.full(2, 5.0))
        return Box(text, centres[best], size, np.degrees(np.arctan2(along[1], along[0])))

    def _moderator(self, name: str, targets: list[Array]) -> Box:
        """A box in the clear, whose arrows are short and cross as little as they can."""
        text, size = self._wrapped([(name, "")], 0.2, 0.8)
        centres = np.mean(targets, axis=0) + _AROUND * (size / 2 + 4 * self.text.size)
        # However crowded the diagram, a box does not sit on the spot that it points to.
        covers = (np.abs(centres - np.array(targets)[:, None]) <= size / 2).all(axis=2)
        centres = centres[~covers.any(axis=0)]
        ways = centres - np.array(targets)[:, None]
        samples = (
            np.array(targets)[:, None] + np.linspace(0.06, 0.9, 20)[:, None, None, None] * ways
        )
        passed = self.space.overlap(samples, 1.0).reshape(-1, len(centres))
        cost = (ways**2 @ (1.0, 0.6)).sum(axis=0) / 100 + 10 * passed.sum(axis=0)
        # A margin around the box leaves its arrows long enough to be seen.
        margin, hidden = np.array([1, 2.4]) * self.text.size, (passed >= SOLID).sum(axis=0)
        best = self._place(centres, size + margin, cost, SOLID * hidden)
        self._point(box := Box(text, centres[best], size), targets)
        return box

    def _point(self, box: Box, targets: list[Array]) -> None:
        for target in targets:
            self.pointers.append(np.array([box.edge(target), target]))
            self.space.take_line(*self.pointers[-1])
