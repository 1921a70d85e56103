"""What every covariance structure supplies. Variances are in units in which the response has about variance 1."""

from abc import ABC, abstractmethod
from functools import cached_property
from typing import Any

import numpy as np

from errorstrata import limits
from errorstrata.arrays import Codes, Flags, Floats
from errorstrata.data.factor import Factor, label_text
from errorstrata.errors import DesignError


class Covariances(ABC):
    """A family of covariance matrices over the levels of a `factor`.

    A new structure gives `start`, `matrix`, `derivative` and `reported`, and is named in `STRUCTURES` and
    `structure_for`.
    The rest has defaults that suit a small dense matrix.
    """

    # Whether levels are independent, so that `matrix` and `derivative` give only a diagonal.
    is_diagonal = False
    # Whether the matrix is linear in the parameters.
    is_linear = False
    # Whether it can be any covariance matrix.
    is_unstructured = False
    # Whether it can be multiplied by any constant. A term with no such structure gets a variance of its own.
    has_scale = True
    # Whether it holds the term of the other factors as a special case, as us(env).gen holds gen.
    takes_in_margin = False
    # Whether the factor's levels tell units apart, rather than measure them.
    is_grouping = True
    # How many separate variances a model that lacks the structure holds at zero.
    vanishing = 0
    # What the matrix was divided by, to make its variances about 1.
    unit = 1.0
    words: str

    def __init__(self, factor: Factor, parameters: int) -> None:
        self.name, self.levels, self.size = factor.name, factor.levels, len(factor.levels)
        if parameters > limits.VARIANCE_PARAMETERS:
            raise too_many_parameters(parameters)
        self.lower, self.upper = np.full(parameters, -np.inf), np.full(parameters, np.inf)

    @abstractmethod
    def start(self, variances: Floats, table: Floats) -> Floats:
        """Parameters that give about these variances. `table` has residuals, a column a level, and 0 for none."""

    @abstractmethod
    def matrix(self, parameters: Floats) -> Floats: ...

    @abstractmethod
    def derivative(self, parameters: Floats, direction: Floats) -> Floats:
        """The change in the matrix as the parameters move in a direction."""

    @abstractmethod
    def reported(self, parameters: Floats, scale: float) -> dict[str, float]:
        """The parameters as a reader knows them, once the matrix is multiplied by `scale`."""

    @property
    def is_variance(self) -> Flags:
        return np.asarray(self.lower == 0)

    def growth(self, parameters: Floats) -> Floats:
        """The direction in which the derivative is the matrix itself. Roots of variances grow half as fast."""
        return np.where(self.is_variance, parameters, parameters / 2)

    def idle_directions(self, parameters: Floats) -> Floats:
        """Rows along which the matrix does not change."""
        return np.empty((0, len(parameters)))

    def incidence(self, codes: Codes) -> tuple[Codes, Floats]:
        """For each unit, the rows of the matrix that act on it, and their multiples."""
        return codes[:, None], np.ones((len(codes), 1))

    def at_levels(self, parameters: Floats) -> Floats:
        """The covariance between the factor's levels."""
        return self.matrix(parameters)

    def mean_variance(self, parameters: Floats) -> float:
        return float(self.matrix(parameters).diagonal().mean())

    def doubts(self, parameters: Floats) -> list[str]:
        """What a user should know about these estimates, as clauses."""
        return []

    @cached_property
    def pattern(self) -> tuple[Codes, Codes]:
        """The rows and columns of the inverse's entries that are not always zero."""
        rows, columns = np.indices((self.size, self.size)).reshape(2, -1)
        return rows, columns

    def inverse(self, parameters: Floats) -> tuple[Floats, Any]:
        """Those entries, and the log determinant."""
        root = np.linalg.cholesky(self.matrix(parameters))
        inverse = np.linalg.inv(root)
        return (inverse.T @ inverse).ravel(), 2 * np.log(root.diagonal()).sum()

    def gradient(self, parameters: Floats, copies: Any, squares: Floats) -> tuple[Floats, Floats]:
        """The gradient of copies * log determinant + inverse . squares, and its part from second derivatives."""
        inverse = self.inverse(parameters)[0].reshape(self.size, self.size)
        slope = copies * inverse - inverse @ squares.reshape(inverse.shape) @ inverse
        slope = (slope + slope.T) / 2
        gradient = [np.vdot(slope, self.derivative(parameters, unit)) for unit in np.eye(len(parameters))]
        return np.array(gradient), self.curvature(slope)

    def curvature(self, slope: Floats) -> Floats:
        """The products of `slope` with the matrix's second derivatives."""
        return np.zeros((len(self.lower), len(self.lower)))

    def label(self, *places: int) -> str:
        return f"[{self.name}={', '.join(label_text(self.levels[place]) for place in places)}]"


def too_many_parameters(count: int) -> DesignError:
    return DesignError(
        f"The variance model has {count:,} parameters, and the limit is {limits.VARIANCE_PARAMETERS:,}. "
        "Use fa in place of us, or fewer factors in fa."
    )
