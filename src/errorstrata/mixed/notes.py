"""Notes on the estimates of a mixed model's variances."""

from collections.abc import Iterator

import numpy as np

from errorstrata import tolerances
from errorstrata.data.factor import label_text
from errorstrata.errors import listing
from errorstrata.formula.remedies import added_to_variance
from errorstrata.inference.distributions import chi2_tail
from errorstrata.mixed.fitting import Fitted
from errorstrata.notes import Note, WarningNote

# With a component at zero on no more df than this taken as known, a 5% test can reject 8% of the time or more.
_VERY_FEW_DF = 2
# An unstructured covariance of incomplete errors needs about this many subjects for each of its levels.
_GROUPS_A_LEVEL = 4
# Errors that vary more than they are said to get a warning if it is by this much, and significant at this level.
_HARMFUL_DISPERSION, _CLEAR = 1.25, 0.02


def variance_notes(fitted: Fitted) -> Iterator[Note]:
    equations, parameters = fitted.solution.equations, fitted.solution.parameters
    at_zero, of_family = [], [part for c in fitted.components if c.is_family for part in c.parts]
    for term, place in zip(equations.terms, equations.parameters, strict=True):
        if term in of_family:
            continue
        name, carrier = term.label.in_full, term.structures[term.carrier]
        carried = term.split(parameters[place] <= fitted.bounds.lower[place])[term.carrier][carrier.is_variance]
        if carrier.is_diagonal and carried.all() and term.smooth:
            yield Note(
                "zero-variance", f"The variance of {name} is estimated as zero, so only its straight part is left."
            )
            continue
        if carrier.is_diagonal and carried.all() and not term.is_known:
            at_zero.append(name)
            continue
        if carried.any() and not term.is_known:
            levels = listing(label_text(level) for level in carrier.levels[carried])
            note = (
                f"The {'specific ' if carrier.vanishing else ''}variance of {name} is estimated as zero at "
                f"{carrier.name} {levels}."
            )
            yield (
                WarningNote("zero-variance", f"{note} Check those data for repeated values.")
                if term in equations.errors
                else Note("zero-variance", note)
            )
        for structure, part in zip(term.structures, term.split(parameters[place]), strict=True):
            yield from (Note("correlation-unit", remark) for remark in structure.remarks(part))
            for doubt in structure.doubts(part):
                note = f"In {name}, {doubt}."
                yield (
                    WarningNote("parameter-at-bound", f"{note} Tests may mislead; simplify the errors.")
                    if term in equations.errors
                    else Note("parameter-at-bound", note)
                )
    for term in equations.errors:
        free = [s for s in term.correlated if s.takes_in_margin and len(s.lower) > len(s.levels) + 1]
        if free and len(term.rows) < term.cells < _GROUPS_A_LEVEL * free[0].size ** 2:
            yield WarningNote(
                "few-subjects",
                f"The errors have {free[0].words}, with gaps in the data and few independent sets of them. Tests "
                "can then reject twice as often as they should. A simpler structure is safer, such as a "
                "first-order autoregression, or a variance for each level with no correlation.",
                advice="Those are ar1 and diag.",
            )
    if at_zero:
        yield (
            Note(
                "zero-variance",
                f"The variance component of {listing(at_zero)} is estimated at its bound of zero, which pools "
                "that stratum's error with those below it. An analysis of variance allows a negative estimate.",
                advice="anova shows it.",
            )
        )
    least = 2 if fitted.sample.kenward_roger else 1
    if doubtful := [
        c.label.name
        for c in fitted.components
        if c.label.name in at_zero
        and least <= np.nan_to_num(c.least_df, nan=1) <= _VERY_FEW_DF
        and c.stratum in fitted.model.in_combined_errors
    ]:
        yield WarningNote(
            "doubtful-zero",
            f"The variance of {listing(doubtful)} rests on one or two df, so it may be large though its estimate "
            "is zero. Tests and standard errors take that zero as known, and can then be too liberal. Confirm a "
            "significant result with the quasi-F test of an analysis of variance.",
            advice="anova gives it.",
        )


def harmful_dispersion(fitted: Fitted) -> float | None:
    """How many times as much the errors vary as their known variances say, if that is clearly too much."""
    solution = fitted.solution
    df, squares = solution.traces[-1], float(solution.weighted_residuals @ solution.weighted_residuals)
    is_clear = df >= 1 - tolerances.COARSE and squares > _HARMFUL_DISPERSION * df and chi2_tail(squares, df) < _CLEAR
    return squares / df if is_clear else None


def excess_variation(fitted: Fitted) -> Iterator[Note]:
    """For errors of known variance. Without other random terms this is Cochran's Q test."""
    if len(fitted.model.random_part.lowest) == 1 and (dispersion := harmful_dispersion(fitted)):
        yield WarningNote(
            "overdispersion",
            f"The data vary {dispersion:.2g} times as much as their known variances allow, so the standard errors and "
            "p-values are too small. A random effect for each row allows for this.",
            added_to_variance("Units"),
            advice="Add Units to variance.",
        )
