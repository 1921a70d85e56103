"""What every analysis does first: read the table, the formulas, the factors and the numbers."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from errorstrata.arrays import Flags, Floats
from errorstrata.data.factor import read_factor
from errorstrata.data.table import Table
from errorstrata.diagnostics.labels import label_notes
from errorstrata.diagnostics.measurements import typed_once
from errorstrata.diagnostics.values import value_notes
from errorstrata.formula.model import Model, Structure
from errorstrata.formula.scales import scale_of
from errorstrata.inference.analysis import Origin
from errorstrata.strata.layout import Layout


@dataclass(frozen=True, eq=False)
class Prepared:
    """A structure on a table's rows, with notes on likely mistakes in its labels."""

    table: Table
    structure: Structure
    layout: Layout
    notes: tuple[str, ...]


@dataclass(frozen=True, eq=False)
class PreparedModel(Prepared):
    """`columns` is the response and then the covariates. `lost` marks the rows where one is empty, if any is."""

    model: Model
    columns: Floats
    lost: Flags | None

    def origin(self, function: str, formula: str, **options: Any) -> Origin:
        """The call is kept as plain data, without the options that were not given."""
        call: dict[str, object] = {"function": function, "formula": formula}
        for name, value in options.items():
            if isinstance(value, np.generic):
                call[name] = value.item()
            elif value is not None:
                call[name] = value if isinstance(value, str | int | float) else [str(item) for item in value]
        return Origin(call, self.table.index, self.table.sources, scale_of(self.model.response, self.table))


def prepare_layout(table: Table, structure: Structure, strict: bool = True) -> Prepared:
    """If `strict`, repeated rows that would make a stratum of their own are refused."""
    factors = {name: read_factor(table, name) for name in structure.factors}
    layout = Layout(factors, len(table), structure.likely_grids)
    return Prepared(table, structure, layout, tuple(label_notes(table, layout, structure, strict)))


def prepare_model(table: Table, model: Model, strict: bool = True) -> PreparedModel:
    columns, lost = model.evaluate(table)
    prepared = prepare_layout(table, model.structure, strict)
    notes = (*prepared.notes, *value_notes(table, (model.response, *model.covariates), prepared.layout, columns))
    if lost is not None and not any("fill_down" in note for note in notes):
        notes += tuple(typed_once(prepared.layout, model, columns))
    return PreparedModel(table, model.structure, prepared.layout, notes, model, columns, lost)
