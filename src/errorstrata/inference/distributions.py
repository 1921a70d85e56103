"""Tails and quantiles, from scipy.special because scipy.stats is slow to import. NaN passes through."""

from typing import Any

import numpy as np
from scipy import special

from errorstrata import tolerances
from errorstrata.arrays import Floats

# Stands for infinite df, which scipy's functions do not all take.
ENDLESS_DF = 1e9


def f_tail(statistic: Any, df: Any, den_df: Any) -> Floats:
    return np.asarray(special.fdtrc(np.asarray(df, float), np.minimum(den_df, ENDLESS_DF), statistic))


def f_quantile(alpha: Any, df: Any, den_df: Any) -> Floats:
    """The value that F exceeds with probability `alpha`."""
    den_df = np.minimum(den_df, ENDLESS_DF)
    share = special.betaincinv(np.divide(den_df, 2), np.divide(df, 2), alpha)
    return np.asarray(np.divide(den_df, df) * (1 - share) / share)


def t_tails(statistic: Any, df: Any) -> Floats:
    return np.asarray(2 * special.stdtr(np.minimum(df, ENDLESS_DF), -np.abs(statistic)))


def t_quantile(alpha: float, df: Any) -> Floats:
    """The value that |t| exceeds with probability `alpha`."""
    distinct, place = np.unique(np.minimum(df, ENDLESS_DF), return_inverse=True)
    return np.asarray(-special.stdtrit(distinct, alpha / 2)[place]).reshape(np.shape(df))


def chi2_tail(statistic: Any, df: Any) -> Floats:
    return np.asarray(special.chdtrc(df, statistic))


def satterthwaite(shares: Floats, df: Floats) -> Floats:
    """The df of sums, along the last axis, of independent multiples of mean squares."""
    spread = (shares**2 / df).sum(axis=-1)
    return whole_if_close(shares.sum(axis=-1) ** 2 / np.where(spread > 0, spread, np.nan))


def pooled_df(df: Floats) -> float:
    """The denominator df of a mean of independent squared t's (Fai and Cornelius 1996)."""
    if df.min() == np.inf or np.ptp(df) < tolerances.OVERLAP:
        return float(whole_if_close(df.mean()))
    if df.min() <= 2:
        return float(df.min())
    excess = (2 / (df - 2)).mean()
    return float(2 + 2 / excess)


def whole_if_close(df: Floats) -> Floats:
    whole = np.rint(df)
    return np.where(np.isclose(df, whole, rtol=tolerances.ACCUMULATED, atol=0), whole, df)
