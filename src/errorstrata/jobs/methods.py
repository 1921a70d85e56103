"""An analysis with its arguments from a spec or a command line."""

from collections.abc import Callable, Mapping
from functools import partial
from importlib import import_module
from typing import Any

import pandas as pd

from errorstrata.data.table import NUMBER, as_number
from errorstrata.errors import DataError, InputError
from errorstrata.jobs.options import FUNCTIONS, options_of

# Before the name of a file in `known`, this says that it holds markers.
MARKERS = "markers:"


def fitter(
    method: str, given: Mapping[str, Any], data: pd.DataFrame, read: Callable[[str], pd.DataFrame]
) -> "partial[Any]":
    """The method with all but its formula filled in. `read` gives the table in a file that `known` names."""
    arguments = {name: given[name] for name in options_of(method) if name in given}
    if method == "glmm" and "family" not in arguments:
        raise InputError(
            "glmm needs the family: poisson for counts, binomial for successes out of a total, "
            "negative-binomial, gamma or ordinal."
        )
    if "known" in arguments:
        if not all(isinstance(path, str) for path in arguments["known"].values()):
            raise InputError('known gives a file for each factor, as in known = { gen = "kinship.csv" }.')
        arguments["known"] = {name: _known(path, read) for name, path in arguments["known"].items()}
    return partial(getattr(import_module(f"errorstrata.api.{method}"), FUNCTIONS[method]), data=data, **arguments)


def _known(path: str, read: Callable[[str], pd.DataFrame]) -> pd.DataFrame:
    """A table of markers has the lines in its first column."""
    if not path.startswith(MARKERS):
        return _as_matrix(read(path), path)
    from errorstrata.api.kinship import kinship

    table = read(path.removeprefix(MARKERS))
    return kinship(table.set_index(table.columns[0]))


def _as_matrix(table: pd.DataFrame, path: str) -> pd.DataFrame:
    """The levels head the columns, and may also stand in a first column."""
    rows, columns = table.shape
    if columns not in (rows, rows + 1):
        raise DataError(
            f"{path} has {rows:,} rows and {columns:,} columns. A known matrix is square, with its levels as "
            "the header."
        )
    matrix = table.iloc[:, columns - rows :]
    if columns == rows:
        return matrix.set_axis(matrix.columns)
    # A column of labels such as 007 is read as numbers, and the header is not.
    by_value = {as_number(name): name for name in matrix.columns if NUMBER.fullmatch(str(name))}
    return matrix.set_axis(
        [label if isinstance(label, str) else by_value.get(label, label) for label in table.iloc[:, 0]]
    )
