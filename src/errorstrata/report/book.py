"""A field book as the bytes of a file."""

import io
import os
from contextlib import suppress
from pathlib import Path

import pandas as pd

from errorstrata.errors import InputError
from errorstrata.report.document import Document, Grid, Section
from errorstrata.report.formats import as_csv, as_workbook

BOOK_FORMATS = ("csv", "xlsx")


def book_bytes(book: pd.DataFrame, kind: str, facts: list[tuple[str, str]] | None = None) -> bytes:
    """`kind` is "csv" or "xlsx". A workbook has the book on its first sheet, and the `facts` on a second."""
    if kind == "xlsx":
        return as_workbook(Document("Field book", facts or [], [Section("", [Grid("field book", book, None)])]))
    text = as_csv(book)
    # Excel takes a file for UTF-8 only if it starts with the mark.
    return text.encode("ascii" if text.isascii() else "utf-8-sig", errors="replace")


def book_format(target: Path) -> str:
    kind = target.suffix.lower()[1:]
    if kind not in BOOK_FORMATS:
        raise InputError(f"A field book cannot be called {target.name!r}. End its name with .csv or .xlsx.")
    return kind


def require_new(target: Path) -> None:
    if os.path.lexists(target):
        raise InputError(f"{target} exists, and may hold results. Remove it, or name a new field book.")


def write_new(target: Path, content: bytes) -> None:
    """Never over another file, even one that has appeared since the last look, and whole or not at all."""
    file: io.BufferedWriter | None = None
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
