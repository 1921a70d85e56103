"""Treatments whose units are all at one end, such as all zeros."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Codes
from errorstrata.mixed.families.family import Counts
from errorstrata.mixed.model.mixed_model import MixedModel


class Extremes(NamedTuple):
    """The treatments whose units are all zeros or all successes: their names, and a number for each such unit."""

    names: list[str]
    classes: Codes


def without_extremes(model: MixedModel, counts: Counts) -> tuple[Counts, Extremes]:
    """Such a treatment's effect is infinite. Half a count among its units makes it finite, as in Firth (1993)."""
    layout, terms = model.layout, model.treatments.margins.terms
    values, sizes = counts.values.copy(), counts.sizes.copy()
    names: list[str] = []
    marked = np.full(layout.units, -1)
    for term in (terms[place] for place in model.treatments.span.finest if place < len(terms)):
        classes = layout.partition(layout.mask(term))
        found, total = classes.totals(np.column_stack([counts.values, counts.sizes])).T
        extreme = (found == 0) | ((found == total) & counts.family.is_bounded)
        shares = np.where(extreme[classes.codes], counts.sizes / total[classes.codes], 0)
        if not extreme.all():
            # In a small sample half a count would be a higher rate than another treatment really has.
            rates = (found / total)[~extreme]
            rarest = np.where(found == 0, rates.min(), 1 - rates.max())
            shares *= np.clip(rarest * total, tolerances.COARSE, 1)[classes.codes]
        values += shares / 2
        sizes += shares if counts.family.is_bounded else 0
        marked = np.where(shares > 0, len(names) + np.cumsum(extreme)[classes.codes] - 1, marked)
        names += [layout.describe(unit, term) for unit in classes.members[extreme]]
    return replace(counts, values=values, sizes=sizes), Extremes(names, marked)
