"""Reports as Word and LaTeX files."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

import docx
import numpy as np
import pytest
from click.testing import CliRunner
from hypothesis import given
from hypothesis import strategies as st
from trials import grid, with_data

import errorstrata as es
from errorstrata.cli import main
from errorstrata.report.formats.latex import escaped

LABELS = ["<w:b/>", "=1+1", "$x^$", "a|*b*", "_c", "[d]", "*e", r"\input{f}", "50% & #1", "^^41~", "g--h", "i,,j"]
CONTROLS = "null\x00line\nescape\x1bnone\ufffeend"
endings = pytest.mark.parametrize("ending", ["docx", "tex"])


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture(params=["report", "manuscript"])
def awkward(request):
    data = with_data(grid(Block=3, B=len(LABELS) + 1), 0)
    data = data.assign(B=[[*LABELS, CONTROLS][level] for level in data.B])
    data = data.rename(columns={"B": "B_%", "y": "y}\x07", "z": "$z"})
    fit = es.anova("`y}\x07` ~ `B_%`", data, blocks="Block", covariates=["$z"])
    return fit if request.param == "report" else es.manuscript_table(fit, caption=r"\end{table} & <w:p>")


@pytest.fixture
def wide():
    data = grid(Block=2, G=70)
    values = np.random.default_rng(0).normal(size=(14, len(data)))
    data = data.assign(**{f"trait{k}": column for k, column in enumerate(values)})
    return es.manuscript_table([es.anova(f"trait{k} ~ G", data, blocks="Block") for k in range(14)], letters=False)


def word_tables(path):
    return [[[cell.text for cell in row.cells] for row in table.rows] for table in docx.Document(path).tables]


def word_text(path):
    paragraphs = [paragraph.text for paragraph in docx.Document(path).paragraphs]
    return " ".join([*paragraphs, *(cell for table in word_tables(path) for row in table for cell in row)])


def test_a_whole_report_has_every_number_and_note_and_the_methods(sp2):
    latex = es.write_report(sp2, "r.tex").read_text("utf-8").replace("$-$", "-")
    for text in (word_text(es.write_report(sp2, "r.docx")), latex):
        assert set(re.findall(r"-?\d+\.\d+", str(sp2))) <= set(re.findall(r"-?\d+\.\d+", text))
        assert sp2.notes[0] in text and "fitted separately on each error line" in text


def test_a_word_table_has_a_cell_for_each_figure(oats_fit):
    table = word_tables(es.write_report(oats_fit, "r.docx"))[0]
    assert table[0] == ["Source", "df", "Sum of squares", "Mean square", "F", "p"]
    assert ["nitrogen", "3", "20020.5", "6673.50", "37.69", "<0.001"] in table


def test_labels_stay_text_in_word(awkward):
    path = es.write_report(awkward, "r.docx", title="<w:p>\x00" * 99)
    assert {*LABELS, "null line escape none end"} <= {row[0] for table in word_tables(path) for row in table}
    assert docx.Document(path).paragraphs[0].text == "<w:p> " * 99


@pytest.mark.parametrize(
    ("text", "latex"),
    [
        ("50% & #1_a", r"50\% \& \#1\_a"),
        (r"\input{f}", r"\textbackslash{}input\{f\}"),
        ("[a] *b", "{[}a] {*}b"),
        ("a\n\nb\x00c", "a b c"),
        ("-1.5 (-2, 3) F-1", "$-$1.5 ($-$2, 3) F-1"),
        ("CO₂ ha⁻¹", r"CO\textsubscript{2} ha\textsuperscript{$-$}\textsuperscript{1}"),
        ("λ Δ13C σιτος", r"$\lambda$ $\Delta$13C σιτος"),
    ],
)
def test_latex_spells_out_what_is_special(text, latex):
    assert escaped(text) == latex


@given(st.text(st.sampled_from("\\{}$&#^_%~[]*a1 \n\r\x00\x7f") | st.characters(max_codepoint=127)))
def test_no_text_leaves_a_special_character_for_latex_to_obey(text):
    harmless = r"\\text[a-z]+\{\}|\\[{}$&#_%]|\{[\[*]\}|\$-\$|\\kern0pt\{\}"
    assert not re.search(r"[\\{}$&#^_%~\[*\x00-\x1f\x7f]", re.sub(harmless, "", escaped(text)))


def compiled(path):
    if not (shutil.which("pdflatex") and shutil.which("pdftotext")):
        pytest.skip("needs pdflatex and pdftotext")
    command = ["pdflatex", "-no-shell-escape", "-halt-on-error", "-interaction=nonstopmode", path.name]
    log = subprocess.run(command, capture_output=True, text=True, errors="replace", timeout=120)
    assert log.returncode == 0 and "Overfull" not in log.stdout and "too large" not in log.stdout, log.stdout
    return subprocess.check_output(["pdftotext", "-layout", path.with_suffix(".pdf"), "-"], encoding="utf-8")


def test_latex_compiles_and_prints_labels_as_they_are(awkward):
    text = compiled(es.write_report(awkward, "r.tex", title=r"\end{document}"))
    assert [label for label in [*LABELS, "null line escape none end", r"\end{document}"] if label not in text] == []


def test_a_long_wide_table_compiles_within_its_pages(wide):
    text = compiled(es.write_report(wide, "r.tex"))
    assert all(f"trait{k}" in text for k in range(14)) and text.count("Table 1:") == 1


def test_a_wide_table_is_cut_into_tables_that_fit_and_repeat_their_labels(wide):
    tables = word_tables(es.write_report(wide, "r.docx"))
    assert len(tables) > 1 and len({tuple(row[0] for row in table) for table in tables}) == 1
    assert [name for table in tables for name in table[0][1:]] == [f"trait{k}" for k in range(14)]
    assert all(sum(column.width.mm for column in table.columns) <= 170 for table in docx.Document("r.docx").tables)


@endings
def test_a_table_too_long_to_typeset_is_refused(ending):
    with_data(grid(Block=2, G=51_040), 0, columns="y").to_csv("d.csv", index=False)
    result = CliRunner().invoke(main, ["anova", "d.csv", "y ~ G", "--means", "G", "-o", f"r.{ending}"])
    assert result.exit_code == 2 and "51,040 rows" in result.stderr and not Path(f"r.{ending}").exists()


def edit(path):
    if path.suffix.lower() == ".tex":
        path.write_bytes(path.read_bytes().replace(b"\\end{document}", b"Discussion\n\\end{document}"))
    else:
        document = docx.Document(path)
        document.add_paragraph("Discussion")
        document.save(path)


@endings
def test_our_own_file_is_replaced_until_someone_edits_it(oats_fit, ending):
    path = es.write_report(oats_fit, f"r.{ending}", title="First")
    first = path.read_bytes()
    assert es.write_report(oats_fit, path, title="Second").read_bytes() != first
    edit(path)
    edited = path.read_bytes()
    with pytest.raises(es.InputError, match="edited since"):
        es.write_report(oats_fit, path)
    assert path.read_bytes() == edited


@pytest.mark.parametrize("name", ["paper.docx", "damaged.DOCX", "paper.tex"])
def test_a_file_of_the_users_is_never_replaced(oats_fit, name):
    if name == "paper.docx":
        docx.Document().save(name)
    else:
        Path(name).write_text("% Written by errorstrata's user\n")
    before = Path(name).read_bytes()
    for subject in (oats_fit, oats_fit.design, es.manuscript_table(oats_fit)):
        with pytest.raises(es.InputError, match="not written by errorstrata"):
            es.write_report(subject, name)
    for command in (["anova"], ["table"], ["anova", "--format", "text"]):
        assert CliRunner().invoke(main, [*command, "example:oats", "yield ~ variety", "-o", name]).exit_code == 2
    assert Path(name).read_bytes() == before


def test_word_is_not_imported_until_it_is_needed():
    code = "import sys, errorstrata.cli; sys.exit('docx' in sys.modules or 'lxml' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", code]).returncode == 0
