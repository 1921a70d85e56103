"""What is chosen for one response stays with it, and no choice outlives what it was made for."""

import copy
import html
import json
import re
from base64 import b64decode

import numpy as np
import pytest
from named_designs import crossed, trials

import errorstrata as es
from errorstrata.app.choices import Choices
from errorstrata.app.formulas import formulas_of
from errorstrata.app.reopening import choices_from, marks_of
from errorstrata.app.screens import TASKS

pytestmark = pytest.mark.filterwarnings("ignore::errorstrata.AnalysisWarning")


@pytest.fixture
def data():
    """The scatter of `uneven` and of `uneven too` is far greater for one variety."""
    data, rng = crossed(Rep=12, V=3), np.random.default_rng(2)
    scatter = np.where(data.V == 3, 12, 1)
    data["even"] = rng.normal(data.V)
    data["uneven"], data["uneven too"] = rng.normal(data.V, scatter), rng.normal(data.V, 3 * scatter)
    return data


def marking(data, *responses):
    """The responses stand in the file in this order."""
    content = data[["V", *responses]].to_csv(index=False).encode()
    roles = {"V": "treatment"} | dict.fromkeys(responses, "response")
    return {"data": "a.csv", "upload": "key", "content": content, "roles": roles, "answers": {"separate": ["yes"]}}


def warnings_on(choices, opening):
    """The buttons under each warning that opens so."""
    report = list(TASKS["results"](Choices(**choices)))[-1]["parts"]["report"]
    notes = [note for note in re.findall(r'<div class="note">(.*?)</div>', report, re.S) if f"<p>{opening}" in note]
    found = re.findall(r'data-changes="([^"]*)">([^<]*)', "".join(notes))
    return {html.unescape(label): json.loads(html.unescape(changes)) for changes, label in found}


def pressed(choices, opening, label):
    choices = copy.deepcopy(choices)
    for path, value in next(changes for words, changes in warnings_on(choices, opening).items() if label in words):
        holder = choices
        for key in path[:-1]:
            holder = holder.setdefault(key, {})
        holder[path[-1]] = value
    return choices


def saved(choices, ending):
    (message,) = TASKS["download"](Choices(**choices, format=ending))
    return b64decode(message["file"]["base64"])


def f_of_each(choices):
    found = json.loads(saved(choices, ".json"))
    return [trait["table"][0]["F"] for trait in (found, *found.get("more_responses", {}).values())]


def reopened(spec, content):
    choices = choices_from(spec, "a.toml") | {"upload": "key", "content": content}
    ((_, roles),) = marks_of(Choices(**choices), content.decode().splitlines()[0].split(","))
    return choices | {"roles": roles}


@pytest.mark.parametrize("method", ["anova", "reml"])
@pytest.mark.parametrize("order", [("uneven", "even"), ("even", "uneven"), ("even", "uneven too")])
def test_a_remedy_changes_only_the_trait_that_it_is_for(data, order, method):
    (uneven,) = set(order) - {"even"}
    choices = marking(data, *order) | {"options": {"method": method}}
    choices = pressed(choices, f"{uneven}: The variance", "diag(V)")
    expected = {
        "even": es.anova("even ~ V", data).table.F[0],
        uneven: es.reml(f"`{uneven}` ~ V", data, variance="diag(V)").table.F[0],
    }
    assert f_of_each(choices) == pytest.approx([expected[name] for name in order])
    assert f_of_each(reopened(saved(choices, ".toml"), choices["content"])) == f_of_each(choices)


def test_a_remedy_for_two_further_traits_leaves_the_first_alone(data):
    data["twice"] = 2 * data.uneven
    choices = pressed(marking(data, "even", "uneven", "twice"), "uneven and twice: The variance", "diag(V)")
    weighted = es.reml("uneven ~ V", data, variance="diag(V)").table.F[0]
    assert f_of_each(choices) == pytest.approx([es.anova("even ~ V", data).table.F[0], weighted, weighted], rel=1e-5)


@pytest.mark.parametrize(("kept", "other"), [("uneven", "uneven too"), ("uneven too", "uneven")])
def test_keeping_one_traits_analysis_leaves_the_warning_on_another(data, kept, other):
    choices = pressed(marking(data, "uneven", "uneven too"), f"{kept}: The variance", "Keep mine")
    assert not warnings_on(choices, f"{kept}: The variance") and warnings_on(choices, f"{other}: The variance")


def test_a_trait_that_is_part_of_the_first_response_stays_in_the_report(data):
    choices = marking(data, "even", "uneven") | {"typed": {"response": "even - uneven"}}
    expected = [es.anova(f"{response} ~ V", data).table.F[0] for response in ("even - uneven", "even", "uneven")]
    assert f_of_each(choices) == pytest.approx(expected)


def test_a_reopened_spec_keeps_one_column_on_two_scales(data):
    spec = b'format = 1\ndata = "a.csv"\nformula = "log(even + 9) ~ V"\nmore_responses = ["even"]'
    expected = [es.anova(f"{response} ~ V", data).table.F[0] for response in ("log(even + 9)", "even")]
    assert f_of_each(reopened(spec, marking(data, "even")["content"])) == pytest.approx(expected)


def test_a_covariate_can_be_marked_in_a_reopened_spec(data):
    choices = reopened(b'format = 1\ndata = "a.csv"\nformula = "even ~ V"', marking(data, "even", "uneven")["content"])
    choices["roles"]["uneven"] = "covariate"
    assert f_of_each(choices) == pytest.approx([es.anova("even ~ V", data, covariates="uneven").table.F[0]])


def test_incomplete_blocks_are_not_called_complete_in_the_methods():
    content = trials()["lattice"].data.eval("B = 3 * Rep + Small").to_csv(index=False).encode()
    choices = {"data": "a.csv", "upload": "key", "content": content, "design": "blocks", "roles": {"y": "response"}}
    choices["parts"] = {"block": "B", "treatment": ["V"]}
    (question,) = formulas_of(Choices(**choices)).interview.questions
    assert "complete blocks" not in saved(choices | {"answers": {question.key: ["keep"]}}, ".md").decode()
