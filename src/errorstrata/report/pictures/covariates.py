"""The picture of an analysis of covariance: the response against a covariate, with a line for each treatment."""

from collections.abc import Iterator

from errorstrata.formula.terms import Term
from errorstrata.inference.analysis import Analysis
from errorstrata.inference.doses import ModelCurves
from errorstrata.inference.surface import Surface
from errorstrata.report.documents.document import Picture
from errorstrata.report.documents.manuscript_parts import crossed
from errorstrata.report.pictures.regression import adjusted_at, curves_figure

# The most lines for the combinations of all the factors, and for the levels of one.
_MOST_COMBINATIONS, _MOST_LEVELS = 8, 12
# The most factors that get a picture each.
_MOST_FACTORS = 2


def covariate_pictures(analysis: Analysis) -> Iterator[Picture]:
    fitted = [analysis.model.covariates[z] for z in analysis.fitted_covariates]
    columns = dict.fromkeys(name for covariate in fitted if covariate.level is None for name in covariate.columns)
    scale = "response" if analysis.origin.scale.is_curved else None
    for column in columns:
        for factors in _groupings(analysis):
            curves = ModelCurves(Surface(analysis, [column], list(factors)))
            figure = curves_figure(curves, None, scale)
            yield Picture(_caption(curves, factors, len(columns) > 1), figure, f"covariate {column}")


def _groupings(analysis: Analysis) -> list[Term]:
    """The factors whose levels get a line each. If all have too many, there is one line."""
    layout, factors = analysis.layout, tuple(analysis.margins.factors)
    if layout.size(layout.mask(factors)) <= _MOST_COMBINATIONS:
        return [factors]
    few: list[Term] = [(name,) for name in factors if len(layout.factors[name].levels) <= _MOST_LEVELS]
    return few[:_MOST_FACTORS] or [()]


def _caption(curves: ModelCurves, factors: Term, has_others: bool) -> str:
    analysis, column = curves.analysis, curves.variable
    lines = f"the fitted line for each {crossed(factors)}" if factors else "the fitted line, averaged over treatments"
    sentences = [
        f"The response {analysis.model.response.name} against the covariate {column}, with {lines}.",
        "Light points are the observations.",
    ]
    if adjusted_at(curves) is not None:
        sentences.append("Large symbols are the adjusted means, at the covariate's mean (dotted line).")
    if len(analysis.strata) > 1:
        sentences.append("The slope is that of the lowest stratum in which the covariate has one.")
    if has_others:
        sentences.append("The other covariates are at their means.")
    return " ".join(sentences)
