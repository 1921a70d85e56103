"""Each covariance structure against dense REML, on small trials with gaps and a covariate."""

from collections import namedtuple
from unittest import mock

import dense
import numpy as np
import pandas as pd
import pytest
from dense import same
from hypothesis import given, settings
from numpy.testing import assert_allclose
from pytest import approx
from scipy import optimize, stats
from trials import grid, seeds, with_data

import errorstrata as es

MARKERS = np.sign(np.random.default_rng(0).normal(size=(12, 7)))
KINSHIP = pd.DataFrame(2 * MARKERS @ MARKERS.T / 7)


def power(data, name, rho):
    return rho ** np.abs(np.subtract.outer(*[data[name].to_numpy()] * 2))


def over(data, name, matrix):
    return np.asarray(matrix)[np.ix_(data[name], data[name])]


def unstructured(t):
    return [[t[0], t[3], t[4]], [t[3], t[1], t[5]], [t[4], t[5], t[2]]]


def factor_analytic(t):
    return np.outer(t[:4], t[:4]) + np.diag(t[4:8])


def slopes(data, t):
    x = np.column_stack([np.ones(len(data)), data.Day])
    return x @ [[t[0], t[2]], [t[2], t[1]]] @ x.T


# `covariance` takes the data and the parameters in the order of fit.parameters, and `true` makes the data.
Case = namedtuple("Case", "blocks variance covariance true")
CASES = {
    "field": Case(
        "",
        "G.ar1(Day).ar1(S)",
        lambda d, t: t[0] * same(d, "G") * power(d, "Day", t[1]) * power(d, "S", t[2]),
        [2, 0.6, 0.3],
    ),
    "nugget": Case(
        "",
        "S.ar1(Day).ar1(G) + Units",
        lambda d, t: t[0] * same(d, "S") * power(d, "Day", t[1]) * power(d, "G", t[2]) + t[3] * np.eye(len(d)),
        [3, 0.8, 0.7, 0.5],
    ),
    "diag": Case("G", "diag(S)", lambda d, t: t[0] * same(d, "G") + np.diag(t[1:][d.S]), [1, 0.3, 1, 4]),
    "diag random": Case(
        "", "diag(S).G", lambda d, t: same(d, "S", "G") * t[:3][d.S] + t[3] * np.eye(len(d)), [1, 2, 4, 0.5]
    ),
    "us errors": Case(
        "G.E/S", "G.E.us(S)", lambda d, t: same(d, "G", "E") * over(d, "S", unstructured(t)), [1, 2, 3, 0.5, -0.5, 1]
    ),
    "us random": Case(
        "G/S",
        "us(S).G",
        lambda d, t: same(d, "G") * over(d, "S", unstructured(t)) + t[6] * np.eye(len(d)),
        [2, 2, 3, 0.5, -0.5, 1, 0.5],
    ),
    "fa": Case(
        "G/E",
        "fa(E, 1).G",
        lambda d, t: same(d, "G") * over(d, "E", factor_analytic(t)) + t[8] * np.eye(len(d)),
        [1, 1.5, 2, 1, 1, 1, 1, 1, 0.3],
    ),
    "linear": Case(
        "G", "G.linear(Day)", lambda d, t: same(d, "G") * slopes(d, t) + t[3] * np.eye(len(d)), [2, 0.3, 0.1, 0.5]
    ),
    "known": Case("G", "known(G)", lambda d, t: t[0] * over(d, "G", KINSHIP) + t[1] * np.eye(len(d)), [1, 1]),
    "known by diag": Case(
        "",
        "diag(S).known(G)",
        lambda d, t: same(d, "S") * t[:3][d.S] * over(d, "G", KINSHIP) + t[3] * np.eye(len(d)),
        [1, 2, 0.5, 0.5],
    ),
    "at": Case(
        "",
        "at(S).G.ar1(Day)",
        lambda d, t: sum(
            np.outer(s == d.S, s == d.S) * same(d, "G") * t[2 * s] * power(d, "Day", t[2 * s + 1]) for s in range(3)
        ),
        [1, 0.7, 2, -0.4, 3, 0.3],
    ),
    "us by ar1": Case(
        "",
        "G.us(S).ar1(Day)",
        lambda d, t: same(d, "G") * over(d, "S", unstructured(t)) * power(d, "Day", t[6]),
        [1, 2, 3, 0.5, -0.5, 1, 0.6],
    ),
}
each_case = pytest.mark.parametrize("case", CASES.values(), ids=CASES)


def fitted(case, seed, weighted=False, **options):
    """The fit, the data, X, and the dense covariance as a function of the parameters."""
    rng = np.random.default_rng(seed)
    data = (
        grid(G=9, S=3, E=4)
        .sample(96, random_state=seed % 1000)
        .assign(z=rng.normal(size=96), A=rng.permutation(96) % 3)
    )
    data = data.assign(Day=np.array([0, 1, 3, 4])[data.E], w=rng.uniform(0.5, 2, 96) if weighted else 1.0)

    def covariance(t):
        matrix = case.covariance(data, np.asarray(t, float))
        return matrix + np.diag(t[-1] * (1 / data.w - 1))

    data["y"] = data.A + data.z + np.linalg.cholesky(covariance(case.true)) @ rng.normal(size=96)
    known = {"G": KINSHIP} if "known" in case.variance else None
    options |= {
        "blocks": case.blocks,
        "variance": case.variance,
        "known": known,
        "unit_weights": "w" if weighted else None,
    }
    fit = es.reml("y ~ A", data, covariates="z", slopes="common", **options)
    return fit, data, dense.model_matrix(data, [("A",)], "z"), covariance


def derivatives(covariance, t):
    return [(covariance(t + step) - covariance(t - step)) / 2e-6 for step in 1e-6 * np.eye(len(t))]


@each_case
@settings(max_examples=4)
@given(seed=seeds)
def test_the_fit_is_at_a_maximum_of_the_dense_likelihood(case, seed):
    fit, data, x, covariance = fitted(case, seed, weighted=case.variance in ("known(G)", "us(S).G", "fa(E, 1).G"))
    y, table = data.y.to_numpy(), fit.parameters
    t = table.estimate.to_numpy()
    assert fit.loglik == approx(dense.log_likelihood(y, x, covariance(t)), abs=2e-4)
    assert fit.loglik >= dense.log_likelihood(y, x, covariance(case.true))
    coefficients, spread, p = dense.generalized(y, x, covariance(t))
    assert_allclose(fit.means("A")["mean"], [[1, 1, 0, 0], [1, 0, 1, 0], [1, -1, -1, 0]] @ coefficients, atol=1e-4)
    if not any("singular" in note or "bound" in note for note in fit.notes):
        scores = np.array([y @ p @ d @ p @ y - np.trace(p @ d) for d in derivatives(covariance, t)])
        assert_allclose(scores[t != 0], 0, atol=2e-3)
        assert (scores[t == 0] < 0).all()


@each_case
@pytest.mark.parametrize("sparse", [False, True])
def test_kenward_roger_and_standard_errors_equal_the_dense_formulas(case, sparse):
    with mock.patch.multiple("errorstrata.mixed.solver.ordering", _SMALL_ROOT=0 if sparse else 999, SCATTER_COST=0.1):
        fit, data, x, covariance = next(found for seed in range(20) if not (found := fitted(case, seed))[0].notes)
    y, t = data.y.to_numpy(), fit.parameters.estimate.to_numpy()
    changes = derivatives(covariance, t)
    observed = case is CASES["us errors"]
    expected = dense.kenward_roger(y, x, covariance(t), changes, np.eye(4)[1:3], observed)
    assert (fit.table.F.item(), fit.table.den_df.item()) == approx(expected, rel=1e-4)
    p = dense.generalized(y, x, covariance(t))[2]
    information = dense.information(y, p, changes, observed)
    assert_allclose(fit.parameters.se, np.sqrt(np.linalg.inv(information).diagonal()), rtol=1e-3)


def test_predictions_of_relatives_and_their_heritability_equal_the_dense_formulas():
    fit, data, x, covariance = fitted(CASES["known"], 1)
    t, z = fit.parameters.estimate.to_numpy(), np.eye(12)[data.G]
    coefficients, _, p = dense.generalized(data.y.to_numpy(), x, covariance(t))
    g = t[0] * KINSHIP.to_numpy()
    errors = g - g @ z.T @ p @ z @ g
    blups = fit.blups("G")
    assert blups.G.tolist() == list(range(12))
    assert_allclose(blups.effect, g @ z.T @ p @ data.y, atol=1e-6)
    assert_allclose(blups.se**2, errors.diagonal(), rtol=1e-5)
    assert_allclose(blups.reliability, 1 - errors.diagonal() / g.diagonal(), rtol=1e-5)
    assert_allclose(blups.predicted - blups.effect, coefficients[0], rtol=1e-6)
    centring = np.pad(np.eye(9) - 1 / 9, (0, 3))
    assert fit.heritability("G") == approx(1 - np.trace(centring @ errors) / np.trace(centring @ g), rel=1e-5)


def test_under_fa_a_genotypes_prediction_is_its_mean_over_environments():
    fit, data, x, covariance = fitted(CASES["fa"], 3)
    t = fit.parameters.estimate.to_numpy()
    p = dense.generalized(data.y.to_numpy(), x, covariance(t))[2]
    with_data_ = np.eye(9)[data.G].T * factor_analytic(t).mean(axis=0)[data.E]
    blups = fit.blups("G")
    assert_allclose(blups.effect, with_data_ @ p @ data.y, atol=1e-4)
    assert_allclose(blups.se**2, factor_analytic(t).mean() - (with_data_ @ p @ with_data_.T).diagonal(), rtol=1e-3)
    assert_allclose(fit.blups("G.E").groupby("G").effect.mean(), blups.effect)
    assert_allclose(fit.covariance("E").covariance, factor_analytic(t)[np.triu_indices(4)], rtol=1e-5)


@pytest.mark.parametrize("random", ["G", "Family + G"])
def test_a_prediction_holds_the_group_that_its_level_belongs_to(random):
    data = with_data(grid(R=4, G=24), 0, [("G",)]).assign(Family=lambda d: d.G // 6)
    data["y"] += 20 * data.Family
    crossed, nested = (
        es.reml(formula, data, blocks="R", random=random) for formula in ("y ~ Family + G", "y ~ Family/G")
    )
    assert_allclose(crossed.blups("G").predicted, nested.blups("Family.G").predicted)
    assert_allclose(crossed.blups("G").predicted, data.groupby("G").y.mean(), atol=1)


def test_an_unstructured_covariance_of_few_incomplete_subjects_gets_a_warning():
    data = with_data(grid(S=16, T=5), 0, [("S",)])
    assert not es.reml("y ~ T", data, variance="S.us(T)").notes
    with pytest.warns(es.AnalysisWarning, match="reject twice as often"):
        es.reml("y ~ T", data.drop(index=[1, 22, 43]), variance="S.us(T)")


def with_dropped_visits(seed):
    rng, lags = np.random.default_rng(seed), np.abs(np.subtract.outer(range(5), range(5)))
    errors = rng.normal(size=(16, 5)) @ np.linalg.cholesky(0.6**lags + 0.3).T
    return grid(G=2, S=8, T=5).assign(y=errors.ravel().round(2))[rng.random(80) > 0.15]


@pytest.mark.filterwarnings("ignore:.*reject twice as often")
def test_unstructured_errors_with_gaps_are_tested_as_in_mmrm():
    table = es.reml("y ~ G*T", with_dropped_visits(1), variance="G.S.us(T)").table
    # mmrm 0.3.18, with vcov="Kenward-Roger-Linear".
    assert table.F.tolist() == approx([0.711687, 1.213725, 0.904314], rel=2e-3)
    assert table.den_df.tolist() == approx([13.0365, 8.9726, 8.9726], rel=2e-3)


def test_unstructured_errors_whose_likelihood_has_no_maximum_are_refused():
    data = with_dropped_visits(11)
    # A regression of one time on the other four fits so few complete subjects exactly.
    assert (data.groupby(["G", "S"]).size() == 5).sum() == 4
    with pytest.raises(es.ConvergenceError, match="too few sets of errors are complete.*ar1 or diag"):
        es.reml("y ~ G*T", data, variance="G.S.us(T)")


def test_random_slopes_are_predicted_in_the_covariates_own_units():
    fit, data, x, covariance = fitted(CASES["linear"], 1)
    t = fit.parameters.estimate.to_numpy()
    p = dense.generalized(data.y.to_numpy(), x, covariance(t))[2]
    assert_allclose(
        fit.blups("G").slope, np.eye(9)[data.G].T * (t[2] + t[1] * data.Day.to_numpy()) @ p @ data.y, atol=1e-5
    )


def test_two_factors_reach_the_likelihood_of_a_general_optimizer():
    rng = np.random.default_rng(4)
    values = rng.normal(size=(40, 2)) @ rng.normal(size=(2, 6)) + rng.normal(size=(40, 6))
    fit = es.reml("y ~ E", grid(G=40, E=6).assign(y=values.ravel()), variance="G.fa(E, 2)")
    products = np.cov(values.T)

    def deviance(t):
        matrix = t[:12].reshape(6, 2) @ t[:12].reshape(6, 2).T + np.diag(t[12:] ** 2)
        return 39 * (np.linalg.slogdet(2 * np.pi * matrix)[1] + np.trace(np.linalg.solve(matrix, products)))

    assert -2 * fit.loglik == approx(optimize.minimize(deviance, rng.normal(size=18)).fun, abs=1e-3)
    assert (
        es.compare_fits(fit, es.reml("y ~ E", grid(G=40, E=6).assign(y=values.ravel()), variance="G.us(E)")).df[1] == 4
    )


def test_unequal_variances_give_welchs_test():
    first, second = np.random.default_rng(0).normal(size=4) * 9, np.random.default_rng(1).normal(size=40)
    data = pd.DataFrame({"g": [0] * 4 + [1] * 40, "y": [*first, *second]})
    welch = stats.ttest_ind(first, second, equal_var=False)
    for method in ("satterthwaite", "kenward-roger"):
        pair = es.reml("y ~ g", data, variance="diag(g)", df_method=method).compare("g")
        assert (pair.df.item(), pair.p.item()) == approx((welch.df, welch.pvalue), rel=1e-6)


def test_an_unstructured_test_is_hotellings():
    values = np.random.default_rng(2).normal(size=(12, 4)) @ np.tri(4)
    table = es.reml("y ~ T", grid(S=12, T=4).assign(y=values.ravel()), blocks="S/T", variance="S.us(T)").table
    steps = np.diff(values)
    squared = 12 * steps.mean(axis=0) @ np.linalg.solve(np.cov(steps.T), steps.mean(axis=0))
    assert (table.F.item(), table.den_df.item()) == approx((squared * 9 / 33, 9), rel=1e-5)


def test_a_singular_covariance_and_a_correlation_of_one_converge_with_a_note():
    data = with_data(grid(G=15, E=3, Rep=2), 5, [("G",)], spread=3)
    data["y"] -= 0.9 * (data.groupby(["G", "E"]).y.transform("mean") - data.groupby("G").y.transform("mean"))
    simple = es.reml("y ~ E", data, blocks="G")
    singular, constant = (es.reml("y ~ E", data, variance=text) for text in ("us(E).G", "G.ar1(E)"))
    assert any("singular" in note for note in singular.notes) and singular.loglik > simple.loglik
    assert any("at its bound" in note for note in constant.notes) and constant.loglik == approx(simple.loglik, abs=0.1)


def test_a_likelihood_ratio_for_one_variance_has_half_the_p(oats):
    fits = [es.reml("yield ~ variety*nitrogen", oats, blocks=blocks) for blocks in ("block", "block/variety")]
    whole, sub = 601.33056, 177.08333  # Yates's two error mean squares, on 10 and 45 df
    chi2 = 55 * np.log((10 * whole + 45 * sub) / 55) - 10 * np.log(whole) - 45 * np.log(sub)
    last = es.compare_fits(*fits).iloc[1]
    assert (last.chi2, last.df, last.p) == approx((chi2, 1, stats.chi2.sf(chi2, 1) / 2), rel=1e-5)
    with pytest.raises(es.InputError, match="different data"):
        es.compare_fits(fits[0], es.reml("log(yield) ~ variety*nitrogen", oats, blocks="block"))
    with pytest.raises(es.InputError, match="fixed terms"):
        es.compare_fits(fits[0], es.reml("yield ~ variety", oats, blocks="block"))


@pytest.mark.parametrize(
    ("smaller", "larger", "nested"),
    [
        ("G + G.E", "fa(E, 1).G", True),
        ("G", "G.linear(E)", True),
        ("G", "diag(S).G + diag(E)", False),
        ("G + G.E", "G + G.ar1(E) + diag(S)", True),
        ("diag(S)", "G.E.us(S)", True),
        ("G + diag(S)", "G.linear(E) + E + S", False),
        ("G + E", "G.ar1(E).ar1(S) + Units", False),
    ],
)
def test_only_nested_models_get_a_p(smaller, larger, nested):
    data = with_data(grid(G=8, E=4, S=3), 0, [("G",), ("G", "E")])
    assert (
        es.compare_fits(*(es.reml("y ~ 1", data, variance=text) for text in (smaller, larger))).p.notna()[1] == nested
    )


@pytest.mark.parametrize(("formula", "blocks"), [("y ~ A*B", "Block/A"), ("y ~ Block + B", "Block.A")])
def test_a_large_model_gives_the_tests_of_a_small_one(formula, blocks):
    data = with_data(grid(Block=4, A=3, B=9), 1, [("Block",), ("Block", "A")])[4:]
    options = {"blocks": blocks, "covariates": "z", "slopes": "common", "df_method": "satterthwaite"}
    expected = es.reml(formula, data, **options).table
    with mock.patch("errorstrata.mixed.inference.hypotheses.CODED_CELLS", 3):
        found = es.reml(formula, data, **options).table
    assert_allclose(found[["df", "F"]], expected[["df", "F"]], rtol=1e-6)
    assert_allclose(found.den_df, expected.den_df, rtol=0.03)


def test_terms_whose_cells_overlap_count_against_the_limit_only_once():
    data = with_data(grid(**dict.fromkeys("ABCDEF", 2)), 0)[3:]
    expected = es.anova("y ~ (A+B+C+D+E+F)^2", data, ss_type=3).table.F[:-1]
    with mock.patch("errorstrata.limits.CELLS", 30):  # 60 cells, with 21 df
        assert_allclose(es.reml("y ~ (A+B+C+D+E+F)^2", data).table.F, expected)


def test_more_than_6000_treatments_are_fitted_with_satterthwaites_df():
    data = with_data(grid(Rep=2, Entry=6500), 0, [("Rep",)], spread=3)
    fit = es.reml("y ~ Entry", data, blocks="Rep")
    wide = data.y.to_numpy().reshape(2, -1)
    assert (fit.table.F.item(), fit.table.den_df.item()) == approx((wide.sum(0).var() / np.diff(wide.T).var(), 6499))
    assert any("Satterthwaite's df are used" in note for note in fit.notes)


FIELD = with_data(grid(row=5, col=6), 0).assign(gen=np.arange(30) % 10)
SQUARE = pd.DataFrame(np.eye(10))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"variance": "arl(row)"}, "Did you mean 'ar1'"),
        ({"variance": "fa(row).col"}, "number of factors"),
        ({"variance": "fa(row, 3).col"}, r"cannot identify 3 factors. Use fa\(row, 2\)"),
        ({"variance": "ar1(row)*ar1(col)"}, "with dots"),
        ({"variance": "ar1(row) +"}, "is needed here"),
        ({"variance": "us(row).Units"}, "Units are independent"),
        ({"variance": "row + row"}, "cannot tell the variance parameters"),
        ({"variance": "known(gen)", "known": {"gen": SQUARE}}, "of gen apart"),
        ({"variance": "known(gen)", "random": "gen"}, "needs known="),
        ({"variance": "known(gen)", "random": "gen", "known": {"gen": SQUARE.iloc[1:, 1:]}}, "lacks '0'"),
        ({"variance": "known(gen)", "random": "gen", "known": {"gen": SQUARE - 0.2}}, "not positive semidefinite"),
        ({"variance": "known(gen)", "random": "gen", "known": {"gen": SQUARE.cumsum()}}, "symmetric"),
        ({"known": {"gen": SQUARE}}, r"known\(factor\) in variance"),
        ({"variance": "ar1(row).ar1(col)", "data": FIELD.iloc[[0, *range(30)]]}, "2 rows have row 0, col 0"),
        ({"variance": "ar1(row).ar1(col)", "data": pd.concat([FIELD, FIELD])}, "separate fields"),
        ({"unit_weights": "row"}, "not positive in rows 0, 1"),
        ({"unit_weights": "ww"}, "Did you mean 'w'"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_faulty_variance_model_is_refused_by_name(options, message):
    with pytest.raises(es.InputError, match=message):
        es.reml(**{"formula": "y ~ gen", "data": FIELD, **options})
