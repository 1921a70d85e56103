"""Rows of totals and means are found, and real treatments are not taken for them."""

import io
import itertools

import numpy as np
import pandas as pd
import pytest
from messages import said
from small_files import PLAIN, PLOTS, read

import errorstrata as es

WIDE = "trt,R1,R2,R3\nA,4,5,6\nB,7,8,9.5\nC,5,6.5,8\nD,3,6,7\n"

ONE_WAY = "trt,y\n" + "".join(f"{plot[2:]}\n" for plot in PLOTS)

STACK = {"stack": "R*", "into": ["rep", "y"]}


def in_blocks(*rows):
    return "block,trt,y\n" + "".join("\n".join([*PLOTS[3 * at : 3 * at + 3], row, ""]) for at, row in enumerate(rows))


# The yields have the total 75, the mean 8.33 and the s.d. 2.29; the blocks have the totals 23, 26 and 26.
SUMMARIES = {
    "a total": (ONE_WAY + "Gesamt,75\n", {}, "11"),
    "a total in an unknown tongue": (ONE_WAY + "Cyfanswm,75\n", {}, "11"),
    "a mean in an unknown tongue": (ONE_WAY + "Cymedr,8.33\n", {}, "11"),
    "a rounded mean": (ONE_WAY + "Moyenne,8\n", {}, "11"),
    "an s.d.": (ONE_WAY + "Écart-type,2.29\n", {}, "11"),
    "n and then a mean": (ONE_WAY + "n,9\nMean,8.3\n", {}, "12"),
    "a total on top": (ONE_WAY.replace("y\n", "y\nIomlán,75\n"), {}, "2"),
    "a total with no label": (PLAIN + ",,75\n", {}, "11"),
    "a total among doses": ("dose,y\n0,4\n0,5\n10,7\n10,9\nJami,25\n", {}, "6"),
    "subtotals": (in_blocks("1,Kopā,23", "2,Kopā,26", "3,Kopā,26"), {}, "5, 9 and 13"),
    "means of blocks": (in_blocks("1,Vid,7.67", "2,Vid,8.67", "3,Vid,8.67"), {}, "5, 9 and 13"),
    "s.d. of blocks": (in_blocks("1,Sb,3.06", "2,Sb,2.52", "3,Sb,2.08"), {}, "5, 9 and 13"),
    "a rounded mean with no block": (PLAIN + ",Cymedr,8.3\n", {}, "11"),
    "subtotals with their own names": (in_blocks("1 Ergebnis,,23", "2 Ergebnis,,26", "3 Ergebnis,,26"), {}, "\\d+"),
    "totals of treatments below": (PLAIN + "alle,A,18\nalle,B,24\nalle,C,33\n", {}, "11, 12 and 13"),
    "wide totals": (WIDE + "Viso,19,25.5,30.5\n", STACK, "6"),
    "wide means": (WIDE + "Keskiarvo,4.75,6.38,7.63\n", STACK, "6"),
    "wide n": (WIDE.replace(",", ",1").replace(",1R", ",R") + "n,4,4,4\n", STACK, "6"),
    "a stacked column of totals": (
        "trt,R1,R2,RT\nA,4,5,9\nB,7,8,15\nC,5,6.5,11.5\nD,3,7,10\n",
        STACK,
        "2, 3, 4 and 5",
    ),
}


@pytest.mark.parametrize("name", SUMMARIES)
def test_a_summary_row_is_known_by_its_arithmetic(name):
    text, options, lines = SUMMARIES[name]
    place = "Column 'RT' holds" if "stacked column" in name else f"Lines? {lines}.* of"
    with pytest.raises(es.DataError, match=f"{place} totals or means"):
        read(text, **options)


@pytest.mark.parametrize("name", ["a total", "a mean in an unknown tongue", "subtotals", "means of blocks"])
def test_a_summary_row_is_refused_however_the_data_were_read(name):
    with pytest.raises(es.DataError, match="totals or means"):
        es.anova("y ~ trt", pd.read_csv(io.StringIO(SUMMARIES[name][0])))


def test_a_total_that_no_longer_adds_up_gets_a_warning():
    with pytest.warns(es.AnalysisWarning, match="trt is 'Total' in row 9 alone"):
        es.anova("y ~ trt", read(ONE_WAY + "Total,81\n"))


def test_a_treatment_may_be_called_total():
    data = read(PLAIN.replace("C", "Total"))
    assert es.anova("y ~ trt", data, blocks="block").notes == ()


def test_sound_trials_are_never_refused_and_seldom_doubted():
    generator, doubted = np.random.default_rng(5), 0
    for _ in range(150):
        blocks, treatments = generator.integers(2, 6), generator.integers(3, 8)
        data = pd.DataFrame(itertools.product("UVWXY"[:blocks], "ABCDEFG"[:treatments]), columns=["block", "trt"])
        effects = np.tile(generator.gamma(2, size=treatments), blocks)
        data["y"] = generator.poisson(effects) if blocks % 2 else generator.normal(5 * effects).round(1)
        doubted += any("totals" in note for note in es.anova("y ~ trt", read(data.to_csv(index=False))).notes)
    assert doubted <= 0.01 * 150


def trial_with(label, statistic):
    """Four blocks of five varieties, with a summary below each block."""
    data = pd.DataFrame(itertools.product(range(1, 5), ["Ada", "Bea", "Cox", "Dan", "Zoe"]), columns=["B", "V"])
    data["y"] = np.random.default_rng(4).normal(50, 6, 20).round(1)
    summaries = data.groupby("B", as_index=False).y.agg(statistic).round(1).assign(V=label)
    return pd.concat([data, summaries]).sort_values("B", kind="stable", ignore_index=True)


@pytest.mark.parametrize(("label", "statistic"), [("Total", "sum"), ("Kokku", "sum"), ("Keskmine", "mean")])
@pytest.mark.parametrize("by", [["B", "V"], ["V", "B"], ["y"]])
def test_summaries_are_found_wherever_sorting_has_put_them(label, statistic, by):
    with pytest.raises(es.DataError, match=f"totals or means \\('{label}'"):
        es.anova("y ~ V", trial_with(label, statistic).sort_values(by), blocks="B")


@pytest.mark.parametrize("label", ["Total", "Kokku"])
@pytest.mark.parametrize("corrected", [61.5, np.nan])
def test_totals_are_found_though_one_plot_was_corrected_since(label, corrected):
    data = trial_with(label, "sum")
    data.loc[2, "y"] = corrected
    with pytest.raises(es.DataError, match="totals or means"):
        read(data.to_csv(index=False))


@pytest.mark.parametrize(
    ("label", "statistic"),
    [("n", "count"), ("Arv", "count"), ("Max", "max"), ("Var", "var"), ("CV %", lambda y: 100 * y.std() / y.mean())],
)
def test_other_statistics_are_no_treatments(label, statistic):
    with pytest.raises(es.DataError, match="totals or means"):
        read(trial_with(label, statistic).to_csv(index=False))


def test_a_variety_may_be_called_max():
    assert len(read(trial_with("Max", lambda y: y.max() + 1.5).to_csv(index=False))) == 24


@pytest.mark.parametrize("label", ["VICTORY", "Victory.", "Vic tory"])
def test_a_mistyped_label_on_a_plot_that_equals_a_mean_is_called_mistyped(label):
    oats = es.load_example("oats").astype({"variety": str})
    oats["yield"] = (oats["yield"] / 10 + 0.05).round(2)
    oats.loc[oats.index[0], ["variety", "yield"]] = label, oats["yield"][1:].mean().round(2)
    with pytest.warns(es.AnalysisWarning) as caught:
        es.anova("yield ~ variety*nitrogen", oats, blocks="block/variety/nitrogen")
    assert any(f"rather than {label!r}" in str(warning.message) for warning in caught)


@pytest.mark.parametrize(
    "names",
    [
        ["cv. Ada", "cv. Bea", "cv. Cox", "cv. Dan"],
        ["Ada", "Bea", "Cox", "Std"],
        ["Media A", "Media B", "Media C"],
        ["Baja", "Media", "Alta"],
        ["Low", "Average", "High"],
        ["None", "Partial", "Total"],
    ],
    ids=str,
)
@pytest.mark.parametrize("decimals", [0, 1])
def test_treatments_whose_names_hold_a_word_for_a_summary_are_not_refused(names, decimals):
    generator, doubted = np.random.default_rng(decimals), 0
    data = pd.DataFrame(itertools.product(range(4), names), columns=["B", "V"])
    for _ in range(25):
        data["y"] = generator.normal(np.tile(np.linspace(15, 19, len(names)), 4), 0.6).round(decimals)
        doubted += any("totals" in note for note in es.anova("y ~ V", read(data.to_csv(index=False)), blocks="B").notes)
    assert doubted <= 1


@pytest.mark.parametrize("remark", ["average", "total loss", "re-count"])
def test_a_remark_among_other_remarks_makes_no_plot_a_summary(remark):
    oats = es.load_example("oats")
    for plot in range(0, 72, 3):
        stand = np.resize(["good", "poor", "lodged", "thin", "good"], 72).astype(object)
        stand[plot] = remark
        assert len(read(oats.assign(stand=stand).to_csv(index=False))) == 72


def test_a_last_row_of_zeros_in_sparse_counts_is_no_mean():
    counts = np.random.default_rng(0).choice([0, 9], (40, 12), p=[0.96, 0.04])
    counts[-1] = 0
    assert len(read(pd.DataFrame(counts, index=[f"site {at}" for at in range(40)]).add_prefix("s").to_csv())) == 40


def test_a_level_that_the_user_lists_is_analysed_with_a_warning():
    text = trial_with("Mix", "sum").to_csv(index=False)
    with pytest.raises(es.DataError, match="If it is a real level, list .* with order="):
        read(text)
    data = read(text, order={"V": ["Ada", "Bea", "Cox", "Dan", "Zoe", "Mix"]})
    with pytest.warns(es.AnalysisWarning, match="by chance, the analysis stands"):
        assert len(es.anova("y ~ V", data, blocks="B").means("V")) == 6


@pytest.mark.parametrize(("label", "statistic"), [("Mean", "mean"), ("Kokku", "sum"), ("Gwyriad", "std")])
def test_summaries_of_blocks_within_sites_are_found_after_sorting(label, statistic):
    data = trial_with(label, statistic).assign(Site=lambda d: np.where(d.B > 2, "X", "Y"), B=lambda d: d.B % 2)
    with pytest.raises(es.DataError, match=f"totals or means \\('{label}'"):
        es.anova("y ~ V", data.sort_values(["Site", "B", "V"]), blocks="Site.B")


def test_a_coefficient_of_variation_may_be_a_share():
    with pytest.raises(es.DataError, match="coefficient of variation"):
        read(WIDE + "CV,0.360,0.196,0.196\n")


def test_rounded_means_under_an_unknown_word_are_doubted():
    text = "trt,R1,R2,R3,R4\nA,5.1,5.3,4.9,5.6\nB,4.6,4.4,4.9,4.7\nC,6.0,6.3,5.8,6.1\nD,5.5,5.2,5.6,5.9\n"
    with pytest.warns(es.AnalysisWarning, match="totals or means \\('Cymedr'"):
        es.anova("y ~ trt", read(text + "E,5.0,5.2,5.5,5.1\nCymedr,5.2,5.3,5.3,5.5\n", **STACK), blocks="rep")


def test_a_mean_of_some_rows_is_doubted_for_its_name():
    with pytest.warns(es.AnalysisWarning, match="trt is 'Mean of checks' in rows 12, 13 and 14"):
        es.anova("y ~ trt", read(WIDE + "Mean of checks,3.5,5.5,6.5\n", **STACK), blocks="rep")


@pytest.mark.parametrize("variety", ["Std", "cv. Apollo", "n"])
@pytest.mark.parametrize("by", [None, ["V", "B"], ["B", "V"]])
def test_a_variety_with_the_name_of_a_statistic_hides_no_total(variety, by):
    data = trial_with("Total", "sum").replace({"Bea": variety})
    with pytest.raises(es.DataError, match="totals or means \\('Total'"):
        es.anova("y ~ V", data.sort_values(by) if by else data, blocks="B")


def test_totals_of_yields_that_were_rounded_for_showing_are_found():
    for seed in range(10):
        exact = pd.DataFrame(np.random.default_rng(seed).normal(6000, 600, (12, 4)), list("ABCDEFGHIJKL"))
        exact.loc["Kokku"] = exact.sum()
        with pytest.raises(es.DataError, match="totals or means"):
            read(exact.round().add_prefix("R").to_csv())


def test_a_control_with_the_top_score_is_no_count_of_the_others():
    scores = [[5, 2.5, 1.5, 3, 2, 3.5], [5, 3, 1, 2.5, 2, 3], [5, 2, 1.5, 3.5, 2.5, 3], [5, 2.5, 2, 3, 1.5, 4]]
    wide = pd.DataFrame(scores, ["R1", "R2", "R3", "R4"], ["Untreated", *"ABCDE"]).T.rename_axis("trt")
    assert es.anova("y ~ trt", read(wide.to_csv(), **STACK), blocks="rep").notes == ()


@pytest.mark.parametrize(("label", "statistic"), [("Ukupno", "sum"), ("Prosjek", "mean"), ("{} Count", "count")])
def test_a_summary_below_each_treatment_is_found_with_no_other_labels(label, statistic):
    values = np.random.default_rng(0).normal(20, 3, (6, 5)).round(0 if statistic == "count" else 2)
    rows = []
    for name, group in zip("ABCDEF", values, strict=True):
        rows += [*((name, y) for y in group), (label.format(name), round(pd.Series(group).agg(statistic), 2))]
    rows += [("Grand Count", 30)] * (statistic == "count")
    with pytest.raises(es.DataError, match="totals or means"):
        es.anova("y ~ V", pd.DataFrame(rows, columns=["V", "y"]))


@pytest.mark.parametrize("footer", ["Check average,3.5,5.5,6.5", "Moyenne témoins,3.5,5.5,6.5", "LSD 5%,0.6,0.7,0.5"])
def test_a_footer_whose_arithmetic_is_unknown_is_doubted_for_its_name(footer):
    with pytest.warns(es.AnalysisWarning, match="totals, means or another summary"):
        es.anova("y ~ trt", read(WIDE + footer, **STACK), blocks="rep")


def test_a_remark_makes_no_summary_of_a_plot_in_a_one_way_layout():
    data = pd.DataFrame({"trt": np.repeat(list("ABCD"), 4), "y": np.random.default_rng(0).poisson(12, 16)})
    for plot in range(16):
        stand = np.resize(["good", "poor", "thin"], 16).astype(object)
        stand[plot] = "total loss"
        assert len(read(data.assign(stand=stand).to_csv(index=False))) == 16


def test_a_large_table_may_end_with_a_label_that_its_start_lacks():
    data = pd.DataFrame(itertools.product(["north", "south", "west"], "ABCDE", range(300)), columns=["site", "V", "r"])
    data["y"] = np.random.default_rng(0).normal(size=len(data)).round(2)
    assert len(read(data.to_csv(index=False))) == 4500


@pytest.mark.parametrize("footer", ["N,5,5,5", "Average,5,6.3,7.5\nHigh,7,8,9.5\nLow,3,5,6"])
def test_short_footers_under_a_wide_table_are_found(footer):
    assert "totals or means" in said(lambda: es.anova("y ~ trt", read(f"{WIDE}E,6,6,7.2\n{footer}", **STACK)))
