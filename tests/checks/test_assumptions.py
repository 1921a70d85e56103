"""Tests of the assumptions against scipy, and randomization tests against plain enumeration."""

import itertools
import tracemalloc
import warnings

import dense
import numpy as np
import pandas as pd
import pytest
from pytest import approx
from scipy import stats
from trials import grid, line, with_data

import errorstrata as es


@pytest.mark.parametrize("method", [es.anova, es.reml])
def test_normality_and_equal_variances_are_scipys(method):
    data = with_data(grid(A=2, B=3, r=7), 0)[3:]
    table, cells = es.assumptions(method("y ~ A*B", data)).set_index("test"), data.groupby(["A", "B"]).y
    assert table.loc["normality", ["statistic", "p"]].tolist() == approx(
        list(stats.shapiro(data.y - cells.transform("mean")))
    )
    assert table.loc["equal variances", ["statistic", "p"]].tolist() == approx(
        list(stats.levene(*(y for _, y in cells)))
    )


@pytest.mark.parametrize("lost", [0, 2])
def test_tukeys_one_df_is_the_t_test_of_squared_fitted_values(lost):
    data = with_data(grid(Block=5, T=4), 1, [("Block",), ("T",)])[lost:]
    x, y = dense.model_matrix(data, [("Block",), ("T",)], "z"), data.y.to_numpy()
    estimate, se, df = dense.least_squares(np.column_stack([x, (dense.projector(x) @ y) ** 2]), y, np.eye(10)[9])
    row = es.assumptions(es.anova("y ~ T", data, blocks="Block", covariates="z")).iloc[-1]
    assert (row.test, row.statistic, row.den_df) == ("additivity", approx((estimate / se) ** 2), df)


def test_clear_failures_get_a_remedy_at_the_fit_and_in_the_report(tmp_path):
    rng = np.random.default_rng(3)
    data = pd.DataFrame({"g": [0] * 5 + [1] * 40, "y": [*rng.normal(0, 12, 5), *rng.normal(size=40)]})
    with pytest.warns(es.AnalysisWarning, match=r"variance='diag\(g\)'"):
        fit = es.anova("y ~ g", data)
    es.write_report(fit, tmp_path / "report.md")
    assert "clearly not normal" in (tmp_path / "report.md").read_text() and "Assumptions" not in repr(fit)
    assert not es.reml("y ~ g", data, variance="diag(g)").notes


def randomized(data, formula, **options):
    return es.permutation_test(es.anova(formula, data, **options), seed=1)


def test_treatments_in_blocks_are_enumerated():
    data = with_data(grid(Block=3, T=3), 2)
    y, orders = data.y.to_numpy().reshape(3, 3), list(itertools.permutations(range(3)))
    spreads = np.array(
        [np.take_along_axis(y, np.array(chosen), 1).sum(0).var() for chosen in itertools.product(orders, repeat=3)]
    )
    row = randomized(data, "y ~ T", blocks="Block").iloc[0]
    assert (row.p, row.permutations, row.exact) == (approx((spreads >= spreads[0] - 1e-12).mean()), 216, True)


def test_whole_plots_are_permuted_whole_whatever_the_other_effects():
    data = with_data(grid(A=2, S=4, B=3), 3).assign(y=lambda d: d.y + 40 * d.B * (1 - 2 * d.A) - 40 * (1 - 2 * d.A))
    means = data.groupby(["A", "S"]).y.mean().to_numpy()
    exact = stats.permutation_test((means[:4], means[4:]), lambda a, b: abs(a.mean() - b.mean()), alternative="greater")
    table = randomized(data, "y ~ A*B", blocks="A.S/B")
    assert (line(table, "A").p, line(table, "A").permutations) == (approx(exact.pvalue), 70)
    assert line(table, "B").p > 0.05 and not line(table, "B").exact


def test_a_latin_square_moves_rows_and_columns():
    data = with_data(grid(Row=4, Col=4), 4).assign(T=lambda d: (d.Row + d.Col) % 4)
    y, orders = data.y.to_numpy().reshape(4, 4), list(itertools.permutations(range(4)))
    spreads = np.array(
        [np.bincount(data["T"], y[np.ix_(rows, cols)].ravel()).var() for rows in orders for cols in orders]
    )
    assert randomized(data, "y ~ T", blocks="Row*Col").p.item() == approx((spreads >= spreads[0] - 1e-12).mean())


def test_with_a_covariate_and_a_lost_plot_it_is_freedman_and_lanes_test():
    data = with_data(grid(Block=3, T=3), 5)[1:]
    small, y = dense.model_matrix(data, [("Block",)], "z"), data.y.to_numpy()
    null, full = (np.eye(8) - dense.projector(x) for x in (small, dense.model_matrix(data, [("Block",), ("T",)], "z")))
    orders = itertools.product(*(itertools.permutations(rows) for rows in ([0, 1], [2, 3, 4], [5, 6, 7])))
    shares = np.array([r @ null @ r / (r @ full @ r) for r in ((null @ y)[np.concatenate(order)] for order in orders)])
    row = randomized(data, "y ~ T", blocks="Block", covariates="z").iloc[0]
    assert (row.p, row.permutations) == (approx((shares >= shares[0] - 1e-9).mean()), 72)


def test_too_few_allocations_and_unequal_units_are_told():
    with pytest.warns(es.AnalysisWarning, match=r"too few allocations \(32\) ever to reach 5%"):
        randomized(with_data(grid(Block=5, T=2), 0), "y ~ T", blocks="Block")
    with pytest.raises(es.DesignError, match="units of Pen cannot be exchanged"):
        randomized(
            with_data(grid(Pen=6, Pig=6), 0).query("Pig <= Pen").assign(T=lambda d: d.Pen % 2), "y ~ T", blocks="Pen"
        )
    with pytest.warns(es.AnalysisWarning, match="no units of its own"):
        assert randomized(with_data(grid(A=3, B=3, C=3, r=2), 0), "y ~ A*B*C", random="B + C").p.isna().all()


def test_a_seed_repeats_the_result_in_bounded_memory(oats_fit):
    tracemalloc.start()
    table = es.permutation_test(oats_fit, permutations=60_000, seed=7)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 30e6 and table.p.tolist() == approx(oats_fit.table.p.dropna().tolist(), abs=0.02)
    assert es.permutation_test(oats_fit, permutations=99, seed=7).equals(
        es.permutation_test(oats_fit, permutations=99, seed=7)
    )


def test_the_remedy_for_a_higher_stratum_can_be_fitted_as_it_is_written():
    data = with_data(grid(Site=2, Plot=20, Sample=2), 0)
    data["y"] += (
        9
        * data.Site
        * (with_data(data, 1, [("Site", "Plot")]).y - 10).groupby([data.Site, data.Plot]).transform("mean")
    )
    remedy = es.anova("y ~ Site", data, blocks="Site.Plot").notes[-1].split("'")[1]
    assert (
        remedy == "diag(Site).Plot"
        and len(es.reml("y ~ Site", data, blocks="Site.Plot", variance=remedy).parameters) == 3
    )


def test_unequal_variances_are_seen_between_the_levels_of_a_random_factor():
    data = with_data(grid(Site=4, V=8, r=3), 0).assign(y=lambda d: d.y * (1 + 9 * (d.Site == 0)))
    with pytest.warns(es.AnalysisWarning, match=r"variance='diag\(Site\)'"):
        es.anova("y ~ Site*V", data, random="Site")


@pytest.mark.parametrize("method", [es.anova, es.reml])
def test_units_that_are_fitted_exactly_are_left_out_of_the_checks(method):
    data = with_data(grid(E=4, R=3, G=12), 0, [("E", "G")]).query("E < 3 or R == 0")
    fit = method("y ~ E*G", data)
    assert not any("variance" in note for note in fit.notes)
    replicated = data.query("E < 3")
    residuals = replicated.y - replicated.groupby(["E", "G"]).y.transform("mean")
    assert es.assumptions(fit).p[0] == approx(stats.shapiro(residuals).pvalue)


def test_with_two_times_normality_is_that_of_the_differences():
    data = with_data(grid(S=20, T=2), 0, [("S",)]).sample(frac=1, random_state=0)
    table = es.assumptions(es.anova("y ~ T", data, blocks="S/T")).query("stratum == 'S.T' and test == 'normality'")
    wide = data.pivot_table("y", "S", "T")
    assert table.p.item() == approx(stats.shapiro(wide[0] - wide[1]).pvalue)


def test_a_far_larger_variance_is_seen_in_three_replicates_and_ties_are_not_taken_for_one():
    data = with_data(grid(A=6, R=3), 0)
    with pytest.warns(es.AnalysisWarning, match="levels of A"):
        es.anova("y ~ A", data.assign(y=1000 + (data.y - 10) * np.where(data.A < 2, 100, 1)))
    scores = 50 + np.array([5, 5, 5, 6, 6, 6, 4, 5, 6, 3, 5, 6, 7, 7, 7, 5, 6, 8])
    assert not es.anova("y ~ A", data.assign(y=scores)).notes


@pytest.mark.parametrize("structure", ["ante", "ar1h"])
def test_variances_that_a_serial_model_has_are_not_called_unequal_but_others_are(structure):
    data, rng = grid(A=2, Unit=40, B=4), np.random.default_rng(0)
    root = np.linalg.cholesky(0.9 ** np.abs(np.subtract.outer(range(4), range(4))))
    errors = (rng.standard_normal((80, 4)) @ root.T * [1, 2, 3, 4]).ravel()

    def p(y):
        fit = es.reml("y ~ A*B", data.assign(y=y), variance=f"A.Unit.{structure}(B)", accept="unequal-variances")
        with warnings.catch_warnings(action="ignore"):
            return es.assumptions(fit).set_index("test").p["equal variances"]

    assert p(errors) > 0.05
    assert p(errors * (1 + 2 * data.A)) < 0.001
