"""A document as a Word file."""

import hashlib
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from datetime import UTC, datetime
from html import escape
from itertools import count
from pathlib import Path
from typing import Any

from errorstrata import limits
from errorstrata.report.documents.document import Document, Grid, Picture, Section
from errorstrata.report.documents.manuscript_parts import CaptionedTable
from errorstrata.report.formats.outline import (
    CONTENTS,
    FACTS,
    FINDINGS,
    NOTES,
    WARNING,
    Heading,
    contents_of,
    outline_of,
)
from errorstrata.report.formats.pages import (
    COLUMN_GAP,
    PageTable,
    indent_of,
    page_tables,
    printable,
    printed_width,
    width_of,
)
from errorstrata.report.pictures.canvas import copy_as_file
from errorstrata.version import __version__

_FONT = "Times New Roman"
_STYLE_SIZES = {
    "Normal": 11,
    "Heading 1": 15,
    "Heading 2": 13,
    "Heading 3": 11,
    "Caption": 11,
    "Table Text": 10,
    "Table Note": 9,
    "Figure Caption": 9.5,
}
_NAMESPACE = "http://schemas.openxmlformats.org/wordprocessingml/2006/main"
# Word measures in twentieths of a point.
_TWIPS = 20
# A digit's width as a share of the font's size, and the room that it is given. Where our font is not installed, a
# reader's program takes another, whose digits may be a quarter wider.
_DIGIT, _DIGIT_ROOM = 0.5, 0.59
# A table of up to this many rows is kept on one page.
_SHORT = 45
# A cell's two margins take only so much of the gap between columns. The rest is slack, without which a number that
# just fills its cell is broken by rounding.
_MARGIN_SHARE = 0.4
_INDENT_POINTS = 14


def as_word(document: Document) -> bytes:
    word = _blank_document()
    word.add_heading(printable(document.title), 1)
    _add_opening(word, document)
    figure_numbers = count(1)
    for number, heading in enumerate(outline_of(document)):
        is_captioned = isinstance(heading.section, CaptionedTable)
        style = "Caption" if is_captioned else f"Heading {2 + heading.depth}"
        _add_bookmark(word.add_paragraph(printable(heading.title), style), heading.anchor, number)
        if heading.section:
            _add_parts(word, heading.section, figure_numbers)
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
    from docx.enum.text import WD_ALIGN_PARAGRAPH
    from docx.shared import Mm, Pt, RGBColor

    word: Any = docx.Document()
    page = word.sections[0]
    page.page_width, page.page_height = Mm(210), Mm(297)
    page.left_margin = page.right_margin = page.top_margin = page.bottom_margin = Mm(20)
    for name in ("Table Text", "Table Note", "Figure", "Figure Caption"):
        word.styles.add_style(name, WD_STYLE_TYPE.PARAGRAPH).base_style = word.styles["Normal"]
    for name, size in _STYLE_SIZES.items():
        style = word.styles[name]
        # The template's headings name a font of the theme, which would win over ours.
        for fonts in style.element.xpath("w:rPr/w:rFonts"):
            fonts.attrib.clear()
        style.font.name, style.font.size, style.font.color.rgb = _FONT, Pt(size), RGBColor(0, 0, 0)
        style.paragraph_format.line_spacing = 1.0
    spacing = {"Normal": (4, 4), "Caption": (14, 5), "Table Text": (0.5, 0.5), "Table Note": (3, 0)}
    spacing |= {"Figure": (10, 2), "Figure Caption": (2, 10)}
    for name, (before, after) in spacing.items():
        layout = word.styles[name].paragraph_format
        layout.space_before, layout.space_after = Pt(before), Pt(after)
    word.styles["Caption"].font.bold = False
    word.styles["Caption"].paragraph_format.keep_with_next = True
    word.styles["Figure"].paragraph_format.keep_with_next = True
    word.styles["Figure"].paragraph_format.alignment = WD_ALIGN_PARAGRAPH.CENTER
    word.styles["Figure Caption"].paragraph_format.keep_together = True
    return word


def _add_opening(word: Any, document: Document) -> None:
    if document.findings:
        word.add_heading(FINDINGS, 2)
        for finding in document.findings:
            word.add_paragraph(printable(finding))
        if document.facts:
            word.add_heading(FACTS, 2)
    for label, text in document.facts:
        paragraph = word.add_paragraph(style="Table Text")
        paragraph.add_run(f"{printable(label)}: ").bold = True
        paragraph.add_run(printable(text))
    if contents := contents_of(document):
        word.add_heading(CONTENTS, 2)
        for heading in contents:
            _add_link(word, heading)
    if document.notes:
        word.add_heading(NOTES, 2)
        for note in document.notes:
            paragraph = word.add_paragraph(style="List Bullet")
            if note.is_warning:
                paragraph.add_run(f"{WARNING} ").bold = True
            paragraph.add_run(printable(note))


def _element(tag: str, attributes: str, content: str = "") -> Any:
    """For what python-docx has no call."""
    from docx.oxml import parse_xml

    return parse_xml(f'<w:{tag} xmlns:w="{_NAMESPACE}" {attributes}>{content}</w:{tag}>')


def _add_link(word: Any, heading: Heading) -> None:
    """A plain link, since Word's own table of contents is empty until the reader updates it."""
    from docx.shared import Pt

    paragraph = word.add_paragraph(style="Table Text")
    paragraph.paragraph_format.left_indent = Pt(_INDENT_POINTS * heading.depth)
    run = f"<w:r><w:t>{escape(printable(heading.title), quote=False)}</w:t></w:r>"
    paragraph._p.append(_element("hyperlink", f'w:anchor="{heading.anchor}"', run))


def _add_bookmark(paragraph: Any, name: str, number: int) -> None:
    paragraph._p.append(_element("bookmarkStart", f'w:id="{number}" w:name="{name}"'))
    paragraph._p.append(_element("bookmarkEnd", f'w:id="{number}"'))


def _add_figure(word: Any, picture: Picture, number: int) -> None:
    """Its number is a field that is already filled in, so that Word can renumber it in a longer paper."""
    from docx.shared import Inches

    image = io.BytesIO(copy_as_file(picture.figure, "png").content)
    shape = word.add_paragraph(style="Figure").add_run().add_picture(image, width=Inches(printed_width(picture)))
    shape._inline.docPr.set("descr", printable(picture.caption))
    caption = word.add_paragraph(style="Figure Caption")
    caption.add_run("Figure ").bold = True
    run = f"<w:r><w:rPr><w:b/></w:rPr><w:t>{number}</w:t></w:r>"
    caption._p.append(_element("fldSimple", 'w:instr="SEQ Figure"', run))
    caption.add_run(". ").bold = True
    caption.add_run(printable(picture.caption))


def _add_parts(word: Any, section: Section, figure_numbers: Iterator[int]) -> None:
    from docx.oxml import parse_xml

    is_captioned = isinstance(section, CaptionedTable)
    after_table = False
    for part in section.parts:
        if isinstance(part, str):
            word.add_paragraph(printable(part), "Table Note" if is_captioned else "Normal")
            after_table = False
        elif isinstance(part, Picture):
            _add_figure(word, part, next(figure_numbers))
            after_table = False
        elif isinstance(part, Grid) and part.shown is not None:
            for table in page_tables(part, _DIGIT_ROOM):
                if after_table:
                    word.add_paragraph(style="Table Text")  # Word joins tables that touch
                # Written as XML: python-docx has no call for a table's rules, or for a header that repeats.
                word.element.body.sectPr.addprevious(parse_xml(_table(table)))
                after_table = True


def _table(table: PageTable) -> str:
    """Rules above, below and under the header, and no others."""
    (header, is_number, rows), digit = table.cells, round(table.size * _DIGIT * _TWIPS)
    widths = [int((width + COLUMN_GAP) * table.size * _DIGIT_ROOM * _TWIPS) for width in table.widths]
    has_headings = any(isinstance(row, str) for row in rows)

    def cell(text: str, place: int, keep: bool, properties: str = "") -> str:
        indent = indent_of(text) + (COLUMN_GAP if has_headings and place == 0 else 0)
        layout = f'<w:ind w:left="{indent * digit}"/><w:jc w:val="{"right" if is_number[place] else "left"}"/>'
        paragraph = _paragraph(text, table.size, keep, layout)
        return f'<w:tc><w:tcPr><w:tcW w:w="{widths[place]}" w:type="dxa"/>{properties}</w:tcPr>{paragraph}</w:tc>'

    def wrapping(text: str, place: int) -> str:
        """Word widens a column before it breaks such a cell."""
        return "<w:noWrap/>" if is_number[place] or width_of(text) <= table.widths[place] else ""

    ruled = f'<w:tcBorders>{_rule("bottom", 4)}</w:tcBorders><w:vAlign w:val="bottom"/>'
    lines = [_row("".join(cell(name, place, True, ruled) for place, name in enumerate(header)), "<w:tblHeader/>")]
    for number, row in enumerate(rows, 1):
        if isinstance(row, str):
            span = f'<w:tcW w:w="{sum(widths)}" w:type="dxa"/><w:gridSpan w:val="{len(header)}"/>'
            paragraph = _paragraph(row, table.size, True, '<w:spacing w:before="80"/>', "<w:i/>")
            lines.append(_row(f"<w:tc><w:tcPr>{span}</w:tcPr>{paragraph}</w:tc>"))
        else:
            keep = number < len(rows) <= _SHORT
            lines.append(
                _row("".join(cell(text, place, keep, wrapping(text, place)) for place, text in enumerate(row)))
            )
    margins = "".join(
        f'<w:{side} w:w="{round(digit * COLUMN_GAP * _MARGIN_SHARE / 2)}" w:type="dxa"/>' for side in ("left", "right")
    )
    properties = (
        f'<w:tblW w:w="{sum(widths)}" w:type="dxa"/><w:tblBorders>{_rule("top", 8)}{_rule("bottom", 8)}</w:tblBorders>'
        f'<w:tblLayout w:type="autofit"/><w:tblCellMar>{margins}</w:tblCellMar>'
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
