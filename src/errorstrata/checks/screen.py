"""The residuals that the checks of a fit look at."""

from typing import NamedTuple

import numpy as np

from errorstrata.arrays import Codes, Floats
from errorstrata.inference.analysis import Analysis
from errorstrata.strata.layout import UNITS, Layout


class Screen(NamedTuple):
    """A stratum's `residuals`, with their `df`, on all of an analysis's units or on a sample of them.

    `layout` has the factors of those units, and `mask` those of the stratum. `places` has one unit for each of the
    stratum's own, less the missing plots.
    """

    analysis: Analysis
    stratum: int
    layout: Layout
    mask: int
    df: float
    residuals: Floats
    response: Floats
    places: Codes


def screen_of(analysis: Analysis, stratum: int, df: float, layout: Layout, units: Codes | None) -> Screen:
    """`layout` is that of the `units`, which are None for all."""
    strata, response = analysis.strata, analysis.response if units is None else analysis.response_at(units)
    # A grouping that no factors describe counts as the mean.
    mask = UNITS if stratum == strata.lowest else layout.mask(strata.terms[stratum])
    places = np.flatnonzero(~np.isnan(response)) if mask == UNITS else layout.partition(mask).members
    df *= layout.units / analysis.layout.units
    return Screen(analysis, stratum, layout, mask, df, analysis.errors_at(stratum, units), response, places)
