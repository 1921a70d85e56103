"""The form that plans a trial, against `allocate` itself."""

import io
import tomllib
from base64 import b64decode
from dataclasses import replace

import pandas as pd
import pytest

import errorstrata as es
from errorstrata.app.choices import Choices
from errorstrata.app.plans import STARTS, blocks_of, plan_choices, plan_spec
from errorstrata.app.recipes import as_toml
from errorstrata.app.screens import TASKS
from errorstrata.app.screens.plan import screen


def form(levels="4", **more):
    units = [{"name": "Block", "levels": "3"}, {"name": "Plot", "levels": "4"}]
    return Choices(plan={"treatments": [{"name": "N", "levels": levels}], "units": units, "seed": 1, **more})


def test_the_starts_have_their_textbook_block_structures():
    formulas = ["Block/Plot", "Block/Whole/Sub", "Row*Col", "Rep/Block/Plot", "Rep/(Row*Col)"]
    assert [blocks_of(Choices(plan=start)) for start in STARTS.values()][:5] == formulas


@pytest.mark.parametrize("name", STARTS)
def test_each_start_gives_a_plan_with_no_warning_and_opens_again_from_its_spec(name):
    choices = Choices(plan={**STARTS[name], "seed": 1})
    report = list(screen(choices))[-1]["parts"]["report"]
    assert "Field book" in report and "box warning" not in report and "box error" not in report
    spec = tomllib.loads(as_toml(plan_spec(choices)))
    assert plan_spec(Choices(**plan_choices(spec))) == spec


@pytest.mark.parametrize(
    ("text", "levels"),
    [
        ("4", 4),
        ("0,50,100", [0, 50, 100]),
        ("0.5, 1", [0.5, 1]),
        ("1.1, 1.10", ["1.1", "1.10"]),
        ("0,5; 1,5", ["0,5", "1,5"]),
        ("Late, red\nEarly\n", ["Late, red", "Early"]),
    ],
)
def test_levels_are_a_number_or_a_list(text, levels):
    assert plan_spec(form(text))["treatments"] == {"N": levels}


@pytest.mark.parametrize(
    ("choices", "cause"),
    [(form("0,5, 1,5"), "two ways"), (form(""), "its levels"), (form(replicates=["Check"]), "Check = 6")],
)
def test_a_form_that_is_unclear_is_refused(choices, cause):
    with pytest.raises(es.InputError, match=cause):
        plan_spec(choices)


def test_the_field_book_is_the_one_that_allocate_gives_and_the_spec_opens_again():
    choices = form("a, b, check", replicates=["N: check = 6"], responses=["height"], order="serpentine")
    (message,) = TASKS["plan-download"](replace(choices, format="csv"))
    book = pd.read_csv(io.BytesIO(b64decode(message["file"]["base64"])))
    arguments = {"blocks": "Block/Plot", "replicates": {"check": 6}, "responses": "height", "order": "serpentine"}
    expected = es.allocate({"N": ["a", "b", "check"]}, {"Block": 3, "Plot": 4}, seed=1, **arguments)
    assert book.to_csv(index=False) == expected.to_csv(index=False)
    assert plan_spec(Choices(**plan_choices(plan_spec(choices)))) == plan_spec(choices)


def test_a_pasted_heading_is_no_level():
    assert plan_spec(form("N\n0\n50\n100"))["treatments"] == {"N": [0, 50, 100]}
    assert plan_spec(form("N\n0"))["treatments"] == {"N": ["N", "0"]}
