"""Covariates that would bias an analysis: one with a wild value, and a baseline that is also among the responses."""

from collections.abc import Iterator

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Codes, Floats
from errorstrata.data.factor import label_text
from errorstrata.data.table import Table
from errorstrata.errors import WarningNote
from errorstrata.strata.layout import Layout

# A large trial is searched on about so many rows, evenly spread.
_SEARCHED_ROWS = 4_000
# Dixon's ratio of a value's gap to the whole range. Normal data pass it in under 1% of samples of six, and it is high
# enough to spare most skewed covariates.
_DIXON_RATIO, _DIXON_LEAST_VALUES = 0.8, 6
# An exact relation counts if coarse values would give it by chance less often than this.
_BY_CHANCE = 0.001
# Nearly every other row must repeat one of the baseline rows' values; a few subjects may lack that row.
_REPEATED_SHARE = 0.7


def wild_value(table: Table, name: str, values: Floats) -> Iterator[str]:
    """Dixon's (1950) test on the distinct values, so that a slip is found even if a whole plot's rows share it."""
    sample = np.unique(values[:: -(-len(values) // _SEARCHED_ROWS)])
    sample = sample[~np.isnan(sample)]
    low, high = np.fmin.reduce(values), np.fmax.reduce(values)
    if len(sample) < _DIXON_LEAST_VALUES or sample[-2] - sample[1] > (1 - _DIXON_RATIO) * (high - low):
        return
    for extreme in (high, low):
        rest = values[(values != extreme) & ~np.isnan(values)]
        if np.ptp(rest) < (1 - _DIXON_RATIO) * (high - low):
            yield WarningNote(
                f"The covariate {name} is {extreme:g} in {table.rows(np.flatnonzero(values == extreme))}, far from its "
                f"other values ({rest.min():g} to {rest.max():g}). That one value decides its slope, and so every "
                "adjusted mean. Check it for a slipped decimal point."
            )


def baseline_among_responses(layout: Layout, response: Floats, name: str, covariate: Floats) -> Iterator[str]:
    """At one level of a factor the response is the covariate itself, perhaps in other units or as a change of zero."""
    rows = (
        np.arange(layout.units)
        if layout.units <= _SEARCHED_ROWS
        else np.random.default_rng(0).choice(layout.units, _SEARCHED_ROWS, replace=False)
    )
    rows = rows[~np.isnan(response[rows] + covariate[rows])]
    y, z = response[rows], covariate[rows]
    for factor in layout.factors.values() if len(rows) else ():
        codes = factor.at(rows)
        for level in _exactly_fitted(codes, y, z):
            here = codes == level
            is_repeated = np.isin(z[~here], covariate[factor.stored == level]).sum() > _REPEATED_SHARE * (~here).sum()
            tie = ((np.unique(y[~here], return_counts=True)[1] / max((~here).sum(), 1)) ** 2).sum()
            # Changes from the baseline have both signs, unlike the zero counts of a control.
            is_baseline = np.ptp(y[here]) > 0 or (not y[here].any() and y.min() < 0)
            if is_repeated and is_baseline and tie ** (here.sum() - 2) * len(factor.levels) < _BY_CHANCE:
                yield WarningNote(
                    f"At {factor.name} {label_text(factor.levels[level])} the response follows exactly from the "
                    f"covariate {name}, so those rows have no error, and tests reject too often. If {name} is the "
                    "baseline, leave out those rows, or else leave out the covariate."
                )
                return


def _exactly_fitted(codes: Codes, y: Floats, z: Floats) -> Codes:
    """The levels at which z varies, and a line on it leaves nothing of y but what single precision would."""
    counts, size = np.maximum(np.bincount(codes), 1), np.abs(z).max()
    y, z = (values - (np.bincount(codes, values) / counts)[codes] for values in (y, z))
    yy, yz, zz = (np.bincount(codes, products) for products in (y * y, y * z, z * z))
    varies = zz > tolerances.ROUNDING * (z @ z) / len(counts) + (tolerances.ROUNDING * size) ** 2
    return np.flatnonzero(varies & (counts > 3) & (yy * zz - yz**2 <= tolerances.NEGLIGIBLE * yy * zz))
