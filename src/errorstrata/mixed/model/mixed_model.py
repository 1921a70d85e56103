"""A mixed model on the observed rows, as far as it can be set up without the response."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from errorstrata.arrays import Floats, dense
from errorstrata.diagnostics.plan_notes import fixed_stratum_advice
from errorstrata.errors import InputError, listing
from errorstrata.formula.remedies import added_to_variance
from errorstrata.formula.structure import Structure
from errorstrata.inference.covariates import CovariateTest, affected_notes, covariate_notes, rounding_noise
from errorstrata.mixed.covariance.written import VarianceTerm
from errorstrata.mixed.model.affected import covariate_tests
from errorstrata.mixed.model.curves import SplinesInMeans
from errorstrata.mixed.model.fixed import DEVIATION, Fixed, Slope, Treatments
from errorstrata.mixed.model.random_part import Context, random_part
from errorstrata.mixed.model.slopes import Share, choose_slopes, error_sources, independent_columns, shares_by_stratum
from errorstrata.mixed.model.splitting import Split, split_by_stratum
from errorstrata.notes import Note, WarningNote
from errorstrata.strata.layout import Layout
from errorstrata.strata.strata import Strata
from errorstrata.treatments.margins import Margin


@dataclass(frozen=True)
class Options:
    """The user's choices. `by_stratum` asks for a slope in each stratum."""

    ss_type: int
    by_stratum: bool
    kenward_roger: bool


class MixedModel:
    """`absorbed` lists the declared strata that the fixed terms fit exactly, whose variance is therefore unknown.

    `covariates` has a column for each of `names`.
    """

    def __init__(
        self,
        layout: Layout,
        structure: Structure,
        variance: Sequence[VarianceTerm],
        context: Context,
        covariates: Floats,
        names: list[str],
    ) -> None:
        self.layout, self.covariate_names = layout, names
        self._groupings, self._variance, self._context = structure.groupings, variance, context
        self._subjects = [
            tuple(name for name in term.grouping if name not in term.serial + term.with_margin)
            for term in variance
            if term.is_of_units
        ]
        self.strata = strata = Strata(layout, structure.groupings, must_commute=False)
        self.treatments = treatments = Treatments(layout, structure, strata)
        if names and not treatments.effects.has_constant and treatments.effects.constant_from_effects is None:
            raise InputError(
                "Covariates are measured from their means, which needs an intercept. Leave out the 0 or the - 1, or "
                "write them among the treatments and name them in numeric."
            )
        upper = range(strata.lowest)
        self.absorbed = [s for s in upper if strata.declared[s] and treatments.spanned[s]]
        self._plain = [
            s for s in upper if treatments.residual_df[s] > 0 or (strata.declared[s] and not treatments.spanned[s])
        ]
        self._without_error = [s for s in upper if s not in self._plain + self.absorbed]
        self.random_part = random_part(treatments, strata, structure, self._plain, variance, context)
        self.curves = SplinesInMeans(layout, structure, self.random_part.random)
        treatments.effects.curves = self.curves.terms
        self.covariate_means = centres = covariates.mean(axis=0)
        self.covariates = covariates - centres
        self.noise = rounding_noise(centres, np.einsum("ij,ij->j", self.covariates, self.covariates), layout.units)

    def with_terms(self, layout: Layout, structure: Structure) -> "MixedModel":
        """The same random terms and covariates, with other fixed terms."""
        covariates = self.covariates + self.covariate_means
        return MixedModel(layout, structure, self._variance, self._context, covariates, self.covariate_names)

    @property
    def in_combined_errors(self) -> set[int]:
        """The strata that are part of an error which `anova` would make up from several mean squares."""
        combinations = error_sources(self.strata, self._without_error).values() if self._without_error else ()
        return {stratum for sources in combinations if len(sources) > 1 for stratum in sources}

    def fixed(self, by_stratum: bool) -> tuple[Fixed, list[Note]]:
        """X, and notes on the covariates."""
        strata, without_error = self.strata, self._without_error
        if not self.covariate_names:
            return Fixed(self.treatments.span, []), []
        shares: dict[tuple[int, ...], Share] = {(): Share(self.covariates, {})}
        if by_stratum:
            shares = shares_by_stratum(strata, self._splits, without_error)
        slopes, reasons = choose_slopes(self.treatments, strata, shares, self.noise)
        left_out = {strata.names[stratum]: why for stratum, why in reasons.items() if stratum not in without_error}
        residual_df = self.treatments.residual_df
        with_error = {source for lines in error_sources(strata, without_error).values() for source in lines}
        with_tests = [
            name for s, name in enumerate(strata.names) if s in with_error or 0 < residual_df[s] < strata.df[s]
        ]
        notes = list(covariate_notes(self.covariate_names, left_out, with_tests))
        for members in dict.fromkeys(slope.strata for slope in slopes if len(slope.strata) > 1):
            without, sources = (
                [strata.names[s] for s in members if (s in without_error) == side] for side in (True, False)
            )
            notes.append(
                Note(
                    "shared-slope",
                    f"{listing(without)} has no error line, so it is adjusted by one slope from the lines that make up "
                    f"its error ({listing(sources)}).",
                )
            )
        tests = self._covariate_tests(sorted({slope.covariate for slope in slopes}), by_stratum)
        fixed = self._with_crossed_covariates(Fixed(self.treatments.span, slopes))
        return fixed, [*notes, *affected_notes(self.covariate_names, list(tests))]

    def _with_crossed_covariates(self, fixed: Fixed) -> Fixed:
        """Where a higher stratum has a slope of its own, it also has its own differences between the separate
        slopes."""
        treatments = self.treatments
        for place in filter(treatments.effects.is_of_covariate, treatments.numeric):
            for z, lowest in fixed.lowest_slopes.items():
                higher = [slope.strata for slope in fixed.slopes[:lowest] if slope.covariate == z]
                if higher and self.covariate_names[z] in treatments.effects.terms[place].variables:
                    columns = dense(treatments.numeric[place]) * np.sqrt(np.mean(self.covariates[:, z] ** 2))
                    found = self._higher_deviations(fixed, z, columns - columns.mean(axis=0), fixed.basis)
                    added = [slope._replace(covariate=DEVIATION) for slope in found if slope.strata in higher]
                    fixed = Fixed(fixed.span, [*fixed.slopes, *added])
        return fixed

    def _covariate_tests(self, fitted: list[int], by_stratum: bool) -> Iterator[CovariateTest]:
        """Subjects that only the variance model names are units too, though they have no slope of their own."""
        layout, strata, treatments = self.layout, self.strata, self.treatments
        others = [
            term
            for term in self._subjects
            if term and not any(layout.are_alike(layout.mask(term), mask) for mask in strata.masks)
        ]
        if not others:
            return covariate_tests(treatments, strata, self._splits, self.noise, fitted, by_stratum)
        strata = Strata(layout, [*self._groupings, *others], must_commute=False)
        splits = split_by_stratum(treatments, strata, self.covariates, self.noise)
        return covariate_tests(treatments, strata, splits, self.noise, fitted, by_stratum=False)

    @cached_property
    def _splits(self) -> dict[int, Split]:
        return split_by_stratum(self.treatments, self.strata, self.covariates, self.noise)

    def with_separate_slopes(self, fixed: Fixed, covariate: int, margin: Margin) -> tuple[Fixed, Floats]:
        """X with a covariate's slope free in each cell of a margin; and those slopes as multiples of X's slopes.

        Each is the lowest stratum's slope plus a deviation. With slopes by stratum, the higher strata get deviations
        of their own. A cell in which the covariate is constant has a row of zeros.
        """
        places = [at for at, slope in enumerate(fixed.slopes) if slope.covariate == covariate]
        if not places:
            raise InputError(
                f"{self.covariate_names[covariate]} is not fitted, so it has no slopes. See the fit's notes."
            )
        span, count, before = fixed.span, len(margin.codes), len(fixed.slopes)
        split = np.zeros((self.layout.units, count))
        split[np.arange(len(split)), margin.rows] = self.covariates[:, covariate]
        cells = np.flatnonzero((span.residuals(split) ** 2).sum(axis=0) > self.noise[covariate])
        deviations, room = split[:, cells[:-1]] - split[:, cells[-1:]], len(split) - span.rank - before
        noise = np.full(deviations.shape[1], self.noise[covariate])
        columns, basis, reasons = independent_columns(span, deviations, {}, fixed.basis, noise, room)
        if reasons or not len(cells):
            raise InputError("The data cannot give a slope at each level. Name a term with fewer levels.")
        higher = self._higher_deviations(fixed, covariate, deviations, basis) if fixed.slopes[0].strata else []
        multiples = np.zeros((count, before + len(columns) + len(higher)))
        multiples[cells, places[-1]] = 1
        multiples[cells[:-1], before + np.arange(len(columns))] = 1
        multiples[cells[-1], before : before + len(columns)] = -1
        added = [Slope((), covariate, *column) for column in columns.values()]
        return Fixed(span, [*fixed.slopes, *added, *higher]), multiples

    def _higher_deviations(self, fixed: Fixed, covariate: int, deviations: Floats, basis: Floats) -> list[Slope]:
        """Each stratum's part of the deviations, coarse to fine. The lowest that holds one adds nothing new, so the
        deviation itself is left with that stratum's slope. A stratum with too few df gets none."""
        noise = np.full(deviations.shape[1], self.noise[covariate])
        shares = shares_by_stratum(
            self.strata, split_by_stratum(self.treatments, self.strata, deviations, noise), self._without_error
        )
        found = []
        for members, (part, left_out) in shares.items():
            if self.strata.lowest in members:
                continue
            room = self.treatments.residual_df[list(members)].sum() - sum(
                slope.strata == members for slope in fixed.slopes
            )
            columns, basis, _ = independent_columns(fixed.span, part, left_out, basis, noise, room)
            found += [Slope(members, covariate, *column) for column in columns.values()]
        return found

    def notes(self) -> Iterator[Note]:
        strata, part = self.strata, self.random_part
        if added := [
            c.label.name for c in part.random if c.stratum in self._plain and not strata.declared[c.stratum or 0]
        ]:
            yield Note(
                "added-stratum", f"The random term {listing(added)} was added, because block terms share that grouping."
            )
        yield from part.notes
        effects = self.treatments.effects
        if not effects.has_constant and effects.constant_from_effects is not None:
            yield Note(
                "no-intercept",
                "Some terms add up to the constant, as the shares of a mixture do. Their tests are of a coefficient of "
                "zero, and so do not say whether the blend matters. For that, fit the constant and all the "
                "shares but one.",
            )
        if self.absorbed:
            remedy = fixed_stratum_advice(strata, self.absorbed[0], np.isin(range(len(strata)), self.absorbed))
            yield WarningNote(
                "fixed-stratum",
                f"The fixed terms take up all of {listing(strata.names[s] for s in self.absorbed)}, so it has no "
                "variance component and counts as fixed. Tests and comparisons between its levels have no error, and "
                f"are left blank.{remedy}",
            )
        if (errors := part.lowest[-1].written).with_matrix:
            yield WarningNote(
                "kinship-as-errors",
                "The term with a known covariance matrix has a level for every row, so it takes the place of the "
                "errors, and all the variation counts as its own. Independent errors can be fitted beside it.",
                added_to_variance("Units"),
                advice=f"To keep them beside {errors.text}, write variance='{errors.text} + Units'.",
            )
