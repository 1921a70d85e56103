"""A stratum that the blocks lack is found from the residuals, with the formula to write."""

import numpy as np
import pytest
from messages import both, said
from trials import grid, with_data

import errorstrata as es


@both
@pytest.mark.parametrize(
    ("sizes", "unit", "formula", "blocks", "remedy"),
    [
        ({"Block": 3, "V": 6, "Sample": 3}, ("Block", "V"), "y ~ V", "Block", "blocks='Block/V'"),
        (
            {"Diet": 3, "Mouse": 4, "Week": 3},
            ("Diet", "Mouse"),
            "y ~ Diet*Week",
            "Mouse",
            "the units are Diet.Mouse, not Mouse",
        ),
        ({"Block": 4, "A": 3, "B": 4}, ("Block", "A"), "y ~ Block + A*B", None, "blocks='Block.A'"),
        ({"Block": 5, "A": 3, "B": 3, "C": 2}, ("Block", "A"), "y ~ A*B*C", "Block/A.B", "blocks='Block/A/B'"),
        ({"Block": 900, "A": 3, "B": 9}, ("Block", "A"), "y ~ A*B", "Block", "blocks='Block/A'"),
    ],
)
def test_a_missing_stratum_gets_the_block_formula_to_write(method, sizes, unit, formula, blocks, remedy):
    data = with_data(grid(**sizes), 1, [unit, ("Block", "A", "B")] if "C" in sizes else [], spread=1)
    data["y"] += with_data(data, 2, [unit], spread=4).y
    data.loc[5, "y"] = np.nan
    assert remedy in said(lambda: method(formula, data, blocks=blocks, covariates="z"))


def test_a_missing_stratum_is_usually_found_and_seldom_imagined():
    def rate(spread):
        trials = (with_data(grid(Block=4, A=3, B=4), seed, [("Block", "A")], spread=spread) for seed in range(100))
        return np.mean([bool(said(lambda data=data: es.anova("y ~ A*B", data, blocks="Block"))) for data in trials])

    assert rate(2) >= 0.8 and rate(0) <= 0.03


@both
def test_a_missing_stratum_is_found_when_the_treatment_is_random(method):
    data = with_data(grid(R=3, G=20, Plant=4), 0, [("R", "G")], spread=2)
    assert "blocks='R/G'" in said(lambda: method("y ~ G", data, blocks="R", random="G"))


def test_whole_plots_that_take_three_factors_are_named_at_once():
    data = with_data(grid(R=3, A=2, B=2, C=2, D=4), 0, [("R", "A", "B", "C")], spread=2)
    assert "blocks='R/A.B.C'" in said(lambda: es.anova("y ~ A*B*C*D", data, blocks="R"))


def test_correlated_errors_hide_neither_a_missing_stratum_nor_unequal_variances():
    data = grid(R=4, A=3, B=3, T=4).assign(P=np.arange(144) // 4)
    split = with_data(data, 0, [("R", "A"), ("R", "A"), ("R", "A"), ("R", "A"), ("P",)])
    assert "R.A takes" in said(lambda: es.reml("y ~ A*B*T", split, blocks="R/P/T", ar1="T"))
    uneven = with_data(data, 0).assign(y=lambda d: (d.y - 10) * np.where(d.A == 0, 8, 1))
    assert "levels of A" in said(lambda: es.reml("y ~ A*T", uneven, variance="P.ar1(T)"))
    assert not said(lambda: es.reml("y ~ A*T", uneven, variance="at(A).P.ar1(T)"))


@both
@pytest.mark.parametrize(
    ("formula", "blocks", "unit", "remedy"),
    [
        ("y ~ Site/Rep + Site*A*B", None, ("Site", "Rep", "A"), "blocks='Site.Rep.A'"),
        ("y ~ Site*Rep + Site*A", None, ("Site", "Rep", "A"), "blocks='Site.Rep.A'"),
        ("y ~ Site + A + B", "Rep", ("Rep", "Site", "A", "B"), "A stratum seems to be missing"),
    ],
)
def test_a_missing_stratum_is_found_under_fixed_blocks_and_additive_treatments(method, formula, blocks, unit, remedy):
    data = with_data(grid(Site=3, Rep=3, A=3, B=2, Sample=2), 1, [unit], spread=3)
    assert remedy in said(lambda: method(formula, data, blocks=blocks))


@both
def test_an_interaction_that_was_left_out_is_no_stratum(method):
    data = with_data(grid(Rep=4, A=3, B=4), 1, [("A", "B")], spread=3)
    advice = said(lambda: method("y ~ A + B", data, blocks="Rep"))
    assert "An interaction seems to be missing" in advice and "blocks=" not in advice
    assert "add the interaction" in said(lambda: method("y ~ Rep + A + B", data))


@pytest.mark.parametrize("unit", ["RABCD", "RABCDE"])
def test_the_plots_of_five_factors_are_named_at_once(unit):
    data = with_data(grid(R=3, A=2, B=2, C=2, D=2, E=2, Sample=2), 1, [tuple(unit)], spread=3)
    assert f"blocks='R/{'.'.join(unit[1:])}'" in said(lambda: es.anova("y ~ A*B*C*D*E", data, blocks="R"))


def test_many_responses_are_searched_too():
    data = with_data(grid(R=4, A=3, B=4), 1, [("R", "A")], spread=3)
    data = data.assign(empty=np.nan, lost=data.y.mask(data.index == 5))
    assert "blocks='R/A'" in said(lambda: es.anova_many(["empty", "lost", "y"], "A*B", data, blocks="R"))
    assert said(lambda: es.anova_many(["y"], "A*B", data, blocks="R/A")) == ""
