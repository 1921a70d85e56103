"""Builds the structure that a variance model names, on a factor of the data."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from errorstrata import limits, tolerances
from errorstrata.arrays import Codes, Floats
from errorstrata.data.factor import Factor, label_text
from errorstrata.errors import DataError, InputError, listing
from errorstrata.formula.variance import Written
from errorstrata.mixed.covariance.loadings import FactorAnalytic, Slopes, Unstructured
from errorstrata.mixed.covariance.simple import Autoregressive, Known, Variances
from errorstrata.mixed.covariance.structure import Covariances


@dataclass(frozen=True, eq=False)
class Context:
    """What structures need beyond their factor.

    `known` has the user's matrices. `complete` has each factor before rows without a response were left out, so
    that a level with no data still counts as a step.
    """

    known: Mapping[str, Any]
    complete: Mapping[str, Factor]


def structure_for(written: Written, factor: Factor, context: Context) -> Covariances:
    match written.structure:
        case "ar1":
            return Autoregressive(factor, distances_of(factor, context.complete[factor.name]))
        case "steps" | "even steps":
            return Autoregressive(factor, steps_of(factor, context.complete[factor.name]), written.structure == "steps")
        case "us":
            return Unstructured(factor)
        case "fa":
            return FactorAnalytic(factor, written.order)
        case "linear":
            if (values := factor.scores()) is None:
                raise DataError(f"linear({factor.name}) needs numbers or dates, and {factor.name} holds other labels.")
            return Slopes(factor, values)
        case "known":
            return Known(factor, *_known_matrix(factor, context.known))
    return Variances(factor)


def _among(factor: Factor, complete: Factor) -> Codes:
    return np.asarray(pd.Index(complete.levels).get_indexer(pd.Index(factor.levels)))


def steps_of(factor: Factor, complete: Factor) -> Floats:
    """Each level's place in order. Text that reads as times is in their order."""
    orders = {tuple(np.argsort(times)) for times in complete.times}
    if len(orders) != 1:
        complete.require_one_reading("ar1")
    steps = np.argsort(orders.pop()) if orders else np.arange(len(complete.levels))
    return np.asarray(steps[_among(factor, complete)], float)


def distances_of(factor: Factor, complete: Factor) -> Floats:
    """Numbers and times by value, in units of the least gap; other levels by order."""
    complete.require_one_reading("ar1")
    scores = complete.scores()
    if scores is None or len(scores) < 2:
        return steps_of(factor, complete)
    return np.asarray((scores - scores.min())[_among(factor, complete)] / np.diff(np.sort(scores)).min())


def _known_matrix(factor: Factor, known: Mapping[str, Any]) -> tuple[Any, Floats]:
    """The levels, those with data first, and the matrix in that order."""
    name, frame = factor.name, known.get(factor.name)
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"known({name}) needs known={{{name!r}: matrix}}: a DataFrame with the levels as its index and columns."
        )
    if frame.size > limits.COVARIANCE_ENTRIES:
        raise DataError(
            f"The known matrix for {name} passes the limit of {limits.COVARIANCE_ENTRIES:,} entries. Keep the "
            "levels that you need."
        )
    rows, columns, wanted = (
        [label_text(level) for level in levels] for levels in (frame.index, frame.columns, factor.levels)
    )
    if len(set(rows)) < len(rows) or sorted(rows) != sorted(columns):
        raise DataError(
            f"The known matrix for {name} must have each level once as a row label, and once as a column label."
        )
    if absent := sorted(set(wanted) - set(rows)):
        raise DataError(
            f"The known matrix for {name} lacks {listing(map(repr, absent))}. Add each, or leave out its rows of data."
        )
    extra = np.flatnonzero(~pd.Index(rows).isin(wanted))
    order = wanted + [rows[at] for at in extra]
    try:
        matrix = frame.to_numpy(float)[np.ix_(pd.Index(rows).get_indexer(order), pd.Index(columns).get_indexer(order))]
    except (TypeError, ValueError):
        matrix = np.full((1, 1), np.nan)
    if not np.isfinite(matrix).all() or np.abs(matrix - matrix.T).max() > tolerances.COARSE * np.abs(matrix).max():
        raise DataError(
            f"The known matrix for {name} must be symmetric, with a number in every cell. Fill in both triangles."
        )
    levels = pd.Index([*factor.levels, *frame.index[extra]]).to_numpy() if len(extra) else factor.levels
    return levels, (matrix + matrix.T) / 2
