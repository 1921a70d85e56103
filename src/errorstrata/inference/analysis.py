"""What every fitted model supplies, so that means, comparisons and reports serve them all alike."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from errorstrata.arrays import Codes, Floats, ratio
from errorstrata.formula.expressions import Expression
from errorstrata.formula.model import Model, as_texts
from errorstrata.formula.scales import Scale
from errorstrata.formula.structure import Structure
from errorstrata.formula.terms import Term, written_name
from errorstrata.inference.components import Components
from errorstrata.inference.estimates import Estimates
from errorstrata.inference.residuals import Residuals
from errorstrata.notes import Note
from errorstrata.strata.layout import Layout
from errorstrata.strata.strata import Strata
from errorstrata.treatments.effects import TreatmentEffects
from errorstrata.treatments.margins import Margin, Margins
from errorstrata.treatments.weights import Point, Weights


@dataclass(frozen=True, eq=False)
class Origin:
    """Where an analysis came from: the call as plain data, the data's index, and the files that they were read from.

    `scale` leads back from the scale of the analysis to that of the data. `kept` is the rows that are not filler
    plots, or None for all. `covariates` are the model's, made ready for new rows, and `inside_covariates` has the kept
    rows of the columns that those are computed from.
    """

    call: dict[str, object]
    index: pd.Index
    files: tuple[str, ...]
    scale: Scale
    kept: Codes | None = None
    covariates: tuple[Expression, ...] = ()
    inside_covariates: Mapping[str, Floats] = field(default_factory=dict)

    @property
    def accepted(self) -> list[str]:
        """The codes of the warnings that the user has accepted."""
        return as_texts("accept", self.call.get("accept"))  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class Analysis(ABC):
    """A fitted model. Those `notes` that put it in doubt are `WarningNote`s."""

    model: Model
    origin: Origin
    notes: tuple[Note, ...]

    @property
    @abstractmethod
    def effects(self) -> TreatmentEffects:
        """The fixed terms, on the layout that was analysed."""

    @property
    def margins(self) -> Margins:
        return self.effects.margins

    @property
    @abstractmethod
    def strata(self) -> Strata: ...

    @property
    @abstractmethod
    def rows(self) -> Codes | None:
        """Which of the kept rows each of the layout's first units is; None if they are the same."""

    @property
    @abstractmethod
    def response(self) -> Floats:
        """A value for each unit of the layout; NaN where it is missing."""

    @property
    @abstractmethod
    def weighting(self) -> str:
        """How a margin averages over other factors, unless the user says."""

    @abstractmethod
    def estimate(self, margin: Margin, weighting: str, point: Point) -> Estimates:
        """The adjusted means of a margin, at one setting of the numeric variables and the covariates."""

    @abstractmethod
    def estimate_of(self, weights: Weights) -> Estimates:
        """Any linear functions of the effects. A covariate moves along its slope in the lowest stratum that holds
        it."""

    @property
    @abstractmethod
    def covariate_means(self) -> Floats: ...

    @property
    @abstractmethod
    def fitted_covariates(self) -> list[int]:
        """Those that have a slope in some stratum."""

    @abstractmethod
    def parts_of_a_unit(self) -> Floats:
        """The variance of a new unit, in new blocks, as multiples of the estimates' errors."""

    @abstractmethod
    def last_term_tests(self, layout: Layout, structure: Structure) -> pd.DataFrame:
        """`stratum df den_df F p`: what the last of other fixed terms adds to the rest, on the same units."""

    @property
    @abstractmethod
    def variance_estimates(self) -> Components:
        """The variance components."""

    @abstractmethod
    def residuals(self) -> Iterator[Residuals]:
        """Each stratum's residuals, coarse to fine."""

    @abstractmethod
    def separate_slopes(self, covariate: int, margin: Margin) -> Estimates:
        """A covariate's slope in each cell of a margin, from the lowest stratum that holds it."""

    @property
    @abstractmethod
    def error_df(self) -> dict[int, float]:
        """The df of each stratum whose residuals should be independent and equally variable."""

    @abstractmethod
    def errors_at(self, stratum: int, units: Codes | None) -> Floats:
        """One of those strata's residuals, at some units or at all."""

    @abstractmethod
    def error_sums(self, stratum: int, columns: Floats) -> Floats:
        """The sum of squares that each column would leave in those residuals, were it the response."""

    @abstractmethod
    def covariate_at(self, covariate: int, units: Codes | None) -> Floats:
        """A covariate less its mean, at some units or at all."""

    def evened_errors_at(self, stratum: int, units: Codes | None) -> Floats:
        """Residuals that are equally variable if the model is right, even where it lets the errors' variances
        differ."""
        return self.errors_at(stratum, units)

    def factors_with_variances(self, stratum: int) -> tuple[str, ...]:
        """The factors along which the model already lets a stratum's residuals vary unequally."""
        return ()

    def with_variances(self, stratum: int, factors: Term) -> dict[str, Any]:
        """The arguments that would give a stratum a variance for each level of some factors."""
        units = () if stratum == self.strata.lowest else self.strata.terms[stratum]
        parts = [
            *(f"diag({written_name(name)})" for name in factors),
            *(written_name(n) for n in units if n not in factors),
        ]
        return {
            "method": "reml",
            "variance": " + ".join(filter(None, [str(self.origin.call.get("variance", "")), ".".join(parts)])),
        }

    @property
    def curves_on_units(self) -> Floats | float:
        """What the splines that describe the means add to each unit."""
        return 0.0

    @property
    def correlated_factors(self) -> tuple[str, ...]:
        """The factors along which the errors are correlated."""
        return ()

    @property
    def family(self) -> str:
        return "normal"

    @property
    def mean_name(self) -> str:
        """What a mean is called on the scale of the data."""
        return "mean"

    @property
    def means_title(self) -> str:
        """What a table of them is called."""
        return "Means"

    @property
    def family_tests(self) -> list[tuple[str, float, int, float]]:
        """Of what a family assumes: each test's name, chi-square, df and p."""
        return []

    def by_category(
        self, table: pd.DataFrame, estimates: Estimates, alpha: float, margin: Margin | None
    ) -> pd.DataFrame | None:
        """If the response has categories: a table of estimates on the link scale, as the probability of each."""
        return None

    def drawn_residuals(self) -> Iterator[Residuals]:
        """Those that suit a picture."""
        return self.residuals()

    @property
    def layout(self) -> Layout:
        return self.margins.layout

    @property
    def covariates(self) -> list[str]:
        return [covariate.name for covariate in self.model.covariates]

    @property
    def as_observed(self) -> Floats:
        """Each unit's own value on the scale of the analysis, for a picture."""
        return self.response

    def response_at(self, units: Codes) -> Floats:
        return self.response[units]

    @property
    def data_rows(self) -> Codes:
        """The data's row for each of the layout's first units."""
        kept = np.arange(len(self.origin.index)) if self.origin.kept is None else self.origin.kept
        return kept if self.rows is None else kept[self.rows]

    def plain_means(self, margin: Margin) -> Floats:
        """The averages of the observed units, with no adjustment."""
        seen, count = ~np.isnan(self.response), len(margin.codes)
        rows, values = margin.rows[seen], self.response[seen]
        totals = np.bincount(rows, values - values.mean(), count)
        return np.asarray(values.mean() + ratio(totals, np.bincount(rows, minlength=count)))

    def residual_table(self) -> pd.DataFrame:
        """A column for each stratum, on the data's index."""
        index, rows = self.origin.index, self.data_rows
        seen = ~np.isnan(self.response[: len(rows)])
        columns = {}
        for residuals in self.residuals():
            column = np.full(len(index), np.nan)
            column[rows[seen]] = residuals.values[residuals.classes.codes[: len(rows)][seen]]
            columns[residuals.name] = column
        return pd.DataFrame(columns, index=index)
