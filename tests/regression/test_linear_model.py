"""Numeric terms, coefficients and predictions, against R, NIST's certified values and dense least squares."""

import pickle

import numpy as np
import pandas as pd
import pytest
from made_up import numbered_grid
from numpy.testing import assert_allclose
from scipy import stats

import errorstrata as es

SPLIT = {"blocks": "block/variety"}
# Longley (1967): employment, and six predictors.
LONGLEY = [
    [60323, 83, 234289, 2356, 1590, 107608, 1947],
    [61122, 88.5, 259426, 2325, 1456, 108632, 1948],
    [60171, 88.2, 258054, 3682, 1616, 109773, 1949],
    [61187, 89.5, 284599, 3351, 1650, 110929, 1950],
    [63221, 96.2, 328975, 2099, 3099, 112075, 1951],
    [63639, 98.1, 346999, 1932, 3594, 113270, 1952],
    [64989, 99, 365385, 1870, 3547, 115094, 1953],
    [63761, 100, 363112, 3578, 3350, 116219, 1954],
    [66019, 101.2, 397469, 2904, 3048, 117388, 1955],
    [67857, 104.6, 419180, 2822, 2857, 118734, 1956],
    [68169, 108.4, 442769, 2936, 2798, 120445, 1957],
    [66513, 110.8, 444546, 4681, 2637, 121950, 1958],
    [68655, 112.6, 482704, 3813, 2552, 123366, 1959],
    [69564, 114.2, 502601, 3931, 2514, 125368, 1960],
    [69331, 115.7, 518173, 4806, 2572, 127852, 1961],
    [70551, 116.9, 554894, 4007, 2827, 130081, 1962],
]
# NIST's certified estimates and standard errors.
CERTIFIED = [
    (-3482258.63459582, 890420.383607373),
    (15.0618722713733, 84.9149257747669),
    (-0.358191792925910e-01, 0.334910077722432e-01),
    (-2.02022980381683, 0.488399681651699),
    (-1.03322686717359, 0.214274163161675),
    (-0.511041056535807e-01, 0.226073200069370),
    (1829.15146461355, 455.478499142212),
]


def scattered(seed=1):
    rng, data = np.random.default_rng(seed), numbered_grid(A=3, B=2, unit=8).iloc[3:]
    data = data.assign(x=rng.uniform(1, 9, len(data)), w=rng.uniform(2, 5, len(data)), z=rng.normal(9, 2, len(data)))
    return data.assign(y=data.A * data.x - data.x**2 / 4 + data.w + data.z + rng.normal(size=len(data)))


def least_squares(columns, y):
    """The coefficients, their covariance and the residual df."""
    inverse = np.linalg.pinv(columns)
    left, df = y - columns @ (inverse @ y), len(y) - np.linalg.matrix_rank(columns)
    return inverse @ y, left @ left / df * inverse @ inverse.T, df


def levels(data, name, count):
    return np.eye(count)[data[name] - 1]


def trial_with_a_baseline():
    rng, data = np.random.default_rng(2), numbered_grid(patient=20, week=4)
    data["arm"] = data.patient % 2
    data["base"] = rng.normal(50, 10, 21).round()[data.patient] + 8 * data.arm
    noise = rng.normal(0, 1.5, 21)[data.patient] + rng.normal(size=80)
    return data.assign(y=data.base + 0.05 * data.base * data.week + noise)


@pytest.mark.parametrize("method", [es.anova, es.reml])
def test_longleys_coefficients_have_nists_digits(method):
    data = pd.DataFrame(LONGLEY, columns=["y", *"abcdef"])
    fit = method("y ~ a + b + c + d + e + f", data, numeric=list("abcdef"))
    assert_allclose(fit.coefficients[["estimate", "se"]], CERTIFIED, rtol=1e-9 if method is es.anova else 1e-7)


def test_a_quartic_in_years_loses_no_digits():
    year = np.arange(1990, 2021)
    data = {"year": year, "y": ((year - 2005) / 10) ** 4 + np.random.default_rng(0).normal(0, 0.1, 31)}
    fit = es.anova("y ~ year + I(year**2) + I(year**3) + I(year**4)", data)
    assert_allclose(fit.fitted, np.polyval(np.polyfit(year - 2005, data["y"], 4), year - 2005), atol=1e-11)
    assert_allclose(fit.coefficients.estimate.iloc[-1], np.polyfit(year - 2005, data["y"], 4)[0], rtol=1e-10)


MODELS = {
    "A*x": lambda d: [levels(d, "A", 3), levels(d, "A", 3) * d[["x"]].to_numpy()],
    "A/x + B": lambda d: [levels(d, "A", 3), levels(d, "A", 3) * d[["x"]].to_numpy(), levels(d, "B", 2)],
    "A:x": lambda d: [np.ones(len(d)), levels(d, "A", 3) * d[["x"]].to_numpy()],
    "x*w + I(x**2 / 10)": lambda d: [np.ones(len(d)), d.x, d.w, d.x * d.w, d.x**2],
    "x + I(x**3)": lambda d: [np.ones(len(d)), d.x, d.x**3],
    "B*log(x) + I(log(x)**2)": lambda d: [levels(d, "B", 2), (d.B == 1) * np.log(d.x), np.log(d.x), np.log(d.x) ** 2],
    "0 + A + poly(x, 2)": lambda d: [levels(d, "A", 3), d.x, d.x**2],
    "I(scale(x)**2) + center(x)": lambda d: [np.ones(len(d)), d.x, d.x**2],
}


@pytest.mark.parametrize("method", [es.anova, es.reml])
@pytest.mark.parametrize("terms", MODELS)
def test_predictions_are_those_of_dense_least_squares(terms, method):
    data, new = scattered(), scattered(2)[::5]
    fit = method(f"y ~ {terms}", data, numeric=[name for name in "xw" if name in terms], covariates="z")
    columns, at = (np.column_stack([*MODELS[terms](rows), rows.z]) for rows in (data, new))
    coefficients, covariance, df = least_squares(columns, data.y.to_numpy())
    variances, found = np.einsum("ij,jk,ik->i", at, covariance, at), fit.predict(new)
    assert found.index.equals(new.index) and list(found) == [*new, "mean", "se", "df", "lower", "upper"]
    assert_allclose(found[["mean", "se", "df"]].T, [at @ coefficients, np.sqrt(variances), [df] * len(new)], rtol=1e-6)
    assert_allclose(fit.fitted, columns @ coefficients)
    error = ((data.y - columns @ coefficients) ** 2).sum() / df
    unit = pickle.loads(pickle.dumps(fit)).predict(new, interval="unit", alpha=0.1)
    assert_allclose(unit.upper - unit["mean"], stats.t.ppf(0.95, df) * np.sqrt(variances + error), rtol=1e-6)


@pytest.mark.parametrize("method", [es.anova, es.reml])
@pytest.mark.parametrize("option", ["numeric", "covariates"])
def test_coefficients_are_in_raw_units_and_sum_to_zero(method, option):
    data, sums = scattered(), np.array([[1, 0], [0, 1], [-1, -1]])
    fit, effects = method("y ~ A*x", data, **{option: "x"}), levels(data, "A", 3) @ sums
    coefficients, covariance, _ = least_squares(
        np.column_stack([np.ones(len(data)), effects, data.x, effects * data[["x"]].to_numpy()]), data.y.to_numpy()
    )
    each = np.eye(6)
    listed = np.vstack([each[0], sums @ each[1:3], each[3], sums @ each[4:]])
    labels = ["Intercept", "A[1]", "A[2]", "A[3]", "x", "A.x[1]", "A.x[2]", "A.x[3]"]
    assert_allclose(fit.vcov.loc[labels, labels], listed @ covariance @ listed.T, rtol=1e-6)
    assert_allclose(fit.coefficients.set_axis(fit.vcov.index).estimate[labels], listed @ coefficients)


@pytest.mark.parametrize("method", [es.anova, es.reml])
def test_type_three_tests_are_at_the_means_of_the_variables(method):
    data = scattered()
    x, w, b = data.x - data.x.mean(), data.w - data.w.mean(), 2 * data.B - 3
    columns = np.column_stack([np.ones(len(data)), b, x, w, x**2, b * x, x * w])
    coefficients, covariance, _ = least_squares(columns, data.y.to_numpy())
    table = method("y ~ B*x + x*w + I(x**2)", data, numeric="w", ss_type=3).table
    assert_allclose(table.F.dropna(), (coefficients**2 / covariance.diagonal())[1:], rtol=1e-6)


def test_a_line_through_the_origin_is_for_reml():
    data = {"x": np.arange(60, 71), "y": np.arange(130, 141)}
    # NIST's NoInt1.
    found = es.reml("y ~ x - 1", data, numeric="x").coefficients
    assert_allclose(found[["estimate", "se"]], [[2.07438016528926, 0.165289256198347e-01]], rtol=1e-7)
    with pytest.raises(es.InputError, match="through the origin") as refusal:
        es.anova("y ~ 0 + x", data, numeric="x")
    assert refusal.value.remedies == ({"method": "reml"},)


@pytest.mark.parametrize("method", [es.anova, es.reml])
def test_a_mixture_has_a_coefficient_for_each_share_and_its_shares_move_together(method):
    rng = np.random.default_rng(0)
    data = pd.DataFrame(rng.dirichlet([1, 1, 1], 20), columns=list("abc")).assign(y=rng.normal(10, 1, 20))
    fit = method("y ~ 0 + a + b + c + a:b", data, numeric="a + b + c")
    coefficients, covariance, _ = least_squares(
        np.column_stack([data[list("abc")], data.a * data.b]), data.y.to_numpy()
    )
    assert_allclose(fit.coefficients[["estimate", "se"]].T, [coefficients, np.sqrt(covariance.diagonal())], rtol=1e-6)
    assert "aliased" not in [note.code for note in fit.notes]
    for ask in (lambda: fit.trends("a"), lambda: fit.predict({"a": [0.5], "b": [0.5], "c": [0.5]})):
        with pytest.warns(es.AnalysisWarning, match="a, b and c vary only together"):
            ask()


def test_the_oats_with_a_straight_line_agree_with_r(oats):
    fit = es.anova("yield ~ variety*nitrogen", oats, numeric="nitrogen", **SPLIT)
    # aov, emmeans and lm.
    assert_allclose(
        fit.table.dropna(subset="F")[["df", "ss", "F"]],
        [[2, 1786.36111111, 1.48534037944], [1, 19536.4, 115.771259259], [2, 168.35, 0.498814814815]],
        rtol=1e-6,
    )
    means = fit.means("variety", at={"nitrogen": [0, 0.5]})
    assert_allclose(
        means[["nitrogen", "mean", "se"]],
        [
            [0.0, 81.9, 8.57075662557],
            [0.0, 90.4166666667, 8.57075662557],
            [0.0, 73.3, 8.57075662557],
            [0.5, 119.566666667, 8.15025270843],
            [0.5, 122.708333333, 8.15025270843],
            [0.5, 113.841666667, 8.15025270843],
        ],
        rtol=1e-5,
    )
    assert_allclose(es.lack_of_fit(fit)[["df", "den_df", "F"]], [[6, 45, 0.6]], rtol=1e-6)
    mixed = es.reml("yield ~ variety*nitrogen", oats, numeric="nitrogen", **SPLIT)
    assert_allclose(es.lack_of_fit(mixed)[["df", "den_df", "F"]], es.lack_of_fit(fit)[["df", "den_df", "F"]], rtol=1e-5)
    assert_allclose(
        fit.means("nitrogen")["mean"], np.polyval(np.polyfit(oats.nitrogen, oats["yield"], 1), [0, 0.2, 0.4, 0.6])
    )


def test_an_absent_row_is_restored_at_its_dose(oats):
    call = {"formula": "yield ~ variety*nitrogen", "numeric": "nitrogen", **SPLIT}
    empty = es.anova(data=oats.assign(**{"yield": oats["yield"].mask(oats.index == 7)}), **call)
    pd.testing.assert_frame_equal(es.anova(data=oats.drop(index=7), **call).table, empty.table)
    plots = np.column_stack(
        [pd.get_dummies(oats.block + oats.variety), pd.get_dummies(oats.variety).mul(oats.nitrogen, axis=0)]
    )
    kept = np.delete(plots.astype(float), 7, axis=0)
    assert_allclose(empty.missing.estimate, plots[7] @ least_squares(kept, np.delete(oats["yield"].to_numpy(), 7))[0])


def test_a_factor_beside_its_own_line_has_its_plain_means(oats):
    fit = es.anova("yield ~ nitrogen + C(nitrogen)", oats, numeric="nitrogen", **SPLIT)
    assert fit.table.set_index("source").df[["nitrogen", "C(nitrogen)"]].tolist() == [1, 2]
    assert_allclose(fit.means("nitrogen")["mean"], oats.groupby("nitrogen")["yield"].mean())


@pytest.mark.parametrize(
    ("basis", "expected"),
    [
        ("poly(HeadWt, 2)", [[62.0604219764, 2.01492291944], [49.4470030281, 1.2565037592]]),
        ("bs(HeadWt, df=4)", [[62.7157059611, 2.18866101441], [49.1415499363, 1.43150456744]]),
    ],
)
def test_a_basis_is_remembered_as_by_rs_lm(basis, expected):
    fit = es.anova(f"VitC ~ Cult + {basis}", es.load_example("cabbages"))
    assert_allclose(fit.predict({"Cult": ["c39"] * 2, "HeadWt": [1.5, 3]})[["mean", "se"]], expected, rtol=1e-6)


def test_a_natural_spline_is_the_cubic_spline_through_its_knots():
    from scipy.interpolate import CubicSpline

    data = scattered()
    basis = CubicSpline(np.quantile(data.x, np.linspace(0, 1, 5)), np.eye(5), bc_type="natural")(data.x)
    assert_allclose(es.anova("y ~ cr(x, df=5)", data).fitted, basis @ least_squares(basis, data.y.to_numpy())[0])


def test_separate_slopes_and_lme4s_notation_agree_with_emmeans():
    fit = es.anova("VitC ~ Date*HeadWt", es.load_example("cabbages"), covariates="HeadWt")
    assert_allclose(
        fit.means("Date", at={"HeadWt": 2})[["mean", "se", "df"]],
        [[60.3182711198, 2.22557994143, 54], [57.609148983, 3.24775555314, 54], [64.2890590873, 1.70415089894, 54]],
        rtol=1e-6,
    )
    growth = es.reml("distance ~ Sex*age + (age|Subject)", es.load_example("orthodont"), numeric="age")
    found = growth.predict({"Sex": ["Female", "Male"], "age": [9, 9]})
    assert_allclose(found[["mean", "se"]], [[21.6886363636, 0.601507077581], [23.4, 0.49874332127]], rtol=1e-3)


def test_an_uncorrelated_random_slope_has_the_dense_likelihood():
    data = es.load_example("orthodont")
    fit = es.reml("distance ~ age + (age||Subject)", data, numeric="age")
    same, columns = np.equal.outer(*[data.Subject.to_numpy()] * 2), np.column_stack([np.ones(108), data.age])
    contrasts = np.linalg.svd(columns)[0][:, 2:]

    def loglik(variances):
        covariance = same * (variances[0] + variances[1] * np.outer(data.age, data.age)) + variances[2] * np.eye(108)
        return stats.multivariate_normal.logpdf(contrasts.T @ data.distance, cov=contrasts.T @ covariance @ contrasts)

    best = fit.parameters.estimate.to_numpy()
    assert_allclose(fit.loglik, loglik(best))
    assert all(loglik(best * (1 + step)) < fit.loglik for step in np.vstack([np.eye(3), -np.eye(3)]) / 50)
    others = (es.reml(f"distance ~ age + {term}", data, numeric="age") for term in ("(1|Subject)", "(age|Subject)"))
    assert es.compare_fits(next(others), fit, next(others)).p.notna().tolist() == [False, True, True]


@pytest.mark.parametrize("terms", ["week", "(week + I(week**2))"])
def test_a_baseline_keeps_its_slope_between_patients_when_a_visit_is_lost(terms):
    data = trial_with_a_baseline().assign(y=lambda d: d.y.mask(d.index == 7))
    call = {
        "formula": f"y ~ arm*week + base*{terms}",
        "data": data,
        "blocks": "patient",
        "covariates": "base",
        "numeric": "week",
    }
    fit, mixed = es.anova(**call), es.reml(**call)
    assert fit.slopes.stratum.tolist() == ["patient"]
    assert_allclose(fit.compare("arm").difference, mixed.compare("arm").difference, atol=0.02)
    assert_allclose(fit.fitted, mixed.fitted, atol=0.05)


def test_a_covariate_of_patients_is_moved_from_where_the_means_are_despite_dropouts():
    data = trial_with_a_baseline()
    exact = 3 + 2 * data.base + data.week + data.arm
    data["y"] = (exact + np.random.default_rng(0).normal(0, 1e-3, 80)).mask((data.base > 60) & (data.week > 2))
    fit = es.anova("y ~ arm*week", data, blocks="patient", covariates="base")
    assert_allclose(fit.means("week", at={"base": 55})["mean"], 113.5 + np.arange(1, 5), atol=0.01)
    assert_allclose(fit.fitted.dropna(), exact[data.y.notna()], atol=0.01)


def test_a_sequential_line_that_holds_a_later_slope_gets_a_warning():
    fit = es.anova("y ~ arm*week + base*week", trial_with_a_baseline(), blocks="patient", numeric="week + base")
    assert "arm.week (week.base)" in next(note for note in fit.notes if note.code == "order-of-terms")


def test_power_for_a_slope_is_the_noncentral_f(oats):
    design = es.Design("variety*nitrogen", oats, numeric="nitrogen", **SPLIT)
    found = es.power(design, {"block": 1, "block.variety": 1, "Units": 4}, means={"nitrogen": 2.5}).set_index("source")
    shift = 2.5**2 * ((oats.nitrogen - 0.3) ** 2).sum() / 4
    assert_allclose(found.power["nitrogen"], stats.ncf.sf(stats.f.ppf(0.95, 1, 51), 1, 51, shift))


def test_many_responses_take_numeric_terms():
    data = scattered()
    many = es.anova_many(["y", "z"], "A*x", data, numeric="x").query("response == 'y'")
    before = np.column_stack([levels(data, "A", 3), data.x])
    squares = [
        ((data.y - columns @ least_squares(columns, data.y.to_numpy())[0]) ** 2).sum()
        for columns in (before, np.column_stack(MODELS["A*x"](data)))
    ]
    assert_allclose(many.ss[-2:], [squares[0] - squares[1], squares[1]])


def test_doubtful_requests_get_a_warning():
    data = scattered()
    fit = es.anova("y ~ A + x", data, numeric="x")
    for ask, words in [
        (lambda: fit.predict({"A": [1], "x": [20]}), "outside the data"),
        (lambda: fit.means("A", at={"x": -3}), "outside the data"),
        (lambda: fit.trends("x", by="A"), "no term A.x"),
        (lambda: es.anova("y ~ x + I(2*x + 1)", data), "aliased"),
        (lambda: es.anova("y ~ A + A^2", data), r"I\(A\*\*2\)"),
        (lambda: es.anova("y ~ A*A", data), r"I\(A\*\*2\)"),
    ]:
        with pytest.warns(es.AnalysisWarning, match=words):
            ask()


@pytest.mark.parametrize(
    ("ask", "words"),
    [
        (lambda d: es.anova("y ~ A", d).predict({"A": [7]}), "no level"),
        (lambda d: es.anova("y ~ A*x", d, numeric="x").predict({"A": [1]}), "need a column for x"),
        (lambda d: es.anova("y ~ log(x)", d).predict({"x": [2, 0]}), "no finite value in row 1"),
        (lambda d: es.anova("y ~ log(A - 1)", d), "no finite value"),
        (lambda d: es.anova("y ~ poly(A, 3)", d), "only 3 different values"),
        (lambda d: es.anova("y ~ poly(x, 11)", d), "degree may be 1 to 10"),
        (lambda d: es.anova("y ~ A", d, numeric="x"), "numeric names x"),
        (lambda d: es.anova("y ~ A", d).means("A", at={"A": 1}), "is a factor"),
        (lambda d: es.anova("y ~ A*x", d, numeric="x").compare("x"), "x is numeric"),
        (lambda d: es.anova("y ~ A*x", d, numeric="x", random="A"), r"\(x\|A\)"),
        (lambda d: es.anova("y ~ A*B", d.assign(B=d.B.map({1: "m", 2: "f"})), covariates="B"), "already a factor"),
        (lambda d: es.lack_of_fit(es.anova("y ~ x", d, numeric="x")), "no pure error"),
        (lambda d: es.lack_of_fit(es.anova("y ~ A*B", d)), "already has a mean"),
        (lambda d: es.reml("y ~ A", d, variance="diag(A)").predict(d, interval="unit"), "depends on its place"),
    ],
)
def test_a_request_that_cannot_be_met_is_refused_with_its_cause(ask, words):
    with pytest.raises(es.InputError, match=words):
        ask(scattered())


@pytest.mark.parametrize("blocks", ["block/variety", "block/variety/nitrogen"])
def test_a_numeric_treatment_is_randomized_as_its_factor_would_be(oats, blocks):
    line, factor = (es.Design("variety*nitrogen", oats, blocks=blocks, numeric=x) for x in ("nitrogen", None))
    pd.testing.assert_frame_equal(es.randomize(line, seed=1), es.randomize(factor, seed=1))


def test_a_straight_line_in_time_is_still_checked_for_sphericity():
    data = numbered_grid(animal=30, day=8).assign(
        y=np.random.default_rng(0).normal(size=(30, 8)).cumsum(axis=1).ravel()
    )
    fit = es.anova("y ~ day", data, blocks="animal", numeric="day")
    assert [note.code for note in fit.notes] == ["sphericity"]
    curved = data.assign(y=(data.day - 4) ** 2 + np.random.default_rng(0).normal(size=240))
    assert not es.anova("y ~ day", curved, blocks="animal", numeric="day").notes


def test_a_manuscript_table_has_the_numeric_terms_and_says_where_its_means_are(oats):
    text = str(es.manuscript_table(es.anova("yield ~ variety*nitrogen", oats, numeric="nitrogen", **SPLIT)))
    assert "115.77" in text and "nitrogen = 0.3" in " ".join(text.partition("Notes")[0].split())


def test_whole_plots_that_only_a_numeric_treatment_marks_are_noticed():
    rng, data = np.random.default_rng(0), numbered_grid(block=4, heat=4, time=4)
    call = {"formula": "y ~ heat*time", "blocks": "block", "numeric": "heat + time"}
    split = es.anova(data=data.assign(y=np.repeat(rng.normal(0, 2, 16), 4) + rng.normal(size=64)), **call)
    assert split.notes[0].remedies[0] == {"blocks": "block/heat"}
    assert not es.anova(data=data.assign(y=data.heat**2 + rng.normal(size=64)), **call).notes


def test_a_square_of_labels_has_no_remedy_and_the_fit_can_be_pickled(oats):
    fit = pickle.loads(pickle.dumps(es.anova("yield ~ variety^2 + nitrogen^2", oats, **SPLIT)))
    assert [note.remedies for note in fit.notes] == [
        (),
        ({"formula": "yield ~ variety^2 + (nitrogen + I(nitrogen**2))"},),
    ]
