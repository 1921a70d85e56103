"""Checks on the covariates of a fit, and on repeated measures.

In the examples, `adjusted` is the analysis of `federer_split_plot`, which has a covariate.
"""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from errorstrata.ancova.analysis import StratumAnalysis
from errorstrata.api.anova import Fit
from errorstrata.api.calls import raising_notes
from errorstrata.api.inference import Inference, analysis_of
from errorstrata.api.results import Result, record_of, require_record
from errorstrata.checks.covariates import (
    among_within_table,
    covariate_effects_table,
    manova_table,
    mixed_slope_homogeneity,
    slope_homogeneity_table,
)
from errorstrata.checks.lack_of_fit import lack_of_fit_table
from errorstrata.checks.lenth import lenth_table
from errorstrata.checks.repeated import Sphericity, judge_sphericity
from errorstrata.errors import InputError, require_alpha
from errorstrata.inference.analysis import Analysis

if TYPE_CHECKING:
    from errorstrata.api.reml import RemlFit


def _with_covariates(fit: object, function: str) -> StratumAnalysis:
    analysis = require_record(fit, StratumAnalysis, function, "the error lines of a fit from anova")
    if not analysis.covariates:
        raise InputError(f"{function} needs a covariate. Give anova one with covariates=.")
    return analysis


@raising_notes
def among_within(fit: Fit) -> pd.DataFrame:
    """For each term, the slope among its means beside the slope on its error line.

    If the treatments cannot have affected the covariate, this answers no question. It is for cases in
    doubt, not for routine use.

    Parameters
    ----------
    fit : Fit
        From `anova`, with a covariate.

    Returns
    -------
    DataFrame
        The term's adjusted sum of squares is split into `ss_difference`, for the difference between those
        slopes, and `ss_remainder`, for departures of the means from their own regression (Monlezun and
        Blouin 1988). `F_smith` tests the difference when the treatments are random (Smith 1957). With
        several covariates there is a row for each, and the sums of squares are joint.

    Examples
    --------
    >>> cabbages = es.anova("VitC ~ Cult.Date", es.load_example("cabbages"), covariates="HeadWt")
    >>> es.among_within(cabbages)[["among_slope", "within_slope"]].round(2).to_numpy().tolist()
    [[-11.38, -4.5]]
    """
    return among_within_table(_with_covariates(fit, "among_within"))


@raising_notes
def covariate_effects(fit: Fit) -> pd.DataFrame:
    """Whether the treatments affected a covariate.

    Parameters
    ----------
    fit : Fit
        From `anova`, with a covariate.

    Returns
    -------
    DataFrame
        `stratum source covariate df den_df F p`: each term's test, with the covariate as the response.

    Examples
    --------
    >>> es.covariate_effects(adjusted).source.tolist()
    ['Whole', 'Sub', 'Whole.Sub']
    """
    return covariate_effects_table(_with_covariates(fit, "covariate_effects"))


@raising_notes
def manova(fit: Fit) -> pd.DataFrame:
    """Each term's effect on the response and covariates jointly.

    Use it when the treatments may have affected a covariate.

    Parameters
    ----------
    fit : Fit
        From `anova`, with a covariate. Covariates that do not vary in a stratum are left out there.

    Returns
    -------
    DataFrame
        `stratum source wilks F df den_df p pillai`. F is Rao's.

    Examples
    --------
    >>> es.manova(adjusted).source.tolist()
    ['Whole', 'Sub', 'Whole.Sub']
    """
    return manova_table(_with_covariates(fit, "manova"))


@raising_notes
def slope_homogeneity(fit: Fit | RemlFit) -> pd.DataFrame:
    """Whether a stratum's slopes differ between the levels of a term.

    Parameters
    ----------
    fit : Fit or RemlFit
        With a covariate. One that belongs to a higher stratum is tested against lower terms too.

    Returns
    -------
    DataFrame
        `stratum source df ss F den_df p`. A term's separate slopes are added after those of its marginal
        terms, and tested against what is then left of the error line. A mixed model is fitted again for each
        term and covariate, and gives `source covariate df F den_df p`.

    Examples
    --------
    >>> cabbages = es.anova("VitC ~ Date", es.load_example("cabbages"), covariates="HeadWt")
    >>> es.slope_homogeneity(cabbages)[["df", "den_df"]].to_numpy().tolist()
    [[2, 54]]
    """
    if isinstance(fit, Inference) and not isinstance(fit, Fit) and record_of(fit).covariates:
        return mixed_slope_homogeneity(record_of(fit))
    return slope_homogeneity_table(_with_covariates(fit, "slope_homogeneity"))


class RepeatedMeasures(Result[Sphericity]):
    """The result of `repeated_measures`."""

    @property
    def table(self) -> pd.DataFrame:
        """Each within-subject term: `stratum source df den_df F p epsilon_gg p_gg epsilon_hf p_hf
        p_conservative mauchly_w mauchly_p verdict`."""
        return self._record.table.copy()

    @property
    def tests(self) -> pd.DataFrame:
        """Box's tests of `equal covariances` and `compound symmetry`: `test chi2 df p`."""
        return self._record.box_tests.copy()


@raising_notes
def repeated_measures(fit: Fit, *, subject: str, alpha: float = 0.05) -> RepeatedMeasures:
    """Tests of sphericity, and the within-subject tests corrected for its lack.

    Parameters
    ----------
    fit : Fit
        From `anova`.
    subject : str
        The block term that is measured repeatedly, such as "Subject" or "Block.Whole".
    alpha : float
        The level of `verdict`, the outcome of Greenhouse and Geisser's (1959) three steps.

    Returns
    -------
    RepeatedMeasures
        It has `table`, `tests` and `notes`.

    Examples
    --------
    >>> growth = es.anova("distance ~ Sex*age", es.load_example("orthodont"), blocks="Subject/age")
    >>> es.repeated_measures(growth, subject="Subject").table.verdict.tolist()
    ['significant (step 2)', 'not significant (step 1)']
    """
    require_alpha(alpha)
    analysis = require_record(fit, StratumAnalysis, "repeated_measures", "a fit from anova")
    return RepeatedMeasures(judge_sphericity(analysis, subject, alpha))


@raising_notes
def lack_of_fit(fit: Inference[Analysis]) -> pd.DataFrame:
    """Tests the model against one that has a mean for each setting of its treatments.

    Parameters
    ----------
    fit : Fit or RemlFit
        Some of its settings must be replicated.

    Returns
    -------
    DataFrame
        `stratum df den_df F p`. A mixed model has one row, whose stratum is `combined`.

    Examples
    --------
    >>> es.lack_of_fit(dose)[["df", "den_df"]].values.tolist()
    [[7.0, 45.0]]
    """
    return lack_of_fit_table(analysis_of(fit, "lack_of_fit"))


@raising_notes
def lenth_test(fit: Fit) -> pd.DataFrame:
    """Lenth's test of the effects of two-level factors, in each stratum apart. It needs no residual.

    Parameters
    ----------
    fit : Fit
        The analysis of an orthogonal design, usually with every interaction that it can estimate.

    Returns
    -------
    DataFrame
        `stratum source effect pse df t p p_simultaneous`. An effect is high less low. `p_simultaneous` allows for
        the number of effects in the stratum.

    Examples
    --------
    >>> peas = es.anova("yield ~ N*P*K", es.load_example("npk"))
    >>> es.lenth_test(peas).effect.round(2).tolist()[:3]
    [5.62, -1.18, -3.98]
    """
    return lenth_table(require_record(fit, StratumAnalysis, "lenth_test", "a fit from anova"))
