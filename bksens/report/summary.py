"""The summary of a fit: one document, shown as text, HTML or LaTeX."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from bksens.report import latex, markup, text
from bksens.report.document import Block


@dataclass(frozen=True, repr=False)
class Summary:
    """What ``summary()`` returns. It prints as text, and shows as HTML in a notebook.

    Examples
    --------
    >>> print(iron.summary())
    Baron-Kenny mediation, with its sensitivity to unmeasured confounding
    ...
    """

    title: str
    blocks: Sequence[Block]

    def as_text(self) -> str:
        """The summary in at most 80 columns, in ASCII apart from the names in the data.

        Returns
        -------
        str

        Examples
        --------
        >>> max(map(len, iron.summary().as_text().splitlines()))
        80
        """
        return text.render(self.title, self.blocks)

    def as_html(self) -> str:
        """The summary as a fragment of HTML.

        Returns
        -------
        str

        Examples
        --------
        >>> iron.summary().as_html().startswith("<div")
        True
        """
        return markup.render(self.title, self.blocks)

    def as_latex(self) -> str:
        """The summary as LaTeX for the body of a document. It needs no packages.

        Under pdflatex, a character that the standard fonts lack shows as its code point, such as
        ``[U+4E2D]``. XeLaTeX and LuaLaTeX get the character itself.

        Returns
        -------
        str

        Examples
        --------
        >>> "$0.221$" in iron.summary().as_latex()
        True
        """
        return latex.render(self.title, self.blocks)

    def __repr__(self) -> str:
        return self.as_text()

    def _repr_html_(self) -> str:
        return self.as_html()
