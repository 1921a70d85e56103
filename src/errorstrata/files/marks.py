"""Decimal marks and marks for missing values: what a cell's text means as a number."""

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping
from numbers import Real
from typing import Any, NamedTuple

from errorstrata.data.factor import label_text
from errorstrata.data.table import MISSING_MARKS, NUMBER
from errorstrata.errors import DataError
from errorstrata.files.cells import Stored

OTHER_MARK = {".": ",", ",": "."}
_GROUPED = {
    mark: re.compile(
        rf"([+-]?[1-9][0-9]{{0,2}}([{other} '’\u00a0\u202f])(?:[0-9]{{3}}\2)*[0-9]{{3}})((?:[{mark}][0-9]*)?)"
    )
    for mark, other in OTHER_MARK.items()
}
# Thousands that a file does not prove must follow on from the other values; those it proves need only be in reach.
_NEXT_SIZE, _FAR_LARGER = 4, 30
_CODE = re.compile(r"([0-9]+)[.,]([0-9]+)")


class Missing(NamedTuple):
    """The marks that the user declared: as folded text, and as numbers, so that -999 also covers -999.0."""

    texts: frozenset[str]
    values: frozenset[float]

    @classmethod
    def of(cls, given: Any) -> "Missing":
        marks = [] if given is None else [given] if isinstance(given, str | Real) else given
        if isinstance(marks, Iterable) and not isinstance(marks, Mapping | bytes):
            marks = list(marks)
        if not isinstance(marks, list) or not all(isinstance(mark, str | Real) for mark in marks):
            raise DataError(f"missing cannot be {given!r}. Give a mark or a list of marks, such as ['n.d.', -999].")
        texts = frozenset(label_text(mark).strip().casefold() for mark in marks)
        readings = [{plain for mark in OTHER_MARK if (plain := plain_number(text, mark))} for text in texts]
        return cls(texts, frozenset(float(found.pop()) for found in readings if len(found) == 1))

    def covers(self, text: str) -> bool:
        """Whether a cell among numbers is missing."""
        folded = text.casefold()
        return folded in MISSING_MARKS or folded in self.texts


class Evidence(NamedTuple):
    """What a column's distinct values show of its decimal mark.

    `readings` has the plain form of each value that is a number under a mark. `only` has those that are a number
    under that mark alone, and `doubtful` those, such as 1.234, that are a different number under each.
    """

    readings: dict[str, dict[str, str]]
    only: dict[str, list[str]]
    doubtful: list[str]

    @classmethod
    def of(cls, values: list[str]) -> "Evidence":
        readings = {mark: {v: plain for v in values if (plain := plain_number(v, mark))} for mark in OTHER_MARK}
        only = {mark: [v for v in readings[mark] if v not in readings[other]] for mark, other in OTHER_MARK.items()}
        doubtful = [value for value, plain in readings["."].items() if readings[","].get(value, plain) != plain]
        return cls(readings, only, doubtful)

    @property
    def numbers(self) -> int:
        return len(self.readings["."]) + len(self.only[","])

    def own_mark(self) -> str | None:
        """The decimal mark, if the column settles it without help."""
        mark = max(OTHER_MARK, key=lambda mark: len(self.only[mark]))
        if not self.doubtful:
            return mark
        other, shown = OTHER_MARK[mark], self.only[mark]
        if not shown or self.only[other]:
            return None
        if all(mark in value for value in self.doubtful):
            return mark
        # The other mark would separate thousands. That takes a cell that proves it, and one more that agrees.
        return mark if len(shown) > 1 and any(other in value for value in shown) else None

    def helped_mark(self, delimiter: str, measured: set[str]) -> str | None:
        """The mark of values such as 1.234, given the marks that the file's other measurements show."""
        written = {mark for mark in OTHER_MARK if any(mark in value for value in self.doubtful)}
        if len(written) > 1 or any(self.only.values()) or len(measured) > 1:
            return None
        mark = written.pop()
        # Counts such as 987 and 1.020 lie close together only if the mark separates thousands.
        has_hundreds = any(len(value) == 3 and value.isdecimal() for value in self.readings[mark])
        if measured == {OTHER_MARK[mark]}:
            is_likely = has_hundreds or (delimiter == "," and mark == ",")
            return OTHER_MARK[mark] if is_likely and not self._stands_apart(OTHER_MARK[mark], _NEXT_SIZE) else None
        if mark == "." and delimiter == ",":
            return mark
        if has_hundreds:
            return None
        return mark if measured == {mark} or (mark == "." and delimiter != ";") else None

    def slip(self, mark: str) -> str | None:
        """A value such as 4.125 among 3,9 and 4,35, which is no thousand even where the decimal mark is a comma."""
        odd = [value for value in self.doubtful if mark not in value]
        return odd[0] if odd and self.only[mark] and self._stands_apart(mark, _FAR_LARGER) else None

    def _stands_apart(self, mark: str, times: float) -> bool:
        """Whether every value whose other mark would separate thousands is so many times the rest."""
        grouped = {value for value in self.doubtful if mark not in value}
        sizes = {value: abs(float(plain)) for value, plain in self.readings[mark].items()}
        largest = max((size for value, size in sizes.items() if value not in grouped), default=0)
        return 0 < times * largest < min(sizes[value] for value in grouped)

    def measured_mark(self, rows: int) -> str | None:
        """The mark, if the column is a measurement that shows one: no dose, plot number or remark."""
        mark = self.own_mark()
        if mark is None or len(self.only[mark]) < 2 or self.only[OTHER_MARK[mark]]:
            return None
        varied = self.numbers > min(rows / 2, 12)
        return mark if varied and not is_numbering(self.readings[mark]) else None


def plain_number(cell: str, mark: str) -> str | None:
    """The cell as Python writes numbers, if it is one under that decimal mark."""
    if isinstance(cell, Stored) or (cell.isdecimal() and cell.isascii()):
        return cell
    cell = cell.replace("\u2212", "-").removesuffix("%").rstrip()
    if grouped := _GROUPED[mark].fullmatch(cell):
        cell = grouped[1].replace(grouped[2], "") + grouped[3]
    if mark == ",":
        if "." in cell:
            return None
        cell = cell.replace(",", ".")
    return cell if NUMBER.fullmatch(cell) else None


def is_numbering(values: Iterable[str]) -> bool:
    """Whether values such as 1.1, 1.2, 2.1 and 2.2 count plots within blocks, or are dates or times of day."""
    codes = [_CODE.fullmatch(value) for value in values]
    parts = [(int(code[1][:18]), code[2]) for code in codes if code]
    if not parts or len(parts) < len(codes):
        return False
    if all(1 <= day <= 31 and len(month) == 2 and 1 <= int(month) <= 12 for day, month in parts):
        return True
    months = {int(month[:18]) for _, month in parts}
    if all(1 <= day <= 31 for day, _ in parts) and 1 <= min(months) < max(months) <= min(12, min(months) + 2):
        return True
    if len(parts) >= 8 and all(hour < 24 and len(minute) == 2 and int(minute) < 60 for hour, minute in parts):
        return True
    within: defaultdict[int, set[int]] = defaultdict(set)
    for group, count in parts:
        within[group].add(int(count[:18]))
    # A few plots may be absent, and the count may run on from block to block.
    spans = sum(max(counts) - min(counts) + 1 for counts in within.values())
    return len(parts) >= 0.8 * spans and min(map(min, within.values())) <= 1 and len(within) < len(parts)
