"""An upper bound to the A-efficiency of one factor within blocks.

The shares of information that the blocks take from the contrasts add up to a *loss* that is least when each
treatment is spread as evenly as it can be. No more contrasts can lose than the blocks have df, and the harmonic mean
is greatest when those that can lose share alike.
"""

import heapq
import math
from collections.abc import Sequence

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Codes


def loss_of(blocks: Codes, treatments: Codes) -> float:
    """The sum over contrasts of the share of information that lies between the blocks."""
    size = int(treatments.max()) + 1
    pairs, counts = np.unique(blocks * size + treatments, return_counts=True)
    scale = np.bincount(blocks)[pairs // size] * np.bincount(treatments)[pairs % size]
    return math.fsum((counts * counts / scale).tolist()) - 1


def least_loss(blocks: Codes, treatments: Codes) -> float:
    sizes, replication = np.bincount(blocks), np.bincount(treatments)
    return max(0.0, _spread(sizes, replication) - 1, _spread(replication, sizes) - 1)


def _spread(totals: Codes, weights: Codes) -> float:
    """The least sum of n^2 / (total x weight), if each total is split into whole numbers n, one for each weight."""
    distinct, repeats = np.unique(weights[weights > 0], return_counts=True)
    result = 0.0
    for total, times in zip(
        *(part.tolist() for part in np.unique(totals[totals > 0], return_counts=True)), strict=True
    ):
        # Raising n by one costs (2n + 1) / weight, so take the cheapest rises first.
        rises = [
            (1 / weight, 0, weight, count) for weight, count in zip(distinct.tolist(), repeats.tolist(), strict=True)
        ]
        heapq.heapify(rises)
        left = total
        while left:
            cost, n, weight, count = heapq.heappop(rises)
            result += times * min(left, count) * cost / total
            left -= min(left, count)
            heapq.heappush(rises, ((2 * n + 3) / weight, n + 1, weight, count))
    return result


def efficiency_bound(contrasts: int, loss: float, sharing: int, ridge: float = 0.0) -> float:
    """With `loss` shared among at most `sharing` of the contrasts, and `ridge` added to each efficiency factor."""
    sharing = min(sharing, contrasts)
    if loss <= tolerances.NEGLIGIBLE or not sharing:
        return 1.0 + ridge
    factor = 1 - loss / sharing + ridge
    return contrasts / ((contrasts - sharing) / (1 + ridge) + sharing / factor) if factor > 0 else 0.0


def is_orthogonal(groupings: Sequence[Codes], treatments: Codes) -> bool:
    return all(loss_of(blocks, treatments) <= tolerances.ROUNDING for blocks in groupings)
