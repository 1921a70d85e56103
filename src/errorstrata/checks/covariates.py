"""Checks on the covariates of an analysis, in every stratum."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import pandas as pd

from errorstrata import limits
from errorstrata.ancova.fit import Fit
from errorstrata.ancova.regression import Products, Regression
from errorstrata.ancova.sums import Sums
from errorstrata.ancova.tables import covariate_tests
from errorstrata.arrays import Codes, ratio
from errorstrata.design.lines import Line
from errorstrata.errors import InputError, warn
from errorstrata.formula.terms import term_name
from errorstrata.inference.covariates import independent
from errorstrata.inference.distributions import f_tail, satterthwaite

_MOST_SLOPES = 2_000


def _sums_of(fit: Fit, function: str) -> Sums:
    if not isinstance(fit, Fit):
        raise InputError(f"{function} works on the error lines of a fit from anova, not on {type(fit).__name__}.")
    if not fit._covariates:
        raise InputError(f"{function} needs a covariate. Give anova one with covariates=.")
    return fit._sums


def _term_lines(sums: Sums) -> Iterator[tuple[Line, Products, Regression]]:
    for line, products in zip(sums.plan.lines, sums.products, strict=True):
        if line.term is not None:
            yield line, products, sums.regressions[line.stratum]


def among_within(fit: Fit) -> pd.DataFrame:
    """For each term, the slope among its means beside the slope on its error line.

    The term's adjusted sum of squares is split into `ss_difference`, for the difference between those
    slopes, and `ss_remainder`, for departures of the means from their own regression (Monlezun and
    Blouin 1988). `F_smith` tests the difference when the treatments are random (Smith 1957). With
    several covariates there is a row for each, and the sums of squares are joint.

    If the treatments cannot have affected the covariate, the split answers no question. It is for
    cases in doubt, not for routine use.
    """
    sums = _sums_of(fit, "among_within")
    rows = []
    for line, products, within in _term_lines(sums):
        kept, error = within.kept, float(within.mean_square[0])
        if not kept:
            continue
        root, left_out = independent(products.zz[np.ix_(kept, kept)], sums.noise[1:][kept])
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
                    "stratum": sums.plan.strata.names[line.stratum],
                    "source": sums.plan.source(line),
                    "covariate": fit._covariates[z],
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


def covariate_effects(fit: Fit) -> pd.DataFrame:
    """Whether the treatments affected a covariate: `stratum source covariate df den_df F p`."""
    tests = covariate_tests(_sums_of(fit, "covariate_effects"))
    rows = [(stratum, source, fit._covariates[z], *test) for stratum, source, z, *test in tests]
    return pd.DataFrame(rows, columns=["stratum", "source", "covariate", "df", "den_df", "F", "p"])


def manova(fit: Fit) -> pd.DataFrame:
    """Each term's effect on the response and covariates jointly: `stratum source wilks F df den_df p pillai`.

    Use it when the treatments may have affected a covariate. F is Rao's. Covariates that do not vary
    in a stratum are left out there.
    """
    sums = _sums_of(fit, "manova")
    rows = []
    for line, products, _ in _term_lines(sums):
        root, left_out = independent(sums.errors[line.stratum].matrix(), sums.noise)
        hypothesis = products.matrix()
        variables, error_df = len(root), sums.error_df[line.stratum]
        label = sums.plan.strata.names[line.stratum], sums.plan.source(line)
        if not variables or any(hypothesis[z, z] > sums.noise[z] for z in left_out):
            warn(f"The error line of {label[0]} is singular, so {label[1]} has no multivariate test there.")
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


def slope_homogeneity(fit: Fit) -> pd.DataFrame:
    """Whether a stratum's slopes differ between the levels of a term: `stratum source df ss F den_df p`.

    A term is tested in its own stratum and in those below it. Its separate slopes are added after those
    of its marginal terms, and tested against what is then left of the error line.
    """
    sums = _sums_of(fit, "slope_homogeneity")
    plan, strata = sums.plan, sums.plan.strata
    found = []
    for term, factors in enumerate(plan.terms):
        homes = [line.stratum for line in plan.lines if line.term == term]
        places = [s for s in range(len(strata)) if strata.nests[homes, s].any() and sums.regressions[s].rank]
        if not places:
            continue
        wider, owners, own_start = _with_separate_slopes(sums, term)
        for stratum in places:
            error = wider.errors[stratum]
            used = np.flatnonzero(np.isin(owners, sums.regressions[stratum].kept))
            root, left_out = independent(error.zz[np.ix_(used, used)], wider.noise[1:][used])
            gains = (root @ error.zy[used, 0]) ** 2
            own = np.delete(used, list(left_out)) >= own_start
            df, den_df = int(own.sum()), wider.error_df[stratum] - len(root)
            left = error.yy[0] - gains.sum()
            left = left if left > wider.noise[0] + 1e-12 * error.yy[0] else 0
            statistic = float(ratio(gains[own].sum() * den_df, df * left)) if den_df > 0 else np.nan
            p = float(f_tail(statistic, df, den_df))
            if df:
                found.append((stratum, term_name(factors), df, gains[own].sum(), statistic, den_df, p))
    rows = [(strata.names[stratum], *rest) for stratum, *rest in sorted(found, key=lambda row: row[0])]
    return pd.DataFrame(rows, columns=["stratum", "source", "df", "ss", "F", "den_df", "p"])


def _with_separate_slopes(sums: Sums, term: int) -> tuple[Sums, Codes, int]:
    """The sums with a covariate column for each level of the term's marginal terms and then of the term;
    each column's covariate; and the first of the term's own columns."""
    plan, layout = sums.plan, sums.plan.layout
    covariates = sums.values[:, 1:]
    mask = layout.mask(plan.terms[term])
    masks = [m for m in map(layout.mask, plan.terms) if layout.nests(m, mask) and not layout.nests(mask, m)]
    width = covariates.shape[1] * (1 + sum(map(layout.size, [*masks, mask])))
    if width > _MOST_SLOPES or width * layout.units > limits.DENSE_VALUES:
        raise InputError(
            f"{term_name(plan.terms[term])} needs {width:,} separate slopes on {layout.units:,} units, which is "
            "too many. Test a model with fewer levels."
        )
    columns = [sums.values]
    for classes in map(layout.partition, [*masks, mask]):
        block = np.zeros((layout.units, classes.size, covariates.shape[1]))
        block[np.arange(layout.units), classes.codes] = covariates
        columns.append(block.reshape(layout.units, -1))
    wider = Sums(replace(sums.arrangement, rows=None), np.hstack(columns), keep=False)
    owners = np.arange(width) % covariates.shape[1]
    wider.noise = np.append(sums.noise[0], sums.noise[1:][owners])
    return wider, owners, width - columns[-1].shape[1]
