"""Values of the numeric treatments and the covariates, at which means and predictions are taken."""

from collections.abc import Callable, Mapping
from itertools import product
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from errorstrata import limits, tolerances
from errorstrata.arrays import Floats
from errorstrata.data.names import free_name
from errorstrata.data.table import Table, as_number
from errorstrata.errors import InputError, listing, suggestion
from errorstrata.formula.tokens import Names
from errorstrata.formula.variables import evaluated
from errorstrata.inference.analysis import Analysis
from errorstrata.notes import warn
from errorstrata.treatments.weights import Point

# By column: a value for each of some rows. They are numbers, but labels for a covariate that holds labels.
Setting: TypeAlias = Mapping[str, Any]
# The variance of a tie. It allows for shares that were rounded to two decimals.
_TIED = 1e-3


def numeric_columns(analysis: Analysis) -> list[str]:
    """The numeric columns on which a fitted mean depends."""
    fitted = (analysis.model.covariates[z] for z in analysis.fitted_covariates)
    columns = [name for covariate in fitted if covariate.level is None for name in covariate.columns]
    return list(dict.fromkeys([*analysis.model.structure.variables, *columns]))


def labelled_columns(analysis: Analysis) -> list[str]:
    fitted = (analysis.model.covariates[z] for z in analysis.fitted_covariates)
    return list(dict.fromkeys(z.columns[0] for z in fitted if z.level is not None))


def numeric_column(analysis: Analysis, name: object, option: str) -> str:
    choices = numeric_columns(analysis)
    if isinstance(name, str) and len(found := Names(choices).matches(name)) == 1:
        return found[0]
    if name in analysis.margins.factors:
        raise InputError(
            f"{name} is a factor in this fit, and {option} needs a number. Fit it with numeric={name!r}. A nonlinear "
            f"curve through its means has its own optimum and doses: see curve."
        )
    remedy = suggestion(str(name), choices) if choices else "This fit has none."
    raise InputError(f"{option} needs a numeric treatment or a fitted covariate, and {name!r} is neither. {remedy}")


def on_units(analysis: Analysis, name: str) -> Floats:
    """A numeric column's value on each of the layout's units. It means nothing where there is no response."""
    if name in analysis.layout.variables.values:
        return analysis.layout.variables.values[name]
    if name in analysis.origin.inside_covariates:
        values = analysis.origin.inside_covariates[name]
        values = values if analysis.rows is None else values[analysis.rows]
        return np.pad(values, (0, analysis.layout.units - len(values)))
    place = analysis.covariates.index(name)
    return np.asarray(analysis.covariate_at(place, None) + analysis.covariate_means[place])


def observed(analysis: Analysis, name: str) -> Floats:
    return np.asarray(on_units(analysis, name)[~np.isnan(analysis.response)])


def range_of(analysis: Analysis, name: str) -> tuple[float, float]:
    if name in analysis.layout.variables.ranges:
        return analysis.layout.variables.ranges[name]
    values = observed(analysis, name)
    return float(values.min()), float(values.max())


def point_at(analysis: Analysis, setting: Setting) -> Point:
    """With a row for each of the setting's values, and whatever it leaves out at its mean.

    Where an expression has no value, such as the log of 0, the point is not finite.
    """
    effects, variables = analysis.effects, analysis.layout.variables
    rows = max(map(len, setting.values()), default=1)
    values = {name: np.full(rows, mean) for name, mean in variables.means.items() if name not in setting} | {**setting}
    shifts = np.zeros((rows, len(analysis.covariates)))
    for z in analysis.fitted_covariates if values else ():
        covariate = analysis.origin.covariates[z]
        if not any(name in values for name in covariate.columns):
            continue
        if covariate.level is not None:
            found = covariate.evaluate(Table({name: values[name] for name in covariate.columns}))
        else:
            others = {n: np.full(rows, observed(analysis, n).mean()) for n in covariate.columns if n not in values}
            found = evaluated(covariate, values | others)
        shifts[:, z] = found - analysis.covariate_means[z]
    multiples = effects.multiples_at(values, setting.keys())
    columns = [np.broadcast_to(own, (rows, own.shape[1])) for own in multiples]
    return Point(np.ones(rows), columns, shifts)


def require_finite(point: Point, setting: Setting) -> Point:
    if not (finite := point.is_finite).all():
        where = listing(f"{name} = {list(values)[finite.argmin()]}" for name, values in setting.items())
        raise InputError(
            f"An expression of the model has no finite value at {where or 'the means of its variables'}. Choose "
            "other values."
        )
    return point


def warn_of_extrapolation(name: str, values: Floats, low: float, high: float) -> None:
    slack = tolerances.COARSE * (high - low)
    if len(outside := values[(values < low - slack) | (values > high + slack)]):
        warn(
            "extrapolation",
            f"{name} = {listing((f'{value:.4g}' for value in np.unique(outside)[:100]), 3)} lies outside the data, "
            f"which run from {low:.4g} to {high:.4g}. The results there rest on the form of the model alone.",
        )


def warn_of_broken_ties(analysis: Analysis, setting: Setting) -> None:
    """Some variables may move only together in the data, as the shares of a mixture do.

    Such a tie is a direction in which the standardized variables hardly vary.
    """
    names = numeric_columns(analysis)
    if len(names) < 2 or not set(names) & set(setting):
        return
    data = np.column_stack([observed(analysis, name) for name in names])
    centres, sizes = data.mean(axis=0), np.where(data.std(axis=0) > 0, data.std(axis=0), np.inf)
    standard = (data - centres) / sizes
    variances, axes = np.linalg.eigh(standard.T @ standard / len(data))
    ties = axes[:, variances < _TIED]
    rows = max(map(len, setting.values()))
    new = np.column_stack(
        [setting.get(name, np.full(rows, centre)) for name, centre in zip(names, centres, strict=True)]
    )
    allowed = 2 * np.abs(standard @ ties).max(axis=0, initial=0) + np.sqrt(_TIED)
    if (broken := (np.abs((new - centres) / sizes @ ties) > allowed).any(axis=0)).any():
        tied = listing(name for name, row in zip(names, ties[:, broken], strict=True) if np.abs(row).max() > 0.1)
        warn(
            "extrapolation",
            f"In the data {tied} vary only together, as the shares of a mixture do. These results change one without "
            "the others, and so describe settings that may be impossible. Predictions at settings like those of the "
            "data avoid this.",
            advice="Use predict, with a row for each.",
        )


def read_at(analysis: Analysis, at: Any) -> dict[str, Any]:
    """By column, one value or a list of them."""
    if at is None:
        return {}
    if not isinstance(at, Mapping):
        raise InputError("at must map numeric treatments or covariates to values, as in {'x': 17} or {'x': [0, 50]}.")
    found = {}
    for key, given in at.items():
        is_labelled, is_list = key in labelled_columns(analysis), np.ndim(given) > 0
        name, values = key if is_labelled else numeric_column(analysis, key, "at"), list(given) if is_list else [given]
        if not is_labelled:
            values = [as_number(value) for value in values]
            if not values or any(value is None or not np.isfinite(value) for value in values):
                raise InputError(f"at needs a number, or a list of numbers, for {name}, not {given!r}.")
            warn_of_extrapolation(name, np.array(values), *range_of(analysis, name))
        found[name] = values if is_list else values[0]
    return found


def table_at(analysis: Analysis, at: Mapping[str, Any], table_of: Callable[[Setting], pd.DataFrame]) -> pd.DataFrame:
    """A table for each combination of the values in `at`, stacked. A list of values gets a column, at the front."""
    lists = [given if isinstance(given, list) else [given] for given in at.values()]
    if np.prod([float(len(values)) for values in lists]) > limits.SETTINGS:
        raise InputError(f"at gives more than {limits.SETTINGS:,} combinations of values. Use fewer, or predict.")
    tables = []
    for values in product(*lists):
        setting = {name: np.array([value]) for name, value in zip(at, values, strict=True)}
        warn_of_broken_ties(analysis, setting)
        table = table_of(setting)
        for place, name in enumerate(name for name, given in at.items() if isinstance(given, list)):
            table.insert(place, free_name(name, table.columns), setting[name].item())
        tables.append(table)
    return tables[0] if len(tables) == 1 else pd.concat(tables, ignore_index=True)
