"""One set of effects that several columns share, as the parents do in a diallel (Griffing 1956)."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from errorstrata.arrays import Codes, Floats
from errorstrata.data.factor import Factor, label_text, read_factor
from errorstrata.data.table import Table
from errorstrata.errors import listing
from errorstrata.mixed.covariance.structure import Independent, Setting


class Overlay(Independent):
    """A unit has the effect of its level in each column, so a self has its parent's twice. Labels match by their
    text."""

    keyword, factor_counts = "overlay", (2, 8)
    stands_beside, has_units = True, False

    def __init__(self, factors: Sequence[Factor]) -> None:
        levels = {label_text(level): level for factor in reversed(factors) for level in factor.levels}
        shared = read_factor(Table({factors[0].name: list(levels.values())}), factors[0].name)
        places = dict(zip(levels, shared.codes, strict=True))
        self._columns = np.column_stack(
            [np.array([places[label_text(level)] for level in factor.levels])[factor.codes] for factor in factors]
        )
        super().__init__(replace(shared, stored=self._columns[:, 0]), 0)
        self._names = tuple(factor.name for factor in factors)
        self.words = f"one set of effects for {listing(self._names)}"
        if len(levels) == sum(len(factor.levels) for factor in factors):
            self.words += ", though they have no level in common"

    @classmethod
    def build(cls, factor: Factor, setting: Setting) -> "Overlay":
        return cls([factor, *(partner for partner, _ in setting.partners)])

    @property
    def names(self) -> tuple[str, ...]:
        return self._names

    def incidence(self) -> tuple[Codes, Floats]:
        return self._columns, np.ones(self._columns.shape)
