"""A document as a Word file."""

import hashlib
import io
import re
import zipfile
import zlib
from datetime import UTC, datetime
from html import escape
from pathlib import Path
from typing import Any

from errorstrata import limits
from errorstrata.report.documents.document import Document, Grid, Section, is_visible
from errorstrata.report.documents.manuscript_parts import CaptionedTable
from errorstrata.report.formats.pages import COLUMN_GAP, PageTable, indent_of, page_tables, printable
from errorstrata.version import __version__

_FONT = "Times New Roman"
_STYLE_SIZES = {"Normal": 11, "Heading 1": 15, "Heading 2": 12, "Caption": 11, "Table Text": 10, "Table Note": 9}
_NAMESPACE = "http://schemas.openxmlformats.org/wordprocessingml/2006/main"
# Word measures in twentieths of a point, and a digit is half as wide as its font's size.
_DIGIT_TWIPS = 10
# A table of up to this many rows is kept on one page.
_SHORT = 45


def as_word(document: Document) -> bytes:
    word = _blank_document()
    word.add_heading(printable(document.title), 1)
    for label, text in document.facts:
        paragraph = word.add_paragraph(style="Table Text")
        paragraph.add_run(f"{printable(label)}: ").bold = True
        paragraph.add_run(printable(text))
    if document.notes:
        word.add_heading("Notes", 2)
        for note in document.notes:
            word.add_paragraph(printable(note), "List Bullet")
    for section in filter(is_visible, [*document.sections, *document.closing]):
        _add_section(word, section)
    about = word.core_properties
    about.title, about.author, about.comments = printable(document.title)[:255], "", f"errorstrata {__version__}"
    about.created = about.modified = datetime.now(UTC)
    about.identifier = _seal(word.part.blob)
    content = io.BytesIO()
    word.save(content)
    return content.getvalue()


def is_untouched_word(path: Path) -> bool:
    """Whether errorstrata wrote this file, and nobody has changed its text since."""
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(member.file_size for member in archive.infolist()) > limits.FILE_BYTES:
                return False
            return _seal(archive.read("word/document.xml")).encode() in archive.read("docProps/core.xml")
    except (OSError, KeyError, EOFError, RuntimeError, ValueError, zipfile.BadZipFile, zlib.error):
        return False


def _seal(body: bytes) -> str:
    return f"errorstrata:{hashlib.sha256(body).hexdigest()}"


def _blank_document() -> Any:
    """A4, in black and in one font, as journals ask."""
    import docx
    from docx.enum.style import WD_STYLE_TYPE
    from docx.shared import Mm, Pt, RGBColor

    word: Any = docx.Document()
    page = word.sections[0]
    page.page_width, page.page_height = Mm(210), Mm(297)
    page.left_margin = page.right_margin = page.top_margin = page.bottom_margin = Mm(20)
    for name in ("Table Text", "Table Note"):
        word.styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH).base_style = word.styles["Normal"]
    for name, size in _STYLE_SIZES.items():
        style = word.styles[name]
        # The template's headings name a font of the theme, which would win over ours.
        for fonts in style.element.xpath("w:rPr/w:rFonts"):
            fonts.attrib.clear()
        style.font.name, style.font.size, style.font.color.rgb = _FONT, Pt(size), RGBColor(0, 0, 0)
        style.paragraph_format.line_spacing = 1.0
    spacing = {"Normal": (4, 4), "Caption": (14, 5), "Table Text": (0.5, 0.5), "Table Note": (3, 0)}
    for name, (before, after) in spacing.items():
        layout = word.styles[name].paragraph_format
        layout.space_before, layout.space_after = Pt(before), Pt(after)
    word.styles["Caption"].font.bold = False
    word.styles["Caption"].paragraph_format.keep_with_next = True
    return word


def _add_section(word: Any, section: Section) -> None:
    from docx.oxml import parse_xml

    is_captioned = isinstance(section, CaptionedTable)
    word.add_paragraph(printable(section.title), "Caption" if is_captioned else "Heading 2")
    after_table = False
    for part in section.parts:
        if isinstance(part, str):
            word.add_paragraph(printable(part), "Table Note" if is_captioned else "Normal")
            after_table = False
        elif isinstance(part, Grid) and part.shown is not None:
            for table in page_tables(part):
                if after_table:
                    word.add_paragraph(style="Table Text")  # Word joins tables that touch
                # Written as XML: python-docx has no call for a table's rules, or for a header that repeats.
                word.element.body.sectPr.addprevious(parse_xml(_table(table)))
                after_table = True


def _table(table: PageTable) -> str:
    """Rules above, below and under the header, and no others."""
    (header, is_number, rows), digit = table.cells, table.size * _DIGIT_TWIPS
    widths = [(width + COLUMN_GAP) * digit for width in table.widths]
    has_headings = any(isinstance(row, str) for row in rows)

    def cell(text: str, place: int, keep: bool, properties: str = "") -> str:
        indent = indent_of(text) + (COLUMN_GAP if has_headings and place == 0 else 0)
        layout = f'<w:ind w:left="{indent * digit}"/><w:jc w:val="{"right" if is_number[place] else "left"}"/>'
        paragraph = _paragraph(text, table.size, keep, layout)
        return f'<w:tc><w:tcPr><w:tcW w:w="{widths[place]}" w:type="dxa"/>{properties}</w:tcPr>{paragraph}</w:tc>'

    ruled = f'<w:tcBorders>{_rule("bottom", 4)}</w:tcBorders><w:vAlign w:val="bottom"/>'
    lines = [_row("".join(cell(name, place, True, ruled) for place, name in enumerate(header)), "<w:tblHeader/>")]
    for number, row in enumerate(rows, 1):
        if isinstance(row, str):
            span = f'<w:tcW w:w="{sum(widths)}" w:type="dxa"/><w:gridSpan w:val="{len(header)}"/>'
            paragraph = _paragraph(row, table.size, True, '<w:spacing w:before="80"/>', "<w:i/>")
            lines.append(_row(f"<w:tc><w:tcPr>{span}</w:tcPr>{paragraph}</w:tc>"))
        else:
            keep = number < len(rows) <= _SHORT
            lines.append(_row("".join(cell(text, place, keep) for place, text in enumerate(row))))
    margins = "".join(f'<w:{side} w:w="{digit * COLUMN_GAP // 2}" w:type="dxa"/>' for side in ("left", "right"))
    properties = (
        f'<w:tblW w:w="{sum(widths)}" w:type="dxa"/><w:tblBorders>{_rule("top", 8)}{_rule("bottom", 8)}</w:tblBorders>'
        f'<w:tblLayout w:type="fixed"/><w:tblCellMar>{margins}</w:tblCellMar>'
    )
    grid = "".join(f'<w:gridCol w:w="{width}"/>' for width in widths)
    opening = f'<w:tbl xmlns:w="{_NAMESPACE}"><w:tblPr>{properties}</w:tblPr><w:tblGrid>{grid}</w:tblGrid>'
    return f"{opening}{''.join(lines)}</w:tbl>"


def _row(cells: str, properties: str = "") -> str:
    return f"<w:tr><w:trPr><w:cantSplit/>{properties}</w:trPr>{cells}</w:tr>"


def _rule(side: str, eighths_of_a_point: int) -> str:
    return f'<w:{side} w:val="single" w:sz="{eighths_of_a_point}" w:space="0" w:color="000000"/>'


def _paragraph(text: str, size: int, keep_with_next: bool, layout: str, font: str = "") -> str:
    keep = "<w:keepNext/>" if keep_with_next else ""
    words = escape(re.sub(" +", " ", printable(text)).strip(" "), quote=False)
    run = f'<w:r><w:rPr>{font}<w:sz w:val="{2 * size}"/></w:rPr><w:t>{words}</w:t></w:r>'
    return f'<w:p><w:pPr><w:pStyle w:val="TableText"/>{keep}{layout}</w:pPr>{run}</w:p>'
