"""What every reader hands on: rows of text, and columns of cells."""

import re
from collections.abc import Iterable, Mapping
from types import MappingProxyType
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from errorstrata.arrays import Codes, Flags

_NUMERIC = re.compile(r"[-+\u2212]?[.,]?[0-9][0-9.,'\s]*(?:[eE][-+]?[0-9]+)?\s?%?")
_ESCAPED = re.compile(r"'\s*[=+\-@]")


class Stored(str):
    """A number that the workbook holds as a number, so that no decimal mark is in doubt."""

    __slots__ = ()


class Dated(str):
    """A date that the workbook holds as a date, in ISO form."""

    __slots__ = ()


class Elapsed(str):
    """A length of time that the workbook holds as one, in hours, minutes and seconds: "48:00:00"."""

    __slots__ = ()


class Uncalculated(str):
    """A formula that has no result. The text is "=" and the name of its cell."""

    __slots__ = ()


class Row(NamedTuple):
    """A line's cells. `quoted` says that it starts with a quotation mark; `fault`, why it cannot be split."""

    line: int
    cells: list[str]
    quoted: bool = False
    fault: str = ""

    @property
    def filled(self) -> int:
        return len(self.cells) - self.cells.count("")

    @property
    def numbers(self) -> int:
        return sum(map(looks_numeric, self.cells))

    def cell(self, place: int) -> str:
        return self.cells[place] if place < len(self.cells) else ""


class Cells(NamedTuple):
    """A column as texts and a code for each row, so that a text that recurs is judged only once."""

    texts: list[str]
    codes: Codes

    @classmethod
    def of(cls, cells: Iterable[str]) -> "Cells":
        places: dict[str, int] = {}
        codes = np.array([places.setdefault(cell, len(places)) for cell in cells], dtype=np.intp)
        return cls(list(map(unescaped, places)), codes)

    @property
    def empty(self) -> Flags:
        return np.asarray(np.array(self.texts, dtype=object) == "")[self.codes]

    def take(self, rows: Codes | Flags) -> "Cells":
        """Some of the rows, without the texts that they do not use."""
        used, codes = np.unique(self.codes[rows], return_inverse=True)
        return Cells([self.texts[code] for code in used], codes)

    def text_in(self, row: int) -> str:
        return str(self.texts[self.codes[row]])

    def first_row(self, text: str) -> int:
        return int(np.argmax(self.codes == self.texts.index(text)))


class Parsed(NamedTuple):
    """A column of a large file that pandas has read in full: numbers, or a name for each row.

    `mark` is its decimal mark, if it shows one. `words` holds the few cells among numbers that are none, by
    row; `values` is NaN there.
    """

    values: Any
    mark: str | None
    words: dict[int, str]

    @property
    def empty(self) -> Flags:
        empty: Flags = np.array(pd.isna(self.values))
        empty[list(self.words)] = False
        return empty


class Grid(NamedTuple):
    """The table in a file: its columns by name, and the line of each row.

    `repeated` has a complaint for each column that was renamed because it shared its name. `own_lines` has the lines
    of each column that `spread` gathered from other rows.
    """

    columns: dict[str, Cells | Parsed]
    lines: Codes
    repeated: dict[str, str]
    own_lines: Mapping[str, Codes] = MappingProxyType({})


def looks_numeric(cell: str) -> bool:
    return bool(_NUMERIC.fullmatch(cell))


def trimmed(cell: str) -> str:
    return cell.strip().strip("\u200b\ufeff")


def unescaped(cell: str) -> str:
    """Without the apostrophe that keeps a spreadsheet from running a cell."""
    return cell[1:] if cell.startswith("'") and _ESCAPED.match(cell) else cell
