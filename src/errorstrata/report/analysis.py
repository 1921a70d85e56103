"""What the results of `anova` and `reml` have in common, and the document that is made of either."""

from abc import abstractmethod
from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd

from errorstrata.arrays import Codes
from errorstrata.data.table import name_rows
from errorstrata.design.design import layout_facts
from errorstrata.design.strata import Strata
from errorstrata.formula.model import Model
from errorstrata.formula.terms import Term
from errorstrata.inference.means import Means
from errorstrata.inference.residuals import Residuals
from errorstrata.report.means import means_sections
from errorstrata.tables.document import Document, Grid, Section
from errorstrata.tables.result import Result

PRINTED_MEANS = 150
_NAMED_RESIDUALS = 5


def call_record(function: str, formula: str, **options: object) -> dict[str, object]:
    """The call as plain data, without the options that were not given."""
    given = {name: value for name, value in options.items() if value is not None}
    plain = {name: v if isinstance(v, str | int) else [str(x) for x in v] for name, v in given.items()}  # type: ignore[attr-defined]
    return {"function": function, "formula": formula, **plain}


class Analysis(Means, Result):
    notes: tuple[str, ...]
    _model: Model
    _strata: Strata
    _index: pd.Index
    _sources: tuple[str, ...]
    _data_rows: Codes | None  # the data's row for each of the first units; None if they are the same
    _call: dict[str, object]

    @property
    @abstractmethod
    def _title(self) -> str: ...

    @abstractmethod
    def _sections(self) -> list[Section]: ...

    @abstractmethod
    def _residuals(self) -> Iterator[Residuals]: ...

    @abstractmethod
    def _method(self) -> str:
        """A paragraph for the methods section of a paper."""

    @property
    def _covariates(self) -> list[str]:
        return [covariate.name for covariate in self._model.covariates]

    @property
    def residuals(self) -> pd.DataFrame:
        """A column for each stratum, on the data's index. Rows without data are NaN."""
        rows = np.arange(len(self._index)) if self._data_rows is None else self._data_rows
        seen = ~np.isnan(self._response[: len(rows)])
        columns = {}
        for own in self._residuals():
            column = np.full(len(self._index), np.nan)
            column[rows[seen]] = own.values[own.classes.codes[: len(rows)][seen]]
            columns[self._strata.names[own.stratum]] = column
        return pd.DataFrame(columns, index=self._index)

    def _document(self, means: Sequence[str] | None = None, most: int = PRINTED_MEANS) -> Document:
        """`means` names the tables to give; by default those of the lower-order terms, up to `most` means each."""
        model = self._model
        facts = [("Response", model.response.name), ("Covariates", ", ".join(self._covariates))]
        facts = [fact for fact in facts if fact[1]] + layout_facts(self._margins.layout, model.structure)
        sections = [*self._sections(), *self._large_residuals(), *means_sections(self, means, most)]
        return Document(f"{self._title} of {model.response.name}", facts, sections, self.notes, self._call)

    def _large_residuals(self) -> list[Section]:
        rows, more = [], 0
        for own in self._residuals():
            unusual, scores = own.unusual(), own.standardized()
            more += len(unusual[_NAMED_RESIDUALS:])
            for found in unusual[:_NAMED_RESIDUALS]:
                unit = self._label(int(own.classes.members[found]), self._strata.terms[own.stratum])
                rows.append((self._strata.names[own.stratum], unit, own.values[found], scores[found]))
        table = pd.DataFrame(rows, columns=["stratum", "unit", "residual", "standardized"])
        shown = table.round({"standardized": 2}).rename(columns={"standardized": "t"}) if rows else None
        grid = Grid("large_residuals", table, shown, by="stratum")
        return [Section("Units with large residuals", [grid, *[f"There are {more:,} more."] * bool(more)])]

    def _label(self, unit: int, term: Term) -> str:
        layout = self._margins.layout
        if term and layout.size(layout.mask(term)) < layout.units:
            return layout.describe(unit, term)
        row = unit if self._data_rows is None else self._data_rows[unit]
        return f"{layout.describe(unit, layout.factors)} ({name_rows(self._index, [row])})".strip()
