"""Bytes of a workbook (xlsx, xls or ods) to rows of cells."""

import datetime
import io
import re
import zipfile
from typing import Any
from xml.etree import ElementTree

from errorstrata import limits
from errorstrata.errors import DataError, InputError, listing, suggestion
from errorstrata.files.delimited import Row

_INDEX = ("workbook.xml", "_rels/workbook.xml.rels")
_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_ERROR = re.compile(
    rb'<c (?=[^>]*\bt="e")[^>]*?r="([A-Z]{1,3})([0-9]{1,7})"[^>]*(?<!/)>(?:<f[^<]*(?:</f>)?)?<v>([^<]*)'
)
_UNCALCULATED = re.compile(
    rb'<c (?![^>]*\bt="str")[^>]*?r="([A-Z]{1,3}[0-9]{1,7})"[^>]*><f[^<]*(?:</f>)?(?:<v ?/>|<v></v>)?</c>'
)
_CELL = re.compile(rb'<(?:\w+:)?c [^>]*?r="([A-Z]{1,3})([0-9]{1,7})"[^>]*(?<!/)>')


class Stored(str):
    """A number that the workbook holds as a number, so that no decimal mark is in doubt."""

    __slots__ = ()


def is_workbook(content: bytes) -> bool:
    return content.startswith((_ZIP, _OLD_EXCEL))


def read_sheet(content: bytes, sheet: str | int | None) -> list[Row]:
    from python_calamine import CalamineWorkbook

    try:
        if content.startswith(_ZIP):
            _require_modest_size(content)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = book.sheet_names if sheet is None else [_chosen(book.sheet_names, sheet)]
        grids = {name: book.get_sheet_by_name(name).to_python(skip_empty_area=False) for name in names}
    except (InputError, KeyboardInterrupt):
        raise
    except BaseException as error:  # A damaged file can make the compiled reader panic, which is no Exception.
        raise DataError(f"The workbook cannot be read ({error}). Save it again as xlsx, with no password.") from None
    tables = [name for name, grid in grids.items() if sum(len(row) - row.count("") > 1 for row in grid) > 2]
    tables = tables or [name for name, grid in grids.items() if grid][:1]
    if len(tables) > 1:
        raise DataError(f"The sheets {listing(map(repr, tables))} all hold tables. Choose one with sheet (--sheet).")
    rows = [Row(line, list(map(_text, row))) for name in tables for line, row in enumerate(grids[name], 1)]
    if tables:
        _restore_errors(rows, _sheet_xml(content, tables[0]))
    return rows


def _sheet_xml(content: bytes, name: str) -> bytes:
    """An xlsx sheet's own text; nothing for other workbooks."""
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            book, links = (ElementTree.fromstring(archive.read(f"xl/{part}")) for part in _INDEX)
            sheet = next(own for own in book.iterfind(".//{*}sheet") if own.get("name") == name)
            link = next(value for key, value in sheet.attrib.items() if key.endswith("}id"))
            target = next(own.attrib["Target"] for own in links if own.get("Id") == link)
            return archive.read(target[1:] if target.startswith("/") else f"xl/{target}")
    except Exception:  # The reader has accepted the file, so only this second look is lost.
        return b""


def _restore_errors(rows: list[Row], xml: bytes) -> None:
    """The reader gives these cells as empty, and they would pass for missing plots."""
    if uncalculated := _UNCALCULATED.search(xml):
        raise DataError(
            f"Cell {uncalculated[1].decode()} holds a formula that was never calculated. Open the workbook in a "
            "spreadsheet program and save it."
        )
    for letters, line, error in _ERROR.findall(xml):
        if 0 < int(line) <= len(rows) and (column := _column_number(letters)) <= len(rows[int(line) - 1].cells):
            rows[int(line) - 1].cells[column - 1] = error.decode(errors="replace")


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))


def _chosen(names: list[str], sheet: str | int) -> str:
    for name in sorted(names, key=lambda name: name != sheet):
        if name.strip().casefold() == str(sheet).strip().casefold():
            return name
    if str(sheet) in map(str, range(1, len(names) + 1)):
        return names[int(sheet) - 1]
    raise DataError(f"There is no sheet {sheet!r} (sheets count from 1). {suggestion(str(sheet), names)}")


def _require_modest_size(content: bytes) -> None:
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        if sum(member.file_size for member in archive.infolist()) > limits.FILE_BYTES:
            raise DataError(f"The workbook unpacks to more than {limits.FILE_BYTES:,} bytes. Save the sheet as CSV.")
        for name in (name for name in archive.namelist() if name.startswith("xl/worksheets/")):
            # One stray cell in a far corner would make the reader allocate everything before it.
            cells = _CELL.findall(archive.read(name))
            rows = max((int(row) for _, row in cells), default=0)
            letters = max((column for column, _ in cells), key=lambda column: (len(column), column), default=b"")
            if rows * _column_number(letters) > limits.DENSE_VALUES // 4:
                raise DataError(f"A sheet reaches to cell {letters.decode()}{rows}. Delete the cells beyond the table.")


def _text(cell: Any) -> str:
    if isinstance(cell, bool):
        return str(cell).upper()
    if isinstance(cell, int | float):
        return Stored(repr(cell).removesuffix(".0"))
    if isinstance(cell, datetime.datetime):
        return str(cell).removesuffix(" 00:00:00")
    return str(cell).strip()
