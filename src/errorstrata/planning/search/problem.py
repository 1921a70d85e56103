"""One allocation: the factors that are applied to one size of unit, and the criteria that judge their places."""

from dataclasses import dataclass
from functools import cached_property
from itertools import combinations

import numpy as np

from errorstrata.arrays import Codes, Floats
from errorstrata.planning.nesting import combined, members_of
from errorstrata.planning.search.blocking import Blocking, require_searchable
from errorstrata.planning.search.bounds import is_orthogonal
from errorstrata.planning.search.criteria import OptimalityCriterion, View
from errorstrata.planning.search.eliminators import WithinClasses
from errorstrata.planning.search.exact import orthonormal

# One factor must keep every contrast. A factorial may give up an interaction, so there a lost contrast costs less.
_RIDGE, _FACTORIAL_RIDGE = 2.0**-10, 2.0**-6
# A term's root weight by its order. These only steer the search: plans are compared one order at a time.
_ROOT_WEIGHTS = np.array([1, 2.0**-3, 2.0**-6, 2.0**-8, 2.0**-9])


@dataclass(frozen=True, eq=False)
class Problem:
    """`cells` has a row for each combination of levels, and `start` gives each unit one of those rows.

    The first `settled` columns are factors that larger units already have. `places` are the units' coordinates.
    """

    cells: Codes
    settled: int
    start: Codes
    blocking: Blocking
    places: list[Codes]

    @property
    def units(self) -> int:
        return len(self.start)

    @property
    def is_factorial(self) -> bool:
        return bool(self.cells.shape[1] > 1)

    @property
    def ridge(self) -> float:
        return _FACTORIAL_RIDGE if self.is_factorial else _RIDGE

    @cached_property
    def given(self) -> Codes:
        """Each unit's combination of the settled factors. Only units that agree in it can be interchanged."""
        return combined(list(self.cells[self.start, : self.settled].T), self.units)

    def is_orthogonal(self, blocking: Blocking, plan: Codes) -> bool:
        """Whether every block has its exact share of each treatment. Counts show that, with no matrix."""
        allocated = combined(list(self.cells[:, self.settled :].T), len(self.cells))[plan]
        return is_orthogonal([combined([codes, self.given], self.units) for codes in blocking.finest], allocated)

    def turns(self, blocking: Blocking) -> bool:
        """Whether to work with contrasts among blocks, because they are fewer than those among treatments."""
        return not self.is_factorial and blocking.classes < len(self.cells)

    def width(self, blocking: Blocking) -> int:
        """The order of the matrices, which is refused here if it is too large."""
        width = blocking.classes if self.turns(blocking) else len(self.cells)
        require_searchable(width, self.units)
        return width

    def view(self, blocking: Blocking, plan: Codes) -> View:
        if self.turns(blocking):
            optimality = OptimalityCriterion(np.zeros(blocking.df, np.intp), np.ones(blocking.df), self.ridge)
            return View(blocking.contrasts, WithinClasses(plan), optimality, True)
        contrasts, optimality = self._contrasts
        return View(contrasts[plan], blocking.eliminator, optimality, False)

    @cached_property
    def _contrasts(self) -> tuple[Floats, OptimalityCriterion]:
        """A row for each cell: the contrasts of every term that has a factor to allocate, low orders first."""
        levels = self.cells[self.start]
        count = levels.shape[1]
        terms = [term for order in range(count) for term in combinations(range(count), order + 1)]
        groupings = []
        for term in terms:
            # Combinations with a first level add nothing to the lower terms, and are left out.
            part = levels[:, term]
            inside = part.all(axis=1)
            codes = np.full(self.units, -1)
            if inside.any():
                codes[inside] = combined(list(part[inside].T), int(inside.sum()))
            groupings.append(codes)
        contrasts, sources = orthonormal(groupings)
        wanted = np.array([terms[source][-1] >= self.settled for source in sources])
        ranks = np.array([len(terms[source]) - 1 for source in sources])[wanted]
        optimality = OptimalityCriterion(ranks, _ROOT_WEIGHTS[np.minimum(ranks, len(_ROOT_WEIGHTS) - 1)], self.ridge)
        return contrasts[members_of(self.start)][:, wanted], optimality
