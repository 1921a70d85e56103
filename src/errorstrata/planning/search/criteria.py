"""What a plan is judged by, and how an interchange of two plots' treatments would change it.

Give each plot a row of V, orthonormal contrasts among the treatments, and let Q take out the blocks. The information
left within blocks is C = V'QV. Its eigenvalues are the efficiency factors, so the trace of its inverse is what an
A-efficient plan makes small. To interchange plots i and j is to swap two rows of V, which changes C by

    d g' + g d' + c d d',   where d = V[j] - V[i],  g = (QV)[i] - (QV)[j],  c = Q[i,i] + Q[j,j] - 2 Q[i,j].

That has rank two, so Woodbury's formula gives the new trace from six quadratic forms, and a few matrix products give
those for every pair in a set of plots at once (John and Williams 1995).

Blocks and treatments can change roles: V holds contrasts among the blocks, Q takes out the treatments, and the
efficiency factors below 1 are the same. A trial of 1,000 entries in 100 blocks then needs a matrix of order 99.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Codes, Floats
from errorstrata.planning.search.eliminators import Eliminator
from errorstrata.planning.search.exact import column_sums, inverse, product, shortened

Score = tuple[float, ...]


def is_better(score: Score, other: Score) -> bool:
    """Smaller is better, and an earlier number matters more than all later ones."""
    for mine, theirs in zip(score, other, strict=True):
        if abs(mine - theirs) > tolerances.OVERLAP * max(1.0, theirs):
            return mine < theirs
    return False


@dataclass(frozen=True, eq=False)
class OptimalityCriterion:
    """For each contrast, its `rank` (0 matters most) and the square root of its weight.

    The `ridge` is added to every efficiency factor, so that a plan that loses a contrast has a finite score.
    """

    ranks: Codes
    root_weights: Floats
    ridge: float

    @cached_property
    def by_rank(self) -> list[Codes]:
        return [np.flatnonzero(self.ranks == rank) for rank in np.unique(self.ranks)]

    def summed(self, values: Floats) -> Score:
        """A value for each contrast, added up by rank."""
        return tuple(math.fsum(values[columns].tolist()) for columns in self.by_rank)


class View(NamedTuple):
    """A plan as V and Q. If `turned`, V's rows belong to the plots and Q's to the treatments."""

    vectors: Floats
    eliminator: Eliminator
    optimality: OptimalityCriterion
    turned: bool

    def information(self) -> Floats:
        """C, computed quickly: its last bits may depend on the machine."""
        taken = self.eliminator.taken(self.vectors)
        return np.asarray(np.eye(taken.shape[1]) - taken.T @ taken)


class Criterion(ABC):
    """V and QV, kept up to date through interchanges."""

    def __init__(self, view: View) -> None:
        vectors, self.eliminator, self.optimality, self.turned = view
        self.both = np.stack([vectors, self.eliminator.apply(vectors)])
        self.row_of_plot = np.arange(len(vectors))

    @staticmethod
    @abstractmethod
    def estimate(view: View) -> Score:
        """The score, computed quickly. Compare it only by `is_better`, which takes a near thing for a tie."""

    @abstractmethod
    def score(self) -> Score: ...

    @abstractmethod
    def changes(self, plots: Codes) -> Floats:
        """For each pair of the plots, what their interchange would add to the weighted sum of the score."""

    @abstractmethod
    def _update(self, d: Floats, g: Floats, c: float) -> None: ...

    def interchange(self, one: int, other: int) -> None:
        vectors, residuals = self.both
        i, j = int(self.row_of_plot[one]), int(self.row_of_plot[other])
        column = self.eliminator.of_difference(i, j)
        d = vectors[j] - vectors[i]
        self._update(d, residuals[i] - residuals[j], column[i] - column[j])
        touched = np.flatnonzero(column)
        residuals[touched] += column[touched, None] * d
        vectors[[i, j]] = vectors[[j, i]]
        if self.turned:
            self.row_of_plot[[one, other]] = j, i


class AverageVariance(Criterion):
    """The summed variances of the contrasts: the A criterion."""

    def __init__(self, view: View) -> None:
        super().__init__(view)
        information = product(self.both[1].T, self.both[1])
        self.covariance = inverse(information + self.optimality.ridge * np.eye(len(information)))

    @staticmethod
    def estimate(view: View) -> Score:
        information = view.information()
        covariance = np.linalg.inv(information + view.optimality.ridge * np.eye(len(information)))
        return view.optimality.summed(np.asarray(covariance.diagonal(), float))

    def score(self) -> Score:
        return self.optimality.summed(self.covariance.diagonal())

    def changes(self, plots: Codes) -> Floats:
        rows, width = self.row_of_plot[plots], len(self.covariance)
        plain = shortened(self.both[:, rows], width)
        solved = shortened(plain @ shortened(self.covariance, width), width)
        weighted = (
            solved if len(self.optimality.by_rank) == 1 else shortened(solved * self.optimality.root_weights, width)
        )
        forms = np.empty((6, len(rows), len(rows)))
        for at, (left, right) in enumerate([(solved, plain), (weighted, weighted)]):
            np.matmul(left[0], right.transpose(0, 2, 1), out=forms[3 * at : 3 * at + 2])
            np.matmul(left[1], right[1].T, out=forms[3 * at + 2])
        forms[2] -= self.eliminator.among(rows)
        # With H the covariance and W the weights: d'Hd, -d'Hg and g'Hg - c, and then the same for HWH.
        dd, dg, gg, weighted_dd, weighted_dg, weighted_gg = _of_differences(forms)
        dg -= 1
        determinant = dg * dg - dd * gg
        change = gg * weighted_dd + dd * weighted_gg - 2 * dg * weighted_dg
        return np.asarray(np.divide(change, determinant, out=np.full_like(change, np.inf), where=determinant > 0))

    def _update(self, d: Floats, g: Floats, c: float) -> None:
        solved_d, solved_g = column_sums(self.covariance * d[:, None]), column_sums(self.covariance * g[:, None])
        dd, dg, gg = (math.fsum(terms.tolist()) for terms in (solved_d * d, solved_d * g, solved_g * g))
        dg, gg = dg + 1, gg - c
        determinant = dg * dg - dd * gg
        half = solved_d[:, None] * ((gg / 2 * solved_d - dg * solved_g) / determinant)
        half += solved_g[:, None] * (dd / 2 / determinant * solved_g)
        # Rounding errors would grow from step to step if the matrix were not kept exactly symmetric.
        self.covariance += half + half.T


class Unevenness(Criterion):
    """The information that the blocks take: least when each treatment is spread over them as evenly as it can be."""

    def __init__(self, view: View) -> None:
        super().__init__(view)
        self.lost = 1 - column_sums(self.both[1] * self.both[1])

    @staticmethod
    def estimate(view: View) -> Score:
        return view.optimality.summed(1 - view.information().diagonal())

    def score(self) -> Score:
        return self.optimality.summed(self.lost)

    def changes(self, plots: Codes) -> Floats:
        rows = self.row_of_plot[plots]
        weighted = shortened(self.both[:, rows] * self.optimality.root_weights, len(self.lost))
        forms = np.concatenate([weighted[0] @ weighted.transpose(0, 2, 1), self.eliminator.among(rows)[None]])
        dd, dg, c = _of_differences(forms)
        return np.asarray(2 * dg - c * dd)

    def _update(self, d: Floats, g: Floats, c: float) -> None:
        self.lost -= d * (2 * g + c * d)


def _of_differences(forms: Floats) -> Floats:
    """F[i,i] + F[j,j] - F[i,j] - F[j,i], for each matrix F in a stack."""
    np.subtract(forms.diagonal(axis1=1, axis2=2).copy()[:, None, :], forms, out=forms)
    return np.asarray(forms + forms.transpose(0, 2, 1))
