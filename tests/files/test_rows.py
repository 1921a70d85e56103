"""Choosing rows, spreading traits and stacking into several factors. The expected tables are written by hand."""

import datetime
import io
import json
import warnings

import numpy as np
import pandas as pd
import pytest
from click.testing import CliRunner

import errorstrata as es
from errorstrata.cli import main
from errorstrata.cli.reading import read_options
from errorstrata.jobs.flags import flags_of, remedy_as_flags

TRIAL = "plot,block,variety,y\n11,I,A,4.5\n12,I,B,5.25\n13,II,A,6\n14,II,B,7.5\n"
FIELD_BOOK = """plot,variety,trait,value,timestamp,person,location,number
1,A,height,81,2024-06-01 09:02,Ann,52.1;0.3,1
1,A,colour,red,2024-06-09 11:40,Bo,52.2;0.3,1
1,A,grain,4.50,2024-08-01 10:00,Bo,52.1;0.4,1
2,A,height,77,2024-06-01 09:03,Ann,52.3;0.3,1
2,A,colour,01,2024-06-09 11:41,Bo,52.4;0.3,1
2,A,grain,NA,2024-08-01 10:01,Bo,52.5;0.3,1
3,B,height,90,2024-06-01 09:04,Ann,52.6;0.3,1
3,B,grain,5.25,2024-08-01 10:02,Bo,52.7;0.3,1
"""
TRAITS = ["trait", "value"]
PHASES = "id,pre_1,pre_2,post_1,post_2\na,1,2,3,4\nb,5,6,7,9\n"
TWO_FACTORS = {"stack": "*_*", "into": ["phase", "trial", "score"]}
SPLIT_PLOT = {"formula": "yield ~ variety*nitrogen", "blocks": "block/variety"}
ONE_PLOT = {"block": "I", "variety": "Victory", "nitrogen": 0.2}


def read(text, **options):
    return es.read_table(io.StringIO(text), **options)


def parquet(frame):
    pytest.importorskip("pyarrow")
    return io.BytesIO(frame.to_parquet())


@pytest.mark.parametrize(
    ("options", "plots"),
    [
        ({"where": {"block": "II"}}, [13, 14]),
        ({"where": {"block": ["I", "II"], "Variety": "B"}}, [12, 14]),
        ({"exclude": {"plot": 12}}, [11, 13, 14]),
        ({"exclude": {"plot": 12.0}}, [11, 13, 14]),
        ({"exclude": [{"plot": "12"}, {"block": "II", "variety": "A"}]}, [11, 14]),
        ({"exclude": [{"variety": "A", "y": "6.0"}]}, [11, 12, 14]),
        ({"where": {"block": "I"}, "exclude": {"plot": [12, 13]}}, [11]),
        ({"where": {"block": "I"}, "exclude": {"plot": 13}}, [11, 12]),
        ({"where": {}, "exclude": []}, [11, 12, 13, 14]),
    ],
)
def test_rows_are_chosen_alike_in_every_kind_of_file(options, plots):
    workbook = io.BytesIO()
    read(TRIAL).to_excel(workbook, index=False)
    workbook.seek(0)
    commas = io.StringIO(TRIAL.replace(",", ";").replace(".", ","))
    for file in (io.StringIO(TRIAL), commas, workbook, parquet(read(TRIAL))):
        assert es.read_table(file, **options)["plot"].tolist() == plots


def test_a_label_is_only_itself():
    text = "code,y\n01,3\n1,4\n02,8\n"
    assert read(text, where={"code": "01"}).y.tolist() == [3]
    assert read(text, where={"code": 1}).y.tolist() == [4]
    assert read("code,y\n1.1,3\n1.10,4\n1.2,8\n", exclude={"code": "1.10"}).y.tolist() == [3, 8]
    with pytest.raises(es.DataError, match=r"'2', which no row has for code\. Did you mean '02'"):
        read(text, where={"code": 2})


def test_dates_booleans_and_empty_cells_match():
    text = "day,ok,y\n2024-05-01,TRUE,3\n2024-05-02,FALSE,4\n2024-05-02,,8\n"
    typed = read(text).assign(day=lambda d: pd.to_datetime(d.day), ok=[True, False, None])
    for column, value, expected in [
        ("day", datetime.date(2024, 5, 1), [3]),
        ("day", pd.Timestamp("2024-05-02"), [4, 8]),
        ("day", "2024-05-01", [3]),
        ("ok", True, [3]),
        ("ok", "false", [4]),
        ("ok", None, [8]),
    ]:
        for file in (io.StringIO(text), parquet(typed)):
            assert es.read_table(file, where={column: value}).y.tolist() == expected


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"where": {"blok": "I"}}, "where names 'blok', which is not a column. Did you mean 'block'"),
        ({"exclude": {"variety": ["A", "b"]}}, "exclude names 'b', which no row has for variety. Did you mean 'B'"),
        ({"exclude": {"plot": 11, "block": "II"}}, "none in which plot is 11 and block is II"),
        ({"where": {"plot": 11, "block": "II"}}, "where leaves no row"),
        ({"exclude": {"block": ["I", "II"]}}, "exclude leaves no row"),
        ({"exclude": [{}]}, "Give columns and their values"),
        ({"exclude": [12]}, "Give columns and their values"),
        ({"where": {"plot": []}}, "needs a value or a list"),
        ({"spread": "plot"}, "the column of traits and the column of values"),
    ],
)
def test_a_choice_that_cannot_be_meant_is_refused_by_name(options, message):
    with pytest.raises(es.DataError, match=message):
        read(TRIAL, **options)


def test_a_row_of_totals_that_is_left_out_has_no_say():
    text = "plot,y\n1,4.51\n2,5.27\n3,6.13\n4,7.58\nTotal,23.49\n"
    with pytest.raises(es.DataError):
        read(text)
    assert read(text, exclude={"plot": "Total"})["plot"].tolist() == [1, 2, 3, 4]


def test_levels_that_are_left_out_do_not_linger():
    file = parquet(read(TRIAL).astype({"block": "category"}))
    assert es.read_table(file, exclude={"block": "I"}).block.cat.categories.tolist() == ["II"]
    assert read(PHASES, where={"phase": "post"}, **TWO_FACTORS).phase.cat.categories.tolist() == ["post"]


def test_one_trait_of_a_long_export_is_numbers():
    data = read(FIELD_BOOK, where={"trait": "grain"}, exclude={"variety": "A", "value": "4.5"})
    np.testing.assert_array_equal(data.value, [np.nan, 5.25])


def test_each_trait_gets_a_column_with_its_own_type():
    as_text = pd.read_csv(io.StringIO(FIELD_BOOK), dtype={"value": str})
    for file in (io.StringIO(FIELD_BOOK), parquet(as_text)):
        data = es.read_table(file, spread=TRAITS)
        assert list(data) == ["plot", "variety", "number", "height", "colour", "grain"]
        assert data.height.tolist() == [81, 77, 90] and data.height.dtype == np.int64
        assert data.colour.fillna("").tolist() == ["red", "01", ""]
        np.testing.assert_array_equal(data.grain, [4.5, np.nan, 5.25])
        (note,) = [note for note in es.Design("variety", data).notes if note.code == "traits-spread"]
        assert "each plot and variety (3 in all)" in note and note.endswith("timestamp, person and location.")


def test_rows_are_chosen_before_and_after_spreading():
    data = read(FIELD_BOOK, spread=TRAITS, where={"trait": ["height", "grain"]}, exclude={"height": 77}, labels="grain")
    assert data[["plot", "height", "grain"]].to_numpy().tolist() == [[1, 81, "4.50"], [3, 90, "5.25"]]
    assert "colour" not in data


def test_a_doubt_about_a_trait_names_the_line_of_its_cell():
    with pytest.raises(es.DataError, match="'1.234' in column 'y', line 3"):
        read("plot;trait;value\n1;c;red\n1;y;1.234\n2;c;tan\n2;y;987\n", spread=TRAITS)


def test_two_values_for_a_cell_are_refused_with_a_remedy():
    text = FIELD_BOOK + "1,A,height,83,2024-06-20 09:00,Ann,52.1;0.3,2\n"
    with pytest.raises(es.DataError, match="for plot 1 and variety A: '81' and '83' in lines 2 and 10") as caught:
        read(text, spread=TRAITS)
    (remedy,) = caught.value.remedies
    assert remedy_as_flags(remedy) == "give --spread trait,value,plot,variety,number"
    assert read(text, spread=remedy["spread"]).height.tolist() == [81, 77, 90, 83]
    assert read(text, spread=TRAITS, exclude={"number": 2}).height.tolist() == [81, 77, 90]


def test_an_unknown_column_of_the_observations_does_not_split_plots_in_silence():
    text = "serial,plot,day,trait,value\n1,1,Mon,a,3\n2,1,Tue,b,4\n3,2,Mon,a,5\n4,2,Tue,b,7\n"
    with pytest.raises(es.DataError, match="differ in serial and day") as caught:
        read(text, spread=TRAITS)
    joined, apart = (read(text, spread=remedy["spread"]) for remedy in caught.value.remedies)
    assert joined.to_numpy().tolist() == [[1, 3, 4], [2, 5, 7]] and len(apart) == 4


def test_a_location_before_the_values_is_a_site():
    text = "location,plot,timestamp,trait,value\nN,1,9:00,a,3\nN,1,9:05,b,4\nS,1,9:10,a,5\nS,1,9:15,b,7\n"
    assert read(text, spread=TRAITS).to_numpy().tolist() == [["N", 1, 3, 4], ["S", 1, 5, 7]]


def test_a_large_file_is_chosen_from_and_spread_alike():
    rows = [f"{plot},{trait},{plot + shift}\n" for plot in range(1, 12_001) for trait, shift in (("a", 0), ("b", 0.5))]
    text = "plot,trait,value\n" + "".join(rows)
    assert read(text, where={"plot": 7}).value.tolist() == [7, 7.5]
    assert read(text, spread=TRAITS, exclude={"b": 1.5}).iloc[0].tolist() == [2, 2, 2.5]


def test_names_are_stacked_into_a_factor_for_each_star():
    data = read(PHASES, exclude={"id": "b", "phase": "pre", "trial": "2"}, **TWO_FACTORS)
    assert data.phase.tolist() == ["pre", "pre", "post", "post", "pre", "post", "post"]
    assert data.trial.tolist() == [1, 2, 1, 2, 1, 1, 2] and data.score.tolist() == [1, 2, 3, 4, 5, 7, 9]
    assert read(PHASES, stack="*_*").time.tolist()[:2] == ["pre_1", "pre_2"]


def test_a_word_that_is_left_out_of_stacked_values_leaves_numbers():
    data = read(PHASES.replace("9", "dead"), exclude={"score": "dead"}, **TWO_FACTORS)
    assert data.score.tolist() == [1, 2, 3, 4, 5, 6, 7] and data.score.dtype == np.int64


def test_a_pattern_that_catches_too_much_or_reads_two_ways_is_refused():
    with_id = PHASES.replace("id", "plot_id")
    with pytest.raises(es.DataError, match="stack matches 'plot_id'"):
        read(with_id, **TWO_FACTORS)
    assert list(read(with_id, **TWO_FACTORS | {"stack": "*_[0-9]*"})) == ["plot_id", "phase", "trial", "score"]
    with pytest.raises(es.DataError, match="'very_pre_1' can be split in several ways"):
        read(PHASES.replace("pre", "very_pre"), **TWO_FACTORS)
    with pytest.raises(es.DataError, match=r"a \* for each factor"):
        read(PHASES, **TWO_FACTORS | {"stack": "p*"})


def test_every_analysis_lists_what_was_left_out():
    data = es.read_table("example:oats", where={"nitrogen": [0, 0.2]}, exclude=[{"block": "VI"}, {"block": "V"}])
    with warnings.catch_warnings(action="ignore"):
        found = [method(data=data, **SPLIT_PLOT).notes for method in (es.anova, es.reml)]
        found.append(es.glmm(data=data, family="poisson", **SPLIT_PLOT).notes)
        found.append(es.anova_many(["yield"], "variety", data, blocks="block/variety").attrs["notes"])
        found.append(es.Design("variety*nitrogen", data, blocks="block/variety").notes)
    for first, *_ in found:
        assert (first.code, first.is_warning) == ("rows-chosen", False)
        assert first == (
            "When the file was read, only the rows where nitrogen is 0 or 0.2 were kept: 36 of 72. Of these, rows were "
            "left out on request where block is VI (6 rows); where block is V (6 rows). That is 12 rows in all."
        )
    later = es.Design("variety*nitrogen", data.iloc[6:], blocks="block/variety").notes[0]
    assert "then had 24 rows. It was changed afterwards" in later and later.endswith("with 18.")


@pytest.mark.parametrize("exclusion", [ONE_PLOT, {"block": "I", "variety": "Victory"}, {"block": "I"}])
def test_an_excluded_plot_gives_the_numbers_of_a_missing_response(exclusion):
    oats = es.load_example("oats")
    is_lost = (oats[list(exclusion)] == pd.Series(exclusion)).all(axis=1)
    with warnings.catch_warnings(action="ignore"):
        missing = es.anova(data=oats.assign(**{"yield": oats["yield"].mask(is_lost)}), **SPLIT_PLOT)
        excluded = es.anova(data=es.read_table("example:oats", exclude=exclusion), **SPLIT_PLOT)
    pd.testing.assert_frame_equal(excluded.table, missing.table)
    # The loss of a whole plot leaves blocks of unequal size, which does bear on the tests.
    assert {note.code for note in excluded.notes if note.is_warning} <= {"unequal-sizes"}


def test_a_design_does_not_warn_that_an_excluded_row_is_absent():
    with warnings.catch_warnings(action="ignore"):
        design = es.Design("variety*nitrogen", es.read_table("example:oats", exclude=ONE_PLOT), blocks="block/variety")
    assert [note.is_warning for note in design.notes if note.code == "absent-rows"] == [False]


def test_the_flags_and_a_spec_choose_the_same_rows(tmp_path):
    spec = tmp_path / "oats.toml"
    spec.write_text(
        'format = 1\ndata = "example:oats"\nformula = "yield ~ variety*nitrogen"\nblocks = "block/variety"\n[read]\n'
        'where = { nitrogen = [0, 0.2] }\nexclude = [{ block = "I", variety = "Victory", nitrogen = 0.2 }]\n'
    )
    command = ["anova", "example:oats", SPLIT_PLOT["formula"], "-b", "block/variety", "--where", "nitrogen=0,0.2"]
    for words in (["run", str(spec)], [*command, "--exclude", "block=I,variety=Victory,nitrogen=0.2"]):
        printed = json.dumps(json.loads(CliRunner().invoke(main, [*words, "--format", "json"]).stdout))
        assert "36 of 72" in printed and "variety is Victory and nitrogen is 0.2 (1 row)" in printed


def test_options_that_are_written_as_flags_are_read_back():
    options = {"where": {"site": ["N", "S, upper"]}, "exclude": [{"plot": ["1", "2"], "line": ["a,b"], "note": [""]}]}
    _, where, _, exclude = flags_of(options)
    assert read_options({"where": [where], "exclude": [exclude]}) == options
    with pytest.raises(es.InputError, match="Give each value its column"):
        read_options({"exclude": ["plot=1,2"]})
