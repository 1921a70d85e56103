"""Estolano (1985): Tables 1 to 5 and 7, and every least significant difference."""

import numpy as np
from by_hand import arrays, bar, main_effect, three_factor, two_factor, within
from hypothesis import given
from hypothesis import strategies as st
from pytest import approx
from scipy import stats
from trials import line, pair, seeds

import errorstrata as es

sizes = st.integers(2, 4)


def check_table(fit, y, rows):
    """Each row is stratum, source, df, deviations, the components' multiples coarse to fine, and Q's."""
    table, expected = fit.table, fit.design.expected_mean_squares
    assert len(table) == len(rows)
    for stratum, source, df, effect, multiples, fixed in rows:
        assert line(table, source, stratum).df == df
        assert line(table, source, stratum).ss == approx((effect(y) ** 2).sum())
        assert line(expected, source, stratum).tolist()[2:] == approx([df, *multiples, fixed])
        if source != "Residual":
            assert approx(line(table, source).ms / line(table, "Residual", stratum).ms) == line(table, source).F


def errors(fit, *strata):
    return [(row.ms, stats.t.ppf(0.975, row.df)) for row in (line(fit.table, "Residual", s) for s in strata)]


def check_lsd(fit, term, kinds, divisor, *parts):
    """The l.s.d. is t* sqrt(2 sum(k MS) / divisor), with t* the mean of the t's weighted by k MS."""
    total = sum(k * ms for k, (ms, _) in parts)
    t = sum(k * ms * t for k, (ms, t) in parts) / total
    table = fit.sed(term, df_method="cochran-cox")
    for same in kinds:
        assert pair(table, same=same).lsd == approx(t * np.sqrt(2 * total / divisor))


@given(seeds, sizes, sizes, sizes)
def test_table_1_and_the_lsds_of_section_ii_4(seed, r, a, b):
    y, _, data = arrays(seed, R=r, A=a, B=b)
    fit = es.anova("Y ~ A*B", data, blocks="R/A/B")
    rows = [
        ("R", "Residual", r - 1, main_effect(0), (a * b, b, 1), 0),
        ("R.A", "A", a - 1, main_effect(1), (0, b, 1), r * b),
        ("R.A", "Residual", (a - 1) * (r - 1), two_factor(0, 1), (0, b, 1), 0),
        ("R.A.B", "B", b - 1, main_effect(2), (0, 0, 1), a * r),
        ("R.A.B", "A.B", (a - 1) * (b - 1), two_factor(1, 2), (0, 0, 1), r),
        ("R.A.B", "Residual", a * (b - 1) * (r - 1), within((0, 1), (1, 2)), (0, 0, 1), 0),
    ]
    check_table(fit, y, rows)
    Ea, Eb = errors(fit, "R.A", "R.A.B")
    check_lsd(fit, "A", [""], b * r, (1, Ea))
    check_lsd(fit, "B", [""], a * r, (1, Eb))
    check_lsd(fit, "A.B", ["A"], r, (1, Eb))
    check_lsd(fit, "A.B", ["B", ""], b * r, (1, Ea), (b - 1, Eb))
    assert approx(Ea[0] / Eb[0]) == pair(fit.components, stratum="R.A").F
    assert pair(fit.components, stratum="R.A").cv == approx(100 * np.sqrt(Ea[0] / b) / y.mean())


@given(seeds, sizes, sizes, sizes)
def test_tables_2_and_7_for_completely_randomized_whole_plots_or_subjects(seed, r, a, b):
    y, _, data = arrays(seed, R=r, A=a, B=b)
    fit = es.anova("Y ~ A*B", data.assign(S=data.R + r * data.A), blocks="S/B")
    rows = [
        ("S", "A", a - 1, main_effect(1), (b, 1), b * r),
        ("S", "Residual", a * (r - 1), lambda v: bar(v, 0, 1) - bar(v, 1), (b, 1), 0),
        ("S.B", "B", b - 1, main_effect(2), (0, 1), a * r),
        ("S.B", "A.B", (a - 1) * (b - 1), two_factor(1, 2), (0, 1), r),
        ("S.B", "Residual", a * (b - 1) * (r - 1), within((0, 1), (1, 2)), (0, 1), 0),
    ]
    check_table(fit, y, rows)


@given(seeds, st.integers(3, 5), sizes)
def test_table_3_for_whole_plots_in_a_latin_square(seed, a, b):
    y, _, data = arrays(seed, Row=a, Col=a, B=b)
    letter = np.add.outer(np.arange(a), np.arange(a)) % a
    fit = es.anova("Y ~ A*B", data.assign(A=(data.Row + data.Col) % a), blocks="(Row*Col)/B")
    cells = np.array([y[letter == k].mean(axis=0) for k in range(a)])[letter]
    whole = bar(cells, 0, 1)
    rows = [
        ("Row", "Residual", a - 1, main_effect(0), (a * b, 0, b, 1), 0),
        ("Col", "Residual", a - 1, main_effect(1), (0, a * b, b, 1), 0),
        ("Row.Col", "A", a - 1, lambda v: whole - bar(v), (0, 0, b, 1), a * b),
        ("Row.Col", "Residual", (a - 1) * (a - 2), lambda v: two_factor(0, 1)(v) - whole + bar(v), (0, 0, b, 1), 0),
        ("Row.Col.B", "B", b - 1, main_effect(2), (0, 0, 0, 1), a * a),
        ("Row.Col.B", "A.B", (a - 1) * (b - 1), lambda v: cells - whole - bar(v, 2) + bar(v), (0, 0, 0, 1), a),
        ("Row.Col.B", "Residual", a * (a - 1) * (b - 1), lambda v: v - bar(v, 0, 1) - cells + whole, (0, 0, 0, 1), 0),
    ]
    check_table(fit, y, rows)


def factorial(r, a, b, c):
    return {
        "A": (a - 1, main_effect(1), b * c * r),
        "B": (b - 1, main_effect(2), a * c * r),
        "C": (c - 1, main_effect(3), a * b * r),
        "A.B": ((a - 1) * (b - 1), two_factor(1, 2), c * r),
        "A.C": ((a - 1) * (c - 1), two_factor(1, 3), b * r),
        "B.C": ((b - 1) * (c - 1), two_factor(2, 3), a * r),
        "A.B.C": ((a - 1) * (b - 1) * (c - 1), three_factor(1, 2, 3), r),
    }


@given(seeds, sizes, sizes, sizes, sizes)
def test_table_4_and_the_lsds_of_section_iii_1(seed, r, a, b, c):
    y, _, data = arrays(seed, R=r, A=a, B=b, C=c)
    fit = es.anova("Y ~ A*B*C", data, blocks="R/A.B/C")
    rows = [
        ("R", "Residual", r - 1, main_effect(0), (a * b * c, c, 1), 0),
        ("R.A.B", "Residual", (a * b - 1) * (r - 1), within((0,), (1, 2)), (0, c, 1), 0),
        ("R.A.B.C", "Residual", a * b * (c - 1) * (r - 1), within((0, 1, 2), (1, 2, 3)), (0, 0, 1), 0),
    ]
    for term, (df, effect, fixed) in factorial(r, a, b, c).items():
        stratum, multiples = ("R.A.B.C", (0, 0, 1)) if "C" in term else ("R.A.B", (0, c, 1))
        rows.append((stratum, term, df, effect, multiples, fixed))
    check_table(fit, y, rows)
    Eab, Ec = errors(fit, "R.A.B", "R.A.B.C")
    check_lsd(fit, "A", [""], b * c * r, (1, Eab))
    check_lsd(fit, "B", [""], a * c * r, (1, Eab))
    check_lsd(fit, "C", [""], a * b * r, (1, Ec))
    check_lsd(fit, "A.B", ["A", "B", ""], c * r, (1, Eab))
    check_lsd(fit, "A.C", ["A"], b * r, (1, Ec))
    check_lsd(fit, "A.C", ["C", ""], b * c * r, (1, Eab), (c - 1, Ec))
    check_lsd(fit, "B.C", ["B"], a * r, (1, Ec))
    check_lsd(fit, "B.C", ["C", ""], a * c * r, (1, Eab), (c - 1, Ec))
    check_lsd(fit, "A.B.C", ["A.B"], r, (1, Ec))
    check_lsd(fit, "A.B.C", ["A.C", "B.C", "A", "B", "C", ""], c * r, (1, Eab), (c - 1, Ec))


@given(seeds, sizes, sizes, sizes, sizes)
def test_table_5_and_the_lsds_of_section_iii_2(seed, r, a, b, c):
    y, _, data = arrays(seed, R=r, A=a, B=b, C=c)
    fit = es.anova("Y ~ A*B*C", data, blocks="R/A/B.C")
    rows = [
        ("R", "Residual", r - 1, main_effect(0), (a * b * c, b * c, 1), 0),
        ("R.A", "Residual", (a - 1) * (r - 1), two_factor(0, 1), (0, b * c, 1), 0),
        ("R.A.B.C", "Residual", a * (b * c - 1) * (r - 1), within((0, 1), (1, 2, 3)), (0, 0, 1), 0),
    ]
    for term, (df, effect, fixed) in factorial(r, a, b, c).items():
        stratum, multiples = ("R.A", (0, b * c, 1)) if term == "A" else ("R.A.B.C", (0, 0, 1))
        rows.append((stratum, term, df, effect, multiples, fixed))
    check_table(fit, y, rows)
    Ea, Ebc = errors(fit, "R.A", "R.A.B.C")
    check_lsd(fit, "A", [""], b * c * r, (1, Ea))
    check_lsd(fit, "B", [""], a * c * r, (1, Ebc))
    check_lsd(fit, "C", [""], a * b * r, (1, Ebc))
    check_lsd(fit, "A.B", ["A"], c * r, (1, Ebc))
    check_lsd(fit, "A.B", ["B", ""], b * c * r, (1, Ea), (b - 1, Ebc))
    check_lsd(fit, "A.C", ["A"], b * r, (1, Ebc))
    check_lsd(fit, "A.C", ["C", ""], b * c * r, (1, Ea), (c - 1, Ebc))
    check_lsd(fit, "B.C", ["B", "C", ""], a * r, (1, Ebc))
    check_lsd(fit, "A.B.C", ["A.B", "A.C", "A"], r, (1, Ebc))
    check_lsd(fit, "A.B.C", ["B.C", "B", "C", ""], b * c * r, (1, Ea), (b * c - 1, Ebc))
