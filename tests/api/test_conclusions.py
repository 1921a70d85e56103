"""The model is the one that was written, estimates are what their names say, and advice is right."""

import warnings

import dense
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from messages import both, said
from numpy.testing import assert_allclose
from pytest import approx
from trials import grid, seeds, with_data

import errorstrata as es


def test_a_gap_in_the_data_adds_no_random_term():
    y = [
        3.3,
        1,
        1.2,
        1.1,
        1.1,
        1.8,
        -1.9,
        1.9,
        -0.1,
        1.3,
        1.6,
        3.2,
        1.9,
        3.9,
        -7.3,
        -6.5,
        -4.8,
        -4.3,
        2.6,
        3.8,
        3.4,
        3.3,
    ]
    data = (
        grid(S=8, B=2, C=2)
        .query("not (S == 0 and B != C)")
        .assign(y=[*y, -3.6, -1.6, -1.2, -0.7, -3.3, -3.7, -2.9, -3.6])
    )
    fit = es.reml("y ~ B*C", data, blocks="S/(B*C)")
    lmer = {"S": 9.64821, "S.B": 0.28310, "S.C": 0.84482, "S.B.C": 0.31890}
    assert dict(zip(fit.components.stratum, fit.components.variance, strict=True)) == approx(lmer, rel=1e-3)
    assert fit.table.p.tolist() == approx([0.102, 0.2905, 0.1807], abs=0.001)  # lmerTest, Kenward-Roger


def test_a_column_is_not_taken_for_arithmetic():
    data = with_data(grid(block=4, T=3), 0, columns=("grain", "plot", "grain/plot"))
    assert es.anova("grain/plot ~ T", data).table.equals(es.anova("y ~ T", data.assign(y=data["grain/plot"])).table)
    assert "`grain/plot`" in said(lambda: es.anova("log(grain/plot) ~ T", data))


def test_labelled_weights_go_by_their_labels():
    fit = es.anova(
        "y ~ N", pd.DataFrame({"N": ["none", "low", "mid", "high"] * 2, "y": [0.1, 1.1, 2.2, 2.9, -0.1, 0.9, 1.8, 3.1]})
    )
    weights = {"series": pd.Series({"none": -1, "low": 0, "mid": 0, "high": 1}), "dict": {"none": -1, "high": 1}}
    assert fit.contrast("N", weights).estimate.tolist() == approx([3, 3])
    assert "Did you mean 'high'" in said(lambda: fit.contrast("N", {"c": {"none": -1, "hihg": 1}}))


@both
def test_a_linear_interaction_is_the_second_slope_less_the_first(method):
    data = with_data(grid(Block=4, A=2, N=4), 1).assign(N=lambda d: np.array([0, 50, 100, 200])[d.N])
    first, second = (np.polyfit(rows.N, rows.y, 1)[0] for _, rows in data.groupby("A"))
    assert method("y ~ A*N", data, blocks="Block").contrast("A.N", "poly").estimate[0] == approx(second - first)


def test_with_a_missing_plot_the_grand_mean_is_the_mean_of_the_means(oats):
    for method in (es.anova, es.reml):
        fit = method("yield ~ variety*nitrogen", oats[1:], blocks="block/variety")
        assert f"The grand mean is {fit.means('variety')['mean'].mean():.2f}." in repr(fit)


@pytest.mark.parametrize("df_method", ["kenward-roger", "satterthwaite"])
def test_reml_sees_a_clear_effect_in_an_augmented_design(df_method):
    rng = np.random.default_rng(22)
    rows = [(b, e) for b in range(1, 6) for e in [*"ABC", *(f"n{20 * (b - 1) + i}" for i in range(20))]]
    data = pd.DataFrame(rows, columns=["Block", "Entry"])
    effects = rng.normal(0, 0.5, 6)[data.Block] + rng.normal(0, 3, 103)[pd.factorize(data.Entry)[0]]
    with pytest.warns(es.AnalysisWarning, match="broke down"):
        fit = es.reml("y ~ Entry", data.assign(y=effects + rng.normal(size=115)), blocks="Block", df_method=df_method)
    assert "broke down" in fit.notes[-1]
    assert fit.table.p.item() < 0.005 and 4 <= fit.table.den_df.item() <= 12  # within blocks: 0.00075 on 8 df
    assert fit.compare("Entry").df.min() >= 1


def test_dropouts_in_one_group_point_to_reml():
    data = with_data(grid(Group=2, S=8, Time=4), 0).query(
        "not (Group == 0 and S < 6 and Time > 1) and (Group == 0 or S > 0 or Time)"
    )
    data = pd.concat([data, with_data(grid(S=20, Time=4), 1).assign(Group=1, S=lambda d: d.S + 8)])
    assert "(REML) needs no estimated plots. Use reml" in said(
        lambda: es.anova("y ~ Group*Time", data, blocks="Group.S/Time")
    )


def test_a_trace_that_takes_a_residual_is_named():
    rng = np.random.default_rng(0)
    data = grid(Site=2, Rep=2, Plot=12).assign(
        Block=lambda d: d.Plot // 4, V=np.concatenate([rng.permutation(12) for _ in range(4)])
    )
    with pytest.warns(es.AnalysisWarning) as caught:
        fit = es.anova("y ~ Site*V", with_data(data, 0).drop(index=[0, 14, 31]), blocks="Site.Rep/Block")
    assert any("A trace of V" in str(warning.message) for warning in caught)
    assert fit.components.loc[:1, ["df", "F", "den_df", "p"]].isna().all(axis=None)


def test_advice_on_sites_ages_baselines_and_entries():
    sites = with_data(grid(Site=3, Block=3, V=4), 1)
    for method in (es.anova, es.reml):
        assert "should start with Site.Block" in said(
            lambda method=method: method("y ~ Site*V", sites, blocks="Site/Block")
        )
    people = with_data(grid(S=12, Time=3), 1).assign(G=lambda d: d.S % 3, Age=lambda d: 20 + d.S**2)
    assert "covariates='Age'" in said(lambda: es.anova("y ~ Age + G*Time + Error(S)", people))
    once = people.assign(z=people.z.where(people.Time == 0)).sort_values("Time")
    assert "z has a value in only one row" in said(
        lambda: es.anova("y ~ G*Time", once, blocks="S/Time", covariates="z")
    )
    rows = [(b, e) for b in range(4) for e in [1, 2, 3, *range(101 + 10 * b, 111 + 10 * b)]]
    entries = with_data(pd.DataFrame(rows, columns=["Block", "Entry"]), 1)
    assert "covariates" not in said(lambda: es.anova("y ~ Entry", entries, blocks="Block"))
    assert "sex.pen" not in repr(es.anova("y ~ sex", with_data(grid(pen=5, sex=2, pig=2), 0), blocks="pen"))


@both
def test_two_labels_swapped_at_one_harvest_are_named(method):
    data = with_data(grid(Block=4, T=4, Cut=3), 1).assign(Plot=np.arange(48) // 3)
    data.loc[[0, 3], "T"] = [1, 0]
    assert "rows 0 and 3" in said(lambda: method("y ~ T*Cut", data, blocks="Block/Plot/Cut"))


def test_doses_typed_two_ways_and_a_costly_measurement_are_caught():
    assert "'0.20'" in said(lambda: es.anova("y ~ N", {"N": ["0.2", "0.20", "0.2", "1", "1"], "y": [1, 2, 4, 3, 5]}))
    weights = {"grams": np.random.default_rng(0).integers(0, 6000, 20_000), "y": np.sin(np.arange(20_000))}
    with pytest.raises(es.DesignError, match="covariates='grams'"):
        es.anova("y ~ grams", weights)


@pytest.mark.parametrize("rows", [5800, 6000, 11_600])
def test_a_costly_measurement_is_caught_though_its_values_run_on(rows):
    plots = np.arange(rows)
    grains = 1000 + np.random.default_rng(0).permutation(plots % 5800)
    data = {"Block": plots // 100 % 4, "V": plots % 100, "grains": grains, "y": np.sin(plots)}
    with pytest.raises(es.DesignError, match="covariates='grains'"):
        es.anova("y ~ V + grains", data, blocks="Block")


@both
def test_type_3_names_every_aliased_term(method):
    data = with_data(grid(A=4, r=6), 0).assign(B=lambda d: np.where(d.A == 0, 2, d.r % 2))
    assert "A (1 df) and B (1 df)" in said(lambda: method("y ~ A + B", data, ss_type=3))


@pytest.mark.parametrize(
    ("formula", "ss_type"), [("variety*nitrogen", 2), ("variety*nitrogen", 3), ("nitrogen*variety", None)]
)
def test_a_whole_plot_term_that_loses_df_to_an_empty_cell_is_named(oats, formula, ss_type):
    data = oats.query("not (variety == 'Victory' and nitrogen == 0.6)")
    assert "variety (1 of 2 df)" in said(
        lambda: es.anova(f"yield ~ {formula}", data, blocks="block/variety", ss_type=ss_type)
    )
    assert "(REML) allows for them. Use reml" in said(
        lambda: es.anova("yield ~ variety*nitrogen", data, blocks="block/variety")
    )


def test_a_dose_that_has_no_mean_is_not_left_out_of_a_curve_in_silence(oats):
    fit = es.reml(
        "yield ~ variety*nitrogen", oats.query("not (variety == 'Victory' and nitrogen == 0.6)"), blocks="block/variety"
    )
    for request in (
        lambda: fit.split({"nitrogen": 1}),
        lambda: fit.trends("nitrogen"),
        lambda: fit.contrast("nitrogen", "poly"),
    ):
        assert "nitrogen has no mean at 0.6" in said(request)


def test_a_fields_empty_plots_need_no_labels_in_a_mixed_model():
    data = es.load_example("field_trial")
    bare = data.assign(rep=data.rep.mask(data.index == 17), gen=data.gen.mask(data.index == 17))
    whole, fit = (es.reml("yield ~ gen", d, blocks="rep", variance="ar1(row).ar1(col)") for d in (data, bare))
    assert fit.residuals.equals(whole.residuals) and "left out: row 17" in fit.notes[0]


LAYOUTS = {None: [], "R": [("R",)], "R/A": [("R",), ("R", "A")], "R/(A*B)": [("R",), ("R", "A"), ("R", "B")]}


@given(
    seeds, st.sampled_from(list(LAYOUTS)), st.integers(0, 4), st.sampled_from([None, "z"]), st.sampled_from([None, "C"])
)
def test_irregular_trials_keep_their_invariants(seed, blocks, lost, covariates, random):
    whole = with_data(grid(R=4, A=2, B=3, C=3 if random else 1), seed, LAYOUTS[blocks])
    gone = np.random.default_rng(seed).choice(len(whole) // 2, lost, replace=False) * 2
    absent, empty = whole.drop(index=gone), whole.assign(y=whole.y.mask(whole.index.isin(gone)))
    formula = "y ~ A*B + C" if random else "y ~ A*B"
    options = {"blocks": blocks, "covariates": covariates, "random": random}
    for method, extra in ((es.anova, {"ss_type": 3}), (es.reml, {})):
        fit = method(formula, empty, **options, **extra)
        pair, row = fit.compare("A").iloc[0], fit.table.query("source == 'A'").iloc[-1]
        # A margin holds no other term's effect, however large that is.
        moved = method(formula, empty.assign(y=empty.y + 50 * empty.B), **options).compare("A").difference.item()
        assert moved == approx(method(formula, empty, **options).compare("A").difference.item(), abs=1e-5)
        # A term of one df and the comparison of its two means are one test, unless estimated plots stand between.
        if method is es.reml or not lost or blocks in (None, "R"):
            assert (pair.t**2, pair.df) == approx((row.F, row.den_df), rel=1e-5, nan_ok=True)
        else:
            assert not pair.t**2 > row.F * (1 + 1e-9)
        if method is es.reml or blocks in (None, "R", "R/A") and not random:
            same_pair = method(formula, absent, **options, **extra).compare("A").iloc[0]
            assert (same_pair.difference, same_pair.se) == approx((pair.difference, pair.se), rel=1e-5, nan_ok=True)
        assert not fit.compare("A.B").df.min() < 1 - 1e-9
    if blocks in (None, "R"):
        terms = [("A",), ("B",), ("A", "B"), *LAYOUTS[blocks], *([("C",)] if random else [])]
        x = dense.model_matrix(absent, terms, *([covariates] if covariates else []))
        pair = es.anova(formula, empty, **options, ss_type=3).compare("A").iloc[0]
        expected = dense.least_squares(x, absent.y.to_numpy(), 2 * np.eye(x.shape[1])[1])
        assert_allclose([pair.difference, pair.se, pair.df], expected, rtol=1e-6)


def test_reml_leaves_a_bound_that_lies_below_a_higher_maximum():
    sizes, checked = [1, 1, 1, 12, 12], 0
    data = pd.DataFrame({"g": np.repeat(range(5), sizes)})
    x, kernel, ratios = np.ones((27, 1)), dense.same(data, "g"), np.append(0, np.geomspace(1e-3, 1e3, 60))
    for seed in range(120):
        rng = np.random.default_rng(seed)
        y = rng.normal(size=27)
        y[:3] *= 3
        profile = []
        for ratio in ratios:
            shape = np.eye(27) + ratio * kernel
            profile.append(dense.log_likelihood(y, x, shape * (y @ dense.generalized(y, x, shape)[2] @ y) / 26))
        if (
            profile[0] > profile[1]
            and np.argmax(profile) > 0
            or np.argmax(profile) == 0
            and (np.diff(profile) > 0).any()
        ):
            checked += 1
            assert es.reml("y ~ 1", data.assign(y=y), blocks="g").loglik >= max(profile) - 1e-9
    assert checked >= 5


@both
def test_separate_slopes_within_whole_plots_hold_nothing_from_between_them(method):
    data = with_data(grid(R=6, A=3, B=4), 1, [("R", "A")], spread=3)
    data["y"] += 2 * (data.A - 1) * data.groupby(["R", "A"]).z.transform("mean")
    fixed = [dense.indicators(data, term) for term in (("R", "A"), ("A", "B"))]
    columns = np.hstack([*fixed, dense.indicators(data, ("A",)) * data[["z"]].to_numpy()])
    found = method("y ~ A*B", data, blocks="R/A", covariates="z").trends("z", by="A")
    assert_allclose(found.estimate, np.linalg.lstsq(columns, data.y, rcond=None)[0][-3:], atol=1e-6)


def test_fits_with_different_weights_get_no_likelihood_ratio_test():
    data = with_data(grid(R=6, A=8), 0, [("R",)])
    weighted = es.reml("y ~ A", data, blocks="R", unit_weights="w")
    with pytest.warns(es.AnalysisWarning, match="not nested"):
        assert es.compare_fits(es.reml("y ~ A", data), weighted).p.isna().all()
    assert es.compare_fits(es.reml("y ~ A", data[::-1], unit_weights="w"), weighted).p[1] < 0.05


@both
@pytest.mark.parametrize(
    ("sizes", "formula", "options"),
    [
        ({"Site": 3, "Block": 4, "V": 2}, "y ~ Site*V", {"blocks": "Site/Block", "random": "Site"}),
        ({"Block": 2, "V": 3, "N": 4}, "y ~ V*N", {"blocks": "Block/V"}),
    ],
)
def test_treatments_that_a_small_stratum_leaves_unadjusted_get_a_warning(method, sizes, formula, options):
    data = with_data(grid(**sizes), 0)
    data["x"] = np.random.default_rng(9).normal(size=len(data))
    assert "not adjusted for it" in said(lambda: method(formula, data, covariates="z + x", **options))
    assert "not adjusted for it" not in said(lambda: method(formula, data, covariates="z", **options))


@both
def test_weights_go_by_the_names_of_their_index(method):
    data = with_data(grid(R=4, N=2, P=2), 0)
    weights = pd.Series([1, -1], pd.MultiIndex.from_tuples([(0, 1), (0, 0)], names=["p", "N"]))
    expected = data.query("P == 0").groupby("N").y.mean().diff().iloc[1]
    assert method("y ~ N*P", data, blocks="R").contrast("N.P", {"c": weights}).estimate.item() == approx(expected)


@pytest.mark.filterwarnings("ignore::errorstrata.AnalysisWarning")
@both
def test_a_difference_that_needs_no_empty_cell_is_estimated(method):
    data = with_data(grid(Block=4, A=2, B=3, C=2), 0).query("B > 0 or C > 0")
    fit = method("y ~ A + B*C", data, blocks="Block", ss_type=3)
    assert fit.compare("A").difference.item() == approx(-data.groupby("A").y.mean().diff().iloc[1])
    assert fit.means("A")["mean"].isna().all() and fit.compare("B").difference.isna().tolist() == [True, True, False]


@pytest.mark.parametrize("written", ["grain/plot", "Grain / Plot", "log(grain/plot)"])
def test_arithmetic_that_looks_like_a_column_gets_a_warning(written):
    data = with_data(grid(Block=3, T=3), 0)
    data = data.assign(Plot=range(1, 10), Grain=data.y**2 + 1, **{"Grain/Plot": np.arange(9)})
    assert "Write `Grain/Plot` for that column" in said(lambda: es.anova(f"{written} ~ T", data))


@both
def test_the_advice_for_fixed_sites_and_years_works_at_once(method):
    data = with_data(grid(Site=3, Year=2, Block=3, V=4), 0, [("Site", "Year", "Block")])
    advice = said(lambda: method("y ~ Site*Year*V", data, blocks="Site/Year/Block"))
    assert "should start with Site.Year.Block" in advice and "with Site.Year and" not in advice
    assert method("y ~ Site*Year*V", data, blocks="Site.Year.Block").table.set_index("source").p["Site"] > 0


def test_accession_numbers_in_an_augmented_design_are_no_measurement():
    entries = np.random.default_rng(0).permutation(9000)[:32].reshape(4, 8) + 1000
    data = pd.DataFrame([(b, e) for b in range(4) for e in [1, 2, 3, *entries[b]]], columns=["Block", "Entry"])
    assert "measurement" not in said(lambda: es.anova("y ~ Entry", with_data(data, 0), blocks="Block"))


@pytest.mark.parametrize(("varieties", "method"), [(2, "kenward-roger"), (2, "satterthwaite"), (3, "kenward-roger")])
def test_a_zero_variance_on_very_few_df_gives_no_sure_test_in_silence(varieties, method):
    data = with_data(grid(Site=8, Year=2, Block=2, V=varieties), 0, [("Site", "Year")])
    # Take out all of Year.V, and put in a modest effect that two years cannot tell from it.
    data["y"] += data.V - data.groupby(["Year", "V"]).y.transform("mean")
    options = {"blocks": "Site.Year/Block", "random": "Site + Year", "df_method": method}
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        test = es.reml("y ~ Site*Year*V", data, **options).table.iloc[0]
    if (varieties, method) == (2, "kenward-roger"):
        assert test.den_df < 3
    else:
        assert any("rests on one or two df" in str(warning.message) for warning in caught)


@pytest.mark.filterwarnings("ignore::errorstrata.AnalysisWarning")
@both
def test_an_empty_cell_of_a_linked_term_cancels_from_a_difference(method):
    data = with_data(grid(R=3, A=3, B=3, C=2), 0).query("A > 0 or B != 1")
    cells = data.groupby(["B", "C"]).y.mean().unstack()
    found = method("y ~ A*B + B*C", data, blocks="R", ss_type=3).compare("C")
    assert found.difference.item() == approx((cells[0] - cells[1]).mean())


def test_a_series_whose_index_may_be_levels_goes_by_its_name_or_gets_a_warning():
    data = with_data(grid(R=4, A=2), 0)
    fit = es.anova("y ~ A", data.assign(A=pd.Categorical(data.A, [1, 0])), blocks="R")
    weights = pd.Series({0: -1, 1: 1})
    expected = data.groupby("A").y.mean().diff()[1]
    assert fit.contrast("A", {"c": weights.rename_axis("A")}).estimate.item() == approx(expected)
    assert "Give a dict" in said(lambda: fit.contrast("A", {"c": weights}))


def test_power_notices_rows_in_another_order():
    data, variances = grid(R=4, A=3, B=2), {"R": 1, "R.A": 0.5, "Units": 1}
    design, resorted = (es.Design("A*B", rows, blocks="R/A") for rows in (data, data.sort_values("A")))
    assert "means.loc[data.index]" in said(lambda: es.power(resorted, variances, means=2.0 * data.A))
    assert "in the same order" in said(lambda: es.power(design, variances, analysed_as=resorted))
    assert said(lambda: es.power(design, variances, means=2.0 * data.A)) == ""


def test_a_single_value_is_refused():
    assert "Only one row" in said(lambda: es.anova("y ~ T", {"T": list("ABA"), "y": [1, np.nan, np.nan]}))
