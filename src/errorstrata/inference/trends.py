"""Fitted polynomials in a numeric factor, slopes on a covariate, and simple effects: each at the levels of others."""

from dataclasses import replace

import numpy as np
import pandas as pd

from errorstrata import limits, tolerances
from errorstrata.data.names import free_name
from errorstrata.errors import InputError, suggestion
from errorstrata.formula.model import Texts
from errorstrata.formula.regressors import regressor_of
from errorstrata.formula.terms import Term, factors_of, term_name
from errorstrata.formula.tokens import Names
from errorstrata.inference.analysis import Analysis
from errorstrata.inference.distributions import t_quantile, t_tails
from errorstrata.inference.estimates import Estimates, unknown_form
from errorstrata.inference.joint import JointTest, joint_test, withheld
from errorstrata.inference.means import Means, means_of, treatment_factors, warn_of_gaps
from errorstrata.inference.parts import estimable_means, require_in_model, warn_of_a_poor_curve, whitened
from errorstrata.inference.split import require_degree
from errorstrata.inference.surface import Surface, to_raw_powers
from errorstrata.inference.variances import Doubts
from errorstrata.notes import warn


def trends_table(analysis: Analysis, x: str, by: Texts, degree: int, alpha: float) -> pd.DataFrame:
    variables = analysis.model.structure.variables
    if isinstance(x, str) and (named := Names(variables).matches(x)):
        if isinstance(degree, bool) or degree not in range(1, limits.DEGREE + 1):
            raise InputError(f"degree must be a whole number from 1 to {limits.DEGREE}, not {degree!r}.")
        surface = Surface(analysis, named[:1], by)
        means, estimates, powers = surface.means, surface.polynomials(degree), list(range(degree + 1))
        rows, outer = np.array(surface.families), means.margin.factors
        if named[0] in analysis.covariates and degree == 1:
            estimates, powers = estimates.combined(np.eye(2 * len(rows))[1::2]), [1]
        _warn_of_shared_slopes(analysis, named[0], outer)
    elif isinstance(x, str) and x in analysis.covariates:
        if degree != 1:
            raise InputError(f"A covariate has slopes only. For a curve, add I({x}**2) to the covariates.")
        means = slopes_of(analysis, analysis.covariates.index(x), treatment_factors(analysis, by, "by"))
        rows, powers, estimates = np.arange(len(means.margin.codes)), [1], means.estimates
        outer = means.margin.factors
    else:
        if not isinstance(x, str) or not Names(analysis.margins.factors).matches(x):
            choices = [*analysis.margins.factors, *variables, *analysis.covariates]
            raise InputError(f"{x!r} is neither a fixed treatment nor a covariate. {suggestion(str(x), choices)}")
        means = means_of(analysis, x, by)
        rows, powers = np.array([family[0] for family in means.families]), list(range(degree_of(means, degree) + 1))
        estimates, outer = fitted_polynomials(means, degree), means.outer
    found = estimates.singly()
    warn_of_gaps(found.value, f"coefficients of {x}")
    estimates.errors.warn_of(estimates.doubts_of_means(found, np.tile(powers, len(rows)) == 0), f"coefficients of {x}")
    half_width = t_quantile(alpha, found.df) * found.se
    levels = means.levels(outer, np.repeat(rows, len(powers)))
    columns = {free_name(name, ["power", "estimate"]): values for name, values in levels.items()}
    columns |= {"power": np.tile(powers, len(rows)), "estimate": found.value, "se": found.se, "df": found.df}
    p = t_tails(found.t, found.df)
    columns |= {"t": found.t, "p": np.where(found.shrunk & (p >= alpha), np.nan, p)}
    return pd.DataFrame({**columns, "lower": found.value - half_width, "upper": found.value + half_width})


def _warn_of_shared_slopes(analysis: Analysis, variable: str, by: Term) -> None:
    crossed = factors_of(term.factors for term in analysis.effects.terms if variable in term.variables)
    layout = analysis.layout
    for name in (name for name in by if not layout.nests(layout.bits[name], layout.mask(crossed))):
        warn(
            "outside-the-model",
            f"The model has no term {name}.{variable}, so its slopes on {variable} are the same at every level of "
            f"{name}, whatever the data. To let them differ, add that term to the formula.",
        )


def is_crossed(analysis: Analysis, covariate: int) -> bool:
    """Whether the model gives a covariate separate slopes."""
    return regressor_of(analysis.model.covariates[covariate]).powers in analysis.model.structure.crossed_covariates


def slopes_of(analysis: Analysis, covariate: int, factors: Term) -> Means:
    """A covariate's slope at each level of some factors, in the shape of a table of means."""
    if is_crossed(analysis, covariate):
        name = analysis.covariates[covariate]
        raise InputError(
            f"The model already has separate slopes on {name}. See them in coefficients; to test others, add their "
            "term to the formula."
        )
    margin = analysis.margins.margin(factors)
    if len(margin.codes) > limits.SLOPES or len(margin.codes) * analysis.layout.units > limits.DENSE_VALUES:
        raise InputError(f"{len(margin.codes):,} separate slopes are too many. Name a term with fewer levels.")
    return Means(analysis, margin, analysis.separate_slopes(covariate, margin))


def degree_of(means: Means, degree: int) -> int:
    require_degree(means.analysis.layout.factors[means.inner[0]], degree)
    return degree


def fitted_polynomials(means: Means, degree: int) -> Estimates:
    """The coefficients, from power 0 up, of a generalized least-squares fit to each family's means."""
    scores = means.analysis.layout.factors[means.inner[0]].scores()
    assert scores is not None
    warn_of_a_poor_curve(means, means.inner[0], degree)
    centre, spread, count = scores.mean(), scores.std(), len(means.margin.codes)
    powers = np.arange(degree + 1)
    # Fit in a standardized x, whose powers keep their digits, and then expand (x - centre)^k.
    to_raw = to_raw_powers(centre, spread, degree)
    weights, lacking, estimable = [], [], estimable_means(means)
    for family in means.families:
        known = family[estimable[family]]
        lacking += [len(known) <= degree] * len(powers)
        weights.append(np.zeros((len(powers), count)))
        if len(known) > degree:
            picked = np.zeros((len(known), count))
            picked[np.arange(len(known)), known] = 1
            # The curve's shape comes from the contrasts alone, so it needs no variance of the blocks.
            contrasts = whitened(means, picked[1:] - picked[0])
            basis = ((scores[means.margin.codes[:, -1]] - centre) / spread)[:, None] ** powers[1:]
            shape = np.linalg.pinv(contrasts @ basis) @ contrasts
            level = np.bincount(means.margin.rows, minlength=count)[known] + tolerances.NEGLIGIBLE
            if means.analysis.family != "normal" and (means.singly.se[known] > 0).all():
                level = means.singly.se[known] ** -2
            level = level @ picked / level.sum()
            weights[-1] = to_raw @ np.vstack([level - level @ basis @ shape, shape])
    estimates = means.estimates.combined(np.vstack(weights))
    return replace(estimates, unknown=unknown_form(np.empty((len(lacking), 0)), np.flatnonzero(lacking)))


def simple_effects_table(means: Means) -> pd.DataFrame:
    """The F test of a term within each family. For several factors it is that of their interaction."""
    from scipy.linalg import null_space

    require_in_model(means.analysis, means.inner)
    count, tests, p = len(means.margin.codes), [], []
    estimable = estimable_means(means)
    if count**2 > 2 * limits.PAIRS:
        raise InputError(f"{count:,} means are too many for simple effects. Name terms with fewer levels.")
    for family in means.families:
        known = family[estimable[family]]
        codes = means.margin.codes[known, means.by :]
        others = (np.delete(codes, place, axis=1) for place in range(codes.shape[1]))
        marginal = np.vstack([(rest[:, None] == rest).all(axis=2) for rest in others])
        within = null_space(marginal.astype(float)).T if len(known) else np.empty((0, 0))
        contrasts = np.zeros((len(within), count))
        contrasts[:, known] = within
        estimates = means.estimates.combined(contrasts)
        tests.append(joint_test(estimates) if len(within) else JointTest(0, np.nan, np.nan))
        p.append(withheld(tests[-1], estimates) if len(within) else np.nan)
    what = f"simple effects of {term_name(means.inner)}"
    warn_of_gaps([test.statistic for test in tests], what)
    means.estimates.errors.warn_of(Doubts.joined([test.doubts for test in tests]), what)
    table = pd.DataFrame([(test.df, test.den_df, test.statistic) for test in tests], columns=["df", "den_df", "F"])
    table["p"] = p
    levels = means.levels(means.outer, np.array([family[0] for family in means.families]))
    return pd.DataFrame({**{free_name(name, table.columns): values for name, values in levels.items()}, **table})
