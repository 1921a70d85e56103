"""Many responses on one design."""

from unittest import mock

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats
from trials import grid, haphazard_trials, orthogonal_trials, with_data

import errorstrata as es

NAMES = [f"y{number}" for number in range(12)]


@given(
    orthogonal_trials() | haphazard_trials(),
    st.sampled_from([None, "z"]),
    st.sampled_from([None, 1, 2, 3]),
    st.sampled_from([100, 10**6]),
    st.booleans(),
)
def test_each_response_gets_its_own_analysis(trial, covariates, ss_type, chunk, lost_covariate):
    data = with_data(trial.data, 1, trial.block_terms, NAMES)
    data.loc[1, ["y2", "y5"]] = np.nan
    data.loc[[0, 3], "y7"] = np.nan
    data.loc[[4] * lost_covariate, "z"] = np.nan
    data["y3"] = 1e9 + 1e3 * data.y3
    options = {"blocks": trial.blocks, "covariates": covariates, "ss_type": ss_type}
    with mock.patch("errorstrata.ancova.many._CHUNK_VALUES", chunk):
        table = es.anova_many(NAMES, trial.treatments, data, **options)
    assert table.response.unique().tolist() == NAMES
    for name in ["y0", "y2", "y3", "y5", "y7", "y11"]:
        try:
            alone = es.anova(f"{name} ~ {trial.treatments}", data, **options).table
        except es.DesignError as error:
            assert table.note[table.response == name].item() in str(error)
            continue
        together = table[table.response == name][alone.columns].reset_index(drop=True)
        pd.testing.assert_frame_equal(together, alone, rtol=1e-6, atol=1e-9)


def test_q_values_are_benjamini_and_hochbergs_within_each_term():
    table = es.anova_many(NAMES, "A*B", with_data(grid(Block=3, A=2, B=3), 0, [("A",)], NAMES), blocks="Block/A")
    for source, rows in table.groupby("source"):
        assert_allclose(rows.q, np.nan if source == "Residual" else stats.false_discovery_control(rows.p))


def test_one_bad_response_does_not_lose_the_rest():
    data = with_data(grid(Block=4, A=3), 0).assign(text="12o", empty=np.nan, flat=1.0, huge=1e200, infinite=np.inf)
    names = ["text", "y", "empty", "flat", "absent", "huge", "infinite", "A", "z"]
    with pytest.warns(es.AnalysisWarning, match="could not be analysed"):
        table = es.anova_many(names, "A", data, blocks="Block")
    notes = table.groupby("response").note.first()
    causes = {"text": "12o", "empty": "No row", "flat": "zero", "absent": "no column", "huge": "large", "A": "factor"}
    assert all(cause in notes[name] for name, cause in {**causes, "infinite": "inf"}.items())
    assert table.dropna(subset="p").response.tolist() == ["y", "z"]
    assert notes["y"] == ""


def test_the_callers_data_are_left_as_they_were():
    data = with_data(grid(Block=4, A=3), 0, columns=NAMES).copy()
    before = data.copy()
    es.anova_many(NAMES, "A", data, blocks="Block")
    assert data.equals(before)


def test_a_code_for_missing_values_is_doubted_in_any_response(oats):
    data = oats.assign(other=oats["yield"].mask(oats.index == 5, -999))
    with pytest.warns(es.AnalysisWarning, match="other is -999 in row 5"):
        es.anova_many(["yield", "other"], "variety", data, blocks="block")
