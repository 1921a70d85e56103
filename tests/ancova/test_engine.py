"""Properties of the engine over random block structures."""

import pickle
from itertools import combinations
from unittest import mock

import dense
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, reject
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pytest import approx
from trials import classes, grid, line, orthogonal_trials, pair, seeds, with_data

import errorstrata as es
from errorstrata.strata.lattice import NotOrthogonal

covariate_lists = st.sampled_from([[], ["z"], ["z", "w"]])


def fit_of(trial, data=None, **options):
    return es.anova(trial.formula, trial.data if data is None else data, blocks=trial.blocks, **options)


def numbers(table):
    return table.select_dtypes("number").to_numpy(float)


@given(orthogonal_trials())
def test_projectors_are_symmetric_idempotent_orthogonal_and_complete(trial):
    strata = es.Design(trial.treatments, trial.data, blocks=trial.blocks).strata
    matrices = {name: stratum.projector.toarray() for name, stratum in strata.items()}
    n = len(trial.data)
    for name, expected in dense.strata(trial.data, trial.block_terms).items():
        matrix = matrices[name]
        assert_allclose(matrix, expected, atol=1e-10)
        assert_allclose(matrix, matrix.T, atol=1e-12)
        assert_allclose(matrix @ matrix, matrix, atol=1e-12)
        assert np.trace(matrix) == approx(strata[name].df)
        assert_allclose(strata[name].projector @ trial.data.y.to_numpy(), matrix @ trial.data.y, atol=1e-10)
    for first, second in combinations(matrices.values(), 2):
        assert_allclose(first @ second, 0, atol=1e-12)
    assert_allclose(sum(matrices.values()), np.eye(n) - 1 / n, atol=1e-12)


@given(orthogonal_trials())
def test_df_and_products_add_up_to_the_totals(trial):
    fit = fit_of(trial, covariates="z + w")
    assert fit.table.df.sum() == fit.design.skeleton.df.sum() == len(trial.data) - 1
    totals = trial.data[["y", "z", "w"]].cov() * (len(trial.data) - 1)
    for (first, second), value in fit.products.groupby(["first", "second"]).value.sum().items():
        assert value == approx(totals.loc[first, second])


@given(orthogonal_trials(), covariate_lists, st.sampled_from([None, 1, 2, 3]))
def test_the_table_equals_dense_least_squares(trial, covariates, ss_type):
    found = dense.as_lines(fit_of(trial, covariates=covariates, ss_type=ss_type).table)
    dense.assert_same_lines(found, dense.analysis(trial.data, trial.terms, trial.block_terms, covariates, ss_type))


@given(orthogonal_trials(), seeds)
def test_row_order_and_labels_change_nothing(trial, seed):
    rng = np.random.default_rng(seed)
    changed = trial.data.sample(frac=1, random_state=rng)
    for name in changed.columns.drop(["y", "z", "w"]):
        changed[name] = np.array(["c", "10", "b b", "2"])[rng.permutation(4)][changed[name]]
    before, after = fit_of(trial, covariates="z"), fit_of(trial, changed, covariates="z")
    assert_allclose(numbers(after.table), numbers(before.table), rtol=1e-7, atol=1e-10)
    assert_allclose(after.residuals.loc[trial.data.index], before.residuals, atol=1e-9)


@given(orthogonal_trials(), st.integers(-12, 12), st.integers(-12, 12), st.floats(-1e5, 1e5))
def test_rescaling_or_shifting_a_column_changes_no_test(trial, first, second, shift):
    changed = trial.data.assign(y=(trial.data.y + shift) * 10.0**first, z=(trial.data.z - shift) * 10.0**second)
    before, after = fit_of(trial, covariates="z + w"), fit_of(trial, changed, covariates="z + w")
    columns = ["df", "F", "p", "cov_ef"]
    assert_allclose(after.table[columns], before.table[columns], rtol=1e-5, atol=1e-8)
    assert after.notes == before.notes


@given(orthogonal_trials(), covariate_lists, st.sampled_from([None, 1, 2, 3]), st.integers(0, 2))
def test_the_general_route_equals_the_sweeps(trial, covariates, ss_type, lost):
    data = trial.data.assign(y=trial.data.y.mask(trial.data.index.isin([1, 6][:lost])))
    term = ".".join(trial.terms[-1])

    def results():
        fit = fit_of(trial, data, covariates=covariates, ss_type=ss_type)
        return fit.table, fit.residuals, fit.components, fit.means(term), fit.compare(trial.terms[0][0])

    try:
        swept = results()
    except es.DesignError:
        reject()  # Two plots are more than the smallest Latin square can lose.
    with mock.patch("errorstrata.treatments.plan.Sweeps", side_effect=NotOrthogonal(0, 0)):
        general = results()
    for one, other in zip(swept, general, strict=True):
        assert_allclose(numbers(other), numbers(one), rtol=1e-6, atol=1e-7)


@given(orthogonal_trials())
def test_a_mean_has_the_variance_that_the_components_imply(trial):
    fit = fit_of(trial)
    components = fit.components.set_index("stratum").variance
    if components.isna().any():
        return
    term = trial.terms[0]
    weights = (classes(trial.data, term) == 0) / (classes(trial.data, term) == 0).sum()
    loads = {".".join(t): ((weights @ dense.indicators(trial.data, t)) ** 2).sum() for t in trial.block_terms}
    variance = sum(components[name] * load for name, load in loads.items())
    assert fit.means(term[0]).se[0] == approx(np.sqrt(variance) if variance > 0 else np.nan, nan_ok=True)


def test_a_grouping_that_two_terms_share_is_added():
    data = with_data(grid(Block=3, A=2, B=3), 0)
    implied = es.anova("y ~ A*B", data, blocks="Block.A + Block.B")
    assert list(implied.design.strata) == ["Block", "Block.A", "Block.B", "Units"]
    assert_allclose(implied.table.ss, es.anova("y ~ A*B", data, blocks="Block/(A*B)").table.ss)
    numbered = data.assign(Row=data.Block * 2 + data.A, Col=data.Block * 3 + data.B)
    assert_allclose(es.anova("y ~ A*B", numbered, blocks="Row + Col").table.ss, implied.table.ss)


def test_a_quasi_f_combines_three_mean_squares():
    data = with_data(grid(A=3, B=4, C=5, Rep=2), 1, [("A", "B"), ("A", "C")])
    table = es.anova("y ~ A*B*C", data, random="B + C").table
    parts = [(sign, line(table, "Residual", name)) for sign, name in [(1, "A.B"), (1, "A.C"), (-1, "A.B.C")]]
    error = sum(sign * row.ms for sign, row in parts)
    assert approx(line(table, "A").ms / error) == line(table, "A").F
    assert line(table, "A").den_df == approx(error**2 / sum(row.ms**2 / row.df for _, row in parts))


def test_values_near_1e12_keep_their_digits():
    data = pd.DataFrame({"g": np.repeat([0, 1], 3), "y": 2.0**40 + np.array([1, 2, 3, 5, 6, 7]) / 8})
    assert es.anova("y ~ g", data).table.ss.tolist() == approx([24 / 64, 4 / 64], rel=1e-12)


def test_an_exact_fit_has_no_f_and_says_so(sp2):
    assert np.isnan(line(sp2.table, "Whole").F)
    assert any("zero to rounding" in note for note in sp2.notes)
    with pytest.warns(es.AnalysisWarning, match="zero to rounding") as caught:
        table = es.anova("y ~ A", grid(A=3, r=3).assign(y=0.1)).table
    assert table.F.isna().all()
    assert caught[0].filename == __file__


def test_results_are_immutable_picklable_and_apart_from_the_data(oats):
    data = oats.astype({"yield": float})
    fit = es.anova("yield ~ variety*nitrogen", data, blocks="block/variety/nitrogen")
    assert data.equals(oats.astype({"yield": float}))
    text = str(fit)
    data.loc[:, "yield"] = 0.0
    data.loc[:, "nitrogen"] = 0.0
    table = fit.table
    table.loc[0, "ss"] = 0.0
    with pytest.raises(AttributeError):
        fit.notes = ()
    assert str(fit) == str(pickle.loads(pickle.dumps(fit))) == text
    assert pickle.loads(pickle.dumps(fit.design)).skeleton.equals(fit.design.skeleton)


def test_the_printed_analysis_of_the_oats_has_yates_figures(oats_fit):
    rows = [row.split() for row in str(oats_fit).splitlines()]
    assert ["variety", "2", "1786.4", "893.18", "1.49", "0.272"] in rows
    assert ["Residual", "45", "7968.8", "177.08"] in rows
    assert ["at", "the", "same", "variety", "7.683", "45.0", "15.47"] in rows
    assert ["any", "other", "two", "means", "9.715", "30.2", "19.83"] in rows
    assert "block (6), variety (3), nitrogen (4)" in str(oats_fit)


def test_large_residuals_are_named_in_their_own_stratum(oats):
    whole = (oats.block == "IV") & (oats.variety == "Victory")
    data = oats.assign(**{"yield": oats["yield"] + 200 * whole + 150 * (oats.index == 70)})
    text = str(es.anova("yield ~ variety*nitrogen", data, blocks="block/variety/nitrogen"))
    assert "block IV, variety Victory " in text
    assert f"block VI, variety {oats.variety[70]}, nitrogen 0.4 (row 70)" in text


def test_a_large_split_plot_needs_memory_linear_in_its_units():
    import tracemalloc

    data = with_data(grid(Block=1000, A=10, B=10), 0)
    tracemalloc.start()
    table = es.anova("y ~ A*B", data, blocks="Block/A/B", covariates="z").table
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 200 * len(data)
    assert pair(table, stratum="Block.A.B", source="Residual").df == 10 * 999 * 9 - 1


@given(orthogonal_trials(), st.booleans())
def test_long_passes_give_the_same_in_chunks_of_any_size(trial, absent):
    data = trial.data[int(absent) :].astype({"Rep": str})
    expected = fit_of(trial, data, covariates="z")
    with mock.patch("errorstrata.arrays.CHUNK", 5), mock.patch("errorstrata.strata.partition.CHUNK", 5):
        assert_allclose(numbers(fit_of(trial, data, covariates="z").table), numbers(expected.table), atol=1e-9)


@pytest.mark.parametrize("labels", [int, str, "category"])
@pytest.mark.parametrize(("r", "t"), [(128, 257), (129, 256), (32_768, 2), (32_769, 2)])
def test_large_trials_at_the_edges_of_one_and_two_byte_codes_equal_hand_formulas(r, t, labels):
    y = np.random.default_rng(0).standard_normal((r, t))
    data = grid(R=r, T=t).assign(R=lambda d: (3 * d.R - 200).astype(labels), y=y.ravel()).sample(frac=1, random_state=0)
    blocks, treatments = y.mean(axis=1) - y.mean(), y.mean(axis=0) - y.mean()
    residuals = y - y.mean() - blocks[:, None] - treatments
    expected = [t * blocks @ blocks, r * treatments @ treatments, (residuals**2).sum()]
    assert_allclose(es.anova("y ~ T", data, blocks="R/T").table.ss, expected)
    lacking = es.anova("y ~ T", data.drop(index=r * t - 1), blocks="R/T")
    assert lacking.missing.estimate.item() == approx(y[-1, -1] - residuals[-1, -1] * r * t / ((r - 1) * (t - 1)))
