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
from bksens.report.findings import Findings, selection_of
from bksens.report.wording import counted

_MOST_CONDITIONAL = 3
# A fixed salt and no date make the same fit give the same file.
_STYLE = ["default", {"svg.hashsalt": "bksens", "svg.fonttype": "path", "pdf.fonttype": 42}]
_NO_METADATA = {
    "svg": dict.fromkeys(("Creator", "Date", "Format", "Type")),
    "pdf": dict.fromkeys(("Creator", "CreationDate", "Producer")),
    "png": dict.fromkeys(("Software",)),
}


def report_figures(findings: Findings, image_format: str, digits: int) -> list[Block]:
    """The first is the one that goes with the answer."""
    view, j, plotted = findings.cache.view, findings.j, findings.plotted
    figures: list[Block] = []

    def add(plot: Callable[..., object], ending: str, *arguments: Any, **options: Any) -> None:
        canvas, file = Canvas(caption=False, digits=digits, detached=True), io.BytesIO()
        # A report has its own look, so the user's style is set aside.
        with matplotlib.style.context(_STYLE):  # type: ignore[arg-type]
            plot(canvas, *arguments, **options)
            metadata = _NO_METADATA[image_format]
            canvas.figure.savefig(file, format=image_format, dpi=300, metadata=metadata)
        title = f"{canvas.words.title}{ending}."
        figures.append(Figure(len(figures) + 1, title, canvas.words.notes, file.getvalue()))

    cache, unshown = plotted[0].cache, []
    add(plot_robustness, ", as confounding grows", cache, selection_of(plotted), j)
    if n_others := len(findings.like(plotted[0])) - len(plotted):
        unshown.append(f"The figures leave out {counted(n_others, 'effect')} that the table has.")
    if view.names.mediators and too_large(view):
        unshown.append("No path diagram is drawn of a model this large.")
    elif view.names.mediators:
        add(plot_paths, "", findings.cache)
    if conditional := findings.conditional:
        moderator = conditional[0].at[0].name
        own = [each for each in conditional if each.at[0].name == moderator]
        labels = list(dict.fromkeys(r.effect.label for r in [r for r in own if r.is_path] or own))
        if len(labels) <= _MOST_CONDITIONAL:
            against = None if j is None else one_by_one(view, j)[0]
            add(plot_conditional, "", findings.cache, moderator, effects=labels, j=against)
        else:
            unshown.append("The conditional effects are too many to draw.")
    first = (findings.featured or plotted[0]).selection
    add(plot_contour, ", over two strengths of confounding", cache, first, j=j)
    if benchmarked := findings.benchmarked:
        ending = ", with one confounder as strong as each covariate"
        add(plot_benchmarks, ending, cache, selection_of(benchmarked), j)
    return [*figures, *([Paragraph(" ".join(unshown))] if unshown else [])]
