"""How a report opens, its chapters, and how each format holds figures and numbers."""

import io
import os
import re
import shutil
import subprocess
import zipfile
from dataclasses import replace
from pathlib import Path
from unittest import mock

import docx
import openpyxl
import pandas as pd
import pytest
from click.testing import CliRunner
from pytest import approx

import errorstrata as es
from errorstrata.cli import main
from errorstrata.notes import Note, WarningNote
from errorstrata.report.documents.document import Document, Grid, Picture, Section
from errorstrata.report.formats.html import as_fragment
from errorstrata.report.formats.latex_files import as_latex_zip
from errorstrata.report.pictures.canvas import new_figure
from errorstrata.report.saving import write_whole
from errorstrata.report.write import rendered, rendered_in_pieces

TABLE = pd.DataFrame({"source": ["A"], "Denominator df": [45], "Sum of squares of all the plots": [1.5]})
TRAITS = Document(
    "Trial",
    [("Units", "72")],
    [
        Section(title, [Grid("t", TABLE, TABLE)], chapter=trait)
        for trait in ("grain", "straw")
        for title in ("Tests", "Means")
    ],
    [WarningNote("mixed-margins", "Beware."), Note("no-skeleton", "By the way.")],
    findings=["Nitrogen helped."],
)


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def with_figure(width=2):
    return replace(TRAITS, closing=[Section("Map", [Picture("50% & more", new_figure(width, 2), "é / ..")])])


def write_latex(name, document):
    write_whole(Path(name), rendered_in_pieces(document, "latex"))


def all_files():
    return {path: path.is_file() and path.read_bytes() for path in Path().rglob("*")}


def text_of(content, kind):
    if kind == "word":
        return "\n".join(paragraph.text for paragraph in docx.Document(io.BytesIO(content)).paragraphs)
    if kind == "xlsx":
        return "\n".join(str(cell.value) for row in openpyxl.load_workbook(io.BytesIO(content)).active for cell in row)
    return content.decode()


@pytest.mark.parametrize("kind", ["html", "word", "latex", "markdown", "xlsx"])
def test_a_report_opens_with_findings_facts_contents_and_notes_and_has_chapters(kind):
    chapters = ["grain", "Tests", "Means", "straw", "Tests", "Means"]
    order = [
        "Trial",
        "Findings",
        "Nitrogen helped",
        "72",
        "Contents",
        *chapters,
        "Notes",
        "Warning:",
        "Beware",
        *chapters,
    ]
    text = text_of(rendered(TRAITS, kind), kind)
    assert re.search(".*?".join(order), text, re.S) and text.count("Warning:") == 1


def test_plain_text_has_chapters_and_neither_it_nor_a_fragment_nor_a_manuscript_has_contents(oats_fit):
    text = rendered(TRAITS, "text").decode()
    assert "straw\n=====\n\nTests\n-----" in text
    manuscript = es.write_report(es.manuscript_table(oats_fit), "table.md").read_text("utf-8")
    assert "Contents" not in text + as_fragment(TRAITS) + manuscript


@pytest.mark.parametrize(("name", "kind"), [("r.md", "markdown"), ("r.txt", "text"), ("r.xlsx", "xlsx")])
def test_a_report_with_findings_is_known_for_ours_and_replaced(name, kind):
    for title in ("First", "Second"):
        write_whole(Path(name), rendered(replace(TRAITS, title=title), kind))
    assert "Second" in text_of(Path(name).read_bytes(), kind)


def test_word_has_numbered_figures_and_links_that_lead_to_its_headings():
    word = docx.Document(io.BytesIO(rendered(with_figure(), "word")))
    body = word.element.body
    assert len(word.inline_shapes) == 1 and word.inline_shapes[0].width.inches == approx(2)
    assert "".join(word.paragraphs[-1]._p.xpath(".//w:t/text()")) == "Figure 1. 50% & more"
    assert body.xpath("//w:hyperlink/@w:anchor") == body.xpath("//w:bookmarkStart/@w:name") != []


def test_a_number_in_word_cannot_wrap_and_has_room_even_in_a_wide_font(oats_fit):
    dejavu_digit = 0.636
    for table in docx.Document(es.write_report(oats_fit, "r.docx")).tables:
        margins = sum(map(int, table._tbl.xpath("w:tblPr/w:tblCellMar/*/@w:w"))) / 20
        for cell in (cell for row in table.rows[1:] for cell in row.cells if re.fullmatch(r"[\d.]+", cell.text)):
            size = cell.paragraphs[0].runs[0].font.size.pt
            assert cell._tc.xpath("w:tcPr/w:noWrap")
            assert cell.width.pt - margins > len(cell.text) * dejavu_digit * size


@pytest.mark.skipif(not shutil.which("pdflatex"), reason="needs pdflatex")
@pytest.mark.parametrize("is_zipped", [False, True])
def test_latex_finds_its_figures_whatever_it_is_called(is_zipped):
    if is_zipped:
        zipfile.ZipFile(io.BytesIO(as_latex_zip(with_figure(), "../my trial é"))).extractall()
    else:
        write_latex("my trial é.tex", with_figure())
    (path,) = Path().glob("*.tex")
    command = ["pdflatex", "-no-shell-escape", "-halt-on-error", "-interaction=nonstopmode", path.name]
    log = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=120)
    assert log.returncode == 0 and "figure-1-e.pdf" in log.stdout.replace("\n", ""), log.stdout


def test_latex_and_its_figures_are_written_together_or_not_at_all_and_over_no_work():
    with mock.patch("os.fsync", side_effect=[None, OSError(28, "No space")]), pytest.raises(es.InputError):
        write_latex("r.tex", with_figure())
    assert os.listdir() == []
    write_latex("r.tex", with_figure())
    first = all_files()
    write_latex("r.tex", with_figure(3))
    assert [path for path, content in all_files().items() if content == first[path]] == [Path("r-figures")]
    Path("r-figures/figure-1-e.pdf").write_bytes(b"%PDF of my own")
    before = all_files()
    with pytest.raises(es.InputError, match="is not a report"):
        write_latex("r.tex", with_figure(4))
    assert all_files() == before


def test_a_workbook_opens_on_a_summary_with_real_numbers_and_its_tables_still_read(oats_fit):
    path = es.write_report(oats_fit, "r.xlsx")
    book = openpyxl.load_workbook(path)
    assert book.active.title == "report" and book.sheetnames[1] == "table" and book.sheetnames[-1] == "about"
    row = next(row for row in book.active if row[0].value == "nitrogen" and row[1].value == 3)
    assert (row[4].value, row[4].number_format) == (approx(6673.5 / (7968.75 / 45)), "0.00")
    assert 0 < row[5].value < 1e-9 and row[5].number_format == '[<0.001]"<0.001";0.000'
    assert es.read_table(path, sheet="table")["ss"].tolist() == approx(oats_fit.table.ss.tolist())
    with pytest.raises(es.InputError, match="Choose one with sheet"):
        es.read_table(path)


def test_the_workbook_of_many_responses_opens_on_its_one_table():
    command = ["anova", "example:cabbages", "Cult*Date", "--responses", "VitC,HeadWt", "-o", "r.xlsx"]
    assert CliRunner().invoke(main, command).exit_code == 0
    assert openpyxl.load_workbook("r.xlsx").sheetnames == ["table", "about"]
    assert set(es.read_table("r.xlsx", sheet="table")["response"]) == {"VitC", "HeadWt"}
