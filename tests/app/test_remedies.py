"""The library's own warnings, on data that earn them: each button must be there, and must end its warning."""

import copy
import html
import json
import re
from functools import reduce
from operator import getitem

import numpy as np
import pandas as pd
import pytest

from errorstrata.app.choices import Choices
from errorstrata.app.screens import TASKS
from errorstrata.app.worker import _watcher
from errorstrata.progress import WATCHER


def choices_for(frame, treatments, blocks="", **options):
    typed = {"response": "y", "treatments": treatments, "blocks": blocks, "covariates": ""}
    content = frame.to_csv(index=False).encode()
    return {
        "data": "a.csv",
        "upload": "key",
        "content": content,
        "typed": typed,
        "options": options,
        "read": {},
        "roles": {},
    }


def report(choices):
    return list(TASKS["results"](Choices(**choices)))[-1]["parts"]["report"]


def buttons(page):
    found = re.findall(r'<button type="button" data-changes="([^"]*)">([^<]*)', page)
    return {html.unescape(label): json.loads(html.unescape(changes)) for changes, label in found}


def assert_mends(choices, complaint, label):
    before = report(choices)
    assert complaint in before
    choices = copy.deepcopy(choices)
    for path, value in buttons(before)[label]:
        holder = reduce(getitem, path[:-1], choices)
        if value is None:
            holder.pop(path[-1], None)
        else:
            holder[path[-1]] = value
    after = report(choices)
    assert complaint not in after and "There is no result yet" not in after


@pytest.fixture
def rng():
    return np.random.default_rng(1)


@pytest.fixture
def grid():
    return pd.MultiIndex.from_product([range(8), list("abc"), list("wxyz")], names=["Block", "A", "B"]).to_frame(
        index=False
    )


@pytest.mark.parametrize("label", ["Use the block structure Block/A", "Use the block structure A.Block"])
def test_a_missing_stratum(grid, rng, label):
    grid["y"] = np.repeat(rng.normal(0, 5, 24), 4) + rng.normal(size=96)
    assert_mends(choices_for(grid, "A*B", "Block"), "stratum seems to be missing", label)


def test_unequal_variances(grid, rng):
    grid["y"] = rng.normal(0, np.where(grid["A"] == "a", 20, 1))
    assert_mends(choices_for(grid, "A"), "clearly differs", "Fit by REML, with variance diag(A)")


def test_a_response_that_needs_a_log(grid, rng):
    grid["y"] = 100 * np.exp(grid["A"].map({"a": 0, "b": 2, "c": 4}) + rng.normal(0, 0.2, 96))
    assert_mends(choices_for(grid, "A"), "clearly differs", "Analyse log(y)")


def test_small_counts(grid, rng):
    grid["y"] = rng.poisson(grid["A"].map({"a": 0.5, "b": 4, "c": 15}))
    assert_mends(choices_for(grid, "A"), "looks like small counts", "Fit as counts or proportions, with family poisson")


def test_a_measurement_among_the_treatments(grid, rng):
    grid["Age"], grid["y"] = rng.normal(size=96), rng.normal(size=96)
    assert_mends(choices_for(grid, "A*Age"), "If it was measured", "Make Age a covariate")


def test_blocks_that_give_no_strata(grid, rng):
    grid["Row"], grid["y"] = rng.integers(5, size=96), rng.normal(size=96)
    assert_mends(choices_for(grid, "A", "Block + Row"), "no orthogonal strata", "Fit by REML")


def test_a_code_for_a_missing_value(grid, rng):
    grid["y"] = rng.normal(50, 3, 96).round(1)
    grid.loc[5, "y"] = -999
    assert_mends(choices_for(grid, "A", "Block"), "y is -999", "Read -999 as missing")


def test_an_example_in_a_message_is_no_remedy(grid):
    page = report(choices_for(grid.assign(y=range(96)), "A + 1|Block"))
    assert "Block/Plot" in page and buttons(page) == {}


def test_the_steps_of_a_fit_reach_the_page(grid, rng):
    sent = []
    token = WATCHER.set(_watcher(sent.append))
    try:
        report(choices_for(grid.assign(y=rng.normal(size=96)).iloc[3:], "A", "Block/A", method="reml"))
    finally:
        WATCHER.reset(token)
    assert sent[0]["progress"].startswith("REML")
