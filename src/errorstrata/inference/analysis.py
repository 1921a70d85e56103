"""What every fitted model supplies, so that means, comparisons and reports serve them all alike."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from errorstrata.arrays import Codes, Floats, ratio
from errorstrata.formula.model import Model, as_texts
from errorstrata.formula.scales import Scale
from errorstrata.formula.terms import Term, written_name
from errorstrata.inference.estimates import Estimates
from errorstrata.inference.residuals import Residuals
from errorstrata.notes import Note
from errorstrata.strata.layout import Layout
from errorstrata.strata.strata import Strata
from errorstrata.treatments.margins import Margin, Margins


@dataclass(frozen=True, eq=False)
class Origin:
    """Where an analysis came from: the call as plain data, the data's index, and the files that they were read from.

    `scale` leads back from the scale of the analysis to that of the data. `kept` is the rows that are not filler
    plots, or None for all.
    """

    call: dict[str, object]
    index: pd.Index
    files: tuple[str, ...]
    scale: Scale
    kept: Codes | None = None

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
    def margins(self) -> Margins:
        """The fixed terms, on the layout that was analysed."""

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
    def estimate(self, margin: Margin, weighting: str) -> Estimates:
        """The adjusted means of a margin."""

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
    def layout(self) -> Layout:
        return self.margins.layout

    @property
    def covariates(self) -> list[str]:
        return [covariate.name for covariate in self.model.covariates]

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
