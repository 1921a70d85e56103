"""Warnings that every fit gets from its own residuals. Each is a standard test of something that the model assumes."""

from itertools import islice

import numpy as np

from errorstrata.arrays import Codes
from errorstrata.checks.assumptions import unequal_variances
from errorstrata.checks.counts import count_notes
from errorstrata.checks.missing_stratum import missing_stratum
from errorstrata.checks.screen import Screen, screen_of
from errorstrata.checks.slopes import unequal_slopes
from errorstrata.checks.sphericity import lack_of_sphericity
from errorstrata.checks.stacked import stacked_traits
from errorstrata.data.table import Table
from errorstrata.inference.analysis import Analysis
from errorstrata.notes import Note
from errorstrata.strata.layout import UNITS

# A trial with more than twice as many units is screened on about so many.
_SCREENED_UNITS = 2_500
# Only the lowest strata are screened in a design that has many.
_SCREENED_STRATA = 4


def residual_notes(analysis: Analysis, table: Table | None) -> list[Note]:
    """Each fault here distorts the checks that come after it, so only the first is told. `table` is the data."""
    screens = [screen for screen in _screens(analysis) if screen.residuals.any()]
    if not screens:
        return []
    is_normal = analysis.family == "normal"
    independent = [screen for screen in screens if screen.mask != UNITS or not analysis.correlated_factors]
    notes = list(stacked_traits(screens[0], table)) if table is not None else []
    notes = notes or (list(missing_stratum(independent)) if independent else [])
    notes = notes or (list(count_notes(screens[0])) if is_normal else [])
    notes = notes or list(unequal_slopes(screens))
    return notes or (_covariance_notes(screens, independent) if is_normal else [])


def _covariance_notes(screens: list[Screen], independent: list[Screen]) -> list[Note]:
    """Unequal variances also spoil sphericity, and have the simpler remedy, so they come first if they explain it."""
    plain = (screen for screen in independent if not screen.analysis.factors_with_variances(screen.stratum))
    departure = next(filter(None, map(lack_of_sphericity, plain)), None)
    if departure and departure.is_correlation:
        return [departure.note]
    return list(unequal_variances(screens)) or ([departure.note] if departure else [])


def _screens(analysis: Analysis) -> list[Screen]:
    df, layout = analysis.error_df, analysis.layout
    structure = analysis.model.structure
    factors = [layout.bits[name] for name in structure.treatment_factors]
    masks = analysis.strata.masks
    treated = (
        s
        for s in sorted(df, reverse=True)
        if df[s] >= 3
        and (
            any(layout.nests(bit, masks[s]) for bit in factors) or (structure.variables and s == analysis.strata.lowest)
        )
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
