"""Pictures of a field's residuals: a map, and the sample variogram (Gilmour, Cullis and Verbyla 1997)."""

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np

from errorstrata.arrays import Floats
from errorstrata.formula.terms import Term
from errorstrata.mixed.analysis import MixedAnalysis
from errorstrata.report.documents.document import Picture
from errorstrata.report.pictures.canvas import COLOURS, MARKERS, TEXT_WIDTH, for_print, new_figure
from errorstrata.report.pictures.field import field_figure
from errorstrata.strata.partition import Partition, cross

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_FIELDS = 4
_MOST_LAGS = 15


def field_pictures(analysis: MixedAnalysis) -> Iterator[Picture]:
    """For the first few fields of a term that has two autoregressions. The residuals still hold that term."""
    fitted, factors = analysis.fitted, analysis.layout.factors
    spatial = [at for at, component in enumerate(fitted.components) if len(component.written.serial) == 2]
    if not spatial:
        return
    written, lowest = fitted.components[spatial[-1]].written, analysis.strata.lowest
    left = [at for at, component in enumerate(fitted.components) if at == spatial[-1] or component.stratum == lowest]
    residuals = np.sum([fitted.effects_on_units(at) for at in left], axis=0)
    names = written.serial
    apart = [name for name in written.factors if name not in names]
    fields = analysis.layout.partition(analysis.layout.mask(apart))
    for number in range(min(fields.size, _MOST_FIELDS)):
        units = np.flatnonzero(fields.codes == number)
        row, column = (factors[name].take(units) for name in names)
        places = cross([Partition(axis.stored, len(axis.levels)) for axis in (row, column)], len(units))
        values, rows, columns = (
            places.means(residuals[units, None])[:, 0],
            row.at(places.members),
            column.at(places.members),
        )
        where = f" at {analysis.layout.describe(units[0], apart)}" if apart else ""
        figure = field_figure(row.levels[rows], column.levels[columns], values, names=(names[0], names[1], "residual"))
        yield Picture(f"Residuals on the field{where}.", figure, "field residuals")
        grid = np.full((len(row.levels), len(column.levels)), np.nan)
        grid[rows, columns] = values
        caption = (
            f"The variogram of the residuals{where}: half the mean squared difference of plots so far apart. "
            "It should level off."
        )
        yield Picture(caption, _variogram_figure(variogram(grid), names), "variogram")


def variogram(grid: Floats) -> Floats:
    """By the lag in rows and the lag in columns, over both diagonals. Gaps in the grid are NaN."""
    rows, columns = grid.shape
    found = np.full([min(_MOST_LAGS, size // 2) + 1 for size in grid.shape], np.nan)
    for down, across in np.ndindex(found.shape):
        pairs = [side[down:, across:] - side[: rows - down, : columns - across] for side in (grid, grid[:, ::-1])]
        if np.isfinite(pairs).any():
            found[down, across] = np.nanmean(np.square(pairs)) / 2
    return found


def _variogram_figure(values: Floats, names: Term) -> "Figure":
    figure = new_figure(TEXT_WIDTH, 2.6)
    lines, surface = figure.subplots(1, 2)
    for edge, name, colour, marker in zip((values[:, 0], values[0]), names, COLOURS, MARKERS, strict=False):
        lines.plot(edge, color=colour, marker=marker, label=f" lag in {name}")
    lines.set(xlabel="lag", ylabel="semivariance", ylim=(0, None))
    lines.legend(frameon=False)
    figure.colorbar(surface.imshow(values, origin="lower", aspect="auto", vmin=0), label="semivariance")
    surface.set(xlabel=f"lag in {names[1]}", ylabel=f"lag in {names[0]}")
    for axis in (lines.xaxis, surface.xaxis, surface.yaxis):
        axis.get_major_locator().set_params(integer=True)
    return for_print(figure)
