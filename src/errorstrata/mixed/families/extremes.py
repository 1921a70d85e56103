"""Treatments whose effects are infinite: their units are all at one end, or their scores do not overlap the rest."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Codes, Flags, Floats, ratio
from errorstrata.errors import listing
from errorstrata.formula.terms import Term
from errorstrata.mixed.families.family import Counts
from errorstrata.mixed.families.ordinal import observed_shares
from errorstrata.mixed.model.mixed_model import MixedModel
from errorstrata.strata.layout import Layout

# A unit of which half was moved would no longer have a category of its own.
_NEARLY_HALF = 0.49


class Extremes(NamedTuple):
    """`classes` numbers the sets of units that have an infinite effect, and is -1 elsewhere.

    The first sets are the treatments in `names`, whose units are all at one end. `divides` describes the others.
    """

    names: list[str]
    classes: Codes
    divides: tuple[str, ...] = ()

    @property
    def at_an_end(self) -> Flags:
        return np.asarray((self.classes >= 0) & (self.classes < len(self.names)))


def without_extremes(model: MixedModel, counts: Counts) -> tuple[Counts, Extremes]:
    """Such a treatment's effect is infinite. Half a count among its units makes it finite, as in Firth (1993)."""
    layout, terms = model.layout, model.treatments.margins.terms
    values, sizes = counts.values.copy(), counts.sizes.copy()
    names: list[str] = []
    marked = np.full(layout.units, -1)
    finest = [terms[place] for place in model.treatments.span.finest if place < len(terms)]
    for term in finest:
        classes = layout.partition(layout.mask(term))
        found, total = classes.totals(np.column_stack([counts.values, counts.sizes])).T
        extreme = (found == 0) | ((found == total) & counts.family.is_bounded)
        shares = np.where(extreme[classes.codes], counts.sizes / total[classes.codes], 0)
        if not extreme.all():
            # In a small sample half a count would be a higher rate than another treatment really has.
            rates = (found / total)[~extreme]
            rarest = np.where(found == 0, rates.min(), 1 - rates.max())
            count = _one_count(counts, (found / total)[classes.codes], (~extreme).sum()) if counts.is_quasi else 1.0
            shares *= count * np.clip(rarest * total / count, tolerances.COARSE, 1)[classes.codes]
        values += shares / 2
        sizes += shares if counts.family.is_bounded else 0
        marked = np.where(shares > 0, len(names) + np.cumsum(extreme)[classes.codes] - 1, marked)
        names += [layout.describe(unit, term) for unit in classes.members[extreme]]
    finite, extremes = replace(counts, values=values, sizes=sizes), Extremes(names, marked)
    for term in finest if counts.categories else ():
        finite, extremes = _with_overlap(model.layout, term, finite, extremes)
    return finite, extremes


def _one_count(counts: Counts, rates: Floats, fitted: int) -> float:
    """What a count is worth in data that have a scale: Pearson's dispersion about the treatments' rates."""
    variances = counts.sizes * rates * (1 - rates if counts.family.is_bounded else 1)
    squares = ratio((counts.values - counts.sizes * rates) ** 2, variances)[variances > 0]
    return float(squares.sum() / max(len(squares) - fitted, 1)) or 1.0


def _with_overlap(layout: Layout, term: Term, counts: Counts, extremes: Extremes) -> tuple[Counts, Extremes]:
    """If no treatment has scores on both sides of a category, nothing limits its width. Half a unit on the smaller side
    then crosses it."""
    classes, marked, divides = layout.partition(layout.mask(term)), extremes.classes.copy(), extremes.divides
    for category in range(1, counts.categories - 1):
        shares = observed_shares(counts)
        (own, whole), (other, _) = shares[0], shares[-1]
        below, above = (
            np.bincount(classes.codes, beyond) > 0
            for beyond in (np.minimum(own, other) < category, np.maximum(own, other) > category)
        )
        if (below & above).any():
            continue
        sign, side = min((1, below), (-1, above), key=lambda pair: pair[1][classes.codes].sum())
        units = side[classes.codes]
        crossing = units & (whole == 1) & (np.abs(own - category) <= 1)
        if crossing.any():
            moved = sign * crossing * _NEARLY_HALF / crossing.sum() * counts.sizes / (counts.categories - 1)
            counts = replace(counts, values=counts.values + moved)
            marked[units & (marked < 0)] = marked.max() + 1
            divides += (listing((f"({layout.describe(unit, term)})" for unit in classes.members[side]), 5),)
    return counts, extremes._replace(classes=marked, divides=divides)
