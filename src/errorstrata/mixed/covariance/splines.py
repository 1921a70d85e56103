"""The random parts of smoothing splines. A straight line, or a plane, costs no penalty, and so belongs to the fixed
terms.

In one variable, a natural cubic spline has the values g at its knots, and the penalty g'Q inverse(R) Q'g, where Q takes
second divided differences and R is tridiagonal (Green and Silverman 1994). With R = LL', the random part is
    g = Q inverse(Q'Q) L u,    with independent u    (Verbyla and others 1999).

In two variables, the surface is a sum of products of cubic B-splines, with a grid of coefficients. Their second
differences have a penalty along each variable (Eilers and Marx 2003), so their inverse covariance is in proportion to
    exp(a) (D'D x I) + exp(-a) (I x D'D),
where x is the Kronecker product, and a says how much smoother the surface is one way than the other. That has no
penalty on 1, x, y and xy. To make it invertible and keep it sparse, the four corners' coefficients are held at zero,
which leaves the likelihood and the fitted surface as they were (compare Boer 2023).
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Codes, Floats, Matrix, dense, ratio, sparse
from errorstrata.data.factor import Factor
from errorstrata.errors import DesignError, InputError
from errorstrata.mixed.covariance.structure import CovarianceStructure, Independent, Setting, values_of

_LEAST_POSITIONS, _MOST_KNOTS = 4, 50
# A surface has a segment for every two rows or columns, within these limits.
_LEAST_SEGMENTS, _MOST_SEGMENTS = 3, 50
_CUBIC = 3
# The bound of a. One direction then has a penalty 160,000 times that of the other, and is as good as straight.
_MOST_ANISOTROPY = 6.0


def _distinct_positions(factor: Factor, complete: Factor) -> tuple[Floats, Floats]:
    """Each unit's value, and the distinct values in order. Those that differ only by rounding count as one."""
    values = values_of("spline", factor, complete)
    ordered = np.sort(values)
    distinct = ordered[np.append(True, np.diff(ordered) > tolerances.COARSE * np.ptp(ordered))]
    if len(distinct) < _LEAST_POSITIONS:
        raise DesignError(
            f"{factor.name} has {len(distinct)} distinct value{'s' if len(distinct) > 1 else ''}, and a spline needs "
            f"{_LEAST_POSITIONS}. Fit it as a factor or a straight line."
        )
    return values[factor.codes], distinct


class Spline(Independent):
    """Scaled so that its mean variance over the units is 1."""

    keyword, factor_counts = "spline", (1, 2)
    is_smooth = stands_beside = True
    is_grouping = has_units = False

    def __init__(self, factor: Factor, complete: Factor) -> None:
        from scipy.interpolate import CubicSpline

        super().__init__(factor, 0)
        self._values, knots = _distinct_positions(factor, complete)
        if len(knots) > _MOST_KNOTS:
            knots = np.quantile(knots, np.linspace(0, 1, _MOST_KNOTS))
        self.size, self._ends = len(knots) - 2, (knots[0], knots[-1])
        gaps = np.diff(knots) / np.ptp(knots)
        differences = np.diff(np.diff(np.eye(len(knots)), axis=0) / gaps[:, None], axis=0)
        band = np.diag((gaps[:-1] + gaps[1:]) / 3) + np.diag(gaps[1:-1] / 6, 1) + np.diag(gaps[1:-1] / 6, -1)
        at_knots = np.linalg.pinv(differences) @ np.linalg.cholesky(band)
        self._curves, self._scale = CubicSpline(knots, at_knots, bc_type="natural"), 1.0
        self._scale = float(np.sqrt((self.curve_at([self._values]) ** 2).sum(axis=1).mean()))
        self.words = f"the form of a cubic smoothing spline in {self.name}, with {len(knots)} knots"

    @classmethod
    def variant(cls, factors: int, has_order: bool) -> type[CovarianceStructure]:
        return SplineSurface if factors == 2 else cls

    @classmethod
    def build(cls, factor: Factor, setting: Setting) -> "Spline":
        return cls(factor, setting.complete)

    def curve_at(self, values: Sequence[Floats]) -> Floats:
        """Beyond its last knots a natural spline goes on straight."""
        x = values[0]
        inside = np.clip(x, *self._ends)
        return np.asarray((self._curves(inside) + (x - inside)[:, None] * self._curves(inside, 1)) / self._scale)

    def incidence(self) -> tuple[Codes, Floats]:
        return np.tile(np.arange(self.size), (len(self.codes), 1)), self.curve_at([self._values])

    def at_levels(self, parameters: Floats) -> Floats:
        at_levels = self.curve_at([self._values[np.unique(self.codes, return_index=True)[1]]])
        return at_levels @ at_levels.T


class _Axis:
    """One variable of a surface. `sizes` and `vectors` are the eigenvalues and vectors of its `penalty`, D'D."""

    def __init__(self, factor: Factor, complete: Factor) -> None:
        self.name = factor.name
        self.values, distinct = _distinct_positions(factor, complete)
        # Scattered positions are all distinct, but hold no more detail than a grid of as many plots.
        positions = min(len(distinct), 2 * np.sqrt(len(self.values)))
        segments = int(np.clip(np.ceil(positions / 2), _LEAST_SEGMENTS, _MOST_SEGMENTS))
        self.size, self._ends = segments + _CUBIC, (self.values.min(), self.values.max())
        differences = np.diff(np.eye(self.size), 2, axis=0)
        self.penalty = differences.T @ differences
        self.sizes, self.vectors = np.linalg.eigh(self.penalty)
        self.sizes[:2] = 0

    def basis(self, values: Floats) -> tuple[Codes, Floats]:
        """The four B-splines that are not zero at each value, and their heights. They stay level outside the data."""
        from scipy.interpolate import BSpline

        segments = self.size - _CUBIC
        scaled = segments * np.clip((np.nan_to_num(values) - self._ends[0]) / (self._ends[1] - self._ends[0]), 0, 1)
        found = BSpline.design_matrix(scaled, np.arange(-_CUBIC, segments + _CUBIC + 1.0), _CUBIC)
        return found.indices.reshape(len(values), -1).astype(np.intp), found.data.reshape(len(values), -1)


class SplineSurface(CovarianceStructure):
    """Its one parameter is a. It is scaled so that the coefficients, less their plane, have a mean variance of 1."""

    factor_counts = (2, 2)
    is_smooth = stands_beside = True
    is_grouping = has_units = has_scale = False

    def __init__(self, first: tuple[Factor, Factor], second: tuple[Factor, Factor]) -> None:
        super().__init__(first[0], 1)
        self._axes = down, across = _Axis(*first), _Axis(*second)
        self.name, self._shape = f"{down.name}, {across.name}", (down.size, across.size)
        ramps = [np.linspace([1, 0], [0, 1], axis.size) for axis in self._axes]
        # (coefficients, 4): the planes that are 1 at one corner and 0 at the others.
        self._planes = np.kron(*ramps)
        self._corners = self._planes.argmax(axis=0)
        self._kept = np.delete(np.arange(len(self._planes)), self._corners)
        self.size = len(self._kept)
        self.lower[:], self.upper[:] = -_MOST_ANISOTROPY, _MOST_ANISOTROPY
        self.words = f"the form of a smooth surface over {down.name} and {across.name} (tensor-product P-splines)"

    @classmethod
    def build(cls, factor: Factor, setting: Setting) -> "SplineSurface":
        return cls((factor, setting.complete), setting.partners[0])

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(axis.name for axis in self._axes)

    def _products(self, values: Sequence[Floats]) -> tuple[Codes, Floats]:
        """Each point's 16 coefficients and their multiples. A corner has the multiple 0, in a neighbour's place."""
        (rows, down), (columns, across) = (axis.basis(x) for axis, x in zip(self._axes, values, strict=True))
        cells = (rows[:, :, None] * self._shape[1] + columns[:, None, :]).reshape(len(rows), -1)
        heights = (down[:, :, None] * across[:, None, :]).reshape(len(rows), -1)
        places = np.minimum(np.searchsorted(self._kept, cells), self.size - 1)
        is_corner = self._kept[places] != cells
        inner = places[:, _CUBIC + 2, None]  # The second of the second row is never a corner.
        return np.where(is_corner, inner, places), np.where(is_corner, 0, heights)

    def incidence(self) -> tuple[Codes, Floats]:
        return self._products([axis.values for axis in self._axes])

    def curve_at(self, values: Sequence[Floats]) -> Floats:
        places, heights = self._products(values)
        rows = np.indices(places.shape)[0]
        return dense(sparse(heights.ravel(), rows.ravel(), places.ravel(), (len(places), self.size)))

    def mean_over_plots(self) -> Floats:
        places, heights = self.incidence()
        return np.bincount(places.ravel(), heights.ravel(), self.size)[None] / len(places)

    def _spectrum(self, parameter: float) -> tuple[Floats, Floats, float, float]:
        """Before scaling, the covariance's eigenvalues on the grid and the derivatives of their logarithms; and the
        same two for their mean. The four of the planes are 0."""
        down, across = np.exp(parameter) * self._axes[0].sizes[:, None], np.exp(-parameter) * self._axes[1].sizes
        variances = np.nan_to_num(ratio(1, down + across))
        changes = (across - down) * variances
        return variances, changes, variances.sum() / self.size, float((variances * changes).sum() / variances.sum())

    def _operator(self, eigenvalues: Floats) -> Matrix:
        """The matrix with these eigenvalues, for the coefficients less the plane through their corners."""
        from scipy.sparse.linalg import LinearOperator

        times = partial(self._times, eigenvalues)
        return LinearOperator((self.size, self.size), matvec=times, matmat=times, dtype=float)

    def _times(self, eigenvalues: Floats, columns: Floats) -> Floats:
        down, across = (axis.vectors for axis in self._axes)
        whole = np.zeros((len(self._planes), columns.size // self.size))
        whole[self._kept] = columns.reshape(self.size, whole.shape[1])
        whole[self._corners] = -self._planes.T @ whole
        grids = down @ (eigenvalues * (down.T @ whole.T.reshape(whole.shape[1], *self._shape) @ across)) @ across.T
        whole = grids.reshape(whole.T.shape).T
        return np.asarray((whole - self._planes @ whole[self._corners])[self._kept])

    def start(self, variances: Floats, table: Floats) -> Floats:
        return np.zeros(1)

    def matrix(self, parameters: Floats) -> Matrix:
        variances, _, mean, _ = self._spectrum(parameters[0])
        return self._operator(variances / mean)

    def derivative(self, parameters: Floats, direction: Floats) -> Matrix:
        variances, changes, mean, of_mean = self._spectrum(parameters[0])
        return self._operator(direction[0] * variances / mean * (changes - of_mean))

    @cached_property
    def _penalties(self) -> tuple[Codes, Codes, Floats]:
        """The rows and columns of the two penalties' entries, and (2, entries) their values."""
        from scipy.sparse import csr_array, eye_array, kron

        down, across = self._axes
        both = (
            kron(csr_array(down.penalty), eye_array(across.size)),
            kron(eye_array(down.size), csr_array(across.penalty)),
        )
        kept = [penalty.tocsr()[self._kept][:, self._kept] for penalty in both]
        rows, columns = (abs(kept[0]) + abs(kept[1])).nonzero()
        return rows.astype(np.intp), columns.astype(np.intp), np.array([penalty[rows, columns] for penalty in kept])

    @cached_property
    def pattern(self) -> tuple[Codes, Codes]:
        return self._penalties[:2]

    def inverse(self, parameters: Floats) -> tuple[Floats, float]:
        variances, _, mean, _ = self._spectrum(parameters[0])
        entries = mean * np.exp(parameters[0] * np.array([1, -1])) @ self._penalties[2]
        return entries, float(np.log(variances[variances > 0] / mean).sum()) + self._of_corners

    @cached_property
    def _of_corners(self) -> float:
        """What holding the corners adds to the log determinant."""
        return float(np.linalg.slogdet(self._planes.T @ self._planes)[1])

    def gradient(self, parameters: Floats, copies: Any, quadratic_forms: Floats) -> tuple[Floats, Floats]:
        _, changes, mean, of_mean = self._spectrum(parameters[0])
        signs = np.array([1, -1])
        entries = (mean * np.exp(parameters[0] * signs) * (signs + of_mean)) @ self._penalties[2]
        return np.array([entries @ quadratic_forms + copies * (changes.sum() - self.size * of_mean)]), np.zeros((1, 1))

    def reported(self, parameters: Floats, scale: float) -> dict[str, float]:
        down, across = self.names
        return {f"log ratio of penalties[{down} to {across}]": 2 * parameters[0]}

    def mean_variance(self, parameters: Floats) -> float:
        return 1.0

    def at_levels(self, parameters: Floats) -> Floats:
        raise InputError("A smooth surface has no table of covariances. See predict, or the map in a report.")

    def effective_dimensions(self, parameters: Floats, total: float, traces: Floats) -> dict[str, float]:
        """Each is the fall in the trace as the logarithm of that penalty rises (Rodríguez-Álvarez and others 2018)."""
        difference = -traces[0] - self._spectrum(parameters[0])[3] * total
        return dict(zip(self.names, ((total + difference) / 2, (total - difference) / 2), strict=True))
