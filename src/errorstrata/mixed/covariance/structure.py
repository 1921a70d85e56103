"""What every covariance structure supplies.

A structure is a family of covariance matrices over the levels of one factor, such as rho^|i - j|. A random term, or
the errors, is a Kronecker product of them (`term.py`). Variances are in units in which the response has about
variance 1.

A structure is one class. Its `keyword` makes it part of the formula language, and everything else asks the class what
it is like, never what it is called.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from errorstrata import limits
from errorstrata.arrays import Codes, Flags, Floats, Matrix, dense, indicator
from errorstrata.data.factor import Factor, label_text
from errorstrata.errors import DataError, DesignError
from errorstrata.strata.partition import Partition

# A matrix with no more rows than this is quicker dense than sparse.
_SMALL = 60
# The structures that a variance model can name, by keyword. A class enters itself when it is defined.
STRUCTURES: dict[str, type["CovarianceStructure"]] = {}


class Setting(NamedTuple):
    """What a structure may need beyond its factor.

    `order` is the number that was written after the factor, as in fa(env, 2).
    `complete` is the factor before rows without a response were left out, so that a level with no data still counts.
    `series` divides the term's units into sets that are independent of each other.
    `others` divides them by all the other factors of the term.
    `matrix` is what the user gave for this factor in `known`, if anything.
    `partners` has each later factor of a structure that takes several, and that factor as it was when complete.
    """

    order: int
    complete: Factor
    series: Partition
    others: Partition
    matrix: Any
    partners: Sequence[tuple[Factor, Factor]] = ()


class CovarianceStructure(ABC):
    """A family of (size, size) covariance matrices over the levels of a factor.

    A new structure gives `keyword`, `words`, `start`, `matrix`, `derivative` and `reported`. The rest has defaults
    that suit a small dense matrix. `codes` is each unit's row of the matrix, and `lower` and `upper` bound the
    parameters.
    """

    # Its name in a variance model.
    keyword = ""
    # How it describes a unit's measurements over time, if it suits those. The page offers it in these words.
    over_time = ""
    # The least and the most factors that it takes, as exp(x, y) takes two.
    factor_counts = (1, 1)
    # Whether a whole number follows the factor, as in fa(env, 2); and whether one may, as in toep(day, 2).
    takes_order = may_take_order = False
    # Whether the user supplies its matrix, in `known`.
    takes_matrix = False
    # Whether the rest of the term is fitted apart at each level, with parameters of its own.
    splits_term = False
    # Whether levels are independent, so that `matrix` and `derivative` give only a diagonal.
    is_diagonal = False
    # Whether the levels are positions in time or space, whose correlation fades with their distance.
    is_serial = False
    # Whether the matrix is linear in the parameters.
    is_linear = False
    # Whether it can be any covariance matrix.
    is_unstructured = False
    # Whether it can be multiplied by any constant. A term with no such structure gets a variance of its own.
    has_scale = True
    # Whether it holds the term of the other factors as a special case, as us(env).gen holds gen.
    takes_in_margin = False
    # Whether it then also holds that term plus any of its own special cases.
    holds_sums = True
    # Whether the factor's levels tell units apart, rather than measure them.
    is_grouping = True
    # Whether its term is added beside the plain term of the same grouping, and does not replace it.
    stands_beside = False
    # Whether its effects belong to units of the trial, as a plot's do and a spline's do not.
    has_units = True
    # Whether its effects add up to a smooth curve or surface in its factors' values, which `curve_at` gives.
    is_smooth = False
    # Whether it counts its levels as equal steps, whatever their values.
    counts_steps = False
    # Whether the matrix has rows of its own for each series, so that the term needs no separate groups for them.
    joins_series = False
    # How many separate variances a model that lacks the structure holds at zero.
    vanishing = 0
    # What the matrix was divided by, to make its variances about 1.
    unit = 1.0
    # The structure in a sentence: "The errors have ...".
    words: str

    def __init_subclass__(cls) -> None:
        if keyword := vars(cls).get("keyword"):
            STRUCTURES[keyword] = cls

    def __init__(self, factor: Factor, parameters: int) -> None:
        self.name, self.levels, self.size, self.codes = factor.name, factor.levels, len(factor.levels), factor.codes
        if parameters > limits.VARIANCE_PARAMETERS:
            raise too_many_parameters(parameters)
        self.lower, self.upper = np.full(parameters, -np.inf), np.full(parameters, np.inf)

    @classmethod
    @abstractmethod
    def build(cls, factor: Factor, setting: Setting) -> "CovarianceStructure":
        """The structure on a factor of the term's units."""

    @classmethod
    def variant(cls, factors: int, has_order: bool) -> type["CovarianceStructure"]:
        """The class for what was written between its brackets, if one keyword serves several."""
        return cls

    @classmethod
    def holds(cls, other: type["CovarianceStructure"]) -> bool:
        """Whether another structure on the same factor is a special case of this one."""
        return other is cls

    @abstractmethod
    def start(self, variances: Floats, table: Floats) -> Floats:
        """Parameters that give about these variances. `table` has residuals, a column a level, and 0 for none."""

    @abstractmethod
    def matrix(self, parameters: Floats) -> Matrix:
        """Dense, or sparse if it is large."""

    @abstractmethod
    def derivative(self, parameters: Floats, direction: Floats) -> Matrix:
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

    def unidentified_directions(self, parameters: Floats) -> Floats:
        """Rows along which the matrix does not change."""
        return np.empty((0, len(parameters)))

    def other_starts(self) -> list[Floats]:
        """Parameters from which a search may reach another maximum."""
        return []

    def off_the_edge(self, parameters: Floats) -> Floats:
        """Parameters with the same matrix but for rounding, at which no derivative is lost to rounding."""
        return parameters

    def incidence(self) -> tuple[Codes, Floats]:
        """The rows of the matrix that act on each unit, and their multiples. Both are (units, rows for a unit)."""
        return self.codes[:, None], np.ones((len(self.codes), 1))

    @property
    def names(self) -> tuple[str, ...]:
        """Its factors."""
        return tuple(self.row_levels)

    @property
    def row_levels(self) -> dict[str, Any]:
        """By factor, the level for each row of the matrix. Any further rows are latent, as factor scores are."""
        return {self.name: self.levels}

    @property
    def is_evenly_spaced(self) -> bool:
        """Whether its distances are those of a structure that `counts_steps`."""
        return True

    def curve_at(self, values: Sequence[Floats]) -> Floats:
        """(points, size): the multiples of a smooth structure's effects, at its factors' values."""
        raise TypeError(f"{self.keyword} is not smooth.")

    def mean_over_plots(self) -> Floats | None:
        """(1, size): the same on average, if means are taken so. Otherwise they are at the mean of each variable."""
        return None

    def effective_dimensions(self, parameters: Floats, total: float, traces: Floats) -> dict[str, float]:
        """For a smooth structure: how its `total` divides among its factors. `traces` are tr(P V_i) for its
        parameters."""
        return {self.name: total}

    def predictors(self, average: Callable[[Any, Floats], float]) -> dict[str, Floats]:
        """For a structure that is no grouping: the multiples of its rows that `blups` reports, by the column's name.

        `average` takes levels and a number for each, and gives the number at which the fixed terms' means are taken.
        """
        return {}

    def at_levels(self, parameters: Floats) -> Floats:
        """The covariance between the factor's levels."""
        return dense(self.matrix(parameters))

    def mean_variance(self, parameters: Floats) -> float:
        return float(self.matrix(parameters).diagonal().mean())

    def doubts(self, parameters: Floats) -> list[str]:
        """What a user should know about these estimates, as clauses."""
        return []

    def remarks(self, parameters: Floats) -> list[str]:
        """What helps a user to read these estimates, as sentences."""
        return []

    @cached_property
    def pattern(self) -> tuple[Codes, Codes]:
        """The rows and columns of the inverse's entries that are not always zero."""
        rows, columns = np.indices((self.size, self.size)).reshape(2, -1)
        return rows, columns

    def inverse(self, parameters: Floats) -> tuple[Floats, Any]:
        """Those entries, and the log determinant."""
        inverse, log_determinant = dense_inverse(self.matrix(parameters))
        return inverse.ravel(), log_determinant

    def gradient(self, parameters: Floats, copies: Any, quadratic_forms: Floats) -> tuple[Floats, Floats]:
        """The gradient of copies * log determinant + inverse . quadratic_forms, and its part from second
        derivatives."""
        inverse = self.inverse(parameters)[0].reshape(self.size, self.size)
        by_entry = copies * inverse - inverse @ quadratic_forms.reshape(inverse.shape) @ inverse
        by_entry = (by_entry + by_entry.T) / 2
        gradient = [np.vdot(by_entry, self.derivative(parameters, unit)) for unit in np.eye(len(parameters))]
        return np.array(gradient), self.curvature(by_entry)

    def curvature(self, by_entry: Floats) -> Floats:
        """The products of `by_entry`, the gradient by each entry of the matrix, with the matrix's second
        derivatives."""
        return np.zeros((len(self.lower), len(self.lower)))

    def label(self, *places: int) -> str:
        return f"[{self.name}={', '.join(label_text(self.levels[place]) for place in places)}]"


class Independent(CovarianceStructure):
    """Effects that are independent and equally variable. Only how they act on the units is special."""

    has_scale, is_linear = False, True

    def start(self, variances: Floats, table: Floats) -> Floats:
        return np.empty(0)

    def matrix(self, parameters: Floats) -> Matrix:
        return np.eye(self.size) if self.size <= _SMALL else indicator(np.arange(self.size), self.size)

    def derivative(self, parameters: Floats, direction: Floats) -> Matrix:
        return 0 * self.matrix(parameters)

    def reported(self, parameters: Floats, scale: float) -> dict[str, float]:
        return {}

    @cached_property
    def pattern(self) -> tuple[Codes, Codes]:
        return np.arange(self.size), np.arange(self.size)

    def inverse(self, parameters: Floats) -> tuple[Floats, float]:
        return np.ones(self.size), 0.0


def dense_inverse(matrix: Floats) -> tuple[Floats, float]:
    """The inverse and the log determinant. Raises `LinAlgError` unless the matrix is positive definite."""
    from scipy.linalg import lapack

    root, failed = lapack.dpotrf(matrix, lower=1)
    if failed:
        raise np.linalg.LinAlgError
    lower = lapack.dpotri(root, lower=1)[0]
    return lower + np.tril(lower, -1).T, 2 * float(np.log(root.diagonal()).sum())


def values_of(keyword: str, factor: Factor, complete: Factor) -> Floats:
    """A factor's levels as numbers, for a structure that needs those."""
    if (scores := complete.scores()) is None:
        raise DataError(f"{keyword}({factor.name}) needs numbers or dates, and {factor.name} holds other labels.")
    return np.asarray(scores[factor.places_in(complete)])


def too_many_parameters(count: int) -> DesignError:
    return DesignError(
        f"The variance model has {count:,} parameters, and the limit is {limits.VARIANCE_PARAMETERS:,}. "
        "Use fa in place of us, or fewer factors in fa."
    )
