"""The Word and LaTeX reports."""

import shutil
import subprocess

import pytest

from bksens import BksensError
from bksens.report import writing
from bksens.report.document import Paragraph
from tests.report.cases import CLUSTERS, HOSTILE, HOSTILE_COVARIATES, fitted

NAMES = HOSTILE | {"mediators": HOSTILE["mediators"][:1]}
ODD = "tab\t\x07\ufffe </w:t> {PAGE}"


@pytest.fixture(scope="module")
def results():
    return fitted(**NAMES, covariates=HOSTILE_COVARIATES[1:], randomized=True, groups=CLUSTERS)


def test_word_has_the_answer_real_tables_and_the_figures(results, tmp_path):
    docx = pytest.importorskip("docx")
    document = docx.Document(results.report(tmp_path / "report.DOCX", digits=2))
    title, answer, *rest = (paragraph.text for paragraph in document.paragraphs)
    assert title == "Effects of a one-unit increase in $x$ on <b> through a_b & c%"
    assert f"is {results.params['indirect']:.2f} (95% Wald CI" in answer
    assert f"as strong as {HOSTILE_COVARIATES[1]}" in answer
    assert results.interpret(digits=2) in [text.replace("−", "-") for text in rest]
    spans, header, *rows = ([cell.text for cell in row.cells] for row in document.tables[0].rows)
    (table,) = results.table(digits=2).blocks
    assert (spans, header, rows) == (table.spans, table.header, table.rows)
    captions = [text for text in rest if text.startswith("Figure ")]
    assert len(document.inline_shapes) == len(captions) == 4
    assert document.core_properties.author == ""


def test_characters_that_xml_forbids_are_spelled_out_in_word(tmp_path):
    docx = pytest.importorskip("docx")
    from bksens.report import word

    (tmp_path / "odd.docx").write_bytes(word.render(ODD * 20, [Paragraph(ODD)]))
    text = docx.Document(tmp_path / "odd.docx").paragraphs[1].text
    assert text == r"tab\t\x07\ufffe </w:t> {PAGE}"


def test_word_without_its_library_names_the_extra(results, tmp_path, monkeypatch):
    monkeypatch.setattr(writing, "find_spec", lambda name: None)
    with pytest.raises(BksensError, match=r"bksens\[word\]"):
        results.report(tmp_path / "report.docx")


def test_latex_is_a_whole_document_with_its_figures_beside_it(tmp_path):
    results = fitted(**NAMES, covariates=[], randomized=True)
    source = results.report(tmp_path / "my study 100%.tex").read_text(encoding="utf-8")
    figures = sorted(tmp_path.glob("*/*"))
    assert len(figures) == source.count(r"\includegraphics") == 3
    assert all(f"{{{file.relative_to(tmp_path).as_posix()}}}" in source for file in figures)
    assert r"\$x\$ on \textless{}b\textgreater{} through a\_b \& c\%" in source


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
def test_pdflatex_typesets_the_report(tmp_path):
    fitted(**NAMES, covariates=[], randomized=True).report(tmp_path / "my study 100%.tex")
    shutil.copy(tmp_path / "my study 100%.tex", tmp_path / "copy.tex")
    command = ["pdflatex", "-halt-on-error", "-interaction=nonstopmode", "copy.tex"]
    run = subprocess.run(command, cwd=tmp_path, capture_output=True, check=False)
    assert run.returncode == 0, run.stdout[-1000:]
    assert b"Overfull" not in run.stdout
