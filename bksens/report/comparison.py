"""Several fits as the columns of one table."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from bksens.analyses import estimates
from bksens.analyses.cache import AnalysisCache
from bksens.analyses.effects import (
    INDIRECT,
    Catalogue,
    UnknownEffectError,
    labelled,
    select_components,
)
from bksens.analyses.view import View
from bksens.errors import BksensError, option
from bksens.report import facts, sensitivity, tables
from bksens.report.document import Table
from bksens.report.findings import MOST_PATHS, Result, findings_of
from bksens.report.formatter import Formatter
from bksens.report.summary import Summary
from bksens.report.wording import DASH, for_readers, level, listed

# A cell's section, the row that it belongs to, and which of that row's lines it is.
Cells = dict[tuple[str, str, int], str]
_SECTIONS = _EFFECTS, _SHARES, _INTERVAL, _ESTIMATE, _MODEL = (
    "Effects",
    "Share of the total effect",
    "Robustness value of the interval",
    "Robustness value of the estimate",
    "Model",
)
_FIXED_EFFECTS = "Fixed effects"
# With more fits than these, an interval takes two lines, so that the columns stay narrow.
_MOST_WIDE = 3


def comparison(views: Mapping[str, View], effects: Any, alpha: float, digits: int) -> Summary:
    caches = {name: AnalysisCache(view, alpha) for name, view in views.items()}
    asked = _known_effects(caches, effects)
    formatters = {
        name: Formatter(findings_of(cache, asked[name], None, 0), digits)
        for name, cache in caches.items()
    }
    columns = [_cells(fmt, len(views) > _MOST_WIDE) for fmt in formatters.values()]
    rows: list[list[str]] = []
    for section in _SECTIONS:
        keys = _merged([[key for key in cells if key[0] == section] for cells in columns])
        rows += [[section]] if keys else []
        for key in keys:
            lacking = "No" if section == _MODEL and key[1].startswith(_FIXED_EFFECTS) else ""
            rows.append(["" if key[2] else key[1], *(each.get(key, lacking) for each in columns)])
    title = "Effects and their sensitivity to unmeasured confounding"
    notes = list(dict.fromkeys(filter(None, _notes(formatters, columns, alpha))))
    return Summary(
        "", (Table(title, ["", *views], [""] * (len(views) + 1), rows, notes, is_whole=True),)
    )


def _known_effects(caches: Mapping[str, AnalysisCache], effects: Any) -> dict[str, Any]:
    """Those of the user's effects that each fit has. Each effect needs a fit, and each fit one."""
    if effects is None:
        return dict.fromkeys(caches)
    known: dict[str, list[Any]] = {name: [] for name in caches}
    for label, parts in labelled("effects", effects).items():
        item, errors = label if parts == {label: 1.0} else {label: parts}, []
        for name, cache in caches.items():
            try:
                cache.select([item] if cache.view.names.mediators else item)
            except UnknownEffectError as error:
                errors.append(error)
            else:
                known[name].append(item)
        if len(errors) == len(caches):
            raise errors[0]
    for name, items in known.items():
        if not items:
            raise BksensError(
                f"The fit {name!r} has none of {option('effects', effects)}. Name one of its "
                f"effects too, or leave that fit out."
            )
    return {
        name: items if caches[name].view.names.mediators else labelled("effects", items)
        for name, items in known.items()
    }


def _merged(orders: Sequence[list[Any]]) -> list[Any]:
    """Every key once. A new one goes after the key that it follows in its own list."""
    merged: list[Any] = []
    for keys in orders:
        place = 0 if set(keys) & set(merged) else len(merged)
        for key in keys:
            if key not in merged:
                merged.insert(place, key)
            place = merged.index(key) + 1
    return merged


def _label(fmt: Formatter, result: Result) -> str:
    label = fmt.names.short_row(result.effect)
    arm = result.effect.arm and fmt.names.arm(result.effect.arm)
    changes = fmt.names.changes((*fmt.view.reported.changes, *result.changes))
    return ", ".join(filter(None, [label, arm, changes and f"change {changes}"]))


def _cells(fmt: Formatter, is_narrow: bool) -> Cells:
    cells: Cells = {}
    results = fmt.findings.effects
    interval, estimate = tables.robustness(fmt, results)
    for result, *values in zip(results, interval.cells, estimate.cells, strict=True):
        label, number, own = _label(fmt, result), fmt.number(result), result.estimate
        limits = [f"[{number(own.lower)},", f"{number(own.upper)}]"]
        lines = [number(own.value), "" if fmt.ratio else f"({number(own.std_err)})"]
        lines += limits if is_narrow else [" ".join(limits)]
        lines = lines[:1] if own.is_fixed else lines
        cells |= {(_EFFECTS, label, line): text for line, text in enumerate(lines) if text}
        cells[_INTERVAL, label, 0], cells[_ESTIMATE, label, 0] = values
    cells |= {(_SHARES, label, 0): text for label, text in _shares(fmt)}
    return cells | {(_MODEL, label, 0): text for label, text in _model(fmt)}


def _shares(fmt: Formatter) -> Iterator[tuple[str, str]]:
    """Each mediator's, where the total's interval excludes 0."""
    view = fmt.view
    if not view.names.mediators or view.changes:
        return
    paths = Catalogue(view).paths
    parts = [*(paths if len(paths) <= MOST_PATHS else []), *([INDIRECT] if paths[1:] else [])]
    effects = select_components(view, parts).items.values()
    for arm, total in zip(view.arms, fmt.findings.cache.estimates("total").values(), strict=True):
        own = [each for each in effects if each.arm in (arm, None)]
        shares = [None] * len(own) if total.covers_zero else estimates.shares(view, arm, parts)
        for effect, share in zip(own, shares, strict=True):
            label = fmt.names.row(effect) if effect.mediators else "All mediators"
            label += f", {fmt.names.arm(arm)}" if effect.arm else ""
            yield label, DASH if share is None else f"{share:.1%}".replace("-", "−")


def _model(fmt: Formatter) -> Iterator[tuple[str, str]]:
    view, names, fit = fmt.view, fmt.names, fmt.view.fit
    yield "Outcome", names.every(view.names.outcomes) if view.names.outcomes[1:] else names.outcome
    if view.names.mediators:
        yield "Exposure", names.exposure if view.reported.in_deviations else names.contrast()
        yield "Randomized", "Yes" if view.randomized else "No"
    if scale := fmt.ratio or names.difference or names.unit():
        yield "Scale", scale.removeprefix("on the ").removesuffix(" scale")
    if level := fit.checked.design.level:
        yield "Level", f"{level.name} {names(level.clusters.name)}"
    yield "Covariates", f"{len(view.benchmark_terms):,}"
    if learner := fit.checked.design.spec.learner:
        yield "Learner", learner.name
    for each in facts.fixed_effects(view):
        yield f"{_FIXED_EFFECTS}: {names(each.name)}", "Yes"
    yield "Standard errors", fit.kind.name
    if clusters := fit.sampling.clusters:
        yield "Clustered by", listed([names(each.name) for each in clusters])
        yield "Clusters", listed([f"{each.size:,}" for each in clusters])
    if fit.n_imputations:
        yield "Imputations", f"{fit.n_imputations:,}"
    yield "N", f"{fit.checked.nobs:,}"


def _notes(
    formatters: Mapping[str, Formatter], columns: list[Cells], alpha: float
) -> Iterator[str]:
    kinds = list(dict.fromkeys(fmt.interval for fmt in formatters.values()))
    interval = f"{level(alpha)} intervals" if kinds[1:] else f"{kinds[0]}s"
    has_errors = not all(fmt.ratio for fmt in formatters.values())
    errors = "Standard errors are in parentheses, and " if has_errors else ""
    yield f"{errors}{interval} in brackets."
    yield (
        "Robustness value: the share of the remaining variance of each of the exposure (unless it "
        "is randomized), any mediators and the outcome at which unmeasured confounders could "
        "overturn the interval, or the estimate (1: they cannot)."
    )
    by_note: dict[str, list[str]] = {}
    for name, fmt in formatters.items():
        for note in filter(None, _own_notes(fmt, bool(kinds[1:]))):
            by_note.setdefault(note, []).append(name)
    for fmt in formatters.values():
        yield from tables.marks(fmt, fmt.findings.effects)
    if any(key[0] == _SHARES and text == DASH for cells in columns for key, text in cells.items()):
        yield "A total whose interval covers 0 has no shares."
    for names in sorted(dict.fromkeys(map(tuple, by_note.values())), key=len, reverse=True):
        notes = " ".join(note for note, own in by_note.items() if tuple(own) == names)
        yield notes if len(names) == len(formatters) else f"In {listed(names)}: {notes}"


def _own_notes(fmt: Formatter, with_interval: bool) -> Iterator[str]:
    view, findings = fmt.view, fmt.findings
    yield f"The interval is the {fmt.interval}." if with_interval else ""
    if view.reported.at:
        yield f"Effects are with {fmt.names.settings(view.reported.at)}."
    if view.is_natural and view.family.has_mean and not view.changes:
        yield f"Shares are of the {fmt.names.words.mean} difference."
    if view.fit.reliability:
        yield f"Corrected for reliability ({facts.reliabilities(fmt.names)})."
    yield from sensitivity.completion(fmt, findings.leading)
    yield from tables.remarks(fmt, findings.effects)
    yield from map(for_readers, (*tables.unshown(fmt), *findings.cautions))
