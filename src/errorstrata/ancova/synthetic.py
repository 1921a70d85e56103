"""The regression and the error of a stratum that has no error line.

In a series of trials, varieties are judged against Site.V + Year.V - Site.Year.V. That sum has the right
expectation after adjustment only if one slope holds in all of those lines and among the varieties. So the lines
are pooled for one slope, each weighted by the inverse of its mean square about it.
"""

from dataclasses import dataclass

import numpy as np

from errorstrata import tolerances
from errorstrata.ancova.regression import Products
from errorstrata.arrays import Floats, ratio
from errorstrata.inference.covariates import Reason, independent, slope_groups
from errorstrata.inference.variances import QuasiF, has_collapsed, quasi_f
from errorstrata.treatments.expectations import Expectations

_MOST_ROUNDS = 200


@dataclass(frozen=True, eq=False)
class SyntheticError:
    """What some strata without a residual take from the error lines of the strata `sources`.

    Arrays have a row for each response. `root` takes the covariates to the combinations that vary on those lines.
    On them, `slopes` has `covariance`, and `information` has each line's sums of squares and products.
    `mean_squares` and `df` are the lines' about the shared slope.
    """

    strata: list[int]
    sources: list[int]
    root: Floats
    left_out: dict[int, Reason]
    information: Floats
    slopes: Floats
    covariance: Floats
    mean_squares: Floats
    df: Floats

    def adjusted(self, term: Products, rest: Products | None, variance: Floats) -> Floats:
        """A term's sum of squares, as if against an error line that has this variance and these slopes."""
        if not len(self.root):
            return term.yy
        if rest is not None:
            return self.adjusted(term + rest, None, variance) - self.adjusted(rest, None, variance)
        zz, zy = self.root @ term.zz @ self.root.T, (self.root @ term.zy).T
        left = zy - self.slopes @ zz
        in_error = variance[:, None, None] * np.linalg.inv(self.covariance)
        taken = self.slopes * (zy + left) + left * np.linalg.solve(in_error + zz, left[:, :, None])[:, :, 0]
        return np.asarray(term.yy - taken.sum(axis=1))

    def efficiency(self, term: Products, df: int, variance: Floats) -> Floats:
        """The mean variance of the term's contrasts before the adjustment, over that after it."""
        added = np.einsum("rij,ij->r", self.covariance, self.root @ term.zz @ self.root.T) / df
        return ratio(variance, variance + added)

    def sound_multiples(self, multiples: Floats) -> Floats:
        """The multiples of the sources for each response, less the subtracted ones where the sum has collapsed."""
        multiples = multiples[self.sources]
        used = np.flatnonzero(multiples)
        collapsed = has_collapsed(multiples[used], self.mean_squares[:, used], self.df[:, used])
        return np.where(collapsed[:, None], np.maximum(multiples, 0), multiples)

    def test(self, mean_square: Floats, df: int, multiples: Floats) -> QuasiF:
        used = np.flatnonzero(multiples[self.sources])
        return quasi_f(mean_square, df, multiples[self.sources][used], self.mean_squares[:, used], self.df[:, used])


def synthetic_errors(
    expectations: Expectations, products: list[Products], df: list[int], noise: Floats
) -> list[SyntheticError]:
    """`products` and `df` are those of each stratum's error line."""
    needs = {
        stratum: set(np.flatnonzero(multiples).tolist())
        for stratum, multiples in enumerate(expectations.denominators)
        if not expectations.has_residual[stratum] and np.isfinite(multiples).all() and multiples.any()
    }
    return [
        _pooled(strata, sources, [products[s] for s in sources], np.array([df[s] for s in sources], float), noise)
        for strata, sources in slope_groups(needs)
    ]


def _pooled(strata: list[int], sources: list[int], lines: list[Products], df: Floats, noise: Floats) -> SyntheticError:
    responses = len(lines[0].yy)
    root, left_out = independent(np.sum([line.zz for line in lines], axis=0), noise[responses:])
    if len(root) and len(root) > df.sum() - len(df):
        left_out |= {place: "df" for place in range(root.shape[1]) if place not in left_out}
        root = root[:0]
    yy = np.array([line.yy for line in lines]).T
    zz = np.array([root @ line.zz @ root.T for line in lines])
    zy = np.array([root @ line.zy for line in lines])
    least = np.maximum(noise[:responses, None], tolerances.CANCELLATION * yy.max(axis=1, keepdims=True))
    weights = np.ones_like(yy)
    for _ in range(_MOST_ROUNDS):
        inverse = np.linalg.inv(np.einsum("rk,kij->rij", weights, zz))
        slopes = np.einsum("rij,rk,kjr->ri", inverse, weights, zy)
        ss = yy - 2 * np.einsum("ri,kir->rk", slopes, zy) + np.einsum("ri,kij,rj->rk", slopes, zz, slopes)
        # A line loses as many df as it has leverage on the slopes, but keeps one.
        left = np.maximum(df - weights * np.einsum("rij,kij->rk", inverse, zz), 1)
        variances = np.maximum(ss, least + (least == 0)) / left
        before, weights = weights, variances.min(axis=1, keepdims=True) / variances
        if np.allclose(before, weights, rtol=tolerances.ACCUMULATED, atol=0):
            break
    covariance = inverse * variances.min(axis=1)[:, None, None]
    return SyntheticError(
        strata, sources, root, left_out, zz, slopes, covariance, np.where(ss > least, ss, 0) / left, left
    )
