"""Comparisons, their adjustments, letters and contrasts."""

from itertools import combinations

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats
from trials import grid, line, pair, seeds, with_data

import errorstrata as es


@pytest.fixture
def groups():
    data = with_data(pd.DataFrame({"A": np.repeat(range(5), [4, 7, 3, 6, 5])}), 3, [("A",)])
    return es.anova("y ~ A", data), [curve.to_numpy() for _, curve in data.groupby("A").y]


def test_tukeys_test_equals_scipys(groups):
    fit, samples = groups
    table, expected = fit.compare("A", adjust="tukey"), stats.tukey_hsd(*samples)
    assert_allclose(table.p, expected.pvalue[table.A_1, table.A_2], rtol=1e-5, atol=1e-10)
    assert_allclose(table.lower, expected.confidence_interval().low[table.A_1, table.A_2], atol=1e-6)


def test_tukeys_test_across_strata_uses_each_pairs_own_df(oats_fit):
    table = oats_fit.compare("variety.nitrogen", adjust="tukey").iloc[::9]
    assert table.df.round(6).nunique() == 2
    assert_allclose(table.p, stats.studentized_range.sf(np.sqrt(2) * table.t.abs(), 12, table.df), atol=1e-7)


def test_dunnetts_test_equals_scipys(groups):
    fit, samples = groups
    table, expected = fit.compare("A", adjust="dunnett", control=0), stats.dunnett(*samples[1:], control=samples[0])
    assert table.A_2.tolist() == [0] * 4
    assert_allclose(table.t, expected.statistic)
    assert_allclose(table.p, expected.pvalue, atol=2e-3)


def test_dunnetts_critical_value_is_the_tabulated_one():
    # Dunnett (1964), two-sided at 5%: three treatments and a control on 20 df.
    table = es.anova("y ~ A", with_data(grid(A=4, R=6), 0)).compare("A", adjust="dunnett", control=2)
    assert_allclose((table.upper - table.difference) / table.se, 2.54, atol=0.005)


def test_dunnetts_test_with_a_covariate_equals_a_simulation():
    data = with_data(grid(A=5, R=4), 2)
    data["z"] += 1.5 * data.A
    table = es.anova("y ~ A", data, covariates="z").compare("A", adjust="dunnett", control=2)
    x = np.column_stack([np.ones(20), *(data.A.eq(level) for level in (0, 1, 3, 4)), data.z]).astype(float)
    covariance = np.linalg.inv(x.T @ x)[1:5, 1:5]
    rng = np.random.default_rng(0)
    normal = rng.multivariate_normal(np.zeros(4), covariance, 400_000) / np.sqrt(covariance.diagonal())
    largest = np.abs(normal).max(axis=1) / np.sqrt(rng.chisquare(14, len(normal)) / 14)
    assert_allclose(table.p, [(largest > abs(t)).mean() for t in table.t], atol=3e-3)


def test_the_simple_adjustments_follow_their_formulas(groups):
    fit = groups[0]
    plain = fit.compare("A")
    p, order = plain.p.to_numpy(), np.argsort(plain.p.to_numpy())
    holm = [max(min(1, (10 - j) * p[order[j]]) for j in range(rank + 1)) for rank in np.argsort(order)]
    expected = {
        "bonferroni": np.minimum(10 * p, 1),
        "sidak": 1 - (1 - p) ** 10,
        "scheffe": stats.f.sf(plain.t**2 / 4, 4, 20),
        "holm": holm,
        "fdr": stats.false_discovery_control(p),
    }
    for adjust, values in expected.items():
        assert_allclose(fit.compare("A", adjust=adjust).p, values, rtol=1e-7, err_msg=adjust)
    assert fit.compare("A", adjust="holm").lower.isna().all()


@pytest.mark.parametrize("adjust", ["none", "tukey", "bonferroni", "sidak", "scheffe", "dunnett"])
def test_an_interval_just_reaches_zero_when_alpha_is_its_p(groups, adjust):
    options = {"adjust": adjust, "control": 0 if adjust == "dunnett" else None}
    table = groups[0].compare("A", **options)
    row = (table.p - 0.1).abs().idxmin()
    found = groups[0].compare("A", alpha=float(table.p[row]), **options).loc[row]
    assert min(abs(found.lower), abs(found.upper)) == approx(0, abs=1e-6)


def test_each_level_of_by_is_a_family_of_its_own(oats_fit):
    plain, adjusted = (oats_fit.compare("nitrogen", by="variety", adjust=a) for a in ("none", "bonferroni"))
    assert list(plain.columns[:3]) == ["variety", "nitrogen_1", "nitrogen_2"]
    assert_allclose(adjusted.p, np.minimum(6 * plain.p, 1))
    assert_allclose(plain.se, np.sqrt(2 * 177.0833 / 6), rtol=1e-6)


@given(seeds, st.lists(st.integers(1, 30), min_size=2, max_size=12), st.sampled_from(["none", "tukey", "holm"]))
def test_two_means_share_a_letter_exactly_when_they_do_not_differ(seed, sizes, adjust):
    data = with_data(pd.DataFrame({"A": np.repeat(range(len(sizes) + 1), [5, *sizes])}), seed, [("A",)])
    fit = es.anova("y ~ A", data, covariates="z")
    letters = fit.letters("A", adjust=adjust).set_index("A").letters
    assert letters.all()
    for row in fit.compare("A", adjust=adjust).itertuples():
        assert bool(set(letters[row.A_1]) & set(letters[row.A_2])) == (row.p >= 0.05)


def test_letters_hold_across_strata_and_beyond_the_alphabet():
    data = with_data(grid(Block=3, A=12, B=10), 0, [("Block", "A")], spread=0.5)
    fit = es.anova("y ~ A*B", data.assign(y=data.y + 7 * data.A + 1.1 * data.B), blocks="Block/A/B")
    letters = [set(word.split()) for word in fit.letters("A.B").letters]
    assert len(set.union(*letters)) > 52
    assert [bool(one & other) for one, other in combinations(letters, 2)] == (fit.compare("A.B").p >= 0.05).tolist()


def test_the_sed_formula_is_in_exact_fractions(oats_fit):
    formulas = oats_fit.sed("variety.nitrogen").set_index("same").formula
    assert formulas["variety"] == "1/3 E[block.variety.nitrogen]"
    assert formulas["nitrogen"] == formulas[""] == "1/12 E[block.variety] + 1/4 E[block.variety.nitrogen]"


@pytest.mark.parametrize("weights", [[-1, 0.333, 0.333, 0.333], [-3, -1, 1, 1], [1, 0, 0, 0]])
def test_weights_that_are_no_contrast_get_a_warning(oats, oats_fit, weights):
    with pytest.warns(es.AnalysisWarning, match="not 0, so it is no contrast"):
        found = oats_fit.contrast("nitrogen", {"typed": weights})
    assert found.estimate.item() == approx(oats.groupby("nitrogen")["yield"].mean() @ weights)


def test_a_contrast_across_strata_equals_the_comparison(oats_fit):
    found = oats_fit.contrast("variety.nitrogen", {"pair": [1, 0, 0, 0, 0, -1, *[0] * 6]}).iloc[0]
    expected = oats_fit.compare("variety.nitrogen").iloc[4]
    assert [found.estimate, found.se, found.df, found.p] == approx(expected[["difference", "se", "df", "p"]].tolist())
    assert np.isnan(found.ss)


def test_polynomials_split_the_oats_as_the_tabulated_coefficients_do(oats, oats_fit):
    totals = oats.groupby("nitrogen")["yield"].sum().to_numpy()
    coefficients = np.array([[-3, -1, 1, 3], [1, -1, -1, 1], [-1, 3, -3, 1]])
    table = oats_fit.contrast("nitrogen", "poly")
    assert table.contrast.tolist() == ["linear", "quadratic", "cubic"]
    assert_allclose(table.ss, (coefficients @ totals) ** 2 / (18 * (coefficients**2).sum(axis=1)))
    assert table.estimate[0] == approx(np.polyfit(oats.nitrogen, oats["yield"], 1)[0])
    by_variety = oats.pivot_table("yield", "variety", "nitrogen", "sum").to_numpy() @ coefficients[0]
    split = pair(oats_fit.contrast("variety.nitrogen", "poly"), contrast="variety.linear")
    assert (split.num_df, split.ss) == (2, approx(3 * by_variety.var() / (6 * 20)))


@given(seeds, st.lists(st.integers(0, 200), min_size=3, max_size=5, unique=True))
def test_polynomials_on_unequal_spacing_and_replication_are_successive_regressions(seed, doses):
    counts = np.random.default_rng(seed).integers(2, 6, len(doses))
    data = with_data(pd.DataFrame({"dose": np.repeat(doses, counts)}), seed)
    fits = [np.polynomial.Legendre.fit(data.dose, data.y, degree) for degree in range(len(doses))]
    left = [((data.y - curve(data.dose)) ** 2).sum() for curve in fits]
    assert_allclose(es.anova("y ~ dose", data).contrast("dose", "poly").ss, -np.diff(left), rtol=1e-5, atol=1e-7)


@given(seeds, st.sampled_from([None, "z"]), st.sampled_from(["A", "B", "A.B"]))
def test_polynomial_parts_add_up_to_their_line(seed, covariates, term):
    data = with_data(grid(Block=4, A=3, B=4), seed)
    fit = es.anova("y ~ A*B", data.assign(B=data.B**2), blocks="Block/A/B", covariates=covariates)
    parts = fit.contrast(term, "poly")
    assert (parts.num_df.sum(), parts.ss.sum()) == (line(fit.table, term).df, approx(line(fit.table, term).ss))


def test_a_series_of_trials_takes_its_slope_from_the_variety_by_site_line():
    data = with_data(grid(Site=5, Block=3, Variety=4), 4, [("Site", "Variety")])
    fit = es.anova("y ~ Site*Variety", data, blocks="Site/Block", covariates="z", random="Site")
    means = data.groupby(["Site", "Variety"], as_index=False)[["y", "z"]].mean()
    of_means = es.anova("y ~ Variety", means, blocks="Site", covariates="z")
    assert line(fit.table, "Variety").p == approx(line(of_means.table, "Variety").p)
    assert_allclose(fit.compare("Variety")[["difference", "se"]], of_means.compare("Variety")[["difference", "se"]])


def test_a_term_of_a_thousand_levels_gives_its_means_and_sed():
    fit = es.anova("y ~ A", with_data(grid(Block=3, A=1000), 0), blocks="Block")
    assert len(fit.means("A")) == 1000
    assert fit.sed("A").sed.item() == approx(np.sqrt(2 * line(fit.table, "Residual", "Units").ms / 3))


def test_more_pairs_than_the_limit_are_refused():
    fit = es.anova("y ~ A", with_data(grid(R=2, A=2100), 0))
    with pytest.raises(es.InputError, match="limit is 2,000,000"):
        fit.compare("A")
    assert len(fit.compare("A", control=0)) == 2099


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.contrast("nitrogen", {"short": [1, -1]}), "2 weights, but nitrogen has 4"),
        (lambda fit: fit.contrast("variety", "poly"), "numeric levels"),
        (lambda fit: fit.means("nitrogn"), "Did you mean 'nitrogen'"),
        (lambda fit: fit.means("block"), "no fixed treatment factor 'block'"),
        (lambda fit: fit.compare("variety", adjust="dunnett"), "control="),
        (lambda fit: fit.compare("variety", control="Victor"), "Did you mean 'Victory'"),
        (lambda fit: fit.compare("variety", adjust="waller"), "Choose from"),
        (lambda fit: fit.compare("variety", by="variety"), "leaves nothing"),
        (lambda fit: fit.sed("variety", alpha=5), "between 0 and 1"),
    ],
)
def test_a_faulty_request_is_refused_with_its_remedy(oats_fit, call, message):
    with pytest.raises(es.InputError, match=message):
        call(oats_fit)


def test_a_factor_named_like_a_statistic_keeps_its_column():
    data = with_data(grid(n=3, p=2, R=2), 0)
    means = es.anova("y ~ n*p", data).means("n")
    assert (means.n_level.tolist(), means.n.tolist()) == ([0, 1, 2], [4, 4, 4])


def test_tukeys_p_for_very_many_pairs_is_that_of_the_studentized_range():
    means = np.linspace(0, 9, 460)
    data = {"T": np.repeat(range(460), 2), "y": np.random.default_rng(0).normal(np.repeat(means, 2))}
    pairs = es.anova("y ~ T", data).compare("T", adjust="tukey")
    some = pairs[pairs.p.between(1e-4, 0.99)].iloc[::2000]
    assert len(pairs) > 100_000 and len(some) > 3
    assert some.p.tolist() == pytest.approx(stats.studentized_range.sf(some.t.abs() * 2**0.5, 460, 460), rel=1e-4)
