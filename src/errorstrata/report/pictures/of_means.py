"""A report's pictures of means and of predictions, with captions by which each can stand alone."""

from collections.abc import Iterator

import numpy as np
import pandas as pd
from scipy import special

from errorstrata.ancova.analysis import StratumAnalysis
from errorstrata.ancova.tables import analysis_table
from errorstrata.data.factor import label_text
from errorstrata.errors import listing
from errorstrata.formula.terms import term_name
from errorstrata.inference.analysis import Analysis
from errorstrata.inference.comparisons import letters_table
from errorstrata.inference.means import Means, means_of
from errorstrata.report.documents.document import Picture
from errorstrata.report.documents.manuscript_parts import crossed
from errorstrata.report.pictures.means import MOST_LINES, MeansPlot, means_figure
from errorstrata.report.pictures.points import points_of
from errorstrata.report.pictures.ranked import Ranking, ranked_figure

# A report's tables use the same level.
_ALPHA = 0.05
# Beyond these a reader cannot match the letters: means in lines, ranked means, and the letters of one mean.
_MOST_LETTERED, _MOST_RANKED_AND_LETTERED, _MOST_LETTERS = 24, 120, 8
# More points than this would be a grey band, and slow to draw.
_MOST_POINTS = 3_000
# A ranking takes no more pages than this. Its table has the rest.
_MOST_PAGES = 4
# The pairs of more means than this are slow to go through, so those have limits in place of an s.e.d.
_MOST_WITH_SED = 200


def means_pictures(analysis: Analysis, term: str) -> list[Picture]:
    """There are none for an interaction with more lines than can be told apart."""
    means, is_curved = means_of(analysis, term), analysis.origin.scale.is_curved
    scale = "response" if is_curved else None
    table = means.table(_ALPHA, scale)
    plain = MeansPlot(means, table, "sed", _ALPHA)
    if plain.line_count > MOST_LINES or table["mean"].isna().all():
        return []
    has_sed = not (is_curved or plain.is_ranked) and len(table) <= _MOST_WITH_SED and len(plain.bar_lengths) > 0
    most_lettered = _MOST_RANKED_AND_LETTERED if plain.is_ranked and not plain.others else _MOST_LETTERED
    if len(table) <= most_lettered and _is_significant(means):
        lettered = letters_table(means, "none", _ALPHA, scale)
        if lettered["letters"].str.len().max() <= _MOST_LETTERS and lettered["letters"].nunique() > 1:
            table = lettered
    points = points_of(means, is_curved)
    shown_points = points if len(points.rows) <= _MOST_POINTS else None
    plot = MeansPlot(means, table, "sed" if has_sed else "limits", _ALPHA, is_curved, shown_points)
    if plot.is_ranked:
        return list(_ranked_pictures(plot.ranking(), _caption(plot), f"means {term}"))
    return [Picture(_caption(plot), means_figure(plot), f"means {term}")]


def _is_significant(means: Means) -> bool:
    """By the term's own F test, in the lowest stratum that has one."""
    from errorstrata.mixed.analysis import MixedAnalysis

    analysis = means.analysis
    assert isinstance(analysis, StratumAnalysis | MixedAnalysis)
    tests = analysis_table(analysis.ancova) if isinstance(analysis, StratumAnalysis) else analysis.table
    names = [term_name(term) for term in analysis.margins.terms if set(term) == set(means.margin.factors)]
    p = tests["p"][tests["source"].isin(names)].dropna()
    return bool(len(p) and p.iloc[-1] < _ALPHA)


def _caption(plot: MeansPlot) -> str:
    analysis = plot.means.analysis
    opening = f"Means of {analysis.model.response.name} by {crossed(plot.means.margin.factors)}"
    if analysis.fitted_covariates:
        opening += f", adjusted for {listing(analysis.covariates[z] for z in analysis.fitted_covariates)}"
    if plot.is_carried_back:
        opening += ", on the scale of the data"
    sentences = [f"{opening}{', ranked' if plot.is_ranked else ''}."]
    if plot.bars == "limits":
        sentences.append("Bars are 95% confidence limits of each mean, and not of a difference.")
    elif len(plot.bar_lengths) == 1:
        sentences.append(f"The bar is {_an_error(plot)} of a difference (s.e.d.) between two means.")
    else:
        sentences.append(f"Each bar is {_an_error(plot)} of a difference (s.e.d.) for one kind of comparison.")
    if plot.points is not None:
        averaged = plot.points.averaged
        words = f"the means of the {averaged} units" if averaged else "the observations"
        sentences.append(f"Light points are {words}, unadjusted.")
    if "letters" in plot.table:
        sentences.append(
            "Means that share a letter do not differ significantly at 5% (t tests, not adjusted for multiplicity)."
        )
    return " ".join(sentences)


def _an_error(plot: MeansPlot) -> str:
    """Means that are not equally precise have no one s.e.d."""
    errors = plot.table["se"].dropna()
    is_balanced = np.allclose(errors, errors.mean(), atol=0) and not plot.means.analysis.fitted_covariates
    return "the standard error" if is_balanced else "the average standard error"


def predictions_pictures(analysis: Analysis, term: str, predictions: pd.DataFrame) -> list[Picture]:
    """`predictions` is a table of BLUPs, whose columns of levels come before `effect`."""
    levels = predictions.iloc[:, : list(predictions.columns).index("effect")]
    centres, scale = predictions["predicted"].to_numpy(), analysis.origin.scale
    values = centres + special.ndtri(1 - _ALPHA / 2) * np.outer([-1, 0, 1], predictions["se"])
    values = scale.back(values) if scale.is_curved else values
    labels = ["/".join(map(label_text, row)) for row in levels.itertuples(index=False)]
    table = pd.DataFrame({"label": labels, "series": "", "mean": values[1]})
    table = table.assign(lower=values.min(axis=0), upper=values.max(axis=0))
    response = analysis.model.response.name
    caption = (
        f"Predictions (BLUPs) of {response} by {term}{', on the scale of the data' if scale.is_curved else ''}, "
        "ranked. Bars are 95% limits of each effect, and take the variances as known."
    )
    title = f"{response}, predicted{' and back-transformed' if scale.is_curved else ''}"
    return list(_ranked_pictures(Ranking(table, term, title), caption, f"predictions {term}"))


def _ranked_pictures(ranking: Ranking, caption: str, name: str) -> Iterator[Picture]:
    pages, first = ranking.pages(), 1
    for labels in pages[:_MOST_PAGES]:
        ranks = f" These are ranks {first:,} to {first + len(labels) - 1:,} of {sum(map(len, pages)):,}."
        yield Picture(caption + ranks if len(pages) > 1 else caption, ranked_figure(ranking, labels), name)
        first += len(labels)
