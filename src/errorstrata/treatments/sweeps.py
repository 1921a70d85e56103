"""The decomposition of orthogonal designs: each line is a sum of atoms, in time linear in the units."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from errorstrata.arrays import Codes, Floats
from errorstrata.strata.lattice import Effects, Lattice
from errorstrata.strata.partition import Partition
from errorstrata.strata.strata import Strata
from errorstrata.treatments.lines import Line


class Sweeps:
    """Raises `NotOrthogonal` unless all block and treatment partitions are mutually orthogonal."""

    def __init__(self, strata: Strata, terms: Sequence[int], ss_type: int | None) -> None:
        self.lattice = lattice = Lattice(strata.lattice.layout, [*strata.masks, *terms])
        places = lattice.members(terms)
        in_term = lattice.nests[:, places]
        marginal = in_term[places]
        # An atom lies in the coarsest stratum that holds it, and goes to the first term that does.
        stratum_of = lattice.nests[:, lattice.members(strata.masks)].argmax(axis=1).tolist()
        term_of = np.column_stack([in_term, np.ones(len(in_term), bool)]).argmax(axis=1)
        df = np.array([0, *lattice.df[1:]])
        earlier = np.triu(marginal & ~marginal.T)
        beyond_marginal = in_term & (in_term.astype(np.float32) @ earlier.astype(np.float32) == 0)
        self.lost_df: list[int] = (df @ (beyond_marginal & (term_of[:, None] != np.arange(len(terms))))).tolist()

        atoms: list[defaultdict[int, list[int]]] = [defaultdict(list) for _ in strata.masks]
        for atom in np.flatnonzero(df).tolist():
            atoms[stratum_of[atom]][int(term_of[atom])].append(atom)
        self.lines: list[Line] = []
        for stratum, by_term in enumerate(atoms):
            residual = tuple(by_term.pop(len(terms), ()))
            for term, pieces in sorted(by_term.items()):
                later = [other for other in by_term if other > term] if ss_type in (1, 2) else []
                rest = [a for other in later if ss_type == 1 or marginal[term, other] for a in by_term[other]]
                self.lines.append(Line(stratum, term, self._df(pieces), 1.0, tuple(pieces), tuple(rest)))
            self.lines.append(Line(stratum, None, self._df(residual), np.nan, residual))

    def _df(self, pieces: Sequence[int]) -> int:
        return sum(self.lattice.df[atom] for atom in pieces)

    def effects(self, values: Floats) -> list[Effects]:
        return self.lattice.sweep(values)

    def spread(self, pieces: Sequence[int], effects: list[Effects], units: Codes | None = None) -> Floats:
        shape = effects[-1].values.shape
        # Built with a row for each column, because the effects are stored so and are gathered faster that way.
        total = np.zeros((shape[1], shape[0] if units is None else len(units)))
        for atom in pieces:
            rows = units
            if atom < len(effects) - 1:
                rows = self.lattice.partition(atom).at(slice(None) if units is None else units)
            values = effects[atom].values
            if rows is None:
                total += values.T
            else:
                total += values.T.take(rows, axis=1) if values.flags.f_contiguous else values[rows].T
        return total.T

    def among(self, pieces: Sequence[int], units: Codes) -> Floats:
        return self.lattice.among(pieces, units)

    def diagonal(self, pieces: Sequence[int], units: Codes) -> Floats:
        return self.lattice.diagonal(pieces, units)

    def trace(self, pieces: Sequence[int], classes: Partition) -> float:
        return self.lattice.trace(pieces, classes)

    def order_matters(self) -> bool:
        return any(self.lost_df)
