"""Decides which units the analysis has, and which of them are missing plots.

A missing plot stays in the layout and gets a dummy covariate in the lowest stratum. Only the dummies'
own block of each projector is needed, so the cost does not grow with units times missing plots.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property

import numpy as np

from errorstrata import limits
from errorstrata.arrays import Codes, Flags, Floats
from errorstrata.diagnostics.absent_rows import restore
from errorstrata.errors import DataError, DesignError, listing
from errorstrata.formula.structure import Structure
from errorstrata.notes import Note, WarningNote
from errorstrata.strata.layout import Layout
from errorstrata.treatments.algebra import inverse_root
from errorstrata.treatments.expectations import Expectations
from errorstrata.treatments.lines import Line
from errorstrata.treatments.plan import Plan


@dataclass(frozen=True, eq=False)
class Arrangement:
    """The plan's first units are the data's `rows` (all of them, if None); any others were absent.

    root.T @ root is the inverse of the `missing` units' block of the lowest error line's projector.
    """

    plan: Plan
    rows: Codes | None = None
    missing: Codes = field(default_factory=lambda: np.empty(0, np.intp))
    root: Floats = field(default_factory=lambda: np.empty((0, 0)))
    notes: tuple[Note, ...] = ()

    @cached_property
    def in_error(self) -> Floats:
        """The missing units' block of the lowest error line's projector."""
        return self.plan.decomposition.among(self.plan.errors[-1].pieces, self.missing)

    @cached_property
    def carried_error(self) -> dict[Line, float]:
        """The multiple of the lowest stratum's variance that estimated plots add to each higher mean square."""
        plan = self.plan
        tested = {line.stratum for line in plan.lines if line.term is not None} - {plan.strata.lowest}
        if not len(self.missing) or not tested:
            return {}
        inverse = self.root.T @ self.root
        lines = [line for line in plan.lines if line.df and line.stratum in tested]
        return {
            line: float(np.vdot(plan.decomposition.among(line.pieces, self.missing), inverse)) / line.df
            for line in lines
        }

    @cached_property
    def expectations(self) -> Expectations:
        exhausted = len(self.missing) == self.plan.errors[-1].df
        return Expectations(self.plan, lowest_exhausted=exhausted)


def arrange(layout: Layout, structure: Structure, lost: Flags | None, ss_type: int | None) -> Arrangement:
    """`lost` marks the rows whose response or covariate is empty. A refusal says which rows were left out."""
    notes: list[Note] = []
    try:
        return _arranged(layout, structure, lost, ss_type, notes)
    except DesignError as error:
        raise error.reworded(" ".join([*notes, str(error)])) from None


def _arranged(
    layout: Layout, structure: Structure, lost: Flags | None, ss_type: int | None, notes: list[Note]
) -> Arrangement:
    whole, rows, empty = layout, None, np.empty(0, np.intp)
    if lost is not None:
        if lost.all():
            raise DataError("No row has a value for the response and every covariate. Check those columns.")
        if np.count_nonzero(~lost) == 1:
            raise DataError("Only one row has a value for the response and every covariate. Check those columns.")
        gone = np.zeros(len(lost), bool)
        notes += _lost_classes(layout, structure, lost, gone)
        if gone.any():
            rows = np.flatnonzero(~gone)
            layout = layout.take(rows)
        empty = np.flatnonzero(lost if rows is None else lost[rows])
    restored = restore(layout, structure)
    missing = np.concatenate([empty, np.arange(layout.units, restored.units)])
    if not len(missing):
        return Arrangement(Plan(structure, layout, ss_type), rows, notes=tuple(notes))
    why = f"that is more than the limit of {limits.MISSING_PLOTS:,}"
    if len(missing) <= limits.MISSING_PLOTS:
        plan = Plan(structure, restored, ss_type)
        pivots, inverse = inverse_root(plan.decomposition.among(plan.errors[-1].pieces, missing))
        if len(pivots) == len(missing):
            rows = np.arange(layout.units) if rows is None and restored is not layout else rows
            notes.append(_estimated_note(plan, len(missing), restored.units - layout.units))
            return Arrangement(plan, rows, missing, inverse[:, np.argsort(pivots)], tuple(notes))
        why = "the lowest stratum holds too little to estimate them"
    notes.append(
        WarningNote(
            "plots-left-out",
            f"The {len(missing):,} plots with no data are left out, since {why}. A mixed model (REML) needs no "
            "estimates of them.",
            {"method": "reml"},
            advice="Consider reml.",
        )
    )
    rows = None if lost is None else np.flatnonzero(~lost)
    return Arrangement(Plan(structure, whole if rows is None else whole.take(rows), ss_type), rows, notes=tuple(notes))


def _lost_classes(layout: Layout, structure: Structure, lost: Flags, gone: Flags) -> Iterator[Note]:
    """Marks in `gone` the rows of each block, plot or treatment that has no data at all."""
    for term in structure.groupings + structure.treatments:
        mask = layout.mask(term)
        if layout.size(mask) == layout.units and term in structure.groupings:
            continue
        classes = layout.partition(mask)
        is_lost = np.bincount(classes.at(lost), minlength=classes.size) == classes.counts
        if is_lost.any() and len(units := np.flatnonzero(is_lost & ~gone[classes.members])):
            gone |= is_lost[classes.codes]
            names = (f"({layout.describe(unit, term)})" for unit in classes.members[units])
            yield WarningNote(
                "no-data", f"There are no data at all for {listing(names, 4)}, so those rows are left out."
            )


def _estimated_note(plan: Plan, missing: int, absent: int) -> Note:
    note = f"{missing:,} missing plot{' was' if missing == 1 else 's were'} estimated"
    if absent:
        note += f" ({absent:,} with no row in the data)"
    note += f", and the residual of the {plan.strata.names[-1]} stratum loses as many df. Its tests are exact."
    if len(plan.strata) > 1:
        note += (
            " Higher strata use the completed data, so their tests are approximate: F can be too large if losses "
            "gather in one treatment, though standard errors allow for them. A mixed model (REML) avoids this."
        )
        return Note("missing-plots", note, advice="For that, use reml.")
    return Note("missing-plots", note)
