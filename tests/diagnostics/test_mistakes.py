"""Tables of every kind, and the mistakes that users of other tools report."""

import numpy as np
import pandas as pd
import polars
import pytest
from numpy.testing import assert_allclose
from trials import grid, line, with_data

import errorstrata as es


def analysed(data, formula="yield ~ variety*nitrogen", blocks="block/variety/nitrogen"):
    return es.anova(formula, data, blocks=blocks)


def changed(data, row, **cells):
    data = data.astype(dict.fromkeys(cells, object))
    data.loc[row, list(cells)] = list(cells.values())
    return data


@pytest.mark.parametrize(
    "convert",
    [
        lambda data: data.to_dict("list"),
        lambda data: data.convert_dtypes(),
        lambda data: data.astype("category"),
        lambda data: data.astype(str),
        lambda data: data.astype({"yield": "uint8", "nitrogen": "float32"}),
        lambda data: data.set_index(["block", "variety"]),
        lambda data: data.set_axis([0] * len(data)),
        lambda data: data.assign(block=pd.to_datetime(pd.factorize(data.block)[0], unit="D", utc=True)),
        lambda data: data.assign(block=(pd.factorize(data.block)[0] * 50 - 128).astype("int8")),
        lambda data: data.assign(block=pd.Categorical(data.block, [*data.block.unique(), "unused"])),
        lambda data: polars.DataFrame(data.to_dict("list")),
        lambda data: pytest.importorskip("pyarrow").table(data.to_dict("list")),
        lambda data: data.rename(columns=str.upper),
    ],
)
def test_every_kind_of_table_gives_the_same_analysis(oats, oats_fit, convert):
    fit = analysed(convert(oats))
    assert_allclose(fit.table.ss, oats_fit.table.ss)
    assert_allclose(fit.means("nitrogen")["mean"], oats_fit.means("nitrogen")["mean"])
    assert fit.notes == ()


def test_levels_sort_naturally_unless_a_categorical_orders_them():
    data = with_data(pd.DataFrame({"A": ["T10", "T2", "10", "2"] * 2}), 0)
    assert es.anova("y ~ A", data).means("A").A.tolist() == ["2", "10", "T2", "T10"]
    ordered = data.assign(A=pd.Categorical(data.A, ["T2", "10", "T10", "2"]))
    assert es.anova("y ~ A", ordered).means("A").A.tolist() == ["T2", "10", "T10", "2"]


def test_plots_numbered_through_the_field_give_the_same_strata(oats, oats_fit):
    numbered = oats.assign(whole=np.arange(72) // 4, plot=np.arange(72))
    for blocks in ("block/whole/plot", "block + whole", "plot + whole + block"):
        assert_allclose(analysed(numbered, blocks=blocks).table.F, oats_fit.table.F)


def test_subject_numbers_reused_in_each_group_get_a_note_with_the_remedy():
    data = with_data(grid(Group=2, Subject=5, Time=3), 0)
    assert "should have Group.Subject for Subject" in es.anova("y ~ Group*Time", data, blocks="Subject/Time").notes[0]
    assert line(es.anova("y ~ Group*Time", data, blocks="Group.Subject/Time").table, "Group").den_df == 8


def test_a_measurement_among_the_treatments_is_pointed_to_covariates():
    data = with_data(grid(Block=4, A=3, B=2), 0)
    with pytest.raises(es.DesignError, match="covariates='z'"):
        es.anova("y ~ z + A*B", data, blocks="Block")
    with pytest.warns(es.AnalysisWarning) as caught:
        es.anova("Post ~ Pre + Method", es.load_example("reading"))
    assert any("covariates='Pre'" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"yield": "12o"}, "'12o' in row 9"),
        ({"yield": "<0.1"}, "'<0.1' in row 9"),
        ({"yield": np.inf}, "infinite .* row 9"),
        ({"variety": None}, "no label in row 9"),
        ({"variety": " "}, "no label in row 9"),
    ],
)
def test_a_bad_cell_is_named_with_its_row(oats, cells, message):
    with pytest.raises(es.DataError, match=message):
        analysed(changed(oats, 9, **cells))


def test_a_row_entered_twice_is_named(oats):
    twice = pd.concat([oats, oats.iloc[[9]]], ignore_index=True)
    with pytest.raises(es.DataError, match="rows 9 and 72"):
        analysed(twice)
    assert any("rows 9 and 72" in note for note in analysed(twice, blocks="block/variety").notes)


def outcome(data, **options):
    try:
        return " ".join(analysed(data, **options).notes)
    except es.InputError as error:
        return str(error)


@pytest.mark.parametrize("label", ["Victory ", "victory", "Vic tory", "Victroy"])
def test_a_mistyped_level_is_named_with_its_row(oats, label):
    assert "row 2" in outcome(changed(oats, 2, variety=label))


@pytest.mark.parametrize("cells", [{"block": "III"}, {"variety": "Marvellous"}, {"nitrogen": 0.6}])
@pytest.mark.parametrize("blocks", ["block/variety/nitrogen", "block/variety", "block"])
def test_a_wrong_label_that_breaks_a_regular_layout_is_named(oats, cells, blocks):
    message = outcome(changed(oats, 2, **cells), blocks=blocks)
    assert "rows 2 and" in message or "row 2" in message


@pytest.mark.parametrize(
    ("data", "message"),
    [("oats.csv", "read_table"), ({"y": [1, 2], "A": [1]}, "same length"), (pd.DataFrame({"y": []}), "no rows")],
)
def test_what_is_no_table_is_refused(data, message):
    with pytest.raises(es.DataError, match=message):
        es.anova("y ~ A", data)
