"""The data to draw behind a table of means: one point for each unit that was given a treatment.

The subplots of a whole plot are not replicates of its treatment, and drawn singly they would suggest more evidence
than there is. So a point is the mean of the largest unit that lies within one cell of the table.
"""

from typing import NamedTuple

import numpy as np

from errorstrata.arrays import Codes, Floats
from errorstrata.inference.means import Means


class Points(NamedTuple):
    """Each point's row in the table of means, and its value.

    `averaged` names the stratum whose units' means they are, and is empty if they are single observations.
    """

    rows: Codes
    values: Floats
    averaged: str = ""


def points_of(means: Means, is_carried_back: bool) -> Points:
    """On the scale of the data if `is_carried_back`. No point is adjusted for blocks or covariates."""
    analysis = means.analysis
    values, back = analysis.as_observed, analysis.origin.scale.back
    # A count of zero has no logarithm, so counts are averaged as they were measured.
    if analysis.family != "normal":
        values = back(values)
    seen = np.flatnonzero(~np.isnan(values))
    points = _of_largest_units(means, seen, values[seen])
    if analysis.family == "normal":
        return points._replace(values=back(points.values)) if is_carried_back else points
    if is_carried_back:
        return points
    # On the link scale a point at zero has no place, and is NaN.
    return points._replace(values=np.array([analysis.origin.scale.forward(value) for value in points.values]))


def _of_largest_units(means: Means, seen: Codes, values: Floats) -> Points:
    strata, rows = means.analysis.strata, means.margin.rows[seen]
    cells, points = len(np.unique(rows)), Points(rows, values)
    for stratum, name in enumerate(strata.names):
        _, firsts, units = np.unique(strata.partition(stratum).codes[seen], return_index=True, return_inverse=True)
        lies_within_cells = (rows[firsts][units] == rows).all()
        if lies_within_cells and cells < len(firsts) < len(points.rows):
            points = Points(rows[firsts], np.bincount(units, values) / np.bincount(units), name)
    return points
