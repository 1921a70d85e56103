"""`randomize` on cross-overs and unequal blocks, and its stored seeds."""

import warnings
from collections import Counter

import pandas as pd
import pytest
from click.testing import CliRunner
from scipy import stats
from trials import grid

import errorstrata as es
from errorstrata.cli import main

WILLIAMS = grid(Subject=4, Period=4).assign(Drug=list("ABDCBCADCDBADACB"))


def carry_overs(plan):
    sequences = plan.groupby("Subject").Drug.agg("".join)
    return Counter(sequence[at : at + 2] for sequence in sequences for at in range(3))


def quietly(design, **options):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        return es.randomize(design, **options)


@pytest.mark.parametrize("relabel", [False, True])
@pytest.mark.parametrize(
    ("treatments", "blocks"),
    [
        ("Drug", "Subject*Period"),
        ("Drug", "Subject/Period"),
        ("Period + Drug", "Subject"),
        ("Period + Drug", "Subject/Period"),
    ],
)
def test_kept_periods_keep_a_cross_overs_balance(treatments, blocks, relabel):
    design = es.Design(treatments, WILLIAMS, blocks=blocks)
    plans = [quietly(design, seed=seed, keep="Period", relabel=relabel) for seed in range(30)]
    for plan in plans:
        assert plan[["Subject", "Period"]].equals(WILLIAMS[["Subject", "Period"]])
        assert list(carry_overs(plan).values()) == [1] * 12
    first_subjects = {"".join(plan.Drug[:4]) for plan in plans}
    assert len(first_subjects) > 4 if relabel else len(first_subjects) == 4


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("Period", [1, 2, 3, 4]),
        ("Période", [1, 2, 3, 4]),
        ("Cut", [1, 2, 3, 4]),
        ("When", [2021, 2022, 2023, 2024]),
        ("When", ["mars", "avril", "mai", "juin"]),
        ("visitNo", [1, 2, 3, 4]),
        ("When", ["Jan", "Feb", "Mar", "Apr"]),
        ("When", pd.date_range("2020-01-01", periods=4)),
        ("When", ["week 1", "week 2", "week 3", "week 4"]),
    ],
)
def test_permuting_time_is_warned_of_unless_the_user_has_spoken(name, labels):
    design = es.Design("Drug", WILLIAMS.assign(**{name: list(labels) * 4}), blocks=f"Subject*{name}")
    with pytest.warns(es.AnalysisWarning, match=rf"{name} looks like time.*keep=\['{name}'\]"):
        plan = es.randomize(design, seed=1)
    assert quietly(design, seed=1, keep=[]).equals(plan)


@pytest.mark.parametrize("name", ["Col", "Cage", "Stage", "Timer"])
def test_other_names_are_not_taken_for_time(name):
    design = es.Design("Drug", WILLIAMS.rename(columns={"Period": name}), blocks=f"Subject*{name}")
    assert len(quietly(design, seed=1)) == 16


def test_relabelling_leaves_a_check_its_replication():
    data = grid(Block=3, Plot=4).assign(T=list("ccabccbdccad"))
    design = es.Design("T", data, blocks="Block/Plot")
    for seed in range(10):
        assert Counter(es.randomize(design, seed=seed, relabel=True)["T"]) == Counter(data["T"])


def test_labels_that_cannot_be_allotted_afresh_are_warned_of():
    design = es.Design("T", grid(Block=2, Plot=3).assign(T=list("aabaab")), blocks="Block/Plot")
    with pytest.warns(es.AnalysisWarning, match="labels of T were not allotted at random.*If relabel"):
        es.randomize(design, seed=1, relabel=True)


def test_blocks_keep_their_sizes_and_every_arrangement_within_them_occurs():
    data = pd.DataFrame([(size, "AB"[at % 2]) for size in (2, 4) for at in range(size)], columns=["Litter", "Diet"])
    plans = [es.randomize(es.Design("Diet", data, blocks="Litter"), seed=seed) for seed in range(240)]
    assert all(plan.Litter.equals(data.Litter) for plan in plans)
    counts = Counter("".join(plan.Diet) for plan in plans)
    assert len(counts) == 2 * 6 and stats.chisquare(list(counts.values())).pvalue > 0.001


def test_pens_keep_their_sizes_and_all_allocations_to_them_are_equally_likely():
    data = pd.DataFrame({"Pen": [1, 1, 2, 2, 3, 3, 4, 4, 4], "Diet": list("AAAABBBBB")})
    design = es.Design("Diet", data, blocks="Pen")
    plans = [es.randomize(design, seed=seed) for seed in range(300)]
    assert all(plan.Pen.equals(data.Pen) for plan in plans)
    counts = Counter("".join(plan.drop_duplicates(["Pen", "Diet"]).Diet) for plan in plans)
    assert len(counts) == 6 and stats.chisquare(list(counts.values())).pvalue > 0.001


def test_unequal_whole_plots_that_cannot_change_places_are_warned_of():
    data = pd.DataFrame({"Pen": [1, 1, 2, 2, 3, 3, 4, 4, 4], "Diet": list("AAAABBBBB"), "Shot": list("xyxyxyxyx")})
    with pytest.warns(es.AnalysisWarning, match="Diet could be randomized only among"):
        es.randomize(es.Design("Diet*Shot", data, blocks="Pen"), seed=1)


def test_an_animal_stays_in_its_own_litter():
    data = grid(Diet=3, Litter=4).assign(Animal=range(12))
    plan = es.randomize(es.Design("Diet", data, blocks="Litter/Animal"), seed=1)
    assert (plan.Litter == plan.Animal % 4).all() and not plan.duplicated(["Litter", "Diet"]).any()


@pytest.mark.parametrize(
    ("blocks", "expected"), [("Subject*Period", "CDBADACBBCADABDC"), ("Subject/Drug", "CBDACADBABCDDCBA")]
)
def test_a_seed_gives_the_plan_that_it_gave_in_the_first_release(blocks, expected):
    assert "".join(es.randomize(es.Design("Drug", WILLIAMS, blocks=blocks), seed=7).Drug) == expected


def test_keep_must_name_a_factor():
    with pytest.raises(es.InputError, match="Did you mean 'Period'"):
        es.randomize(es.Design("Drug", WILLIAMS, blocks="Subject*Period"), seed=1, keep="Perod")


def test_the_command_takes_keep_and_relabel(tmp_path):
    WILLIAMS.to_csv(tmp_path / "square.csv", index=False)
    arguments = ["design", str(tmp_path / "square.csv"), "Drug", "-b", "Subject*Period", "--seed", "1"]
    assert "looks like time" in CliRunner().invoke(main, arguments).stdout
    assert "looks like time" not in CliRunner().invoke(main, [*arguments, "--keep", ""]).stdout
    CliRunner().invoke(main, [*arguments, "--keep", "Period", "--relabel", "-o", str(tmp_path / "book.csv")])
    assert len(carry_overs(pd.read_csv(tmp_path / "book.csv"))) == 12
