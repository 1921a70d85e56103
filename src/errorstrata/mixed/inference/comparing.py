"""Likelihood-ratio tests and AIC for variance models of the same data."""

from collections.abc import Callable, Sequence
from itertools import combinations, pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from errorstrata import tolerances
from errorstrata.errors import InputError
from errorstrata.inference.distributions import chi2_tail
from errorstrata.mixed.covariance.written import VarianceTerm, Written
from errorstrata.mixed.fitting import Fitted
from errorstrata.mixed.model.random_part import Component
from errorstrata.notes import warn
from errorstrata.strata.layout import UNITS, Layout

# A likelihood ratio this far below zero is more than the error of convergence.
_CONVERGED = 1e-3


class Candidate(NamedTuple):
    """A fit's number of parameters, its log likelihood, and how many of its variances could be zero in a simpler
    one."""

    parameters: int
    loglik: float
    vanishing: int


def comparison_of_fits(fits: Sequence[Fitted]) -> pd.DataFrame:
    for other in fits[1:]:
        _require_comparable(fits[0], other)

    def is_nested(first: int, second: int) -> bool:
        smaller, larger = fits[first], fits[second]
        return are_nested(larger.model.layout, smaller.components, larger.components) and _same_weights(smaller, larger)

    return comparison_table(
        [Candidate(_estimated(f), f.log_likelihood, vanishing_in(f.components)) for f in fits], is_nested
    )


def comparison_table(fits: Sequence[Candidate], is_nested: Callable[[int, int], bool]) -> pd.DataFrame:
    """`is_nested` takes the places of a smaller fit and a larger one."""
    counts, loglik = np.array([fit.parameters for fit in fits]), np.array([fit.loglik for fit in fits])
    tests = [(np.nan, np.nan, np.nan)]
    for pair in pairwise(range(len(fits))):
        smaller, larger = sorted(pair, key=counts.__getitem__)
        tests.append(_test(fits[smaller], fits[larger], is_nested(smaller, larger)))
    table = pd.DataFrame({"parameters": counts, "loglik": loglik, "aic": 2 * counts - 2 * loglik})
    return table.join(pd.DataFrame(tests, columns=["chi2", "df", "p"], dtype=float))


def _require_comparable(first: Fitted, other: Fitted) -> None:
    if len(first.response) != len(other.response) or not np.array_equal(
        np.sort(first.response), np.sort(other.response)
    ):
        raise InputError(
            "The fits are of different data, so their likelihoods cannot be compared. Use the same rows and response."
        )
    # Equal residuals from least squares, in whatever order, mean the same fixed space.
    one, two = (np.sort(fit.fixed.residuals(fit.response - fit.centre)) for fit in (first, other))
    if (
        first.fixed.matrix.shape != other.fixed.matrix.shape
        or np.abs(one - two).max() > tolerances.OVERLAP * np.abs(one).max()
    ):
        raise InputError(
            "The fits have different fixed terms, so their residual likelihoods cannot be compared. Test fixed terms "
            "with the table. With covariates, use slopes='common', since slopes by stratum follow the blocks."
        )


def _estimated(fit: Fitted) -> int:
    equations = fit.solution.equations
    return int((~equations.held).sum()) - len(equations.unidentified_directions(fit.solution.parameters))


def vanishing_in(components: Sequence[Component]) -> int:
    """How many variances could each be zero in a simpler model."""
    return sum(
        (1 if component.written.is_of_units else len(component.parts))
        + sum(structure.vanishing for structure in component.parts[0].structures)
        for component in components
    )


def are_nested(layout: Layout, smaller: Sequence[Component], larger: Sequence[Component]) -> bool:
    """Whether each term of one is a special case of a term of the other. Only a few structures hold several."""
    held = [list[VarianceTerm]() for _ in larger]
    holders = [
        ([at for at, other in enumerate(larger) if _holds(layout, other, term)], term.written) for term in smaller
    ]
    for options, term in sorted(holders, key=lambda pair: len(pair[0])):
        options = [at for at in options if _holds_sum(larger[at].written, [*held[at], term])]
        if not options:
            return False
        held[options[0]].append(term)
    return True


def _holds_sum(larger: VarianceTerm, terms: Sequence[VarianceTerm]) -> bool:
    """A sum of products is a product only if they differ in one factor alone, whose structure can add them up."""
    if len(terms) == 1:
        return True
    adding = larger.with_margin + larger.measured
    elsewhere = {frozenset(p for p in term.parts if p.structure and p.factor not in adding) for term in terms}
    only_plain = set(larger.inside(lambda kind: not kind.holds_sums))
    return bool(adding) and len(elsewhere) == 1 and all(only_plain.isdisjoint(t.inside(bool)) for t in terms)


def _same_weights(first: Fitted, second: Fitted) -> bool:
    """Whether the units' weights are the same, in any order. An estimated error variance takes up any multiple."""
    are_known, found = all(fit.components[-1].parts[0].is_known for fit in (first, second)), []
    for fit in (first, second):
        roots = fit.solution.equations.root_weights
        found.append(roots[np.lexsort((roots, fit.response))] / (fit.sample.scale if are_known else roots.mean()))
    return bool(np.allclose(found[0], found[1], atol=0))


def _holds(layout: Layout, larger: Component, smaller: Component) -> bool:
    parts = {part.factors: part for part in larger.written.parts}
    if not (larger.written.is_of_units and smaller.written.is_of_units):
        return _holds_beside(larger.written, smaller.written)
    if larger.written.stands_beside and not smaller.written.measured:
        return False
    for part in (part for part in smaller.written.parts if part.structure):
        other = parts.get(part.factors, Written(part.factor, None, 0))
        if other.structure is None or not other.structure.holds(part.structure):  # type: ignore[arg-type]
            return False
        is_uneven = not all(structure.is_evenly_spaced for structure in smaller.parts[0].structures)
        if (other.structure is part.structure and other.order < part.order) or (
            other.structure.counts_steps and is_uneven
        ):
            return False
    if larger.written.with_matrix != smaller.written.with_matrix or set(smaller.label.factors) - set(layout.factors):
        return False
    grouping, wanted = (layout.mask(term.label.factors) or UNITS for term in (larger, smaller))
    # Correlations of 1 take a factor out of the grouping.
    removable = larger.written.with_margin + larger.written.serial
    subsets = (subset for size in range(len(removable) + 1) for subset in combinations(removable, size))
    return any(layout.are_alike(grouping & ~layout.mask(subset), wanted) for subset in subsets)


def _holds_beside(larger: VarianceTerm, smaller: VarianceTerm) -> bool:
    """For terms such as splines, which are added as they are. A term holds itself at fewer levels of an at()."""
    plain = [{part._replace(levels=()) for part in term.parts} for term in (larger, smaller)]
    more, fewer = ({level for part in term.parts for level in part.levels} for term in (larger, smaller))
    return plain[0] == plain[1] and (not more or bool(fewer) and fewer <= more)


def _test(smaller: Candidate, larger: Candidate, is_nested: bool) -> tuple[float, float, float]:
    """Where the larger model adds a variance, the null distribution is an even mixture (Stram and Lee 1994)."""
    df, statistic = larger.parameters - smaller.parameters, 2 * (larger.loglik - smaller.loglik)
    if not df or statistic < -_CONVERGED or not is_nested:
        warn(
            "not-nested",
            "Two of the models are not nested, one in the other, so they have no p. They can be compared by Akaike's "
            "criterion (AIC).",
            advice="See the column aic.",
        )
        return statistic, df, np.nan
    statistic = statistic if statistic > tolerances.COARSE else 0.0
    p = float(chi2_tail(statistic, df))
    if larger.vanishing > smaller.vanishing and statistic:
        p = (p + (float(chi2_tail(statistic, df - 1)) if df > 1 else 0)) / 2
    return statistic, df, p
