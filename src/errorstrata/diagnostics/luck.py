"""Whether some figures are a statistic of their units, and the chance that a real treatment would agree so well."""

import math
from collections.abc import Callable, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Codes, Floats


def _deviation(values: Floats) -> float:
    centred = values - values.sum() / len(values)
    return math.sqrt(centred @ centred / (len(values) - 1))


STATISTICS: dict[str, Callable[[Floats], Any]] = {
    "total": lambda values: values.sum(),
    "mean": lambda values: values.sum() / len(values),
    "standard deviation": _deviation,
    "number": len,
    "standard error": lambda values: _deviation(values) / math.sqrt(len(values)),
    "standard deviation (over n)": np.std,
    "variance": lambda values: _deviation(values) ** 2,
    "median": np.median,
    "coefficient of variation": lambda values: 100 * _deviation(values) / values.mean(),
    "coefficient of variation (as a share)": lambda values: _deviation(values) / values.mean(),
    "largest value": np.max,
    "least value": np.min,
    "range": np.ptp,
}
# These are tried under any label, and the others only under their own names.
USUAL = ("total", "mean", "standard deviation", "number")
# A real treatment can stay near these in group after group, so only the trial's error speaks against it.
_AMONG_THE_UNITS = ("mean", "median", "largest value", "least value")


class Figure(NamedTuple):
    """A number in a suspect row, and the units that it may summarize. `keys` match units from figure to figure."""

    value: float
    units: Floats
    keys: Codes


class Rounding(NamedTuple):
    """The place of the last decimal in a column's suspect figures, and in its units."""

    step: float
    unit_step: float

    @classmethod
    def of(cls, figures: Sequence[Figure]) -> "Rounding":
        units = np.concatenate([figure.units[:20] for figure in figures[:3]])[:20]
        return cls(min(last_digit(figure.value) for figure in figures), min(map(last_digit, units.tolist())))


def is_near(value: float, units: list[float]) -> bool:
    """A quick first test for a total, a mean, an s.d. or n, which spares a sound table nearly all the work."""
    present = [unit for unit in units if unit == unit]
    if len(present) < 2 or not math.isfinite(value):
        return False
    if value == len(present):
        return True
    total, step = sum(present), last_digit(value)
    mean = total / len(present)
    deviation = math.hypot(*(unit - mean for unit in present)) / math.sqrt(len(present) - 1)
    return abs(value - total) <= step * len(present) or min(abs(value - mean), abs(value - deviation)) <= step


def agrees(figure: Figure, statistic: str, rounding: Rounding, may_be_cut_short: bool) -> bool:
    gap = _gap(figure, statistic)
    if statistic == "number":
        return gap == 0
    allowed = rounding.step * (0.99 if may_be_cut_short else 0.5)
    # The units may have been rounded since, unless they are small whole numbers.
    drift = rounding.unit_step * math.sqrt(len(figure.units))
    if statistic == "total" and (rounding.unit_step < 1 or drift < abs(figure.value) / 50):
        allowed = max(allowed, drift)
    if statistic == "mean" and rounding.step < rounding.unit_step and drift < abs(figure.value) / 5:
        allowed = max(allowed, drift / len(figure.units))
    return gap <= allowed + tolerances.ACCUMULATED * abs(figure.value)


def chance_of(columns: Sequence[tuple[list[Figure], Rounding]], statistic: str, is_named: bool) -> float:
    """The chance that a real treatment would come as near to the statistic as all these figures do.

    Its effect may lie anywhere, but it then keeps that distance from the others, to within the trial's error.
    """
    spreads = [_pooled_deviation(figures) for figures, _ in columns]
    share = _error_share([figures for figures, _ in columns], spreads)
    chance, effect = 1.0, None
    seen: set[tuple[float, ...]] = set()
    for (figures, rounding), spread in zip(columns, spreads, strict=True):
        for figure in figures:
            if statistic == "number" and not is_named and not _is_no_measurement(figure, rounding, is_named):
                continue  # An untreated control may score 5 beside five products.
            # A value that recurs is no fresh evidence.
            key = (figure.value, *np.sort(figure.units[:20])) if statistic in _AMONG_THE_UNITS else (figure.value,)
            if key in seen and not (statistic == "number" and _is_no_measurement(figure, rounding, is_named)):
                continue
            seen.add(key)
            width = max(min(rounding), 2 * _gap(figure, statistic))
            if statistic in _AMONG_THE_UNITS:
                # In a column that is mostly zeros, a zero is no surprise.
                ties = (np.count_nonzero(np.abs(figure.units - figure.value) <= width / 2) - 1) / len(figure.units)
                chance *= max(ties, width / max(width, math.sqrt(2 * math.pi) * spread * share))
                continue
            scale, offset = max(spread, rounding.unit_step), figure.value - float(figure.units.mean())
            density = _cauchy(offset, scale)
            if effect is None:
                effect = offset / scale
            elif statistic != "total" or len(figure.units) == 2:  # No real treatment follows the sum of many.
                density = max(density, _cauchy(offset - effect * scale, max(spread * share, width / 4)))
            is_tie = rounding.unit_step == 1 and (figure.units == figure.value).any()
            chance *= 1 if is_tie else min(1, width * density)
        # A figure with more decimals than any of many units was worked out, not measured.
        if rounding.step < rounding.unit_step and sum(len(figure.units) for figure in figures) > 5:
            chance /= 20
    return chance


def _is_no_measurement(figure: Figure, rounding: Rounding, is_named: bool) -> bool:
    """Whether a whole number stands out from the units, and so is likely to be a count of them."""
    is_far = not figure.units.min() / 2 < figure.value < 10 * figure.units.max()
    return is_far or (is_named and rounding.unit_step < 1)


def _gap(figure: Figure, statistic: str) -> float:
    return abs(figure.value - float(STATISTICS[statistic](figure.units)))


def _cauchy(distance: float, scale: float) -> float:
    """A density with long tails, since a real treatment can lie far from the others."""
    return 1 / (math.pi * scale * (1 + (distance / scale) * (distance / scale)))


def _pooled_deviation(figures: Sequence[Figure]) -> float:
    return math.sqrt(sum(_deviation(figure.units) ** 2 for figure in figures) / len(figures))


def _error_share(columns: Sequence[list[Figure]], spreads: Sequence[float]) -> float:
    """The share of the units' spread that is error, and not a difference that recurs from figure to figure."""
    scaled = [
        ((figure.units - figure.units.mean()) / spread, figure.keys)
        for figures, spread in zip(columns, spreads, strict=True)
        for figure in figures
        if spread
    ]
    if len(scaled) < 2:
        return 1.0
    deviations, keys = map(np.concatenate, zip(*scaled, strict=True))
    _, keys, counts = np.unique(keys, return_inverse=True, return_counts=True)
    errors = deviations - (np.bincount(keys, deviations) / counts)[keys]
    df = len(errors) - len(counts) - len(scaled) + 1
    return min(1.0, math.sqrt(errors @ errors / df)) if df > 0 else 1.0


@lru_cache(maxsize=256)
def last_digit(value: float) -> float:
    """The place of the last decimal that is written: 0.01 for 6.44, and 1 for a whole number."""
    digits, _, exponent = f"{value:.11e}".partition("e")
    return 10.0 ** max(-300, min(0, int(exponent) - len(digits.partition(".")[2].rstrip("0"))))
