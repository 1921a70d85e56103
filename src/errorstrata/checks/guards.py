"""Warnings that every fit gets from its own residuals: a missing stratum, unequal variances, counts."""

from collections.abc import Iterator

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Codes
from errorstrata.checks.assumptions import unequal_variances
from errorstrata.checks.missing_stratum import missing_stratum
from errorstrata.checks.screen import Screen
from errorstrata.errors import WarningNote
from errorstrata.inference.analysis import Analysis
from errorstrata.strata.layout import UNITS

# A larger trial is screened on about so many of its units.
_SCREENED_UNITS = 20_000
# Only the lowest strata are screened in a design that has many.
_SCREENED_STRATA = 4
# Counts are small if a tenth of them are no larger than this.
_SMALL_COUNT = 10


def residual_notes(analysis: Analysis) -> list[str]:
    tested = analysis.error_df
    strata = [stratum for stratum in sorted(tested, reverse=True) if tested[stratum] >= 3][:_SCREENED_STRATA]
    if not strata or not analysis.margins.terms or analysis.has_correlated_errors:
        return []
    units, layout = _sample(analysis), analysis.layout
    if units is not None:
        layout = layout.take(units)
    screens = [Screen(analysis, stratum, layout, units, analysis.errors_at(stratum, units)) for stratum in strata]
    # A missing stratum distorts the other checks, so it is told alone.
    notes = list(missing_stratum(screens))
    if notes or analysis.family != "normal":
        return notes
    return list(count_notes(screens[0])) or list(unequal_variances(screens))


def _sample(analysis: Analysis) -> Codes | None:
    """Whole blocks, so that the structure within them is kept; None for all the units."""
    layout, blocks = analysis.layout, analysis.model.structure.groupings
    if layout.units <= _SCREENED_UNITS:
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
    seen = ~np.isnan(screen.response)
    values, residuals = screen.response[seen], screen.residuals[seen]
    top = values.max()
    if values.min() < -tolerances.NEGLIGIBLE or np.quantile(values, 0.1) > _SMALL_COUNT:
        return
    fitted, is_whole = values - residuals, np.allclose(values, np.rint(values), rtol=0, atol=tolerances.NEGLIGIBLE)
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
