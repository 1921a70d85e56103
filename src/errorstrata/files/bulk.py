"""A large text file. Its ends are judged as a small file is, and pandas' parser reads the rows.

Columns that a sample shows to be plain numbers are parsed as numbers. All others come back as text, and are typed
by the same rules as in a small file.
"""

import io
import warnings
from collections import Counter
from collections.abc import Callable, Collection
from typing import Any

import numpy as np
import pandas as pd

from errorstrata.arrays import Flags
from errorstrata.data.table import MISSING_MARKS, NUMBER
from errorstrata.errors import DataError
from errorstrata.files.cells import Cells, Grid, Parsed, Row, looks_numeric, trimmed
from errorstrata.files.columns import may_be_codes
from errorstrata.files.delimited import split_rows
from errorstrata.files.grid import named, warn_of_short_lines, without_footnotes, wrong_width
from errorstrata.files.heading import HEAD_ROWS, Heading, find_heading
from errorstrata.files.marks import Evidence, Missing
from errorstrata.files.records import Records, find_records

# A smaller file is read as fast without pandas.
BULK_BYTES = 200_000
_SAMPLE_ROWS, _SAMPLE_CELLS = 400, 50_000
_END_BYTES = 200_000
# What `trimmed` and `unescaped` may take off, beside spaces.
_UNTIDY = "'\r\u200b\ufeff"
_MOST_SPARE_CELLS = 100
# pandas' quick conversion is exact up to this many characters.
_EXACT_LENGTH = 16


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
    rows = rows[:-1] if starts[-1] < len(content) else rows
    heading = find_heading(rows, header, delimiter, missing.texts)
    line = rows[heading.body].line
    records = _without_ending(content, find_records(content, starts[line - 1], line, delimiter), delimiter, heading)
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
        if name not in kept and (mark := _plain_mark(samples[place], delimiter, decimal, missing, records)) is not None
    }
    # The titles of the columns whose text no option needs.
    free = {place: heading.titles[place] for place, name in enumerate(names) if name not in kept}
    columns = _columns(content, records, delimiter, samples, marks, missing, free)
    return _checked(content, records, delimiter, heading, columns, marks)


def _first_lines(content: bytes, header: int | None) -> list[int]:
    """Where each of the first lines starts, and where the last of them ends."""
    starts, filled = [0], 0
    while starts[-1] < len(content) and filled < HEAD_ROWS and (filled < 40 or starts[-1] < _END_BYTES):
        starts.append(content.find(b"\n", starts[-1]) + 1 or len(content))
        filled += len(starts) > (header or 0) and bool(content[starts[-2] : starts[-1]].strip(b" \t\r\n,;"))
    return starts


def _rows(content: bytes, records: Records, place: int, delimiter: str) -> list[Row]:
    """The row at that place, or nothing if it is empty."""
    text = content[records.bounds[place] : records.bounds[place + 1]].decode()
    return list(split_rows(text, delimiter, int(records.lines[place])))


def _without_ending(content: bytes, records: Records, delimiter: str, heading: Heading) -> Records:
    """Less the empty lines and the remarks below the table."""
    end = len(content)
    while not (tail := content[max(0, end - _END_BYTES) : end].rstrip(b" \t\r\n" + delimiter.encode())) and end > 0:
        end -= _END_BYTES
    count = max(1, int(np.searchsorted(records.bounds[:-1], max(0, end - _END_BYTES) + len(tail))))
    last = [row for place in range(max(0, count - 30), count) for row in _rows(content, records, place, delimiter)]
    if last:
        count = int(np.searchsorted(records.lines, without_footnotes(heading, last)[-1].line, side="right"))
    return records._replace(
        bounds=records.bounds[: count + 1], widths=records.widths[:count], lines=records.lines[:count]
    )


def _plain_mark(
    sample: list[str], delimiter: str, decimal: str | None, missing: Missing, records: Records
) -> str | None:
    """The decimal mark of a column that pandas may parse: "" for whole numbers, and None if it must stay text."""
    values = [cell for cell in set(sample) if not missing.covers(cell)]
    numbers = list(filter(looks_numeric, values))
    if not numbers or len(numbers) < 0.9 * len(values):
        return None
    if all(value.removeprefix("-").isdecimal() for value in numbers):
        return None if records.has_leading_zeros or max(map(len, numbers)) >= _EXACT_LENGTH else ""
    evidence = Evidence.of(numbers[:50])
    mark = decimal or evidence.own_mark() or ("." if delimiter == "," else None)
    if mark is None or mark == delimiter or (mark == "," and any("." in value for value in numbers)):
        return None
    plain = [value.replace(mark, ".") for value in numbers]
    if not all(map(NUMBER.fullmatch, plain)) or may_be_codes(plain):
        return None
    return mark


def _columns(
    content: bytes,
    records: Records,
    delimiter: str,
    samples: list[list[str]],
    marks: dict[int, str],
    missing: Missing,
    free: dict[int, str],
) -> list[Cells | Parsed]:
    usual = next(iter(Counter(filter(None, marks.values())).most_common(1)), (".", 0))[0]
    numeric = {place for place, mark in marks.items() if mark in ("", usual)}
    blanks = [
        text for mark in MISSING_MARKS | missing.texts if not looks_numeric(mark) for text in (mark, mark.upper())
    ]
    is_long = any(len(cell) > _EXACT_LENGTH for place in numeric for cell in samples[place])
    precision = {"float_precision": "round_trip"} if is_long and _pandas_loses_digits() else {}

    # pandas is quickest on words when it is left to find their type, though it may then find numbers among them.
    words = {place for place, cells in enumerate(samples) if place not in marks and not any(map(looks_numeric, cells))}

    def parse(as_numbers: set[int]) -> pd.DataFrame:
        texts = [place for place in range(len(samples)) if place not in as_numbers and place not in words]
        stream = io.BytesIO(content)
        stream.seek(records.bounds[0])
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", pd.errors.DtypeWarning)
                frame = pd.read_csv(
                    stream,
                    sep=r"\s+" if delimiter == " " else delimiter,
                    names=range(len(samples)),
                    index_col=False,
                    nrows=len(records.lines),
                    dtype=dict.fromkeys(texts, str),
                    decimal=usual,
                    keep_default_na=False,
                    na_values=dict.fromkeys(as_numbers, [*blanks, "NaN"]),
                    skip_blank_lines=False,
                    skipinitialspace=True,
                    engine="c",
                    **precision,
                )
        except (ValueError, OverflowError) as error:
            raise _unpaired_quotes(content, records, f" ({str(error).strip()})") from None
        if len(frame) != len(records.lines):
            raise _unpaired_quotes(content, records, "")
        return frame

    columns: dict[int, Cells | Parsed] = {}
    for _ in range(2):
        frame = parse(numeric)
        for place in [place for place in range(len(samples)) if place not in columns]:
            column = frame[place]
            if place in words and pd.api.types.infer_dtype(column) != "string":
                continue
            if place not in numeric:
                names = _names(column, samples[place], free[place], missing) if place in free else None
                columns[place] = names or _cells(column)
            elif parsed := _numbers(column, marks[place], usual, missing):
                columns[place] = parsed
        if len(columns) == len(samples):
            break
        # Some column held a number in a form that its sample did not show, so its text is needed after all.
        numeric &= columns.keys()
        words &= columns.keys()
        del frame
    return [columns[place] for place in range(len(samples))]


def _pandas_loses_digits() -> bool:
    """Before version 3.1, it reads only 17 digits unless it is asked for more, and counts the leading zeros."""
    number = "0.00012345678901234567"
    return bool(pd.read_csv(io.StringIO(number), header=None).iat[0, 0] != float(number))


def _unpaired_quotes(content: bytes, records: Records, reason: str) -> DataError:
    spans = zip(records.bounds, records.bounds[1:], records.lines, strict=False)
    line = next((line for start, end, line in spans if content.count(b'"', start, end) % 2), records.lines[0])
    return DataError(f"Line {line} cannot be split into cells{reason}. Check its quotation marks.")


def _names(column: pd.Series, sample: list[str], title: str, missing: Missing) -> Parsed | None:
    """A name for each plot or subject. If none needs tidying, they need not be looked at one by one."""
    if len(set(sample)) < len(sample) or sum(map(looks_numeric, sample)) > len(sample) / 10:
        return None
    if (
        column.hasnans
        or column.str.contains(_UNTIDY).any()
        or column.str.lower().isin(["", *map(str.lower, marks)]).any()
    ):
        return None
    return Parsed(column.array, None, {})


def _cells(column: pd.Series) -> Cells:
    codes, found = pd.factorize(column)
    written = found.tolist()
    if codes.min() < 0:
        codes, written = codes + 1, ["", *written]
    joined = "".join(written)
    if not any(mark in joined for mark in _UNTIDY) and list(map(str.strip, written)) == written:
        return Cells(written, codes)
    merged = Cells.of(trimmed(text).replace("\r\n", "\n") for text in written)
    return Cells(merged.texts, merged.codes[codes])


def _numbers(column: pd.Series, mark: str, usual: str, missing: Missing) -> Parsed | None:
    """None if a cell needs the care that a small file gets."""
    values, words = column.to_numpy(), {}
    if values.dtype.kind == "O":
        # pandas gives up on a whole run of rows for one word in it.
        rows = np.flatnonzero([isinstance(cell, str) for cell in values])
        texts = pd.Series(values[rows], dtype=object)
        if usual == ",":
            texts = pd.Series([text.replace(".", "?").replace(",", ".") for text in texts], dtype=object)
        is_number = pd.to_numeric(texts, errors="coerce").notna().to_numpy()
        words = {int(row): trimmed(values[row]) for row in rows[~is_number]}
        if any(map(looks_numeric, set(words.values()))):
            return None
        words = {row: word for row, word in words.items() if not missing.covers(word)}
        values = values.copy()
        values[rows] = texts.where(is_number, np.nan).to_numpy()
        values = values.astype(float)
    if values.dtype.kind not in "if":
        return None
    if not mark and values.dtype.kind == "f":
        # Among whole numbers, 1.020 may be a thousand and twenty, and a long code would lose its last digits.
        is_whole = np.array_equal(np.trunc(values), values, equal_nan=True) and np.isnan(values).any()
        if not is_whole or (np.abs(values) > 2**53).any():
            return None
    return Parsed(values, mark or None, words)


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
    for row in np.flatnonzero(blank):  # pandas gives NA and nothing alike.
        blank[row] = not content[records.bounds[row] : records.bounds[row + 1]].strip(b' \t\r\n"' + delimiter.encode())
    short = (records.widths < width) & ~blank
    misfit = short.copy() if delimiter == " " else np.zeros_like(short)
    for cells in columns[width:]:
        misfit |= ~cells.empty
    if misfit.any():
        raise wrong_width(heading, records.lines[misfit.argmax()], records.widths[misfit.argmax()], delimiter == " ")
    warn_of_short_lines(records.lines[short].tolist(), int((~blank).sum()))
    if not blank.any():
        return named(heading, columns[:width], records.lines)
    kept = [_without_rows(cells, blank, marks.get(place) == "") for place, cells in enumerate(columns[:width])]
    return named(heading, kept, records.lines[~blank])


def _without_rows(cells: Cells | Parsed, dropped: Flags, is_whole: bool) -> Cells | Parsed:
    if isinstance(cells, Cells):
        return cells.take(~dropped)
    values: Any = cells.values[~dropped]
    if is_whole and values.dtype.kind == "f" and not np.isnan(values).any():
        values = values.astype(np.int64)
    before = np.cumsum(dropped)
    return Parsed(values, cells.mark, {row - int(before[row]): word for row, word in cells.words.items()})
