"""Cells to typed columns. A column becomes numbers only if no label loses its identity by that."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from errorstrata.data.table import MISSING_MARKS, NUMBER
from errorstrata.errors import DataError
from errorstrata.files.grid import Grid
from errorstrata.files.sheets import Stored

_GROUPED = {
    mark: re.compile(
        rf"([+-]?[1-9][0-9]{{0,2}}([{other} '’\u00a0\u202f])(?:[0-9]{{3}}\2)*[0-9]{{3}})((?:[{mark}][0-9]*)?)"
    )
    for mark, other in (".,", ",.")
}
_LEADING_ZERO = re.compile(r"0[0-9]+")
_WHOLE = re.compile(r"[+-]?[0-9]+")
_MOSTLY = 0.8


class _Readings(NamedTuple):
    """A column's distinct values as plain numbers, under each decimal mark that reads the most of them."""

    by_mark: dict[str, dict[str, str]]
    values: int

    @property
    def is_ambiguous(self) -> bool:
        return len(self.by_mark) == 2 and self.by_mark["."] != self.by_mark[","]


def typed_columns(grid: Grid, decimal: str | None, delimiter: str, labels: Sequence[str]) -> dict[str, Any]:
    readings = {name: _readings(cells, decimal) for name, cells in grid.columns.items() if name not in labels}
    shown = {mark for own in readings.values() if len(own.by_mark) == 1 for mark in own.by_mark}
    columns: dict[str, Any] = {}
    for name, cells in grid.columns.items():
        own = readings.get(name)
        if own is None or not own.by_mark:
            columns[name] = [str(cell) or None for cell in cells]
            continue
        mark = next(iter(own.by_mark))
        if own.is_ambiguous:
            mark = next(iter(shown)) if len(shown) == 1 else _usual_mark(grid, name, own, delimiter)
        columns[name] = _column(cells, own.by_mark[mark], own.values)
    return columns


def _plain(cell: str, mark: str) -> str | None:
    if isinstance(cell, Stored):
        return cell
    cell = cell.replace("\u2212", "-")
    if grouped := _GROUPED[mark].fullmatch(cell):
        cell = grouped[1].replace(grouped[2], "") + grouped[3]
    if mark == ",":
        if "." in cell:
            return None
        cell = cell.replace(",", ".")
    return cell if NUMBER.fullmatch(cell) else None


def _readings(cells: list[str], decimal: str | None) -> _Readings:
    values = [cell for cell in dict.fromkeys(cells) if cell.casefold() not in MISSING_MARKS]
    found = {mark: {v: plain for v in values if (plain := _plain(v, mark))} for mark in decimal or ".,"}
    most = max(map(len, found.values()))
    if most < _MOSTLY * len(values):
        return _Readings({}, len(values))
    return _Readings({mark: own for mark, own in found.items() if len(own) == most}, len(values))


def _usual_mark(grid: Grid, name: str, readings: _Readings, delimiter: str) -> str:
    """Values such as 1.234, with nothing else to go by, are decimals unless the file suggests thousands."""
    point, comma = readings.by_mark["."], readings.by_mark[","]
    cells = grid.columns[name]
    at = next(at for at, cell in enumerate(cells) if point.get(cell) != comma.get(cell))
    hundreds = any(len(cell) == 3 and cell.isdigit() for cell in point) and max(map(float, point.values())) < 1000
    if not any("," in cell for cell in cells) and delimiter != ";" and (delimiter == "," or not hundreds):
        return "."
    raise DataError(
        f"{cells[at]!r} in column {name!r}, line {grid.lines[at]}, reads two ways: its mark may be a decimal mark or "
        "may separate thousands. Give the decimal mark with decimal='.' or decimal=',' (--decimal)."
    )


def _column(cells: list[str], plain: dict[str, str], values: int) -> Any:
    if any(_LEADING_ZERO.fullmatch(text) for text in plain):
        return [str(cell) or None for cell in cells]
    numbers = {cell: float(text) for cell, text in plain.items()}
    whole = all(_WHOLE.fullmatch(text) for text in plain.values())
    if (
        whole
        and len(plain) == values
        and all(len(text) <= 18 for text in plain.values())
        and set(cells) <= plain.keys()
    ):
        return np.array([int(plain[cell]) for cell in cells], dtype=np.int64)
    # 5 and 5.0 are one value, but 1.1 and 1.10 may be two plots.
    spellings = {re.sub(r"^\+|\.0*$", "", text) for text in plain.values()}
    if len(plain) == values and len(set(numbers.values())) == len(spellings):
        return np.array([numbers.get(cell, np.nan) for cell in cells], dtype=float)
    return [str(plain.get(cell, cell)) or None for cell in cells]
