"""Federer and Meredith (1991), with the corrections in docs/method.md."""

import numpy as np
from by_hand import Products, arrays, bar, main_effect, three_factor, two_factor, within
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from trials import line, pair, seeds

import errorstrata as es

reps, levels = st.integers(3, 5), st.integers(2, 4)


def check_stratum(fit, stratum, error, terms):
    products, table = fit.products, fit.table
    for source, sums in {**terms, "Residual": error}.items():
        rows = products[(products.stratum == stratum) & (products.source == source)]
        assert rows.value.tolist() == approx([sums.yy, sums.yz, sums.zz])
        assert set(rows.df) == {sums.df}
    for source, sums in terms.items():
        assert line(table, source, stratum).ss == approx(sums.adjusted_by(error))
        assert approx(sums.adjusted_by(error) / sums.df / error.mean_square) == line(table, source, stratum).F
        assert line(table, source, stratum).cov_ef == approx(1 / (1 + sums.zz / (sums.df * error.zz)))
    assert line(table, "Residual", stratum).ss == approx(error.adjusted)
    assert line(table, "Residual", stratum).df == error.df - 1
    assert line(table, "Covariates", stratum).ss == approx(error.yz**2 / error.zz)
    assert pair(fit.slopes, stratum=stratum).estimate == approx(error.slope)


def check_means(fit, term, axes, adjusted):
    at = tuple(slice(None) if axis in axes else 0 for axis in range(adjusted.ndim))
    assert fit.means(term)["mean"].tolist() == approx(adjusted[at].ravel())


def compared(fit, term, *second):
    """The comparison of the first cell with the cell `second`."""
    names = term.split(".")
    cells = {f"{name}_1": 0 for name in names} | {f"{n}_2": x for n, x in zip(names, second, strict=True)}
    return pair(fit.compare(term), **cells)


def gap(values, *second):
    """The squared difference between the first cell and the cell `second`."""
    return (values.flat[0] - values[(0, *second)]) ** 2


@given(seeds, reps, levels, levels)
def test_split_plot_follows_table_1_and_section_2(seed, r, a, s):
    y, z, data = arrays(seed, R=r, W=a, S=s)
    fit = es.anova("Y ~ W*S", data, blocks="R/W/S", covariates="Z")
    A = Products(two_factor(0, 1), y, z, (a - 1) * (r - 1))
    B = Products(within((0, 1), (1, 2)), y, z, a * (r - 1) * (s - 1))
    check_stratum(fit, "R", Products(main_effect(0), y, z, r - 1), {})
    check_stratum(fit, "R.W", A, {"W": Products(main_effect(1), y, z, a - 1)})
    sub = {"S": Products(main_effect(2), y, z, s - 1), "W.S": Products(two_factor(1, 2), y, z, (a - 1) * (s - 1))}
    check_stratum(fit, "R.W.S", B, sub)

    zi, zj, zij = bar(z, 1), bar(z, 2), bar(z, 1, 2)
    check_means(fit, "W", [1], bar(y, 1) - A.slope * (zi - bar(z)))
    check_means(fit, "S", [2], bar(y, 2) - B.slope * (zj - bar(z)))
    check_means(fit, "W.S", [1, 2], bar(y, 1, 2) - A.slope * (zi - bar(z)) - B.slope * (zij - zi))

    Ea, Eb = A.mean_square, B.mean_square
    delta = (Ea - Eb) / s
    assert compared(fit, "W", 1).se ** 2 == approx(Ea * (2 / (r * s) + gap(zi, 1, 0) / A.zz))
    assert compared(fit, "S", 1).se ** 2 == approx(Eb * (2 / (a * r) + gap(zj, 0, 1) / B.zz))
    assert compared(fit, "W.S", 0, 1).se ** 2 == approx(Eb * (2 / r + gap(zij, 0, 1) / B.zz))
    for j in (0, 1):
        whole, split = Ea * gap(zi, 1, j) / A.zz, Eb * gap(zij - zi, 1, j) / B.zz
        assert compared(fit, "W.S", 1, j).se ** 2 == approx(2 / r * (Eb + delta) + whole + split)
        parts = np.array([2 * Ea / (r * s) + whole, 2 * (s - 1) * Eb / (r * s) + split])
        assert compared(fit, "W.S", 1, j).df == approx(parts.sum() ** 2 / (parts**2 / [A.df - 1, B.df - 1]).sum())
    assert fit.components.variance.tolist()[1:] == approx([delta, Eb])
    W = Products(main_effect(1), y, z, a - 1)
    assert fit.sed("W").sed[0] ** 2 == approx(2 / (r * s) * Ea * (1 + W.zz / ((a - 1) * A.zz)))


@given(seeds, reps, st.integers(3, 4), st.integers(3, 4))
def test_random_whole_plot_treatments_take_error_and_slope_from_the_interaction(seed, r, a, s):
    y, z, data = arrays(seed, R=r, W=a, S=s)
    fit = es.anova("Y ~ W*S", data, blocks="R/W/S", covariates="Z", random="W")
    interaction = Products(two_factor(1, 2), y, z, (a - 1) * (s - 1))
    check_stratum(fit, "W.S", interaction, {"S": Products(main_effect(2), y, z, s - 1)})
    check_means(fit, "S", [2], bar(y, 2) - interaction.slope * (bar(z, 2) - bar(z)))


@given(seeds, reps, levels, levels, levels)
def test_split_split_plot_follows_table_2_and_section_3(seed, r, a, s, p):
    y, z, data = arrays(seed, R=r, W=a, S=s, P=p)
    fit = es.anova("Y ~ W*S*P", data, blocks="R/W/S/P", covariates="Z")
    A = Products(two_factor(0, 1), y, z, (a - 1) * (r - 1))
    B = Products(within((0, 1), (1, 2)), y, z, a * (r - 1) * (s - 1))
    C = Products(within((0, 1, 2), (1, 2, 3)), y, z, a * s * (r - 1) * (p - 1))
    check_stratum(fit, "R.W", A, {"W": Products(main_effect(1), y, z, a - 1)})
    sub = {"S": Products(main_effect(2), y, z, s - 1), "W.S": Products(two_factor(1, 2), y, z, (a - 1) * (s - 1))}
    check_stratum(fit, "R.W.S", B, sub)
    lowest = {
        "P": Products(main_effect(3), y, z, p - 1),
        "W.P": Products(two_factor(1, 3), y, z, (a - 1) * (p - 1)),
        "S.P": Products(two_factor(2, 3), y, z, (s - 1) * (p - 1)),
        "W.S.P": Products(three_factor(1, 2, 3), y, z, (a - 1) * (s - 1) * (p - 1)),
    }
    check_stratum(fit, "R.W.S.P", C, lowest)

    z0, zi, zj, zk = bar(z), bar(z, 1), bar(z, 2), bar(z, 3)
    zij, zik, zjk, zijk = bar(z, 1, 2), bar(z, 1, 3), bar(z, 2, 3), bar(z, 1, 2, 3)
    b1, b2, b3 = A.slope, B.slope, C.slope
    check_means(fit, "W", [1], bar(y, 1) - b1 * (zi - z0))
    check_means(fit, "S", [2], bar(y, 2) - b2 * (zj - z0))
    check_means(fit, "P", [3], bar(y, 3) - b3 * (zk - z0))
    check_means(fit, "W.S", [1, 2], bar(y, 1, 2) - b1 * (zi - z0) - b2 * (zij - zi))
    check_means(fit, "W.P", [1, 3], bar(y, 1, 3) - b1 * (zi - z0) - b3 * (zik - zi))
    check_means(fit, "S.P", [2, 3], bar(y, 2, 3) - b2 * (zj - z0) - b3 * (zjk - zj))
    check_means(fit, "W.S.P", [1, 2, 3], bar(y, 1, 2, 3) - b1 * (zi - z0) - b2 * (zij - zi) - b3 * (zijk - zij))

    Ea, Eb, Ec = A.mean_square, B.mean_square, C.mean_square
    pi, epsilon, delta = Ec, (Eb - Ec) / p, (Ea - Eb) / (p * s)
    whole = Ea * gap(zi, 1, 0, 0) / A.zz
    variances = {
        ("W", 1): Ea * 2 / (r * s * p) + whole,
        ("S", 1): Eb * (2 / (a * r * p) + gap(zj, 0, 1, 0) / B.zz),
        ("P", 1): Ec * (2 / (a * r * s) + gap(zk, 0, 0, 1) / C.zz),
        ("W.S", 0, 1): Eb * (2 / (r * p) + gap(zij, 0, 1, 0) / B.zz),
        ("W.S", 1, 1): 2 * (Ea + (s - 1) * Eb) / (r * s * p) + whole + Eb * gap(zij - zi, 1, 1, 0) / B.zz,
        ("W.P", 0, 1): Ec * (2 / (r * s) + gap(zik, 0, 0, 1) / C.zz),
        ("W.P", 1, 0): 2 * (s * delta + epsilon + pi) / (r * s) + whole + Ec * gap(zik - zi, 1, 0, 0) / C.zz,
        ("W.S.P", 0, 0, 1): Ec * (2 / r + gap(zijk, 0, 0, 1) / C.zz),
        ("W.S.P", 0, 1, 0): 2 / r * (epsilon + pi)
        + Eb * gap(zij, 0, 1, 0) / B.zz
        + Ec * gap(zijk - zij, 0, 1, 0) / C.zz,
        ("W.S.P", 1, 0, 0): 2 / r * (delta + epsilon + pi)
        + whole
        + Eb * gap(zij - zi, 1, 0, 0) / B.zz
        + Ec * gap(zijk - zij, 1, 0, 0) / C.zz,
    }
    assert {kind: compared(fit, *kind).se ** 2 for kind in variances} == approx(variances)


@given(seeds, reps, levels, levels)
def test_split_block_follows_table_3_and_section_4(seed, r, a, b):
    y, z, data = arrays(seed, R=r, A=a, B=b)
    fit = es.anova("Y ~ A*B", data, blocks="R/(A*B)", covariates="Z")
    A = Products(two_factor(0, 1), y, z, (a - 1) * (r - 1))
    B = Products(two_factor(0, 2), y, z, (b - 1) * (r - 1))
    C = Products(three_factor(0, 1, 2), y, z, (r - 1) * (a - 1) * (b - 1))
    check_stratum(fit, "R.A", A, {"A": Products(main_effect(1), y, z, a - 1)})
    check_stratum(fit, "R.B", B, {"B": Products(main_effect(2), y, z, b - 1)})
    check_stratum(fit, "R.A.B", C, {"A.B": Products(two_factor(1, 2), y, z, (a - 1) * (b - 1))})

    zi, zj, zij = bar(z, 1) - bar(z), bar(z, 2) - bar(z), two_factor(1, 2)(z)
    check_means(fit, "A", [1], bar(y, 1) - A.slope * zi)
    check_means(fit, "B", [2], bar(y, 2) - B.slope * zj)
    check_means(fit, "A.B", [1, 2], bar(y, 1, 2) - A.slope * zi - B.slope * zj - C.slope * zij)

    Ea, Eb, Ec = A.mean_square, B.mean_square, C.mean_square
    delta, pi = (Ea - Ec) / b, (Eb - Ec) / a
    rows, columns = Ea * gap(zi, 1, 0) / A.zz, Eb * gap(zj, 0, 1) / B.zz
    variances = {
        ("A", 1): Ea * 2 / (r * b) + rows,
        ("B", 1): Eb * 2 / (r * a) + columns,
        ("A.B", 0, 1): 2 / r * (pi + Ec) + columns + Ec * gap(zij, 0, 1) / C.zz,
        ("A.B", 1, 0): 2 / r * (delta + Ec) + rows + Ec * gap(zij, 1, 0) / C.zz,
        ("A.B", 1, 1): 2 / r * (delta + pi + Ec) + rows + columns + Ec * gap(zij, 1, 1) / C.zz,
    }
    assert {kind: compared(fit, *kind).se ** 2 for kind in variances} == approx(variances)


@given(seeds, reps, st.integers(3, 4), levels)
def test_a_whole_plot_covariate_adjusts_only_whole_plots_as_in_shalabh(seed, r, t, s):
    y, z, data = arrays(seed, R=r, W=t, S=s)
    x = bar(z, 0, 1)
    fit = es.anova("Y ~ W*S", data.assign(Z=x.ravel()), blocks="R/W/S", covariates="Z")
    E1 = Products(two_factor(0, 1), y, x, (r - 1) * (t - 1))
    check_stratum(fit, "R.W", E1, {"W": Products(main_effect(1), y, x, t - 1)})
    assert pair(fit.slopes, stratum="R.W").se ** 2 == approx(E1.mean_square / E1.zz)
    assert "R.W.S" not in set(fit.slopes.stratum)
    assert line(fit.table, "S").ss == approx((main_effect(2)(y) ** 2).sum())
    assert line(fit.table, "Residual", "R.W.S").df == (r - 1) * t * (s - 1)
    c = np.arange(t) - (t - 1) / 2
    found = fit.contrast("W", {"c": c}).iloc[0]
    ybar, xbar = y.mean(axis=(0, 2)), x.mean(axis=(0, 2))
    assert found.estimate == approx(c @ ybar - E1.slope * (c @ xbar))
    assert found.se**2 == approx(E1.mean_square * (c @ c / (r * s) + (c @ xbar) ** 2 / E1.zz))
