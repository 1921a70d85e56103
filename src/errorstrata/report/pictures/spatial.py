"""Pictures of a field: maps of the data, the fitted trend and the residuals, and the sample variogram (Gilmour, Cullis
and Verbyla 1997)."""

from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from errorstrata.arrays import Codes, Floats
from errorstrata.data.factor import Factor
from errorstrata.formula.terms import Term, factors_of
from errorstrata.inference.predictions import terms_on_units
from errorstrata.mixed.analysis import MixedAnalysis
from errorstrata.report.documents.document import Picture
from errorstrata.report.pictures.canvas import COLOURS, MARKERS, TEXT_WIDTH, for_print, new_figure
from errorstrata.strata.partition import Partition, cross

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_FIELDS = 4
_MOST_LAGS = 15
# Positions lie on a grid if they fill at least this share of the crossing of their values.
_ON_A_GRID = 0.25
# In inches: the least and the greatest height of a map, and the room for its title and its scale of colours.
_MAP_HEIGHTS, _AROUND = (1.2, 3.6), 1.3


def field_pictures(analysis: MixedAnalysis) -> Iterator[Picture]:
    """For the first few fields, if splines or correlations run along two factors."""
    fitted, layout = analysis.fitted, analysis.layout
    along = {at: c.written.serial or c.written.smoothed for at, c in enumerate(fitted.components)}
    pairs: list[Term] = [own for own in along.values() if len(own) == 2]
    names = pairs[-1] if pairs else factors_of(c.written.smoothed for c in fitted.components if not c.written.grouping)
    if len(names) != 2:
        return
    spatial = [at for at, own in along.items() if own and set(own) <= set(names)]
    trend, residuals = _trend_and_residuals(analysis, spatial, names)
    is_smooth = all(fitted.components[at].written.smoothed for at in spatial)
    apart = [name for name in fitted.components[spatial[-1]].written.factors if name not in names]
    fields = layout.partition(layout.mask(apart))
    with_trend = np.concatenate([part.rows for at in spatial for part in fitted.components[at].parts])
    for number in np.unique(fields.codes[with_trend])[:_MOST_FIELDS]:
        units = np.flatnonzero(fields.codes == number)
        row, column = (layout.factors[name].take(units) for name in names)
        places = cross([Partition(axis.stored, len(axis.levels)) for axis in (row, column)], len(units))
        values = places.means(np.column_stack([analysis.as_observed, trend, residuals])[units])
        values[:, 1] -= values[:, 1].mean()
        field = _Field(row, column, row.at(places.members), column.at(places.members))
        where = f" at {layout.describe(units[0], apart)}" if apart else ""
        subject = "The field" if pairs else f"By {names[0]} and {names[1]}"
        caption = f"{subject}{where}: the data, the fitted trend about its mean, and the residuals after it."
        if len(fitted.components) - 1 in spatial:
            caption += " The trend is each plot's error as the other plots predict it."
        if analysis.family != "normal":
            caption += " All are on the link scale."
        yield Picture(caption, _maps_figure(field, values, analysis.model.response.name), "field")
        if field.is_grid:
            caption = (
                f"The variogram of the residuals{where}{'' if is_smooth else ', with the trend left in'}: half "
                "the mean "
                "squared difference of plots so far apart. It should level off."
            )
            grid = field.as_grid(values[:, 2] if is_smooth else values[:, 1] + values[:, 2])
            yield Picture(caption, _variogram_figure(variogram(grid), names), "variogram")


def _trend_and_residuals(analysis: MixedAnalysis, spatial: list[int], names: Term) -> tuple[Floats, Floats]:
    """On each unit. The trend is the `spatial` components, and the fixed terms in the positions."""
    fitted, last = analysis.fitted, len(analysis.fitted.components) - 1
    terms = [at for at, term in enumerate(analysis.effects.terms) if term.powers and set(term.variables) <= set(names)]
    trend = sum(
        map(fitted.effects_on_units, spatial), terms_on_units(analysis, terms) if terms else 0 * fitted.response
    )
    if last not in spatial:
        return trend, fitted.effects_on_units(last)
    solution = fitted.sample.solution
    unexplained = (solution.weighted_residuals / solution.precision.diagonal())[solution.equations.unit_rows]
    residuals = fitted.sample.scale * unexplained / solution.equations.root_weights
    return trend - residuals, residuals


class _Field(NamedTuple):
    """The two factors of position, and each plot's place among their levels."""

    row: Factor
    column: Factor
    rows: Codes
    columns: Codes

    @property
    def is_grid(self) -> bool:
        return len(self.rows) >= _ON_A_GRID * len(self.row.levels) * len(self.column.levels)

    def as_grid(self, values: Floats) -> Floats:
        grid = np.full((len(self.row.levels), len(self.column.levels)), np.nan)
        grid[self.rows, self.columns] = values
        return grid


def _maps_figure(field: _Field, values: Floats, response: str) -> "Figure":
    """`values` is (plots, 3). The trend and the residuals share a scale, so that their sizes can be compared."""
    down, across = (
        np.arange(1.0, len(axis.levels) + 1) if axis.scores() is None else axis.scores() for axis in field[:2]
    )
    assert down is not None and across is not None
    shape = len(down) / len(across) if field.is_grid else np.ptp(down) / np.ptp(across)
    figure = new_figure(TEXT_WIDTH, float(np.clip(shape * TEXT_WIDTH / 3, *_MAP_HEIGHTS)) + _AROUND)
    largest = float(np.abs(values[:, 1:]).max()) or 1.0
    panels = figure.subplots(1, 3, sharex=True, sharey=True)
    for place, (axes, title) in enumerate(zip(panels, (response, "fitted trend", "residual"), strict=True)):
        colours = {"cmap": "RdBu_r", "vmin": -largest, "vmax": largest} if place else {"cmap": "viridis"}
        if field.is_grid:
            in_order = np.ix_(np.argsort(down), np.argsort(across))
            grid = field.as_grid(values[:, place])[in_order]
            drawn = axes.pcolormesh(np.sort(across), np.sort(down), grid, shading="nearest", rasterized=True, **colours)
        else:
            drawn = axes.scatter(across[field.columns], down[field.rows], 14, values[:, place], marker="s", **colours)
        figure.colorbar(drawn, ax=axes, location="bottom")
        axes.set(title=title, xlabel=field.column.name, ylabel="" if place else field.row.name)
        for axis in (axes.xaxis, axes.yaxis):
            axis.get_major_locator().set_params(integer=True)
    panels[0].invert_yaxis()
    return for_print(figure)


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
