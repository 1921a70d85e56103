"""Sets the rows below the names out as columns, and refuses what would be misread."""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np

from errorstrata.arrays import Codes
from errorstrata.errors import DataError, listing
from errorstrata.files.cells import Cells, Grid, Parsed, Row, looks_numeric
from errorstrata.files.heading import Heading, require_split
from errorstrata.formula.remedies import reading
from errorstrata.notes import warn


def grid_of(heading: Heading, body: list[Row], by_blanks: bool) -> Grid:
    """`by_blanks` says that no cell can be empty."""
    body = without_footnotes(heading, body)
    require_split(body)
    width = len(heading.titles)
    uneven = [row for row in body if len(row.cells) != width]
    for row in uneven:
        if any(row.cells[width:]) or by_blanks:
            raise wrong_width(heading, row.line, len(row.cells), by_blanks)
    warn_of_short_lines([row.line for row in uneven if len(row.cells) < width], len(body))
    columns = [Cells.of([row.cell(place) for row in body]) for place in range(width)]
    return named(heading, columns, np.array([row.line for row in body], dtype=np.intp))


def named(heading: Heading, columns: Sequence[Cells | Parsed], lines: Codes) -> Grid:
    """The columns under their names, less those that have neither a name nor a value."""
    _refuse_second_heading(heading, columns, lines)
    found: dict[str, Cells | Parsed] = {}
    places: defaultdict[str, list[int]] = defaultdict(list)
    for place, name in enumerate(heading.names()):
        places[name].append(place)
    repeated = {}
    for place, (title, name, cells) in enumerate(zip(heading.titles, heading.names(), columns, strict=True)):
        if len(places[name]) > 1:
            first, *later = (columns[at] for at in places[name])
            # A second column of remarks can be mistaken for no factor or measurement, so the first keeps the name.
            are_remarks = _holds_words(first) and all(_holds_words(more) and more.empty.mean() > 0.5 for more in later)
            complaint = f"Line {heading.row.line} has the column name {name!r} twice. Give each column its own name."
            if name in found or not are_remarks:
                name = f"column {place + 1}: {name}"
            if not are_remarks:
                repeated[name] = complaint
        if title or not cells.empty.all():
            found[name] = cells
    return Grid(found, lines, repeated)


def _holds_words(cells: Cells | Parsed) -> bool:
    return isinstance(cells, Cells) and not any(map(looks_numeric, cells.texts))


def without_footnotes(heading: Heading, body: list[Row]) -> list[Row]:
    """Lines of a single cell at the end, set off by an empty line or a #, are remarks."""
    end = len(body)
    while end and body[end - 1].filled == 1 and heading.row.filled > 2 and not body[end - 1].numbers:
        end -= 1
    if 0 < end < len(body) and (body[end].line > body[end - 1].line + 1 or body[end].cells[0].startswith("#")):
        require_split(body[end:])
        warn(
            "lines-passed-over",
            f"The text from line {body[end].line} on was taken as a remark below the table, and passed over.",
        )
        return body[:end]
    return body


def wrong_width(heading: Heading, line: int, cells: int, by_blanks: bool) -> DataError:
    remedy = "Write * for a missing value, and quote" if by_blanks else "Quote"
    return DataError(
        f"Line {line} has {cells} cells, but line {heading.row.line} names {len(heading.titles)} columns. "
        f"{remedy} any value that holds the delimiter, or give the delimiter or the header's line."
    )


def warn_of_short_lines(lines: Sequence[int], rows: int) -> None:
    if 0 < len(lines) < rows:
        warn(
            "short-lines", f"Some lines have too few cells ({listing(lines)}); their last columns were taken as empty."
        )


def _refuse_second_heading(heading: Heading, columns: Sequence[Cells | Parsed], lines: Codes) -> None:
    words = [(title, cells) for title, cells in zip(heading.titles, columns, strict=True) if title]
    words = [(title, cells) for title, cells in words if not looks_numeric(title)]
    matches = np.zeros(len(lines), dtype=np.intp)
    for title, cells in sorted(words, key=lambda word: isinstance(word[1], Cells)):
        if isinstance(cells, Parsed) and title in cells.words.values():
            matches[[row for row, word in cells.words.items() if word == title]] += 1
        elif isinstance(cells, Cells) and title in cells.texts:
            matches += cells.codes == cells.texts.index(title)
        else:
            return
    repeats = matches == len(words)
    # Factors N, P and K with levels N, P and K have such a row too, but their names also stand in other rows.
    if words and heading.row.filled > 1 and matches[~repeats].sum() < len(words) and repeats.any():
        raise DataError(
            f"Line {lines[repeats.argmax()]} repeats the column names. Remove it, and keep one table to a file."
        )


def filled_down(grid: Grid, asked: Sequence[str]) -> Grid:
    """With the empty cells of the columns in `asked` filled from above."""
    columns = dict(grid.columns)
    for name in asked:
        cells = columns[name]
        above = np.maximum.accumulate(np.where(cells.empty, 0, np.arange(len(grid.lines))))
        assert isinstance(cells, Cells)
        columns[name] = cells.take(above)
    filled = grid._replace(columns=columns)
    _refuse_labels_written_once(filled)
    return filled


def _refuse_labels_written_once(grid: Grid) -> None:
    """Only the first column is surely a label. In any other, gaps matter only if an analysis uses it."""
    name, cells = next(iter(grid.columns.items()))
    if len(grid.columns) < 2 or len(grid.lines) < 4 or not isinstance(cells, Cells):
        return
    if cells.texts[cells.codes[1]] or any(looks_numeric(text) and not text.isdecimal() for text in cells.texts):
        return
    written = np.flatnonzero(~cells.empty)
    if len(written) > 1 and np.array_equal(written, np.arange(0, len(grid.lines), written[1])):
        # Two remarks always lie at even steps, so with only two the groups must also be of one size.
        if len(written) == 2 and 2 * written[1] != len(grid.lines):
            return
        raise DataError(
            f"Column {name!r} is written only on the first row of each group; line {grid.lines[1]} has "
            f"nothing. Fill it down in the file, or use fill_down=[{name!r}] (--fill-down).",
            reading(fill_down=[name]),
        )
