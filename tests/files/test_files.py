"""Files as people write them: each gives the clean table, or a message that names the cause."""

import io
import warnings
from contextlib import suppress
from unittest import mock

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt
from hypothesis import given, settings
from hypothesis import strategies as st

import errorstrata as es

CLEAN = pd.DataFrame(
    {
        "Block": [1, 1, 1, 2, 2, 2],
        "Variety": ["Côte", "None", "NA"] * 2,
        "Yield": [1234.5, 987.25, np.nan, 1020.0, 12.5, -3.75],
    }
)
TEXT = "Block,Variety,Yield\n1,Côte,1234.5\n1,None,987.25\n1,NA,\n2,Côte,1020\n2,None,12.5\n2,NA,-3.75\n"
CONTINENTAL = TEXT.replace(",", ";").replace(".", ",")


def read(content, **options):
    return es.read_table(io.BytesIO(content.encode() if isinstance(content, str) else content), **options)


def workbook(rows, corner=(1, 1), others=()):
    book = openpyxl.Workbook()
    for sheet, content in [(book.active, rows), *((book.create_sheet(name), content) for name, content in others)]:
        for row, cells in enumerate(content, corner[0]):
            for column, cell in enumerate(cells, corner[1]):
                sheet.cell(row, column, None if pd.isna(cell) else cell)
    book.save(content := io.BytesIO())
    return content.getvalue()


ROWS = [list(CLEAN.columns), *CLEAN.to_numpy().tolist()]
VARIANTS = {
    "plain": TEXT,
    "tabs": TEXT.replace(",", "\t"),
    "spaces": TEXT.replace(",\n", ",*\n").replace(",", "   "),
    "marked": TEXT.encode("utf-8-sig"),
    "utf-16": TEXT.replace(",", "\t").encode("utf-16"),
    "utf-16 with no mark": TEXT.encode("utf-16-le"),
    "code page": TEXT.encode("cp1252"),
    "decimal commas": CONTINENTAL,
    "quoted decimal commas": "\n".join(",".join(f'"{c}"' for c in row.split(";")) for row in CONTINENTAL.split()),
    "sep line": "sep=|\r\n" + TEXT.replace(",", "|"),
    "thousands": TEXT.replace("1234.5", '"1,234.5"').replace("1020", '"1,020"'),
    "continental thousands": CONTINENTAL.replace("1234", "1.234").replace("1020", "1.020"),
    "spaced thousands": CONTINENTAL.replace("1234", "1\u00a0234"),
    "windows": TEXT.replace("\n", "\r\n"),
    "old mac": TEXT.replace("\n", "\r"),
    "titles": "Oat trial, 1931\nRothamsted\n\n" + TEXT,
    "starts at B3": ",,,\n,,,\n" + "".join(f",{row},\n" for row in TEXT.split()),
    "empty rows": TEXT.replace("\n2,Côte", "\n\n,,\n2,Côte") + "\n\n",
    "padded": TEXT.replace(",", " , ").replace("\n", " \n"),
    "genstat": TEXT.replace("Block,Variety", "Block!,Variety!"),
    "true minus": TEXT.replace("-", "\u2212"),
    "footnote": TEXT + "\nYields are in kg.\n",
    **{f"missing as {mark}": TEXT.replace(",\n", f",{mark}\n") for mark in ["NA", "*", ".", "-"]},
    "xlsx": workbook(ROWS),
    "xlsx at B3": workbook([["Oat trial"], [], *ROWS], corner=(1, 2), others=[("Notes", [["Sown in May"]])]),
    "xlsx with numbers as text": workbook([row.split(",") for row in TEXT.split()]),
}


@pytest.mark.parametrize("name", VARIANTS)
def test_an_ordinary_file_gives_the_clean_table(name):
    pd.testing.assert_frame_equal(read(VARIANTS[name]), CLEAN)


@pytest.mark.parametrize("name", VARIANTS)
def test_an_ordinary_file_gives_the_same_when_it_is_read_as_a_large_one(name):
    with mock.patch("errorstrata.files.bulk.BULK_BYTES", 0):
        pd.testing.assert_frame_equal(read(VARIANTS[name]), CLEAN)


def test_ods_and_xls_are_read(tmp_path):
    CLEAN.to_excel(tmp_path / "trial.ods", index=False)
    book = xlwt.Workbook()
    sheet = book.add_sheet("plots")
    for row, cells in enumerate(ROWS):
        for column, cell in enumerate(cells):
            sheet.write(row, column, None if pd.isna(cell) else cell)
    book.save(str(tmp_path / "trial.xls"))
    for name in ("trial.ods", "trial.xls"):
        pd.testing.assert_frame_equal(es.read_table(tmp_path / name), CLEAN)


def test_a_choice_of_sheets_is_left_to_the_user():
    content = workbook([row[:2] for row in ROWS], others=[("Plots", ROWS)])
    with pytest.raises(es.DataError, match="'Sheet' and 'Plots' all hold tables"):
        read(content)
    assert read(content, sheet="plots").equals(CLEAN) and read(content, sheet=2).equals(CLEAN)
    with pytest.raises(es.DataError, match="Did you mean 'Plots'"):
        read(content, sheet="Plot")


def test_a_spreadsheet_error_is_not_taken_for_a_missing_value():
    data = read(workbook([*ROWS[:2], [1, "None", "#DIV/0!"], *ROWS[3:]]))
    with pytest.raises(es.DataError, match="#DIV/0!"):
        es.anova("Yield ~ Variety", data)


def test_a_formula_that_was_never_calculated_is_not_taken_for_a_missing_value():
    with pytest.raises(es.DataError, match="C3 holds a formula"):
        read(workbook([*ROWS[:2], [1, "None", "=2*3"], *ROWS[3:]]))


def test_a_guessed_code_page_is_announced_and_can_be_given():
    content = TEXT.replace("Côte", "Пшеница").encode("cp1251")
    with pytest.warns(es.AnalysisWarning, match="not UTF-8"):
        read(content)
    assert read(content, encoding="cp1251").Variety[0] == "Пшеница"


def test_labels_keep_their_identity():
    data = read("Plot,Line,Dose,y\n01,1.1,0,1\n1,1.10,0.5,2\n001,1.2,1.0,3\n02,1.20,1,4\n")
    assert data.Plot.tolist() == ["01", "1", "001", "02"]
    assert data.Line.tolist() == ["1.1", "1.10", "1.2", "1.20"]
    assert data.Dose.tolist() == [0, 0.5, 1, 1]
    assert read("Code,y\n1,1\nNA,2\n2,3\n", labels=["code"]).Code.tolist() == ["1", "NA", "2"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("A;y\na;1.234\nb;2.500\n", r"'1.234' in column 'y', line 2, reads two ways.*--decimal"),
        ("A\ty\na\t1,234\nb\t987\n", "reads two ways"),
        (TEXT.replace("Variety", "Block"), "Line 1 has the column name 'Block' twice"),
        (TEXT + "Total,,3250.5\n", "Line 8 looks like a row of totals"),
        (TEXT.replace("2,Côte", ",Mean,1110\n2,Côte"), "Line 5 looks like a row of totals"),
        (TEXT + TEXT, "Line 8 repeats the column names"),
        (TEXT.replace("12.5", "12,5"), "Line 6 has 4 cells"),
        (TEXT.replace("1,N", ",N").replace("2,N", ",N"), "'Block' is written only on the first row.*line 3"),
        (TEXT.replace("None", '"None', 1), "Line 3 cannot be split"),
        (TEXT.partition("\n")[2], "Line 1 looks like data"),
        ("Block,Variety,Yield\n", "no rows of data"),
        ("", "empty"),
        (workbook(ROWS)[:2000], "workbook cannot be read"),
    ],
    ids=lambda value: repr(value)[:24],
)
def test_an_ambiguous_or_faulty_file_is_refused_with_its_line(content, message):
    with pytest.raises(es.DataError, match=message):
        read(content)


def test_options_settle_what_is_ambiguous():
    assert read("A;y\na;1.234\nb;2.500\n", decimal=",").y.tolist() == [1234, 2500]
    assert read("A;y\na;1.234\nb;2.500\n", decimal=".").y.tolist() == [1.234, 2.5]
    assert read(TEXT.replace("1,N", ",N").replace("2,N", ",N"), fill_down=["Block"]).equals(CLEAN)
    assert read("Site,Woburn,1931\n" + TEXT, header=2).equals(CLEAN)


def test_columns_to_stack_may_be_named_by_a_pattern_or_by_numbers():
    assert read("Id,Week 2,Week 12\na,1,2\nb,3,4\n", stack="Week*").time.tolist() == ["Week 2", "Week 12"] * 2
    assert read("Id,0,2.5\na,1,2\nb,3,4\n", stack=[0, 2.5]).time.tolist() == [0, 2.5] * 2
    with pytest.raises(es.DataError, match="not a column"):
        read("Id,pre,post\na,1,2\nb,3,4\n", stack="Week*")


def test_wide_data_are_stacked_in_the_order_of_their_columns():
    long = read("Group,pre,post\na,1,2\na,3,\nb,5,6\n", stack=["pre", "post"], into=["Time", "y"])
    assert long.columns.tolist() == ["row", "Group", "Time", "y"]
    assert long.row.tolist() == [1, 1, 2, 2, 3, 3]
    np.testing.assert_array_equal(long.y, [1, 2, 3, np.nan, 5, 6])
    assert es.anova("y ~ Time", long).means("Time").Time.tolist() == ["pre", "post"]


def test_a_file_past_the_limit_is_refused(tmp_path):
    (tmp_path / "large.csv").write_text(TEXT, encoding="utf-8")
    with mock.patch("errorstrata.limits.FILE_BYTES", 50):
        for source in (tmp_path / "large.csv", io.StringIO(TEXT)):
            with pytest.raises(es.DataError, match="larger than the limit"):
                es.read_table(source)


def test_a_stray_cell_in_a_far_corner_is_refused_before_the_sheet_is_laid_out():
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1048576"] = "Block", "x"
    book.save(content := io.BytesIO())
    with pytest.raises(es.DataError, match="XFD1048576"):
        read(content.getvalue())


def test_an_unknown_example_or_path_is_refused(tmp_path):
    with pytest.raises(es.DataError, match="Did you mean 'oats'"):
        es.load_example("oat")
    with pytest.raises(es.DataError, match="Check the path"):
        es.read_table(tmp_path / "absent.csv")


@st.composite
def damaged(draw):
    content = bytearray(draw(st.sampled_from([v.encode() if isinstance(v, str) else v for v in VARIANTS.values()])))
    for _ in range(draw(st.integers(1, 4))):
        at = draw(st.integers(0, len(content)))
        content[at : at + draw(st.integers(0, 3))] = draw(st.binary(max_size=3))
    return bytes(content)


@settings(max_examples=10 * settings().max_examples)
@given(st.binary(max_size=60) | st.text(",;\t \"\n\r01.ea-*!#='", max_size=40) | damaged())
def test_any_bytes_give_a_table_or_an_input_error(content):
    with suppress(es.InputError), warnings.catch_warnings():
        warnings.simplefilter("ignore", es.AnalysisWarning)
        table = read(content)
        assert len(table) and table.columns.is_unique
