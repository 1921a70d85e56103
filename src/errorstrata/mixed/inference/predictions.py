"""Best linear unbiased predictions of a random term's effects, and their heritability."""

from collections.abc import Iterator
from functools import partial
from itertools import product
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from errorstrata.arrays import Floats, Matrix, indicator, ratio
from errorstrata.data.factor import label_text
from errorstrata.data.names import free_name
from errorstrata.errors import InputError, suggestion
from errorstrata.formula.model import read_factors
from errorstrata.formula.terms import Term, are_one_term, factors_of, term_name
from errorstrata.formula.tokens import Names
from errorstrata.inference.settings import Setting
from errorstrata.mixed.covariance.structure import CovarianceStructure
from errorstrata.mixed.fitting import Fitted
from errorstrata.mixed.inference.moments import Moments, as_unknowns, cells_that_vary, moments
from errorstrata.strata.layout import Layout
from errorstrata.strata.partition import Partition

if TYPE_CHECKING:
    from errorstrata.mixed.analysis import MixedAnalysis

_STATISTICS = ["effect", "se", "reliability", "predicted", "slope", "slope_se"]


class _Effects(NamedTuple):
    """Effects of one of the equations' terms: sparse `combinations` of its cells, and the levels of each."""

    term: int
    combinations: Matrix
    levels: dict[str, Any]


def predictable_terms(fitted: Fitted) -> dict[str, tuple[int, Term]]:
    """By name: the component, and the factors over which its effects are averaged.

    The errors are among them only where another term also has an effect for each unit, and no weights scale them.
    """
    equations = fitted.solution.equations
    shares_units = len(fitted.model.random_part.lowest) > 1 and np.ptp(equations.root_weights) == 0
    components = fitted.components if shares_units else fitted.components[:-1]
    found: dict[str, tuple[int, Term]] = {
        c.label.name: (at, ()) for at, c in enumerate(components) if c.label.factors and not c.written.smoothed
    }
    for place, component in enumerate(components):
        averaged = component.written.with_margin
        if averaged and (rest := [name for name in component.label.factors if name not in averaged]):
            found.setdefault(term_name(rest), (place, averaged))
    return found


def _find(analysis: "MixedAnalysis", fitted: Fitted, term: str) -> tuple[int, Term]:
    """By its factors. Another term that groups the units alike is still another term."""
    layout, choices = fitted.model.layout, predictable_terms(fitted)
    if isinstance(term, str) and term in choices:
        return choices[term]
    wanted = read_factors("term", term, Names(layout.factors, "factor"))
    alike = {}
    for place, averaged in choices.values():
        factors = tuple(name for name in fitted.components[place].label.factors if name not in averaged)
        if are_one_term(factors, wanted) and layout.are_alike(layout.mask(factors), layout.mask(wanted)):
            alike[place, averaged] = len(set(factors) ^ set(wanted))
    if alike:
        return min(alike, key=alike.__getitem__)
    for place, _ in choices.values():
        shared = fitted.components[place].written.inside(lambda kind: kind.factor_counts[0] > 1)
        if len(wanted) == 1 and wanted[0] in shared and set(shared) == set(fitted.components[place].label.factors):
            return place, ()
    if any(set(wanted) == set(grouping) for grouping in analysis.model.structure.groupings):
        reason = "has a level for every row, so its effects cannot be told from the errors. That needs replication"
        if layout.size(layout.mask(wanted)) < layout.units:
            reason = "has no variance of its own in this model; see the fit's notes. That needs other data"
        raise InputError(f"{term} {reason}, a kinship (known), or a model of the errors such as ar1(row).ar1(col).")
    raise InputError(
        f"{term} is not a random term of this model. {suggestion(str(term), choices)} For a fixed term use means, or "
        "name its factor in random=."
    )


def _effects(
    analysis: "MixedAnalysis", fitted: Fitted, component: int, averaged: Term, column: str = "effect"
) -> Iterator[_Effects]:
    """`column` chooses among the predictors of a structure that has several, such as a random line."""
    from scipy.sparse import kron

    layout = fitted.model.layout
    for place in fitted.places[component]:
        term = fitted.solution.equations.terms[place]
        combinations, kept = indicator(np.arange(term.groups.size), term.groups.size), list[CovarianceStructure]()
        for structure in term.correlated:
            if not structure.is_grouping:
                rows = structure.predictors(partial(_as_in_the_means, analysis, fitted, structure.name))[column][None]
            else:
                rows = indicator(np.arange(_count_of_rows(structure)), structure.size)
                if structure.name in averaged:
                    rows = np.asarray(rows.mean(axis=0))[None]
                else:
                    kept.append(structure)
            combinations = kron(combinations, rows, format="csr")
        groups, *codes = np.indices([term.groups.size, *map(_count_of_rows, kept)]).reshape(1 + len(kept), -1)
        units, chosen = term.groups.members[groups], np.ones(len(groups), bool)
        for structure, places in zip(kept, codes, strict=True):
            if structure.joins_series:
                # Each row of such a structure belongs to one series, and so to one group.
                units = Partition(structure.codes, structure.size).members[places]
                chosen = term.groups.at(units) == groups
        levels = {
            name: layout.factors[name].levels[layout.factors[name].at(term.rows[units])] for name in term.label.factors
        }
        for structure, places in zip(kept, codes, strict=True):
            levels = {
                name: own for name, own in levels.items() if name not in structure.names or name in structure.row_levels
            }
            levels |= {name: own[places] for name, own in structure.row_levels.items()}
        yield _Effects(
            place, combinations[chosen], {name: v[chosen] for name, v in levels.items() if name not in averaged}
        )


def _count_of_rows(structure: CovarianceStructure) -> int:
    """Those that stand for levels."""
    return len(next(iter(structure.row_levels.values())))


def _as_in_the_means(analysis: "MixedAnalysis", fitted: Fitted, name: str, levels: Any, values: Floats) -> float:
    """Of `values` for a factor's `levels`, that at which the grand mean is taken: the same average of its least-squares
    fit.

    That is its mean over the rows if it is a covariate, and over the levels if it is a factor among the treatments.
    """
    factor = analysis.layout.factors[name]
    values = values[pd.Index(levels).get_indexer(pd.Index(factor.levels))][factor.codes]
    treatments, margin = fitted.model.treatments, analysis.margins.margin(())
    effects, point = analysis.effects, analysis.effects.at_means(0)
    functions, unknown = treatments.functions(effects.of_margin(margin, analysis.weighting, point))
    if unknown is not None:
        functions = treatments.functions(effects.of_margin(margin, "replication", point))[0]
    return float((functions @ fitted.fixed.treatment_coefficients(values))[0])


def blups_table(analysis: "MixedAnalysis", fitted: Fitted, term: str) -> pd.DataFrame:
    component, averaged = _find(analysis, fitted, term)
    scale = fitted.sample.scale
    levels, found = _stacked(analysis, fitted, component, averaged)
    columns = {
        "effect": scale * found.values,
        "se": scale * np.sqrt(found.errors),
        "reliability": np.clip(np.nan_to_num(1 - ratio(found.errors, found.variances)), 0, 1),
        "predicted": scale * found.values + _coarser_effects(analysis, fitted, component, levels),
    }
    for structure in fitted.components[component].parts[0].structures:
        for name in (name for name in structure.predictors(lambda levels, values: 0) if name != "effect"):
            found = _stacked(analysis, fitted, component, averaged, name)[1]
            columns |= {name: scale * found.values, f"{name}_se": scale * np.sqrt(found.errors)}
    return pd.DataFrame({**{free_name(name, _STATISTICS): column for name, column in levels.items()}, **columns})


def _stacked(
    analysis: "MixedAnalysis", fitted: Fitted, component: int, averaged: Term, column: str = "effect"
) -> tuple[pd.DataFrame, Moments]:
    parts = list(_effects(analysis, fitted, component, averaged, column))
    found = [moments(fitted.solution, part.term, part.combinations) for part in parts]
    levels = pd.concat([pd.DataFrame(part.levels) for part in parts], ignore_index=True)
    return levels, Moments(*map(np.concatenate, zip(*found, strict=True)))


def _looked_up(wanted: pd.DataFrame, levels: pd.DataFrame, values: Floats) -> Floats:
    places = pd.MultiIndex.from_frame(levels).get_indexer(pd.MultiIndex.from_frame(wanted[list(levels)]))
    return np.where(places >= 0, values[places], np.nan)


def _coarser_effects(analysis: "MixedAnalysis", fitted: Fitted, component: int, levels: pd.DataFrame) -> Floats:
    """The fixed mean of each level's own treatments, and the effects of the random terms that hold it."""
    structure, layout = analysis.model.structure, analysis.layout
    treatments = structure.treatment_factors
    # A genotype belongs to its family, but only happens to lie in one block.
    related = treatments if set(levels) <= set(factors_of(structure.random)) else tuple(layout.factors)
    total = np.full(len(levels), analysis.mean_values(())[1][0])
    if fitted.components[component].written.inside(lambda kind: not kind.has_units):
        return total  # A parent's effect is no mean of any units.
    known = _with_implied(layout, levels, related)
    numbers = _own_numbers(fitted, levels)
    for rows in (
        numbers.groupby(list(numbers), dropna=False).indices.values() if numbers.shape[1] else [np.arange(len(levels))]
    ):
        setting = {name: np.array([value]) for name, value in numbers.iloc[rows[0]].dropna().items()}
        total[rows] = _fixed_means(analysis, known.iloc[rows], list(levels), setting)
    for place, over in dict.fromkeys(predictable_terms(fitted).values()):
        if shared := fitted.components[place].written.inside(lambda kind: not kind.has_units):
            if set(fitted.components[place].label.factors) <= set(known):
                total += fitted.sample.scale * _shared_effects(known, shared, *_values(analysis, fitted, place, over))
            continue
        own = set(fitted.components[place].label.factors)
        holders = own - set(over)
        # A term that groups the units alike stands beside this one, and does not hold it.
        is_beside = not holders <= set(levels) and layout.are_alike(layout.mask(holders), layout.mask(levels))
        if place != component and holders <= set(known) and not (over and own <= set(known)) and not is_beside:
            total += fitted.sample.scale * np.nan_to_num(_looked_up(known, *_values(analysis, fitted, place, over)))
    return total


def _fixed_means(analysis: "MixedAnalysis", known: pd.DataFrame, own: list[str], setting: Setting) -> Floats:
    """A level with no data may have no known group, and then keeps the more general mean."""
    layout, fixed = analysis.layout, analysis.model.structure.fixed_factors
    total = np.full(len(known), analysis.mean_values((), setting)[1][0])
    for factors in filter(None, dict.fromkeys(tuple(n for n in names if n in fixed) for names in (own, known))):
        margin, means = analysis.mean_values(factors, setting)
        table = pd.DataFrame(
            {name: layout.factors[name].levels[margin.codes[:, at]] for at, name in enumerate(factors)}
        )
        total = np.where(known[list(factors)].isna().any(axis=1), total, _looked_up(known, table, means))
    return total


def _own_numbers(fitted: Fitted, levels: pd.DataFrame) -> pd.DataFrame:
    """Each numeric treatment that one of the factors determines, as a site does its rainfall.

    One that has random slopes stays at its mean, as they do.
    """
    layout, found = fitted.model.layout, pd.DataFrame(index=levels.index)
    measured = factors_of(component.written.measured for component in fitted.components)
    for name, (variable, values) in product(levels, layout.variables.values.items()):
        classes = layout.partition(layout.bits[name])
        if variable not in measured and classes.size < layout.units and classes.holds_constant(values):
            own = pd.DataFrame({name: layout.factors[name].levels[layout.factors[name].at(classes.members)]})
            found[variable] = _looked_up(levels, own, values[classes.members])
    return found


def _shared_effects(known: pd.DataFrame, names: Term, levels: pd.DataFrame, values: Floats) -> Floats:
    """The sum over the columns of an overlay, such as a cross's two parents. Their labels match by their text."""
    first = names[0]
    levels = levels.assign(**{first: levels[first].map(label_text)})
    each = (_looked_up(known.assign(**{first: known[name].map(label_text)}), levels, values) for name in names)
    return np.asarray(np.nansum(list(each), axis=0))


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


def heritability(analysis: "MixedAnalysis", fitted: Fitted, term: str) -> float:
    return heritability_from(*difference_variances(analysis, fitted, term))


def heritability_from(errors: float, variances: float) -> float:
    """That of Cullis, Smith and Coombes (2006), from what `difference_variances` gives."""
    return float(np.clip(1 - errors / variances, 0, 1)) if variances > 0 else 0.0


def difference_variances(analysis: "MixedAnalysis", fitted: Fitted, term: str) -> tuple[float, float]:
    """The mean error variance of a predicted difference between two levels, and the mean variance of a difference.

    Over m levels, each mean is in proportion to the trace of a covariance matrix less 1/m of its sum. Only levels that
    have data count.
    """
    component, averaged = _find(analysis, fitted, term)
    solution, equations = fitted.solution, fitted.solution.equations
    error_trace = variance_trace = variance_sum = 0.0
    total, count = np.zeros(equations.order), 0
    for place, combinations, _ in _effects(analysis, fitted, component, averaged):
        has_data = abs(combinations) @ abs(equations.terms[place].incidence).sum(axis=0) > 0
        seen = combinations[has_data]
        found, summed = moments(solution, place, seen), np.asarray(seen.sum(axis=0))
        error_trace += found.errors.sum()
        variance_trace += found.variances.sum()
        variance_sum += float(summed @ solution.covariances[place].times(summed))
        total += as_unknowns(equations, place, summed[None])[0]
        count += seen.shape[0]
    if not variance_trace or count < 2:
        return 0.0, 0.0
    errors, multiple = error_trace - total @ solution.solve(total) / count, 2 * fitted.sample.scale**2 / (count - 1)
    return multiple * max(float(errors), 0), multiple * float(variance_trace - variance_sum / count)


def predictions_at(analysis: "MixedAnalysis", term: str, levels: pd.DataFrame) -> Floats:
    """For any combinations of a random term's factors. One that has no effect of its own gets those of coarser
    terms."""
    fitted = analysis.fitted
    component, averaged = _find(analysis, fitted, term)
    own = np.nan_to_num(_looked_up(levels, *_values(analysis, fitted, component, averaged)))
    return np.asarray(fitted.sample.scale * own + _coarser_effects(analysis, fitted, component, levels))


def _values(analysis: "MixedAnalysis", fitted: Fitted, component: int, averaged: Term) -> tuple[pd.DataFrame, Floats]:
    """A term's levels and predicted effects, without their errors."""
    solution, parts = fitted.solution, list(_effects(analysis, fitted, component, averaged))
    effects = (solution.effects[solution.equations.cells[p.term]] * cells_that_vary(solution, p.term) for p in parts)
    values = [part.combinations @ own for part, own in zip(parts, effects, strict=True)]
    return pd.concat([pd.DataFrame(part.levels) for part in parts], ignore_index=True), np.concatenate(values)
