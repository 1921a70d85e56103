"""Notices a covariate whose slope differs between the levels of a factor.

A score test on the residuals is cheap, and nearly always ends the matter. Only where it raises a doubt is the model
fitted again with separate slopes, for the exact test.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Floats, ratio
from errorstrata.checks.screen import Screen
from errorstrata.errors import InputError
from errorstrata.formula.remedies import with_separate_slopes
from errorstrata.formula.terms import factors_of
from errorstrata.inference.distributions import f_tail
from errorstrata.inference.joint import joint_test
from errorstrata.inference.parts import term_contrasts
from errorstrata.inference.trends import is_crossed, slopes_of
from errorstrata.notes import Note, WarningNote, collecting
from errorstrata.strata.layout import UNITS

# The levels of the exact test, over all factors and covariates, and of the score test that leads to it.
_CLEAR, _WORTH_A_FIT = 0.01, 0.02
_MOST_LEVELS, _AMPLE_DF = 200, 1_000


def unequal_slopes(screens: Sequence[Screen]) -> Iterator[Note]:
    analysis, layout = screens[0].analysis, screens[0].layout
    factors = [
        name for name in factors_of(analysis.margins.terms) if 1 < len(layout.factors[name].levels) <= _MOST_LEVELS
    ]
    level = _CLEAR / max(len(factors) * len(analysis.covariates), 1)
    for place, covariate in enumerate(analysis.covariates):
        if is_crossed(analysis, place):
            continue
        values = analysis.covariate_at(place, screens[0].units)
        for name in factors:
            if not any(_score_test(screen, values, layout.bits[name]) < _doubt(screen, level) for screen in screens):
                continue
            with suppress(InputError), collecting():
                slopes = slopes_of(analysis, place, (name,))
                if joint_test(slopes.estimates.combined(term_contrasts(slopes, as_line=False))).p < level:
                    low, high = np.nanmin(slopes.singly.value), np.nanmax(slopes.singly.value)
                    yield WarningNote(
                        "unequal-slopes",
                        f"The slope on {covariate} clearly differs between the levels of {name} (from {low:.3g} to "
                        f"{high:.3g}), but the analysis fits one slope to them all. The differences between them then "
                        f"depend on {covariate}, and the adjusted means give them only at its mean. A model with a "
                        "slope for each level allows for this.",
                        with_separate_slopes(name, analysis.model.covariates[place]),
                        advice=(
                            f"trends({covariate!r}, by={name!r}) gives each slope, and {name}.{covariate} in the "
                            "formula makes them part of the model."
                        ),
                    )
                    break


def _doubt(screen: Screen, level: float) -> float:
    """The p-value of the score test that is worth a fit.

    In a small trial that test is rough, so it gets some slack. A large one detects differences that change nothing.
    """
    return min(_WORTH_A_FIT, 4 * level) if screen.df < _AMPLE_DF else level / 10


def _score_test(screen: Screen, covariate: Floats, factor: int) -> float:
    """The p-value for adding a slope at each level, as if those columns were orthogonal on the error line."""
    layout, places = screen.layout, screen.places
    if not layout.nests(factor, screen.mask):
        return 1.0
    if screen.mask != UNITS:
        classes = layout.partition(screen.mask)
        covariate = classes.means(covariate[:, None])[classes.codes, 0]
    strata, values, residuals = screen.analysis.strata, covariate[places], screen.residuals[places]
    # The error line lacks whatever is constant on the units above, where those hold the factor constant too.
    holders = [layout.mask(strata.terms[above]) for above in strata.just_above(screen.stratum)]
    centres = layout.partition(next((mask for mask in holders if layout.nests(factor, mask)), factor)).at(places)
    values = values - ratio(np.bincount(centres, values), np.bincount(centres))[centres]
    levels = layout.partition(factor).at(places)
    scores, sizes = np.bincount(levels, values * residuals), np.bincount(levels, values**2)
    varies = sizes > tolerances.ROUNDING * (covariate @ covariate)
    df = np.count_nonzero(varies) - 1
    if not 0 < df < screen.df:
        return 1.0
    explained = (scores[varies] ** 2 / sizes[varies]).sum() * len(places) / screen.df
    left = residuals @ residuals - explained
    return float(f_tail(explained / df / (left / (screen.df - df)), df, screen.df - df)) if left > 0 else 0.0
