"""Rows of totals, means and the like among the units, known by their arithmetic.

A real treatment can agree with such a statistic by luck, so each agreement is given the chance of that luck. A label
that is odd in itself, for its words or its place, needs less arithmetic against it.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np

from errorstrata.arrays import Floats
from errorstrata.diagnostics.luck import USUAL, Figure, Rounding, agrees, chance_of, is_near
from errorstrata.diagnostics.summary_words import IS_WORD, is_surely_a_mean, summary_words
from errorstrata.diagnostics.suspects import (
    EDGE,
    LABELS,
    Labels,
    Scope,
    Standing,
    Suspect,
    closing_suspects,
    crossing,
    sorted_suspects,
)
from errorstrata.errors import listing

_COLUMNS = 12
# Summaries among their units are sought in tables of up to so many rows.
_SORTED_ROWS = 10_000


class _Limits(NamedTuple):
    """The chances below which rows are refused, and below which they get a warning."""

    refusal: float
    warning: float


_BY_STANDING = {
    Standing.ANYWHERE: _Limits(1e-5, 1e-3),
    Standing.LAST: _Limits(5e-5, 1e-2),
    Standing.OUT_OF_KIND: _Limits(2e-4, 1e-2),
    Standing.ALONE: _Limits(5e-3, 2.5e-2),
    Standing.ALONE_AND_BARE: _Limits(0.5, math.inf),
}
_NAMED, _NAMED_AND_ALONE = _Limits(0.02, math.inf), _Limits(0.5, math.inf)


class Summary(NamedTuple):
    """Rows that are a statistic of others. `doubt` is below 1 if that is beyond luck."""

    rows: list[int]
    label: str
    statistic: str
    columns: list[str]
    doubt: float
    is_declared: bool

    @property
    def is_certain(self) -> bool:
        return self.doubt < 1 and not self.is_declared

    def message(self, place: str) -> str:
        """`place` names the rows, as in 'line 8'."""
        verb = "look like rows" if place.partition(" ")[0].endswith("s") else "looks like a row"
        label = f" ({self.label!r})" if self.label else ""
        message = (
            f"{place[0].upper()}{place[1:]} {verb} of totals or means{label}, not a unit: in {listing(self.columns)} "
            f"it has the {self.statistic} of other rows. Remove every such summary from the table."
        )
        if not self.is_certain:
            return f"{message} If the agreement is by chance, the analysis stands."
        if self.label:
            return f"{message} If it is a real level, list its factor's levels with order= (--order)."
        return message


def find_summary(labels: Sequence[Labels], numbers: dict[str, Floats]) -> Summary | None:
    """The most convincing summary among the rows: below its units, among them or above them."""
    numbers = dict(list(numbers.items())[:_COLUMNS])
    if not numbers or not labels:
        return None
    with np.errstate(all="ignore"):
        found = list(_summaries(closing_suspects(labels, LABELS), labels, numbers))
        last = len(labels[0].codes) - 1
        if last < _SORTED_ROWS:
            found += _summaries(sorted_suspects(labels, next(iter(numbers.values()))), labels, numbers, screened=True)
        upturned = [column._replace(codes=column.codes[::-1]) for column in labels]
        backwards = {name: values[::-1] for name, values in numbers.items()}
        # Summaries seldom stand on top, so to be first is nothing odd.
        on_top = (
            (suspect._replace(standing=Standing.ANYWHERE) if suspect.standing is Standing.LAST else suspect, scope)
            for suspect, scope in closing_suspects(upturned, 1)
        )
        for summary in _summaries(on_top, upturned, backwards):
            found.append(summary._replace(rows=sorted(last - row for row in summary.rows)))
    return min(found, key=lambda summary: (not summary.is_certain, summary.doubt), default=None)


def named_summary(column: Labels, values: Floats) -> list[int]:
    """The rows of a late label that is a summary by its name, whatever its numbers.

    Most such names could be a treatment's, and count only in a single row where other labels have several, or with
    values of another size than the rest.
    """
    start = max(len(values) - EDGE, 0)
    codes, present = column.codes[start:], np.isfinite(values[start:])
    texts = column.texts(dict.fromkeys(codes.tolist()))
    late = list(texts)[-LABELS:]
    for code in reversed([code for code in summary_words(texts) if code in late]):
        rows, counts = np.flatnonzero((codes == code) & present), np.bincount(codes[present])
        is_alone = len(rows) == 1 and np.median(counts[counts > 0]) >= 2 and (codes[-LABELS:] == code).any()
        own, rest = values[start:][rows], values[start:][(codes != code) & present]
        is_apart = len(own) > 0 < len(rest) and (own.min() > 2 * rest.max() > 0 or 0 < own.max() < rest.min() / 3)
        is_word = bool(IS_WORD.fullmatch(texts[code]))
        is_likely = (is_apart and is_word) or is_surely_a_mean(texts[code])
        if (is_alone and is_word) or (is_likely and not column.is_declared):
            return [start + row for row in rows.tolist()]
    return []


def _summaries(
    suspects: Iterable[tuple[Suspect, Scope]],
    labels: Sequence[Labels],
    numbers: dict[str, Floats],
    screened: bool = False,
) -> Iterator[Summary]:
    """Unless the suspects were `screened`, one with nothing odd about it is dropped after a look at its first rows."""
    for suspect, scope in suspects:
        if not (suspect.named or screened or len(suspect.rows) == 1 or _is_worth_a_look(suspect, scope, numbers)):
            continue
        found = list(_agreements(suspect, cache(scope), numbers))
        if found and not _are_units(suspect, labels):
            yield from found


def _is_worth_a_look(suspect: Suspect, scope: Scope, numbers: dict[str, Floats]) -> bool:
    """Whether its first row is near a statistic and, if it has many, one of the next two as well."""

    def looks_so(row: int) -> bool:
        units = scope(row)
        return len(units) > 1 and any(is_near(float(v[row]), v[units].tolist()) for v in numbers.values())

    return looks_so(suspect.rows[0]) and (len(suspect.rows) < 4 or any(map(looks_so, suspect.rows[1:3])))


def _are_units(suspect: Suspect, labels: Sequence[Labels]) -> bool:
    """Whether the other columns alone give each row a place of its own in the design. The label is then a remark."""
    elsewhere = np.ones(len(suspect.column.codes), dtype=bool)
    elsewhere[suspect.rows] = False
    elsewhere &= suspect.column.codes != suspect.column.codes[suspect.rows[0]]
    usual = [
        column
        for column in labels
        if column is not suspect.column
        and column.codes[suspect.rows].min() >= 0
        and np.isin(column.codes[suspect.rows], column.codes[elsewhere]).all()
    ]
    return bool(usual) and int(np.bincount(crossing(usual)).max()) == 1


def _agreements(suspect: Suspect, scope: Scope, numbers: dict[str, Floats]) -> Iterator[Summary]:
    """A summary for each statistic that holds in the suspect's rows, in at least half of the columns."""
    tried = {name: found for name, values in numbers.items() if any(found := _figures(suspect, scope, values))}
    roundings = {name: Rounding.of(list(filter(None, figures))) for name, figures in tried.items()}
    for statistic in dict.fromkeys([*USUAL, *suspect.named]):
        limits = _limits(suspect, statistic)
        is_named = limits.warning == math.inf
        held, ways = {}, 1.0
        for name, figures in tried.items():
            agreeing = [figure and agrees(figure, statistic, roundings[name], is_named) for figure in figures]
            if (misses := _misses(agreeing, is_named)) is not None:
                held[name] = [figure for figure, fits in zip(figures, agreeing, strict=True) if figure and fits]
                ways *= (3 * len(figures)) ** misses  # Each row that may disagree is one more way to be lucky.
        if not held or 2 * len(held) < len(tried):
            continue
        ways *= math.comb(len(tried), len(held)) * (1 if is_named else max(suspect.rivals / 3, 1))
        chance = ways * chance_of([(figures, roundings[name]) for name, figures in held.items()], statistic, is_named)
        # A name is enough for a warning only if every figure agrees.
        if chance < (limits.warning if ways == 1 else min(limits.warning, _NAMED.refusal)):
            doubt = chance / limits.refusal
            yield Summary(suspect.rows, suspect.label, statistic, list(held), doubt, suspect.column.is_declared)


def _limits(suspect: Suspect, statistic: str) -> _Limits:
    if suspect.named and suspect.standing in (Standing.ALONE, Standing.ALONE_AND_BARE):
        return _NAMED_AND_ALONE
    return _NAMED if statistic in suspect.named else _BY_STANDING[suspect.standing]


def _figures(suspect: Suspect, scope: Scope, values: Floats) -> list[Figure | None]:
    """A figure for each of the suspect's rows that can tell anything, and None for one with no units to summarize."""
    figures: list[Figure | None] = []
    for row in suspect.rows:
        value, rows = float(values[row]), scope(row)
        rows = rows[np.isfinite(values[rows])]
        if math.isfinite(value) and len(rows) < 2:
            figures.append(None)
        elif math.isfinite(value) and (values[rows] != value).any():
            figures.append(Figure(value, values[rows], rows if len(suspect.rows) == 1 else suspect.column.codes[rows]))
    return figures


def _misses(agreeing: Sequence[bool | None], is_named: bool) -> int | None:
    """How many figures disagree, as when a plot was corrected after they were typed; None if too many do."""
    misses = len(agreeing) - sum(map(bool, agreeing))
    # The last may be a grand total.
    if misses == len(agreeing) or misses - (not agreeing[-1] and len(agreeing) > 2) > len(agreeing) // (4 - is_named):
        return None
    return misses
