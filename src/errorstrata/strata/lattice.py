"""A set of mutually orthogonal partitions, and the sweeps that split data among them.

Once the set holds the supremum (the finest common coarsening) of every pair, each partition owns
an *atom*: the contrasts between its classes that no coarser member explains (Tjur 1984; Bailey
2008). Atoms are orthogonal and add up to the whole space. Every stratum is an atom of the block
partitions, and every line of an orthogonal design is a sum of atoms of blocks and treatments.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from functools import cached_property, reduce
from operator import or_
from typing import NamedTuple

import numpy as np
import pandas as pd

from errorstrata import limits
from errorstrata.arrays import Codes, Floats, components
from errorstrata.errors import DesignError
from errorstrata.strata.layout import MEAN, UNITS, Layout
from errorstrata.strata.partition import Partition, cross


class NotOrthogonal(Exception):
    """The projectors of two partitions do not commute."""

    def __init__(self, first: int, second: int) -> None:
        super().__init__(first, second)
        self.masks = first, second


class Effects(NamedTuple):
    """A projection of the data: its distinct rows, and how many units share each (None for one)."""

    values: Floats
    weights: Floats | None = None


@dataclass(frozen=True)
class _Sweep:
    """How to take one member's means out of a finer member's."""

    member: int
    classes: Partition
    weights: Floats
    coarser: list["_Sweep"]


def _run(sweeps: list[_Sweep], table: Floats, weights: Floats | None, effects: list[Effects]) -> None:
    """Takes each member's means out of the table, and enters what is left of them in `effects`."""
    for sweep in sweeps:
        means = sweep.classes.totals(table if weights is None else table * weights[:, None])
        means /= sweep.weights[:, None]
        sweep.classes.subtract(table, means)
        _run(sweep.coarser, means, sweep.weights, effects)
        effects[sweep.member] = Effects(means, sweep.weights)


def supremum(layout: Layout, first: int, second: int) -> int:
    """The mask of the finest partition that is coarser than both."""
    if layout.nests(first, second):
        return first
    if layout.nests(second, first):
        return second
    if layout.in_grid(first | second):
        return first & second
    common = layout.closure(first) & layout.closure(second)
    one, other, shared = (layout.partition(mask) for mask in (first, second, common))
    both = cross([one, other], layout.units)
    if _proportional(one, other, both, shared):
        return common
    labels = components(one.codes[both.members], other.codes[both.members], (one.size, other.size))[0]
    linked = Partition(labels[one.codes], int(labels.max()) + 1)
    if not _proportional(one, other, both, linked):
        raise NotOrthogonal(first, second)
    return common if linked.size == shared.size else layout.add_pseudo_factor(linked)


def _proportional(one: Partition, other: Partition, both: Partition, within: Partition) -> bool:
    """Whether, within each class of `within`, the two partitions' counts are proportional."""
    first, second, whole = (part.counts[part.codes[both.members]] for part in (one, other, within))
    return bool((both.counts * whole == first * second).all())


def close(layout: Layout, masks: Iterable[int], must_commute: bool = True) -> list[int]:
    """The mean, the distinct partitions among `masks`, the units and all their suprema, in that order.

    Unless they `must_commute`, a supremum is the factors that two terms both name, whatever the data show.
    """
    found = _distinct(layout, [MEAN, *masks, UNITS])
    inner = [mask for mask in found if not mask & UNITS]
    union = reduce(or_, inner, MEAN)
    if layout.in_grid(union) and union < 2**63:
        # Within a grid, a supremum is the factors that two sets share.
        members = np.array(inner, dtype=np.int64)
        while len(shared := pd.unique((members[:, None] & members).ravel())) > len(members):
            members = _within_limit(shared)
        return _distinct(layout, [*found, *sorted(members.tolist())])
    for place, mask in enumerate(found):
        for other in found[1:place]:
            if (mask | other) & UNITS:
                continue
            joined = supremum(layout, other, mask) if must_commute else other & mask
            if joined not in found and layout.closure(joined) not in map(layout.closure, found):
                found.append(joined)
                _within_limit(np.empty(len(found), np.int64))
    return found


def _within_limit(members: Codes) -> Codes:
    if len(members) > 2 * limits.TERMS:
        raise DesignError(
            f"The terms and the groupings that they share pass the limit of {2 * limits.TERMS:,}. "
            "Leave out high-order interactions."
        )
    return members


def _distinct(layout: Layout, masks: list[int]) -> list[int]:
    first: dict[int, int] = {}
    for mask in masks:
        first.setdefault(layout.closure(mask), mask)
    return list(first.values())


class Lattice:
    """`masks` run coarse to fine, from the mean to the units; `nests[i, j]` if i is j or coarser."""

    def __init__(self, layout: Layout, masks: Iterable[int], must_commute: bool = True) -> None:
        found = close(layout, masks, must_commute)
        closures = [layout.closure(mask) for mask in found]
        bits = np.array(closures, dtype=np.int64 if max(closures) < 2**63 else object)
        nests = (bits[:, None] & bits) == bits[:, None]
        sizes = [layout.size(mask) for mask in found]
        coarser: list[list[int]] = [[] for _ in found]
        for above, member in zip(*(places.tolist() for places in nests.nonzero()), strict=True):
            coarser[member].append(above)
        depth, df = [0] * len(found), [0] * len(found)
        for member in sorted(range(len(found)), key=sizes.__getitem__):
            depth[member] = 1 + max(map(depth.__getitem__, coarser[member]))
            df[member] = sizes[member] - sum(map(df.__getitem__, coarser[member]))
        order = sorted(range(len(found)), key=depth.__getitem__)
        self.layout = layout
        self.masks = [found[member] for member in order]
        self.nests = nests.take(order, axis=0).take(order, axis=1)
        self.df = [df[member] for member in order]

    def members(self, masks: Iterable[int]) -> list[int]:
        """The place of each partition in the lattice."""
        places = {self.layout.closure(mask): place for place, mask in enumerate(self.masks)}
        return [places[self.layout.closure(mask)] for mask in masks]

    def partition(self, member: int) -> Partition:
        return self.layout.partition(self.masks[member])

    @cached_property
    def moebius(self) -> Floats:
        """Row i expands the projector of atom i in the projectors of the members."""
        return np.rint(np.linalg.inv(self.nests.T.astype(float)))

    def expansion(self, atoms: Iterable[int]) -> dict[int, float]:
        """The projector on some atoms, as multiples of members' own projectors."""
        row = self.moebius[list(atoms)].sum(axis=0)
        return {int(member): float(row[member]) for member in np.flatnonzero(row)}

    def project(self, atom: int, values: Floats) -> Floats:
        """The projection of each column on one atom."""
        classes = self.partition(atom)
        result = values.astype(float) if classes.size == len(values) else classes.means(values)[classes.codes]
        above = np.flatnonzero(self.nests[:atom, atom])
        for member in above[self.nests[above][:, above].sum(axis=1) == 1]:
            coarser = self.partition(member)
            coarser.subtract(result, coarser.means(result))
        return result

    def among(self, atoms: Iterable[int], units: Codes) -> Floats:
        """The rows and columns of the atoms' projector that belong to a few units."""
        block = np.zeros((len(units), len(units)))
        for member, multiple in self.expansion(atoms).items():
            if member == len(self.masks) - 1:
                block[np.diag_indices(len(units))] += multiple
                continue
            classes = self.partition(member)
            codes = classes.at(units)
            block += (codes[:, None] == codes) * (multiple / classes.counts[codes])
        return block

    def diagonal(self, atoms: Iterable[int], units: Codes) -> Floats:
        """The diagonal of the atoms' projector, at some units."""
        total = np.zeros(len(units))
        for member, multiple in self.expansion(atoms).items():
            classes = self.partition(member)
            total += multiple / classes.counts[classes.at(units)]
        return total

    def trace(self, atoms: Iterable[int], classes: Partition) -> float:
        """tr(P ZZ'), for the atoms' projector P and the indicators Z of `classes`."""
        total = 0.0
        for member, multiple in self.expansion(atoms).items():
            of_member = self.partition(member)
            total += multiple * float((of_member.incidence(classes).power(2).sum(axis=1) / of_member.counts).sum())
        return total

    def sweep(self, values: Floats) -> list[Effects]:
        """Every atom's effects.

        Only the finest members pass over the units. Their means, weighted, are then the data from
        which coarser members are swept, and so on up; this is exact because all projectors commute.
        """
        left = values.copy("K")  # What no member takes is the effects of the units' atom.
        effects = [Effects(left)] * len(self.masks)
        _run(self._sweeps, left, None, effects)
        return effects

    @cached_property
    def _sweeps(self) -> list[_Sweep]:
        layout, last = self.layout, len(self.masks) - 1
        # Sets of members are the bits of an integer, which is far quicker than many small arrays.
        packed = np.packbits(self.nests.T, axis=1, bitorder="little")
        coarser_than = [int.from_bytes(row.tobytes(), "little") for row in packed]
        waiting = (1 << last) - 1

        def below(host: int, members: Codes | None, weights: Floats | None) -> list[_Sweep]:
            nonlocal waiting
            sweeps = []
            while candidates := waiting & coarser_than[host]:
                member = candidates.bit_length() - 1
                waiting ^= 1 << member
                mask = self.masks[member]
                if members is None:
                    classes = layout.partition(mask)
                else:
                    classes = layout.margin_of(mask, self.masks[host], members)
                if layout.in_grid(mask):
                    counts = np.full(classes.size, layout.units / classes.size)
                else:
                    counts = classes.counts.astype(float) if weights is None else classes.totals(weights[:, None])[:, 0]
                coarser = []
                if waiting & coarser_than[member]:
                    chosen = classes.members if members is None else members[classes.members]
                    coarser = below(member, chosen, counts)
                sweeps.append(_Sweep(member, classes, counts, coarser))
            return sweeps

        return below(last, None, None)
