"""AMMI, GGE, stability and biplots, against the table of means worked by hand."""

from itertools import combinations

import numpy as np
import pytest
from scipy import optimize, stats
from trials import grid, with_data

import errorstrata as es

pytestmark = pytest.mark.filterwarnings("ignore::errorstrata.AnalysisWarning")


def series(genotypes=8, environments=5, replicates=3, seed=2):
    data = grid(env=environments, rep=replicates, gen=genotypes)
    return with_data(data, seed, [["env"], ["env", "rep"], ["gen"], ["env", "gen"]], ["y"])


def fitted(data):
    return es.anova("y ~ env*gen", data, blocks="env.rep")


def table_of(data):
    return data.pivot_table("y", "gen", "env").to_numpy()


def interaction_of(table):
    return table - table.mean(axis=0) - table.mean(axis=1, keepdims=True) + table.mean()


def test_ammi_splits_the_interaction_and_has_gollobs_tests():
    data = series()
    fit, sizes = fitted(data), np.linalg.svd(interaction_of(table_of(data)))[1][:4]
    found, df = es.ammi(fit, "gen", "env").table, np.array([10, 8, 6, 4])
    statistic = 3 * sizes**2 / df / fit.table.ms.iloc[-1]
    assert found.ss.to_numpy() == pytest.approx(3 * sizes**2)
    assert found.p.to_numpy() == pytest.approx(stats.f.sf(statistic, df, 70))
    assert found.p_remainder[0] == pytest.approx(fit.table.p.iloc[-2])


@pytest.mark.parametrize("scale", [False, True])
def test_gge_fits_the_best_two_axes_of_the_centred_table(scale):
    data = series()
    table = table_of(data)
    divisors = table.std(axis=0, ddof=1) if scale else 1
    left, sizes, right = np.linalg.svd((table - table.mean(axis=0)) / divisors, full_matrices=False)
    expected = table.mean(axis=0) + (left[:, :2] * sizes[:2]) @ right[:2] * divisors
    found = es.gge(fitted(data), "gen", "env", scale=scale)
    assert found.fitted["mean"].to_numpy() == pytest.approx(expected.ravel())
    assert found.winners.gen.tolist() == expected.argmax(axis=0).tolist()


def test_the_bootstrap_agrees_with_decomposing_tables_of_noise():
    data = series(replicates=1)
    found = es.ammi(es.anova("y ~ env*gen", data), "gen", "env").table
    squares = np.linalg.svd(interaction_of(table_of(data)))[1][:4] ** 2
    for axis in range(3):
        noise = np.linalg.svd(np.random.default_rng(axis).normal(size=(20_000, 7 - axis, 4 - axis)))[1] ** 2
        expected = (noise[:, 0] / noise.sum(axis=1) > squares[axis] / squares[axis:].sum()).mean()
        assert found.p[axis] == pytest.approx(expected, abs=0.015)


def test_stability_is_as_the_papers_define_it():
    data = series()
    table, found = table_of(data), es.stability(fitted(data), "gen", "env").iloc[3]
    line, interaction = stats.linregress(table.mean(axis=0), table[3]), interaction_of(table)
    ranks = stats.rankdata(interaction, axis=0)[3]
    ecovalence = (interaction**2).sum(axis=1)
    assert found.drop("gen").to_dict() == pytest.approx(
        {
            "mean": table[3].mean(),
            "slope": line.slope,
            "slope_se": line.stderr,
            "deviation_ms": ((table[3] - line.intercept - line.slope * table.mean(axis=0)) ** 2).sum() / 3,
            "ecovalence": ecovalence[3],
            "shukla": 8 * ecovalence[3] / (6 * 4) - ecovalence.sum() / (7 * 6 * 4),
            "superiority": ((table[3] - table.max(axis=0)) ** 2).sum() / 10,
            "rank_difference": np.mean([abs(a - b) for a, b in combinations(ranks, 2)]),
            "rank_variance": ranks.var(ddof=1),
        }
    )


def test_empty_cells_of_an_exact_table_are_filled_with_their_values_and_counted():
    data = grid(gen=9, env=6)
    data["y"] = data.gen + data.env + (data.gen - 3) ** 2 * (data.env - 2) / 10
    fit = es.anova("y ~ env*gen", data.drop(index=[4, 20, 37]))
    found = es.ammi(fit, "gen", "env", axes=1)
    assert found.fitted["mean"].to_numpy() == pytest.approx(data.y.to_numpy(), abs=1e-4)
    assert "3 of the 54 cells" in found.notes[0]


def test_a_random_interaction_gives_its_predictions():
    fit = es.reml("y ~ env*gen", series(), blocks="env.rep", random="gen")
    found, predicted = es.gge(fit, "gen", "env", axes=5), fit.blups("env.gen").sort_values(["gen", "env"]).predicted
    assert found.fitted["mean"].to_numpy() == pytest.approx(predicted.to_numpy())
    assert found.table.p.isna().all()


@pytest.mark.parametrize("analysis", [es.ammi, es.gge, es.stability])
@pytest.mark.parametrize(
    ("rows", "formula", "message"),
    [
        ("env < 2", "y ~ env*gen", "needs 3 or more"),
        ("(env < 2) == (gen < 4)", "y ~ env*gen", "disconnected"),
        ("env >= 0", "y ~ env + gen", "no interaction"),
    ],
)
def test_tables_that_cannot_be_analysed_are_refused(analysis, rows, formula, message):
    with pytest.raises(es.InputError, match=message):
        analysis(es.anova(formula, series().query(rows), blocks="env.rep"), "gen", "env")


def test_too_many_empty_cells_are_refused():
    with pytest.raises(es.DesignError, match="40% of the cells"):
        es.ammi(fitted(series(10).query("(gen + env) % 5 > 1")), "gen", "env")


@pytest.mark.parametrize("kind", ["scores", "which-won-where", "mean-stability", "environments"])
def test_a_biplot_of_a_hundred_genotypes_has_equal_scales_and_labels_apart(kind):
    axes = es.gge(fitted(series(100, 8, 2)), "gen", "env")
    figure = es.plot_biplot(axes, kind=kind)
    figure.draw_without_rendering()
    (panel,) = figure.axes
    across, up = panel.transData.transform([1, 1]) - panel.transData.transform([0, 0])
    assert across == pytest.approx(up, rel=1e-3)
    assert f"{axes.table.share[:2].sum():.1%}" in panel.get_title()
    boxes = [type(panel.title).get_window_extent(text).shrunk(0.8, 0.7) for text in panel.texts]
    assert len(boxes) == (8 if kind == "environments" else 108)
    assert sum(a.overlaps(b) for a, b in combinations(boxes, 2)) <= 2


def test_a_factor_analytic_fit_is_drawn_from_its_predictions():
    fit = es.reml("y ~ env*gen", series(20), blocks="env.rep", random="gen", variance="fa(env, 1).gen")
    assert f"{es.gge(fit, 'gen', 'env').table.share[:2].sum():.1%}" in es.plot_biplot(fit).axes[0].get_title()


def test_predictions_hold_each_genotypes_slope_on_an_environments_own_variable():
    data = series().assign(rain=lambda d: d.env**2)
    fit = es.reml("y ~ gen*rain", data, numeric="rain", blocks="env/rep + env.gen")
    effects = data.merge(fit.blups("env")[["env", "effect"]]).merge(fit.blups("env.gen"), on=["env", "gen"])
    expected = table_of(data.assign(y=fit.fitted + effects.effect_x + effects.effect_y))
    assert es.gge(fit, "gen", "env", axes=5).fitted["mean"].to_numpy() == pytest.approx(expected.ravel())
    with pytest.raises(es.InputError, match="random slopes"):
        es.gge(es.reml("y ~ env", data, blocks="env.rep + env.gen", variance="gen.linear(rain)"), "gen", "env")


def test_an_incomplete_table_has_the_slopes_of_joint_least_squares():
    data = series().query("(gen + 2 * env) % 9 > 0").assign(y=lambda d: d.y + d.env * (2 + d.gen / 4))
    means = data.groupby(["gen", "env"], as_index=False).y.mean()

    def residuals(x):
        return means.y - x[:8][means.gen] - x[8:16][means.gen] * x[16:][means.env]

    slopes = optimize.least_squares(residuals, [*[10] * 8, *[1] * 8, *range(5)], xtol=1e-14, ftol=1e-14).x[8:16]
    assert es.stability(fitted(data), "gen", "env").slope.to_numpy() == pytest.approx(slopes / slopes.mean(), rel=1e-5)


@pytest.mark.parametrize("analysis", [es.ammi, es.gge])
def test_a_large_table_has_the_error_of_its_plots(analysis):
    data = series(300, 8, 2)
    fit = es.anova("y ~ env*gen", data)
    first = analysis(fit, "gen", "env").table.iloc[0]
    centred = interaction_of(table_of(data)) if analysis is es.ammi else table_of(data) - table_of(data).mean(axis=0)
    assert first.ss == pytest.approx(2 * np.linalg.norm(centred, 2) ** 2)
    assert pytest.approx(first.ss / first.df / fit.table.ms.iloc[-1]) == first.F


def test_a_report_of_ammi_draws_its_biplots_and_names_the_winners(tmp_path):
    axes = es.ammi(fitted(series()), "gen", "env")
    page = es.write_report(axes, tmp_path / "ammi.html").read_text("utf-8")
    assert "AMMI biplot of gen" in page and "Which won where" in page
    points = es.plot_biplot(axes, kind="mean-stability").axes[0].lines[-2].get_xdata()
    assert points == pytest.approx(table_of(series()).mean(axis=1))
