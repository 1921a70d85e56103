"""First-order autoregression: two positions a distance d apart have the correlation rho^d.

The inverse of that matrix is tridiagonal for any spacing. With c the correlation across the gap between two
neighbours, it has -c / (1 - c^2) for that pair, and c^2 / (1 - c^2) is added to the 1 on the diagonal at both ends.
The log determinant is the sum of log(1 - c^2).

Only distances within a series mean anything, so they set the scale of the search: the parameter is atanh of the
correlation across the least of those gaps. What is reported is the correlation across the least gap between any two
levels. A negative correlation needs positions that are whole steps apart.
"""

import math
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from errorstrata import limits, tolerances
from errorstrata.arrays import Codes, Floats, Matrix, indicator, ratio, sparse
from errorstrata.data.factor import Factor
from errorstrata.errors import DesignError
from errorstrata.mixed.covariance.structure import CovarianceStructure, Setting
from errorstrata.strata.partition import Partition, cross

# The largest correlation between typical neighbours.
LARGEST_RHO = 0.9999
# The search starts at the residuals' own correlation, raised by the first number because fitting the treatments lowers
# it, and kept within the other two. It may start again at the last pair, since a weak and a strong one can both fit.
_START_RAISED_BY, _START_RANGE, _OTHER_STARTS = 0.1, (0.2, 0.8), (0.94, 0.05)
# A gap counts as a whole number of steps if it is within this share of a step. That admits positions that were rounded,
# the lengths of the months, and a weekly visit that was two days late.
_SLACK = 1 / 3
# Gaps up to this multiple of the least are nearer to one step than to two.
_ONE_STEP = 1.6
_ROUNDINGS = 4
# Gaps that are whole to within this differ only by being stored in single precision.
_SINGLE_PRECISION = 1e-4
# Where typical neighbours are this many of the reported distances apart, their own correlation is given too.
_FAR_APART = 1.7


class Distances(NamedTuple):
    """`exact` is in units of the least gap. `steps` is the same in whole steps, which a negative correlation uses."""

    exact: Floats
    steps: Floats

    def powers(self, parameter: float) -> tuple[Floats, Floats]:
        """The correlations across these distances, and their derivatives."""
        distances = self.exact if parameter > 0 else self.steps
        sizes = np.exp(distances * _log_size(parameter))
        correlations = sizes if parameter > 0 else sizes * (1 - 2 * (distances % 2))
        away_from_zero = parameter if abs(parameter) > tolerances.ROUNDING else -tolerances.ROUNDING
        return correlations, correlations * distances * (2 / np.sinh(2 * away_from_zero))

    def unexplained(self, parameter: float) -> Floats:
        """1 less the squared correlations, with all its digits where they are close to 1."""
        return np.asarray(-np.expm1(2 * (self.exact if parameter > 0 else self.steps) * _log_size(parameter)))


def _log_size(parameter: float) -> float:
    """log |tanh(parameter)|."""
    small = math.exp(-2 * max(abs(parameter), tolerances.ROUNDING))
    return math.log1p(-small) - math.log1p(small)


class Autoregressive(CovarianceStructure):
    """`positions` has one for each level, in units of the reported distance.

    Series that share most of their positions share one matrix, with a row for each level. Otherwise, as when each
    subject has its own days, the matrix `joins_series`: it is block diagonal, with a row for each level of each series.
    """

    keyword, over_time = "ar1", "fades with time"
    is_serial, has_scale = True, False

    def __init__(self, factor: Factor, positions: Floats, setting: Setting) -> None:
        super().__init__(factor, 1)
        self.words = f"a first-order autoregression over {self.name}"
        in_order, series = np.argsort(positions), setting.series
        visits, continued, within = _gaps_within(series, factor, positions)
        visit_levels, visit_series = factor.at(visits.members), series.at(visits.members)
        overall = np.diff(positions[in_order])
        if not len(within):
            where = "has only one level" if self.size < 2 else "has only one level in each series"
            raise DesignError(f"{self.name} {where}, so {self.keyword} has nothing to correlate.")

        self._step = float(within[within <= _ONE_STEP * within.min()].mean())
        has_steps = _are_whole(within / self._step, _SLACK)
        is_shared = overall.min() > (1 - _SLACK) * within.min() and 2 * visits.size > series.size * self.size
        self.joins_series = not is_shared or (has_steps and not _are_whole(overall / self._step, _SLACK))
        if self.joins_series:
            self.size, self.codes = visits.size, visits.codes
            self._row_levels, self._series, self._earlier, self._later = (
                visit_levels,
                visit_series,
                continued,
                continued + 1,
            )
        else:
            self._row_levels, self._series = np.arange(self.size), np.zeros(self.size, np.intp)
            self._earlier, self._later = in_order[:-1], in_order[1:]
        if (np.bincount(self._series) ** 2).sum() > 2 * limits.COVARIANCE_ENTRIES:
            raise DesignError(f"{self.name} has too many levels for ar1. Analyse fewer, or means over periods.")

        gaps = within if self.joins_series else overall
        self._positions, self._least = positions, float(gaps.min())
        exact = gaps / self._least
        self._gaps = Distances(
            np.rint(exact) if _are_whole(exact, _SINGLE_PRECISION) else exact, np.rint(gaps / self._step)
        )
        # Related subjects are one series, but each subject's own gaps are those that its errors cross.
        own_gaps = _gaps_within(setting.others, factor, positions)[2]
        self._typical = float(np.median(own_gaps if len(own_gaps) else within)) / self._least
        self.upper[:] = self._parameter_for(LARGEST_RHO)
        self.lower[:] = -self.upper if has_steps else tolerances.NEGLIGIBLE

    @classmethod
    def build(cls, factor: Factor, setting: Setting) -> "Autoregressive":
        return cls(factor, distances_of(factor, setting.complete), setting)

    @classmethod
    def holds(cls, other: type[CovarianceStructure]) -> bool:
        return issubclass(other, Autoregressive)

    def _parameter_for(self, typical_correlation: float) -> Floats:
        return np.arctanh([typical_correlation ** (1 / self._typical)])

    def start(self, variances: Floats, table: Floats) -> Floats:
        earlier, later = table[:, self._earlier], table[:, self._later]
        both = (earlier != 0) & (later != 0)
        correlation = np.nan_to_num(ratio(2 * (earlier * later).sum(), ((earlier**2 + later**2) * both).sum()))
        return self._parameter_for(float(np.clip(correlation + _START_RAISED_BY, *_START_RANGE)))

    def other_starts(self) -> list[Floats]:
        return [self._parameter_for(correlation) for correlation in _OTHER_STARTS]

    @property
    def row_levels(self) -> dict[str, Any]:
        return {self.name: self.levels[self._row_levels]}

    @property
    def is_evenly_spaced(self) -> bool:
        return bool((self._gaps.exact == 1).all()) and not self.joins_series

    @cached_property
    def _pairs(self) -> tuple[Codes, Codes, Distances]:
        """Every two rows of one series, and the distance between them."""
        members = indicator(self._series, int(self._series.max()) + 1)
        first, second = (members @ members.T).sorted_indices().nonzero()
        along = np.zeros((2, self.size))
        along[:, self._later] = np.cumsum(self._gaps, axis=1)
        if self.joins_series:
            along = np.maximum.accumulate(along, axis=1)  # A series starts where the one before it ended.
        return first, second, Distances(*np.abs(along[:, first] - along[:, second]))

    def _filled(self, entries: Floats) -> Matrix:
        first, second, _ = self._pairs
        shape = self.size, self.size
        return sparse(entries, first, second, shape) if self.joins_series else entries.reshape(shape)

    def matrix(self, parameters: Floats) -> Matrix:
        return self._filled(self._pairs[2].powers(parameters[0])[0])

    def derivative(self, parameters: Floats, direction: Floats) -> Matrix:
        return self._filled(direction[0] * self._pairs[2].powers(parameters[0])[1])

    def at_levels(self, parameters: Floats) -> Floats:
        """A negative correlation has no value between levels that are not whole steps apart."""
        if not self.joins_series:
            return super().at_levels(parameters)
        apart = np.abs(self._positions[:, None] - self._positions)
        steps = np.rint(apart / self._step)
        correlations = Distances(apart / self._least, steps).powers(parameters[0])[0]
        is_whole = (np.abs(apart / self._step - steps) <= _SLACK) & ((steps > 0) | (apart == 0))
        return correlations if parameters[0] > 0 else np.where(is_whole, correlations, np.nan)

    def reported(self, parameters: Floats, scale: float) -> dict[str, float]:
        parameter = parameters[0]
        steps = 1 if abs(1 / self._step - 1) <= _SLACK else 1 / self._step  # in the reported distance
        size = math.exp(_log_size(parameter) * (1 / self._least if parameter > 0 else steps))
        return {f"rho[{self.name}]": 0.0 if 0 <= parameter <= self.lower[0] else math.copysign(size, parameter)}

    def mean_variance(self, parameters: Floats) -> float:
        return 1.0

    def doubts(self, parameters: Floats) -> list[str]:
        if abs(parameters[0]) < self.upper[0]:
            return []
        if parameters[0] < 0:
            return [f"the correlation over {self.name} is at its bound of -1"]
        return [
            f"the correlation over {self.name} is at its bound of 1, which describes a random walk if the variance is "
            f"very large, and no change along {self.name} otherwise"
        ]

    def remarks(self, parameters: Floats) -> list[str]:
        apart = self._typical * self._least
        if 0 <= parameters[0] <= self.lower[0]:
            return [
                f"rho[{self.name}] is at its bound of 0. It can be negative only if the positions are whole steps "
                f"apart."
            ]
        if apart < _FAR_APART:
            return []
        typical = Distances(np.array([self._typical]), np.rint([apart / self._step])).powers(parameters[0])[0][0]
        return [
            f"rho[{self.name}] is for the least gap between any two levels of {self.name}. Neighbours in a series are "
            f"typically {apart:.3g} times as far apart, and have the correlation {typical:z.3f}."
        ]

    @cached_property
    def pattern(self) -> tuple[Codes, Codes]:
        rows = np.arange(self.size)
        return np.concatenate([rows, self._earlier, self._later]), np.concatenate([rows, self._later, self._earlier])

    def inverse(self, parameters: Floats) -> tuple[Floats, float]:
        correlations, unexplained = self._gaps.powers(parameters[0])[0], self._gaps.unexplained(parameters[0])
        entries = self._tridiagonal(1, correlations**2 / unexplained, -correlations / unexplained)
        return entries, float(np.log(unexplained).sum())

    def gradient(self, parameters: Floats, copies: Any, quadratic_forms: Floats) -> tuple[Floats, Floats]:
        (correlations, changes), unexplained = self._gaps.powers(parameters[0]), self._gaps.unexplained(parameters[0])
        shared = changes / unexplained**2
        entries = self._tridiagonal(0, 2 * correlations * shared, -(1 + correlations**2) * shared)
        of_determinant = -2 * (correlations * changes / unexplained).sum()
        return np.array([entries @ quadratic_forms + copies * of_determinant]), np.zeros((1, 1))

    def _tridiagonal(self, constant: float, from_gaps: Floats, beside: Floats) -> Floats:
        """Entries in the order of `pattern`. Each gap adds to the diagonal at both its ends."""
        diagonal = np.full(self.size, float(constant))
        diagonal[self._earlier] += from_gaps
        diagonal[self._later] += from_gaps
        return np.concatenate([diagonal, beside, beside])


class EqualSteps(Autoregressive):
    """What the option `ar1` fits: each level is one step from the last. It has no keyword of its own."""

    @classmethod
    def build(cls, factor: Factor, setting: Setting) -> Autoregressive:
        return cls(factor, steps_of(factor, setting.complete), setting)


def _gaps_within(classes: Partition, factor: Factor, positions: Floats) -> tuple[Partition, Codes, Floats]:
    """Each class's positions in order; which of those have a next one in their class; and the gaps to them."""
    ranks = np.argsort(np.argsort(positions))
    visits = cross([classes, Partition(ranks[factor.codes], len(positions))], len(factor.codes))
    continued = np.flatnonzero(np.diff(classes.at(visits.members)) == 0)
    return visits, continued, np.diff(positions[factor.at(visits.members)])[continued]


def _are_whole(numbers: Floats, within: float) -> bool:
    return bool(np.abs(numbers - np.rint(numbers)).max() <= within)


def steps_of(factor: Factor, complete: Factor) -> Floats:
    """Each level's place in order. Text that reads as times is in their order."""
    orders = {tuple(np.argsort(times)) for times in complete.times}
    if len(orders) != 1:
        complete.require_one_reading("ar1")
    steps = np.argsort(orders.pop()) if orders else np.arange(len(complete.levels))
    return np.asarray(steps[factor.places_in(complete)], float)


def distances_of(factor: Factor, complete: Factor) -> Floats:
    """Numbers and times by value, in units of the least gap; other levels by order."""
    complete.require_one_reading("ar1")
    scores = complete.scores()
    if scores is None or len(scores) < 2:
        return steps_of(factor, complete)
    # Positions that were worked out, such as 0.1 + 0.2, may differ from others by their rounding alone.
    precision = np.finfo(complete.levels.dtype if complete.levels.dtype.kind == "f" else float).eps
    gaps = np.diff(np.sort(scores))
    unit = gaps[gaps > _ROUNDINGS * precision * np.abs(scores).max()].min(initial=gaps.max())
    return np.asarray((scores - scores.min())[factor.places_in(complete)] / unit)
