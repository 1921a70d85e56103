"""The designs that the page offers by name, and the questions that keep a plausible answer from misleading."""

import io
import json
import re
from base64 import b64decode
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from named_designs import crossed, mean_square, trials, with_response

import errorstrata as es
from errorstrata.app.choices import Choices
from errorstrata.app.designs import DESIGNS
from errorstrata.app.formulas import formulas_of
from errorstrata.app.reopening import choices_from
from errorstrata.app.screens import TASKS
from errorstrata.app.sketch import first_block
from errorstrata.app.specs import run, spec_of
from errorstrata.formula.model import read_structure
from errorstrata.formula.tokens import Names

TRIALS = trials()


def chosen(data, **choices):
    content = data.to_csv(index=False).encode()
    return Choices("a.csv", "key", content, **{"roles": {"y": "response"}, **choices})


def answered(choices, *replies):
    """Each reply is the start of an option of the last question, which must then be open."""
    for reply in replies:
        formulas = formulas_of(choices)
        assert not formulas.is_known
        question = next(one for one in formulas.interview.questions if one.key not in choices.answers)
        (option,) = [key for key, words in question.options.items() if words.startswith(reply)]
        choices = replace(choices, answers={**choices.answers, question.key: [option]})
    return choices


def fit_of(choices):
    return run(spec_of(choices, formulas_of(choices)), choices).job.subject


def f_of(choices, term):
    return fit_of(choices).table.set_index("source").F[term]


def page(task, choices):
    parts = {}
    for message in TASKS[task](choices):
        parts |= message.get("parts", {})
    return parts


def test_every_design_has_a_trial():
    assert set(TRIALS) == set(DESIGNS)


@pytest.mark.parametrize("name", TRIALS)
def test_a_design_gives_the_textbook_f_and_is_read_back(name):
    trial = TRIALS[name]
    choices = answered(chosen(trial.data, design=name, parts=trial.parts), *trial.answers.values())
    assert f_of(choices, trial.term) == pytest.approx(trial.F, rel=1e-3)
    sentence = formulas_of(choices).options["description"]
    assert all(column in sentence for part in trial.parts.values() for column in np.atleast_1d(part))
    assert not re.search(r"[\[\]{}]", sentence) and sentence in page("design", choices)["skeleton"]
    assert f"{formulas_of(choices).blocks.split('/')[0].split('*')[0]} stratum" in page("design", choices)["skeleton"]


def test_there_is_no_formula_until_each_part_has_its_own_column():
    trial = TRIALS["split-plot"]
    assert formulas_of(chosen(trial.data, design="split-plot", parts={"whole": ["A"], "sub": ["B"]})).blocks is None
    twice = formulas_of(chosen(trial.data, design="split-plot", parts=trial.parts | {"sub": ["A", "B"]}))
    assert twice.blocks is None and "A cannot play two parts" in twice.interview.advice


def test_incomplete_blocks_are_not_taken_for_complete_ones_in_silence():
    choices = chosen(
        TRIALS["lattice"].data.eval("B = 3 * Rep + Small"), design="blocks", parts={"block": "B", "treatment": ["V"]}
    )
    assert "only 3 of the 9 levels of V" in formulas_of(choices).interview.questions[0].text
    assert formulas_of(answered(choices, "That is not what")).blocks is None


def test_rows_with_the_labels_of_one_plot_are_asked_about():
    data = with_response(crossed(Rep=4, V=3, Sample=2), "Rep V")
    choices = chosen(data, design="blocks", parts={"block": "Rep", "treatment": ["V"]})
    plots, samples = mean_square(data, ["Rep", "V"], "Rep V"), mean_square(data, ["Rep", "V"], None)
    assert f_of(answered(choices, "Samples"), "V") == pytest.approx(mean_square(data, ["Rep"], "V") / plots)
    assert f_of(answered(choices, "Separate"), "V") == pytest.approx(mean_square(data, ["Rep"], "V") / samples)
    assert formulas_of(answered(choices, "Plots in different")).blocks is None


def test_blocks_are_not_dropped_without_saying_so():
    trial = TRIALS["blocks"]
    choices = chosen(trial.data.sort_values("V"), roles={"Rep": "group", "V": "treatment", "y": "response"})
    restarted = answered(choices, "No, each V had")
    assert "it drops out of the analysis" in formulas_of(restarted).interview.questions[-1].text
    assert formulas_of(answered(restarted, "No, a Rep held several")).blocks is None
    assert formulas_of(answered(restarted, "Yes, there were no blocks")).blocks == ""
    assert f_of(answered(choices, "Yes, it is one", "No, each row"), "V") == pytest.approx(trial.F)


@pytest.mark.parametrize(
    ("role", "replies"),
    [("treatment", ["No, each Site", "No, each row"]), ("group", ["Yes, it is one", "No, each Site", "No, each row"])],
)
def test_sites_are_asked_about_however_they_are_marked(role, replies):
    trial = TRIALS["series"]
    choices = answered(
        chosen(trial.data, roles={"Site": role, "Rep": "group", "V": "treatment", "y": "response"}), *replies
    )
    assert f_of(answered(choices, "For others too"), "V") == pytest.approx(trial.F)
    assert f_of(answered(choices, "Only for these"), "V") > 2 * trial.F


@pytest.fixture
def seeds():
    data, rng = TRIALS["blocks"].data, np.random.default_rng(0)
    data = data.assign(sown=rng.integers(40, 60, len(data)), weeds=rng.poisson(4 * data.V))
    data["up"] = rng.binomial(data.sown, 0.1 * data.V)
    roles = dict.fromkeys(["y", "weeds", "up"], "response")
    choices = chosen(data, design="blocks", parts=TRIALS["blocks"].parts, roles=roles)
    return data, answered(choices, "A count", "A number of successes out of sown")


def saved(choices, ending):
    (message,) = TASKS["download"](replace(choices, format=ending))
    return b64decode(message["file"]["base64"])


def test_each_trait_gets_the_analysis_of_its_kind_in_one_report(seeds):
    data, choices = seeds
    found = json.loads(saved(choices, ".json"))
    assert found["table"][1]["F"] == pytest.approx(TRIALS["blocks"].F)
    for name, options in {"weeds": {"family": "poisson"}, "up": {"family": "binomial", "total": "sown"}}.items():
        alone = es.glmm(f"{name} ~ V", data, blocks="Rep", **options)
        assert found["more_responses"][name]["table"][0]["F"] == pytest.approx(alone.table.F[0])


def test_a_measured_trait_is_not_taken_for_a_count_because_the_first_is_one(seeds):
    data, choices = seeds
    choices = replace(choices, content=data[["Rep", "V", "weeds", "y"]].to_csv(index=False).encode())
    found = json.loads(saved(choices, ".json"))
    assert found["call"]["family"] == "poisson"
    assert found["more_responses"]["y"]["table"][1]["F"] == pytest.approx(TRIALS["blocks"].F)


def with_changes(choices, task):
    for message in TASKS[task](choices):
        choices = replace(choices, **{path[0]: value for path, value in message.get("changes", [])})
    return choices


def test_a_reopened_spec_keeps_all_its_traits(seeds):
    _, choices = seeds
    again = Choices(**choices_from(saved(choices, ".toml"), "a.toml"), upload="key", content=choices.content)
    assert json.loads(saved(with_changes(again, "data"), ".json")) == json.loads(saved(choices, ".json"))


def test_a_field_book_brings_its_design_and_its_traits():
    import openpyxl

    from errorstrata.app.plans import STARTS

    plan = Choices(plan={**STARTS["Split plot"], "seed": 1, "responses": ["grain", "straw"]}, format="xlsx")
    (message,) = TASKS["plan-download"](plan)
    book, filled = openpyxl.load_workbook(io.BytesIO(b64decode(message["file"]["base64"]))), io.BytesIO()
    for row, pair in zip(list(book.active.rows)[1:], np.random.default_rng(0).normal(size=(24, 2)), strict=True):
        row[-2].value, row[-1].value = pair
    book.save(filled)
    found = json.loads(saved(with_changes(Choices("book.xlsx", "key", filled.getvalue()), "data"), ".json"))
    data = pd.read_excel(filled).rename(columns={"grain": "y"})
    expected = mean_square(data, ["Block"], "Water") / mean_square(data, ["Block", "Water"], "Block Water")
    assert found["table"][1]["F"] == pytest.approx(expected) and list(found["more_responses"]) == ["straw"]


def test_a_table_or_trait_that_fails_leaves_the_rest_of_the_report(seeds):
    _, choices = seeds
    options = {"compare": [{"term": "V", "control": "Nonesuch"}], "letters": [{"term": "V"}]}
    report = page("results", replace(choices, options=options, traits={"up": {"total": "weeds"}}))["report"]
    assert all(
        words in report for words in ("Nonesuch", "Remove this table", "Leave up out", "Letters of V", "For weeds")
    )


def test_a_flagged_row_is_left_out_alone_even_where_others_share_its_labels():
    data = with_response(crossed(V=3, copy=10)).drop(columns="copy")
    data.loc[4, "y"] = 99.5
    choices = answered(chosen(data, roles={"V": "treatment", "y": "response"}), "Yes, each row")
    (changes,) = re.findall(r'data-changes="([^"]*)" aria-label="Leave out', page("results", choices)["report"])
    ((_, excluded),) = json.loads(changes.replace("&#34;", '"'))
    choices, rest = replace(choices, read={"exclude": excluded}), data.drop(index=4)
    assert f_of(choices, "V") == pytest.approx(mean_square(rest, [], "V") / mean_square(rest, ["V"], None))
    assert "left out on request where V is 1 and y is 99.5 (1 row)" in saved(choices, ".md").decode()


def test_the_first_block_is_drawn_from_the_formula():
    data = TRIALS["split-plot"].data
    nested, strips = (
        first_block(data, read_structure("A*B", Names(data.columns), blocks, None)) for blocks in ("Rep/A", "Rep/(A*B)")
    )
    assert nested.name == "Rep 1" and [whole.treatments for whole in nested.rows[0]] == ["A 1", "A 2", "A 3"]
    assert [plot.treatments for plot in nested.rows[0][2].rows[0]] == ["B 1", "B 2", "B 3", "B 4"]
    assert np.shape([[plot.treatments for plot in row] for row in strips.rows]) == (3, 4)
    assert strips.rows[2][1].treatments == "A 3, B 2"
