"""Pairs of means: which they are, and their tests."""

from functools import partial
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from errorstrata import limits
from errorstrata.arrays import Codes, Floats
from errorstrata.errors import InputError
from errorstrata.inference.adjust import adjusted
from errorstrata.inference.distributions import ENDLESS_DF
from errorstrata.inference.estimates import Estimates, LinearFunctions
from errorstrata.inference.ranges import multiple_range


class Pairs(NamedTuple):
    """Rows of a table of means. Family f is the pairs from `starts[f]` up to `starts[f + 1]`."""

    first: Codes
    second: Codes
    starts: Codes


class PairTests(NamedTuple):
    """Differences of means, their adjusted p-values, and half the width of their intervals."""

    differences: LinearFunctions
    p: Floats
    half_width: Floats


def all_pairs(groups: list[Codes]) -> Pairs:
    count = sum(len(rows) * (len(rows) - 1) // 2 for rows in groups)
    if count > limits.PAIRS:
        raise InputError(
            f"That is {count:,} pairs of means, and the limit is {limits.PAIRS:,}. Use by= to compare within "
            "the levels of a factor, control= to compare with one level, or contrast."
        )
    return _joined([tuple(rows[side] for side in np.triu_indices(len(rows), 1)) for rows in groups])


def against_control(groups: list[Codes], controls: Codes) -> Pairs:
    pairs = []
    for rows in groups:
        is_control = np.isin(rows, controls)
        others = rows[~is_control] if is_control.any() else rows[:0]
        pairs.append((others, np.full(len(others), rows[is_control.argmax()])))
    return _joined(list(pairs))


def _joined(pairs: list[tuple[Codes, ...]]) -> Pairs:
    first, second = (np.concatenate(side) for side in zip(*pairs, strict=True))
    if not len(first):
        raise InputError("There is no pair of means to compare. Name a term that has two levels or more.")
    return Pairs(first, second, np.cumsum([0, *(len(pair[0]) for pair in pairs)]))


def judge_pairs(estimates: Estimates, pairs: Pairs, method: str, alpha: float, direction: int = 0) -> PairTests:
    """Each family is adjusted on its own, counting only the pairs that can be tested.

    `direction` is the sign of the differences that count against the hypothesis, or 0 for both.
    """
    differences = estimates.differences(pairs.first, pairs.second)
    t, df = differences.t * (direction or 1), np.minimum(differences.df, ENDLESS_DF)
    p, multiple = np.full((2, len(t)), np.nan)
    for start, end in pairwise(pairs.starts[[0, -1]] if method == "none" else pairs.starts):
        rows = start + np.flatnonzero(np.isfinite(t[start:end]))
        first, second = pairs.first[rows], pairs.second[rows]
        if len(rows) and method in ("snk", "duncan"):
            p[rows] = multiple_range(method, estimates.values, first, second, t[rows], df[rows])
        elif len(rows):
            means, correlation = len(np.union1d(first, second)), partial(_correlation, estimates, first, second)
            p[rows], multiple[rows] = adjusted(
                method, t[rows], df[rows], means, alpha, 1 if direction else 2, correlation
            )
    p[differences.shrunk & (p >= alpha)] = np.nan
    return PairTests(differences, p, multiple * differences.se)


def _correlation(estimates: Estimates, first: Codes, second: Codes) -> Floats:
    if len(first) ** 2 > 2 * limits.PAIRS:
        raise InputError(f"{len(first):,} comparisons are too many for Dunnett's test. Use adjust='sidak'.")
    weights = np.zeros((len(first), len(estimates.values)))
    weights[np.arange(len(first)), first] = 1
    weights[np.arange(len(first)), second] = -1
    covariance = estimates.combined(weights).covariance()
    se = np.sqrt(covariance.diagonal())
    return np.asarray(covariance / se / se[:, None])
