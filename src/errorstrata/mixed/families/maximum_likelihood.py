"""Fits a family by the Laplace approximation, and gives its tests the df of the strata.

The estimates are those of maximum likelihood. That understates variances in a small trial, so the tests use others,
from the likelihood with the fixed effects integrated out. At those variances the working response of
`pseudo_likelihood.py` is a linear mixed model, and Kenward and Roger's method is applied to it.

Both searches are by L-BFGS-B, in coordinates in which that linear model's information is about the identity.
"""

from collections.abc import Sequence
from contextlib import suppress
from copy import copy
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import special

from errorstrata import tolerances
from errorstrata.arrays import Flags, Floats, dense, indicator
from errorstrata.errors import ConvergenceError, DesignError
from errorstrata.mixed.families.extremes import Extremes
from errorstrata.mixed.families.family import PSEUDO_LIKELIHOOD, Counts
from errorstrata.mixed.families.laplace import Approximation, changes_by_own
from errorstrata.mixed.families.thresholds import GapErrors, gap_errors
from errorstrata.mixed.families.working import first_fit, of_the_predictor, working_components
from errorstrata.mixed.fitting import CODED_CELLS, Fitted, bounds_of, equations_of, small_sample
from errorstrata.mixed.inference.information import covariance_from
from errorstrata.mixed.model.fixed import Fixed
from errorstrata.mixed.model.mixed_model import MixedModel
from errorstrata.mixed.model.random_part import Component
from errorstrata.mixed.solver.equations import CHUNK_VALUES, Solution
from errorstrata.mixed.solver.search import attempt, maximize
from errorstrata.mixed.solver.threads import threads_for
from errorstrata.progress import progress

# A search is scaled afresh after so many steps, and so many times.
_STEPS_A_SEARCH, _MOST_SEARCHES = 40, 15
# Gradients, in about standard errors: where a search stops, and the most that counts as having arrived.
_FLAT, _NEARLY_FLAT = 1e-5, 2e-3
# The least dispersion, or gap between thresholds.
_LEAST_OWN = 1e-10
# The first rough fit is drawn this far back towards its start, since a loading of zero has no slope.
_OFF_THE_EDGE = 0.05
# Where the deviance has no value, a search is told that it is so much higher.
_MUCH_WORSE = 1e3
# A linear predictor with a larger standard error than this is running off to infinity.
_RUNAWAY = 30.0
# The step for second derivatives, in about standard errors.
_STEP = 1e-3


@dataclass(frozen=True, eq=False, kw_only=True)
class LaplaceFitted(Fitted):
    """`at_maximum` is the working model at the estimates, while `sample` has it at the variances for the tests.

    `own` are the family's own parameters, and `covariance` is that of the working model's.
    """

    at_maximum: Solution
    maximum: float
    own: Floats
    covariance: Floats
    gaps: GapErrors | None = field(default=None)

    @property
    def solution(self) -> Solution:
        return self.at_maximum

    @property
    def log_likelihood(self) -> float:
        return self.maximum

    @property
    def parameter_covariance(self) -> Floats:
        return self.covariance

    @cached_property
    def without_effects(self) -> Fitted:
        """The thresholds' errors stretch an effect, and so add nothing to one that is zero."""
        sample = copy(self.sample)
        sample.added = None
        return replace(self, sample=sample)


class _Estimates(NamedTuple):
    """The random terms' `parameters`, the family's `own`, and the fixed and then the random `effects`."""

    parameters: Floats
    own: Floats
    effects: Floats
    deviance: float = np.inf


class _Problem:
    """A family's data, and their working model."""

    def __init__(self, fixed: Fixed, counts: Counts, components: Sequence[Component]) -> None:
        self.fixed, self.counts, self.components = fixed, counts, components
        self.random, family = of_the_predictor(components), counts.family
        self.count = sum(term.count for term in self.random)
        # A dispersion is also the working model's next parameter.
        self.dispersions = int(bool(family.dispersion_words))
        thresholds = family.first_thresholds(counts)
        response, weights = family.working(counts, family.first_predictor(counts), thresholds)
        self.equations = equations_of(components, fixed, response, weights)
        width = fixed.matrix.shape[1] + sum(term.cells for term in self.random)
        self.matrix, self.bounds = self.equations.on_units[:, :width], bounds_of(self.equations)
        self._first = response, thresholds

    def first_estimates(self) -> _Estimates:
        response, thresholds = self._first
        solution, start = first_fit(self.equations, self.fixed, response, len(self.components))
        values = solution.parameters + _OFF_THE_EDGE * (np.minimum(start, 1) - solution.parameters) * (
            np.abs(solution.parameters) < tolerances.COARSE
        )
        values = np.where(self.equations.held, start, np.clip(values, *self.bounds))
        own = np.append(
            np.maximum(solution.parameters[self.count :][: self.dispersions], tolerances.COARSE), thresholds
        )
        return _Estimates(values[: self.count], own, solution.coefficients[: self.matrix.shape[1]])

    def working(self, at: _Estimates) -> Solution:
        response, weights = self.counts.family.working(self.counts, self.matrix @ at.effects, at.own)
        equations = equations_of(self.components, self.fixed, response, weights, self.equations.pattern)
        dispersion = at.own[: self.dispersions]
        parameters = np.concatenate([at.parameters, np.where(dispersion > _LEAST_OWN, dispersion, 0), [1]])
        if (solution := attempt(equations, parameters[: len(equations.held)])) is None:
            raise _no_maximum(self.counts)
        return solution


class _Coordinates:
    """Takes a point of the search to the parameters, then the family's own, and then the fixed effects, if those are
    searched. It is centred on some estimates, at which the working model has this `solution`."""

    def __init__(self, problem: _Problem, at: _Estimates, solution: Solution, approximation: Approximation) -> None:
        self.problem, self.approximation, equations = problem, approximation, solution.equations
        self.searched = equations.fixed_count - approximation.equations.fixed_count
        self.centre = np.concatenate([at.parameters, at.own, at.effects[: self.searched]])
        changes = changes_by_own(problem.counts, problem.matrix @ at.effects, at.own)
        information = solution.likely_information.diagonal()
        of_own = [2 * (change.values**2).sum() for change in changes]
        of_own[: problem.dispersions] = information[problem.count :][: problem.dispersions]
        least = np.where(equations.is_variance[: problem.count], tolerances.COARSE, 1)
        self.scales = np.sqrt(np.append(np.maximum(information[: problem.count], least), np.maximum(of_own, 1)))
        lower = np.append(problem.bounds.lower[: problem.count], np.full(len(at.own), _LEAST_OWN))
        upper = np.append(problem.bounds.upper[: problem.count], np.full(len(at.own), np.inf))
        # Thresholds set the scale of the fixed effects, and so stay with their estimates when those are integrated out.
        are_set = not self.searched and not problem.dispersions
        held = np.append(equations.held[: problem.count], np.full(len(at.own), are_set))
        self.limits = np.where(held, self.centre[: len(held)], [lower, upper])
        self.bounds = np.pad(
            (self.limits - self.centre[: len(held)]) * self.scales, ((0, 0), (0, self.searched)), constant_values=np.inf
        )
        self.bounds[0, len(held) :] = -np.inf
        self.root = _root_of_covariance(solution, self.searched) / np.sqrt(2)
        self.columns = problem.fixed.matrix[:, : self.searched]

    def estimates(self, point: Floats) -> tuple[_Estimates, Floats]:
        """With the deviance's gradient by the point."""
        count, size = self.problem.count, len(self.scales)
        values = self.centre + np.append(point[:size] / self.scales, self.root @ point[size:])
        values[:size] = np.select(
            [point[:size] <= self.bounds[0, :size], point[:size] >= self.bounds[1, :size]],
            list(self.limits),
            values[:size],
        )
        parameters, own, fixed = np.split(values, [count, size])
        with np.errstate(all="ignore"):
            found = self.approximation.at(parameters, own, self.columns @ fixed)
        gradient = np.append(found.by_parameters, found.by_own) / self.scales
        effects = np.append(fixed, self.approximation.effects)
        return _Estimates(parameters, own, effects, found.value), np.append(
            gradient, found.by_offset @ self.columns @ self.root
        )

    def search(self) -> tuple[_Estimates, float]:
        """The best estimates that are found, and the steepest slope that is left there."""
        from scipy.optimize import minimize

        origin = np.zeros(len(self.centre))
        best = (*self.estimates(origin), origin)

        def objective(point: Floats) -> tuple[float, Floats]:
            nonlocal best
            try:
                found, gradient = self.estimates(point) if (point != best[2]).any() else best[:2]
            except np.linalg.LinAlgError:
                return best[0].deviance + _MUCH_WORSE, np.zeros(len(point))
            if found.deviance <= best[0].deviance:
                best = found, gradient, point.copy()
            advance(1)
            return found.deviance, gradient

        with progress("Laplace", "steps") as advance:
            options = {"maxiter": _STEPS_A_SEARCH, "gtol": _FLAT, "ftol": tolerances.ROUNDING / 100, "maxcor": 30}
            if (self.bounds[0] < self.bounds[1]).any():
                minimize(objective, origin, jac=True, method="L-BFGS-B", bounds=self.bounds.T, options=options)
        found, gradient, point = best
        return found, float(np.abs(np.clip(point - gradient, *self.bounds) - point).max(initial=0))

    def covariance(self) -> Floats:
        """Of the parameters and the family's own, from the curvature at the centre. Those on a bound count as known."""
        size, origin = len(self.scales), np.zeros(len(self.centre))
        inside = (self.bounds[0, :size] < -_STEP) & (self.bounds[1, :size] > _STEP)
        gradient, rows = self.estimates(origin)[1], np.zeros((size, len(origin)))
        for at in np.flatnonzero(inside):
            rows[at] = (self.estimates(_STEP * (np.arange(len(origin)) == at))[1] - gradient) / _STEP
        hessian = (rows[:, :size] + rows[:, :size].T) / 2 - rows[:, size:] @ rows[:, size:].T
        return np.asarray(
            covariance_from(hessian / 2, inside & (hessian.diagonal() > 0)) / np.outer(self.scales, self.scales)
        )


def _root_of_covariance(solution: Solution, count: int) -> Floats:
    """Of the first fixed effects."""
    order = solution.equations.order
    chunks = np.array_split(np.arange(count), 1 + count * order // CHUNK_VALUES)
    covariance = np.hstack([solution.solve(dense(indicator(chunk, order)).T)[:count] for chunk in chunks])
    sizes, axes = np.linalg.eigh(covariance)
    return np.asarray(axes * np.sqrt(np.abs(sizes)))


def _maximized(
    problem: _Problem, start: _Estimates, solution: Solution, approximation: Approximation
) -> tuple[_Estimates, Solution]:
    """`solution` is the working model's at the start, and the one that is returned is at the maximum."""
    found = start
    for _ in range(_MOST_SEARCHES):
        try:
            found, slope = _Coordinates(problem, found, solution, approximation).search()
        except np.linalg.LinAlgError:
            break
        solution = problem.working(found)
        if slope < _NEARLY_FLAT:
            return found, solution
    raise _no_maximum(problem.counts)


def _no_maximum(counts: Counts) -> ConvergenceError:
    if not counts.family.is_bounded and counts.values.all():
        return ConvergenceError(
            "The likelihood has no maximum that can be found. If the values are huge or hardly vary, analyse their "
            "logarithms with reml. Otherwise leave out a random term."
        )
    what = (
        "have scores that do not overlap those of the rest"
        if counts.categories
        else "predict the zeros or the successes perfectly"
    )
    return ConvergenceError(
        f"The likelihood has no maximum that can be found. Some combination of treatments or covariates may {what} "
        f"(separation), so that its effect is infinite. Pool sparse {'categories' if counts.categories else 'levels'}, "
        "make a factor with many levels random, or leave out an interaction or a covariate."
    )


def by_laplace(
    model: MixedModel, fixed: Fixed, counts: Counts, extremes: Extremes, dispersion: str, kenward_roger: bool
) -> LaplaceFitted:
    count, is_usual = fixed.matrix.shape[1], extremes.classes < 0
    if count > CODED_CELLS:
        raise DesignError(
            f"The Laplace approximation takes up to {CODED_CELLS:,} fixed effects, and this model has {count:,}. Make "
            "the largest factor random.",
            *([{"estimation": PSEUDO_LIKELIHOOD}] if PSEUDO_LIKELIHOOD in counts.family.estimations else []),
        )
    components = working_components(model, counts, dispersion, np.zeros(len(is_usual), bool))
    problem = _Problem(fixed, counts, components)
    with threads_for(max(problem.equations.pattern.root_size, count)):
        start = problem.first_estimates()
        marginal = Approximation(counts, fixed.matrix[:, :0], problem.random, start.effects[count:])
        found, at_maximum = _maximized(problem, start, problem.working(start), marginal)
        _require_finite(problem, found, at_maximum, is_usual)
        estimated = _Coordinates(problem, found, at_maximum, marginal).covariance()
        solution = _for_tests(problem, found, at_maximum)
    sample = small_sample(solution, model, components, fixed, problem.bounds, 1.0, kenward_roger)
    gaps = gap_errors(counts, problem.matrix @ found.effects, found.own, at_maximum) if counts.categories else None
    sample.solution, sample.added = sample.solution.with_coefficients(found.effects), gaps.on_effects if gaps else None
    if counts.categories:
        # A score says so little that zero is a common estimate of a variance. Counting its uncertainty too would leave
        # the tests above it with half their level.
        sample.known_zeros = at_maximum.equations.is_variance & (solution.parameters == 0)
    shared, size = problem.count + problem.dispersions, len(solution.parameters)
    equations = at_maximum.equations
    return LaplaceFitted(
        model,
        fixed,
        components,
        equations.response[equations.unit_rows] / equations.root_weights,
        0.0,
        problem.bounds,
        sample,
        at_maximum=at_maximum.with_coefficients(found.effects),
        maximum=-found.deviance / 2 + _without_additions(problem, found, extremes),
        own=found.own,
        covariance=np.pad(estimated[:shared, :shared], (0, size - shared)),
        gaps=gaps,
    )


def _without_additions(problem: _Problem, found: _Estimates, extremes: Extremes) -> float:
    """What the log likelihood gains if the half units are taken out again. A treatment at one end then has a
    likelihood of 1."""
    counts, eta = problem.counts, problem.matrix @ found.effects
    given = replace(counts, values=np.rint(counts.values)) if counts.categories else counts
    return float(
        given.likelihood(eta, found.own).values[~extremes.at_an_end].sum()
        - counts.likelihood(eta, found.own).values.sum()
    )


def _for_tests(problem: _Problem, found: _Estimates, at_maximum: Solution) -> Solution:
    """The working model at the estimates, but with the variances from which errors and tests are taken.

    Maximum likelihood stretches the thresholds of a small trial, just as it understates an error variance. That shows
    as working residuals that vary by more than 1, and REML of the working response then allows for it.
    """
    if len(found.own) and problem.counts.categories:
        with suppress(ConvergenceError):
            linear = maximize(at_maximum.equations, at_maximum.parameters, problem.bounds)
            if linear.parameters[-1] > 1:
                return linear
    restricted = Approximation(problem.counts, problem.fixed.matrix, problem.random, found.effects)
    parameters = _maximized(problem, found, at_maximum, restricted)[1].parameters.copy()
    if problem.dispersions and parameters[problem.count]:
        # The log of a mean of few gamma variables has the variance trigamma(shape), which is more than 1 / shape.
        shape = len(problem.counts.values) / at_maximum.equations.fixed_count / parameters[problem.count]
        shape *= 1 if problem.counts.family.is_discrete else problem.counts.sizes.mean()
        parameters[problem.count] *= shape * special.polygamma(1, shape)
    return Solution(at_maximum.equations, parameters)


def _require_finite(problem: _Problem, found: _Estimates, solution: Solution, is_usual: Flags) -> None:
    """A search that runs off to infinity also ends where the likelihood is flat, but with no information left."""
    rows = problem.fixed.matrix[np.flatnonzero(is_usual)] @ indicator(
        np.arange(problem.fixed.matrix.shape[1]), solution.equations.order
    )
    variances = solution.error_variances(rows)
    if problem.counts.categories:
        gaps = gap_errors(problem.counts, problem.matrix @ found.effects, found.own, solution)
        variances = np.append(variances, (gaps.root**2).sum(axis=1))
    is_exact = not problem.counts.family.is_discrete and found.own[0] < tolerances.NEGLIGIBLE
    if is_exact or not (variances < _RUNAWAY**2).all():
        raise _no_maximum(problem.counts)
