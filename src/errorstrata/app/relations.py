"""What the labels alone say: which columns are constant within which, and which cross."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import combinations

import numpy as np
import pandas as pd

from errorstrata.arrays import Codes
from errorstrata.data.factor import label_text
from errorstrata.errors import listing

_MOST_COLUMNS = 12


class Relations:
    """A table's columns as groupings of its rows. Several columns together group by their combinations."""

    def __init__(self, frame: pd.DataFrame) -> None:
        self.frame = frame
        self.names: list[str] = list(frame.columns)
        self._codes: dict[frozenset[str], Codes] = {frozenset(): np.zeros(len(frame), np.intp)}

    def codes(self, columns: Iterable[str]) -> Codes:
        key = frozenset(columns)
        if key not in self._codes:
            last = max(key)
            labels, levels = pd.factorize(self.frame[last], use_na_sentinel=False)
            self._codes[key] = pd.factorize(self.codes(key - {last}) * len(levels) + labels)[0]
        return self._codes[key]

    def size(self, columns: Iterable[str]) -> int:
        """The number of groups."""
        return int(self.codes(columns).max()) + 1

    def is_constant(self, columns: Iterable[str], within: Iterable[str]) -> bool:
        groups = frozenset(within)
        return self.size(groups.union(columns)) == self.size(groups)

    def are_same(self, first: frozenset[str], second: frozenset[str]) -> bool:
        return self.is_constant(first, second) and self.is_constant(second, first)

    def tells_rows_apart(self, columns: Iterable[str]) -> bool:
        return self.size(columns) == len(self.frame)

    def first_label(self, column: str) -> str:
        return next((label_text(label) for label in self.frame[column] if pd.notna(label)), "")


def facts(relations: Relations, groups: Sequence[str], treatments: Sequence[str], others: Sequence[str]) -> list[str]:
    """Sentences on the marked factors, and on those `others` that are tied to them."""
    factors = [*groups, *treatments][:_MOST_COLUMNS]
    columns = [name for name in [*factors, *others[:_MOST_COLUMNS]] if relations.size([name]) > 1]
    found = []
    for name in columns:
        if relations.tells_rows_apart([name]):
            if name in factors:
                found.append(f"{name} is different in every row.")
            continue
        constant = [other for other in columns if other != name and relations.is_constant([other], [name])]
        holders = [other for other in constant if other in groups]
        if holders:
            found.append(f"{name} is nested in {listing(holders)}: each {name} lies in just one.")
        if rest := [other for other in constant if other not in holders and {name, other} & set(factors)]:
            found.append(f"{listing(rest)} {_is(rest)} constant within each {name}.")
    return [*found, *_pair_facts(relations, [name for name in factors if name in columns], columns, groups)]


def _pair_facts(relations: Relations, factors: list[str], columns: list[str], groups: Sequence[str]) -> Iterator[str]:
    for pair in combinations(factors, 2):
        first, second = pair
        if relations.is_constant([first], [second]) or relations.is_constant([second], [first]):
            continue
        present, possible = relations.size(pair), relations.size([first]) * relations.size([second])
        counts = np.bincount(relations.codes(pair))
        rows = f"{counts.min():,}" if counts.min() == counts.max() else f"{counts.min():,} to {counts.max():,}"
        share = f"all {possible:,}" if present == possible else f"{present:,} of the {possible:,}"
        sentence = f"{first} and {second} cross: {share} combinations occur, in {rows} row{_s(counts.max())} each."
        if first in groups and counts.max() > 1:
            constant = [
                name
                for name in columns
                if relations.is_constant([name], pair) and not any(relations.is_constant([name], [x]) for x in pair)
            ]
            if constant:
                sentence += f" {listing(constant)} {_is(constant)} constant within each combination."
        yield sentence


def _is(names: Sequence[str]) -> str:
    return "is" if len(names) == 1 else "are"


def _s(count: int) -> str:
    return "" if count == 1 else "s"
