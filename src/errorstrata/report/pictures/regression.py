"""Pictures of fitted lines, curves and surfaces, and the half-normal plot of effects."""

from contextlib import suppress
from itertools import cycle
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from errorstrata.arrays import Floats
from errorstrata.data.factor import label_text
from errorstrata.errors import InputError
from errorstrata.inference.analysis import Analysis
from errorstrata.inference.distributions import t_quantile
from errorstrata.inference.doses import Curves, ModelCurves, optimum_table
from errorstrata.inference.settings import on_units, point_at
from errorstrata.inference.surface import Surface
from errorstrata.notes import collecting
from errorstrata.report.pictures.canvas import (
    COLOURS,
    COLUMN_WIDTH,
    DASHES,
    MARKERS,
    SMALL_TYPE,
    TEXT_WIDTH,
    add_key,
    for_print,
    new_figure,
)

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_CURVES, _MOST_PANELS, _MOST_POINTS, _MOST_NAMED = 24, 12, 5_000, 12
# Points along a curve, and along each side of a contour plot.
_ALONG, _ACROSS = 200, 45
# A dose axis is drawn by ratios if the levels span more than this, and their median lies in its lowest tenth.
_WIDE_RATIO = 20
# One column has room for so many curves.
_FEW_CURVES = 3
# The mean of a function of a covariate is found by interpolation among so many points.
_FINE_GRID = 10_000


def _names(source: Curves | Surface) -> tuple[str, list[str]]:
    """The factors of the families, and each family's label."""
    levels = source.levels(list(source.families))
    labels = ["/".join(map(label_text, row)) for row in zip(*levels.values(), strict=True)]
    return ".".join(levels), labels or [""]


def _scale(analysis: Analysis, scale: str | None) -> tuple[Any, str]:
    """The function to draw values through, and the name of the axis. Counts are drawn as they were measured."""
    name, is_normal = analysis.model.response.name, analysis.family == "normal"
    if scale == "response" or (scale is None and not is_normal):
        return analysis.origin.scale.back, f"{name}, {'back-transformed' if is_normal else analysis.mean_name}"
    return np.asarray, name if is_normal else f"{name}, on the link scale"


def _thinned(chosen: Any) -> Any:
    units = np.flatnonzero(chosen)
    return units[:: -(-len(units) // _MOST_POINTS) or 1]


def adjusted_at(curves: Curves) -> float | None:
    """The value of a covariate at which the lines pass through the adjusted means, if there is one.

    For log(z) it is the z whose log is the mean of the logs. For z with its square there is none.
    """
    analysis, name = curves.analysis, curves.variable
    holders = [z for z in analysis.fitted_covariates if name in analysis.model.covariates[z].columns]
    if not isinstance(curves, ModelCurves) or len(holders) != 1:
        return None
    if name in analysis.layout.variables.means:
        return float(analysis.layout.variables.means[name])
    values = np.linspace(*curves.range, _FINE_GRID)
    shifts = point_at(analysis, {name: values}).shifts[:, holders[0]]
    if shifts[0] > shifts[-1]:
        values, shifts = values[::-1], shifts[::-1]
    crosses_once = (np.diff(shifts) > 0).all() and shifts[0] <= 0 <= shifts[-1]
    return float(np.interp(0, shifts, values)) if crosses_once else None


def curves_figure(curves: Curves, alpha: float | None, scale: str | None) -> "Figure":
    """Without an `alpha` there are no bands. Along a covariate, the adjusted means are marked."""
    if len(curves.families) > _MOST_CURVES:
        raise InputError(f"{len(curves.families):,} curves are too many for one picture. Name fewer factors in by.")
    analysis, (title, labels), (x, families) = curves.analysis, _names(curves), curves.on_units()
    (back, name), y = _scale(analysis, scale), analysis.as_observed
    figure = new_figure(COLUMN_WIDTH, 3.2) if len(curves.families) <= _FEW_CURVES else new_figure(TEXT_WIDTH, 4.4)
    axes, along = figure.add_subplot(), np.linspace(*curves.range, _ALONG)
    levels = np.unique(x[np.isfinite(x) & (x > 0)])
    if curves.range[0] >= 0 and len(levels) and levels[-1] > max(_WIDE_RATIO * levels[0], 10 * np.median(levels)):
        axes.set_xscale("symlog", linthresh=levels[0], linscale=0.5)
        axes.xaxis.set_major_formatter("{x:g}")
        along = np.union1d(np.linspace(curves.range[0], levels[0], 20), np.geomspace(levels[0], levels[-1], _ALONG))
    handles: list[Any] = []
    centre = adjusted_at(curves)
    for family, colour, marker, dashes in zip(curves.families, cycle(COLOURS), cycle(MARKERS), cycle(DASHES)):
        found, units = curves.values(family, along), _thinned((families == family) & ~np.isnan(y))
        if alpha is not None:
            half_width = t_quantile(alpha, found.df) * found.se
            lower, upper = back(found.value - half_width), back(found.value + half_width)
            axes.fill_between(along, lower, upper, color=colour, alpha=0.15, linewidth=0)
        (line,) = axes.plot(along, back(found.value), color=colour, linestyle=dashes, linewidth=1.1)
        symbol: Any = axes.plot(x[units], back(y[units]), marker, color=colour, markersize=3.5, alpha=0.45)[0]
        if centre is not None and isinstance(curves, ModelCurves):
            mean = back(curves.surface.means.singly.value[[family]])
            symbol = axes.scatter([centre], mean, s=40, marker=marker, color=colour, edgecolors="white", zorder=3)
        handles.append((line, symbol))
    if centre is not None:
        axes.axvline(centre, color="grey", linestyle=":", linewidth=0.8)
    axes.set(xlabel=curves.variable, ylabel=name)
    if title:
        add_key(figure, handles, labels, title)
    return for_print(figure)


def surface_figure(surface: Surface, alpha: float) -> "Figure":
    """Contours on the scale of the data, the settings that were tried, and the stationary point with its limits."""
    if len(surface.over) != 2 or len(surface.families) > _MOST_PANELS:
        raise InputError(f"A contour plot needs two numeric variables, and {_MOST_PANELS} levels of by at most.")
    analysis, (title, labels), count = surface.analysis, _names(surface), len(surface.families)
    back, name = _scale(analysis, "response" if analysis.origin.scale.is_curved else "link")
    first, second = np.meshgrid(*np.linspace(surface.ranges[0], surface.ranges[1], _ACROSS).T)
    point = surface.point(np.column_stack([first.ravel(), second.ravel()]))
    heights = np.array([back(surface.at(family, point).value).reshape(first.shape) for family in surface.families])
    if not np.isfinite(heights).any() or np.nanmin(heights) == np.nanmax(heights):
        raise InputError("The fitted surface is flat or cannot be estimated, so it has no contours.")
    optima = pd.DataFrame(columns=["estimate"])
    with suppress(InputError), collecting():
        optima = optimum_table(surface, 0, alpha)
    across = min(count, 3)
    figure = new_figure(
        COLUMN_WIDTH + 1 if count == 1 else TEXT_WIDTH, (3.4 if across < 3 else 2.4) * -(-count // across)
    )
    settings: Floats = np.column_stack([on_units(analysis, variable) for variable in surface.over])
    for family in surface.families:
        axes = figure.add_subplot(-(-count // across), across, family + 1)
        levels = _round_levels(float(np.nanmin(heights)), float(np.nanmax(heights)))
        filled = axes.contourf(first, second, heights[family], levels, cmap="viridis", alpha=0.85)
        tried = np.unique(
            settings[_thinned((surface.means.margin.rows == family) & ~np.isnan(analysis.response))], axis=0
        )
        axes.plot(*tried.T, "o", color="white", markeredgecolor="black", markersize=4, clip_on=False)
        words = [f"{title} {labels[family]}"] if title else []
        if (found := optima[2 * family : 2 * family + 2])["estimate"].notna().any():
            where = found["estimate"].to_numpy()
            is_inside = ((surface.ranges[0] <= where) & (where <= surface.ranges[1])).all()
            words.append(
                f"{found['kind'].iloc[0]} at ({where[0]:.4g}, {where[1]:.4g}){'' if is_inside else ', outside'}"
            )
            errors = np.nan_to_num(found["upper"].to_numpy() - where)
            axes.errorbar(
                where[0], where[1], xerr=errors[0], yerr=errors[1], marker="X", color=COLOURS[1], markersize=9
            )
        axes.set(xlabel=surface.over[0], ylabel=surface.over[1], xlim=surface.ranges[:, 0], ylim=surface.ranges[:, 1])
        axes.set_title("\n".join(words))
    figure.colorbar(filled, ax=figure.axes, label=name)
    return for_print(figure)


def _round_levels(low: float, high: float) -> Floats:
    from matplotlib.ticker import MaxNLocator

    return np.asarray(MaxNLocator(10).tick_values(low, high))


def effects_figure(table: pd.DataFrame, alpha: float) -> "Figure":
    """A half-normal plot for each stratum of Lenth's table. Noise lies along the line whose slope is the pse."""
    strata = list(table.groupby("stratum", sort=False))[-_MOST_PANELS:]
    across = min(len(strata), 3)
    figure = new_figure(min(COLUMN_WIDTH * across, TEXT_WIDTH), 2.9 * -(-len(strata) // across))
    for place, (name, rows) in enumerate(strata, 1):
        rows = rows.assign(size=rows["effect"].abs()).sort_values("size")
        expected = special.ndtri(0.5 + (np.arange(len(rows)) + 0.5) / len(rows) / 2)
        axes, pse = figure.add_subplot(-(-len(strata) // across), across, place), rows["pse"].iloc[0]
        axes.plot(expected, rows["size"], "o", color=COLOURS[0])
        axes.plot([0, expected[-1]], [0, pse * expected[-1]], color="black", linewidth=1)
        if np.isfinite(margin := pse * t_quantile(alpha, rows["df"].to_numpy())[0]):
            axes.axhline(margin, color=COLOURS[1], linestyle="--", linewidth=1)
        for at in np.flatnonzero(rows["p"] < alpha)[-_MOST_NAMED:]:
            where = expected[at], rows["size"].iloc[at]
            beside: dict[str, Any] = {"xytext": (-6, 0), "textcoords": "offset points", "ha": "right", "va": "center"}
            axes.annotate(rows["source"].iloc[at], where, size=SMALL_TYPE, **beside)
        axes.set(
            xlabel="half-normal quantile",
            ylabel="size of effect",
            title=f"{name} stratum",
            xlim=(0, None),
            ylim=(0, None),
        )
    return for_print(figure)
