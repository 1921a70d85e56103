"""A stratum's residuals, one for each of its own units, and which of them are unusually large."""

from typing import NamedTuple

import numpy as np
from scipy import special

from errorstrata.arrays import Codes, Floats
from errorstrata.formula.terms import Term
from errorstrata.strata.partition import Partition

# About one stratum in ten has a unit named when nothing is wrong.
_FALSE_ALARMS = 0.1


class Residuals(NamedTuple):
    """The residuals of the stratum `name`, whose units are the `classes` that `factors` label.

    `values` and `fitted` have an entry for each class, NaN where it has no data. `regressions`
    gives, for each covariate, its residuals on this error line and its slope. `scales` is in proportion to
    each class's standard deviation, where the model lets those differ.
    """

    name: str
    factors: Term
    classes: Partition
    df: float
    values: Floats
    fitted: Floats
    regressions: dict[str, tuple[Floats, float]]
    scales: Floats | None = None

    def standardized(self) -> Floats:
        """Each over its standard error, taking all units to have the same leverage."""
        scaled = self.values * np.sqrt(self.classes.counts) / (1 if self.scales is None else self.scales)
        return np.asarray(scaled / (np.sqrt(np.nanmean(scaled**2)) or np.nan))

    def unusual(self) -> Codes:
        """The classes that fail a Bonferroni outlier test, the largest first."""
        if self.df < 3:
            return np.empty(0, np.intp)
        shares = self.standardized() ** 2 / self.df
        limit = special.betainccinv(0.5, (self.df - 1) / 2, _FALSE_ALARMS / self.classes.size)
        found = np.flatnonzero(shares > limit)
        return found[np.argsort(-shares[found], kind="stable")]
