"""A plan's places, its field book, its map and its command."""

import csv
import json
import shlex
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from click.testing import CliRunner
from pytest import approx
from trials import grid

import errorstrata as es
from errorstrata.cli import main

BLOCKS = "-u Block=3 -u Plot=4 -b Block/Plot --seed 1"


@pytest.fixture(autouse=True)
def in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(line):
    return CliRunner().invoke(main, shlex.split(line), catch_exceptions=False)


def on_the_field(book, column):
    return book.pivot(index="field_row", columns="field_col", values=column).to_numpy().tolist()


def test_serpentine_numbers_turn_back_and_keep_a_block_together():
    book = es.allocate({"T": 4}, {"Block": 3, "Plot": 4}, blocks="Block/Plot", seed=1, width=6, order="serpentine")
    assert on_the_field(book, "plot_number") == [[1, 2, 3, 4, 5, 6], [12, 11, 10, 9, 8, 7]]
    assert on_the_field(book, "Block") == [[1, 1, 1, 1, 2, 2], [3, 3, 3, 3, 2, 2]]


def test_crossed_factors_are_the_fields_rows_and_columns():
    units = {"Rep": 2, "Col": 3, "Row": 2}
    stacked, beside = (es.allocate({"T": 3}, units, blocks="Rep/(Col*Row)", seed=1, width=w) for w in (None, 6))
    assert on_the_field(stacked, "Row") == [[1] * 3, [2] * 3] * 2
    assert on_the_field(beside, "Col") == [[1, 2, 3, 1, 2, 3]] * 2
    assert on_the_field(beside, "Rep") == [[1, 1, 1, 2, 2, 2]] * 2
    assert on_the_field(beside, "plot_number") == [[1, 2, 3, 4, 5, 6], [7, 8, 9, 10, 11, 12]]


def test_units_may_bring_their_own_places():
    units = grid(field_col=3, field_row=2).assign(Block=lambda d: d.field_col)
    book = es.allocate({"T": 2}, units, blocks="Block", seed=1, order="serpentine")
    assert on_the_field(book, "plot_number") == [[1, 2, 3], [6, 5, 4]]
    assert on_the_field(book, "Block") == [[0, 1, 2]] * 2


def fill_in(name, value_of):
    """As a user would: type in the last column, and leave the rest of the file alone."""
    if name.endswith(".csv"):
        header, *rows = csv.reader(Path(name).read_text("utf-8-sig").splitlines())
        with open(name, "w", encoding="utf-8-sig", newline="") as file:
            csv.writer(file).writerows([header, *([*row[:-1], value_of(row)] for row in rows)])
        return
    workbook = openpyxl.load_workbook(name)
    for row in workbook.worksheets[0].iter_rows(min_row=2):
        assert all(cell.data_type != "f" for cell in row)
        row[-1].value = value_of([cell.value for cell in row])
    workbook.save(name)


@pytest.mark.parametrize("name", ["book.csv", "my book.xlsx"])
@pytest.mark.parametrize(
    ("units", "method"), [("-u Block=3 -u Plot=6", "anova"), ("-u Block=10 -u Plot=3", "reml")], ids=["anova", "reml"]
)
def test_a_filled_book_goes_into_the_printed_line_and_gives_the_true_differences(name, units, method):
    effects = {"Maris Piper": 0, "=1+1": 10, "1.10": 20, "1.1": 30, "NA": 40, "Désirée": 50}
    Path("list.txt").write_text("\n".join(["Variety name", *effects]), "utf-8")
    made = run(f"allocate -t 'Variety name=@list.txt' {units} -b Block/Plot --seed 1 --responses 'dry t' -o '{name}'")
    rng = np.random.default_rng(0)
    fill_in(name, lambda row: effects[row[-2].lstrip("'")] + 7 * int(row[3]) + round(rng.normal(0, 0.1), 3))
    line = made.stdout.splitlines()[-1].strip()
    assert line.startswith(f"errorstrata {method} ")
    result = json.loads(run(line.removeprefix("errorstrata") + " --format json").stdout)
    means = {row["Variety name"]: row["mean"] for row in result["means"]["Variety name"]}
    assert {level: mean - means["Maris Piper"] for level, mean in means.items()} == approx(effects, abs=0.4)


@pytest.mark.parametrize("name", ["book.csv", "book.xlsx"])
def test_a_field_book_never_replaces_a_file(name):
    Path(name).write_text("results")
    result = run(f"allocate -t T=4 {BLOCKS} -o {name} --map map.png")
    assert result.exit_code == 2 and "may hold results" in result.stderr
    with pytest.raises(es.InputError, match="may hold results"):
        es.write_field_book(grid(A=2), name)
    assert [path.read_text() for path in Path().iterdir()] == ["results"]


def test_the_command_a_spec_and_python_give_the_same_book():
    Path("plan.toml").write_text(
        'format = 1\nmethod = "allocate"\nblocks = "Block/Plot"\nseed = 1\n'
        "[treatments]\nN = [0, 50, 100]\n[units]\nBlock = 3\nPlot = 4\n[replicates]\n0 = 6"
    )
    run(f"allocate -t N=0,50,100 {BLOCKS} --replicates N:0=6 -o one.csv")
    run("run plan.toml -o two.csv")
    units = {"Block": 3, "Plot": 4}
    book = es.allocate({"N": [0, 50, 100]}, units, blocks="Block/Plot", replicates={0: 6}, seed=1, responses="yield")
    assert es.run_spec("plan.toml").equals(book)
    assert (
        Path("one.csv").read_bytes() == Path("two.csv").read_bytes() == es.write_field_book(book, "3.csv").read_bytes()
    )


def test_a_drawn_seed_is_reported_and_gives_the_plan_again():
    line = "allocate -t T=4 -u Block=3 -u Plot=4 -b Block/Plot --format json"
    first = json.loads(run(line).stdout)
    assert json.loads(run(f"{line} --seed {first['call']['seed']}").stdout) == first


def test_rows_and_columns_with_no_strata_still_get_an_efficiency_a_map_and_a_line():
    grid(Row=4, Col=4)[1:].to_csv("units.csv", index=False)
    printed = run("allocate units.csv -t T=3 -b Row*Col --seed 1 --map map.pdf").stdout
    assert "upper bound" in printed and "no skeleton" in printed and "errorstrata reml" in printed
    assert Path("map.pdf").read_bytes().startswith(b"%PDF")


def test_a_report_has_the_map_and_keeps_labels_as_text():
    run(f"allocate -t 'T=<b>,$x^$,c,d' {BLOCKS} -o plan.html")
    page = Path("plan.html").read_text("utf-8")
    assert "The plan on the field" in page and "&lt;b&gt;" in page and "<b>" not in page


@pytest.mark.parametrize(
    ("line", "message"),
    [
        (BLOCKS, "Give each treatment factor"),
        ("-t T=4", "For the plots"),
        (f"-t T=4 {BLOCKS} --map map.doc -o book.csv", "no kind of picture"),
        (f"-t T=4 {BLOCKS} --map none/map.png -o book.csv", "no folder"),
        (f"-t T=4 {BLOCKS} --replicates 1=many", "whole number"),
        (f"-t T=4 {BLOCKS} --sheet 2", "there is none"),
        (f"-t T=@list.txt {BLOCKS}", "under the heading T"),
        (f"-t a=@list.txt {BLOCKS} -o list.txt", "is the input"),
    ],
)
def test_the_command_refuses_bad_input_and_writes_nothing(line, message):
    Path("list.txt").write_text("a\nb\nc\n")
    result = run(f"allocate {line}")
    assert result.exit_code == 2 and message in result.stderr
    assert [path.name for path in Path().iterdir()] == ["list.txt"]


@pytest.mark.parametrize(
    ("rows", "columns", "label"), [(4, 5, "King Edward {}"), (50, 20, "G{:04}"), (20, 50, "Line {}")]
)
def test_every_label_can_be_read_and_stays_within_its_plot(rows, columns, label):
    data = grid(row=rows, col=columns).assign(name=lambda d: d.index.map(label.format), side=lambda d: d.row > 1)
    figure = es.plot_field(data, row="row", col="col", label="name", colour="side", outline="side")
    figure.canvas.draw()
    axes = figure.axes[0]
    assert [" ".join(text.get_text().split()) for text in axes.texts] == data["name"].tolist()
    for text, plot in zip(axes.texts, data.itertuples(), strict=True):
        corners = axes.transData.inverted().transform(text.get_window_extent().get_points())
        assert text.get_size() >= 6 and np.abs(corners - [plot.col, plot.row]).max() <= 0.5


def test_residuals_are_drawn_at_their_plots_on_a_scale_centred_on_zero():
    data = pd.DataFrame({"row": [1, 1, 2, 4], "col": [1, 2, 1, 2]}, index=list("abcd"))
    residuals = pd.Series({"d": 3.0, "c": np.nan, "b": -1.0, "a": 0.5})
    mesh = es.plot_field(data, row="row", col="col", colour=residuals).axes[0].collections[0]
    assert mesh.get_array().reshape(4, 2).tolist() == [[0.5, -1], [None, None], [None, None], [None, 3]]
    assert mesh.get_clim() == (-3, 3)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"row": "Row", "col": "Col"}, "Several plots are at Row 0, Col 0"),
        ({}, "no 'field_row'"),
        ({"row": "Row", "col": "Col", "colour": [1, 2]}, "each of the 8 rows"),
        ({"row": "Row", "col": "Col", "label": "Rp"}, "Did you mean 'Rep'"),
    ],
)
def test_a_map_that_would_mislead_is_refused(options, message):
    with pytest.raises(es.InputError, match=message):
        es.plot_field(grid(Rep=2, Row=2, Col=2), **options)


def test_named_places_lie_in_the_order_of_the_table_of_units():
    rows, columns = ["top", "middle", "bottom"], ["C10", "C2", "C1"]
    units = pd.DataFrame([(row, column) for row in rows for column in columns], columns=["Row", "Col"])
    book = es.allocate({"T": 3}, units, blocks="Row*Col", seed=1)
    assert book.groupby("field_row").Row.first().tolist() == rows
    assert book.groupby("field_col").Col.first().tolist() == ["C1", "C2", "C10"]


def test_a_kind_of_unit_that_the_formula_lacks_gets_a_warning():
    with pytest.warns(es.AnalysisWarning, match="leaves out Block"):
        es.allocate({"T": 4}, {"Rep": 2, "Block": 2, "Plot": 2}, blocks="Rep/Plot", seed=1)


def test_fill_plots_need_no_labels_on_a_map():
    data = grid(row=2, col=3).assign(rep=["a", "a", None, "b", "b", None], entry=["x", "y", None, "y", "x", None])
    mesh = es.plot_field(data, row="row", col="col", colour="entry", outline="rep").axes[0].collections[0]
    assert mesh.get_array().mask.ravel().tolist() == data.entry.isna().tolist()
