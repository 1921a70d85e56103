"""Optima, effective doses and nonlinear curves, against closed forms and scipy's own least squares."""

import numpy as np
import pandas as pd
import pytest
from made_up import numbered_grid
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import errorstrata as es

DOSES = np.array([0, 1, 2, 4, 6, 9, 12, 16, 24.0])
# Each curve, and the true parameters in the order of its table.
CURVES = {
    "linear-plateau": (lambda x, top, k, join: top - k * np.maximum(join - x, 0), (10, 0.8, 7.5)),
    "quadratic-plateau": (lambda x, top, k, join: top - k * np.maximum(join - x, 0) ** 2, (10, 0.05, 11)),
    "mitscherlich": (lambda x, top, k, rate: top - k * np.exp(-rate * x), (10, 6, 0.3)),
    "log-logistic": (lambda x, low, top, ed50, slope: low + (top - low) / (1 + (x / ed50) ** slope), (1, 9, 4, 2.5)),
    "logistic": (lambda x, top, rate, middle: top / (1 + np.exp(-rate * (x - middle))), (10, -0.5, 8)),
    "gompertz": (lambda x, top, rate, middle: top * np.exp(-np.exp(-rate * (x - middle))), (10, 0.4, 4)),
    "michaelis-menten": (lambda x, top, k: top * x / (k + x), (10, 1.5)),
}


def measured(function, sd=0.2, seed=1, replicates=4):
    x = np.tile(DOSES, replicates)
    return pd.DataFrame({"x": x, "y": function(x) + np.random.default_rng(seed).normal(0, sd, len(x))})


def fieller(top, bottom, covariance, t):
    """The roots of (top - r bottom)^2 = t^2 var(top - r bottom)."""
    (a, b), (_, c) = t**2 * covariance
    return np.sort(np.roots([bottom**2 - c, -2 * (top * bottom - b), top**2 - a]))


@pytest.mark.parametrize("method", [es.anova, es.reml])
@pytest.mark.parametrize("unit", [1, 1e-7, 1e7])
def test_an_economic_optimum_has_fiellers_limits(method, unit):
    data = measured(lambda x: x - x**2 / 30, sd=1)
    (c, b, a), covariance = np.polyfit(data.x, data.y, 2, cov=True)
    pair = np.diag([1, -2]) @ covariance[np.ix_([1, 0], [1, 0])] @ np.diag([1, -2])
    best = (b - 0.2) / (-2 * c)
    se = np.sqrt(np.array([1, -best]) @ pair @ [1, -best]) / abs(2 * c)
    found = method("y ~ x + I(x**2)", data.assign(x=data.x * unit)).optimum("x", slope=0.2 / unit).iloc[0]
    expected = [best, se, *fieller(b - 0.2, -2 * c, pair, stats.t.ppf(0.975, 33))]
    assert_allclose(found[["estimate", "se", "lower", "upper"]].astype(float) / unit, expected, rtol=1e-6)
    assert found.kind == "maximum" and np.isclose(found.response, np.polyval([c, b, a], best))


def test_an_effective_dose_on_a_log_scale_has_fiellers_limits():
    data = measured(lambda x: np.log(x + 1) + 1).assign(x=lambda d: d.x + 1, y=lambda d: np.exp(d.y))
    (b, a), covariance = np.polyfit(np.log(data.x), np.log(data.y), 1, cov=True)
    pair = np.diag([-1, 1]) @ covariance[::-1, ::-1] @ np.diag([-1, 1])
    found = es.anova("log(y) ~ log(x)", data).effective_dose("x", 20).iloc[0]
    expected = [(np.log(20) - a) / b, *fieller(np.log(20) - a, b, pair, stats.t.ppf(0.975, 34))]
    assert_allclose(found[["estimate", "lower", "upper"]], np.exp(expected), rtol=1e-7)


def test_a_lethal_dose_is_that_of_maximum_likelihood():
    dead = np.random.default_rng(0).binomial(40, special.expit(DOSES / 4 - 2))
    fit = es.glmm("dead ~ x", {"x": DOSES, "dead": dead}, family="binomial", total=40, dispersion="none", numeric="x")
    columns = np.column_stack([np.ones(9), DOSES])
    a, b = optimize.fsolve(lambda beta: columns.T @ (dead - 40 * special.expit(columns @ beta)), [0, 0])
    share = special.expit(a + b * DOSES)
    gradient = np.array([1, (special.logit(0.9) - a) / b]) / b
    se = np.sqrt(gradient @ np.linalg.solve(columns.T * 40 * share * (1 - share) @ columns, gradient))
    assert_allclose(fit.effective_dose("x", [0.9])[["estimate", "se"]], [[gradient[1] * b, se]], rtol=1e-5)
    with pytest.raises(es.InputError, match="such as 0.5"):
        fit.effective_dose("x", 50)


def test_a_stationary_point_in_a_split_plot_solves_the_fitted_equations():
    fit = es.reml("volume ~ temp*time + I(temp**2) + I(time**2)", es.load_example("baking"), blocks="oven")

    def solved(b):
        return np.linalg.solve([[2 * b[3], b[5]], [b[5], 2 * b[4]]], -b[1:3])

    b, covariance = fit.coefficients.estimate.to_numpy(), fit.vcov.to_numpy()
    gradient = np.array(
        [(solved(b + step) - solved(b - step)) / 2e-7 / b[at] for at, step in enumerate(np.diag(1e-7 * b))]
    )
    found = fit.optimum(["temp", "time"])
    assert_allclose(
        found[["estimate", "se"]].T, [solved(b), np.sqrt((gradient.T @ covariance @ gradient).diagonal())], rtol=1e-5
    )
    assert set(found.kind) == {"maximum"}
    assert "maximum at" in es.plot_surface(fit, "temp + time").axes[0].get_title()


@pytest.mark.parametrize("name", CURVES)
def test_a_curve_finds_the_least_squares_fit_and_takes_its_errors_from_pure_error(name):
    function, truth = CURVES[name]
    data = measured(lambda x: function(x, *truth))
    pure = data.groupby("x").y.var().mean()
    best, covariance = optimize.curve_fit(
        function, data.x, data.y, truth, np.full(36, np.sqrt(pure)), True, xtol=1e-14, ftol=1e-14
    )
    curve = es.anova("y ~ x", data).curve("x", name)
    assert_allclose(curve.parameters[["estimate", "se"]].T, [best, np.sqrt(covariance.diagonal())], rtol=2e-5)
    missed = 4 * ((data.groupby("x").y.mean() - function(DOSES, *best)) ** 2).sum()
    assert_allclose(
        curve.lack_of_fit[["df", "den_df", "F"]], [[9 - len(best), 27, missed / (9 - len(best)) / pure]], rtol=1e-5
    )
    assert_allclose(curve.predict({"x": [3]})["mean"], function(3, *best), rtol=1e-6)
    assert_allclose(curve.effective_dose([function(3, *best)]).estimate, 3, rtol=1e-5)
    assert not curve.notes and name in str(curve) and len(es.plot_curves(curve).axes[0].lines) == 2


def test_curves_for_two_varieties_are_compared_and_have_optima():
    fit = es.anova("yield ~ variety*nitrogen", es.load_example("nitrogen"), blocks="block")
    curve = fit.curve("nitrogen", "quadratic-plateau", by="variety")
    found = curve.parameters.set_index("parameter")
    joins = found.loc["join"]
    assert_allclose(curve.differences.F[2], np.diff(joins.estimate)[0] ** 2 / (joins.se**2).sum())
    assert_allclose(curve.optimum()[["estimate", "se"]], joins[["estimate", "se"]], rtol=1e-5)
    assert_allclose(curve.optimum(slope=0.006).estimate, joins.estimate.to_numpy() - 0.003 / found.estimate["k"])
    held = fit.curve("nitrogen", "quadratic-plateau", fixed={"join": 180}).parameters
    means = fit.means("nitrogen")
    assert_allclose(
        held.estimate, [*np.polyfit(-(np.maximum(180 - means.nitrogen, 0) ** 2), means["mean"], 1)[::-1], 180]
    )


def test_what_the_data_do_not_show_is_said():
    straight, grid = measured(lambda x: x), numbered_grid(x=4, w=4, unit=2)
    noise = np.random.default_rng(0).normal(0, 0.1, 32)
    quadratic = "y ~ x*w + I(x**2) + I(w**2)"
    for ask, words in [
        (lambda: es.anova("y ~ x + I(x**2)", measured(lambda x: x - x**2 / 90)).optimum("x"), "outside the data"),
        (lambda: es.anova("y ~ x + I(x**2)", straight).optimum("x"), "no finite limit"),
        (lambda: es.anova("y ~ poly(x, 3)", measured(lambda x: (x - 12) ** 3 / 50 - x)).optimum("x"), "more than once"),
        (
            lambda: es.anova("y ~ x + I(x**2)", measured(lambda x: x - x**2 / 30)).effective_dose("x", 50),
            "never reaches",
        ),
        (lambda: es.anova(quadratic, grid.assign(y=(grid.x - 2) * (grid.w - 3) + noise)).optimum("x + w"), "saddle"),
        (lambda: es.anova(quadratic, grid.assign(y=noise - (grid.x - grid.w) ** 2)).optimum("x + w"), "ridge"),
        (lambda: es.anova("y ~ x", measured(np.sin)).curve("x", "mitscherlich"), "clearly misses"),
        *((lambda name=name: es.anova("y ~ x", straight).curve("x", name), "plateau") for name in list(CURVES)[:4]),
    ]:
        with pytest.warns(es.AnalysisWarning) as caught:
            ask()
        assert any(words in str(warning.message) for warning in caught), words
    with pytest.raises(es.InputError, match="needs curvature"):
        es.anova("y ~ x", straight, numeric="x").optimum("x")
