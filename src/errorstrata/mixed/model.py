"""Sets up a mixed model on the observed rows, and fits it."""

from collections.abc import Iterator

import numpy as np

from errorstrata.arrays import Floats
from errorstrata.diagnostics.plan_notes import term_notes
from errorstrata.errors import ConvergenceError, DesignError, WarningNote, listing
from errorstrata.formula.model import Structure
from errorstrata.inference.covariates import covariate_notes, rounding_noise
from errorstrata.mixed.fixed import Fixed, Treatments
from errorstrata.mixed.likelihood import Equations
from errorstrata.mixed.search import maximize, starting_ratios
from errorstrata.mixed.serial import Series
from errorstrata.mixed.slopes import choose_slopes
from errorstrata.mixed.small_sample import SmallSample
from errorstrata.strata.layout import Layout
from errorstrata.strata.strata import Strata
from errorstrata.treatments.coding import Coding


class MixedModel:
    """`random` lists the strata that have a component, the finest first. `absorbed` lists the declared
    ones that the fixed terms fit exactly, whose variance is therefore unknown."""

    def __init__(self, layout: Layout, structure: Structure, columns: Floats, series: Series | None) -> None:
        self.series = series
        self.strata = strata = Strata(layout, structure.groupings, must_commute=False)
        self.coding = Coding(layout, structure.treatments)
        self.treatments = treatments = Treatments(self.coding, strata)
        self.centres = columns.mean(axis=0)
        self.values = columns - self.centres
        self.noise = rounding_noise(self.centres, np.einsum("ij,ij->j", self.values, self.values), layout.units)
        if treatments.spanned[-1]:
            raise DesignError("The fixed terms leave no residual. Leave out the highest interaction.")
        upper = range(strata.lowest)
        self.absorbed = [s for s in upper if strata.declared[s] and treatments.spanned[s]]
        random = [s for s in upper if treatments.free[s] > 0 or (strata.declared[s] and not treatments.spanned[s])]
        self.random = sorted(random, key=lambda s: -layout.size(strata.masks[s]))

    def fit(self, by_stratum: bool, kenward_roger: bool, covariates: list[str]) -> tuple[SmallSample, list[str]]:
        strata, treatments = self.strata, self.treatments
        borrowing = [s for s in range(strata.lowest) if s not in self.random + self.absorbed]
        slopes, left_out = choose_slopes(treatments, strata, self.values[:, 1:], self.noise[1:], by_stratum, borrowing)
        fixed = Fixed(treatments, slopes)
        residuals = treatments.residuals(np.column_stack([self.values[:, 0], fixed.covariates]))
        response, others = residuals[:, :1], residuals[:, 1:]
        if slopes:
            response = response - others @ np.linalg.lstsq(others, response, rcond=None)[0]
        if (response**2).sum() <= self.noise[0]:
            raise ConvergenceError(
                "The fixed terms fit the response exactly, so there is no variance to estimate. Check that the "
                "response is not constant, or computed from the treatments or covariates."
            )
        terms = [strata.partition(stratum) for stratum in self.random]
        equations = Equations(self.values[:, 0], fixed, terms, self.series, 0.3)
        state = maximize(equations, starting_ratios(response, strata, self.random, treatments.free))
        names = [strata.names[stratum] for stratum in [*self.random, strata.lowest]]
        notes = list(covariate_notes(covariates, left_out))
        if by_stratum and slopes and (without := [strata.names[s] for s in borrowing if strata.df[s]]):
            notes.append(
                f"{listing(without)} has no error line, so it is adjusted by the combination of lower strata's "
                "slopes that matches its variance. slopes='common' is more precise if those slopes are equal."
            )
        if at_zero := [name for name, ratio in zip(names, state.ratios, strict=False) if ratio == 0]:
            notes.append(
                f"The variance component of {listing(at_zero)} is estimated at its bound of zero, which pools "
                "that stratum's error with those below it. anova shows the negative estimate."
            )
        return SmallSample(state, names, kenward_roger), notes

    def notes(self) -> Iterator[str]:
        strata, treatments = self.strata, self.treatments
        lost = [nominal - df for nominal, df in zip(self.coding.df, treatments.df, strict=True)]
        yield from term_notes(self.coding.margins, treatments.df, lost)
        if added := [strata.names[stratum] for stratum in self.random if not strata.declared[stratum]]:
            yield f"The random term {listing(added)} was added, because block terms share that grouping."
        if self.absorbed:
            yield WarningNote(
                f"The fixed terms take up all of {listing(strata.names[s] for s in self.absorbed)}, so it has no "
                "variance component and counts as fixed. Tests and comparisons between its levels have no error, "
                "and are NaN."
            )
