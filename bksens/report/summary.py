"""The summary of a fit: one document, shown as text, HTML or LaTeX."""

from __future__ import annotations

import csv
import io
import os
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from pathlib import Path

from bksens.errors import Message, Option
from bksens.report.document import Block, Facts, Heading, Table, reworded

MODEL = "Model"


@dataclass(frozen=True, repr=False)
class Summary:
    """What ``summary()``, ``table()`` and `compare` return.

    It prints as text, and shows as HTML in a notebook.
    """

    title: str
    blocks: Sequence[Block]

    def as_text(self) -> str:
        """The text, in at most 80 columns, in ASCII apart from the names in the data."""
        from bksens.report import text

        return text.render(self.title, self.blocks)

    def as_html(self) -> str:
        """A fragment of HTML."""
        from bksens.report import html

        return html.render(self.title, self.blocks)

    def as_latex(self) -> str:
        """LaTeX for the body of a document. It needs no packages.

        Under pdflatex, a character that the standard fonts lack shows as its code point, such as
        ``[U+4E2D]``. XeLaTeX and LuaLaTeX get the character itself.
        """
        from bksens.report import latex
        from bksens.report.wording import for_readers

        return latex.render(self.title, reworded(self.blocks, for_readers))

    def save(self, path: str | os.PathLike[str]) -> Path:
        """Write it as a whole document, in the format that the name's ending asks for.

        Parameters
        ----------
        path : str or pathlib.Path
            As in `MediationResults.report`: ``.docx``, ``.tex`` or ``.html``.

        Returns
        -------
        pathlib.Path
            The file written.
        """
        from bksens.report import writing
        from bksens.report.wording import for_readers

        file = writing.checked_path(path)
        writing.write(file, self.title, reworded(self.blocks, for_readers))
        return file

    @property
    def tables(self) -> list[SummaryTable]:
        """Each table alone. As in statsmodels, a summary's facts come first, then its effects."""
        facts, tables = list[SummaryTable](), list[SummaryTable]()
        for before, block in pairwise([None, *self.blocks]):
            title = before.text if isinstance(before, Heading) else ""
            if isinstance(block, Table):
                tables.append(SummaryTable("", (replace(block, title=block.title or title),)))
            elif isinstance(block, Facts) and title == MODEL:
                facts.append(SummaryTable("", (block,)))
        return facts + tables

    def worded(self, spell: Callable[[Option], str | None]) -> Summary:
        """The summary with the arguments in its advice respelled, as the command's flags are."""

        def change(text: str) -> str:
            return text.worded(spell) if isinstance(text, Message) else text

        return replace(self, blocks=reworded(self.blocks, change))

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()


class SummaryTable(Summary):
    """One of `Summary.tables`."""

    @property
    def data(self) -> list[list[str]]:
        """The rows of cells as text, after any header. A row of one cell heads those after it."""
        from bksens.report.text import plain_row

        (block,) = self.blocks
        if isinstance(block, Facts):
            return list(map(plain_row, block.items))
        assert isinstance(block, Table)
        header = [
            ": ".join(filter(None, each)) for each in zip(block.spans, block.header, strict=True)
        ]
        return [[cell.strip() for cell in plain_row(row)] for row in (header, *block.rows)]

    def as_csv(self) -> str:
        """The rows of `data`, with commas between their cells."""
        csv.writer(file := io.StringIO(), lineterminator="\n").writerows(self.data)
        return file.getvalue()
