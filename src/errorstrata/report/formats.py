"""A document as JSON, Markdown, CSV or a workbook."""

import csv
import io
import json
import math
import re
import zlib
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from errorstrata.data.factor import label_text
from errorstrata.data.table import NUMBER
from errorstrata.errors import InputError
from errorstrata.report.cells import CONTROL, cells_of, printable
from errorstrata.report.document import Document, Grid, Section, is_visible
from errorstrata.version import __version__

JSON_FORMAT = 1
# The document property by which a workbook is known for a report.
SHEETS_PROPERTY = "errorstrata sheets"
_MARKUP = re.compile(r"([\\`*\[\]<>|$&~#]|(?<!\w)_|_(?!\w))")
_SHEET_ROWS = 1_048_576


def _plain(value: Any) -> str | float | bool | None:
    if value is None or value is pd.NA or (isinstance(value, float | np.floating) and not math.isfinite(value)):
        return None
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    return value if isinstance(value, str | int | float) else label_text(value)


def _rows(frame: pd.DataFrame) -> list[list[Any]]:
    return [[_plain(value) for value in row] for row in frame.itertuples(index=False, name=None)]


def as_json(document: Document) -> str:
    """A table whose key has a space, such as "means A", is filed under its first word."""
    whole: dict[str, Any] = {"format": JSON_FORMAT, "errorstrata": __version__, "title": document.title}
    whole |= {"call": document.call, "notes": list(document.notes)}
    for key, frame in document.data():
        records = [dict(zip(frame.columns, row, strict=True)) for row in _rows(frame)]
        kind, _, term = key.partition(" ")
        if term:
            whole.setdefault(kind, {})[term] = records
        else:
            whole[kind] = records
    text = json.dumps(whole, indent=1, ensure_ascii=False, allow_nan=False)
    # json escapes only the first 32 control characters, and a terminal obeys others too.
    return CONTROL.sub(lambda found: found[0] if found[0] == "\n" else f"\\u{ord(found[0]):04x}", text)


def as_csv(frame: pd.DataFrame) -> str:
    """Text that a spreadsheet would run gets a leading apostrophe, which `read_table` takes off again."""

    def safe(value: Any) -> Any:
        risky = isinstance(value, str) and value.lstrip().startswith(tuple("=+-@")) and not NUMBER.fullmatch(value)
        return f"'{value}" if risky else value

    text = io.StringIO()
    csv.writer(text, lineterminator="\n").writerows(map(safe, row) for row in [frame.columns, *_rows(frame)])
    return text.getvalue()


def as_markdown(document: Document) -> str:
    blocks = [f"# {_escaped(document.title)}"]
    blocks.append("\n".join(f"- **{label}:** {_escaped(text)}" for label, text in document.facts))
    if document.notes:
        blocks += ["## Notes", "\n".join(f"- {_escaped(note)}" for note in document.notes)]
    for section in filter(is_visible, [*document.sections, *document.closing]):
        blocks += _markdown_section(section)
    return "\n\n".join(filter(None, blocks)) + "\n"


def _escaped(text: str) -> str:
    return _MARKUP.sub(r"\\\1", " ".join(printable(text).split()))


def _markdown_section(section: Section) -> list[str]:
    blocks = [f"## {_escaped(section.title)}"]
    for part in section.parts:
        if isinstance(part, str):
            blocks.append(_escaped(part))
        elif isinstance(part, Grid) and part.shown is not None:
            blocks.append(_markdown_table(part))
    return blocks


def _markdown_table(grid: Grid) -> str:
    header, is_number, rows = cells_of(grid)
    lines = [list(map(_escaped, header)), ["---:" if number else "---" for number in is_number]]
    for row in filter(None, rows):
        lines.append(
            [f"**{_escaped(row)}**", *[""] * (len(header) - 1)] if isinstance(row, str) else list(map(_escaped, row))
        )
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def as_workbook(document: Document) -> bytes:
    import xlsxwriter

    content = io.BytesIO()
    book = xlsxwriter.Workbook(content, {"in_memory": True})
    bold = book.add_format({"bold": True, "bottom": 1})
    about = [("Title", document.title), *document.facts, *(("Note", note) for note in document.notes)]
    about += [(section.title, part) for section in document.closing for part in section.parts if isinstance(part, str)]
    taken = {"history"}
    for key, frame in [*document.data(), ("about", pd.DataFrame(about, columns=["item", "text"]))]:
        if len(frame) >= _SHEET_ROWS:
            raise InputError(f"The table {key} has more rows than a sheet holds. Write JSON or CSV instead.")
        if not len(frame):
            continue
        sheet = book.add_worksheet(_sheet_name(key, taken))
        for number, row in enumerate([list(map(str, frame.columns)), *_rows(frame)]):
            for column, value in enumerate(row):
                # write() would turn text such as =1+1 into a formula.
                if isinstance(value, str):
                    sheet.write_string(number, column, value, None if number else bold)
                elif value is not None:
                    sheet.write(number, column, value)
        sheet.freeze_panes(1, 0)
        sheet.autofit()
    book.set_custom_property(SHEETS_PROPERTY, sheets_digest([sheet.name for sheet in book.worksheets()]))
    book.close()
    return content.getvalue()


def sheets_digest(names: Sequence[str]) -> str:
    """A short text that changes when a sheet is added, removed or renamed."""
    return f"crc32 {zlib.crc32('/'.join(sorted(names)).encode(errors='replace')):08x}"


def _sheet_name(key: str, taken: set[str]) -> str:
    stem = re.sub(r"[\[\]:*?/\\'\x00-\x1f]", "_", printable(key))
    name, number = stem[:31], 1
    while name.lower() in taken:
        number += 1
        name = f"{stem[:26]} {number}"
    taken.add(name.lower())
    return name
