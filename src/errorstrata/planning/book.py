"""A plan as a field book: a row for each plot, in the order of walking."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from errorstrata.arrays import Codes
from errorstrata.data.factor import Factor, read_factor
from errorstrata.data.table import Table
from errorstrata.errors import InputError, require_choice
from errorstrata.planning.making import Made, made_plan
from errorstrata.planning.positions import ORDERS, numbered, positions_of
from errorstrata.planning.request import PlanRequest, column_of
from errorstrata.strata.layout import Layout

NUMBER, ROW, COLUMN = PLACE_COLUMNS = ("plot_number", "field_row", "field_col")


@dataclass(frozen=True, eq=False)
class FieldPlan:
    """A request, the plan that was made for it, and its field book."""

    request: PlanRequest
    made: Made
    book: pd.DataFrame


def field_plan(request: PlanRequest, seed: int, width: int | None, order: str, responses: Sequence[str]) -> FieldPlan:
    frame = request.frame.reset_index(drop=True)
    taken = [*PLACE_COLUMNS, *frame.columns]
    for name in [*(factor.name for factor in request.treatments), *responses]:
        if name in taken:
            raise InputError(f"{name!r} is already a column of the field book. Choose another name.")
        taken.append(name)
    places = _places(frame, request, width, order)
    made = made_plan(request, seed, np.column_stack([places[ROW], places[COLUMN]]))
    levels = made.levels
    if request.combinations is not None and not request.model:
        (rows,) = levels.values()
        levels = {factor.name: request.combinations[rows, at] for at, factor in enumerate(request.treatments)}
    columns = {**places, **dict(frame.items())}
    columns |= {factor.name: column_of(factor.levels, levels[factor.name]) for factor in request.treatments}
    book = pd.DataFrame(columns | dict.fromkeys(responses, np.nan))
    walk = np.argsort(read_factor(Table(book), NUMBER).codes, kind="stable")
    book = book.iloc[walk].reset_index(drop=True)
    book.attrs.update({"quality": made.quality} if made.quality else {})
    return FieldPlan(request, made, book)


def _places(frame: pd.DataFrame, request: PlanRequest, width: int | None, order: str) -> dict[str, Codes]:
    """A table of units may bring its own rows and columns, and its own numbers."""
    require_choice("order", order, ORDERS)
    if (ROW in frame) != (COLUMN in frame):
        raise InputError(f"The units have only one of the columns {ROW} and {COLUMN}. Give both, or neither.")
    if ROW not in frame:
        return dict(
            zip(PLACE_COLUMNS, positions_of(_as_listed(frame, request), request.blocks, width, order), strict=True)
        )
    if width is not None:
        raise InputError(f"The units have {ROW} and {COLUMN}, so the field has its width already. Leave width out.")
    rows, columns = (read_factor(Table(frame), name).codes for name in (ROW, COLUMN))
    return {NUMBER: numbered(rows, columns, order), ROW: rows, COLUMN: columns}


def _as_listed(frame: pd.DataFrame, request: PlanRequest) -> Layout:
    """Places that have names, such as top, middle and bottom, lie in the order of the table of units."""
    factors = dict(request.layout.factors)
    for name, factor in factors.items():
        is_text = factor.levels.dtype.kind == "O" and not isinstance(frame[name].dtype, pd.CategoricalDtype)
        if is_text and not factor.is_numbered:
            codes, order = pd.factorize(factor.codes)
            factors[name] = Factor(name, codes, factor.levels[order])
    return Layout(factors, len(frame), request.layout.likely_grids)
