"""What every analysis does first: read the table, the formulas, the factors and the numbers."""

from dataclasses import dataclass

import numpy as np

from errorstrata.api.calls import Running
from errorstrata.arrays import Codes, Flags, Floats
from errorstrata.data.factor import read_factor
from errorstrata.data.table import Table
from errorstrata.diagnostics.labels import label_notes
from errorstrata.diagnostics.measurements import typed_once
from errorstrata.diagnostics.numeric import variable_notes
from errorstrata.diagnostics.values import value_notes
from errorstrata.errors import DataError
from errorstrata.formula.expressions import remembered
from errorstrata.formula.model import Model
from errorstrata.formula.scales import scale_of
from errorstrata.formula.structure import Structure
from errorstrata.formula.terms import Term
from errorstrata.formula.variables import read_variables
from errorstrata.inference.analysis import Origin
from errorstrata.notes import Note
from errorstrata.sharing import shared
from errorstrata.strata.layout import Layout


@dataclass(frozen=True, eq=False)
class Prepared:
    """A structure on a table's rows, with notes on likely mistakes in its labels."""

    table: Table
    structure: Structure
    layout: Layout
    notes: tuple[Note, ...]


@dataclass(frozen=True, eq=False)
class PreparedModel(Prepared):
    """`columns` is the response and then the covariates. `lost` marks the rows where one is empty, if any is.

    `table` is the `given` one less its filler plots. `kept` is the rows that it has of that, or None for all.
    """

    model: Model
    columns: Floats
    lost: Flags | None
    given: Table
    kept: Codes | None

    def origin(self, call: Running) -> Origin:
        scale = scale_of(self.model.response, self.table)
        covariates = tuple(remembered(z, self.table) for z in self.model.covariates)
        inside = {name: self.table.numbers(name).copy() for z in covariates if z.code for name in z.columns}
        return Origin(call.as_data(), self.given.index, self.given.sources, scale, self.kept, covariates, inside)


def prepare_layout(table: Table, structure: Structure, strict: bool = True, lost: Flags | None = None) -> Prepared:
    """If `strict`, repeated rows that would make a stratum of their own are refused.

    A numeric treatment may be empty only in the rows that are `lost`.
    """
    for name in structure.variables:
        if len(empty := np.flatnonzero(np.isnan(table.numbers(name)) & (True if lost is None else ~lost))):
            raise DataError(f"{name} is empty in {table.rows(empty)}. Fill it in, or remove the row.")
    factors = {name: read_factor(table, name) for name in structure.factors}
    layout = Layout(factors, len(table), structure.likely_grids, read_variables(table, structure.written, lost))
    return Prepared(table, structure, layout, (*structure.notes, *label_notes(table, layout, structure, strict)))


def prepare_model(given: Table, model: Model, strict: bool = True, other_factors: Term = ()) -> PreparedModel:
    """`other_factors` are those that only a variance model names."""
    table, kept, notes = given, None, list[Note]()
    columns, lost = model.evaluate(table)
    if lost is not None:
        table, kept, notes = without_fillers(given, np.isnan(columns[:, 0]), model.structure.factors + other_factors)
    if kept is not None:
        columns, lost = model.evaluate(table)
    rows = [None if own is None else own.tobytes() for own in (kept, lost)]
    prepared = shared(
        lambda: (model.structure, strict, *rows), lambda: prepare_layout(table, model.structure, strict, lost)
    )
    notes += [*prepared.notes, *value_notes(table, (model.response, *model.covariates), prepared.layout, columns)]
    notes += variable_notes(table, prepared.layout, model.structure)
    if lost is not None and not any(note.code == "written-once" for note in notes):
        notes += typed_once(prepared.layout, model, columns)
    return PreparedModel(table, model.structure, prepared.layout, tuple(notes), model, columns, lost, given, kept)


def without_fillers(table: Table, unanswered: Flags, factors: Term) -> tuple[Table, Codes | None, list[Note]]:
    """Leaves out the rows that have neither a response nor all their labels, as a field's filler plots have.

    Returns the table, the rows that it has kept (None for all), and a note of the others.
    """
    empty = np.flatnonzero(unanswered)
    labels = (table.column(name).iloc[empty].astype(object) for name in factors)
    fillers = empty[
        np.any(
            [np.zeros(len(empty)), *(cells.isna() | (cells.astype(str).str.strip() == "") for cells in labels)], axis=0
        )
    ]
    if len(fillers) in (0, len(table)):
        return table, None, []
    kept = np.delete(np.arange(len(table)), fillers)
    note = f"Rows with an empty label and no usable response ({len(fillers):,}) are left out: {table.rows(fillers)}."
    return table.take(kept), kept, [Note("rows-left-out", note)]
