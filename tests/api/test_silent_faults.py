"""Results that could be wrong with no warning: each is right, refused or warned of."""

import itertools

import numpy as np
import pandas as pd
import pytest
from made_up import (
    class_effects,
    grid_of,
    least_squares,
    named_as_large,
    warned,
)
from numpy.testing import assert_allclose
from scipy import stats

import errorstrata as es


@pytest.mark.parametrize("method", [es.anova, es.reml])
def test_an_interaction_that_the_model_lacks_is_not_significant(method):
    rng, data = np.random.default_rng(1), grid_of(Block=4, V=list("abc"), N=[0, 50, 100, 150])
    data["y"] = (50 + 0.05 * data.N + class_effects(rng, data, "Block.V") + rng.normal(size=48)).round(1)
    fit = method("y ~ V + N", data, blocks="Block/V")
    parts, _ = warned(lambda: fit.contrast("V.N", "poly"))
    assert parts is None or not (parts.p < 0.99).any()  # the fitted means are additive, so each part is exactly 0


@pytest.mark.parametrize("method", [es.anova, es.reml])
def test_a_polynomial_in_dose_holds_the_control(method):
    rows = [("no", "none", 0), *itertools.product(["yes"], ["a", "b"], [1, 2])]
    data = pd.DataFrame(
        [(block, *row) for block in range(4) for row in rows], columns=["Block", "Treated", "Type", "Dose"]
    )
    data["y"] = (data.Block + 6 * (data.Dose > 0) + np.random.default_rng(1).normal(size=20)).round(1)
    fit = method("y ~ Treated/(Type*Dose)", data, blocks="Block")
    parts, said = warned(lambda: fit.contrast("Dose", "poly"))
    assert said or parts.estimate[0] == pytest.approx(np.polyfit(data.Dose, data.y, 1)[0], rel=0.2)  # least squares


def test_dropouts_do_not_bias_a_group_through_its_covariate():
    rng, data = np.random.default_rng(1), grid_of(Cow=24, Week=5)
    own, weekly = class_effects(rng, data, "Cow"), rng.normal(0, 0.3, 120)
    data = data.assign(Diet=data.Cow % 2, intake=10 + own + data.Week + weekly)
    data["y"] = 2 * own + 0.2 * weekly + class_effects(rng, data, "Cow", 0.3) + rng.normal(0, 0.3, 120)
    early = data[data.Week < 3].groupby("Cow").mean()
    expected = -least_squares(early.y, early.Diet, early.intake)[
        1
    ]  # on the weeks that every cow has; Diet has no effect
    kept = data.query("not (Diet == 1 and Cow < 16 and Week >= 3)")
    fit, _ = warned(lambda: es.reml("y ~ Diet*Week", kept, blocks="Cow", covariates="intake"))
    assert fit.compare("Diet").difference.item() == pytest.approx(expected, abs=0.35)


def test_a_comparison_on_one_whole_plot_df_holds_its_level():
    rng, data, false = np.random.default_rng(1), grid_of(Block=3, Water=2, V=5), []
    for _ in range(400):
        data["z"] = class_effects(rng, data, "Block.Water") + rng.normal(size=30)
        data["y"] = data.z + class_effects(rng, data, "Block.Water", 2) + rng.normal(size=30)
        pairs, said = warned(
            lambda: es.anova("y ~ Water*V", data, blocks="Block/Water", covariates="z").compare("Water", by="V")
        )
        false.append(0 if said else (pairs.p < 0.01).mean())
    assert np.mean(false) < 0.025  # there is no effect, so 0.01 is due


def test_a_covariate_does_not_make_sound_whole_plots_outliers():
    rng, data, named = np.random.default_rng(1), grid_of(Block=3, A=3, B=4), []
    for _ in range(60):
        data["z"] = class_effects(rng, data, "Block.A") + rng.normal(size=36)
        data["y"] = data.z + class_effects(rng, data, "Block.A") + rng.normal(size=36)
        fit, _ = warned(lambda: es.anova("y ~ A*B", data, blocks="Block/A", covariates="z"))
        named.append("Block.A stratum" in named_as_large(fit))
    assert np.mean(named) < 0.25  # a Bonferroni test at 10% names a unit in at most a tenth of sound trials


def test_equal_variances_are_not_affirmed_by_a_test_that_cannot_reject():
    rng, data = np.random.default_rng(3), grid_of(Block=3, V=6)
    data["y"] = (50 + rng.normal(size=18) * np.where(data.V >= 3, 10, 1)).round(1)
    assert stats.bartlett(*(own.y for _, own in data.groupby("V"))).pvalue < 0.005
    table, said = warned(lambda: es.assumptions(es.anova("y ~ V", data)))
    assert "variance" in said or not (table.query("test == 'equal variances'").p > 0.05).any()  # medians of 3 cap F


def test_reml_says_that_a_covariate_follows_a_treatment():
    rng, data = np.random.default_rng(5), grid_of(Child=20, Visit=4)
    data["Age"] = (8 + class_effects(rng, data, "Child", 1.5) + data.Visit + rng.normal(0, 0.02, 80)).round(2)
    data = data.assign(
        Group=data.Child % 2, y=class_effects(rng, data, "Child", 2) + 3 * data.Visit + rng.normal(size=80)
    )
    fit, said = warned(lambda: es.reml("y ~ Group*Visit", data, blocks="Child", covariates="Age"))
    assert "Age" in said or fit.table.query("source == 'Visit'").p.item() < 0.001  # y rises by 3 s.d. at each visit


@pytest.mark.parametrize("method", [es.anova, es.reml])
def test_a_slipped_decimal_point_in_a_covariate_is_noticed(method):
    rng, data = np.random.default_rng(3), grid_of(Block=4, V=6)
    data["stand"] = rng.normal(25, 3, 24).round(1)
    data["y"] = (
        1.5 * data.stand + 3 * (data.V == 0) + class_effects(rng, data, "Block", 2) + rng.normal(size=24)
    ).round(1)
    data.loc[5, "stand"] *= 10  # the slope falls from 1.5 to nearly 0
    fit, said = warned(lambda: method("y ~ V", data, blocks="Block", covariates="stand"))
    assert "stand" in said or "row 5" in named_as_large(fit)


def test_a_baseline_that_is_also_a_response_is_noticed():
    rng, data = np.random.default_rng(23), grid_of(Subject=40, Time=["before", "later"])
    data = data.assign(
        Group=data.Subject % 2, y=(20 + class_effects(rng, data, "Subject") + rng.normal(size=80)).round(1)
    )
    data["Baseline"] = data.groupby("Subject").y.transform("first")
    fit, said = warned(lambda: es.anova("y ~ Group*Time", data, blocks="Subject", covariates="Baseline"))
    # Least squares of the later scores on Group and Baseline gives p = 0.19.
    assert "Baseline" in said or fit.compare("Group", by="Time").p[1] > 0.05


def test_many_responses_keep_the_warning_on_gathered_losses():
    rng, data = np.random.default_rng(1), grid_of(Subject=20, Time=4)
    data = data.assign(Group=data.Subject % 2, a=rng.normal(size=80), b=rng.normal(size=80))
    data = data.query("not (Group == 1 and Subject < 14 and Time >= 2)")
    assert "too large" in warned(lambda: es.anova("a ~ Group*Time", data, blocks="Subject"))[1]
    table, said = warned(lambda: es.anova_many(["a", "b"], "Group*Time", data, blocks="Subject"))
    assert "too large" in said + " ".join(table.note)  # as for each response alone


def test_anova_passes_over_filler_plots_as_reml_does():
    data = grid_of(Block=["I", "II", "III"], V=list("abcd")).assign(y=np.random.default_rng(1).normal(size=12))
    field = pd.concat([data, pd.DataFrame({"Block": None, "V": ["filler"] * 2, "y": np.nan})], ignore_index=True)
    fit, said = warned(lambda: es.anova("y ~ V", field, blocks="Block"))
    assert fit is not None, said
    assert fit.means("V")["mean"].dropna().tolist() == pytest.approx(data.groupby("V").y.mean().tolist())  # plain means


def test_a_mixed_fit_keeps_its_weights_when_the_caller_edits_the_table():
    data = es.load_example("cabbages").assign(w=np.linspace(1, 5, 60))
    fit = es.reml("VitC ~ Cult", data, covariates="HeadWt", unit_weights="w")
    before = fit.trends("HeadWt", by="Cult").estimate
    data.loc[:30, "w"] = 50.0
    assert_allclose(fit.trends("HeadWt", by="Cult").estimate, before)


def test_a_count_fit_keeps_its_exposures_when_the_caller_edits_the_table(oats):
    oats["area"] = np.linspace(1, 2, 72)
    fit = es.glmm("yield ~ variety*nitrogen", oats, blocks="block/variety", family="poisson", exposure="area")
    before = fit.means("variety").unadjusted
    oats.loc[:, "area"] = oats["area"] * 10_000
    assert_allclose(fit.means("variety").unadjusted, before)


def test_an_empty_cell_brings_no_week_into_a_groups_covariate():
    rng, data = np.random.default_rng(2), grid_of(Cow=24, Week=5)
    own = class_effects(rng, data, "Cow")
    data = data.assign(Diet=data.Cow % 2, intake=own + 3 * data.Week + rng.normal(0, 0.1, 120))
    data["y"] = 2 * own + rng.normal(0, 0.2, 120) + class_effects(rng, data, "Cow", 0.2)
    fit = es.reml("y ~ Diet*Week", data.query("Diet == 0 or Week < 3"), blocks="Cow", covariates="intake")
    assert np.abs(fit.compare("Diet", by="Week").difference[:3]).max() < 0.4  # A plain mean of intake gives 6.


@pytest.mark.parametrize("method", [es.anova, es.reml])
def test_a_random_factor_that_groups_the_units_as_a_block_term_does_is_not_lost_in_silence(method):
    data = grid_of(Pen=8, Diet=3).assign(Sire=lambda d: 7 - d.Pen, y=np.random.default_rng(1).normal(size=24))
    fit = method("y ~ Diet + Sire", data, blocks="Pen", random="Sire")
    assert [note.code for note in fit.notes if "Sire" in note] == ["confounded-variances"]


def test_two_slipped_decimal_points_do_not_hide_each_other():
    rng, data = np.random.default_rng(3), grid_of(Block=4, V=6)
    data = data.assign(stand=rng.normal(25, 3, 24), y=rng.normal(size=24))
    data.loc[[5, 14], "stand"] *= 10
    assert "rows 5 and 14" in warned(lambda: es.anova("y ~ V", data, blocks="Block", covariates="stand"))[1]


@pytest.mark.parametrize("response", ["y", "change", "percent", "log(y)"])
def test_a_baseline_is_noticed_in_any_form_and_whatever_the_model_makes_of_time(response):
    rng, data = np.random.default_rng(1), grid_of(Subject=12, Time=3)
    data = data.assign(Group=data.Subject % 2, y=20 + class_effects(rng, data, "Subject") + rng.normal(size=36))
    data["base"] = data.groupby("Subject").y.transform("first")
    data = data.assign(change=data.y - data.base, percent=100 * data.y / data.base)
    options = {"covariates": "base", "variance": "Subject.ar1(Time)"}
    assert "baseline-in-response" in [note.code for note in es.reml(f"{response} ~ Group", data, **options).notes]
    later = es.reml(f"{response} ~ Group", data.query("Time > 0"), **options)
    assert "baseline-in-response" not in [note.code for note in later.notes]


def test_reml_names_the_treatments_that_anova_finds_to_affect_a_covariate():
    rng, data = np.random.default_rng(1), grid_of(Block=5, A=3, B=3)
    data = data.assign(z=4 * data.A + class_effects(rng, data, "Block.A") + rng.normal(size=45), y=rng.normal(size=45))
    fits = [method("y ~ A*B", data, blocks="Block/A", covariates="z") for method in (es.anova, es.reml)]
    first, second = ([note for note in fit.notes if note.code == "covariate-affected"] for fit in fits)
    assert first == second and "levels of A." in first[0]


def test_sequential_tests_with_correlated_errors_say_what_they_test():
    data = grid_of(Subject=10, Time=4).assign(G=lambda d: d.Subject % 2, y=np.random.default_rng(1).normal(size=40))
    assert "ASReml" in warned(lambda: es.reml("y ~ G*Time", data, blocks="Subject", ar1="Time", ss_type=1))[1]


def test_each_of_many_responses_keeps_its_own_warnings():
    rng, data = np.random.default_rng(1), grid_of(G=3, Unit=15)
    data = data.assign(
        a=rng.normal(size=45), b=rng.normal(size=45) * np.array([1, 1, 8])[data.G], c=rng.normal(size=45)
    )
    table, said = warned(lambda: es.anova_many(["a", "b", "c"], "G", data))
    assert table[table.note != ""].response.unique().tolist() == ["b"] and "seen in b" in said
