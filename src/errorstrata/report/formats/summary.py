"""The first sheet of a workbook: the report as it is read, with real numbers, to print on A4."""

import math
import textwrap
from dataclasses import replace
from typing import Any

from errorstrata.report.documents.document import Document, Grid, Section
from errorstrata.report.formats.cells import Cells, cells_of, printable
from errorstrata.report.formats.outline import (
    CONTENTS,
    FACTS,
    FINDINGS,
    NOTES,
    Heading,
    contents_of,
    outline_of,
    with_warning,
)

# The sheets behind have every row, so a long table is cut short here.
_MOST_ROWS = 500
# In characters: the columns' least and greatest widths, a paragraph's least width, and the widest upright page.
_NARROWEST, _WIDEST, _FIRST_COLUMN, _PARAGRAPH, _UPRIGHT_PAGE = 10, 32, 18, 90, 125
# In characters: a cell's indent, and room for bold type.
_PADDING = 3
# In points: a line of text, and the tallest row that Excel allows.
_LINE, _TALLEST_ROW = 15, 409
# Rounded to so many figures, a half that arithmetic left a hair short is shown rounded up, as in other formats.
_FIGURES = 13
_A4 = 9  # Excel's number for it
_WARNING_STYLE: dict[str, Any] = {"font_color": "#7A3E00", "bg_color": "#FFF4E0"}


def write_summary(book: Any, sheet: Any, document: Document) -> None:
    """`book` and `sheet` are xlsxwriter's."""
    outline = outline_of(document)
    parts = [part for heading in outline if heading.section for part in heading.section.parts]
    tables = {id(part): _first_rows(part) for part in parts if isinstance(part, Grid) and part.shown is not None}
    summary = _Summary(book, sheet, _column_widths(list(tables.values())))
    summary.paragraph(document.title, lines_high=1.5, bold=True, font_size=15)
    if document.findings:
        summary.heading(FINDINGS)
        for finding in document.findings:
            summary.paragraph(finding)
        if document.facts:
            summary.heading(FACTS)
    for label, text in document.facts:
        summary.fact(label, text)
    contents = contents_of(document)
    if contents:
        summary.heading(CONTENTS)
    # The links are written last, when their headings' rows are known.
    first_link, summary.row = summary.row, summary.row + len(contents)
    if document.notes:
        summary.heading(NOTES)
        for note in document.notes:
            summary.paragraph(with_warning(note), **(_WARNING_STYLE if note.is_warning else {}))
    rows = {}
    for heading in outline:
        rows[heading.anchor] = summary.heading(heading.title, is_chapter=heading.section is None)
        if heading.section:
            summary.section(heading.section, tables)
    for row, heading in enumerate(contents, first_link):
        summary.link(row, heading, rows[heading.anchor])


def _first_rows(grid: Grid) -> Cells:
    assert grid.shown is not None
    return cells_of(replace(grid, shown=grid.shown.head(_MOST_ROWS)))


def _column_widths(tables: list[Cells]) -> list[int]:
    """Each column is wide enough for its numbers, and for each word of its headings, in every table."""
    widths = [_FIRST_COLUMN]
    for header, _, rows in tables:
        widths += [_NARROWEST] * (len(header) - len(widths))
        for column, name in enumerate(header):
            texts = [*name.split(), *(row[column] for row in rows if not isinstance(row, str))]
            widths[column] = max(widths[column], min(max(map(len, texts), default=0) + _PADDING, _WIDEST))
    return widths + [_NARROWEST] * math.ceil((_PARAGRAPH - sum(widths)) / _NARROWEST)


def _number_format(text: str) -> str:
    """Excel's format that shows a number as the report prints it."""
    if text.startswith("<"):
        return f'[{text}]"{text}";{_number_format(text[1:])}'
    if "e" in text:
        return "0.0000E+00"
    decimals = len(text.partition(".")[2])
    return f"0.{'0' * decimals}" if decimals else "0"


class _Summary:
    """Writes down the sheet from `row`. Text is always written as a string, so that =1+1 is no formula."""

    def __init__(self, book: Any, sheet: Any, widths: list[int]) -> None:
        self.book, self.sheet, self.widths, self.row = book, sheet, widths, 0
        self._formats: dict[tuple[tuple[str, Any], ...], Any] = {}
        for column, width in enumerate(widths):
            sheet.set_column(column, column, width)
        sheet.hide_gridlines(2)
        sheet.set_paper(_A4)
        sheet.fit_to_pages(1, 0)
        sheet.set_footer("&CPage &P of &N")
        if sum(widths) > _UPRIGHT_PAGE:
            sheet.set_landscape()

    def _format(self, **style: Any) -> Any:
        key = tuple(sorted(style.items()))
        if key not in self._formats:
            self._formats[key] = self.book.add_format(style)
        return self._formats[key]

    def paragraph(self, text: str, column: int = 0, lines_high: float = 1, **style: Any) -> None:
        """Excel does not fit a row to merged cells, so its height is worked out here."""
        look = self._format(text_wrap=True, valign="top", **style)
        self.sheet.merge_range(self.row, column, self.row, len(self.widths) - 1, "", look)
        self.sheet.write_string(self.row, column, printable(text), look)
        lines = max(1, math.ceil(lines_high * len(text) / sum(self.widths[column:])))
        self.sheet.set_row(self.row, min(_LINE * lines_high * lines, _TALLEST_ROW))
        self.row += 1

    def heading(self, title: str, is_chapter: bool = False) -> int:
        """Gives its row."""
        self.row += 1
        self.paragraph(title, lines_high=1.3, bold=True, font_size=14 if is_chapter else 12, bottom=int(is_chapter))
        return self.row - 1

    def fact(self, label: str, text: str) -> None:
        self.sheet.write_string(self.row, 0, printable(label), self._format(bold=True, valign="top"))
        self.paragraph(text, column=1)

    def link(self, row: int, heading: Heading, target: int) -> None:
        look = self._format(font_color="#0B5394", indent=heading.depth)
        self.sheet.merge_range(row, 0, row, len(self.widths) - 1, "", look)
        self.sheet.write_url(row, 0, f"internal:'{self.sheet.name}'!A{target + 1}", look, printable(heading.title))

    def section(self, section: Section, tables: dict[int, Cells]) -> None:
        is_after_table = False
        for part in section.parts:
            if isinstance(part, str):
                self.paragraph(part)
                is_after_table = False
            elif isinstance(part, Grid) and part.shown is not None:
                if is_after_table:
                    self.row += 1
                self._table(part, tables[id(part)])
                is_after_table = True

    def _fit_row(self, texts: list[str]) -> None:
        """Not every program fits a row to its wrapped text."""
        wrapped = [textwrap.wrap(text, width - _PADDING) for text, width in zip(texts, self.widths, strict=False)]
        self.sheet.set_row(self.row, min(_LINE * max(1, *map(len, wrapped)), _TALLEST_ROW))

    def _table(self, grid: Grid, cells: Cells) -> None:
        assert grid.shown is not None
        sides: list[dict[str, Any]] = [
            {"align": "right"} if is_number else {"align": "left", "indent": 1} for is_number in cells.is_number
        ]
        for column, name in enumerate(cells.header):
            look = self._format(bold=True, top=1, bottom=1, text_wrap=True, **sides[column])
            self.sheet.write_string(self.row, column, name, look)
        self._fit_row(cells.header)
        self.row += 1
        values = grid.shown.loc[:, grid.shown.columns != grid.by].itertuples(index=False)
        for row in filter(None, cells.rows):
            if isinstance(row, str):
                self.sheet.write_string(self.row, 0, row, self._format(italic=True))
            else:
                rule = int(row is cells.rows[-1])
                for column, (text, value) in enumerate(zip(row, next(values), strict=True)):
                    style = {**sides[column], "valign": "top", "bottom": rule}
                    if cells.is_number[column] and text and math.isfinite(value):
                        look = self._format(num_format=_number_format(text), **style)
                        self.sheet.write_number(self.row, column, float(f"{value:.{_FIGURES}g}"), look)
                    else:
                        self.sheet.write_string(self.row, column, text, self._format(text_wrap=True, **style))
                self._fit_row(row)
            self.row += 1
        if len(grid.shown) > _MOST_ROWS:
            self.paragraph(f"These are the first {_MOST_ROWS} of {len(grid.shown):,} rows. A later sheet has them all.")
