"""Heterogeneous, Toeplitz, exponential, overlaid and partial terms, each held to REML with dense matrices."""

import warnings

import numpy as np
import pandas as pd
import pytest
from dense import indicators, kenward_roger, log_likelihood, model_matrix, same
from dense_reml import assert_is_the_maximum, derivatives_of, estimates
from numpy.testing import assert_allclose
from trials import grid

import errorstrata as es


@pytest.fixture(scope="module")
def visits():
    """With dropouts, unequal gaps and a covariate."""
    data, rng = grid(S=40, T=5), np.random.default_rng(1)
    errors = np.cumsum(rng.normal(size=(40, 5)), axis=1) + rng.normal(size=(40, 5))
    data = data.assign(G=data.S % 2, day=np.array([0, 1, 2, 4, 7])[data["T"]], z=rng.normal(size=200))
    return data.assign(y=errors.ravel() + data.z)[rng.random(200) > 0.1].reset_index(drop=True)


def lags(values):
    return np.abs(np.subtract.outer(*[np.asarray(values)] * 2))


def scaled(variances, correlations):
    return np.sqrt(np.outer(variances, variances)) * correlations


def chained(steps):
    return np.array([[np.prod(steps[min(i, j) : max(i, j)]) for j in range(5)] for i in range(5)])


OVER_TIME = {
    "csh(day)": lambda p: scaled(p[:5], np.where(np.eye(5), 1, p[5])),
    "ar1h(day)": lambda p: scaled(p[:5], p[5] ** lags([0, 1, 2, 4, 7])),
    "ante(day)": lambda p: scaled(p[:5], chained(p[5:])),
    "toep(day)": lambda p: p[0] * np.append(1, p[1:])[lags(range(5))],
    "toep(day, 2)": lambda p: p[0] * np.array([1, *p[1:], 0, 0])[lags(range(5))],
    "exp(day)": lambda p: p[0] * np.exp(-lags([0, 1, 2, 4, 7]) / p[1]),
}


@pytest.mark.parametrize("structure", OVER_TIME)
def test_a_structure_over_time_has_the_dense_maximum_and_kenward_roger_test(visits, structure):
    def variance(p):
        return same(visits, "S") * OVER_TIME[structure](p)[np.ix_(visits["T"], visits["T"])]

    fit = es.reml("y ~ G*day", visits, covariates="z", slopes="common", variance=f"S.{structure}")
    x, y = model_matrix(visits, [["G"], ["day"], ["G", "day"]], "z"), visits.y.to_numpy()
    assert_is_the_maximum(fit, y, x, variance)
    found = estimates(fit)
    expected = kenward_roger(y, x, variance(found), derivatives_of(variance, found), np.eye(x.shape[1])[6:10])
    assert_allclose(fit.table.iloc[2][["F", "den_df"]].tolist(), expected, rtol=1e-4)


def test_nested_structures_are_tested_and_others_are_not(visits):
    def p_between(*structures):
        fits = [es.reml("y ~ G*day", visits, variance=f"S.{structure}") for structure in structures]
        return es.compare_fits(*fits).p[1]

    for pair in [
        ("ar1(day)", "ar1h(day)"),
        ("ar1h(day)", "ante(day)"),
        ("ante(day)", "us(day)"),
        ("toep(day, 1)", "toep(day)"),
    ]:
        assert 0 <= p_between(*pair) <= 1
    assert 0 <= p_between("ar1(T)", "toep(T)") <= 1
    assert np.isnan([p_between("ar1(day)", "toep(day)"), p_between("csh(day)", "ante(day)")]).all()


def test_csh_for_genotypes_replaces_their_main_effect():
    data, rng = grid(E=4, G=25, R=2), np.random.default_rng(2)
    data["y"] = ((rng.normal(size=25) + rng.normal(size=(4, 25))) * [[1], [1], [2], [3]])[data.E, data.G] + rng.normal(
        size=200
    )
    fit = es.reml("y ~ E*G", data, random="G", variance="csh(E).G")

    def variance(p):
        return same(data, "G") * scaled(p[:4], np.where(np.eye(4), 1, p[4]))[np.ix_(data.E, data.E)] + p[5] * np.eye(
            200
        )

    assert_is_the_maximum(fit, data.y.to_numpy(), model_matrix(data, [["E"]]), variance)
    assert len(fit.blups("G")) == 25 and 0 < fit.heritability("G") < 1


@pytest.mark.parametrize("nugget", ["", " + Units"])
def test_exp_at_scattered_positions(nugget):
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"e": rng.uniform(0, 100, 90), "n": rng.uniform(0, 60, 90), "A": np.arange(90) % 3})
    distances = np.hypot(lags(data.e), lags(data.n))
    data["y"] = np.linalg.cholesky(np.exp(-distances / 20)) @ rng.normal(size=90) + 0.4 * rng.normal(size=90)
    fit = es.reml("y ~ A", data, variance=f"exp(e, n){nugget}")

    def variance(p):
        return p[0] * np.exp(-distances / p[1]) + p[2:].sum() * np.eye(90)

    assert_is_the_maximum(fit, data.y.to_numpy(), model_matrix(data, [["A"]]), variance)


def test_a_diallel_shares_its_parents_effects_and_a_self_counts_twice():
    data, rng = grid(P=7, Q=7, R=2).query("P <= Q").reset_index(drop=True), np.random.default_rng(4)
    parents = np.eye(7)[data.P] + np.eye(7)[data.Q]
    data["y"] = parents @ rng.normal(size=7) + rng.normal(size=(7, 7))[data.P, data.Q] + rng.normal(size=len(data))
    fit = es.reml("y ~ 1", data.assign(Q=data.Q.astype(str)), blocks="P.Q", variance="overlay(P, Q)")
    assert fit.components.stratum.tolist() == ["P.Q", "overlay(P, Q)", "Units"]

    def variance(p):
        return p[0] * same(data, "P", "Q") + p[1] * parents @ parents.T + p[2] * np.eye(len(data))

    y, ones = data.y.to_numpy(), np.ones((len(data), 1))
    projector = assert_is_the_maximum(fit, y, ones, variance)
    general, blups = estimates(fit)[1], fit.blups("P")
    assert_allclose(blups.effect, general * parents.T @ projector @ y, atol=1e-6)
    assert_allclose(blups.se**2, general - general**2 * np.diag(parents.T @ projector @ parents), rtol=1e-5)


@pytest.fixture
def sites():
    data, rng = grid(Site=3, Row=6, V=5), np.random.default_rng(5)
    data["y"] = 2 * rng.normal(size=(3, 6))[data.Site, data.Row] + rng.normal(size=90)
    return data.assign(Site=np.array(["North, dry", "South", "West"])[data.Site])


def test_at_some_levels_adds_a_term_there_alone(sites):
    fit = es.reml("y ~ Site*V", sites, variance="at(Site, 'North, dry', West).Row")

    def variance(p):
        return same(sites, "Site", "Row") * (indicators(sites, ["Site"]) @ [p[0], 0, p[1]]) + p[2] * np.eye(90)

    assert_is_the_maximum(fit, sites.y.to_numpy(), model_matrix(sites, [["Site"], ["V"], ["Site", "V"]]), variance)
    assert fit.covariance("Site").Site_1.unique().tolist() == ["North, dry", "West"]
    assert es.compare_fits(es.reml("y ~ Site*V", sites, variance="at(Site, West).Row"), fit).p[1] < 1


def test_at_names_an_unknown_level_and_a_site_that_cannot_support_its_term(sites):
    with pytest.raises(es.FormulaError, match="no level 'Sooth'.*Did you mean 'South'"):
        es.reml("y ~ V", sites, variance="at(Site, Sooth).Row")
    one_row = sites.query("Site != 'South' or Row == 0")
    with pytest.raises(es.DesignError, match=r"At Site South: Row has only one level.*at\(Site, `North, dry`, West\)"):
        es.reml("y ~ 1", one_row, variance="at(Site).ar1(Row).ar1(V)")
    with pytest.raises(es.DesignError, match="at Site=South"):
        es.reml("y ~ Site", one_row, variance="at(Site).Row")


@pytest.fixture
def studies():
    rng = np.random.default_rng(6)
    data = pd.DataFrame({"study": range(20), "A": np.arange(20) % 2, "v": rng.uniform(0.2, 3, 20)})
    return data.assign(y=50 + rng.normal(0, np.sqrt(data.v + 4)))


@pytest.mark.parametrize("options", [{"blocks": "study"}, {"variance": "Units"}])
def test_known_variances_leave_a_term_of_the_rows_to_be_estimated(studies, options):
    fit, x, y = (
        es.reml("y ~ A", studies, unit_variances="v", **options),
        model_matrix(studies, [["A"]]),
        studies.y.to_numpy(),
    )
    assert_is_the_maximum(fit, y, x, lambda p: np.diag(studies.v + p[0]))
    expected = kenward_roger(y, x, np.diag(studies.v + estimates(fit)[0]), [np.eye(20)], np.eye(2)[1:])
    assert_allclose(fit.table[["F", "den_df"]].iloc[0], expected, rtol=1e-5)


def test_known_variances_alone_give_the_weighted_mean_and_a_warning_if_they_are_too_small(studies):
    fit, weights = es.reml("y ~ A", studies, unit_variances="v"), 1 / studies.v[studies.A == 0]
    first = fit.means("A").iloc[0]
    assert_allclose(
        [first["mean"], first.se**-2], [np.average(studies.y[studies.A == 0], weights=weights), weights.sum()]
    )
    assert fit.loglik == pytest.approx(log_likelihood(studies.y, model_matrix(studies, [["A"]]), np.diag(studies.v)))
    assert fit.components.empty and [note.code for note in fit.notes] == ["overdispersion"]
    assert_allclose(es.reml("y ~ study", studies, unit_variances="v").means("study").se ** 2, studies.v)
    with pytest.raises(es.DataError, match="known variance v is not positive in row 3"):
        es.reml("y ~ A", studies.assign(v=studies.v.mask(studies.study == 3, -1)), unit_variances="v")


def test_factor_analytic_over_many_levels_has_the_dense_likelihood_and_predictions():
    data, rng = grid(E=22, G=14, R=2), np.random.default_rng(7)
    effects = rng.uniform(0.5, 2, (22, 2)) * [1, 0.5] @ rng.normal(size=(2, 14)) + 0.7 * rng.normal(size=(22, 14))
    data = data.assign(y=effects[data.E, data.G] + 0.5 * rng.normal(size=len(data))).query("(E + G) % 5 > 0")
    fit, y = es.reml("y ~ E*G", data, random="G", variance="fa(E, 1).G"), data.y.to_numpy()

    def between(p):
        return np.outer(p[:22], p[:22]) + np.diag(p[22:44] + 1e-4 * p[:22] ** 2)

    def variance(p):
        return same(data, "G") * between(p)[np.ix_(data.E, data.E)] + p[44] * np.eye(len(data))

    projector = assert_is_the_maximum(fit, y, model_matrix(data, [["E"]]), variance)
    with_means = between(estimates(fit)).mean(axis=0)[data.E] * indicators(data, ["G"]).T
    assert_allclose(fit.blups("G").effect, with_means @ projector @ y, atol=1e-5)
    assert len(fit.blups("E.G")) == 22 * 14


@pytest.mark.parametrize(
    "variance", ["S.csh(day)", "S.ar1h(day)", "S.ante(day)", "S.toep(day)", "S.exp(day)", "at(G, 1).S"]
)
def test_large_counts_give_nearly_the_fit_of_their_logarithms(visits, variance):
    data = visits.assign(y=np.rint(np.exp(14 + visits.y / 5)))
    counted, logged = (
        es.glmm("y ~ G*day", data, family="poisson", variance=variance),
        es.reml("log(y) ~ G*day", data, variance=variance),
    )
    assert_allclose(counted.table.F, logged.table.F, rtol=2e-3, atol=1e-4)


@pytest.mark.parametrize("blocks", [None, "Centre"])
def test_many_subjects_have_the_exact_expected_information(blocks):
    """So many that it is worked out subject by subject, with or without a small term that crosses them."""
    data, rng = grid(S=110, T=4), np.random.default_rng(8)
    data = data.assign(G=data.S % 2, Centre=rng.integers(5, size=440))
    data["y"] = (
        np.cumsum(rng.normal(size=(110, 4)), axis=1).ravel() + rng.normal(size=5)[data.Centre] + rng.normal(size=440)
    )
    data = data[rng.random(440) > 0.1]
    fit, x = (
        es.reml("y ~ G*T", data, blocks=blocks, variance="S.ar1(T)"),
        model_matrix(data, [["G"], ["T"], ["G", "T"]]),
    )

    def variance(p):
        return p[:-2].sum() * same(data, "Centre") + p[-2] * same(data, "S") * p[-1] ** lags(data["T"])

    found = estimates(fit)
    expected = kenward_roger(data.y.to_numpy(), x, variance(found), derivatives_of(variance, found), np.eye(8)[5:])
    assert_allclose(fit.table.iloc[2][["F", "den_df"]].tolist(), expected, rtol=1e-6)


@pytest.mark.filterwarnings("ignore::errorstrata.AnalysisWarning")
def test_a_crosss_prediction_holds_both_its_parents_effects():
    random = np.random.default_rng(0)
    data = pd.DataFrame([(a, b) for a in range(8) for b in range(a + 1, 8) for _ in range(2)], columns=["p1", "p2"])
    parents = random.normal(size=8)
    data["y"] = (
        parents[data.p1] + parents[data.p2] + np.repeat(random.normal(0, 0.4, 28), 2) + random.normal(0, 0.3, 56)
    )
    fit = es.reml("y ~ 1", data, blocks="p1.p2", variance="overlay(p1, p2)")
    crosses, general = fit.blups("p1.p2"), fit.blups("p1").set_index("p1").effect
    expected = data.y.mean() + crosses.effect + general[crosses.p1].to_numpy() + general[crosses.p2].to_numpy()
    assert crosses.predicted.to_numpy() == pytest.approx(expected.to_numpy())


@pytest.mark.filterwarnings("ignore::errorstrata.AnalysisWarning")
@pytest.mark.parametrize(
    ("smaller", "larger", "is_nested"),
    [
        ("S + diag(t)", "diag(G).S.csh(t)", False),
        ("S + diag(G)", "diag(G).S.csh(t)", False),
        ("S + diag(G)", "diag(G).S.us(t)", False),
        ("S + diag(t)", "S.us(t)", True),
        ("S", "S.csh(t)", True),
    ],
)
def test_a_sum_of_terms_is_nested_only_in_a_structure_that_can_add_them(smaller, larger, is_nested):
    random = np.random.default_rng(0)
    data = pd.DataFrame([(s, "AB"[s % 2], t) for s in range(30) for t in range(4)], columns=["S", "G", "t"])
    data["y"] = random.normal(size=30)[data.S] + random.normal(size=120) * (1 + data.t / 3)
    table = es.compare_fits(*(es.reml("y ~ G*t", data, variance=model) for model in (smaller, larger)))
    assert table.p.notna()[1] == is_nested


def test_known_variances_are_not_the_same_up_to_a_multiple():
    data = pd.DataFrame({"y": [0.1, 0.5, -0.2, 0.9, 0.3, 0.4, 1.4, -0.5], "v": [2, 5, 3, 10, 1, 20, 8, 6]})
    data = data.assign(v=data.v / 100, larger=data.v / 25)
    first = es.reml("y ~ 1", data, unit_variances="v", accept="overdispersion")
    assert es.compare_fits(first, es.reml("y ~ 1", data, unit_variances="v", variance="Units")).p.notna()[1]
    with pytest.warns(es.AnalysisWarning, match="not nested"):
        es.compare_fits(first, es.reml("y ~ 1", data, unit_variances="larger", variance="Units"))


def test_an_extra_variance_at_one_level_settles_the_note_of_unequal_variances():
    data = es.load_example("orthodont")
    with warnings.catch_warnings(action="ignore"):
        fit = es.reml("distance ~ Sex*age", data, blocks="Subject", variance="at(Sex, Male).Units")
    assert "unequal-variances" not in [note.code for note in fit.notes]
