"""Bytes of a text file to rows of cells."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice
from typing import NamedTuple

from errorstrata.errors import DataError, warn

_MARKS = [
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]
_CODE_PAGES = [f"cp{page}" for page in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 936, 949, 950)]
_NAMED = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";"}
_SEP_LINE = re.compile(r'"?sep=(.)"?[,;\t ]*(?:\r\n|\r|\n)', re.I)
_SAMPLE_LINES = 300


class Row(NamedTuple):
    line: int
    cells: list[str]


def read_delimited(content: bytes, encoding: str | None, delimiter: str | None) -> tuple[list[Row], str]:
    """The rows, and the delimiter. A space stands for any run of blanks."""
    text = _decoded(content, encoding).lstrip("\ufeff").rstrip("\x1a")
    if "\x00" in text:
        raise DataError("This is not a text table. Save it as CSV or xlsx, or give its encoding.")
    if declared := _SEP_LINE.match(text):
        delimiter, text = delimiter or declared[1], "\n" + text[declared.end() :]
    delimiter = _NAMED.get(delimiter, delimiter) if delimiter else _likely_delimiter(text)
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise DataError(f"delimiter cannot be {delimiter!r}. Give one character, 'tab' or 'space'.")
    return list(_split(text, delimiter, strict=True)), delimiter


def _decoded(content: bytes, encoding: str | None) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:4000]
    if encoding is None and head.count(0) > len(head) / 8:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8")
    except (LookupError, ValueError) as error:
        if encoding is not None:
            raise DataError(f"The file cannot be read as {encoding} ({error}). Give its encoding.") from None
    # No code page changes a digit or merges two labels, so a wrong guess can only misspell a label.
    guess: str | None = "cp1252"
    if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", content):
        from charset_normalizer import from_bytes

        words = b" ".join(dict.fromkeys(re.findall(rb"[\x40-\xff]*[\x80-\xff][\x40-\xff]*", content[:100_000])))
        best = from_bytes(words, cp_isolation=_CODE_PAGES).best()
        guess = best.encoding if best else None
    with suppress(UnicodeError):
        if guess is not None:
            text = content.decode(guess)
            warn(f"The file is not UTF-8, and was read as {guess}. If labels look wrong, give its encoding.")
            return text
    raise DataError("The file is not UTF-8, and its code page is unclear. Give its encoding, such as 'cp1251'.")


def _split(text: str, delimiter: str, strict: bool) -> Iterator[Row]:
    lines: Iterator[str] = io.StringIO(text, newline=None)
    if delimiter == " ":
        lines = (line.replace("\t", " ").strip(" \n") + "\n" for line in lines)
    elif f'" {delimiter}' in text or '" \n' in text or '" \r' in text:
        # Blanks after a closing quote are not CSV, but people type them.
        padding = re.compile(f'" +(?=[{re.escape(delimiter)}\n])')
        lines = (padding.sub('"', line) for line in lines)
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=strict)
    line = 1
    try:
        for cells in reader:
            yield Row(line, [cell.strip().strip("\u200b\ufeff") for cell in cells])
            line = reader.line_num + 1
    except csv.Error as error:
        if strict:
            raise DataError(f"Line {line} cannot be split into cells ({error}). Check its quotation marks.") from None


def _likely_delimiter(text: str) -> str:
    """The one that gives the most lines the same number of cells. Commas may be decimals, so they lose ties."""
    sample = "".join(islice(io.StringIO(text[:2_000_000], newline=None), _SAMPLE_LINES))
    agreement = {}
    for delimiter in "\t;|, ":
        widths = Counter(len(row.cells) for row in _split(sample, delimiter, strict=False) if any(row.cells))
        agreement[delimiter] = max((count for width, count in widths.items() if width > 1), default=0)
    if re.search(r"[,;] ", sample) and max(agreement[","], agreement[";"]) > agreement[" "] / 2:
        agreement[" "] = 0
    if len(re.findall(r"\d,\d", sample)) > 0.8 * sample.count(","):
        for delimiter in "\t;|":
            agreement[delimiter] *= 2
    return max(agreement, key=agreement.__getitem__) if any(agreement.values()) else ","
