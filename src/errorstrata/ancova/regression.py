"""Sums of squares and products, and the regression on an error line.

Everything here serves any number of responses at once, with the same covariates.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Floats
from errorstrata.inference.covariates import Reason, independent
from errorstrata.strata.lattice import Effects


@dataclass(frozen=True)
class Products:
    """`yy` has an entry for each response; `zy` and `zz` have a row for each covariate."""

    yy: Floats
    zy: Floats
    zz: Floats

    @staticmethod
    def of(effects: Effects, responses: int) -> "Products":
        values, weights = effects
        weighted = values if weights is None else values * weights[:, None]
        if responses == 1:
            whole = weighted.T @ values
            return Products(whole[0, :1], whole[1:, :1], whole[1:, 1:])
        crossed = weighted[:, responses:].T @ values
        squares = np.einsum("ij,ij->j", weighted[:, :responses], values[:, :responses])
        return Products(squares, crossed[:, :responses], crossed[:, responses:])

    def __add__(self, other: "Products") -> "Products":
        return Products(self.yy + other.yy, self.zy + other.zy, self.zz + other.zz)

    def __sub__(self, other: "Products") -> "Products":
        return Products(self.yy - other.yy, self.zy - other.zy, self.zz - other.zz)

    def matrix(self) -> Floats:
        """The first response and the covariates."""
        return np.block([[self.yy[:1, None], self.zy[:, :1].T], [self.zy[:, :1], self.zz]])


@dataclass(frozen=True)
class Regression:
    """One error line after its covariates.

    `root` takes the covariates to combinations that are orthonormal on this line, so root.T @ root
    is the inverse of E_zz, and `scores` is the slopes on those combinations. `slopes` is zero, and
    `left_out` says why, for covariates that are not fitted.
    """

    root: Floats
    scores: Floats
    slopes: Floats
    left_out: dict[int, Reason]
    df: int
    ss: Floats
    explained: Floats

    @property
    def rank(self) -> int:
        return len(self.root)

    @property
    def kept(self) -> list[int]:
        return [place for place in range(len(self.slopes)) if place not in self.left_out]

    @property
    def mean_square(self) -> Floats:
        return self.ss / (self.df or np.nan)

    def adjusted(self, term: Products, rest: Products | None = None) -> Floats:
        """adj(T + R + E) - adj(R + E), in a form that does not subtract the two large sums."""
        if not self.rank:
            return term.yy
        root = self.root
        base, slopes = np.eye(self.rank), self.scores
        if rest is not None:
            base = base + root @ rest.zz @ root.T
            slopes = np.asarray(np.linalg.solve(base, slopes + root @ rest.zy), float)
        zz, zy = root @ term.zz @ root.T, root @ term.zy
        left = zy - zz @ slopes
        taken = slopes * (zy + left) + left * np.linalg.solve(base + zz, left)
        return np.asarray(term.yy - taken.sum(axis=0))

    def efficiency(self, term: Products, df: int) -> float:
        """The mean variance of the term's contrasts before the adjustment, over that after it."""
        return float(1 / (1 + np.vdot(self.root @ term.zz, self.root) / df))


def regress(error: Products, df: int, noise: Floats) -> Regression:
    """`noise` is the sum of squares that rounding alone can leave in each column."""
    responses = len(error.yy)
    if not len(error.zz):
        ss = np.where(error.yy <= noise, 0, error.yy)
        return Regression(error.zz, error.zy, error.zy, {}, df, ss, np.zeros(responses))
    root, left_out = independent(error.zz, noise[responses:])
    if len(root) >= df:
        left_out |= {place: "df" for place in range(len(error.zz)) if place not in left_out or not df}
        root = root[:0]
    scores = root @ error.zy
    slopes, explained = root.T @ scores, (scores**2).sum(axis=0)
    ss = error.yy - explained
    ss[ss <= noise[:responses] + noise[responses:] @ slopes**2 + tolerances.CANCELLATION * explained] = 0
    return Regression(root, scores, slopes, left_out, df - len(root), ss, explained)


def mean_squares(regressions: Sequence[Regression]) -> tuple[Floats, Floats]:
    """The error mean squares, a row a stratum, and their df. Both are NaN where there is no residual."""
    df = np.array([line.df or np.nan for line in regressions], float)
    return np.array([line.ss for line in regressions]) / df[:, None], df
