"""Warnings that every fit gets from its own residuals: a missing stratum, unequal variances, counts."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Codes, ratio
from errorstrata.checks.assumptions import unequal_variances
from errorstrata.checks.missing_stratum import missing_stratum
from errorstrata.checks.screen import Screen, screen_of
from errorstrata.errors import WarningNote
from errorstrata.formula.terms import factors_of
from errorstrata.inference.analysis import Analysis
from errorstrata.strata.layout import UNITS

# A trial with more than twice as many units is screened on about so many.
_SCREENED_UNITS = 2_500
# Only the lowest strata are screened in a design that has many.
_SCREENED_STRATA = 4
# Counts are small if a tenth of them are no larger than this.
_SMALL_COUNT = 10


def residual_notes(analysis: Analysis) -> list[str]:
    screens = _screens(analysis)
    # A missing stratum distorts the other checks, so it is told alone.
    notes = _missing_stratum(screens)
    if notes or not screens or analysis.family != "normal":
        return notes
    return list(count_notes(screens[0])) or list(unequal_variances(screens))


def _missing_stratum(screens: list[Screen]) -> list[str]:
    independent = [screen for screen in screens if screen.mask != UNITS or not screen.analysis.correlated_factors]
    return list(missing_stratum(independent)) if independent else []


def _screens(analysis: Analysis) -> list[Screen]:
    df, layout = analysis.error_df, analysis.layout
    structure = analysis.model.structure
    factors = [layout.bits[name] for name in factors_of(structure.treatments + structure.random)]
    masks = analysis.strata.masks
    treated = (
        s for s in sorted(df, reverse=True) if df[s] >= 3 and any(layout.nests(bit, masks[s]) for bit in factors)
    )
    strata = list(islice(treated, _SCREENED_STRATA))
    if not strata:
        return []
    units = _sample(analysis)
    if units is not None:
        layout = layout.take(units)
    return [screen_of(analysis, stratum, df[stratum], layout, units) for stratum in strata]


def _sample(analysis: Analysis) -> Codes | None:
    """Whole blocks, so that the structure within them is kept; None for all the units."""
    layout, blocks = analysis.layout, analysis.model.structure.groupings
    if layout.units <= 2 * _SCREENED_UNITS:
        return None
    if not blocks:
        return np.random.default_rng(0).choice(layout.units, _SCREENED_UNITS, replace=False)
    factor = max((layout.factors[name] for name in blocks[0]), key=lambda factor: len(factor.levels))
    kept = max(2, len(factor.levels) * _SCREENED_UNITS // layout.units)
    return np.flatnonzero(factor.stored < kept) if kept < len(factor.levels) else None


def count_notes(screen: Screen) -> Iterator[str]:
    """Small counts or proportions whose variance follows their mean."""
    if screen.mask != UNITS or screen.analysis.origin.scale.is_curved:
        return
    values = screen.response[screen.places]
    top = values.max()
    if values.min() < -tolerances.NEGLIGIBLE or np.count_nonzero(values <= _SMALL_COUNT) < len(values) / 10:
        return
    is_whole = np.abs(values - np.rint(values)).max() < tolerances.NEGLIGIBLE
    if not is_whole and top > 1 + tolerances.NEGLIGIBLE and abs(top - 100) > tolerances.NEGLIGIBLE:
        return
    residuals = screen.residuals[screen.places]
    cells = screen.layout.partition(screen.layout.mask(factors_of(screen.analysis.margins.terms))).at(screen.places)
    if cells.max() < len(cells) / 2:
        # Block effects would spread one treatment's errors over the others' residuals.
        residuals = values - ratio(np.bincount(cells, values), np.bincount(cells))[cells]
    fitted = values - residuals
    whole_of = 1 if top <= 1 + tolerances.NEGLIGIBLE else 100
    at_an_end = np.isclose(values, 0) | np.isclose(values, whole_of)
    if (
        top <= whole_of + tolerances.NEGLIGIBLE
        and (np.isclose(top, whole_of) or whole_of == 1)
        and at_an_end.mean() >= 0.05
    ):
        kind, remedy, shape = "proportions", "family='binomial' and total", fitted * (whole_of - fitted)
    elif is_whole:
        kind, remedy, shape = "small counts", "family='poisson'", fitted
    else:
        return
    sizes = np.abs(residuals)
    if shape.std() <= tolerances.OVERLAP or sizes.std() <= tolerances.OVERLAP:
        return
    if np.corrcoef(shape, sizes)[0, 1] > max(0.25, 2.3 / np.sqrt(len(values))):
        yield WarningNote(
            f"{screen.analysis.model.response.name} looks like {kind}, and its variance follows its mean, so one "
            f"standard error does not serve all treatments. Use glmm with {remedy}."
        )
