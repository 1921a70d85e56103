"""One table, written in many ways at once, comes back the same, whether or not pandas parses its rows."""

import gzip
import io
import itertools
import warnings
from unittest import mock

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import errorstrata as es

TEXT = "Block,Variety,Yield\n1,Côte,1234.5\n1,None,987.25\n1,NA,\n2,Côte,1020\n2,None,12.5\n2,NA,-3.75\n"
LEVELS = [
    ["A", "B", "C"],
    ["none", "low, wet", 'big "one"'],
    ["Côte", "NA", "小麦"],
    ["01", "1", "001"],
    ["0", "N", "P"],
]


def read(content, in_bulk, **options):
    """`in_bulk` sends even a small file the way of a large one, in pieces of a few rows."""
    content = content.encode() if isinstance(content, str) else content
    if not in_bulk:
        return es.read_table(io.BytesIO(content), **options)
    with mock.patch("errorstrata.files.bulk.BULK_BYTES", 0), mock.patch("errorstrata.files.records._PIECE", 64):
        return es.read_table(io.BytesIO(content), **options)


@st.composite
def trials(draw):
    generator = np.random.default_rng(draw(st.integers(0, 10**6)))
    table = pd.DataFrame(
        itertools.product(range(1, draw(st.integers(3, 20))), draw(st.sampled_from(LEVELS))), columns=["block", "trt"]
    )
    # An odd number of hundredths, so that each value shows its decimal mark.
    table["y"] = (2 * generator.integers(-500, draw(st.sampled_from([500, 500_000])), len(table)) + 1) / 100
    table.loc[list(draw(st.sets(st.integers(0, len(table) - 1), max_size=2))), "y"] = np.nan
    return table


def dressed(draw, table, number):
    """The table's rows, with some of a title, units, remarks and empty rows."""
    rows = [["block", "trt", "y"], *([block, trt, number(y)] for block, trt, y in table.itertuples(index=False))]
    if draw(st.booleans()):
        rows.insert(1, ["", "", "kg/plot"])
    if draw(st.booleans()):
        remarks = draw(
            st.dictionaries(st.integers(2, len(rows)), st.sampled_from(["total loss", "3,7", "a\nb"]), max_size=2)
        )
        rows = [[*row, remarks.get(at, "") if at else "notes"] for at, row in enumerate(rows)]
    if draw(st.booleans()):
        rows.insert(draw(st.integers(2, len(rows))), draw(st.sampled_from([[], ["", "", ""]])))
    return draw(st.sampled_from([[], [["Oats 1931"]], [['"Oats" trial'], []]])) + rows


@settings(max_examples=8 * settings().max_examples)
@given(trials(), st.data())
def test_text_in_any_dialect_gives_the_table(table, data):
    def pick(*choices):
        return data.draw(st.sampled_from(choices))

    delimiter, decimal, grouping = pick(",", ";", "\t", "|"), pick(".", ","), pick("", ",")
    lost, percent, quote_all = pick("", "NA", "*", "n.d.", "-999"), pick("", "", "%"), pick(False, True)

    def number(value):
        text = format(value, f"{grouping}.2f") + percent
        return lost if np.isnan(value) else text.translate(str.maketrans(".,", ",.")) if decimal == "," else text

    def quoted(cell):
        needs_it = quote_all or any(mark in cell for mark in delimiter + '"\n')
        return '"' + cell.replace('"', '""') + '"' if needs_it else cell

    lines = [delimiter.join(quoted(str(cell)) for cell in row) for row in dressed(data.draw, table, number)]
    content = (pick("\n", "\r\n", "\r").join(lines) + pick("", "\n", "\n\n")).encode(
        pick("utf-8", "utf-8-sig", "utf-16")
    )
    content = pick(bytes, gzip.compress)(content)
    for in_bulk in (False, True):
        found = read(content, in_bulk, missing=["n.d.", -999])
        pd.testing.assert_frame_equal(found[table.columns], table, check_exact=True)


@given(trials(), st.data())
def test_a_workbook_gives_the_table(table, data):
    as_text, corner = data.draw(st.booleans()), data.draw(st.integers(1, 3))
    book = openpyxl.Workbook()
    rows = dressed(data.draw, table, lambda y: "" if np.isnan(y) else f"{y:.2f}".replace(".", ",") if as_text else y)
    for line, row in enumerate(rows, corner):
        for column, cell in enumerate(row, corner):
            book.active.cell(line, column, None if cell == "" else cell)
    book.save(content := io.BytesIO())
    pd.testing.assert_frame_equal(read(content.getvalue(), False)[table.columns], table, check_exact=True)


def outcome(content, in_bulk):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            return read(content, in_bulk).astype(object).fillna("").to_dict("list"), [str(w.message) for w in caught]
        except es.DataError as error:
            return str(error).partition("(")[0].rstrip(" .")[:40]


@pytest.mark.parametrize(
    "content",
    [
        TEXT + TEXT,
        TEXT.replace("12.5", "12,5"),
        TEXT.replace(",12.5", ""),
        TEXT.replace("12.5", "12.5,,"),
        TEXT.replace("2,None", '2,5" pot'),
        TEXT.replace("2,None", '2,"a\nb"') + "3,x,1,2\n",
        TEXT + "NA,,NA\n",
        TEXT + "Total,,3250.5\n",
        TEXT + "\nYields are in kg.\n",
        TEXT.replace("2,None", '2,"None'),
    ],
    ids=lambda content: repr(content[-30:]),
)
def test_a_faulty_file_meets_the_same_end_in_bulk(content):
    small = outcome(content, False)
    assert outcome(content, True)[:30] == small[:30] if isinstance(small, str) else outcome(content, True) == small


@pytest.mark.parametrize(
    ("last", "column", "right"),
    [
        ("007;5,5", "plot", "007"),
        ("7;1.234,5", "y", 1234.5),
        ("7;27,8%", "y", 27.8),
        ("7;lost", "y", "lost"),
        ("12345678901234567;1", "plot", 12345678901234567),
    ],
)
def test_a_form_that_first_shows_at_the_end_of_a_large_file_is_read_rightly(last, column, right):
    content = "plot;y\n" + "".join(f"{row};{row % 977},{row % 100:02}\n" for row in range(1, 30_000)) + last
    data = read(content, False)
    assert len(data) == 30_000 and data[column].iloc[-1] == right and float(data.y[977]) == 1.78


def test_labels_that_pandas_would_convert_keep_their_spelling():
    labels = ["TRUE", "false"] * 20_000
    assert read("trt,y\n" + "".join(f"{label},1\n" for label in labels), False).trt.tolist() == labels


def test_empty_lines_by_the_million_are_passed_over_unless_a_cell_follows():
    assert len(read(TEXT + ",,\n" * 1_000_000, False)) == 6
    with pytest.raises(es.DataError, match="Line 1000008 has a cell far below"):
        read(TEXT + ",,\n" * 1_000_000 + ",,x\n", False)


def test_every_digit_of_a_large_file_is_kept():
    table = pd.DataFrame(
        {"plot": [f"P{n}" for n in range(20_000)], "y": np.random.default_rng(1).lognormal(-5, 3, 20_000)}
    )
    pd.testing.assert_frame_equal(read(table.to_csv(index=False), False), table, check_exact=True)


@settings(max_examples=10 * settings().max_examples)
@given(st.text(",; \"\n\r01.ea-*#'", max_size=40))
def test_any_text_gives_a_table_or_an_input_error_in_bulk(text):
    found = outcome("a,b\nx,1\n" + text, True)
    assert isinstance(found, str) or len({len(cells) for cells in found[0].values()}) == 1
