"""The residual likelihood and its derivatives, with no n x n matrix.

The variance is s2 * V, with V = R + sum of g_k Z_k Z_k'. R is the identity once the data are whitened.
With G = diag(g) and W'W = inverse(I + sqrt(G) Z'Z sqrt(G)), write U = Z sqrt(G) W'; then

    inverse(V) = I - UU',   and   P = inverse(V) - FF',

where F = inverse(V) X, scaled so that the coefficients have covariance s2 * I. Each parameter's
derivative of V has the form Z_i D_i Z_i' (D is the identity for a variance; Z is for rho), so all
traces come from S_ij = Z_i'Z_j, T_i = U'Z_i and F_i = Z_i'F. The scale s2 is profiled out.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import combinations_with_replacement, pairwise

import numpy as np

from errorstrata import limits
from errorstrata.arrays import Floats, Matrix, dense, indicator
from errorstrata.errors import DesignError
from errorstrata.mixed.cholesky import inverse_factor
from errorstrata.mixed.fixed import Fixed
from errorstrata.mixed.serial import Series
from errorstrata.strata.partition import Partition

# Up to this many random effects, dense arithmetic is quicker than sparse.
_FEW_EFFECTS = 400
_EXPLICIT_ENTRIES = 10_000_000


class Equations:
    """Cross-products at one value of rho. `terms` are the random terms, the finest first."""

    def __init__(
        self,
        response: Floats,
        fixed: Fixed,
        terms: Sequence[Partition],
        series: Series | None,
        rho: float = 0.0,
    ) -> None:
        from scipy.sparse import csr_array, hstack

        self.response, self.fixed, self.terms, self.series, self.rho = response, fixed, terms, series, rho
        units = len(response)
        self.sizes = [term.size for term in terms]
        if (sum(self.sizes) + units * bool(series)) * fixed.raw.shape[1] > 2 * limits.DENSE_VALUES:
            raise DesignError(
                "There are too many random effects times fixed effects to fit in memory. Make a large factor "
                "random, or leave out a term."
            )
        self.blocks = [slice(*ends) for ends in pairwise(np.cumsum([0, *self.sizes]).tolist())]
        correlation: tuple[Matrix, float] = series.whitening(rho) if series else (None, 0.0)
        self.whitener, self.log_determinant = correlation
        self.sides = [self.whiten(term.indicator()) for term in terms]
        self.random = csr_array(hstack([csr_array((units, 0)), *self.sides], format="csr"))
        self.raw = self.whiten(fixed.raw)
        self.zx = fixed.reduce(self.raw.T @ self.random).T
        self.xx = fixed.reduce(fixed.reduce(self.raw.T @ self.raw).T)
        zz = csr_array(self.random.T @ self.random)
        self.is_dense = sum(self.sizes) <= _FEW_EFFECTS and not series
        self.zz = dense(zz) if self.is_dense or not terms else zz
        self.z_side = [self.zz[:, block] for block in self.blocks]
        self.side_x = [self.zx[block] for block in self.blocks]
        self.side_side = [[own[block] for own in self.z_side] for block in self.blocks]
        if series:
            self.sides.append(indicator(np.arange(units), units))
            self.z_side.append(csr_array(self.random.T))
            self.side_x.append(fixed.reduce(self.raw.T).T)
            self.side_side.append([self.sides[-1]] * len(self.sides))
            for row, side in zip(self.side_side, self.sides[:-1], strict=False):
                row.append(csr_array(side.T))

    def whiten(self, matrix: Matrix) -> Matrix:
        return matrix if self.whitener is None else self.whitener @ matrix

    @cached_property
    def kernel(self) -> Matrix:
        return self.derivative(1)

    def derivative(self, order: int) -> Matrix:
        """A derivative of R by rho, whitened on both sides."""
        assert self.series is not None
        return self.whitener @ self.series.derivative(self.rho, order) @ self.whitener.T

    def at(self, parameters: Floats) -> "State":
        """`parameters` is the variance ratios, then rho if there is one."""
        if self.series and parameters[-1] != self.rho:
            moved = Equations(self.response, self.fixed, self.terms, self.series, float(parameters[-1]))
            return State(moved, parameters)
        return State(self, parameters)


def _inner(first: Matrix, second: Matrix) -> float:
    both_dense = isinstance(first, np.ndarray) and isinstance(second, np.ndarray)
    return float(np.einsum("ij,ij->", first, second) if both_dense else (first * second).sum())


class State:
    """The model at one set of parameters. Derivatives are worked out when first asked for."""

    def __init__(self, equations: Equations, parameters: Floats) -> None:
        from scipy.sparse import eye_array

        self.equations, self.parameters = equations, parameters
        self.ratios = parameters[: len(equations.sizes)]
        roots = np.repeat(np.sqrt(self.ratios), equations.sizes)
        if isinstance(equations.zz, np.ndarray):
            inverse, random = inverse_factor(np.eye(len(roots)) + roots[:, None] * equations.zz * roots, ())
            self.shrink = inverse * roots
        else:
            scale = indicator(np.arange(len(roots)), len(roots), roots)
            system = (eye_array(len(roots), format="csr") + scale @ equations.zz @ scale).tocsr()
            inverse, random = inverse_factor(system, equations.blocks)
            self.shrink = inverse @ scale
        self._ux = self.shrink @ equations.zx
        # The coefficients are to_natural @ `whitened`, and `whitened` has covariance s2 * I.
        fixed_inverse, fixed = inverse_factor(equations.xx - self._ux.T @ self._ux, ())
        self.to_natural = fixed_inverse.T
        response = equations.whiten(equations.response[:, None])
        self.whitened, left = np.zeros((equations.fixed.width, 1)), response
        # The second pass recovers what large variance ratios cost the normal equations.
        for _ in range(2):
            self.whitened = self.whitened + self._f_times(left)
            left = response - equations.whiten(equations.fixed.times(self.to_natural @ self.whitened))
        scores = self._u_times(left)
        self.effects = self.shrink.T @ scores
        self.py = left - equations.random @ self.effects
        self.rss = float((self.py**2).sum() + ((inverse.T @ scores) ** 2).sum())
        self.df = len(response) - equations.fixed.width
        self.scale = self.rss / self.df
        logs = random + fixed + equations.log_determinant
        self.deviance = self.df * float(np.log(self.rss)) + logs if self.rss > 0 else np.nan

    def _u_times(self, values: Floats) -> Floats:
        return np.asarray(self.shrink @ (self.equations.random.T @ values))

    def _f_times(self, values: Floats) -> Floats:
        totals = self.equations.fixed.reduce(self.equations.raw.T @ values)
        return np.asarray(self.to_natural.T @ (totals - self._ux.T @ self._u_times(values)))

    @cached_property
    def t(self) -> list[Matrix]:
        return [self.shrink @ crossed for crossed in self.equations.z_side]

    @cached_property
    def f(self) -> list[Floats]:
        sides = zip(self.equations.side_x, self.t, strict=True)
        return [(crossed - t.T @ self._ux) @ self.to_natural for crossed, t in sides]

    def d(self, parameter: int, matrix: Matrix) -> Matrix:
        """D_i times a matrix."""
        return matrix if parameter < len(self.ratios) else self.equations.kernel @ matrix

    @cached_property
    def sensitivities(self) -> list[Floats]:
        """F_i' D_i F_i: the derivative of the whitened coefficients' covariance, over s2."""
        return [f.T @ self.d(i, f) for i, f in enumerate(self.f)]

    def between(self, i: int, j: int, matrix: Floats) -> Floats:
        """Z_i' inverse(V) Z_j times a matrix."""
        crossed = self.equations.side_side[i][j] if i <= j else self.equations.side_side[j][i].T
        return np.asarray(crossed @ matrix - self.t[i].T @ (self.t[j] @ matrix))

    @cached_property
    def expected(self) -> Floats:
        """Fisher's information on the parameters and, last, on log s2."""
        count = len(self.parameters)
        information = np.full((count + 1, count + 1), float(self.df))
        for i, t in enumerate(self.t):
            whole = self.d(i, self.equations.side_side[i][i]).diagonal().sum()
            trace = whole - _inner(t.T, self.d(i, t.T)) - np.trace(self.sensitivities[i])
            information[i, -1] = information[-1, i] = trace
        for i, j in combinations_with_replacement(range(count), 2):
            information[i, j] = information[j, i] = (
                self._trace(i, j)
                - 2 * _inner(self.d(i, self.f[i]), self.between(i, j, self.d(j, self.f[j])))
                + _inner(self.sensitivities[i], self.sensitivities[j])
            )
        return np.asarray(information / 2)

    def _trace(self, i: int, j: int) -> float:
        """tr(inverse(V) V_i inverse(V) V_j)."""
        crossed, first, second = self.equations.side_side[i][j], self.t[i], self.t[j]
        entries = 0.0
        if not isinstance(first, np.ndarray):
            entries = np.diff(first.tocsr().indptr).astype(float) @ np.diff(second.tocsr().indptr)
        if min(entries, np.prod(crossed.shape, dtype=float)) <= _EXPLICIT_ENTRIES:
            middle = crossed - first.T @ second
            return _inner(self.d(i, middle), self.d(j, middle.T).T)
        # Expanding the square keeps every product sparse, at some cost in digits.
        left, right = self.d(i, first.T).T, self.d(j, second.T).T
        return (
            _inner(self.d(i, crossed), self.d(j, crossed.T).T)
            - 2 * _inner(left @ crossed, right)
            + _inner(left @ first.T, right @ second.T)
        )

    @cached_property
    def _quadratics(self) -> Floats:
        """y'P V_i P V_j P y / s2, with V itself standing for log s2."""
        sides = self.equations.sides
        working = np.hstack([self.py[:, :0], *(side @ self.d(i, side.T @ self.py) for i, side in enumerate(sides))])
        u, f = self._u_times(working), self._f_times(working)
        single = working.T @ self.py
        quadratics: Floats = np.block([[working.T @ working - u.T @ u - f.T @ f, single], [single.T, self.rss]])
        return np.asarray(quadratics / self.scale)

    @property
    def score(self) -> Floats:
        return np.asarray(self._quadratics[-1] / 2 - self.expected[-1])

    @cached_property
    def observed(self) -> Floats:
        """The observed information. Only rho has a second derivative of V."""
        information = self._quadratics - self.expected
        if self.equations.series:
            second, u, f = self.equations.derivative(2), self.t[-1].T, self.f[-1]
            trace = second.diagonal().sum() - _inner(u, second @ u) - _inner(f, second @ f)
            information[-2, -2] += (trace - _inner(self.py, second @ self.py) / self.scale) / 2
        return information
