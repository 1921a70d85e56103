"""The user's own contrasts, and the split of a term by polynomials in its numeric factors."""

from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from errorstrata import tolerances
from errorstrata.arrays import Floats, ratio
from errorstrata.errors import InputError, listing
from errorstrata.formula.terms import term_name
from errorstrata.inference.distributions import f_tail, pooled_df
from errorstrata.inference.estimates import USUAL_LEVEL
from errorstrata.inference.means import Means, by_label
from errorstrata.inference.parts import (
    Part,
    polynomials,
    require_in_model,
    sequential_parts,
    term_contrasts,
    warn_of_a_poor_curve,
    warn_of_unused_levels,
    whole_factor,
)
from errorstrata.notes import warn

_COLUMNS = ["contrast", "estimate", "se", "df", "t", "p", "ss", "F", "num_df"]


def contrast_weights(means: Means, name: object, given: Any) -> Floats:
    """A user's coefficients, checked and in the order of the means."""
    margin, term = means.margin, term_name(means.margin.factors)
    factors = [means.analysis.layout.factors[factor] for factor in margin.factors]
    ordered = by_label(given, factors, margin.codes, f"the weights of {name!r}")
    try:
        row = np.array(ordered, dtype=float)
    except (TypeError, ValueError):
        row = np.array([np.nan])
    if row.ndim != 1 or not np.isfinite(row).all() or not row.any():
        raise InputError(f"The weights of {name!r} must be a list of numbers, not all zero.")
    if len(row) != len(margin.codes):
        raise InputError(
            f"{name!r} has {len(row)} weights, but {term} has {len(margin.codes)} means. "
            f"Give one for each row of means({term!r}), in that order."
        )
    return row


def is_contrast(row: Floats) -> bool:
    return bool(abs(row.sum()) <= tolerances.NEGLIGIBLE * np.abs(row).sum())


def written_contrasts(means: Means, weights: Mapping[Any, Any]) -> pd.DataFrame:
    parts = [Part(str(name), contrast_weights(means, name, given)[None]) for name, given in weights.items()]
    for part in parts:
        if not is_contrast(part.weights[0]):
            warn(
                "not-a-contrast",
                f"The weights of {part.name!r} add up to {part.weights.sum():.3g}, not 0, so it is no contrast: its "
                "estimate and test include that multiple of the general level. Check the weights, and do not "
                "round them.",
            )
    table = contrast_table(means, parts)
    if len(lacking := table["contrast"][(table["estimate"] == 0) & (table["se"] == 0)]):
        warn(
            "outside-the-model",
            f"The model has no term for {listing(map(repr, lacking))}, so the estimate is 0 whatever the data, and "
            "there is no test. To test it, add the interaction to the formula.",
        )
    return table


def polynomial_contrasts(means: Means) -> pd.DataFrame:
    factors = [means.analysis.layout.factors[name] for name in means.margin.factors]
    for factor in factors:
        factor.require_one_reading("A polynomial")
    if all(factor.scores() is None for factor in factors):
        raise InputError(
            f"Polynomials need numeric levels, and {listing(means.margin.factors)} has none. Store the levels as "
            "numbers (name stacked columns 0, 2, 4 and so on), or give your own weights."
        )
    if len(factors) == 1:
        warn_of_a_poor_curve(means, factors[0].name, 1)
    choices = [[whole_factor(factor)] if factor.scores() is None else polynomials(factor) for factor in factors]
    require_in_model(means.analysis, means.margin.factors)
    contrasts = term_contrasts(means, as_line=False)
    for factor in (factor for factor in factors if factor.scores() is not None):
        warn_of_unused_levels(means, factor.name, contrasts)
    parts = sequential_parts(means, contrasts, choices, lambda names: term_name(filter(None, names)))
    return contrast_table(means, parts)


def contrast_table(means: Means, parts: Sequence[Part]) -> pd.DataFrame:
    """A test of each part. It has a sum of squares if one mean square serves all its contrasts."""
    errors = means.estimates.errors
    found = means.estimates.combined(np.vstack([part.weights for part in parts])).singly()
    errors.warn_of(found.doubts, f"contrasts of {term_name(means.margin.factors)}")
    lines = []
    for part, rows in zip(parts, pairwise(np.cumsum([0, *(len(part.weights) for part in parts)])), strict=True):
        value, se, t, df, shares = (
            array[slice(*rows)] for array in (found.value, found.se, found.t, found.df, found.parts)
        )
        one_error = errors.df is not None and np.count_nonzero(shares.any(axis=0)) == 1
        ss = float(ratio(value**2, shares.sum(axis=1)).sum()) if one_error else np.nan
        statistic, den_df = float((t**2).mean()), pooled_df(df)
        single = (value[0], se[0], t[0]) if len(t) == 1 and part.has_units else (np.nan,) * 3
        p = float(f_tail(statistic, len(t), den_df))
        p = np.nan if found.shrunk[slice(*rows)].any() and p >= USUAL_LEVEL else p
        lines.append((part.name, *single[:2], den_df, single[2], p, ss, statistic, len(t)))
    return pd.DataFrame(lines, columns=_COLUMNS)
