"""The nonlinear curves, and their least-squares fit.

Each curve is linear in some of its parameters. Given the others, those follow by regression, so only one or two need a
search (Golub and Pereyra 1973), and a grid over all that the data could show finds the start. The functions take
complex numbers too, since an imaginary step gives an exact derivative (Squire and Trapp 1998).
"""

from collections.abc import Callable, Mapping
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from errorstrata.arrays import Floats

_IMAGINARY_STEP = 1e-30
# The points of the grid for one searched parameter and for each of two, and how many of the best are refined.
_GRID, _STARTS = {1: 240, 2: 24}, 4


class Searched(NamedTuple):
    """The range of a parameter. If `is_log` it is searched by ratios, and if `has_sign` its negatives are tried too."""

    low: float
    high: float
    is_log: bool = False
    has_sign: bool = False


class CurveModel(NamedTuple):
    """`columns` takes x and the searched parameters, and gives what multiplies each of the `linear` ones.

    `ranges` takes the sorted levels.
    """

    formula: str
    parameters: tuple[str, ...]
    linear: tuple[str, ...]
    columns: Callable[..., list[Any]]
    ranges: Callable[[Floats], dict[str, Searched]]
    needs_positive: bool = False

    def value(self, x: Any, parameters: Mapping[str, Any]) -> Any:
        with np.errstate(all="ignore"):
            columns = self.columns(x, **{name: parameters[name] for name in self.parameters if name not in self.linear})
            return sum(parameters[name] * column for name, column in zip(self.linear, columns, strict=True))

    def slope(self, x: Floats, parameters: Mapping[str, float]) -> Floats:
        return _derivative(self.value(x + 1j * _IMAGINARY_STEP, parameters))

    def jacobian(self, x: Floats, parameters: Mapping[str, float], free: list[str]) -> Floats:
        """(x, free parameters)."""
        moved = ({**parameters, name: parameters[name] + 1j * _IMAGINARY_STEP} for name in free)
        return np.reshape([_derivative(self.value(x, values)) for values in moved], (len(free), len(x))).T


def _derivative(values: Any) -> Floats:
    with np.errstate(over="ignore"):
        return np.asarray(values.imag / _IMAGINARY_STEP)


def _short_of(join: Any, x: Any) -> Any:
    return np.where(np.real(join - x) > 0, join - x, 0)


def _logistic(t: Any) -> Any:
    return (1 + np.tanh(t / 2)) / 2


def _log_logistic(x: Any, ed50: Any, slope: Any) -> list[Any]:
    at_zero = np.where(np.real(x) == 0, float(np.real(slope) > 0), np.nan)
    share = np.where(np.real(x) > 0, _logistic(-slope * np.log(x / ed50)), at_zero)
    return [1 - share, share]


def _rates(x: Floats, has_sign: bool) -> Searched:
    """From a curve that is straight within the data, to one that is a step between the closest levels."""
    return Searched(0.01 / np.ptp(x), 20 / np.diff(x).min(), True, has_sign)


def _doses(x: Floats) -> Searched:
    return Searched(x[x > 0].min() / 100, 100 * x.max(), True)


def _sigmoid(x: Floats) -> dict[str, Searched]:
    return {"rate": _rates(x, True), "midpoint": Searched(x[0] - 2 * np.ptp(x), x[-1] + 2 * np.ptp(x))}


CURVES = {
    "linear-plateau": CurveModel(
        "top - k max(join - x, 0)",
        ("top", "k", "join"),
        ("top", "k"),
        lambda x, join: [x * 0 + 1, -_short_of(join, x)],
        lambda x: {"join": Searched(x[0] + (x[1] - x[0]) / 2, x[-1] + (x[-1] - x[-2]) / 2)},
    ),
    "quadratic-plateau": CurveModel(
        "top - k max(join - x, 0)^2",
        ("top", "k", "join"),
        ("top", "k"),
        lambda x, join: [x * 0 + 1, -(_short_of(join, x) ** 2)],
        lambda x: {"join": Searched(x[0] + (x[1] - x[0]) / 2, x[-1] + 10 * np.ptp(x))},
    ),
    "mitscherlich": CurveModel(
        "top - k exp(-rate x)",
        ("top", "k", "rate"),
        ("top", "k"),
        lambda x, rate: [x * 0 + 1, -np.exp(-rate * x)],
        lambda x: {"rate": _rates(x, False)},
    ),
    "log-logistic": CurveModel(
        "bottom + (top - bottom) / (1 + (x / ed50)^slope)",
        ("bottom", "top", "ed50", "slope"),
        ("bottom", "top"),
        _log_logistic,
        lambda x: {"ed50": _doses(x), "slope": Searched(0.05, 50, True, True)},
        needs_positive=True,
    ),
    "logistic": CurveModel(
        "top / (1 + exp(-rate (x - midpoint)))",
        ("top", "rate", "midpoint"),
        ("top",),
        lambda x, rate, midpoint: [_logistic(rate * (x - midpoint))],
        _sigmoid,
    ),
    "gompertz": CurveModel(
        "top exp(-exp(-rate (x - midpoint)))",
        ("top", "rate", "midpoint"),
        ("top",),
        lambda x, rate, midpoint: [np.exp(-np.exp(_capped(-rate * (x - midpoint))))],
        _sigmoid,
    ),
    "michaelis-menten": CurveModel(
        "top x / (k + x)",
        ("top", "k"),
        ("top",),
        lambda x, k: [np.where(np.real(x) >= 0, x / (k + x), np.nan)],
        lambda x: {"k": _doses(x)},
        needs_positive=True,
    ),
}


def _capped(exponent: Any) -> Any:
    """exp(-exp(10)) is already zero, and a larger exponent would overflow."""
    return np.where(np.real(exponent) < 10, exponent, 10)


def least_squares(
    model: CurveModel, x: Floats, y: Floats, whitening: Floats, fixed: Mapping[str, float]
) -> tuple[dict[str, float], bool]:
    """The parameters that make whitening @ (y - curve) least, and whether one of them ran to the end of its range."""
    from scipy import optimize

    ranges = {name: found for name, found in model.ranges(np.sort(x)).items() if name not in fixed}
    is_free = np.array([name not in fixed for name in model.linear])
    given = np.array([fixed.get(name, 0.0) for name in model.linear])

    def solved(places: Floats, sign: float) -> tuple[dict[str, float], Floats]:
        """`places` run from 0 to 1 through each searched parameter's range."""
        values = {name: fixed[name] for name in model.parameters if name in fixed and name not in model.linear}
        for (name, (low, high, is_log, has_sign)), place in zip(ranges.items(), places, strict=True):
            values[name] = (low * (high / low) ** place if is_log else low + (high - low) * place) * (
                sign if has_sign else 1
            )
        with np.errstate(all="ignore"):
            columns = np.nan_to_num(whitening @ np.column_stack(model.columns(x, **values)), posinf=0, neginf=0)
        left, linear = whitening @ y - columns @ given, given.copy()
        lengths = np.abs(columns[:, is_free]).max(axis=0) + np.finfo(float).tiny
        with np.errstate(over="ignore"):
            scaled = np.linalg.lstsq(columns[:, is_free] / lengths, left, rcond=None)[0]
            linear[is_free] = scaled / lengths
        return values | dict(zip(model.linear, linear, strict=True)), left - columns[:, is_free] / lengths @ scaled

    if not ranges:
        return solved(np.empty(0), 1)[0], False
    signs = (1, -1) if any(found.has_sign for found in ranges.values()) else (1,)
    grid = product(product(np.linspace(0, 1, _GRID[len(ranges)]), repeat=len(ranges)), signs)
    scored = sorted((float(np.sum(solved(np.array(places), sign)[1] ** 2)), places, sign) for places, sign in grid)
    best = []
    for _, places, sign in scored[:_STARTS]:
        found = optimize.least_squares(
            lambda places, sign=sign: solved(places, sign)[1],
            places,
            "3-point",
            (0, 1),
            xtol=1e-14,
            ftol=1e-14,
            gtol=1e-14,
        )
        best.append((found.cost, -sign, tuple(found.x)))
    _, against, places = min(best)
    return solved(np.array(places), -against)[0], bool((np.abs(np.array(places) - 0.5) > 0.4999).any())
