"""A document as LaTeX. A fragment needs no packages, and a report only common ones."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator, Sequence

from bksens.report.document import (
    DIGIT_SPACE,
    POINT_SPACE,
    Block,
    Facts,
    Figure,
    Heading,
    Table,
    printable,
    width,
)

# Digits of \small type across the standard article, and across a report's wider page.
_FRAGMENT_COLUMNS, _PAGE_COLUMNS, _LEAST_LABEL = 72, 94, 14
# A tabular cannot break across pages.
_ROWS_AT_ONCE = 24
# Each size of type, with its digits to a line relative to \small, and its lines to a page.
_TYPE_SIZES = (
    ("small", 1.0, 44),
    ("footnotesize", 1.08, 51),
    ("scriptsize", 1.17, 60),
    ("tiny", 1.36, 80),
)
_LONG_WORD = 20
_POWER = re.compile(r"([-<>≤−]?[\d.]+)e([-+]\d+)")
_SMALL = r"\small\raggedright\setlength{\tabcolsep}{0.3em}\renewcommand{\arraystretch}{1.15}"
_PREAMBLE = r"""\documentclass[11pt]{article}
\ifdefined\Umathcode\else\usepackage[T1]{fontenc}\usepackage{lmodern}\fi
\usepackage[margin=1in]{geometry}
\usepackage{graphicx}
\usepackage{float}
\floatplacement{table}{H}
\floatplacement{figure}{H}
\setlength{\parindent}{0pt}
\setlength{\emergencystretch}{3em}
\raggedbottom
\begin{document}"""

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
    "−": "$-$",
    "≤": r"$\le$",
    "∞": r"$\infty$",
    "→": r"$\to$",
    "′": "$'$",
    DIGIT_SPACE: r"\phantom{0}",
    POINT_SPACE: r"\phantom{.}",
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
    """A fragment for the body of a document."""
    parts = [line for block in blocks for line in _block(block, _FRAGMENT_COLUMNS, "")]
    if title:
        heading = rf"{{\noindent\large\bfseries {escape(title)}\par}}\nopagebreak"
        parts = [rf"\begingroup{_SMALL}", heading, *parts, r"\endgroup"]
    return "\n".join([*parts, ""])


def page(title: str, blocks: Sequence[Block], folder: str) -> str:
    """A whole document, whose figures are in ``folder``."""
    parts = [_PREAMBLE]
    parts += [rf"{{\raggedright\Large\bfseries {escape(title)}\par}}\medskip"] if title else []
    for block in blocks:
        if isinstance(block, Heading):
            parts.append(rf"\subsection*{{{escape(block.text)}}}")
        else:
            parts += _block(block, _PAGE_COLUMNS, folder)
    return "\n".join([*parts, r"\end{document}", ""])


def figure_file(folder: str, figure: Figure) -> str:
    return f"{folder}/figure-{figure.number}.pdf"


def _block(block: Block, columns: int, folder: str) -> Iterator[str]:
    if isinstance(block, Heading):
        yield rf"\bigbreak\noindent\textbf{{{escape(block.text)}}}\par\nopagebreak"
    elif isinstance(block, Facts):
        item = r"{\raggedright\noindent\hangindent=9em\makebox[9em][l]{%s}%s\par}"
        yield from (r"\smallskip", *(item % tuple(map(escape, i)) for i in block.items))
    elif isinstance(block, Table):
        yield from _table(block, columns)
    elif isinstance(block, Figure):
        yield rf"\begin{{figure}}\caption{{{escape(block.title)}}}\smallskip\centering"
        yield rf"\includegraphics[width=0.86\linewidth]{{{figure_file(folder, block)}}}\par"
        yield from (*_notes(block.notes), r"\end{figure}")
    else:
        yield rf"\smallskip\noindent {escape(block.text)}\par"


def _notes(notes: Sequence[str]) -> list[str]:
    text = escape(" ".join(notes))
    return [rf"\nopagebreak\smallskip{{\footnotesize\raggedright {text}\par}}"] if notes else []


def _table(table: Table, columns: int) -> Iterator[str]:
    """With a title it is a float, or several if it is long."""
    if table.is_whole:
        yield from _whole(table, columns)
        return
    parts = [
        list(_tabular(panel, panel.rows[start : start + _ROWS_AT_ONCE], columns))
        for panel in table.panels(columns - _LEAST_LABEL, _gap(table))
        for start in range(0, len(panel.rows), _ROWS_AT_ONCE)
    ]
    parts[-1] += _notes(table.notes)
    for number, lines in enumerate(parts):
        if table.title:
            caption = rf"\caption{{{escape(table.title)}}}" if number == 0 else ""
            lines = [rf"\begin{{table}}{caption}{_SMALL}", *lines, r"\end{table}"]
        yield from lines


def _whole(table: Table, columns: int) -> Iterator[str]:
    """One float, in the largest type at which it fits the page."""
    sizes = table.wrapped_widths()
    across, down = sum(sizes) + 2 * len(sizes), len(table.rows) + len(" ".join(table.notes)) / 90
    size, digits, _ = next(
        (each for each in _TYPE_SIZES if each[1] * columns >= across + 18 and each[2] >= down),
        _TYPE_SIZES[-1],
    )
    digits = max(digits * columns, across + _LEAST_LABEL)
    label = min(digits - across, max(_span(row[0]) for row in table.rows if row[1:]) + 4)
    spare = (digits - across - label) / len(sizes)
    layout = "".join(
        rf"p{{{each / digits:.3f}\linewidth}}" for each in (label, *(s + 2 + spare for s in sizes))
    )
    yield rf"\begin{{table}}\caption{{{escape(table.title)}}}\smallskip\{size}\raggedright"
    yield rf"\setlength{{\tabcolsep}}{{0pt}}\noindent\begin{{tabular}}{{{layout}}}\hline"
    for number, (name, *cells) in enumerate((table.header, *table.rows)):
        if cells:
            numbers = (rf"\centering {_number(cell)}" for cell in cells)
            line = " & ".join([rf"\raggedright\hangindent=2em\quad {escape(name)}", *numbers])
        else:
            line = rf"\multicolumn{{{len(sizes) + 1}}}{{l}}{{\itshape {escape(name)}}}"
        yield line + r" \tabularnewline" + ("" if number else r" \hline")
    yield rf"\hline\end{{tabular}}\par\smallskip {escape(' '.join(table.notes))}\par\end{{table}}"


def _gap(table: Table) -> int:
    """The digits to allow between columns. A power of ten is wider in type than as "e-09"."""
    return 3 if any(_POWER.match(cell) for row in table.rows for cell in row[1:]) else 2


def _tabular(table: Table, rows: Sequence[Sequence[str]], columns: int) -> Iterator[str]:
    _, *sizes = table.widths(_gap(table))
    room, inset = (
        columns - sum(sizes) - _gap(table) * len(sizes),
        r"\quad " if table.is_grouped else "",
    )
    labels = [table.header[0], *(row[0] for row in rows if len(row) > 1)]
    wraps = max(map(_span, labels)) + 2 * table.is_grouped > room
    first = rf"p{{{room / columns:.2f}\linewidth}}" if wraps else "l"
    layout = rf"@{{\extracolsep{{\fill}}}}{first}{'r' * len(sizes)}@{{}}"
    yield rf"\smallskip\noindent\begin{{tabular*}}{{\linewidth}}{{{layout}}}\hline"
    if any(table.spans):
        spans = table.spanned()
        cells = [rf"\multicolumn{{{len(c)}}}{{c}}{{{escape(text)}}}" for text, c in spans]
        rules = [rf"\cline{{{c.start + 1}-{c.stop}}}" for text, c in spans if text]
        yield " & ".join(cells) + r" \\ " + "".join(rules)
    yield " & ".join(map(escape, table.header)) + r" \\ \hline"
    for label, *cells in rows:
        if cells:
            name = (r"\raggedright\hangindent=2em " if wraps else "") + inset + escape(label)
            yield " & ".join([name, *map(_number, cells)]) + r" \\"
        else:
            box = rf"\parbox[t]{{\linewidth}}{{\raggedright\strut\itshape {escape(label)}\strut}}"
            yield rf"\multicolumn{{1}}{{@{{}}l}}{{\rlap{{{box}}}}} \\"
    yield r"\hline\end{tabular*}\par"


def _span(label: str) -> float:
    """A generous guess at the width of a label, in digits."""
    wide = sum(char.isupper() or char in "mw%&@#→" for char in label)
    return width(label) + wide + 9 * escape(label).count("[U+")


def _number(cell: str) -> str:
    if match := _POWER.fullmatch(cell.rstrip(DIGIT_SPACE + POINT_SPACE)):
        return rf"{escape(match[1])}${{\cdot}}10^{{{int(match[2])}}}$"
    return escape(cell)
