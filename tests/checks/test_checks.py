"""Checks on the covariate and on repeated measures."""

import dense
import numpy as np
import pytest
from by_hand import Products, arrays, main_effect, two_factor, within
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pytest import approx
from scipy import linalg, stats
from trials import grid, line, seeds, with_data

import errorstrata as es


def split_plot(seed):
    y, z, data = arrays(seed, Block=5, A=4, B=3)
    errors = Products(two_factor(0, 1), y, z, 12), Products(within([0, 1], [1, 2]), y, z, 32)
    lines = {"A": (main_effect(1), 3, errors[0]), "A.B": (two_factor(1, 2), 6, errors[1])}
    lines = {name: (Products(effect, y, z, df), error) for name, (effect, df, error) in lines.items()}
    return es.anova("Y ~ A*B", data, blocks="Block/A/B", covariates="Z"), lines, data


@given(seeds)
def test_among_and_within_slopes_follow_monlezun_and_blouin(seed):
    fit, lines, _ = split_plot(seed)
    for source, (term, error) in lines.items():
        row, gap = line(es.among_within(fit), source), term.slope - error.slope
        assert [row.among_slope, row.within_slope] == approx([term.slope, error.slope])
        assert row.ss_remainder == approx(term.adjusted)
        assert row.ss_difference == approx(gap**2 / (1 / term.zz + 1 / error.zz), abs=1e-9)
        assert row.ss_difference + row.ss_remainder == approx(line(fit.table, source).ss)
        among, inner = term.mean_square / term.zz, error.mean_square / error.zz
        assert row.F_smith == approx(gap**2 / (among + inner))
        assert row.df_smith == approx((among + inner) ** 2 / (among**2 / (term.df - 1) + inner**2 / (error.df - 1)))


@given(seeds)
def test_the_covariates_own_f_and_wilks_lambda_come_from_the_products(seed):
    fit, lines, _ = split_plot(seed)
    for source, (term, error) in lines.items():
        assert line(es.covariate_effects(fit), source)["F"] == approx(term.zz / term.df / (error.zz / error.df))
        e, h = (np.array([[sums.yy, sums.yz], [sums.yz, sums.zz]]) for sums in (error, term))
        wilks, row = linalg.det(e) / linalg.det(e + h), line(es.manova(fit), source)
        exact = (wilks**-0.5 - 1) * (error.df - 1) / term.df
        assert [row.wilks, row.F, row.pillai] == approx([wilks, exact, np.trace(h @ linalg.inv(e + h))])
        assert row.p == approx(stats.f.sf(exact, 2 * term.df, 2 * (error.df - 1)))


def test_a_covariate_that_the_treatments_moved_gets_a_note():
    data = with_data(grid(Block=6, A=3), 0)
    assert not es.anova("y ~ A", data, blocks="Block", covariates="z").notes
    with pytest.warns(es.AnalysisWarning, match="z differs clearly between the levels of A"):
        es.anova("y ~ A", data.assign(z=data.z + 3 * data.A), blocks="Block", covariates="z")


@given(seeds)
def test_separate_slopes_are_tested_as_least_squares_does_within_each_stratum(seed):
    fit, _, data = split_plot(seed)
    strata = dense.strata(data, [("Block",), ("Block", "A"), ("Block", "A", "B")])
    table, z = es.slope_homogeneity(fit), (data.Z - data.Z.mean()).to_numpy()[:, None]
    for stratum, source in [("Block.A", "A"), ("Block.A.B", "A"), ("Block.A.B", "B")]:
        p = strata[stratum]
        common = dense.projector(p @ dense.indicators(data, "AB"), p @ z)
        separate = dense.projector(common, p @ (z * dense.indicators(data, source)))
        gain, left = (data.Y @ m @ data.Y / dense.rank(m) for m in (separate - common, p - separate))
        assert line(table, source, stratum)["F"] == approx(gain / left)


@given(seeds, st.sampled_from([None, "z"]))
def test_sphericity_is_judged_on_each_within_subject_terms_own_contrasts(seed, covariates):
    data = with_data(grid(Subject=16, P=3, Q=4).assign(G=lambda d: d.Subject % 2), seed)
    data = data.assign(y=data.y * (1 + data.P + data.Q), z=data.groupby("Subject").z.transform("mean"))
    fit = es.anova("y ~ G*P*Q", data.sample(frac=1, random_state=0), blocks="Subject/(P*Q)", covariates=covariates)
    table = es.repeated_measures(fit, subject="Subject").table
    wide = (data.y - data.groupby(["G", "P", "Q"]).y.transform("mean")).to_numpy().reshape(16, 12)
    p, q = linalg.helmert(3, full=True), linalg.helmert(4, full=True)
    for source, contrasts in {"P": np.kron(p[1:], q[:1]), "G.P.Q": np.kron(p[1:], q[1:])}.items():
        s, d, row = contrasts @ wide.T @ wide @ contrasts.T, len(contrasts), line(table, source)
        epsilon = np.trace(s) ** 2 / (d * np.trace(s @ s))
        assert [row.epsilon_gg, row.mauchly_w] == approx([epsilon, linalg.det(s) / (np.trace(s) / d) ** d])
        assert row.epsilon_hf == approx(min(1, (15 * d * epsilon - 2) / (d * (14 - d * epsilon))))
        assert row.p_gg == approx(stats.f.sf(row.F, epsilon * row.df, epsilon * row.den_df))
        assert row.p_conservative == approx(stats.f.sf(row.F, row.df / d, 14))


def test_the_three_steps_give_estolanos_verdict():
    fit = es.anova("Y ~ Treat*Time", es.load_example("repeated_measures"), blocks="Subject/Time")
    result = es.repeated_measures(fit, subject="Subject")
    assert result.table.verdict.tolist() == ["significant (step 2)"] * 2
    assert_allclose(result.tests.chi2, [4.505, 0.566], atol=5e-4)
    assert "compound symmetry" in str(result)


def test_too_few_subjects_for_a_test_are_reported():
    data = with_data(grid(Subject=4, Time=6).assign(G=lambda d: d.Subject % 2), 0)
    result = es.repeated_measures(es.anova("y ~ G*Time", data, blocks="Subject/Time"), subject="Subject")
    assert result.tests.p.isna().all() and result.table.mauchly_p.isna().all()
    assert result.table.p_conservative.notna().all()
    assert sum("too few subjects" in note for note in result.notes) == 3


@pytest.mark.parametrize("check", [es.among_within, es.covariate_effects, es.manova, es.slope_homogeneity])
def test_a_check_on_the_covariate_needs_one(oats_fit, check):
    with pytest.raises(es.InputError, match="needs a covariate"):
        check(oats_fit)


def test_the_subject_must_be_a_block_term(oats_fit):
    with pytest.raises(es.InputError, match="must be a block term"):
        es.repeated_measures(oats_fit, subject="variety")
