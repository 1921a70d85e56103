"""What a user is told to do must fit the fault."""

import re

import numpy as np
import pandas as pd
import pytest
from made_up import (
    agree,
    class_effects,
    dense_reml,
    dummies,
    grid_of,
    least_squares,
    notes_or_refusal,
    numbered_grid,
    refusal,
    single_plots,
    traps,
    warned,
)
from numpy.testing import assert_allclose
from scipy import linalg

import errorstrata as es


def test_heritability_without_replication_does_not_ask_for_what_was_given():
    field, _ = single_plots()
    message = refusal(lambda: es.reml("y ~ gen", field, random="gen").heritability("gen"))
    assert message is None or "name its factor in random=" not in message


def test_traits_stacked_in_one_column_are_not_pooled_in_silence():
    rng = np.random.default_rng(5)
    plots = numbered_grid(rep=3, accession=8)
    grain = plots.assign(trait="grain", value=(4 + 0.3 * plots.accession + rng.normal(0, 0.3, 24)).round(2))
    height = plots.assign(trait="height", value=rng.normal(90, 4, 24).round())
    export = pd.concat([grain, height], ignore_index=True)
    assert "trait" in notes_or_refusal(lambda: es.anova("value ~ accession", export, blocks="rep"))


def test_an_offset_is_pointed_to_exposure():
    message = refusal(lambda: es.glmm("moths ~ bait + offset(log(days))", traps(), family="poisson", blocks="block"))
    assert message is None or "exposure" in message


def test_a_response_of_yes_and_no_is_not_taken_for_missing_values():
    seeds = numbered_grid(tray=6, soil=2, seed=10)
    seeds["emerged"] = np.random.default_rng(7).choice(["yes", "no"], len(seeds))
    message = refusal(lambda: es.glmm("emerged ~ soil", seeds, family="binomial", blocks="tray/soil"))
    assert message is None or "missing=" not in message


def test_a_binary_series_is_not_asked_for_the_option_that_it_has():
    visits = numbered_grid(bird=6, day=20)
    visits["seen"] = np.random.default_rng(8).binomial(1, 0.5, len(visits))
    options = {"family": "binomial", "blocks": "bird", "variance": "bird.ar1(day)", "dispersion": "units"}
    message = refusal(lambda: es.glmm("seen ~ 1", visits, **options))
    assert message is None or "needs dispersion='units'" not in message


def test_a_baseline_crossed_with_time_is_pointed_to_covariates():
    rng = np.random.default_rng(9)
    visits = numbered_grid(patient=30, week=3)
    visits["arm"] = visits.patient % 2
    visits["baseline"] = np.repeat(rng.normal(25, 8, 30).round(2), 3)
    visits["change"] = rng.normal(size=90).round(2)
    options = {"blocks": "patient", "variance": "patient.us(week)"}
    message = refusal(lambda: es.reml("change ~ arm*week + baseline*week", visits, **options))
    assert message is None or "covariate" in message


def test_a_structure_that_is_fitted_is_not_advised_twice():
    rng = np.random.default_rng(9)
    visits = numbered_grid(pig=24, time=4)
    visits["diet"] = visits.pig % 2
    visits["y"] = np.repeat(rng.normal(0, 2, 24), 4) + rng.normal(size=96) * visits.time
    words = notes_or_refusal(lambda: es.reml("y ~ diet*time", visits, blocks="pig", variance="diag(time)"))
    assert "diag(time) + diag(time)" not in words


def test_slopes_that_clearly_differ_are_mentioned():
    rng, data = np.random.default_rng(1), grid_of(Method=2, Pupil=30)
    data["Pre"] = rng.normal(50, 10, 60).round()
    data["y"] = (50 + np.where(data.Method == 1, 1.0, 0.1) * (data.Pre - 50) + rng.normal(0, 3, 60)).round()
    _, said = warned(lambda: es.assumptions(es.anova("y ~ Method", data, covariates="Pre")))
    assert "slope" in said  # they are 0.1 and 1, each with an s.e. near 0.06; it advises a transformation


def test_growth_curves_are_pointed_to_a_remedy_for_correlation():
    rng, data = np.random.default_rng(65), grid_of(Calf=24, Week=8)
    data = data.assign(
        Diet=data.Calf % 2, y=class_effects(rng, data, "Calf") + rng.normal(size=(24, 8)).cumsum(axis=1).ravel()
    )
    fit, said = warned(lambda: es.anova("y ~ Diet*Week", data, blocks="Calf"))
    # Diet has no effect. Greenhouse and Geisser's epsilon, by hand, is 0.24 and gives p = 0.079; diag(Week) is advised.
    assert fit.table.query("source == 'Diet.Week'").p.item() > 0.05 or re.search(
        r"repeated_measures|ar1|us\(|correlat", said
    )


def test_a_covariate_with_two_labels_is_not_called_missing():
    rng, data = np.random.default_rng(1), grid_of(Group=2, Subject=12)
    data = data.assign(Sex=rng.choice(["F", "M"], 24), y=rng.normal(size=24))
    fit, said = warned(lambda: es.anova("y ~ Group", data, covariates="Sex"))
    expected = -least_squares(data.y, data.Group, data.Sex == "M")[1]  # with a dummy for Sex
    assert re.search("treatments|factor|0 and 1", said) or (
        fit and fit.compare("Group").difference.item() == pytest.approx(expected)
    )


def test_no_warning_of_unequal_variances_that_the_model_already_has():
    rng = np.random.default_rng(21)
    data = pd.DataFrame([(f, s) for f in range(16) for s in range(4)], columns=["farm", "system"])
    data["y"] = rng.normal(size=16)[data.farm] + rng.normal(size=64) * np.array([0.2, 1, 1.5, 2])[data.system]

    def covariance(p):
        return p[4] ** 2 * agree(data.farm) + np.diag(p[:4][data.system] ** 2 + 1e-8)

    loglik, _ = dense_reml(data.y, dummies(data.system), covariance, [0.3, 1, 1.5, 2, 1])
    fit = es.reml("y ~ system", data, blocks="farm", variance="diag(system)")
    assert fit.loglik == pytest.approx(loglik, abs=1e-2)
    assert not [note for note in fit.notes if "clearly differs" in note or "diag(system) + diag(system)" in note]


def test_a_wandering_trend_is_not_said_to_make_the_rows_act_as_one():
    """With fixed strips, a correlation near 1 and a huge variance are a random walk, and rows far apart differ
    widely."""
    rng = np.random.default_rng(22)
    data = pd.DataFrame([(s, r) for s in range(3) for r in range(30)], columns=["strip", "row"])
    data["gen"] = np.concatenate([rng.permutation(10) for _ in range(9)])
    data["y"] = 20 + 0.4 * rng.normal(size=(3, 30)).cumsum(axis=1).ravel() + 0.4 * rng.normal(size=90)
    x = np.c_[dummies(data.strip), dummies(data.gen)[:, 1:]]
    walk = agree(data.strip) * np.minimum.outer(data.row.to_numpy(), data.row.to_numpy())
    loglik, _ = dense_reml(data.y, x, lambda p: p[0] ** 2 * walk + p[1] ** 2 * np.eye(90), [0.4, 0.4])
    as_one, _ = dense_reml(data.y, x, lambda p: p[0] ** 2 * np.eye(90), [1])
    fit = es.reml("y ~ strip + gen", data, variance="strip.ar1(row) + Units")
    assert fit.loglik == pytest.approx(loglik, abs=0.05)
    assert fit.loglik > as_one + 10
    assert not [note for note in fit.notes if "act as one" in note]


def test_a_covariate_with_three_labels_is_two_indicators():
    rng, data = np.random.default_rng(1), grid_of(Block=4, V=6)
    data = data.assign(Soil=rng.choice(["clay", "loam", "sand"], 24), y=rng.normal(size=24))
    data.loc[3, "Soil"] = None
    by_hand = data.assign(**{name: (data.Soil == name).where(data.Soil.notna()) for name in ("loam", "sand")})
    for method in (es.anova, es.reml):
        found, right = (method("y ~ V", by_hand, blocks="Block", covariates=z) for z in ("Soil", "loam + sand"))
        assert_allclose(found.means("V")[["mean", "se"]], right.means("V")[["mean", "se"]])
    assert "should hold numbers" in refusal(
        lambda: es.anova("y ~ V", data.assign(Soil=["1,5", "2,5"] * 12), covariates="Soil")
    )


@pytest.mark.parametrize("method", [es.anova, es.reml])
def test_a_baseline_whose_slope_changes_with_time_is_noticed(method):
    rng, data = np.random.default_rng(1), grid_of(Subject=20, Time=3)
    data["base"] = class_effects(rng, data, "Subject")
    data["y"] = data.base * data.Time + class_effects(rng, data, "Subject") + rng.normal(0, 0.5, 60)
    fit = method("y ~ Time", data, blocks="Subject", covariates="base")
    assert [note.code for note in fit.notes if note.is_warning] == ["unequal-slopes"]


def test_the_sphericity_warning_gives_greenhouse_and_geissers_epsilon():
    data = grid_of(Calf=12, Week=15)  # More weeks than calves, so Mauchly's test does not exist.
    walks = np.random.default_rng(1).normal(size=(12, 15)).cumsum(axis=1)
    contrasts = np.cov((walks @ linalg.null_space(np.ones((1, 15)))).T)
    epsilon = np.trace(contrasts) ** 2 / (14 * (contrasts**2).sum())
    assert (
        f"epsilon {epsilon:.2f}" in warned(lambda: es.anova("y ~ Week", data.assign(y=walks.ravel()), blocks="Calf"))[1]
    )
