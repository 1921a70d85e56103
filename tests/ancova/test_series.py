"""Terms with no error line: their borrowed slope, and quasi-F tests that must not break down."""

import dense
import numpy as np
import pytest
from hypothesis import given
from numpy.testing import assert_allclose
from pytest import approx
from scipy import stats
from trials import grid, line, seeds, with_data

import errorstrata as es

SERIES = {"formula": "y ~ Site*Year*V", "blocks": "Site.Year/Block", "random": "Site + Year"}
LINES = [("Site", "V"), ("Year", "V"), ("Site", "Year", "V")]


def series(seed):
    rng, data = np.random.default_rng(seed), grid(Site=3, Year=2, Block=2, V=4)
    noise = rng.normal(size=48) + 0.7 * rng.normal(size=(3, 2, 4))[data.Site, data.Year, data.V]
    return data.assign(y=(20 * (data.V == 0) + noise).round(1))


def projectors(data):
    found = dense.strata(data, [("V",), ("Site", "Year"), *LINES])
    return found["V"], [found[".".join(term)] for term in LINES]


def test_a_collapsed_quasi_f_follows_cochrans_rule():
    data = series(9)
    with pytest.warns(es.AnalysisWarning, match="Cochran 1951"):
        fit = es.anova(data=data, **SERIES)
    tested, lines = projectors(data)
    top, (site, year, both) = data.y @ tested @ data.y / 3, (data.y @ p @ data.y / dense.rank(p) for p in lines)
    df = (top + both) ** 2 / (top**2 / 3 + both**2 / 6), (site + year) ** 2 / (site**2 / 6 + year**2 / 3)
    row = line(fit.table, "V")
    assert (row.F, row.num_df, row.den_df) == approx(((top + both) / (site + year), *df))
    assert row.p == approx(stats.f.sf(row.F, *df)) and row.p < 1e-6
    assert_allclose(fit.compare("V")[["se", "df"]], [[np.sqrt(2 * (site + year) / 12), df[1]]] * 6)
    assert fit.letters("V").letters[0] == "a" and "a" not in "".join(fit.letters("V").letters[1:])
    many = es.anova_many(["y"], "Site*Year*V", data, blocks=SERIES["blocks"], random=SERIES["random"])
    assert line(many, "V").p == approx(row.p) and "Cochran" in many.note[0]


@given(seeds)
def test_a_huge_effect_is_always_seen_and_no_df_falls_below_one(seed):
    for method in (es.anova, es.reml):
        fit = method(data=series(seed), **SERIES)
        assert line(fit.table.assign(stratum=""), "V").p < 0.01
        assert min(fit.compare("V").df.min(), fit.means("V").df.min(), fit.sed("V").df.min()) >= 1 - 1e-9
        assert fit.compare("V").p[0] < 0.01


def test_the_borrowed_slope_is_generalized_least_squares_on_the_error_lines():
    data = with_data(grid(Site=5, Year=4, Block=2, V=3), 2, LINES).assign(y=lambda d: d.y + 2 * d.z)
    fit, (tested, lines) = es.anova(data=data, covariates="z", **SERIES), projectors(data)
    y, z = data.y.to_numpy(), data.z.to_numpy()
    zz, zy, df = (
        np.array(values) for values in zip(*((z @ p @ z, z @ p @ y, dense.rank(p)) for p in lines), strict=True)
    )
    errors = np.ones(3)
    for _ in range(100):
        slope, spread = (zy / errors).sum() / (zz / errors).sum(), 1 / (zz / errors).sum()
        left = df - spread * zz / errors
        errors = np.array([(y - slope * z) @ p @ (y - slope * z) for p in lines]) / left
    variance, adjusted = errors @ [1, 1, -1], tested @ (y - slope * z)
    wald = adjusted @ np.linalg.solve(variance * np.eye(120) + spread * np.outer(tested @ z, tested @ z), adjusted)
    assert (line(fit.table, "V").F, line(fit.table, "V").den_df) == approx(
        (wald / 2, variance**2 / (errors**2 / left).sum())
    )
    assert fit.slopes.set_index("stratum").loc["V", ["estimate", "se"]].tolist() == approx([slope, np.sqrt(spread)])
    means = data.groupby("V")[["y", "z"]].mean().diff().iloc[1]
    pair = fit.compare("V").iloc[0]
    assert (-pair.difference, pair.se**2) == approx((means.y - slope * means.z, variance / 20 + spread * means.z**2))


@pytest.mark.parametrize("method", [es.anova, es.reml])
@pytest.mark.parametrize("lost", [0, 3])
def test_varieties_that_differ_only_through_the_covariate_do_not_differ(method, lost):
    data = with_data(grid(Site=5, Year=4, Block=2, V=3), 0, LINES).assign(z=lambda d: d.z + 2 * (d.V == 2))
    data.loc[: 7 * lost - 1 : 7, "y"] = np.nan
    plain, steep = (
        method(data=d, covariates="z", **SERIES).compare("V") for d in (data, data.assign(y=data.y + 9 * data.z))
    )
    assert_allclose(steep[["difference", "se", "p"]], plain[["difference", "se", "p"]], rtol=1e-5)


def test_the_power_of_a_quasi_f_is_that_of_the_test_as_it_is_applied():
    data, rng = grid(Site=3, Year=2, Block=2, V=4), np.random.default_rng(0)
    design = es.Design("Site*Year*V", data, blocks=SERIES["blocks"], random=SERIES["random"])
    components = dict.fromkeys(design.strata, 0) | {"Site.Year.V": 1, "Units": 1}
    power = line(es.power(design, components, means={"V": {0: 2.0}}), "V").power
    draws = rng.normal(size=(48, 3000)) + rng.normal(size=(24, 3000))[data.groupby(list(LINES[2])).ngroup()]
    responses = {f"y{at}": column + 2 * (data.V == 0) for at, column in enumerate(draws.T)}
    many = es.anova_many(
        list(responses), "Site*Year*V", {**data, **responses}, blocks=SERIES["blocks"], random=SERIES["random"]
    )
    assert (many.query("source == 'V'").p < 0.05).mean() == approx(power, abs=0.03)
