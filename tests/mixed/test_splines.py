"""Smoothing splines, held to scipy's smoother and to REML with dense matrices."""

import json
import pickle

import numpy as np
import pandas as pd
import pytest
from dense import generalized, indicators, log_likelihood, same
from dense_reml import assert_is_the_maximum, derivatives_of, estimates
from numpy.testing import assert_allclose
from scipy import interpolate, optimize
from trials import grid

import errorstrata as es

KNOTS = np.array([0, 1, 2, 4, 5, 7, 8, 9.5, 12, 13])


def spline_kernel(x, at):
    """Of a twice-integrated Wiener process (Wahba 1978), which differs from the spline's only by straight lines."""
    low, high = np.minimum.outer(x, at), np.maximum.outer(x, at)
    return low**2 * (3 * high - low) / 6


def without_lines(x, at):
    """The same, for curves that are orthogonal to straight lines over the knots."""
    lines = np.column_stack([np.ones(len(KNOTS)), KNOTS])
    removed = np.eye(len(KNOTS)) - lines @ np.linalg.pinv(lines)
    natural = interpolate.CubicSpline(KNOTS, removed, bc_type="natural")
    return natural(x) @ spline_kernel(KNOTS, KNOTS) @ natural(at).T


@pytest.fixture(scope="module")
def growth():
    data, rng = grid(B=4, A=2, T=10), np.random.default_rng(1)
    data["x"] = KNOTS[data["T"]]
    data["y"] = (2 + data.A) * np.sin(data.x / 2 + data.A) + rng.normal(size=4)[data.B] + rng.normal(size=80)
    return data.drop(index=[3, 17, 44]).reset_index(drop=True)


def test_one_spline_is_scipys_smoother_and_predicts_between_the_knots():
    rng = np.random.default_rng(2)
    data = pd.DataFrame({"x": np.sort(rng.uniform(0, 10, 40))})
    data["y"] = np.sin(data.x) + 0.3 * rng.normal(size=40)
    fit, new = es.reml("y ~ 1", data, variance="spline(x)"), np.linspace(data.x.min(), data.x.max(), 17)
    assert "x joined the fixed terms" in fit.notes[0]

    def smoother(log_penalty):
        return interpolate.make_smoothing_spline(data.x, data.y, lam=np.exp(log_penalty))

    best = optimize.minimize_scalar(lambda t: ((smoother(t)(data.x) - fit.fitted) ** 2).sum(), (-3, 0), tol=1e-12)
    assert_allclose(fit.predict({"x": new})["mean"], smoother(best.x)(new), atol=1e-5)


def test_a_spline_for_each_treatment_gives_means_with_the_dense_errors_and_df(growth):
    fit, x = es.reml("y ~ A", growth, blocks="B", variance="A.spline(x)"), growth.x.to_numpy()
    unit = without_lines(x, x).diagonal().mean()

    def variance(p):
        return p[0] * same(growth, "B") + p[1] * same(growth, "A") * without_lines(x, x) / unit + p[2] * np.eye(len(x))

    levels, y, found = indicators(growth, ["A"]), growth.y.to_numpy(), estimates(fit)
    fixed = np.column_stack([levels, levels * x[:, None]])
    projector, at = assert_is_the_maximum(fit, y, fixed, variance), np.array([3.3])
    # The difference between the two curves at 3.3, its covariance with the data, and its own variance.
    wanted = np.array([1, -1, 3.3, -3.3])
    crossed, own = levels @ [1, -1] * without_lines(x, at)[:, 0] / unit, 2 * without_lines(at, at).item() / unit

    def weights(p):
        _, covariance, left = generalized(y, fixed, variance(p))
        return np.linalg.solve(variance(p), fixed @ covariance @ wanted) + p[1] * left @ crossed

    def error_variance(p):
        return weights(p) @ variance(p) @ weights(p) - 2 * p[1] * weights(p) @ crossed + p[1] * own

    changes = derivatives_of(variance, found)
    uncertainty = np.linalg.inv([[np.trace(projector @ a @ projector @ b) / 2 for a in changes] for b in changes])
    moved = np.array(derivatives_of(weights, found))
    inflation = 2 * np.trace(uncertainty @ moved @ variance(found) @ moved.T)
    gradient = np.array(derivatives_of(error_variance, found))
    df = 2 * error_variance(found) ** 2 / (gradient @ uncertainty @ gradient)
    pair = fit.compare("A", at={"x": 3.3}).iloc[0]
    assert_allclose(
        [pair.difference, pair.se**2, pair.df], [weights(found) @ y, error_variance(found) + inflation, df], rtol=1e-4
    )
    assert_allclose(fit.predict(growth)["mean"], fit.fitted)
    assert_allclose(fit.means("A")["mean"], fit.predict({"A": [0, 1], "x": [x.mean()] * 2})["mean"])


def test_subjects_splines_get_random_lines_and_stay_out_of_the_means(growth):
    data = growth.eval("S = 2 * B + A")
    fit = es.reml("y ~ A*T", data, blocks="S", variance="S.spline(T)")
    assert fit.table.source.tolist() == ["A", "T", "A.T"] and "S.linear(T) joined the random terms" in " ".join(
        fit.notes
    )
    assert fit.loglik >= es.reml("y ~ A*T", data, variance="S.linear(T)").loglik - 1e-6


@pytest.fixture(scope="module")
def field():
    data, rng = grid(R=12, C=9), np.random.default_rng(3)
    data["G"] = rng.permutation(108) % 27
    data["y"] = 2 * np.sin(data.R / 2) * np.cos(data.C / 3) + rng.normal(size=27)[data.G] + 0.5 * rng.normal(size=108)
    return data.drop(index=[0, 50]).reset_index(drop=True)


def surface_kernel(field, penalties):
    """With 6 and 5 segments, from the pseudo-inverse of the whole penalty."""
    bases, parts = [], []
    for values, segments in ((field.R, 6), (field.C, 5)):
        knots = np.arange(-3, segments + 4) * values.max() / segments
        bases.append(interpolate.BSpline(knots, np.eye(segments + 3), 3)(values))
        differences = np.diff(np.eye(segments + 3), 2, axis=0)
        parts.append(differences.T @ differences)
    penalty = penalties[0] * np.kron(parts[0], np.eye(8)) + penalties[1] * np.kron(np.eye(9), parts[1])
    products = np.einsum("ni,nj->nij", *bases).reshape(len(field), -1)
    return products @ np.linalg.pinv(penalty, 1e-11) @ products.T


def test_a_surface_has_the_dense_maximum_effective_dimensions_and_predictions(field, tmp_path):
    fit, y = es.reml("y ~ G", field, random="G", variance="spline(R, C)"), field.y.to_numpy()
    fixed = np.column_stack([np.ones(106), field.R, field.C, field.R * field.C])

    def variance(logs):
        return (
            np.exp(logs[0]) * same(field, "G") + np.exp(logs[1]) * np.eye(106) + surface_kernel(field, np.exp(logs[2:]))
        )

    best = optimize.minimize(lambda logs: -log_likelihood(y, fixed, variance(logs)), np.zeros(4))
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-4)
    projector = generalized(y, fixed, variance(best.x))[2]
    effects = np.exp(best.x[0]) * indicators(field, ["G"]).T @ projector @ y
    assert_allclose(fit.blups("G").effect, effects, atol=2e-3)
    assert_allclose(fit.fitted + effects[field.G] + np.exp(best.x[1]) * projector @ y, y, atol=5e-3)
    assert fit.blups("G").predicted.mean() == pytest.approx(fit.fitted.mean(), abs=0.02)
    dimensions = [-np.trace(projector @ change) for change in derivatives_of(variance, best.x)[2:]]
    written = json.loads(es.write_report(fit, tmp_path / "field.json").read_text("utf-8"))
    assert_allclose([row["dimension"] for row in written["effective_dimensions"]], dimensions, rtol=5e-3)
    assert "the data, the fitted trend" in es.write_report(fit, tmp_path / "field.html").read_text("utf-8")


def test_a_surface_for_each_site_is_the_two_fits_with_one_error(field):
    both = pd.concat([field.assign(Site="a"), field.assign(Site="b", y=field.y + 5)], ignore_index=True)
    fit, alone = (
        es.reml("y ~ Site", both, variance="at(Site).spline(R, C)"),
        es.reml("y ~ 1", field, variance="spline(R, C)"),
    )
    assert fit.loglik == pytest.approx(2 * alone.loglik, abs=1e-4)
    new = {"R": [2.5, 2.5], "C": [4, 4], "Site": ["a", "b"]}
    assert_allclose(fit.predict(new)["mean"], alone.predict(new)["mean"] + [0, 5], rtol=1e-3)


def test_counts_take_a_spline(growth):
    data = growth.assign(y=np.rint(np.exp(14 + growth.y / 5)))
    counted = es.glmm("y ~ A", data, family="poisson", blocks="B", variance="A.spline(x)")
    logged = es.reml("log(y) ~ A", data, blocks="B", variance="A.spline(x)")
    assert_allclose(
        counted.means("A", at={"x": 5})[["mean", "se"]], logged.means("A", at={"x": 5})[["mean", "se"]], rtol=1e-3
    )


def test_too_few_positions_and_a_factor_are_refused_by_name(growth):
    with pytest.raises(es.DesignError, match="x has 3 distinct values, and a spline needs 4"):
        es.reml("y ~ A", growth.query("x < 3"), variance="spline(x)")
    with pytest.raises(es.FormulaError, match="x is a factor among the treatments") as refusal:
        es.reml("y ~ A*x", growth, variance="spline(x)")
    assert es.reml("y ~ A*x", growth, variance="spline(x)", **refusal.value.remedies[0]).table.df.tolist() == [1, 1, 1]


def two_fields():
    random = np.random.default_rng(0)
    shapes = {"small": (6, 6), "big": (24, 12)}
    rows = [(site, *place) for site, shape in shapes.items() for place in np.ndindex(shape)]
    data = pd.DataFrame(rows, columns=["site", "row", "col"])
    data["gen"] = np.concatenate([random.permutation(12) for _ in range(len(data) // 12)])
    return data.assign(y=10 + np.sin(data.row / 3) + np.cos(data.col / 3) + random.normal(0, 0.3, len(data)))


@pytest.mark.filterwarnings("ignore::errorstrata.AnalysisWarning")
@pytest.mark.parametrize("shift", [0, 24])
def test_a_sites_mean_under_its_own_surface_is_that_of_its_plots_however_they_are_numbered(shift):
    data = two_fields()
    data.loc[data.site == "small", "row"] += shift
    fit = es.reml("y ~ site + gen", data, variance="at(site).spline(row, col)")
    means = fit.means("site").set_index("site")["mean"]
    assert means.to_dict() == pytest.approx(data.groupby("site").y.mean().to_dict())
    assert fit.table.set_index("source").p["site"] == pytest.approx(fit.compare("site").p[0])


@pytest.mark.filterwarnings("ignore::errorstrata.AnalysisWarning")
def test_the_mean_of_a_ragged_field_is_that_of_its_plots_and_the_fit_can_be_pickled():
    data = two_fields().query("site == 'big' and row / 24 + col / 12 < 1.2")
    data = data.assign(y=data.y + 0.1 * data.row * data.col, half=data.row % 2)
    fit = pickle.loads(pickle.dumps(es.reml("y ~ half", data, variance="spline(row, col)")))
    assert np.average(fit.means("half")["mean"], weights=data.half.value_counts().sort_index()) == pytest.approx(
        data.y.mean()
    )


@pytest.mark.filterwarnings("ignore::errorstrata.AnalysisWarning")
def test_the_test_of_a_factor_with_its_own_curves_compares_its_means():
    data = pd.DataFrame([(a, x) for a in "AB" for x in range(9) for _ in range(3)], columns=["A", "x"])
    data["y"] = (data.A == "B") * ((data.x - 4) ** 2 - 60 / 9) / 4 + np.random.default_rng(0).normal(0, 0.3, 54)
    fit = es.reml("y ~ A", data, variance="A.spline(x)")
    assert fit.table.F[0] == pytest.approx(fit.compare("A").t[0] ** 2)
    assert fit.table.p[0] < 1e-6
    with pytest.raises(es.InputError, match="compare_fits"):
        es.lack_of_fit(fit)


@pytest.mark.filterwarnings("ignore::errorstrata.AnalysisWarning")
@pytest.mark.parametrize("variance", ["Subject.spline(age)", "Subject + Subject.spline(age)"])
def test_subjects_with_a_spline_each_are_random_without_blocks(variance):
    data = es.load_example("orthodont")
    with_blocks = es.reml("distance ~ Sex", data, blocks="Subject", variance="Subject.spline(age)")
    assert es.reml("distance ~ Sex", data, variance=variance).table.F[0] == pytest.approx(with_blocks.table.F[0], 1e-3)
