"""The path diagram: a, b, c′ and d with their coefficients, and the moderators that act on them."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from itertools import product
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.patches import FancyArrowPatch, Rectangle
from matplotlib.path import Path

from bksens.analyses import moderators
from bksens.analyses.cache import AnalysisCache
from bksens.analyses.effects import (
    DIRECT,
    PARALLEL_MEDIATORS,
    Catalogue,
    is_estimable,
    select_parts,
)
from bksens.analyses.estimates import Estimate, as_estimates, estimates_table
from bksens.analyses.view import Arms, Change, View, changes_of, moderation
from bksens.effects.estimand import Component
from bksens.errors import BksensError
from bksens.linalg import Array
from bksens.plots.canvas import GREY, WIDTH, Annotations, Canvas, Key, background, foreground, key
from bksens.plots.captions import Captions
from bksens.plots.diagram_layout import Arrangement, Box, Line, Link
from bksens.plots.lettering import Font
from bksens.report import facts
from bksens.report.labels import capital
from bksens.report.wording import setting

# What one figure can show legibly. Of a moderator with more levels, only the arrows are drawn.
_MOST_MEDIATORS, _MOST_IN_CHAIN, _MOST_ARMS, _MOST_LEVELS = 8, 4, 6, 4
_SUBSCRIPTS = str.maketrans("0123456789", "₀₁₂₃₄₅₆₇₈₉")
_MOST_NOTED = 7
_DASHED = (0, (4, 2.5))
_ATTEMPTS, _TALLEST = 16, 560.0


@dataclass(frozen=True)
class Coefficient:
    """A path's slope, or how it changes along some moderators. ``arm`` is None if shared."""

    estimate: Estimate
    arm: str | None = None
    changes: tuple[Change, ...] = ()


@dataclass(frozen=True)
class Arrow:
    """A path. The exposure is variable 0, the mediators follow, and the outcome is last."""

    start: int
    end: int
    coefficients: list[Coefficient]
    moderators: list[tuple[str, ...]]


Products = dict[tuple[int, ...], list[Coefficient]]


def too_large(view: View) -> str | None:
    """Why the diagram would be illegible, if it would."""
    count = len(view.mediator_columns)
    limits = [(count, _MOST_MEDIATORS, "mediators"), (len(view.arms), _MOST_ARMS, "treated arms")]
    if count <= _MOST_MEDIATORS and view.links:
        limits.append((count, _MOST_IN_CHAIN, "mediators in a chain"))
    for has, most, what in limits:
        if has > most:
            dummies = ", counting dummies" if has == count > len(view.names.mediators) else ""
            return f"up to {most} {what} legibly, and this model has {has}{dummies}"
    return None


def _paths(cache: AnalysisCache) -> tuple[list[Arrow], Products]:
    """Each arrow, and the effect along each route through the mediators."""
    if reason := too_large(cache.view):
        raise BksensError(
            f"plot_paths can draw {reason}. Use paths() for the same numbers as a table."
        )
    # A moderation's view has the same paths, and its changes go beneath them.
    view, alpha = replace(cache.view, changes=()).compared(), cache.alpha
    catalogue, outcome = Catalogue(view), len(view.mediator_columns) + 1
    parts = {(0, outcome): Component("direct")}
    for j in range(outcome - 1):
        parts |= {(0, j + 1): Component("a", ((j,),)), (j + 1, outcome): Component("b", ((j,),))}
    for i, j in (pair for link in view.links for pair in product(*link)):
        parts[i + 1, j + 1] = Component("d", ((i,), (j,)))
    slopes = _coefficients(view, parts, alpha)
    # A path that its regression leaves out is exactly 0.
    arrows = {
        ends: Arrow(ends[0], ends[1], own, [])
        for ends, own in slopes.items()
        if own[0].estimate.std_err
    }
    for changes, changed, is_shown in _moderations(view, dict(cache.view.changes)):
        names = tuple(each.name for each in changes)
        by_exposure = names[0] not in view.scenarios.moderators
        some = {ends: parts[ends] for ends in arrows if ends[0] or not by_exposure}
        estimable = {ends: part for ends, part in some.items() if is_estimable(changed, part)}
        coefficients = _coefficients(changed, estimable, alpha, changes)
        for ends in some:
            # A change that cannot be estimated is drawn without its coefficients.
            own = coefficients.get(ends, [])
            if not own or own[0].estimate.std_err > 1e-9 * slopes[ends][0].estimate.std_err:
                arrows[ends].coefficients.extend(own if is_shown else [])
                arrows[ends].moderators.extend({names} - set(arrows[ends].moderators))
    routes = {
        tuple(j + 1 for j in route): Component("path", tuple((j,) for j in route))
        for path in catalogue.paths
        for route in product(*path.steps)
        if (0, route[0] + 1) in arrows and (route[-1] + 1, outcome) in arrows
    }
    return list(arrows.values()), _coefficients(view, routes, alpha)


def _coefficients(
    view: View, parts: Mapping[Any, Component], alpha: float, changes: tuple[Change, ...] = ()
) -> dict[Any, list[Coefficient]]:
    """Each part in every arm, or just once where the arms agree."""
    cases = {repr(case): case for case in product(parts, view.arms)}
    selection = select_parts(
        view, {label: (arm, parts[key]) for label, (key, arm) in cases.items()}
    )
    by_part: dict[Any, list[Coefficient]] = {key: [] for key in parts}
    for label, estimate in as_estimates(estimates_table(selection, alpha)).items():
        key, arm = cases[label]
        by_part[key].append(Coefficient(estimate, arm, changes))
    return {
        key: own if len({each.estimate for each in own}) > 1 else [replace(own[0], arm=None)]
        for key, own in by_part.items()
    }


def _moderations(
    view: View, stated: Mapping[str, Any]
) -> Iterator[tuple[tuple[Change, ...], View, bool]]:
    """Each change to look for, the view of it, and whether to write its coefficients."""
    shown = list[View]()
    for name in view.scenarios.moderators:
        if name in view.interacted_covariates and name not in stated:
            continue
        pairs = [stated[name]] if stated.get(name) else moderators.level_pairs(view, name)
        is_shown = len(pairs) < _MOST_LEVELS
        for pair in pairs[: _MOST_LEVELS - 1]:
            changed = moderation(view, name, pair)
            shown += [changed] if is_shown else []
            yield changes_of(changed), changed, is_shown
    for changed in moderators.joint_changes(shown):
        if moderators.moved(changed, [DIRECT, *Catalogue(view).slopes]):
            yield changes_of(changed), replace(changed, scale="predictor"), True
    for changed in (view, *shown) if view.interacts else ():
        # The exposure moderates a mediator's slope: under treatment, less under control.
        arms: Arms = {
            arm: tuple(
                (sign * weight / c.distance, each)
                for weight, c in own
                for sign, each in ((1, c), (-1, replace(c, treated=c.control)))
            )
            for arm, own in changed.arms.items()
        }
        exposure = Change(view.names.exposures[0], 0.0, 1.0, True)
        yield (exposure, *changes_of(changed)), replace(changed, arms=arms), True


def plot_paths(canvas: Canvas, cache: AnalysisCache) -> Axes:
    arrows, products = _paths(cache)
    words, ax = Captions(cache, ("indirect", "total"), canvas.digits), canvas.ax
    count = len(cache.view.mediator_columns)
    is_chain = bool(words.view.links)
    names: list[list[Line]] = [[(words.exposure, "")]]
    if words.cause() != words.exposure and not words.reported.per_unit:
        names[0].append((f"({words.versus()})", ""))
    for j, name in enumerate(words.view.mediator_columns, 1):
        product = [] if is_chain else products.get((j,), [])
        symbol = f"a{_index(j, count)}b{_index(j, count)}"
        symbol = "Indirect" if words.not_products() else symbol
        names.append([(words(name), ""), *(_written(words, symbol, each) for each in product)])
    names.append([(words.outcome, "")])
    links = [
        Link(
            each.start,
            each.end,
            [_written(words, _symbol(each, count), own) for own in each.coefficients],
            [" × ".join(map(words, names)) for names in each.moderators],
        )
        for each in arrows
    ]

    def arranged(attempts: list[tuple[float, float, float]]) -> Arrangement:
        """The first attempt in which nothing overlaps, or else the least crowded."""
        layouts = []
        for width, height, share in attempts:
            text = Font(share * canvas.small.size)
            layouts.append(Arrangement((width, height), text, names, links))
            if not layouts[-1].crowding:
                break
        return min(layouts, key=lambda each: each.crowding)

    ax.set_axis_off()
    title = words.with_level(f"Paths from {words.cause()} to {words.outcome}")
    around = Annotations(title, _notes(words, arrows, products), _keys(words, arrows))
    if canvas.grows:
        # Each attempt is taller, until it is a page high, and has smaller type.
        steps, least = (
            np.arange(_ATTEMPTS),
            max(42 * count + 42, 150) + (60 * count - 80) * is_chain,
        )
        heights = np.minimum(least * 1.14**steps, _TALLEST)
        layout = arranged([(WIDTH - 12, *each) for each in zip(heights, 0.98**steps, strict=True)])
        canvas.finish(around, layout.space.size[1])
    else:
        canvas.finish(around)
        layout = arranged([(*canvas.room(), 0.92**step) for step in range(_ATTEMPTS)])
    _draw(ax, arrows, layout)
    return ax


def _index(number: int, count: int) -> str:
    return str(number).translate(_SUBSCRIPTS) if count > 1 else ""


def _symbol(arrow: Arrow, count: int) -> str:
    """Hayes's letters: a into a mediator, b out of it, d between two, and c′ for the direct."""
    start, end = _index(arrow.start, count), _index(arrow.end, count)
    if arrow.end > count:
        return f"b{start}" if arrow.start else "c′"
    return f"d{end}{start}" if arrow.start else f"a{end}"


def _written(words: Captions, symbol: str, each: Coefficient) -> tuple[str, str]:
    factors = [
        f"× {words(change.name)}"
        + ("" if change.per_unit else f" ({setting(change.end)} vs {setting(change.start)})")
        for change in each.changes
    ]
    symbol = " ".join(factors) or symbol
    name = f"{symbol}, {each.arm} =" if each.arm else f"{symbol} ="
    return name, words.with_error(each.estimate) + ("" if each.estimate.covers_zero else "*")


def _covers_zero(arrow: Arrow) -> bool:
    return all(each.estimate.covers_zero for each in arrow.coefficients)


def _look(covers_zero: bool) -> dict[str, Any]:
    return {
        "color": foreground(),
        "linewidth": 1.0,
        "linestyle": _DASHED if covers_zero else "solid",
    }


def _keys(words: Captions, arrows: list[Arrow]) -> list[Key]:
    meanings = {False: f"* The {words.limits()} excludes 0", True: f"The {words.limits()} covers 0"}
    drawn = {_covers_zero(each) for each in arrows}
    return [(key(**_look(covers)), text) for covers, text in meanings.items() if covers in drawn]


def _notes(words: Captions, arrows: list[Arrow], products: Products) -> list[str]:
    view, reported = words.view, words.reported
    adjusted = facts.adjustment(words, limit=4)
    adjusted = adjusted and f" and adjusting for {adjusted}"
    kind = "Standardized coefficients" if reported.standardized else "Coefficients"
    notes = [f"{kind} (standard errors), assuming no unmeasured confounding{adjusted}."]
    if view.family.link or words.difference:
        slopes = (
            f", and b is {words.in_units('b')}" if view.scale in ("difference", "ratio") else ""
        )
        notes.append(f"Effects on the outcome are {words.in_units()}{slopes}.")
    notes += filter(None, [words.not_products()])
    notes += words.values()
    if any(own.changes for each in arrows for own in each.coefficients):
        notes.append(
            "A line with × is the change in that path, per unit of the moderator or between the "
            "two values named."
        )
    if any(names[1:] for each in arrows for names in each.moderators):
        notes.append("With two, it is how the change along the first differs along the second.")
    if view.interacts:
        notes.append("Slopes on mediators are under treatment; c′ is the natural direct effect.")

    def stated(name: str, arm: str | None, estimate: Estimate) -> str:
        subject = f"{name} for {arm}" if arm else name
        return f"{subject}, {words.with_error(estimate)}"

    effects = "; ".join(
        stated(words.effect(e), e.arm, words.written[e.label]) for e in words.effects
    )
    notes.append(
        f"Change {words.changes()}: {effects}." if reported.changes else f"{capital(effects)}."
    )
    paths = [
        stated(
            " → ".join(words(words.view.mediator_columns[j - 1]) for j in route),
            each.arm,
            each.estimate,
        )
        for route, own in products.items()
        for each in own
    ]
    if view.links and len(paths) <= _MOST_NOTED and not reported.changes:
        notes.append(f"By path: {'; '.join(paths)}.")
    return notes + ([PARALLEL_MEDIATORS] if Catalogue(view).has_parallel_mediators else [])


def _draw(ax: Axes, arrows: list[Arrow], layout: Arrangement) -> None:
    ax.set(xlim=(0, layout.space.size[0]), ylim=(0, layout.space.size[1]))
    for box in layout.boxes:
        _box(ax, layout.text, box, "box", foreground())
    for box in layout.moderators:
        _box(ax, layout.text, box, "moderator", GREY)
    for arrow, line, label in zip(arrows, layout.lines, layout.labels, strict=True):
        name = _symbol(arrow, layout.count)
        _arrow(ax, layout.text, line, gid=f"{name}:arrow", **_look(_covers_zero(arrow)))
        # Where a crowded diagram leaves no clear place, a label hides the line behind it.
        _write(ax, layout.text, label, name, bbox={"color": background(), "pad": 0})
    for line in layout.pointers:
        _arrow(ax, layout.text, line, gid="moderates", color=GREY, linewidth=0.9)


def _write(ax: Axes, text: Font, box: Box, gid: str, **look: Any) -> None:
    place: dict[str, Any] = {"ha": "center", "va": "center", "in_layout": False, "gid": gid}
    place |= {"rotation": box.angle, "rotation_mode": "anchor", "transform_rotates_text": True}
    ax.text(box.centre[0], box.centre[1], box.text, **place, **look, **text.properties(box.text))


def _box(ax: Axes, text: Font, box: Box, gid: str, color: Any) -> None:
    look = {"facecolor": background(), "edgecolor": color, "linewidth": 0.9, "zorder": 2.5}
    ax.add_artist(Rectangle(tuple(box.centre - box.size / 2), *box.size, **look))
    _write(ax, text, box, gid)


def _arrow(ax: Axes, text: Font, points: Array, **look: Any) -> None:
    ax.plot(*points.T, **look)
    # The head is drawn apart from the line, whose dashes would break its outline.
    path = Path([points[-1] + 0.02 * (points[-2] - points[-1]), points[-1]])
    head: dict[str, Any] = {
        "arrowstyle": "-|>",
        "mutation_scale": 1.2 * text.size,
        "linewidth": 0.5,
    }
    ax.add_artist(FancyArrowPatch(path=path, color=look["color"], in_layout=False, **head))
