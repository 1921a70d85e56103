"""Expected mean squares, and which error lines estimate which variance.

Each block term has a variance component (the unrestricted mixed model). A grouping that was added
because two terms share it has one only if it has a residual from which to estimate it.
"""

from functools import cached_property

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Floats
from errorstrata.treatments.lines import Line
from errorstrata.treatments.plan import Plan


class Expectations:
    """A variance is a row of multiples of the components, with a column for each stratum.

    `lowest_exhausted` says that missing plots have used up the lowest stratum's residual.
    """

    def __init__(self, plan: Plan, lowest_exhausted: bool = False) -> None:
        self.plan = plan
        strata, layout = plan.strata, plan.layout
        self.has_residual = np.array([line.df > 0 for line in plan.errors])
        self.has_residual[-1] &= not lowest_exhausted
        self.has_component = self.has_residual | strata.declared
        sizes = np.array([layout.units / layout.size(mask) for mask in strata.masks])
        self._if_uniform = strata.nests * sizes * self.has_component
        self._uneven = [s for s, mask in enumerate(strata.masks) if not layout.is_uniform(mask)]

    def of_line(self, line: Line) -> Floats:
        """What the line's mean square estimates, less fixed effects. A line of 0 df speaks for its stratum."""
        strata = self.plan.strata
        row = self._if_uniform[line.stratum].copy()
        for stratum in (s for s in self._uneven if row[s]):
            classes = self.plan.layout.partition(strata.masks[stratum])
            if line.df:
                row[stratum] = self.plan.decomposition.trace(line.pieces, classes) / line.df
            elif strata.df[line.stratum]:
                row[stratum] = strata.lattice.trace([line.stratum + 1], classes) / strata.df[line.stratum]
        return np.asarray(row)

    @cached_property
    def of_strata(self) -> Floats:
        return np.array([self.of_line(line) for line in self.plan.errors])

    @cached_property
    def of_grand_mean(self) -> Floats:
        """n times the variance of the grand mean. Block terms that the treatments span count as fixed."""
        layout = self.plan.layout
        row = np.array([layout.units / layout.size(mask) for mask in self.plan.strata.masks])
        for stratum in self._uneven:
            row[stratum] = (layout.partition(self.plan.strata.masks[stratum]).counts ** 2).sum() / layout.units
        row[self.fixed] = 0
        return np.asarray(row * self.has_component)

    @cached_property
    def fixed(self) -> list[int]:
        """The declared strata whose every contrast, and every coarser one, is a treatment contrast."""
        spanned = ~self.has_residual
        for line in self.plan.lines:
            spanned[line.stratum] &= line.term is None or line.efficiency > tolerances.FULL_EFFICIENCY
        strata = self.plan.strata
        return [s for s in range(strata.lowest) if strata.declared[s] and spanned[strata.nests[:, s]].all()]

    def combinations(self, variances: Floats) -> Floats:
        """The multiples of the error mean squares that estimate each variance; a row of NaN if none do."""
        known = self.has_residual
        multiples = np.zeros_like(variances)
        multiples[:, known] = np.linalg.solve(self.of_strata[known][:, known].T, variances[:, known].T).T
        multiples[np.abs(multiples) < tolerances.ACCUMULATED * np.abs(multiples).max(axis=1, keepdims=True)] = 0
        left = np.abs(multiples @ self.of_strata - variances).max(axis=1)
        multiples[left > tolerances.OVERLAP * np.abs(variances).max(axis=1)] = np.nan
        return multiples

    @cached_property
    def denominators(self) -> Floats:
        """For each stratum, the combination of error mean squares that estimates its variance."""
        multiples = np.eye(len(self.has_residual))
        if not self.has_residual.all():
            multiples[~self.has_residual] = self.combinations(self.of_strata[~self.has_residual])
        return multiples
