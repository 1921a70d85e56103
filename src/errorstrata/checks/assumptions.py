"""Tests of normality, equal variances and additivity on each stratum's residuals, and what to do if one fails."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from errorstrata import tolerances
from errorstrata.ancova.analysis import StratumAnalysis
from errorstrata.arrays import Codes, Floats, ratio
from errorstrata.checks.screen import Screen, screen_of
from errorstrata.errors import WarningNote
from errorstrata.formula.terms import Term, factors_of, term_name, written_name
from errorstrata.inference.analysis import Analysis
from errorstrata.inference.distributions import chi2_tail, f_tail
from errorstrata.strata.layout import UNITS

# A failure is clear at this level, over all the tests of one kind.
_CLEAR = 0.005
# Below this ratio of the largest variance to the smallest, F tests and comparisons are little affected.
_HARMFUL_RATIO = 4.0
# Above this value of Shapiro and Wilk's W, F tests hold their level however many units show the departure.
_NEARLY_NORMAL = 0.95
_MOST_FOR_SHAPIRO = 5_000
_COLUMNS = ["stratum", "test", "statistic", "df", "den_df", "p"]


class _Test(NamedTuple):
    """An F test."""

    statistic: float
    df: float
    den_df: float
    p: float


def assumption_tests(analysis: Analysis) -> tuple[pd.DataFrame, list[str]]:
    """The table, and a warning for each clear failure."""
    from scipy.stats import shapiro

    rows, notes = [], []
    strata = [stratum for stratum, df in analysis.error_df.items() if df >= 3]
    if analysis.family != "normal":
        # Counts are not meant to be normal or equally variable; only the effects of larger units are.
        strata = [stratum for stratum in strata if stratum != analysis.strata.lowest]
    screens = [screen_of(analysis, s, analysis.error_df[s], analysis.layout, None) for s in strata]
    for screen in screens:
        name, units = analysis.strata.names[screen.stratum], screen.places
        values = screen.residuals[units]
        statistic, p = shapiro(values[:: -(-len(values) // _MOST_FOR_SHAPIRO)] / values.std())
        rows.append((name, "normality", statistic, np.nan, np.nan, p))
        if p * len(screens) < _CLEAR and statistic < _NEARLY_NORMAL:
            notes.append(
                f"The residuals of {name} are clearly not normal (W = {statistic:.2f}). Check the units with large "
                "residuals; then transform the response, or confirm the tests with permutation_test."
            )
        groupings = (_groups(screen, term, units) for term in reversed(analysis.margins.terms))
        if (groups := next((groups for groups in groupings if groups is not None), None)) is not None:
            rows.append((name, "equal variances", *_brown_forsythe(values, groups)))
        if screen.stratum == analysis.strata.lowest and (test := _additivity(screen)):
            rows.append((name, "additivity", *test))
            if test.p < _CLEAR:
                notes.append(
                    f"The effects do not add up: the residuals of {name} follow the square of the fitted values. "
                    "Try a transformation, such as log or sqrt, or add the interaction that is missing."
                )
    return pd.DataFrame(rows, columns=_COLUMNS), [*unequal_variances(screens), *map(WarningNote, notes)]


def _groups(screen: Screen, term: Term, units: Codes) -> Codes | None:
    """The term's class at each unit; None unless it is constant on them and its classes typically hold three."""
    layout = screen.layout
    if not layout.nests(layout.mask(term), screen.mask) or not 1 < layout.size(layout.mask(term)) <= len(units) / 3:
        return None
    return layout.partition(layout.mask(term)).at(units)


def _brown_forsythe(values: Floats, groups: Codes) -> _Test:
    """The one-way analysis of distances from each group's median. Groups of fewer than three tell nothing."""
    used = np.bincount(groups)[groups] >= 3
    values, groups = values[used], np.unique(groups[used], return_inverse=True)[1]
    counts = np.bincount(groups)
    ordered, starts = values[np.lexsort((values, groups))], np.cumsum(counts) - counts
    distances = np.abs(values - (ordered[starts + (counts - 1) // 2] + ordered[starts + counts // 2])[groups] / 2)
    means = np.bincount(groups, distances) / counts
    df, den_df = len(counts) - 1, len(values) - len(counts)
    between, within = counts @ (means - distances.mean()) ** 2, ((distances - means[groups]) ** 2).sum()
    statistic = float(ratio(between * den_df, within * df))
    return _Test(statistic, df, den_df, float(f_tail(statistic, df, den_df)))


def _bartlett(variances: Floats, df: Floats) -> float:
    statistic = df.sum() * np.log(df @ variances / df.sum()) - df @ np.log(variances)
    return float(chi2_tail(statistic / (1 + ((1 / df).sum() - 1 / df.sum()) / (3 * len(df) - 3)), len(df) - 1))


def unequal_variances(screens: Sequence[Screen]) -> Iterator[str]:
    """Looks at each treatment factor, fixed or random, and at the last term, in each stratum."""
    for screen in screens:
        terms, units = screen.analysis.margins.terms, screen.places
        factors = factors_of([*terms, *screen.analysis.model.structure.random])
        candidates = dict.fromkeys([*((name,) for name in factors), *terms[-1:]])
        values = screen.residuals[units]
        squares = values**2
        for term in candidates:
            if (groups := _groups(screen, term, units)) is None:
                continue
            counts = np.bincount(groups)
            df = np.asarray(counts[counts >= 3] * (screen.df / len(units)), float)
            variances = np.bincount(groups, squares)[counts >= 3] / df
            if (largest := variances.max()) <= _HARMFUL_RATIO * variances.min():
                continue
            variances = np.maximum(variances, tolerances.ROUNDING * largest)
            # Bartlett's test is misled by long tails, and Brown and Forsythe's by small groups, so both must agree.
            level = _CLEAR / len(candidates) / len(screens)
            if _bartlett(variances, df) < level and _brown_forsythe(values, groups).p < 4 * _CLEAR:
                spread = np.sqrt(variances.max() / variances.min())
                unit = () if screen.mask == UNITS else screen.analysis.strata.terms[screen.stratum]
                parts = [f"diag({written_name(name)})" for name in term]
                structure = term_name([*parts, *(written_name(name) for name in unit if name not in term)])
                remedy = f"use reml with variance={structure!r}"
                if written := screen.analysis.origin.call.get("variance"):
                    remedy = f"use variance={f'{written} + {structure}'!r}, with one term at most for each stratum"
                yield WarningNote(
                    f"The variance in {screen.analysis.strata.names[screen.stratum]} clearly differs between "
                    f"the levels of {term_name(term)} (the largest s.d. is {spread:.2g} times the least), so "
                    f"tests and standard errors can mislead. Transform the response, or {remedy}."
                )
                return


def _additivity(screen: Screen) -> _Test | None:
    """Tukey's (1949) one df. It needs residuals that are a projection, so a mixed model has none."""
    analysis, response = screen.analysis, screen.response
    if not isinstance(analysis, StratumAnalysis):
        return None
    fitted = np.nan_to_num((response - screen.residuals - np.nanmean(response)) / np.nanstd(response))
    spread = float(analysis.error_sums(screen.stratum, fitted[:, None] ** 2)[0])
    if spread <= tolerances.NEGLIGIBLE * (fitted**4).sum():
        return None
    ss = (screen.residuals @ fitted**2) ** 2 / spread
    statistic = float(ratio(ss * (screen.df - 1), screen.residuals @ screen.residuals - ss))
    return _Test(statistic, 1, screen.df - 1, float(f_tail(statistic, 1, screen.df - 1)))
