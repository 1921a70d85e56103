"""What the package relies on in threads, matplotlib, click, pandas, Arrow, polars, Stata and workbooks."""

import base64
import datetime
import io
import os
import re
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import entry_points
from types import SimpleNamespace

import click
import matplotlib
import matplotlib.style
import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pytest
from matplotlib.colors import same_color
from numpy.testing import assert_allclose
from threadpoolctl import threadpool_info

import errorstrata as es
from errorstrata.app.screens.data import _sheets
from errorstrata.data.factor import label_text, read_factor
from errorstrata.data.table import Table
from errorstrata.files import parsing
from errorstrata.notes import collecting
from errorstrata.report.pictures.canvas import as_file, as_svg, new_figure

FORMULA, BLOCKS = "yield ~ variety*nitrogen", "block/variety"
# Yates's F ratios for varieties, nitrogen and their interaction.
YATES = [1.49, 37.69, 0.30]
CODES = [2**60, 2**60 + 1, 2**60 + 2]


@pytest.fixture
def pa():
    return pytest.importorskip("pyarrow")


@pytest.fixture
def shared_state_untouched(monkeypatch):
    """Fails if our own code changes the warning filters or rcParams, even for a moment."""

    def watched(function):
        def run(*arguments, **options):
            if sys._getframe(1).f_globals["__name__"].startswith("errorstrata"):
                pytest.fail(f"{function.__name__} changes what every thread sees")
            return function(*arguments, **options)

        return run

    for name in ("catch_warnings", "simplefilter", "filterwarnings"):
        monkeypatch.setattr(warnings, name, watched(getattr(warnings, name)))
    monkeypatch.setattr(matplotlib, "rc_context", watched(matplotlib.rc_context))
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        warnings.simplefilter("ignore", DeprecationWarning)  # An old matplotlib gets those from a new pyparsing.
        yield


def f_ratios(data):
    return es.anova(FORMULA, data, blocks=BLOCKS).table.F.dropna().round(2).tolist()


def workbook(*sheets):
    """Each sheet is its state and its rows."""
    book = openpyxl.Workbook()
    book.remove(book.active)
    for number, (state, rows) in enumerate(sheets):
        sheet = book.create_sheet(f"{state} {number}")
        sheet.sheet_state = state
        for row in rows:
            sheet.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()


def read(content, **options):
    return es.read_table(io.BytesIO(content), **options)


def field(labels):
    plots = pd.DataFrame({"field_row": [1, 1, 2, 2], "field_col": [1, 2, 1, 2], "entry": labels * 2})
    return es.plot_field(plots, colour="entry", label="entry")


def test_each_thread_collects_its_own_notes(oats, shared_state_untouched):
    def marked(row):
        with collecting() as notes:
            es.anova(FORMULA, oats.assign(**{"yield": oats["yield"].mask(oats.index == row, -999)}), blocks=BLOCKS)
        return [note for note in notes if note.code == "missing-value-code"]

    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(marked, range(8)))
    assert [re.findall(r"row (\d+)", " ".join(notes)) for notes in found] == [[str(row)] for row in range(8)]


def test_reports_written_in_threads_are_alike(oats_fit, tmp_path, shared_state_untouched):
    alone = es.write_report(oats_fit, tmp_path / "alone.html").read_bytes()
    with matplotlib.rc_context({"svg.fonttype": "path", "svg.hashsalt": "mine"}), ThreadPoolExecutor(2) as pool:
        paths = list(pool.map(es.write_report, [oats_fit] * 3, [tmp_path / f"{number}.html" for number in range(3)]))
    pictures = re.findall(rb"svg\+xml;base64,([^\"]+)", alone)
    assert pictures and all(b"</text>" in base64.b64decode(picture) for picture in pictures)
    assert [path.read_bytes() == alone for path in paths] == [True] * 3


@pytest.mark.parametrize("kind", ["pdf", "png"])
def test_characters_that_the_font_lacks_are_found_without_warnings(kind, shared_state_untouched):
    assert as_file(field(["水稻", "wheat"]), kind).lacks_characters
    assert not as_file(field(["азот", "blé"]), kind).lacks_characters
    assert "水稻</text>" in as_svg(field(["水稻", "wheat"])).decode()


@pytest.mark.parametrize(
    "style",
    [
        {"axes.formatter.use_mathtext": True},
        {"text.usetex": True},
        {"svg.image_inline": False, "savefig.bbox": "tight"},
        "classic",
        "dark_background",
    ],
    ids=str,
)
def test_numbers_on_an_axis_are_plain_in_any_style(oats, oats_fit, style):
    plots = oats.assign(field_row=oats.index // 6, field_col=oats.index % 6)
    with matplotlib.style.context(style):
        pictures = es.plot_means(oats_fit, "nitrogen"), es.plot_field(plots, colour="yield")
        for picture in (as_svg(figure).decode() for figure in pictures):
            assert ">100</text>" in picture and "$" not in picture


def test_error_bars_and_boxes_can_be_seen_in_a_dark_style(oats_fit):
    with matplotlib.style.context("dark_background"):
        means, strata = es.plot_means(oats_fit, "nitrogen"), es.plot_strata(oats_fit)
    assert same_color(means.axes[-1].collections[0].get_color(), "white")
    assert {text.get_color() for text in strata.axes[0].texts} == {"black"}


def test_an_image_in_an_svg_is_upright_and_in_its_place():
    figure = new_figure(4, 2)
    figure.set_layout_engine("none")
    figure.add_axes((0.25, 0.5, 0.5, 0.25)).imshow([[[1.0, 0, 0]], [[0, 0, 1.0]]], aspect="auto", interpolation="none")
    image = dict(re.findall(r'([\w:]+)="(.*?)"', re.search("<image .*?>", as_svg(figure).decode())[0]))
    assert_allclose([float(image[name]) for name in ("x", "y", "width", "height")], [72, 36, 144, 36], atol=0.5)
    pixels = matplotlib.image.imread(io.BytesIO(base64.b64decode(image["xlink:href"].partition(",")[2])))
    assert pixels[[2, -3], 5, :3].tolist() == [[1, 0, 0], [0, 0, 1]]


def test_a_word_late_in_a_large_file_raises_no_warning(monkeypatch, shared_state_untouched):
    monkeypatch.setattr(parsing, "_RUN_CELLS", 1)
    rows = [f"t{row % 7},{row}.5" for row in range(35_000)]
    rows[34_000] = "t1,lost"
    values = read("\n".join(["trt,y", *rows]).encode())["y"]
    assert values[34_000] == "lost"
    assert list(map(float, values.drop(34_000))) == [row + 0.5 for row in range(35_000) if row != 34_000]


def test_the_tests_use_one_blas_thread():
    assert {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"} <= {1}


def test_on_windows_a_pattern_of_columns_is_not_taken_for_files(oats, tmp_path, monkeypatch, capsys):
    oats.assign(gene1=oats["yield"], gene2=np.sqrt(oats["yield"])).to_csv(tmp_path / "genes.csv", index=False)
    command = entry_points(group="console_scripts")["errorstrata"].load()
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(sys, "argv", ["es", "anova", "genes.csv", "variety", "-b", BLOCKS, "--responses", "gene*"])
    monkeypatch.setattr(click.core, "os", SimpleNamespace(**{**vars(os), "name": "nt"}))
    with pytest.raises(SystemExit) as ending:
        command()
    assert ending.value.code == 0
    assert {"gene1", "gene2"} <= set(capsys.readouterr().out.split())


def test_labels_stay_apart_in_a_code_page_that_lacks_them(tmp_path):
    data = tmp_path / "trial.csv"
    data.write_text("trt,y\nазот,1.2\nазот,1.5\nсера,2.2\nсера,2.9\nазот,1.1\nсера,2.6\n", encoding="utf-8")
    command = [sys.executable, "-m", "errorstrata", "anova", str(data), "y ~ trt"]
    printed = subprocess.check_output(command, env={**os.environ, "PYTHONIOENCODING": "cp1252"})
    for label in ("азот", "сера"):
        assert label.encode() in printed or label.encode("cp1252", "backslashreplace") in printed


HOURS = [0, 6, 12.5, 24, 48, 120]


def test_a_workbooks_elapsed_times_are_lengths_of_time():
    rows = [[datetime.timedelta(hours=hours), hours + step] for step in (-1, 1) for hours in HOURS]
    data = read(workbook(("visible", [["time", "y"], *rows])))
    assert (data["time"] / pd.Timedelta(hours=1)).tolist() == HOURS * 2
    assert_allclose(es.anova("y ~ time", data).means("time")["mean"], HOURS, atol=1e-9)


def test_elapsed_times_in_ods_are_lengths_of_time():
    from odf import opendocument, table, text

    def row(*cells):
        made = table.TableRow()
        for words, value in cells:
            made.addElement(cell := table.TableCell(**value))
            cell.addElement(text.P(text=words))
        return made

    book, sheet = opendocument.OpenDocumentSpreadsheet(), table.Table(name="trial")
    sheet.addElement(row(("time", {"valuetype": "string"}), ("y", {"valuetype": "string"})))
    for hours in (6, 12, 24, 120):
        time = {"valuetype": "time", "timevalue": f"PT{hours:02}H00M00S"}
        sheet.addElement(row((f"{hours}:00:00", time), ("1.5", {"valuetype": "float", "value": 1.5})))
    book.spreadsheet.addElement(sheet)
    book.write(content := io.BytesIO())
    assert (read(content.getvalue())["time"] / pd.Timedelta(hours=1)).tolist() == [6, 12, 24, 120]


def test_lengths_of_time_held_as_objects_are_in_order():
    times = pd.Series([datetime.timedelta(hours=hours) for hours in HOURS[::-1]], dtype=object)
    assert_allclose(read_factor(Table(pd.DataFrame({"time": times})), "time").scores() * 24, HOURS)


TRIAL = [["trt", "y"], ["a", 1.5], ["b", 2.5], ["a", 3.5]]
CHOICES = [["code", "choice"], *([number, f"choice {number}"] for number in range(9))]


@pytest.mark.parametrize("state", ["hidden", "veryHidden"])
def test_a_hidden_sheet_is_read_only_if_it_is_chosen_or_alone(state):
    both = workbook(("visible", TRIAL), (state, CHOICES))
    assert read(both)["y"].tolist() == [1.5, 2.5, 3.5]
    assert len(read(both, sheet=2)) == len(read(workbook(("visible", [["Cover"]]), (state, CHOICES)))) == 9
    assert _sheets(both) == ["visible 0", "hidden 1"][: 1 + (state == "hidden")]


def old_stata(words, encoding, version):
    stored = [word.encode(encoding).decode("latin-1") for word in words]
    trial = pd.DataFrame({"trt": stored * 2, "dose": [1, 1, 2, 2], "y": [1.1, 2.3, 1.4, 2.9]})
    labels = {"dose": dict(enumerate(stored, 1))}
    trial.to_stata(content := io.BytesIO(), version=version, write_index=False, value_labels=labels)
    return content.getvalue()


@pytest.mark.parametrize("version", [114, 117])
def test_an_old_stata_file_is_read_in_its_encoding(version):
    words = ["контроль", "азот"]
    content = old_stata(words, "cp1251", version)
    for data in (read(content, encoding="cp1251"), read(old_stata(words, "utf-8", version))):
        assert data["trt"].tolist() == words * 2
        assert data["dose"].cat.categories.tolist() == words
    with pytest.warns(es.AnalysisWarning, match="read as cp1252"):
        assert read(old_stata(["blé", "maïs"], "cp1252", version))["trt"][1] == "maïs"
    with pytest.raises(es.DataError, match="cannot be read as utf-8"):
        read(content, encoding="utf-8")


def doubtful(*weights):
    """Twelve rows, with a sound measurement beside the doubtful one."""
    lines = [f"{'ab'[at % 2]};{10 + at},{37 + 3 * at};{weight}" for at, weight in enumerate((weights * 12)[:12])]
    data = read("\n".join(["trt;height;weight", *lines]).encode())
    with pytest.raises(es.DataError):
        Table(data).numbers("weight")
    return data


@pytest.mark.parametrize(
    ("weights", "old", "new", "values"),
    [
        (("1.234", "2,35", "1,81"), ",", ".", [1.234, 2.35, 1.81]),
        (("50%", "0.3", "70%"), "0.3", "30%", [50, 30, 70]),
    ],
)
def test_a_doubt_ends_when_its_column_is_corrected(weights, old, new, values):
    data = doubtful(*weights)
    data["weight"] = data["weight"].str.replace(old, new)
    assert Table(data).numbers("weight").tolist() == values * 4


def test_a_doubt_outlasts_a_choice_of_rows_and_half_a_correction():
    data = doubtful("1.234", "2,35", "1.876")
    for changed in (data[data["weight"] != "2,35"], data.replace("1.234", "1,23")):
        with pytest.raises(es.DataError, match="reads two ways"):
            Table(changed).numbers("weight")


def test_formulas_that_were_never_calculated_can_be_replaced():
    data = read(workbook(("visible", [["trt", "y"], *(["=1+1", 1.5 + row] for row in range(4))])))
    with pytest.raises(es.DataError, match="never calculated"):
        es.anova("y ~ trt", data)
    data["trt"] = list("aabb")
    assert_allclose(es.anova("y ~ trt", data).means("trt")["mean"], [2, 4])


def test_single_precision_levels_print_as_they_were_typed(oats):
    narrow = oats.astype({"nitrogen": "float32"})
    assert repr(es.anova(FORMULA, narrow, blocks=BLOCKS)) == repr(es.anova(FORMULA, oats, blocks=BLOCKS))
    assert read_factor(Table(narrow), "nitrogen").levels.dtype == np.float32


def test_only_widened_numbers_are_shortened():
    for typed in ("0.2", "-100.1", "12345.6", "1e-05", "0.333333"):
        assert label_text(np.float32(typed).item()) == typed
    for number in (2.0**-20, 3 * 2.0**-24, 0.1 + 0.2, 1 / 3, 100000.125, 1.2345678901234e300, 5e-324):
        assert float(label_text(number)) == number


def test_one_dose_in_two_precisions_is_noticed():
    doses = [0.1, 0.2, np.float32(0.2).item()] * 2
    with pytest.warns(es.AnalysisWarning, match="0.2 and 0.20000000298023224 of dose"):
        es.anova("y ~ dose", {"dose": doses, "y": [1.0, 2.2, 2.9, 1.4, 2.5, 2.4]})


def test_polars_dates_keep_their_time_zone():
    days = [datetime.datetime(2024, 5, day) for day in (1, 3)]
    data = pl.DataFrame({"day": pl.Series(days * 2).dt.replace_time_zone("Europe/Berlin"), "y": [1.0, 2, 3, 5]})
    found = es.anova("y ~ day", data).means("day")["day"]
    assert found.tolist() == [pd.Timestamp(day, tz="Europe/Berlin") for day in days]


def test_only_the_columns_that_are_asked_for_are_converted(oats, monkeypatch):
    asked, usual = [], pl.Series.to_numpy
    monkeypatch.setattr(pl.Series, "to_numpy", lambda column: asked.append(column.name) or usual(column))
    table = Table(pl.DataFrame(oats.to_dict("list"))).take(np.array([3, 5, 8])).take(np.array([0, 2]))
    assert table.numbers("yield").tolist() == table.numbers("yield").tolist() == oats["yield"][[3, 8]].tolist()
    assert asked == ["yield"]
    assert table.rows([1]) == "row 8"


def test_a_column_that_cannot_be_converted_is_refused_only_if_it_is_used(oats, pa):
    odd = pa.array(range(72), pa.timestamp("s", tz="Nowhere/Known"))
    data = pa.Table.from_pandas(oats.assign(z=np.arange(72) % 7)).append_column("odd", odd)
    assert f_ratios(data) == YATES
    # These two set off the guards that look at other columns.
    es.anova("yield ~ variety", data, covariates="z")
    es.anova("z ~ variety", data)
    with pytest.raises(es.DataError, match="Column 'odd' cannot be read"):
        es.anova("yield ~ odd", data)


def test_unused_polars_columns_may_hold_anything(oats):
    odd = {"wide": pl.lit(2**100, pl.Int128), "list": pl.lit([1, 2]), "nothing": pl.lit(None), "bytes": pl.lit(b"a")}
    assert f_ratios(pl.DataFrame(oats.to_dict("list")).with_columns(**odd)) == YATES


def test_arrow_columns_that_pandas_cannot_convert_serve_as_labels(oats, pa):
    times = pa.array(oats["nitrogen"].rank(method="dense").astype(int).tolist(), pa.time64("ns"))
    varieties = pa.array([None, *oats["variety"]]).dictionary_encode(null_encoding="encode")[1:]
    data = pa.Table.from_pandas(oats[["block", "yield"]]).append_column("nitrogen", times)
    data = data.append_column("variety", varieties)
    assert f_ratios(data) == f_ratios(data.to_pandas(types_mapper=pd.ArrowDtype)) == YATES


def test_an_arrow_table_keeps_the_index_and_types_that_it_was_made_with(oats, pa):
    assert f_ratios(pa.Table.from_pandas(oats.set_index(["block", "variety"]))) == YATES
    assert Table(pa.Table.from_pandas(oats[10:])).rows([0]) == "row 10"
    assert Table(pa.Table.from_pandas(oats.astype({"yield": "Int64"}))).column("yield").dtype == "Int64"


@pytest.mark.parametrize("source", ["dict", "polars", "Int128", "Arrow", "Parquet", "labels", "text"])
def test_long_codes_keep_every_digit_beside_an_empty_cell(source):
    data = {"code": [*CODES, *CODES, None], "y": [1.5, 2.5, 3.5, 2.5, 3.5, 4.5, None]}
    if source in ("polars", "Int128"):
        data = pl.DataFrame(data, {"code": pl.Int128 if source == "Int128" else pl.Int64, "y": pl.Float64})
    elif source == "text":
        rows = [f"{code or ''},{y or ''},a" for code, y in zip(*data.values(), strict=True)]
        data = read("\n".join(["code,y,site", *rows]).encode())
    elif source != "dict":
        data = pytest.importorskip("pyarrow").table(data)
    if source in ("Parquet", "labels"):
        pytest.importorskip("pyarrow.parquet").write_table(data, content := io.BytesIO())
        data = read(content.getvalue(), labels=["code"] if source == "labels" else None)
    means = es.anova("y ~ code", data).means("code")
    assert list(map(int, means["code"])) == CODES
    assert_allclose(means["mean"], [2, 3, 4])


def test_one_long_code_in_a_text_file_is_not_rounded():
    assert read(b"site,code,y\na,9007199254740993,1.5\na,,2.5\nb,7,3.5\n")["code"][0] == 2**53 + 1
