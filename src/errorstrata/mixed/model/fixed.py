"""The fixed part of a mixed model: the treatment terms and the covariates."""

from collections.abc import Sequence
from functools import cached_property, reduce
from typing import NamedTuple

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Floats, Matrix, indicator
from errorstrata.formula.terms import Term
from errorstrata.inference.estimates import Form, unknown_form
from errorstrata.mixed.model.span import Span, rank_of
from errorstrata.strata.layout import MEAN, Layout
from errorstrata.strata.strata import Strata
from errorstrata.treatments.margins import Margin, Margins

_PROBES = 3


class Slope(NamedTuple):
    """A covariate's column, divided by `length`. It serves some `strata`, or all if there are none."""

    strata: tuple[int, ...]
    covariate: int
    direction: Floats
    length: float


class Treatments:
    """The fixed terms on a block structure.

    `residual_df[s]` is the df of stratum s that they leave for its variance: its residual df, if the design is
    orthogonal. `spanned[s]` says that they fit every class of the stratum exactly.
    """

    def __init__(self, layout: Layout, terms: Sequence[Term], strata: Strata) -> None:
        self.layout, self.margins = layout, Margins(layout, terms)
        self.masks = [layout.mask(term) for term in terms]
        self.span = Span(layout, self.masks)
        self.residual_df, self.spanned = np.zeros(len(strata), np.intp), np.zeros(len(strata), bool)
        for stratum, mask in enumerate(strata.masks):
            left = self.left_by(mask)
            self.residual_df[stratum] = left - self.residual_df[strata.nests[:, stratum]].sum()
            self.spanned[stratum] = left == 0

    def left_by(self, mask: int) -> int:
        """The df that a grouping adds to the fixed terms."""
        if self.layout.size(mask) == self.layout.units:
            return self.layout.units - self.span.rank
        return max(rank_of(self.layout, [*self.masks, mask]) - self.span.rank, 0)

    def probes(self, masks: Sequence[int]) -> tuple[list[Floats], Floats]:
        """Random effects for the classes of groupings that the terms span, and the coefficients that fit their sum."""
        random, partitions = np.random.default_rng(0), [self.layout.partition(mask) for mask in masks]
        effects = [random.standard_normal((classes.size, _PROBES)) for classes in partitions]
        total = reduce(np.add, (values[classes.codes] for values, classes in zip(effects, partitions, strict=True)))
        return effects, self.span.coefficients(total)

    def functions(self, margin: Margin, weighting: str) -> tuple[Matrix, Form | None]:
        """Means as sparse multiples of the span's coefficients, and what marks those that cannot be estimated.

        A mean can be estimated if random effects give it the same value as the coefficients that fit them.
        """
        from scipy.sparse import hstack

        weights, marks = self.margins.weights(margin, weighting)
        weights.append(indicator(np.zeros(len(marks), np.intp), 1))
        functions = hstack([weights[place] for place in self.span.finest], format="csr")[:, self.span.kept]
        effects, coefficients = self._probes
        beyond = (
            reduce(np.add, (w @ values for w, values in zip(weights, effects, strict=True))) - functions @ coefficients
        )
        return functions, unknown_form(np.hstack([beyond * (np.abs(beyond) > tolerances.OVERLAP), marks]))

    @cached_property
    def _probes(self) -> tuple[list[Floats], Floats]:
        return self.probes([*self.masks, MEAN])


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

    def widened(self, functions: Matrix) -> Matrix:
        """Functions of the span's coefficients as functions of all, with the covariates at their means."""
        return functions @ indicator(np.arange(self.span.rank), self.matrix.shape[1])

    def slope_rows(self) -> Matrix:
        """The slopes, in the covariates' own units, as functions of the coefficients."""
        lengths = np.array([slope.length for slope in self.slopes])
        return indicator(self.span.rank + np.arange(len(lengths)), self.matrix.shape[1], 1 / lengths)
