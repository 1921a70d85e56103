"""A look at a workbook's own records, for what its reader would hide or choke on.

The reader lays a sheet out in full up to its farthest cell, so one stray cell can use up the memory and end the
process. It also gives errors and formulas with no result as empty cells or zeros, which would pass for data.
"""

import io
import re
import struct
import zipfile
from collections.abc import Iterator
from dataclasses import dataclass, field
from xml.etree import ElementTree
from xml.parsers import expat

from errorstrata.errors import DataError
from errorstrata.files.cells import Uncalculated

# A sheet may span this many cells, or more if it has written at least this share of them.
_FREE_SPAN, _LEAST_SHARE = 2_000_000, 0.05

# A cell that is only formatted has no content, and the reader passes over it.
_PLACE = re.compile(rb"""<(?:\w+:)?c\s[^>]*?\br=["']([A-Za-z]{1,3})([0-9]{1,10})["'][^>]*(?<!/)>(?!</)""")
_ROW = re.compile(rb"""<(?:\w+:)?row\s[^>]*?\br=["']([0-9]{1,10})["'][^>]*(?<!/)>\s*<(?:\w+:)?c(?![^>]*\br=)""")
_ERROR = re.compile(
    rb'<(?:\w+:)?c (?=[^>]*\bt="e")[^>]*?r="([A-Z]{1,3})([0-9]{1,7})"[^>]*(?<!/)>'
    rb"(?:<(?:\w+:)?f[^<]*(?:</(?:\w+:)?f>)?)?<(?:\w+:)?v>([^<]*)"
)
_FORMULA = re.compile(
    rb'<(?:\w+:)?c ([^>]*?\br="([A-Z]{1,3})([0-9]{1,7})"[^>]*)(?<!/)>\s*<(?:\w+:)?f\b[^<]*(?:</(?:\w+:)?f>)?'
    rb"\s*(<(?:\w+:)?(?:v|is)\b[^>]*>([^<]*))?"
)
_XLS_ERRORS = {0: "#NULL!", 7: "#DIV/0!", 15: "#VALUE!", 23: "#REF!", 29: "#NAME?", 36: "#NUM!", 42: "#N/A"}
_EOF, _SHEET, _FORMULA_RECORD, _BOOLEAN_OR_ERROR, _MANY_NUMBERS = 0xA, 0x85, 0x6, 0x205, 0xBD
_XLS_CELLS = {_FORMULA_RECORD, _BOOLEAN_OR_ERROR, _MANY_NUMBERS, 0x203, 0x204, 0x27E, 0xD6, 0xFD}


@dataclass
class Survey:
    """One sheet: how far it reaches, how many cells it writes, and the true text of some, by line and column from 1."""

    lines: int = 0
    columns: int = 0
    written: int = 0
    repairs: dict[tuple[int, int], str] = field(default_factory=dict)

    def add(self, line: int, column: int) -> None:
        self.lines, self.columns, self.written = max(self.lines, line), max(self.columns, column), self.written + 1

    def add_uncalculated(self, line: int, column: int) -> None:
        self.repairs[line, column] = Uncalculated(f"={cell_name(line, column)}")

    def require_compact(self, sheet: str) -> None:
        if self.lines * self.columns > max(_FREE_SPAN, self.written / _LEAST_SHARE):
            raise DataError(
                f"Sheet {sheet} reaches to cell {cell_name(self.lines, self.columns)}, far beyond its table. "
                "Delete the stray cells below the table and to its right, or copy the table to a new workbook. "
                "If the table is on another sheet, name that (--sheet)."
            )


def cell_name(line: int, column: int) -> str:
    letters = ""
    while column > 0:
        column, letter = divmod(column - 1, 26)
        letters = chr(65 + letter) + letters
    return f"{letters}{line}"


def survey_xlsx(archive: zipfile.ZipFile, name: str) -> Survey:
    index = archive.read("xl/workbook.xml")
    book, links = ElementTree.fromstring(index), ElementTree.fromstring(archive.read("xl/_rels/workbook.xml.rels"))
    sheet = next(sheet for sheet in book.iterfind(".//{*}sheet") if sheet.get("name") == name)
    link = next(value for key, value in sheet.attrib.items() if key.endswith("}id"))
    target = next(other.attrib["Target"] for other in links if other.get("Id") == link).lstrip("/")
    xml = archive.read(target if target.startswith("xl/") else f"xl/{target}")

    survey, letters = Survey(), set()
    for found in _PLACE.finditer(xml):
        letters.add(found[1])
        survey.add(int(found[2]), 1)
    survey.columns = max(map(_column_number, letters), default=0)
    for found in _ROW.finditer(xml):
        survey.add(int(found[1]), 20)  # Its cells give no places, so a usual width is assumed.
    survey.require_compact(repr(name))

    if b't="e"' in xml:
        for column, line, error in _ERROR.findall(xml):
            survey.repairs[int(line), _column_number(column)] = error.decode(errors="replace")
    formulas = _FORMULA.findall(xml) if b"<f" in xml or b":f" in xml else []
    # A program that cannot calculate writes 0 for every result, and asks for a calculation on loading.
    zeros_stand_in = re.search(rb'fullCalcOnLoad="(?:1|true)"', index) and {f[4] for f in formulas} <= {b"", b"0"}
    for attributes, column, line, element, result in formulas:
        is_empty_text = element and re.search(rb't="(?:str|inlineStr)"', attributes)
        if zeros_stand_in or not (result or is_empty_text):
            survey.add_uncalculated(int(line), _column_number(column))
    return survey


def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters.upper())))


def survey_ods(archive: zipfile.ZipFile) -> list[Survey]:
    """Every sheet, since the reader lays them all out as it opens the file."""
    surveys: list[Survey] = []
    line = last_line = column = 0
    name = ""

    def enter(tag: str, attributes: dict[str, str]) -> None:
        nonlocal line, last_line, column, name
        if tag == "table:table":
            surveys.append(Survey())
            last_line, name = 0, attributes.get("table:name", "")
        elif tag == "table:table-row":
            line, column = last_line + 1, 0
            last_line += max(1, int(attributes.get("table:number-rows-repeated", 1)))
        elif tag in ("table:table-cell", "table:covered-table-cell"):
            first = column + 1
            column += max(1, int(attributes.get("table:number-columns-repeated", 1)))
            has_value = any(key.startswith("office:") and "value" in key for key in attributes)
            if has_value or "table:formula" in attributes:
                surveys[-1].add(last_line, column)
            if attributes.get("calcext:value-type") == "error":
                surveys[-1].repairs[line, first] = "#ERROR!"
            elif "table:formula" in attributes and not has_value:
                surveys[-1].add_uncalculated(line, first)

    def leave(tag: str) -> None:
        if tag == "table:table":
            surveys[-1].require_compact(repr(name))

    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.EndElementHandler = enter, leave
    with archive.open("content.xml") as member:
        parser.ParseFile(member)
    return surveys


def survey_xls(content: bytes) -> list[Survey]:
    """Every sheet, since the reader lays them all out as it opens the file."""
    from olefile import OleFileIO

    with OleFileIO(io.BytesIO(content)) as container:
        if container.exists("EncryptedPackage"):
            raise DataError("The workbook has a password. Save a copy without it.")
        stream = next(filter(container.exists, ["Workbook", "Book"]), None)
        if stream is None:
            raise DataError("This is an Office document (such as doc), but no workbook. Save the table as CSV or xlsx.")
        records = container.openstream(stream).read()
    starts = [int.from_bytes(body[:4], "little") for kind, body in _xls_records(records, 0) if kind == _SHEET]
    surveys = [Survey() for _ in starts]
    for number, (start, survey) in enumerate(zip(starts, surveys, strict=True), 1):
        for kind, body in _xls_records(records, start):
            if kind in _XLS_CELLS and len(body) >= 8:
                _add_xls_cell(survey, kind, body)
        survey.require_compact(str(number))
    return surveys


def _add_xls_cell(survey: Survey, kind: int, body: bytes) -> None:
    line, column = (place + 1 for place in struct.unpack_from("<HH", body))
    for further in range((len(body) - 6) // 6 if kind == _MANY_NUMBERS else 1):
        survey.add(line, column + further)
    if kind == _BOOLEAN_OR_ERROR and body[7]:
        survey.repairs[line, column] = _XLS_ERRORS.get(body[6], "#ERROR!")
    elif kind == _FORMULA_RECORD and body[12:14] == b"\xff\xff":
        if body[6] == 2:
            survey.repairs[line, column] = _XLS_ERRORS.get(body[8], "#ERROR!")
        elif body[6] == 3 and b"\x17\x00" not in body[22:]:  # The result is "", which the formula itself has not.
            survey.add_uncalculated(line, column)


def _xls_records(records: bytes, place: int) -> Iterator[tuple[int, bytes]]:
    """Each record's kind and body, to the end of the part that starts at `place`."""
    while place + 4 <= len(records):
        kind, length = struct.unpack_from("<HH", records, place)
        if kind == _EOF:
            return
        yield kind, records[place + 4 : place + 4 + length]
        place += 4 + length
