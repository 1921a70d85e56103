"""Ordered scores, by cumulative logits or probits (McCullagh 1980).

With K categories there are K - 1 thresholds t, and the chance of a score above the k-th is F(eta - t[k]), where F is
the inverse of the link. So a larger effect means higher scores. The thresholds average zero, and the family's own
parameters are the K - 2 gaps between them.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Codes, Floats
from errorstrata.mixed.families.family import LAPLACE, Counts, Family, Likelihood, Refuse
from errorstrata.mixed.families.links import Link

# Stands for an infinite threshold, beyond the first and the last category.
_BEYOND = 200.0
# The mean score is inverted by halving an interval, of this reach past the thresholds, so many times.
_REACH, _HALVINGS = 40.0, 60


def from_gaps(categories: int) -> Floats:
    """(thresholds, gaps): the matrix that takes the gaps to the thresholds."""
    sums = np.tri(categories - 1, categories - 2, -1)
    return np.asarray(sums - sums.mean(axis=0))


def _ends(gaps: Floats) -> Floats:
    """The thresholds below and above each category."""
    return np.concatenate([[-_BEYOND], from_gaps(len(gaps) + 2) @ gaps, [_BEYOND]])


def _of_category(link: Link, eta: Floats, gaps: Floats, category: Codes | int) -> tuple[Floats, Floats, Floats, Floats]:
    """Its chance, the densities at its lower and upper thresholds, and the chance's second derivative by eta."""
    ends = _ends(gaps)
    low, high = link.linearized(eta - ends[category]), link.linearized(eta - ends[category + 1])
    chance = np.where(low.eta + high.eta > 0, high.complement - low.complement, low.mu - high.mu)
    second = low.dmu_deta * link.bend(low) - high.dmu_deta * link.bend(high)
    return np.maximum(chance, np.finfo(float).tiny ** 0.5), low.dmu_deta, high.dmu_deta, second


def chances(link: Link, eta: Floats, gaps: Floats) -> Iterator[tuple[Floats, Floats]]:
    """For each category: its chance, and the derivatives of that by eta and then the gaps, as (units, K - 1)."""
    by_gaps = np.pad(from_gaps(len(gaps) + 2), ((1, 1), (0, 0)))
    moves = np.column_stack([np.ones(len(by_gaps)), -by_gaps])
    for category in range(len(gaps) + 2):
        chance, low, high, _ = _of_category(link, eta, gaps, category)
        yield chance, np.outer(low, moves[category]) - np.outer(high, moves[category + 1])


def observed_shares(counts: Counts) -> list[tuple[Codes, Floats]]:
    """Each unit's category, and the share of the unit that counts there.

    A treatment that is wholly at one end has a little of each unit moved inwards. That goes two categories in, since
    the next alone would leave the gap between them free to grow without end.
    """
    place = counts.values / counts.sizes * (counts.categories - 1)
    own = np.rint(place).astype(np.intp)
    moved = np.abs(place - own) * (np.abs(place - own) > tolerances.ROUNDING)
    other = np.clip(own + 2 * np.sign(place - own).astype(np.intp), 0, counts.categories - 1)
    return [(own, 1 - moved), *([(other, moved)] if moved.any() else [])]


class Ordinal(Family):
    name, title, summary, links = "ordinal", "ordinal", "a score on an ordered scale (ordinal)", ("logit", "probit")
    estimations = (LAPLACE,)
    mean_name, means_title = "mean score", "Mean scores"
    is_bounded = is_ordered = True
    extremes = "only scores at one end of the scale"
    # The thresholds set the scale of the lowest stratum, so its tests have that stratum's df.
    acts_as = "scale"

    def likelihood(self, counts: Counts, eta: Floats, own: Floats) -> Likelihood:
        total = np.zeros((3, len(eta)))
        for categories, shares in observed_shares(counts):
            chance, low, high, second = _of_category(counts.link, eta, own, categories)
            score = (low - high) / chance
            total += shares * np.array([np.log(chance), score, score**2 - second / chance])
        return Likelihood(*total)

    def at_most(self, counts: Counts, eta: Floats, own: Floats, values: Floats) -> Floats:
        return counts.link.inverse(_ends(own)[values.astype(np.intp) + 1] - eta)

    def working(self, counts: Counts, eta: Floats, own: Floats) -> tuple[Floats, Floats]:
        each = (_of_category(counts.link, eta, own, category) for category in range(counts.categories))
        information = np.sum([(low - high) ** 2 / chance for chance, low, high, _ in each], axis=0)
        information = np.maximum(information, tolerances.ROUNDING)
        return eta + counts.likelihood(eta, own).scores / information, information

    def _marginal_thresholds(self, counts: Counts) -> Floats:
        totals = np.bincount(observed_shares(counts)[0][0], minlength=counts.categories)
        return counts.linked(totals.cumsum()[:-1] / totals.sum())

    def first_predictor(self, counts: Counts) -> Floats:
        return np.full(len(counts.values), -self._marginal_thresholds(counts).mean())

    def first_thresholds(self, counts: Counts) -> Floats:
        return np.diff(self._marginal_thresholds(counts))

    def check(self, counts: Counts, name: str, size_name: str | None, refuse: Refuse) -> None:
        """Any numbers can be scores."""


@dataclass(frozen=True, eq=False)
class MeanScore:
    """The expected score at a linear predictor, and the way back. `scores` has a number for each category."""

    link: Link
    gaps: Floats
    scores: Floats

    def __call__(self, eta: Floats) -> Floats:
        above = self.link.inverse(np.asarray(eta, float)[..., None] - _ends(self.gaps)[1:-1])
        return np.asarray(self.scores[0] + above @ np.diff(self.scores))

    def linked(self, means: Floats) -> Floats:
        """The lowest and the highest score are infinitely far out."""
        distinct, places = np.unique(means, return_inverse=True)
        middle, reach = np.zeros(len(distinct)), self.gaps.sum() + _REACH
        for halving in range(1, _HALVINGS):
            middle += reach / 2**halving * np.sign(distinct - self(middle))
        return np.select([distinct <= self.scores[0], distinct >= self.scores[-1]], [-np.inf, np.inf], middle)[places]
