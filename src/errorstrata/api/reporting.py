"""What papers report beside the table: effect sizes, tests of the assumptions, and randomization tests."""

from numbers import Integral

import pandas as pd

from errorstrata import limits
from errorstrata.ancova.analysis import StratumAnalysis
from errorstrata.api.anova import Fit
from errorstrata.api.calls import raising_notes
from errorstrata.api.inference import Inference, analysis_of
from errorstrata.api.results import require_record
from errorstrata.checks.assumptions import assumption_tests
from errorstrata.checks.effect_sizes import effect_size_table
from errorstrata.checks.permutation import permutation_table
from errorstrata.errors import InputError
from errorstrata.inference.analysis import Analysis
from errorstrata.notes import announce


def effect_sizes(fit: Inference[Analysis]) -> pd.DataFrame:
    """The share of variation that each term explains.

    Parameters
    ----------
    fit : Fit or RemlFit

    Returns
    -------
    DataFrame
        `stratum source partial_eta2 generalized_eta2 partial_omega2`. The generalized measure counts every
        stratum's residual as error, and every factor as manipulated. A mixed model has no sums of squares, so
        it gets the partial measures from F, and no generalized one. Omega squared may be negative.

    Examples
    --------
    >>> es.effect_sizes(fit).partial_eta2.round(2).tolist()
    [0.23, 0.72, 0.04]
    """
    return effect_size_table(analysis_of(fit, "effect_sizes"), fit.table)


@raising_notes
def assumptions(fit: Inference[Analysis]) -> pd.DataFrame:
    """Tests of normality, equal variances and additivity, on each stratum's residuals.

    A clear failure also raises a warning that names a remedy.

    Parameters
    ----------
    fit : Fit or RemlFit

    Returns
    -------
    DataFrame
        `stratum test statistic df den_df p`. The tests are Shapiro and Wilk's; Brown and Forsythe's, among the
        cells of the highest term that has three units in each (Bartlett's, if they have just three); and
        Tukey's one df, in the lowest stratum.

    Examples
    --------
    >>> es.assumptions(fit).test.tolist()[-3:]
    ['normality', 'equal variances', 'additivity']
    """
    table, notes = assumption_tests(analysis_of(fit, "assumptions"))
    announce(notes)
    return table


@raising_notes
def permutation_test(fit: Fit, *, permutations: int = 9999, seed: int) -> pd.DataFrame:
    """Randomization tests, which do not assume normal errors.

    Each term's own units are permuted as the block structure allows, with the other effects held fixed.

    Parameters
    ----------
    fit : Fit
    permutations : int
        How many to draw. If a term has no more allocations than this, all are counted.
    seed : int
        The same seed gives the same result.

    Returns
    -------
    DataFrame
        `stratum source F p permutations exact`. `exact` says that all allocations were counted.

    Examples
    --------
    >>> es.permutation_test(fit, permutations=999, seed=1).p.tolist()[1]
    0.001
    """
    analysis = require_record(fit, StratumAnalysis, "permutation_test", "a fit from anova")
    if not isinstance(seed, Integral) or isinstance(seed, bool) or seed < 0:
        raise InputError(f"seed cannot be {seed!r}. Give a whole number, 0 or more, and report it with the result.")
    if (
        not isinstance(permutations, Integral)
        or isinstance(permutations, bool)
        or not 0 < permutations <= limits.PERMUTATIONS
    ):
        raise InputError(
            f"permutations cannot be {permutations!r}. Give a whole number from 1 to {limits.PERMUTATIONS:,}."
        )
    return permutation_table(analysis, int(permutations), int(seed))
