"""The value of x at which an estimated function reaches a target, with Fieller's (1954) limits.

The limits bound the values at which a t test would not reject that the function is at the target:

    (f(x) - target)^2 <= t^2 var f(x)

For a straight line that is Fieller's quadratic. Here its roots are found on a grid, so any curve will do.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Flags, Floats
from errorstrata.inference.distributions import t_quantile
from errorstrata.inference.estimates import LinearFunctions

Function: TypeAlias = Callable[[Floats], LinearFunctions]
# The grid has so many points within the data, and so many on each side, out to a million times their range.
_INSIDE, _OUTSIDE, _FARTHEST = 200, 80, 1e6
# Each round cuts an interval into so many parts. A straight line through the last part then gives about 12 digits.
_PARTS, _ROUNDS = 64, 3


class Solution(NamedTuple):
    """`rises` says that the function goes up there. A limit is infinite where the data set none."""

    x: float
    lower: float
    upper: float
    rises: bool


def grid_around(low: float, high: float) -> Floats:
    """Doses are often spread on a log scale, so a positive range also gets points that close in on zero."""
    far = (high - low) * np.geomspace(0.01, _FARTHEST, _OUTSIDE)
    near_zero = high * np.geomspace(1 / _FARTHEST**2, 1, _INSIDE) if low >= 0 else np.empty(0)
    return np.unique(np.concatenate([low - far, np.linspace(low, high, _INSIDE), high + far, near_zero]))


def solutions(function: Function, target: float, low: float, high: float, alpha: float) -> list[Solution]:
    """All that lie within the data, from `low` to `high`; or else the nearest outside them, if there is one."""
    grid = grid_around(low, high)
    found = function(grid)
    is_known = np.isfinite(found.value)
    grid, gaps, is_plausible = (
        grid[is_known],
        found.value[is_known] - target,
        _margin(found, target, alpha)[is_known] >= 0,
    )
    brackets = np.flatnonzero((gaps[:-1] > 0) != (gaps[1:] > 0))
    distances = np.maximum(np.maximum(low - grid[brackets + 1], grid[brackets] - high), 0)
    candidates = brackets[distances <= distances.min()] if len(brackets) else brackets
    roots = [crossing(lambda x: function(x).value - target, grid[at], grid[at + 1]) for at in candidates]
    outside = np.maximum(np.maximum(low - np.array(roots), np.array(roots) - high), 0)
    answers = []
    for at, root, distance in zip(candidates, roots, outside, strict=True):
        if np.isfinite(root) and distance <= np.nanmin(outside) + tolerances.COARSE * (high - low):
            limits = _limits(lambda x: _margin(function(x), target, alpha), root, grid, is_plausible)
            answers.append(Solution(root, *limits, bool(gaps[at + 1] > gaps[at])))
    return answers


def _margin(found: LinearFunctions, target: float, alpha: float) -> Floats:
    """Positive where the target is within the confidence limits."""
    return np.asarray(t_quantile(alpha, found.df) * found.se - np.abs(found.value - target))


def _limits(margin: Callable[[Floats], Floats], root: float, grid: Floats, is_plausible: Flags) -> tuple[float, float]:
    """The nearest values on each side that the test rejects.

    If the plausible values run off at one end and come back at the other, as they do when a slope is not significant,
    no finite limit holds on either side.
    """
    if not margin(np.array([root]))[0] > 0:
        return np.nan, np.nan
    below, above = (np.flatnonzero(~is_plausible & side) for side in (grid < root, grid > root))
    if is_plausible[0] and is_plausible[-1] and not (len(below) and len(above)):
        return -np.inf, np.inf
    lower = (
        crossing(margin, grid[below[-1]], min(grid[min(below[-1] + 1, len(grid) - 1)], root)) if len(below) else -np.inf
    )
    upper = crossing(margin, max(grid[max(above[0] - 1, 0)], root), grid[above[0]]) if len(above) else np.inf
    return lower, upper


def crossing(function: Callable[[Floats], Floats], low: float, high: float) -> float:
    """Where a function changes sign between two values. It takes many values at once, which costs no more than one."""
    for _ in range(_ROUNDS):
        x = np.linspace(low, high, _PARTS + 1)
        y = function(x)
        at = int(np.argmax((y[:-1] > 0) != (y[1:] > 0)))
        low, high, ends = x[at], x[at + 1], y[at : at + 2]
    if not np.isfinite(ends).all():
        return np.nan
    return float(low + (high - low) * np.clip(ends[0] / ((ends[0] - ends[1]) or 1), 0, 1))
