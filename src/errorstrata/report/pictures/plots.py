"""Pictures of means and residuals. Each function returns a matplotlib figure and touches no global state."""

from collections.abc import Sequence
from itertools import cycle
from textwrap import fill
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy import special

from errorstrata.data.factor import label_text
from errorstrata.errors import InputError, suggestion
from errorstrata.formula.terms import Term, term_name
from errorstrata.inference.analysis import Analysis
from errorstrata.inference.means import Means, estimate_means, level_column
from errorstrata.inference.residuals import Residuals
from errorstrata.inference.sed import sed_table
from errorstrata.inference.trends import degree_of, fitted_polynomials
from errorstrata.report.documents.means import merged_kinds
from errorstrata.report.pictures.canvas import COLOURS, MARKERS, as_plain_text, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_PANELS = 24
_MOST_STRATA = 6
_MOST_POINTS = 20_000
_ABOVE = {"xytext": (0, 5), "ha": "center", "va": "bottom"}
_BELOW = {"xytext": (0, -6), "ha": "center", "va": "top"}
_BESIDE = {"xytext": (6, -1), "ha": "left", "va": "center"}


def means_figure(means: Means, table: pd.DataFrame, bars: str, alpha: float, degree: int | None = None) -> "Figure":
    """`table` is the means' table, perhaps with letters. If `bars` is "limits" it is on the response's scale.

    With a `degree`, fitted polynomials take the place of the lines that join the means.
    """
    margin, known = means.margin, means.analysis.layout.factors
    factors, term = margin.factors, term_name(margin.factors)
    kinds = merged_kinds(*sed_table(means, alpha, "satterthwaite")[:2])
    kinds = kinds[kinds["sed"].notna()]
    kinds = kinds[:0] if bars == "limits" else kinds
    along = max(reversed(factors), key=lambda name: 0 if known[name].scores() is None else len(known[name].levels))
    others = tuple(name for name in factors if name != along)
    scores = known[along].scores()
    places = np.arange(len(known[along].levels)) if scores is None else scores
    table = table.assign(_place=places[margin.codes[:, factors.index(along)]])
    curves = None if degree is None else _curves(means, along, others, degree, bars == "limits")
    panels = list(_groups(table, others[:-1]))
    if len(panels) > _MOST_PANELS:
        raise InputError(f"{term} needs {len(panels)} panels, and the limit is {_MOST_PANELS}. Plot fewer factors.")

    across = min(len(panels), 3)
    down = -(-len(panels) // across)
    wide = float(np.clip(0.22 * len(places), 4.6 if across == 1 else 3, 12 / across))
    figure = new_figure(wide * across + 1.1 * len(kinds) + 1, 3.4 * down + 0.9)
    grid = figure.add_gridspec(down, across + 1, width_ratios=[wide] * across + [1.1 * len(kinds) + 0.01])
    first = None
    handles: list[Any] = []
    for at, (title, rows) in enumerate(panels):
        axes = figure.add_subplot(grid[divmod(at, across)], sharey=first)
        first = first or axes
        _draw_means(axes, rows, others[-1:], curves is None and (scores is not None or bool(others)), bars == "limits")
        handles = list(first.lines) if first is axes else handles
        if curves is not None:
            for (_, curve), colour in zip(_groups(_groups(curves, others[:-1])[at][1], others[-1:]), cycle(COLOURS)):
                axes.plot(curve["_place"], curve["mean"], color=colour)
        ticks = slice(None, None, -(-len(places) // (50 if scores is None else 12)))
        labels = [label_text(level) for level in known[along].levels[ticks]]
        turn = 90 if max(map(len, labels)) * len(labels) > 11 * wide else 0
        axes.set_xticks(places[ticks], labels, parse_math=False, rotation=turn)
        axes.set(xlabel=along, ylabel="" if at % across else _axis_name(means.analysis, bars), title=title)
        axes.margins(x=0.08 if scores is not None else 0.4 / len(places), y=0.1)
    assert first is not None
    if others:
        names = [f" {label_text(level)}" for level in known[others[-1]].levels]
        if len(names) == len(handles) <= 24:
            figure.legend(handles, names, title=others[-1], loc="outside upper center", ncols=6, frameon=False)
    title = "s.e.d." if bars == "sed" else f"l.s.d. ({100 * alpha:g}%)"
    _draw_bars(figure.add_subplot(grid[0, -1], sharey=first), kinds, bars, title, float(table["mean"].mean()))
    return as_plain_text(figure)


def _axis_name(analysis: Analysis, bars: str) -> str:
    name = analysis.model.response.name
    if bars == "limits":
        return f"{name}, back-transformed" if analysis.family == "normal" else f"{name}, {analysis.mean_name}"
    return name if analysis.family == "normal" else f"{name}, on the link scale"


def _curves(means: Means, along: str, others: Term, degree: int, carried_back: bool) -> pd.DataFrame:
    """Points along each fitted polynomial, in the form of a table of means."""
    analysis = means.analysis
    families = estimate_means(analysis, (*others, along), by=len(others))
    coefficients = fitted_polynomials(families, degree_of(families, degree)).singly().value.reshape(-1, degree + 1)
    scores = np.asarray(analysis.layout.factors[along].scores())
    places = np.linspace(scores.min(), scores.max(), 100)
    values = np.polynomial.polynomial.polyval(places, coefficients.T).ravel()
    levels = families.levels(others, np.repeat([family[0] for family in families.families], len(places)))
    heights = analysis.origin.scale.back(values) if carried_back else values
    return pd.DataFrame({**levels, "_place": np.tile(places, len(coefficients)), "mean": heights})


def _groups(table: pd.DataFrame, factors: Term) -> list[tuple[str, pd.DataFrame]]:
    if not factors:
        return [("", table)]
    groups = table.groupby([level_column(name) for name in factors], sort=False)
    return [
        (", ".join(f"{n} {label_text(x)}" for n, x in zip(factors, key, strict=True)), rows) for key, rows in groups
    ]


def _draw_means(axes: Any, table: pd.DataFrame, lines: Term, joined: bool, with_limits: bool) -> None:
    for (_, rows), colour, marker in zip(_groups(table, lines), cycle(COLOURS), cycle(MARKERS)):
        rows = rows.sort_values("_place")
        axes.plot(rows["_place"], rows["mean"], color=colour, marker=marker, linestyle="-" if joined else "")
        if with_limits:
            axes.vlines(rows["_place"], rows["lower"], rows["upper"], color=colour, linewidth=1)
        for place, mean, letters in zip(rows["_place"], rows["mean"], rows.get("letters", ()), strict=False):
            here = table["mean"][table["_place"] == place]
            side = _ABOVE if mean == here.max() else _BELOW if mean == here.min() else _BESIDE
            text = axes.annotate(letters, (place, mean), textcoords="offset points", fontsize=8, color=colour, **side)
            text.set_bbox({"facecolor": "white", "edgecolor": "none", "alpha": 0.8, "pad": 0.5})


def _draw_bars(axes: Any, kinds: pd.DataFrame, column: str, title: str, centre: float) -> None:
    places = np.arange(len(kinds))
    if len(kinds):
        axes.errorbar(places, np.full(len(kinds), centre), kinds[column] / 2, fmt="none", color="black", capsize=4)
        axes.set_title(title, fontsize=10)
    axes.set_xticks(places, [fill(words, 13) for words in kinds["comparison"]], fontsize=8, parse_math=False)
    axes.set_xlim(-0.5, max(len(kinds), 1) - 0.5)
    axes.tick_params(left=False, labelleft=False, bottom=False)
    axes.spines[:].set_visible(False)


def residuals_figure(analysis: Analysis, strata: Sequence[str] | None = None) -> "Figure":
    found = {residuals.name: residuals for residuals in analysis.residuals() if residuals.df > 0}
    if strata is None:
        largest = sorted(found, key=lambda name: -found[name].df)[:_MOST_STRATA]
        chosen = [name for name in found if name in largest]
    else:
        chosen = [strata] if isinstance(strata, str) else list(strata)
    if unknown := [name for name in chosen if name not in found]:
        raise InputError(f"There is no stratum {unknown[0]!r} with a residual. {suggestion(str(unknown[0]), found)}")
    if not chosen:
        raise InputError("No stratum has a residual, so there is nothing to plot.")
    across = 2 + max(len(found[name].regressions) for name in chosen)
    figure = new_figure(3.5 * across, 2.5 * len(chosen) + 0.3)
    for name, row in zip(chosen, figure.subplots(len(chosen), across, squeeze=False), strict=True):
        _draw_residuals(row, name, found[name], analysis.model.response.name)
    if strata is None and len(chosen) < len(found):
        figure.suptitle(f"The {len(chosen)} of {len(found)} strata with the most residual df", fontsize=10)
    return as_plain_text(figure)


def _draw_residuals(row: Any, name: str, residuals: Residuals, response: str) -> None:
    def scatter(axes: Any, x: Any, y: Any) -> None:
        # Thin the middle of a very large stratum, and keep its extremes.
        order = np.argsort(y)[: np.count_nonzero(np.isfinite(y))]
        shown = np.union1d(order[:: 1 + len(order) // _MOST_POINTS], [*order[:500], *order[-500:]])
        axes.plot(x[shown], y[shown], "o", color=COLOURS[0], markersize=3.5, alpha=0.75, rasterized=len(shown) > 500)

    values = residuals.values
    scatter(row[0], residuals.fitted, values)
    row[0].axhline(0, color="grey", linewidth=0.8)
    row[0].set(xlabel="fitted value", ylabel="residual")
    row[0].set_title(f"{name} ({residuals.df:g} df)", loc="left", fontsize=10)
    ordered = np.sort(values[np.isfinite(values)])
    quantiles = special.ndtri((np.arange(len(ordered)) + 0.625) / (len(ordered) + 0.25))
    scatter(row[1], quantiles, ordered)
    row[1].plot(quantiles[[0, -1]], quantiles[[0, -1]] * ordered.std(), color="grey", linewidth=0.8)
    row[1].set(xlabel="normal quantile", ylabel="residual")
    for axes, (covariate, (z, slope)) in zip(row[2:], residuals.regressions.items(), strict=False):
        scatter(axes, z, values + slope * z)
        ends = np.array([z.min(), z.max()])
        axes.plot(ends, slope * ends, color=COLOURS[1])
        axes.set(xlabel=f"residual of {covariate}", ylabel=f"residual of {response}")
        axes.set_title(f"slope {slope:.3g}", fontsize=10)
    for axes in row[2 + len(residuals.regressions) :]:
        axes.remove()
