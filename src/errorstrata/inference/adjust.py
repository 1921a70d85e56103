"""Adjustments of p-values and intervals for a family of comparisons."""

from collections.abc import Callable, Sequence
from functools import lru_cache

import numpy as np
from scipy import special

from errorstrata import tolerances
from errorstrata.arrays import Floats
from errorstrata.errors import require_choice
from errorstrata.inference import maxima
from errorstrata.inference.distributions import f_quantile, f_tail, t_quantile

ADJUSTMENTS = ("none", "lsd", "tukey", "bonferroni", "holm", "sidak", "scheffe", "fdr", "dunnett", "snk", "duncan")
LETTER_ADJUSTMENTS = (*(method for method in ADJUSTMENTS if method != "dunnett"), "scott-knott")
ALTERNATIVES = ("two-sided", "greater", "less")
TWO_SIDED_ONLY = ("tukey", "scheffe", "snk", "duncan")

_range_tail = lru_cache(maxsize=8)(maxima.range_tail)


def read_adjustment(given: object, choices: Sequence[str]) -> str:
    method = given.casefold() if isinstance(given, str) else given
    require_choice("adjust", method, choices)
    return "none" if method == "lsd" else str(method)


def adjusted(
    method: str, t: Floats, df: Floats, means: int, alpha: float, sides: int, correlation: Callable[[], Floats]
) -> tuple[Floats, Floats]:
    """The p-values of a family of tests among `means` means, and the multiple of each standard error
    that gives its interval. The step-wise methods have no such interval, and give NaN.

    With one side, it is a large t that counts against the hypothesis.
    """
    t = np.abs(t) if sides == 2 else t
    p, tests = np.asarray(sides * special.stdtr(df, -t)), len(t)

    def multiple(level: float) -> Floats:
        return t_quantile(2 * level / sides, df)

    if method == "none" or tests == 1:
        return p, multiple(alpha)
    if method == "bonferroni":
        return np.minimum(p * tests, 1), multiple(alpha / tests)
    if method == "sidak":
        p = -np.expm1(tests * np.log1p(-np.minimum(p, tolerances.ALMOST_CERTAIN)))
        return p, multiple(-np.expm1(np.log1p(-alpha) / tests))
    if method == "scheffe":
        rank = means - 1
        return f_tail(t**2 / rank, rank, df), np.sqrt(rank * f_quantile(alpha, rank, df))
    if method == "holm":
        order = np.argsort(p)
        p[order] = np.minimum(np.maximum.accumulate(p[order] * np.arange(tests, 0, -1)), 1)
        return p, np.full(tests, np.nan)
    if method == "fdr":
        return false_discovery_rates(p), np.full(tests, np.nan)
    tail = _range_tail(means) if method == "tukey" else maxima.correlated_tail(correlation(), sides)
    return np.clip(maxima.studentized(tail, t, df), p, p * tests), maxima.critical(tail, alpha, df, tests, sides)


def false_discovery_rates(p: Floats) -> Floats:
    """Benjamini and Hochberg's q-values, among the p-values that are not NaN."""
    order = np.argsort(p)[: np.count_nonzero(~np.isnan(p))]
    q = np.full(len(p), np.nan)
    q[order] = np.minimum.accumulate((p[order] * len(order) / np.arange(1, len(order) + 1))[::-1])[::-1]
    return q
