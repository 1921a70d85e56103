"""`anova`, and the result that it returns."""

from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from errorstrata.ancova import tables
from errorstrata.ancova.estimator import estimate
from errorstrata.ancova.missing import Arrangement, arrange
from errorstrata.ancova.notes import layout_notes, response_notes
from errorstrata.ancova.sums import Sums
from errorstrata.arrays import Floats
from errorstrata.data.table import Table
from errorstrata.design.design import Design
from errorstrata.design.margins import Margin
from errorstrata.design.plan import read_layout
from errorstrata.design.suspects import suspects
from errorstrata.errors import announce, require_choice
from errorstrata.formula.model import Model, Texts, read_model
from errorstrata.formula.tokens import Names
from errorstrata.inference.estimates import Estimates
from errorstrata.inference.residuals import Residuals
from errorstrata.report.analysis import Analysis, call_record
from errorstrata.report.wording import anova_method, anova_sections
from errorstrata.tables.document import Section, free_name


def anova(
    formula: str,
    data: Any,
    *,
    blocks: str | None = None,
    covariates: Texts = None,
    random: Texts = None,
    ss_type: int | None = None,
) -> "Fit":
    """The analysis of variance or covariance of a designed experiment, stratum by stratum.

    >>> import errorstrata as es
    >>> fit = es.anova("yield ~ variety*nitrogen", es.load_example("oats"), blocks="block/variety/nitrogen")
    >>> fit.table.loc[fit.table.source == "variety", "den_df"].item()
    10.0

    `formula` is "response ~ treatments", and `blocks` says how the units are grouped. Every column
    in either structure is a factor. Measurements go in `covariates`, and get a slope in each stratum.
    `random` names treatment factors whose levels are a sample. By default terms are taken in
    sequence and then each is adjusted for the covariates; `ss_type` 1, 2 or 3 chooses a usual type.
    """
    require_choice("ss_type", ss_type, (None, 1, 2, 3))
    table = Table(data)
    model = read_model(formula, Names(table.names), blocks, covariates, random)
    columns, lost = model.evaluate(table)
    layout = read_layout(table, model.structure)
    notes = suspects(table, layout, model.structure)
    arrangement = arrange(layout, model.structure, lost, ss_type, notes)
    own_covariates = _known_covariates(arrangement, columns)
    sums = Sums(arrangement, columns)
    notes += [*layout_notes(sums, [z.name for z in model.covariates]), *response_notes(sums)]
    call = call_record("anova", formula, blocks=blocks, covariates=covariates, random=random, ss_type=ss_type)
    return Fit(model, sums, own_covariates, table, announce(notes), call)


def _known_covariates(arrangement: Arrangement, columns: Floats) -> Floats:
    """The covariates of the missing plots, NaN where they too are missing."""
    missing, rows = arrangement.missing, arrangement.rows
    known = np.full((len(missing), columns.shape[1] - 1), np.nan)
    present = missing if rows is None else rows[missing[missing < len(rows)]]
    known[: len(present)] = columns[present, 1:]
    return known


class Fit(Analysis):
    """The result of `anova`. Print it for the whole analysis. Each table is a fresh DataFrame."""

    _sums: Sums
    _own_covariates: Floats

    def __init__(
        self,
        model: Model,
        sums: Sums,
        own_covariates: Floats,
        data: Table,
        notes: tuple[str, ...],
        call: dict[str, object],
    ) -> None:
        plan = sums.plan
        self._set(
            _model=model,
            _sums=sums,
            _own_covariates=own_covariates,
            _index=data.index,
            _sources=data.sources,
            _call=call,
            notes=notes,
        )
        self._set(_margins=plan.margins, _strata=plan.strata, _equal_weights=plan.ss_type == 3)
        self._set(_data_rows=sums.arrangement.rows)

    @property
    def table(self) -> pd.DataFrame:
        """`stratum source df ss ms F den_df p efficiency cov_ef`, adjusted for the covariates."""
        columns = tables.analysis_columns(self._sums)
        return pd.DataFrame({name: values.reshape(len(values)) for name, values in columns.items()}, copy=False)

    @property
    def products(self) -> pd.DataFrame:
        """`stratum source df first second value`: sums of squares and products before the covariates."""
        return tables.products_table(self._sums, [self._model.response.name, *self._covariates])

    @property
    def slopes(self) -> pd.DataFrame:
        """`stratum covariate estimate se df t p`: the regression on each error line."""
        return tables.slopes_table(self._sums, self._covariates)

    @property
    def components(self) -> pd.DataFrame:
        """`stratum variance F df den_df p sd cv`. A variance may be negative.

        `sd` is the standard deviation of one of the stratum's own units, and `cv` that as a
        percentage of the grand mean.
        """
        return tables.components_table(self._sums)

    @property
    def missing(self) -> pd.DataFrame:
        """The estimated plots: their factors and `estimate`, at their own covariates where those are known."""
        sums, units = self._sums, self._sums.arrangement.missing
        values = sums.values[units] + sums.centres
        gaps = np.nan_to_num(self._own_covariates - values[:, 1:])
        factors = sums.plan.layout.factors
        columns = {free_name(name, ["estimate"]): f.levels[f.at(units)] for name, f in factors.items()}
        return pd.DataFrame({**columns, "estimate": values[:, 0] + gaps @ sums.regressions[-1].slopes[:, 0]})

    @cached_property
    def design(self) -> Design:
        """The `Design`. Its units are the data's rows, less any left out, then any that were absent."""
        return Design._of(self._sums.arrangement.expectations)

    @cached_property
    def _response(self) -> Floats:  # type: ignore[override]
        response = self._sums.values[:, 0] + self._sums.centres[0]
        response[self._sums.arrangement.missing] = np.nan
        return np.asarray(response)

    def _estimate(self, margin: Margin, equal: bool) -> Estimates:
        return estimate(self._sums, margin, equal)

    def _residuals(self) -> Iterator[Residuals]:
        sums, strata = self._sums, self._strata
        effects = sums.plan.route.effects(sums.values.copy("K"))
        for stratum, regression in enumerate(sums.regressions):
            if not strata.df[stratum]:
                continue
            classes = strata.partition(stratum)
            own = sums.plan.route.spread(sums.plan.errors[stratum].pieces, effects, classes.members)
            slopes = regression.slopes[:, 0]
            values = own[:, 0] - own[:, 1:] @ slopes if regression.ss[0] else np.zeros(classes.size)
            if stratum == strata.lowest:
                values[classes.codes[sums.arrangement.missing]] = np.nan
            fitted = sums.centres[0] + classes.means(sums.values[:, :1])[:, 0] - values
            lines = {self._covariates[z]: (own[:, 1 + z], float(slopes[z])) for z in regression.kept}
            yield Residuals(stratum, classes, regression.df, values, fitted, lines)

    @property
    def _title(self) -> str:
        return f"Analysis of {'covariance' if self._covariates else 'variance'}"

    def _sections(self) -> list[Section]:
        adds_up = self._sums.plan.ss_type in (None, 1) and not self._covariates and not len(self._own_covariates)
        return anova_sections(self.table, self.products, self.slopes, self.components, self.missing, adds_up)

    def _method(self) -> str:
        plan = self._sums.plan
        names = list(self.design.strata)
        return anova_method(self._model, names, plan.ss_type, len(self._own_covariates), plan.is_orthogonal)
