"""One view of the kinds of table that a caller may pass. Nothing here changes the caller's data."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from errorstrata.arrays import Codes, Floats
from errorstrata.data.doubts import DOUBTS as DOUBTS
from errorstrata.data.doubts import standing_doubt
from errorstrata.data.foreign import Foreign, arrow_values, converted, from_arrow, from_polars, whole_numbers
from errorstrata.errors import DataError, listing

# The key in a DataFrame's attrs for the file that it came from, so that no report overwrites that file.
SOURCE = "errorstrata.source"
UNCALCULATED = "holds a formula that was never calculated"
TWO_MARKS = "its mark may be a decimal mark or may separate thousands"
# The key for the columns whose decimal mark `read_table` took for granted: a note for each.
GUESSES = "errorstrata.guesses"
# The key for the columns that shared a name in their file, and are called "column 4: name": a complaint for each.
REPEATED = "errorstrata.repeated"
# The key for the numbers behind the value labels of an SPSS, Stata or SAS file: {column: {label: number}}.
LABELLED = "errorstrata.labelled"
# The key for the columns whose declared order has levels that no row has: {column: all the levels}.
ORDERS = "errorstrata.orders"
MISSING_MARKS = frozenset({"", "na", "n/a", "#n/a", "nan", "null", "*", ".", "-", "–", "—"})
NUMBER = re.compile(r"[+-]?(?:[0-9]+(?:\.[0-9]*)?|\.[0-9]+)(?:[eE][+-]?[0-9]+)?")


class LineName(str):
    """The name of an index that holds a file's line numbers. Unlike other named indexes, it is no column."""

    __slots__ = ()


class Table:
    """Columns by name, and words for the rows that a message points at."""

    def __init__(self, data: Any) -> None:
        self._source = source = _as_source(data)
        self.index, self.attrs = source.index, source.attrs
        if len(self.index) == 0:
            raise DataError("The data have no rows. Give a table with one row for each unit.")
        self.sources = tuple(path for path in [self.attrs.get(SOURCE)] if isinstance(path, str))
        names = source.names if isinstance(source, Foreign) else list(map(str, source.columns.tolist()))
        self._places = {name: place for place, name in enumerate(names)}
        self._columns: dict[str, pd.Series] = {}
        self._repeated: set[str] = set()
        if len(self._places) < len(names):
            self._repeated = {name for name, n in Counter(names).items() if n > 1}
        # A name that a file had twice is still known, so that an analysis which uses it is told why it cannot.
        renamed = self.attrs.get(REPEATED, {})
        shared = {name.partition(": ")[2] for name in renamed if name in self._places} - self._places.keys()
        self._repeated |= shared
        self._levels = [name for name in self.index.names if isinstance(name, str) and not isinstance(name, LineName)]
        self.names = list(dict.fromkeys([*self._places, *self._levels, *sorted(shared)]))

    def __len__(self) -> int:
        return len(self.index)

    @cached_property
    def frame(self) -> pd.DataFrame:
        """Every column at once. Prefer `column`, which converts no more of a polars or Arrow table than it must."""
        return self._source.frame() if isinstance(self._source, Foreign) else self._source

    def take(self, rows: Codes) -> "Table":
        """The rows at these positions."""
        return Table(self._source.take(rows))

    def with_numbers(self, name: str, values: Floats) -> pd.DataFrame:
        """A copy of the data in which one column has other values."""
        frame = self.frame.copy(deep=False)
        if name not in self._places:
            return frame.assign(**{name: values})
        frame.isetitem(self._places[name], values)
        return frame

    @property
    def was_read(self) -> bool:
        """Whether it came from `read_table`, so that it could be read again in another way."""
        return bool(self.sources) or isinstance(self.index.name, LineName)

    def column(self, name: str) -> pd.Series:
        if name in self._repeated:
            raise DataError(f"Several columns are called {name!r}. Give each its own name.")
        if name not in self._places:
            return pd.Series(self.index.get_level_values(name))
        if name in self._columns:
            return self._columns[name]
        if isinstance(self._source, Foreign):
            column = pd.Series(self._source.values(self._places[name]), self.index, name=name)
        else:
            column = self._source.iloc[:, self._places[name]]
            if isinstance(column.dtype, pd.ArrowDtype):
                values = converted(name, column.array.__arrow_array__(), arrow_values)
                column = pd.Series(values, self.index, name=column.name)
        return self._columns.setdefault(name, column)

    def usable(self, names: Iterable[str]) -> Iterator[tuple[str, pd.Series]]:
        """Those of these columns that can be had, for a guard that looks beyond the model."""
        for name in names:
            try:
                column = self.column(name)
            except DataError:
                continue
            yield name, column

    def is_repeated(self, name: str) -> bool:
        """Whether several columns have this name."""
        return name in self._repeated

    def require_calculated(self, name: str) -> None:
        """A workbook's formulas with no result are kept as "=B5", which would pass for labels."""
        if (doubt := standing_doubt(self.attrs, name, self.column(name))) and UNCALCULATED in doubt:
            raise DataError(doubt)

    def rows(self, positions: Iterable[Any]) -> str:
        return name_rows(self.index, positions)

    def numbers(self, name: str) -> Floats:
        """A column as floats, with NaN where it is empty. The result may be a view: do not write to it."""
        column = self.column(name)
        if column.dtype.kind in "biuf":
            plain = isinstance(column.dtype, np.dtype)
            values = np.asarray(column.to_numpy(float) if plain else column.to_numpy(float, na_value=np.nan))
        elif column.dtype.kind in "Mmc":
            raise DataError(f"Column {name!r} holds {column.dtype} values. Convert them to plain numbers.")
        else:
            values = self._parsed(name, column)
        infinite = np.isinf(values)
        if infinite.any():
            raise DataError(
                f"Column {name!r} is infinite (inf) in {self.rows(np.flatnonzero(infinite))}. "
                "Correct the value, or leave the cell empty if it is missing."
            )
        return values

    def _parsed(self, name: str, column: pd.Series) -> Floats:
        cells = column.astype(object).tolist()
        if doubt := standing_doubt(self.attrs, name, column):
            raise unreadable_column(doubt)
        if behind := self.attrs.get(LABELLED, {}).get(name):
            cells = [behind.get(cell, cell) if isinstance(cell, str) else cell for cell in cells]
        parsed = [as_number(cell) for cell in cells]
        bad = [row for row, value in enumerate(parsed) if value is None]
        if bad:
            remedy = "Correct the value, or leave the cell empty if it is missing."
            first, remedies = cells[bad[0]], []
            if isinstance(first, str) and NUMBER.fullmatch(first.replace(",", ".")):
                remedy = "Write one decimal mark throughout the column. It may be a comma only "
                remedy += "in a text file or workbook that read_table reads."
            elif isinstance(first, str) and first.startswith(("–", "—")) and as_number(first[1:]) is not None:
                remedy = "Write a minus sign or a hyphen for that dash."
            elif len(bad) > len(cells) / 2:
                remedy = "If they are outcomes, code them as numbers, such as 1 for yes and 0 for no."
            elif isinstance(first, str):
                remedies = [{"method": "read_table", "missing": [first]}]
                remedy += f" If it marks a missing value, read the file with missing=[{first!r}] (--missing)."
            raise DataError(
                f"Column {name!r} should hold numbers, but has "
                f"{listing(dict.fromkeys(repr(cells[row]) for row in bad), 4)} in {self.rows(bad)}. {remedy}",
                *remedies,
            )
        return np.array(parsed, dtype=float)

    def block_of_numbers(self, names: list[str]) -> Floats | None:
        """Many columns at once, unchecked, or None unless all are plain numeric columns."""
        if self._repeated or not all(name in self._places for name in names):
            return None
        if isinstance(self._source, Foreign):
            try:
                columns = [np.asarray(self._source.values(self._places[name])) for name in names]
            except DataError:
                return None
            if any(column.dtype.kind not in "biuf" for column in columns):
                return None
            values = np.array(columns).T
        else:
            values = np.asarray(self._source.iloc[:, [self._places[name] for name in names]].to_numpy())
        return values.astype(float, copy=False) if values.dtype.kind in "biuf" else None


def as_number(cell: Any) -> float | None:
    """A cell's value: NaN if it is marked as missing, None if it is no number."""
    if isinstance(cell, str):
        text = cell.strip().replace("\u2212", "-")
        if text.casefold() in MISSING_MARKS:
            return np.nan
        text = text.removesuffix("%").rstrip()
        return float(text) if NUMBER.fullmatch(text) else None
    if cell is None or cell is pd.NA or cell is pd.NaT:
        return np.nan
    return float(cell) if isinstance(cell, Real | np.bool_) or hasattr(cell, "as_integer_ratio") else None


def unreadable_column(doubt: str) -> DataError:
    """For a column that `read_table` could not take for numbers."""
    if TWO_MARKS not in doubt:
        return DataError(doubt)
    return DataError(doubt, *({"method": "read_table", "decimal": mark} for mark in ".,"), code="decimal-mark")


def name_rows(index: pd.Index, positions: Iterable[Any]) -> str:
    """'row 5' by the index's own labels; 'line 7' where the index holds a file's line numbers."""
    places = [int(position) for position in positions]
    word, labels = "row", index[places].tolist()
    if index.name == "line":
        word, labels = "line", list(dict.fromkeys(labels))
    elif not index.is_unique:
        word, labels = "row position", places
    return f"{word}{'s' if len(labels) > 1 else ''} {listing(labels)}"


def _as_source(data: Any) -> pd.DataFrame | Foreign:
    if isinstance(data, pd.DataFrame | Foreign):
        return data
    if hasattr(data, "to_pydict"):
        return from_arrow(data)
    if hasattr(data, "get_columns"):
        return from_polars(data)
    if isinstance(data, Mapping):
        try:
            return pd.DataFrame({name: _with_every_digit(cells) for name, cells in data.items()})
        except (ValueError, TypeError) as error:
            raise DataError(f"The columns make no table ({error}). Give each the same length.") from None
    remedy = " To read a file, use errorstrata.read_table." if isinstance(data, str) else ""
    raise DataError(
        f"The data must be a pandas, polars or Arrow table or a dict of columns, not {type(data).__name__}.{remedy}"
    )


def _with_every_digit(cells: Any) -> Any:
    """pandas would make floats of a list of whole numbers that has a None."""
    is_gapped = isinstance(cells, list | tuple) and set(map(type, cells)) == {int, type(None)}
    return whole_numbers(cells) if is_gapped else cells
