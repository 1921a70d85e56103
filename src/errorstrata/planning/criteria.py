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
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from errorstrata.arrays import Codes, Floats
from errorstrata.planning.exact import column_sums, inverse, product, shortened

Score = tuple[float, ...]


class Eliminator(Protocol):
    """The projector Q that takes some effects out of the data."""

    def apply(self, values: Floats) -> Floats: ...

    def among(self, rows: Codes) -> Floats: ...

    def of_difference(self, first: int, second: int) -> Floats:
        """Column `first` of Q, less column `second`."""


class WithinClasses:
    """Takes out the mean of each class of one grouping."""

    def __init__(self, codes: Codes) -> None:
        self.codes, self.counts = codes.copy(), np.bincount(codes)
        self.shares = 1 / self.counts[codes]

    def apply(self, values: Floats) -> Floats:
        width = values.shape[1]
        totals = np.bincount((self.codes[:, None] * width + np.arange(width)).ravel(), values.ravel())
        return np.asarray(values - totals.reshape(-1, width)[self.codes] * self.shares[:, None])

    def among(self, rows: Codes) -> Floats:
        codes = self.codes[rows]
        block = (codes[:, None] == codes) * -self.shares[rows]
        block.flat[:: len(rows) + 1] += 1
        return np.asarray(block)

    def of_difference(self, first: int, second: int) -> Floats:
        column = (self.codes == self.codes[second]) * self.shares
        column -= (self.codes == self.codes[first]) * self.shares
        column[first] += 1
        column[second] -= 1
        return np.asarray(column)


class WithinSpan:
    """Takes out any orthonormal contrasts, such as those of crossed rows and columns."""

    def __init__(self, contrasts: Floats) -> None:
        self.contrasts, self.short = contrasts, shortened(contrasts, contrasts.shape[1])
        self.transposed = contrasts.T.copy()

    def apply(self, values: Floats) -> Floats:
        return values - product(self.contrasts, product(self.transposed, values))

    def among(self, rows: Codes) -> Floats:
        part = self.short[rows]
        return np.asarray(np.eye(len(rows)) - part @ part.T)

    def of_difference(self, first: int, second: int) -> Floats:
        column = column_sums(self.transposed * (self.contrasts[second] - self.contrasts[first])[:, None])
        column[first] += 1
        column[second] -= 1
        return column


@dataclass(frozen=True, eq=False)
class Aim:
    """For each contrast, its `rank` (0 matters most) and the square root of its weight.

    The `ridge` is added to every efficiency factor, so that a plan that loses a contrast has a finite score.
    """

    ranks: Codes
    root_weights: Floats
    ridge: float


class Criterion:
    """V and QV, kept up to date through interchanges. If `turned`, V's rows belong to plots and Q's to treatments."""

    def __init__(self, vectors: Floats, eliminator: Eliminator, aim: Aim, turned: bool) -> None:
        self.both = np.stack([vectors, eliminator.apply(vectors)])
        self.eliminator, self.aim, self.turned = eliminator, aim, turned
        self.row_of_plot = np.arange(len(vectors))
        self.by_rank = [np.flatnonzero(aim.ranks == rank) for rank in np.unique(aim.ranks)]

    def score(self) -> Score:
        """Smaller is better, and an earlier number matters more than all later ones."""
        raise NotImplementedError

    def changes(self, plots: Codes) -> Floats:
        """For each pair of the plots, what their interchange would add to the weighted sum of the score."""
        raise NotImplementedError

    def _update(self, d: Floats, g: Floats, c: float) -> None:
        raise NotImplementedError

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

    def _summed(self, values: Floats) -> Score:
        return tuple(math.fsum(values[columns].tolist()) for columns in self.by_rank)


class Variance(Criterion):
    """The summed variances of the contrasts: the A criterion."""

    def __init__(self, vectors: Floats, eliminator: Eliminator, aim: Aim, turned: bool) -> None:
        super().__init__(vectors, eliminator, aim, turned)
        information = product(self.both[1].T, self.both[1])
        self.covariance = inverse(information + aim.ridge * np.eye(len(information)))

    def score(self) -> Score:
        return self._summed(self.covariance.diagonal())

    def changes(self, plots: Codes) -> Floats:
        rows, width = self.row_of_plot[plots], len(self.covariance)
        plain = shortened(self.both[:, rows], width)
        solved = shortened(plain @ shortened(self.covariance, width), width)
        weighted = solved if len(self.by_rank) == 1 else shortened(solved * self.aim.root_weights, width)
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
        return np.divide(change, determinant, out=np.full_like(change, np.inf), where=determinant > 0)  # type: ignore[no-any-return]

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

    def __init__(self, vectors: Floats, eliminator: Eliminator, aim: Aim, turned: bool) -> None:
        super().__init__(vectors, eliminator, aim, turned)
        self.lost = 1 - column_sums(self.both[1] * self.both[1])

    def score(self) -> Score:
        return self._summed(self.lost)

    def changes(self, plots: Codes) -> Floats:
        rows = self.row_of_plot[plots]
        weighted = shortened(self.both[:, rows] * self.aim.root_weights, len(self.lost))
        forms = np.concatenate([weighted[0] @ weighted.transpose(0, 2, 1), self.eliminator.among(rows)[None]])
        dd, dg, c = _of_differences(forms)
        return np.asarray(2 * dg - c * dd)

    def _update(self, d: Floats, g: Floats, c: float) -> None:
        self.lost -= d * (2 * g + c * d)


def _of_differences(forms: Floats) -> Floats:
    """F[i,i] + F[j,j] - F[i,j] - F[j,i], for each matrix F in a stack."""
    np.subtract(forms.diagonal(axis1=1, axis2=2).copy()[:, None, :], forms, out=forms)
    return np.asarray(forms + forms.transpose(0, 2, 1))
