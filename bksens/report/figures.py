"""The report's plots, as images that a page can hold within itself."""

from __future__ import annotations

import base64
import io
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial

import matplotlib.style
from matplotlib.axes import Axes

from bksens.analyses.effects import PARTS
from bksens.report import answers
from bksens.report.answers import Findings
from bksens.report.plots import benchmarks, breakdown, contour, layout, paths, robustness
from bksens.report.plots.canvas import Canvas

Plot = Callable[[Canvas], Axes]

# A fixed salt and no date make the same fit give the same file.
_STYLE = ["default", {"svg.hashsalt": "bksens", "svg.fonttype": "path"}]
_NO_METADATA = dict.fromkeys(("Creator", "Date", "Format", "Type"))


@dataclass(frozen=True)
class Image:
    caption: str
    uri: str


def images(found: Findings) -> list[Image]:
    """The page has its own look, so the user's style is set aside while they are drawn."""
    with matplotlib.style.context(_STYLE):  # type: ignore[arg-type]
        return [Image(caption, _uri(plot)) for caption, plot in _plots(found)]


def _uri(plot: Plot) -> str:
    file, figure = io.BytesIO(), layout.figure_of(plot(Canvas(detached=True)))
    # It is laid out already, and with an engine savefig would draw it twice.
    figure.set_layout_engine(None)
    figure.savefig(file, format="svg", metadata=_NO_METADATA)
    return "data:image/svg+xml;base64," + base64.b64encode(file.getvalue()).decode("ascii")


def _plots(found: Findings) -> Iterator[tuple[str, Plot]]:
    def bound(plot: Callable[..., Axes], **options: object) -> Plot:
        return partial(plot, results=found.results, alpha=found.alpha, **options)

    if len(found.results.model.mediator_names) <= answers.MOST_MEDIATORS:
        yield "The paths and their coefficients.", bound(paths.plot)
    for part in reversed(PARTS):
        caption = f"The {part} effect as confounding grows."
        yield caption, bound(robustness.plot, effects=part)
        caption = f"The worst estimate of the {part} effect over two strengths."
        yield caption, bound(contour.plot, effect=part)
    if found.strongest is not None:
        yield "One confounder as strong as each covariate.", bound(benchmarks.plot)
        for covariate in found.strongest["covariate"].unique():
            caption = f"One confounder some multiple as strong as {covariate}."
            yield caption, bound(breakdown.plot, j=covariate)
