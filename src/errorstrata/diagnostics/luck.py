"""Whether a figure is a statistic of some units, and the chance that a unit would equal it by luck."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Floats

# How much less often a sound table has a label that stands alone, or that names a summary, than a plain one.
PLAIN, LONE, NAMED = 1.0, 2e-3, 2e-5


def _deviation(values: Floats) -> float:
    centred = values - values.sum() / len(values)
    return math.sqrt(centred @ centred / (len(values) - 1))


STATISTICS: dict[str, Callable[[Floats], Any]] = {
    "total": lambda values: values.sum(),
    "mean": lambda values: values.sum() / len(values),
    "standard deviation": _deviation,
    "number": len,
}
RARER_STATISTICS: dict[str, Callable[[Floats], Any]] = {
    "standard error": lambda values: _deviation(values) / math.sqrt(len(values)),
    "standard deviation (over n)": np.std,
    "variance": lambda values: _deviation(values) ** 2,
    "median": np.median,
    "coefficient of variation": lambda values: 100 * _deviation(values) / values.mean(),
}
# Scores often agree with these by luck, so they are tried only under their own names.
EXTREMES: dict[str, Callable[[Floats], Any]] = {"largest value": np.max, "least value": np.min, "range": np.ptp}


def is_near(value: float, units: list[float]) -> bool:
    """A quick first test for a total, a mean, an s.d. or n, which spares a sound table nearly all the work."""
    present = [unit for unit in units if unit == unit]
    if len(present) < 2 or not math.isfinite(value):
        return False
    if value == len(present):
        return True
    total, step = sum(present), _last_digit(value)
    mean = total / len(present)
    deviation = math.hypot(*(unit - mean for unit in present)) / math.sqrt(len(present) - 1)
    return abs(value - total) <= step * len(present) or min(abs(value - mean), abs(value - deviation)) <= step


def chance_of(value: float, exact: float, units: Floats, statistic: str, oddness: float) -> float | None:
    """The chance that a unit would come as near to the statistic as `value` does; None if it is not near."""
    gap = abs(value - exact)
    if not gap < 1 + tolerances.COARSE * abs(value):
        return None
    step = _last_digit(value)
    unit_step = min(map(_last_digit, units[:20].tolist()))
    # Under a word such as "Mean", a figure that was cut short will do as well as a rounded one.
    allowed = step * (0.99 if oddness == NAMED else 0.5)
    if statistic == "total" and unit_step < 1:
        allowed = max(allowed, unit_step * math.sqrt(len(units)) / 2)  # The units may have been rounded since.
    if gap > allowed + tolerances.ACCUMULATED * abs(value) or (statistic == "number" and gap):
        return None
    spread = max(_deviation(units), unit_step)
    width = max(min(step, unit_step), 2 * gap)
    if statistic in EXTREMES and unit_step == 1 and np.ptp(units) < 20:
        return 1.0
    if oddness > LONE and ((units == value).any() or (gap and width > spread / 2)):
        return 1.0
    # Cauchy's density, since a real treatment can lie far from the others.
    distance = (value - float(units.mean())) / spread
    chance = min(1.0, width / (math.pi * spread * (1 + distance * distance)))
    # A figure with more decimals than any of many units was worked out, not measured.
    return chance / 20 if step < unit_step and len(units) > 5 else chance


def _last_digit(value: float) -> float:
    """The place of the last decimal that is written: 0.01 for 6.44, and 1 for a whole number."""
    digits, _, exponent = f"{value:.11e}".partition("e")
    return 10.0 ** max(-300, min(0, int(exponent) - len(digits.partition(".")[2].rstrip("0"))))
