"""Random lines and autoregressions, however their positions are written."""

import numpy as np
import pandas as pd
import pytest
from made_up import (
    agree,
    apart,
    correlated,
    decay,
    dense_reml,
    dummies,
    gls,
    grid_of,
    off_the_lines,
    predictions,
    random_lines,
)
from numpy.testing import assert_allclose

import errorstrata as es


def test_predictions_under_linear_lie_on_the_subjects_lines_at_one_time():
    """With dropout, the mean of the times and the mean of the distinct times differ."""
    rng = np.random.default_rng(1)
    rows = []
    for subject in range(18):
        level, slope = rng.normal(size=2)
        times = [0, 1, 2, 3, 6, 12] if subject < 4 else [0, 1, 2, 3]
        rows += [(subject, t, 10 + level + (2 + slope) * t + 0.4 * rng.normal()) for t in times]
    data = pd.DataFrame(rows, columns=["subject", "month", "y"])
    loglik, beta, own = random_lines(data, "subject", "month", np.c_[np.ones(len(data)), data.month])
    fit = es.reml(
        "y ~ 1", data, blocks="subject", covariates="month", slopes="common", variance="subject.linear(month)"
    )
    assert fit.loglik == pytest.approx(loglik, abs=1e-2)
    assert off_the_lines(fit.blups("subject").predicted, beta[0] + own[:, 0], beta[1] + own[:, 1]) < 0.02


def test_a_block_term_is_not_dropped_in_silence_for_a_structure_on_another_column():
    """Repeated records: a kinship term on `cow`, and a lasting effect of each cow on a copy of that column."""
    rng = np.random.default_rng(4)
    kinship = 0.5 * agree(np.arange(40) // 5) + 0.5 * np.eye(40)
    cows = np.linalg.cholesky(kinship) @ rng.normal(size=40) + 1.5 * rng.normal(size=40)
    data = pd.DataFrame({"cow": np.repeat(np.arange(40), 3), "parity": np.tile([1, 2, 3], 40)})
    data = data.assign(lasting=data.cow, y=cows[data.cow] + rng.normal(size=120))
    parts = [kinship[np.ix_(data.cow, data.cow)], agree(data.cow), np.eye(120)]
    loglik, _ = dense_reml(data.y, dummies(data.parity), lambda p: np.tensordot(p**2, parts, 1), [1, 1, 1])
    fit = es.reml("y ~ parity", data, blocks="lasting", variance="known(cow)", known={"cow": pd.DataFrame(kinship)})
    assert fit.loglik == pytest.approx(loglik, abs=1e-2) or any("lasting" in note for note in fit.notes)


def test_ar1_fits_fortnightly_visits_when_some_subjects_come_a_day_later():
    rng = np.random.default_rng(2)
    data = pd.DataFrame(
        [(s, "AB"[s % 2], 14 * v + (s % 3 == 0)) for s in range(18) for v in range(5)],
        columns=["subject", "diet", "day"],
    )

    def covariance(p):
        return np.exp(p[0]) * agree(data.subject) * np.exp(-apart(data.day) / np.exp(p[1]))

    data["y"] = np.linalg.cholesky(covariance([0, np.log(35)])) @ rng.normal(size=90)
    loglik, p = dense_reml(data.y, dummies(data.diet), covariance, [0, 3])
    cov = gls(data.y, dummies(data.diet), covariance(p))[1]
    fit = es.reml("y ~ diet", data, variance="subject.ar1(day)")
    assert fit.loglik == pytest.approx(loglik, abs=1e-2)
    assert fit.compare("diet").se[0] == pytest.approx(np.sqrt(cov.trace()), rel=0.02)


def test_ar1_converges_when_half_the_subjects_are_seen_on_even_days_and_half_on_odd():
    rng = np.random.default_rng(22)
    data = pd.DataFrame(
        [(s, "AB"[s % 2], 2 * v + (s >= 9), v) for s in range(18) for v in range(5)],
        columns=["subject", "diet", "day", "visit"],
    )
    data["y"] = rng.normal(size=18)[data.subject] + rng.normal(size=90)

    def best(rho):
        steps = apart(data.visit).astype(int)
        return dense_reml(
            data.y,
            dummies(data.diet),
            lambda p: agree(data.subject) * (p[0] ** 2 + p[1] ** 2 * rho(p[2]) ** steps),
            [1, 1, 0.3],
        )[0]

    either_sign, not_negative = best(np.tanh), best(lambda p: np.tanh(p) ** 2)
    fit = es.reml("y ~ diet", data, blocks="subject", variance="subject.ar1(day)")
    assert min(abs(fit.loglik - either_sign), abs(fit.loglik - not_negative)) < 1e-2


def test_a_negative_ar1_correlation_survives_positions_in_single_precision():
    """Competition between plots that are 1.7 m apart."""
    rng = np.random.default_rng(3)
    data = pd.DataFrame([(b, c) for b in range(4) for c in range(24)], columns=["bed", "place"])
    data["gen"] = np.concatenate([rng.permutation(24) for _ in range(4)])
    data["metres"] = (1.7 * data.place).astype("float32")

    def covariance(p):
        return np.exp(p[0]) * agree(data.bed) * np.tanh(p[1]) ** apart(data.place).astype(int)

    data["y"] = np.linalg.cholesky(covariance([0, -0.6])) @ rng.normal(size=96)
    loglik, p = dense_reml(data.y, dummies(data.gen), covariance, [0, -0.2])
    fit = es.reml("y ~ gen", data, variance="bed.ar1(metres)")
    assert fit.parameters.estimate.iloc[-1] == pytest.approx(np.tanh(p[1]), abs=1e-2)
    assert fit.loglik == pytest.approx(loglik, abs=1e-2)


def own_days(seed, subjects=15):
    rng = np.random.default_rng(seed)
    data = grid_of(subject=subjects, visit=5).assign(diet=lambda d: d.subject % 2)
    data["day"] = 10 * data.visit + rng.uniform(0, 8, len(data))
    covariance = agree(data.subject) * np.exp(-apart(data.day) / 20) * np.outer(*[1 + data.diet] * 2)
    return data.assign(y=np.linalg.cholesky(covariance) @ rng.normal(size=len(data)))


def test_each_subjects_own_days_give_the_dense_likelihood_and_rho_for_the_least_gap():
    data = own_days(1)

    def covariance(p):
        sizes = np.exp(p[1 + data.diet.to_numpy()])
        return agree(data.subject) * np.exp(-apart(data.day) / np.exp(p[0])) * np.outer(sizes, sizes)

    loglik, p = dense_reml(data.y, dummies(data.diet), covariance, [3, 0, 0])
    fit = es.reml("y ~ diet", data, variance="diag(diet).subject.ar1(day)")
    assert fit.loglik == pytest.approx(loglik, abs=1e-3)
    least = np.diff(np.sort(data.day)).min()
    assert np.log(fit.parameters.estimate.iloc[-1]) == pytest.approx(-least / np.exp(p[0]), rel=1e-2)


def test_a_serial_term_on_own_days_is_predicted_at_each_visit():
    data = own_days(2)
    data["y"] += np.random.default_rng(0).normal(0, 0.7, len(data))
    fit = es.reml("y ~ diet", data, variance="subject.ar1(day) + Units")
    serial, rho, nugget = fit.parameters.estimate
    own = serial * agree(data.subject) * rho ** (apart(data.day) / np.diff(np.sort(data.day)).min())
    right = predictions(data.y.to_numpy(), dummies(data.diet), own, nugget * np.eye(len(data)))
    assert_allclose(data.merge(fit.blups("subject.day")).effect, right, atol=1e-4)


def test_related_subjects_on_staggered_days_reach_the_maximum_of_independent_ones():
    data = own_days(3).assign(day=lambda d: 14 * d.visit + d.subject % 3)
    kinship = {"subject": pd.DataFrame(np.eye(15))}
    related = es.reml("y ~ diet", data, variance="known(subject).ar1(day)", known=kinship)
    assert related.loglik == pytest.approx(es.reml("y ~ diet", data, variance="subject.ar1(day)").loglik, abs=1e-3)


@pytest.mark.parametrize("spacing", [0.25, 1 / 3, 0.76])
def test_a_negative_correlation_survives_rounded_positions(spacing):
    data = grid_of(bed=4, place=24)
    data["y"] = correlated(np.random.default_rng(1), agree(data.bed) * decay(data.place, -0.6))
    exact = es.reml("y ~ 1", data, variance="bed.ar1(place)")
    rounded = es.reml("y ~ 1", data.assign(place=(spacing * data.place).round(1)), variance="bed.ar1(place)")
    assert exact.parameters.estimate.iloc[-1] < -0.4
    assert_allclose(rounded.parameters.estimate, exact.parameters.estimate, rtol=1e-4)


def test_predictions_at_each_level_lie_on_the_lines_at_the_overall_mean_time():
    data = grid_of(subject=12, month=8).assign(group=lambda d: d.subject % 2).query("group == 0 or month < 4")
    rng = np.random.default_rng(1)
    starts, slopes = rng.normal(size=(2, 12))
    data = data.assign(
        y=starts[data.subject] + (2 + slopes[data.subject]) * data.month + rng.normal(0, 0.01, len(data))
    )
    fit = es.reml("y ~ 1", data, covariates="month", slopes="common", variance="at(group).subject.linear(month)")
    found = fit.blups("subject").sort_values("subject").predicted
    assert_allclose(found, starts + (2 + slopes) * data.month.mean(), atol=0.03)
