"""The factors that share a size of unit, and whether they fit it."""

from dataclasses import dataclass
from functools import cached_property
from math import prod

import numpy as np

from errorstrata.arrays import Codes
from errorstrata.errors import DesignError, listing
from errorstrata.formula.terms import term_name
from errorstrata.planning.request import PlanRequest, Treatment
from errorstrata.planning.search.blocking import Blocking
from errorstrata.strata.lattice import close
from errorstrata.strata.layout import UNITS
from errorstrata.strata.partition import Partition


@dataclass(frozen=True, eq=False)
class Tier:
    """The `factors` that are applied to the classes of `mask`, and the `settled` ones that larger units have."""

    request: PlanRequest
    mask: int
    factors: list[Treatment]
    settled: list[Treatment]

    @property
    def classes(self) -> Partition:
        return self.request.layout.partition(self.mask)

    @property
    def unit_name(self) -> str:
        return "plots" if self.mask == UNITS else f"units of {term_name(self.factors[0].applied_to)}"

    @cached_property
    def blocking(self) -> Blocking:
        """The groupings that hold these units: the block terms, and what crossed terms have in common."""
        layout, classes = self.request.layout, self.classes
        masks = close(layout, map(layout.mask, self.request.blocks), must_commute=False)
        above = [mask for mask in masks if 1 < layout.size(mask) < classes.size and layout.nests(mask, self.mask)]
        return Blocking([layout.partition(mask).codes[classes.members] for mask in above], classes.size)

    def replication(self, factor: Treatment) -> Codes:
        """The number of units for each level."""
        units, size = self.classes.size, len(factor.levels)
        asked, others = sum(factor.replicates.values()), size - len(factor.replicates)
        if asked + others > units or (not others and asked < units):
            rest = f", and one for each other level makes {asked + others:,}" if others else ""
            raise DesignError(
                f"replicates gives {asked:,} {self.unit_name} to levels of {factor.name}{rest}. There are {units:,}. "
                f"Give {asked + others:,} {self.unit_name}, or make replicates add up to "
                + (f"{units - others:,} or less." if others else f"{units:,}.")
            )
        counts = np.zeros(size, np.intp)
        counts[list(factor.replicates)] = list(factor.replicates.values())
        if others:
            share, extra = divmod(units - asked, others)
            counts[counts == 0] = share + (np.arange(others) < extra)
        return counts

    def require_room(self) -> None:
        """Refuse too few units, or blocks that leave too few df to compare the levels."""
        factors, units = self.settled + self.factors, self.classes.size
        cells = prod(len(factor.levels) for factor in factors)
        if cells > units:
            what = "levels of" if len(factors) == 1 else "combinations of"
            raise DesignError(
                f"There are {cells:,} {what} {listing(factor.name for factor in factors)}, but only {units:,} "
                f"{self.unit_name}. One replicate needs {cells:,} {self.unit_name}, and two need {2 * cells:,}. "
                f"Give more, or no more than {units:,} treatments."
            )
        needed, df = sum(len(factor.levels) - 1 for factor in self.factors), units - 1 - self.blocking.df
        if needed > df:
            names = listing(factor.name for factor in self.factors)
            fewer = f"at most {df + 1:,} levels, " if len(self.factors) == 1 and df else ""
            raise DesignError(
                f"The plan would be disconnected: to compare {names} takes {needed:,} df, and the blocks leave {df:,} "
                f"among the {units:,} {self.unit_name}. Give {fewer}{needed + 1 + self.blocking.df:,} or more "
                f"{self.unit_name} in the same blocks, or fewer and larger blocks."
            )


def tiers_of(request: PlanRequest) -> list[Tier]:
    """Coarse to fine."""
    layout = request.layout
    by_units: dict[int, list[Treatment]] = {}
    for factor in request.treatments:
        mask = request.mask_of(factor)
        same = (known for known in by_units if layout.nests(known, mask) and layout.nests(mask, known))
        by_units.setdefault(next(same, mask), []).append(factor)
    tiers: list[Tier] = []
    for mask in sorted(by_units, key=layout.size):
        settled = [factor for tier in tiers if layout.nests(tier.mask, mask) for factor in tier.factors]
        tiers.append(Tier(request, mask, by_units[mask], settled))
    return tiers
