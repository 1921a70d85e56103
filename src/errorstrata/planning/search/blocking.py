"""The groupings above one size of unit, which is all that the search knows of the block structure."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from errorstrata import limits
from errorstrata.arrays import Codes, Floats, components
from errorstrata.errors import DesignError
from errorstrata.planning.nesting import combined, members_of
from errorstrata.planning.search.bounds import efficiency_bound, is_orthogonal, least_loss, loss_of
from errorstrata.planning.search.eliminators import Eliminator, WithinClasses, WithinSpan
from errorstrata.planning.search.exact import orthonormal


def holds(coarse: Codes, fine: Codes) -> bool:
    """Whether each class of `fine` lies within one class of `coarse`."""
    return bool((coarse[members_of(fine)][fine] == coarse).all())


def require_searchable(contrasts: int, units: int) -> None:
    if contrasts > limits.SEARCHED_CONTRASTS or contrasts * units > limits.SEARCHED_VALUES:
        raise DesignError(
            f"The plan is too large to search. It takes {contrasts:,} contrasts among the blocks or the treatments, on "
            f"{units:,} units; the limits are {limits.SEARCHED_CONTRASTS:,} contrasts, and {limits.SEARCHED_VALUES:,} "
            "for contrasts times units. Use fewer and larger blocks, or plan each site by itself."
        )


class Blocking:
    """Distinct groupings of the units. `finest` are those that hold no other."""

    def __init__(self, groupings: Sequence[Codes], units: int) -> None:
        self.units = units
        self.groupings = sorted(groupings, key=np.max)
        self._holds = np.array([[holds(a, b) for b in self.groupings] for a in self.groupings], bool)
        self.finest = [codes for codes, row in zip(self.groupings, self._holds, strict=True) if row.sum() == 1]

    def stages(self) -> list["Blocking"]:
        """The coarsest groupings; then those with the next that they hold; and so on, up to all of them."""
        depths = np.zeros(len(self.groupings), np.intp)
        for at in range(len(depths)):
            depths[at] = depths[self._holds[:, at]].max() + 1
        return [
            Blocking([self.groupings[at] for at in np.flatnonzero(depths <= depth)], self.units)
            for depth in range(1, depths.max(initial=0) + 1)
        ]

    @property
    def classes(self) -> int:
        return sum(int(codes.max()) + 1 for codes in self.finest)

    @cached_property
    def cells(self) -> Codes:
        """Units in the same cell are in the same class of every grouping."""
        return combined(self.finest, self.units)

    @cached_property
    def contrasts(self) -> Floats:
        require_searchable(self.classes, self.units)
        return orthonormal(self.finest)[0]

    @cached_property
    def df(self) -> int:
        if len(self.finest) == 2:
            first, second = self.finest
            linked = components(first, second, (first.max() + 1, second.max() + 1))[0]
            return self.classes - int(linked.max()) - 2
        return self.contrasts.shape[1] if len(self.finest) > 2 else max(self.classes - 1, 0)

    @cached_property
    def eliminator(self) -> Eliminator:
        return WithinClasses(self.finest[0]) if len(self.finest) == 1 else WithinSpan(self.contrasts)

    def bound(self, treatments: Codes, ridge: float = 0.0) -> float:
        """No plan is more efficient that has this replication, and the same allocation to the coarser groupings."""
        if not self.groupings:
            return 1.0 + ridge
        coarser = [codes for codes, row in zip(self.groupings, self._holds, strict=True) if row.sum() > 1]
        complete = Blocking([codes for codes in coarser if is_orthogonal([codes], treatments)], self.units)
        losses = [least_loss(codes, treatments) for codes in self.finest]
        loss = max(losses)
        for shared in [np.zeros(self.units, np.intp), *coarser]:
            if len(self.finest) > 1 and self._cross_evenly_within(shared):
                loss = max(loss, sum(losses) - (len(losses) - 1) * loss_of(shared, treatments))
        return efficiency_bound(len(np.unique(treatments)) - 1, loss, self.df - complete.df, ridge)

    def _cross_evenly_within(self, shared: Codes) -> bool:
        """If so, the finest groupings take separate parts of the information, but for what `shared` takes."""

        def sizes(codes: Codes) -> Codes:
            return np.bincount(codes)[codes]

        return all(holds(shared, codes) for codes in self.finest) and all(
            (sizes(combined([one, other], self.units)) * sizes(shared) == sizes(one) * sizes(other)).all()
            for at, one in enumerate(self.finest)
            for other in self.finest[:at]
        )
