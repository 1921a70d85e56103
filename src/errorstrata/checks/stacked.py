"""Notices a column that the model leaves out, though it divides every cell's rows and explains most of the residual.

That is how several traits look when a long export has stacked them in one column.
"""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import pandas as pd

from errorstrata import tolerances
from errorstrata.checks.screen import Screen
from errorstrata.data.table import Table
from errorstrata.errors import listing
from errorstrata.formula.model import Model
from errorstrata.inference.distributions import f_tail
from errorstrata.notes import Note, WarningNote
from errorstrata.strata.layout import UNITS

_MOST_COLUMNS = 40
# The column must explain this share of the residual, and be significant at this level.
_LEAST_SHARE, _CLEAR = 0.5, 0.001
# Each of its levels must occur in this share of the cells, and a cell must hold so many of its levels on average.
_IN_CELLS, _LEVELS_A_CELL = 0.4, 1.5


def unused_columns(table: Table, model: Model) -> list[str]:
    """The first few that the model does not name."""
    used = {
        *model.structure.factors,
        *model.structure.variables,
        *(name for x in (model.response, *model.covariates) for name in x.columns),
    }
    return [name for name in table.names if name not in used and not table.is_repeated(name)][:_MOST_COLUMNS]


def stacked_traits(screen: Screen, table: Table) -> Iterator[Note]:
    analysis, layout, places = screen.analysis, screen.layout, screen.places
    labelled = layout.mask(layout.factors)
    if screen.mask != UNITS or layout.units < _LEVELS_A_CELL * layout.size(labelled):
        return
    cells, residuals = layout.partition(labelled).at(places), screen.residuals[places]
    rows = analysis.data_rows[places if screen.units is None else screen.units[places]]
    for name, column in table.usable(unused_columns(table, analysis.model)):
        if column.dtype.kind not in "Oiu":
            continue
        with suppress(TypeError):  # A column of lists has no levels.
            codes, levels = pd.factorize(column.iloc[rows], use_na_sentinel=False)
            counts, df = np.bincount(codes), len(levels) - 1
            is_crossed = counts.min() >= _IN_CELLS * layout.size(labelled)
            if (
                not is_crossed
                or not 0 < df < screen.df - 1
                or len(set(zip(cells, codes, strict=True))) < _LEVELS_A_CELL * layout.size(labelled)
            ):
                continue
            share = min(
                (np.bincount(codes, residuals) ** 2 / counts).sum() / (residuals @ residuals),
                tolerances.FULL_EFFICIENCY,
            )
            if (
                share > _LEAST_SHARE
                and f_tail(share / df / ((1 - share) / (screen.df - df)), df, screen.df - df) < _CLEAR
            ):
                yield WarningNote(
                    "unused-column",
                    f"Rows with the same labels differ in the column {name} ({listing(levels, 4)}), which is not in "
                    f"the model and explains {share:.0%} of the residual. If {name} says which trait was measured, "
                    f"analyse each trait's rows apart. If it is a block or a treatment, add it to that formula.",
                )
                return
