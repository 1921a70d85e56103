"""The page in a real browser, used by its labels. Run with: pytest -m browser"""

import json

import numpy as np
import pandas as pd
import pytest
from app_user import User, line_of
from click.testing import CliRunner

import errorstrata as es
from errorstrata.cli import main

pytestmark = pytest.mark.browser

MARKUP = "<img src=x onerror=alert(1)>"
UNLABELLED = """
return [...document.querySelectorAll("input, select, textarea, button, a, img")]
  .filter((x) => !(x.ariaLabel || x.alt || x.labels?.[0]?.textContent || (x.matches("a, button") && x.textContent)))
  .map((x) => x.outerHTML);
"""


def test_a_semicolon_split_plot_goes_through_the_questions_to_the_right_f_and_a_spec(user, semicolon_file, address):
    user.give(semicolon_file)
    assert "36 rows and 5 columns, separated by semicolons" in user.text() and "13.27" in user.text()
    user.click("Next")
    user.click("Something else")
    user.mark(Block="Groups the units", Whole="Treatment", Sub="Treatment", Z="Covariate", Y="Response")
    assert "Z is constant within each combination" in user.text("#facts")
    user.click("Yes, it is one and the same")
    user.click("No, each row")
    assert user.value("Block structure") == ""
    user.click("3 Results")
    assert "block structure is not known yet" in user.text("#report")
    user.click("2 What was done")
    user.click("Whole", near="larger plots")
    assert (user.value("Treatments"), user.value("Block structure")) == ("Whole*Sub", "Block/Whole/Sub")
    assert "Block.Whole stratum\nWhole\t2\nResidual\t6" in user.text("#skeleton")
    user.click("Next")
    # R 4.2.2: aov(Y ~ Z + Whole*Sub + Error(Block/Whole)) gives 1.63988, 8.21247 and 0.45358.
    assert [line_of(user, term, "F") for term in ("Whole", "Sub", "Whole.Sub")] == ["1.64", "8.21", "0.45"]
    report = user.text("#report")

    user.click("Next")
    spec, shown = user.save("Save the spec", "trial.toml"), user.save("JSON", "trial-report.json")
    assert user.save("Save a copy", "trial.csv").read_bytes() == semicolon_file.read_bytes()
    table = es.run_spec(spec).table.set_index("source")
    assert table.loc[["Whole", "Sub", "Whole.Sub"], "F"].tolist() == pytest.approx(
        [1.63988, 8.21247, 0.45358], abs=1e-5
    )
    by_command = CliRunner().invoke(main, ["run", str(spec), "--format", "json"]).stdout
    assert json.loads(by_command) == json.loads(shown.read_text("utf-8"))

    later = User(user.driver, address, user.downloads)
    later.give(spec)
    assert "It was made for trial.csv" in later.text()
    later.give(semicolon_file)
    later.click("2 What was done")
    assert (later.value("Block structure"), later.value("Z ")) == ("Block/Whole/Sub", "covariate")
    later.click("3 Results")
    assert later.text("#report") == report


def test_a_bad_file_gets_its_cause_and_costs_no_choices(user, tmp_path):
    user.click("Oats")
    (tmp_path / "bad.csv").write_text("Block,A,y\n1,a,3\n1,b,4,5\n2,a,6\n2,b,7\n")
    user.give(tmp_path / "bad.csv")
    assert "bad.csv cannot be read" in user.text("#table") and "Line 3 has 4 cells" in user.text("#table")
    user.click("Undo")
    (tmp_path / "bad.toml").write_text("this is no spec")
    user.give(tmp_path / "bad.toml")
    assert "bad.toml is not a spec" in user.text("#failure")
    user.click("3 Results")
    assert line_of(user, "nitrogen", "F") == "37.69"


def test_markup_in_labels_column_names_and_file_names_stays_text(user, oats, tmp_path):
    file = tmp_path / "<img src=x>.csv"
    oats["variety"] = oats["variety"].replace("Victory", MARKUP)
    oats.rename(columns={"variety": '"><i>v', "block": "__proto__"}).to_csv(file, index=False)
    user.give(file)
    assert f"How {file.name} was read" in user.text() and MARKUP in user.text()
    user.click("Next")
    user.click("Something else")
    user.mark(**{"__proto__": "Groups the units", '"><i>v': "Treatment", "nitrogen": "Treatment", "yield": "Response"})
    user.click("Yes, it is one and the same")
    user.click("No, each row")
    user.click('"><i>v', near="larger plots")
    user.click("A measurement")
    user.click("Next")
    assert MARKUP in user.text("#report") and line_of(user, '"><i>v', "F") == "1.49"
    user.click("Next")
    assert file.name in user.text("#spec")
    assert user.driver.execute_script("return document.querySelectorAll('i, img:not([src^=data])').length") == 0


def test_pasted_wide_cells_are_stacked(user):
    wide = es.load_example("orthodont").pivot(index=["Subject", "Sex"], columns="age", values="distance")
    cells = wide.add_prefix("age").to_csv(sep="\t")
    user.driver.execute_script("arguments[0].value = arguments[1]", user.find("textarea", "Or paste"), cells)
    user.click("Use these cells")
    assert "27 rows and 6 columns, separated by tabs" in user.text()
    user.click("One measurement is spread")
    for column in ("age8", "age10", "age12", "age14"):
        user.click(column, near="stack")
    user.type("Names for the new", "age; distance")
    user.click("Next")
    user.click("Something else")
    user.mark(Subject="Groups the units", Sex="Treatment", age="Treatment", distance="Response")
    user.click("Yes, it is one and the same")
    user.click("Yes, the same unit at each age")
    user.click("Next")
    # R 4.2.2: aov(distance ~ Sex*age + Error(Subject)).
    assert [line_of(user, term, "F") for term in ("Sex", "age")] == ["9.29", "40.03"]


def test_a_dropped_file_is_read(user):
    user.driver.execute_script("""
        const dataTransfer = new DataTransfer();
        dataTransfer.items.add(new File(["A,y\\na,1\\na,2\\nb,4\\nb,6\\n"], "dropped.csv"));
        document.getElementById("drop").dispatchEvent(new DragEvent("drop", {dataTransfer, bubbles: true}));
    """)
    user.wait()
    assert "How dropped.csv was read" in user.text()


def test_the_sheet_and_the_decimal_mark_are_asked_for(user, oats, tmp_path):
    with pd.ExcelWriter(tmp_path / "book.xlsx") as book:
        oats.to_excel(book, sheet_name="All", index=False)
        oats.head(24).to_excel(book, sheet_name="Some", index=False)
    user.give(tmp_path / "book.xlsx")
    user.click("Read Some")
    assert "24 rows" in user.text() and user.value("Sheet") == "Some"
    (tmp_path / "marks.csv").write_text("A;y\na;1.234\na;2.345\nb;3.456\nb;4.567\n")
    user.give(tmp_path / "marks.csv")
    assert "reads two ways" in user.text()
    user.click("Read “,” as the decimal mark")
    assert "2345" in user.text("#table")


def test_a_mistake_gets_a_caret_and_the_skeleton_follows_its_correction(user):
    user.click("Oats")
    user.click("Next")
    diagram = user.driver.execute_script("return document.querySelector('#skeleton img').src")
    user.type("Block structure", "block/varety")
    assert user.text("#blocks-remark pre").splitlines() == ["    block/varety", "          ^^^^^^"]
    assert "stratum" not in user.text("#skeleton")
    user.type("Block structure", "block")
    assert "Residual\t55" in user.text("#skeleton")
    assert user.driver.execute_script("return document.querySelector('#skeleton img').src") != diagram
    user.click("Follow my answers")
    assert user.value("Block structure") == "block/variety"


def test_a_new_treatment_opens_the_questions_again(user, semicolon_file):
    user.give(semicolon_file)
    user.click("Next")
    user.click("Something else")
    user.mark(Block="Groups the units", Sub="Treatment")
    user.click("Yes, it is one and the same")
    user.click("No, each row")
    assert user.value("Block structure") == "Block"
    user.type("Treatments", "Whole*Sub")
    assert user.value("Block structure") == ""
    assert not user.find("input", "Yes, it is one and the same").is_selected()


def test_warnings_come_first_and_a_remedy_is_one_click(user, tmp_path):
    cabbages = es.load_example("cabbages")
    cabbages.drop(index=[*range(7), *range(43, 49)]).to_csv(tmp_path / "cabbages.csv", index=False)
    user.give(tmp_path / "cabbages.csv")
    user.click("Next")
    user.click("Something else")
    user.mark(Cult="Treatment", Date="Treatment", VitC="Response")
    user.click("Yes, each row stands alone")
    user.click("A measurement")
    user.click("Next")
    assert user.text("#report").startswith("Warnings")
    user.click("Use type 2 sums of squares")
    assert "can mislead" not in user.text("#report") and "Sums of squares are of type 2" in user.text("#report")


def test_tables_are_added_and_removed_and_an_error_keeps_the_choices(user):
    user.click("Oats")
    user.click("3 Results")
    user.click("Letters")
    user.choose("Means of", "nitrogen", near="Letters")
    user.choose("Allow for", "tukey", near="Letters")
    user.click("Add to the report", near="Letters")
    assert "Letters of nitrogen (Tukey's test)" in user.text("#report")
    user.click("Comparisons in pairs")
    user.type("Only against", "Nonesuch")
    user.click("Add to the report", near="Comparisons")
    assert "Nonesuch" in user.text("#report") and line_of(user, "nitrogen", "F") == "37.69"
    user.click("Remove compare")
    user.click("reml")
    assert "REML analysis of yield" in user.text("#report") and "Letters of nitrogen" in user.text("#report")


def test_a_field_model_and_a_binomial_are_chosen_from_menus(user, tmp_path):
    field = es.load_example("oats").assign(row=np.arange(72) // 8, col=np.arange(72) % 8, sown=200)
    field.to_csv(tmp_path / "field.csv", index=False)
    (tmp_path / "field.toml").write_text(
        'format = 1\ndata = "field.csv"\nformula = "yield ~ nitrogen"\nblocks = "block"'
    )
    user.give(tmp_path / "field.csv", tmp_path / "field.toml")
    user.click("3 Results")
    user.click("reml")
    user.click("A trend across the field")
    user.choose("Field rows", "row")
    user.choose("Field columns", "col")
    user.click("Use this model", near="trend across")
    user.click("Predictions of random")
    user.click("block", near="Predict")
    assert "Variance\nar1(row).ar1(col)" in user.text("#report") and "Predict" in user.text("#report")
    user.type("Variance model", "")
    user.click("glmm")
    assert "needs the family" in user.text("#report")
    user.choose("The response is", "a number out of a total (binomial)")
    user.type("Out of", "sown")
    assert "binomial with the logit link, out of sown" in user.text("#report")


def test_a_long_fit_shows_progress_and_can_be_cancelled(user, slow_trial, tmp_path):
    (tmp_path / "slow.csv").write_text(slow_trial)
    (tmp_path / "slow.toml").write_text('format = 1\ndata = "slow.csv"\nformula = "y ~ Entry"\nblocks = "Block"\n')
    user.give(tmp_path / "slow.csv", tmp_path / "slow.toml")
    user.click("3 Results", wait=False)
    user.until(lambda: "1 s" in user.text("body"))
    user.click("Cancel")
    assert "Cancelled" in user.text("#failure") and user.value("Response") == "y"
    user.click("1 Data")
    assert "15,000 rows" in user.text()


def test_a_plan_gives_a_map_and_a_field_book_and_its_spec_opens_again(user):
    user.click("Plan a trial")
    user.click("Split plot")
    user.type("Levels", "early, middle, late", near="Treatment 1")
    user.type("How many", "3", near="Unit 2")
    user.type("Seed", "7")
    assert "Block (4), Whole (3), Sub (3)" in user.text("#report")
    assert user.driver.execute_script("return document.querySelector('#report img').naturalWidth") > 0
    book = pd.read_csv(user.save("Field book (.csv)", "field-book.csv"))
    assert book.groupby(["Block", "Whole"])["Water"].nunique().eq(1).all()
    assert book.groupby(["Block", "Water", "Nitrogen"]).size().tolist() == [1] * 36
    assert user.save("Map (.pdf)", "map.pdf").read_bytes().startswith(b"%PDF")
    spec, report = user.save("Spec", "plan.toml"), user.text("#report")
    user.click("Latin square")
    user.type("How many", "0", near="Unit 2")
    assert "There is no plan yet" in user.text("#report") and user.value("Block structure") == "Row*Col"
    user.find("input", "Or open a plan").send_keys(str(spec))
    user.wait()
    assert user.text("#report") == report


def test_missing_marks_are_settled_in_one_click(user, oats, tmp_path):
    oats["yield"] = oats["yield"].astype(str).mask(oats.index == 3, "lost")
    oats.to_csv(tmp_path / "oats.csv", index=False)
    user.give(tmp_path / "oats.csv")
    user.click("Read lost as missing")
    assert "numbers, 1 missing" in user.text("#table") and user.value("More marks") == "lost"


def test_two_tabs_do_not_mix_and_a_reload_loses_nothing(user, address, semicolon_file):
    user.give(semicolon_file)
    other = User(user.driver, address, user.downloads)
    assert "was read" not in other.text()
    other.click("Oats")
    user.driver.switch_to.window(user.tab)
    user.driver.refresh()
    user.wait()
    assert "How trial.csv was read" in user.text()
    user.driver.switch_to.window(other.tab)
    other.click("3 Results")
    assert line_of(other, "nitrogen", "F") == "37.69"


def test_the_keyboard_alone_changes_an_answer_and_reaches_the_report(user):
    from selenium.webdriver import ActionChains, Keys

    def press(key, at):
        target = user.find("a, button, input", at)
        for _ in range(60):
            if user.driver.switch_to.active_element == target:
                break
            ActionChains(user.driver).send_keys(Keys.TAB).perform()
        assert user.driver.switch_to.active_element == target
        ActionChains(user.driver).send_keys(key).perform()
        user.wait()

    press(Keys.ENTER, "Peas")
    press(Keys.ENTER, "Next")
    press(Keys.SPACE, "N")
    assert user.driver.switch_to.active_element == user.find("input", "N")
    assert user.value("Block structure") == "block/N/P.K"
    press(Keys.SPACE, "None: all")
    press(Keys.ENTER, "Next")
    # Venables and Ripley (2002), section 10.2.
    assert line_of(user, "N", "F") == "12.26"


def test_every_step_has_labelled_controls_and_fits_800_pixels(user):
    window = {"width": 800, "height": 700, "deviceScaleFactor": 1, "mobile": False}
    user.driver.execute_cdp_cmd("Emulation.setDeviceMetricsOverride", window)
    for words in ["Oats", "2 What was done", "3 Results", "glmm", "reml", "4 Take it away", "Plan a trial"]:
        user.click(words)
        user.driver.execute_script("document.querySelectorAll('details').forEach(part => part.open = true)")
        assert user.driver.execute_script("return document.documentElement.scrollWidth") <= 800, words
        assert user.driver.execute_script(UNLABELLED) == []
