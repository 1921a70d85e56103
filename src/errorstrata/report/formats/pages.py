"""What Word and LaTeX share: text that is safe to typeset, and tables cut to the width of a page."""

import re
from typing import NamedTuple

from errorstrata.errors import InputError
from errorstrata.report.documents.document import Grid, Picture
from errorstrata.report.formats.cells import Cells, cells_of

# A4 with margins of 2 cm. Widths of text are counted in digits.
TEXT_POINTS = 481
COLUMN_GAP = 2
FONT_SIZES = (10, 9, 8)
# In inches: a figure leaves room on its page for a heading and a caption.
_TALLEST_FIGURE = 8.8
_WIDEST_COLUMN = 34
_WIDEST_HEADING = 12
_WIDEST_WORD = 70
_MOST_ROWS = 50_000
# Control characters, halves of surrogate pairs, line separators, and the two code points that XML forbids.
_UNPRINTABLE = re.compile("[\x00-\x1f\x7f-\x9f\ud800-\udfff\u2028\u2029\ufffe\uffff]")


class PageTable(NamedTuple):
    """Cells that fit across a page in a font of `size` points. A cell wider than its column's width wraps."""

    cells: Cells
    widths: list[int]
    size: int


def printable(text: str) -> str:
    return _UNPRINTABLE.sub(" ", text)


def printed_width(picture: Picture) -> float:
    """In inches: its own width, or less if it would not fit on a page."""
    width, height = picture.figure.get_size_inches()
    return float(min(width, TEXT_POINTS / 72, width * _TALLEST_FIGURE / height))


def indent_of(cell: str) -> int:
    """Leading spaces line up decimal points, and each stands for the width of a digit."""
    return len(cell) - len(cell.lstrip(" "))


def page_tables(grid: Grid, digit: float = 0.5) -> list[PageTable]:
    """The grid in the largest font that fits. If none does, it is cut into tables that each repeat its labels.

    `digit` is the width of a digit as a share of the font's size.
    """
    assert grid.shown is not None
    if len(grid.shown) > _MOST_ROWS:
        raise InputError(
            f"The table {grid.key} has {len(grid.shown):,} rows, and Word and LaTeX take {_MOST_ROWS:,}. "
            "Write a workbook or JSON instead."
        )
    header, is_number, rows = cells_of(grid)
    rows = [row for row in rows if row]
    body = [row for row in rows if not isinstance(row, str)]
    widths = [_column_width(name, [row[at] for row in body]) for at, name in enumerate(header)]
    if len(body) < len(rows):
        widths[0] += COLUMN_GAP  # rows are indented under their headings
    with_whole_headings = [max(width, width_of(name)) for width, name in zip(widths, header, strict=True)]
    if _fits(with_whole_headings, FONT_SIZES[0] * digit):
        widths = with_whole_headings

    def fits(columns: list[int], size: int) -> bool:
        return _fits([widths[at] for at in columns], size * digit)

    labels = list(range(max(1, is_number.index(True) if any(is_number) else 0)))
    while len(labels) > 1 and not fits(labels, 2 * FONT_SIZES[-1]):
        labels.pop()  # repeated labels take at most half the page
    groups = [list(labels)]
    for at in range(len(labels), len(header)):
        if len(groups[-1]) > len(labels) and not fits([*groups[-1], at], FONT_SIZES[-1]):
            groups.append(list(labels))
        groups[-1].append(at)
    size = next((size for size in FONT_SIZES if all(fits(group, size) for group in groups)), FONT_SIZES[-1])
    tables = []
    for group in groups:
        kept = [row if isinstance(row, str) else [row[at] for at in group] for row in rows]
        cells = Cells([header[at] for at in group], [is_number[at] for at in group], kept)
        tables.append(PageTable(cells, [widths[at] for at in group], size))
    return tables


def _fits(widths: list[int], digit_points: float) -> bool:
    return sum(width + COLUMN_GAP for width in widths) * digit_points <= TEXT_POINTS


def _column_width(heading: str, cells: list[str]) -> int:
    """Long headings and cells wrap, between their words."""
    longest_word = max((width_of(word) for text in [heading, *cells] for word in text.split()), default=1)
    longest_cell = max(map(width_of, cells), default=0)
    return max(
        min(width_of(heading), _WIDEST_HEADING), min(longest_cell, _WIDEST_COLUMN), min(longest_word, _WIDEST_WORD)
    )


def width_of(text: str) -> int:
    """Capitals are about half as wide again as digits."""
    return len(text) + (sum(character.isupper() or character in "mw%<" for character in text) + 1) // 2
