"""Checks on the covariates of an analysis, in every stratum."""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from errorstrata import limits, tolerances
from errorstrata.ancova.analysis import StratumAnalysis
from errorstrata.ancova.phases import Ancova, reanalysed
from errorstrata.ancova.regression import Products, Regression
from errorstrata.ancova.tables import covariate_tests
from errorstrata.arrays import Codes, ratio
from errorstrata.errors import InputError
from errorstrata.formula.terms import term_name
from errorstrata.inference.analysis import Analysis
from errorstrata.inference.covariates import independent
from errorstrata.inference.distributions import f_tail, satterthwaite
from errorstrata.inference.joint import joint_test
from errorstrata.inference.parts import term_contrasts
from errorstrata.inference.trends import slopes_of
from errorstrata.notes import warn
from errorstrata.treatments.lines import Line


def _term_lines(ancova: Ancova) -> Iterator[tuple[Line, Products, Regression]]:
    for term in (term for term in ancova.terms if not ancova.plan.effects.is_of_covariate(term.line.term or 0)):
        yield term.line, term.products, ancova.regressions[term.line.stratum]


def among_within_table(analysis: StratumAnalysis) -> pd.DataFrame:
    """For each term, the slope among its means beside the slope on its error line."""
    ancova = analysis.ancova
    rows = []
    for line, products, within in _term_lines(ancova):
        kept, error = within.kept, float(within.mean_square[0])
        if not kept:
            continue
        root, left_out = independent(products.zz[np.ix_(kept, kept)], ancova.data.noise[1:][kept])
        scores = root @ products.zy[kept, 0]
        df, df_remainder = len(root), line.df - len(root)
        remainder = max(float(products.yy[0] - scores @ scores), 0.0) if df_remainder else 0.0
        difference = max(float(within.adjusted(products)[0]) - remainder, 0.0) if df else 0.0
        f_difference, f_remainder = (
            float(ratio(ss, n * error)) for ss, n in [(difference, df), (remainder, df_remainder)]
        )
        for place, z in enumerate(kept):
            among = np.nan if left_out else root[:, place] @ scores
            spreads = np.array([np.nan if left_out else (root[:, place] ** 2).sum(), (within.root[:, z] ** 2).sum()])
            variances = spreads * [ratio(remainder, df_remainder), error]
            f_smith = float(ratio((among - within.slopes[z, 0]) ** 2, variances.sum()))
            df_smith = float(satterthwaite(variances, np.array([df_remainder or np.nan, within.df])))
            rows.append(
                {
                    "stratum": ancova.plan.strata.names[line.stratum],
                    "source": ancova.plan.source(line),
                    "covariate": analysis.covariates[z],
                    "among_slope": among,
                    "among_se": np.sqrt(error * spreads[0]),
                    "within_slope": within.slopes[z, 0],
                    "within_se": np.sqrt(error * spreads[1]),
                    "ss_among": scores @ scores,
                    "ss_difference": difference,
                    "ss_remainder": remainder,
                    "df_difference": df,
                    "df_remainder": df_remainder,
                    "den_df": within.df,
                    "F_difference": f_difference,
                    "p_difference": float(f_tail(f_difference, df, within.df)),
                    "F_remainder": f_remainder,
                    "p_remainder": float(f_tail(f_remainder, df_remainder, within.df)),
                    "F_smith": f_smith,
                    "df_smith": df_smith,
                    "p_smith": float(f_tail(f_smith, 1, df_smith)),
                }
            )
    if not rows:
        raise InputError("No stratum has both a treatment term and a regression. See the fit's notes.")
    return pd.DataFrame(rows)


def covariate_effects_table(analysis: StratumAnalysis) -> pd.DataFrame:
    """Whether the treatments affected a covariate: `stratum source covariate df den_df F p`."""
    tests = covariate_tests(analysis.ancova)
    rows = [(stratum, source, analysis.covariates[z], *test) for stratum, source, z, *test in tests]
    return pd.DataFrame(rows, columns=["stratum", "source", "covariate", "df", "den_df", "F", "p"])


def manova_table(analysis: StratumAnalysis) -> pd.DataFrame:
    """Each term's effect on the response and covariates jointly. F is Rao's."""
    ancova = analysis.ancova
    rows = []
    for line, products, _ in _term_lines(ancova):
        error, hypothesis = ancova.errors[line.stratum].products.matrix(), products.matrix()
        root = independent(error, ancova.data.noise)[0]
        variables, error_df = len(root), ancova.errors[line.stratum].df
        label = ancova.plan.strata.names[line.stratum], ancova.plan.source(line)
        # A variable that the error line lacks may be left out only if the term lacks it too.
        if not variables or len(independent(error + hypothesis, ancova.data.noise)[0]) > variables:
            warn(
                "not-testable",
                f"The error line of {label[0]} is singular, so {label[1]} has no multivariate test there.",
            )
            rows.append((*label, *[np.nan] * 6))
            continue
        roots = np.maximum(np.linalg.eigvalsh(root @ hypothesis @ root.T), 0)
        df = variables * line.df
        power = np.sqrt((df**2 - 4) / (variables**2 + line.df**2 - 5)) if df > 2 else 1.0
        den_df = (error_df - (variables - line.df + 1) / 2) * power - df / 2 + 1
        statistic = np.expm1(np.log1p(roots).sum() / power) * den_df / df
        p = float(f_tail(statistic, df, den_df))
        rows.append((*label, np.prod(1 / (1 + roots)), statistic, df, den_df, p, (roots / (1 + roots)).sum()))
    return pd.DataFrame(rows, columns=["stratum", "source", "wilks", "F", "df", "den_df", "p", "pillai"])


def slope_homogeneity_table(analysis: StratumAnalysis) -> pd.DataFrame:
    """Whether a stratum's slopes differ between the levels of a term: `stratum source df ss F den_df p`.

    A term is tested in its own stratum and in those below it, on the covariates that are fitted there or above,
    so a subject's covariate is tested against time. Its separate slopes are added after those
    of its marginal terms, and tested against what is then left of the error line.
    """
    ancova = analysis.ancova
    plan, strata = ancova.plan, ancova.plan.strata
    found = []
    fitted = [
        [z for above in np.flatnonzero(strata.nests[:, s]) for z in ancova.regressions[above].kept]
        for s in range(len(strata))
    ]
    for term, factors in ((at, term.factors) for at, term in enumerate(plan.terms) if not term.powers):
        homes = [line.stratum for line in plan.lines if line.term == term]
        places = [s for s in range(len(strata)) if strata.nests[homes, s].any() and fitted[s] and ancova.errors[s].df]
        if not places:
            continue
        wider, owners, term_start = _with_separate_slopes(ancova, term)
        for stratum in places:
            error = wider.errors[stratum].products
            used = np.flatnonzero(np.isin(owners, fitted[stratum]))
            root, left_out = independent(error.zz[np.ix_(used, used)], ancova.data.noise[1:][owners[used]])
            gains = (root @ error.zy[used, 0]) ** 2
            of_term = np.delete(used, list(left_out)) >= term_start
            df, den_df = int(of_term.sum()), wider.errors[stratum].df - len(root)
            left = error.yy[0] - gains.sum()
            left = left if left > ancova.data.noise[0] + tolerances.ROUNDING * error.yy[0] else 0
            statistic = float(ratio(gains[of_term].sum() * den_df, df * left)) if den_df > 0 else np.nan
            p = float(f_tail(statistic, df, den_df))
            if df:
                found.append((stratum, term_name(factors), df, gains[of_term].sum(), statistic, den_df, p))
    rows = [(strata.names[stratum], *rest) for stratum, *rest in sorted(found, key=lambda row: row[0])]
    return pd.DataFrame(rows, columns=["stratum", "source", "df", "ss", "F", "den_df", "p"])


def mixed_slope_homogeneity(analysis: Analysis) -> pd.DataFrame:
    """For a mixed model, which is fitted again for each term and covariate: `source covariate df F den_df p`."""
    rows = []
    for term in analysis.margins.terms:
        for place, name in enumerate(analysis.covariates):
            try:
                slopes = slopes_of(analysis, place, term)
                test = joint_test(slopes.estimates.combined(term_contrasts(slopes)))
            except InputError as error:
                warn(
                    "not-testable",
                    f"The slopes on {name} cannot be compared between the levels of {term_name(term)}.",
                    advice=str(error),
                )
                continue
            slopes.estimates.errors.warn_of(test.doubts, "tests of slopes")
            rows.append((term_name(term), name, test.df, test.statistic, test.den_df, test.p))
    return pd.DataFrame(rows, columns=["source", "covariate", "df", "F", "den_df", "p"])


def _with_separate_slopes(ancova: Ancova, term: int) -> tuple[Ancova, Codes, int]:
    """The sums with a covariate column for each level of the term's marginal terms and then of the term;
    each column's covariate; and the first of the term's own columns."""
    plan, layout = ancova.plan, ancova.plan.layout
    covariates = ancova.data.values[:, 1:]
    mask = plan.effects.masks[term]
    masks = [m for m in map(layout.mask, plan.margins.terms) if layout.nests(m, mask) and not layout.nests(mask, m)]
    width = covariates.shape[1] * (1 + sum(map(layout.size, [*masks, mask])))
    if width > limits.SLOPES or width * layout.units > limits.DENSE_VALUES:
        raise InputError(
            f"{plan.terms[term].name} needs {width:,} separate slopes on {layout.units:,} units, which is "
            "too many. Test a model with fewer levels."
        )
    columns = [covariates]
    for classes in map(layout.partition, [*masks, mask]):
        block = np.zeros((layout.units, classes.size, covariates.shape[1]))
        block[np.arange(layout.units), classes.codes] = covariates
        columns.append(block.reshape(layout.units, -1))
    wider = reanalysed(ancova, ancova.data.values[:, :1], np.hstack(columns))
    owners = np.arange(width) % covariates.shape[1]
    return wider, owners, width - columns[-1].shape[1]
