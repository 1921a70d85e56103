"""The Laplace approximation and its families, against a dense approximation that uses scipy's own distributions."""

import pickle

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats
from trials import grid

import errorstrata as es

pytestmark = pytest.mark.filterwarnings("ignore::errorstrata.AnalysisWarning")
LINKS = {"logit": special.expit, "probit": special.ndtr, "cloglog": lambda eta: -np.expm1(-np.exp(eta))}


def trial(family, seed=1, blocks=8):
    rng, data = np.random.default_rng(seed), grid(Block=blocks, A=2, Plot=4)
    eta = 0.8 * rng.normal(size=blocks)[data.Block] + 0.8 * data.A
    responses = {
        "poisson": lambda: rng.poisson(2 * np.exp(eta)),
        "binomial": lambda: rng.binomial(3, special.expit(eta - 0.5)),
        "negative-binomial": lambda: rng.poisson(3 * np.exp(eta) * rng.gamma(2, 0.5, len(data))),
        "gamma": lambda: np.exp(eta) * rng.gamma(3, 1, len(data)),
        "ordinal": lambda: np.digitize(eta + rng.logistic(size=len(data)), [-1, 0.5, 2]),
    }
    return data.assign(y=responses[family]())


def log_density(family, link, y, eta, own):
    if family == "poisson":
        return stats.poisson.logpmf(y, np.exp(eta))
    if family == "binomial":
        return stats.binom.logpmf(y, 3, LINKS[link](eta))
    if family == "negative-binomial":
        return stats.nbinom.logpmf(y, 1 / own[0], 1 / (1 + own[0] * np.exp(eta)))
    if family == "gamma":
        return stats.gamma.logpdf(y, 1 / own[0], scale=own[0] * np.exp(eta))
    ends = np.array([-np.inf, *own, np.inf])
    return np.log(LINKS[link](eta - ends[y]) - LINKS[link](eta - ends[y + 1]))


def dense_laplace(family, link, data, means, covariance, own):
    """With the blocks' effects as `covariance` has them, and derivatives by differences."""
    y, blocks, inverse, step = data.y.to_numpy(), data.Block.to_numpy(), np.linalg.inv(covariance), 1e-3
    effects = np.zeros(len(inverse))
    for _ in range(25):
        eta = means[data.A] + effects[blocks]
        low, middle, high = (np.bincount(blocks, log_density(family, link, y, eta + h, own)) for h in (-step, 0, step))
        curvature = np.diag((2 * middle - low - high) / step**2) + inverse
        effects += np.linalg.solve(curvature, (high - low) / (2 * step) - inverse @ effects).clip(-1, 1)
    return middle.sum() - (effects @ inverse @ effects + np.linalg.slogdet(curvature @ covariance)[1]) / 2


def options_for(family):
    released = {"poisson": {"dispersion": "none"}, "binomial": {"dispersion": "none", "total": 3}}
    return {"family": family, "estimation": "laplace", **released.get(family, {})}


def own_of(fit, family):
    if family == "ordinal":
        return fit.parameters.query("stratum == 'Thresholds'").estimate.tolist()
    return [fit.dispersion] if family in ("negative-binomial", "gamma") else []


@pytest.mark.parametrize("is_serial", [False, True])
@pytest.mark.parametrize(
    ("family", "link"),
    [
        *((family, "log") for family in ("poisson", "negative-binomial", "gamma")),
        *(("binomial", link) for link in LINKS),
        *(("ordinal", link) for link in ("logit", "probit")),
    ],
)
def test_the_estimates_are_the_maximum_of_the_dense_approximation(family, link, is_serial):
    data, variance = trial(family), "ar1(Block)" if is_serial else None
    fit = es.glmm("y ~ A", data, blocks="Block", link=link, variance=variance, **options_for(family))
    rho = fit.parameters.estimate[1] if is_serial else 0
    found = np.array([*fit.means("A")["mean"], fit.components.variance[0], rho, *own_of(fit, family)])

    def loglik(x):
        return dense_laplace(
            family, link, data, x[:2], x[2] * x[3] ** np.abs(np.subtract.outer(*[range(8)] * 2)), x[4:]
        )

    assert fit.loglik == pytest.approx(loglik(found), abs=1e-4)
    steps = np.delete(0.002 * np.eye(len(found)), [] if is_serial else [3], axis=0)
    assert_allclose([(loglik(found + step) - loglik(found - step)) / 0.004 for step in steps], 0, atol=0.02)
    assert fit.components.stratum.tolist() == ["Block"]


def test_without_blocks_the_probabilities_have_the_errors_of_the_likelihoods_curvature():
    data = trial("ordinal", blocks=150)
    table = es.glmm("y ~ A", data, family="ordinal").means("A", scale="response")

    def deviance(x):
        return -log_density("ordinal", "logit", data.y.to_numpy(), x[0] * data.A.to_numpy(), x[1:]).sum()

    def chances(x):
        return np.exp(log_density("ordinal", "logit", np.tile(np.arange(4), 2), x[0] * np.repeat([0, 1], 4), x[1:]))

    best = optimize.minimize(deviance, [0, -1, 0, 1], method="Nelder-Mead", tol=1e-9).x
    hessian = optimize.approx_fprime(best, lambda x: optimize.approx_fprime(x, deviance, 1e-5), 1e-3)
    slopes = optimize.approx_fprime(best, chances)
    assert_allclose(table["mean"], chances(best), atol=1e-5)
    assert_allclose(table.se, np.sqrt(np.diag(slopes @ np.linalg.solve(hessian, slopes.T))), rtol=0.02)
    assert_allclose(table.unadjusted, pd.crosstab(data.A, data.y, normalize="index").to_numpy().ravel())


@pytest.mark.parametrize("family", ["negative-binomial", "gamma", "ordinal"])
def test_the_tests_of_a_split_plot_have_about_the_df_of_its_strata(family):
    fit = es.glmm("y ~ A*Plot", trial(family, 3), family=family, blocks="Block/A")
    assert_allclose(fit.table.den_df, [7, 42, 42], rtol=0.15)
    assert_allclose(pickle.loads(pickle.dumps(fit)).table.F, fit.table.F)


def test_pseudo_likelihood_gives_a_gamma_the_means_and_pearsons_dispersion():
    data = trial("gamma")
    fit, means = es.glmm("y ~ A", data, family="gamma", estimation="pseudo-likelihood"), data.groupby("A").y.mean()
    assert_allclose(fit.means("A", scale="response")["mean"], means, rtol=1e-5)
    assert fit.dispersion == pytest.approx(((data.y / means[data.A].to_numpy() - 1) ** 2).sum() / 62, rel=1e-4)


def test_pseudo_likelihood_gives_a_negative_binomial_the_means_and_about_its_dispersion():
    data = trial("negative-binomial", blocks=100)
    fit = es.glmm("y ~ A", data, family="negative-binomial", estimation="pseudo-likelihood", blocks="Block")
    assert fit.dispersion == pytest.approx(0.5, abs=0.12)
    assert fit.compare("A").difference[0] == pytest.approx(-0.8, abs=0.12)


def test_values_that_are_not_whole_need_a_scale():
    data = trial("poisson")
    whole, tenths = (es.glmm("y ~ A", data.assign(y=data.y / k), family="poisson", dispersion="scale") for k in (1, 10))
    assert tenths.table.F[0] == pytest.approx(whole.table.F[0], rel=1e-5)
    with pytest.raises(es.DataError, match="dispersion='scale'"):
        es.glmm("y ~ A", data.assign(y=data.y / 10), family="poisson")


@pytest.mark.parametrize("family", ["poisson", "negative-binomial", "ordinal"])
def test_a_frequency_is_the_same_as_repeating_the_row(family):
    data = trial(family)
    counted = data.groupby(["Block", "A", "y"]).size().unstack(fill_value=0).stack().rename("units").reset_index()
    short = es.glmm("y ~ A", counted, family=family, blocks="Block", frequency="units")
    long = es.glmm("y ~ A", data, family=family, blocks="Block")
    pd.testing.assert_frame_equal(short.means("A"), long.means("A"), rtol=1e-3)
    assert len(short.fitted) == len(counted) and str(short)


def test_labels_give_what_their_numbers_give():
    data, names = trial("ordinal"), ["none", "slight", "moderate", "severe"]
    labelled = data.assign(y=pd.Categorical.from_codes(data.y, names, ordered=True))
    found = es.glmm("y ~ A", labelled, family="ordinal", blocks="Block").means("A", scale="response")
    assert found.y.tolist() == 2 * names
    assert_allclose(
        found["mean"], es.glmm("y ~ A", data, family="ordinal", blocks="Block").means("A", scale="response")["mean"]
    )
    two = es.glmm("y ~ A", data.assign(y=np.where(data.y > 1, "sick", "healthy")), family="binomial")
    assert_allclose(two.means("A", scale="response")["mean"], (data.y > 1).groupby(data.A).mean(), rtol=1e-5)
    assert "sick counts as a success" in two.notes[0]


def test_likelihoods_compare_fixed_terms_variances_and_families():
    data = trial("negative-binomial")
    poisson = es.glmm("y ~ A", data, blocks="Block", **options_for("poisson"))
    clumped, without = (es.glmm(f"y ~ {terms}", data, family="negative-binomial", blocks="Block") for terms in "A1")
    table = es.compare_fits(poisson, clumped, without)
    chi2 = 2 * (clumped.loglik - np.array([poisson.loglik, without.loglik]))
    assert table.parameters.tolist() == [3, 4, 3]
    assert_allclose(table.p[1:], stats.chi2.sf(chi2, 1) * [0.5, 1])
    other = es.glmm("y ~ Plot", data, family="negative-binomial", blocks="Block")
    with pytest.warns(es.AnalysisWarning, match="not nested"):
        es.compare_fits(clumped, other)
    with pytest.raises(es.InputError, match="laplace"):
        es.compare_fits(es.glmm("y ~ A", data, family="poisson"), clumped)


def test_a_treatment_that_spreads_the_scores_fails_proportional_odds():
    data = grid(A=2, Plot=200)
    data["y"] = np.digitize(np.random.default_rng(0).logistic(size=400) * (1 + 2 * data.A), [-1.5, 0, 1.5])
    fit = es.glmm("y ~ A", data, family="ordinal")
    fitted = 200 * fit.means("A", scale="response")["mean"]
    pearson = ((pd.crosstab(data.A, data.y).to_numpy().ravel() - fitted) ** 2 / fitted).sum()
    assert es.assumptions(fit).iloc[-1][["statistic", "df"]].tolist() == pytest.approx([pearson, 2], rel=1e-3)
    assert [note.code for note in fit.notes] == ["unequal-odds"]


@pytest.mark.parametrize("link", ["logit", "probit"])
@pytest.mark.parametrize(("replicates", "is_warned"), [(2, True), (4, False)])
def test_few_scores_for_each_fixed_effect_get_a_warning(link, replicates, is_warned):
    # With three equal categories, a score tells 1.2 times as much as a yes or no: so 2.4 or 4.8 for each treatment.
    data = grid(A=12, Plot=replicates)
    fit = es.glmm("y ~ A", data.assign(y=np.arange(len(data)) % 3), family="ordinal", link=link)
    assert ("few-scores" in [note.code for note in fit.notes]) == is_warned


def test_a_treatment_wholly_in_the_top_category_is_never_called_not_significant():
    data = trial("ordinal").assign(y=lambda d: np.where(d.Plot == 0, 4, d.y))
    fit = es.glmm("y ~ Plot", data, family="ordinal", blocks="Block")
    assert "separation" in [note.code for note in fit.notes]
    assert not (fit.compare("Plot", control=0).p > 0.05).any()


def test_a_category_that_never_occurs_is_named():
    with pytest.warns(es.AnalysisWarning, match="never 2"):
        es.glmm("y ~ A", trial("ordinal").replace({"y": {2: 1}}), family="ordinal")


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        (lambda d: d.y.map({0: "none", 1: "slight", 2: "bad", 3: "dead"}), {"family": "ordinal"}, "order="),
        (lambda d: d.y.map("s{}".format), {"family": "binomial"}, "needs two"),
        (lambda d: d.y, {"family": "gamma"}, "is zero"),
        (lambda d: d.y, {"family": "ordinal", "frequency": "below"}, "is negative"),
        (lambda d: d.y, {"family": "ordinal", "estimation": "pseudo-likelihood"}, "laplace"),
        (lambda d: d.y, {"family": "poisson", "dispersion": "scale", "estimation": "laplace"}, "no likelihood"),
        (lambda d: d.Block // 2, {"family": "ordinal", "covariates": "below"}, "separation"),
        (lambda d: d.y.map({0: "0", 1: "trace", 2: "1", 3: "2"}), {"family": "ordinal"}, "order="),
        (lambda d: 1e7 + d.y, {"family": "gamma"}, "hardly vary"),
        (lambda d: d.y + 1, {"family": "gamma", "frequency": "two", "blocks": "Block/A/Plot"}, "single row"),
        (
            lambda d: 1 * (d.below > 1),
            {"family": "binomial", "estimation": "laplace", "covariates": "below"},
            "separation",
        ),
    ],
)
def test_what_cannot_be_fitted_is_refused_by_name(change, options, message):
    data = trial("ordinal").assign(below=lambda d: d.Block - 1, two=2)
    with pytest.raises(es.InputError, match=message):
        es.glmm("y ~ A", data.assign(y=change), **options)


@pytest.mark.parametrize("family", ["poisson", "binomial", "negative-binomial", "gamma", "ordinal"])
def test_the_quantile_residuals_of_a_right_model_are_normal(family):
    fit = es.glmm("y ~ A", trial(family, blocks=100), blocks="Block", **options_for(family))
    points = es.plot_residuals(fit, strata="Quantile residuals").axes[0].lines[0].get_ydata()
    assert len(points) == 800 and stats.kstest(points, "norm").pvalue > 0.01


def test_a_report_of_scores_has_their_probabilities_and_stacked_bars(tmp_path):
    fit = es.glmm("y ~ A", trial("ordinal"), family="ordinal", blocks="Block")
    page = es.write_report(fit, tmp_path / "scores.html").read_text("utf-8")
    assert all(words in page for words in ("The fitted probability of each y", "Odds ratio", "typical unit", "Laplace"))
    assert f">{100 * fit.means('A', scale='response')['mean'][0]:.1f}<" in page
    predicted = fit.predict(pd.DataFrame({"A": [0, 1]}), scale="response")
    assert_allclose(predicted[["mean", "se"]], fit.means("A", scale="response")[["mean", "se"]])


def test_varieties_whose_scores_only_touch_the_rest_are_fitted_with_a_warning():
    data = grid(Variety=5, Block=3).assign(y=[2, 2, 3, 3, 3, 4, 3, 5, 4, 4, 6, 5, 5, 6, 4])
    with pytest.warns(es.AnalysisWarning, match=r"\(Variety 0\) at most touch"):
        fit = es.glmm("y ~ Variety", data, family="ordinal", blocks="Block")
    pairs = fit.compare("Variety")
    assert not (pairs.p[:4] > 0.05).any() and pairs.p[4:].notna().all()
    assert_allclose(fit.letters("Variety", scale="response")["mean"], data.groupby("Variety").y.mean(), atol=0.35)


def test_a_declared_score_that_no_row_has_keeps_its_place_in_a_file(tmp_path):
    names, data = ["none", "trace", "low", "mid", "high"], trial("ordinal").assign(y=lambda d: d.y + (d.y > 0))
    data.assign(y=np.array(names)[data.y]).to_csv(tmp_path / "scores.csv", index=False)
    with pytest.warns(es.AnalysisWarning, match="never trace"):
        fit = es.glmm("y ~ A", es.read_table(tmp_path / "scores.csv", order={"y": names}), family="ordinal")
    numbers = es.glmm("y ~ A", data.assign(y=data.y + 1), family="ordinal")
    assert_allclose(*(one.letters("A", scale="response")["mean"] for one in (fit, numbers)), rtol=1e-5)


def test_with_a_scale_the_units_of_measurement_change_nothing_even_beside_a_treatment_of_zeros():
    data = trial("gamma").assign(y=lambda d: d.y * (d.Plot > 0))
    fits = [
        es.glmm("y ~ Plot", data.assign(y=k * data.y), family="poisson", dispersion="scale", blocks="Block")
        for k in (1e-3, 1e3)
    ]
    assert_allclose(fits[0].compare("Plot").t, fits[1].compare("Plot").t, rtol=1e-3)
    assert [note.code for note in fits[0].notes] == [note.code for note in fits[1].notes]
