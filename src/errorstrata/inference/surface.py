"""The fitted mean as a function of some numeric variables, at each level of some factors."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import special

from errorstrata import limits
from errorstrata.arrays import Floats
from errorstrata.errors import InputError, listing
from errorstrata.formula.model import Texts
from errorstrata.formula.terms import factors_of
from errorstrata.inference.analysis import Analysis
from errorstrata.inference.estimates import Estimates, LinearFunctions
from errorstrata.inference.means import estimate_means, treatment_factors
from errorstrata.inference.settings import observed, point_at, range_of, require_finite, warn_of_broken_ties
from errorstrata.notes import announce, warn
from errorstrata.treatments.weights import Point, Weights

# The step of a derivative, as a share of a variable's range. It is exact for a quadratic, and otherwise balances the
# errors of rounding and of curvature.
_STEP = 1e-4
# A polynomial is fitted to the surface at no more than so many of the observed values.
_MOST_VALUES = 2_000


class Surface:
    """Other factors are averaged as in a table of means, and other numeric variables are at their means.

    `means` has a row for each level of `by`. `ranges` is (2, variables).
    """

    def __init__(self, analysis: Analysis, over: Sequence[str], by: Texts) -> None:
        self.analysis, self.over = analysis, list(over)
        self.means = estimate_means(analysis, treatment_factors(analysis, by, "by"))
        announce([self.means.mixture_note] if self.means.mixes else [])
        weighting = analysis.margins.resolve(self.means.margin, analysis.weighting)[0]
        self._by_class, self._marks = analysis.margins.weights(self.means.margin, weighting)
        self.ranges = np.array([range_of(analysis, name) for name in over]).T
        if len(flat := np.flatnonzero(self.ranges[0] == self.ranges[1])):
            raise InputError(f"{self.over[flat[0]]} has only one value in the data, so nothing is known of its effect.")
        partners = (term.variables for term in analysis.effects.terms if set(term.variables) & set(over))
        if held := [name for name in factors_of(partners) if name not in over]:
            values = listing(f"{name} = {analysis.layout.variables.means[name]:.4g}" for name in held)
            warn(
                "at-the-mean",
                f"The effect of {listing(over)} depends on {listing(held)}. This result is at the mean: {values}.",
            )
        warn_of_broken_ties(analysis, self._each_at_its_ends)

    @property
    def _each_at_its_ends(self) -> dict[str, Floats]:
        """Each variable in turn at its least and its greatest value, with the others in the middle."""
        middle, halves = self.ranges.mean(axis=0), np.diag(self.ranges[1] - self.ranges[0]) / 2
        return dict(zip(self.over, np.vstack([middle - halves, middle + halves]).T, strict=True))

    @property
    def families(self) -> range:
        return range(len(self._marks))

    def levels(self, families: Sequence[int]) -> dict[str, Any]:
        return self.means.levels(self.means.margin.factors, np.array(families, np.intp))

    def point(self, x: Floats) -> Point:
        """`x` is (rows, variables)."""
        return point_at(self.analysis, dict(zip(self.over, x.T, strict=True)))

    def steps(self, x: Floats) -> Floats:
        """For derivatives at each row of x. They shrink near zero, where logs and roots bend fast, and grow far
        away."""
        low, high = self.ranges
        sizes = np.maximum(high - low, np.abs(x - low))
        return np.asarray(_STEP * np.where(self._is_curved_at_zero & (x > 0), np.minimum(sizes, x), sizes))

    @property
    def _is_curved_at_zero(self) -> Any:
        """Whether each variable stands in a function, and is never negative."""
        inner = [base.columns for base in self.analysis.layout.variables.learnt if base.code]
        inner += [z.columns for z in self.analysis.model.covariates if z.code]
        return np.array([any(name in columns for columns in inner) for name in self.over]) & (self.ranges[0] >= 0)

    def gradient(self, x: Floats, variable: int) -> Point:
        """The derivative along one variable at each row of x."""
        step = self.steps(x) * np.eye(len(self.over))[variable]
        return self.point(x + step).less(self.point(x - step), 2 * step[:, variable])

    def weights(self, family: int, point: Point) -> Weights:
        by_class = [weights[[family]] for weights in self._by_class]
        return self.analysis.effects.averaged(by_class, self._marks[[family] * len(point.constant)], point)

    def estimates(self, family: int, point: Point) -> Estimates:
        return self.analysis.estimate_of(self.weights(family, point))

    def at(self, family: int, point: Point) -> LinearFunctions:
        """NaN where the point is not finite. Each row is estimated at a size of 1, for which the tolerances are
        made."""
        sizes, found = point.sizes, self.estimates(family, point.made_finite().at_unit_size()).singly()
        sizes = np.where(point.is_finite, sizes, np.nan)
        return found._replace(value=sizes * found.value, variance=sizes**2 * found.variance)

    def polynomials(self, degree: int) -> Estimates:
        """The coefficients from power 0 up, for each family in turn, of a least-squares fit to the curve at the
        observed values. That is the model's own polynomial, if it has no higher degree."""
        if (len(self.families) * (degree + 1)) ** 2 > limits.DENSE_VALUES:
            raise InputError(f"{len(self.families):,} separate curves are too many. Name a term with fewer levels.")
        x = np.sort(observed(self.analysis, self.over[0]))
        x = x[np.linspace(0, len(x) - 1, min(len(x), _MOST_VALUES)).astype(int)]
        if len(np.unique(x)) <= degree:
            raise InputError(f"{self.over[0]} has too few different values for degree {degree}. Lower the degree.")
        standard = np.linalg.pinv(((x - x.mean()) / x.std())[:, None] ** np.arange(degree + 1))
        point = require_finite(self.point(x[:, None]), {self.over[0]: x}).combined(standard).without_rounding()
        point = point.combined(to_raw_powers(x.mean(), x.std(), degree))
        sizes, point = point.sizes, point.at_unit_size()
        rows = [self.analysis.effects.averaged(self._by_class, self._marks, point.row(at)) for at in range(degree + 1)]
        stacked = Weights.stacked(rows)
        order = np.arange(len(stacked)).reshape(degree + 1, -1).T.ravel()
        found = self.analysis.estimate_of(replace(stacked, matrix=stacked.matrix[order]))
        return found.combined(np.diag(np.tile(sizes, len(self.families))))


def to_raw_powers(centre: float, spread: float, degree: int) -> Floats:
    """Takes the coefficients of powers of (x - centre) / spread to those of powers of x."""
    powers = np.arange(degree + 1)
    gaps = np.maximum(powers - powers[:, None], 0)
    return np.asarray(special.comb(powers, powers[:, None]) * (-centre) ** gaps / spread**powers)
