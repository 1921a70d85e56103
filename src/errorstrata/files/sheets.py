"""Bytes of a workbook (xlsx, xls or ods) to rows of cells."""

import datetime
import io
import re
import zipfile
from collections.abc import Callable
from typing import Any

from errorstrata import limits
from errorstrata.errors import DataError, InputError, listing, suggestion
from errorstrata.files.cells import Dated, Elapsed, Row, Stored, trimmed
from errorstrata.files.survey import Survey, survey_ods, survey_xls, survey_xlsx

_OTHER_ARCHIVES = {"word/": "a Word document", "ppt/": "a presentation", "Index/": "a Numbers document"}
# How an ods file's length of time arrives, if it is no time of day.
_ISO_DURATION = re.compile(r"(-?)PT([0-9]{1,9})H([0-9]{1,2})M([0-9]{1,2}(?:\.[0-9]+)?)S")


def read_sheet(content: bytes, sheet: str | int | None) -> list[Row]:
    """The rows that are not empty. Hidden sheets are read only if one is chosen, or if no other holds a table."""
    from python_calamine import CalamineWorkbook, SheetVisibleEnum

    try:
        survey = _surveyor(content)
        book = CalamineWorkbook.from_filelike(io.BytesIO(content))
        names = book.sheet_names if sheet is None else [_chosen(book.sheet_names, sheet)]
        hidden = {about.name for about in book.sheets_metadata if about.visible != SheetVisibleEnum.Visible}
        sheets: dict[str, list[Row]] = {}
        for group in ([name for name in names if name not in hidden], [name for name in names if name in hidden]):
            for name in group:
                found = survey(book.sheet_names.index(name), name)
                sheets[name] = _rows(book.get_sheet_by_name(name).to_python(skip_empty_area=False), found)
            if tables := [name for name, rows in sheets.items() if sum(row.filled > 1 for row in rows) > 2]:
                break
    except (InputError, KeyboardInterrupt, ImportError):
        raise
    except BaseException as error:  # A damaged file can make the compiled reader panic, which is no Exception.
        raise DataError(f"The workbook cannot be read ({error}). Save it again as xlsx, with no password.") from None
    if len(tables) > 1:
        raise DataError(f"The sheets {listing(map(repr, tables))} all hold tables. Choose one with sheet (--sheet).")
    return sheets[tables[0]] if tables else next(filter(None, sheets.values()), [])


def _surveyor(content: bytes) -> Callable[[int, str], Survey]:
    """A function from a sheet's place and name to its survey. What would be unsafe to open is refused here."""
    if content.startswith(b"PK"):
        archive = zipfile.ZipFile(io.BytesIO(content))
        members = archive.namelist()
        if sum(member.file_size for member in archive.infolist()) > limits.FILE_BYTES:
            raise DataError(f"The workbook unpacks to more than {limits.FILE_BYTES:,} bytes. Save the sheet as CSV.")
        if "xl/workbook.xml" in members:
            return lambda place, name: survey_xlsx(archive, name)
        if "xl/workbook.bin" in members:
            return lambda place, name: Survey()
        if "content.xml" not in members:
            for folder, kind in _OTHER_ARCHIVES.items():
                if any(member.startswith(folder) for member in members):
                    raise DataError(f"This is {kind}, which errorstrata does not read. Save the table as CSV or xlsx.")
            raise DataError(
                f"This is a zip archive, of {listing(map(repr, members), 3)}. Unpack it, and name the table."
            )
        surveys = survey_ods(archive)
    else:
        surveys = survey_xls(content)
    return lambda place, name: surveys[place] if place < len(surveys) else Survey()


def _rows(grid: list[list[Any]], survey: Survey) -> list[Row]:
    rows = {line: list(map(_text, row)) for line, row in enumerate(grid, 1) if row.count("") < len(row)}
    for (line, column), text in survey.repairs.items():
        cells = rows.setdefault(line, [])
        cells.extend("" for _ in range(len(cells), column))
        cells[column - 1] = text
    width = max(map(len, rows.values()), default=0)
    for cells in rows.values():
        cells.extend("" for _ in range(len(cells), width))
    return [Row(line, cells) for line, cells in sorted(rows.items()) if any(cells)]


def _chosen(names: list[str], sheet: str | int) -> str:
    for name in sorted(names, key=lambda name: name != sheet):
        if name.strip().casefold() == str(sheet).strip().casefold():
            return name
    if str(sheet) in map(str, range(1, len(names) + 1)):
        return names[int(sheet) - 1]
    raise DataError(f"There is no sheet {sheet!r} (sheets count from 1). {suggestion(str(sheet), names)}")


def _text(cell: Any) -> str:
    if isinstance(cell, bool):
        return str(cell).upper()
    if isinstance(cell, int | float):
        return Stored(repr(cell).removesuffix(".0"))
    if isinstance(cell, datetime.date):
        return Dated(str(cell).removesuffix(" 00:00:00"))
    if isinstance(cell, datetime.timedelta):
        return _elapsed(cell.total_seconds())
    if isinstance(cell, str) and (parts := _ISO_DURATION.fullmatch(cell)):
        sign, hours, minutes, seconds = parts.groups()
        return _elapsed((-1 if sign else 1) * (3600 * int(hours) + 60 * int(minutes) + float(seconds)))
    return trimmed(str(cell))


def _elapsed(seconds: float) -> Elapsed:
    """To the millisecond, which is all that a spreadsheet keeps."""
    minutes, milliseconds = divmod(round(1000 * abs(seconds)), 60_000)
    text = f"{minutes // 60:02}:{minutes % 60:02}:{milliseconds / 1000:06.3f}".removesuffix(".000")
    return Elapsed(f"-{text}" if seconds < 0 else text)
