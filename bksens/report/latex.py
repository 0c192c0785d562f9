"""A document as LaTeX that needs no packages."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator, Sequence

from bksens.report.document import Block, Facts, Heading, Table, printable, width

# Digits of \small type across the 345 points of the standard article.
_COLUMNS, _LEAST_LABEL = 72, 10
# A tabular cannot break across pages.
_ROWS_AT_ONCE = 16
_LONG_WORD = 20
_POWER = re.compile(r"([-<>]?[\d.]+)e([-+]\d+)")

_SYMBOLS = {
    **{char: "\\" + char for char in "&%$#_{}"},
    **{char: "{" + char + "}" for char in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    '"': r"\texttt{\char34}",
    "`": r"\texttt{\char18}",
    "²": r"\textsuperscript{2}",
    "³": r"\textsuperscript{3}",
    "µ": r"$\mu$",
    **{char: char for char in "ßæÆœŒøØłŁı°£€§±×–—‘’“”"},
}
_GREEK = (
    "alpha beta gamma delta epsilon zeta eta theta iota kappa lambda mu nu xi pi rho sigma tau "
    "upsilon phi chi psi omega Gamma Delta Theta Lambda Xi Pi Sigma Phi Psi Omega"
)
_SYMBOLS |= {
    char: f"$\\{name}$"
    for char, name in zip("αβγδεζηθικλμνξπρστυφχψωΓΔΘΛΞΠΣΦΨΩ", _GREEK.split(), strict=True)
}
_ACCENTS = dict(
    zip(
        "\u0300\u0301\u0302\u0303\u0304\u0306\u0307\u0308\u030a\u030b\u030c\u0323\u0327",
        "`'^~=u.\"rHvdc",
        strict=True,
    )
)


def escape(text: str) -> str:
    """Text that typesets as itself, and whose long words can break across lines."""
    words = unicodedata.normalize("NFC", printable(text)).split(" ")
    typeset = " ".join(_word(word) for word in words)
    return re.sub(r"(?<=-)(?=-)|(?<=')(?=')", "{}", typeset)  # These pairs would be ligatures.


def _word(word: str) -> str:
    pieces = [_character(char) for char in word]
    is_long = len(word) > _LONG_WORD or any("U+" in piece for piece in pieces)
    if not is_long:
        return "".join(pieces)
    # A break after an underscore reads best.
    costs = [200 if char == "_" else 5000 for char in word[:-1]]
    breaks = [rf"\penalty{cost}{{}}" for cost in costs]
    return "".join(piece + after for piece, after in zip(pieces, [*breaks, ""], strict=True))


def _character(char: str) -> str:
    if char in _SYMBOLS or char.isascii():
        return _SYMBOLS.get(char, char)
    base, *marks = list(unicodedata.normalize("NFD", char))
    if base.isascii() and base.isalpha() and len(marks) == 1 and marks[0] in _ACCENTS:
        return f"\\{_ACCENTS[marks[0]]}{{{base}}}"
    # pdflatex stops at a character that it has no font for. XeLaTeX and LuaLaTeX do not.
    return rf"{{\ifdefined\Umathcode {char}\else[U+{ord(char):04X}]\fi}}"


def render(title: str, blocks: Sequence[Block]) -> str:
    opening = r"\begingroup\small\raggedright\setlength{\tabcolsep}{0.3em}"
    parts = [opening, rf"{{\noindent\large\bfseries {escape(title)}\par}}\nopagebreak"]
    return "\n".join([*parts, *map(_block, blocks), r"\endgroup", ""])


def _block(block: Block) -> str:
    if isinstance(block, Heading):
        return rf"\bigbreak\noindent\textbf{{{escape(block.text)}}}\par\nopagebreak"
    if isinstance(block, Facts):
        item = r"\noindent\hangindent=9em\makebox[9em][l]{%s}%s\par"
        return "\n".join([r"\smallskip", *(item % tuple(map(escape, i)) for i in block.items)])
    if isinstance(block, Table):
        lines = [
            line
            for panel in block.panels(
                _COLUMNS - max(_LEAST_LABEL, width(block.header[0])), _gap(block)
            )
            for start in range(0, len(panel.rows), _ROWS_AT_ONCE)
            for line in _tabular(panel, panel.rows[start : start + _ROWS_AT_ONCE])
        ]
        notes = rf"\nopagebreak\smallskip{{\footnotesize {escape(' '.join(block.notes))}\par}}"
        return "\n".join([*lines, notes] if block.notes else lines)
    return rf"\smallskip\noindent {escape(block.text)}\par"


def _gap(table: Table) -> int:
    """The digits to allow between columns. A power of ten is wider in type than as "e-09"."""
    return 2 if any(_POWER.fullmatch(cell) for row in table.rows for cell in row[1:]) else 1


def _tabular(table: Table, rows: Sequence[Sequence[str]]) -> Iterator[str]:
    _, *sizes = table.widths()
    room = _COLUMNS - sum(sizes) - _gap(table) * len(sizes)
    columns = r"@{\extracolsep{\fill}}l" + "r" * len(sizes) + "@{}"
    yield rf"\smallskip\noindent\begin{{tabular*}}{{\linewidth}}{{{columns}}}\hline"
    yield " & ".join(map(escape, table.header)) + r" \\ \hline"
    for label, *cells in rows:
        name = escape(label)
        if _span(label) > room:
            box = rf"\parbox[t]{{\linewidth}}{{\raggedright\strut {name}\strut}}"
            yield rf"\rlap{{{box}}} \\"
            name = ""
        yield " & ".join([name, *map(_number, cells)]) + r" \\"
    yield r"\hline\end{tabular*}\par"


def _span(label: str) -> float:
    """A generous guess at the width of a label, in digits."""
    wide = sum(char.isupper() or char in "mw%&@#" for char in label)
    return width(label) + wide + 9 * escape(label).count("[U+")


def _number(cell: str) -> str:
    if cell.lstrip("-") == "inf":
        return f"${cell.replace('inf', '')}\\infty$"
    if match := _POWER.fullmatch(cell):
        return rf"${match[1]}{{\cdot}}10^{{{int(match[2])}}}$"
    return f"${cell}$" if re.fullmatch(r"-?[\d.]+", cell) else escape(cell)
