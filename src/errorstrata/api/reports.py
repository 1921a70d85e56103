"""Pictures and report files. Each picture is a matplotlib figure, made without any global state."""

import os
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from errorstrata.api.anova import Fit
from errorstrata.api.calls import raising_notes
from errorstrata.api.checks import lenth_test
from errorstrata.api.design import Design
from errorstrata.api.each import Series, trial_fits
from errorstrata.api.inference import Inference, analysis_of
from errorstrata.api.interaction import Biplot
from errorstrata.api.manuscript import ManuscriptTable
from errorstrata.api.regression import Curve, surface_of
from errorstrata.api.results import record_of
from errorstrata.errors import InputError, require_alpha, require_choice
from errorstrata.formula.model import Texts, as_texts
from errorstrata.inference.analysis import Analysis
from errorstrata.inference.doses import ModelCurves
from errorstrata.inference.means import SCALES, means_of
from errorstrata.inference.settings import numeric_column
from errorstrata.inference.surface import Surface
from errorstrata.notes import collecting
from errorstrata.report.documents.of_records import REPORTED_MEANS, document_of
from errorstrata.report.documents.series import axes_sections
from errorstrata.report.finishing import Chapter, Draft, finished
from errorstrata.report.pictures.hasse import strata_figure
from errorstrata.report.pictures.means import BARS, MeansPlot, means_figure
from errorstrata.report.pictures.points import points_of
from errorstrata.report.pictures.regression import curves_figure, effects_figure, surface_figure
from errorstrata.report.pictures.residuals import residuals_figure
from errorstrata.report.saving import refuse_input, write_whole
from errorstrata.report.write import files_of, format_of, refuse_manuscript, rendered_in_pieces
from errorstrata.treatments.skeleton import PlannedAnalysis

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@raising_notes
def plot_means(
    fit: Inference[Analysis],
    term: str,
    *,
    bars: str = "sed",
    letters: bool = False,
    adjust: str = "none",
    alpha: float = 0.05,
    degree: int | None = None,
    scale: str | None = None,
    points: bool = False,
) -> "Figure":
    """The means of a term, beside a bar for each kind of s.e.d.

    A numeric factor lies along a numeric axis; otherwise the last factor does. One more factor gets
    lines, and any others get panels. More than 12 names, or 30 numbers, are ranked on their side.

    Parameters
    ----------
    fit : Fit or RemlFit
        The analysis.
    term : str
        Treatment factors, as in "A" or "A.B".
    bars : {"sed", "lsd", "limits"}
        What the bars show. With "limits", each mean has its own confidence limits.
    letters : bool
        Whether to add the display of `fit.letters`.
    adjust, alpha
        As for `fit.letters`.
    degree : int, optional
        Draw the polynomials of `fit.trends` in the numeric factor, in place of lines that join the means.
    scale : {"response", "link"}, optional
        With "response", means are carried back, and each has its limits in place of the bars.
    points : bool
        Whether to draw the data behind the means, unadjusted. For a treatment of whole plots, each point is the
        mean of a whole plot.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> es.plot_means(fit, "variety.nitrogen").savefig("means.png")
    """
    analysis = analysis_of(fit, "plot_means")
    require_alpha(alpha)
    require_choice("bars", bars, BARS)
    means = means_of(analysis, term)
    table = fit.letters(term, adjust=adjust, alpha=alpha, scale=scale) if letters else means.table(alpha, scale)
    is_carried_back = scale == "response"
    data = points_of(means, is_carried_back) if points else None
    bars = "limits" if is_carried_back else bars
    return means_figure(MeansPlot(means, table, bars, alpha, is_carried_back, data, degree))


@raising_notes
def plot_curves(
    fit: Inference[Analysis] | Curve,
    x: str | None = None,
    *,
    by: Texts = None,
    alpha: float = 0.05,
    scale: str | None = None,
) -> "Figure":
    """Fitted lines or curves with their confidence bands, over the data.

    Along a covariate, each line has its adjusted mean marked at the covariate's mean.

    Parameters
    ----------
    fit : Fit, RemlFit or Curve
        A fit with a numeric treatment or a covariate, or the result of its `curve`.
    x : str
        The numeric variable. Others are at their means. A `Curve` needs neither this nor `by`.
    by : str or list of str, optional
        The factors whose levels get a line each. Others are averaged.
    alpha : float
        The bands have confidence 1 - alpha at each x.
    scale : {"response", "link"}, optional
        As for `means`; but counts and proportions are drawn on the scale of the data by default.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> es.plot_curves(dose, "nitrogen", by="variety").savefig("curves.png")
    """
    require_alpha(alpha)
    require_choice("scale", scale, SCALES)
    if isinstance(fit, Curve):
        if by is not None or x not in (None, record_of(fit).variable):
            raise InputError("A curve has its own x and by. Leave them out here.")
        return curves_figure(record_of(fit), alpha, scale)
    analysis = analysis_of(fit, "plot_curves")
    return curves_figure(ModelCurves(Surface(analysis, [numeric_column(analysis, x, "plot_curves")], by)), alpha, scale)


@raising_notes
def plot_surface(fit: Inference[Analysis], over: Texts, *, by: Texts = None, alpha: float = 0.05) -> "Figure":
    """A contour plot of the fitted response, with the settings that were tried and the stationary point.

    Parameters
    ----------
    fit : Fit or RemlFit
        The analysis.
    over, by, alpha
        As for `fit.optimum`. `over` names two variables, and each level of `by` gets a panel.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> baked = es.reml("volume ~ temp*time + I(temp**2) + I(time**2)", es.load_example("baking"), blocks="oven")
    >>> es.plot_surface(baked, ["temp", "time"]).savefig("surface.png")
    """
    require_alpha(alpha)
    return surface_figure(surface_of(analysis_of(fit, "plot_surface"), over, by, "plot_surface"), alpha)


@raising_notes
def plot_effects(fit: Fit, *, alpha: float = 0.05) -> "Figure":
    """A half-normal plot of the effects of two-level factors, for each stratum.

    Parameters
    ----------
    fit : Fit
        As for `lenth_test`.
    alpha : float
        Effects that Lenth's test finds at this level are named, and lie above the dashed line.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> es.plot_effects(es.anova("yield ~ N*P*K", es.load_example("npk"))).savefig("effects.png")
    """
    require_alpha(alpha)
    return effects_figure(lenth_test(fit), alpha)


def plot_residuals(fit: Inference[Analysis], *, strata: Sequence[str] | None = None) -> "Figure":
    """For each stratum: residuals against fitted values, a normal plot, and each covariate's regression.

    Parameters
    ----------
    fit : Fit or RemlFit
        The analysis.
    strata : list of str, optional
        By default every stratum that has a residual, or the six with the most df if there are more.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> es.plot_residuals(fit, strata=["block.variety"]).savefig("residuals.png")
    """
    return residuals_figure(analysis_of(fit, "plot_residuals"), strata)


def plot_strata(design: Design | Inference[Analysis]) -> "Figure":
    """Each stratum with its df and its lines, joined to the larger units that hold it.

    Parameters
    ----------
    design : Design, Fit or RemlFit
        A mixed model has no lines by stratum, so its diagram shows the numbers of units.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> es.plot_strata(fit).savefig("strata.png")
    """
    if not isinstance(design, Inference | Design):
        raise InputError(f"plot_strata needs a Design or a fit, not {type(design).__name__}.")
    return strata_figure(subject_of(design))


@raising_notes
def write_report(
    fit: Inference[Analysis] | Sequence[Inference[Analysis]] | Design | ManuscriptTable | Series | Biplot,
    path: str | os.PathLike[str],
    *,
    title: str | None = None,
    means: Sequence[str] | None = None,
) -> Path:
    """Write a fit, a design or a table for a manuscript to a file, whole or not at all.

    Parameters
    ----------
    fit : Fit, RemlFit, Design or the result of manuscript_table, fit_each, ammi or gge; or a list of fits
        What to report. Several fits, as of several traits, get a chapter each.
    path : str or path
        Its ending gives the format: .html, .docx, .tex, .xlsx, .md, .json or .txt. HTML, Word and LaTeX have
        pictures; those of LaTeX go in a folder beside it. A .docx or .tex file is replaced only if errorstrata wrote
        it, and it is unedited.
    title : str, optional
        In place of the usual heading.
    means : list of str, optional
        The tables of means to give. By default they are those of the lower-order terms.

    Returns
    -------
    pathlib.Path
        The file that was written.

    Examples
    --------
    >>> es.write_report(fit, "oats.html", title="Oats, 1931").name
    'oats.html'
    """
    if not isinstance(fit, Inference | Design | ManuscriptTable | Series | Biplot | list | tuple) or fit in ([], ()):
        raise InputError(f"write_report needs a fit or a Design, or a manuscript_table, not {type(fit).__name__}.")
    target, kind = Path(path), format_of(Path(path))
    if isinstance(fit, ManuscriptTable):
        if means is not None:
            raise InputError("This table's means are already chosen. Name them in manuscript_table, as terms.")
        document, sources = document_of(record_of(fit)), record_of(fit).files
    elif isinstance(fit, Series):
        asked, trials = None if means is None else as_texts("means", means), list(trial_fits(fit, kind))
        with collecting():  # The series has already raised its warnings.
            records = [record_of(recipe.fit(data)) for _, _, data, recipe in trials]
        chapters = [Chapter(document_of(one, asked, REPORTED_MEANS), one) for one in records]
        draft = Draft(chapters, series=record_of(fit), trials=[trial[:2] for trial in trials])
        document, sources = finished(draft, kind), record_of(fit).files
    elif isinstance(fit, Biplot):
        axes, analysis = record_of(fit), record_of(fit).table.analysis
        own = document_of(analysis, [] if means is None else as_texts("means", means), REPORTED_MEANS)
        own = replace(own, sections=[*own.sections, *axes_sections(axes)], notes=[*own.notes, *axes.notes])
        document, sources = finished(Draft([Chapter(own, analysis)]), kind), files_of(analysis)
    else:
        subjects = (
            [subject_of(fit)] if isinstance(fit, Inference | Design) else [analysis_of(one, "A report") for one in fit]
        )
        asked = None if means is None else as_texts("means", means)
        document = finished(Draft([Chapter(document_of(one, asked, REPORTED_MEANS), one) for one in subjects]), kind)
        sources = tuple(file for one in subjects for file in files_of(one))
    refuse_input(target, sources)
    refuse_manuscript(target)
    write_whole(target, rendered_in_pieces(replace(document, title=title or document.title), kind))
    return target


def subject_of(result: Inference[Analysis] | Design) -> Analysis | PlannedAnalysis:
    """The record behind a fit or a design."""
    return record_of(result) if isinstance(result, Design) else analysis_of(result, "A report")
