"""REML against the analysis by strata, and against dense matrices."""

import pickle
import tracemalloc
from unittest import mock

import dense
import numpy as np
import pandas as pd
import pytest
from hypothesis import assume, given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pytest import approx
from trials import grid, haphazard_trials, line, orthogonal_trials, seeds, with_data

import errorstrata as es

LAYOUTS = {
    "Block/A": [("Block",), ("Block", "A")],
    "Block/(A + B)": [("Block",), ("Block", "A"), ("Block", "B")],
    "Block + Other": [("Block",), ("Other",)],
}


@st.composite
def gappy_trials(draw):
    blocks, seed = draw(st.sampled_from(list(LAYOUTS))), draw(seeds)
    data = grid(Block=5, A=3, B=3).assign(Other=np.random.default_rng(seed).permutation(45) % 6)
    data = with_data(data, seed, LAYOUTS[blocks], spread=draw(st.sampled_from([0.3, 2])))
    return data.sample(40, random_state=seed), blocks


def kernels(data, block_terms):
    return [dense.indicators(data, t) @ dense.indicators(data, t).T for t in block_terms] + [np.eye(len(data))]


@given(orthogonal_trials(spread=4.0), st.sampled_from([None, "z"]), st.sampled_from(["kenward-roger", "satterthwaite"]))
def test_on_balanced_data_with_positive_components_reml_equals_anova(trial, covariates, df_method):
    arguments = {"formula": trial.formula, "data": trial.data, "blocks": trial.blocks, "covariates": covariates}
    strata = es.anova(**arguments)
    tests = strata.table[~strata.table.source.isin(["Residual", "Covariates"])].set_index("source")
    assume((strata.components.variance > 0).all() and strata.components.df.notna().all() and tests.index.is_unique)
    mixed = es.reml(**arguments, df_method=df_method)
    assert_allclose(mixed.components.variance, strata.components.variance, rtol=1e-5)
    columns = ["df", "den_df", "F", "p"]
    assert_allclose(mixed.table.set_index("source").loc[tests.index, columns], tests[columns], rtol=1e-5, atol=1e-9)
    assert_allclose(mixed.slopes[["estimate", "se", "df"]], strata.slopes[["estimate", "se", "df"]], rtol=1e-5)
    term = ".".join(trial.terms[-1])
    for method, columns in [("means", ["mean", "se", "df"]), ("compare", ["difference", "se", "df"])]:
        assert_allclose(getattr(mixed, method)(term)[columns], getattr(strata, method)(term)[columns], rtol=1e-5)


def test_with_hundreds_of_fixed_and_random_effects_reml_still_equals_anova():
    data = with_data(grid(Block=35, A=3, B=47), 0, [("Block",), ("Block", "A")], spread=4.0)
    strata, mixed = (analyse("y ~ A*B", data, blocks="Block/A") for analyse in (es.anova, es.reml))
    assert_allclose(mixed.components.variance, strata.components.variance, rtol=1e-6)
    assert_allclose(mixed.table[["den_df", "F"]], strata.table[["den_df", "F"]].dropna(), rtol=1e-6)


@given(gappy_trials())
def test_the_components_maximize_the_dense_residual_likelihood(trial):
    data, blocks = trial
    fit = es.reml("y ~ A*B", data, blocks=blocks, covariates="z", slopes="common")
    y, parts = data.y.to_numpy(), kernels(data, LAYOUTS[blocks])
    x = np.column_stack([dense.model_matrix(data, ["A", "B", "AB"]), data.z])
    variance = np.tensordot(fit.components.variance, parts, 1)
    bounds = [(0, None)] * (len(parts) - 1) + [(1e-3, None)]
    best = dense.best_deviance(y, x, lambda t: np.tensordot(t, parts, 1), np.ones(len(parts)), bounds)
    assert dense.residual_deviance(y, x, variance) <= best + 1e-6
    weighted = np.linalg.solve(variance, x).T
    assert fit.slopes.estimate.item() == approx(np.linalg.solve(weighted @ x, weighted @ y)[-1], rel=1e-6)


@given(gappy_trials())
def test_kenward_roger_tests_equal_the_papers_formulas(trial):
    data, blocks = trial
    fit = es.reml("y ~ A*B", data, blocks=blocks)
    parts, x = kernels(data, LAYOUTS[blocks]), dense.model_matrix(data, ["A", "B", "AB"])
    variance = np.tensordot(fit.components.variance, parts, 1)
    for term, columns in {"A": slice(1, 3), "B": slice(3, 5), "A.B": slice(5, 9)}.items():
        expected = dense.kenward_roger(data.y.to_numpy(), x, variance, parts, np.eye(9)[columns])
        assert line(fit.table, term)[["F", "den_df"]].tolist() == approx(expected, rel=1e-5)


@given(gappy_trials())
def test_standard_errors_of_components_invert_the_information(trial):
    data, blocks = trial
    table = es.reml("y ~ A", data, blocks=blocks).components
    parts, x = kernels(data, LAYOUTS[blocks]), dense.model_matrix(data, ["A"])
    inverse = np.linalg.inv(np.tensordot(table.variance, parts, 1))
    p = inverse - inverse @ x @ np.linalg.solve(x.T @ inverse @ x, x.T @ inverse)
    parts = [part for part, variance in zip(parts, table.variance, strict=True) if variance > 0]
    information = [[np.trace(p @ a @ p @ b) / 2 for a in parts] for b in parts]
    assert_allclose(table.se.dropna(), np.sqrt(np.linalg.inv(information).diagonal()), rtol=1e-6)


@given(gappy_trials(), st.sampled_from([8, 10**7]))
def test_sparse_and_dense_equations_agree(trial, values):
    def results():
        fit = es.reml("y ~ A*B", trial[0], blocks=trial[1], covariates="z")
        return np.concatenate([fit.table.F, fit.table.den_df, fit.components.variance, fit.compare("A").se])

    expected = results()
    with (
        mock.patch.multiple("errorstrata.mixed.solver.ordering", _SMALL_ROOT=0, SCATTER_COST=0.1),
        mock.patch("errorstrata.mixed.inference.small_sample.CHUNK_VALUES", values),
    ):
        assert_allclose(results(), expected, rtol=1e-6, atol=1e-9)


@given(haphazard_trials(), st.sampled_from([1, 2, 3]))
def test_with_no_blocks_each_type_of_test_is_that_of_least_squares(trial, ss_type):
    data = trial.data.iloc[:-1]
    mixed, plain = (f(trial.formula, data, covariates="z", ss_type=ss_type).table for f in (es.reml, es.anova))
    assert_allclose(mixed[["F", "den_df"]], plain[["F", "den_df"]][:3], rtol=1e-7)


@given(seeds, st.floats(-0.5, 0.8))
def test_autoregressive_errors_with_gaps_maximize_the_dense_likelihood(seed, rho):
    data = grid(Subject=14, Time=6).assign(Group=lambda d: d.Subject % 2)
    data = data.sample(74, random_state=seed)
    lags = np.abs(np.subtract.outer(*[data.Time.to_numpy()] * 2))
    same = np.equal.outer(*[data.Subject.to_numpy()] * 2)

    def variance(t):
        return same * (t[0] + t[1] * t[2] ** lags)

    y = np.linalg.cholesky(variance([1, 1, rho])) @ np.random.default_rng(seed).standard_normal(74)
    fit = es.reml("y ~ Group + Time", data.assign(y=y), blocks="Subject/Time", ar1="Time")
    x, found = dense.model_matrix(data, [["Group"], ["Time"]]), [*fit.components.variance, fit.rho]
    best = dense.best_deviance(y, x, variance, [1, 1, rho], [(0, None), (1e-3, None), (-0.99, 0.99)])
    assert dense.residual_deviance(y, x, variance(found)) <= best + 1e-6
    parts = [same * 1.0, same * fit.rho**lags, same * found[1] * lags * fit.rho ** np.maximum(lags - 1, 0)]
    expected = dense.kenward_roger(y, x, variance(found), parts, np.eye(7)[2:])
    assert line(fit.table, "Time")[["F", "den_df"]].tolist() == approx(expected, rel=1e-5)


def test_the_test_of_equal_slopes_is_their_squared_difference_over_its_variance():
    data = with_data(grid(Subject=12, B=3).assign(A=lambda d: d.Subject % 2), 1, [("Subject",)], spread=3)
    slopes = es.anova("y ~ A*B", data, blocks="Subject", covariates="z").slopes
    for choice in ("stratum", "common"):
        test = es.reml("y ~ A*B", data, blocks="Subject", covariates="z", slopes=choice).slope_test
        assert test.F.item() == approx(np.diff(slopes.estimate).item() ** 2 / (slopes.se**2).sum())


def test_a_component_at_zero_is_reported_with_a_note():
    data = with_data(grid(Block=5, A=4), 0)
    data["y"] -= 0.9 * data.groupby("Block").y.transform("mean")
    fit = es.reml("y ~ A", data, blocks="Block")
    assert fit.components.variance.tolist() == [0, approx(es.anova("y ~ A", data).table.ms[1])]
    assert any("bound of zero" in note for note in fit.notes)


def test_failure_to_converge_is_an_error_that_says_what_to_try(oats):
    with mock.patch("errorstrata.mixed.solver.search.MOST_STEPS", 1), pytest.raises(es.ConvergenceError, match="Try"):
        es.reml("yield ~ variety*nitrogen", oats.iloc[5:], blocks="block/variety")
    data = grid(Block=4, A=3)
    with pytest.raises(es.ConvergenceError, match="residual variance goes to zero"):
        es.reml("y ~ A", data.assign(y=data.Block**2 + data.A), blocks="Block")
    with pytest.raises(es.ConvergenceError, match="exactly"):
        es.reml("y ~ A", data.assign(y=data.A), blocks="Block")


def test_an_unreplicated_whole_plot_factor_gets_no_test():
    data = with_data(grid(Plot=3, B=3, R=2), 0).assign(A=lambda d: d.Plot)
    fit = es.reml("y ~ A*B", data, blocks="Plot")
    assert np.isnan(line(fit.table, "A").p)
    assert fit.compare("A").se.isna().all()
    assert line(fit.table, "B").p == approx(line(es.anova("y ~ A*B", data).table, "B").p)


@given(gappy_trials(), st.integers(-9, 9))
def test_rescaling_and_shifting_change_no_test(trial, power):
    data, blocks = trial
    changed = data.assign(y=(data.y + 1e4) * 10.0**power, z=data.z / 10.0**power)
    before, after = (es.reml("y ~ A*B", trial, blocks=blocks, covariates="z").table for trial in (data, changed))
    assert_allclose(after[["F", "den_df"]], before[["F", "den_df"]], rtol=1e-5)


def test_a_fit_prints_pickles_and_names_the_rows_left_out(oats):
    data = oats.assign(**{"yield": oats["yield"].mask(oats.index == 7)})
    fit = es.reml("yield ~ variety*nitrogen", data, blocks="block/variety/nitrogen")
    assert "row 7" in fit.notes[0]
    assert fit.residuals.isna().any(axis=1).tolist() == (oats.index == 7).tolist()
    assert "Kenward-Roger" in str(fit) == str(pickle.loads(pickle.dumps(fit)))


def test_a_large_fit_forms_no_n_by_n_matrix():
    data = with_data(grid(Block=500, A=4, B=5), 0, LAYOUTS["Block/A"]).sample(frac=0.95, random_state=0)
    es.reml("y ~ A", data[:99], blocks="Block")
    tracemalloc.start()
    fit = es.reml("y ~ A*B", data, blocks="Block/A/B")
    den_df = line(fit.table, "A").den_df
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < len(data) ** 2 / 2
    assert den_df == approx(3 * 499, rel=0.01)
    assert_allclose(fit.components.variance, 1, atol=0.25)


@given(seeds, st.booleans())
def test_missed_visits_give_age_no_slope_within_subjects(seed, with_another):
    data = with_data(grid(Subject=16, Time=4).assign(G=lambda d: d.Subject % 2), seed, [("Subject",)])
    data["entry"] = np.random.default_rng(seed).uniform(20, 60, 16)[data.Subject]
    data = data.assign(age=data.entry + data.Time + with_another * data.z).sample(59, random_state=seed)
    others = ["z"] * with_another
    by_age, by_entry = (
        es.reml("y ~ G*Time", data, blocks="Subject", covariates=[*others, z]) for z in ("age", "entry")
    )
    assert any("age is not fitted in the Units stratum" in note for note in by_age.notes)
    assert_allclose(
        by_age.slopes[["se", "df"]][by_age.slopes.covariate == "age"],
        by_entry.slopes[["se", "df"]][by_entry.slopes.covariate == "entry"],
        rtol=1e-6,
    )
    if not with_another:
        assert_allclose(by_age.means("G.Time")[["mean", "se"]], by_entry.means("G.Time")[["mean", "se"]], rtol=1e-6)


@given(seeds, st.sampled_from(["z", "strip"]))
def test_slopes_by_stratum_are_free_of_the_order_of_crossed_terms(seed, covariate):
    data = with_data(grid(Block=5, A=3, B=3), seed, LAYOUTS["Block/(A + B)"])
    data = data.assign(strip=data.groupby(["Block", "B"]).z.transform("first")).sample(42, random_state=seed)
    one, other = (es.reml("y ~ A*B", data, blocks=f"Block/({t})", covariates=covariate) for t in ("A + B", "B + A"))
    assert_allclose(one.table.F, other.table.F, rtol=1e-5)
    assert len(one.slopes) == {"z": 4, "strip": 2}[covariate]


@given(seeds)
def test_slopes_by_nested_stratum_are_those_of_the_subjects_effects_and_the_rest(seed):
    data = with_data(grid(Subject=12, B=4), seed, [("Subject",)]).sample(40, random_state=seed)
    subjects, visits = (pd.get_dummies(data[name]).to_numpy(float) for name in ("Subject", "B"))
    effects = np.linalg.lstsq(np.hstack([subjects, visits]), data.z, rcond=None)[0]
    data["between"] = subjects @ effects[: subjects.shape[1]]
    by_hand = es.reml("y ~ B", data, blocks="Subject", covariates="between + I(z - between)", slopes="common")
    found = es.reml("y ~ B", data, blocks="Subject", covariates="z")
    assert_allclose(found.slopes[["estimate", "se", "df"]], by_hand.slopes[["estimate", "se", "df"]], rtol=1e-6)


SERIES = {"formula": "y ~ Site*Year*V", "blocks": "Site.Year/Block", "random": "Site + Year", "covariates": "z"}
SERIES_TERMS = [
    t.split(".") for t in ("Site", "Year", "Site.Year", "Site.Year.Block", "Site.V", "Year.V", "Site.Year.V")
]


@pytest.mark.parametrize("lost", [0, 9])
def test_a_term_with_no_error_line_is_tested_free_of_the_covariate(lost):
    data = with_data(grid(Site=4, Year=4, Block=2, V=4), 0, SERIES_TERMS).sample(128 - lost, random_state=0)
    plain, steep = (es.reml(data=trial, **SERIES) for trial in (data, data.assign(y=data.y + 20 * data.z)))
    assert_allclose(steep.table[["den_df", "F"]], plain.table[["den_df", "F"]], rtol=1e-5)
    assert_allclose(steep.compare("V")[["difference", "se"]], plain.compare("V")[["difference", "se"]], rtol=1e-5)


def test_a_series_equals_dense_regression_with_one_slope_for_the_lines_that_test_varieties():
    data = with_data(grid(Site=4, Year=4, Block=2, V=4), 1, SERIES_TERMS)
    fit = es.reml(data=data, **SERIES)
    components = {frozenset(row.stratum.split(".")): row.variance for row in fit.components.itertuples()}
    parts = kernels(data, SERIES_TERMS)
    variance = np.tensordot([components[frozenset(term)] for term in [*SERIES_TERMS, ["Units"]]], parts, 1)
    parts_of_z = {name: projector @ data.z for name, projector in dense.strata(data, [("V",), *SERIES_TERMS]).items()}
    shared = sum(parts_of_z.pop(name) for name in list(parts_of_z) if name.endswith("V"))
    x = np.column_stack([dense.model_matrix(data, [("V",)]), *parts_of_z.values(), shared])
    expected = dense.kenward_roger(data.y.to_numpy(), x, variance, parts, np.eye(x.shape[1])[1:4])
    assert (fit.table.F.item(), fit.table.den_df.item()) == approx(expected, rel=1e-6)


@pytest.mark.filterwarnings("ignore::errorstrata.AnalysisWarning")
def test_in_a_small_series_a_component_at_zero_on_few_df_does_not_take_away_the_test():
    """With Site.V and Year.V at zero and pooled, V is tested on the variety x environment means, as by hand."""
    data = with_data(grid(Site=3, Year=2, Block=2, V=4), 0, [("Site", "Year", "V"), ("Site", "Year", "Block")])
    for factor in ("Site", "Year"):
        means = [data.groupby(by).y.transform("mean") for by in ([factor, "V"], factor, "V")]
        data["y"] -= means[0] - means[1] - means[2] + data.y.mean()
    table = data.pivot_table("y", ["Site", "Year"], "V").to_numpy()
    interaction = table - table.mean(axis=0) - table.mean(axis=1, keepdims=True) + table.mean()
    by_hand = 6 * table.mean(axis=0).var(ddof=1) / ((interaction**2).sum() / 15)
    found = es.reml("y ~ Site*Year*V", data, blocks="Site.Year/Block", random="Site + Year").table
    assert (found.F.item(), found.den_df.item()) == approx((by_hand, 15), rel=1e-4)


def test_a_fit_leaves_the_number_of_threads_as_it_was(oats):
    from threadpoolctl import threadpool_info, threadpool_limits

    es.reml("yield ~ variety", oats, blocks="block/variety")
    with threadpool_limits(2, "blas"):
        before = [pool["num_threads"] for pool in threadpool_info()]
        es.reml("yield ~ variety", oats, blocks="block/variety")
        assert [pool["num_threads"] for pool in threadpool_info()] == before
