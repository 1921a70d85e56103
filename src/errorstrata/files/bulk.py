"""A large text file. Its ends are judged as a small file is, and pandas' parser reads the rows."""

from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from errorstrata.arrays import Flags
from errorstrata.errors import DataError
from errorstrata.files.cells import Cells, Grid, Parsed, Row
from errorstrata.files.delimited import split_rows
from errorstrata.files.grid import named, warn_of_short_lines, without_footnotes, wrong_width
from errorstrata.files.heading import HEAD_ROWS, Heading, find_heading, require_split
from errorstrata.files.marks import Missing
from errorstrata.files.parsing import parsed_columns, plain_mark
from errorstrata.files.records import BLANKS, Records, find_records

# A smaller file is read as fast without pandas.
BULK_BYTES = 200_000
_SAMPLE_ROWS, _SAMPLE_CELLS = 400, 50_000
_END_BYTES, _LAST_ROWS = 200_000, 30
_MOST_SPARE_CELLS, _MOST_LINES_ABOVE = 100, 100_000


def read_bulk(
    content: bytes,
    delimiter: str,
    first_line: int,
    header: int | None,
    decimal: str | None,
    missing: Missing,
    as_text: Callable[[list[str]], Collection[str]],
) -> Grid:
    """`as_text` picks, from the columns' names, those whose cells are needed as they were written."""
    starts = _first_lines(content, header)
    rows = list(split_rows(content[starts[first_line - 1] : starts[-1]].decode(), delimiter, first_line))
    # The cut may have fallen within a quoted cell.
    rows = rows[:-1] if starts[-1] < len(content) and len(rows) > 20 else rows
    if not rows and content.strip(BLANKS + b",;"):
        raise DataError(f"The first {len(starts) - 1:,} lines are empty. Delete the lines above the table.")
    heading = find_heading(rows, header, delimiter, missing.texts)
    line = rows[heading.body].line
    records = _without_ending(content, find_records(content, starts[line - 1], line, delimiter), delimiter, heading)
    for place in np.flatnonzero(np.diff(records.lines, append=records.lines[-1] + 2) > 1).tolist():
        # Only a row that spans lines, and has the delimiters of two, can have taken in others.
        start, end = records.bounds[place : place + 2]
        if content.count(delimiter.encode(), start, end) >= 2 * (len(heading.titles) - 1):
            require_split(_rows(content, records, place, delimiter))
    width, widest = len(heading.titles), int(records.widths.max())
    if widest > width + _MOST_SPARE_CELLS:
        raise wrong_width(heading, records.lines[records.widths.argmax()], widest, delimiter == " ")

    step = max(1, len(records.lines) // max(10, min(_SAMPLE_ROWS, _SAMPLE_CELLS // width)))
    picked = np.random.default_rng(0).integers(step, size=len(records.lines) // step)
    sample = [row for at in picked + step * np.arange(len(picked)) for row in _rows(content, records, at, delimiter)]
    samples = [[row.cell(place) for row in sample] for place in range(max(width, widest))]
    names = heading.names()
    kept = set(as_text(names))
    marks = {
        place: mark
        for place, name in enumerate(names)
        if name not in kept and (mark := plain_mark(samples[place], delimiter, decimal, missing, records)) is not None
    }
    # The titles of the columns whose text no option needs.
    free = {place: heading.titles[place] for place, name in enumerate(names) if name not in kept}
    columns = parsed_columns(content, records, delimiter, samples, marks, missing, free)
    return _checked(content, records, delimiter, heading, columns, marks)


def _first_lines(content: bytes, header: int | None) -> list[int]:
    """Where each of the first lines starts, and where the last of them ends."""
    starts, filled = [0], 0
    while (
        len(starts) < _MOST_LINES_ABOVE
        and starts[-1] < len(content)
        and filled < HEAD_ROWS
        and (filled < 25 or starts[-1] < _END_BYTES)
    ):
        starts.append(content.find(b"\n", starts[-1]) + 1 or len(content))
        filled += len(starts) > (header or 0) and bool(content[starts[-2] : starts[-1]].strip(b" \t\r\n,;"))
    return starts


def _rows(content: bytes, records: Records, place: int, delimiter: str) -> list[Row]:
    """The row at that place, or nothing if it is empty."""
    text = content[records.bounds[place] : records.bounds[place + 1]].decode()
    return list(split_rows(text, delimiter, int(records.lines[place])))


def _without_ending(content: bytes, records: Records, delimiter: str, heading: Heading) -> Records:
    """Less the remarks below the table."""
    count = len(records.lines)
    last = [
        row for place in range(max(0, count - _LAST_ROWS), count) for row in _rows(content, records, place, delimiter)
    ]
    if last:
        count = int(np.searchsorted(records.lines, without_footnotes(heading, last)[-1].line, side="right"))
    return records._replace(
        bounds=records.bounds[: count + 1], widths=records.widths[:count], lines=records.lines[:count]
    )


def _checked(
    content: bytes,
    records: Records,
    delimiter: str,
    heading: Heading,
    columns: list[Cells | Parsed],
    marks: dict[int, str],
) -> Grid:
    """The table without its empty rows, once every row is known to fit under the names."""
    width = len(heading.titles)
    blank: Flags = np.ones(len(records.lines), dtype=bool)
    for cells in sorted(columns, key=lambda cells: isinstance(cells, Cells)):
        blank &= cells.empty
        if not blank.any():
            break
    # pandas gives NA and nothing alike, so a line with more than its delimiters needs a look.
    for row in np.flatnonzero(blank & (np.diff(records.bounds) > records.widths)):
        blank[row] = not content[records.bounds[row] : records.bounds[row + 1]].strip(BLANKS + f'"{delimiter}'.encode())
    short = (records.widths < width) & ~blank
    misfit = short.copy() if delimiter == " " else np.zeros_like(short)
    for cells in columns[width:]:
        misfit |= ~cells.empty
    if misfit.any():
        raise wrong_width(heading, records.lines[misfit.argmax()], records.widths[misfit.argmax()], delimiter == " ")
    warn_of_short_lines(records.lines[short].tolist(), int((~blank).sum()))
    if not blank.any():
        return named(heading, columns[:width], records.lines)
    kept = [without_rows(cells, blank, marks.get(place) == "") for place, cells in enumerate(columns[:width])]
    return named(heading, kept, records.lines[~blank])


def without_rows(cells: Cells | Parsed, dropped: Flags, is_whole: bool) -> Cells | Parsed:
    if isinstance(cells, Cells):
        return cells.take(~dropped)
    values: Any = cells.values[~dropped]
    if is_whole and values.dtype.kind == "f" and not np.isnan(values).any():
        values = values.astype(np.int64)
    before = np.cumsum(dropped)
    return Parsed(values, cells.mark, {row - int(before[row]): word for row, word in cells.words.items()})
