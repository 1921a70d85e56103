"""Named designs, traps, leaving out a unit and saving a figure, in a real browser. Run with: pytest -m browser"""

import docx
import numpy as np
import pytest
from app_user import line_of
from named_designs import mean_square, trials

from errorstrata.app.designs import DESIGNS

pytestmark = pytest.mark.browser

TRIALS = trials()


def bring(user, data, tmp_path, design):
    data.to_csv(tmp_path / "trial.csv", index=False)
    user.give(tmp_path / "trial.csv")
    user.click("Next")
    user.click(design)


def describe(user, name, tmp_path, data=None):
    trial, design = TRIALS[name], DESIGNS[name]
    bring(user, trial.data if data is None else data, tmp_path, design.title)
    for key, columns in trial.parts.items():
        if isinstance(columns, str):
            user.choose(design.parts[key].text, columns)
        for column in [] if isinstance(columns, str) else columns:
            user.click(column, near=design.parts[key].text)
    user.mark(y="Response")
    for question, reply in trial.answers.items():
        user.click(reply, near=question)


def f_of(user, term):
    return float(line_of(user, term, "F"))


@pytest.mark.parametrize("name", TRIALS)
def test_a_design_leads_to_the_right_f(user, tmp_path, name):
    describe(user, name, tmp_path)
    assert "Is this your trial?" in user.text("#skeleton") and TRIALS[name].term in user.text(".sketch")
    user.click("Next")
    assert f_of(user, TRIALS[name].term) == pytest.approx(TRIALS[name].F, abs=0.006, rel=1e-3)


def test_a_file_sorted_by_treatment_does_not_lose_its_blocks(user, tmp_path):
    bring(user, TRIALS["blocks"].data.sort_values("V"), tmp_path, "Something else")
    user.mark(Rep="Groups the units", V="Treatment", y="Response")
    user.click("No, each V had a Rep")
    assert "drops out of the analysis" in user.text("#questions")
    user.click("No, a Rep held several")
    assert "Change your answer above" in user.text("#questions") and user.value("Block structure") == ""
    user.click("Yes, it is one and the same")
    user.click("No, each row")
    user.click("Next")
    assert f_of(user, "V") == pytest.approx(TRIALS["blocks"].F, abs=0.006)


def test_there_is_no_result_until_the_conclusions_are_for_these_sites_or_for_others(user, tmp_path):
    data = TRIALS["series"].data
    bring(user, data, tmp_path, "Something else")
    user.mark(Site="Treatment", Rep="Groups the units", V="Treatment", y="Response")
    user.click("No, each Site had")
    user.click("No, each row")
    user.click("3 Results")
    assert "A question is still open" in user.text("#report")
    within = mean_square(data, ["Site Rep"], "V") / mean_square(data, ["Site Rep", "Site V"], None)
    for reply, expected in [("Only for these", within), ("For others too", TRIALS["series"].F)]:
        user.click("2 What was done")
        user.click(reply)
        user.click("3 Results")
        assert f_of(user, "V") == pytest.approx(expected, abs=0.006)


def test_a_flagged_unit_is_left_out_listed_and_put_back(user, tmp_path):
    data = TRIALS["blocks"].data.copy()
    data.loc[7, "y"] += 30
    describe(user, "blocks", tmp_path, data)
    user.click("Next")
    before, rest = f_of(user, "V"), data.drop(index=7)
    user.click("Leave out Rep 2, V 3")
    assert "left out on request where Rep is 2 and V is 3 (1 row)" in user.text("#report")
    exact = mean_square(rest, ["Rep"], "V") / mean_square(rest, ["Rep", "V"], None)
    assert f_of(user, "V") == pytest.approx(exact, abs=0.006)
    user.click("Put back")
    assert f_of(user, "V") == before


def test_a_long_export_is_spread_and_its_rows_are_chosen(user, tmp_path):
    data = TRIALS["series"].data.assign(height=np.arange(60) + 0.5)
    data.melt(["Site", "Rep", "V"], var_name="trait").to_csv(tmp_path / "long.csv", index=False)
    user.give(tmp_path / "long.csv")
    user.click("All the traits are in one column")
    user.choose("The column that names the trait", "trait")
    user.choose("The column of values", "value")
    user.click("Give each trait a column")
    assert "60 rows and 5 columns" in user.text()
    user.click("Only some of the rows")
    user.click("2", near="Keep where Site")
    assert "12 rows and 5 columns" in user.text()


def test_a_contrast_power_and_a_table_for_a_paper_have_controls(user):
    user.click("Oats")
    user.click("3 Results")
    user.click("Your own contrast of variety")
    user.type("Its name", "Victory less Marvellous")
    user.type("Victory", "1", near="Weights that add up")
    user.type("Marvellous", "-1", near="Weights that add up")
    user.click("Add to the report", near="contrast of variety")
    # Yates (1935): the means are 97.625 and 109.792, and the s.e.d. is 7.079.
    assert "Victory less Marvellous\t-12.17\t7.08" in user.text("#report")
    user.click("Power for variety")
    user.type("Victory", "20", near="true effects")
    user.click("Add to the report", near="Power for variety")
    # The non-centrality is 24 * 266.7 / 601.3 = 10.64 on 2 and 10 df.
    assert "variety\t2\t10\t0.70" in user.text("#report")
    user.click("A table for a paper")
    user.click("Make the table")
    user.type("Caption", "Oats at Rothamsted.")
    user.choose("Letters", "none", near="A table for a paper")
    paper = docx.Document(user.save("The table in Word", "oats-table.docx"))
    cells = [cell.text.strip() for row in paper.tables[0].rows for cell in row.cells]
    assert any("Oats at Rothamsted." in paragraph.text for paragraph in paper.paragraphs)
    assert len(paper.tables) == 1 and "123.4" in cells


def test_a_figure_is_saved_with_its_own_titles(user):
    user.click("Oats")
    user.click("4 Take it away")
    user.type("Title", "Oats <1931> $x$", near="by nitrogen.")
    user.type("Vertical axis", "Yield (quarter pounds)", near="by nitrogen.")
    picture = user.save("SVG", "oats-means-nitrogen.svg", near="by nitrogen.").read_text("utf-8")
    assert "Oats &lt;1931&gt; $x$" in picture and "Yield (quarter pounds)" in picture
    assert user.save("PDF", "oats-means-nitrogen.pdf", near="by nitrogen.").read_bytes().startswith(b"%PDF")
    assert user.save("PNG", "oats-means-nitrogen.png", near="by nitrogen.").read_bytes().startswith(b"\x89PNG")


def test_a_response_has_its_own_scale_which_goes_with_its_mark(user, tmp_path):
    data = TRIALS["blocks"].data.eval("y = y + 100").eval("z = y * y")
    describe(user, "blocks", tmp_path, data)
    user.mark(z="Response")
    user.click("Next")
    user.choose("Response", "log(y)")
    user.choose("Further response z", "sqrt(z)")
    assert "Analysis of log(y) and sqrt(z)" in user.text("#report")
    user.click("2 What was done")
    user.mark(y="Not used")
    assert user.value("Response") == "z"


def test_another_design_does_not_inherit_the_method_of_the_last(user, tmp_path):
    describe(user, "blocks", tmp_path)
    user.click("Next")
    user.click("reml")
    user.click("2 What was done")
    user.click("Latin square")
    user.click("3 Results")
    assert user.find("input", "anova").is_selected()
