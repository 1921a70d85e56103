"""Fitted values, and predictions for new rows with their limits."""

from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd

from errorstrata import tolerances
from errorstrata.arrays import Codes, Floats, indicator
from errorstrata.data.factor import Factor, read_factor
from errorstrata.data.table import Table
from errorstrata.errors import DataError, InputError, listing, require_choice
from errorstrata.inference.analysis import Analysis
from errorstrata.inference.distributions import t_quantile
from errorstrata.inference.estimates import LinearFunctions
from errorstrata.inference.means import SCALES, carried_back, code_of, level_column, warn_of_gaps
from errorstrata.inference.settings import (
    labelled_columns,
    numeric_columns,
    point_at,
    range_of,
    warn_of_broken_ties,
    warn_of_extrapolation,
)
from errorstrata.inference.variances import Doubts, Errors
from errorstrata.strata.partition import Partition, cross
from errorstrata.treatments.effects import spread
from errorstrata.treatments.margins import MARKS
from errorstrata.treatments.weights import Point, Weights

# New rows are taken in groups whose dense weights hold about so many values, so time and memory are linear in them.
_CHUNK_VALUES = 2_000_000
_STATISTICS = ("mean", "se", "df", "lower", "upper")


def fitted_values(analysis: Analysis) -> pd.Series:
    effects, seen, each = analysis.effects, ~np.isnan(analysis.response), _one_set_of_effects(analysis)
    values = each[0] + terms_on_units(analysis, range(len(effects.terms)), each) + analysis.curves_on_units
    for z in analysis.fitted_covariates:
        values += each[1 + effects.count + MARKS + z] * analysis.covariate_at(z, None)
    rows, column = analysis.data_rows, np.full(len(analysis.origin.index), np.nan)
    column[rows[seen[: len(rows)]]] = values[seen]
    return pd.Series(column, analysis.origin.index, name="fitted")


def _one_set_of_effects(analysis: Analysis) -> Floats:
    """Each estimate is linear in its weights, so one set of effects, though not unique, serves every row."""
    width = 1 + analysis.effects.count + MARKS + len(analysis.covariates)
    return analysis.estimate_of(Weights(indicator(np.arange(width), width), analysis.effects.count)).values


def terms_on_units(analysis: Analysis, terms: Iterable[int], each: Floats | None = None) -> Floats:
    """What some of the fixed terms add to each unit."""
    effects, each = analysis.effects, _one_set_of_effects(analysis) if each is None else each
    parts = (effects.incidence(place) @ each[1:][effects.places[place]] for place in terms)
    return np.asarray(sum(parts, np.zeros(analysis.layout.units)))


def prediction_table(analysis: Analysis, new: Any, interval: str, alpha: float, scale: str | None) -> pd.DataFrame:
    require_choice("interval", interval, ("mean", "unit"))
    require_choice("scale", scale, SCALES)
    table, structure = Table(new), analysis.model.structure
    needed = [*structure.fixed_factors, *numeric_columns(analysis), *labelled_columns(analysis)]
    if absent := [name for name in dict.fromkeys(needed) if name not in table.names]:
        raise InputError(
            f"The new rows need a column for {listing(absent)}. Add it; or, for means that average over it, use means."
        )
    codes = {name: codes_in(table, analysis.layout.factors[name]) for name in structure.fixed_factors}
    setting: dict[str, Any] = {name: table.numbers(name) for name in numeric_columns(analysis)}
    is_empty = np.isnan([np.zeros(len(table)), *setting.values()]).any(axis=0)
    for name, values in setting.items():
        warn_of_extrapolation(name, values, *range_of(analysis, name))
    warn_of_broken_ties(analysis, setting)
    setting |= {name: table.column(name).to_numpy(object) for name in labelled_columns(analysis)}
    is_empty |= np.any([is_empty, *(pd.isna(setting[name]) for name in labelled_columns(analysis))], axis=0)
    added = analysis.parts_of_a_unit() if interval == "unit" else None
    found, doubts, categories = [], [], []
    for rows in _chunks(analysis, len(table)):
        point = point_at(analysis, {name: values[rows] for name, values in setting.items()})
        if len(bad := np.flatnonzero(~point.is_finite & ~is_empty[rows])):
            raise DataError(
                f"An expression of the model has no finite value in {table.rows(rows[bad])} of the new rows. Change "
                f"them."
            )
        estimates = analysis.estimate_of(_weights(analysis, {n: c[rows] for n, c in codes.items()}, point, len(rows)))
        functions = estimates.singly() if added is None else _of_units(estimates.singly(), estimates.errors, added)
        found.append(np.column_stack([functions.value, functions.se, functions.df]))
        doubts.append(estimates.doubts_of_means(functions))
        if scale == "response" and analysis.family != "normal":
            on_link = beside_new_rows(
                analysis, table.take(rows), np.where(is_empty[rows], np.nan, found[-1].T), alpha, None
            )
            categories.append(analysis.by_category(on_link, estimates, alpha, None))
    mean, se, df = np.where(is_empty[:, None], np.nan, np.vstack(found)).T
    warn_of_gaps(mean, "predictions")
    estimates.errors.warn_of(Doubts.joined(doubts), "predictions")
    if categories and categories[0] is not None:
        return pd.concat(categories)
    return beside_new_rows(analysis, table, (mean, se, df), alpha, scale)


def beside_new_rows(
    analysis: Analysis, table: Table, found: Iterable[Floats], alpha: float, scale: str | None
) -> pd.DataFrame:
    """The new rows' columns and `mean se df lower upper`, from the first three of those."""
    mean, se, df = found
    # Most rows share their df, and a quantile costs far more than the rest of a prediction.
    distinct, places = np.unique(df, return_inverse=True)
    half_width = t_quantile(alpha, distinct)[places] * se
    result = pd.DataFrame(dict(zip(_STATISTICS, (mean, se, df, mean - half_width, mean + half_width), strict=True)))
    result = carried_back(result, analysis.origin.scale) if scale == "response" else result
    given = table.frame.rename(columns=lambda name: level_column(name) if name in _STATISTICS else name)
    given = given.drop(columns=[name for name in given.index.names if name in given.columns])
    return given.assign(**{name: column.to_numpy() for name, column in result.items()})


def codes_in(table: Table, factor: Factor) -> Codes:
    """Each new row's place among a factor's levels."""
    given = read_factor(table, factor.name)
    places = pd.Index(factor.levels).get_indexer(pd.Index(given.levels))
    for at in np.flatnonzero(places < 0):
        places[at] = code_of(factor, given.levels[at])
    return np.asarray(places[given.codes])


def _chunks(analysis: Analysis, count: int) -> Iterator[Codes]:
    effects = analysis.effects
    step = max(100, _CHUNK_VALUES // (effects.count + sum(curve.width for curve in effects.curves) + 10))
    return (np.arange(start, min(start + step, count)) for start in range(0, count, step))


def _weights(analysis: Analysis, codes: Mapping[str, Codes], point: Point, rows: int) -> Weights:
    """A row in a cell that has no data is marked, and so cannot be estimated."""
    effects, layout = analysis.effects, analysis.layout
    point = Point(point.constant, [np.nan_to_num(columns) for columns in point.columns], np.nan_to_num(point.shifts))
    on_terms, marks = [], np.zeros((rows, MARKS))
    groupings = [term.factors for term in effects.terms] + [curve.factors for curve in effects.curves]
    for names, columns in zip(groupings, point.columns, strict=False):
        members = layout.partition(layout.mask(names)).members
        factors = [layout.factors[name] for name in names]
        joined = [Partition(np.concatenate([f.at(members), codes[f.name]]), len(f.levels)) for f in factors]
        cells = cross(joined, len(members) + rows)
        classes = np.full(cells.size, -1)
        classes[cells.codes[: len(members)]] = np.arange(len(members))
        classes = classes[cells.codes[len(members) :]]
        marks[classes < 0] = 1
        on_terms.append(spread(np.maximum(classes, 0), len(members), columns))
    return effects.joined(point, on_terms, marks)


def _of_units(means: LinearFunctions, errors: Errors, added: Floats) -> LinearFunctions:
    """With the variance of a new unit added to that of each mean. Kenward and Roger's correction stays as it is."""
    values = np.nan_to_num(errors.values)
    parts, df, replaced = errors.settle(means.parts + added)
    variance = means.variance + (parts - means.parts) @ values
    is_unknown = np.isnan(variance) | (np.abs(added[np.isnan(errors.values)]) > tolerances.ROUNDING).any()
    return means._replace(
        variance=np.where(is_unknown, np.nan, variance),
        df=np.where(is_unknown, np.nan, df),
        parts=parts,
        doubts=Doubts(replaced & ~is_unknown, errors.are_fragile(parts, df)),
    )
