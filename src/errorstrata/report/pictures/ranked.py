"""Many means or predictions, ranked from the highest down, on their side so that each has its label."""

import math
from dataclasses import dataclass
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from errorstrata.report.pictures.canvas import (
    COLOURS,
    COLUMN_WIDTH,
    MARKERS,
    POINT_GREY,
    SMALL_TYPE,
    TEXT_WIDTH,
    add_key,
    for_print,
    inches_of,
    new_figure,
)
from errorstrata.report.pictures.points import Points

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# So many labels fill the height of a page. More go into further panels, side by side.
_PANEL_LABELS, _MOST_PANELS = 60, 3
# In inches: the height of a label's row, of one more series in it, of a row of the bars, and of the axis below.
_ROW, _SERIES, _BAR_ROW, _AXIS = 0.125, 0.05, 0.3, 0.6
# In inches: a panel is never narrower than this, without its labels and letters.
_NARROWEST = 1.3
# The series of one label share so much of its row.
_SHARED = 0.7
_BAR_LABEL_CHARACTERS = 18


@dataclass(frozen=True)
class Ranking:
    """`table` has `label series mean`, and perhaps `lower upper letters`. `points` refer to its rows by position.

    `bars` has the length of each bar that stands above the means, by its label.
    """

    table: pd.DataFrame
    label_title: str
    value_title: str
    series_title: str = ""
    points: Points | None = None
    bars: pd.Series | None = None

    @property
    def labels(self) -> list[str]:
        """From the highest average down. Those with no estimate come last."""
        averages = self.table.groupby("label", sort=False)["mean"].mean()
        return list(averages.sort_values(ascending=False, kind="stable").index)

    @property
    def panel_width(self) -> float:
        letters = inches_of(self.table["letters"]) if "letters" in self.table else 0
        return _NARROWEST + inches_of(self.table["label"]) + letters

    @property
    def row_height(self) -> float:
        return _ROW + _SERIES * (int(self.table["series"].nunique()) - 1)

    @property
    def panel_labels(self) -> int:
        return int(_PANEL_LABELS * _ROW / self.row_height)

    @property
    def most_panels(self) -> int:
        return int(np.clip(TEXT_WIDTH // self.panel_width, 1, _MOST_PANELS))

    def pages(self) -> list[list[str]]:
        """The labels in even runs, each of which fits on a page."""
        labels = self.labels
        return _in_runs(labels, math.ceil(len(labels) / (self.panel_labels * self.most_panels)))


def ranked_figure(ranking: Ranking, labels: list[str]) -> "Figure":
    """`labels` are all the ranking's, or one page of them. The scale is the same for every page."""
    runs = _in_runs(labels, min(math.ceil(len(labels) / ranking.panel_labels), ranking.most_panels))
    heights = [ranking.row_height * max(len(runs[0]), 8)]
    if ranking.bars is not None:
        heights.append(_BAR_ROW * len(ranking.bars))
    width = TEXT_WIDTH if len(runs) > 1 else max(COLUMN_WIDTH, ranking.panel_width + 1)
    figure = new_figure(width, sum(heights) + _AXIS * (2 if ranking.series_title else 1))
    grid = figure.add_gridspec(len(heights), len(runs), height_ratios=heights)
    first = None
    for place, run in enumerate(runs):
        axes = figure.add_subplot(grid[0, place], sharex=first)
        first = first or axes
        _draw_panel(axes, ranking, run)
        axes.set(ylim=(len(runs[0]) - 0.3, -0.7), xlabel=ranking.value_title)
    assert first is not None
    first.set_ylabel(ranking.label_title)
    _span_all_values(first, ranking)
    if ranking.series_title:
        add_key(figure, list(first.lines), list(ranking.table["series"].unique()), ranking.series_title)
    if ranking.bars is not None:
        _draw_bars(figure.add_subplot(grid[1, 0], sharex=first), ranking.bars, float(ranking.table["mean"].mean()))
    for_print(figure)
    for axes in figure.axes:
        axes.tick_params(axis="y", labelsize=SMALL_TYPE, length=0)
    return figure


def _in_runs(labels: list[str], count: int) -> list[list[str]]:
    length = math.ceil(len(labels) / count)
    return [labels[start : start + length] for start in range(0, len(labels), length)]


def _draw_panel(axes: Any, ranking: Ranking, labels: list[str]) -> None:
    table, points = ranking.table, ranking.points
    series, names = pd.factorize(table["series"])
    ranks = pd.Index(labels).get_indexer(pd.Index(table["label"]))
    heights = ranks + _SHARED * (series - (len(names) - 1) / 2) / len(names)
    axes.hlines(range(len(labels)), 0, 1, transform=axes.get_yaxis_transform(), color=POINT_GREY, lw=0.3, alpha=0.4)
    if points is not None:
        shown = ranks[points.rows] >= 0
        axes.scatter(points.values[shown], heights[points.rows[shown]], s=7, color=POINT_GREY, linewidths=0)
    for number in range(len(names)):
        chosen = (ranks >= 0) & (series == number)
        rows, colour = table[chosen], COLOURS[number % len(COLOURS)]
        if "lower" in table:
            axes.hlines(heights[chosen], rows["lower"], rows["upper"], color=colour, linewidth=0.9)
        axes.plot(rows["mean"], heights[chosen], MARKERS[number % len(MARKERS)], color=colour, markersize=3.5)
    if "letters" in table:
        for height, letters in zip(heights[ranks >= 0], table["letters"][ranks >= 0], strict=True):
            axes.text(1.02, height, letters, transform=axes.get_yaxis_transform(), va="center", size=SMALL_TYPE)
    axes.set_yticks(range(len(labels)), labels, parse_math=False)


def _span_all_values(axes: Any, ranking: Ranking) -> None:
    values = ranking.table.filter(["mean", "lower", "upper"]).to_numpy(float).ravel()
    if ranking.points is not None:
        values = np.append(values, ranking.points.values)
    if len(values := values[np.isfinite(values)]):
        axes.update_datalim([(values.min(), 0), (values.max(), 0)], updatey=False)
        axes.autoscale(axis="x")


def _draw_bars(axes: Any, bars: pd.Series, centre: float) -> None:
    places, halves = np.arange(len(bars)), bars.to_numpy() / 2
    axes.errorbar(np.full(len(bars), centre), places, xerr=halves, fmt="none", color="black", linewidth=1, capsize=3)
    axes.set_yticks(places, [fill(label, _BAR_LABEL_CHARACTERS) for label in bars.index], parse_math=False)
    axes.set_ylim(len(bars) - 0.5, -0.5)
    axes.tick_params(bottom=False, labelbottom=False)
    axes.spines[:].set_visible(False)
