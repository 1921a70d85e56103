"""Parts of lines, trends, simple effects, the original scale, range tests and one-sided tests."""

import dense
import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytest import approx
from scipy import special, stats
from trials import grid, line, with_data

import errorstrata as es

OATS = {"blocks": "block/variety/nitrogen"}
both = pytest.mark.parametrize("method", [es.anova, es.reml])


@both
def test_the_oats_split_as_in_r(method, oats):
    table = method("yield ~ variety*nitrogen", oats, **OATS).split(
        {"nitrogen": 2, "variety": {"two v one": [1, 1, -2]}}
    )
    found = table.set_index("source").F
    # summary(aov(...), split = ...)
    expected = {"nitrogen[linear]": 110.3232, "nitrogen[quadratic]": 2.713412, "variety.nitrogen[linear]": 0.4753412}
    assert found[list(expected)].to_dict() == approx(expected, rel=1e-6)
    cells = oats.groupby(["variety", "nitrogen"])["yield"].mean().to_numpy()
    weights = np.kron([1, 1, -2], [-3, -1, 1, 3])
    assert found["variety[two v one].nitrogen[linear]"] == approx(
        6 * (weights @ cells) ** 2 / (weights @ weights) / 177.08333
    )
    assert found["variety[two v one]"] + found["variety[deviations]"] == approx(2 * found["variety"])


def test_parts_add_up_with_a_covariate_unequal_cells_and_a_random_factor():
    data = with_data(grid(Site=3, N=4, r=3), 0).query("N > 0 or r > 0").assign(N=lambda d: d.N**2)
    table = es.anova("y ~ Site + N", data, covariates="z", random="Site").split({"N": 1}).set_index("source")
    assert table.ss["N[linear]"] + table.ss["N[deviations]"] == approx(table.ss["N"])
    linear = dense.model_matrix(data, [("Site",)], "z", "N")
    left = [
        data.y @ (np.eye(33) - dense.projector(x)) @ data.y
        for x in (linear, dense.model_matrix(data, [("Site",), ("N",)], "z"))
    ]
    assert table.ss["N[deviations]"] == approx(left[0] - left[1])


@both
def test_curves_are_least_squares_polynomials_in_the_factors_own_units(method):
    data = with_data(grid(A=2, N=5, r=3), 1).drop(index=[0, 1, 20]).assign(N=lambda d: 100 + 25 * d.N**2)
    fit = method("y ~ A*N", data)
    table, error = (
        fit.trends("N", by="A", degree=2),
        ((data.y - data.groupby(["A", "N"]).y.transform("mean")) ** 2).sum() / 17,
    )
    for level, rows in data.groupby("A"):
        coefficients, covariance = np.polyfit(rows.N, rows.y, 2, cov="unscaled")
        assert_allclose(table[level == table.A].estimate, coefficients[::-1], rtol=1e-6)
        assert_allclose(table[level == table.A].se ** 2, error * covariance.diagonal()[::-1], rtol=1e-5)
    curve = es.plot_means(fit, "A.N", degree=2).axes[0].lines[-1]
    assert_allclose(curve.get_ydata(), np.polyval(coefficients, curve.get_xdata()), rtol=1e-6)


@both
def test_a_subjects_covariate_has_a_slope_at_each_time(method):
    data = with_data(grid(G=2, S=7, T=3), 2, [("G", "S")], spread=3)
    data["z"] = data.groupby(["G", "S"]).z.transform("first")
    data["y"] += data.z * data["T"]
    fit = method("y ~ G*T", data, blocks="G.S/T", covariates="z")
    fits = [
        dense.least_squares(dense.model_matrix(rows, [("G",)], "z"), rows.y.to_numpy(), np.eye(3)[2])
        for _, rows in data.groupby("T")
    ]
    table = fit.trends("z", by="T")
    assert_allclose(table.estimate, [estimate for estimate, _, _ in fits])
    assert_allclose(table.se**2, np.mean([se**2 for _, se, _ in fits]), rtol=1e-5)
    test = es.slope_homogeneity(fit).query("source == 'T'")
    assert (test.df.item(), test.den_df.item()) == approx((2, 22)) and test.p.item() < 1e-6


@both
@pytest.mark.parametrize("slopes", [[1, 2, 3, 4], [2, 2, 2, 2]])
def test_slopes_that_differ_within_blocks_are_found_when_the_covariate_varies_between_them(method, slopes):
    data = with_data(grid(Block=8, T=4), 0, [("Block",)], spread=3)[1:]
    fit = method(
        "y ~ T", data.assign(y=data.y / 10 + np.array(slopes)[data["T"]] * data.z), blocks="Block", covariates="z"
    )
    assert_allclose(fit.trends("z", by="T").estimate, slopes, atol=0.06)
    assert (es.slope_homogeneity(fit).p.iloc[-1] < 1e-6) == (slopes[0] == 1)


def test_slopes_with_a_lost_plot_are_those_of_least_squares():
    data = with_data(grid(Block=5, T=3), 3).drop(index=4)
    x = np.column_stack(
        [dense.model_matrix(data, [("Block",), ("T",)], "w"), dense.indicators(data, ["T"]) * data[["z"]].to_numpy()]
    )
    table = es.anova("y ~ T", data, blocks="Block", covariates="z + w").trends("z", by="T")
    assert_allclose(
        table[["estimate", "se", "df"]], [dense.least_squares(x, data.y.to_numpy(), row) for row in np.eye(11)[-3:]]
    )


@both
def test_simple_effects_use_the_error_that_applies(method, oats):
    fit, cells = (
        method("yield ~ variety*nitrogen", oats, **OATS),
        oats.groupby(["variety", "nitrogen"])["yield"].mean().unstack(),
    )
    whole, sub = 601.33056 / 4, 177.08333 * 3 / 4  # Yates's mean squares, in their shares
    assert_allclose(
        fit.simple_effects("nitrogen", by="variety")[["den_df", "F"]].T,
        [[45] * 3, 6 * cells.var(axis=1) / 177.08333],
        rtol=1e-6,
    )
    df = (whole + sub) ** 2 / (whole**2 / 10 + sub**2 / 45)
    assert_allclose(
        fit.simple_effects("variety", by="nitrogen")[["den_df", "F"]].T,
        [[df] * 4, 6 * cells.var() / (whole + sub)],
        rtol=1e-6,
    )


@pytest.mark.parametrize(
    ("response", "inverse"),
    [
        ("log(y)", np.exp),
        ("log10(y + 1)", lambda m: 10**m - 1),
        ("sqrt(y + 3/8)", lambda m: m**2 - 0.375),
        ("asin(sqrt(y/100))", lambda m: 100 * np.sin(m) ** 2),
        ("logit(y/100)", lambda m: 100 * special.expit(m)),
        ("100/y", lambda m: 100 / m),
        ("-log2(y/z)", lambda m: 2**-m),
    ],
)
def test_means_and_limits_are_carried_back(response, inverse):
    fit = es.anova(f"{response} ~ T", with_data(grid(Block=4, T=3), 0)[1:], blocks="Block", covariates="w")
    plain, back = fit.means("T"), fit.means("T", scale="response")
    assert_allclose(back["mean"], inverse(plain["mean"]))
    assert_allclose(back[["lower", "upper"]], np.sort(inverse(plain[["lower", "upper"]]), axis=1))
    letters = fit.letters("T", scale="response", alpha=0.9)
    assert "a" in letters.letters[letters["mean"].idxmax()] and "on the scale of the data" in repr(fit)


def test_a_log_gives_ratios_of_geometric_means(oats):
    fit = es.anova("log10(yield) ~ variety*nitrogen", oats, **OATS)
    means, pair = oats.groupby("nitrogen")["yield"].agg(stats.gmean), fit.compare("nitrogen", scale="response").iloc[0]
    assert (pair.ratio, pair.lower, pair.upper) == approx(
        (means[0] / means[0.2], 0.729488, 0.876410), rel=1e-5
    )  # emmeans
    assert "medians" in repr(fit)


@pytest.mark.parametrize("response", ["abs(y - 10)", "(y - 10)**2", "y*log(y)", "sin(y)"])
def test_a_transformation_with_no_inverse_is_refused(response):
    with pytest.raises(es.InputError, match="no inverse"):
        es.anova(f"{response} ~ T", with_data(grid(T=3, r=4), 0)).means("T", scale="response")


def one_way(means, r=4):
    """The error mean square is r, so a mean has a standard error of 1."""
    noise = np.resize([1, -1], r) * np.sqrt(r - 1)
    return es.anova("y ~ T", grid(T=len(means), r=r).assign(y=np.add.outer(means, noise).ravel()))


def test_range_tests_follow_the_studentized_range():
    fit, df = one_way([0, 1, 3.4, 3.5, 7]), 15
    snk, duncan = (fit.compare("T", adjust=name).set_index(["T_1", "T_2"]).p for name in ("SNK", "Duncan"))
    tail = stats.studentized_range.sf
    assert snk[0, 4] == approx(tail(7, 5, df), rel=1e-5)
    assert snk[0, 2] == approx(
        max(tail(3.4, 3, df), tail(3.5, 4, df)), rel=1e-5
    )  # A range inside another cannot beat it.
    assert duncan[1, 4] == approx(1 - (1 - tail(6, 4, df)) ** (1 / 3), rel=1e-3)
    assert fit.compare("T", adjust="LSD").equals(fit.compare("T"))


def test_duncans_test_keeps_its_digits_among_many_means():
    fit = one_way(np.linspace(0, 3.4, 100), r=2)
    expected = 1 - stats.studentized_range.cdf(3.4, 100, 100) ** (1 / 99)
    assert fit.compare("T", adjust="duncan").p[98] == approx(expected, rel=1e-3)


def test_scott_and_knotts_groups_split_at_their_critical_value():
    def statistic(gap):
        return np.pi / (2 * (np.pi - 2)) * gap**2 / ((gap**2 + 12) / 16)

    gaps = np.arange(1, 6, 0.01)
    least = gaps[statistic(gaps) > stats.chi2.isf(0.05, 4 / (np.pi - 2))][0]
    assert one_way([0, least, 0, least]).letters("T", adjust="Scott-Knott").letters.tolist() == list("baba")
    assert one_way([0, least - 0.02, 0, least - 0.02]).letters("T", adjust="scott-knott").letters.tolist() == list(
        "aaaa"
    )
    assert one_way([0, 20, 40, 20.5]).letters("T", adjust="scott-knott").letters.tolist() == list("cbab")


@pytest.mark.parametrize("alternative", ["greater", "less"])
def test_one_sided_tests_agree_with_scipy(alternative):
    data = with_data(grid(T=4, r=6), 4)[2:].assign(y=lambda d: d.y + 0.5 * (d["T"] - 1.5) * (d["T"] > 0))
    fit, groups = es.anova("y ~ T", data), [rows.y for _, rows in data.groupby("T")]
    expected = stats.dunnett(*groups[1:], control=groups[0], alternative=alternative, rng=1)
    found = fit.compare("T", adjust="dunnett", control=0, alternative=alternative)
    assert_allclose(found.p, expected.pvalue, atol=1e-3)
    assert_allclose(found[["lower", "upper"]].T, expected.confidence_interval(), atol=0.01)
    two = es.anova("y ~ T", data[data["T"] < 2]).compare("T", alternative=alternative)
    assert two.p.item() == approx(stats.ttest_ind(*groups[:2], alternative=alternative).pvalue)


def test_one_sided_dunnett_with_a_covariate_is_the_multivariate_t():
    data = with_data(grid(T=5, r=4), 5)
    found = es.anova("y ~ T", data, covariates="z").compare("T", adjust="dunnett", control=0, alternative="greater")
    x = np.column_stack([dense.indicators(data, ["T"]), data.z])
    rows = np.eye(6)[1:5] - np.eye(6)[0]
    covariance = rows @ np.linalg.inv(x.T @ x) @ rows.T
    joint = stats.multivariate_t(shape=covariance / np.sqrt(np.outer(*[covariance.diagonal()] * 2)), df=14, seed=1)
    assert_allclose(found.p, [1 - joint.cdf([t] * 4, maxpts=200_000) for t in found.t], atol=2e-3)


def test_effect_sizes_follow_their_definitions(oats, oats_fit):
    row, errors = line(es.effect_sizes(oats_fit), "variety"), [15875.278, 6013.306, 7968.75]  # Yates (1935)
    omega = (1786.361 - 2 * 601.3306) / (1786.361 + 16 * 601.3306)
    assert row.tolist()[2:] == approx(
        [1786.361 / (1786.361 + errors[1]), 1786.361 / (1786.361 + sum(errors)), omega], rel=1e-5
    )
    assert es.effect_sizes(es.reml("yield ~ variety*nitrogen", oats, **OATS)).partial_eta2[0] == approx(
        row.partial_eta2
    )


def test_the_printed_table_has_a_total_and_counts_missing_plots(oats):
    text = repr(es.anova("yield ~ variety*nitrogen", oats[2:], **OATS))
    total = next(row for row in text.splitlines() if row.strip().startswith("Total")).split()
    assert total[1:3] == ["69", "(2)"] and float(total[3]) == approx(69 * oats["yield"][2:].var(), abs=0.1)


@pytest.mark.parametrize(
    ("request_", "message"),
    [
        (lambda fit: fit.split({"variety": 1}), "numeric levels"),
        (lambda fit: fit.split({"nitrogen": 4}), "from 1 to 3"),
        (lambda fit: fit.split({"variety": {"c": [1, 1, 0]}}), "add up to 0"),
        (lambda fit: fit.trends("nitrogn"), "Did you mean 'nitrogen'"),
        (lambda fit: fit.compare("variety", adjust="tukey", alternative="less"), "no one-sided form"),
        (lambda fit: fit.compare("variety", adjust="snk", control="Victory"), "all pairs"),
        (lambda fit: fit.compare("variety", adjust="scott-knott"), "Choose from"),
    ],
    ids=range(7),
)
def test_a_faulty_request_is_refused(oats_fit, request_, message):
    with pytest.raises(es.InputError, match=message):
        request_(oats_fit)


@pytest.mark.parametrize("written", ["log(k/(n - k))", "log(p/(1 - p))", "log(k) - log(n)"])
def test_a_logit_or_log_ratio_written_out_is_carried_back_to_the_proportion(written):
    data = grid(R=4, A=3).assign(n=50, k=lambda d: 8 + 10 * d.A + (d.R * 7 + d.A) % 5, p=lambda d: d.k / 50)
    forward, back = (special.logit, special.expit) if "/" in written else (np.log, np.exp)
    found = es.anova(f"{written} ~ A", data, blocks="R").means("A", scale="response")
    assert_allclose(found["mean"], back(forward(data.p).groupby(data.A).mean()))


@both
def test_simple_effects_with_lost_plots_are_those_of_least_squares(method):
    data = with_data(grid(A=2, B=3, R=4), 0).drop(index=[1, 6, 20])
    error = ((data.y - data.groupby(["A", "B"]).y.transform("mean")) ** 2).sum() / 15
    between = [((own.groupby("B").y.transform("mean") - own.y.mean()) ** 2).sum() / 2 for _, own in data.groupby("A")]
    found = method("y ~ A*B", data).simple_effects("B", by="A")
    assert_allclose(found.F, np.array(between) / error, rtol=1e-6)
