"""The tables of `compare` and `letters`."""

from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from errorstrata.arrays import Floats
from errorstrata.data.names import free_name
from errorstrata.errors import InputError, require_choice
from errorstrata.formula.terms import term_name
from errorstrata.inference.adjust import ALTERNATIVES, TWO_SIDED_ONLY
from errorstrata.inference.analysis import Analysis
from errorstrata.inference.distributions import ENDLESS_DF
from errorstrata.inference.letters import letter_display
from errorstrata.inference.means import SCALES, Means, warn_of_gaps
from errorstrata.inference.pairs import Pairs, PairTests, against_control, all_pairs, judge_pairs
from errorstrata.inference.ranges import scott_knott
from errorstrata.notes import warn

# Scott and Knott's test takes all differences to be equally precise; this ratio of their variances is too far off.
_UNEQUAL = 2.0

SORTINGS = ("descending", "ascending")


def comparison_table(
    means: Means, adjust: str, control: Any, alpha: float, alternative: str, scale: str | None
) -> pd.DataFrame:
    require_choice("alternative", alternative, ALTERNATIVES)
    require_choice("scale", scale, SCALES)
    if adjust == "dunnett" and control is None:
        raise InputError("Dunnett's test compares each level with a control. Name it with control=.")
    if adjust in ("snk", "duncan") and control is not None:
        raise InputError(f"{adjust} works on all pairs of means. With a control, use adjust='dunnett'.")
    direction = {"two-sided": 0, "greater": 1, "less": -1}[alternative]
    if direction and adjust in TWO_SIDED_ONLY:
        raise InputError(f"{adjust} has no one-sided form. Use dunnett with a control, or holm.")
    to_ratio = _log_multiple(means.analysis) if scale == "response" else None
    direction *= -1 if to_ratio and to_ratio < 0 else 1
    pairs = all_pairs(means.families) if control is None else against_control(means.families, means.rows_at(control))
    differences, p, half_width = _judged(means, pairs, adjust, alpha, direction)
    columns = means.levels(means.outer, pairs.first)
    columns |= means.levels(means.inner, pairs.first, "_1") | means.levels(means.inner, pairs.second, "_2")
    value = differences.value
    warn_of_gaps(value, f"differences of {term_name(means.inner)}")
    lower = value - (np.inf if direction < 0 else half_width)
    upper = value + (np.inf if direction > 0 else half_width)
    tests = {"df": differences.df, "t": differences.t, "p": p}
    if to_ratio is None:
        return pd.DataFrame(
            {**columns, "difference": value, "se": differences.se, **tests, "lower": lower, "upper": upper}
        )
    with np.errstate(over="ignore"):
        ratios, ends = np.exp(to_ratio * value), np.exp(to_ratio * np.array([lower, upper]))
    columns = {free_name(name, ["ratio"]): levels for name, levels in columns.items()}
    columns |= {"ratio": ratios, "se": ratios * abs(to_ratio) * differences.se, **tests}
    return pd.DataFrame({**columns, "lower": ends.min(axis=0), "upper": ends.max(axis=0)})


def _log_multiple(analysis: Analysis) -> float | None:
    """What turns a difference into the logarithm of a ratio; None if the response was not transformed."""
    scale, name = analysis.origin.scale, analysis.model.response.name
    if not scale.steps and not scale.problem:
        return None
    if scale.ratio is None:
        raise InputError(
            f"Only for a log or a logit does a difference carry back, as a ratio. Compare {name} on the scale of the "
            "analysis, and use means or letters with scale='response'."
        )
    if scale.is_shifted:
        warn(
            "shifted-log", f"The ratios are of what stands inside the logarithm in {name}, not of the data themselves."
        )
    return scale.ratio[1]


def _judged(means: Means, pairs: Pairs, adjust: str, alpha: float, direction: int = 0) -> PairTests:
    tests = judge_pairs(means.estimates, pairs, adjust, alpha, direction)
    means.estimates.errors.warn_of(tests.differences.doubts, f"differences of {term_name(means.inner)}")
    return tests


def letters_table(
    means: Means, adjust: str, alpha: float, scale: str | None = None, sort: str | None = None
) -> pd.DataFrame:
    pairs, table = all_pairs(means.families), means.table(alpha, scale)
    differences, p, _ = _judged(means, pairs, "none" if adjust == "scott-knott" else adjust, alpha)
    values, letters = table["mean"].to_numpy(), np.full(len(table), "", dtype=object)
    for rows, (start, end) in zip(means.families, pairwise(pairs.starts), strict=True):
        p_values = _symmetric(p[start:end], len(rows), 1)
        # A mean that can be compared with no other takes no part, so that the others keep their letters.
        known = np.isfinite(values[rows]) & ((~np.isnan(p_values)).sum(axis=1) >= min(2, len(rows)))
        known &= ~(means.singly.shrunk[rows] & np.isnan(p_values[:, known]).any(axis=1))
        among = np.ix_(known, known)
        if not known.any() or np.isnan(p_values[among]).any():
            continue
        alike = p_values[among] >= alpha
        if adjust == "scott-knott" and known.sum() > 1:
            variances = differences.variance[start:end]
            if np.nanmax(variances) > _UNEQUAL * np.nanmin(variances):
                warn(
                    "unequal-precision",
                    f"The differences of {term_name(means.inner)} are not equally precise, which Scott and Knott's "
                    "test assumes. It is safer to keep to one kind of comparison, or to use Tukey's test.",
                    {"adjust": "tukey"},
                    advice="Give by= for the first, or adjust='tukey'.",
                )
            df = min(float(np.nanmin(differences.df[start:end])), ENDLESS_DF)
            clusters = scott_knott(
                means.estimates.values[rows[known]], _symmetric(variances, len(rows), 0)[among], df, alpha
            )
            alike = clusters[:, None] == clusters
        letters[rows[known]] = letter_display(values[rows[known]], alike)
    if not letters.all():
        warn(
            "not-testable",
            f"Some means of {term_name(means.inner)} have no letters, because their differences cannot be tested.",
        )
    table = table.assign(letters=letters.tolist())
    if sort is None:
        return table
    keys = values if sort == "ascending" else -values
    order = np.concatenate([rows[np.argsort(keys[rows], kind="stable")] for rows in means.families])
    return table.iloc[order].reset_index(drop=True)


def _symmetric(by_pair: Floats, size: int, diagonal: float) -> Floats:
    matrix = np.full((size, size), float(diagonal))
    first, second = np.triu_indices(size, 1)
    matrix[first, second] = matrix[second, first] = by_pair
    return matrix
