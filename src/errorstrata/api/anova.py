"""`anova`, and the result that it returns."""

from dataclasses import replace
from typing import Any

import pandas as pd

from errorstrata.ancova.analysis import StratumAnalysis, covariates_of_missing
from errorstrata.ancova.missing import arrange
from errorstrata.ancova.notes import layout_notes, response_notes
from errorstrata.ancova.phases import analyse
from errorstrata.ancova.tables import analysis_table, components_table, products_table, slopes_table
from errorstrata.api.calls import running
from errorstrata.api.design import Design, design_of
from errorstrata.api.inference import Inference
from errorstrata.api.preparing import prepare_model
from errorstrata.checks.counts import score_notes
from errorstrata.checks.guards import residual_notes
from errorstrata.errors import require_choice
from errorstrata.formula.model import Texts


def anova(
    formula: str,
    data: Any,
    *,
    blocks: str | None = None,
    covariates: Texts = None,
    random: Texts = None,
    numeric: Texts = None,
    ss_type: int | None = None,
    accept: Texts = None,
) -> "Fit":
    """The analysis of variance or covariance of a designed experiment, stratum by stratum.

    Parameters
    ----------
    formula : str
        "response ~ treatments". A column among the treatments is a factor, unless it is `numeric`.
    data : DataFrame, dict of columns, or polars or Arrow table
        A row for each of the smallest units. It is never changed.
    blocks : str, optional
        How the units are grouped, such as "block/variety/nitrogen".
    covariates : str or list of str, optional
        Measurements to adjust for. Each gets a slope on every error line.
    random : str or list of str, optional
        Treatment factors whose levels are a sample.
    numeric : str or list of str, optional
        Columns among the treatments that are numbers, not factors. So is any that stands in a function, as in I(x**2).
    ss_type : {1, 2, 3}, optional
        The type of sums of squares. By default terms are taken in sequence, and each is then adjusted
        for the covariates.
    accept : list of str, optional
        Codes of warnings that you have considered, such as "missing-stratum". They become plain notes.

    Returns
    -------
    Fit
        Print it for the whole analysis.

    Examples
    --------
    >>> fit = es.anova("yield ~ variety*nitrogen", es.load_example("oats"), blocks="block/variety/nitrogen")
    >>> fit.table.loc[fit.table.source == "variety", "den_df"].item()
    10.0
    """
    with running("anova", locals()) as call:
        require_choice("ss_type", ss_type, (None, 1, 2, 3))
        table, model = call.read_model()
        prepared = prepare_model(table, model)
        call.notes += prepared.notes
        arrangement = arrange(prepared.layout, model.structure, prepared.lost, ss_type)
        known = covariates_of_missing(arrangement, prepared.columns)
        ancova = analyse(arrangement, prepared.columns, overwrite=True)
        analysis = StratumAnalysis(model, prepared.origin(call), (), ancova, known)
        notes = call.finished(
            layout_notes(ancova, analysis.covariates),
            response_notes(ancova),
            residual_notes(analysis, table),
            score_notes(analysis),
        )
        return Fit(replace(analysis, notes=notes))


class Fit(Inference[StratumAnalysis]):
    """The result of `anova`. Print it for the whole analysis. Each table is a fresh DataFrame.

    In the examples, `fit` is the analysis of the oats as a split plot, and `adjusted` is that of
    `federer_split_plot`, which has a covariate.
    """

    @property
    def table(self) -> pd.DataFrame:
        """The analysis of variance, adjusted for the covariates.

        Returns
        -------
        DataFrame
            `stratum source df ss ms F den_df p efficiency cov_ef`.

        Examples
        --------
        >>> fit.table.F.dropna().round(2).tolist()
        [1.49, 37.69, 0.3]
        """
        return analysis_table(self._record.ancova)

    @property
    def products(self) -> pd.DataFrame:
        """Each line's sums of squares and products, before the covariates are fitted.

        Returns
        -------
        DataFrame
            `stratum source df first second value`.

        Examples
        --------
        >>> adjusted.products.query("stratum == 'Block'").value.round().tolist()
        [48.0, 18.0, 9.0]
        """
        return products_table(self._record.ancova, [self._record.model.response.name, *self._record.covariates])

    @property
    def slopes(self) -> pd.DataFrame:
        """The regression on each error line.

        Returns
        -------
        DataFrame
            `stratum covariate estimate se df t p`.

        Examples
        --------
        >>> adjusted.slopes.estimate.round(2).tolist()
        [2.0, 4.0, 0.85]
        """
        return slopes_table(self._record.ancova, self._record.covariates)

    @property
    def components(self) -> pd.DataFrame:
        """Each stratum's variance component, by the method of moments. It may be negative.

        Returns
        -------
        DataFrame
            `stratum variance F df den_df p sd cv`. `sd` is the standard deviation of the mean of one of the
            stratum's own units, and `cv` is that as a percentage of the grand mean.

        Examples
        --------
        >>> fit.components.variance.round().tolist()
        [214.0, 106.0, 177.0]
        """
        return components_table(self._record.ancova)

    @property
    def missing(self) -> pd.DataFrame:
        """The plots that were estimated.

        Returns
        -------
        DataFrame
            Their factors, and `estimate`, at their own covariates where those are known.

        Examples
        --------
        >>> lost = es.anova("yield ~ variety*nitrogen", oats.drop(index=0), blocks="block/variety")
        >>> lost.missing.variety.tolist()
        ['Victory']
        """
        return self._record.missing_table()

    @property
    def design(self) -> Design:
        """The design that was analysed.

        Returns
        -------
        Design
            Its units are the data's rows, less any left out, then any that were absent.

        Examples
        --------
        >>> list(fit.design.strata)
        ['block', 'block.variety', 'block.variety.nitrogen']
        """
        return design_of(self._record.design)
