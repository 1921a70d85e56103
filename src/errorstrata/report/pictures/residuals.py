"""Pictures of each stratum's residuals."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy import special

from errorstrata import tolerances
from errorstrata.errors import InputError, suggestion
from errorstrata.inference.analysis import Analysis
from errorstrata.inference.residuals import Residuals
from errorstrata.report.documents.document import Picture
from errorstrata.report.pictures.canvas import COLOURS, TEXT_WIDTH, TITLE_TYPE, for_print, new_figure

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_STRATA = 6
_MOST_POINTS = 20_000
# Fewer residuals, or fewer df, show no pattern that chance would not give. A report leaves such a stratum out.
_FEWEST_RESIDUALS, _FEWEST_DF = 8, 4
# In inches: a row of panels, the most that all rows take of a page, and the narrowest panel.
_ROW_HEIGHT, _PAGE_HEIGHT, _NARROWEST = 2.1, 8.4, 1.6


def residuals_picture(analysis: Analysis) -> Picture:
    """For a report: only the strata that have something to show."""
    found = {residuals.name: residuals for residuals in analysis.drawn_residuals() if _can_show_a_pattern(residuals)}
    caption = (
        "Residuals against fitted values, where they should form an even band, and against normal quantiles, where "
        "they should follow the line. Each stratum that has enough of them has a row."
    )
    if analysis.family != "normal" and found.keys() - {residuals.name for residuals in analysis.residuals()}:
        caption += " Randomized quantile residuals are normal if the family suits the data."
    if any(residuals.regressions for residuals in found.values()):
        caption += " Further panels show each covariate's regression within the stratum."
    return Picture(caption, _figure_of(found, None, analysis.model.response.name), "residuals")


def _can_show_a_pattern(residuals: Residuals) -> bool:
    values = residuals.values[np.isfinite(residuals.values)]
    return bool(len(values) >= _FEWEST_RESIDUALS and residuals.df >= _FEWEST_DF and values.any())


def residuals_figure(analysis: Analysis, strata: Sequence[str] | None = None) -> "Figure":
    found = {residuals.name: residuals for residuals in analysis.drawn_residuals() if residuals.df > 0}
    return _figure_of(found, strata, analysis.model.response.name)


def _figure_of(found: dict[str, Residuals], strata: Sequence[str] | None, response: str) -> "Figure":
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
    figure = new_figure(max(TEXT_WIDTH, _NARROWEST * across), min(_ROW_HEIGHT * len(chosen), _PAGE_HEIGHT))
    for name, row in zip(chosen, figure.subplots(len(chosen), across, squeeze=False), strict=True):
        _draw_residuals(row, name, found[name], response)
    if strata is None and len(chosen) < len(found):
        figure.suptitle(f"The {len(chosen)} of {len(found)} strata with the most residual df", fontsize=TITLE_TYPE)
    return for_print(figure)


def _draw_residuals(row: Any, name: str, residuals: Residuals, response: str) -> None:
    def scatter(axes: Any, x: Any, y: Any) -> None:
        # Thin the middle of a very large stratum, and keep its extremes.
        order = np.argsort(y)[: np.count_nonzero(np.isfinite(y))]
        shown = np.union1d(order[:: 1 + len(order) // _MOST_POINTS], [*order[:500], *order[-500:]])
        axes.plot(x[shown], y[shown], "o", color=COLOURS[0], markersize=3, alpha=0.75, rasterized=len(shown) > 500)

    values = residuals.values
    # Where no treatment varies, every unit has the same fitted value.
    fitted = residuals.fitted[np.isfinite(values)]
    has_spread = np.ptp(fitted) > tolerances.ROUNDING * np.abs(fitted).max() if len(fitted) else False
    if has_spread:
        scatter(row[0], residuals.fitted, values)
        row[0].axhline(0, color="grey", linewidth=0.8)
        row[0].set(xlabel="fitted value", ylabel="residual")
    else:
        row[0].remove()
    row[0 if has_spread else 1].set_title(f"{name} ({residuals.df:g} df)", loc="left", fontsize=TITLE_TYPE)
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
        axes.set_title(f"slope {slope:.3g}")
    for axes in row[2 + len(residuals.regressions) :]:
        axes.remove()
