"""Pictures and report files."""

import base64
import json
import re
from html.parser import HTMLParser
from unittest import mock
from xml.etree import ElementTree

import numpy as np
import openpyxl
import pytest
from markdown_it import MarkdownIt
from numpy.testing import assert_allclose
from pytest import approx
from trials import grid, with_data

import errorstrata as es

LABELS = ["<b>", "=1+1", "$x^$", "a|*b*", "_c", "[d](e)"]


class Page(HTMLParser):
    def __init__(self, text):
        super().__init__()
        self.tags, self.texts, self.links = set(), [], []
        self.anchors, self.jumps = set(), []
        self.feed(text)

    def handle_starttag(self, tag, attributes):
        self.tags.add(tag)
        self.anchors |= {f"#{value}" for name, value in attributes if name == "id"}
        for value in (value for name, value in attributes if name in ("src", "href")):
            (self.jumps if value.startswith("#") else self.links).append(value)

    def handle_data(self, data):
        self.texts.append(data)

    @property
    def pictures(self):
        return [ElementTree.fromstring(base64.b64decode(link.partition(",")[2])) for link in self.links[1:]]


@pytest.fixture(params=[es.anova, es.reml])
def awkward(request):
    data = with_data(grid(Block=3, A=2, B=6), 0, [("Block",), ("Block", "A")], spread=3)
    data = data.assign(B=np.array(LABELS)[data.B]).rename(columns={"B": "<i>$_$", "y": "=y", "z": "$z^$"})
    return request.param("`=y` ~ A*`<i>$_$`", data, blocks="Block/A", covariates=["$z^$"])


def test_labels_stay_text_in_html_and_its_pictures(awkward, tmp_path):
    page = Page(es.write_report(awkward, tmp_path / "r.html", title="<script>").read_text("utf-8"))
    for drawn in (page, Page(awkward._repr_html_())):
        assert not drawn.tags & {"b", "i", "script"}
        assert set(LABELS) <= set(drawn.texts)
    drawn = {text.strip() for picture in page.pictures for text in picture.itertext()}
    assert {*LABELS, "=y", "<i>$_$"} <= drawn


def test_labels_stay_text_in_markdown(awkward, tmp_path):
    text = es.write_report(awkward, tmp_path / "r.md").read_text("utf-8")
    page = Page(MarkdownIt("commonmark").enable("table").render(text))
    assert not page.tags & {"b", "i", "em"} and not page.links
    assert len(page.jumps) == text.partition("## Contents")[2].partition("\n## ")[0].count("\n- [")
    assert set(LABELS) <= set(page.texts)


def test_labels_stay_text_in_a_workbook(awkward, tmp_path):
    book = openpyxl.load_workbook(es.write_report(awkward, tmp_path / "r.xlsx"))
    cells = [cell for sheet in book for row in sheet.iter_rows() for cell in row]
    assert not any(cell.data_type == "f" for cell in cells)
    assert set(LABELS) <= {cell.value for cell in cells}


def test_every_format_is_drawn_from_the_same_tables(sp2, tmp_path):
    paths = {ending: es.write_report(sp2, tmp_path / f"r.{ending}") for ending in ["html", "md", "txt", "json", "xlsx"]}
    book, stored = openpyxl.load_workbook(paths["xlsx"]), json.loads(paths["json"].read_text("utf-8"))
    assert [cell.value for cell in book["table"]["D"][1:]] == approx(sp2.table.ss.tolist())
    assert [row["ss"] for row in stored["table"]] == sp2.table.ss.tolist()
    assert [row["mean"] for row in stored["means"]["Whole.Sub"]] == sp2.means("Whole.Sub")["mean"].tolist()
    assert paths["txt"].read_text("utf-8") == f"{sp2}\n"
    for number in re.findall(r"\d+\.\d+", str(sp2)):
        assert number in paths["html"].read_text("utf-8") and number in paths["md"].read_text("utf-8")


def test_the_page_needs_no_other_file_and_says_how_it_was_made(sp2, tmp_path):
    page = Page(es.write_report(sp2, tmp_path / "r.html").read_text("utf-8"))
    assert all(link.startswith("data:") for link in page.links)
    assert page.jumps and set(page.jumps) == page.anchors
    assert len(page.pictures) == 6  # The strata, the covariate, three tables of means and the residuals.
    text = " ".join(page.texts)
    assert f"errorstrata {es.__version__}" in text and "Block + Block.Whole + Block.Whole.Sub" in text
    assert "fitted separately on each error line" in text and sp2.notes[0].statement in text


def test_a_report_is_written_whole_or_not_at_all(oats_fit, tmp_path):
    target = tmp_path / "r.txt"
    target.write_text("old")
    with mock.patch("os.fsync", side_effect=OSError(28, "No space left")), pytest.raises(es.InputError, match="space"):
        es.write_report(oats_fit, target)
    assert (target.read_text(), list(tmp_path.iterdir())) == ("old", [target])
    for path, message in [("r.pdf", "names no format"), ("absent/r.txt", "Check the folder")]:
        with pytest.raises(es.InputError, match=message):
            es.write_report(oats_fit, tmp_path / path)


def test_a_report_never_replaces_its_data(oats, tmp_path):
    oats.to_excel(tmp_path / "oats.xlsx", index=False)
    fit = es.anova("yield ~ variety", es.read_table(tmp_path / "oats.xlsx"))
    with pytest.raises(es.InputError, match="is the input"):
        es.write_report(fit, tmp_path / "oats.xlsx")


def test_means_lie_on_a_numeric_axis_beside_a_bar_for_each_kind_of_lsd(oats, oats_fit):
    means, bars = es.plot_means(oats_fit, "nitrogen.variety", bars="lsd", letters=True).axes
    expected = oats.pivot_table("yield", "variety", "nitrogen")
    assert_allclose([drawn.get_ydata() for drawn in means.lines], expected)
    assert_allclose(means.lines[0].get_xdata(), [0, 0.2, 0.4, 0.6])
    assert sorted(text.get_text() for text in means.texts) == sorted(oats_fit.letters("nitrogen.variety").letters)
    assert [np.ptp(bar[:, 1]) for bar in bars.collections[0].get_segments()] == approx([15.47, 19.83], abs=0.005)


def test_residual_plots_show_each_stratum_and_its_regression():
    data = with_data(grid(Block=5, A=3, B=4), 0)
    fit = es.anova("y ~ A*B", data, blocks="Block/A/B", covariates="z")
    rows = np.reshape(es.plot_residuals(fit).axes, (3, 3))
    for row, name, count, slope in zip(rows, fit.residuals, [5, 15, 60], fit.slopes.estimate, strict=True):
        assert_allclose(np.sort(row[0].lines[0].get_ydata()), np.sort(fit.residuals[name])[:: 60 // count], atol=1e-12)
        assert np.polyfit(*row[2].lines[0].get_data(), 1)[0] == approx(slope)


def test_the_hasse_diagram_joins_each_stratum_to_those_just_above_it():
    axes = es.plot_strata(es.Design("A*B", grid(Block=4, A=2, B=3), blocks="Block/(A*B)")).axes[0]
    names = {text.get_position(): text.get_text().split()[0] for text in axes.texts}
    edges = {" ".join(names[tuple(end)] for end in drawn.get_xydata()) for drawn in axes.lines}
    assert edges == {"grand Block", "Block Block.A", "Block Block.B", "Block.A Block.A.B", "Block.B Block.A.B"}
    assert "Block.B (8 df)\nB: 2\nResidual: 6" in [text.get_text() for text in axes.texts]
