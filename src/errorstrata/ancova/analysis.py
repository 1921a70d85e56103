"""An analysis by stratum, as the `Analysis` that means and reports are drawn from."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
import pandas as pd

from errorstrata.ancova.estimator import adjusted_means, linear_functions, lowest_strata, variance_parts
from errorstrata.ancova.leverage import residual_errors
from errorstrata.ancova.missing import Arrangement, arrange
from errorstrata.ancova.phases import Ancova, analyse, reanalysed
from errorstrata.ancova.slopes import separate_slopes
from errorstrata.ancova.tables import analysis_table, components_of
from errorstrata.arrays import Codes, Floats
from errorstrata.data.names import free_name
from errorstrata.diagnostics.plan_notes import plan_notes
from errorstrata.formula.structure import Structure
from errorstrata.inference.analysis import Analysis
from errorstrata.inference.components import Components
from errorstrata.inference.estimates import Estimates
from errorstrata.inference.residuals import Residuals
from errorstrata.strata.layout import Layout
from errorstrata.strata.strata import Strata
from errorstrata.treatments.effects import TreatmentEffects
from errorstrata.treatments.margins import Margin
from errorstrata.treatments.skeleton import PlannedAnalysis
from errorstrata.treatments.weights import Point, Weights


@dataclass(frozen=True, eq=False)
class StratumAnalysis(Analysis):
    """`known_covariates` are those of the missing plots, NaN where they too are missing."""

    ancova: Ancova
    known_covariates: Floats

    @property
    def effects(self) -> TreatmentEffects:
        return self.ancova.plan.effects

    @property
    def strata(self) -> Strata:
        return self.ancova.plan.strata

    @property
    def rows(self) -> Codes | None:
        return self.ancova.arrangement.rows

    @cached_property
    def response(self) -> Floats:
        data = self.ancova.data
        response = data.values[:, 0] + data.centres[0]
        response[self.ancova.arrangement.missing] = np.nan
        return np.asarray(response)

    def response_at(self, units: Codes) -> Floats:
        """Without a copy of the whole response."""
        data, missing = self.ancova.data, self.ancova.arrangement.missing
        response = data.values[units, 0] + data.centres[0]
        return np.where(np.isin(units, missing), np.nan, response) if len(missing) else response

    @property
    def weighting(self) -> str:
        return "equal" if self.ancova.plan.ss_type == 3 else "marginal"

    @cached_property
    def design(self) -> PlannedAnalysis:
        expectations = self.ancova.arrangement.expectations
        return PlannedAnalysis(expectations, tuple(plan_notes(expectations.plan, expectations)))

    def estimate(self, margin: Margin, weighting: str, point: Point) -> Estimates:
        return adjusted_means(self.ancova, margin, weighting, point)

    def estimate_of(self, weights: Weights) -> Estimates:
        return linear_functions(self.ancova, weights)

    @property
    def covariate_means(self) -> Floats:
        return self.ancova.data.centres[1:] + self._moved_means

    @cached_property
    def _moved_means(self) -> Floats:
        """A covariate of whole plots is known on their missing plots too, so means are at its mean over all the
        plots."""
        ancova, moved = self.ancova, np.zeros(len(self.covariates))
        if len(missing := ancova.arrangement.missing):
            moved = ancova.data.values[missing, 1:].sum(axis=0) / len(ancova.data.values)
            moved[ancova.regressions[-1].kept] = 0
        return moved

    @property
    def fitted_covariates(self) -> list[int]:
        return sorted(lowest_strata(self.ancova))

    def parts_of_a_unit(self) -> Floats:
        expectations = self.ancova.arrangement.expectations
        is_random = expectations.has_component & ~np.isin(np.arange(len(self.strata)), expectations.fixed)
        return variance_parts(self.ancova, is_random.astype(float))

    def last_term_tests(self, layout: Layout, structure: Structure) -> pd.DataFrame:
        lost = np.isnan(self.response)
        wider = analyse(arrange(layout, structure, lost if lost.any() else None, None), self.ancova.data.values)
        table = analysis_table(wider)
        return table.loc[table["source"] == structure.terms[-1].name, ["stratum", "df", "den_df", "F", "p"]]

    @property
    def variance_estimates(self) -> Components:
        return components_of(self.ancova)

    def residuals(self) -> Iterator[Residuals]:
        plan, data, strata = self.ancova.plan, self.ancova.data, self.strata
        for stratum, regression in enumerate(self.ancova.regressions):
            if not strata.df[stratum]:
                continue
            classes = strata.partition(stratum)
            on_line = plan.decomposition.spread(plan.errors[stratum].pieces, self.ancova.effects, classes.members)
            slopes = regression.slopes[:, 0]
            values = on_line[:, 0] - on_line[:, 1:] @ slopes if regression.ss[0] else np.zeros(classes.size)
            if stratum == strata.lowest:
                values[classes.codes[self.ancova.arrangement.missing]] = np.nan
            fitted = data.centres[0] + classes.means(data.values[:, :1])[:, 0] - values
            lines = {self.covariates[z]: (on_line[:, 1 + z], float(slopes[z])) for z in regression.kept}
            errors = partial(residual_errors, self.ancova, stratum, classes.members, on_line[:, 1:])
            yield Residuals(
                strata.names[stratum], strata.terms[stratum], classes, regression.df, values, fitted, lines, errors
            )

    def separate_slopes(self, covariate: int, margin: Margin) -> Estimates:
        return separate_slopes(self.ancova, covariate, margin)

    @property
    def error_df(self) -> dict[int, float]:
        return {stratum: line.df for stratum, line in enumerate(self.ancova.regressions) if line.df and line.ss[0]}

    def errors_at(self, stratum: int, units: Codes | None) -> Floats:
        plan = self.ancova.plan
        on_line = plan.decomposition.spread(plan.errors[stratum].pieces, self.ancova.effects, units)
        return np.asarray(on_line[:, 0] - on_line[:, 1:] @ self.ancova.regressions[stratum].slopes[:, 0])

    def error_sums(self, stratum: int, columns: Floats) -> Floats:
        return reanalysed(self.ancova, columns, self.ancova.data.values[:, 1:]).regressions[stratum].ss

    def covariate_at(self, covariate: int, units: Codes | None) -> Floats:
        values = self.ancova.data.values[slice(None) if units is None else units, 1 + covariate]
        return values - self._moved_means[covariate] if self._moved_means[covariate] else values

    def missing_table(self) -> pd.DataFrame:
        """The estimated plots, at their own covariates where those are known."""
        data, units = self.ancova.data, self.ancova.arrangement.missing
        values = data.values[units] + data.centres
        gaps = np.nan_to_num(self.known_covariates - values[:, 1:])
        columns = {free_name(name, ["estimate"]): f.levels[f.at(units)] for name, f in self.layout.factors.items()}
        return pd.DataFrame({**columns, "estimate": values[:, 0] + gaps @ self.ancova.regressions[-1].slopes[:, 0]})


def covariates_of_missing(arrangement: Arrangement, columns: Floats) -> Floats:
    """The covariates of the missing plots, NaN where they too are missing."""
    missing, rows = arrangement.missing, arrangement.rows
    known = np.full((len(missing), columns.shape[1] - 1), np.nan)
    present = missing if rows is None else rows[missing[missing < len(rows)]]
    known[: len(present)] = columns[present, 1:]
    return known
