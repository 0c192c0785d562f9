"""Gather the effects that a summary shows, with their sensitivity, and a report's plots."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from itertools import product
from typing import Any

import pandas as pd

from bksens.analyses import estimates, views
from bksens.analyses.catalogue import Catalogue
from bksens.analyses.findings import conditional, diagram, multiples, plots, surface, worst
from bksens.analyses.findings.description import changes, plain
from bksens.analyses.findings.inquiry import Inquiry
from bksens.analyses.view import View
from bksens.findings.description import Setting
from bksens.findings.plots import Plot
from bksens.findings.summary import (
    Estimate,
    Findings,
    NamedEffect,
    Result,
    RobustnessValues,
)

_MAIN = ("indirect", "direct", "total")
_FOUR_PARTS = (
    "controlled_direct",
    "reference_interaction",
    "mediated_interaction",
    "pure_indirect",
)
# More would bury the answer, and each may take a search.
_MOST_CHANGES, _MOST_LEADING = 4, 3


def summarise(
    inquiry: Inquiry, effects: Any = None, j: Any = None, n_benchmarked: int | None = None
) -> Findings:
    """The effects asked for, or else the main ones and their change along each moderator.

    Only the first ``n_benchmarked`` are set against a covariate, which is the slowest step.
    """
    view, description = inquiry.view, inquiry.description
    is_default = effects is None and bool(description.variables.mediators)
    unshown, moderated = _moderated(view) if is_default else ([], [])
    if is_default:
        # The change in an effect that the moderator does not act on is 0 by construction.
        moved = _moved(inquiry) if view.changes else []
        effects = moved if len(moved) == 1 else _MAIN
    results = _assessed(inquiry, effects, j, n_benchmarked)
    results[0] = _with_wald(inquiry, effects, j, results[0])
    for changed in (Inquiry(each, inquiry.alpha) for each in moderated):
        if moved := _moved(changed):
            rows = _assessed(changed, moved, j, None if n_benchmarked is None else 0)
            results += [replace(each, change=changes(changed.view)[0]) for each in rows]
    first = results[0].effect
    leading = [r for r in results if _unarmed(r.effect) == _unarmed(first) and r.change is None]
    indices = [r for r in results if r.change and r.effect.kind == "indirect"]
    leading += indices if len(leading + indices) <= _MOST_LEADING else []
    found = Findings(description, inquiry.alpha, results, leading[:_MOST_LEADING])
    return replace(found, is_strongest=j is None, unshown_moderators=unshown)


def in_full(inquiry: Inquiry, effects: Any = None, j: Any = None) -> Findings:
    """`summarise`, with the paths and the effects that the model adds."""
    found = summarise(inquiry, effects, j)
    if found.description.variables.mediators:
        found = replace(found, parts=list(_paths(inquiry)))
    if effects is None and found.description.structure.interacts:
        found = replace(found, decomposition=_estimated(inquiry, _FOUR_PARTS))
    return replace(found, conditional=list(_conditional(inquiry, found)))


def _with_wald(inquiry: Inquiry, effects: Any, j: Any, result: Result) -> Result:
    is_wald, values = inquiry.view.fit.interval == "wald", result.robustness
    if not (is_wald and values and 0 < values.interval < 1 and result.benchmarks):
        return result
    first, *others = result.benchmarks
    selection = inquiry.select(effects).only(result.effect.label)
    if first.k_interval > 0:
        first = multiples.with_wald(selection, j, first, inquiry.alpha)
    return replace(result, benchmarks=(first, *others))


def _unarmed(effect: NamedEffect) -> str:
    return effect.label.removeprefix(f"{effect.arm}: ")


def _moderated(view: View) -> tuple[list[str], list[View]]:
    """The moderators that are left out, and the views of the others' changes."""
    unshown, found = list[str](), list[View]()
    for name, moderator in ({} if view.changes else view.predictor.moderators).items():
        first, *others = moderator.levels or (None,)
        pairs = [(first, level) for level in others] if len(others) > 1 else [None]
        if len(found) + len(pairs) > _MOST_CHANGES:
            unshown.append(name)
        else:
            found += [views.moderation(view, name, pair) for pair in pairs]
    return unshown, found


def _moved(changed: Inquiry) -> list[str]:
    """Which of the indirect and direct effects the moderator acts on, as the model is written."""
    errors = {part: changed.estimates(part)["std_err"].max() for part in _MAIN[:2]}
    return [part for part, error in errors.items() if error > 1e-9 * max(errors.values())]


def _rows(table: pd.DataFrame) -> list[Estimate]:
    columns = table[["estimate", "std_err", "ci_lower", "ci_upper"]]
    return [Estimate(*row) for row in columns.to_numpy(float).tolist()]


def _other_interval(view: View) -> str:
    return "percentile" if view.fit.interval == "wald" else "wald"


def _results(named: Any, table: pd.DataFrame, other: pd.DataFrame) -> list[Result]:
    rows = zip(named, _rows(table), table.to_dict("records"), _rows(other), strict=True)
    return [
        Result(effect, estimate, row["t"], row["p_value"], row.get("fmi"), other_interval=other)
        for effect, estimate, row, other in rows
    ]


def _by_arm(results: list[Result]) -> list[Result]:
    arms = list(dict.fromkeys(each.effect.arm for each in results))
    return sorted(results, key=lambda each: arms.index(each.effect.arm))


def _estimated(inquiry: Inquiry, effects: Any) -> list[Result]:
    selection = inquiry.select(effects)
    table = inquiry.estimates(selection).assign(**estimates.missing_information(selection))
    other = estimates.table(selection, inquiry.alpha, _other_interval(inquiry.view))
    return _by_arm(_results(inquiry.named(selection), table, other))


def _assessed(inquiry: Inquiry, effects: Any, j: Any, n_benchmarked: int | None) -> list[Result]:
    """The estimates, those of the models that they are set beside, and their sensitivity."""
    view, selection = inquiry.view, inquiry.select(effects)
    others = {} if selection.is_complete else {"completed": replace(view, completed=True)}
    if uncorrected := view.fit.uncorrected:
        others["uncorrected"] = view.on(uncorrected)
    beside = {
        name: dict(
            zip(selection.items, _rows(Inquiry(v, inquiry.alpha).estimates(effects)), strict=True)
        )
        for name, v in others.items()
    }
    values = inquiry.robustness(effects, {"rho_a": 0.0} if view.randomized else {}).to_dict("index")
    estimated, results = _estimated(inquiry, effects), []
    # The total is not at stake in a question about mediation, unless it is asked for.
    at_stake = [
        r.effect.label for r in estimated if effects is not _MAIN or r.effect.kind != "total"
    ]
    items = {label: selection.items[label] for label in at_stake[:n_benchmarked]}
    marks = multiples.against(inquiry, replace(selection, items=items), j)
    for result in estimated:
        label, row = result.effect.label, values[result.effect.label]
        found: dict[str, Any] = {name: rows[label] for name, rows in beside.items()}
        found["robustness"] = RobustnessValues(
            row["rv_ci"], row["rv_estimate"], row["global_optimum"]
        )
        results.append(replace(result, benchmarks=tuple(marks.get(label, ())), **found))
    return results


def _paths(inquiry: Inquiry) -> Iterator[Result]:
    view, catalogue, table = inquiry.view, Catalogue(inquiry.view), inquiry.paths()
    other, columns = inquiry.paths(_other_interval(view)), view.mediator_columns
    routes = [
        tuple(columns[j] for j in on) for path in catalogue.paths for on in product(*path.steps)
    ]
    arms = list(view.arms) if len(view.arms) > 1 else [None]
    named = [
        NamedEffect(label, "path", route, catalogue.has_parallel_mediators, arm)
        for label, (arm, route) in zip(table.index, product(arms, routes), strict=True)
    ]
    both = (each.rename(columns={"indirect": "estimate"}) for each in (table, other))
    for result, row in zip(_results(named, *both), table.to_dict("records"), strict=True):
        yield replace(result, slopes={s: (row[s], row[f"{s}_std_err"]) for s in "adb" if s in row})


def _conditional(inquiry: Inquiry, found: Findings) -> Iterator[Result]:
    """The indirect effect at some values of each moderator that acts on it."""
    view, results = inquiry.view, []
    for name in dict.fromkeys(
        r.change.name for r in found.effects if r.change and r.effect.kind == "indirect"
    ):
        moderator = view.predictor.moderators[name]
        for value in views.probing_values(view, name):
            at = Setting(name, plain(value), is_quantile=not moderator.levels)
            there = Inquiry(views.at(view, {name: value}, None, None), inquiry.alpha)
            results += [replace(each, at=at) for each in _estimated(there, "indirect")]
    yield from _by_arm(results)


def report_plots(inquiry: Inquiry, found: Findings, effects: Any, j: Any) -> list[Plot]:
    """The first is the one that goes with the answer."""
    view, every = inquiry.view, inquiry.select(effects or _MAIN)
    labels = [each.effect.label for each in found.leading if not each.change]
    leading = replace(every, items={label: every.items[label] for label in labels})
    shown: list[Plot] = [plots.robustness(inquiry, leading, j)]
    if not diagram.too_large(view):
        shown.append(diagram.diagram(inquiry))
    moderating = [each.at.name for each in found.conditional if each.at]
    for name in moderating[:1] if len(view.arms) == len(labels) else ():
        first = None if j is None else worst.one_by_one(view, j)[0]
        shown.append(conditional.conditional(inquiry, name, j=first))
    shown.append(surface.surface(inquiry, every.only(labels[0]), j=j))
    if any(each.benchmarks for each in found.effects):
        is_plain = effects is None and len(view.arms) == 1
        # A moderation's summary leaves out the effect that its moderator does not act on.
        both = [name for name in _MAIN[:2] if any(r.effect.label == name for r in found.effects)]
        shown.append(plots.benchmarks(inquiry, j, 1, both if is_plain else leading))
    return shown
