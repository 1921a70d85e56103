"""A structure on a layout, worked out as far as is possible without a response."""

from functools import cached_property

import numpy as np

from errorstrata.arrays import Floats
from errorstrata.data.factor import read_factor
from errorstrata.data.table import Table
from errorstrata.design.coding import Coding
from errorstrata.design.information import Information
from errorstrata.design.lattice import NotOrthogonal
from errorstrata.design.layout import Layout
from errorstrata.design.lines import Line, Route
from errorstrata.design.margins import Margins
from errorstrata.design.strata import Strata
from errorstrata.design.sweeps import Sweeps
from errorstrata.errors import DataError
from errorstrata.formula.model import Structure
from errorstrata.formula.terms import factors_of, term_name


def read_layout(table: Table, structure: Structure) -> Layout:
    layout = Layout({name: read_factor(table, name) for name in structure.factors}, len(table))
    find_grids(layout, structure)
    return layout


def find_grids(layout: Layout, structure: Structure) -> None:
    """Recognise complete crossing from counts, which spares the lattice its passes over the data."""
    if layout.units < 2:
        raise DataError("An analysis needs at least two rows with data.")
    if not layout.is_grid(layout.mask(structure.factors)):
        for terms in (structure.groupings, structure.treatments):
            layout.is_grid(layout.mask(factors_of(terms)))


class Plan:
    def __init__(self, structure: Structure, layout: Layout, ss_type: int | None = None) -> None:
        find_grids(layout, structure)
        self.structure, self.layout, self.ss_type = structure, layout, ss_type
        self.terms = structure.treatments
        self.strata = Strata(layout, structure.groupings)
        self.margins = Margins(layout, self.terms)
        self.is_equireplicate = layout.is_grid(layout.mask(factors_of(self.terms)))
        try:
            sweeps = Sweeps(self.strata, [layout.mask(term) for term in self.terms], ss_type)
        except NotOrthogonal:
            sweeps = None
        self.is_orthogonal = sweeps is not None
        self.route: Route = sweeps if sweeps and self._sweeps_suffice(sweeps) else self.information
        self.lines = self.route.lines
        self.errors = [line for line in self.lines if line.term is None]

    def _sweeps_suffice(self, sweeps: Sweeps) -> bool:
        if self.ss_type in (None, 1) or len(self.terms) < 2:
            return True
        return not sweeps.order_matters() and (self.ss_type == 2 or self.is_equireplicate)

    @cached_property
    def information(self) -> Information:
        return Information(self.strata, Coding(self.layout, self.terms), self.ss_type)

    def source(self, line: Line) -> str:
        return "Residual" if line.term is None else term_name(self.terms[line.term])

    def project(self, line: Line, values: Floats) -> Floats:
        return self.route.spread(line.pieces, self.route.effects(np.array(values, dtype=float)))
