"""Workbooks, the files of other packages, and packed files. Each is read from memory."""

import bz2
import datetime
import gzip
import io
import lzma
import sys
import zipfile
from unittest import mock

import numpy as np
import openpyxl
import pandas as pd
import polars
import pyreadstat
import pytest
import xlwt

import errorstrata as es

CODED = pd.DataFrame({"N": [3.0, 1, 2] * 2, "dose": [0.2, 0.4, 0.6] * 2, "y": [7, 0, 3, 9, 2, np.nan]})
NAMES = {1: "none", 2: "low", 3: "high"}


def read(content, **options):
    return es.read_table(io.BytesIO(content), **options)


def excel(frame, **options):
    frame.to_excel(content := io.BytesIO(), index=False, **options)
    return content.getvalue()


def xls(*cells):
    book = xlwt.Workbook()
    sheet = book.add_sheet("plots")
    for row, (label, value) in enumerate([("trt", "y"), ("A", 4), ("B", 5), ("A", 6)]):
        sheet.write(row, 0, label)
        sheet.write(row, 1, value)
    for cell in cells:
        sheet.write(*cell)
    book.save(content := io.BytesIO())
    return content.getvalue()


def ods(rows):
    """A small table, and then `rows`, in the file's own XML."""
    source = zipfile.ZipFile(io.BytesIO(excel(pd.DataFrame({"trt": list("ABA"), "y": [4, 5, 6]}), engine="odf")))
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name in source.namelist():
            archive.writestr(name, source.read(name).replace(b"</table:table>", rows.encode() + b"</table:table>"))
    return content.getvalue()


def ods_row(cells, rows=1):
    return f'<table:table-row table:number-rows-repeated="{rows}">{cells}</table:table-row>'


def empty_cells(count):
    return f'<table:table-cell table:number-columns-repeated="{count}"/>'


ONE = '<table:table-cell office:value-type="float" office:value="1"/>'


def test_a_workbooks_dates_are_times():
    days = pd.to_datetime(["2024-04-25", "2024-05-09", "2024-06-06"])
    long = pd.DataFrame({"date": days.repeat(2), "y": [1, 2, 4, 4, 9, 7]})
    for engine in ("openpyxl", "odf"):
        assert read(excel(long, engine=engine)).date.tolist() == long.date.tolist()
    wide = pd.DataFrame([["a", 1, 4, 9], ["b", 2, 4, 7], ["c", 1, 6, 6]], columns=["plot", *days])
    assert read(excel(wide), stack="2024*").time.tolist() == days.tolist() * 3
    fit = es.anova("y ~ date", read(excel(long)))
    # Days 0, 14 and 42: the regression has Sxy = 280 and Sxx = 5488/3.
    assert fit.contrast("date", "poly").ss[0] == pytest.approx(280**2 / (5488 / 3))
    assert len(fit.compare("date", control="2024-04-25")) == 2


@pytest.mark.parametrize(
    "content",
    [
        excel(pd.DataFrame({"trt": list("ABAB"), "y": [4, 5, 6, "=5+1"]}), engine="xlsxwriter"),
        xls((4, 0, "B"), (4, 1, xlwt.Formula("5+1"))),
        ods(ods_row(ONE + '<table:table-cell table:formula="of:=5+1"/>')),
    ],
    ids=["xlsx", "xls", "ods"],
)
def test_a_formula_that_was_never_calculated_is_neither_zero_nor_missing(content):
    with pytest.raises(es.DataError, match="B5 holds a formula that was never calculated"):
        read(content)


@pytest.mark.parametrize("engine", ["xlsxwriter", "openpyxl"])
def test_a_column_of_such_formulas_is_refused_only_when_it_is_used(engine):
    data = read(excel(pd.DataFrame({"trt": list("ABAB"), "y": [4, 5, 6, 9], "z": "=2*B2"}), engine=engine))
    assert es.anova("y ~ trt", data).means("trt")["mean"].tolist() == [5, 7]
    with pytest.raises(es.DataError, match="C2 holds a formula"):
        es.anova("z ~ trt", data)


def test_a_formula_among_typed_values_is_refused_only_when_it_is_used():
    columns = {"trt": list("ABAB"), "y": [4.5, 5.5, 6.5, 9.5], "z": [3, "=2*B3", 5, 7], "code": "=A2"}
    data = read(excel(pd.DataFrame(columns), engine="openpyxl"))
    assert es.anova("y ~ trt", data).means("trt")["mean"].tolist() == [5.5, 7.5]
    for formula in ("z ~ trt", "y ~ code"):
        with pytest.raises(es.DataError, match="holds a formula that was never calculated"):
            es.anova(formula, data)


@pytest.mark.parametrize("result", ["", "<v></v>", "<v/>"])
def test_a_formula_with_no_result_differs_from_one_whose_result_is_empty(result):
    source = zipfile.ZipFile(
        io.BytesIO(excel(pd.DataFrame({"trt": list("ABA"), "y": [4, 77, 6]}), engine="xlsxwriter"))
    )
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        for name in source.namelist():
            part = source.read(name).replace(b'fullCalcOnLoad="1"', b"")
            archive.writestr(name, part.replace(b"><v>77</v>", f' t="str"><f>D1</f>{result}'.encode()))
    if result:
        assert read(content.getvalue()).y.isna().tolist() == [False, True, False]
    else:
        with pytest.raises(es.DataError, match="B3 holds a formula"):
            read(content.getvalue())


def test_a_calculated_zero_is_zero():
    with pd.ExcelWriter(content := io.BytesIO(), engine="xlsxwriter") as writer:
        pd.DataFrame({"trt": list("AB"), "y": None}).to_excel(writer, index=False)
        writer.sheets["Sheet1"].write_formula("B2", "=1-1", None, 0)
        writer.sheets["Sheet1"].write_formula("B3", "=1+1", None, 2)
    assert read(content.getvalue()).y.tolist() == [0, 2]


def test_a_stray_cell_far_below_is_refused_before_the_sheet_is_laid_out():
    book = openpyxl.Workbook()
    book.active["A1"], book.active["E1000000"] = "trt", 1
    book.save(xlsx := io.BytesIO())
    for content, cell in [
        (xlsx.getvalue(), "E1000000"),
        (xls((65535, 255, 1)), "IV65536"),
        (ods(ods_row(empty_cells(9), 999_995) + ods_row(empty_cells(999) + ONE)), "ALL1000000"),
    ]:
        with pytest.raises(es.DataError, match=f"reaches to cell {cell}"):
            read(content)


def test_the_empty_rows_that_fill_an_ods_sheet_are_no_stray_cells():
    assert read(ods(ods_row(empty_cells(1024), 1_048_000))).y.tolist() == [4, 5, 6]


def check_labelled(data):
    assert data.N.tolist() == ["high", "none", "low"] * 2 and data.dose.tolist() == [0.2, 0.4, 0.6] * 2
    means = es.anova("y ~ N", data).means("N")
    assert means.N.tolist() == ["none", "low", "high"] and means["mean"].tolist() == pytest.approx([1, 3, 8])


@pytest.mark.parametrize("version", [114, 118])
def test_stata_gives_value_labels_and_short_floats(version):
    narrow = CODED.astype({"N": "int8", "dose": "float32"})
    narrow.to_stata(content := io.BytesIO(), write_index=False, value_labels={"N": NAMES}, version=version)
    check_labelled(read(content.getvalue()))


def test_spss_gives_value_labels_and_its_own_missing_values(tmp_path):
    labels = {"N": NAMES, "y": {0: "no plants", -9: "lost"}}
    pyreadstat.write_sav(CODED.fillna(-9), tmp_path / "t", variable_value_labels=labels, missing_ranges={"y": [-9]})
    data = read((tmp_path / "t").read_bytes())
    check_labelled(data)
    # A labelled scale can still be the response.
    assert es.anova("N ~ half", data.assign(half=list("aabbcc"))).means("half")["mean"].tolist() == [2, 2.5, 1.5]


@pytest.mark.parametrize("write", [pyreadstat.write_xport, pyreadstat.write_por])
def test_transport_files_keep_their_zeros(write, tmp_path):
    write(CODED, tmp_path / "t")
    np.testing.assert_allclose(read((tmp_path / "t").read_bytes()), CODED, rtol=1e-12, atol=0)


def test_sas_takes_value_labels_from_a_catalogue_beside_the_file(tmp_path):
    # No free library writes these two formats, so the reader's answers are stood in for.
    (tmp_path / "trial.sas7bdat").write_bytes(bytes(12) + b"\xc2\xea\x81\x60")
    (tmp_path / "formats.sas7bcat").touch()
    about = mock.Mock(number_rows=6, number_columns=3, original_variable_types={"N": "RATE", "y": "BEST12"})
    with (
        mock.patch("pyreadstat.read_sas7bdat", return_value=(CODED.copy(), about)),
        mock.patch("pyreadstat.read_sas7bcat", return_value=(None, mock.Mock(value_labels={"RATE": NAMES}))),
    ):
        check_labelled(es.read_table(tmp_path / "trial.sas7bdat"))


def test_parquet_keeps_its_levels_index_and_dates():
    pytest.importorskip("pyarrow")
    levels = pd.Categorical(CODED.N.map(NAMES), NAMES.values())
    frame = CODED.assign(N=levels, day=datetime.date(2024, 5, 1), tags=[[1]] * 6).fillna({"y": -999})
    data = read(frame.to_parquet(), missing=-999)
    check_labelled(data)
    assert data.day[0] == pd.Timestamp("2024-05-01")
    check_labelled(read(frame.drop(columns="tags").set_index("N").to_parquet(), missing=-999))


def test_an_arrow_dictionary_keeps_its_order():
    arrow = pytest.importorskip("pyarrow")
    table = arrow.Table.from_pandas(CODED.assign(N=pd.Categorical(CODED.N.map(NAMES), NAMES.values())))
    for data in (table.append_column("tags", [[{"a": [1]}] * 6]), table.to_pandas(types_mapper=pd.ArrowDtype)):
        assert es.anova("y ~ N", data).means("N").N.tolist() == ["none", "low", "high"]


def test_nested_columns_matter_only_when_they_are_used():
    data = polars.DataFrame({"A": list("abab"), "y": [1, 2, 3, 6], "s": [{"u": 1, "v": 2}] * 4, "t": [[1, 2]] * 4})
    data = data.with_columns(polars.col("t").list.to_array(2))
    assert es.anova("y ~ A", data).means("A")["mean"].tolist() == [2, 4]
    with pytest.raises(es.DataError, match="'s' holds lists"):
        es.anova("y ~ s", data)


@pytest.mark.parametrize("module", [gzip, bz2, lzma])
def test_a_packed_file_is_read_up_to_the_limit(module):
    content = module.compress(b"trt,y\n" + b"A,1\nB,2\n" * 500)
    assert read(content).y.sum() == 1500
    with mock.patch("errorstrata.limits.FILE_BYTES", 1000), pytest.raises(es.DataError, match="Unpacked, the file"):
        read(content)
    with pytest.raises(es.DataError, match="cannot be unpacked"):
        read(content[:-9])


@pytest.mark.parametrize(
    ("start", "kind", "module"), [(b"$FL2@(#)", "SPSS", "pyreadstat"), (b"PAR1\x15", "Parquet", "pyarrow.parquet")]
)
def test_without_the_extra_the_message_names_the_format_and_the_remedy(start, kind, module):
    with (
        mock.patch.dict(sys.modules, {module: None}),
        pytest.raises(es.DataError, match=rf"{kind}.*errorstrata\[formats"),
    ):
        read(start)


def zipped(name):
    with zipfile.ZipFile(content := io.BytesIO(), "w") as archive:
        archive.writestr(name, "x")
    return content.getvalue()


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"%PDF-1.7\n", "PDF.*CSV"),
        (gzip.compress(b"X\n\x00\x00\x00\x03\x00"), "R data file.*write.csv"),
        (b'[{"y": 1}]', "JSON.*read_json"),
        (b"<html><table>", "HTML"),
        (b"ARROW1\x00\x00", "Feather.*Parquet"),
        (zipped("word/document.xml"), "Word document"),
        (zipped("trial.csv"), "zip archive, of 'trial.csv'. Unpack"),
        (b"<stata_dta><header>", "Stata file cannot be read"),
        (bytes(12) + b"\xc2\xea\x81\x60", "SAS file cannot be read"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_file_that_is_not_read_is_named(content, message):
    with pytest.raises(es.DataError, match=message):
        read(content)
