"""Covariates that would bias an analysis: one with a wild value, and a baseline that is also among the responses."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import product

import numpy as np
import pandas as pd

from errorstrata import tolerances
from errorstrata.arrays import Codes, Flags, Floats
from errorstrata.data.factor import label_text
from errorstrata.data.table import Table
from errorstrata.errors import listing
from errorstrata.formula.remedies import without_covariate
from errorstrata.notes import Note, WarningNote

# A large trial is searched on about so many rows, evenly spread.
_SEARCHED_ROWS = 4_000
# Values are wild if the gap before them is this many times the range of the rest, which is a Dixon ratio of 0.8. Normal
# data show that in under 1% of samples of six, and it is high enough to spare most skewed covariates.
_WILD_GAP, _LEAST_REST, _MOST_WILD = 4, 5, 3
_MOST_COLUMNS = 40
# A baseline stands in several rows of each subject. In a large trial, so many values are looked up to see if any does.
_PROBES = 4
# An exact relation counts if coarse values would give it by chance less often than this.
_BY_CHANCE = 0.001
# Nearly every other row must repeat one of the baseline rows' values; a few subjects may lack that row.
_REPEATED_SHARE = 0.7


def wild_values(table: Table, name: str, values: Floats) -> Iterator[Note]:
    """Dixon's (1950) test on the distinct values, so that a slip is found even if a whole plot's rows share it."""
    sample = np.unique(values[:: -(-len(values) // _SEARCHED_ROWS)])
    inner = sample[~np.isnan(sample)][_MOST_WILD:-_MOST_WILD]
    if len(inner) and (1 + _WILD_GAP) * np.ptp(inner) > np.fmax.reduce(values) - np.fmin.reduce(values):
        return
    distinct = np.unique(values[~np.isnan(values)])
    for count, ordered in product(range(1, _MOST_WILD + 1), (distinct, distinct[::-1])):
        rest, wild = ordered[:-count], ordered[-count:]
        if len(rest) >= _LEAST_REST * count and abs(wild[0] - rest[-1]) > _WILD_GAP * np.ptp(rest):
            yield WarningNote(
                "covariate-outlier",
                f"{name} is {listing(f'{value:g}' for value in wild)} in "
                f"{table.rows(np.flatnonzero(np.isin(values, wild)))}, far from its other values ({rest.min():g} to "
                f"{rest.max():g}). That decides its slope, and so every adjusted mean. Check for a slipped decimal "
                f"point.",
            )
            return


def baseline_among_responses(table: Table, response: Floats, name: str, covariate: Floats) -> Iterator[Note]:
    """At one time the response is the covariate itself: perhaps in other units, or as a change of 0 or a share of 100.

    Every column is tried as the time, since the model need not have it among its factors.
    """
    rows = np.arange(min(len(table), _SEARCHED_ROWS))
    if len(table) > _SEARCHED_ROWS:
        probes = covariate[np.linspace(0, len(table) - 1, _PROBES, dtype=int)]
        if np.isfinite(probes).all() and np.count_nonzero(np.isin(covariate, probes)) == _PROBES:
            return
        rows = np.random.default_rng(0).choice(len(table), _SEARCHED_ROWS, replace=False)
    elif len(np.unique(covariate)) > _REPEATED_SHARE * len(table):
        return
    rows = rows[~np.isnan(response[rows] + covariate[rows])]
    y, z = response[rows], covariate[rows]
    for time, column in table.usable(table.names[:_MOST_COLUMNS] if len(rows) else ()):
        with suppress(TypeError):  # A column of lists has no levels.
            codes, levels = pd.factorize(column.iloc[rows], use_na_sentinel=False)
            for level in _exactly_fitted(codes, y, z) if 1 < len(levels) <= len(rows) / 4 else ():
                here, at_level = codes == level, (column == levels[level]).to_numpy(bool, na_value=False)
                if (
                    _is_baseline(y, here, len(levels))
                    and np.isin(z[~here], covariate[at_level]).mean() > _REPEATED_SHARE
                ):
                    yield WarningNote(
                        "baseline-in-response",
                        f"At {time} {label_text(levels[level])} the response follows exactly from the covariate "
                        f"{name}, so those rows have no error, and tests reject too often. If {name} is the baseline, "
                        f"leave out those rows, or else leave out the covariate.",
                        without_covariate(name),
                    )
                    return


def _is_baseline(y: Floats, here: Flags, rivals: int) -> bool:
    """Whether an exact fit at these rows is neither luck with coarse values, nor a control at the end of the scale."""
    others = y[~here]
    tie = ((np.unique(others, return_counts=True)[1] / len(others)) ** 2).sum()
    value, is_constant = y[here][0], np.ptp(y[here]) <= tolerances.ROUNDING * np.abs(y).max()
    is_reference = np.isclose(value, 100) or (np.isclose(value, [0, 1]).any() and others.min() < value < others.max())
    # A column that only repeats a coarse response has a constant one at every level.
    is_reference = is_reference and len(np.unique(y)) > rivals
    return bool((is_reference or not is_constant) and tie ** (here.sum() - 2) * rivals < _BY_CHANCE)


def _exactly_fitted(codes: Codes, y: Floats, z: Floats) -> Codes:
    """The levels at which z varies, and a line on it leaves nothing of y but what single precision would."""
    counts, size = np.maximum(np.bincount(codes), 1), np.abs(z).max()
    y, z = (values - (np.bincount(codes, values) / counts)[codes] for values in (y, z))
    yy, yz, zz = (np.bincount(codes, products) for products in (y * y, y * z, z * z))
    varies = zz > tolerances.ROUNDING * (z @ z) / len(counts) + (tolerances.ROUNDING * size) ** 2
    return np.flatnonzero(
        varies & (counts > 3) & (yy * zz - yz**2 <= tolerances.NEGLIGIBLE * (yy + tolerances.NEGLIGIBLE * (y @ y)) * zz)
    )
