"""A report can be handed on: its findings, its methods and its headings."""

import json
import re
from pathlib import Path

import pytest
from click.testing import CliRunner

import errorstrata as es
from errorstrata.cli import main

SPECS = [path for path in sorted((Path(__file__).parents[2] / "specs").glob("*.toml")) if path.stem != "deep"]


def written(fit, tmp_path):
    return es.write_report(fit, tmp_path / "report.md").read_text("utf-8")


@pytest.mark.parametrize("spec", SPECS, ids=lambda path: path.stem)
def test_no_report_shows_keys_or_python(spec, tmp_path):
    result = CliRunner().invoke(main, ["run", str(spec), "-o", str(tmp_path / "report.md")])
    assert result.exit_code == 0, result.output
    text = (tmp_path / "report.md").read_text("utf-8")
    own_names = r"\w+_position|plot_number|field_row|field_col|\w+\.csv"
    assert not re.findall(
        r"NaN|\bnan\b|`|\w=['\[\"]|\b[a-z]+_[a-z]+\b|\b(?:anova|reml|glmm)\(", re.sub(own_names, "", text)
    )


def test_the_findings_of_the_oats(oats, tmp_path):
    # Yates (1935): F is 37.69 for nitrogen, whose means run from 79.39 to 123.39.
    text = written(es.anova("yield ~ variety*nitrogen", oats, blocks="block/variety"), tmp_path)
    assert "nitrogen (F = 37.69 on 3 and 45 df, p \\< 0.001) was significant" in text
    assert "no clear evidence of an effect of variety (p = 0.272) or the variety × nitrogen interaction" in text
    assert re.search(r"ranged from 79.39 \(nitrogen 0\S*\) to 123.4 \(nitrogen 0.6\S*\)", text)
    assert "72 observations, grouped by block (6) and block × variety (18)" in text
    assert "normality (Shapiro-Wilk)" in text and "Sum of squares" in text


def test_main_effects_are_not_summarized_across_a_significant_interaction(oats, tmp_path):
    oats.loc[(oats.variety == "Victory") & (oats.nitrogen == oats.nitrogen.max()), "yield"] += 200
    findings = written(es.anova("yield ~ variety*nitrogen", oats, blocks="block/variety"), tmp_path).split("\n\n")[2]
    assert "depend on each other" in findings and findings.count("ranged from") == 1 and "Victory, nitrogen" in findings


def test_the_users_names_are_not_taken_for_keys_and_lose_their_backticks(oats, tmp_path):
    oats = oats.rename(columns={"variety": "cv", "yield": "grain (kg)"})
    oats["aspect"] = oats.nitrogen.rank(method="dense").map({1: "se", 2: "ms", 3: "ss", 4: "sd"})
    text = written(es.anova("log(`grain (kg)`) ~ cv*aspect", oats, blocks="block/cv"), tmp_path)
    assert "| cv | ms | sd | se | ss |" in text and "`" not in text and "log(grain (kg))" in text


def test_several_traits_share_one_report(oats, tmp_path):
    oats["straw"] = oats["yield"][::-1].to_numpy()
    fits = [es.anova(f"{name} ~ variety*nitrogen", oats, blocks="block/variety") for name in ("yield", "straw")]
    text = written(fits, tmp_path)
    assert text.count("The data were analysed") == 1 and "For yield," in text and "For straw," in text
    oats.to_csv(tmp_path / "oats.csv", index=False)
    words = ["anova", str(tmp_path / "oats.csv"), "yield ~ variety*nitrogen", "-b", "block/variety"]
    found = json.loads(CliRunner().invoke(main, [*words, "--more-responses", "straw", "--format", "json"]).stdout)
    assert found["more_responses"]["straw"]["table"][1]["ss"] == pytest.approx(found["table"][1]["ss"])
    assert found["table"][1]["F"] == pytest.approx(1.485, abs=1e-3)


def test_letters_are_sorted_within_each_level(oats):
    fit = es.anova("yield ~ variety*nitrogen", oats, blocks="block/variety")
    plain, ranked = (fit.letters("variety", by="nitrogen", sort=sort) for sort in (None, "descending"))
    expected = plain.sort_values(["nitrogen", "mean"], ascending=[True, False], ignore_index=True)
    assert ranked.equals(expected) and not ranked.equals(plain)


def test_a_nested_term_is_not_called_an_interaction(oats, tmp_path):
    oats["fed"] = oats.nitrogen > 0
    text = written(es.anova("yield ~ fed/(nitrogen*variety)", oats, blocks="block/variety"), tmp_path)
    findings = text.split("\n\n")[2]
    assert "nitrogen within fed (F = " in findings and "the nitrogen × variety interaction within fed" in findings
    assert "depend on each other" not in findings and "fixed terms were fed, nitrogen within fed" in text


def test_a_factor_whose_effects_cancel_is_said_to_have_none_only_on_average(oats, tmp_path):
    oats["yield"] += 300 * (oats.variety == "Victory") * (oats.nitrogen - oats.nitrogen.mean())
    text = written(es.anova("yield ~ variety*nitrogen", oats, blocks="block/variety"), tmp_path)
    assert "no clear evidence of an effect of variety on average (p = 0.272)" in text


def test_the_findings_do_not_select_among_sites(oats, tmp_path):
    oats["site"] = oats.block.rank(method="dense") % 3
    oats["yield"] += 100 * oats.site
    fit = es.reml("yield ~ site*nitrogen", oats, blocks="site.block", random="site")
    assert "highest predictions" not in written(fit, tmp_path)


def test_the_methods_claim_no_f_test_without_a_fixed_term(oats, tmp_path):
    text = written(es.reml("yield ~ nitrogen", oats, blocks="block", random="nitrogen"), tmp_path)
    assert "highest predictions" in text and "F tests are" not in text
