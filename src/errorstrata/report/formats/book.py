"""A field book as the bytes of a file."""

import io
import os
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import pandas as pd

from errorstrata.data.factor import label_text
from errorstrata.errors import InputError
from errorstrata.report.formats.exports import as_csv

BOOK_FORMATS = ("csv", "xlsx")
_SHEET_ROWS, _WIDEST_COLUMN = 1_048_576, 50
# A spreadsheet keeps fifteen figures, so a longer number, such as a bar code, is written as text.
_EXACT_IN_A_SHEET = 1e15


def book_bytes(book: pd.DataFrame, kind: str, facts: Sequence[tuple[str, str]] = ()) -> bytes:
    """`kind` is "csv" or "xlsx". A workbook keeps the `facts` among its properties."""
    if kind == "xlsx":
        return _workbook(book, facts)
    text = as_csv(book)
    # Excel takes a file for UTF-8 only if it starts with the mark.
    return text.encode("ascii" if text.isascii() else "utf-8-sig", errors="replace")


def _workbook(book: pd.DataFrame, facts: Sequence[tuple[str, str]]) -> bytes:
    """One sheet, so that it reads back with no option, and ruled for printing."""
    import xlsxwriter

    if len(book) >= _SHEET_ROWS:
        raise InputError(f"The field book has {len(book):,} rows, which is more than a sheet holds. Write it as .csv.")
    content = io.BytesIO()
    workbook = xlsxwriter.Workbook(content, {"in_memory": True})
    workbook.set_properties({"title": "Field book", "comments": "\n".join(f"{name}: {text}" for name, text in facts)})
    sheet, bold = workbook.add_worksheet("field book"), workbook.add_format({"bold": True, "bottom": 1})
    for place, (name, column) in enumerate(book.items()):
        # write() would turn text such as =1+1 into a formula.
        sheet.write_string(0, place, str(name), bold)
        widest = max(len(str(name)), 8)
        for row, value in enumerate(column.tolist(), 1):
            if isinstance(value, int | float) and not isinstance(value, bool) and abs(value) < _EXACT_IN_A_SHEET:
                sheet.write_number(row, place, value)
            elif not pd.isna(value):
                sheet.write_string(row, place, label_text(value))
                widest = max(widest, len(label_text(value)))
        sheet.set_column(place, place, min(widest + 2, _WIDEST_COLUMN))
    sheet.freeze_panes(1, 0)
    sheet.repeat_rows(0)
    sheet.hide_gridlines(0)
    sheet.fit_to_pages(1, 0)
    workbook.close()
    return content.getvalue()


def book_format(target: Path) -> str:
    kind = target.suffix.lower()[1:]
    if kind not in BOOK_FORMATS:
        raise InputError(f"A field book cannot be called {target.name!r}. End its name with .csv or .xlsx.")
    return kind


def require_new(target: Path) -> None:
    if os.path.lexists(os.path.expanduser(target)):
        raise InputError(f"{target} exists, and may hold results. Remove it, or name a new field book.")


def write_new(target: Path, content: bytes) -> None:
    """Never over another file, even one that has appeared since the last look, and whole or not at all."""
    file: io.BufferedWriter | None = None
    target = Path(os.path.expanduser(target))
    try:
        with target.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
    except BaseException as error:
        if file is not None:
            with suppress(OSError):
                target.unlink()
        if not isinstance(error, OSError | ValueError):
            raise
        require_new(target)
        reason = getattr(error, "strerror", None) or error
        raise InputError(f"{target} cannot be written: {reason}. Check the folder.") from None
