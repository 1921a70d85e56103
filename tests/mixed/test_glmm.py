"""Counts and proportions against hand formulas and a dense pseudo-likelihood."""

import pickle

import dense
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import optimize, special, stats
from trials import grid, with_data

import errorstrata as es

INVERSES = {
    "log": np.exp,
    "logit": special.expit,
    "probit": stats.norm.cdf,
    "cloglog": lambda x: 1 - np.exp(-np.exp(x)),
}


def split_plot(link, seed=0):
    rng = np.random.default_rng(seed)
    data = with_data(grid(Block=4, A=3, B=3), seed, [("Block",), ("Block", "A")]).drop(index=[1, 17])
    data["n"] = rng.integers(20, 60, len(data))
    rates = INVERSES[link](0.4 * (data.y - data.y.mean()) + 0.1 * data.B - 0.5)
    return data.assign(y=rng.poisson(data.n * rates) if link == "log" else rng.binomial(data.n, rates))


@pytest.mark.parametrize("dispersion", ["units", "scale", "none"])
@pytest.mark.parametrize("link", INVERSES)
def test_the_fit_is_dense_weighted_reml_of_its_own_working_response(link, dispersion):
    data = split_plot(link)
    size = {"family": "poisson", "exposure": "n"} if link == "log" else {"family": "binomial", "total": "n"}
    options = {"blocks": "Block/A", "covariates": "z", "slopes": "common", "df_method": "satterthwaite"}
    fit = es.glmm("y ~ A*B", data, link=link, dispersion=dispersion, **size, **options)
    x, n = dense.model_matrix(data, [("A",), ("B",), ("A", "B")], "z"), data.n.to_numpy()
    kernels = [dense.same(data, "Block"), dense.same(data, "Block", "A")]
    t, predictor = fit.components.variance.to_numpy(), np.full(len(data), -0.5)

    def variance(t):
        last = {
            "units": lambda: np.diag(t[2] + errors),
            "scale": lambda: np.diag(t[2] * errors),
            "none": lambda: np.diag(errors),
        }
        return t[0] * kernels[0] + t[1] * kernels[1] + last[dispersion]()

    for _ in range(30):
        rates, slopes = (
            INVERSES[link](predictor),
            (INVERSES[link](predictor + 1e-6) - INVERSES[link](predictor - 1e-6)) / 2e-6,
        )
        working, errors = (
            predictor + (data.y.to_numpy() / n - rates) / slopes,
            rates * (1 if link == "log" else 1 - rates) / n / slopes**2,
        )
        coefficients, covariance, p = dense.generalized(working, x, variance(t))
        predictor = working - fit.dispersion * errors * (p @ working)
    best = optimize.minimize(
        lambda t: dense.residual_deviance(working, x, variance(t)), t + 0.01, bounds=[(0, None)] * len(t)
    )
    assert dense.residual_deviance(working, x, variance(t)) <= best.fun + 1e-7
    rows = np.eye(x.shape[1])[0] + np.pad([[1, 0], [0, 1], [-1, -1]], ((0, 0), (1, 7)))
    assert_allclose(
        fit.means("A")[["mean", "se"]].T,
        [rows @ coefficients, np.sqrt((rows @ covariance @ rows.T).diagonal())],
        atol=1e-5,
    )
    assert_allclose(fit.means("A", scale="response")["mean"], INVERSES[link](rows @ coefficients), rtol=1e-4)


def test_two_proportions_give_woolfs_interval_for_the_odds_ratio():
    data = pd.DataFrame({"g": ["a", "b"], "y": [30, 10]})
    pair = es.glmm("y ~ g", data, family="binomial", total=50, dispersion="none").compare("g", scale="response")
    half = stats.norm.ppf(0.975) * np.sqrt(1 / 30 + 1 / 20 + 1 / 10 + 1 / 40)
    assert pair[["ratio", "lower", "upper"]].iloc[0].tolist() == approx(6 * np.exp([0, -half, half]), rel=1e-5)
    assert pair.df.item() == np.inf


COUNTS = pd.DataFrame({"g": np.repeat(["none", "some", "more"], 4), "y": [0, 0, 0, 0, 3, 12, 5, 20, 9, 30, 14, 7]})


def test_the_scale_is_pearsons_and_owes_nothing_to_a_treatment_of_zeros():
    with pytest.warns(es.AnalysisWarning, match=r"only zeros for \(g none\)"):
        fit = es.glmm("y ~ g", COUNTS, family="poisson", dispersion="scale")
    means = COUNTS[4:].groupby("g").y.transform("mean")
    assert fit.dispersion == approx(((COUNTS.y[4:] - means) ** 2 / means).sum() / 6, rel=1e-5)
    pair = fit.compare("g").query("g_1 == 'more' and g_2 == 'some'")
    assert (pair.se.item(), pair.df.item()) == approx((np.sqrt(fit.dispersion * (1 / 40 + 1 / 60)), 6), rel=1e-5)


@pytest.mark.parametrize("dispersion", ["units", "scale", "none"])
def test_a_treatment_of_zeros_is_never_called_not_significant(dispersion):
    fit = es.glmm("y ~ g", COUNTS, family="poisson", dispersion=dispersion)
    for adjust in ("none", "tukey"):
        pairs = fit.compare("g", adjust=adjust, alpha=0.01)
        of_zeros = (pairs.g_1 == "none") | (pairs.g_2 == "none")
        assert not (pairs.p[of_zeros] >= 0.01).any() and pairs.p[~of_zeros].notna().all()
        letters = fit.letters("g", adjust=adjust, alpha=0.01).set_index("g").letters
        assert letters["some"] and not set(letters["none"]) & set(letters["some"] + letters["more"])
    assert not (fit.table.p >= 0.05).any()
    assert fit.means("g", scale="response").set_index("g").unadjusted["none"] == 0


def test_a_trend_within_a_level_of_zeros_has_no_p():
    data = grid(r=4, A=2, N=3).assign(y=lambda d: np.random.default_rng(0).poisson(10 * 2.0**d.N) * d.A)
    slopes = es.glmm("y ~ A*N", data, family="poisson").trends("N", by="A").query("power == 1")
    assert slopes.p.isna().tolist() == [True, False] and slopes.estimate.iloc[1] == approx(np.log(2), abs=0.2)


def test_over_dispersion_and_thin_clusters_get_warnings():
    with pytest.warns(es.AnalysisWarning, match="times as much as the poisson allows"):
        es.glmm("y ~ g", COUNTS[4:], family="poisson", dispersion="none")
    data = grid(Subject=40, T=2).assign(y=np.random.default_rng(0).integers(0, 2, 80))
    with pytest.warns(es.AnalysisWarning, match="Many levels of Subject have very few"):
        assert es.glmm("y ~ T", data, family="binomial", blocks="Subject").components.stratum.tolist() == ["Subject"]


def test_variance_models_predictions_and_reporting_tables_work_on_the_link_scale():
    data = split_plot("log").assign(row=lambda d: d.Block, col=lambda d: 3 * d.A + d.B)
    fit = es.glmm("y ~ A*B", data, family="poisson", blocks="Block", covariates="z", variance="row.ar1(col)")
    assert fit.parameters.parameter.tolist() == ["variance", "variance", "rho[col]"]
    assert fit.blups("Block").effect.sum() == approx(0, abs=1e-6)
    slope = fit.contrast("B", "poly").iloc[0]
    assert fit.trends("B").estimate[1] == approx(slope.estimate)
    assert fit.split({"B": 1}).set_index("source").F["B[linear]"] == approx(slope.F)
    assert fit.simple_effects("B", by="A").df.tolist() == [2] * 3 and len(fit.trends("z", by="A")) == 3
    text = repr(pickle.loads(pickle.dumps(fit)))
    assert text.index("Counts for A") < text.index("ratio") < text.index("Means of A on the link scale")
    with pytest.raises(es.InputError, match="pseudo-likelihoods"):
        es.compare_fits(fit, fit)


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        ([1, -2, 3, 4], {"family": "poisson"}, "negative in row 1"),
        ([1, 2, 3.5, 4], {"family": "poisson"}, "not a whole number in row 2.*exposure"),
        ([1, 2, 3, 9], {"family": "binomial", "total": 5}, "exceeds its total .* row 3"),
        ([0.1, 0.2, 0.3, 0.4], {"family": "binomial"}, "total="),
        ([1, 2, 3, 4], {"family": "poisson", "exposure": "g"}, "g is not positive in rows 0 and 1"),
        ([1, 2, 3, 4], {"family": "poisson", "total": 9}, "total goes with"),
        ([1, 2, 3, 4], {"family": "poisson", "link": "logit"}, "Choose from"),
        ([0, 0, 0, 0], {"family": "poisson"}, "zero throughout"),
        ([0, 1, 0, 1], {"family": "binomial", "covariates": "z"}, "did not converge.*perfectly"),
    ],
    ids=range(9),
)
def test_faulty_counts_are_refused_with_the_row_or_the_remedy(y, options, message):
    with pytest.raises(es.InputError, match=message):
        es.glmm("y ~ g", pd.DataFrame({"g": [0, 0, 1, 1], "z": [0, 2, 1, 4], "y": y}), **options)


def test_anova_on_small_counts_points_to_glmm():
    data = grid(Block=8, T=4)
    data["y"] = np.random.default_rng(1).poisson(np.array([0.3, 1, 6, 25])[data["T"]])
    with pytest.warns(es.AnalysisWarning, match="Use glmm with family='poisson'"):
        es.anova("y ~ T", data, blocks="Block")


def test_a_treatment_with_no_counts_in_a_tiny_sample_is_not_ranked_highest():
    data = pd.DataFrame({"A": list("aaaabbbbcccc"), "t": [2] * 4 + [2000] * 8, "k": [0] * 4 + [1, 2, 1, 1, 3, 2, 1, 2]})
    with pytest.warns(es.AnalysisWarning, match="only zeros"):
        fit = es.glmm("k ~ A", data, family="poisson", exposure="t", dispersion="none")
    assert fit.means("A", scale="response")["mean"].tolist() == approx([2.5 / 8000, 5 / 8000, 8 / 8000], rel=1e-4)
    assert fit.compare("A").p[:2].isna().all()


def test_a_line_that_misses_the_doses_with_few_counts_gets_a_warning():
    data = grid(Dose=4, R=4).assign(k=[20, 22, 18, 21, 35, 31, 38, 33, 0, 1, 0, 0, 0, 0, 1, 0])
    fit = es.glmm("k ~ Dose", data, family="poisson", dispersion="none")
    for curve in (lambda: fit.trends("Dose"), lambda: fit.split({"Dose": 1}), lambda: fit.contrast("Dose", "poly")):
        with pytest.warns(es.AnalysisWarning, match="Dose as a covariate"):
            curve()
    exact = es.glmm("k ~ Dose", data.assign(k=64 // 4**data.Dose), family="poisson", dispersion="none")
    assert exact.trends("Dose").estimate.tolist() == approx([np.log(64), -np.log(4)])


def test_a_random_factor_is_its_terms_written_as_blocks():
    data = with_data(grid(Site=5, R=2, V=4), 0, [("Site",), ("Site", "V")], spread=0.4)
    data = data.assign(k=np.random.default_rng(0).poisson(np.exp(3 + (data.y - 10) / 2)))[3:]
    random = es.glmm("k ~ Site*V", data, random="Site", family="poisson")
    written = es.glmm("k ~ V", data, blocks="Site/V", family="poisson")
    assert_allclose(random.components.variance, written.components.variance, atol=1e-5)
    assert_allclose(random.table[["F", "den_df"]], written.table[["F", "den_df"]], rtol=1e-4)
