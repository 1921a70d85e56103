"""Tests of normality, equal variances and additivity on each stratum's residuals, and what to do if one fails."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from errorstrata import tolerances
from errorstrata.ancova.analysis import StratumAnalysis
from errorstrata.arrays import Codes, Floats, ratio
from errorstrata.checks.screen import Screen, informative_places, informative_residuals, screen_of
from errorstrata.formula.remedies import with_response
from errorstrata.formula.terms import Term, factors_of, term_name
from errorstrata.inference.analysis import Analysis
from errorstrata.inference.distributions import chi2_tail, f_tail
from errorstrata.inference.estimates import USUAL_LEVEL
from errorstrata.notes import Note, WarningNote

# A failure is clear at this level, over all the tests of one kind.
_CLEAR = 0.005
# Below this ratio of the largest variance to the smallest, F tests and comparisons are little affected.
_HARMFUL_RATIO = 4.0
# With no more replicates than this, Bartlett's test alone decides, at this share of its usual level.
_FEW_REPLICATES, _OVERWHELMING = 5, 0.002
# Above this value of Shapiro and Wilk's W, F tests hold their level however many units show the departure.
_NEARLY_NORMAL = 0.95
_MOST_FOR_SHAPIRO = 5_000
_COLUMNS = ["stratum", "test", "statistic", "df", "den_df", "p"]
_TRANSFORMATIONS = {"log": "logarithm", "sqrt": "square root"}


class _Test(NamedTuple):
    """An F or chi-square test."""

    statistic: float
    df: float
    den_df: float
    p: float


class _Spread(NamedTuple):
    """Some units, the class of each, and the variances of the classes that hold three or more."""

    units: Codes
    groups: Codes
    variances: Floats
    df: Floats


def assumption_tests(analysis: Analysis) -> tuple[pd.DataFrame, list[Note]]:
    """The table, and a warning for each clear failure."""
    from scipy.stats import shapiro

    rows, notes = [], []
    strata = [stratum for stratum, df in analysis.error_df.items() if df >= 3]
    if analysis.family != "normal":
        # Counts are not meant to be normal or equally variable; only the effects of larger units are.
        strata = [stratum for stratum in strata if stratum != analysis.strata.lowest]
    screens = [screen_of(analysis, s, analysis.error_df[s], analysis.layout, None) for s in strata]
    for screen in screens:
        name, units = analysis.strata.names[screen.stratum], informative_places(screen)
        values = np.sort(informative_residuals(screen))
        if len(units) < 3 or not values.std():
            continue
        statistic, p = shapiro(values[:: -(-len(values) // _MOST_FOR_SHAPIRO)] / values.std())
        rows.append((name, "normality", statistic, np.nan, np.nan, p))
        if p * len(screens) < _CLEAR and statistic < _NEARLY_NORMAL:
            notes.append(
                WarningNote(
                    "not-normal",
                    f"The residuals of {name} are clearly not normal (W = {statistic:.2f}). Check the units with "
                    "large residuals; then transform the response, or confirm the tests by a randomization test.",
                    advice="permutation_test gives one.",
                )
            )
        groupings = (_groups(screen, term, units) for term in reversed(analysis.margins.terms))
        if (groups := next((groups for groups in groupings if groups is not None), None)) is not None:
            equal = _equal_variances(screen, units, groups)
            if equal.p < USUAL_LEVEL:
                # Where the model has unequal variances, its residuals may differ through their leverage alone.
                equal = _equal_variances(_evened(screen), units, groups)
            rows.append((name, "equal variances", *equal))
        if screen.stratum == analysis.strata.lowest and (test := _additivity(screen)):
            rows.append((name, "additivity", *test))
            if test.p < _CLEAR:
                notes.append(
                    WarningNote(
                        "not-additive",
                        f"The effects do not add up: the residuals of {name} follow the square of the fitted values. "
                        "Try a transformation, such as the logarithm or the square root, or add the interaction that "
                        "is missing.",
                    )
                )
    lowest = analysis.strata.names[analysis.strata.lowest]
    rows += [(lowest, name, statistic, df, np.nan, p) for name, statistic, df, p in analysis.family_tests]
    return pd.DataFrame(rows, columns=_COLUMNS), [*unequal_variances(screens), *notes]


def _groups(screen: Screen, term: Term, units: Codes) -> Codes | None:
    """The term's class at each unit; None unless it is constant on them and its classes typically hold three."""
    layout = screen.layout
    mask = layout.mask(term)
    if not layout.nests(mask, screen.mask) or layout.size(mask) > len(screen.places) / 1.2:
        return None
    groups = layout.partition(mask).at(units)
    counts = np.bincount(groups)
    return groups if np.count_nonzero(counts >= 3) > 1 and np.count_nonzero(counts) <= len(units) / 3 else None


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


def _equal_variances(screen: Screen, units: Codes, groups: Codes) -> _Test:
    """Brown and Forsythe's test, or Bartlett's where groups hold three units.

    The median of three is one of them, so a third of the distances are zero, and F can never be large.
    """
    counts = np.bincount(groups)
    if np.median(counts[counts >= 3]) >= 4:
        return _brown_forsythe(screen.residuals[units], groups)
    return _bartlett(*_spread(screen, units, groups)[2:])


def _bartlett(variances: Floats, df: Floats) -> _Test:
    """The statistic is a chi-square, so it has no denominator df."""
    statistic = df.sum() * np.log(df @ variances / df.sum()) - df @ np.log(variances)
    statistic /= 1 + ((1 / df).sum() - 1 / df.sum()) / (3 * len(df) - 3)
    return _Test(statistic, len(df) - 1, np.nan, float(chi2_tail(statistic, len(df) - 1)))


def _spread(screen: Screen, units: Codes, groups: Codes) -> _Spread:
    counts = np.bincount(groups)
    judged = counts >= 3
    df = np.asarray(counts[judged] * min(screen.df / len(units), 1), float)
    variances = np.bincount(groups, screen.residuals.take(units) ** 2)[judged] / df
    return _Spread(units, groups, np.maximum(variances, tolerances.ROUNDING * variances.max()), df)


def unequal_variances(screens: Sequence[Screen]) -> Iterator[Note]:
    """Looks at each treatment factor, fixed or random, and at the last term, in each stratum."""
    for screen in screens:
        analysis, terms = screen.analysis, screen.analysis.margins.terms
        factors = factors_of([*terms, *analysis.model.structure.random])
        candidates = _unmodelled(screen, list(dict.fromkeys([*((name,) for name in factors), *terms[-1:]])))
        level = _CLEAR / max(len(candidates), 1) / len(screens)
        for term in candidates:
            # A look at all the residuals, as they are, is cheaper and nearly always ends the matter.
            if _harmful_spread(screen, term, screen.places, level):
                evened = _evened(screen)
                spread = _harmful_spread(evened, term, informative_places(screen), level)
                if spread and _is_confirmed(evened, spread, level):
                    yield _variance_advice(screen, term, spread, level)
                    return


def _evened(screen: Screen) -> Screen:
    return screen._replace(residuals=screen.analysis.evened_errors_at(screen.stratum, screen.units))


def _unmodelled(screen: Screen, terms: Sequence[Term]) -> list[Term]:
    """The terms whose classes the model takes to have equal variances."""
    layout = screen.layout
    modelled = [layout.bits[name] for name in screen.analysis.factors_with_variances(screen.stratum)]
    return [term for term in terms if not any(layout.nests(bit, layout.mask(term)) for bit in modelled)]


def _harmful_spread(screen: Screen, term: Term, units: Codes, level: float) -> _Spread | None:
    """None unless the variances of the term's classes differ enough to matter, and by Bartlett's test."""
    if (groups := _groups(screen, term, units)) is None:
        return None
    spread = _spread(screen, units, groups)
    is_harmful = spread.variances.max() > _HARMFUL_RATIO * spread.variances.min()
    return spread if is_harmful and _bartlett(spread.variances, spread.df).p < level else None


def _is_confirmed(screen: Screen, spread: _Spread, level: float) -> bool:
    units, groups, variances, df = spread
    # Bartlett's test is misled by long tails, so Brown and Forsythe's must agree.
    if _brown_forsythe(screen.residuals[units], groups).p < 4 * _CLEAR:
        return True
    # With few replicates it sees nothing, so Bartlett's must be overwhelming. Rounding makes ties, and hides a
    # variance below that of one step.
    steps = np.diff(np.unique(screen.response[units][np.isfinite(screen.response[units])]))
    if len(units) > _FEW_REPLICATES * len(variances) or not len(steps):
        return False
    return _bartlett(np.maximum(variances, steps.min() ** 2 / 2), df).p < level * _OVERWHELMING


def _variance_advice(screen: Screen, term: Term, spread: _Spread, level: float) -> Note:
    analysis, times = screen.analysis, np.sqrt(spread.variances.max() / spread.variances.min())
    model, functions = analysis.with_variances(screen.stratum, term), list(_stabilizing(screen, spread, level))
    advice = f"Use {'reml with ' if 'method' in model else ''}variance={model['variance']!r}"
    remedy = "A mixed model (REML) can give each level its own variance"
    if functions:
        remedy += f", or the response can be transformed to its {_TRANSFORMATIONS[functions[0]]}"
        advice += f", or write the response as {functions[0]}({analysis.model.response.name})"
    size = f"is {float(f'{times:.2g}'):g} times the least" if times < 1 / tolerances.COARSE else "is beside one of zero"
    return WarningNote(
        "unequal-variances",
        f"The variance in {analysis.strata.names[screen.stratum]} clearly differs between the levels of "
        f"{term_name(term)} (the largest s.d. {size}), so tests and standard errors can mislead. {remedy}.",
        model,
        *(with_response(f"{function}({{}})") for function in functions),
        advice=f"{advice}.",
    )


def _stabilizing(screen: Screen, spread: _Spread, level: float) -> Iterator[str]:
    """The transformations that would even the variances: one multiplies each by the square of its own slope."""
    analysis, counts = screen.analysis, np.bincount(spread.groups)
    if analysis.origin.scale.is_curved or np.nanmin(analysis.response) <= 0:
        return
    means = ratio(np.bincount(spread.groups, np.nan_to_num(screen.response[spread.units])), counts)[counts >= 3]
    for function, power in (("log", 2), ("sqrt", 1)) if means.min() > 0 else ():
        variances = spread.variances / means**power
        if variances.max() <= _HARMFUL_RATIO * variances.min() or _bartlett(variances, spread.df).p > 10 * level:
            yield function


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
