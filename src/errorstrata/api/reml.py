"""`reml`, and the result that it returns."""

from typing import Any

import numpy as np
import pandas as pd

from errorstrata.api.inference import Inference
from errorstrata.api.preparing import prepare_model
from errorstrata.data.factor import read_factor
from errorstrata.data.table import Table
from errorstrata.errors import FormulaError, WarningNote, announce, require_choice
from errorstrata.formula.model import Texts, read_factors, read_model
from errorstrata.formula.terms import factors_of
from errorstrata.formula.tokens import Names
from errorstrata.mixed.analysis import MixedAnalysis
from errorstrata.mixed.model import MixedModel
from errorstrata.mixed.serial import Series


def reml(
    formula: str,
    data: Any,
    *,
    blocks: str | None = None,
    covariates: Texts = None,
    random: Texts = None,
    ss_type: int = 3,
    slopes: str = "stratum",
    df_method: str = "kenward-roger",
    ar1: str | None = None,
) -> "RemlFit":
    """A linear mixed model with a random effect for each block term, fitted by REML.

    It allows any pattern of missing data, and combines the information in the strata.

    Parameters
    ----------
    formula, data, blocks, covariates, random, ss_type
        As for `anova`.
    slopes : {"stratum", "common"}
        A regression on the covariates in each stratum, or one in all.
    df_method : {"kenward-roger", "satterthwaite"}
        How tests and limits allow for the variances being estimated.
    ar1 : str, optional
        A factor, such as time, over whose ordered levels the errors within each subject are autoregressive.

    Returns
    -------
    RemlFit

    Examples
    --------
    >>> es.reml("yield ~ variety*nitrogen", oats, blocks="block/variety").table.F.round(2).tolist()
    [1.49, 37.69, 0.3]
    """
    require_choice("ss_type", ss_type, (1, 2, 3))
    require_choice("slopes", slopes, ("stratum", "common"))
    require_choice("df_method", df_method, ("kenward-roger", "satterthwaite"))
    table = Table(data)
    model = read_model(formula, Names(table.names), blocks, covariates, random)
    prepared = prepare_model(table, model, strict=False)
    columns, lost, notes = prepared.columns, prepared.lost, list(prepared.notes)
    layout = whole = prepared.layout
    rows = None if lost is None else np.flatnonzero(~lost)
    if lost is not None and rows is not None:
        layout, columns = layout.take(rows), columns[rows]
        empty = np.flatnonzero(lost)
        notes.append(f"Rows with an empty response or covariate ({len(empty):,}) are left out: {table.rows(empty)}.")
        for name in factors_of(model.structure.treatments):
            if gone := len(whole.factors[name].levels) - len(layout.factors[name].levels):
                notes.append(WarningNote(f"There are no data for {gone} of the levels of {name}."))
    series = None
    if ar1 is not None:
        time = read_factors("ar1", ar1, Names(model.structure.factors, "factor"))
        if len(time) != 1:
            raise FormulaError("ar1 names one factor of the model, such as 'Time'.")
        factor = read_factor(table, time[0])
        series = Series(layout, model.structure, time[0], factor.codes if rows is None else factor.codes[rows])
        notes += series.notes(factor.scores())
    mixed = MixedModel(layout, model.structure, columns, series)
    inference, more = mixed.fit(slopes == "stratum", df_method == "kenward-roger", [z.name for z in model.covariates])
    options = {"ss_type": ss_type, "slopes": slopes, "df_method": df_method, "ar1": ar1}
    origin = prepared.origin("reml", formula, blocks=blocks, covariates=covariates, random=random, **options)
    return RemlFit(MixedAnalysis(model, origin, announce([*notes, *mixed.notes(), *more]), mixed, inference, rows))


class RemlFit(Inference[MixedAnalysis]):
    """The result of `reml`. In the examples, `mixed` is that of the oats as a split plot."""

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
        return self._record.table.copy()

    @property
    def components(self) -> pd.DataFrame:
        """The variance of each random term and of the errors.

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
        return self._record.rho
