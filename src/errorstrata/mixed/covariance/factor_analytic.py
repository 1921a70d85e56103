"""Factor-analytic covariance: a level's effect is its loadings L times some common factors, plus a part of its own.

Its matrix LL' + diag(psi) has a dense inverse. With many levels the factors' scores f become effects too, beside the
levels' effects u. The inverse covariance of both is sparse (Thompson and others 2003), since its quadratic form is
    sum over levels of (u - Lf)^2 / psi  +  f'f,
and its log determinant is the sum of log psi.
"""

from functools import cached_property
from itertools import combinations
from typing import Any

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Codes, Floats
from errorstrata.data.factor import Factor
from errorstrata.errors import DesignError
from errorstrata.mixed.covariance.loadings import KEPT_APART, likely_matrix, with_floor
from errorstrata.mixed.covariance.structure import CovarianceStructure, Setting

# From so many levels the sparse form is the quicker.
_MANY_LEVELS = 20


class FactorAnalytic(CovarianceStructure):
    """LL' + a diagonal. The parameters are the loadings, a level at a time, and then the specific variances.

    `count` is the number of levels.
    """

    keyword = "fa"
    takes_order = takes_in_margin = True
    # This share of a level's common variance is added to its specific one.
    floor = KEPT_APART

    def __init__(self, factor: Factor, order: int) -> None:
        size = len(factor.levels)
        most = max(k for k in range(size) if (size - k) ** 2 >= size + k) if size else 0
        if order > most:
            remedy = f"fa({factor.name}, {most})" if most else f"us({factor.name})"
            raise DesignError(
                f"{size} levels of {factor.name} cannot identify {order} factor{'s' if order > 1 else ''}. Use "
                f"{remedy}."
            )
        super().__init__(factor, size * (order + 1))
        self.count, self.order, self.vanishing = size, order, order
        self.lower[-size:] = 0
        self.words = f"a factor-analytic covariance of order {order} over {self.name}"

    @classmethod
    def build(cls, factor: Factor, setting: Setting) -> "FactorAnalytic":
        return (cls if len(factor.levels) < _MANY_LEVELS else SparseFactorAnalytic)(factor, setting.order)

    @classmethod
    def holds(cls, other: type[CovarianceStructure]) -> bool:
        return other is cls or (other.is_diagonal and not other.splits_term)

    def _loadings(self, parameters: Floats) -> Floats:
        return parameters[: -self.count].reshape(self.count, self.order)

    def start(self, variances: Floats, table: Floats) -> Floats:
        sizes, axes = np.linalg.eigh(likely_matrix(np.ones(self.count), table))
        loadings = 0.85 * (axes * np.sqrt(sizes))[:, ::-1][:, : self.order]
        return np.append(loadings * np.sqrt(variances)[:, None], variances * (1 - (loadings**2).sum(axis=1)))

    def matrix(self, parameters: Floats) -> Floats:
        loadings = self._loadings(parameters)
        return with_floor(loadings @ loadings.T, tolerances.ROUNDING, self.floor) + np.diag(parameters[-self.count :])

    def derivative(self, parameters: Floats, direction: Floats) -> Floats:
        half = self._loadings(direction) @ self._loadings(parameters).T
        return with_floor(half + half.T, share=self.floor) + np.diag(direction[-self.count :])

    def curvature(self, by_entry: Floats) -> Floats:
        return np.pad(2 * np.kron(with_floor(by_entry), np.eye(self.order)), (0, self.count))

    def unidentified_directions(self, parameters: Floats) -> Floats:
        """The rotations of the factors."""
        loadings, rows = self._loadings(parameters), []
        for first, second in combinations(range(self.order), 2):
            turned = np.zeros_like(loadings)
            turned[:, first], turned[:, second] = loadings[:, second], -loadings[:, first]
            rows.append(np.append(turned, np.zeros(self.count)))
        return np.array(rows).reshape(-1, len(parameters))

    def reported(self, parameters: Floats, scale: float) -> dict[str, float]:
        """Loadings are turned to their principal axes, and each factor's add up to a positive number."""
        axes, sizes, _ = np.linalg.svd(self._loadings(parameters), full_matrices=False)
        loadings = np.sqrt(scale) * axes * sizes * np.where(axes.sum(axis=0) < 0, -1, 1)
        found = {f"loading {k + 1}{self.label(at)}": loadings[at, k] for k, at in np.ndindex(self.order, self.count)}
        specific = scale * parameters[-self.count :]
        return found | {f"specific variance{self.label(at)}": value for at, value in enumerate(specific)}


class SparseFactorAnalytic(FactorAnalytic):
    """The same parameters. The matrix has a row for each level, and then one for each factor's scores."""

    # The gradient divides a small difference by the square of a specific variance, so that must stay further from zero.
    floor = 1e-4

    def __init__(self, factor: Factor, order: int) -> None:
        super().__init__(factor, order)
        self.size = self.count + order

    def start(self, variances: Floats, table: Floats) -> Floats:
        return super().start(variances, table[:, : self.count])

    def _bordered(self, among_levels: Floats, loadings: Floats, corner: float) -> Floats:
        matrix = corner * np.eye(self.size)
        matrix[: self.count, : self.count] = among_levels
        matrix[: self.count, self.count :], matrix[self.count :, : self.count] = loadings, loadings.T
        return matrix

    def matrix(self, parameters: Floats) -> Floats:
        return self._bordered(super().matrix(parameters), self._loadings(parameters), 1)

    def derivative(self, parameters: Floats, direction: Floats) -> Floats:
        return self._bordered(super().derivative(parameters, direction), self._loadings(direction), 0)

    def at_levels(self, parameters: Floats) -> Floats:
        return super().matrix(parameters)

    def mean_variance(self, parameters: Floats) -> float:
        return float(((self._loadings(parameters) ** 2).sum(axis=1) + self._specific(parameters)).mean())

    def _specific(self, parameters: Floats) -> Floats:
        """With its floor."""
        common = (self._loadings(parameters) ** 2).sum(axis=1)
        return np.asarray(parameters[-self.count :] + self.floor * common + tolerances.ROUNDING)

    @cached_property
    def pattern(self) -> tuple[Codes, Codes]:
        """The levels' diagonal; levels by factors; the same transposed; and factors by factors."""
        levels, factors = np.indices((self.count, self.order)).reshape(2, -1)
        first, second = self.count + np.indices((self.order, self.order)).reshape(2, -1)
        diagonal, factors = np.arange(self.count), self.count + factors
        return np.concatenate([diagonal, levels, factors, first]), np.concatenate([diagonal, factors, levels, second])

    def inverse(self, parameters: Floats) -> tuple[Floats, float]:
        loadings, specific = self._loadings(parameters), self._specific(parameters)
        weighted = loadings / specific[:, None]
        entries = [1 / specific, -weighted, -weighted, np.eye(self.order) + loadings.T @ weighted]
        return np.concatenate(entries, axis=None), float(np.log(specific).sum())

    def gradient(self, parameters: Floats, copies: Any, quadratic_forms: Floats) -> tuple[Floats, Floats]:
        loadings, specific = self._loadings(parameters), self._specific(parameters)
        squares, crossed, mirrored, of_scores = np.split(quadratic_forms, self.count * (1 + self.order * np.arange(3)))
        # Only the sum of an entry and its mirror image has a meaning.
        crossed, of_scores = (crossed + mirrored).reshape(loadings.shape), of_scores.reshape(self.order, -1)
        explained = loadings @ (of_scores + of_scores.T) / 2
        # The sum of (u - Lf)^2 at each level.
        left = squares + ((explained - crossed) * loadings).sum(axis=1)
        by_specific = (copies - left / specific) / specific
        by_loading = (2 * explained - crossed) / specific[:, None] + 2 * self.floor * loadings * by_specific[:, None]
        return np.append(by_loading, by_specific), np.zeros((len(parameters), len(parameters)))
