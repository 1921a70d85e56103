"""Rows of totals, means and the like among the units, known by their arithmetic.

A summary row has a label of its own, such as "Gesamt", and its numbers are a statistic of the rows above it: of
all of them, of the last group, or of those that share another of its labels. So the first row of each of the last
few labels to appear is tried, and then that label's other rows. Totals and means that were sorted in among their
units are sought in whole groups.

A unit can equal such a statistic by luck. Each agreement is given the chance of that luck, from the rounding and the
spread of the numbers, and the chances are multiplied. A label that is odd in itself needs less arithmetic against it.
"""

import math
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np

from errorstrata.arrays import Codes, Floats
from errorstrata.data.names import look_of
from errorstrata.data.table import NUMBER
from errorstrata.diagnostics.luck import EXTREMES, LONE, NAMED, PLAIN, RARER_STATISTICS, STATISTICS, chance_of, is_near
from errorstrata.diagnostics.summary_words import HAS_WORD, IS_WORD, statistic_named
from errorstrata.errors import listing

_CERTAIN, _SUSPECT = 1e-5, 5e-5
# Labels are sought in this many rows at each end, and this many labels, rows, groupings and columns are tried.
_EDGE, _LABELS, _ROWS, _GROUPINGS, _COLUMNS = 2_000, 6, 12, 6, 12
# Of the labels with nothing odd about them, only this many are tried.
_PLAIN_LABELS = 3
# Summaries among their units are sought in tables of up to so many rows.
_SORTED_ROWS = 10_000


class Labels(NamedTuple):
    """A column that groups the rows. A code of -1 is an empty cell."""

    codes: Any
    levels: Any

    def text(self, code: int) -> str | None:
        """The label, if it is one that a summary could have: a word or nothing, but no number or date."""
        level = "" if code < 0 else self.levels[code]
        return level if isinstance(level, str) and not NUMBER.fullmatch(level) else None


class Summary(NamedTuple):
    """Rows that are a statistic of others. `luck` is the chance that units would look so."""

    rows: list[int]
    label: str
    statistic: str
    columns: list[str]
    luck: float

    @property
    def is_certain(self) -> bool:
        return self.luck < _CERTAIN

    def message(self, place: str) -> str:
        """`place` names the rows, as in 'line 8'."""
        verb = "look like rows" if place.partition(" ")[0].endswith("s") else "looks like a row"
        label = f" ({self.label!r})" if self.label else ""
        return (
            f"{place[0].upper()}{place[1:]} {verb} of totals or means{label}, not a unit: in {listing(self.columns)} "
            f"it has the {self.statistic} of other rows. Remove every such summary from the table."
        )


class _Suspect(NamedTuple):
    """The rows that bear a label, and how odd that label is."""

    label: str
    rows: list[int]
    oddness: float


# The rows that a given row may summarize.
_Scope = Callable[[int], Codes]


def find_summary(labels: Sequence[Labels], numbers: dict[str, Floats]) -> Summary | None:
    """The most convincing summary among the rows, below its units or above them."""
    numbers = dict(list(numbers.items())[:_COLUMNS])
    if not numbers or not labels:
        return None
    with np.errstate(all="ignore"):
        found = list(_summaries(labels, numbers, _LABELS))
        last = len(labels[0].codes) - 1
        if last < _SORTED_ROWS:
            found += _sorted_in(labels, numbers)
        upturned = [Labels(column.codes[::-1], column.levels) for column in labels]
        for summary in _summaries(upturned, {name: values[::-1] for name, values in numbers.items()}, 1):
            found.append(summary._replace(rows=sorted(last - row for row in summary.rows)))
    return min((summary for summary in found if summary.luck < _SUSPECT), key=lambda s: s.luck, default=None)


def named_summary(column: Labels, values: Floats) -> int | None:
    """One of the last rows that is called a total or the like, whatever its numbers, and has too few for a level."""
    start = max(len(values) - _EDGE, 0)
    codes, present = column.codes[start:], np.isfinite(values[start:])
    for code in list(dict.fromkeys(codes.tolist()))[: -_LABELS - 1 : -1]:
        if IS_WORD.fullmatch(column.text(code) or ""):
            rows, counts = np.flatnonzero((codes == code) & present), np.bincount(codes[present])
            if len(rows) == 1 and np.median(counts[counts > 0]) >= 2 and (codes[-_LABELS:] == code).any():
                return start + int(rows[0])
    return None


def _sorted_in(labels: Sequence[Labels], numbers: dict[str, Floats]) -> Iterator[Summary]:
    """Labels whose rows are about the total or the mean of their whole group, wherever they stand in it."""
    values = next(iter(numbers.values()))
    present = np.isfinite(values)
    if not present.any():
        return
    values = np.where(present, values, 0)
    nearly = values[present].std() / 20
    for column in (column for column in labels[:_GROUPINGS] if column.levels.dtype.kind == "O"):
        codes = column.codes.astype(np.intp) + 1
        sizes = np.bincount(codes, present)
        for other in labels[:_GROUPINGS]:
            # A column stands for no grouping of its own rows.
            groups = np.zeros(len(codes), np.intp) if other is column else other.codes.astype(np.intp) + 1
            totals, counts = np.bincount(groups, values)[groups], np.bincount(groups, present)[groups]
            near = (np.abs(2 * values - totals) < 0.02 * np.abs(values)) | (np.abs(values - totals / counts) < nearly)
            shares = np.bincount(codes, near & present & (counts > 2)) / sizes
            for code in np.flatnonzero(shares > 0.6)[:_LABELS].tolist():
                rows, label = np.flatnonzero(codes == code), column.text(code - 1)
                is_named = bool(HAS_WORD.search(label or ""))
                if (
                    label is None
                    or len(set(groups[rows])) < len(rows)
                    or (len(rows) == 1 and len(numbers) == 1 and not is_named)
                ):
                    continue
                # Any of the labels might have agreed by luck.
                suspect = _Suspect(label, rows[:_ROWS].tolist(), NAMED if is_named else PLAIN)
                for found in _agreements(suspect, partial(_rest_of_group, groups), numbers, is_likely=True):
                    yield found._replace(luck=found.luck * (1 if is_named else len(sizes) / _PLAIN_LABELS))


def _rest_of_group(groups: Codes, row: int) -> Codes:
    rows = np.flatnonzero(groups == groups[row])
    return np.asarray(rows[rows != row])


def _summaries(labels: Sequence[Labels], numbers: dict[str, Floats], tried: int) -> Iterator[Summary]:
    for column in labels[: 2 * _GROUPINGS]:
        others = [other for other in labels if other is not column][:_GROUPINGS]
        for suspect in _suspects(column, tried):
            if suspect.rows[0] < 2:
                continue
            if suspect.oddness == LONE and any(other.codes[suspect.rows[0]] < 0 for other in others):
                suspect = suspect._replace(oddness=NAMED)  # It also lacks a label that the units have.
            for scope in _scopes(column, others, suspect):
                yield from _agreements(suspect, scope, numbers)


def _suspects(column: Labels, tried: int) -> Iterator[_Suspect]:
    codes = column.codes
    if column.levels.dtype.kind != "O" and min(codes[:_EDGE].min(), codes[-_EDGE:].min()) >= 0:
        return
    head = codes[:_EDGE].tolist()
    tail = head if len(codes) <= _EDGE else codes[-_EDGE:].tolist()
    counts = Counter(tail)
    latest = list(dict.fromkeys(head))[-min(tried, _PLAIN_LABELS) :]
    lone = [code for code, count in counts.items() if count == 1]
    # Where most rows share their label with others, a label that stands alone is odd.
    if len(lone) > min(len(tail) / 3, len(counts) - len(lone) + _LABELS) or len(lone) == len(counts):
        lone = []
    texts = {code: column.text(code) or "" for code in list(counts)[-100:]}
    named = [code for code, text in texts.items() if HAS_WORD.search(text) or statistic_named(text)][:tried]
    ending = [code for code in tail[-tried:] if counts[code] == 1 and (code in lone or code == tail[-1])]
    for code in dict.fromkeys([*named, *([-1] if -1 in counts else []), *ending, *latest]):
        label = column.text(code)
        if label is None or (code in lone and code not in named and _is_mistyped(label, texts.values())):
            continue
        # A label that is common near the start is judged there, so that a large table costs no more.
        searched = codes if code in ending or code in named or code < 0 else codes[:_EDGE]
        rows = np.flatnonzero(searched == code)[:_ROWS].tolist()
        below = len(codes) - rows[0]
        closes = below <= tried and all(counts[other] == 1 for other in tail[-below:])
        among_numbers = code >= 0 and column.text(head[0]) is None
        if code in named:
            yield _Suspect(label, rows, NAMED)
        elif closes and ((code in lone and len(lone) <= _LABELS) or code < 0 or among_numbers):
            yield _Suspect(label, rows, LONE)
        elif code in lone and len(lone) > 1 and tail is head:
            yield _Suspect(label, [head.index(other) for other in lone][:-1][:_ROWS], PLAIN)
        elif len(rows) > 1 or closes:
            yield _Suspect(label, rows, math.sqrt(LONE) if among_numbers or code < 0 else PLAIN)


def _is_mistyped(label: str, labels: Iterable[str]) -> bool:
    """Whether it differs from another of the labels only as 'VICTORY' or 'Victory.' does from 'Victory'."""
    look = look_of(label).strip(".,;")
    return bool(look) and any(other != label and look_of(other).strip(".,;") == look for other in labels)


def _scopes(column: Labels, others: list[Labels], suspect: _Suspect) -> Iterator[_Scope]:
    """Each way in which the suspect's rows may summarize rows above them."""
    first, codes = suspect.rows[0], column.codes
    # Labels that first appear later may be further summaries, such as an s.d. below each mean.
    known = np.zeros(len(column.levels) + 1, dtype=bool)
    known[codes[:first]] = True

    def units(start: int, row: int) -> Codes:
        return start + np.flatnonzero(known[codes[start:row]])

    def above(end: int) -> _Scope:
        return lambda row: np.arange(end)

    def since_the_last(row: int) -> Codes:
        return units(max((earlier for earlier in suspect.rows if earlier < row), default=0), row)

    def sharing(groupings: list[Labels]) -> _Scope:
        def scope(row: int) -> Codes:
            same = known[codes[:row]]
            for grouping in groupings:
                same &= grouping.codes[:row] == grouping.codes[row]
            return np.flatnonzero(same)

        return scope

    def last_group(grouping: Labels) -> _Scope:
        def scope(row: int) -> Codes:
            changes = np.flatnonzero(grouping.codes[:row] != grouping.codes[row - 1])
            return np.arange(changes[-1] + 1 if len(changes) else 0, row)

        return scope

    yield since_the_last
    yield from (sharing([other]) for other in others)
    if len(others) > 1:
        yield sharing(others)
    if suspect.oddness == NAMED and len(suspect.rows) == 1:
        # Other summaries, such as n or the least value, may stand between it and the units.
        yield from (above(first - between) for between in range(1, _LABELS))
    if suspect.oddness < PLAIN or codes[first] != codes[suspect.rows[-1]]:
        yield from map(last_group, [column, *others])


def _agreements(
    suspect: _Suspect, scope: _Scope, numbers: dict[str, Floats], is_likely: bool = False
) -> Iterator[Summary]:
    """A summary for each statistic that holds in the suspect's rows, in at least half of the columns.

    A plain label is dropped after a look at its first row, unless it `is_likely` for another reason.
    """
    first, units = suspect.rows[0], scope(suspect.rows[0])
    if len(units) < 2:
        return
    is_plain = suspect.oddness == PLAIN and len(suspect.rows) > 1
    if is_plain and not is_likely and not any(is_near(float(v[first]), v[units].tolist()) for v in numbers.values()):
        return
    scope = cache(scope)
    statistics = STATISTICS | RARER_STATISTICS if suspect.oddness == NAMED else STATISTICS
    if suspect.oddness == NAMED and (only := statistic_named(suspect.label)):
        statistics = {only: (statistics | EXTREMES)[only]}
    chances: dict[str, dict[str, float]] = {}
    tested = 0
    for name, values in numbers.items():
        found = _chances(suspect, scope, values, statistics)
        tested += found is not None
        for statistic, chance in (found or {}).items():
            chances.setdefault(statistic, {})[name] = chance
    for statistic, columns in chances.items():
        if 2 * len(columns) >= tested:
            luck = suspect.oddness * math.prod(columns.values()) * math.comb(tested, len(columns))
            yield Summary(suspect.rows, suspect.label, statistic, list(columns), luck)


def _may_miss(suspect: _Suspect) -> int:
    """How many of its rows may disagree, because a plot was corrected after they were typed."""
    return len(suspect.rows) // (3 if suspect.oddness == NAMED else 4)


def _chances(
    suspect: _Suspect, scope: _Scope, values: Floats, statistics: dict[str, Callable[[Floats], Any]]
) -> dict[str, float] | None:
    """The chance of each statistic that holds in one column; None if that column can tell nothing."""
    # The chances go by the value in the row, since a value that recurs is no fresh evidence.
    holding: dict[str, dict[float, float]] = {statistic: {} for statistic in statistics}
    misses: Counter[str] = Counter()
    tried = 0
    for row in suspect.rows:
        value, units = float(values[row]), values[scope(row)]
        units = units[np.isfinite(units)]
        if len(units) < 2 or not math.isfinite(value) or (units == value).all():
            continue
        tried += 1
        for statistic, found in list(holding.items()):
            chance = chance_of(value, float(statistics[statistic](units)), units, statistic, suspect.oddness)
            if chance is not None:
                # But the same whole number in group after group of measurements is a count of them.
                is_count = statistic == "number" and (units != np.rint(units)).any()
                found[value] = chance * (found.get(value, 1) if is_count else 1)
            elif row != suspect.rows[-1] or len(found) < 2:  # The last may be a grand total.
                misses[statistic] += 1
                if misses[statistic] > _may_miss(suspect):
                    del holding[statistic]
        if not holding:
            break
    if not tried:
        return None
    # Each row that may disagree is one more way to be lucky.
    return {
        statistic: math.prod(found.values()) * (10 * tried) ** misses[statistic]
        for statistic, found in holding.items()
        if found
    }
