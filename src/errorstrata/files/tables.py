"""`read_table` and `load_example`."""

import os
import sys
from collections.abc import Iterable, Sequence
from fnmatch import fnmatchcase
from importlib import resources
from numbers import Real
from pathlib import Path
from typing import IO, Any

import numpy as np
import pandas as pd

from errorstrata import limits
from errorstrata.data.factor import label_text
from errorstrata.data.names import free_name
from errorstrata.data.table import NUMBER, SOURCE
from errorstrata.errors import DataError, InputError, require_choice, suggestion
from errorstrata.files.columns import typed_columns
from errorstrata.files.delimited import read_delimited
from errorstrata.files.grid import fill_gaps, find_table
from errorstrata.files.sheets import is_workbook, read_sheet
from errorstrata.formula.model import as_texts
from errorstrata.formula.tokens import Names

_EXAMPLE = "example:"


def read_table(
    path: str | os.PathLike[str] | IO[Any],
    *,
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    labels: Sequence[str] | None = None,
    fill_down: Sequence[str] | None = None,
    stack: Sequence[str] | None = None,
    into: Sequence[str] = ("time", "value"),
) -> pd.DataFrame:
    """A table from delimited text, xlsx, xls or ods. `path` may be an open file, or "-" for standard input.

    The format, `encoding`, `delimiter`, `decimal` mark and `header` line are found from the file. Where
    it is ambiguous, the error names the option that settles it. `sheet` is a name or a number from 1.
    Columns in `labels` stay text, and those in `fill_down` repeat a value into the empty cells below it.
    `stack` turns its columns into rows, under the two names in `into`. These three lists of columns may
    hold patterns, such as "Week*".

    Parameters
    ----------
    path, sheet, encoding, delimiter, decimal, header, labels, fill_down, stack, into
        As described above.

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> es.read_table("example:oats").shape
    (72, 4)
    """
    frame = read_by_line(path, sheet, encoding, delimiter, decimal, header, labels, fill_down, stack, into)
    return frame.reset_index(drop=True)


def read_by_line(
    path: str | os.PathLike[str] | IO[Any],
    sheet: str | int | None = None,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    header: int | None = None,
    labels: Sequence[str] | None = None,
    fill_down: Sequence[str] | None = None,
    stack: Sequence[str] | None = None,
    into: Sequence[str] = ("time", "value"),
) -> pd.DataFrame:
    """`read_table` with the file's line numbers as the index, so that later messages can give them."""
    require_choice("decimal", decimal, (None, ".", ","))
    content = read_bytes(path)
    if is_workbook(content):
        rows, delimiter = read_sheet(content, sheet), ""
    elif sheet is not None:
        raise DataError("This file is text, and has no sheets. Leave out the option sheet.")
    else:
        rows, delimiter = read_delimited(content, encoding, delimiter)
    grid = find_table(rows, header, by_blanks=delimiter == " ")
    names = Names(grid.columns)
    fill_gaps(grid, _columns("fill_down", fill_down, names))
    columns = typed_columns(grid, decimal, delimiter, _columns("labels", labels, names))
    frame = pd.DataFrame(columns, index=pd.Index(grid.lines, name="line"))
    if stack is not None:
        frame = _stacked(frame, _columns("stack", stack, names), as_texts("into", into))
    if isinstance(path, str | os.PathLike) and os.path.isfile(path):
        frame.attrs[SOURCE] = os.path.abspath(path)
    return frame


def load_example(name: str) -> pd.DataFrame:
    """One of the classic data sets that come with errorstrata, such as "oats".

    Parameters
    ----------
    name : str

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> es.load_example("oats").shape
    (72, 4)
    """
    return read_table(f"{_EXAMPLE}{name}")


def read_bytes(path: str | os.PathLike[str] | IO[Any]) -> bytes:
    too_large = DataError(
        f"The file is larger than the limit of {limits.FILE_BYTES:,} bytes. Read it with pandas or polars, and "
        "pass the table in Python."
    )
    if isinstance(path, str) and path.startswith(_EXAMPLE):
        return _example(path.removeprefix(_EXAMPLE))
    try:
        if path == "-" or hasattr(path, "read"):
            stream: Any = getattr(sys.stdin, "buffer", sys.stdin) if path == "-" else path
            content = _up_to_limit(stream)
        elif os.path.getsize(path) > limits.FILE_BYTES:
            raise too_large
        else:
            with open(path, "rb") as file:
                content = _up_to_limit(file)
    except InputError:
        raise
    except (OSError, ValueError, TypeError) as error:
        raise DataError(
            f"{path} cannot be read: {getattr(error, 'strerror', None) or error}. Check the path."
        ) from None
    if len(content) > limits.FILE_BYTES:
        raise too_large
    return content


def _up_to_limit(stream: IO[Any]) -> bytes:
    content = bytearray()
    while len(content) <= limits.FILE_BYTES and (chunk := stream.read(1 << 20)):
        content += chunk.encode(errors="replace") if isinstance(chunk, str) else chunk
    return bytes(content)


def _example(name: str) -> bytes:
    folder = resources.files("errorstrata") / "examples"
    known = sorted(Path(file.name).stem for file in folder.iterdir() if file.name.endswith(".csv"))
    if name not in known:
        raise DataError(f"There is no example {name!r}. {suggestion(name, known)}")
    return (folder / f"{name}.csv").read_bytes()


def _columns(option: str, given: Sequence[str] | None, names: Names) -> list[str]:
    if isinstance(given, Iterable) and not isinstance(given, str):
        given = [label_text(name) if isinstance(name, Real) else name for name in given]
    found: list[str] = []
    for name in as_texts(option, given):
        matches = names.matches(name)
        found += (own := matches or [column for column in names.names if fnmatchcase(column, name)])
        if len(matches) > 1 or not own:
            raise DataError(f"{option} names {name!r}, which is not a column. {suggestion(name, names.names)}")
    return list(dict.fromkeys(found))


def _stacked(frame: pd.DataFrame, stack: list[str], into: list[str]) -> pd.DataFrame:
    rest = frame.drop(columns=stack)
    if not stack or len(set(into)) != 2 or len(into) != 2 or set(into) & set(rest.columns):
        raise DataError("stack needs some columns, and into two new names: one for the factor, one for the values.")
    if rest.empty or rest.duplicated().any():
        # Nothing else says which values came from one subject.
        rest.insert(0, free_name("row", [*rest.columns, *into]), np.arange(1, len(rest) + 1))
    long = rest.iloc[np.repeat(np.arange(len(rest)), len(stack))].copy()
    levels: Any = stack
    if all(map(NUMBER.fullmatch, stack)) and len(set(map(float, stack))) == len(stack):
        levels = pd.to_numeric(pd.Series(stack))
    long[into[0]] = pd.Categorical.from_codes(np.tile(np.arange(len(stack)), len(rest)), levels)
    long[into[1]] = frame[stack].to_numpy().ravel()
    return long
