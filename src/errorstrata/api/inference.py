"""The methods that every kind of fit has."""

from collections.abc import Mapping
from typing import Any, TypeVar

import pandas as pd

from errorstrata.api.results import Result, record_of
from errorstrata.errors import InputError, require_alpha, require_choice
from errorstrata.formula.model import Texts
from errorstrata.inference.adjust import ADJUSTMENTS
from errorstrata.inference.analysis import Analysis
from errorstrata.inference.comparisons import comparison_table, letters_table
from errorstrata.inference.contrasts import polynomial_contrasts, written_contrasts
from errorstrata.inference.means import means_of, warn_of_gaps
from errorstrata.inference.sed import sed_table

AnyAnalysis = TypeVar("AnyAnalysis", bound=Analysis, covariant=True)


class Inference(Result[AnyAnalysis]):
    """Means, comparisons and contrasts, each with its own error.

    In the examples, `fit` is the analysis of the oats as a split plot.
    """

    @property
    def residuals(self) -> pd.DataFrame:
        """Each stratum's residuals. In a mixed model, those above the lowest are the predicted effects.

        Returns
        -------
        DataFrame
            A column for each stratum, on the data's index. Rows without data are NaN.

        Examples
        --------
        >>> fit.residuals.shape
        (72, 3)
        """
        return self._record.residual_table()

    def means(self, term: str, *, alpha: float = 0.05, weights: str | None = None) -> pd.DataFrame:
        """Means, adjusted for the covariates.

        Parameters
        ----------
        term : str
            Treatment factors, as in "A" or "A.B".
        alpha : float
            The limits have confidence 1 - alpha.
        weights : {"replication", "equal"}, optional
            How a margin averages over the other factors.

        Returns
        -------
        DataFrame
            The factors, `mean se df lower upper n unadjusted`. `se` counts blocks as random, so it describes
            a mean alone. To compare means use `compare` or `sed`.

        Examples
        --------
        >>> fit.means("nitrogen")["mean"].round(1).tolist()
        [79.4, 98.9, 114.2, 123.4]
        """
        require_alpha(alpha)
        table = means_of(self._record, term, weights=weights).table(alpha)
        warn_of_gaps(table["mean"], f"means of {term}")
        return table

    def compare(
        self,
        term: str,
        *,
        by: Texts = None,
        adjust: str = "none",
        control: Any = None,
        alpha: float = 0.05,
        weights: str | None = None,
    ) -> pd.DataFrame:
        """Differences of means, first less second, each with its own standard error and df.

        Parameters
        ----------
        term, alpha, weights
            As for `means`.
        by : str or list of str, optional
            Compare within each level of these factors. Each level is then a family of its own.
        adjust : str
            none, tukey, bonferroni, holm, sidak, scheffe, fdr or dunnett.
        control : level or tuple of levels, optional
            Compare each other mean with this one.

        Returns
        -------
        DataFrame
            The `by` factors; `X_1` and `X_2` for each factor X; `difference se df t p lower upper`.

        Examples
        --------
        >>> fit.compare("variety", control="Victory").difference.round(1).tolist()
        [6.9, 12.2]
        """
        require_alpha(alpha)
        require_choice("adjust", adjust, ADJUSTMENTS)
        return comparison_table(means_of(self._record, term, by, weights), adjust, control, alpha)

    def sed(
        self, term: str, *, alpha: float = 0.05, df_method: str = "satterthwaite", weights: str | None = None
    ) -> pd.DataFrame:
        """Each kind of standard error of a difference.

        Parameters
        ----------
        term, alpha, weights
            As for `means`.
        df_method : {"satterthwaite", "cochran-cox"}
            With "cochran-cox", `lsd` uses their weighted t.

        Returns
        -------
        DataFrame
            `same sed_min sed sed_max df lsd formula`. `same` is the factors at which the two means agree. `sed` is
            the root mean square over such pairs (Finney's average), and `formula` its square in terms of the errors.

        Examples
        --------
        >>> fit.sed("variety.nitrogen").sed.round(2).tolist()
        [7.68, 9.72, 9.72]
        """
        require_alpha(alpha)
        require_choice("df_method", df_method, ("satterthwaite", "cochran-cox"))
        return sed_table(means_of(self._record, term, weights=weights), alpha, df_method)[0]

    def contrast(self, term: str, weights: Mapping[str, Any] | str, *, margins: str | None = None) -> pd.DataFrame:
        """Contrasts of a term's means.

        Parameters
        ----------
        term : str
            Treatment factors, as in "A" or "A.B".
        weights : mapping or "poly"
            Each contrast's name and its coefficients, in the order of `means(term)`. "poly" splits the term by
            polynomials in its numeric factors.
        margins : str, optional
            What the other methods call `weights`.

        Returns
        -------
        DataFrame
            `contrast estimate se df t p ss F num_df`.

        Examples
        --------
        >>> fit.contrast("nitrogen", "poly").F.round(1).tolist()
        [110.3, 2.7, 0.0]
        """
        means = means_of(self._record, term, weights=margins)
        if isinstance(weights, str) and weights == "poly":
            return polynomial_contrasts(self._record.margins, means.margin, means.estimates)
        if not isinstance(weights, Mapping) or not weights:
            raise InputError("weights must be 'poly' or map names to coefficients, as in {'a v b': [1, -1, 0]}.")
        table = written_contrasts(means.margin, means.estimates, weights)
        warn_of_gaps(table["estimate"], f"contrasts of {term}")
        return table

    def letters(
        self,
        term: str,
        *,
        by: Texts = None,
        adjust: str = "none",
        alpha: float = 0.05,
        weights: str | None = None,
    ) -> pd.DataFrame:
        """Means with letters. Two share a letter exactly when `compare` finds p >= alpha.

        Parameters
        ----------
        term, by, adjust, alpha, weights
            As for `compare`.

        Returns
        -------
        DataFrame
            The columns of `means`, and `letters`. The largest mean has the letter a.

        Examples
        --------
        >>> fit.letters("nitrogen", adjust="tukey").letters.tolist()
        ['c', 'b', 'a', 'a']
        """
        require_alpha(alpha)
        require_choice("adjust", adjust, [method for method in ADJUSTMENTS if method != "dunnett"])
        return letters_table(means_of(self._record, term, by, weights), adjust, alpha)


def analysis_of(fit: object, function: str) -> Analysis:
    """The record behind a fit of any kind."""
    if not isinstance(fit, Inference):
        raise InputError(f"{function} needs a fit from anova or reml, not {type(fit).__name__}.")
    analysis: Analysis = record_of(fit)
    return analysis
