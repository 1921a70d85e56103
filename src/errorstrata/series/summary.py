"""What is kept of each fit in a series: one line of figures, and the means that a second stage needs."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from errorstrata.arrays import Floats, ratio
from errorstrata.formula.model import read_factors
from errorstrata.formula.structure import Structure
from errorstrata.formula.terms import Term, term_name
from errorstrata.formula.tokens import Names
from errorstrata.inference.analysis import Analysis
from errorstrata.inference.estimates import USUAL_LEVEL
from errorstrata.inference.means import means_of, warn_of_gaps
from errorstrata.mixed.inference.information import is_definite
from errorstrata.notes import Note, warn

# Weights need the covariance of all the means.
_MOST_WEIGHTED = 3_000


class Line(NamedTuple):
    """`sed`, `p` and `heritability` are those of one term."""

    n: int = 0
    mean: float = np.nan
    cv: float = np.nan
    sed: float = np.nan
    p: float = np.nan
    heritability: float = np.nan


@dataclass(frozen=True, eq=False)
class SeriesTables:
    """The stacked tables of a series. `means` and `blups` are those of `term`, and one of them is empty."""

    by: Term
    term: str
    summary: pd.DataFrame
    table: pd.DataFrame
    means: pd.DataFrame
    blups: pd.DataFrame
    notes: tuple[Note, ...]
    call: Mapping[str, Any]
    files: tuple[str, ...]


def default_term(structure: Structure) -> str:
    """The last random treatment factor, or else the last term of factors."""
    terms = [term for term in structure.random if len(term) == 1] or structure.treatments
    return term_name(terms[-1]) if terms else ""


def is_fixed(structure: Structure, term: str) -> bool:
    return set(read_factors("term", term, Names(structure.factors, "factor"))) <= set(structure.fixed_factors)


def weighted_means(analysis: Analysis, term: str) -> tuple[pd.DataFrame, float]:
    """The means with their `weight`, and the mean variance of a difference.

    A weight is a diagonal element of the inverse of the means' covariance (Smith, Cullis and Gilmour 2001).
    """
    means = means_of(analysis, term)
    table = means.table(USUAL_LEVEL).rename(columns={"weight": "weight_level"})
    means.estimates.errors.warn_of(means.estimates.doubts_of_means(means.singly), f"means of {term}")
    warn_of_gaps(table["mean"], f"means of {term}")
    weights, known = np.full(len(table), np.nan), np.flatnonzero(table["se"] > 0)
    if not 1 < len(known) <= _MOST_WEIGHTED:
        return table.assign(weight=weights), np.nan
    covariance = means.estimates.covariance()[np.ix_(known, known)]
    if is_definite(covariance):
        weights[known] = np.linalg.inv(covariance).diagonal()
    else:
        warn("not-estimable", f"The means of {term} depend on each other exactly, so they have no weights.")
    of_difference = 2 * (covariance.trace() - covariance.sum() / len(known)) / (len(known) - 1)
    return table.assign(weight=weights), float(of_difference)


def line_of(analysis: Analysis, error_variance: float) -> Line:
    """The figures that belong to no term. Only an untransformed measurement has a CV."""
    observed = analysis.as_observed[~np.isnan(analysis.response)]
    if analysis.family != "normal":
        return Line(len(observed), float(analysis.origin.scale.back(observed).mean()))
    mean, has_cv = float(observed.mean()), not analysis.origin.scale.is_curved
    return Line(len(observed), mean, float(ratio(100 * np.sqrt(error_variance), mean)) if has_cv else np.nan)


def with_means(line: Line, means: Floats, of_difference: float) -> Line:
    """The heritability of fixed means is the share of their variance that is not error, which is 1 - 1/F if
    balanced."""
    spread = np.nanvar(means, ddof=1) if np.isfinite(means).sum() > 1 else np.nan
    share = np.clip(1 - ratio(of_difference / 2, spread), 0, 1)
    return line._replace(sed=float(np.sqrt(max(of_difference, 0))), heritability=float(share))
