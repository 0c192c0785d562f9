"""The report: one HTML file that needs no other."""

from __future__ import annotations

import html
import os
from collections.abc import Iterator
from importlib import metadata
from pathlib import Path
from typing import TYPE_CHECKING, Any

from bksens._version import __version__
from bksens.errors import BksensError
from bksens.report import answers, figures, markup, sections, sentences
from bksens.report.answers import Findings
from bksens.report.document import Block, Facts, Heading, Paragraph, printable
from bksens.report.wording import level

if TYPE_CHECKING:
    from bksens.results import MediationResults

_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_STYLE = """
body { font: 16px/1.5 system-ui, sans-serif; color: #1a1a1a; background: #fff;
  max-width: 50rem; margin: 2rem auto; padding: 0 1rem; overflow-wrap: break-word; }
h1 { font-size: 1.5rem; line-height: 1.25; }
h2 { font-size: 1.15rem; margin: 2.2rem 0 0.6rem; break-after: avoid; }
table { border-collapse: collapse; font-size: 0.92rem; font-variant-numeric: tabular-nums; }
th, td { padding: 0.2rem 0.6rem; vertical-align: top; }
th:first-child { padding-left: 0; }
.numbers { width: 100%; border-block: 1.5px solid; }
.numbers thead { border-bottom: 1px solid; }
.numbers tbody th { font-weight: normal; min-width: 6rem; }
.note { color: #444; line-height: 1.3; margin-top: 0.4rem; }
figure { margin: 2rem 0; break-inside: avoid; }
figcaption { font-weight: 600; margin-bottom: 0.5rem; }
img { width: 100%; max-width: 44rem; }
@media (max-width: 40rem) { .numbers { display: block; overflow-x: auto; } }
"""


def write(results: MediationResults, path: Any, alpha: float) -> Path:
    file = _checked(path)
    # The page is whole before the file is opened, so a failure spares an earlier report.
    content = render(Findings.of(results, alpha)).encode("utf-8")
    file.write_bytes(content)
    return file


def _checked(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise BksensError(f"path={path!r} is not a file name. Give one such as 'report.html'.")
    file = Path(path).expanduser()
    if file.is_dir():
        raise BksensError(f"path={str(path)!r} is a folder. Add a file name, such as report.html.")
    if not file.parent.is_dir():
        raise BksensError(
            f"path={str(path)!r} is in a folder that does not exist. Make the folder first, or "
            f"give another path."
        )
    return file


def render(found: Findings) -> str:
    summary, model = sections.of_mediation(found), found.results.model
    blocks: list[Block] = [Heading("Model"), *summary.blocks, *sections.each_covariate(found)]
    blocks += [Heading("In words"), Paragraph(sentences.interpretation(found)), Heading("Figures")]
    if len(model.mediator_names) > answers.MOST_MEDIATORS:
        most = answers.MOST_MEDIATORS
        blocks.append(Paragraph(f"With more than {most} mediators, no path diagram is drawn."))
    subject = f"Mediation of the effect of {model.exposure_name} on {model.outcome_name}"
    lines = [
        '<!DOCTYPE html>\n<html lang="en">\n<head>\n<meta charset="utf-8">',
        '<meta name="viewport" content="width=device-width, initial-scale=1">',
        f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">',
        f"<title>{_plain(subject)}</title>",
        '<link rel="icon" href="data:,">',
        f"<style>{_STYLE}</style>\n</head>\n<body>",
        f"<h1>{markup.escape(summary.title)}</h1>",
        markup.body(blocks, 2),
        *(_figure(number, image) for number, image in enumerate(figures.images(found), 1)),
        markup.body([Heading("Settings"), Facts(list(_settings(found)))], 2),
        "</body>\n</html>\n",
    ]
    return "\n".join(lines)


def _plain(text: str) -> str:
    """Text for the places that can hold no elements."""
    return html.escape(printable(text))


def _figure(number: int, image: figures.Image) -> str:
    return (
        f"<figure>\n<figcaption>Figure {number}. {markup.escape(image.caption)}</figcaption>\n"
        f'<img alt="{_plain(image.caption)}" src="{image.uri}">\n</figure>'
    )


def _settings(found: Findings) -> Iterator[tuple[str, str]]:
    results = found.results
    if results.model.formula is not None:
        yield "Formula", results.model.formula
    yield "Randomized", "yes" if results.model.randomized else "no"
    yield "Covariance type", results.cov_type
    yield "Confidence level", level(found.alpha)
    yield "Confounders", "any number for robustness values and contours; one for benchmarks"
    yield "Seed", "none: the resamples were given" if results.seed is None else str(results.seed)
    libraries = (f"{name} {metadata.version(name)}" for name in ("numpy", "scipy", "pandas"))
    yield "Version", f"bksens {__version__}, with {', '.join(libraries)}"
