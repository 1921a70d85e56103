"""The fixed part of a mixed model: the treatment terms and the covariates."""

from collections.abc import Sequence
from functools import cached_property, reduce
from operator import matmul
from typing import NamedTuple

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Floats, Matrix, indicator
from errorstrata.formula.structure import Structure
from errorstrata.inference.estimates import Form, unknown_form
from errorstrata.mixed.model.span import Span, rank_of
from errorstrata.strata.layout import MEAN, Layout
from errorstrata.strata.strata import Strata
from errorstrata.treatments.effects import TreatmentEffects
from errorstrata.treatments.weights import Weights

_PROBES = 3
# In place of a covariate: a higher stratum's own differences between separate slopes, which are not reported.
DEVIATION = -1


class Slope(NamedTuple):
    """A covariate's column, divided by `length`. It serves some `strata`, or all if there are none."""

    strata: tuple[int, ...]
    covariate: int
    direction: Floats
    length: float


class Treatments:
    """The fixed terms on a block structure. `masks` are those of the terms that hold only factors, and `numeric` has
    the sparse columns of each other term.

    `residual_df[s]` is the df of stratum s that they leave for its variance: its residual df, if the design is
    orthogonal. `spanned[s]` says that they fit every class of the stratum exactly.
    """

    def __init__(self, layout: Layout, structure: Structure, strata: Strata) -> None:
        from scipy.sparse import csr_array

        self.layout, self.effects = layout, TreatmentEffects(layout, structure)
        effects, self.margins = self.effects, self.effects.margins
        self._of_factors = [place for place, term in enumerate(effects.terms) if not term.powers]
        self.masks = [effects.masks[place] for place in self._of_factors]
        # A covariate's mean slope is no treatment, so its separate slopes enter only as contrasts.
        contrasts = {place: effects.contrasts(place) for place in effects.numeric if effects.is_of_covariate(place)}
        self._contrasts = {place: csr_array(found) for place, found in contrasts.items() if found is not None}
        self.numeric = {place: self._coded(place, effects.incidence(place)) for place in effects.numeric}
        self.span = Span(layout, self.masks, list(self.numeric.values()), effects.has_constant)
        self.residual_df, self.spanned = np.zeros(len(strata), np.intp), np.zeros(len(strata), bool)
        for stratum, mask in enumerate(strata.masks):
            left = self.left_by(mask)
            self.residual_df[stratum] = left - self.residual_df[strata.nests[:, stratum]].sum()
            self.spanned[stratum] = left == 0

    def _coded(self, place: int, on_effects: Matrix) -> Matrix:
        return on_effects @ self._contrasts[place] if place in self._contrasts else on_effects

    def left_by(self, mask: int) -> int:
        """The df that a grouping adds to the fixed terms."""
        if self.layout.size(mask) == self.layout.units:
            return self.layout.units - self.span.rank
        return max(rank_of(self.layout, [*self.masks, mask], list(self.numeric.values())) - self.span.rank, 0)

    def probes(self, masks: Sequence[int], numeric: Sequence[Matrix] = ()) -> tuple[list[Floats], Floats]:
        """Random effects for groupings and columns that the terms span, and the coefficients that fit their sum."""
        random = np.random.default_rng(0)
        blocks = [*(self.layout.partition(mask).indicator() for mask in masks), *numeric]
        effects = [random.standard_normal((block.shape[1], _PROBES)) for block in blocks]
        return effects, self.span.coefficients(reduce(np.add, map(matmul, blocks, effects)))

    def functions(self, weights: Weights) -> tuple[Matrix, Form | None]:
        """Linear functions as sparse multiples of the span's coefficients, and what marks those that cannot be
        estimated.

        One can be estimated if random effects give it the same value as the coefficients that fit them.
        """
        from scipy.sparse import hstack

        places, on_effects = self.effects.places, weights.on_effects
        of_factors = [on_effects[:, places[place]] for place in self._of_factors]
        of_factors += [weights.matrix[:, :1]] if self.effects.has_constant else []
        numeric = [self._coded(place, on_effects[:, places[place]]) for place in self.numeric]
        functions = hstack([*(of_factors[at] for at in self.span.finest), *numeric], format="csr")[:, self.span.kept]
        effects, coefficients = self._probes
        beyond = reduce(np.add, map(matmul, [*of_factors, *numeric], effects)) - functions @ coefficients
        return functions, unknown_form(np.hstack([beyond * (np.abs(beyond) > tolerances.OVERLAP), weights.marks]))

    @cached_property
    def _probes(self) -> tuple[list[Floats], Floats]:
        masks = [*self.masks, MEAN] if self.effects.has_constant else []
        return self.probes(masks, list(self.numeric.values()))


class Fixed:
    """X, of full rank: a span's columns, then the slopes'. `basis` is orthonormal and spans what those add."""

    def __init__(self, span: Span, slopes: Sequence[Slope]) -> None:
        from scipy.sparse import csr_array, hstack

        self.span, self.slopes = span, slopes
        self.covariates = np.array([slope.direction for slope in slopes]).reshape(-1, span.matrix.shape[0]).T
        self.matrix = hstack([span.matrix, csr_array(self.covariates)], format="csr") if slopes else span.matrix
        self.basis: Floats
        self.basis, root = np.linalg.qr(span.residuals(self.covariates)) if slopes else (self.covariates, np.eye(0))
        # Of X'X.
        self.log_determinant = span.log_determinant + 2 * float(np.log(np.abs(root.diagonal())).sum())

    def residuals(self, values: Floats) -> Floats:
        """By ordinary least squares."""
        left = self.span.residuals(values[:, None])[:, 0]
        return np.asarray(left - self.basis @ (self.basis.T @ left))

    def slopes_in(self, stratum: int | None) -> int:
        """How many slopes may take a df from a stratum."""
        return sum(not slope.strata or stratum in slope.strata for slope in self.slopes)

    def treatment_coefficients(self, values: Floats) -> Floats:
        """Those of the span's columns, by ordinary least squares on all of X."""
        slopes = np.linalg.solve(self.basis.T @ self.covariates, self.basis.T @ values)
        return self.span.coefficients((values - self.covariates @ slopes)[:, None])[:, 0]

    def widened(self, functions: Matrix, shifts: Floats | None = None) -> Matrix:
        """Functions of the span's coefficients as functions of all, with the covariates `shifts` from their means."""
        from scipy.sparse import csr_array

        widened = functions @ indicator(np.arange(self.span.rank), self.matrix.shape[1])
        if shifts is None or not shifts.any() or not self.lowest_slopes:
            return widened
        covariates, places = map(list, zip(*self.lowest_slopes.items(), strict=True))
        return widened + csr_array(shifts[:, covariates]) @ self.slope_rows()[places]

    @property
    def lowest_slopes(self) -> dict[int, int]:
        """For each covariate that is fitted, the place of its slope in the lowest stratum that holds it."""
        return {slope.covariate: at for at, slope in enumerate(self.slopes) if slope.covariate != DEVIATION}

    def slope_rows(self) -> Matrix:
        """The slopes, in the covariates' own units, as functions of the coefficients."""
        lengths = np.array([slope.length for slope in self.slopes])
        return indicator(self.span.rank + np.arange(len(lengths)), self.matrix.shape[1], 1 / lengths)
