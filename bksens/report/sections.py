"""The summary and the report as documents: their parts, in the order that they are read."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import replace
from itertools import count

from bksens._version import __version__
from bksens.errors import Message, option
from bksens.report import facts, sensitivity, sentences, tables, text
from bksens.report.assumptions import assumptions
from bksens.report.document import Block, Facts, Heading, Paragraph, Table, reworded
from bksens.report.findings import Findings, selection_of
from bksens.report.formatter import Formatter
from bksens.report.labels import capital
from bksens.report.summary import MODEL, Summary
from bksens.report.wording import for_readers, level

_MANY_MISSING = 0.1


def summary(findings: Findings, digits: int) -> Summary:
    findings.solve()
    fmt = Formatter(findings, digits)
    blocks = _opening(fmt)
    for table in (tables.effects(fmt), *tables.further(fmt)):
        blocks += [Heading(table.title), replace(table, title="")]
    blocks += [Heading(MODEL), facts.describe(fmt.names)]
    blocks += [Heading("Definitions"), Facts(list(_definitions(fmt)))]
    regression = f"{capital(fmt.names.model)} regression"
    model = "Baron-Kenny mediation" if fmt.view.names.mediators else regression
    return Summary(f"{model}, with its sensitivity to unmeasured confounding", tuple(blocks))


def paper_table(findings: Findings, digits: int) -> Summary:
    return Summary("", (tables.for_paper(Formatter(findings, digits)),))


def paragraph(findings: Findings, digits: int) -> str:
    return text.plain(sentences.paragraph(Formatter(findings, digits)))


def report(findings: Findings, digits: int, figures: Sequence[Block]) -> tuple[str, list[Block]]:
    """The title and the blocks. The first figure goes with the answer."""
    from bksens.report import regressions  # It needs statsmodels, which a summary does not.

    fmt = Formatter(findings, digits)
    shown = [tables.for_paper(fmt), *tables.further(fmt, for_report=True)]
    holding = [each for each in findings.benchmarked if each.holds]
    if len(fmt.view.benchmark_terms) > 1 and holding:
        shown.append(tables.each_covariate(fmt, selection_of(holding)))
    blocks = [*_opening(fmt), *figures[:1], Heading("Results")]
    blocks += [Paragraph(sentences.paragraph(fmt)), *shown, Heading("Figures"), *figures[1:]]
    blocks += [Heading("Regressions"), *regressions.blocks(fmt)]
    blocks += [Heading(MODEL), Facts([*facts.describe(fmt.names).items, *_settings(fmt)])]
    blocks += [Heading("Definitions"), Facts(list(_definitions(fmt)))]
    numbers = count(1)
    blocks = [replace(b, number=next(numbers)) if isinstance(b, Table) else b for b in blocks]
    return sentences.subject(fmt), reworded(blocks, for_readers)


def _opening(fmt: Formatter) -> list[Block]:
    cautions = [("Caution", each) for each in _cautions(fmt)]
    return [Paragraph(sentences.answer(fmt)), *([Facts(cautions)] if cautions else [])]


def _cautions(fmt: Formatter) -> Iterator[str]:
    findings, view = fmt.findings, fmt.view
    yield from (*view.data_warnings(), *findings.cautions)
    if apart := [each for each in findings.effects if each.completion_gap > 1]:
        yield (
            f"{' '.join(sensitivity.completion(fmt, apart))} That is over a standard error from "
            f"the model as written, so the result rests on leaving those terms out."
        )
    missing = view.fit.checked.design.rows.missing
    share = missing / (missing + view.fit.checked.nobs)
    if share > _MANY_MISSING:
        remedy = option("imputation", python="imputation=, or a list of imputed tables")
        yield Message(
            f"Missing values left out {share:.0%} of the rows, which can bias the effects. "
            f"Multiple imputation would use them. Pool imputed data with {remedy}."
        )
    if findings.unshown_moderators:
        method = option("moderation", python="moderation() and conditional_effects()")
        yield Message(
            f"There are too many moderators or levels to show how the effects change with "
            f"{fmt.names.every(findings.unshown_moderators, 4)}. Ask for each with {method}."
        )


def _definitions(fmt: Formatter) -> Iterator[tuple[str, str]]:
    findings = fmt.findings
    if holding := [each for each in (*findings.effects, *findings.conditional) if each.holds]:
        every = "both" if len(fmt.names.confounded()) == 2 else "each"
        # The partial R² with several variables is the largest with any blend of them.
        roles = sensitivity.every_role(fmt, " (in any blend)")
        is_proven = all(each.robustness.proven for each in holding)
        none = "no number of them can" if is_proven else "none can, unless the value has a ≤"
        has_one = tables.has_one(holding) or any(
            each.interval == 1 for each in (findings.featured or holding[0]).pairs.values()
        )
        yield (
            "Robustness",
            f"Confounders that explain this share of the {fmt.names.variance} (partial R-squared) "
            f"of {roles} can bring the result to {fmt.null}. With less of {every}, {none}; with "
            f"more of just one, they may.{' 1: no share is enough.' if has_one else ''}",
        )
    if findings.benchmarks:
        strongest = " The strongest covariate's equal could cause the most bias."
        yield (
            "Multiple",
            "Of the covariate's partial R-squared; the interval is a percentile one."
            + (strongest if findings.j is None else ""),
        )
    if fmt.view.family.link:
        discrete = fmt.view.is_natural and fmt.view.discrete
        yield (
            "Link",
            f"The {fmt.names.words.model} model is read as a linear one for the "
            f"{fmt.names.outcome_role} plus an unseen error, and a partial R-squared refers to "
            f"their sum. The bounds are for confounders that are about normal"
            + (", and only approximate with a discrete mediator." if discrete else "."),
        )
    if findings.e_values:
        yield (
            "E-value",
            "To explain the result away, a confounder needs a risk ratio at least this large with "
            "the outcome, or with the exposure or a mediator, however rare it is.",
        )
    assumed = assumptions(fmt, brief=True)
    yield "Assumed", f"{assumed[0].upper()}{assumed[1:]}."


def _settings(fmt: Formatter) -> Iterator[tuple[str, str]]:
    from importlib import metadata

    seed, formula = fmt.view.fit.seed, fmt.view.fit.checked.design.spec.formula
    if formula is not None and not facts.regressions(fmt.view):
        yield "Formula", formula
    yield "Confidence", level(fmt.alpha)
    yield "Seed", "none: the resamples were given" if seed is None else str(seed)
    libraries = (f"{name} {metadata.version(name)}" for name in ("numpy", "scipy", "pandas"))
    yield "Version", f"bksens {__version__}, with {', '.join(libraries)}"
