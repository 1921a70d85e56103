"""Which cells hold a value that the user gave.

Rows are chosen before a column has a type, so cells are compared by what their text means. 12, 12.0 and "12,0" mean one
number, but in a column of labels such as 01 or 1.10 a cell means only itself.
"""

import datetime
import re
from collections.abc import Hashable
from contextlib import suppress
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from errorstrata.arrays import Codes, Flags
from errorstrata.data.factor import label_text
from errorstrata.errors import DataError
from errorstrata.files.cells import Cells, Dated, Stored
from errorstrata.files.columns import WHOLE, are_labels, merges_labels
from errorstrata.files.marks import OTHER_MARK, Evidence, plain_number

_ISO_DATE = re.compile(r"[0-9]{4}-[0-9]{2}-[0-9]{2}(?:[T ][0-9].*)?")


class Meanings:
    """A column's cells, by what they mean. `as_labels` says that the user asked for them as they are written."""

    def __init__(self, cells: Cells, decimal: str | None, as_labels: bool) -> None:
        self.cells = cells
        evidence = Evidence.of([] if as_labels else cells.texts)
        mark = decimal or evidence.own_mark()
        # Only the file's other columns could settle what 1.234 is, so until then it may be either number.
        readings = [evidence.readings[one] for one in ([mark] if mark else OTHER_MARK)]
        if are_labels(readings[0]) or merges_labels(readings[0]):
            readings = [{}]
        self._readings = [
            [_number(plain[text]) if text in plain else _word(text) for text in cells.texts] for plain in readings
        ]

    def rows_with(self, given: str) -> Flags:
        plain = plain_number(given, ".") or plain_number(given, ",")
        wanted = _number(plain) if plain else _word(given)
        is_match = np.any([[meaning == wanted for meaning in reading] for reading in self._readings], axis=0)
        if not is_match.any():
            is_match = np.array([text == given for text in self.cells.texts])
        return np.asarray(is_match[self.cells.codes], dtype=bool)

    def codes(self) -> Codes:
        """A number for each row, the same for rows that mean the same."""
        places: dict[Hashable, int] = {}
        of_texts = [places.setdefault(meaning, len(places)) for meaning in self._readings[0]]
        return np.array(of_texts, dtype=np.intp)[self.cells.codes]


def _number(plain: str) -> int | float:
    """A whole number keeps every digit, and any other is taken as the results would print it."""
    return int(plain) if WHOLE.fullmatch(plain) else float(label_text(float(plain)))


def _word(text: str) -> Hashable:
    if text.casefold() in ("true", "false"):
        return text.casefold()
    if _ISO_DATE.fullmatch(text):
        with suppress(ValueError):
            return datetime.datetime.fromisoformat(text)
    return text


def as_cell(value: Any) -> str:
    """A value as a workbook's reader would hand it on."""
    if pd.isna(value):
        return ""
    if isinstance(value, datetime.date | np.datetime64):
        return Dated(label_text(value))
    if isinstance(value, Real) and not isinstance(value, bool):
        return Stored(label_text(value))
    return label_text(value).strip()


def cells_of(column: pd.Series) -> Cells:
    """A column that already has a type, as cells."""
    try:
        codes, values = pd.factorize(column, use_na_sentinel=False)
    except TypeError:
        raise DataError(f"Column {column.name!r} holds lists or the like, which cannot be compared.") from None
    return Cells([as_cell(value) for value in values], codes)
