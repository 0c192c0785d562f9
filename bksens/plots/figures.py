"""Gather the effects that a summary shows, with their sensitivity, and a report's plots."""

from __future__ import annotations

import io
from collections.abc import Callable, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import matplotlib.style

from bksens.analyses.cache import AnalysisCache
from bksens.plots import benchmarks, conditional, contour, curves, diagram, marks
from bksens.plots.canvas import Canvas
from bksens.plots.captions import Benchmarks, Plot
from bksens.plots.conditional import Conditional
from bksens.plots.contour import Surface
from bksens.plots.curves import Robustness
from bksens.plots.diagram import Diagram
from bksens.report import html, latex, sections
from bksens.report.document import Figure
from bksens.report.findings import SUMMARY_EFFECTS, Findings
from bksens.report.writing import figures_folder

# A fixed salt and no date make the same fit give the same file.
_STYLE = ["default", {"svg.hashsalt": "bksens", "svg.fonttype": "path", "pdf.fonttype": 42}]
_NO_METADATA = {
    "svg": dict.fromkeys(("Creator", "Date", "Format", "Type")),
    "pdf": dict.fromkeys(("Creator", "CreationDate", "Producer")),
    "png": dict.fromkeys(("Software",)),
}
# How to draw each, and what its caption adds to its title.
_DRAWINGS: dict[type, tuple[Callable[..., object], str]] = {
    Diagram: (diagram.plot, ""),
    Conditional: (conditional.plot, ""),
    Robustness: (curves.robustness, ", as confounding grows"),
    Surface: (contour.plot, ", over two strengths of confounding"),
    Benchmarks: (benchmarks.plot, ", with one confounder as strong as each covariate"),
}
_IMAGE_FORMATS = {".docx": "png", ".tex": "pdf"}


def report_plots(cache: AnalysisCache, found: Findings, effects: Any, j: Any) -> list[Plot]:
    """The first is the one that goes with the answer."""
    view, every = cache.view, cache.select(effects or SUMMARY_EFFECTS)
    labels = [each.effect.label for each in found.leading if not each.change]
    leading = replace(every, items={label: every.items[label] for label in labels})
    shown: list[Plot] = [curves.robustness_data(cache, leading, j)]
    if not diagram.too_large(view):
        shown.append(diagram.diagram(cache))
    moderating = [each.at.name for each in found.conditional if each.at]
    for name in moderating[:1] if len(view.arms) == len(labels) else ():
        first = None if j is None else marks.one_by_one(view, j)[0]
        shown.append(conditional.conditional(cache, name, j=first))
    shown.append(contour.surface(cache, every.only(labels[0]), j=j))
    if any(each.benchmarks for each in found.effects):
        is_plain = effects is None and len(view.arms) == 1
        # A moderation's summary leaves out the effect that its moderator does not act on.
        both = [
            name
            for name in SUMMARY_EFFECTS[:2]
            if any(r.effect.label == name for r in found.effects)
        ]
        shown.append(benchmarks.benchmarks(cache, j, 1, both if is_plain else leading))
    return shown


def draw_all(plots: Sequence[Plot], image_format: str, digits: int) -> list[Figure]:
    """A report has its own look, so the user's style is set aside while they are drawn."""
    with matplotlib.style.context(_STYLE):  # type: ignore[arg-type]
        return [_figure(n, plot, image_format, digits) for n, plot in enumerate(plots, 1)]


def _figure(number: int, plot: Plot, image_format: str, digits: int) -> Figure:
    (draw, ending), file = _DRAWINGS[type(plot)], io.BytesIO()
    canvas = Canvas(caption=False, digits=digits, detached=True)
    draw(canvas, plot)
    canvas.figure.savefig(file, format=image_format, dpi=300, metadata=_NO_METADATA[image_format])
    return Figure(number, f"{canvas.words.title}{ending}.", canvas.words.notes, file.getvalue())


def contents(file: Path, found: Findings, plots: Sequence[Plot], digits: int) -> dict[Path, bytes]:
    """Each file of the report. Only LaTeX has more than one."""
    suffix = file.suffix.lower()
    drawn = draw_all(plots, _IMAGE_FORMATS.get(suffix, "svg"), digits)
    title, blocks = sections.report(found, digits, plots, drawn)
    if suffix == ".docx":
        from bksens.report import word

        return {file: word.render(title, blocks)}
    if suffix == ".tex":
        folder = figures_folder(file.stem)
        images = {file.parent / latex.figure_file(folder, each): each.content for each in drawn}
        return images | {file: latex.page(title, blocks, folder).encode("utf-8")}
    return {file: html.page(title, blocks).encode("utf-8")}
