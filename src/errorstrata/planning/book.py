"""A plan as a field book: a row for each plot, in the order of walking."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from errorstrata.errors import InputError
from errorstrata.planning.allocate import allocation
from errorstrata.planning.positions import positions_of
from errorstrata.planning.request import PlanRequest, column_of

NUMBER, ROW, COLUMN = PLACE_COLUMNS = ("plot_number", "field_row", "field_col")


def field_book(
    request: PlanRequest, seed: int, width: int | None, order: str, responses: Sequence[str]
) -> pd.DataFrame:
    frame = request.frame
    names = [factor.name for factor in request.treatments]
    taken = [*PLACE_COLUMNS, *frame.columns]
    for name in [*names, *responses]:
        if name in taken:
            raise InputError(f"{name!r} is already a column of the field book. Choose another name.")
        taken.append(name)
    places = _places(request, width, order)
    levels = allocation(request, seed)
    book = frame.assign(**places)[list(dict.fromkeys([*places, *frame.columns]))]
    for factor in request.treatments:
        book[factor.name] = column_of(factor.levels, levels[factor.name])
    for name in responses:
        book[name] = np.nan
    book = book.iloc[np.argsort(book[NUMBER].to_numpy(), kind="stable")]
    book.attrs = {}
    return book.reset_index(drop=True)


def _places(request: PlanRequest, width: int | None, order: str) -> dict[str, object]:
    frame = request.frame
    places: dict[str, object] = dict(
        zip(PLACE_COLUMNS, positions_of(request.layout, request.blocks, width, order), strict=True)
    )
    return {name: frame[name] if name in frame else values for name, values in places.items()}
