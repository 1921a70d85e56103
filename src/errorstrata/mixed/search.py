"""Finds the REML estimates: Newton's method from the stratum estimates, with ratios bounded at zero."""

from collections.abc import Sequence

import numpy as np

from errorstrata.arrays import Codes, Floats
from errorstrata.errors import ConvergenceError, DesignError
from errorstrata.mixed.likelihood import Equations, State
from errorstrata.progress import progress
from errorstrata.strata.strata import Strata

MOST_STEPS = 200
_LARGEST_RHO = 0.9999
_LARGEST_RATIO = 1e12
_REMEDY = (
    "Try leaving out a block term that has few levels or repeats another, fitting fewer treatment terms, "
    "or transforming the response."
)


def starting_ratios(residuals: Floats, strata: Strata, random: Sequence[int], free: Codes) -> Floats:
    """The ratios that the strata's mean squares would give if the data were balanced."""
    left, used = residuals.copy(), [*random, strata.lowest]
    squares, sizes = np.zeros(len(strata)), np.ones(len(strata))
    for stratum in range(len(strata)):
        classes = strata.partition(stratum)
        means = classes.means(left)
        classes.subtract(left, means)
        squares[stratum] = classes.counts @ means[:, 0] ** 2 / max(free[stratum], 1)
        sizes[stratum] = len(left) / classes.size
    variances = np.linalg.solve((strata.nests * sizes)[used][:, used], squares[used])
    return np.asarray(np.clip(variances[:-1] / (variances[-1] or np.inf), 0, 1e10))


def maximize(equations: Equations, ratios: Floats) -> State:
    series = equations.series
    low, high = np.zeros(len(ratios)), np.full(len(ratios), np.inf)
    if series:
        ratios = np.append(ratios, 0.3)
        low, high = np.append(low, series.least * _LARGEST_RHO), np.append(high, _LARGEST_RHO)
    state = _try(equations, ratios) or _try(equations, np.minimum(ratios, 1))
    if state is None:
        raise ConvergenceError(f"REML cannot start, because its equations are singular. {_REMEDY}")
    _require_identifiable(state)
    with progress("REML", "steps") as advance:
        for _ in range(MOST_STEPS):
            step, gain = _newton_step(state, low, high)
            better = _descend(state, step, gain, low, high) if gain > 1e-15 else None
            advance(1)
            if better is None or gain < 1e-11:
                if gain > 1e-5:
                    break
                return _checked(better or state)
            state = better
    _checked(state)
    raise ConvergenceError(f"REML did not converge. {_REMEDY}")


def _try(equations: Equations, parameters: Floats) -> State | None:
    try:
        state = equations.at(parameters)
    except np.linalg.LinAlgError:
        return None
    return state if np.isfinite(state.deviance) else None


def correlation_form(matrix: Floats) -> tuple[Floats, Floats]:
    scale = np.abs(matrix.diagonal()) ** -0.5
    return matrix * scale * scale[:, None], scale


def is_definite(matrix: Floats) -> bool:
    return bool((matrix.diagonal() > 0).all() and np.linalg.eigvalsh(correlation_form(matrix)[0])[0] > 1e-10)


def scaled_inverse(matrix: Floats) -> Floats:
    unit, scale = correlation_form(matrix)
    return np.asarray(np.linalg.pinv(unit, hermitian=True) * scale * scale[:, None])


def _require_identifiable(state: State) -> None:
    if is_definite(state.expected):
        return
    # Extreme ratios can spoil the information by rounding alone.
    modest = _try(state.equations, np.minimum(state.parameters, 0.3))
    if modest is None or not is_definite(modest.expected):
        raise DesignError(
            "These data cannot tell the variance components apart: the fixed terms and the other block terms "
            "leave no degrees of freedom for one of them. Leave out a block term or a treatment term."
        )


def _newton_step(state: State, low: Floats, high: Floats) -> tuple[Floats, float]:
    """The step for the parameters that are not held at a bound, and the fall in deviance that it promises."""
    score, here = state.score, state.parameters
    at_low, at_high = np.append(here <= low, False), np.append(here >= high, False)
    held = (at_low & (score <= 0)) | (at_high & (score >= 0))
    while True:
        free = np.ix_(~held, ~held)
        curvature = state.observed[free] if is_definite(state.observed[free]) else state.expected[free]
        if not curvature.diagonal().all():
            return np.zeros(len(here)), np.inf
        step = np.zeros(len(score))
        step[~held] = scaled_inverse(curvature) @ score[~held]
        outward = (at_low & (step < 0)) | (at_high & (step > 0))
        if not outward.any():
            return step[:-1], abs(float(step @ score))
        held |= outward


def _descend(state: State, step: Floats, gain: float, low: Floats, high: Floats) -> State | None:
    # Close to the maximum, the promised fall is smaller than the rounding in the deviance.
    slack = 1e-11 * (state.df + abs(state.deviance)) if gain < 1e-6 else 0.0
    # A step that is cut off at a bound may lead uphill, so next try one that ends on the bound.
    room = np.where(step < 0, state.parameters - low, high - state.parameters)
    to_bound = 1.000001 * (room[step != 0] / np.abs(step[step != 0])).min(initial=np.inf)
    for share in [1.0] * bool(to_bound < 1) + [min(to_bound, 1) / 2**halvings for halvings in range(30)]:
        trial = _try(state.equations, np.clip(state.parameters + share * step, low, high))
        if trial is not None and trial.deviance < state.deviance + slack:
            return trial
    return None


def _checked(state: State) -> State:
    equations = state.equations
    if (state.ratios * len(state.py) / np.array(equations.sizes) > _LARGEST_RATIO).any():
        raise ConvergenceError(
            "REML did not converge: the residual variance goes to zero. Check that the response varies within "
            "the smallest blocks, and that no rows are repeated."
        )
    if equations.series and abs(state.parameters[-1]) >= _LARGEST_RHO:
        raise ConvergenceError(
            "REML did not converge: the autocorrelation goes to 1 or -1. Try it without ar1, or analyse the "
            "changes from one time to the next."
        )
    return state
