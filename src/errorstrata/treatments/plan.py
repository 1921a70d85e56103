"""A structure on a layout, worked out as far as is possible without a response."""

from functools import cached_property

import numpy as np

from errorstrata.arrays import Floats
from errorstrata.errors import InputError
from errorstrata.formula.structure import Structure
from errorstrata.strata.lattice import NotOrthogonal
from errorstrata.strata.layout import Layout
from errorstrata.strata.strata import Strata
from errorstrata.treatments.coding import Coding
from errorstrata.treatments.effects import TreatmentEffects
from errorstrata.treatments.information import Information
from errorstrata.treatments.lines import Decomposition, Line
from errorstrata.treatments.sweeps import Sweeps


class Plan:
    """The strata of a layout and the lines of each. `errors` is the strata's error lines, coarse to fine."""

    def __init__(self, structure: Structure, layout: Layout, ss_type: int | None = None) -> None:
        self.structure, self.layout, self.ss_type = structure, layout, ss_type
        self.effects = TreatmentEffects(layout, structure)
        self.terms, self.margins = structure.terms, self.effects.margins
        self.strata = Strata(layout, structure.groupings)
        self.is_equireplicate = layout.in_grid(layout.mask(structure.fixed_factors))
        _require_strata_suffice(self.effects)
        try:
            sweeps = None if self.effects.numeric else Sweeps(self.strata, self.effects.masks, ss_type)
        except NotOrthogonal:
            sweeps = None
        self.is_orthogonal = sweeps is not None
        self.decomposition: Decomposition = sweeps if sweeps and self._sweeps_suffice(sweeps) else self.information
        self.lines = self.decomposition.lines
        self.errors = [line for line in self.lines if line.term is None]

    def _sweeps_suffice(self, sweeps: Sweeps) -> bool:
        if self.ss_type in (None, 1) or len(self.terms) < 2:
            return True
        return not sweeps.order_matters() and (self.ss_type == 2 or self.is_equireplicate)

    @cached_property
    def information(self) -> Information:
        return Information(self.strata, Coding(self.effects), self.ss_type)

    def source(self, line: Line) -> str:
        return "Residual" if line.term is None else self.terms[line.term].name

    def project(self, line: Line, values: Floats) -> Floats:
        return self.decomposition.spread(line.pieces, self.decomposition.effects(np.asarray(values, dtype=float)))


def _require_strata_suffice(effects: TreatmentEffects) -> None:
    if effects.structure.variance:
        raise InputError("An analysis by stratum has no random slopes. Use reml.", {"method": "reml"})
    if not effects.has_constant and effects.constant_from_effects is None:
        raise InputError(
            "The strata leave out the grand mean, so a model with no intercept needs terms that add up to a constant, "
            "as a mixture's shares do. These do not. If the shares were rounded, divide each by their sum. For a line "
            "through the origin, use reml.",
            lambda call: iter([] if call.arguments.get("covariates") else [{"method": "reml"}]),
        )
