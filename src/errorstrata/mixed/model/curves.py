"""Splines in a model: the straight part that each needs among the other terms, and the curve that it adds to a mean.

A spline of the whole trial, or of each fixed treatment, describes the means, and so they include its predicted effects.
One for each subject or other random unit averages to zero, like any random effect.
"""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from math import prod
from typing import NamedTuple

import numpy as np

from errorstrata.arrays import Matrix, sparse
from errorstrata.errors import FormulaError
from errorstrata.formula.model import Model
from errorstrata.formula.structure import Structure
from errorstrata.formula.terms import factors_of, term_name, written_term
from errorstrata.mixed.covariance.loadings import Slopes
from errorstrata.mixed.covariance.written import VarianceTerm, Written
from errorstrata.mixed.model.random_part import Component
from errorstrata.strata.layout import Layout
from errorstrata.treatments.effects import CurveTerm


class StraightParts(NamedTuple):
    """What a model needs for its splines: `fixed` terms as in a formula, their `variables`, and `random` terms."""

    fixed: list[str]
    variables: list[str]
    random: list[VarianceTerm]


def straight_parts(terms: Sequence[VarianceTerm], model: Model) -> StraightParts:
    structure, found = model.structure, StraightParts([], [], [])
    for term in (term for term in terms if term.smoothed):
        by, variables = term.grouping, term.smoothed
        is_random = _is_random(term, terms, structure)
        if is_random:
            found.random.extend(_random_line(term, [*terms, *found.random]))
        if factors := [name for name in variables if name in structure.fixed_factors]:
            if is_random:
                continue
            raise FormulaError(
                f"{factors[0]} is a factor among the treatments, with a mean at each level, which leaves nothing for "
                f"{term.text}. Name it in numeric, or leave it out of the formula.",
                {"numeric": [*structure.set_variables, *factors]},
            )
        products = [chosen for size in range(len(variables) + 1) for chosen in combinations(variables, size)]
        margins = [chosen for size in range(len(by) + 1) for chosen in combinations(by, size)]
        found.fixed.extend(
            written_term([*own, *x]) for own in margins[: 1 if is_random else None] for x in products if own or x
        )
        found.variables.extend(variables)
    return found


def _is_random(term: VarianceTerm, terms: Sequence[VarianceTerm], structure: Structure) -> bool:
    """Whether the units that have a spline each are a sample, as subjects are. A factor in at() is one only if another
    term says so."""
    sampled = factors_of([*structure.groupings, *(other.plain for other in terms if not other.smoothed)])
    return any(
        name not in structure.fixed_factors and (name in sampled or name not in term.split_by) for name in term.grouping
    )


def _random_line(term: VarianceTerm, terms: Sequence[VarianceTerm]) -> list[VarianceTerm]:
    """A random intercept and slope for the same units, unless they have a slope already."""
    if len(term.smoothed) > 1:
        raise FormulaError(
            f"In {term.text}, each {term_name(term.grouping)} needs a plane of its own among the fixed terms. "
            "Make it a fixed "
            "treatment, or use ar1 or exp in place of the spline."
        )
    if any(
        not other.smoothed and other.measured == term.smoothed and {*other.grouping} == {*term.grouping}
        for other in terms
    ):
        return []
    parts = [part if part.factor not in term.split_by else Written(part.factor) for part in term.parts]
    parts = [Written(part.factor, Slopes) if part.factor in term.smoothed else part for part in parts]
    return [replace(term, text=".".join(part.text for part in parts), parts=tuple(parts))]


class SplinesInMeans:
    """The splines that describe the means. `terms` has one for each, and `parts` its component and its part of that."""

    def __init__(self, layout: Layout, structure: Structure, components: Sequence[Component]) -> None:
        self._layout, self.terms, self.parts = layout, list[CurveTerm](), list[tuple[int, int]]()
        self._random = []
        for place, component in enumerate(components):
            by = component.written.grouping
            for number, part in enumerate(component.parts if set(by) <= set(structure.fixed_factors) else ()):
                if smooth := part.smooth:
                    average, fields = smooth.mean_over_plots(), component.written.split_by
                    self.terms.append(CurveTerm(by, smooth.names, smooth.size, smooth.curve_at, average, fields))
                    self.parts.append((place, number))
                    self._random.append(part)

    def on_cells(self, curve: int) -> Matrix:
        """Takes weights on a curve's effects, class by class, to weights on its random term's cells."""
        term, own = self._random[curve], self.terms[curve]
        classes = self._layout.partition(self._layout.mask(own.factors))
        present, members = np.unique(classes.at(term.rows), return_index=True)
        places = [term.groups.at(members), *(0 * members if s.is_smooth else s.codes[members] for s in term.correlated)]
        stride = prod(term.shape[[structure.is_smooth for structure in term.correlated].index(True) + 2 :])
        columns = np.ravel_multi_index(places, term.shape)[:, None] + stride * np.arange(own.width)
        rows = present[:, None] * own.width + np.arange(own.width)
        return sparse(1.0, rows.ravel(), columns.ravel(), (classes.size * own.width, term.cells))
