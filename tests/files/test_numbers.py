"""Decimal marks, percentages and marks for missing values, each decided from the column's own cells."""

import io

import numpy as np
import pandas as pd
import pytest

import errorstrata as es


def read(text, **options):
    return es.read_table(io.StringIO(text), **options)


@pytest.mark.parametrize(
    "text",
    [
        "Plot;Sorte;y\n1.1;A;1,234\n1.2;B;2,350\n2.1;A;1,050\n2.2;B;2,115\n",
        "Plot;Sorte;y\n1,1;A;1.234\n1,2;B;987\n2,1;A;1.050\n2,2;B;2.115\n",
        "dose;y\n0.5;1,234\n1.5;950\n0.5;1,050\n1.5;2,115\n",
        "trt;y\nA;1,25\nB;2,34\nA;1.875\nB;2,9\n",
        'trt,y\nA,1.234\nB,"3,7"\nA,1.876\nB,2.901\n',
        "trt;y\nA;1.234\nB;2.345\nA;1.876\nB;2.901,5\n",
    ],
    ids=["plot numbers", "plot numbers with commas", "doses", "one point", "one comma", "one with both"],
)
def test_neither_a_label_nor_one_odd_cell_makes_a_thousands_separator(text):
    with pytest.raises(es.DataError, match="column 'y'.*reads two ways.*--decimal"):
        read(text)


@pytest.mark.parametrize(
    ("text", "right"),
    [
        ('trt,y,dead\nA,1.234,\nB,2.345,"3,7"\nA,1.876,\nB,2.901,\n', [1.234, 2.345, 1.876, 2.901]),
        ("trt;y;z\nA;1,234;5,6\nB;2,345;7,25\nA;1,876;6,1\n", [1.234, 2.345, 1.876]),
        ("trt;y;z\nA;1.234;5,6\nB;987;7,25\nA;1.876;6,1\n", [1234, 987, 1876]),
        ("Plot;y\n1.1;1,234\n1.2;2,35\n2.1;1,05\n", [1.234, 2.35, 1.05]),
        ("trt,y\nA,27.8%\nB,5 %\nA,100%\nB,0\n", [27.8, 5, 100, 0]),
        ("trt;y\nA;27,8\u00a0%\nB;5,25%\n", [27.8, 5.25]),
    ],
)
def test_a_column_is_read_by_its_own_cells_or_with_another_measurement(text, right):
    assert read(text).y.tolist() == right


def test_a_column_that_reads_two_ways_is_refused_only_when_it_is_used():
    data = read("trt;y;grains\nA;5,6;1.234\nB;7,25;2.345\nA;6,1;1.876\nB;8,05;2.901\n")
    assert es.anova("y ~ trt", data).means("trt")["mean"].tolist() == pytest.approx([5.85, 7.65])
    with pytest.raises(es.DataError, match="'1.234' in column 'grains', line 2, reads two ways"):
        es.anova("grains ~ trt", data)
    assert es.anova("grains ~ trt", data.assign(grains=[1, 5, 3, 6])).means("trt")["mean"].tolist() == [2, 5.5]


def test_percentages_stay_apart_from_shares_and_stay_names_of_doses():
    with pytest.raises(es.DataError, match="'27.8%' and '0.31'"):
        read("trt,y\nA,27.8%\nB,0.31\n")
    data = read("shade,y\n0%,1\n50%,4\n0%,2\n50%,6\n")
    assert data.shade.tolist() == ["0%", "50%"] * 2
    assert es.anova("shade ~ g", data.assign(g=list("aabb"))).means("g")["mean"].tolist() == [25, 25]


def test_one_dose_typed_two_ways_is_one_level_but_counted_plots_are_not():
    assert read("dose,y\n0,1\n0.2,2\n0.20,3\n.2,4\n0.0,5\n").dose.tolist() == [0, 0.2, 0.2, 0.2, 0]
    plots = [f"1.{count}" for count in range(11)]
    assert read("plot,y\n" + "".join(f"{plot},7\n" for plot in plots))["plot"].tolist() == plots


def test_declared_marks_are_missing_in_any_spelling():
    text = "plot;trt;y\n99;A;4,5\n2;?;N.D.\n3;A;-999,0\n4;B;99\n5;B;6\n"
    data = read(text, missing=["n.d.", -999, "99", "?"], labels="plot")
    np.testing.assert_array_equal(data.y, [4.5, np.nan, np.nan, np.nan, 6])
    assert data["plot"][0] == "99" and data.trt.isna().tolist() == [False, True, False, False, False]
    with pytest.raises(es.DataError, match="missing cannot be"):
        read(text, missing={"y": -999})


def test_an_undeclared_word_names_the_option():
    with pytest.raises(es.DataError, match=r"missing=\['n.d.'\]"):
        es.anova("y ~ trt", read("trt,y\nA,1\nA,n.d.\nB,3\nB,4\n"))


@pytest.mark.parametrize("code", [-999, -99, 9999, 999])
def test_an_undeclared_code_gets_a_warning_only_in_a_column_that_is_used(oats, code):
    data = oats.assign(other=oats["yield"].mask(oats.index == 5, code))
    with pytest.warns(es.AnalysisWarning, match=rf"other is {code} in row 5.*missing=\[{code}\]"):
        es.anova("other ~ variety", data)
    assert not any(str(code) in note for note in es.anova("yield ~ variety", data).notes)


def test_a_value_of_99_among_its_like_is_no_code(oats):
    assert not any("missing=" in n for n in es.anova("y ~ variety", oats.assign(y=oats["yield"].clip(upper=99))).notes)


def test_order_gives_an_ordered_categorical():
    text = "N,dose,y\nlow,0.5,1\nhigh,10,5\nnone,2,0\nlow,0.5,2\nhigh,10,7\nnone,2,1\n"
    data = read(text, order={"n": ["none", "low", "spare", "high"], "dose": ["10", 2, "0.50"]})
    assert data.N.cat.ordered and data.N.tolist() == ["low", "high", "none"] * 2
    assert data.dose.cat.categories.tolist() == [10, 2, 0.5]
    assert es.anova("y ~ N", data).means("N")["mean"].tolist() == pytest.approx([0.5, 1.5, 6])


@pytest.mark.parametrize(
    ("order", "message"),
    [
        ({"N": ["low", "hihg"]}, "does not list 'high', which N has in line 3. It lists 'hihg'"),
        ({"N": ["low", "high", "low"]}, "'low' of N twice"),
        ({"M": ["low"]}, "not a column"),
        ({"N": "low"}, "a list of the levels"),
        (["low", "high"], "each factor's levels"),
    ],
)
def test_an_order_that_would_lose_a_level_is_refused(order, message):
    with pytest.raises(es.DataError, match=message):
        read("N,y\nlow,1\nhigh,2\n", order=order)


def test_a_declared_decimal_comma_does_not_make_a_slip_a_thousand():
    with pytest.raises(es.DataError, match="'4.125' in column 'y', line 4, would be a thousand times"):
        read("trt;y\nA;3,9\nB;4,35\nA;4.125\nB;5,1\n", decimal=",")
    assert read("trt;y\nA;987,5\nB;1.020\n", decimal=",").y.tolist() == [987.5, 1020]


def test_times_of_day_settle_no_decimal_mark():
    rows = [f"{'AB'[at % 2]};1.{100 + 37 * at};{9 + at // 4}.{10 + at * 17 % 50}" for at in range(12)]
    with pytest.raises(es.DataError, match="column 'y'.*reads two ways"):
        read("\n".join(["trt;y;scored", *rows]))


def test_a_point_that_was_taken_for_granted_is_noted_where_the_column_is_used():
    data = read("trt\ty\tz\nA\t5.624\t1\nB\t6.015\t3\nA\t5.877\t2\nB\t6.230\t7\n")
    assert any("5.624 in y" in note and "decimal=','" in note for note in es.anova("y ~ trt", data).notes)
    assert not es.anova("z ~ trt", data).notes


def test_a_doubtful_column_waits_beside_a_measurement_in_whole_numbers():
    data = read("trt;y;tkw\n" + "".join(f"{'AB'[at % 2]};{4000 + at * at * 7};1,{475 + at}\n" for at in range(10)))
    assert data.y[3] == 4063
    with pytest.raises(es.DataError, match="reads two ways"):
        es.anova("tkw ~ trt", data)


def test_the_codes_of_lines_are_not_powers_of_ten():
    assert read("line,y\n12E3,1\n1203,2\n14E1,3\n").line.tolist() == ["12E3", "1203", "14E1"]


@pytest.mark.parametrize(
    ("dates", "days"), [(["28.05", "04.06", "02.07"], [0, 7, 35]), (["28.05", "11.06", "25.06"], [0, 14, 28])]
)
def test_columns_headed_by_day_and_month_are_times(dates, days):
    data = read(f"plot,{','.join(dates)}\na,1,2.5,7\nb,2,3,9.5\n", stack=dates)
    slope = np.polyfit(days * 2, data.value, 1)[0]
    assert es.anova("value ~ time", data, blocks="plot").trends("time").estimate[1] == pytest.approx(slope)


MOISTURE = [14.2, 15.1, 13.9, 14.75, 16.2, 15.45, 13.1, 14.9]


def beside_moisture(yields, **how):
    return pd.DataFrame({"trt": list("ABCD") * 2, "y": yields, "moisture": MOISTURE}).to_csv(index=False, **how)


@pytest.mark.parametrize(("odd", "how"), [("93.125", {"sep": ";", "decimal": ","}), ("93,125", {})])
def test_one_odd_cell_among_whole_numbers_makes_no_thousands(odd, how):
    with pytest.raises(es.DataError, match=f"'{odd}' .* reads two ways"):
        es.anova("y ~ trt", read(beside_moisture([91, 88, 105, odd, 90, 87, 106, 92], **how)))


def test_days_and_months_settle_no_mark():
    days = ["28.5", "30.5", "2.6", "4.6", "29.5", "31.5", "1.6", "5.6"]
    with pytest.raises(es.DataError, match="reads two ways"):
        read("y;heading\n" + "".join(f"5.{113 + 50 * at};{day}\n" for at, day in enumerate(days)))


def test_points_among_semicolons_get_a_note_whatever_other_columns_have():
    data = read(beside_moisture([f"5.{113 + 50 * at}" for at in range(8)], sep=";"))
    assert any("read with a decimal point" in note for note in es.anova("y ~ trt", data).notes)


def test_a_small_percentage_among_shares_is_refused():
    with pytest.raises(es.DataError, match="a share of 1 or a percentage"):
        read("trt,y\nA,0.0051\nB,0.55%\nA,0.0046\nB,0.006\n")


def test_an_order_may_give_doses_as_the_file_writes_them():
    data = read("dose;y\n0;1\n0,5;2\n1,5;4\n", order={"dose": ["1,5", "0,5", "0"]})
    assert data.dose.cat.categories.tolist() == [1.5, 0.5, 0]
