"""The largest of several t statistics: the distributions of Tukey's and Dunnett's tests.

Each is P(max |t| > x) = E[G(x s)], where s^2 is a chi-square over its df and G is the same tail for
normal variables. G is tabulated once, so that many pairs with their own df cost little; scipy's
`studentized_range` takes milliseconds for each value.
"""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from scipy import special

from errorstrata import tolerances
from errorstrata.arrays import Codes, Floats
from errorstrata.inference.distributions import t_quantile

Tail: TypeAlias = Callable[[Floats], Floats]

# Ten times as many statistics as this, on one df, are interpolated.
_FINE_KNOTS = 10_000
_KNOTS = np.concatenate([np.arange(0, 8, 0.02), np.arange(8, 24.01, 0.2)])
_STEP = 0.04
_NODES = np.arange(-10, 30, _STEP)
_DENSITY = _STEP * np.exp(-(_NODES**2) / 2) / np.sqrt(2 * np.pi)


def range_tail(means: int) -> Tail:
    """G for all differences among independent means of equal variance."""
    below = special.ndtr(_NODES)
    share = np.minimum(special.ndtr(_NODES - np.sqrt(2) * _KNOTS[:, None]) / below, tolerances.ALMOST_CERTAIN)
    outside = -np.expm1((means - 1) * np.log1p(-share))
    return _interpolated(outside @ (means * _DENSITY * below ** (means - 1)))


def range_head(means: int) -> Tail:
    """1 - G for the same differences. Duncan's test takes its root, and so needs it where it is tiny."""
    inside = special.ndtr(_NODES) - special.ndtr(_NODES - np.sqrt(2) * _KNOTS[1:, None])
    logs = np.log(np.maximum(inside ** (means - 1) @ (means * _DENSITY), np.finfo(float).tiny))
    from scipy.interpolate import PchipInterpolator

    spline = PchipInterpolator(np.log(_KNOTS[1:]), logs)
    below = means - 1  # Near 0 the chance falls as this power of the range.
    return lambda x: np.exp(spline(np.log(np.clip(x, *_KNOTS[[1, -1]])))) * np.minimum(x / _KNOTS[1], 1) ** below


def correlated_tail(correlation: Floats, sides: int = 2) -> Tail:
    """G for normal variables with the given correlations. With one side it is that of their maximum, with its sign."""
    knots = _KNOTS if sides == 2 else np.concatenate([-_KNOTS[:0:-1], _KNOTS])
    loadings = _single_factor(correlation) if sides == 2 or correlation.min() >= 0 else None
    if loadings is None:
        return _interpolated(_by_directions(correlation, knots, sides), knots)
    nodes = np.concatenate([-_NODES[_NODES > 10], _NODES])
    log_inside = np.zeros((len(knots), len(nodes)))
    for loading, count in zip(*np.unique(loadings.round(10), return_counts=True), strict=True):
        spread = np.sqrt(1 - loading**2)
        outside = sum(special.ndtr((sign * loading * nodes - knots[:, None]) / spread) for sign in (1, -1)[:sides])
        log_inside += count * np.log1p(-np.minimum(outside, tolerances.ALMOST_CERTAIN))
    return _interpolated(-np.expm1(log_inside) @ (_STEP * np.exp(-(nodes**2) / 2) / np.sqrt(2 * np.pi)), knots)


def _single_factor(correlation: Floats) -> Floats | None:
    """Loadings whose products are the correlations, as when a control is shared by independent means."""
    apart = ~np.eye(len(correlation), dtype=bool)
    if len(correlation) == 2:
        loadings = np.full(2, np.sqrt(abs(correlation[0, 1])))
        return loadings if loadings[0] < 0.99 else None
    if correlation[apart].min() < tolerances.OVERLAP:
        return None
    logs = np.log(correlation).sum(axis=1)
    loadings = np.exp((logs - logs.sum() / (2 * len(logs) - 2)) / (len(logs) - 2))
    fits = np.allclose(np.outer(loadings, loadings)[apart], correlation[apart], rtol=0, atol=tolerances.NEGLIGIBLE)
    return loadings if fits and loadings.max() < 0.99 and len(set(loadings.round(10))) <= 100 else None


def _by_directions(correlation: Floats, knots: Floats, sides: int) -> Floats:
    """Averages the exact tail along quasi-random directions, with a fixed seed."""
    from scipy.stats import qmc

    sizes, axes = np.linalg.eigh(correlation)
    root = (axes * np.sqrt(np.maximum(sizes, 0)))[:, sizes > tolerances.ACCUMULATED][:, ::-1]
    rank = root.shape[1]
    points, reaches = qmc.Sobol(rank, seed=1), []
    for _ in range(64 if rank <= 50 else 16):
        normal = special.ndtri(np.clip(points.random(4096), tolerances.ROUNDING, 1 - tolerances.ROUNDING))
        along = normal @ root.T
        reaches.append((np.abs(along) if sides == 2 else along).max(axis=1) / np.linalg.norm(normal, axis=1))
    reach = np.concatenate(reaches)
    counts, edges = np.histogram(reach, 1000)
    middles = np.histogram(reach, edges, weights=reach)[0][counts > 0] / counts[counts > 0]
    beyond = np.where(knots[:, None] * middles >= 0, special.chdtrc(rank, (knots[:, None] / middles) ** 2), 0)
    tail = np.where(knots[:, None] >= 0, beyond * (middles > 0), 1 - beyond) @ counts[counts > 0] / len(reach)
    single = sides * special.ndtr(-knots)
    return np.asarray(np.clip(tail, single, len(correlation) * single))


def _interpolated(tail: Floats, knots: Floats = _KNOTS) -> Tail:
    from scipy.interpolate import CubicSpline

    spline = CubicSpline(knots, np.log(np.clip(tail, np.finfo(float).tiny, 1)))
    return lambda x: np.where(x > _KNOTS[-1], 0.0, np.exp(spline(np.clip(x, knots[0], knots[-1]))))


def studentized(tail: Tail, statistic: Floats, df: Floats) -> Floats:
    """P(max |t| > statistic), by the trapezoid rule in log s."""
    result = np.full(len(statistic), np.nan)
    known = np.flatnonzero(np.isfinite(statistic) & np.isfinite(df))
    if len(known) > 10 * _FINE_KNOTS and np.ptp(df[known]) <= tolerances.ACCUMULATED * df[known[0]]:
        return _on_one_df(tail, statistic, float(df[known[0]]), known)
    # Distributions of s that are alike share their nodes.
    bands = np.floor(np.log2(df[known]))
    for band in np.unique(bands):
        least = 2.0**band
        step = min(0.05, 0.35 / np.sqrt(least))
        logs = np.arange(-min(30 / least + 7 / np.sqrt(least), 60), min(6 / np.sqrt(least), 4), step)
        log_density = logs - np.expm1(2 * logs) / 2
        rows = known[bands == band]
        for chunk in np.array_split(rows, 1 + len(rows) * len(logs) // 1_000_000):
            weights = np.exp(df[chunk, None] * log_density)
            tails = tail(statistic[chunk, None] * np.exp(logs))
            result[chunk] = (weights * tails).sum(axis=1) / weights.sum(axis=1)
    return np.asarray(np.minimum(result, 1))


def _on_one_df(tail: Tail, statistic: Floats, df: float, known: Codes) -> Floats:
    """Very many statistics are read from one smooth curve."""
    from scipy.interpolate import CubicSpline

    places = np.arcsinh(statistic[known])
    knots = np.linspace(places.min() - 1, places.max() + 1, _FINE_KNOTS)
    tails = studentized(tail, np.sinh(knots), np.full(_FINE_KNOTS, df))
    result = np.full(len(statistic), np.nan)
    result[known] = np.minimum(np.exp(CubicSpline(knots, np.log(np.maximum(tails, 1e-300)))(places)), 1)
    return result


def critical(tail: Tail, alpha: float, df: Floats, tests: int, sides: int = 2) -> Floats:
    """The value that max |t| exceeds with probability `alpha`, for each df."""
    distinct = np.unique(df[np.isfinite(df)])
    if not len(distinct):
        return np.full(len(df), np.nan)
    nodes = distinct if len(distinct) <= 100 else np.geomspace(distinct[0], distinct[-1], 100)
    level = min(2 * alpha / sides, 0.999)
    low, high = np.log(t_quantile(level, nodes)), np.log(t_quantile(level / tests, nodes))
    for _ in range(40):
        middle = (low + high) / 2
        too_low = studentized(tail, np.exp(middle), nodes) > alpha
        low, high = np.where(too_low, middle, low), np.where(too_low, high, middle)
    return np.where(np.isfinite(df), np.exp(np.interp(-1 / df, -1 / nodes, low)), np.nan)
