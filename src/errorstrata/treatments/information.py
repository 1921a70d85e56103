"""The decomposition for any treatments: lines from each stratum's information matrix X'PX.

The matrices have a row for each treatment df and are built from counts, so the cost is linear in
the units and cubic in the df.
"""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Codes, Floats, Matrix, dense, indicator, sparse
from errorstrata.strata.lattice import Effects
from errorstrata.strata.partition import Partition
from errorstrata.strata.strata import Strata
from errorstrata.treatments.algebra import Stage, in_sequence, inverse_root, null_space
from errorstrata.treatments.coding import Coding
from errorstrata.treatments.lines import Line

_CHUNK_VALUES = 1_000_000


class _Piece(NamedTuple):
    """The span of the orthonormal columns P X basis' in a stratum, or its residual if `basis` is None."""

    stratum: int
    basis: Floats | None


class Information:
    """`matrices` holds each stratum's X'PX, and `bases` the combinations of X that are orthonormal there."""

    def __init__(self, strata: Strata, coding: Coding, ss_type: int | None) -> None:
        self.strata, self.coding = strata, coding
        lattice = strata.lattice
        grams = [coding.reduce_twice(coding.gram(lattice.partition(m))) for m in range(len(lattice.masks))]
        self.total = grams[-1] - grams[0]
        # Coarse to fine, each partition's matrix becomes its atom's.
        for member in range(1, len(grams)):
            for coarser in np.flatnonzero(lattice.nests[:member, member]):
                grams[member] -= grams[coarser]
        self.matrices = grams[1:]
        self.stages = [in_sequence(matrix, coding.blocks) for matrix in self.matrices]
        self.bases = [_stacked(stages, coding.width) for stages in self.stages]
        self._overall = in_sequence(self.total, coding.blocks)
        self._pieces: list[_Piece] = []
        self.lines: list[Line] = []
        in_order = ss_type in (None, 1)
        whole = self._overall if in_order else [self._last(self.total, j, ss_type)[0] for j in self._terms]
        self.lost_df = [df - len(stage.basis) for df, stage in zip(coding.df, whole, strict=True)]
        for stratum in range(len(strata)):
            self._add_lines(stratum, ss_type, whole)

    @property
    def _terms(self) -> range:
        return range(len(self.coding.blocks))

    def _last(self, matrix: Floats, term: int, ss_type: int | None) -> list[Stage]:
        """The term's stage after its companions, and the stage of the terms that are left."""
        before = self.coding.companions(term, ss_type)
        after = [other for other in self._terms if other != term and other not in before]
        return in_sequence(matrix, [self.coding.columns(terms) for terms in (before, [term], after)])[1:]

    def _add_lines(self, stratum: int, ss_type: int | None, whole: list[Stage]) -> None:
        matrix, stages = self.matrices[stratum], self.stages[stratum]

        def piece(basis: Floats | None) -> int:
            self._pieces.append(_Piece(stratum, basis))
            return len(self._pieces) - 1

        if ss_type in (None, 1):
            of_terms = [piece(stage.basis) for stage in stages]
        for term in self._terms:
            if ss_type in (None, 1):
                stage, place, rest = stages[term], of_terms[term], of_terms[term + 1 :] if ss_type == 1 else []
            else:
                stage, left = self._last(matrix, term, ss_type)
                place, rest = piece(stage.basis), [piece(left.basis)] if len(left.basis) else []
            if len(stage.basis):
                efficiency = _efficiency(stage, whole[term], matrix, self.coding.blocks[term])
                self.lines.append(Line(stratum, term, len(stage.basis), efficiency, (place,), tuple(rest)))
        df = self.strata.df[stratum] - len(self.bases[stratum])
        self.lines.append(Line(stratum, None, df, np.nan, (piece(None),) if df else ()))

    def effects(self, values: Floats) -> list[Effects]:
        shares = [self.strata.project(stratum, values) for stratum in range(len(self.strata))]
        totals = [self.coding.totals(share) for share in shares]
        effects = []
        for stratum, basis in self._pieces:
            if basis is None:
                fitted = self._spread(stratum, self.bases[stratum], self.bases[stratum] @ totals[stratum])
                effects.append(Effects(shares[stratum] - fitted))
            else:
                effects.append(Effects(basis @ totals[stratum]))
        return effects

    def _spread(self, stratum: int, basis: Floats, coordinates: Floats) -> Floats:
        return self.strata.project(stratum, self.coding.expand(basis.T @ coordinates))

    def spread(self, pieces: Sequence[int], effects: list[Effects], units: Codes | None = None) -> Floats:
        total = np.zeros((self.coding.layout.units, effects[0].values.shape[1]))
        for piece in pieces:
            (stratum, basis), values = self._pieces[piece], effects[piece].values
            total += values if basis is None else self._spread(stratum, basis, values)
        return total if units is None else total[units]

    def cross(self, stratum: int, columns: Matrix) -> Floats:
        """X'P times sparse columns, for the stratum's projector P."""
        total = np.zeros((self.coding.classes.shape[1], columns.shape[1]))
        for member, multiple in self.strata.expansion(stratum).items():
            classes = self.strata.lattice.partition(member)
            averages = self.coding.by_class(indicator(classes.codes, classes.size, 1 / classes.counts[classes.codes]))
            total += multiple * dense(averages @ (classes.indicator().T @ columns))
        return self.coding.reduce(total)

    def cross_units(self, stratum: int, units: Codes) -> Floats:
        return self.cross(stratum, sparse(1.0, units, np.arange(len(units)), (self.coding.layout.units, len(units))))

    def among(self, pieces: Sequence[int], units: Codes) -> Floats:
        block = np.zeros((len(units), len(units)))
        for stratum, basis in (self._pieces[piece] for piece in pieces):
            rows = (self.bases[stratum] if basis is None else basis) @ self.cross_units(stratum, units)
            block += self.strata.lattice.among([stratum + 1], units) - rows.T @ rows if basis is None else rows.T @ rows
        return block

    def diagonal(self, pieces: Sequence[int], units: Codes) -> Floats:
        total, step = np.zeros(len(units)), max(1, _CHUNK_VALUES // self.coding.layout.units)
        for stratum, basis in (self._pieces[piece] for piece in pieces):
            rows, held = self.bases[stratum] if basis is None else basis, np.zeros(len(units))
            for start in range(0, len(rows), step):
                columns = self.strata.project(stratum, self.coding.expand(rows[start : start + step].T))
                held += (columns[units] ** 2).sum(axis=1)
            total += self.strata.lattice.diagonal([stratum + 1], units) - held if basis is None else held
        return total

    def trace(self, pieces: Sequence[int], classes: Partition) -> float:
        total = 0.0
        for stratum, basis in (self._pieces[piece] for piece in pieces):
            rows = (self.bases[stratum] if basis is None else basis) @ self.cross(stratum, classes.indicator())
            held = float((rows**2).sum())
            total += self.strata.lattice.trace([stratum + 1], classes) - held if basis is None else held
        return total

    def order_matters(self) -> bool:
        if len(self._terms) < 2:
            return False
        basis = _stacked(self._overall, self.coding.width)
        owner = np.repeat(self._terms, [len(stage.basis) for stage in self._overall])
        apart = owner[:, None] != owner
        overlaps = (np.abs((basis @ matrix @ basis.T)[apart]).max(initial=0) for matrix in self.matrices)
        return any(self.lost_df) or any(overlap > tolerances.OVERLAP for overlap in overlaps)

    def overlapping(self, stratum: int, term: int) -> list[int]:
        """The later terms whose effects show in a term's sequential line."""
        overlaps = np.abs(self.stages[stratum][term].basis @ self.matrices[stratum]).max(axis=0, initial=0)
        later = self._terms[term + 1 :]
        return [other for other in later if (overlaps[self.coding.blocks[other]] > tolerances.OVERLAP).any()]

    def ignored(self, stratum: int, term: int) -> list[int]:
        """Those, but for the ones that hold it."""
        return [other for other in self.overlapping(stratum, term) if not self.coding.effects.holds(other, term)]

    @cached_property
    def estimator(self) -> tuple[list[Floats], Floats]:
        """Gains A, one a stratum, and the directions that no stratum holds.

        The coefficients are estimated as the sum of A @ basis @ X'Py. Each direction comes from the
        lowest stratum that holds it, with what lower strata have estimated taken as known.
        """
        lowest = self.strata.lowest
        gains = {lowest: self.bases[lowest].T}
        unknown = null_space(self.matrices[lowest], self.stages[lowest])
        for stratum in reversed(range(lowest)):
            basis, matrix = self.bases[stratum], self.matrices[stratum]
            left, sizes, right = np.linalg.svd(basis @ (matrix @ unknown))
            rank = np.count_nonzero(sizes > tolerances.COARSE)
            gain = unknown @ (right[:rank].T / sizes[:rank]) @ left[:, :rank].T
            if rank:
                gains = {s: lower - gain @ (basis @ matrix @ lower) for s, lower in gains.items()}
            gains[stratum], unknown = gain, unknown @ right[rank:].T
        return [gains[stratum] for stratum in range(lowest + 1)], unknown


def _stacked(stages: Sequence[Stage], width: int) -> Floats:
    return stages[0].basis if len(stages) == 1 else np.vstack([np.empty((0, width)), *(s.basis for s in stages)])


def _efficiency(here: Stage, whole: Stage, matrix: Floats, columns: Codes) -> float:
    """The harmonic mean of the shares of information that a stratum has on the contrasts that it holds."""
    if len(here.basis) == len(whole.basis):
        basis = here.basis if len(columns) == len(matrix) else here.basis[:, columns]
        inverse_sum = np.vdot(basis @ whole.remainder, basis)
    else:
        cosines = (here.basis @ matrix) @ whole.basis.T
        inverse_sum = (inverse_root(cosines @ cosines.T)[1] ** 2).sum()
    return float(min(1.0, round(len(here.basis) / inverse_sum, 12))) if inverse_sum else 0.0
