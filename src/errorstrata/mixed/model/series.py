"""The option `ar1`: errors that are autoregressive in equal steps within each series."""

import numpy as np

from errorstrata.data.factor import Factor
from errorstrata.errors import DesignError, listing
from errorstrata.formula.remedies import added_to_variance
from errorstrata.formula.structure import Structure
from errorstrata.formula.terms import Term, block_formula, factors_of, term_name, written_name, written_term
from errorstrata.mixed.covariance.serial import EqualSteps, steps_of
from errorstrata.mixed.covariance.written import VarianceTerm, Written
from errorstrata.notes import Note, WarningNote
from errorstrata.strata.layout import Layout


def series_term(layout: Layout, structure: Structure, time: str, complete: Factor) -> tuple[VarianceTerm, list[Note]]:
    """The errors' term, and notes on the order of the times. `complete` is the factor before empty rows left."""
    subject, *rivals = _subjects(layout, structure, time)
    if not subject:
        raise DesignError(f"ar1 needs the subjects in the block structure, as in blocks='Subject/{time}'.")
    factor, classes = layout.factors[time], layout.partition(layout.mask(subject))
    steps = steps_of(factor, complete)[factor.codes]
    order = np.lexsort((steps, classes.codes))
    follows = np.diff(classes.codes[order]) == 0
    lags = np.diff(steps[order])[follows]
    if not follows.any():
        raise DesignError(f"No {term_name(subject)} has more than one {time}, so ar1 has nothing to correlate.")
    if not lags.all():
        raise DesignError(
            f"There are several rows for {layout.describe(order[1:][follows][lags.argmin()], [*subject, time])}. "
            "ar1 needs one row for each time in a series; add the factor that tells the series apart to blocks."
        )
    written = Written(time, EqualSteps)
    term = VarianceTerm(f"{written_term(subject)}.ar1({written_name(time)})", (*map(Written, subject), written))
    notes, scores = order_notes(complete), complete.scores()
    if rivals:
        notes.append(
            WarningNote(
                "ambiguous-series",
                f"The first-order autoregression correlates the errors within each {term_name(subject)}, but each "
                f"{term_name(rivals[0])} could be a series too. The block structure does not say which is meant.",
                *({"blocks": block_formula([*structure.blocks, (*series, time)])} for series in (subject, rivals[0])),
                advice=(
                    f"For ar1, say which in the blocks, as {term_name(subject)}/{time} or "
                    f"{term_name(rivals[0])}/{time}."
                ),
            )
        )
    if scores is not None and not np.allclose(
        gaps := np.diff(scores[np.argsort(steps_of(complete, complete))]), gaps[0]
    ):
        notes.append(
            WarningNote(
                "unequal-steps",
                f"The levels of {time} are unequally spaced, but the first-order autoregression counts each as one "
                "step from the last. A correlation that falls with their distances allows for this.",
                added_to_variance(term.text, ar1=None),
                advice=f"In place of ar1, give variance={term.text!r}.",
            )
        )
    return term, notes


def _subjects(layout: Layout, structure: Structure, time: str) -> list[Term]:
    """The factors of the block term that holds the time. If none does, those of each term that could."""
    holding = [term for term in structure.groupings if time in term]
    coarse = [term for term in structure.blocks if layout.size(layout.mask(term)) < layout.units]
    for terms in (holding, coarse):
        series: dict[int, Term] = {}
        for term in terms:
            subject = tuple(name for name in term if name != time)
            if subject and layout.size(layout.mask([*term, time])) == layout.units:
                series.setdefault(layout.closure(layout.mask(subject)), subject)
        if series:
            return list(series.values())
    return [tuple(name for name in factors_of([*holding, *coarse]) if name != time)]


def order_notes(factor: Factor) -> list[Note]:
    """The order in which an autoregression takes levels that are text."""
    if factor.levels.dtype.kind != "O" or (factor.scores() is not None and not factor.times):
        return []
    levels = factor.levels[np.argsort(steps_of(factor, factor))]
    note = (
        f"The first-order autoregression (AR1) takes the levels of {factor.name} in this order: "
        f"{listing(map(str, levels), 8)}."
    )
    if factor.times:
        return [Note("order-of-times", note)]
    advice = "A Categorical, or order= when the file is read, sets another for ar1."
    return [
        WarningNote("order-of-times", note, advice=advice)
        if factor.is_alphabetical and not factor.is_numbered
        else Note("order-of-times", note, advice=advice)
    ]
