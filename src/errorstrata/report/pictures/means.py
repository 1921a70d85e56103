"""Pictures of a table of means: a few side by side, an interaction as lines, and many varieties ranked."""

import math
from dataclasses import dataclass
from functools import cached_property
from itertools import cycle
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from errorstrata.arrays import Floats
from errorstrata.data.factor import label_text
from errorstrata.errors import InputError
from errorstrata.formula.terms import Term, term_name
from errorstrata.inference.means import Means, estimate_means, level_column
from errorstrata.inference.sed import sed_table
from errorstrata.inference.trends import degree_of, fitted_polynomials
from errorstrata.report.documents.means import merged_kinds
from errorstrata.report.pictures.canvas import (
    COLOURS,
    COLUMN_WIDTH,
    DASHES,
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
from errorstrata.report.pictures.ranked import Ranking, ranked_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

BARS = ("sed", "lsd", "limits")
# More lines than markers cannot be told apart.
MOST_LINES = len(MARKERS)
_MOST_PANELS, _PANELS_ACROSS, _MOST_KEYS = 24, 3, 24
# More levels than this are ranked. Numbers are likely to be doses or times, and keep their order for longer.
_MOST_NAMES, _MOST_NUMBERS = 12, 30
_MOST_TICKS, _MOST_NUMERIC_TICKS = 50, 12
# In inches: a panel's height, the room for the axes' titles, the width of a bar's column, and the width of a mean.
_PANEL_HEIGHT, _TITLES, _BAR_WIDTH, _MEAN_WIDTH = 2.3, 0.6, 0.65, 0.3
# The lines at one level are moved apart, over so much of the way to the next level, and by so many inches at most.
_SPREAD, _WIDEST_STEP = 0.7, 0.24
# In points: between the letters and a panel's title above them.
_TITLE_GAP = 6
# Labels that need more than this share of the axis are slanted.
_LEVEL_LABELS = 0.9
_BAR_LABEL_CHARACTERS = 10
_CURVE_POINTS = 100


@dataclass(frozen=True, eq=False)
class MeansPlot:
    """What to draw. `table` is the means' table, perhaps with letters, and `bars` is one of `BARS`.

    With a `degree`, fitted polynomials take the place of the lines that join the means.
    """

    means: Means
    table: pd.DataFrame
    bars: str
    alpha: float
    is_carried_back: bool = False
    points: Points | None = None
    degree: int | None = None

    def labels_of(self, name: str) -> list[str]:
        return [label_text(level) for level in self.means.analysis.layout.factors[name].levels]

    def scores_of(self, name: str) -> Floats | None:
        return self.means.analysis.layout.factors[name].scores()

    @cached_property
    def along(self) -> str:
        """The factor on the axis: a numeric one or else the last, unless another has too many levels for lines."""
        sizes = {name: len(self.labels_of(name)) for name in reversed(self.means.margin.factors)}
        largest = max(sizes, key=lambda name: sizes[name])
        usual = max(sizes, key=lambda name: 0 if self.scores_of(name) is None else sizes[name])
        return largest if sizes[largest] > _MOST_NAMES and self.degree is None else usual

    @property
    def others(self) -> Term:
        """The last of these gets lines, and the rest get panels."""
        return tuple(name for name in self.means.margin.factors if name != self.along)

    @property
    def line_count(self) -> int:
        return len(self.labels_of(self.others[-1])) if self.others else 1

    @property
    def is_ranked(self) -> bool:
        analysis = self.means.analysis
        is_time = analysis.layout.factors[self.along].levels.dtype.kind in "Mm"
        if is_time or self.along in analysis.correlated_factors or self.degree is not None:
            return False
        most = _MOST_NAMES if self.scores_of(self.along) is None else _MOST_NUMBERS
        return len(self.labels_of(self.along)) > most and len(self.others) <= 1 and self.line_count <= MOST_LINES

    @cached_property
    def bar_lengths(self) -> pd.Series:
        """The s.e.d. or l.s.d. of each kind of comparison that has one."""
        if self.bars == "limits":
            return pd.Series(dtype=float)
        kinds = merged_kinds(*sed_table(self.means, self.alpha, "satterthwaite")[:2])
        return kinds.set_index("comparison")[self.bars].dropna()

    @property
    def bar_title(self) -> str:
        return "s.e.d." if self.bars == "sed" else f"l.s.d. ({100 * self.alpha:g}%)"

    @property
    def value_title(self) -> str:
        analysis = self.means.analysis
        name = analysis.model.response.name
        if analysis.family != "normal":
            return f"{name}, {analysis.mean_name}" if self.is_carried_back else f"{name}, on the link scale"
        return f"{name}, back-transformed" if self.is_carried_back and analysis.origin.scale.is_curved else name

    def ranking(self) -> Ranking:
        numbers = self.table.filter(["mean", "letters", *(["lower", "upper"] if self.bars == "limits" else [])])
        series_title = self.others[0] if self.others else ""
        table = numbers.assign(
            label=list(map(label_text, self.table[level_column(self.along)])),
            series=list(map(label_text, self.table[level_column(series_title)])) if self.others else "",
        )
        bars = self.bar_lengths.add_prefix(f"{self.bar_title}, ") if len(self.bar_lengths) else None
        return Ranking(table, self.along, self.value_title, series_title, self.points, bars)


def means_figure(plot: MeansPlot) -> "Figure":
    if plot.is_ranked:
        ranking = plot.ranking()
        return ranked_figure(ranking, ranking.labels)
    margin, labels, scores = plot.means.margin, plot.labels_of(plot.along), plot.scores_of(plot.along)
    places = np.arange(len(labels), dtype=float) if scores is None else scores
    table = plot.table.reset_index(drop=True).assign(_place=places[margin.codes[:, margin.factors.index(plot.along)]])
    table["_line"] = margin.codes[:, margin.factors.index(plot.others[-1])] if plot.others else 0
    panels = _groups(table, plot.others[:-1])
    if len(panels) > _MOST_PANELS:
        term = term_name(margin.factors)
        raise InputError(f"{term} needs {len(panels)} panels, and the limit is {_MOST_PANELS}. Plot fewer factors.")
    curves = None if plot.degree is None else dict(_groups(_curves(plot, plot.degree), plot.others[:-1]))

    across, bar_width = min(len(panels), _PANELS_ACROSS), _BAR_WIDTH * len(plot.bar_lengths)
    down = math.ceil(len(panels) / across)
    needed = across * _MEAN_WIDTH * len(places) * plot.line_count + bar_width + _TITLES
    width = COLUMN_WIDTH if needed <= COLUMN_WIDTH and len(panels) == 1 else TEXT_WIDTH
    panel_width = max(width - bar_width - _TITLES, COLUMN_WIDTH / 2) / across
    figure = new_figure(width, _PANEL_HEIGHT * down + _TITLES * (2 if plot.others else 1))
    widths = [panel_width] * across + ([bar_width] if bar_width else [])
    grid = figure.add_gridspec(down, len(widths), width_ratios=widths)
    # Half a gap is left at each end of the axis.
    gap = np.ptp(places) / (len(places) - 1) if len(places) > 1 else 1.0
    room = panel_width * np.diff(np.sort(places)).min(initial=gap) / (np.ptp(places) + gap)
    first = None
    keys: dict[int, Any] = {}
    for number, (title, rows) in enumerate(panels):
        axes = figure.add_subplot(grid[divmod(number, across)], sharey=first)
        first = first or axes
        axes.set(xlabel=plot.along, ylabel="" if number % across else plot.value_title, title=title)
        keys |= _draw_panel(axes, plot, rows, None if curves is None else curves[title], room)
        _label_levels(axes, places, labels, panel_width, scores is not None)
        axes.set_xlim(places.min() - gap / 2, places.max() + gap / 2)
    if plot.others and len(keys) <= _MOST_KEYS:
        names = plot.labels_of(plot.others[-1])
        add_key(figure, [keys[line] for line in sorted(keys)], [names[line] for line in sorted(keys)], plot.others[-1])
    if bar_width:
        _draw_bars(figure.add_subplot(grid[0, -1], sharey=first), plot)
    return for_print(figure)


def _groups(table: pd.DataFrame, factors: Term) -> list[tuple[str, pd.DataFrame]]:
    if not factors:
        return [("", table)]
    groups = table.groupby([level_column(name) for name in factors], sort=False)
    return [
        (", ".join(f"{n} {label_text(x)}" for n, x in zip(factors, key, strict=True)), rows) for key, rows in groups
    ]


def _curves(plot: MeansPlot, degree: int) -> pd.DataFrame:
    """Points along each fitted polynomial, in the form of a table of means."""
    analysis, others = plot.means.analysis, plot.others
    families = estimate_means(analysis, (*others, plot.along), by=len(others))
    coefficients = fitted_polynomials(families, degree_of(families, degree)).singly().value.reshape(-1, degree + 1)
    scores = np.asarray(plot.scores_of(plot.along))
    places = np.linspace(scores.min(), scores.max(), _CURVE_POINTS)
    values = np.polynomial.polynomial.polyval(places, coefficients.T).ravel()
    rows = np.repeat([family[0] for family in families.families], len(places))
    curves = pd.DataFrame({**families.levels(others, rows), "_place": np.tile(places, len(coefficients))})
    curves["_line"] = families.margin.codes[rows, len(others) - 1] if others else 0
    return curves.assign(mean=analysis.origin.scale.back(values) if plot.is_carried_back else values)


def _draw_panel(
    axes: Any, plot: MeansPlot, table: pd.DataFrame, curves: pd.DataFrame | None, room: float
) -> dict[int, Any]:
    """Gives each line's entry in the key. `room` is the inches between the two closest levels."""
    from matplotlib.transforms import ScaledTranslation

    is_joined = curves is None and (plot.scores_of(plot.along) is not None or bool(plot.others))
    would_overlap = plot.bars == "limits" or plot.points is not None or "letters" in table
    step = min(_SPREAD * room / plot.line_count, _WIDEST_STEP) if would_overlap else 0.0
    letters_are_turned = "letters" in table and inches_of(plot.table["letters"]) > (step if plot.others else room)
    keys = {}
    for line, colour, marker, dashes in zip(range(plot.line_count), cycle(COLOURS), cycle(MARKERS), cycle(DASHES)):
        rows = table[table["_line"] == line].sort_values("_place")
        if rows.empty:
            continue
        style = {"color": colour, "linewidth": 1.1, "linestyle": dashes if is_joined else ""}
        (keys[line],) = axes.plot(rows["_place"], rows["mean"], marker=marker, markersize=5, zorder=3, **style)
        drawn = [keys[line]]
        if plot.bars == "limits":
            drawn.append(axes.vlines(rows["_place"], rows["lower"], rows["upper"], color=colour, linewidth=1))
        if curves is not None:
            curve = curves[curves["_line"] == line]
            drawn += axes.plot(curve["_place"], curve["mean"], **(style | {"linestyle": dashes}))
        # The lines are moved on the page, so that their data keep the true levels.
        shift = ScaledTranslation(step * (line - (plot.line_count - 1) / 2), 0, axes.figure.dpi_scale_trans)
        for artist in drawn:
            artist.set_transform(axes.transData + shift)
        if plot.points is not None:
            own = np.isin(plot.points.rows, rows.index)
            places = rows["_place"].loc[plot.points.rows[own]]
            tint = {"color": colour, "alpha": 0.3} if plot.others else {"color": POINT_GREY, "alpha": 0.7}
            points = axes.scatter(places, plot.points.values[own], s=9, marker=marker, linewidths=0, **tint)
            points.set_offset_transform(axes.transData + shift)
        if "letters" in rows:
            _write_letters(axes, rows, axes.get_xaxis_transform() + shift, letters_are_turned)
    if "letters" in table:
        letters_height = 72 * inches_of(plot.table["letters"]) if letters_are_turned else SMALL_TYPE
        axes.set_title(axes.get_title(), pad=letters_height + _TITLE_GAP)
    axes.margins(y=0.08)
    return keys


def _write_letters(axes: Any, rows: pd.DataFrame, transform: Any, are_turned: bool) -> None:
    """In a row above the panel, where no line or point can hide them."""
    style = {"ha": "center", "va": "bottom", "size": SMALL_TYPE, "rotation": 90 if are_turned else 0}
    for place, letters in zip(rows["_place"], rows["letters"], strict=True):
        axes.text(place, 1, letters, transform=transform, **style)


def _label_levels(axes: Any, places: Floats, labels: list[str], width: float, is_numeric: bool) -> None:
    every = math.ceil(len(places) / (_MOST_NUMERIC_TICKS if is_numeric else _MOST_TICKS))
    labels = labels[::every]
    words = [word for label in labels for word in label.split()]
    if inches_of(words) * len(labels) > _LEVEL_LABELS * width:
        axes.set_xticks(places[::every], labels, parse_math=False, rotation=45, ha="right", rotation_mode="anchor")
    else:
        characters = int(_LEVEL_LABELS * width / len(labels) / inches_of(["x"]))
        wrapped = [fill(label, max(characters, 1), break_long_words=False) for label in labels]
        axes.set_xticks(places[::every], wrapped, parse_math=False)


def _draw_bars(axes: Any, plot: MeansPlot) -> None:
    lengths, centre = plot.bar_lengths, float(plot.table["mean"].mean())
    places, halves = np.arange(len(lengths)), lengths.to_numpy() / 2
    axes.errorbar(places, np.full(len(lengths), centre), halves, fmt="none", color="black", linewidth=1, capsize=3)
    for place, half, words in zip(places, halves, lengths.index, strict=True):
        label = plot.bar_title if len(lengths) == 1 else f"{plot.bar_title}\n{fill(words, _BAR_LABEL_CHARACTERS)}"
        below = {"xytext": (0, -4), "textcoords": "offset points", "ha": "center", "va": "top"}
        axes.annotate(label, (place, centre - half), size=SMALL_TYPE, **below)
    axes.set_xlim(-0.5, len(lengths) - 0.5)
    axes.set_axis_off()
