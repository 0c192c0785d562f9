"""A report's plots, as images with their captions."""

from __future__ import annotations

import io
from collections.abc import Callable
from typing import Any

import matplotlib.style

from bksens.analyses.covariates import one_by_one
from bksens.plots.benchmarks import plot_benchmarks
from bksens.plots.canvas import Canvas
from bksens.plots.conditional import plot_conditional
from bksens.plots.contour import plot_contour
from bksens.plots.curves import plot_robustness
from bksens.plots.diagram import plot_paths, too_large
from bksens.report.document import Block, Figure, Paragraph
from bksens.report.findings import Findings

# A fixed salt and no date make the same fit give the same file.
_STYLE = ["default", {"svg.hashsalt": "bksens", "svg.fonttype": "path", "pdf.fonttype": 42}]
_NO_METADATA = {
    "svg": dict.fromkeys(("Creator", "Date", "Format", "Type")),
    "pdf": dict.fromkeys(("Creator", "CreationDate", "Producer")),
    "png": dict.fromkeys(("Software",)),
}


def report_figures(findings: Findings, image_format: str, digits: int) -> list[Block]:
    """The first is the one that goes with the answer."""
    cache, view, j, leading = findings.cache, findings.cache.view, findings.j, findings.plotted
    figures: list[Block] = []

    def add(plot: Callable[..., object], ending: str, *arguments: Any, **options: Any) -> None:
        canvas, file = Canvas(caption=False, digits=digits, detached=True), io.BytesIO()
        # A report has its own look, so the user's style is set aside.
        with matplotlib.style.context(_STYLE):  # type: ignore[arg-type]
            plot(canvas, cache, *arguments, **options)
            metadata = _NO_METADATA[image_format]
            canvas.figure.savefig(file, format=image_format, dpi=300, metadata=metadata)
        title = f"{canvas.words.title}{ending}."
        figures.append(Figure(len(figures) + 1, title, canvas.words.notes, file.getvalue()))

    add(plot_robustness, ", as confounding grows", leading, j)
    if not too_large(view):
        add(plot_paths, "")
    moderators = [each.at.name for each in findings.conditional if each.at]
    if moderators and len(view.arms) == len(leading):
        add(plot_conditional, "", moderators[0], j=None if j is None else one_by_one(view, j)[0])
    first = leading.only(next(iter(leading.items)))
    add(plot_contour, ", over two strengths of confounding", first, j=j)
    if benchmarked := findings.benchmarked:
        add(plot_benchmarks, ", with one confounder as strong as each covariate", benchmarked, j)
    if too_large(view):
        figures.append(Paragraph("No path diagram is drawn of a model this large."))
    return figures
