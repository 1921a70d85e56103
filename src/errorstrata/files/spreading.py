"""`spread`: a row for each observation becomes a row for each unit, with a column for each trait.

    plot  trait   value  timestamp            plot  height  colour
    1     height  81     09:02          ->    1     81      red
    1     colour  red    11:40                2     77
    2     height  77     09:03

The hard part is to know which columns identify a unit. Unless the user names them, they are all the others but those
that field software writes for each observation. If that could split a unit over several rows, the user is asked.
"""

import re
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from errorstrata.arrays import Codes, Flags
from errorstrata.errors import DataError, listing
from errorstrata.files.cells import Cells
from errorstrata.files.matching import Meanings
from errorstrata.files.shaping import chosen_columns
from errorstrata.formula.remedies import reading

# What Field Book, Breedbase and BrAPI write for each observation, in lower case and without spaces or underscores.
_OF_AN_OBSERVATION = re.compile(
    "timestamp|createdate|collectdate|collector|operator|uploadedby|notes|devicename|attached(photo|video|audio)"
    "|observation(dbid|timestamp|variable(dbid|name))"
)
# Field Book writes these after the value. Before it, they may well be a subject, a site or a plot's number.
_AFTER_THE_VALUE = ("person", "location", "number")
# In `Spreading.sources`: the unit has no row for the trait.
_NO_ROW = -1


class Spreading(NamedTuple):
    """How to spread a long table.

    `first_rows` has the first row of each unit, from which the `kept` columns are taken. For each trait, `sources` has
    each unit's row in the column `value`. `note` says what was done.
    """

    value: str
    kept: list[str]
    first_rows: Codes
    sources: dict[str, Codes]
    note: str

    def trait_columns(self, values: Cells) -> dict[str, Cells]:
        # An empty cell goes last, where _NO_ROW finds it.
        texts = values.texts if "" in values.texts else [*values.texts, ""]
        padded = Cells(texts, np.append(values.codes, texts.index("")))
        return {trait: padded.take(rows) for trait, rows in self.sources.items()}

    def trait_lines(self, lines: Codes) -> dict[str, Codes]:
        return {trait: lines[np.where(rows == _NO_ROW, self.first_rows, rows)] for trait, rows in self.sources.items()}


class _Observations(NamedTuple):
    """The codes of each row's `trait` and of its `other` columns, and whether it `has_value`."""

    trait: Codes
    other: Mapping[str, Codes]
    has_value: Flags

    def units(self, identifiers: Iterable[str]) -> Codes:
        """Each row's unit, numbered in the order of the file."""
        units = np.zeros(len(self.trait), dtype=np.intp)
        for name in identifiers:
            units = pd.factorize(units * len(units) + self.other[name])[0]
        return units

    def first_clash(self, identifiers: Iterable[str]) -> Codes:
        """The rows of the first cell that would get several values. There are none if all is well."""
        rows = np.flatnonzero(self.has_value)
        cells = (self.units(identifiers) * len(self.trait) + self.trait)[rows]
        is_shared = pd.Index(cells).duplicated(keep=False)
        return rows[cells == cells[is_shared.argmax()]] if is_shared.any() else rows[:0]

    def is_constant(self, name: str, units: Codes) -> bool:
        first_rows = np.unique(units, return_index=True)[1]
        return np.array_equal(self.other[name], self.other[name][first_rows][units])


def plan_spreading(
    spread: Sequence[str],
    names: Sequence[str],
    meanings_in: Callable[[str], Meanings],
    name_rows: Callable[[Codes], str],
) -> Spreading:
    named = chosen_columns("spread", spread, names)
    if len(named) < 2 or len(names) < 3:
        raise DataError(
            "spread needs the column of traits and the column of values, as in spread=['trait', 'value'] "
            "(--spread trait,value), and the table needs another column to identify the units."
        )
    trait, value, *identifiers = named
    traits, values = meanings_in(trait).cells, meanings_in(value).cells
    if len(nameless := np.flatnonzero(traits.empty & ~values.empty)):
        raise DataError(f"{trait} is empty in {name_rows(nameless)}, so the value there has no column. Fill it in.")
    others = {name: meanings_in(name) for name in names if name not in (trait, value)}
    observations = _Observations(traits.codes, {name: found.codes() for name, found in others.items()}, ~values.empty)
    are_named = bool(identifiers)
    if not are_named:
        after_value = names[names.index(value) + 1 :]
        identifiers = [name for name in others if not _describes_an_observation(name, name in after_value)]
    if len(clash := observations.first_clash(identifiers)):
        labels = [f"{name} {others[name].cells.text_in(clash[0]) or 'empty'}" for name in identifiers]
        cell = f"{traits.text_in(clash[0])} has {len(clash)} values for {listing(labels) or 'one unit'}"
        written = listing(repr(values.text_in(row)) for row in clash)
        raise _two_values(f"{cell}: {written} in {name_rows(clash)}.", [trait, value], identifiers, observations)
    if not are_named:
        _refuse_split_units([trait, value], identifiers, observations)
    units = observations.units(identifiers)
    first_rows = np.unique(units, return_index=True)[1]
    kept = [name for name in others if observations.is_constant(name, units)]
    sources = {}
    for code in pd.unique(traits.codes[~traits.empty]):
        if traits.texts[code] in kept:
            raise DataError(f"The trait {traits.texts[code]!r} has the name of a column. Rename one, or exclude it.")
        rows = np.flatnonzero((traits.codes == code) & observations.has_value)
        source = np.full(len(first_rows), _NO_ROW, dtype=np.intp)
        source[units[rows]] = rows
        sources[traits.texts[code]] = source
    dropped = [name for name in others if name not in kept]
    return Spreading(value, kept, first_rows, sources, _note(trait, identifiers, dropped, len(first_rows)))


def _describes_an_observation(name: str, is_after_value: bool) -> bool:
    folded = re.sub(r"[\s_]", "", name.casefold())
    return bool(_OF_AN_OBSERVATION.fullmatch(folded)) or (is_after_value and folded in _AFTER_THE_VALUE)


def _two_values(complaint: str, pair: list[str], identifiers: list[str], observations: _Observations) -> DataError:
    """The remedy is the column that tells the values apart with the fewest rows, such as Field Book's number."""
    message = f"{complaint} Remove one from the file, or leave it out with exclude (--exclude)."
    units_with = {
        name: observations.units([*identifiers, name]).max() + 1
        for name in observations.other
        if name not in identifiers and not len(observations.first_clash([*identifiers, name]))
    }
    # Among several traits, a column that gives every observation its own row identifies nothing.
    has_one_trait = np.ptp(observations.trait) == 0
    helpful = [name for name, units in units_with.items() if has_one_trait or units < len(observations.trait)]
    if not helpful:
        return DataError(message)
    column = min(helpful, key=units_with.__getitem__)
    spread = [*pair, *identifiers, column]
    message += f" If each {column} should have its own row, name it among the units' columns: spread={spread!r}."
    return DataError(message, reading(spread=spread))


def _refuse_split_units(pair: list[str], identifiers: list[str], observations: _Observations) -> None:
    """A column such as a date is suspect if, without it, rows would join up and still no cell would get two values."""
    needed = list(identifiers)
    # The most varied go first, since a serial number would make every other column look needless.
    for name in sorted(identifiers, key=lambda name: observations.other[name].max())[::-1]:
        rest = [other for other in needed if other != name]
        if rest and not len(observations.first_clash(rest)):
            needed = rest
    units = observations.units(needed)
    if suspects := [name for name in identifiers if not observations.is_constant(name, units)]:
        fewer = [*pair, *(name for name in identifiers if name not in suspects)]
        raise DataError(
            f"Rows that agree in {listing(fewer[len(pair) :])} hold different traits, and differ in "
            f"{listing(suspects)}, so they may be one unit or several. Name the columns that identify a unit after "
            f"the other two: spread={fewer!r} joins those rows, and spread={[*pair, *identifiers]!r} keeps them apart.",
            reading(spread=fewer),
            reading(spread=[*pair, *identifiers]),
        )


def _note(trait: str, identifiers: list[str], dropped: list[str], units: int) -> str:
    note = (
        f"The file has a row for each observation. Each {trait} was given its own column, with one row for each "
        f"{listing(identifiers, len(identifiers)) or 'unit'} ({units:,} in all)."
    )
    if dropped:
        note += f" Columns that differ within such a row were left out: {listing(dropped, len(dropped))}."
    return note
