"""The columns of polars and Arrow tables for pandas, one at a time, so that an unused one may hold anything.

Neither library is imported. polars' own `to_pandas` needs pyarrow, which its users may not have.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from errorstrata.arrays import Codes
from errorstrata.errors import DataError

# Beyond this, a float cannot hold every whole number.
LARGEST_EXACT = 2**53
_ARROW_NUMBERS = re.compile(r"u?int[0-9]+|float|double")
# pandas' own types with a mask for what is missing, as its metadata in an Arrow table name them.
_MASKED = re.compile(r"U?Int[0-9]+|Float[0-9]+|boolean")


@dataclass(frozen=True, eq=False)
class Foreign:
    """A handle for each of another library's `columns`, and the function that makes an array of one.

    `rows` are those kept, or None.
    """

    names: list[str]
    columns: Sequence[Any]
    convert: Callable[[Any], Any]
    index: pd.Index
    attrs: Mapping[str, Any] = field(default_factory=dict)
    rows: Codes | None = None

    def values(self, place: int) -> Any:
        """A column as a numpy or pandas array."""
        values = converted(self.names[place], self.columns[place], self.convert)
        return values if self.rows is None else values[self.rows]

    def take(self, rows: Codes) -> "Foreign":
        return replace(self, index=self.index[rows], rows=rows if self.rows is None else self.rows[rows])

    def frame(self) -> pd.DataFrame:
        """Every column. One that cannot be converted is held as if it were lists."""
        columns = {}
        for place in range(len(self.names)):
            try:
                columns[place] = self.values(place)
            except DataError:
                columns[place] = _nested(len(self.index))
        frame = pd.DataFrame(columns, self.index)
        frame.columns, frame.attrs = self.names, self.attrs
        return frame


def from_polars(table: Any) -> Foreign:
    return Foreign(table.columns, table.get_columns(), _polars_values, pd.RangeIndex(table.height))


def from_arrow(table: Any) -> Foreign:
    """A table that was made from pandas gets back its index and its types."""
    names, about = table.schema.names, table.schema.pandas_metadata or {}
    in_index = [place for place, name in enumerate(names) if name in about.get("index_columns", ())]
    index = None
    with suppress(ValueError, TypeError, LookupError, NotImplementedError):  # The bases of Arrow's errors.
        index = table.select(in_index).to_pandas().index
    if index is None or len(index) != table.num_rows:
        index, in_index = pd.RangeIndex(table.num_rows), []
    places = [place for place in range(len(names)) if place not in in_index]
    written = {column.get("field_name"): column.get("numpy_type") for column in about.get("columns", ())}

    def convert(place: int) -> Any:
        if _MASKED.fullmatch(kind := str(written.get(names[place]))):
            with suppress(TypeError, ValueError):  # The column may have been replaced since.
                return pd.api.types.pandas_dtype(kind).__from_arrow__(table.column(place))
        return arrow_values(table.column(place))

    return Foreign([names[place] for place in places], places, convert, index, about.get("attributes", {}))


def converted(name: str, column: Any, convert: Callable[[Any], Any]) -> Any:
    try:
        return convert(column)
    except (KeyboardInterrupt, SystemExit, MemoryError):
        raise
    except BaseException as error:  # A panic in polars is no Exception.
        raise DataError(f"Column {name!r} cannot be read ({error}). Cast it to numbers, text or dates.") from None


def whole_numbers(cells: Sequence[int | None]) -> Any:
    """As the plainest array that keeps every digit. Beside an empty cell, that is floats only for short numbers."""
    largest = max((abs(cell) for cell in cells if cell is not None), default=0)
    if largest > np.iinfo(np.int64).max:
        return np.array(cells, dtype=object)
    if None not in cells:
        return np.array(cells, dtype=np.int64)
    return np.array(cells, dtype=float) if largest <= LARGEST_EXACT else pd.array(cells, dtype=pd.Int64Dtype())


def arrow_values(column: Any) -> Any:
    if column.type.num_fields:
        return _nested(len(column))
    if hasattr(column.type, "index_type"):
        return _arrow_categories(column)
    if _ARROW_NUMBERS.fullmatch(str(column.type)):
        has_gaps = column.null_count and "int" in str(column.type)
        return whole_numbers(column.to_pylist()) if has_gaps else np.asarray(column)
    try:
        series = column.to_pandas()
    except (ValueError, OverflowError):  # Python has no such time or date, but its text will do for a label.
        series = column.cast("string").to_pandas()
    return series.to_numpy() if isinstance(series.dtype, np.dtype) else series.array


def _arrow_categories(column: Any) -> pd.Categorical:
    """In the dictionary's order. Arrow, unlike pandas, lets a dictionary hold a null, or a value twice."""
    whole = column.combine_chunks() if hasattr(column, "chunks") else column
    places, levels = pd.factorize(pd.Index(arrow_values(whole.dictionary)))
    indices = whole.indices.cast("int64").fill_null(-1).to_numpy()
    return pd.Categorical.from_codes(np.append(places, -1)[indices], levels, ordered=column.type.ordered)


def _polars_values(column: Any) -> Any:
    kind = column.dtype
    if type(kind).__name__ == "Enum":
        return pd.Categorical(column.to_list(), categories=kind.categories.to_list())
    if kind.is_nested():
        return _nested(len(column))
    if kind.is_integer() and (column.null_count() or str(kind).endswith("128")):
        return whole_numbers(column.to_list())
    if zone := getattr(kind, "time_zone", None):
        return pd.DatetimeIndex(column.to_numpy(), tz="UTC").tz_convert(zone).array
    return column.to_numpy()


def _nested(rows: int) -> Any:
    """Stands for a column of lists or records, which is refused only if an analysis uses it."""
    cells = np.empty(rows, dtype=object)
    cells.fill([...])
    return cells
