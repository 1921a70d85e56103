"""Notices a factor that is repeated on the same units, and whose differences are not all equally variable.

The F test of such a factor assumes sphericity. With S the covariance of the d contrasts within a unit, on n df,
Greenhouse and Geisser's epsilon is tr(S)^2 / (d tr(S^2)). John's (1971) test takes (nd + 2)(1/epsilon - 1)/2 as a
chi-square on d(d + 1)/2 - 1 df. Unlike Mauchly's, it serves when there are fewer units than contrasts.
"""

from typing import NamedTuple

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Floats
from errorstrata.checks.screen import Screen
from errorstrata.errors import Remedy
from errorstrata.formula.remedies import added_to_variance
from errorstrata.formula.terms import Term, factors_of, term_name, written_name, written_term
from errorstrata.inference.distributions import chi2_tail
from errorstrata.notes import Note, WarningNote

# The level of the test. It is low because long tails also raise the statistic.
_CLEAR = 0.001
# Above this epsilon, as Huynh and Feldt correct it, a 5% test rejects under 7% of the time.
_HARMFUL_EPSILON = 0.75
_LEAST_DF = 4
# An unstructured covariance is offered only with this many units for each occasion.
_UNITS_AN_OCCASION = 2


class Departure(NamedTuple):
    """A warning, and whether unequal variances alone would not explain what it tells of."""

    note: Note
    is_correlation: bool


def lack_of_sphericity(screen: Screen) -> Departure | None:
    strata, structure = screen.analysis.strata, screen.analysis.model.structure
    layout = screen.layout.as_factors(structure.set_variables)
    treatments = factors_of([structure.fixed_factors, structure.set_variables])
    for holder in strata.just_above(screen.stratum):
        subject = layout.mask(strata.terms[holder])
        within = tuple(
            name
            for name in treatments
            if layout.nests(layout.bits[name], screen.mask) and not layout.nests(layout.bits[name], subject)
        )
        occasion = layout.mask(within)
        count, subjects = layout.size(occasion), layout.size(subject)
        if (
            count < 3
            or subjects <= _LEAST_DF
            or count * subjects > 3 * len(screen.places)
            or not layout.are_alike(subject | occasion, screen.mask)
        ):
            continue
        residuals = np.full((subjects, count), np.nan)
        rows, columns = (layout.partition(mask).at(screen.places) for mask in (subject, occasion))
        residuals[rows, columns] = screen.residuals[screen.places]
        complete = residuals[~np.isnan(residuals).any(axis=1)]
        d, df = count - 1, len(complete) * screen.df / max(len(screen.places) - subjects, 1)
        if df < _LEAST_DF or not complete.any():
            continue
        complete -= complete.mean(axis=1, keepdims=True)
        if structure.set_variables:  # What a line leaves of the occasions' means is lack of fit, not covariance.
            complete -= complete.mean(axis=0)
        epsilon = _epsilon(complete.T @ complete if count < len(complete) else complete @ complete.T, d)
        corrected = ((df + 1) * d * epsilon - 2) / (d * max(df - d * epsilon, tolerances.ROUNDING))
        if (
            corrected < _HARMFUL_EPSILON
            and chi2_tail((df * d + 2) * (1 / epsilon - 1) / 2, d * (d + 1) / 2 - 1) < _CLEAR
        ):
            note = _advice(screen, strata.terms[holder], within, epsilon, len(complete) >= _UNITS_AN_OCCASION * count)
            return Departure(note, corrected < _HARMFUL_EPSILON * _epsilon_if_independent(complete))
    return None


def _epsilon(products: Floats, contrasts: int) -> float:
    return float(np.trace(products) ** 2 / (contrasts * (products**2).sum()))


def _epsilon_if_independent(residuals: Floats) -> float:
    """That of independent occasions whose variances would leave these (subjects, occasions) residuals."""
    count, squares = residuals.shape[1], (residuals**2).sum(axis=0)
    variances = np.maximum(squares - squares.sum() / (count * (count - 1)), 0)
    centring = np.eye(count) - 1 / count
    return _epsilon(centring * variances @ centring, count - 1)


def _advice(screen: Screen, subject: Term, within: Term, epsilon: float, has_many_subjects: bool) -> Note:
    analysis, unit, time = screen.analysis, written_term(subject), term_name(within)
    models = [".".join([unit, *(f"{kind}({written_name(name)})" for name in within)]) for kind in ("us", "ar1")]
    models = models[not has_many_subjects : 2 if len(within) == 1 else 1]
    text = (
        f"Within each {term_name(subject)}, the differences between the levels of {time} are not equally variable "
        f"(sphericity fails, with epsilon {epsilon:.2f}), as when repeated measures are correlated. Tests that involve "
        f"{time} can then be too liberal."
    )
    advice = []
    if models:
        text += " A mixed model (REML) can allow for the correlation."
        advice.append(f"Use reml, with {' or '.join(f'variance={model!r}' for model in models)}.")
    if analysis.origin.call.get("function") == "anova" and not analysis.effects.numeric:
        text += " The F tests can be corrected by epsilon (Greenhouse and Geisser, or Huynh and Feldt)."
        advice.append("repeated_measures gives the corrected tests.")
    text += f" If {time} was randomized within each {term_name(subject)}, its F tests stand."
    remedies: list[Remedy] = [added_to_variance(model) for model in models]
    return WarningNote("sphericity", text, *remedies, advice=" ".join(advice))
