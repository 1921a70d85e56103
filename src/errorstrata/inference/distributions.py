"""Tails and quantiles, from scipy.special because scipy.stats is slow to import. NaN passes through."""

from typing import Any

import numpy as np
from scipy import special

from errorstrata import tolerances
from errorstrata.arrays import Floats


def f_tail(statistic: Any, df: Any, den_df: Any) -> Floats:
    return np.asarray(special.fdtrc(np.asarray(df, float), np.asarray(den_df, float), statistic))


def f_quantile(alpha: Any, df: Any, den_df: Any) -> Floats:
    """The value that F exceeds with probability `alpha`."""
    share = special.betaincinv(np.divide(den_df, 2), np.divide(df, 2), alpha)
    return np.asarray(np.divide(den_df, df) * (1 - share) / share)


def t_tails(statistic: Any, df: Any) -> Floats:
    return np.asarray(2 * special.stdtr(df, -np.abs(statistic)))


def t_quantile(alpha: float, df: Any) -> Floats:
    """The value that |t| exceeds with probability `alpha`."""
    distinct, place = np.unique(np.asarray(df, float), return_inverse=True)
    return np.asarray(-special.stdtrit(distinct, alpha / 2)[place]).reshape(np.shape(df))


def chi2_tail(statistic: Any, df: Any) -> Floats:
    return np.asarray(special.chdtrc(df, statistic))


def satterthwaite(shares: Floats, df: Floats) -> Floats:
    """The df of sums, along the last axis, of independent multiples of mean squares."""
    spread = (shares**2 / df).sum(axis=-1)
    return whole_if_close(shares.sum(axis=-1) ** 2 / np.where(spread > 0, spread, np.nan))


def pooled_df(df: Floats) -> float:
    """The denominator df of a mean of independent squared t's (Fai and Cornelius 1996)."""
    if np.ptp(df) < tolerances.OVERLAP:
        return float(df.mean())
    if df.min() <= 2:
        return float(df.min())
    expectation = (df / (df - 2)).sum()
    return float(2 * expectation / (expectation - len(df)))


def whole_if_close(df: Floats) -> Floats:
    whole = np.rint(df)
    return np.where(np.abs(df - whole) <= tolerances.ACCUMULATED * whole, whole, df)
