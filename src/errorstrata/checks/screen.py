"""The residuals that the checks of a fit look at."""

from typing import NamedTuple

import numpy as np

from errorstrata.arrays import Codes, Flags, Floats, components
from errorstrata.inference.analysis import Analysis
from errorstrata.strata.layout import UNITS, Layout


class Screen(NamedTuple):
    """A stratum's `residuals`, with their `df`, on all of an analysis's units or on a sample of them.

    `layout` has the factors of those units, and `mask` those of the stratum. `places` has one unit for each of the
    stratum's own, less the missing plots. `units` is the sample, or None for all.
    """

    analysis: Analysis
    stratum: int
    layout: Layout
    mask: int
    df: float
    residuals: Floats
    response: Floats
    places: Codes
    units: Codes | None


def screen_of(analysis: Analysis, stratum: int, df: float, layout: Layout, units: Codes | None) -> Screen:
    """`layout` is that of the `units`, which are None for all."""
    strata, response = analysis.strata, analysis.response if units is None else analysis.response_at(units)
    # A grouping that no factors describe counts as the mean.
    mask = UNITS if stratum == strata.lowest else layout.mask(strata.terms[stratum])
    places = np.flatnonzero(~np.isnan(response)) if mask == UNITS else layout.partition(mask).members
    df *= layout.units / analysis.layout.units
    return Screen(analysis, stratum, layout, mask, df, analysis.errors_at(stratum, units), response, places, units)


def informative_places(screen: Screen) -> Codes:
    """The places whose residuals tell of the errors' distribution.

    A unit that is alone in a class of some term is fitted exactly, or nearly. Two that make up a class have one
    residual with opposite signs, so only the first, in the order of the factors' labels, is kept.
    """
    layout, places, (alone, sets) = screen.layout, screen.places, _mirrored_sets(screen)
    order = np.arange(len(places))
    if len(np.unique(sets)) < len(sets):
        # The factors' precedence comes from their sizes and the data, so that the order of the terms cannot matter.
        response = np.nan_to_num(screen.response[places] - np.nanmean(screen.response[places]))
        own = (factor for name, factor in layout.factors.items() if layout.nests(layout.bits[name], screen.mask))
        factors = sorted(own, key=lambda f: (len(f.levels), (np.bincount(f.at(places), response) ** 2).sum()))
        order = np.lexsort([order, *(factor.label_ranks()[factor.at(places)] for factor in factors)])
    order = order[~alone[order]]
    return np.asarray(places[np.sort(order[np.unique(sets[order], return_index=True)[1]])])


def informative_residuals(screen: Screen) -> Floats:
    """The residuals of those places. No label says which of two replicates comes first, so their signs alternate."""
    layout, places = screen.layout, informative_places(screen)
    values = screen.residuals[places]
    if screen.mask == UNITS:
        cells = layout.partition(layout.mask(layout.factors))
        are_twins = np.bincount(cells.at(screen.places), minlength=cells.size)[cells.at(places)] == 2
        values[are_twins] = np.sort(np.abs(values[are_twins])) * (-1) ** np.arange(are_twins.sum())
    return np.asarray(values)


def _mirrored_sets(screen: Screen) -> tuple[Flags, Codes]:
    """For each place: whether it is alone in a class, and a number that it shares with those that mirror it."""
    layout, places, structure = screen.layout, screen.places, screen.analysis.model.structure
    size = layout.size(screen.mask)
    alone, sets = np.zeros(len(places), bool), np.arange(len(places))
    for mask in dict.fromkeys(map(layout.mask, structure.treatments + structure.groupings)):
        if not layout.nests(mask, screen.mask) or layout.size(mask) == size:
            continue
        if len(places) == size > 2 * layout.size(mask) and layout.is_uniform(mask):
            continue
        classes = layout.partition(mask).at(places)
        counts = np.bincount(classes)[classes]
        alone |= counts == 1
        if (paired := counts == 2).any():
            linked = components(sets[paired], classes[paired], (len(places), layout.size(mask)))[0]
            sets = np.unique(linked[sets], return_inverse=True)[1]
    return alone, sets
