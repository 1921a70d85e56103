"""`reml`, and the result that it returns."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from errorstrata.api.calls import raising_notes, running
from errorstrata.api.inference import Inference
from errorstrata.api.mixed import prepare_mixed
from errorstrata.api.results import require_record
from errorstrata.errors import DataError, InputError
from errorstrata.formula.model import Texts
from errorstrata.mixed.analysis import MixedAnalysis
from errorstrata.mixed.families.analysis import CountAnalysis
from errorstrata.mixed.families.comparing import comparison_of_families
from errorstrata.mixed.fitting import fit_reml
from errorstrata.mixed.inference.comparing import comparison_of_fits
from errorstrata.mixed.inference.parameters import covariance_table
from errorstrata.mixed.inference.predictions import blups_table, heritability
from errorstrata.mixed.notes import excess_variation
from errorstrata.notes import Note, announce


def reml(
    formula: str,
    data: Any,
    *,
    blocks: str | None = None,
    covariates: Texts = None,
    random: Texts = None,
    numeric: Texts = None,
    ss_type: int = 3,
    slopes: str = "stratum",
    df_method: str = "kenward-roger",
    ar1: str | None = None,
    variance: str | None = None,
    known: Mapping[str, pd.DataFrame] | None = None,
    unit_weights: str | None = None,
    unit_variances: str | None = None,
    accept: Texts = None,
) -> "RemlFit":
    """A linear mixed model with a random effect for each block term, fitted by REML.

    It allows any pattern of missing data, and combines the information in the strata.

    Parameters
    ----------
    formula, data, blocks, covariates, random, numeric, ss_type, accept
        As for `anova`.
    slopes : {"stratum", "common"}
        A regression on the covariates in each stratum, or one in all.
    df_method : {"kenward-roger", "satterthwaite"}
        How tests and limits allow for the variances being estimated.
    ar1 : str, optional
        A factor, such as time, over whose ordered levels the errors within each subject are autoregressive,
        in equal steps.
    variance : str, optional
        A sum of terms such as "ar1(row).ar1(col) + Units" or "fa(env, 2).gen + diag(env).Units". The structures
        are ar1, ar1h, ante, toep, csh, us, fa, diag, exp, spline, linear, slope, known, overlay and at.
        A term replaces the random term that has the same factors,
        or the errors if it tells every unit apart; otherwise it is added.
    known : mapping, optional
        For each known(factor), a covariance or kinship matrix: a DataFrame with the levels as index and columns.
    unit_weights : str, optional
        A column by which each error's variance is divided.
    unit_variances : str, optional
        A column with each error's known variance, as in a second stage or a meta-analysis. No error variance is then
        estimated, but a random term that tells the rows apart is.

    Returns
    -------
    RemlFit

    Examples
    --------
    >>> es.reml("yield ~ variety*nitrogen", oats, blocks="block/variety").table.F.round(2).tolist()
    [1.49, 37.69, 0.3]
    """
    with running("reml", locals()) as call:
        if unit_weights is not None and unit_variances is not None:
            raise InputError("Errors of known variance need no weights. Give one of the two.", {"unit_weights": None})
        option, noun = ("unit_weights", "weight") if unit_variances is None else ("unit_variances", "known variance")
        column = call.arguments[option]
        ready = prepare_mixed(call, None if column is None else (option, column))
        if ready.extra is not None and len(wrong := np.flatnonzero(ready.extra <= 0)):
            raise DataError(
                f"The {noun} {column} is not positive in {ready.name_rows(wrong)}. Correct it, or remove the row."
            )
        weights = ready.extra if unit_variances is None or ready.extra is None else 1 / ready.extra
        fitted = fit_reml(ready.mixed, ready.fixed, ready.response, weights, ready.options.kenward_roger)
        model, origin = ready.prepared.model, ready.prepared.origin(call)
        analysis = MixedAnalysis(model, origin, (), fitted, ready.hypotheses, ready.options, ready.rows, weights)
        return RemlFit(ready.finished(call, analysis, [] if unit_variances is None else excess_variation(fitted)))


@raising_notes
def compare_fits(*fits: "RemlFit") -> pd.DataFrame:
    """Likelihood-ratio tests and AIC for variance models of the same data and fixed terms.

    Parameters
    ----------
    fits : RemlFit
        Two or more fits from `reml`; or from `glmm` with estimation="laplace", which may also differ in their fixed
        terms or their family. Each is tested against the one before, which must be nested in it or hold it.

    Returns
    -------
    DataFrame
        A row for each fit: `parameters loglik aic chi2 df p`. Where a variance is added, p allows for its bound.

    Examples
    --------
    >>> simpler = es.reml("yield ~ variety*nitrogen", oats, blocks="block")
    >>> es.compare_fits(simpler, mixed).chi2.round(2).tolist()
    [nan, 7.66]
    """
    records = [require_record(fit, MixedAnalysis, "compare_fits", "fits from reml") for fit in fits]
    if len(records) < 2:
        raise InputError("compare_fits needs two fits or more, as in compare_fits(simpler, fuller).")
    if families := [record for record in records if isinstance(record, CountAnalysis)]:
        if len(families) < len(records):
            raise InputError("The residual likelihood of reml cannot be compared with the likelihood of glmm.")
        if any(np.isnan(record.log_likelihood) for record in families):
            raise InputError(
                "Each glmm has a working response of its own, so their pseudo-likelihoods cannot be compared. Fit them "
                "with estimation='laplace'."
            )
        return comparison_of_families(families)
    return comparison_of_fits([record.fitted for record in records])


class RemlFit(Inference[MixedAnalysis]):
    """The result of `reml` or `glmm`. In the examples, `mixed` is that of the oats as a split plot."""

    @property
    def table(self) -> pd.DataFrame:
        """A Wald F test of each fixed term.

        Returns
        -------
        DataFrame
            `source df den_df F p`.

        Examples
        --------
        >>> mixed.table.den_df.round().tolist()
        [10.0, 45.0, 45.0]
        """
        announce(note for note in self._record.all_notes if note not in self._record.notes)
        return self._record.table

    @property
    def notes(self) -> tuple[Note, ...]:
        """Sentences that qualify the result. Those that put it in doubt are also raised as warnings.

        A large model works out its tests only when asked, so a warning about them comes with `table`.

        Returns
        -------
        tuple of str
            Each also has a `code`, `is_warning`, and `remedies`: mappings of the arguments to change.

        Examples
        --------
        >>> mixed.notes
        ()
        """
        return self._record.all_notes

    @property
    def components(self) -> pd.DataFrame:
        """The variance of each random term and of the errors. A structured term has its mean variance.

        Returns
        -------
        DataFrame
            `stratum variance se`.

        Examples
        --------
        >>> mixed.components.variance.round().tolist()
        [214.0, 106.0, 177.0]
        """
        return self._record.components.copy()

    @property
    def slopes(self) -> pd.DataFrame:
        """The regression on the covariates in each stratum.

        Returns
        -------
        DataFrame
            `stratum covariate estimate se df t p`.

        Examples
        --------
        >>> mixed.slopes.empty
        True
        """
        return self._record.slopes.copy()

    @property
    @raising_notes
    def slope_test(self) -> pd.DataFrame:
        """Whether one slope would serve in every stratum.

        Returns
        -------
        DataFrame
            A row for each covariate that has several slopes.

        Examples
        --------
        >>> mixed.slope_test.empty
        True
        """
        return self._record.slope_test.copy()

    @property
    def rho(self) -> float | None:
        """The correlation between neighbouring errors under `ar1`.

        Returns
        -------
        float or None
            None without `ar1`.

        Examples
        --------
        >>> mixed.rho is None
        True
        """
        rho = self._record.rho
        return None if rho is None else float(rho["estimate"].iloc[0])

    @property
    def parameters(self) -> pd.DataFrame:
        """Every variance parameter.

        Returns
        -------
        DataFrame
            `stratum parameter estimate se`. One that is on a bound has no standard error.

        Examples
        --------
        >>> es.reml("yield ~ nitrogen", oats, blocks="block/variety", variance="diag(variety)").parameters.parameter[2]
        'variance[variety=Golden Rain]'
        """
        return self._record.parameters.copy()

    @property
    def loglik(self) -> float:
        """The residual log likelihood: that of n - p orthonormal contrasts that are free of the fixed effects.

        Returns
        -------
        float
            For `glmm` it is the whole log likelihood with estimation="laplace", and otherwise NaN.

        Examples
        --------
        >>> round(mixed.loglik, 2)
        -253.76
        """
        return self._record.log_likelihood

    @property
    def dispersion(self) -> float | None:
        """The multiple of the Poisson or binomial variance in a `glmm`.

        Returns
        -------
        float or None
            It is 1 unless `dispersion="scale"`, and None for `reml`. For the negative binomial and the gamma, it is the
            multiple of the squared mean in the variance.

        Examples
        --------
        >>> mixed.dispersion is None
        True
        """
        return self._record.dispersion if isinstance(self._record, CountAnalysis) else None

    def covariance(self, factor: str) -> pd.DataFrame:
        """The estimated covariance between the levels of a factor, in each term that has a structure over it.

        Parameters
        ----------
        factor : str

        Returns
        -------
        DataFrame
            `stratum f_1 f_2 covariance correlation`, for each pair and each level with itself. The term's other
            factors are held at one level, of average variance.

        Examples
        --------
        >>> growth = es.reml("distance ~ Sex*age", es.load_example("orthodont"), variance="Subject.us(age)")
        >>> growth.covariance("age").correlation.round(2).tolist()[:4]
        [1.0, 0.57, 0.66, 0.52]
        """
        return covariance_table(self._record.fitted, factor)

    def blups(self, term: str) -> pd.DataFrame:
        """Best linear unbiased predictions of a random term's effects.

        Parameters
        ----------
        term : str
            A random term. Under us(env).gen or fa(env, k).gen, "gen" gives the means over the levels of env.

        Returns
        -------
        DataFrame
            The factors, `effect se reliability predicted`. `se` is the root of the prediction error variance.
            `predicted` adds the mean of the level's own fixed treatments, and the effects of random terms that hold
            it. Under linear(x), the effect is at the x of the fixed terms' means, and `slope slope_se` follow.

        Examples
        --------
        >>> mixed.blups("block").effect.round(1).tolist()
        [25.4, 2.7, -6.5, -4.7, -10.6, -6.3]
        """
        return blups_table(self._record, self._record.fitted, term)

    def heritability(self, term: str) -> float:
        """The generalized heritability of Cullis, Smith and Coombes (2006).

        Parameters
        ----------
        term : str
            As for `blups`.

        Returns
        -------
        float
            1 less the mean prediction error variance of a difference, over the mean variance of a difference.

        Examples
        --------
        >>> round(mixed.heritability("block"), 2)
        0.81
        """
        return heritability(self._record, self._record.fitted, term)
