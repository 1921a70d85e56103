"""The sections on coefficients and on nonlinear curves."""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import pandas as pd

from errorstrata.errors import InputError
from errorstrata.formula.terms import factors_of
from errorstrata.inference.analysis import Analysis
from errorstrata.inference.coefficients import coefficients_of
from errorstrata.inference.curves import FittedCurves
from errorstrata.inference.doses import ModelCurves
from errorstrata.inference.surface import Surface
from errorstrata.notes import collecting
from errorstrata.report.documents.document import Drawable, Grid, Section
from errorstrata.report.documents.means import labelled
from errorstrata.report.pictures.regression import curves_figure, surface_figure


def regression_sections(analysis: Analysis, most: int) -> list[Section]:
    """A model with numeric terms shows its coefficients unasked, if there are no more than `most`."""
    if analysis.effects.numeric and analysis.effects.count <= most:
        with suppress(InputError), collecting():  # The fit's own notes already tell of aliasing and approximations.
            return [replace(coefficients_section(coefficients_of(analysis).table()), picture=_picture_of(analysis))]
    return []


def coefficients_section(table: pd.DataFrame) -> Section:
    has_levels = (table["level"] != "").any()
    parts: list[Grid | str] = [Grid("coefficients", table, table.drop(columns=["t"] if has_levels else ["t", "level"]))]
    return Section("Coefficients", [*parts, *(["The effects of a factor's levels sum to zero."] if has_levels else [])])


def _picture_of(analysis: Analysis) -> Drawable | None:
    variables = list(analysis.model.structure.variables)
    if len(variables) == 2:
        return Drawable("The fitted response.", lambda: surface_figure(Surface(analysis, variables, None), 0.05))
    if len(variables) > 2:
        return None
    by = list(
        factors_of(term.factors for term in analysis.effects.terms if term.powers) or analysis.margins.factors[:1]
    )
    return Drawable(
        "The fitted response, with 95% confidence limits.",
        lambda: curves_figure(ModelCurves(Surface(analysis, variables, by)), 0.05, None),
    )


def curve_sections(curves: FittedCurves, suffix: str = "") -> list[Section]:
    """`suffix` follows each table's key."""
    with collecting():
        parameters, fit, differences = curves.parameters(), curves.lack_of_fit(), curves.differences()
    keys, words = (
        list(parameters.columns[: len(curves.means.outer)]),
        f"The curve is {curves.model.formula}, where x is {curves.variable}.",
    )
    if curves.analysis.origin.scale.is_curved:
        words += " It is on the scale of the analysis."
    picture = Drawable("The fitted curve, with 95% confidence limits.", partial(curves_figure, curves, 0.05, None))
    return [
        Section(
            f"Parameters of the {curves.name} curve in {curves.variable}",
            [Grid(f"curve{suffix}", parameters, labelled(parameters, keys)), words],
            picture,
        ),
        Section(
            f"Lack of fit of the {curves.name} curve", [Grid(f"curve_lack_of_fit{suffix}", fit, labelled(fit, keys))]
        ),
        Section(
            f"Do the {curves.name} curves differ?",
            [Grid(f"curve_differences{suffix}", differences, differences if len(differences) else None)],
        ),
    ]
