"""The table for a manuscript: its numbers, its words, and the ways to ask for it."""

import json
import re
import shlex
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest
from click.testing import CliRunner
from pytest import approx
from scipy import stats

import errorstrata as es
from errorstrata.api.results import record_of
from errorstrata.cli import main

TOP = Path(__file__).parents[2]
BLOCKS = "block/variety/nitrogen"
CELLS = "variety × nitrogen (n = 6)"


@pytest.fixture(autouse=True)
def in_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def stored(table):
    return json.loads(es.write_report(table, "table.json").read_text("utf-8"))["manuscript"]


def cells(table):
    """Heading -> label -> a cell for each response."""
    found = {}
    for row in stored(table)["table"]:
        heading, label, *values = row.values()
        found.setdefault(heading, {})[label] = values
    return found


def footnotes(table):
    return [row["text"] for row in stored(table)["text"][1:]]


def run(arguments, status=0):
    result = CliRunner().invoke(main, shlex.split(arguments), catch_exceptions=False)
    assert result.exit_code == status, result.output
    return result


def test_the_oats_have_yates_figures_by_either_method(oats, oats_fit):
    mixed = es.reml("yield ~ variety*nitrogen", oats, blocks=BLOCKS)
    found = cells(es.manuscript_table({"anova": oats_fit, "reml": mixed}))
    assert all(first == second for rows in found.values() for first, second in rows.values())
    found = {heading: {label: values[0] for label, values in rows.items()} for heading, rows in found.items()}
    # Yates's mean squares are 601.33 on 10 df between whole plots, and 177.08 on 45 df within them.
    assert found["variety (n = 24)"] == {
        "Golden Rain": "104.5 a",
        "Marvellous": "109.8 a",
        "Victory": "97.6 a",
        "s.e.d.": f"{np.sqrt(2 * 601.33 / 24):.2f} (10)",
    }
    assert list(found[CELLS].items())[-2:] == [
        ("s.e.d., at the same variety", f"{np.sqrt(2 * 177.08 / 6):.2f} (45)"),
        ("s.e.d., any other two means", "9.72 (30.2)"),
    ]
    assert list(found["F (df)"].values()) == ["1.49 (2, 10)", "37.69 (3, 45)", "0.30 (6, 45)"]
    assert found["p"] == {"variety": "0.272", "nitrogen": "<0.001", "variety × nitrogen": "0.932"}


def test_the_lsd_follows_alpha_and_is_said_to_be_unadjusted(oats_fit):
    table = es.manuscript_table(oats_fit, "nitrogen", error="lsd", alpha=0.01, adjust="tukey")
    lsd = stats.t.isf(0.005, 45) * np.sqrt(2 * 177.083 / 18)
    assert cells(table)["nitrogen (n = 18)"]["l.s.d. (1%)"] == [f"{lsd:.2f} (45)"]
    assert "at the 1% level, by Tukey's test" in footnotes(table)[0] and "not adjusted" in footnotes(table)[0]


def test_letters_within_a_factor_put_it_first(oats, oats_fit):
    table = es.manuscript_table(oats_fit, by="nitrogen")
    rows = cells(table)["nitrogen × variety (n = 6)"]
    # No two varieties at one dose differ by their l.s.d., 19.8.
    means = oats.groupby(["nitrogen", "variety"])["yield"].mean()
    assert [values[0] for values in rows.values()][:12] == [f"{mean + 1e-9:.1f} a" for mean in means]
    assert list(rows)[:2] == ["0, Golden Rain", "0, Marvellous"]
    assert "For nitrogen × variety, letters compare only means at the same nitrogen." in footnotes(table)[0]
    assert cells(table)["nitrogen (n = 18)"]["0"] == ["79.4 d"]


def test_limits_are_those_of_a_t_interval():
    cabbages = es.load_example("cabbages")
    groups = cabbages.groupby("Cult").VitC
    half = stats.t.isf(0.025, 58) * np.sqrt(groups.var().mean() / 30)
    table = es.manuscript_table(es.anova("VitC ~ Cult", cabbages), error="limits", letters=False, decimals=2)
    expected = {level: [f"{mean:.2f} ({mean - half:.2f}, {mean + half:.2f})"] for level, mean in groups.mean().items()}
    assert cells(table)["Cult (n = 30)"] == expected


def test_a_covariate_gives_adjusted_means_and_an_untestable_term_a_dash(sp2):
    table = es.manuscript_table(sp2, ["Whole", "Sub"], decimals=2)
    found = cells(table)
    # Federer and Meredith's adjusted means. Their whole plots have no residual.
    assert [found["Whole (n = 12)"][level] for level in ("W1", "W2")] == [["8.00"], ["6.00"]]
    assert [found["Sub (n = 6)"][f"S{k}"][0][:4] for k in (1, 2, 3)] == ["6.00", "7.43", "4.43"]
    assert found["p"]["Whole"] == ["–"] and "Covariates" not in found["p"]
    words = " ".join(footnotes(table))
    assert all(part in words for part in ["adjusted for Z", "A dash", "without a letter", "averages over pairs"])


def test_each_response_keeps_its_own_lost_plots_and_levels(oats, oats_fit):
    one = oats["yield"].mask((oats.block == "II") & (oats.variety == "Victory") & (oats.nitrogen == 0.6))
    oats = oats.assign(one=one, some=oats["yield"].mask(oats.variety == "Golden Rain"))
    fits = [es.anova(f"{name} ~ variety*nitrogen", oats, blocks=BLOCKS) for name in ("some", "one")]
    table = es.manuscript_table([*fits, oats_fit], "variety", letters=False, decimals=1)
    rows = cells(table)["variety (n = 23 to 24)"]
    # Genstat estimates the lost plot as 113.0.
    victory = (one[oats.variety == "Victory"].sum() + 113.0) / 24
    assert list(rows) == ["Golden Rain", "Marvellous", "Victory", "s.e.d."]
    assert rows["Golden Rain"] == ["–", "104.5", "104.5"] and rows["Victory"] == ["97.6", f"{victory:.1f}", "97.6"]
    assert "some: 24 missing values were left out." in footnotes(table)
    assert any(note.startswith("one: One missing value was estimated") for note in footnotes(table))
    assert [note.partition(":")[0] for note in table.notes] == ["some", "one"]


def test_kinds_of_sed_share_a_row_only_if_they_agree_for_every_response(oats, oats_fit):
    strips = es.anova("yield ~ nitrogen*variety", oats, blocks="block/(variety*nitrogen)")
    found = cells(es.manuscript_table({"split": oats_fit, "strips": strips}, "variety.nitrogen", decimals=1))
    errors = {label: values for label, values in found[CELLS].items() if label.startswith("s.e.d.")}
    assert [label[8:] for label in errors] == ["at the same variety", "at the same nitrogen", "any other two means"]
    assert [values[0] for values in errors.values()] == ["7.68 (45)", "9.72 (30.2)", "9.72 (30.2)"]
    assert len({values[1] for values in errors.values()}) == 3
    assert list(found["p"]) == ["variety", "nitrogen", "variety × nitrogen"]


def test_a_term_tested_in_two_strata_has_a_row_for_each():
    pairs = [(a, b) for a in range(4) for b in range(a)]
    data = pd.DataFrame([(block, t) for block, pair in enumerate(pairs) for t in pair], columns=["Block", "T"])
    fit = es.anova("y ~ T", data.assign(y=np.random.default_rng(0).normal(size=12)), blocks="Block")
    rows = cells(es.manuscript_table(fit))["F (df)"]
    assert {label: values[0][-6:] for label, values in rows.items()} == {
        "T, Block stratum": "(3, 2)",
        "T, Units stratum": "(3, 3)",
    }


def test_factors_may_have_awkward_names(oats):
    oats = oats.rename(columns={"variety": "p", "nitrogen": "n", "block": "p.n", "yield": "Treatment"})
    found = cells(es.manuscript_table(es.anova("Treatment ~ `p`*`n` + `p.n`", oats), by="p"))
    assert found["p × n (n = 6)"]["Victory, 0"][0].startswith("71.5")
    assert list(found["p.n (n = 12)"])[0] == "I"


@pytest.mark.parametrize("unit", [1e-6, 1e-3, 1, 1e5])
def test_rounding_keeps_every_mean_within_a_tenth_of_its_sed(oats, unit):
    fit = es.anova("y ~ variety*nitrogen", oats.assign(y=oats["yield"] * unit), blocks=BLOCKS)
    shown = [float(cell.split()[0]) for (cell,) in cells(es.manuscript_table(fit))["nitrogen (n = 18)"].values()]
    assert shown[:4] == approx((oats.groupby("nitrogen")["yield"].mean() * unit).tolist(), abs=0.44 * unit)
    assert shown[4] == approx(4.436 * unit, rel=0.02)


class LogFit(es.Fit):
    """A fit of a logarithm that carries its means back by hand."""

    def letters(self, term, *, scale=None, **options):
        table = es.Fit(record_of(self)).letters(term, **options)
        if scale == "response":
            table[["mean", "lower", "upper"]] = np.exp(table[["mean", "lower", "upper"]])
        return table


def test_only_a_back_transformed_column_has_limits_in_place_of_its_sed(oats, oats_fit):
    logged = LogFit(record_of(es.anova("log(yield) ~ variety*nitrogen", oats, blocks=BLOCKS)))
    table = es.manuscript_table([oats_fit, logged], "nitrogen", scale="response")
    rows = cells(table)["nitrogen (n = 18)"]
    # R's emmeans gives 77.26, from 66.04 to 90.39.
    assert rows["0"] == ["79.4 d", "77 c (66, 90)"] and rows["s.e.d."] == ["4.44 (45)", ""]
    assert footnotes(table)[-1].startswith("log(yield), back-transformed: Means are back-transformed")
    assert "estimate medians" in footnotes(table)[-1] and "has no meaning" in footnotes(table)[-1]
    assert "All figures are on the scale of log(yield)." in footnotes(es.manuscript_table({"Yield": logged}))[1]


def test_a_fit_with_a_family_is_on_the_response_scale_unless_told(oats):
    fit = LogFit(record_of(es.anova("y ~ variety*nitrogen", oats.assign(y=np.log(oats["yield"])), blocks=BLOCKS)))
    record_of(fit).origin.call["family"] = "poisson"
    table = es.manuscript_table(fit, "nitrogen")
    rows = cells(table)["nitrogen (n = 18)"]
    assert rows["0"] == ["77 c (66, 90)"] and "s.e.d." not in rows
    assert "from the link scale" in footnotes(table)[1] and "medians" not in footnotes(table)[1]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"terms": "nitrogn"}, "Did you mean 'nitrogen'"),
        ({"terms": []}, "no means to give"),
        ({"terms": "nitrogen", "by": "variety"}, "Add their interaction"),
        ({"error": "se"}, "error cannot be 'se'"),
        ({"adjust": "dunnett"}, "adjust cannot be"),
        ({"adjust": "tukey", "letters": False}, "only on the letters"),
        ({"letters": "no"}, "True or False"),
        ({"decimals": [1, 2]}, "for each response"),
        ({"decimals": -1}, "decimals cannot be"),
        ({"fits": []}, "at least one fit"),
        ({"fits": pd.DataFrame()}, "not DataFrame"),
    ],
)
def test_bad_options_are_refused(oats_fit, options, message):
    with pytest.raises(es.InputError, match=message):
        es.manuscript_table(**{"fits": oats_fit, **options})


def test_fits_that_cannot_stand_together_are_refused(oats, oats_fit):
    with pytest.raises(es.InputError, match="Two columns would be headed 'yield'"):
        es.manuscript_table([oats_fit, oats_fit])
    with pytest.raises(es.InputError, match="In the column b: There is no fixed treatment factor 'nitrogen'"):
        es.manuscript_table({"a": oats_fit, "b": es.anova("yield ~ variety", oats)}, "nitrogen")


def test_levels_that_print_alike_are_refused_and_not_merged(oats):
    fit = es.anova("yield ~ v", oats.assign(v=pd.Series([1, "1", "a"]).repeat(24).to_numpy()))
    with pytest.raises(es.DataError, match="print alike"):
        es.manuscript_table(fit)


def test_by_default_a_factor_with_one_level_has_no_means_and_tests_follow_the_model():
    fit = es.anova("yield ~ site + N*P*K", es.load_example("npk").assign(site="a"), blocks="block")
    found = cells(es.manuscript_table(fit))
    assert [heading.partition(" (")[0] for heading in found] == ["N", "P", "K", "N × P", "N × K", "P × K", "F", "p"]
    assert list(found["p"]) == ["N", "P", "K", "N × P", "N × K", "P × K", "N × P × K"]


def test_a_workbook_has_the_table_its_footnotes_and_the_unrounded_numbers(oats, oats_fit):
    book = openpyxl.load_workbook(es.write_report(es.manuscript_table({"=1+1": oats_fit}, "nitrogen"), "t.xlsx"))
    assert [cell.value for cell in book["manuscript table"]["C"][:2]] == ["=1+1", "79.4 d"]
    assert [cell.value for cell in book["manuscript means"]["D"][1:]] == approx(
        oats.groupby("nitrogen")["yield"].mean().tolist()
    )
    assert "share a letter" in book["manuscript text"]["B3"].value
    assert not any(cell.data_type == "f" for sheet in book for row in sheet.iter_rows() for cell in row)


def test_the_table_never_replaces_the_data_of_any_fit(oats, oats_fit):
    oats.to_excel("oats.xlsx", index=False)
    table = es.manuscript_table({"a": oats_fit, "b": es.anova("yield ~ variety*nitrogen", es.read_table("oats.xlsx"))})
    with pytest.raises(es.InputError, match="is the input"):
        es.write_report(table, "oats.xlsx")


def test_the_command_and_a_spec_give_pythons_table(oats):
    oats = oats.assign(**{"straw, t": oats["yield"][::-1].to_numpy(), "grain 1": oats["yield"]})
    oats.to_csv("oats.csv", index=False)
    responses = ["`straw, t`", "`grain 1`", "log(yield)"]
    fits = [es.reml(f"{y} ~ variety*nitrogen", oats, blocks=BLOCKS, df_method="satterthwaite") for y in responses]
    options = {
        "error": "lsd",
        "by": "variety",
        "adjust": "holm",
        "alpha": 0.1,
        "decimals": [0, 1, 2],
        "caption": "Oats",
    }
    table = es.manuscript_table(dict(zip("ABC", fits, strict=True)), "variety.nitrogen", **options)
    command = run(
        f"table oats.csv variety*nitrogen -b {BLOCKS} -r 'straw, t' -r 'grain*,log(yield)' --method reml "
        "--df-method satterthwaite --heading A --heading B --heading C --means variety.nitrogen --error lsd "
        "--by variety --adjust holm --alpha 0.1 --decimals 0,1,2 --caption Oats"
    )
    assert command.stdout == f"{table}\n"
    options |= {"responses": ["straw, t", "grain*", "log(yield)"], "headings": list("ABC"), "terms": "variety.nitrogen"}
    model = {"format": 1, "data": "oats.csv", "formula": "yield ~ variety*nitrogen", "blocks": BLOCKS}
    model |= {"method": "reml", "df_method": "satterthwaite"}
    first, second = ("".join(f"{key} = {json.dumps(v)}\n" for key, v in part.items()) for part in (model, options))
    Path("spec.toml").write_text(f"{first}[[manuscript]]\n{second}[[manuscript]]\nletters = false\n")
    found = json.loads(run("run spec.toml --format json").stdout)["manuscript"]
    assert found["table"] == stored(table)["table"] and found["table#2"][0]["yield"] == "104.5"


def test_a_warning_is_given_once_under_its_responses_name(oats):
    oats.assign(some=oats["yield"].mask(oats.block == "I")).to_csv("oats.csv", index=False)
    text = run(f"table oats.csv variety*nitrogen -b {BLOCKS} -r yield,some").stdout
    assert re.findall(r"- (.*)There are no data at all", text) == ["some: "]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("variety", "needs a response"),
        ("'yield ~ variety' -r yield", "treatments alone"),
        ("variety -r yeild", "In the column yeild: There is no column"),
        ("variety -r yield --ar1 nitrogen", "Add --method reml"),
        ("variety -r yield --heading a --heading b", "heading for each response"),
        ("variety -r yield --decimals two", "whole numbers"),
        ("variety -r yield --format text -o t.docx", "does not fit"),
    ],
)
def test_the_command_refuses_what_it_cannot_use(arguments, message):
    assert message in run(f"table example:oats {arguments}", status=2).stderr


def test_the_tutorial_ends_with_the_table_that_its_code_writes():
    data, blocks = es.read_table(TOP / "docs" / "wheat.csv"), "Block/Water/Nitrogen"
    fit = es.anova("Yield ~ Water*Nitrogen", data, blocks=blocks, covariates="Plants")
    plants = es.anova("Plants ~ Water*Nitrogen", data, blocks=blocks)
    written = es.write_report(es.manuscript_table([fit, plants], by="Water", adjust="tukey"), "table.md")
    ours, shown = (path.read_text("utf-8").partition("| Treatment")[2] for path in (written, TOP / "docs/tutorial.md"))
    assert ours.replace("\\<", "<").split() == shown.split() != []
