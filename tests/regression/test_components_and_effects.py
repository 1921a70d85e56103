"""Limits for variance components, and Lenth's test, against hand formulas."""

import numpy as np
import pytest
from made_up import numbered_grid
from numpy.testing import assert_allclose
from scipy import stats

import errorstrata as es


@pytest.fixture
def one_way():
    """Twelve groups of four, and the mean squares between and within them."""
    rng, data = np.random.default_rng(3), numbered_grid(group=12, unit=4)
    data["y"] = rng.normal(size=13)[data.group] + rng.normal(size=48)
    return data, 4 * data.groupby("group").y.mean().var(), data.groupby("group").y.var().mean()


def test_components_have_the_modified_large_sample_limits(one_way):
    data, between, within = one_way
    g1, g2 = (1 - df / stats.chi2.ppf(0.975, df) for df in (11, 36))
    h1, h2 = (df / stats.chi2.ppf(0.025, df) - 1 for df in (11, 36))
    high, low = stats.f.ppf([0.975, 0.025], 11, 36)
    below = (
        (g1 * between) ** 2
        + (h2 * within) ** 2
        + ((high - 1) ** 2 - (g1 * high) ** 2 - h2**2) / high * between * within
    )
    above = (
        (h1 * between) ** 2 + (g2 * within) ** 2 + ((1 - low) ** 2 - (h1 * low) ** 2 - g2**2) / low * between * within
    )
    fit = es.anova("y ~ 1", data, blocks="group")
    group = (between - within + np.array([-np.sqrt(below), np.sqrt(above)])) / 4
    assert_allclose(fit.components[["lower", "upper"]], [group, 36 * within / stats.chi2.ppf([0.975, 0.025], 36)])
    total = between / 4 + 3 * within / 4
    limits = [total - np.hypot(g1 * between, 3 * g2 * within) / 4, total + np.hypot(h1 * between, 3 * h2 * within) / 4]
    assert_allclose(fit.derived({"total": "V[group] + V[Units]"})[["estimate", "lower", "upper"]], [[total, *limits]])


def test_reml_has_satterthwaites_limits(one_way):
    data, between, within = one_way
    df = (between - within) ** 2 / (between**2 / 11 + within**2 / 36)
    found = es.reml("y ~ 1", data, blocks="group").components
    assert_allclose(
        found.loc[0, ["lower", "upper"]].astype(float),
        df * (between - within) / 4 / stats.chi2.ppf([0.975, 0.025], df),
        rtol=1e-5,
    )


@pytest.mark.parametrize("method", [es.anova, es.reml])
def test_an_intraclass_correlation_has_its_exact_limits(one_way, method):
    data, between, within = one_way
    ratios = between / within / np.array([1, *stats.f.ppf([0.975, 0.025], 11, 36)])
    found = method("y ~ 1", data, blocks="group").derived({"icc": "V[group] / (V[group] + V[Units])"})
    assert_allclose(found[["estimate", "lower", "upper"]], [(ratios - 1) / (ratios + 3)], atol=1e-3)


@pytest.mark.parametrize("text", ["V[plot]", "2 + 2", "open(V[group])", "V[group].real", "V[group] +", 3])
def test_a_function_of_components_holds_only_arithmetic(one_way, text):
    with pytest.raises(es.InputError):
        es.anova("y ~ 1", one_way[0], blocks="group").derived({"bad": text})


def test_lenths_test_judges_each_stratum_by_its_own_effects():
    rng, data = np.random.default_rng(1), 2 * numbered_grid(A=2, B=2, C=2, D=2) - 3
    y = 20 * data.A + 3 * data.D + np.repeat(rng.normal(0, 4, 8), 2) + rng.normal(0, 0.5, 16)
    fit = es.anova("y ~ A*B*C*D", data.replace({1: "+", -1: "-"}).assign(y=y), blocks="A.B.C/D")
    table = es.lenth_test(fit)
    assert table.groupby("stratum").size().tolist() == [7, 8]
    for _, rows in table.groupby("stratum"):
        effects = np.array([data[source.split(".")].prod(axis=1) @ y / 8 for source in rows.source])
        sizes = np.abs(effects)
        pse = 1.5 * np.median(sizes[sizes < 3.75 * np.median(sizes)])
        assert_allclose(rows[["effect", "p"]].T, [effects, 2 * stats.t.sf(sizes / pse, len(rows) / 3)])
    assert table.source[table.p < 0.05].tolist() == ["A", "D"]
    assert [[text.get_text() for text in axes.texts] for axes in es.plot_effects(fit).axes] == [["A"], ["D"]]
    with pytest.raises(es.InputError, match="two levels"):
        es.lenth_test(es.anova("yield ~ variety", es.load_example("oats")))
