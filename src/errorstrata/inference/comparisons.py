"""The tables of `compare` and `letters`."""

from typing import Any

import numpy as np
import pandas as pd

from errorstrata.errors import InputError, warn
from errorstrata.formula.terms import term_name
from errorstrata.inference.letters import letter_display
from errorstrata.inference.means import Means, warn_of_gaps
from errorstrata.inference.pairs import against_control, all_pairs, judge_pairs


def comparison_table(means: Means, adjust: str, control: Any, alpha: float) -> pd.DataFrame:
    if adjust == "dunnett" and control is None:
        raise InputError("Dunnett's test compares each level with a control. Name it with control=.")
    pairs = all_pairs(means.families) if control is None else against_control(means.families, means.rows_at(control))
    differences, p, half_width = judge_pairs(means.estimates, pairs, adjust, alpha)
    columns = means.levels(means.outer, pairs.first)
    columns |= means.levels(means.inner, pairs.first, "_1") | means.levels(means.inner, pairs.second, "_2")
    value = differences.value
    columns |= {"difference": value, "se": differences.se, "df": differences.df, "t": differences.t, "p": p}
    warn_of_gaps(value, f"differences of {term_name(means.inner)}")
    return pd.DataFrame({**columns, "lower": value - half_width, "upper": value + half_width})


def letters_table(means: Means, adjust: str, alpha: float) -> pd.DataFrame:
    pairs = all_pairs(means.families)
    p = judge_pairs(means.estimates, pairs, adjust, alpha).p
    table = means.table(alpha)
    values = table["mean"].to_numpy()
    letters = np.full(len(table), "", dtype=object)
    for rows, start, end in zip(means.families, pairs.starts, pairs.starts[1:], strict=False):
        square = np.ones((len(rows), len(rows)))
        square[np.triu_indices(len(rows), 1)] = p[start:end]
        known = np.isfinite(values[rows])
        square = np.minimum(square, square.T)[known][:, known]
        if not np.isnan(square).any():
            letters[rows[known]] = letter_display(values[rows[known]], square >= alpha)
    if not letters.all():
        warn(f"Some means of {term_name(means.inner)} have no letters, because their differences cannot be tested.")
    return table.assign(letters=letters.tolist())
