"""Notices counts and proportions, whose variance follows their mean."""

from collections.abc import Iterator
from itertools import islice
from typing import Any

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import ratio
from errorstrata.checks.screen import Screen
from errorstrata.checks.stacked import unused_columns
from errorstrata.formula.remedies import Call, with_response
from errorstrata.formula.terms import factors_of
from errorstrata.inference.analysis import Analysis
from errorstrata.notes import Note, WarningNote
from errorstrata.strata.layout import UNITS

# Counts are small if a tenth of them are no larger than this.
_SMALL_COUNT = 10
# Proportions are near their limits if this share of them is at 0 or at the whole.
_AT_AN_END = 0.05
# The sizes of the residuals must follow the mean with this correlation, and by this many standard errors (1% on one
# side).
_LEAST_CORRELATION, _CLEAR = 0.25, 2.3
_MOST_TOTALS = 3
# Scores have no more values than this, and at least so many units for each.
_MOST_SCORES, _UNITS_A_SCORE = 9, 4


def count_notes(screen: Screen) -> Iterator[Note]:
    """Small counts or proportions whose variance follows their mean."""
    if screen.mask != UNITS or screen.analysis.origin.scale.is_curved:
        return
    values = screen.response[screen.places]
    top = values.max()
    if values.min() < -tolerances.NEGLIGIBLE or np.count_nonzero(values <= _SMALL_COUNT) < len(values) / 10:
        return
    is_whole = np.abs(values - np.rint(values)).max() < tolerances.NEGLIGIBLE
    if not is_whole and top > 1 + tolerances.NEGLIGIBLE and abs(top - 100) > tolerances.NEGLIGIBLE:
        return
    residuals = screen.residuals[screen.places]
    cells = screen.layout.partition(screen.layout.mask(factors_of(screen.analysis.margins.terms))).at(screen.places)
    if cells.max() < len(cells) / 2:
        # Block effects would spread one treatment's errors over the others' residuals.
        residuals = values - ratio(np.bincount(cells, values), np.bincount(cells))[cells]
    fitted = values - residuals
    whole_of = 1 if top <= 1 + tolerances.NEGLIGIBLE else 100
    at_an_end = np.isclose(values, 0) | np.isclose(values, whole_of)
    is_proportion = top <= whole_of + tolerances.NEGLIGIBLE and (np.isclose(top, whole_of) or whole_of == 1)
    is_proportion = is_proportion and at_an_end.mean() >= _AT_AN_END
    if not is_proportion and not is_whole:
        return
    shape, sizes = fitted * (whole_of - fitted) if is_proportion else fitted, np.abs(residuals)
    if shape.std() <= tolerances.OVERLAP or sizes.std() <= tolerances.OVERLAP:
        return
    if np.corrcoef(shape, sizes)[0, 1] > max(_LEAST_CORRELATION, _CLEAR / np.sqrt(len(values))):
        yield _advice(screen.analysis.model.response.name, is_proportion, is_whole, whole_of)


def score_notes(analysis: Analysis) -> Iterator[Note]:
    """For a response with a handful of equally spaced values, each of which comes often."""
    response = analysis.model.response
    if (
        response.code is not None
        or len(np.unique(analysis.response_at(np.arange(min(analysis.layout.units, 50))))) > _MOST_SCORES + 1
    ):
        return
    values = analysis.response[~np.isnan(analysis.response)]
    scores = np.unique(values)
    is_on_a_scale = (scores == np.rint(scores)).all() and np.ptp(scores) <= _MOST_SCORES
    if is_on_a_scale and 2 < len(scores) <= min(_MOST_SCORES, len(values) / _UNITS_A_SCORE):
        yield Note(
            "ordered-scores",
            f"{response.name} has only {len(scores)} different values. If they are scores on an ordered scale, this "
            "analysis takes their steps as equal. An ordinal model does not, and gives the probability of each score.",
            {"method": "glmm", "family": "ordinal"},
            advice="That is glmm with family='ordinal'.",
        )


def _advice(name: str, is_proportion: bool, is_whole: bool, whole_of: int) -> Note:
    """The data cannot show whether counts had an upper limit, so both families are named."""
    text = (
        f"{name} looks like {'proportions' if is_proportion else 'small counts'}, and its variance follows its mean, "
        f"so one standard error does not serve all treatments. "
    )
    binomial = "glmm with family='binomial' and total, on the numbers of successes"
    if not is_proportion:
        text += (
            "If each is a number out of a total, or a percentage, a binomial generalized linear model suits it. A "
            "Poisson model does so only if the counts have no upper limit."
        )
        advice = f"For the first, use {binomial}. Use glmm with family='poisson' for the second."
        return WarningNote("counts", text, _out_of_totals, {"method": "glmm", "family": "poisson"}, advice=advice)
    if is_whole and whole_of == 1:
        text += "A binomial generalized linear model allows for this."
        advice = "Use glmm with family='binomial'."
        return WarningNote("counts", text, {"method": "glmm", "family": "binomial"}, advice=advice)
    angle = "asin(sqrt({}))" if whole_of == 1 else "asin(sqrt({} / 100))"
    text += (
        "If the totals are known, a binomial generalized linear model allows for this. Otherwise the angular "
        "(arcsine square root) transformation can be used."
    )
    advice = f"For the first, use {binomial}; for the second, analyse {angle.format(name)}."
    return WarningNote("counts", text, with_response(angle), advice=advice)


def _out_of_totals(call: Call) -> Iterator[dict[str, Any]]:
    """A remedy for each unused column that could be the totals: whole numbers that the response never exceeds."""
    if call.table is None or call.model is None:
        return
    table, model = call.table, call.model
    response = model.response.evaluate(table)
    seen = ~np.isnan(response)
    columns = (
        (name, column.to_numpy(float, na_value=np.nan)[seen])
        for name, column in table.usable(unused_columns(table, model))
        if column.dtype.kind in "iuf"
    )
    fitting = (
        name
        for name, totals in columns
        if (totals >= np.maximum(response[seen], 1)).all() and (totals == np.rint(totals)).all()
    )
    yield from ({"method": "glmm", "family": "binomial", "total": name} for name in islice(fitting, _MOST_TOTALS))
