"""Writing a report harms no file, and no label controls a terminal."""

import io
import json
import os
import re
from xml.etree import ElementTree

import openpyxl
import pytest
from click.testing import CliRunner

import errorstrata as es
from errorstrata.cli import main
from errorstrata.report.saving import write_whole

CONTROL = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202e]")
LABEL = "V\x1b[31m\x9b\x07\u202e"


@pytest.mark.parametrize("name", ["trial.xlsx", "trial.txt"])
def test_a_report_never_replaces_data_however_they_were_read(oats, oats_fit, tmp_path, name):
    path = tmp_path / name
    oats.to_excel(path, index=False) if name.endswith("xlsx") else oats.to_csv(path, index=False)
    before = path.read_bytes()
    with pytest.raises(es.InputError, match="is not a report"):
        es.write_report(oats_fit, path)
    assert path.read_bytes() == before and os.listdir(tmp_path) == [name]


def test_a_workbook_report_is_replaced_until_someone_adds_a_sheet(oats_fit, tmp_path):
    es.write_report(oats_fit, path := tmp_path / "report.xlsx")
    es.write_report(oats_fit, path, title="Second")
    book = openpyxl.load_workbook(path)
    assert book["about"]["B2"].value == "Second"
    book.create_sheet("raw data", 0)
    book.save(path)
    with pytest.raises(es.InputError, match="is not a report"):
        es.write_report(oats_fit, path)


@pytest.mark.parametrize("name", ["map.png", "map.pdf", "map.svg"])
def test_a_map_is_replaced_but_another_figure_is_not(oats_fit, tmp_path, monkeypatch, name):
    for variable in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(variable, str(tmp_path))
    command = f"allocate -t V=4 -u Block=3 -u Plot=4 -b Block/Plot --seed 1 --map=~/{name}".split()
    assert [CliRunner().invoke(main, command + more).exit_code for more in ([], ["--output=~/book.csv"])] == [0, 0]
    es.plot_means(oats_fit, "variety").savefig(path := tmp_path / name)
    before = path.read_bytes()
    assert "is not a report" in CliRunner().invoke(main, command).output
    assert path.read_bytes() == before and (tmp_path / "book.csv").exists()


def test_a_text_report_is_replaced(oats_fit, tmp_path):
    for title in ("First", "Second"):
        assert es.write_report(oats_fit, tmp_path / "report.txt", title=title).read_text().startswith(title)


@pytest.mark.skipif(os.name != "posix", reason="needs modes and links")
def test_rewriting_keeps_the_mode_and_follows_a_link_but_not_to_data(oats, oats_fit, tmp_path):
    real, link = es.write_report(oats_fit, tmp_path / "real.md"), tmp_path / "link.md"
    real.chmod(0o640)
    link.symlink_to("real.md")
    es.write_report(oats_fit, link, title="Second")
    assert link.is_symlink() and real.read_text().startswith("# Second") and real.stat().st_mode & 0o777 == 0o640
    real.chmod(0o440)
    with pytest.raises(es.InputError, match="read-only"):
        es.write_report(oats_fit, real)
    oats.to_excel(tmp_path / "trial.xlsx")
    (tmp_path / "trap.html").symlink_to("trial.xlsx")
    with pytest.raises(es.InputError, match="is not a report"):
        es.write_report(oats_fit, tmp_path / "trap.html")


def test_control_characters_reach_no_markdown_or_picture(oats, tmp_path):
    data = oats.replace({"Victory": LABEL}).rename(columns={"block": "b\x07"})
    fit = es.anova("yield ~ variety*nitrogen", data, blocks="`b\x07`/variety")
    assert not CONTROL.search(es.write_report(fit, tmp_path / "report.md", title=LABEL).read_text("utf-8") + str(fit))
    for figure in (es.plot_means(fit, "variety"), es.plot_means(fit, "variety.nitrogen"), es.plot_residuals(fit)):
        figure.savefig(svg := io.StringIO(), format="svg")
        assert not CONTROL.search(svg.getvalue()) and ElementTree.fromstring(svg.getvalue()).tag.endswith("svg")


def test_control_characters_reach_no_terminal():
    text = f"trt,y\n{LABEL},1\n{LABEL},2\nB,4\nB,7\n"
    shown = [
        CliRunner().invoke(main, ["anova", "-", formula, *more], input=text, color=True).output
        for formula, *more in (["y ~ trt"], ["y ~ trt", "--format", "json"], [f"y ~ {LABEL}"])
    ]
    assert not CONTROL.search("".join(shown)) and "Error" in shown[2]
    assert LABEL in [row["trt"] for row in json.loads(shown[1])["means"]["trt"]]


@pytest.mark.parametrize(("name", "text"), [("raw.json", '[{"plot": 1, "y": 4.5}]'), ("mine.html", "<p>My page</p>")])
def test_data_in_json_and_other_pages_are_kept_but_reports_are_replaced(oats_fit, tmp_path, name, text):
    (path := tmp_path / name).write_text(text)
    with pytest.raises(es.InputError, match="not a report"):
        es.write_report(oats_fit, path)
    assert path.read_text() == text
    path.unlink()
    es.write_report(oats_fit, path)
    es.write_report(oats_fit, path)


def test_a_workbook_report_with_a_cell_typed_in_is_kept(oats_fit, tmp_path):
    book = openpyxl.load_workbook(path := es.write_report(oats_fit, tmp_path / "report.xlsx"))
    book.worksheets[0]["J1"] = "next year's data"
    book.save(path)
    with pytest.raises(es.InputError, match="is not a report"):
        es.write_report(oats_fit, path)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("raw.txt", "Wheat\n=====\nblock,trt,y\n1,A,4\n1,B,5\n"),
        ("raw.txt", "Wheat\n=====\n\nblock  trt  y\n-------------\n1      A    4\n"),
        ("raw.prn", "block trt y\n1 A 4\n1 B 5\n"),
        ("raw.txt", "Wheat\n=====\n\nYields\n------\nblock,y\n1,4\n"),
        ("raw.txt", "block\ty\r1\t4\r2\t5\r"),
        ("notes.md", "# Trial\n\n## Notes\n\n- Sown late.\n"),
        ("notes.html", "<p>Analysed with errorstrata.</p>"),
        ("field.svg", '<svg xmlns="http://www.w3.org/2000/svg"/>'),
    ],
)
def test_other_work_in_text_is_kept(tmp_path, name, text):
    (path := tmp_path / name).write_bytes(text.encode())
    with pytest.raises(es.InputError, match="is not a report"):
        write_whole(path, b"new")
    assert path.read_bytes() == text.encode()


@pytest.mark.parametrize("ending", ["txt", "md", "html", "json"])
@pytest.mark.parametrize(
    "command",
    [
        "design y~V -b Block/V -f Block=3 -f V=4",
        "table example:oats yield~variety -b block",
        "anova example:oats variety --responses yield",
        "reml example:oats yield~variety -b block",
    ],
)
def test_every_command_replaces_its_own_report(tmp_path, command, ending):
    arguments = [*command.split(), "-o", str(tmp_path / f"report.{ending}")]
    assert [CliRunner().invoke(main, arguments).exit_code for _ in range(2)] == [0, 0]
