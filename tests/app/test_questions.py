"""From marks and answers to the formulas. The expected formulas are those of docs/designs.md and the specs."""

from itertools import combinations
from pathlib import Path

import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import errorstrata as es
from errorstrata.app.nesting import formula_of, quoted
from errorstrata.app.questions import Interview, treatment_formula
from errorstrata.app.relations import Relations, facts
from errorstrata.formula.terms import parse_terms
from errorstrata.formula.tokens import Names

DATA = Path(__file__).parents[2] / "specs" / "data"


def table(name):
    return es.read_table(name if name.startswith("example:") else DATA / f"simulated_{name}.csv")


def interviewed(frame, groups, treatments, replies):
    """Gives the replies in turn, and checks that each is an option and that no formula comes before the last."""
    answers, relations = {}, Relations(frame)
    for reply in replies:
        interview = Interview(relations, groups.split(), treatments.split(), answers)
        assert interview.block_formula() is None
        question = interview.questions[-1]
        answers[question.key] = [word if word in question.options else f"column {word}" for word in reply.split()]
        assert set(answers[question.key]) <= set(question.options), question
    interview = Interview(relations, groups.split(), treatments.split(), answers)
    return interview.block_formula(), interview


@pytest.mark.parametrize(
    ("name", "groups", "treatments", "replies", "expected"),
    [
        ("example:oats", "block", "variety nitrogen", ["none", "none", "variety"], "block/variety/nitrogen"),
        ("example:oats", "block", "variety nitrogen", ["none", "none", "none"], "block"),
        ("example:oats", "block", "variety nitrogen", ["variety", "none"], "block.variety"),
        ("example:oats", "block", "variety nitrogen", ["none", "nitrogen"], "block/variety/nitrogen"),
        ("example:orthodont", "Subject", "Sex age", ["none", "age"], "Subject/age"),
        ("example:reading", "", "Method", ["yes"], ""),
        ("sub_sampling", "Block", "A", ["none", "samples"], "Block/A"),
        ("sub_sampling", "Block Sample", "A", ["none", "Block A", "samples"], "Block/A/Sample"),
        ("latin_square", "Row Col", "Variety", ["none", "none"], "Row*Col"),
        ("cross_over", "Subject Period", "Drug", ["none", "none"], "Subject*Period"),
        ("split_plot_crd", "Plot", "A B", ["none", "none"], "Plot"),
        ("split_plot_latin", "Row Col", "A B", ["none", "none", "B"], "(Row*Col)/B"),
        ("split_split_plot", "Block", "A B C", ["none", "none", "A B", "first"], "Block/A/B/C"),
        ("split_split_plot", "Block", "A B C", ["none", "none", "A B", "second"], "Block/B/A/C"),
        ("split_split_plot", "Block", "A B C", ["none", "none", "A B", "same"], "Block/A.B/C"),
        ("split_split_plot", "Block", "A B C", ["none", "none", "A B", "strips"], "Block/(A*B)/C"),
        ("split_split_plot", "Block", "A B", ["none", "B samples"], "Block/A/B"),
        ("two_whole_plot_factors", "Block Whole", "A B", ["none", "Block", "none", "A", "these"], "Block/Whole"),
        ("two_whole_plot_factors", "Block Whole", "A B", ["none", "Block", "none", "A", "larger"], "Block/A/Whole"),
        ("split_split_plot", "Block", "A B C", ["none", "B C"], "Block/A/(B*C)"),
        ("split_split_plot", "Block", "A B C", ["none", "C", "A"], "Block/A/B/C"),
        ("split_block", "Block", "A B", ["none", "none", "A B", "strips"], "Block/(A*B)"),
        ("two_sub_plot_factors", "Block", "A B C", ["none", "none", "A"], "Block/A/B.C"),
        ("alpha", "Rep Block Plot", "Entry", ["none", "Rep", "Block", "none"], "Rep/Block/Plot"),
        ("series", "Block", "Site Year Variety", ["Site Year", "none"], "Site.Year.Block"),
    ],
)
def test_answers_give_the_textbook_block_structure(name, groups, treatments, replies, expected):
    assert interviewed(table(name), groups, treatments, replies)[0] == expected


def test_numbered_whole_plots_give_the_same_strata_as_their_treatments(oats):
    oats["plot"] = oats["block"] + oats["variety"]
    formula, _ = interviewed(oats, "block plot", "variety nitrogen", ["none", "none", "none"])
    assert formula == "block/plot"
    assert es.Design("variety*nitrogen", oats, blocks=formula).skeleton.df.tolist() == [5, 2, 10, 3, 6, 45]


def test_a_number_for_each_row_does_not_hide_the_whole_plots(oats):
    oats["id"] = range(72)
    assert interviewed(oats, "block id", "variety nitrogen", ["none", "none", "variety"])[0] == "block/variety/id"


def test_rows_that_belong_together_need_a_column_and_get_no_formula(oats):
    formula, interview = interviewed(oats, "", "variety nitrogen", ["no"])
    assert formula is None and "Groups the units" in interview.advice


def test_units_that_share_their_labels_are_not_taken_for_one_that_was_measured_again():
    formula, interview = interviewed(table("split_split_plot"), "Block", "A B", ["none", "B"])
    assert formula is None and "same labels" in interview.advice


def test_an_answer_does_not_cover_a_treatment_that_was_marked_later():
    relations = Relations(table("split_split_plot"))
    answers = {"restarts Block": ["none"], "repeated": ["none"], "larger": ["none"]}
    earlier = Interview(relations, ["Block"], ["B", "C"], answers)
    assert earlier.block_formula() == "Block"
    offered = {question.key: list(question.options) for question in earlier.questions}
    assert Interview(relations, ["Block"], ["A", "B", "C"], answers, offered).block_formula() is None
    assert Interview(relations, ["Block"], ["B"], answers, offered).block_formula() == "Block"


def test_a_control_is_nested_and_other_treatments_are_crossed():
    relations = Relations(table("factorial_plus_control"))
    assert treatment_formula(relations, ["Treated", "Type", "Dose"]) == "Treated/(Type*Dose)"
    assert treatment_formula(relations, ["Block", "Dose"]) == "Block*Dose"


@given(st.lists(st.frozensets(st.sampled_from("ABCDE"), min_size=1), min_size=1, max_size=5))
def test_a_formula_expands_to_the_kinds_and_their_unions_and_nothing_else(kinds):
    unions = {frozenset().union(*some) for size in range(1, 6) for some in combinations(kinds, size)}
    assert set(map(frozenset, parse_terms(formula_of(kinds, list("ABCDE")), Names("ABCDE")))) == unions


@pytest.mark.parametrize("name", ["N (kg/ha)", "a b", "2", "A", "a`b", "x+y", "<b>", "größe", "A.B"])
def test_any_column_name_survives_in_a_formula(name):
    columns = list(dict.fromkeys([name, "A", "B", "A.B"]))
    assert parse_terms(f"{quoted(name, columns)}.B", Names(columns)) == ((name, "B"),)


def test_the_facts_say_what_nests_what_crosses_and_what_is_constant(oats):
    oats["plot"] = oats["block"] + oats["variety"]
    oats["soil"] = pd.factorize(oats["plot"])[0] % 5
    found = facts(Relations(oats), ["block", "plot"], ["variety", "nitrogen"], ["soil", "yield"])
    assert "plot is nested in block: each plot lies in just one." in found
    assert "variety and soil are constant within each plot." in found
    assert "block and nitrogen cross: all 24 combinations occur, in 3 rows each." in found
