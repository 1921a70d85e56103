"""Finds the maximum of the residual likelihood, by damped Newton steps within bounds.

With the gradient g of the deviance and the average information H (Gilmour, Thompson and Cullis 1995), a step is

    s = -inverse(H + damping * I) g,    which promises a fall of  -(g's + s'Hs / 2).

The damping rises when a step keeps little of its promise, and falls when it keeps most (Levenberg and Marquardt's
rule). A parameter that meets a bound is held there for the rest of the
step. Close to the maximum the last few gradients correct H (as in BFGS), since in a small trial it can be far enough
from the true Hessian to slow the last steps.

Parameters, bounds, gradients and steps all have the shape (parameters,).
"""

from collections import defaultdict
from collections.abc import Sequence
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Flags, Floats, ratio
from errorstrata.errors import ConvergenceError
from errorstrata.mixed.solver.equations import Equations, Solution
from errorstrata.progress import progress

MOST_STEPS = 300
# A step that promises a smaller fall in the deviance moves no estimate by more than 0.001 standard errors.
_CLOSE = 1e-6
# Cheap fits go on to this, so that balanced data give the analysis of variance to many digits.
_EXACT = 1e-14
_POLISHING_STEPS = 5
# A fit is cheap if a step takes fewer multiplications than this, and tiny below this. Correlations get other starts if
# it is cheap, or at so many times that cost if it ends on a bound; plain components at zero only if it is tiny.
_CHEAP, _TINY, _ON_A_BOUND = 3e8, 1e7, 10
# With so many independent series, a maximum inside the bounds is taken to be the only one.
_MANY_SERIES = 30
# A step is good if it keeps more than the first share of its promise, and poor if it keeps less than the second.
_GOOD_STEP, _POOR_STEP = 0.5, 0.1
# The Hessian has a unit diagonal, so these are shares of it: no damping at all, the least after a poor step, the least
# after a failed one, and so much that no step is left.
_NO_DAMPING, _AFTER_POOR, _AFTER_FAILED, _MOST_DAMPING = 1e-6, 0.01, 0.03, 1e10
# A search that is stuck while a step still promises this much has failed; below it, only rounding is in the way.
_STEEP = 0.01
# Gradients correct the Hessian once a step promises less than this, where the deviance is nearly quadratic. That
# is for every ten parameters, and each further ten keep one more step.
_NEARLY_QUADRATIC, _MOST_SECANTS = 0.3, 6
# A second start gives nearly all the variance to the terms that ended at zero. It is followed only roughly, until it
# is clear which maximum it leads to.
_RAISED, _LOWERED, _ROUGHLY = 30, 10, 1e-3
# A variance moves on the log scale if it changes by less than the first share, and never falls by more than the second.
_MOST_ON_LOG_SCALE, _GREATEST_FALL = 0.85, 0.95
# Curvatures below this share of the expected one are taken as none.
_FLAT = 0.01
REMEDY = "Try a simpler model: fewer block terms, diag or fa in place of us, or no nugget."


class Bounds(NamedTuple):
    """The least and greatest value of each parameter. Only correlations have a greatest."""

    lower: Floats
    upper: Floats


def cost_of_step(equations: Equations) -> float:
    """In multiplications: one factor, and for each parameter a solution and some passes over the data."""
    count = len(equations.held)
    return float(
        equations.pattern.factoring_cost + count * (equations.pattern.solving_cost + 20 * equations.matrix.nnz)
    )


def maximize(equations: Equations, start: Floats, bounds: Bounds, tolerance: float | None = None) -> Solution:
    """The maximum that is reached from `start`. With a `tolerance`, only until a step promises less."""
    solution = attempt(equations, np.clip(start, *bounds))
    if solution is None:
        raise ConvergenceError(f"REML cannot start, because its equations are singular. {REMEDY}")
    return newton_search(solution, bounds, tolerance)


def attempt(equations: Equations, parameters: Floats) -> Solution | None:
    try:
        with np.errstate(all="ignore"):
            return Solution(equations, parameters)
    except np.linalg.LinAlgError:
        return None


def newton_search(solution: Solution, bounds: Bounds, tolerance: float | None = None) -> Solution:
    equations, damping = solution.equations, 0.0
    polishing = _POLISHING_STEPS if tolerance is None and cost_of_step(equations) < _CHEAP else 0
    secants: list[tuple[Floats, Floats]] = []
    with progress("REML", "steps") as advance:
        for _ in range(MOST_STEPS):
            model = _Quadratic(solution, bounds, secants)
            promised = model.step(0)[1]
            if promised < (tolerance or _CLOSE):
                if escape := model.off_saddle():
                    solution, secants = escape, []
                    continue
                if promised < _EXACT or not polishing:
                    return solution
                polishing -= 1
            while True:
                step, gain = model.step(damping)
                trial = attempt(equations, _moved(solution, step, bounds)) if gain > 0 else None
                # The last steps follow the gradient, which keeps more digits than a difference of deviances.
                if trial and trial.deviance <= solution.deviance + (_CLOSE if gain < _CLOSE else 0):
                    break
                if 0 < gain < _CLOSE or damping > _MOST_DAMPING:
                    # Nothing is left but rounding, unless the slope is still steep.
                    if model.step(_AFTER_POOR)[1] > _STEEP:
                        raise ConvergenceError(f"REML did not converge: the likelihood is too rough. {REMEDY}")
                    return solution
                damping = max(6 * damping, _AFTER_FAILED)
            achieved = (solution.deviance - trial.deviance) / gain
            if achieved > _GOOD_STEP or gain < _CLOSE:
                damping = damping / 10 if damping > _NO_DAMPING else 0
            elif achieved < _POOR_STEP:
                damping = max(2 * damping, _AFTER_POOR)
            secant = trial.parameters - solution.parameters, trial.gradient - solution.gradient
            tens = max(len(step) // 10, 1)
            secants = [*secants, secant][-_MOST_SECANTS - tens + 1 :] if promised < _NEARLY_QUADRATIC * tens else []
            solution = trial
            advance(1)
    raise ConvergenceError(f"REML did not converge in {MOST_STEPS} steps. {REMEDY}")


def multistart(solution: Solution, start: Floats, bounds: Bounds) -> Solution:
    """There can be a second maximum where a search stops on a bound, or where few series are correlated."""
    equations, parameters, cost = solution.equations, solution.parameters, cost_of_step(solution.equations)
    at_zero = equations.is_variance & (parameters <= bounds.lower) & ~equations.held
    is_on_bound = bool((((parameters <= bounds.lower) | (parameters >= bounds.upper)) & ~equations.held).any())
    others = []
    if len(equations.terms) > 1 and cost <= _CHEAP * (_ON_A_BOUND if is_on_bound else 1):
        others += _other_starts(equations, start, np.inf if is_on_bound else _MANY_SERIES)
    if at_zero.any() and (others or cost <= _TINY):
        lowered = np.where(equations.is_variance, start / _LOWERED, start)
        others.insert(0, np.where(at_zero, _RAISED * start, lowered))
    for other in others:
        with suppress(ConvergenceError):
            found = maximize(equations, np.where(equations.held, start, other), bounds, _ROUGHLY)
            if found.deviance < solution.deviance - _CLOSE:
                solution = newton_search(found, bounds)
    return solution


def _other_starts(equations: Equations, start: Floats, most_series: float) -> list[Floats]:
    """The first has each structure at its own first alternative, and so on."""
    starts: defaultdict[int, Floats] = defaultdict(start.copy)
    for term, place in zip(equations.terms, equations.parameters, strict=True):
        for at, structure in enumerate(term.structures if term.groups.size < most_series else ()):
            for number, parameters in enumerate(structure.other_starts()):
                term.split(starts[number][place])[at][:] = parameters
    return list(starts.values())


def _in_correlated_terms(equations: Equations) -> Flags:
    """The variances of terms that have correlations."""
    chosen = [bool(term.correlated) and term.structures[term.carrier].is_diagonal for term in equations.terms]
    return np.asarray(np.repeat(chosen, [term.count for term in equations.terms]) & equations.is_variance)


def _moved(solution: Solution, step: Floats, bounds: Bounds) -> Floats:
    """The ridge between a variance and a correlation near 1 is straight in the variance's logarithm, so follow that."""
    parameters = solution.parameters
    shares = np.nan_to_num(ratio(step, parameters), nan=np.inf)
    curved = _in_correlated_terms(solution.equations) & (np.abs(shares) < _MOST_ON_LOG_SCALE)
    moved = np.where(curved, parameters * np.exp(np.where(curved, shares, 0)), parameters + step)
    moved = np.where(step <= bounds.lower - parameters, bounds.lower, moved)
    return np.asarray(np.clip(np.where(step >= bounds.upper - parameters, bounds.upper, moved), *bounds))


def _limits_of_step(solution: Solution, bounds: Bounds) -> tuple[Floats, Floats]:
    """The least and the greatest change of each parameter in one step."""
    equations, parameters = solution.equations, solution.parameters
    lower, upper = bounds.lower - parameters, bounds.upper - parameters
    # The errors' variance, or a correlated term's, falls by steps; a correlation moves by steps.
    gradual = _in_correlated_terms(equations) & (parameters > tolerances.COARSE)
    gradual[equations.of_errors] = equations.is_variance[equations.of_errors]
    lower = np.where(gradual, np.maximum(lower, -_GREATEST_FALL * parameters), lower)
    correlations = np.isfinite(bounds.upper)
    return (
        np.where(correlations, np.maximum(lower, -1), lower),
        np.where(correlations, np.minimum(upper, 1), upper),
    )


class _Quadratic:
    """The deviance near a solution, in parameters that are scaled to equal curvature.

    `free` lists the parameters that may move. `gradient` is (free,), and `hessian` is (free, free) and positive
    definite. `curvatures` and `axes` are the eigenvalues and vectors from before it was made so.
    """

    def __init__(self, solution: Solution, bounds: Bounds, secants: Sequence[tuple[Floats, Floats]]) -> None:
        equations, parameters, gradient = solution.equations, solution.parameters, solution.gradient
        self.solution, self.bounds = solution, bounds
        information = solution.likely_information
        hessian = information + solution.curvature
        sizes = np.maximum(information.diagonal(), np.abs(hessian.diagonal()))
        # A parameter on which these data have no average information is simply pushed to its bound.
        self.scales = np.sqrt(np.maximum(sizes, tolerances.ROUNDING * np.maximum(gradient**2, tolerances.ROUNDING)))
        hessian = with_unidentified_fixed(
            hessian / np.outer(self.scales, self.scales), equations.unidentified_directions(parameters) * self.scales
        )
        pushed_out = ((parameters <= bounds.lower) & (gradient > 0)) | ((parameters >= bounds.upper) & (gradient < 0))
        self.free = np.flatnonzero(~pushed_out & ~equations.fixed_at(parameters))
        self.gradient = (gradient / self.scales)[self.free]
        self.curvatures, self.axes = np.linalg.eigh(hessian[np.ix_(self.free, self.free)])
        self.hessian = (self.axes * np.maximum(np.abs(self.curvatures), tolerances.NEGLIGIBLE)) @ self.axes.T
        self._correct_by(secants)
        self._limits = _limits_of_step(solution, bounds)

    def _correct_by(self, secants: Sequence[tuple[Floats, Floats]]) -> None:
        """The BFGS update, for each earlier step and the change in the gradient that it brought."""
        for moved, change in secants:
            step, change = (moved * self.scales)[self.free], (change / self.scales)[self.free]
            expected = self.hessian @ step
            moved_only_free = np.count_nonzero(step) == np.count_nonzero(moved)
            curves_upwards = step @ expected > 0 and step @ change > _FLAT * (step @ expected)
            if moved_only_free and curves_upwards:
                self.hessian += np.outer(change, change) / (step @ change)
                self.hessian -= np.outer(expected, expected) / (step @ expected)
        if secants and len(self.free):
            # A term with nothing to explain has almost no curvature, and an update can leave it with none.
            sizes, axes = np.linalg.eigh(self.hessian)
            self.hessian = (axes * np.maximum(sizes, tolerances.ROUNDING * sizes[-1])) @ axes.T

    def step(self, damping: float) -> tuple[Floats, float]:
        """The best step within the bounds, and the fall in deviance that it promises."""
        lower, upper = ((limit * self.scales)[self.free] for limit in self._limits)
        hessian = self.hessian + damping * np.eye(len(self.free))
        step, loose = np.zeros(len(self.free)), np.ones(len(self.free), bool)
        while loose.any():
            # Go towards the minimum until a bound is met, hold that parameter there, and go on with the others.
            towards = np.zeros(len(step))
            towards[loose] = -np.linalg.solve(hessian[np.ix_(loose, loose)], (self.gradient + hessian @ step)[loose])
            room = np.nan_to_num(ratio(np.where(towards > 0, upper - step, step - lower), np.abs(towards)), nan=np.inf)
            first = int(room.argmin())
            step += min(room[first], 1) * towards
            if room[first] >= 1:
                break
            step[first], loose[first] = upper[first] if towards[first] > 0 else lower[first], False
        whole = np.zeros(len(self.scales))
        at_limits = (limit[self.free] for limit in self._limits)
        whole[self.free] = np.select([step <= lower, step >= upper], list(at_limits), step / self.scales[self.free])
        return whole, -float(self.gradient @ step + step @ self.hessian @ step / 2)

    def off_saddle(self) -> Solution | None:
        """A loading of exactly zero has no slope, even where the likelihood rises on both sides of it."""
        if not len(self.free) or self.curvatures[0] > -_FLAT:
            return None
        for length in (1, 0.1):
            step = np.zeros(len(self.scales))
            step[self.free] = length * self.axes[:, 0] / self.scales[self.free]
            trial = attempt(self.solution.equations, np.clip(self.solution.parameters + step, *self.bounds))
            if trial and trial.deviance < self.solution.deviance - 10 * _CLOSE:
                return trial
        return None


def with_unidentified_fixed(matrix: Floats, directions: Floats) -> Floats:
    """A matrix with a unit diagonal, given curvature along the directions in which nothing changes."""
    if not len(directions):
        return matrix
    axes = np.linalg.svd(directions, full_matrices=False)[2]
    apart = np.eye(len(matrix)) - axes.T @ axes
    return np.asarray(apart @ matrix @ apart + axes.T @ axes)
