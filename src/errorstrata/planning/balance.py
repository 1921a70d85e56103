"""Balances the treatments for covariates, by drawing many randomizations and taking one of the best at random (Morgan
and Rubin 2012). Each of them has the same efficiency in the blocks.

With T and E the covariates' sums of squares and products for treatments and for error, the covariance efficiency is
1 / (1 + trace(T inverse(E)) / the treatments' df) (Finney 1946). It is worked out for each size of unit.
"""

from collections.abc import Callable, Mapping
from itertools import compress
from typing import Any

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Codes, Floats
from errorstrata.data.factor import read_factor
from errorstrata.data.table import Table, as_number
from errorstrata.errors import DataError, DesignError, listing
from errorstrata.notes import warn
from errorstrata.planning.draws import Draws
from errorstrata.planning.request import PlanRequest
from errorstrata.planning.tiers import Tier
from errorstrata.progress import progress

# So many are drawn, but fewer if that would pass so many units in all.
_DRAWN, _FEWEST_DRAWN, _MOST_UNITS = 1_000, 100, 2_000_000
# The choice is among so many different ones, which lets a randomization test reach 5%; but among no more than half.
_KEPT = 20


def covariate_columns(request: PlanRequest) -> Floats:
    """Standardized. One that holds labels has a column for each level but the first."""
    table, columns = Table(request.frame), []
    for name in request.covariates:
        cells = table.column(name)
        if cells.dtype.kind == "O" and all(as_number(cell) is None for cell in cells.dropna()):
            factor = read_factor(table, name)
            values = np.eye(len(factor.levels))[factor.codes, 1:]
        else:
            values = table.numbers(name)[:, None]
        if len(empty := np.flatnonzero(np.isnan(values).any(axis=1))):
            raise DataError(f"The covariate {name} is empty in {table.rows(empty)}. Fill it in, or leave out the unit.")
        if not values.size or not np.ptp(values):
            raise DataError(f"The covariate {name} is the same on every unit, so there is nothing to balance.")
        columns.append((values - values.mean(axis=0)) / values.std(axis=0))
    return np.hstack(columns)


class _Line:
    """The treatments and the covariates among one size of unit, both free of the blocks above and orthonormal."""

    def __init__(self, tier: Tier, treatments: Floats, covariates: Floats) -> None:
        self.tier, classes = tier, tier.classes
        self.treatments, self.covariates = (self._basis(classes.means(columns)) for columns in (treatments, covariates))
        error_df = classes.size - 1 - tier.blocking.df - self.treatments.shape[1]
        self.can_adjust = 0 < self.covariates.shape[1] <= error_df

    def _basis(self, columns: Floats) -> Floats:
        blocking = self.tier.blocking
        left = blocking.eliminator.apply(columns) if blocking.groupings else columns - columns.mean(axis=0)
        vectors, sizes, _ = np.linalg.svd(left, full_matrices=False)
        return np.asarray(vectors[:, sizes > tolerances.COARSE])

    def efficiency(self, sources: Codes) -> float:
        """If each unit gets the treatments of its source."""
        classes = self.tier.classes
        products = self.treatments[classes.codes[sources[classes.members]]].T @ self.covariates
        shares = np.minimum(np.linalg.svd(products, compute_uv=False) ** 2, 1 - tolerances.NEGLIGIBLE)
        return float(1 / (1 + (shares / (1 - shares)).sum() / self.treatments.shape[1]))


def balanced(
    request: PlanRequest, treatments: Mapping[Tier, Floats], randomized: Callable[[], Codes], draws: Draws
) -> tuple[Codes, list[dict[str, Any]]]:
    """The chosen sources, and for each size of unit its covariance efficiency, beside the median of all the draws."""
    covariates, units = covariate_columns(request), request.layout.units
    lines = [line for tier, own in treatments.items() if (line := _Line(tier, own, covariates)).can_adjust]
    if not lines:
        raise DesignError(
            f"There is nothing to balance: {listing(request.covariates)} does not vary within the blocks, or no df are "
            "left for it. Give more units, or leave out covariates."
        )
    drawn, count = [], int(np.clip(_MOST_UNITS // units, _FEWEST_DRAWN, _DRAWN))
    with progress("Balancing the covariates", "plans", count) as advance:
        for _ in range(count):
            drawn.append(randomized())
            advance(1)
    efficiencies = np.array([[line.efficiency(sources) for line in lines] for sources in drawn])
    for line in compress(
        lines, (np.ptp(efficiencies, axis=0) < tolerances.NEGLIGIBLE) & (efficiencies[0] < tolerances.FULL_EFFICIENCY)
    ):
        warn(
            "irregular-field",
            f"No exchange of like {line.tier.unit_name} changes their balance for the covariates, so it is left "
            "to chance.",
        )
    losses = (1 / efficiencies).sum(axis=1)
    ordered = np.sort(losses)
    distinct = ordered[np.append(np.diff(ordered) > tolerances.NEGLIGIBLE, True)]
    good = np.flatnonzero(losses <= distinct[min(_KEPT - 1, (len(distinct) - 1) // 2)])
    chosen = good[draws.below(len(good))]
    records = [
        {
            "source": listing(factor.name for factor in line.tier.factors),
            "cov_ef": round(float(column[chosen]), 9),
            "by_chance": round(float(np.median(column)), 9),
        }
        for line, column in zip(lines, efficiencies.T, strict=True)
    ]
    return drawn[chosen], records
