"""Finds the column names among the first rows of a file."""

import re
from collections import Counter
from typing import NamedTuple

from errorstrata.data.table import MISSING_MARKS
from errorstrata.errors import DataError
from errorstrata.files.cells import Dated, Row, looks_numeric, unescaped
from errorstrata.notes import warn

# So many rows show what the table is like.
HEAD_ROWS = 1000
_UNIT = re.compile(
    r"[-=_]+|[(\[].*[)\]]|.*[%°‰²³].*|\w+\.? ?/ ?\w.*|[^\W\d].*[a-z]\^?[-\u2212⁻][123¹]"
    r"|(?:[kmµμndc]?[gmlst]|[kmc]?m[23]|ha|h|min"
    r"|sec|d|days?|da[spt]|weeks?|years?|yrs?|lbs?|oz|in|ft|bu|cwt|q|pp[mb]|[km]?pa|k?n|k?j|k?w|v|hz|rpm|m?mol|no\.?|nr\.?"
    r"|count|number|score|units?|pcs|plants|grams?|tonnes?|deg ?c?)",
    re.I,
)
_NUMBERING = re.compile(r"plots?|id|n[or]\.?|units?|obs|parzelle|parcelle|parcela", re.I)


class Heading(NamedTuple):
    """The row of names, a title for each column, and the place of the first row of data among the rows."""

    row: Row
    titles: list[str]
    body: int

    def names(self) -> list[str]:
        names = [
            title if isinstance(title, Dated) else " ".join(unescaped(title).removesuffix("!").split())
            for title in self.titles
        ]
        return [name or f"column {place}" for place, name in enumerate(names, 1)]


def find_heading(rows: list[Row], header: int | None, delimiter: str, missing: frozenset[str]) -> Heading:
    """`rows` are those that are not empty. `header` is the line of the names, if known."""
    if not rows:
        raise DataError("The file is empty. It needs a row of column names and a row for each unit.")
    if header is None:
        place = _header_place(rows[:HEAD_ROWS], missing)
    elif (found := next((at for at, row in enumerate(rows) if row.line == header), None)) is not None:
        place = found
    else:
        raise DataError(f"Line {header} is empty, so it cannot hold the column names. Lines count from 1.")
    head, body = rows[place], rows[place + 1 : place + HEAD_ROWS]
    require_split([head])
    if not body:
        raise DataError(f"There are no rows of data below the column names on line {head.line}.")
    if _holds_units(body[0], body[1:], missing):
        if not all(_UNIT.fullmatch(cell) for cell in body[0].cells if cell.casefold() not in MISSING_MARKS):
            warn(
                "lines-passed-over",
                f"Line {body[0].line} has no numbers, and was taken as a row of units and passed over.",
            )
        place, body = place + 1, body[1:]
    titles = head.cells
    if _has_row_names(head, body, delimiter):
        titles = ["", *head.cells]
        are_numbers = all(row.cells[0].isdecimal() for row in body)
        is_unusual = delimiter not in (" ", "\t") or _NUMBERING.fullmatch(head.cells[0]) or not are_numbers
        if is_unusual and not head.quoted:
            warn(
                "row-names",
                f"Every row has one cell more than line {head.line} has names. The first was taken as a row name, as "
                f"R writes them, so {head.cells[0]} is the second. If it is the last column that has no name, name it.",
            )
    if header is None and _is_data(titles, body):
        raise DataError(
            f"Line {head.line} looks like data, not column names. Add a row of names, or give its line with "
            "header (--header)."
        )
    return Heading(head, titles, place + 1)


def require_split(rows: list[Row]) -> None:
    for row in rows:
        if row.fault:
            raise DataError(f"Line {row.line} cannot be split into cells ({row.fault}). Check its quotation marks.")


def _header_place(rows: list[Row], missing: frozenset[str]) -> int:
    """The first row that is as full as the rows of data; titles above it have fewer cells."""
    widths = Counter(row.filled for row in rows)
    if len(widths) > 1:
        widths.pop(1, None)
    usual = max(widths, key=lambda width: (widths[width], width))
    full = [at for at, row in enumerate(rows) if row.filled >= usual]
    # Lines such as "Site:, Rothamsted, 2024" describe the trial, if a line of words follows them.
    place = next((at for at in full if not rows[at].cells[0].endswith(":")), full[0])
    place = full[0] if rows[place].numbers else place
    if place and rows[place].numbers:
        above, later = rows[place - 1], rows[place + 1 : place + 6]
        like_the_data = bool(later) and rows[place].numbers >= min(row.numbers for row in later)
        nearly_full = above.filled >= max(2, usual - 2) and above.filled > usual / 2
        if like_the_data and (
            _has_empty_corner(above, rows[place]) or (nearly_full and rows[place].numbers > above.numbers)
        ):
            has_names = place > 1 and _has_empty_corner(rows[place - 2], rows[place]) and usual > 2
            return place - 2 if has_names and _holds_units(above, rows[place:], missing) else place - 1
        has_corner = place > 1 and _has_empty_corner(rows[place - 2], rows[place])
        if has_corner and _holds_units(above, rows[place:], missing):
            return place - 2
    following = rows[place + 1 : place + 12]
    if len(following) > 2 and following[0].filled >= usual and all(row.numbers for row in following[1:]):
        second, later = following[0], rows[place + 2 :]
        if second.numbers or _holds_units(second, later, missing):
            return place
        marked = any(cell and cell.casefold() in MISSING_MARKS | missing for cell in second.cells)
        if not marked and not any(cell and cell in row.cells for cell in second.cells for row in later):
            if second.line > rows[place].line + 1:
                return place + 1
            raise DataError(
                f"Lines {rows[place].line} and {second.line} both look like column names. Keep one row of names, "
                "or give its line with header (--header)."
            )
    return place


def _has_empty_corner(above: Row, first: Row) -> bool:
    """Whether `above` names every column of `first` but the one that holds its label."""
    places = [place for place, cell in enumerate(first.cells) if cell]
    names = [above.cell(place) for place in places[1:]]
    return not above.cell(places[0]) and all(names) and len(set(names)) == len(names)


def _numeric_places(rows: list[Row]) -> set[int]:
    """The columns in which most of the first values are numbers."""
    votes: Counter[int] = Counter()
    for row in rows[: 20 if len(rows[0].cells) < 1000 else 5]:
        for place, cell in enumerate(row.cells):
            if cell.casefold() not in MISSING_MARKS:
                votes[place] += 1 if looks_numeric(cell) else -1
    return {place for place, vote in votes.items() if vote > 0}


def _holds_units(row: Row, later: list[Row], missing: frozenset[str]) -> bool:
    """A row with words above the numbers, which cannot be a lost plot since it has no label of one."""
    if row.fault or not later or row.numbers:
        return False
    if not any(cell.strip("-–—=_") for cell in row.cells) and row.filled > 1:
        return True  # A rule below the names, or a dash for each column that has no unit.
    numeric = _numeric_places(later)
    written = {place: cell for place, cell in enumerate(row.cells) if cell.casefold() not in MISSING_MARKS | missing}
    units = [cell for place, cell in written.items() if place in numeric]
    labels = {place: cell for place, cell in written.items() if place not in numeric}
    if not units or any(other.cell(place) == cell for place, cell in labels.items() for other in later):
        return False
    return not labels or 2 * sum(bool(_UNIT.fullmatch(cell)) for cell in units) > len(units)


def _has_row_names(head: Row, body: list[Row], delimiter: str) -> bool:
    """R's write.table puts a name before each row, and none above them."""
    if any(len(row.cells) != len(head.cells) + 1 for row in body):
        return False
    firsts = [row.cells[0] for row in body]
    if set(firsts) == {str(number) for number in range(1, len(body) + 1)}:
        # Plots numbered from 1, with a stray delimiter at the end of each row, look much the same.
        return any(row.cells[-1] for row in body)
    # Only R's other habits tell this from a decimal comma that has split a cell in every row.
    like_r = (
        all(row.quoted for row in [head, *body])
        or delimiter == "\t"
        or (delimiter == " " and all(map(looks_numeric, firsts)))
    )
    return like_r and len(set(firsts)) == len(firsts) and any(row.cells[-1] for row in body)


def _is_data(titles: list[str], body: list[Row]) -> bool:
    """Names that have numbers above all the numbers, and labels that recur below."""
    numeric = _numeric_places(body)
    written = {place: title for place, title in enumerate(titles) if title.casefold() not in MISSING_MARKS}
    if any(not looks_numeric(title) for place, title in written.items() if place in numeric):
        return False
    if all(map(looks_numeric, written.values())):
        corner = next(place for place, cell in enumerate(body[0].cells) if cell)
        return bool(written) and (corner >= len(titles) or bool(titles[corner]))
    below = {place: {row.cell(place) for row in body} for place in written if place not in numeric}
    recurring = [place for place, cells in below.items() if written[place] in cells]
    if numeric:
        return bool(recurring)
    # A factor that is applied or not is often coded by its own name: N and 0.
    return len(recurring) > max(1, len(written) / 3) and any(len(below[place]) > 2 for place in recurring)
