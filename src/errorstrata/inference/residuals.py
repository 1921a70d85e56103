"""A stratum's residuals, one for each of its own units, and which of them are unusually large."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy import special

from errorstrata.arrays import Codes, Floats, ratio
from errorstrata.formula.terms import Term
from errorstrata.strata.partition import Partition

# About one stratum in ten has a unit named when nothing is wrong.
_FALSE_ALARMS = 0.1


class Residuals(NamedTuple):
    """The residuals of the stratum `name`, whose units are the `classes` that `factors` label.

    `values` and `fitted` have an entry for each class, NaN where it has no data. `regressions`
    gives, for each covariate, its residuals on this error line and its slope. `standard_errors` works out each
    residual's own, which allows for leverage; it is NaN for one that is fitted exactly. Predicted random effects
    also hold some of the variation of the strata above, whose df are `shared_df`.
    """

    name: str
    factors: Term
    classes: Partition
    df: float
    values: Floats
    fitted: Floats
    regressions: dict[str, tuple[Floats, float]]
    standard_errors: Callable[[], Floats]
    shared_df: float = 0.0

    def unusual(self) -> tuple[Codes, Floats]:
        """The classes that fail a Bonferroni outlier test, the largest first, and their studentized residuals.

        The square of one, over the df, has a beta distribution (Cook and Weisberg 1982).
        """
        if self.df < 3:
            return np.empty(0, np.intp), np.empty(0)
        studentized = ratio(self.values, self.standard_errors())
        df = self.df + self.shared_df
        shares = studentized**2 / df
        found = np.flatnonzero(shares > special.betainccinv(0.5, (df - 1) / 2, _FALSE_ALARMS / self.classes.size))
        found = found[np.argsort(-shares[found].round(9), kind="stable")]
        return found, studentized[found]
