"""A document as JSON, CSV or a workbook."""

import csv
import io
import json
import math
import re
import secrets
import zipfile
import zlib
from collections.abc import Iterator
from copy import copy
from typing import Any

import numpy as np
import pandas as pd

from errorstrata.data.factor import label_text
from errorstrata.data.table import NUMBER
from errorstrata.errors import InputError
from errorstrata.report.documents.document import Document
from errorstrata.report.formats.cells import CONTROL, printable
from errorstrata.report.formats.summary import write_summary
from errorstrata.version import __version__

JSON_FORMAT = 1
# The document property by which a workbook is known for an untouched report, and the part that holds it.
SEAL_PROPERTY, PROPERTIES = "errorstrata seal", "docProps/custom.xml"
_UNSEALED = "no seal yet"
_PIECE_ROWS = 10_000
_SHEET_ROWS = 1_048_576


def _plain(value: Any) -> str | float | bool | None:
    if value is None or value is pd.NA or (isinstance(value, float | np.floating) and not math.isfinite(value)):
        return None
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    return value if isinstance(value, str | int | float) else label_text(value)


def _cells(column: pd.Series) -> list[Any]:
    if column.dtype == np.float32:  # Levels, which must read as they were typed.
        column = pd.Series(column.to_numpy().astype(str).astype(float))
    if column.dtype == np.float64:
        values = column.to_numpy()
        return list(np.where(np.isfinite(values), values.astype(object), np.array(None)))
    return list(map(_plain, column))


def _rows(frame: pd.DataFrame) -> list[tuple[Any, ...]]:
    return list(zip(*(_cells(column) for _, column in frame.items()), strict=True))


def _records(frame: pd.DataFrame) -> list[dict[str, Any]]:
    names = frame.columns.tolist()
    return [dict(zip(names, row, strict=True)) for row in _rows(frame)]


def json_pieces(document: Document) -> Iterator[bytes]:
    """A table whose key has a space, such as "means A", is filed under its first word.

    A long table comes a piece at a time, with a row on each line, since millions of rows would not fit in memory.
    """
    whole: dict[str, Any] = {"format": JSON_FORMAT, "errorstrata": __version__, "title": document.title}
    whole |= {"call": document.call, "notes": list(document.notes)}
    whole["note_details"] = [
        {"code": note.code, "is_warning": note.is_warning, "remedies": note.remedies} for note in document.notes
    ]
    long_tables: dict[str, pd.DataFrame] = {}
    stand_in = secrets.token_hex()

    def filed(own: Document) -> dict[str, Any]:
        tables: dict[str, Any] = {}
        for key, frame in own.data():
            if len(frame) > _PIECE_ROWS:
                long_tables[name := f"{stand_in}{len(long_tables)}"] = frame
            records = name if len(frame) > _PIECE_ROWS else _records(frame)
            kind, _, term = key.partition(" ")
            if term:
                tables.setdefault(kind, {})[term] = records
            else:
                tables[kind] = records
        return tables

    whole |= filed(document)
    if document.further:
        whole["more_responses"] = {name: {"call": own.call, **filed(own)} for name, own in document.further.items()}
    text = json.dumps(whole, indent=1, ensure_ascii=False, allow_nan=False) + "\n"
    for part in re.split(f'"({stand_in}[0-9]+)"', text):
        yield from map(_encoded, _row_lines(long_tables[part]) if part in long_tables else [part])


def _row_lines(frame: pd.DataFrame) -> Iterator[str]:
    encode = json.JSONEncoder(ensure_ascii=False, allow_nan=False).encode
    for start in range(0, len(frame), _PIECE_ROWS):
        yield ",\n" if start else "[\n"
        yield ",\n".join(map(encode, _records(frame.iloc[start : start + _PIECE_ROWS])))
    yield "\n]"


def _encoded(text: str) -> bytes:
    # json escapes only the first 32 control characters, and a terminal obeys others too.
    if not text.isascii() or "\x7f" in text:
        text = CONTROL.sub(lambda found: found[0] if found[0] == "\n" else f"\\u{ord(found[0]):04x}", text)
    return text.encode(errors="replace")


def as_csv(frame: pd.DataFrame) -> str:
    """Text that a spreadsheet would run gets a leading apostrophe, which `read_table` takes off again."""

    def safe(value: Any) -> Any:
        risky = isinstance(value, str) and value.lstrip().startswith(tuple("=+-@")) and not NUMBER.fullmatch(value)
        return f"'{value}" if risky else value

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(safe, row) for row in [frame.columns, *_rows(frame)])
    return text.getvalue()


def as_workbook(document: Document) -> bytes:
    import xlsxwriter

    content = io.BytesIO()
    book = xlsxwriter.Workbook(content, {"in_memory": True})
    bold = book.add_format({"bold": True, "bottom": 1})
    about = [("Title", document.title), *document.facts, *(("Note", note) for note in document.notes)]
    about += [(section.title, part) for section in document.closing for part in section.parts if isinstance(part, str)]
    taken = {"history"}
    about += [("Call", json.dumps(document.call, ensure_ascii=False))] if "formula" in document.call else []
    further = [(f"{name} {key}", frame) for name, own in document.further.items() for key, frame in own.data()]
    tables = [*document.data(), *further, ("about", pd.DataFrame(about, columns=["item", "text"]))]
    named = [(key, _sheet_name(key, taken), frame) for key, frame in tables if len(frame)]
    # A bare table, such as that of many responses, is data for other programs, and stays the first sheet.
    if len(list(document.data())) > 1 or document.facts or document.findings:
        # It comes first, but is named last, so that it never takes a table's name.
        write_summary(book, book.add_worksheet(_sheet_name("report", taken)), document)
    for key, name, frame in named:
        if len(frame) >= _SHEET_ROWS:
            raise InputError(f"The table {key} has more rows than a sheet holds. Write JSON or CSV instead.")
        sheet = book.add_worksheet(name)
        for number, row in enumerate([list(map(str, frame.columns)), *_rows(frame)]):
            for column, value in enumerate(row):
                # write() would turn text such as =1+1 into a formula.
                if isinstance(value, str):
                    sheet.write_string(number, column, value, None if number else bold)
                elif value is not None:
                    sheet.write(number, column, value)
        sheet.freeze_panes(1, 0)
        sheet.autofit()
    book.set_custom_property(SEAL_PROPERTY, _UNSEALED)
    book.close()
    return _sealed(content)


def _sealed(content: io.BytesIO) -> bytes:
    sealed = io.BytesIO()
    with zipfile.ZipFile(content) as book, zipfile.ZipFile(sealed, "w") as second:
        for member in book.infolist():
            part = book.read(member)
            if member.filename == PROPERTIES:
                part = part.replace(_UNSEALED.encode(), seal_of(book).encode())
            second.writestr(copy(member), part)
    return sealed.getvalue()


def seal_of(book: zipfile.ZipFile) -> str:
    """A short text that changes with any sheet or cell, and so whenever another program saves the workbook."""
    parts = sorted((member.filename, member.CRC) for member in book.infolist() if member.filename.startswith("xl/"))
    return f"crc32 {zlib.crc32(repr(parts).encode()):08x}"


def _sheet_name(key: str, taken: set[str]) -> str:
    stem = re.sub(r"[\[\]:*?/\\'\x00-\x1f]", "_", printable(key))
    name, number = stem[:31], 1
    while name.lower() in taken:
        number += 1
        name = f"{stem[:26]} {number}"
    taken.add(name.lower())
    return name
