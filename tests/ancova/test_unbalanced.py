"""Lost plots, unequal cells and incomplete blocks."""

from itertools import combinations

import dense
import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pytest import approx
from trials import grid, haphazard_trials, line, orthogonal_trials, pair, seeds, with_data

import errorstrata as es

covariate_lists = st.sampled_from([[], ["z"], ["z", "w"]])
OATS = {"formula": "yield ~ variety*nitrogen", "blocks": "block/variety/nitrogen"}


def emptied(data, rows, column="y"):
    return data.assign(**{column: data[column].mask(data.index.isin(rows))})


def incomplete_blocks(t, k):
    plots = [(block, treatment) for block, chosen in enumerate(combinations(range(t), k)) for treatment in chosen]
    return with_data(pd.DataFrame(plots, columns=["Block", "T"]), 0, [("Block",)])


def noted(fit, *words):
    return any(all(word in note for word in words) for note in fit.notes)


@given(haphazard_trials(), covariate_lists, st.sampled_from([None, 1, 2, 3]))
def test_haphazard_treatments_equal_dense_least_squares_in_every_stratum(trial, covariates, ss_type):
    fit = es.anova(trial.formula, trial.data, blocks=trial.blocks, covariates=covariates, ss_type=ss_type)
    expected = dense.analysis(trial.data, trial.terms, trial.block_terms, covariates, ss_type)
    dense.assert_same_lines(dense.as_lines(fit.table), expected)


@given(haphazard_trials())
def test_efficiency_is_the_harmonic_mean_of_the_canonical_factors(trial):
    skeleton = es.Design("A", trial.data, blocks=trial.blocks).skeleton
    chosen = dense.projector(dense.indicators(trial.data, ["A"]))
    for name, stratum in dense.strata(trial.data, trial.block_terms).items():
        factors = np.linalg.eigvalsh(chosen @ stratum @ chosen)
        if len(factors := factors[factors > 1e-9]):
            assert line(skeleton, "A", name).efficiency == approx(len(factors) / (1 / factors).sum())


@given(st.one_of(orthogonal_trials(), haphazard_trials()), seeds, st.integers(1, 4), covariate_lists, st.booleans())
def test_after_losing_plots_the_lowest_stratum_equals_least_squares_on_the_rest(trial, seed, lost, covariates, absent):
    rows = np.random.default_rng(seed).choice(len(trial.data), min(lost, len(trial.data) // 6), replace=False)
    left = trial.data.drop(index=rows)
    try:
        data = left if absent else emptied(trial.data, rows)
        fit = es.anova(trial.formula, data, blocks=trial.blocks, covariates=covariates, ss_type=1)
    except es.DesignError as error:
        assert "reml" in str(error)
        return
    holders = [term for term in trial.block_terms if trial.data.duplicated(list(term)).any()]
    expected = dense.analysis(left, trial.terms, holders, covariates, ss_type=1)
    assume(("Units", "Residual") in expected and left.duplicated(list(holders[-1])).any())
    found, lowest = dense.as_lines(fit.table), fit.table.stratum.iloc[-1]
    dense.assert_same_lines(
        {source: value for (stratum, source), value in found.items() if stratum == lowest},
        {source: value for (stratum, source), value in expected.items() if stratum == "Units"},
    )


@given(seeds, st.integers(1, 5), covariate_lists)
def test_sub_plot_comparisons_after_losses_equal_least_squares(seed, lost, covariates):
    data = with_data(grid(R=4, A=2, B=4), seed, [("R", "A")])
    rows = np.random.default_rng(seed).choice(np.arange(0, 32, 3), lost, replace=False)
    fit = es.anova("y ~ A*B", emptied(data, rows), blocks="R/A/B", covariates=covariates)
    left = data.drop(index=rows)
    x = np.column_stack([dense.indicators(left, "AB"), dense.indicators(left, "RA"), left[covariates]])
    function = np.eye(x.shape[1])[0] - np.eye(x.shape[1])[3]
    found = pair(fit.compare("B", by="A"), A=0, B_1=0, B_2=3)
    assert (found.difference, found.se, found.df) == approx(dense.least_squares(x, left.y.to_numpy(), function))
    whole = np.column_stack([dense.indicators(data, "AB"), dense.indicators(data, "RA"), data[covariates]])
    assert_allclose(fit.missing.estimate, whole[np.sort(rows)] @ np.linalg.lstsq(x, left.y, rcond=1e-10)[0])


@pytest.mark.parametrize("ss_type", [None, 3])
@pytest.mark.parametrize(("term", "by"), [("A", None), ("A", "B"), ("B", None)])
def test_errors_across_strata_include_the_variance_of_estimated_plots(term, by, ss_type):
    # Estimates are linear in y, so their weights come from unit responses, and their variance from those.
    layout = grid(S=7, B=3).assign(A=lambda d: d.S // 4)
    lost = [14, 16, 17]
    seen = np.delete(np.arange(21), lost)

    def analysed(y):
        return es.anova("y ~ A*B", emptied(layout.assign(y=y), lost), blocks="S/B", ss_type=ss_type)

    weights = np.array([analysed(np.eye(21)[unit]).compare(term, by=by).difference for unit in seen]).T
    fit = analysed(with_data(layout, 0, [("S",)]).y)
    upper, lower = fit.table.query("source == 'Residual'").ms
    subjects = dense.indicators(layout, ["S"])[seen]
    variance = (upper - lower) / 3 * subjects @ subjects.T + lower * np.eye(len(seen))
    assert_allclose(fit.compare(term, by=by).se ** 2, np.diag(weights @ variance @ weights.T))


def test_a_design_says_when_anova_would_restore_rows():
    assert noted(es.Design("A*B", grid(R=4, A=3, B=3).drop(index=[0, 13]), blocks="R/A/B"), "lack 2 of its rows")
    assert not noted(es.Design("T", incomplete_blocks(4, 3), blocks="Block"), "lack")


def test_one_missing_plot_in_blocks_has_yates_estimate_and_error():
    r, t = 4, 5
    data = emptied(with_data(grid(R=r, T=t), 3), [0])
    fit = es.anova("y ~ T", data, blocks="R")
    totals = data.y[data.R == 0].sum(), data.y[data["T"] == 0].sum(), data.y.sum()
    assert fit.missing.estimate[0] == approx((r * totals[0] + t * totals[1] - totals[2]) / ((r - 1) * (t - 1)))
    error = line(fit.table, "Residual", "Units").ms
    assert fit.compare("T").se[0] ** 2 == approx(error * (2 / r + t / (r * (r - 1) * (t - 1))))
    assert np.isnan(fit.residuals.iloc[0]).all()
    assert fit.means("T").n.tolist() == [3, 4, 4, 4, 4]


LATIN = grid(Row=5, Col=5).assign(T=lambda d: (d.Row + 2 * d.Col) % 5)
CROSSOVER = grid(Subject=10, Period=3).assign(T=lambda d: (d.Subject + d.Period) % 3)
UNEQUAL_SEQUENCES = grid(Subject=20, Period=2).assign(T=lambda d: (d.Subject // 11 + d.Period) % 2)


@pytest.mark.parametrize(
    ("layout", "treatments", "blocks", "rows"),
    [
        (grid(R=4, A=3, B=2), "A*B", "R", [0, 9]),
        (grid(R=4, A=3, B=4), "A*B", "R/A/B", [0, 1, 17]),
        (grid(R=4, A=3, B=4).assign(main=lambda d: d.index // 4, sub=lambda d: d.index), "A*B", "R/main/sub", [5]),
        (grid(R=3, A=3, B=4), "A*B", "R/(A*B)", [2, 20]),
        (grid(R=3, A=2, B=3, C=2), "A*B*C", "R/(A*B*C)", [2, 21]),
        (grid(R=3, A=3, Sample=4), "A", "R/A", [2, 20]),
        (LATIN, "T", "Row*Col", [0, 1, 12]),
        (CROSSOVER, "T", "Subject*Period", [4, 29]),
        (UNEQUAL_SEQUENCES, "T", "Subject*Period", [1, 3]),
        (UNEQUAL_SEQUENCES, "T", "Subject*Period", [1, 3, 5, 39]),
        (CROSSOVER, "Period + T", "Subject/Period", [4]),
        (grid(R=3, A=2, B=2, C=2).assign(Half=lambda d: (d.A + d.B + d.C) % 2), "A*B*C", "R/Half", [3]),
        (grid(S=9, Time=4).assign(G=lambda d: d.S // 5), "G*Time", "S/Time", [3, 34, 35]),
        (grid(R=4, A=3, B=3), "A*B", "R/A/B", [0, 1, 2, 13]),
    ],
)
def test_an_absent_row_and_an_empty_cell_give_the_same_answer(layout, treatments, blocks, rows):
    data = with_data(layout, 0)
    empty, absent = (
        es.anova(f"y ~ {treatments}", chosen, blocks=blocks, covariates="z")
        for chosen in (emptied(data, rows), data.drop(index=rows))
    )
    pd.testing.assert_frame_equal(absent.table, empty.table, rtol=1e-8)
    term = treatments.split("*")[0].split()[-1]
    pd.testing.assert_frame_equal(absent.means(term), empty.means(term), rtol=1e-8)
    assert len(absent.missing) == len(empty.missing) > 0
    assert noted(absent, "approximate")


@pytest.mark.parametrize(("t", "k"), [(4, 2), (4, 3), (5, 4), (7, 6)])
def test_balanced_incomplete_blocks_are_not_missing_plots(t, k):
    data = incomplete_blocks(t, k)
    fit = es.anova("y ~ T", data, blocks="Block")
    efficiency = t * (k - 1) / (k * (t - 1))
    assert line(fit.table, "T", "Units").efficiency == approx(efficiency)
    assert line(fit.design.skeleton, "T", "Block").efficiency == approx(1 - efficiency)
    error = line(fit.table, "Residual", "Units").ms
    assert_allclose(fit.compare("T").se ** 2, 2 * error / (len(data) / t * efficiency))
    assert len(fit.missing) == len(es.anova("y ~ T", data.iloc[1:], blocks="Block").missing) == 0


def test_a_lost_whole_plot_is_named_and_analysed_within_blocks(oats):
    fit = es.anova(data=emptied(oats, range(4), "yield"), **OATS)
    assert noted(fit, "block I, variety Victory")
    plots = oats.iloc[4:].groupby(["block", "variety"], as_index=False)["yield"].mean().rename(columns={"yield": "y"})
    expected = dense.analysis(plots, [("variety",)], [("block",)])
    for source in ("variety", "Residual"):
        assert line(fit.table, source, "block.variety").ss == approx(4 * expected["Units", source][1])


def test_a_lost_whole_plot_of_a_latin_square_is_refused_by_name():
    data = with_data(LATIN.merge(grid(B=2), how="cross"), 0)
    with pytest.raises(es.DesignError, match="no data for Row 0, Col 1.*reml"):
        es.anova("y ~ T*B", emptied(data, [2, 3]), blocks="(Row*Col)/B")


def test_margins_of_unequal_cells_under_each_weighting():
    data = with_data(grid(A=2, B=3, r=4), 0).drop(index=[0, 1, 5, 22])
    fit, cells = es.anova("y ~ A*B", data), data.groupby(["A", "B"]).y
    shares = data.B.value_counts(normalize=True).sort_index()
    assert_allclose(fit.means("A")["mean"], cells.mean().unstack() @ shares)
    assert_allclose(fit.means("A").se ** 2, line(fit.table, "Residual").ms * (1 / cells.size()).unstack() @ shares**2)
    with pytest.warns(es.AnalysisWarning, match="different mixtures"):
        assert_allclose(fit.means("A", weights="replication")["mean"], data.groupby("A").y.mean())
    equal = fit.means("A", weights="equal")
    assert_allclose(equal["mean"], cells.mean().groupby("A").mean())
    assert_allclose(equal.se**2, line(fit.table, "Residual").ms * (1 / cells.size()).groupby("A").sum() / 9)
    assert_allclose(es.anova("y ~ A*B", data, ss_type=3).means("A")["mean"], equal["mean"])
    assert noted(fit, "ss_type")
    assert not es.anova("y ~ A + B", data, ss_type=2).notes


@pytest.mark.parametrize("lost", [[], [1, 3, 5, 39]])
def test_a_test_that_holds_a_later_terms_effect_gets_a_warning(lost):
    data = with_data(UNEQUAL_SEQUENCES, 0).drop(index=lost).assign(y=lambda d: d.y + 100 * d.Period)
    with pytest.warns(es.AnalysisWarning, match=r"can mislead: T \(Period\)\. Type 2 .*\. Use ss_type=2"):
        es.anova("y ~ T + Period", data, blocks="Subject")
    fit = es.anova("y ~ T + Period", data, blocks="Subject", ss_type=2)
    expected = dense.analysis(data, [("Period",), ("T",)], [("Subject",)])["Units", "T"][1]
    assert line(fit.table, "T", "Units").ss == approx(expected)
    assert not noted(fit, "can mislead")


@given(haphazard_trials())
def test_the_warning_on_order_comes_exactly_when_the_default_differs_from_type_2(trial):
    usual, second = (dense.analysis(trial.data, trial.terms, trial.block_terms, [], chosen) for chosen in (None, 2))
    differs = usual.keys() != second.keys() or any(usual[key][1] != approx(second[key][1]) for key in usual)
    fit = es.anova(trial.formula, trial.data, blocks=trial.blocks)
    assume(not noted(fit, "aliased"))
    assert noted(fit, "can mislead") == differs


def test_an_additive_factor_is_allowed_for_in_the_means():
    data = incomplete_blocks(5, 3)
    fixed, stratified = es.anova("y ~ Block + T", data), es.anova("y ~ T", data, blocks="Block")
    pd.testing.assert_frame_equal(fixed.compare("T"), stratified.compare("T"))


def test_unequal_sub_samples_are_exact_within_plots_and_noted_above():
    data = with_data(grid(Plot=9, s=6).query("s <= Plot % 4 + 1").assign(A=lambda d: d.Plot % 3), 0, [("Plot",)])
    fit = es.anova("y ~ A", data, blocks="Plot")
    dense.assert_same_lines(dense.as_lines(fit.table), dense.analysis(data, [("A",)], [("Plot",)]))
    assert noted(fit, "unequal sizes", "approximate")
    plots, treated = (dense.projector(dense.indicators(data, [name])) for name in ("Plot", "A"))
    together = dense.indicators(data, ["Plot"]) @ dense.indicators(data, ["Plot"]).T
    multiple = np.trace((plots - treated) @ together) / 6
    assert line(fit.design.expected_mean_squares, "Residual", "Plot").Plot == approx(multiple)


def test_an_empty_cell_leaves_nan_where_it_is_needed():
    data = with_data(grid(A=2, B=3, r=3), 0).query("A + B > 0")
    fit = es.anova("y ~ A*B", data, ss_type=3)
    assert line(fit.table, "A.B").df == 1
    assert noted(fit, "A.B has no data in 1 of its cells (0/0)")
    with pytest.warns(es.AnalysisWarning, match="cannot be estimated"):
        assert fit.means("A.B")["mean"].isna().tolist() == [True] + [False] * 5
    assert fit.means("B")["mean"].isna().tolist() == [True, False, False]
    assert fit.compare("B").p.isna().tolist() == [True, True, False]
    by_replication = es.anova("y ~ A*B", data)
    assert_allclose(by_replication.means("B")["mean"], data.groupby("B").y.mean())
    assert noted(by_replication, "averages only the cells with data", "not comparable")
    assert es.anova("y ~ A + B", data).means("A.B")["mean"].notna().all()


def test_a_nested_factor_has_no_empty_cells():
    data = with_data(grid(T=5, r=3), 0).assign(Treated=lambda d: d["T"] > 0)
    fit = es.anova("y ~ Treated/T", data, ss_type=3)
    assert_allclose(fit.means("Treated")["mean"], data.groupby("Treated").y.mean())
    assert len(fit.means("Treated.T")) == 5
    assert not noted(fit, "no data")


def test_aliased_terms_are_noted_and_their_means_not_invented():
    data = with_data(grid(A=2, B=2, r=3).assign(C=lambda d: (d.A + d.B) % 2), 0)
    fit = es.anova("y ~ A*B + C", data)
    assert fit.table.source.tolist() == ["A", "B", "C", "Residual"]
    assert noted(fit, "A.B cannot be estimated")
    assert fit.means("A", weights="equal")["mean"].notna().all()
    assert es.anova("y ~ A + D", data.assign(D=data.A + 1)).table.source.tolist() == ["A", "Residual"]


def test_a_disconnected_design_compares_its_parts_between_blocks():
    data = pd.concat([incomplete_blocks(3, 2), incomplete_blocks(3, 2) + 3], ignore_index=True)
    data = with_data(pd.concat([data, data.assign(Block=data.Block + 6)], ignore_index=True), 1)
    table = (fit := es.anova("y ~ T", data, blocks="Block")).table
    assert line(table, "T", "Units").df == 4
    across = fit.contrast("T", {"halves": np.repeat([1, -1], 3) / 3}).iloc[0]
    assert across.estimate == approx(data.y[data["T"] < 3].mean() - data.y[data["T"] >= 3].mean())
    assert across.se**2 == approx(line(table, "Residual", "Block").ms * 2 / 12)
    assert np.isnan(pair(es.anova("y ~ Block + T", data).compare("T"), T_1=0, T_2=3).difference)


@pytest.mark.parametrize(
    ("covariate", "words"),
    [(lambda d: 7.3, "constant"), (lambda d: 0.1 * d.A, "explain it fully"), (lambda d: 3 * d.z + 1, "collinear")],
)
def test_a_useless_covariate_changes_nothing_and_is_noted(covariate, words):
    data = with_data(grid(R=4, A=3), 0).assign(v=covariate)
    fit = es.anova("y ~ A", data, blocks="R", covariates="z + v")
    pd.testing.assert_frame_equal(fit.table, es.anova("y ~ A", data, blocks="R", covariates="z").table)
    assert noted(fit, "covariate v", words)


def test_a_stratum_with_no_residual_has_no_tests_but_others_do():
    fit = es.anova("y ~ A*B", with_data(grid(A=3, B=2, r=3), 0), blocks="A")
    assert np.isnan(line(fit.table, "A").F) and np.isfinite(line(fit.table, "B").F)
    assert fit.compare("A").se.isna().all() and fit.compare("B").se.notna().all()
    assert noted(fit, "no residual")


def test_a_lost_treatment_of_a_latin_square_is_refused_by_name():
    data = with_data(LATIN, 0)
    with pytest.raises(es.DesignError, match=r"no data at all for \(T 2\).*reml"):
        es.anova("y ~ T", emptied(data, data.index[data["T"] == 2]), blocks="Row*Col")


def test_the_note_on_types_of_sums_of_squares_comes_only_when_they_differ():
    data = with_data(grid(Block=3, T=7), 0)
    data = data.assign(Treated=data["T"] > 0, A=(data["T"] + 2) // 3, B=np.where(data["T"], data["T"] % 3, -1))
    unequal = with_data(grid(Subject=7, B=3).assign(A=lambda d: d.Subject % 2), 0)
    for rows, formula, differ in [(data, "y ~ Treated/(A*B)", False), (unequal, "y ~ A*B", True)]:
        usual, third = (es.anova(formula, rows, ss_type=ss_type) for ss_type in (None, 3))
        assert noted(usual, "type of sums of squares") == differ != np.allclose(usual.table.ss, third.table.ss)


@pytest.mark.parametrize("analyse", [es.anova, es.reml])
def test_equal_weights_average_the_cells_of_a_factorial_plus_control(analyse):
    data = with_data(grid(R=4, T=7), 0).drop(index=[1, 2, 9, 20])
    data = data.assign(Treated=data["T"] > 0, A=(data["T"] + 2) // 3, B=np.where(data["T"], data["T"] % 3, -1))
    fit, cells = analyse("y ~ Treated/(A*B)", data, ss_type=3), data.groupby(["Treated", "A", "B"]).y.mean()
    for term in ("Treated", "A", "B"):
        assert fit.means(term)["mean"].tolist() == approx(cells.groupby(term).mean().tolist())
    assert line(fit.table, "Treated").p == approx(fit.compare("Treated").p.item())
