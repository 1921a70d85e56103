"""The methods of a fit that treat it as a regression: coefficients, predictions, optima and curves."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from typing import Any, TypeVar

import pandas as pd

from errorstrata.api.calls import raising_notes
from errorstrata.api.results import Result
from errorstrata.errors import InputError, require_alpha
from errorstrata.formula.model import Texts, read_factors
from errorstrata.formula.tokens import Names
from errorstrata.inference.analysis import Analysis
from errorstrata.inference.coefficients import coefficients_of
from errorstrata.inference.curves import FittedCurves, fitted_curves
from errorstrata.inference.doses import ModelCurves, effective_doses, optimum_table
from errorstrata.inference.predictions import fitted_values, prediction_table
from errorstrata.inference.settings import numeric_column, numeric_columns
from errorstrata.inference.surface import Surface
from errorstrata.notes import announce, collecting

AnyAnalysis = TypeVar("AnyAnalysis", bound=Analysis, covariant=True)


def surface_of(analysis: Analysis, over: Texts, by: Texts, option: str) -> Surface:
    names = Names([*numeric_columns(analysis), *analysis.margins.factors], "numeric treatment or covariate")
    if not (variables := [numeric_column(analysis, name, option) for name in read_factors(option, over, names)]):
        raise InputError(f"{option} needs the name of a numeric treatment or a covariate.")
    return Surface(analysis, variables, by)


class Regression(Result[AnyAnalysis]):
    """In the examples, `dose` is the oats with `yield ~ variety + nitrogen + I(nitrogen**2)`."""

    @property
    @raising_notes
    def coefficients(self) -> pd.DataFrame:
        """The coefficients, in the variables' own units, each with the error and df of its own stratum.

        Returns
        -------
        DataFrame
            `source level estimate se df t p lower upper`. A factor's effects sum to zero, and every level is listed.
            A covariate has its slope in the lowest stratum that holds it.

        Examples
        --------
        >>> dose.coefficients.estimate.round(1).tolist()
        [79.3, 0.5, 5.8, -6.3, 112.4, -64.6]
        """
        return coefficients_of(self._record).table()

    @property
    def vcov(self) -> pd.DataFrame:
        """The covariance matrix of the coefficients.

        Returns
        -------
        DataFrame
            A row and a column for each, labelled `source[level]`.

        Examples
        --------
        >>> dose.vcov.index.tolist()[:2]
        ['Intercept', 'variety[Golden Rain]']
        """
        return coefficients_of(self._record).covariance()

    @property
    def fitted(self) -> pd.Series:
        """The fixed part of each row, on the scale of the analysis. It holds no effect of a block.

        Returns
        -------
        Series
            On the data's index. Rows that were not analysed are NaN.

        Examples
        --------
        >>> dose.fitted.round(1).tolist()[:2]
        [72.9, 92.8]
        """
        return fitted_values(self._record)

    @raising_notes
    def predict(
        self, new: Any, *, interval: str = "mean", alpha: float = 0.05, scale: str | None = None
    ) -> pd.DataFrame:
        """The fixed part at new rows, with confidence or prediction limits.

        Parameters
        ----------
        new : DataFrame, dict of columns, or polars or Arrow table
            It needs each fixed treatment and each covariate. Blocks and random factors are not used.
        interval : {"mean", "unit"}
            The limits are for the mean, or for one new unit in new blocks.
        alpha, scale
            As for `means`.

        Returns
        -------
        DataFrame
            The columns of `new`, and `mean se df lower upper`.

        Examples
        --------
        >>> dose.predict({"variety": ["Victory"], "nitrogen": [0.5]})["mean"].round(1).item()
        113.0
        """
        require_alpha(alpha)
        return prediction_table(self._record, new, interval, alpha, scale)

    @raising_notes
    def optimum(self, over: Texts, *, by: Texts = None, slope: Any = 0, alpha: float = 0.05) -> pd.DataFrame:
        """Where the fitted response is level, or has a given slope.

        Parameters
        ----------
        over : str or list of str
            The numeric variables to vary. The others are at their means.
        by : str or list of str, optional
            The factors at whose levels an optimum is wanted. The others are averaged.
        slope : float, or one for each variable
            For an economic optimum: the price of a unit of the variable over that of a unit of the response.
        alpha : float
            The limits have confidence 1 - alpha. For one variable they are Fieller's.

        Returns
        -------
        DataFrame
            The `by` factors, `variable estimate se lower upper response kind`. `kind` is maximum, minimum or saddle.

        Examples
        --------
        >>> dose.optimum("nitrogen", slope=60).estimate.round(2).item()
        0.41
        """
        require_alpha(alpha)
        return optimum_table(surface_of(self._record, over, by, "optimum"), slope, alpha)

    @raising_notes
    def effective_dose(
        self, x: str, responses: float | Sequence[float], *, by: Texts = None, alpha: float = 0.05
    ) -> pd.DataFrame:
        """The value of a numeric variable that gives each response, such as an LD50, with Fieller's limits.

        Parameters
        ----------
        x : str
            A numeric treatment or a covariate.
        responses : float or list of float
            On the scale of the data: for a binomial fit, proportions.
        by, alpha
            As for `optimum`.

        Returns
        -------
        DataFrame
            The `by` factors, `response estimate se lower upper`.

        Examples
        --------
        >>> dose.effective_dose("nitrogen", 100).estimate.round(2).item()
        0.21
        """
        require_alpha(alpha)
        surface = Surface(self._record, [numeric_column(self._record, x, "effective_dose")], by)
        return effective_doses(ModelCurves(surface), responses, alpha)

    @raising_notes
    def curve(self, x: str, model: str, *, by: Texts = None, fixed: Mapping[str, float] | None = None) -> "Curve":
        """A nonlinear curve through a factor's means, by generalized least squares. It finds its own starting values.

        Parameters
        ----------
        x : str
            A factor whose levels are numbers.
        model : str
            linear-plateau, quadratic-plateau, mitscherlich, log-logistic, logistic, gompertz or michaelis-menten.
        by : str or list of str, optional
            The factors at whose levels a curve is wanted.
        fixed : mapping, optional
            Parameters that are known, as in {"bottom": 0}.

        Returns
        -------
        Curve

        Examples
        --------
        >>> fit.curve("nitrogen", "mitscherlich", fixed={"top": 150}).parameters.estimate.round(1).tolist()
        [150.0, 70.6, 1.7]
        """
        with collecting() as notes:
            curves = fitted_curves(self._record, x, model, by, fixed)
            curves.parameters()
        return Curve(replace(curves, notes=announce([*notes, *curves.doubts()], self._record.origin.accepted)))

    @raising_notes
    def derived(self, functions: Mapping[str, str], *, alpha: float = 0.05) -> pd.DataFrame:
        """Functions of the variance components, with confidence limits.

        Parameters
        ----------
        functions : mapping
            Names, and arithmetic in which `V[stratum]` is a component.
        alpha : float
            The limits have confidence 1 - alpha.

        Returns
        -------
        DataFrame
            `name estimate se lower upper`.

        Examples
        --------
        >>> fit.derived({"plot": "V[block.variety] + V[Units]"}).estimate.round(1).item()
        283.1
        """
        require_alpha(alpha)
        return self._record.variance_estimates.derived(functions, alpha)


class Curve(Result[FittedCurves]):
    """The result of a fit's `curve`. In the examples, `curve` is a quadratic plateau through the oats' nitrogen."""

    @property
    def parameters(self) -> pd.DataFrame:
        """The parameters. Their errors are those of the analysis, so lack of fit does not enter them.

        Returns
        -------
        DataFrame
            The `by` factors, `parameter estimate se df lower upper`.

        Examples
        --------
        >>> curve.parameters.parameter.tolist()
        ['top', 'k', 'join']
        """
        with collecting():  # They are among the curve's notes.
            return self._record.parameters()

    @property
    def lack_of_fit(self) -> pd.DataFrame:
        """Whether the means lie off the curve by more than their errors allow.

        Returns
        -------
        DataFrame
            The `by` factors, `df den_df F p`.

        Examples
        --------
        >>> curve.lack_of_fit.df.item()
        1
        """
        return self._record.lack_of_fit()

    @property
    def differences(self) -> pd.DataFrame:
        """Whether each parameter, and the whole curve, differs between the levels of `by`.

        Returns
        -------
        DataFrame
            `parameter df den_df F p`; the last parameter is `all`. Without `by` it has no rows.

        Examples
        --------
        >>> len(curve.differences)
        0
        """
        return self._record.differences()

    @raising_notes
    def predict(self, new: Any, *, alpha: float = 0.05, scale: str | None = None) -> pd.DataFrame:
        """The curve at new rows, with confidence limits.

        Parameters
        ----------
        new, alpha, scale
            As for a fit's `predict`. `new` needs the curve's variable and the `by` factors.

        Returns
        -------
        DataFrame
            The columns of `new`, and `mean se df lower upper`.

        Examples
        --------
        >>> curve.predict({"nitrogen": [0.3]})["mean"].round(1).item()
        107.2
        """
        require_alpha(alpha)
        return self._record.predictions(new, alpha, scale)

    @raising_notes
    def optimum(self, over: str | None = None, *, slope: float = 0, alpha: float = 0.05) -> pd.DataFrame:
        """Where the curve stops being steeper than a price ratio. With none, that is a plateau's join.

        Parameters
        ----------
        over, slope, alpha
            As for a fit's `optimum`. `over` may be left out.

        Returns
        -------
        DataFrame
            As for a fit's `optimum`. The limits are by the delta method.

        Examples
        --------
        >>> curve.optimum(slope=60).estimate.round(2).item()
        0.41
        """
        require_alpha(alpha)
        self._require_variable(over)
        return self._record.optimum(slope, alpha)

    @raising_notes
    def effective_dose(self, x: Any = None, responses: Any = None, *, alpha: float = 0.05) -> pd.DataFrame:
        """The value of the curve's variable that gives each response.

        Parameters
        ----------
        x, responses, alpha
            As for a fit's `effective_dose`. `x` may be left out.

        Returns
        -------
        DataFrame
            The `by` factors, `response estimate se lower upper`. The limits are where those of the curve cross the
            response.

        Examples
        --------
        >>> curve.effective_dose([100]).estimate.round(2).item()
        0.21
        """
        require_alpha(alpha)
        x, responses = (None, x) if responses is None else (x, responses)
        self._require_variable(x)
        return effective_doses(self._record, responses, alpha)

    def _require_variable(self, name: object) -> None:
        if name is not None and name != self._record.variable:
            raise InputError(f"This curve is in {self._record.variable}, not {name!r}. Leave that argument out.")
