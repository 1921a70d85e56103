"""The factors in the names of stacked columns: under the pattern *_*, pre_1 has the parts pre and 1."""

import re
from collections.abc import Sequence
from fnmatch import fnmatchcase
from itertools import product

from errorstrata.errors import DataError, listing

# Wildcards that stand side by side, such as [0-9]*, make one part.
_WILDCARDS = re.compile(r"((?:[*?]|\[[^\]]+\])+)")


def name_parts(columns: Sequence[str], patterns: Sequence[str], factors: Sequence[str]) -> list[tuple[str, ...]]:
    """For each column, its level of each factor."""
    for pattern in patterns:
        if len(_WILDCARDS.findall(pattern)) != len(factors):
            raise DataError(
                f"into names {len(factors)} factors and the values, so stack needs a pattern with a * for each factor, "
                f"such as {'_'.join('*' * len(factors))!r}, not {pattern!r}."
            )
    parts = [_parts_of(column, patterns) for column in columns]
    column_with: dict[tuple[str, ...], str] = {}
    for column, levels in zip(columns, parts, strict=True):
        if (first := column_with.setdefault(levels, column)) != column:
            raise DataError(f"Columns {first!r} and {column!r} give the same {listing(factors)}. Stack only one.")
    if all(set(wildcards) == {"*"} for pattern in patterns for wildcards in _WILDCARDS.findall(pattern)):
        _require_every_combination(columns, parts, factors)
    return parts


def _parts_of(column: str, patterns: Sequence[str]) -> tuple[str, ...]:
    readings = {reading for pattern in patterns for reading in _readings(column, _WILDCARDS.split(pattern))}
    if len(readings) != 1:
        fault = "can be split in several ways" if readings else "cannot be split"
        raise DataError(
            f"The name {column!r} {fault} by {listing(map(repr, patterns))}. Rename the column, or narrow the "
            "pattern: in '*_[0-9]*' the second part starts with a digit."
        )
    return readings.pop()


def _readings(text: str, pieces: Sequence[str]) -> list[tuple[str, ...]]:
    """Every way to split the text with no part empty. `pieces` are fixed text and wildcards by turns."""
    fixed, *rest = pieces
    if not rest or not text.startswith(fixed):
        return [()] if not rest and text == fixed else []
    text = text.removeprefix(fixed)
    return [
        (text[:end], *later)
        for end in range(1, len(text) + 1)
        if fnmatchcase(text[:end], rest[0])
        for later in _readings(text[end:], rest[1:])
    ]


def _require_every_combination(columns: Sequence[str], parts: list[tuple[str, ...]], factors: Sequence[str]) -> None:
    """A pattern as loose as *_* also catches a column such as plot_id, which then leaves gaps in the crossing."""
    present = set(parts)
    for combination in product(*(dict.fromkeys(levels) for levels in zip(*parts, strict=True))):
        if combination not in present:
            absent = listing(f"{factor} {level!r}" for factor, level in zip(factors, combination, strict=True))
            raise DataError(
                f"stack matches {listing(map(repr, columns), 12)}, but no column has {absent}. If one of them is no "
                "measurement, or that combination was not measured, give a narrower pattern, such as '*_[0-9]*'."
            )
