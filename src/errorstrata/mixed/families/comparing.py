"""Likelihood-ratio tests and AIC for fits by the Laplace approximation, which may differ in their fixed terms too."""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from errorstrata import tolerances
from errorstrata.errors import InputError
from errorstrata.mixed.families.analysis import CountAnalysis
from errorstrata.mixed.inference.comparing import Candidate, are_nested, comparison_table, vanishing_in
from errorstrata.mixed.model.random_part import Component


def comparison_of_families(analyses: Sequence[CountAnalysis]) -> pd.DataFrame:
    first = analyses[0]
    for other in analyses[1:]:
        if (first.counts.family.is_discrete, first.counts.categories) != (
            other.counts.family.is_discrete,
            other.counts.categories,
        ):
            raise InputError(f"The likelihoods of the {first.family} and {other.family} fits cannot be compared.")
        if _data_of(first) != _data_of(other):
            raise InputError(
                "The fits are of different data, so their likelihoods cannot be compared. Use the same rows and "
                "response, in the same order."
            )
    candidates = [
        Candidate(
            _estimated(one), one.log_likelihood, vanishing_in(_random(one)) + bool(one.counts.family.special_case)
        )
        for one in analyses
    ]
    return comparison_table(candidates, lambda smaller, larger: _is_nested(analyses[smaller], analyses[larger]))


def _data_of(analysis: CountAnalysis) -> list[float]:
    counts = analysis.counts
    return list(counts.values if counts.family.is_discrete else (counts.values / counts.sizes).astype(np.float32))


def _random(analysis: CountAnalysis) -> list[Component]:
    return [component for component in analysis.fitted.components[:-1] if not component.is_family]


def _estimated(analysis: CountAnalysis) -> int:
    solution, count = analysis.fitted.solution, sum(part.count for c in _random(analysis) for part in c.parts)
    variances = int((~solution.equations.held[:count]).sum())
    unidentified = len(solution.equations.unidentified_directions(solution.parameters))
    return int(solution.equations.fixed_count) + variances - unidentified + len(analysis.own)


def _is_nested(smaller: CountAnalysis, larger: CountAnalysis) -> bool:
    one, other = smaller.counts, larger.counts
    if one.family.name not in (other.family.name, other.family.special_case) or one.link.name != other.link.name:
        return False
    columns = smaller.fitted.fixed.matrix
    probe = columns @ np.random.default_rng(0).standard_normal(columns.shape[1])
    # An exposure is a fixed term whose coefficient is known.
    offset = np.log(one.sizes / other.sizes)
    if offset.any() and one.family.size_option != "exposure":
        return False
    is_within = np.abs(larger.fitted.fixed.residuals(probe + offset)).max() <= tolerances.OVERLAP * np.abs(probe).max()
    return bool(is_within) and are_nested(larger.layout, _random(smaller), _random(larger))
