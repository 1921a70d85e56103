"""Columns as factors: a code for each unit, and the levels in order."""

import re
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from errorstrata.arrays import Coded, Codes, Floats, Stored, chunks, recoded, storage, without_unused
from errorstrata.data.table import NUMBER, Table, as_number
from errorstrata.data.times import are_run_together, may_be_days_and_months, time_readings
from errorstrata.errors import DataError, listing
from errorstrata.notes import warn

_DIGITS = re.compile(r"([0-9]{1,300}(?:\.[0-9]{1,300}(?![0-9]*\.))?)")
_COUNTER = re.compile(r"[0-9]+(?:\.[0-9]+)?")
# A single-precision 0.2 that was widened takes at least so many characters to write, which no one types. It also fills
# most of its 24 bits, unlike a dilution such as 1/1048576.
_WIDENED_LENGTH, _LEAST_NUMERATOR, _MOST_NUMERATOR = 13, 2**10, 2**24


@dataclass(frozen=True, eq=False)
class Factor(Coded):
    """A column of labels, as each unit's place among the `levels`."""

    name: str
    stored: Stored
    levels: Any  # a numpy or pandas array
    is_ordered: bool = False  # whether the user declared their order

    def take(self, rows: Codes | slice) -> "Factor":
        """The factor on some of the units, without the levels that they do not use."""
        stored, used = without_unused(self.stored[rows], len(self.levels))
        return Factor(self.name, stored, self.levels[used], self.is_ordered)

    def label(self, unit: int) -> str:
        return label_text(self.levels[self.stored[unit]])

    def places_in(self, complete: "Factor") -> Codes:
        """Where each level stands among those of the same column on more rows."""
        return np.asarray(pd.Index(complete.levels).get_indexer(pd.Index(self.levels)))

    def label_ranks(self) -> Codes:
        """Each level's place if they were sorted by their labels, whatever order was declared."""
        return np.argsort(_sorting(self.levels))

    def scores(self) -> Floats | None:
        """The levels as numbers (times as days), or None if they are not quantities."""
        kind = self.levels.dtype.kind
        if kind in "Mm":
            times = pd.Index(self.levels)
            return np.asarray((times - times.min()) / pd.Timedelta(days=1), dtype=float)
        values = np.array([as_number(level) for level in self.levels], dtype=float)
        if np.isfinite(values).all() and not self.times:
            return values if len(set(values)) == len(values) else None
        return self.times[0] if len(self.times) == 1 else None

    @cached_property
    def times(self) -> list[Floats]:
        """Each way in which levels that are text, or numbers such as 20240528, can be read as times."""
        kind = self.levels.dtype.kind
        if kind != "O" and not (kind in "iuf" and are_run_together(self.levels)):
            return []
        labels = [label_text(level) for level in self.levels]
        return time_readings(labels, not self.is_alphabetical, lambda: pd.unique(self.codes))

    @property
    def is_alphabetical(self) -> bool:
        """Whether the levels are in an order that nobody need have chosen."""
        labels = [str(level) for level in self.levels]
        return not self.is_ordered and labels in (sorted(labels), sorted(labels, key=_natural))

    @property
    def is_numbered(self) -> bool:
        """Whether the labels give their own order, as T1, T2 and T10 do, or single letters."""
        labels = [str(level) for level in self.levels]
        stems = {_COUNTER.sub("\0", label) for label in labels}
        return all(len(label) == 1 for label in labels) or (len(stems) == 1 and stems.pop().count("\0") == 1)

    def require_one_reading(self, purpose: str) -> None:
        if not self.times and may_be_days_and_months(np.array([as_number(level) for level in self.levels], float)):
            warn(
                "dates-as-numbers",
                f"{purpose} takes the levels of {self.name} as numbers, but {listing(self.levels, 3)} look like days "
                "and months. If so, write them as dates with the year first, such as 2024-06-11.",
            )
        if len(self.times) > 1:
            first, second = (self.levels[np.argsort(times)] for times in self.times[:2])
            ways = "in one order, but at different intervals"
            remedy = "Write them as dates with the year first, such as 2024-06-11, or as numbers."
            if (first != second).any():
                ways = f"{listing(first, 4)}; or {listing(second, 4)}"
                remedy += " Months, weekdays and times of day can be put in order with order= or a Categorical."
            raise DataError(
                f"{purpose} needs the times of {self.name}, whose levels can be read in more than one way "
                f"({ways}). {remedy}"
            )


def label_text(level: Any) -> str:
    if isinstance(level, float | np.floating):
        return _as_typed(level).removesuffix(".0")
    if isinstance(level, np.datetime64 | pd.Timestamp):
        return str(pd.Timestamp(level)).removesuffix(" 00:00:00")
    return str(level)


def _as_typed(number: float | np.floating[Any]) -> str:
    """pandas widens single precision whenever it hands out a value, which turns 0.2 into 0.20000000298023224."""
    text = str(number)
    if isinstance(number, float) and len(text) >= _WIDENED_LENGTH and np.finfo(np.float32).tiny.item() < abs(number):
        numerator = abs(number.as_integer_ratio()[0]) if np.isfinite(number) else 0
        if _LEAST_NUMERATOR < numerator < _MOST_NUMERATOR:
            return str(float(str(np.float32(number))))
    return text


def read_factor(table: Table, name: str) -> Factor:
    column = table.column(name)
    table.require_calculated(name)
    if isinstance(column.dtype, pd.CategoricalDtype):
        codes, levels = column.array.codes, column.dtype.categories
        _require_labels(table, name, codes, levels)
        stored = storage(len(codes), len(levels))
        stored[:] = codes
        return Factor(name, stored, _plain(levels), bool(column.dtype.ordered)).take(slice(None))
    values = column.to_numpy() if isinstance(column.dtype, np.dtype) else column.array
    if isinstance(values, np.ndarray) and values.dtype.kind == "i":
        low, high = int(values.min()), int(values.max())
        if high - low <= 4 * len(values):
            return _from_integers(name, values, low, high)
    try:
        codes, found = pd.factorize(values)
    except TypeError:
        raise DataError(f"Column {name!r} holds lists or the like. A factor needs one label a row.") from None
    levels = _plain(found)
    _require_labels(table, name, codes, levels)
    order = _sorting(levels)
    _warn_of_mixed_precision(name, levels[order])
    rank = np.empty(len(order), np.intp)
    rank[order] = np.arange(len(order))
    return Factor(name, recoded(codes, rank, len(rank)), levels[order])


def _warn_of_mixed_precision(name: str, levels: Any) -> None:
    """Joining a table in single precision to one in double gives two levels that print alike. `levels` are sorted."""
    if levels.dtype != np.float64:
        return
    with np.errstate(over="ignore"):
        narrow = levels.astype(np.float32)
    for place in np.flatnonzero(narrow[1:] == narrow[:-1]):
        first, second = levels[place : place + 2].tolist()
        if label_text(first) == label_text(second):
            warn(
                "similar-labels",
                f"The levels {first!r} and {second!r} of {name} are one number in two precisions, but are taken as "
                "different. Round the column.",
            )
            return


def _sorting(levels: Any) -> Codes:
    if levels.dtype.kind in "biufMm":
        return np.asarray(levels.argsort())
    keys = [_natural(level) for level in levels]
    return np.array(sorted(range(len(keys)), key=keys.__getitem__))


def _from_integers(name: str, values: Stored, low: int, high: int) -> Factor:
    # Small integers are their own codes, which saves the hashing.
    stored = storage(len(values), high - low + 1)
    for rows in chunks(len(values)):
        stored[rows] = np.subtract(values[rows], low, dtype=np.intp)
    stored, used = without_unused(stored, high - low + 1)
    return Factor(name, stored, used + low)


def _plain(levels: Any) -> Any:
    if levels.dtype.kind == "O" and pd.api.types.infer_dtype(levels) == "timedelta":
        levels = pd.to_timedelta(levels)  # As text, "1 day" would come before "6:00:00".
    return pd.array(levels) if levels.dtype.kind in "Mm" else np.asarray(levels)


def _require_labels(table: Table, name: str, codes: Codes, levels: Any) -> None:
    blank = []
    if levels.dtype.kind == "O":
        blank = [at for at, level in enumerate(levels) if isinstance(level, str) and not level.strip()]
    if not blank and codes.min() >= 0:
        return
    empty = (codes < 0) | np.isin(codes, blank)
    if is_written_once := not empty[0] and empty.mean() >= 0.4:
        remedy = "If a label is written only on the first row of its group, fill it down (fill_down, --fill-down)."
    else:
        remedy = (
            "Fill in the label or remove the row. If 'None' or 'NA' is a real level, read the file "
            f"with read_table and labels=[{name!r}] (--labels on the command line)."
        )
    remedies = [{"method": "read_table", "fill_down": [name]}] if is_written_once else []
    raise DataError(f"Factor {name!r} has no label in {table.rows(np.flatnonzero(empty))}. {remedy}", *remedies)


def _natural(level: Any) -> tuple[Any, ...]:
    """A key that sorts numbers by value and puts T2 before T10."""
    text = str(level)
    if NUMBER.fullmatch(text):
        return (0, float(text), text)
    parts: list[Any] = _DIGITS.split(text.casefold())
    parts[1::2] = map(float, parts[1::2])
    return (1, parts, text)
