"""Power and randomization."""

from collections import Counter

import dense
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats
from trials import grid, haphazard_trials, line, orthogonal_trials, seeds

import errorstrata as es

PLOTS = grid(Block=5, A=3, B=4)
SPLIT_PLOT = es.Design("A*B", PLOTS, blocks="Block/A/B")
COMPONENTS = {"Block": 2, "Block.A": 0.565, "Block.A.B": 1}


def test_power_is_the_tail_of_a_noncentral_f():
    table = es.power(SPLIT_PLOT, COMPONENTS, means={"A": [0, 0, 1.5], "B": [0, 0, 0, 1]})
    assert line(table, "A").power == approx(stats.ncf.sf(stats.f.isf(0.05, 2, 8), 2, 8, 20 * 1.5 / (1 + 4 * 0.565)))
    assert line(table, "B").power == approx(stats.ncf.sf(stats.f.isf(0.05, 3, 36), 3, 36, 15 * 0.75))
    assert line(table, "A.B").power == approx(0.05)


@pytest.mark.parametrize(
    ("rows", "blocks"),
    [(60, "Block/A/B"), (60, "Block"), (60, "Block/B/A"), (60, None), (50, "Block/A"), (50, "Block")],
)
def test_a_simulation_agrees_with_the_rejection_rate_of_right_and_wrong_analyses(rows, blocks):
    data = PLOTS.sample(rows, random_state=1).reset_index(drop=True)
    rng, runs = np.random.default_rng(0), 20_000
    means = 0.5 * (data.A + data.B.eq(1)).to_numpy()
    y = means[:, None] + rng.standard_normal((rows, runs))
    for term in ("Block", "Block.A"):
        z = dense.indicators(data, term.split("."))
        y += np.sqrt(COMPONENTS[term]) * z @ rng.standard_normal((z.shape[1], runs))
    responses = pd.DataFrame(y).add_prefix("y")
    tests = es.anova_many(list(responses), "A*B", data.join(responses), blocks=blocks)
    rates = tests.assign(rejected=tests.p < 0.05).groupby(["stratum", "source"]).rejected.mean()
    truth, analysis = es.Design("A*B", data, blocks="Block/A/B"), es.Design("A*B", data, blocks=blocks)
    table = es.power(truth, COMPONENTS, means=means, analysed_as=analysis)
    table = table[table.stratum == table.stratum.iloc[-1]] if rows < 60 else table
    assert_allclose(table.power, rates[list(zip(table.stratum, table.source, strict=True))], atol=0.012)


@pytest.mark.parametrize(
    ("components", "means", "message"),
    [
        ({"Block": 1, "Block.A.B": 1}, None, "no variance for Block.A"),
        ({**COMPONENTS, "Blok": 1}, None, "Did you mean 'Block'"),
        ({**COMPONENTS, "Block": -1}, None, "cannot be -1"),
        (COMPONENTS, [1, 2], "60 numbers"),
        (COMPONENTS, {"A": [1, 2]}, "3 numbers"),
    ],
)
def test_power_refuses_incomplete_assumptions(components, means, message):
    with pytest.raises(es.InputError, match=message):
        es.power(SPLIT_PLOT, components, means=means)


@given(orthogonal_trials() | haphazard_trials(), seeds)
def test_randomizing_leaves_the_skeleton_as_it_was(trial, seed):
    design = es.Design(trial.treatments, trial.data, blocks=trial.blocks)
    plan = es.randomize(design, seed=seed)
    assert plan.equals(es.randomize(design, seed=seed))
    pd.testing.assert_frame_equal(es.Design(trial.treatments, plan, blocks=trial.blocks).skeleton, design.skeleton)


def test_every_arrangement_of_a_small_split_plot_is_about_equally_likely():
    design = es.Design("A*B", grid(Block=2, A=2, B=2), blocks="Block/A/B")
    plans = [es.randomize(design, seed=seed) for seed in range(640)]
    counts = Counter((*plan.A, *plan.B) for plan in plans)
    assert len(counts) == 2**2 * 2**4
    assert stats.chisquare(list(counts.values())).pvalue > 0.001
    assert (
        plans[0][["Block", "A_position", "B_position"]].to_numpy().tolist()
        == (grid(Block=2, A=2, B=2) + [0, 1, 1]).to_numpy().tolist()
    )


def test_a_randomized_latin_square_is_a_latin_square_in_field_order():
    square = grid(Row=5, Col=5).assign(T=lambda d: (d.Row + d.Col) % 5)
    plan = es.randomize(es.Design("T", square, blocks="Row*Col"), seed=3)
    assert plan[["Row", "Col"]].equals(square[["Row", "Col"]])
    assert not plan["T"].equals(square["T"])
    assert all((plan.groupby(side)["T"].nunique() == 5).all() for side in ("Row", "Col"))


def test_strips_of_a_split_block_stay_whole():
    plan = es.randomize(es.Design("A*B", grid(Block=3, A=3, B=4), blocks="Block/(A*B)"), seed=1)
    assert all((plan.groupby(["Block", f"{name}_position"])[name].nunique() == 1).all() for name in "AB")
