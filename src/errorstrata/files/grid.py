"""Finds the table among the rows of a file, and refuses what would be misread."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from errorstrata.data.table import MISSING_MARKS
from errorstrata.errors import DataError, listing, warn
from errorstrata.files.delimited import Row

_NUMERIC = re.compile(r"[-+\u2212]?[0-9.,][0-9.,'\s]*(?:[eE][-+]?[0-9]+)?")
_SUMMARY = re.compile(r"(?:grand |overall |sub-?|block )?(?:totals?|sums?|means?|averages?|avg)\b[^a-z]*.{0,12}", re.I)
_ESCAPED = re.compile(r"'\s*[=+\-@]")


class Grid(NamedTuple):
    columns: dict[str, list[str]]
    lines: list[int]


def find_table(rows: list[Row], header: int | None, by_blanks: bool) -> Grid:
    """`header` is the line of the column names, if known. `by_blanks` says that no cell can be empty."""
    rows = [row for row in rows if any(row.cells)]
    if not rows:
        raise DataError("The file is empty. It needs a row of column names and a row for each unit.")
    start = _header_place(rows) if header is None else next((at for at, r in enumerate(rows) if r.line == header), None)
    if start is None:
        raise DataError(f"Line {header} is empty, so it cannot hold the column names. Lines count from 1.")
    head, body = rows[start], _without_footnotes(rows[start], rows[start + 1 :])
    if not body:
        raise DataError(f"There are no rows of data below the column names on line {head.line}.")
    titles = head.cells
    if all(len(row.cells) == len(titles) + 1 and row.cells[0] == str(at) for at, row in enumerate(body, 1)):
        titles = ["", *titles]  # R writes row numbers with no name above them.
    _require_even(body, len(titles), head.line, by_blanks)
    columns: dict[str, list[str]] = {}
    for place, title in enumerate(titles):
        cells = [_unescaped(row.cells[place]) if place < len(row.cells) else "" for row in body]
        name = " ".join(_unescaped(title).removesuffix("!").split()) or f"column {place + 1}"
        if name in columns:
            raise DataError(f"Line {head.line} has the column name {name!r} twice. Give each column its own name.")
        if title or any(cells):
            columns[name] = cells
    grid = Grid(columns, [row.line for row in body])
    _require_only_data(grid, head, body, guessed=header is None)
    return grid


def _unescaped(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _ESCAPED.match(cell) else cell


def _filled(row: Row) -> int:
    return len(row.cells) - row.cells.count("")


def _numbers(row: Row) -> int:
    return sum(bool(_NUMERIC.fullmatch(cell)) for cell in row.cells if cell != ".")


def _header_place(rows: list[Row]) -> int:
    """The first row that is as full as the rows of data; titles above it have fewer cells."""
    widths = Counter(_filled(row) for row in rows[:1000])
    if len(widths) > 1:
        widths.pop(1, None)
    usual = max(widths, key=lambda width: (widths[width], width))
    place = next(at for at, row in enumerate(rows) if _filled(row) >= usual)
    if place and _numbers(rows[place]) > _numbers(rows[place - 1]) and _filled(rows[place - 1]) >= max(2, usual - 2):
        above = rows[place - 1]
        later = rows[place + 1 : place + 6]
        if later and _numbers(rows[place]) >= min(map(_numbers, later)) and _filled(above) > usual / 2:
            return place - 1
    following = rows[place + 1 : place + 12]
    if len(following) > 2 and _filled(following[0]) >= usual and all(map(_numbers, following[1:])):
        second = following[0]
        is_data = any(cell.casefold() in MISSING_MARKS - {""} for cell in second.cells) or any(
            cell and cell in row.cells for cell in second.cells for row in rows[place + 2 : place + 1000]
        )
        if not _numbers(second) and not is_data:
            if second.line > rows[place].line + 1:
                return place + 1
            raise DataError(
                f"Lines {rows[place].line} and {second.line} both look like column names. Keep one row of names, "
                "or give its line with header (--header)."
            )
    return place


def _without_footnotes(head: Row, body: list[Row]) -> list[Row]:
    """Lines of a single cell at the end, set off by an empty line or a #, are remarks."""
    end = len(body)
    while end and _filled(body[end - 1]) == 1 and _filled(head) > 2 and not _numbers(body[end - 1]):
        end -= 1
    if 0 < end < len(body) and (body[end].line > body[end - 1].line + 1 or body[end].cells[0].startswith("#")):
        warn(f"The text from line {body[end].line} on was taken as a remark below the table, and passed over.")
        return body[:end]
    return body


def _require_even(body: list[Row], width: int, header_line: int, by_blanks: bool) -> None:
    short = []
    for row in body:
        if len(row.cells) == width:
            continue
        if any(row.cells[width:]) or by_blanks:
            remedy = "Write * for a missing value, and quote" if by_blanks else "Quote"
            raise DataError(
                f"Line {row.line} has {len(row.cells)} cells, but line {header_line} names {width} columns. "
                f"{remedy} any value that holds the delimiter, or give the delimiter or the header's line."
            )
        if len(row.cells) < width:
            short.append(row.line)
    if 0 < len(short) < len(body):
        warn(f"Some lines have too few cells ({listing(short)}); their last columns were taken as empty.")


def _require_only_data(grid: Grid, head: Row, body: list[Row], guessed: bool) -> None:
    names = list(grid.columns)
    for row in body:
        if row.cells[:3] == head.cells[:3] and row.cells == head.cells and _numbers(row) < _filled(row) > 1:
            raise DataError(f"Line {row.line} repeats the column names. Remove it, and keep one table to a file.")
    recurring = sum(name in cells for name, cells in grid.columns.items())
    if guessed and (_numbers(head) == _filled(head) or recurring > max(1, len(names) / 3)):
        raise DataError(
            f"Line {head.line} looks like data, not column names. Add a row of names, or give its line with "
            "header (--header)."
        )
    for cells in grid.columns.values():
        for word in filter(_SUMMARY.fullmatch, set(cells)):
            for at in (at for at, cell in enumerate(cells) if cell == word):
                gaps = any(not own[at] and not _is_sparse(own) for own in _label_columns(grid, at))
                if gaps or (at == len(cells) - 1 and cells.count(word) == 1 and len(set(cells)) < len(cells)):
                    raise DataError(
                        f"Line {grid.lines[at]} looks like a row of totals or means ({word!r}), not a unit. "
                        "Remove it from the table."
                    )


def _label_columns(grid: Grid, at: int) -> Sequence[list[str]]:
    """The columns before a row's last filled cell."""
    columns = list(grid.columns.values())
    return columns[: max(place for place, cells in enumerate(columns) if cells[at])]


def _is_sparse(cells: list[str]) -> bool:
    return cells.count("") > len(cells) / 2


def fill_gaps(grid: Grid, asked: Sequence[str]) -> None:
    """Fills down the columns that were asked for, and refuses others that are written once for each group."""
    for name, cells in grid.columns.items():
        if name in asked:
            for at in range(1, len(cells)):
                cells[at] = cells[at] or cells[at - 1]
        elif len(cells) > 3 and cells[0] and not cells[1] and cells is not next(reversed(grid.columns.values())):
            written = [at for at, cell in enumerate(cells) if cell]
            if len(written) > 1 and written == list(range(0, len(cells), written[1])):
                raise DataError(
                    f"Column {name!r} is written only on the first row of each group; line {grid.lines[1]} has "
                    f"nothing. Fill it down in the file, or use fill_down=[{name!r}] (--fill-down)."
                )
