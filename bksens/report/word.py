"""A document as a Word file, with real tables. Only this file needs python-docx."""

from __future__ import annotations

import io
from collections.abc import Sequence
from datetime import UTC, datetime
from typing import Any

import docx
from docx.enum.text import WD_ALIGN_PARAGRAPH
from docx.oxml import OxmlElement
from docx.oxml.ns import qn
from docx.shared import Inches, Pt, RGBColor

from bksens.report.document import Block, Facts, Figure, Heading, Table, printable

_FONT, _PAGE_INCHES, _FIGURE_INCHES, _FACT_INCHES = "Times New Roman", 6.5, 5.4, 1.3
# A digit of the tables' 10-point type, with some slack, and the digits that a cell's margins take.
_DIGIT_INCHES, _GAP, _LEAST_LABEL = 0.072, 2, 14
_ROWS_KEPT_TOGETHER, _LONGEST_PROPERTY = 30, 255
# Each style's size, whether it is bold, and the space before and after it, in points.
_STYLES = {
    "Normal": (11, False, 0, 8),
    "Title": (16, True, 0, 12),
    "Heading 1": (13, True, 16, 6),
    "Caption": (11, True, 14, 4),
    "Table Text": (10, False, 1, 1),
    "Note": (9, False, 4, 10),
}


def render(title: str, blocks: Sequence[Block]) -> bytes:
    document = _blank(title)
    if title:
        document.add_paragraph(printable(title), "Title")
    for block in blocks:
        if isinstance(block, Heading):
            document.add_paragraph(printable(block.text), "Heading 1")
        elif isinstance(block, Facts):
            _grid(document, block.items, [_FACT_INCHES, _PAGE_INCHES - _FACT_INCHES])
        elif isinstance(block, Table | Figure):
            _keep(document.add_paragraph(printable(block.caption), "Caption"))
            _figure(document, block) if isinstance(block, Figure) else _table(document, block)
            document.add_paragraph(printable(" ".join(block.notes)), "Note")
        else:
            document.add_paragraph(printable(block.text))
    file = io.BytesIO()
    document.save(file)
    return file.getvalue()


def _blank(title: str) -> Any:
    """An empty document in a journal's plain style."""
    document = docx.Document()
    about, page = document.core_properties, document.sections[0]
    about.title, about.author, about.comments = printable(title)[:_LONGEST_PROPERTY], "", ""
    about.created = about.modified = datetime.now(UTC)
    page.left_margin = page.right_margin = Inches(1)
    for name, (size, bold, before, after) in _STYLES.items():
        known = name in document.styles
        style = document.styles[name] if known else document.styles.add_style(name, 1)
        # The template's theme fonts and its rule under the title would override ours.
        for element in style.element.xpath(".//w:rFonts | .//w:pBdr"):
            element.getparent().remove(element)
        style.font.name, style.font.size, style.font.bold = _FONT, Pt(size), bold
        style.font.color.rgb = RGBColor(0, 0, 0)
        spacing = style.paragraph_format
        spacing.space_before, spacing.space_after, spacing.line_spacing = Pt(before), Pt(after), 1
    footer = page.footer.paragraphs[0]
    footer.alignment = WD_ALIGN_PARAGRAPH.CENTER
    footer._p.append(OxmlElement("w:fldSimple", {qn("w:instr"): "PAGE"}))
    return document


def _keep(paragraph: Any) -> Any:
    paragraph.paragraph_format.keep_with_next = True
    return paragraph


def _figure(document: Any, figure: Figure) -> None:
    paragraph = _keep(document.add_paragraph())
    paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER
    picture = paragraph.add_run().add_picture(io.BytesIO(figure.content), Inches(_FIGURE_INCHES))
    picture._inline.docPr.set("descr", printable(figure.title))


def _grid(document: Any, rows: Sequence[Sequence[str]], inches: Sequence[float]) -> list[Any]:
    """A table of text with no rules. Returns its rows."""
    table = document.add_table(0, len(inches))
    table.autofit = False
    for column, size in zip(table.columns, inches, strict=True):
        column.width = Inches(size)
    style, added = document.styles["Table Text"].style_id, []
    for texts in rows:
        added.append(row := table.add_row())
        row._tr.get_or_add_trPr().append(OxmlElement("w:cantSplit"))
        for cell, text in zip(row.cells, [*texts, *[""] * len(inches)], strict=False):
            cell.paragraphs[0].add_run(printable(text))
            cell.paragraphs[0]._p.style = style  # By name, each would search all the styles.
    return added


def _table(document: Any, whole: Table) -> None:
    room = int(_PAGE_INCHES / _DIGIT_INCHES) - _LEAST_LABEL
    for number, table in enumerate([whole] if whole.is_whole else whole.panels(room, _GAP)):
        if number:
            document.add_paragraph(style="Note")
        digits, shrink = table.widths(_GAP), 1.0
        if table.is_whole:
            # A digit of slack, since Word would break a number that just fails to fit.
            digits = [size + 1 for size in (digits[0], *table.wrapped_widths())]
            shrink = min(max(room - _GAP * len(digits), 1) / (sum(digits[1:]) + 1), 1.0)
        sizes = [(size * shrink + _GAP) * _DIGIT_INCHES for size in digits]
        sizes[0] = min(sizes[0] + 0.15 * table.is_grouped, _PAGE_INCHES - sum(sizes[1:]))
        spare = (_PAGE_INCHES - sum(sizes)) / len(sizes)
        heads = ([[""] * len(sizes)] if any(table.spans) else []) + [list(table.header)]
        rows = _grid(document, [*heads, *table.rows], [size + spare for size in sizes])
        for row in rows:
            for column, cell in enumerate(row.cells):
                look = cell.paragraphs[0].paragraph_format
                look.alignment = WD_ALIGN_PARAGRAPH.RIGHT if column else None
                look.keep_with_next = len(rows) <= _ROWS_KEPT_TOGETHER
                if shrink < 1:
                    cell.paragraphs[0].runs[0].font.size = Pt(max(int(20 * shrink) / 2, 4))
        for row, texts in zip(rows[len(heads) :], table.rows, strict=True):
            first, *_, last = row.cells
            if len(texts) == 1:
                _merge(first, last).runs[0].italic = True
            elif table.is_grouped:
                first.paragraphs[0].paragraph_format.left_indent = Inches(0.15)
        _head(table, rows[: len(heads)])
        _rule(rows[-1].cells, "bottom")


def _head(table: Table, rows: list[Any]) -> None:
    for row in rows:
        row._tr.get_or_add_trPr().append(OxmlElement("w:tblHeader"))
    cells = rows[0].cells
    _rule(cells, "top")
    _rule(rows[-1].cells, "bottom")
    for text, columns in table.spanned():
        if text:
            _rule([cells[column] for column in columns], "bottom")
            paragraph = _merge(cells[columns[0]], cells[columns[-1]])
            paragraph.add_run(printable(text))
            paragraph.alignment = WD_ALIGN_PARAGRAPH.CENTER


def _merge(first: Any, last: Any) -> Any:
    """Join a row's cells, and return the one paragraph that they keep."""
    kept, *others = first.merge(last).paragraphs
    for other in others:
        other._p.getparent().remove(other._p)
    return kept


def _rule(cells: Sequence[Any], side: str) -> None:
    for cell in cells:
        settings = cell._tc.get_or_add_tcPr()
        if settings.find(qn("w:tcBorders")) is None:
            settings.append(OxmlElement("w:tcBorders"))
        line = OxmlElement(f"w:{side}", {qn("w:val"): "single", qn("w:sz"): "6"})
        settings.find(qn("w:tcBorders")).append(line)
