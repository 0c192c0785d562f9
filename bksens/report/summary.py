"""The summary of a fit: one document, shown as text, HTML or LaTeX."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

from bksens.errors import Message, Option
from bksens.report.document import Block, reworded


@dataclass(frozen=True, repr=False)
class Summary:
    """What ``summary()`` and ``table()`` return.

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

    def worded(self, spell: Callable[[Option], str | None]) -> Summary:
        """The summary with the arguments in its advice respelled, as the command's flags are."""

        def change(text: str) -> str:
            return text.worded(spell) if isinstance(text, Message) else text

        return replace(self, blocks=reworded(self.blocks, change))

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
