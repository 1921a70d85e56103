"""`where` and `exclude`: which rows stay, and the sentences that say so.

A table may take three shapes: as in the file, spread, and stacked. Each condition is applied to the first that has all
its columns, so that a row which is left out has no say in what follows.
"""

from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from errorstrata.arrays import Flags
from errorstrata.data.factor import label_text
from errorstrata.data.history import count_of_rows
from errorstrata.errors import DataError, listing, suggestion
from errorstrata.files.cells import Cells
from errorstrata.files.matching import Meanings, as_cell
from errorstrata.files.shaping import matching_columns
from errorstrata.formula.tokens import Names

_EXAMPLES = {"where": "where={'trait': 'grain'}", "exclude": "exclude=[{'plot': 12}, {'block': 'II', 'variety': 'A'}]"}


class Condition(NamedTuple):
    """A row meets it if, in every column, it has one of that column's `values`."""

    option: str
    values: dict[str, list[str]]

    @classmethod
    def of(cls, option: str, given: Any) -> "Condition":
        if not isinstance(given, Mapping) or not given:
            raise DataError(f"{option} cannot use {given!r}. Give columns and their values: {_EXAMPLES[option]}.")
        values = {}
        for name, value in given.items():
            is_list = isinstance(value, Iterable) and not isinstance(value, str | bytes | Mapping)
            items = list(value) if is_list else [value]
            if not items or not all(map(pd.api.types.is_scalar, items)):
                raise DataError(f"{option} needs a value or a list of values for {name!r}, not {value!r}.")
            values[label_text(name)] = list(dict.fromkeys(map(as_cell, items)))
        return cls(option, values)

    def fits(self, columns: Names) -> bool:
        return all(len(columns.matches(name)) == 1 for name in self.values)

    def named_as(self, columns: Names) -> "Condition":
        """With the table's own spelling of each name."""
        named = {columns.matches(name)[0]: values for name, values in self.values.items()}
        if len(named) < len(self.values):
            raise DataError(f"{self.option} names one column twice, among {listing(map(repr, self.values))}.")
        return self._replace(values=named)

    def in_words(self) -> str:
        return " and ".join(
            f"{name} is {' or '.join(value or 'empty' for value in values)}" for name, values in self.values.items()
        )


class Chooser:
    """The conditions that still wait for their columns, and a record of those that have been applied."""

    def __init__(self, where: Any, exclude: Any, decimal: str | None, labels: Sequence[str] | None) -> None:
        self._waiting: list[Condition] = []
        if where is not None and not (isinstance(where, Mapping) and not where):
            chosen = Condition.of("where", where)
            self._waiting += [Condition("where", {name: values}) for name, values in chosen.values.items()]
        if exclude is not None and not (isinstance(exclude, Mapping) and not exclude):
            exclusions = exclude if isinstance(exclude, list | tuple) else [exclude]
            self._waiting += [Condition.of("exclude", exclusion) for exclusion in exclusions]
        self._decimal, self._labels = decimal, labels
        self._columns_seen: list[str] = []
        self.sentences: list[str] = []
        self.excluded = 0

    def columns_among(self, names: Iterable[str]) -> list[str]:
        columns = Names(names)
        return [found for condition in self._waiting for name in condition.values for found in columns.matches(name)]

    def meanings(self, name: str, cells: Cells) -> Meanings:
        return Meanings(cells, self._decimal, as_labels=bool(matching_columns("labels", self._labels, [name])))

    def rows_kept(self, names: Iterable[str], cells_in: Callable[[str], Cells], rows: int, when: str) -> Flags:
        """Applies the conditions that these columns allow. `when` opens the sentences that tell of it."""
        columns = Names(names)
        self._columns_seen += columns.names
        due = [condition.named_as(columns) for condition in self._waiting if condition.fits(columns)]
        self._waiting = [condition for condition in self._waiting if not condition.fits(columns)]
        choices = [condition for condition in due if condition.option == "where"]
        exclusions = [condition for condition in due if condition.option == "exclude"]
        kept = np.ones(rows, dtype=bool)
        if choices:
            for condition in choices:
                kept = self._meeting(condition, cells_in, kept)
            words = " and ".join(condition.in_words() for condition in choices)
            if not kept.any():
                raise DataError(f"where leaves no row, since there is none in which {words}. Choose other values.")
            self.sentences.append(f"{when}, only the rows where {words} were kept: {kept.sum():,} of {rows:,}.")
        if exclusions:
            matches = [self._meeting(condition, cells_in, kept) for condition in exclusions]
            left_out = np.any(matches, axis=0)
            counts = [
                f"{condition.in_words()} ({count_of_rows(int(match.sum()))})"
                for condition, match in zip(exclusions, matches, strict=True)
            ]
            kept = kept & ~left_out
            if not kept.any():
                raise DataError(f"exclude leaves no row: it names those where {'; '.join(counts)}. Leave out fewer.")
            self.excluded += int(left_out.sum())
            total = f" That is {count_of_rows(int(left_out.sum()))} in all." if len(counts) > 1 else ""
            opening = "Of these" if choices else when
            self.sentences.append(f"{opening}, rows were left out on request where {'; where '.join(counts)}.{total}")
        return kept

    def _meeting(self, condition: Condition, cells_in: Callable[[str], Cells], among: Flags) -> Flags:
        """The rows `among` those chosen that meet it. It is refused only if no row of the whole table does."""
        in_whole, in_chosen = np.ones(len(among), dtype=bool), among.copy()
        for name, values in condition.values.items():
            cells = cells_in(name)
            whole = self.meanings(name, cells)
            # The chosen rows may be plain numbers where the whole column is not, as with one trait among several.
            chosen = whole if among.all() or not among.any() else self.meanings(name, cells.take(among))
            has_a_value = np.zeros(len(among), dtype=bool)
            for value in values:
                found = whole.rows_with(value)
                if chosen is not whole:
                    found[among] = chosen.rows_with(value)
                if not found.any():
                    hint = suggestion(value, filter(None, cells.texts))
                    raise DataError(f"{condition.option} names {value!r}, which no row has for {name}. {hint}")
                has_a_value |= found
            in_whole &= has_a_value
            in_chosen &= has_a_value
        if not in_whole.any():
            raise DataError(f"exclude matches no row: there is none in which {condition.in_words()}. Check each value.")
        return in_chosen

    def require_all_applied(self) -> None:
        columns = Names(self._columns_seen)
        for condition in self._waiting:
            for name in condition.values:
                if len(columns.matches(name)) != 1:
                    hint = suggestion(name, columns.names)
                    raise DataError(f"{condition.option} names {name!r}, which is not a column. {hint}")
            raise DataError(
                f"exclude names {listing(map(repr, condition.values))} together, but spread or stack replaces one of "
                "these columns as it makes another. Name only columns of the file, or only those of the result."
            )
