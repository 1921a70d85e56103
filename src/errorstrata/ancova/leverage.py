"""The standard error of each residual on an error line.

With Q the line's projector, a residual has the variance of its stratum times Q_ii - h_i. Here h_i is the unit's
leverage on what is fitted to the line: the covariates, and a dummy for each missing plot.
"""

import numpy as np

from errorstrata import tolerances
from errorstrata.ancova.phases import Ancova
from errorstrata.arrays import Codes, Floats
from errorstrata.treatments.sweeps import Sweeps

# An exact diagonal takes a pass over the units for each treatment df or missing plot. Past so many values, the mean
# of those leverages stands in for each unit's own.
_MOST_VALUES = 30_000_000
_CHUNK_VALUES = 1_000_000


def residual_errors(ancova: Ancova, stratum: int, units: Codes, covariates: Floats) -> Floats:
    """`covariates` is their residuals on the line, (units, covariates)."""
    plan, regression = ancova.plan, ancova.regressions[stratum]
    shares = _projector_diagonal(ancova, stratum, units) - ((covariates @ regression.root.T) ** 2).sum(axis=1)
    is_free = shares > tolerances.OVERLAP * len(units) / plan.layout.units
    return np.asarray(np.sqrt(regression.mean_square[0] * np.where(is_free, shares, np.nan)))


def _projector_diagonal(ancova: Ancova, stratum: int, units: Codes) -> Floats:
    plan, arrangement, count = ancova.plan, ancova.arrangement, ancova.plan.layout.units
    line, decomposition = plan.errors[stratum], plan.decomposition
    missing = arrangement.missing if stratum == plan.strata.lowest else arrangement.missing[:0]
    passes = len(missing) + (0 if isinstance(decomposition, Sweeps) else plan.strata.df[stratum] - line.df)
    if passes * count > _MOST_VALUES:
        return np.full(len(units), ancova.errors[stratum].df / (count - len(missing)))
    diagonal, step = decomposition.diagonal(line.pieces, units), max(1, _CHUNK_VALUES // count)
    for start in range(0, len(missing), step):
        combinations = arrangement.root[start : start + step]
        dummies = np.zeros((count, len(combinations)))
        dummies[missing] = combinations.T
        diagonal -= (plan.project(line, dummies)[units] ** 2).sum(axis=1)
    return diagonal
