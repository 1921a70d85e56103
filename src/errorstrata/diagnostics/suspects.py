"""Which rows of a table may be summaries, and of which other rows.

A summary row has a label of its own, such as "Gesamt", and its numbers are a statistic of the rows above it: of
all of them, of the last group, or of those that share another of its labels. So the last few labels to appear are
tried. Summaries that were sorted in among their units are sought in whole groups.
"""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from enum import Enum, auto
from functools import partial
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from errorstrata.arrays import Codes, Flags, Floats
from errorstrata.data.names import look_of
from errorstrata.data.table import NUMBER
from errorstrata.diagnostics.luck import last_digit
from errorstrata.diagnostics.summary_words import summary_words

# Labels are sought in this many rows at each end, and this many labels, rows and groupings are tried.
EDGE, LABELS, _ROWS, _GROUPINGS = 2_000, 6, 12, 6
# Of the labels with nothing odd about them, only this many are tried.
_PLAIN_LABELS = 3
# The words are read in so many of a column's labels.
_WORDED_LABELS = 100


class Labels(NamedTuple):
    """A column that groups the rows. A code of -1 is an empty cell. `is_declared`: the user has listed its levels."""

    codes: Any
    levels: Any
    is_declared: bool = False

    def text(self, code: int) -> str | None:
        """The label, if it is one that a summary could have: a word or nothing, but no number or date."""
        level = "" if code < 0 else self.levels[code]
        return level if isinstance(level, str) and not NUMBER.fullmatch(level) else None

    def texts(self, codes: Iterable[int]) -> dict[int, str]:
        """The texts of the last of these codes."""
        return {code: self.text(code) or "" for code in list(codes)[-_WORDED_LABELS:]}


class Standing(Enum):
    """How odd a label is for its place in the table, from the least odd."""

    ANYWHERE = auto()
    LAST = auto()  # the last to appear, or that of the last row
    OUT_OF_KIND = auto()  # an empty cell, or a word among numbers
    ALONE = auto()  # in one closing row, where the other labels have several
    ALONE_AND_BARE = auto()  # and that row also lacks a label that the units have


# The rows that a given row may summarize.
Scope = Callable[[int], Codes]


class Suspect(NamedTuple):
    """The rows that bear a label. `named` has the statistics that its words stand for."""

    column: Labels
    label: str
    rows: list[int]
    standing: Standing
    named: tuple[str, ...] = ()
    rivals: int = _PLAIN_LABELS  # how many labels had the same chance to agree


def closing_suspects(labels: Sequence[Labels], tried: int) -> Iterator[tuple[Suspect, Scope]]:
    """Labels that first appear late, each with every way in which it may summarize the rows above."""
    for column in labels[: 2 * _GROUPINGS]:
        others = [other for other in labels if other is not column][:_GROUPINGS]
        for suspect in _late_labels(column, tried):
            if suspect.rows[0] < 2:
                continue
            if suspect.standing is Standing.ALONE and any(other.codes[suspect.rows[0]] < 0 for other in others):
                suspect = suspect._replace(standing=Standing.ALONE_AND_BARE)
            # Labels that first appear later may be further summaries, such as an s.d. below each mean.
            earlier = column.codes[: suspect.rows[0]]
            is_unit = np.zeros(len(column.levels) + 1, dtype=bool)
            is_unit[earlier] = True
            yield from ((suspect, scope) for scope in _scopes(suspect, others, is_unit))
            # So may earlier ones with such names, though a variety can be called Std.
            if suspect.named and (named := summary_words(column.texts(dict.fromkeys(earlier[-EDGE:].tolist())))):
                is_unit = is_unit & ~np.isin(np.arange(len(is_unit)), list(named))
                yield from ((suspect, scope) for scope in _scopes(suspect, others, is_unit))


def _late_labels(column: Labels, tried: int) -> Iterator[Suspect]:
    codes = column.codes
    if column.levels.dtype.kind != "O" and min(codes[:EDGE].min(), codes[-EDGE:].min()) >= 0:
        return
    head = codes[:EDGE].tolist()
    tail = head if len(codes) <= EDGE else codes[-EDGE:].tolist()
    counts = Counter(tail)
    latest = list(dict.fromkeys(head))[-min(tried, _PLAIN_LABELS) :]
    lone = [code for code, count in counts.items() if count == 1]
    # Where most rows share their label with others, a label that stands alone is odd.
    if len(lone) > min(len(tail) / 3, len(counts) - len(lone) + LABELS) or len(lone) == len(counts):
        lone = []
    texts = column.texts(counts)
    words = summary_words(texts)
    named = list(words)[-tried:]
    ending = [code for code in tail[-tried:] if counts[code] == 1 and (code in lone or code == tail[-1])]
    for code in dict.fromkeys([*named, *([-1] if -1 in counts else []), *ending, *latest, tail[-1]]):
        label = column.text(code)
        if label is None or (code in lone and code not in words and _is_mistyped(label, texts.values())):
            continue
        # A label that is common near the start is judged there, so that a large table costs no more.
        searched = codes if code in ending or code in words or code < 0 or code not in head else codes[:EDGE]
        rows = np.flatnonzero(searched == code)[:_ROWS].tolist()
        below = len(codes) - rows[0]
        closes = below <= tried and all(counts[other] == 1 for other in tail[-below:])
        is_out_of_kind = code < 0 or column.text(head[0]) is None
        standing = Standing.LAST if code in (latest[-1], tail[-1]) else Standing.ANYWHERE
        if (closes or code in words) and len(rows) == 1 and ((code in lone and len(lone) <= LABELS) or is_out_of_kind):
            standing = Standing.ALONE
        elif is_out_of_kind:
            standing = Standing.OUT_OF_KIND
        if code in lone[-1:] and len(lone) > 1 and tail is head:
            # Each subtotal may have a name of its own, and the last may be the grand total.
            shared = words.get(code, ()) if len({words.get(other) for other in lone}) == 1 else ()
            subtotals = [head.index(other) for other in lone][:-1][:_ROWS]
            yield Suspect(column, column.text(lone[0]) or label, subtotals, Standing.ANYWHERE, shared)
        if len(rows) > 1 or closes or code in words:
            yield Suspect(column, label, rows, standing, words.get(code, ()))


def _is_mistyped(label: str, labels: Iterable[str]) -> bool:
    """Whether it differs from another of the labels only as 'VICTORY' or 'Victory.' does from 'Victory'."""
    look = look_of(label).strip(".,;")
    return bool(look) and any(other != label and look_of(other).strip(".,;") == look for other in labels)


def _scopes(suspect: Suspect, others: list[Labels], known: Flags) -> Iterator[Scope]:
    """`known` marks the labels of the suspect's column that units may have."""
    column, first, codes = suspect.column, suspect.rows[0], suspect.column.codes

    def above(end: int) -> Scope:
        return lambda row: np.arange(end)

    def since_the_last(row: int) -> Codes:
        start = max((earlier for earlier in suspect.rows if earlier < row), default=0)
        return start + np.flatnonzero(known[codes[start:row]])

    def sharing(groupings: list[Labels]) -> Scope:
        def scope(row: int) -> Codes:
            same = known[codes[:row]]
            for grouping in groupings:
                same &= grouping.codes[:row] == grouping.codes[row]
            return np.flatnonzero(same)

        return scope

    def last_group(grouping: Labels) -> Scope:
        def scope(row: int) -> Codes:
            changes = np.flatnonzero(grouping.codes[:row] != grouping.codes[row - 1])
            return np.arange(changes[-1] + 1 if len(changes) else 0, row)

        return scope

    yield since_the_last
    yield from (sharing([other]) for other in others)
    if len(others) > 1:
        yield sharing(others)
    is_odd = bool(suspect.named) or suspect.standing not in (Standing.ANYWHERE, Standing.LAST)
    if is_odd and len(suspect.rows) == 1:
        # Other summaries, such as n or the least value, may stand between it and the units.
        yield from (above(first - between) for between in range(1, LABELS if suspect.named else 1))
    if is_odd or codes[first] != codes[suspect.rows[-1]]:
        yield from map(last_group, [column, *others])
    elif suspect.standing is Standing.LAST:
        yield last_group(column)  # A subtotal below each treatment.


def sorted_suspects(labels: Sequence[Labels], values: Floats) -> Iterator[tuple[Suspect, Scope]]:
    """Labels with one row in each group, wherever it stands, that is named or looks like a statistic of the rest."""
    present = np.isfinite(values)
    labels = labels[:_GROUPINGS]
    for column in (column for column in labels if column.levels.dtype.kind == "O" and present.any()):
        codes = column.codes.astype(np.intp) + 1
        sizes = np.bincount(codes, present)
        words = summary_words(column.texts(range(len(column.levels))))
        # Other labels with such names may be further summaries, or varieties.
        choices = [np.ones(len(codes), dtype=bool), *([~np.isin(column.codes, list(words))] if words else [])]
        for groups in _groupings([other for other in labels if other is not column], len(codes)):
            if not words and sizes[sizes > 0].min() > np.count_nonzero(np.bincount(groups)):
                continue  # No label has as few rows as there are groups.
            shares = np.bincount(codes, _like_a_statistic(values, present, groups)) / sizes
            likely = (np.flatnonzero(shares > 0.6) - 1).tolist()
            for code in dict.fromkeys([*list(words)[:LABELS], *likely[:LABELS]]):
                rows, label = np.flatnonzero(column.codes == code), column.text(code)
                if label is not None and len(set(groups[rows])) == len(rows) > 0:
                    named, rivals = words.get(code, ()), len(sizes)
                    suspect = Suspect(column, label, rows[:_ROWS].tolist(), Standing.ANYWHERE, named, rivals)
                    yield from ((suspect, partial(_rest_of_group, groups, is_unit)) for is_unit in choices)


def _groupings(columns: Sequence[Labels], rows: int) -> Iterator[Codes]:
    """The whole table, the classes of each column, and those of pairs and of all, such as blocks within sites."""
    yield np.zeros(rows, np.intp)
    pairs = list(combinations(columns[:4], 2))
    for chosen in [*([column] for column in columns), *pairs, *([columns] if len(columns) > 2 else [])]:
        groups = crossing(chosen)
        if 3 * np.count_nonzero(np.bincount(groups)) <= rows:
            yield groups


def crossing(columns: Sequence[Labels]) -> Codes:
    """A number for each combination of the columns' labels."""
    groups = columns[0].codes.astype(np.intp) + 1
    for column in columns[1:]:
        groups = groups * (len(column.levels) + 1) + column.codes + 1
        if groups.max() > 4 * len(groups):
            groups = np.unique(groups, return_inverse=True)[1]
    return np.asarray(groups)


def _like_a_statistic(values: Floats, present: Flags, groups: Codes) -> Flags:
    """Which values are about the total, the mean or the s.d. of the rest of their group."""
    values = np.where(present, values, 0)
    others = np.bincount(groups, present)[groups] - 1
    total = np.bincount(groups, values)[groups] - values
    squares = np.bincount(groups, values * values)[groups] - values * values
    deviation = np.sqrt((squares - total * total / others) / (others - 1))
    nearly = 0.6 * min(map(last_digit, values[:5].tolist()))
    is_near = np.minimum(np.abs(values - total / others), np.abs(values - deviation))
    is_near = is_near < np.maximum(nearly, 0.01 * np.abs(values))
    return np.asarray(present & (others > 1) & (is_near | (np.abs(values - total) < 0.02 * np.abs(values))))


def _rest_of_group(groups: Codes, is_unit: Flags, row: int) -> Codes:
    rows = np.flatnonzero((groups == groups[row]) & is_unit)
    return np.asarray(rows[rows != row])
