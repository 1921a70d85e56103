"""Where each row of a large text file starts, and how many cells it has, without splitting any."""

from typing import Any, NamedTuple

import numpy as np

from errorstrata.arrays import Codes
from errorstrata.errors import DataError

_PIECE = 1 << 18
# So many bytes with no cell in them part the table from a stray cell.
_LONGEST_GAP = 200_000
BLANKS = b" \t\r\n"
_NEWLINE, _QUOTE, _SPACE, _ZERO = b'\n" 0'


class Records(NamedTuple):
    """Rows as places in the bytes. `bounds` has each row's start, and then the end of the last."""

    bounds: Any
    widths: Any
    lines: Codes
    has_leading_zeros: bool


def find_records(content: bytes, start: int, first_line: int, delimiter: str) -> Records:
    """The rows from byte `start` on. A line feed within quotation marks ends none."""
    if content.find(b'"', start) >= 0 and (records := _scan(content, start, first_line, delimiter, True)):
        return records
    # Marks that open no cell, as in 5" pot, are plain text. The widths may then be too large, which does no harm.
    records = _scan(content, start, first_line, delimiter, False)
    assert records is not None
    return records


def _scan(content: bytes, start: int, first_line: int, delimiter: str, quoted: bool) -> Records | None:
    bounds, widths, breaks = [np.array([start], dtype=np.int32)], [], []
    has_leading_zeros, rows = False, 0
    stop = _end_of_cells(content, start, delimiter)
    while start < stop:
        end = min(stop, _end_of_piece(content, start, quoted))
        if end - start > _LONGEST_GAP and not content[start:end].strip(BLANKS + delimiter.encode()):
            line = content.count(b"\n", 0, stop - 1) + 1
            raise DataError(f"Line {line} has a cell far below the table. Delete it, or the empty lines above it.")
        # With a line feed before and after, every cell has a neighbour on each side.
        piece = np.frombuffer(b"\n" + content[start:end].removesuffix(b"\n") + b"\n", dtype=np.uint8)
        ends, separates = piece == _NEWLINE, piece == ord(delimiter)
        opens = separates | (piece <= _SPACE) | (piece == _QUOTE)
        has_leading_zeros |= bool((opens[:-2] & (piece[1:-1] == _ZERO) & (piece[2:] - np.uint8(_ZERO) < 10)).any())
        if delimiter == " ":
            separates = np.append((piece[:-1] <= _SPACE) & (piece[1:] > _SPACE), False)
        places, separators = np.flatnonzero(ends), np.flatnonzero(separates)
        if quoted:
            is_quote = piece == _QUOTE
            quotes = np.flatnonzero(is_quote)
            if len(quotes) % 2 or not opens[quotes[::2] - 1].all():
                return None
            inside = np.logical_xor.accumulate(is_quote)
            within, places, separators = (
                places[inside[places]],
                places[~inside[places]],
                separators[~inside[separators]],
            )
            breaks.append(rows + np.searchsorted(places, within))
        widths.append((np.diff(np.searchsorted(separators, places)) + (delimiter != " ")).astype(np.int32))
        bounds.append((start + places[1:]).astype(np.int32))
        start, rows = end, rows + len(places) - 1
    lines = np.arange(first_line, first_line + rows)
    if any(map(len, breaks)):
        lines += np.cumsum(np.bincount(np.concatenate(breaks), minlength=rows + 1))[:rows]
    return Records(np.concatenate(bounds), np.concatenate(widths), lines, has_leading_zeros)


def _end_of_cells(content: bytes, start: int, delimiter: str) -> int:
    """The end of the last line that is not empty."""
    for end in range(len(content), start, -_PIECE):
        begin = max(start, end - _PIECE)
        if kept := content[begin:end].rstrip(BLANKS + delimiter.encode()):
            return content.find(b"\n", begin + len(kept)) + 1 or len(content)
    return len(content)


def _end_of_piece(content: bytes, start: int, quoted: bool) -> int:
    """Just after a line feed, and outside quotation marks if they close soon."""
    end = content.find(b"\n", start + _PIECE) + 1 or len(content)
    quotes = content.count(b'"', start, end) if quoted else 0
    while quotes % 2 and end < min(len(content), start + 2 * _PIECE):
        further = content.find(b"\n", end) + 1 or len(content)
        quotes, end = quotes + content.count(b'"', end, further), further
    return end
