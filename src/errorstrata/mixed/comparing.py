"""Likelihood-ratio tests and AIC for variance models of the same data."""

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import pandas as pd

from errorstrata import tolerances
from errorstrata.errors import InputError, warn
from errorstrata.inference.distributions import chi2_tail
from errorstrata.mixed.fitting import Fitted


def comparison_of_fits(fits: Sequence[Fitted]) -> pd.DataFrame:
    first = fits[0]
    for other in fits[1:]:
        _require_comparable(first, other)
    counts = np.array([_estimated(fit) for fit in fits])
    loglik = np.array([fit.log_likelihood for fit in fits])
    tests = [(np.nan, np.nan, np.nan), *(_test(*pair) for pair in pairwise(fits))]
    table = pd.DataFrame({"parameters": counts, "loglik": loglik, "aic": 2 * counts - 2 * loglik})
    return table.join(pd.DataFrame(tests, columns=["chi2", "df", "p"], dtype=float))


def _require_comparable(first: Fitted, other: Fitted) -> None:
    if len(first.response) != len(other.response) or not np.array_equal(
        np.sort(first.response), np.sort(other.response)
    ):
        raise InputError(
            "The fits are of different data, so their likelihoods cannot be compared. Use the same rows and response."
        )
    # Equal residuals from least squares, in whatever order, mean the same fixed space.
    one, two = (np.sort(fit.fixed.residuals(fit.response - fit.centre)) for fit in (first, other))
    if (
        first.fixed.matrix.shape != other.fixed.matrix.shape
        or np.abs(one - two).max() > tolerances.OVERLAP * np.abs(one).max()
    ):
        raise InputError(
            "The fits have different fixed terms, so their residual likelihoods cannot be compared. Test fixed terms "
            "with the table. With covariates, use slopes='common', since slopes by stratum follow the blocks."
        )


def _estimated(fit: Fitted) -> int:
    equations = fit.solution.equations
    return int((~equations.held).sum()) - len(equations.idle_directions(fit.solution.parameters))


def _vanishing(fit: Fitted) -> int:
    """How many variances could each be zero in a simpler model."""
    return sum(
        1 + sum(structure.vanishing for structure in component.parts[0].structures) for component in fit.components
    )


def _test(before: Fitted, after: Fitted) -> tuple[float, float, float]:
    """Where the larger model adds a variance, the null distribution is an even mixture (Stram and Lee 1994)."""
    smaller, larger = sorted([before, after], key=_estimated)
    df, statistic = _estimated(larger) - _estimated(smaller), 2 * (larger.log_likelihood - smaller.log_likelihood)
    if not df or statistic < -1e-3:
        warn("Two of the models are not nested, one in the other, so they have no p. Compare their aic.")
        return statistic, df, np.nan
    statistic = statistic if statistic > tolerances.COARSE else 0.0
    p = float(chi2_tail(statistic, df))
    if _vanishing(larger) > _vanishing(smaller) and statistic:
        p = (p + (float(chi2_tail(statistic, df - 1)) if df > 1 else 0)) / 2
    return statistic, df, p
