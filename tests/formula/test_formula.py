"""The formula language, its errors and its guards."""

from contextlib import suppress

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from trials import grid, with_data

import errorstrata as es

DATA = with_data(grid(A=2, B=3, C=2, D=2, R=2), 0)


def terms(treatments, data=DATA):
    return [source for source in es.Design(treatments, data).skeleton.source if source != "Residual"]


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("A*B", "A B A.B"),
        ("B*A", "B A B.A"),
        ("A:B + B + A", "B A A.B"),
        ("A/B/C", "A A.B A.B.C"),
        ("(A + B)/C", "A B A.B.C"),
        ("A/(B*C)", "A A.B A.C A.B.C"),
        ("A/B*C", "A C A.B A.C A.B.C"),
        ("A.(B + C)", "A.B A.C"),
        ("(A + B + C)^2", "A B C A.B A.C B.C"),
        ("(A + B + C)**99", "A B C A.B A.C B.C A.B.C"),
        ("A*B*C - A.B.C", "A B C A.B A.C B.C"),
        ("A*B*C -* A.B", "A B C A.C B.C"),
        ("A*B*C -/ A", "A B C B.C"),
        ("C(A) + factor(B) + C + C(C)", "A B C"),
        ("1 + a + `B` + Q('D')", "A B D"),
        ("1", ""),
    ],
)
def test_formulas_expand_by_the_rules_of_wilkinson_and_rogers(formula, expected):
    assert terms(formula) == expected.split()


def test_error_in_the_formula_is_the_block_structure():
    assert es.anova("y ~ A*B + Error(R/A)", DATA).table.equals(es.anova("y ~ A*B", DATA, blocks="R/A").table)


@pytest.mark.parametrize("name", ["plant.height", "seed rate", "Сорт", "品种", "किस्म", "N2", "class", "2nd", "I"])
def test_a_column_name_needs_no_quotes(name):
    data = DATA.rename(columns={"A": name})
    assert terms(f"{name}*B", data) == [name, "B", f"{name}.B"]
    assert len(es.anova(f"y ~ {name}*B", data).means(f"{name}.B")) == 6


def test_backticks_quote_any_name():
    data = DATA.rename(columns={"A": "N (kg/ha)", "y": "yield, t/ha"})
    fit = es.anova("`yield, t/ha` ~ `N (kg/ha)`", data)
    assert_allclose(fit.means("N (kg/ha)")["mean"], DATA.groupby("A").y.mean())
    with pytest.raises(es.FormulaError, match="backticks"):
        es.anova("z ~ N (kg/ha)", data)


def test_a_misspelt_name_is_pointed_at_with_the_nearest_column(oats):
    with pytest.raises(es.FormulaError) as caught:
        es.anova("yield ~ variety", oats, blocks="block/varity")
    assert str(caught.value).splitlines() == [
        "There is no column 'varity'. Did you mean 'variety'?",
        "    block/varity",
        "          ^^^^^^",
    ]


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ A*B/C", r"\(A\*B\)/C or A\*\(B/C\)"),
        ("y ~ (A + B", "never closed"),
        ("y ~ A + B)", "never opened"),
        ("y ~ A +", "name of a factor"),
        ("y ~ A*(B - 1)", "grand mean"),
        ("y ~ A + 1|R", "block structure"),
        ("y ~ A + gamma(z)", "The functions are"),
        ("y ~ y", "both the response and a factor"),
        ("A*B", "response"),
        ("y ~ A^0", "whole number"),
        ("y ~ " + "(" * 50 + "A" + ")" * 50, "40 deep"),
        ("y ~ " + "A + " * 3000 + "A", "limit is 10,000"),
    ],
    ids=lambda text: text[:20],
)
def test_a_faulty_formula_is_refused_with_its_cause(formula, message):
    with pytest.raises(es.FormulaError, match=message):
        es.anova(formula, DATA)


def test_thirty_crossed_factors_are_refused_before_they_are_expanded():
    data = {f"F{number}": [0, 1] for number in range(30)}
    with pytest.raises(es.FormulaError, match="2,048 terms"):
        es.Design("*".join(data), data)


def test_expressions_equal_columns_computed_beforehand():
    ready = DATA.assign(a=np.log(DATA.y), b=np.sqrt(DATA.z), c=DATA.w**2, d=DATA.z / DATA.w)
    found = es.anova("log(y) ~ A", DATA, covariates="np.sqrt(z) + I(w^2) + I(z / w)")
    assert_allclose(found.table.ss, es.anova("a ~ A", ready, covariates=["b", "c", "d"]).table.ss)
    assert found.slopes.covariate.tolist() == ["np.sqrt(z)", "I(w^2)", "I(z / w)"]


@pytest.mark.parametrize(
    "expression",
    ["open('made', 'w')", "z.__class__", "I(z)(z)", "I(lambda: z)", "z[0]", "I(z, w)", "I(z + 9**9**9)", "z*w", "I()"],
)
def test_an_expression_holds_only_arithmetic_and_listed_functions(expression, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    with pytest.raises(es.InputError):
        es.anova("y ~ A", DATA, covariates=expression)
    assert not list(tmp_path.iterdir())


def test_a_value_outside_a_functions_domain_is_named_with_its_row():
    with pytest.raises(es.DataError, match=r"log\(y\) has no finite value in row 3 .*y is 0"):
        es.anova("log(y) ~ A", DATA.assign(y=DATA.y.mask(DATA.index == 3, 0)))


PIECES = [*"ABCyz+-*/.:^()~`, 1209e", "**", "-*", "-/", "Error(", "log(", "I(", "C(", "log", "Q('"]
texts = st.text(max_size=12) | st.lists(st.sampled_from(PIECES), max_size=12).map("".join)


@settings(max_examples=10 * settings().max_examples)
@given(texts, st.sampled_from(["formula", "response", "treatments", "blocks", "covariates", "random", "term"]))
@example("²", "treatments")
@example("A^٣", "treatments")
def test_any_text_gives_a_result_or_an_input_error(text, place):
    formula = {"formula": text, "response": f"{text} ~ A", "treatments": f"y ~ {text}"}.get(place, "y ~ A*B")
    options = {place: text} if place in ("blocks", "covariates", "random") else {}
    with suppress(es.InputError):
        fit = es.anova(formula, DATA, **options)
        assert fit.table.df.sum() == len(DATA) - 1
        assert place != "term" or len(fit.means(text))
