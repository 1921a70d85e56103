"""The methods that every kind of fit has."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping
from typing import Any, TypeVar

import pandas as pd

from errorstrata.api.calls import raising_notes
from errorstrata.api.regression import Regression
from errorstrata.api.results import record_of
from errorstrata.errors import InputError, require_alpha, require_choice
from errorstrata.formula.model import Texts
from errorstrata.inference.adjust import ADJUSTMENTS, LETTER_ADJUSTMENTS, read_adjustment
from errorstrata.inference.analysis import Analysis
from errorstrata.inference.comparisons import SORTINGS, comparison_table, letters_table
from errorstrata.inference.contrasts import polynomial_contrasts, written_contrasts
from errorstrata.inference.means import Means, means_of, means_table, warn_of_gaps
from errorstrata.inference.sed import sed_table
from errorstrata.inference.settings import read_at, table_at
from errorstrata.inference.split import split_table
from errorstrata.inference.trends import simple_effects_table, trends_table

AnyAnalysis = TypeVar("AnyAnalysis", bound=Analysis, covariant=True)


class Inference(Regression[AnyAnalysis], ABC):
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

    @property
    @abstractmethod
    def table(self) -> pd.DataFrame:
        """The tests of the treatment terms."""

    @raising_notes
    def means(
        self,
        term: str,
        *,
        alpha: float = 0.05,
        weights: str | None = None,
        scale: str | None = None,
        at: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """Means, adjusted for the covariates.

        Parameters
        ----------
        term : str
            Treatment factors, as in "A" or "A.B".
        alpha : float
            The limits have confidence 1 - alpha.
        weights : {"marginal", "equal", "replication"}, optional
            How a margin averages over the other factors: in their overall shares (the default in `anova`),
            equally (the default with `ss_type=3` and in mixed models), or by each cell's own replication.
        scale : {"response", "link"}, optional
            "response" carries means and limits back through the response's transformation or link. For a log
            they are then medians. By default they stay on the scale of the analysis, which is "link".
        at : mapping, optional
            Values of numeric treatments or covariates, in place of their means, as in {"x": 17}. A list of values
            gives the table at each, and adds a column.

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
        return means_table(self._record, term, at, alpha, weights, scale)

    @raising_notes
    def compare(
        self,
        term: str,
        *,
        by: Texts = None,
        adjust: str = "none",
        control: Any = None,
        alpha: float = 0.05,
        weights: str | None = None,
        alternative: str = "two-sided",
        scale: str | None = None,
        at: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """Differences of means, first less second, each with its own standard error and df.

        Parameters
        ----------
        term, alpha, weights, at
            As for `means`.
        by : str or list of str, optional
            Compare within each level of these factors. Each level is then a family of its own.
        adjust : str
            none (or lsd), tukey, bonferroni, holm, sidak, scheffe, fdr, dunnett, snk or duncan.
        control : level or tuple of levels, optional
            Compare each other mean with this one.
        alternative : {"two-sided", "greater", "less"}
            "greater" asks only whether the first mean exceeds the second, or the control.
        scale : {"response", "link"}, optional
            For a log, "response" gives `ratio` in place of `difference`; for a logit, the odds ratio.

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
        method = read_adjustment(adjust, ADJUSTMENTS)
        return self._from_means(
            term, by, weights, at, lambda means: comparison_table(means, method, control, alpha, alternative, scale)
        )

    @raising_notes
    def sed(
        self,
        term: str,
        *,
        alpha: float = 0.05,
        df_method: str = "satterthwaite",
        weights: str | None = None,
        at: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """Each kind of standard error of a difference.

        Parameters
        ----------
        term, alpha, weights, at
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

        def table_of(means: Means) -> pd.DataFrame:
            table, _, doubts = sed_table(means, alpha, df_method)
            means.estimates.errors.warn_of(doubts, f"differences of {term}")
            return table

        return self._from_means(term, None, weights, at, table_of)

    @raising_notes
    def contrast(
        self,
        term: str,
        weights: Mapping[str, Any] | str,
        *,
        margins: str | None = None,
        at: Mapping[str, Any] | None = None,
    ) -> pd.DataFrame:
        """Contrasts of a term's means.

        Parameters
        ----------
        term : str
            Treatment factors, as in "A" or "A.B".
        weights : mapping or "poly"
            Each contrast's name and its coefficients: a list in the order of `means(term)`, or a dict or Series
            whose labels are levels. "poly" splits the term by polynomials in its numeric factors.
        margins : str, optional
            What the other methods call `weights`.
        at : mapping, optional
            As for `means`.

        Returns
        -------
        DataFrame
            `contrast estimate se df t p ss F num_df`.

        Examples
        --------
        >>> fit.contrast("nitrogen", "poly").F.round(1).tolist()
        [110.3, 2.7, 0.0]
        """
        if isinstance(weights, str) and weights == "poly":
            return self._from_means(term, None, margins, at, polynomial_contrasts)
        if not isinstance(weights, Mapping) or not weights:
            raise InputError("weights must be 'poly' or map names to coefficients, as in {'a v b': [1, -1, 0]}.")
        table = self._from_means(term, None, margins, at, lambda means: written_contrasts(means, weights))
        warn_of_gaps(table["estimate"], f"contrasts of {term}")
        return table

    @raising_notes
    def letters(
        self,
        term: str,
        *,
        by: Texts = None,
        adjust: str = "none",
        alpha: float = 0.05,
        weights: str | None = None,
        scale: str | None = None,
        at: Mapping[str, Any] | None = None,
        sort: str | None = None,
    ) -> pd.DataFrame:
        """Means with letters. Two share a letter exactly when `compare` finds p >= alpha.

        Parameters
        ----------
        term, by, alpha, weights, at
            As for `compare`.
        adjust : str
            As for `compare`, without dunnett; or scott-knott, which gives each mean one letter.
        scale : {"response", "link"}, optional
            As for `means`. The tests are the same on either.
        sort : {"descending", "ascending"}, optional
            Sort the rows by their means, within each level of `by`. By default they are in the order of the levels.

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
        require_choice("sort", sort, (None, *SORTINGS))
        method = read_adjustment(adjust, LETTER_ADJUSTMENTS)
        return self._from_means(term, by, weights, at, lambda means: letters_table(means, method, alpha, scale, sort))

    @raising_notes
    def split(self, factors: Mapping[str, Any]) -> pd.DataFrame:
        """The table, with each line that holds one of these factors followed by its parts.

        Parameters
        ----------
        factors : mapping
            For a numeric factor, the highest degree of its polynomials. For any factor, its contrasts by name,
            as `contrast` takes them.

        Returns
        -------
        DataFrame
            The columns of `table`. What the parts leave of a term is called `deviations`.

        Examples
        --------
        >>> fit.split({"nitrogen": 1}).source.tolist()[3:6]
        ['nitrogen', 'nitrogen[linear]', 'nitrogen[deviations]']
        """
        return split_table(self._record, self.table, factors)

    @raising_notes
    def trends(self, x: str, *, by: Texts = None, degree: int = 1, alpha: float = 0.05) -> pd.DataFrame:
        """The polynomial in a numeric factor, or the slope on a covariate, at each level of other factors.

        Parameters
        ----------
        x : str
            A numeric treatment, a factor whose levels are numbers, or a covariate. Coefficients are in its own units;
            dates count in days from the first.
        by : str or list of str, optional
            The factors at whose levels a curve or slope is wanted.
        degree : int
            Of the polynomial.
        alpha : float
            The limits have confidence 1 - alpha.

        Returns
        -------
        DataFrame
            The `by` factors, `power estimate se df t p lower upper`. Power 0 is a curve's value at x = 0.

        Examples
        --------
        >>> fit.trends("nitrogen", by="variety").query("power == 1").estimate.round(1).tolist()
        [75.3, 64.6, 81.1]
        """
        require_alpha(alpha)
        return trends_table(self._record, x, by, degree, alpha)

    @raising_notes
    def simple_effects(
        self, term: str, *, by: Texts, weights: str | None = None, at: Mapping[str, Any] | None = None
    ) -> pd.DataFrame:
        """The F test of a term at each level of other factors, against the errors that apply there.

        Parameters
        ----------
        term : str
            A factor; or several, for their interaction.
        by : str or list of str
            The factors that are held fixed.
        weights, at
            As for `means`.

        Returns
        -------
        DataFrame
            The `by` factors, `df den_df F p`.

        Examples
        --------
        >>> fit.simple_effects("variety", by="nitrogen").den_df.round(1).tolist()
        [30.2, 30.2, 30.2, 30.2]
        """
        return self._from_means(term, by, weights, at, simple_effects_table)

    def _from_means(
        self, term: str, by: Texts, weights: str | None, at: Any, table_of: Callable[[Means], pd.DataFrame]
    ) -> pd.DataFrame:
        analysis = self._record
        return table_at(
            analysis, read_at(analysis, at), lambda setting: table_of(means_of(analysis, term, by, weights, setting))
        )


def analysis_of(fit: object, function: str) -> Analysis:
    """The record behind a fit of any kind."""
    if not isinstance(fit, Inference):
        raise InputError(f"{function} needs a fit from anova, reml or glmm, not {type(fit).__name__}.")
    analysis: Analysis = record_of(fit)
    return analysis
