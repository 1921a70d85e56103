"""Best linear unbiased predictions of a random term's effects, and their heritability."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from errorstrata.arrays import Codes, Floats, ratio
from errorstrata.data.names import free_name
from errorstrata.errors import InputError, suggestion
from errorstrata.formula.model import read_factors
from errorstrata.formula.terms import Term, factors_of, term_name
from errorstrata.formula.tokens import Names
from errorstrata.inference.analysis import Analysis
from errorstrata.inference.means import estimate_means, grand_mean
from errorstrata.mixed.covariance.loadings import Slopes
from errorstrata.mixed.fitting import Fitted
from errorstrata.strata.layout import Layout

_STATISTICS = ["effect", "se", "reliability", "predicted", "slope", "slope_se"]


class _Effects(NamedTuple):
    """Effects of one of the equations' terms. Each is the sum of a row of its `cells`, times `multiple`."""

    term: int
    cells: Codes
    multiple: float
    levels: dict[str, Any]


def predictable_terms(fitted: Fitted) -> dict[str, tuple[int, Term]]:
    """By name: the component, and the factors over which its effects are averaged."""
    found: dict[str, tuple[int, Term]] = {}
    for place, component in enumerate(fitted.components[:-1]):
        if component.label.factors:
            found[component.label.name] = place, ()
    for place, component in enumerate(fitted.components[:-1]):
        averaged = tuple(s.name for s in component.parts[0].structures if s.takes_in_margin)
        if averaged and (rest := [name for name in component.label.factors if name not in averaged]):
            found.setdefault(term_name(rest), (place, averaged))
    return found


def _find(fitted: Fitted, term: str) -> tuple[int, Term]:
    layout, choices = fitted.model.layout, predictable_terms(fitted)
    if isinstance(term, str) and term in choices:
        return choices[term]
    wanted = layout.mask(read_factors("term", term, Names(layout.factors, "factor")))
    for place, averaged in choices.values():
        mask = layout.mask(fitted.components[place].label.factors) & ~layout.mask(averaged)
        if layout.closure(mask) == layout.closure(wanted):
            return place, averaged
    raise InputError(
        f"{term} is not a random term of this model. {suggestion(str(term), choices)} For a fixed term use means, or "
        "name its factor in random=."
    )


def _effects(fitted: Fitted, component: int, averaged: Term, row: int = 0) -> Iterator[_Effects]:
    """`row` chooses the intercept or the slope of a linear()."""
    layout = fitted.model.layout
    for place in fitted.places[component]:
        term = fitted.solution.equations.terms[place]
        cells = np.arange(term.cells).reshape(term.shape)
        kept: list[int] = []
        summed: list[int] = []
        for axis, structure in enumerate(term.correlated, 1):
            if not structure.is_grouping:
                cells = cells.take([row], axis=axis)
            (kept if structure.is_grouping and structure.name not in averaged else summed).append(axis)
        shape = [cells.shape[axis] for axis in (0, *kept)]
        cells = cells.transpose(0, *kept, *summed).reshape(np.prod(shape), -1)
        groups, *codes = np.indices(shape).reshape(len(shape), -1)
        levels = {
            term.correlated[axis - 1].name: term.correlated[axis - 1].levels[code]
            for axis, code in zip(kept, codes, strict=True)
        }
        units = term.rows[term.groups.members[groups]]
        for name in (name for name in term.label.factors if name not in levels and name not in averaged):
            levels[name] = layout.factors[name].levels[layout.factors[name].at(units)]
        yield _Effects(
            place, cells, 1 / cells.shape[1], {name: levels[name] for name in term.label.factors if name in levels}
        )


def _moments(fitted: Fitted, effects: _Effects, inverse: Floats) -> tuple[Floats, Floats, Floats]:
    """The predictions, their error variances, and the effects' own variances, on the fitted scale."""
    solution, equations = fitted.solution, fitted.solution.equations
    covariance, unknowns = solution.covariances[effects.term], equations.cells[effects.term].start + effects.cells
    first, second = np.broadcast_arrays(unknowns[:, :, None], unknowns[:, None, :])
    errors = inverse[equations.pattern.locate(first.ravel(), second.ravel())].reshape(len(unknowns), -1).sum(axis=1)
    variances = covariance.variances()[effects.cells[:, 0]]
    for structure, matrix in zip(covariance.term.correlated, covariance.matrices, strict=False):
        if structure.is_grouping and structure.name not in effects.levels:
            variances = variances * matrix.mean() / matrix[0, 0]
    # A variance of zero is evaluated a little above it.
    term = covariance.term
    carried = term.split(solution.parameters[equations.parameters[effects.term]])[term.carrier]
    alive = np.ones(len(unknowns), bool)
    if term.structures[term.carrier].is_diagonal:
        alive = carried[term.group_levels[0]][effects.cells[:, 0] // (term.cells // term.groups.size)] > 0
    values = effects.multiple * solution.coefficients[unknowns].sum(axis=1)
    return values * alive, effects.multiple**2 * errors * alive, variances * alive


def blups_table(analysis: Analysis, fitted: Fitted, term: str) -> pd.DataFrame:
    component, averaged = _find(fitted, term)
    inverse, scale = fitted.solution.factor.inverse(), fitted.sample.scale
    levels, values, errors, variances = _stacked(fitted, component, averaged, inverse)
    reliability = np.clip(np.nan_to_num(1 - ratio(errors, variances)), 0, 1)
    predicted = scale * values + _coarser_effects(analysis, fitted, component, levels, inverse)
    columns = {
        "effect": scale * values,
        "se": scale * np.sqrt(errors),
        "reliability": reliability,
        "predicted": predicted,
    }
    for structure in fitted.components[component].parts[0].structures:
        if isinstance(structure, Slopes) and len(fitted.places[component]) == 1:
            _, values, errors, _ = _stacked(fitted, component, averaged, inverse, 1)
            columns |= {
                "slope": scale * values / structure.spread,
                "slope_se": scale * np.sqrt(errors) / structure.spread,
            }
    return pd.DataFrame({**{free_name(name, _STATISTICS): column for name, column in levels.items()}, **columns})


def _stacked(
    fitted: Fitted, component: int, averaged: Term, inverse: Floats, row: int = 0
) -> tuple[pd.DataFrame, Floats, Floats, Floats]:
    parts = list(_effects(fitted, component, averaged, row))
    values, errors, variances = map(
        np.concatenate, zip(*(_moments(fitted, part, inverse) for part in parts), strict=True)
    )
    return pd.concat([pd.DataFrame(part.levels) for part in parts], ignore_index=True), values, errors, variances


def _looked_up(wanted: pd.DataFrame, levels: pd.DataFrame, values: Floats) -> Floats:
    places = pd.MultiIndex.from_frame(levels).get_indexer(pd.MultiIndex.from_frame(wanted[list(levels)]))
    return np.where(places >= 0, values[places], np.nan)


def _coarser_effects(
    analysis: Analysis, fitted: Fitted, component: int, levels: pd.DataFrame, inverse: Floats
) -> Floats:
    """The fixed mean of each level's own treatments, and the effects of the random terms that hold it."""
    structure, layout = analysis.model.structure, analysis.layout
    fixed, treatments = factors_of(structure.treatments), factors_of(structure.treatments + structure.random)
    # A genotype belongs to its family, but only happens to lie in one block.
    related = treatments if set(levels) <= set(factors_of(structure.random)) else tuple(layout.factors)
    known = _with_implied(layout, levels, related)
    total = np.full(len(levels), grand_mean(analysis))
    # A level with no data may have no known group, and then keeps the more general mean.
    for factors in dict.fromkeys(tuple(name for name in table if name in fixed) for table in (levels, known)):
        if factors:
            means = estimate_means(analysis, factors)
            table = pd.DataFrame(dict(zip(factors, means.levels(factors).values(), strict=True)))
            total = np.where(
                known[list(factors)].isna().any(axis=1), total, _looked_up(known, table, means.singly.value)
            )
    for place, over in dict.fromkeys(predictable_terms(fitted).values()):
        holders = set(fitted.components[place].label.factors)
        if place != component and holders - set(over) <= set(known) and not (over and holders <= set(known)):
            coarser, effects, _, _ = _stacked(fitted, place, over, inverse)
            total += fitted.sample.scale * np.nan_to_num(_looked_up(known, coarser, effects))
    return total


def _with_implied(layout: Layout, levels: pd.DataFrame, factors: Term) -> pd.DataFrame:
    """The levels, with a column for each other factor that they determine in the data."""
    found = levels.copy()
    for source in [*((name,) for name in levels), tuple(levels)]:
        mask = layout.mask(source)
        if layout.size(mask) == layout.units:
            continue
        members = layout.partition(mask).members
        table = pd.DataFrame({name: layout.factors[name].levels[layout.factors[name].at(members)] for name in source})
        places = _looked_up(levels, table, np.arange(len(members), dtype=float))
        for name in (name for name in factors if name not in found and layout.nests(layout.bits[name], mask)):
            labels = pd.Series(layout.factors[name].levels[layout.factors[name].at(members)])
            found[name] = labels.reindex(np.nan_to_num(places, nan=-1).astype(int)).array
    return found


def heritability(fitted: Fitted, term: str) -> float:
    """1 less the mean error variance of a difference, over the mean variance of a difference (Cullis et al. 2006).

    Only levels that have data count.
    """
    component, averaged = _find(fitted, term)
    solution, equations, inverse = fitted.solution, fitted.solution.equations, fitted.solution.factor.inverse()
    totals, whole = np.zeros(equations.order), 0.0
    traces, count = np.zeros(2), 0
    for effects in _effects(fitted, component, averaged):
        covariance, place = solution.covariances[effects.term], equations.cells[effects.term]
        seen = (np.abs(covariance.term.incidence).sum(axis=0)[effects.cells] > 0).any(axis=1)
        traces += [moment[seen].sum() for moment in _moments(fitted, effects, inverse)[1:]]
        totals[place.start + effects.cells[seen]] = effects.multiple
        whole += float(totals[place] @ covariance.times(totals[place]))
        count += seen.sum()
    if not traces[1]:
        return 0.0
    errors = traces[0] - totals @ solution.factor.solve(totals) / count
    return float(np.clip(1 - ratio(errors, traces[1] - whole / count), 0, 1))
