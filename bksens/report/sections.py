"""The summary and the report as documents: their parts, in the order that they are read."""

from __future__ import annotations

import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import count

from bksens._version import __version__
from bksens.errors import Message, Option, option
from bksens.plots.captions import Benchmarks, Plot
from bksens.plots.diagram import Diagram
from bksens.report import facts, html, latex, sentences, tables, text
from bksens.report.document import Block, Facts, Figure, Heading, Paragraph, Table, reworded
from bksens.report.findings import Findings, Formatter
from bksens.report.wording import for_readers, level

_MANY_MISSING = 0.1


@dataclass(frozen=True, repr=False)
class Summary:
    """What ``summary()`` and ``table()`` return.

    It prints as text, and shows as HTML in a notebook.
    """

    title: str
    blocks: Sequence[Block]

    def as_text(self) -> str:
        """The text, in at most 80 columns, in ASCII apart from the names in the data."""
        return text.render(self.title, self.blocks)

    def as_html(self) -> str:
        """A fragment of HTML."""
        return html.render(self.title, self.blocks)

    def as_latex(self) -> str:
        """LaTeX for the body of a document. It needs no packages.

        Under pdflatex, a character that the standard fonts lack shows as its code point, such as
        ``[U+4E2D]``. XeLaTeX and LuaLaTeX get the character itself.
        """
        return latex.render(self.title, reworded(self.blocks, for_readers))

    def worded(self, spell: Callable[[Option], str | None]) -> Summary:
        """The summary with the arguments in its advice respelled, as the command's flags are."""

        def change(text: str) -> str:
            return text.worded(spell) if isinstance(text, Message) else text

        return replace(self, blocks=reworded(self.blocks, change))

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


def summary(found: Findings, digits: int) -> Summary:
    fmt = Formatter(found, digits)
    blocks = _opening(fmt)
    for table in (tables.effects(fmt), *tables.further(fmt)):
        blocks += [Heading(table.title), replace(table, title="")]
    blocks += [Heading("Model"), facts.describe(fmt.fit)]
    blocks += [Heading("Definitions"), Facts(list(_definitions(fmt)))]
    model = "Baron-Kenny mediation" if fmt.fit.variables.mediators else "Linear regression"
    return Summary(f"{model}, with its sensitivity to unmeasured confounding", tuple(blocks))


def paper_table(found: Findings, digits: int) -> Summary:
    return Summary("", (tables.for_paper(Formatter(found, digits)),))


def report(
    found: Findings, digits: int, plots: Sequence[Plot], figures: Sequence[Figure]
) -> tuple[str, list[Block]]:
    """The title and the blocks. The first figure goes with the answer."""
    fmt = Formatter(found, digits)
    shown = [tables.for_paper(fmt), *tables.further(fmt, for_report=True)]
    if len(fmt.fit.variables.covariates) > 1:
        shown += [tables.each_covariate(fmt, p) for p in plots if isinstance(p, Benchmarks)]
    blocks = [*_opening(fmt), *figures[:1], Heading("Results")]
    blocks += [Paragraph(sentences.paragraph(fmt)), *shown, Heading("Figures"), *figures[1:]]
    if not any(isinstance(each, Diagram) for each in plots):
        blocks.append(Paragraph("No path diagram is drawn of a model this large."))
    blocks += [Heading("Model"), Facts([*facts.describe(fmt.fit).items, *_settings(fmt)])]
    blocks += [Heading("Definitions"), Facts(list(_definitions(fmt)))]
    numbers = count(1)
    blocks = [replace(b, number=next(numbers)) if isinstance(b, Table) else b for b in blocks]
    return sentences.subject(fmt), reworded(blocks, for_readers)


def _opening(fmt: Formatter) -> list[Block]:
    cautions = [("Caution", each) for each in _cautions(fmt)]
    return [Paragraph(sentences.answer(fmt)), *[Facts(cautions)] * bool(cautions)]


def _cautions(fmt: Formatter) -> Iterator[str]:
    found, fit = fmt.found, fmt.fit
    yield from (*fit.warnings, *fit.cautions)
    if apart := [each for each in found.effects if each.is_far_from_completed]:
        yield (
            " ".join([*sentences.completion(fmt, apart), "That is over a standard error from the "])
            + "model as written, so the result rests on leaving those terms out."
        )
    missing = (fit.sample.left_out or {}).get("missing", 0)
    share = missing / (missing + fit.sample.nobs)
    if share > _MANY_MISSING:
        remedy = option("imputation", python="imputation=, or a list of imputed tables")
        yield Message(
            f"Missing values left out {share:.0%} of the rows, which can bias the effects. "
            f"Multiple imputation would use them. Pool imputed data with {remedy}."
        )
    if found.unshown_moderators:
        method = option("moderation", python="moderation() and conditional_effects()")
        yield Message(
            f"There are too many moderators or levels to show how the effects change with "
            f"{fmt.names.every(found.unshown_moderators, 4)}. Ask for each with {method}."
        )


def _definitions(fmt: Formatter) -> Iterator[tuple[str, str]]:
    found = fmt.found
    every = "both" if len(fmt.names.confounded()) == 2 else "each"
    # The partial R² with several variables is the largest with any linear combination of them.
    roles = re.sub(r"(the \w+s)\b", r"\1 (in any blend)", sentences.every_role(fmt))
    never = " 1: no share is enough." * tables.has_one(found.effects)
    yield (
        "Robustness",
        f"Confounders that explain this share of the remaining variance (partial R-squared) of "
        f"{roles} can bring the result to 0. With less of {every}, no number of them can; with "
        f"more of just one, they may.{never}",
    )
    if any(each.benchmarks for each in found.effects):
        strongest = " The strongest covariate's equal could cause the most bias."
        yield (
            "Multiple",
            "Of the covariate's partial R-squared; the interval is a percentile one."
            + strongest * found.is_strongest,
        )
    if fmt.fit.structure.link:
        yield (
            "Latent",
            f"The {fmt.fit.structure.link} model is a linear one for an unseen continuous "
            f"outcome. Effects and partial R-squared refer to that, not to the probability.",
        )
    assumed = sentences.assumptions(fmt, brief=True)
    yield "Assumed", f"{assumed[0].upper()}{assumed[1:]}."


def _settings(fmt: Formatter) -> Iterator[tuple[str, str]]:
    from importlib import metadata

    seed = fmt.fit.inference.seed
    if fmt.fit.variables.formula is not None and not fmt.fit.structure.regressions:
        yield "Formula", fmt.fit.variables.formula
    yield "Confidence", level(fmt.found.alpha)
    yield "Seed", "none: the resamples were given" if seed is None else str(seed)
    libraries = (f"{name} {metadata.version(name)}" for name in ("numpy", "scipy", "pandas"))
    yield "Version", f"bksens {__version__}, with {', '.join(libraries)}"
