"""A document as aligned plain text."""

import textwrap
from collections.abc import Sequence
from itertools import groupby

from errorstrata.report.documents.document import Document, Grid, Section, is_visible
from errorstrata.report.formats.cells import cells_of, printable
from errorstrata.report.formats.outline import FACTS, FINDINGS, NOTES

_WIDTH = 96


def as_text(document: Document) -> str:
    lines = _heading(document.title, "=")
    if document.findings:
        lines += ["", *_heading(FINDINGS, "-")]
        for finding in document.findings:
            lines += [*_wrapped(finding, ""), ""]
        lines += _heading(FACTS, "-") if document.facts else []
    margin = max((len(label) for label, _ in document.facts), default=0) + 2
    for label, text in document.facts:
        lines += _wrapped(text, printable(label).ljust(margin))
    lines += _sections(document.sections)
    if document.notes:
        lines += ["", *_heading(NOTES, "-")]
        for note in document.notes:
            lines += _wrapped(note, "- ")
    lines += _sections(document.closing)
    return "\n".join(line.rstrip() for line in lines)


def _sections(sections: Sequence[Section]) -> list[str]:
    lines = []
    for chapter, run in groupby(filter(is_visible, sections), lambda section: section.chapter):
        if chapter:
            lines += ["", "", *_heading(chapter, "=")]
        for section in run:
            lines += _section(section)
    return lines


def _section(section: Section) -> list[str]:
    lines = ["", *_heading(section.title, "-")]
    after_grid = None
    for part in section.parts:
        if isinstance(part, str):
            if after_grid:
                lines.append("")
            lines += _wrapped(part, "")
            after_grid = False
        elif isinstance(part, Grid) and part.shown is not None:
            if after_grid is not None:
                lines.append("")
            lines += _grid(part)
            after_grid = True
    return lines


def _grid(grid: Grid) -> list[str]:
    header, is_number, rows = cells_of(grid, is_brief=True)
    indent = "  " if grid.by else ""
    body = [header, *rows]
    table = [row for row in body if not isinstance(row, str)]
    widths = [max(map(_width, column)) for column in zip(*table, strict=True)]

    def padded(cell: str, width: int, right: bool) -> str:
        room = " " * (width - _width(cell))
        return room + cell if right else cell + room

    return [row if isinstance(row, str) else indent + "  ".join(map(padded, row, widths, is_number)) for row in body]


def _heading(title: str, rule: str) -> list[str]:
    return [printable(title), rule * _width(printable(title))]


def _wrapped(text: str, first: str) -> list[str]:
    return textwrap.wrap(
        printable(text),
        _WIDTH,
        initial_indent=first,
        subsequent_indent=" " * len(first),
        break_long_words=False,
        break_on_hyphens=False,
    )


def _width(text: str) -> int:
    if text.isascii():
        return len(text)
    from wcwidth import wcswidth

    return int(max(wcswidth(text), 0))
