"""Bytes of a text file to rows of cells."""

import codecs
import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import islice

from errorstrata.errors import DataError
from errorstrata.files.cells import Row, trimmed
from errorstrata.notes import warn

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
_LONE_RETURN = re.compile(rb"\r(?!\n)")
_SAMPLE_LINES, _SAMPLE_BYTES = 300, 500_000
# Each unclosed quotation mark costs a pass over the rest of the text. The first in the table is refused anyway.
_MOST_FAULTS = 50


def as_utf8(content: bytes, encoding: str | None) -> bytes:
    """The text in UTF-8, with no byte-order mark and with a line feed at the end of each line."""
    if encoding is not None or b"\x00" in content[:4000] or not _is_utf8(content):
        content = _decoded(content, encoding).encode(errors="replace")
    while content.startswith(codecs.BOM_UTF8):
        content = content.removeprefix(codecs.BOM_UTF8)
    if b"\x00" in content:
        raise DataError("This is not a text table. Save it as CSV or xlsx, or give its encoding.")
    if b"\r" in content and _LONE_RETURN.search(content):
        content = content.replace(b"\r\n", b"\n").replace(b"\r", b"\n")
    return content.rstrip(b"\x1a")


def find_delimiter(content: bytes, delimiter: str | None) -> tuple[str, int]:
    """The delimiter, and the first line that may hold cells. A space stands for any run of blanks."""
    sample = content[:_SAMPLE_BYTES].decode(errors="ignore")
    if declared := _SEP_LINE.match(sample):
        delimiter = delimiter or declared[1]
    delimiter = _NAMED.get(delimiter, delimiter) if delimiter else _likely_delimiter(sample)
    if not isinstance(delimiter, str) or len(delimiter) != 1 or delimiter in '"\r\n':
        raise DataError(f"delimiter cannot be {delimiter!r}. Give one character, 'tab' or 'space'.")
    return delimiter, 2 if declared else 1


def split_rows(text: str, delimiter: str, first_line: int = 1) -> Iterator[Row]:
    """The rows that are not empty. One that cannot be split says so, since it may be only a title."""
    lines = io.StringIO(text, newline=None).readlines()
    if delimiter == " ":
        lines = [line.replace("\t", " ").strip(" \n") + "\n" for line in lines]
    elif f'" {delimiter}' in text or '" \n' in text or '" \r' in text:
        # Blanks after a closing quote are not CSV, but people type them.
        padding = re.compile(f'" +(?=[{re.escape(delimiter)}\n])')
        lines = [padding.sub('"', line) for line in lines]
    place = faults = 0
    while place < len(lines) and faults < _MOST_FAULTS:
        start = place
        rest = (lines[at] for at in range(start, len(lines)))
        reader = csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=True)
        try:
            for cells in reader:
                if _takes_in_rows(lines[place : start + reader.line_num], len(cells), delimiter):
                    yield Row(first_line + place, [lines[place].strip()], fault="a quoted cell takes in the rows below")
                elif any(cells := list(map(trimmed, cells))):
                    yield Row(first_line + place, cells, lines[place].startswith('"'))
                place = start + reader.line_num
        except csv.Error as error:
            row = _loosely_split(lines[place], first_line + place, delimiter, str(error))
            if row.filled:
                yield row
            place, faults = place + 1, faults + bool(row.fault)


def _takes_in_rows(lines: list[str], cells: int, delimiter: str) -> bool:
    """Whether the lines of one record are each a whole row, joined only by a ditto mark or a stray quotation mark."""
    if len(lines) < 2 or cells < 3:
        return False
    widths = (len(line.split(None if delimiter == " " else delimiter)) for line in lines if line.strip())
    return all(width == cells or (width > cells and delimiter != " ") for width in widths)


def _loosely_split(text: str, line: int, delimiter: str, fault: str) -> Row:
    """Quotation marks that pair up within the line, as in '"Oats" trial', do no harm."""
    if text.count('"') % 2 == 0:
        with suppress(csv.Error):
            return Row(line, list(map(trimmed, next(csv.reader([text], delimiter=delimiter, skipinitialspace=True)))))
    return Row(line, [text.strip()], fault=fault)


def _is_utf8(content: bytes) -> bool:
    if content.isascii():
        return True
    pieces = (content[start : start + _SAMPLE_BYTES] for start in range(0, len(content), _SAMPLE_BYTES))
    try:
        return sum(map(len, codecs.iterdecode(pieces, "utf-8"))) > 0
    except UnicodeError:
        return False


def _decoded(content: bytes, encoding: str | None) -> str:
    encoding = encoding or next((name for mark, name in _MARKS if content.startswith(mark)), None)
    head = content[:4000]
    if encoding is None and head.count(0) > len(head) / 8:
        encoding = "utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"
    try:
        return content.decode(encoding or "utf-8")
    except (LookupError, ValueError, TypeError) as error:
        if encoding is not None:
            raise DataError(f"The file cannot be read as {encoding} ({error}). Give its encoding.") from None
    return content.decode(guessed_code_page(content))


def guessed_code_page(content: bytes) -> str:
    """For text that is not UTF-8. The guess comes with a warning."""
    # No code page changes a digit or merges two labels, so a wrong guess can only misspell a label.
    guess: str | None = "cp1252"
    if re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", content[:_SAMPLE_BYTES]):
        from charset_normalizer import from_bytes

        words = b" ".join(dict.fromkeys(re.findall(rb"[\x40-\xff]*[\x80-\xff][\x40-\xff]*", content[:100_000])))
        best = from_bytes(words, cp_isolation=_CODE_PAGES).best()
        guess = best.encoding if best else None
    with suppress(UnicodeError):
        if guess is not None:
            content.decode(guess)
            warn(
                "guessed-encoding",
                f"The file is not UTF-8, and was read as {guess}. If labels look wrong, give its encoding.",
            )
            return guess
    raise DataError("The file is not UTF-8, and its code page is unclear. Give its encoding, such as 'cp1251'.")


def _likely_delimiter(text: str) -> str:
    """The one that gives the most lines the same number of cells. Commas may be decimals, so they lose ties."""
    sample = "".join(islice(io.StringIO(text, newline=None), _SAMPLE_LINES))
    agreement = {}
    for delimiter in "\t;|, ":
        widths = Counter(len(row.cells) for row in split_rows(sample, delimiter))
        agreement[delimiter] = max((count for width, count in widths.items() if width > 1), default=0)
    if re.search(r"[,;] ", sample) and max(agreement[","], agreement[";"]) > agreement[" "] / 2:
        agreement[" "] = 0
    if len(re.findall(r"\d,\d", sample)) > 0.8 * sample.count(","):
        for delimiter in "\t;|":
            agreement[delimiter] *= 2
    all_in_numbers = sample.count(",") == len(re.findall(r"(?<=\d),(?=\d)", sample))
    if all_in_numbers and agreement[" "] >= agreement[","] and "," not in sample.partition("\n")[0]:
        agreement[","] //= 2  # Not even the names have a comma between them.
    return max(agreement, key=agreement.__getitem__) if any(agreement.values()) else ","
