"""Tests that work on the means in order of size: Student-Newman-Keuls, Duncan (1955), and Scott and Knott (1974)."""

import numpy as np

from errorstrata import limits
from errorstrata.arrays import Codes, Floats
from errorstrata.errors import InputError
from errorstrata.inference.distributions import chi2_tail, t_tails
from errorstrata.inference.maxima import range_head, range_tail, studentized


def multiple_range(method: str, values: Floats, first: Codes, second: Codes, t: Floats, df: Floats) -> Floats:
    """The least level at which each pair, and every range of means that holds it, is significant."""
    members = np.union1d(first, second)
    if len(members) > limits.RANGE_MEANS:
        raise InputError(f"{method} is limited to {limits.RANGE_MEANS:,} means in a family. Use tukey, or by=.")
    ranks = np.zeros(len(values), np.intp)
    ranks[members[np.argsort(values[members], kind="stable")]] = np.arange(len(members))
    low, high = np.minimum(ranks[first], ranks[second]), np.maximum(ranks[first], ranks[second])
    p = t_tails(t, df)
    for span in range(3, len(members) + 1):
        rows = np.flatnonzero(high - low + 1 == span)
        if method == "snk":
            p[rows] = studentized(range_tail(span), np.abs(t[rows]), df[rows])
        else:
            p[rows] = 1 - studentized(range_head(span), np.abs(t[rows]), df[rows]) ** (1 / (span - 1))
    by_ends = np.zeros((len(members), len(members)))
    by_ends[low, high] = p
    return np.asarray(np.maximum.accumulate(np.maximum.accumulate(by_ends)[:, ::-1], axis=1)[:, ::-1][low, high])


def scott_knott(values: Floats, variances: Floats, df: float, alpha: float) -> Codes:
    """Each mean's cluster, counted from the largest. `variances` is the matrix of their differences' variances."""
    clusters, waiting = np.zeros(len(values), np.intp), [np.argsort(-values, kind="stable")]
    count = 0
    while waiting:
        members = waiting.pop()
        size, centred = len(members), values[members] - values[members].mean()
        if size > 1:
            before = np.arange(1, size)
            between = np.cumsum(centred)[:-1] ** 2 * size / (before * (size - before))
            of_mean = variances[np.ix_(members, members)].sum() / (2 * size * (size - 1))
            spread = (centred @ centred + df * of_mean) / (size + df)
            if chi2_tail(np.pi / (2 * (np.pi - 2)) * between.max() / spread, size / (np.pi - 2)) < alpha:
                waiting += np.split(members, [between.argmax() + 1])[::-1]
                continue
        clusters[members] = count
        count += 1
    return clusters
