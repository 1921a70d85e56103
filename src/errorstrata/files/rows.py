"""Applies `where`, `exclude` and `spread` to the cells of a text file or workbook, and to a table that has types."""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
import pandas as pd

from errorstrata.arrays import Codes
from errorstrata.data.table import LABELLED, name_rows
from errorstrata.files.bulk import without_rows
from errorstrata.files.cells import Cells, Grid, Parsed
from errorstrata.files.choosing import Chooser
from errorstrata.files.columns import typed_frame
from errorstrata.files.marks import Missing
from errorstrata.files.matching import cells_of
from errorstrata.files.shaping import matching_columns
from errorstrata.files.spreading import Spreading, plan_spreading

# How the note opens for each shape of the table, since each counts its own rows.
AS_READ = "When the file was read"
AS_SPREAD = "After each trait was given its own column"
AS_STACKED = "After the columns were stacked"


def chosen_from_grid(grid: Grid, chooser: Chooser, when: str) -> Grid:
    kept = chooser.rows_kept(grid.columns, partial(_cells_in, grid), len(grid.lines), when)
    if kept.all():
        return grid
    columns = {
        name: without_rows(cells, ~kept, is_whole=isinstance(cells, Parsed) and not cells.mark)
        for name, cells in grid.columns.items()
    }
    own_lines = {name: lines[kept] for name, lines in grid.own_lines.items()}
    return Grid(columns, grid.lines[kept], grid.repeated, own_lines)


def chosen_from_frame(frame: pd.DataFrame, chooser: Chooser, when: str) -> pd.DataFrame:
    kept = chooser.rows_kept(frame.columns, lambda name: cells_of(frame[name]), len(frame), when)
    if kept.all():
        return frame
    chosen = frame[kept].copy()
    for name in chosen.columns:
        if isinstance(chosen[name].dtype, pd.CategoricalDtype):
            chosen[name] = chosen[name].cat.remove_unused_categories()
    return chosen.infer_objects()


def chosen_from_stacked(frame: pd.DataFrame, chooser: Chooser, has_labels: bool) -> pd.DataFrame:
    """The values, in the last column, become numbers if their only words were in the rows that are left out."""
    chosen = chosen_from_frame(frame, chooser, AS_STACKED)
    name = chosen.columns[-1]
    if len(chosen) < len(frame) and chosen[name].dtype.kind == "O" and not has_labels:
        grid = Grid({name: cells_of(chosen[name])}, np.asarray(chosen.index), {})
        values = typed_frame(grid, ".", ",", [], Missing.of(None))[name]
        if values.dtype.kind in "if":
            chosen[name] = values.array
    return chosen


def spread_grid(grid: Grid, spread: Sequence[str], chooser: Chooser) -> tuple[Grid, Spreading]:
    cells_in = partial(_cells_in, grid)
    plan = _planned(spread, list(grid.columns), cells_in, pd.Index(grid.lines, name="line"), chooser)
    columns: dict[str, Cells | Parsed] = {name: cells_in(name).take(plan.first_rows) for name in plan.kept}
    columns |= plan.trait_columns(cells_in(plan.value))
    repeated = {name: complaint for name, complaint in grid.repeated.items() if name in columns}
    return Grid(columns, grid.lines[plan.first_rows], repeated, plan.trait_lines(grid.lines)), plan


def spread_frame(
    frame: pd.DataFrame,
    spread: Sequence[str],
    chooser: Chooser,
    labels: Sequence[str] | None,
    missing: Missing,
) -> tuple[pd.DataFrame, Spreading]:
    """The values may be text that mixes numbers with words, so the new columns are typed as a text file's are."""
    plan = _planned(spread, list(frame.columns), lambda name: cells_of(frame[name]), frame.index, chooser)
    values = frame[plan.value]
    if behind := frame.attrs.get(LABELLED, {}).get(plan.value):
        values = values.astype(object).map(behind)
    rows: Codes = np.asarray(frame.index)
    grid = Grid(dict(plan.trait_columns(cells_of(values))), rows[plan.first_rows], {}, plan.trait_lines(rows))
    as_text = trait_labels(plan, labels)
    traits = typed_frame(grid, None, ",", as_text, missing).rename_axis(index=None)
    wide = pd.concat([frame[plan.kept].iloc[plan.first_rows], traits], axis=1)
    wide.attrs = frame.attrs | traits.attrs
    return wide, plan


def trait_labels(plan: Spreading, labels: Sequence[str] | None) -> list[str]:
    """The new columns to keep as text: those that `labels` names, or all if it names the column of values."""
    named = matching_columns("labels", labels, [plan.value, *plan.sources])
    return list(plan.sources) if plan.value in named else named


def _planned(
    spread: Sequence[str], names: list[str], cells_in: Callable[[str], Cells], index: pd.Index, chooser: Chooser
) -> Spreading:
    return plan_spreading(spread, names, lambda name: chooser.meanings(name, cells_in(name)), partial(name_rows, index))


def _cells_in(grid: Grid, name: str) -> Cells:
    cells = grid.columns[name]
    assert isinstance(cells, Cells), "The reader of a large file is told which columns to leave as text."
    return cells
