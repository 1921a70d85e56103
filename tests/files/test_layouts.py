"""Tables with notes, units and row names are read as they are."""

import io
import itertools
import warnings

import numpy as np
import pandas as pd
import pytest
from small_files import BODY, PLAIN, PLOTS, YIELDS, read, with_columns

import errorstrata as es

GOOD = {
    "two remarks": with_columns("notes,height", ["edge,50", *[",51"] * 4, "birds,52", *[",53"] * 3]),
    "a remark that starts with total": with_columns("notes", [*[""] * 8, "total loss"]),
    "a remark on a plot that equals the mean": with_columns("notes", [*["ok"] * 7, "average", "ok"]),
    "a mean for each block": with_columns("block mean,height", ["7.67,50", ",51", ",52"] * 3),
    "a quoted title": f'"Oats" trial\n\n{PLAIN}',
    "a title with an open quote": f'"Oats trial\n{PLAIN}',
    "a quoted word in a remark": with_columns("notes", ['"wet" corner', *[""] * 8]),
    "units": f"block,trt,y\n,,kg/plot\n{BODY}",
    "units in every column": f"block,trt,y\nno.,(name),t ha-1\n{BODY}",
    "only dashes": f"block,trt,y\n-,,-\n{BODY}",
    "units and dashes": f"Trial\nblock,trt,y\n-,-,%\n{BODY}",
    "write.table after sorting": '"block" "trt" "y"\n'
    + "\n".join(f'"{7 * at % 11 + 20}" ' + plot.replace(",", " ") for at, plot in enumerate(PLOTS)),
    "write.table with commas": '"block","trt","y"\n'
    + "\n".join(f'"p{9 - at}",{plot}' for at, plot in enumerate(PLOTS)),
    "write.table with no quotes": "block\ttrt\ty\n"
    + "\n".join(f"{30 - at},{plot}".replace(",", "\t") for at, plot in enumerate(PLOTS)),
}


@pytest.mark.parametrize("name", GOOD)
def test_a_good_table_is_read_with_no_complaint(name):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        means = es.anova("y ~ trt", read(GOOD[name]), blocks="block").means("trt")
    assert means["mean"].tolist() == pytest.approx([6, 8, 11])


def test_a_lost_first_plot_is_not_a_row_of_units():
    assert read("trt,y\nA,lost\nB,4\nA,5\nB,6\nA,7\n").y.tolist() == ["lost", "4", "5", "6", "7"]
    assert len(read("trt,y,z\nA,n.d.,n.d.\nB,4,1\nC,5,3\nD,6,8\nE,8,3\n", missing="n.d.")) == 5


def test_a_decimal_comma_that_splits_every_row_is_not_taken_for_row_names():
    with pytest.raises(es.DataError, match="Line 2 has 3 cells"):
        read("trt,y\nA,4,5\nB,6,25\nC,7,1\n")


@pytest.mark.parametrize("top", [",0,10,20\n", "Yields\n\n,0,10,20\n", ",0,10,20\n,kg,kg,kg\n"])
def test_a_wide_table_with_an_empty_corner_keeps_its_first_row(top):
    data = read(top + "A,1.5,2.5,3.5\nB,2.5,3.1,4.1\nC,1.1,2.2,3.3\nD,1.2,2.3,3.4\n")
    assert data.columns.tolist() == ["column 1", "0", "10", "20"] and data["0"].tolist() == [1.5, 2.5, 1.1, 1.2]


@pytest.mark.parametrize("columns", [["N", "P", "K", "y"], ["N", "P", "K"]])
def test_factors_may_have_their_own_names_as_levels(columns):
    data = pd.DataFrame(itertools.product("0N", "0P", "0K"), columns=list("NPK")).assign(y=np.arange(8) ** 2)[columns]
    assert read(data.to_csv(index=False)).astype(str).equals(data.astype(str))


def test_a_path_may_start_at_home(tmp_path, monkeypatch):
    for name in ("HOME", "USERPROFILE"):
        monkeypatch.setenv(name, str(tmp_path))
    (tmp_path / "trial.csv").write_text(PLAIN)
    (tmp_path / "specs").mkdir()
    (tmp_path / "specs/spec.toml").write_text('format = 1\nformula = "y ~ trt"\ndata = "~/trial.csv"')
    assert es.read_table("~/trial.csv").y.tolist() == YIELDS
    es.write_report(es.run_spec("~/specs/spec.toml"), "~/report.md")
    assert "trt" in (tmp_path / "report.md").read_text()


def test_a_measurement_written_once_for_each_group_gets_a_warning_when_it_is_used():
    data = read(with_columns("soil,height", ["6.5,50", ",51", ",52", "7,50", ",51", ",52", "9,50", ",51", ",52"]))
    with pytest.warns(es.AnalysisWarning, match="soil is written only on the first of every 3 rows"):
        es.anova("soil ~ site", data.assign(site=list("aaaaaabbb")))


@pytest.mark.parametrize("copies", [1, 4000])
@pytest.mark.parametrize("second", [4, 7])
def test_two_ditto_marks_do_not_swallow_the_rows_between(copies, second):
    rows = with_columns("notes", ['"' if at in (3, second) else "" for at in range(9)])
    text = rows.replace("notes\n", "notes\n" + "".join(f"{plot},\n" for plot in PLOTS) * copies)
    with pytest.raises(es.DataError, match=f"Line {9 * copies + 5} .*takes in the rows below"):
        read(text + "\n" + "".join(f"{plot},\n" for plot in PLOTS) * copies)


def test_a_remark_may_run_over_two_lines():
    assert len(read(with_columns("notes", ['"wet, cold\nand late, too"', *[""] * 8]))) == 9


def test_plot_numbers_that_may_be_row_names_get_a_warning():
    text = "plot,block,trt,y\n" + "".join(f"{at},{plot},{60 + at}\n" for at, plot in enumerate(PLOTS, 1))
    with pytest.warns(es.AnalysisWarning, match="last column that has no name"):
        read(text)


@pytest.mark.parametrize(
    "text",
    [
        with_columns("note,note", ["wet,", *[","] * 7, ",late"]),
        with_columns("note", ["10%", "0.5", *[""] * 7]),
        f"Site:,Rothamsted,2024\nCrop:,wheat,winter\n{PLAIN}",
    ],
)
def test_what_no_analysis_uses_does_not_stop_the_reading(text):
    assert read(text).y.tolist() == YIELDS


def test_a_cell_that_is_only_formatted_is_no_stray_cell():
    import openpyxl

    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in PLAIN.split():
        book.active.append(row.split(","))
    book.active["C1000000"].number_format = "0.0"
    book.save(file)
    assert es.read_table(io.BytesIO(file.getvalue())).y.tolist() == YIELDS


def test_measurements_that_share_a_name_are_refused_only_when_used():
    values = np.random.default_rng(0).normal(20, 3, (9, 3)).round(2)
    data = read(with_columns("height,sd,sd", [",".join(map(str, row)) for row in values]))
    assert es.anova("y ~ trt", data).means("trt")["mean"].tolist() == pytest.approx([6, 8, 11])
    assert data["column 6: sd"].tolist() == values[:, 2].tolist()
    with pytest.raises(es.DataError, match="Several columns are called 'sd'"):
        es.anova("sd ~ trt", data)


@pytest.mark.filterwarnings("ignore:Every row has one cell more")
@pytest.mark.parametrize(("blank", "name", "decimals"), [("\t", "P{}", ".0"), (" ", "1.{}", ".0"), (" ", "{}", ",0")])
def test_row_names_from_r_need_no_quotation_marks(blank, name, decimals):
    rows = [blank.join([name.format(20 - at), *plot.split(",")]) + decimals for at, plot in enumerate(PLOTS)]
    assert read("\n".join([blank.join(["block", "trt", "y"]), *rows])).y.tolist() == YIELDS
