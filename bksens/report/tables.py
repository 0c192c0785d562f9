"""The findings as tables of formatted numbers."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from bksens.analyses.e_values import has_ratio_scale
from bksens.analyses.effects import PARALLEL_MEDIATORS, Catalogue, Selection
from bksens.analyses.estimates import Estimate
from bksens.bounds.robustness import RobustnessValues
from bksens.errors import Message, named, option
from bksens.regression.learned import LearnerSummary
from bksens.report import facts, sensitivity, sentences, wording
from bksens.report.document import Table, aligned
from bksens.report.findings import MOST_PATHS, Result
from bksens.report.formatter import Formatter
from bksens.report.labels import capital
from bksens.report.wording import (
    DASH,
    LARGEST_MULTIPLE_SHOWN,
    RANKING,
    Decimals,
    for_readers,
    level,
    listed,
    with_article,
)

_R2 = {"r2_a": "Exposure", "r2_m": "Mediator", "r2_y": "Outcome"}
_SLOPES = {"a": "From exposure", "d": "Between", "b": "To outcome"}
_PARALLEL = "The paths assume that parallel mediators do not cause one another."
_NO_LEVELS = (
    "A change along a moderator is left out where it needs the mediator's level, as the direct "
    "effect's does. Under a learner, that level is known only on average."
)
_UNBOUNDED = "∞: such a confounder could fix the exposure or a mediator exactly."


class Field(NamedTuple):
    span: str
    header: str
    cells: Sequence[str]


def assemble(
    title: str,
    stub: str,
    row_labels: Sequence[tuple[str, str]],
    columns: Sequence[Field],
    notes: Sequence[str] = (),
) -> Table:
    """``row_labels`` has each row's heading, which is printed where it changes, and its label."""
    rows: list[Sequence[str]] = []
    cells, last = zip(*(aligned(each.cells) for each in columns), strict=True), ""
    for (heading, label), values in zip(row_labels, cells, strict=True):
        if heading != last:
            rows.append([heading])
        rows.append([label, *values])
        last = heading
    header, spans = [each.header for each in columns], [each.span for each in columns]
    return Table(title, [stub, *header], ["", *spans], rows, [note for note in notes if note])


def row_labels(
    fmt: Formatter, results: Sequence[Result], whole: bool = False
) -> list[tuple[str, str]]:
    names, rows = fmt.names, []
    has_changes, has_arms = any(r.changes for r in results), any(r.effect.arm for r in results)
    for result in results:
        heading = [names.arm(result.effect.arm)] if result.effect.arm else []
        if result.changes:
            heading.append(f"{'change' if heading else 'Change'} {names.changes(result.changes)}")
        elif has_changes and (settings := names.settings(fmt.view.reported.at)):
            heading.append(f"{'with' if heading else 'With'} {settings}")
        label = names.row(result.effect) if whole else names.short_row(result.effect)
        if whole and not result.is_path:
            label = capital(fmt.index(result)) or label
        if result.at:
            heading += [label] if any(each.is_path for each in results) else []
            label = names.at(result.at)
        rows.append((", ".join(heading) or ("Between arms" if has_arms else ""), label))
    return rows


def estimates(
    fmt: Formatter,
    results: Sequence[Result],
    pick: Callable[[Result], Estimate | None] = lambda result: result.estimate,
) -> list[Field]:
    """The estimate, its standard error and its two limits."""

    def cells(field: str) -> list[str]:
        return [fmt.number(r)(getattr(pick(r), field, math.nan)) for r in results]

    errors = [fmt.decimals(r)(getattr(pick(r), "std_err", math.nan)) for r in results]
    return [
        Field("", capital(fmt.ratio or "estimate"), cells("value")),
        Field("Logarithm" if fmt.ratio else "", "SE", errors),
        Field(fmt.interval, "Lower", cells("lower")),
        Field(fmt.interval, "Upper", cells("upper")),
    ]


def tests(fmt: Formatter, results: Sequence[Result], with_statistic: bool) -> Iterator[Field]:
    def cells(text: Callable[[Result], str]) -> list[str]:
        return ["" if each.estimate.is_fixed else text(each) for each in results]

    fit = fmt.view.fit
    # A percentile p-value does not come from the statistic.
    if with_statistic and fit.interval == "wald":
        name = "z" if fit.reference.df is None else "t"
        yield Field("", name, cells(lambda each: wording.statistic(each.statistic)))
    yield Field("", "p", cells(fmt.p_value))


def inference(fmt: Formatter, results: Sequence[Result], with_statistic: bool) -> list[Field]:
    """The estimates with their tests. A ratio goes beside its limits, and its logarithm last."""
    estimate, error, *limits = estimates(fmt, results)
    if not fmt.ratio:
        return [estimate, error, *tests(fmt, results, with_statistic), *limits]
    logs = error._replace(
        header="Value", cells=[fmt.decimals(r)(r.estimate.value) for r in results]
    )
    return [estimate, *limits, *tests(fmt, results, False), logs, error]


def _share(fmt: Formatter, value: float, proven: bool) -> str:
    text = fmt.share(value)
    return text if proven or text.startswith("<") else f"≤{text}"


def _values(fmt: Formatter, span: str, values: Sequence[RobustnessValues | None]) -> list[Field]:
    cells = [
        [_share(fmt, v.interval, v.proven), _share(fmt, v.estimate, v.estimate_proven)]
        if v
        else [DASH] * 2
        for v in values
    ]
    return [
        Field(span, *each)
        for each in zip(("Interval", "Estimate"), zip(*cells, strict=True), strict=True)
    ]


def robustness(fmt: Formatter, results: Sequence[Result]) -> list[Field]:
    """A dash where the interval already covers the null, and a range where the seed decides."""
    values = [each.robustness if each.holds else None for each in results]
    interval, estimate = _values(fmt, "Robustness value", values)
    cells = [
        f"0{DASH}{fmt.share(each.highest_by_seed)}" if each.highest_by_seed else cell
        for each, cell in zip(results, interval.cells, strict=True)
    ]
    return [interval._replace(cells=cells), estimate]


def _unproven(values: Iterable[RobustnessValues]) -> str:
    is_proven = all(each.proven for each in values)
    return "" if is_proven else "≤: found by a search and unproven, so less may be enough."


def marks(fmt: Formatter, results: Sequence[Result]) -> Iterator[str]:
    """The notes on what `robustness` puts in place of a plain number."""
    if failing := [each for each in results if not each.holds]:
        where = "" if all(r.estimate.covers_zero for r in failing) else ", as written or completed"
        yield f"A dash: the interval already covers {fmt.null}{where}."
    if any(each.highest_by_seed for each in results):
        yield "A range: the value depends on the seed."
    yield _unproven(each.robustness for each in results if each.holds)


def _scale(fmt: Formatter) -> str:
    """What the effects are, where a title does not say."""
    names, view, changes = fmt.names, fmt.view, fmt.names.changes()
    unit = f"{names.difference}s" if names.difference else names.in_units()
    if fmt.ratio:
        words = f"ratios of {fmt.ratio}s, {changes}" if changes else f"{fmt.ratio}s"
    else:
        words = ", ".join(filter(None, [changes and f"changes {changes}", unit]))
    if view.scale in ("difference", "ratio"):
        words += ", averaged over the rows"
        if view.reported.at:
            words += " at the moderators' stated values"
        if offset := names.difference and view.fit.checked.design.auxiliary.get("offset"):
            words += f", per unit of exposure: where the offset {names(offset.name)} is 0"
    elif fmt.ratio and view.benchmark_terms:
        words += ", conditional on the covariates"
    elif view.scale == "predictor" and view.fit.has_natural_effects:
        words += ", for the mean of the linear predictor"
    words = ", ".join(filter(None, [names.level and f"those {names.level}", words]))
    return words and f"Effects are {words}."


def remarks(fmt: Formatter, results: Sequence[Result]) -> Iterator[str]:
    """The notes that some rows call for."""
    if any(each.effect.assumes_parallel for each in results):
        yield PARALLEL_MEDIATORS
    kinds = {each.effect.kind for each in results}
    if kinds & {"a", "b", "d"} and (fmt.view.family.link or fmt.names.difference):
        yield "A single slope stays on the scale of its own regression."
    if fmt.view.interacts and kinds & {"direct", "indirect"}:
        yield "The direct effect is the pure natural one, and the indirect the total natural one."
    if fmt.view.reported.held and kinds & {"controlled_direct", "reference_interaction"}:
        yield f"The controlled direct effect holds {fmt.names.settings(fmt.view.reported.held)}."
    yield from sensitivity.disagreements(fmt, results)


def _stub(fmt: Formatter) -> str:
    return "Effect" if fmt.view.names.mediators else "Coefficient"


def unshown(fmt: Formatter) -> Iterator[str]:
    """The rows that the main table might be expected to have, and why it has not."""
    view = fmt.view
    if fmt.findings.asked is not None or not view.names.mediators:
        return
    if view.fit.checked.learning and view.interacts and view.scenarios.moderators:
        yield _NO_LEVELS
    if (count := len(Catalogue(view).paths)) > MOST_PATHS:
        yield Message(
            f"The {count:,} paths are too many to assess one by one. Name some in "
            f"{named('effects')}."
        )
    if view.interacted_covariates and not view.changes:
        yield Message(
            f"The covariates that multiply the exposure are at their means. For the change along "
            f"one of them, use {option('moderation', python='moderation()')}."
        )


def effects(fmt: Formatter) -> Table:
    results = fmt.findings.effects
    is_wide = fmt.view.fit.n_imputations or any(each.is_path for each in results)
    columns = inference(fmt, results, not is_wide)
    notes = [_scale(fmt)]
    if fmt.ratio and any(each.changes for each in results):
        notes.append(f"A change is a ratio of {fmt.ratio}s.")
    if indices := list(dict.fromkeys(filter(None, map(fmt.index, results)))):
        both = f", and along two moderators the {indices[1]}" if indices[1:] else ""
        notes.append(f"The change in an indirect effect is the {indices[0]}{both}.")
    notes += [*marks(fmt, results), *remarks(fmt, results), *unshown(fmt)]
    if fmt.view.fit.n_imputations:
        columns.append(Field("", "FMI", [f"{each.fmi:.2f}" for each in results]))
        notes.append("FMI: the fraction of missing information.")
    columns += robustness(fmt, results)
    title = f"{_stub(fmt)}s with no unmeasured confounding, and their robustness values"
    return assemble(title, _stub(fmt), row_labels(fmt, results), columns, notes)


def for_paper(fmt: Formatter) -> Table:
    """One table that stands alone: its notes say what was fitted and what its columns mean."""
    results, names, view = fmt.findings.effects, fmt.names, fmt.view
    estimate, error, *limits = estimates(fmt, results)
    columns = [estimate, *([] if fmt.ratio else [error]), *limits, *tests(fmt, results, False)]
    adjusted = facts.adjustment(names)
    adjusted = adjusted and f", adjusting for {adjusted}"
    notes = [f"{facts.sample(view)}{adjusted}, with {facts.inference(view.fit)}.", _scale(fmt)]
    if view.reported.at and not any(each.changes for each in results):
        notes.append(f"Effects are with {names.settings(view.reported.at)}.")
    if view.fit.reliability:
        notes.append(f"Corrected for reliability ({facts.reliabilities(names)}).")
    notes.append(
        f"Robustness value: the share of the {names.variance} of {sensitivity.every_role(fmt)} "
        f"at which unmeasured confounders could bring the interval, or the estimate, to {fmt.null}"
        f"{' (1: they cannot)' if has_one(results) else ''}."
    )
    notes += [*marks(fmt, results), *sensitivity.completion(fmt, fmt.findings.leading)]
    notes += [*remarks(fmt, results), *map(for_readers, unshown(fmt))]
    columns += robustness(fmt, results)
    title = f"{sentences.subject(fmt)}, and their sensitivity to unmeasured confounding"
    return assemble(title, _stub(fmt), row_labels(fmt, results, whole=True), columns, notes)


def has_one(results: Sequence[Result]) -> bool:
    return any(each.holds and each.robustness.estimate == 1 for each in results)


def _plain(fmt: Formatter, title: str, results: Sequence[Result], *notes: str) -> Table:
    notes = (_scale(fmt), *notes, *remarks(fmt, results))
    return assemble(title, "Effect", row_labels(fmt, results), inference(fmt, results, True), notes)


def _conditional(fmt: Formatter) -> Table:
    results, notes = fmt.findings.conditional, [_scale(fmt)]
    if any(setting.is_quantile for each in results for setting in each.at):
        notes.append("A numeric moderator is at its 16th, 50th and 84th percentiles.")
    if any(len(each.at) < len(fmt.view.reported.at) for each in results):
        notes.append("The other moderators are as above.")
    notes += [*marks(fmt, results), *sensitivity.disagreements(fmt, results)]
    columns = [*inference(fmt, results, False), *robustness(fmt, results)]
    return assemble("Conditional indirect effects", "At", row_labels(fmt, results), columns, notes)


def _links(fmt: Formatter) -> Iterator[Table]:
    """What confounders of fewer roles need, for the featured effect and the direct one."""
    first = fmt.findings.featured
    if first is None or fmt.view.randomized:
        return
    if not fmt.view.names.mediators:
        results = [each for each in fmt.findings.effects if each.holds]
        values = [each.extreme for each in results]
        columns = _values(fmt, "Partial R-squared with the exposure", values)
        title = "Robustness to confounders that explain all of the outcome"
        yield assemble(title, _stub(fmt), row_labels(fmt, results), columns, [_unproven(values)])
        return
    results = [
        each
        for each in fmt.findings.effects
        if each.holds and each.cache is first.cache and each.effect.arm == first.effect.arm
        if each is first or each.effect.kind == "direct"
    ]
    columns = [
        column
        for pair in first.pairs
        for column in _values(fmt, capital(pair), [each.pairs[pair] for each in results])
    ]
    notes = [_unproven(values for each in results for values in each.pairs.values())]
    title = "Robustness values for confounders of one link alone"
    yield assemble(title, "Effect", row_labels(fmt, results), columns, notes)


def _paths(fmt: Formatter) -> Table:
    results, view, columns = fmt.findings.paths, fmt.view, []
    for slope in results[0].slopes:
        pairs = [each.slopes[slope] for each in results]
        own = [Decimals.suiting(fmt.digits, [error]) for _, error in pairs]
        for index, header in enumerate((slope, "SE")):
            cells = [number(pair[index]) for number, pair in zip(own, pairs, strict=True)]
            columns.append(Field(_SLOPES[slope], header, cells))
    estimate, _, *limits = estimates(fmt, results)
    columns += [estimate._replace(header="Indirect"), *limits]
    changes = fmt.names.changes()
    notes = [
        "d is the product of the slopes from one mediator to the next." if view.links else "",
        f"With {fmt.names.settings(fmt.view.reported.at)}." if fmt.view.reported.at else "",
        "b is the slope under treatment." if view.interacts else "",
        f"Each number is a change {changes}." if changes else "",
        "The slopes are standardized." if fmt.view.reported.standardized else "",
        _units_of_paths(fmt),
        fmt.names.not_products(),
    ]
    # The main table has said these of the paths that it shows.
    if not any(each.is_path for each in fmt.findings.effects):
        notes.append(_PARALLEL if results[0].effect.assumes_parallel else "")
        notes += sensitivity.disagreements(fmt, results) if view.mediator_columns[1:] else []
    labels = [
        (heading, fmt.names.route(each.effect, " → "))
        for (heading, _), each in zip(row_labels(fmt, results), results, strict=True)
    ]
    return assemble("Paths", "Through", labels, columns, notes)


def _units_of_paths(fmt: Formatter) -> str:
    names = fmt.names
    if not fmt.view.family.link or fmt.view.standardized:
        return ""
    effect = f"is {with_article(fmt.ratio)}" if fmt.ratio else f"is {names.unit()}"
    return f"b is {names.unit('b')}, and the indirect effect {effect}."


def _e_values(fmt: Formatter) -> Table:
    results, own = list(fmt.findings.e_values), fmt.findings.e_values.values()
    words = fmt.names.words
    ratios = [Decimals(fmt.digits, fmt.digits).ratio(math.log(row["ratio"])) for row in own]
    columns = [
        Field(
            "", "Risk ratio" if words.mean == "hazard" else f"{capital(words.mean)} ratio", ratios
        ),
        Field("E-value", "Interval", [sensitivity.e_value(row["e_ci"]) for row in own]),
        Field("E-value", "Estimate", [sensitivity.e_value(row["e_estimate"]) for row in own]),
    ]
    approximated = f"The risk ratio is approximated from the {words.ratio}."
    note = "" if has_ratio_scale(fmt.view) else approximated
    return assemble("E-values", _stub(fmt), row_labels(fmt, results), columns, [note])


def _beside(fmt: Formatter, title: str, field: str, spans: tuple[str, str], note: str) -> Table:
    """The effects beside those of another model."""
    results, columns = fmt.findings.effects, []
    for span, name in zip(spans, ("estimate", field), strict=True):
        estimate, _, *limits = estimates(fmt, results, lambda r, n=name: getattr(r, n))  # type: ignore[misc]
        columns += [each._replace(span=span) for each in (estimate, *limits)]
    notes = [note, f"The limits are those of the {fmt.interval}."]
    return assemble(title, _stub(fmt), row_labels(fmt, results), columns, notes)


def further(fmt: Formatter, for_report: bool = False) -> Iterator[Table]:
    """The tables that follow that of the effects. A report has room for more words."""
    findings, view = fmt.findings, fmt.view
    yield from _links(fmt)
    if not findings.agrees_with_completed:
        note = (
            f"Every robustness value and benchmark is that of the completed model, which adds "
            f"{facts.added_terms(fmt.names)}."
        )
        title = "The model as written, and completed"
        yield _beside(fmt, title, "completed", ("As written", "Completed"), note)
    if any(each.uncorrected for each in findings.effects):
        note = f"The reliabilities are taken as known: {facts.reliabilities(fmt.names)}."
        title = "With and without the correction for reliability"
        yield _beside(fmt, title, "uncorrected", ("Corrected", "Uncorrected"), note)
    if findings.conditional:
        yield _conditional(fmt)
    if findings.decomposition:
        yield _plain(fmt.for_parts(), "The four parts of the total effect", findings.decomposition)
    if findings.e_values:
        yield _e_values(fmt)
    if findings.paths:
        yield _paths(fmt)
    if findings.slope_covariance:
        note = "The indirect effect includes this covariance, which the bounds hold fixed."
        yield _plain(fmt, "The covariance of the slopes", findings.slope_covariance, note)
    if findings.benchmarks:
        yield _benchmarks(fmt, narrow=not for_report)
    if learning := view.fit.checked.learning:
        yield _learning(fmt, learning)


def _learning(fmt: Formatter, learning: LearnerSummary) -> Table:
    number = Decimals(fmt.digits, fmt.digits)
    columns = [
        Field("Out-of-fold R-squared", header, [number(each) for each in values])
        for header, values in (("Learner", learning.learned), ("Least squares", learning.linear))
    ]
    notes = [
        "Below 0, the mean alone predicts better."
        if min(learning.learned.min(), learning.linear.min()) < 0
        else "",
        "A confounder's partial R-squared is a share of what the learner leaves.",
        *fmt.names.no_benchmark(fmt.findings.j),
    ]
    labels = [("", fmt.names(label)) for label in learning.labels]
    return assemble("How well the covariates predict", "Variable", labels, columns, notes)


def _roles(fmt: Formatter) -> dict[str, str]:
    return {name: _R2[name] for name in fmt.strengths}


def _benchmarks(fmt: Formatter, narrow: bool) -> Table:
    rows = [(each, one) for each, own in fmt.findings.benchmarks.items() for one in own]
    labels = [
        (heading, f"{label}: {fmt.names(one.covariate)}")
        for (heading, label), (_, one) in zip(
            row_labels(fmt, [r for r, _ in rows]), rows, strict=True
        )
    ]
    columns = [
        Field(
            "Partial R-squared",
            f"{header[:3]}." if narrow else header,
            [fmt.share(one.r2[name]) for _, one in rows],
        )
        for name, header in _roles(fmt).items()
    ]

    def multiple(k: float) -> str:
        is_large = LARGEST_MULTIPLE_SHOWN < k < math.inf
        return f">{LARGEST_MULTIPLE_SHOWN}" if is_large else fmt.multiple(k)

    span = "Multiple to overturn" if fmt.ratio else "Multiple to reach 0"
    columns += [
        Field("", "Worst at 1×", [fmt.number(each)(one.worst) for each, one in rows]),
        Field(span, "Interval", [multiple(one.k_interval) for _, one in rows]),
        Field(span, "Estimate", [multiple(one.k_estimate) for _, one in rows]),
    ]
    notes = [_UNBOUNDED] if any(math.isinf(one.worst) for _, one in rows) else []
    if noisy := dict.fromkeys(one.covariate for _, one in rows if one.is_noise or one.is_inflated):
        notes.append(
            f"One or more partial R-squared of {fmt.names.every(noisy)} are mostly noise, so "
            f"the multiples say little."
        )
    if any(
        one.k_estimate < 1 and max(one.r2[name] for name in _roles(fmt)) < each.robustness.estimate
        for each, one in rows
    ):
        notes.append(
            "Such a confounder can exceed a robustness value although the covariate does not: the "
            "two are compared without adjusting for that covariate, and adjusting for it can make "
            "the confounder's partial R-squared much larger."
        )
    if not narrow:
        notes.append(
            "Partial R-squared is the covariate's. Worst at 1× is the worst estimate with one "
            "confounder as strong. The multiples of that strength could bring the "
            f"{level(fmt.alpha)} percentile interval, or the estimate, to {fmt.null} (0: it is "
            "there already)."
        )
    which = "the strongest covariate" if fmt.findings.j is None else "a covariate"
    notes += [f"Strengths are shares of the {fmt.names.variance}."] if fmt.names.level else []
    title = f"One confounder some multiple as strong as {which}"
    return assemble(title, f"{_stub(fmt)}: covariate", labels, columns, notes)


def each_covariate(fmt: Formatter, selection: Selection) -> Table:
    """The benchmarks that `plot_benchmarks` draws."""
    findings, shown = fmt.findings, selection.items
    table, n_weaker = findings.cache.benchmarks(
        selection, findings.j, 1.0, fmt.view.randomized, "estimated"
    )
    own = {r.effect.label: fmt.number(r) for r in reversed(fmt.findings.effects)}
    effects = table.index.get_level_values(0)
    labels = []
    for label, covariate in zip(effects, table["covariate"], strict=True):
        arm = f", {fmt.names.arm(shown[label].arm)}" if shown[label].arm else ""
        labels.append((capital(fmt.names.effect(shown[label])) + arm, fmt.names(covariate)))
    columns = [
        Field("Partial R-squared", header, list(map(fmt.share, table[name])))
        for name, header in _roles(fmt).items()
    ]
    span = f"{level(fmt.alpha)} percentile limits"
    bounds = {"worst_estimate": "Worst estimate", "ci_lower": "Lower", "ci_upper": "Upper"}
    for name, header in bounds.items():
        cells = [own[label](value) for label, value in zip(effects, table[name], strict=True)]
        columns.append(Field(span if name.startswith("ci") else "", header, cells))
    weaker = f", and {n_weaker:,} weaker are left out" if n_weaker else ""
    notes = [
        fmt.names.with_level(
            f"Partial R-squared is the covariate's, with {listed(fmt.names.confounded())}"
        )
        + ".",
        f"The strongest come first{weaker}. {RANKING}" if fmt.findings.j is None else "",
        "The limits cover bias in either direction.",
        _scale(fmt) if fmt.ratio else "",
        _UNBOUNDED if np.isinf(table[list(bounds)].to_numpy()).any() else "",
    ]
    return assemble(
        "One confounder as strong as each covariate", "Covariate", labels, columns, notes
    )
