"""Measures of each genotype's stability over the environments, from the table of means."""

import numpy as np
import pandas as pd

from errorstrata import tolerances
from errorstrata.arrays import Floats, ratio
from errorstrata.errors import ConvergenceError, DesignError
from errorstrata.notes import WarningNote, announce, hand_on
from errorstrata.series.two_way import MOST_FILLED, MOST_PREDICTED, TwoWay, filled, without_main_effects

_MOST_ROUNDS, _SETTLED = 10_000, 1e-11
# A slope and the deviations from it need so many environments.
_FEWEST_FOR_A_SLOPE = 3
_MEASURES = ("ecovalence", "shukla", "superiority", "rank_difference", "rank_variance")


def stability_table(table: TwoWay) -> pd.DataFrame:
    """The regressions use only the cells that have values. The other measures need every cell, so empty ones are
    filled."""
    table.require_few_empty(1 if table.is_factor_analytic else MOST_PREDICTED)
    genotypes, columns = len(table.values), _joint_regression(table.values)
    if np.isnan(table.values).mean() <= MOST_FILLED:
        columns |= _measures(filled(table.values, 1))
        hand_on(notes := list(table.notes(1)))
    else:
        columns |= dict.fromkeys(_MEASURES, np.full(genotypes, np.nan))
        text = f"More than {MOST_FILLED:.0%} of the cells have no data, so only the regressions are given."
        notes = [*announce([WarningNote("not-estimable", text)])]
    levels = table.genotypes.at(np.arange(genotypes))
    found = pd.DataFrame({**{f"{n}_level" if n in columns else n: own for n, own in levels.items()}, **columns})
    found.attrs["notes"] = tuple(notes)
    return found


def _joint_regression(values: Floats) -> dict[str, Floats]:
    """Each genotype's line on the environments' effects (Finlay and Wilkinson 1963), with slopes that average 1.

    In a complete table those effects are the environments' means. Otherwise they and the lines are fitted in turn, by
    least squares (Digby 1979). A genotype in too few environments keeps the slope 1, and none is given for it.
    """
    is_seen = ~np.isnan(values)
    counts, data = is_seen.sum(axis=1), np.nan_to_num(values - np.nanmean(values))
    has_slope, effects = counts >= _FEWEST_FOR_A_SLOPE, data.sum(axis=0) / is_seen.sum(axis=0)
    if not has_slope.any() or np.ptp(effects) <= tolerances.ACCUMULATED * np.abs(data).max():
        raise DesignError("The environments do not differ, or no genotype is in three of them, so there are no slopes.")
    for _ in range(_MOST_ROUNDS):
        effects = effects - effects.mean()
        centres = is_seen @ effects / counts
        apart = is_seen * (effects - centres[:, None])
        squares = (apart**2).sum(axis=1)
        slopes = np.where(has_slope, np.nan_to_num(ratio((apart * data).sum(axis=1), squares), nan=1), 1)
        intercepts = data.sum(axis=1) / counts - slopes * centres
        new = slopes @ (is_seen * (data - intercepts[:, None])) / (slopes**2 @ is_seen) * slopes[has_slope].mean()
        if is_seen.all() or np.abs(new - new.mean() - effects).max() <= _SETTLED * np.ptp(effects):
            break
        effects = new
    else:
        raise ConvergenceError(
            "The joint regression did not converge. Leave out genotypes that were in few environments."
        )
    residuals = is_seen * (data - intercepts[:, None] - np.outer(slopes, effects))
    deviations = ratio((residuals**2).sum(axis=1), counts - 2)
    return {
        "mean": np.nanmean(values) + intercepts,
        "slope": np.where(has_slope, slopes, np.nan),
        "slope_se": np.sqrt(ratio(deviations, squares)),
        "deviation_ms": deviations,
    }


def _measures(values: Floats) -> dict[str, Floats]:
    """Of Wricke (1962), Shukla (1972), Lin and Binns (1988), and the S1 and S2 of Nassar and Huehn (1987)."""
    genotypes, environments = values.shape
    interaction = without_main_effects(values, np.ones(values.shape, bool))
    ecovalence = (interaction**2).sum(axis=1)
    shukla = (genotypes * ecovalence - ecovalence.sum() / (genotypes - 1)) / ((genotypes - 2) * (environments - 1))
    superiority = ((values - values.max(axis=0)) ** 2).mean(axis=1) / 2
    # Values that differ only by rounding are ties.
    rounded = np.rint(interaction / (tolerances.OVERLAP * (np.ptp(values) or 1)))
    ranks = np.sort(pd.DataFrame(rounded).rank().to_numpy(), axis=1)
    # In sorted order, each rank is the larger in as many pairs as come before it, and the smaller in the rest.
    difference = ranks @ (2 * np.arange(environments) + 1 - environments) / (environments * (environments - 1) / 2)
    return dict(zip(_MEASURES, (ecovalence, shukla, superiority, difference, ranks.var(axis=1, ddof=1)), strict=True))
