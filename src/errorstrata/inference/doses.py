"""What a dose experiment is for: the optimum, and the dose that gives a chosen response."""

from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple, Protocol

import numpy as np
import pandas as pd

from errorstrata import tolerances
from errorstrata.arrays import Codes, Floats, ratio
from errorstrata.data.names import free_name
from errorstrata.data.table import as_number
from errorstrata.errors import InputError, listing
from errorstrata.inference.analysis import Analysis
from errorstrata.inference.distributions import t_quantile
from errorstrata.inference.estimates import LinearFunctions
from errorstrata.inference.inverse import solutions
from errorstrata.inference.settings import on_units, warn_of_extrapolation
from errorstrata.inference.surface import Surface
from errorstrata.notes import warn
from errorstrata.treatments.weights import Point

_NEWTON_STEPS = 50
OPTIMUM_COLUMNS = ["variable", "estimate", "se", "lower", "upper", "response", "kind"]


class Curves(Protocol):
    """An estimated function of one variable for each of some families: a model's own, or a nonlinear curve."""

    @property
    def analysis(self) -> Analysis: ...

    @property
    def variable(self) -> str: ...

    @property
    def range(self) -> tuple[float, float]: ...

    @property
    def families(self) -> Sequence[int]: ...

    def levels(self, families: Sequence[int]) -> dict[str, Any]: ...

    def values(self, family: int, x: Floats) -> LinearFunctions: ...

    def slope(self, family: int, x: float) -> float: ...

    def on_units(self) -> tuple[Floats, Codes]:
        """Each unit's value of the variable, and its family."""


class ModelCurves(NamedTuple):
    """A surface over one variable."""

    surface: Surface

    @property
    def analysis(self) -> Analysis:
        return self.surface.analysis

    @property
    def variable(self) -> str:
        return self.surface.over[0]

    @property
    def range(self) -> tuple[float, float]:
        return float(self.surface.ranges[0, 0]), float(self.surface.ranges[1, 0])

    @property
    def families(self) -> Sequence[int]:
        return self.surface.families

    def levels(self, families: Sequence[int]) -> dict[str, Any]:
        return self.surface.levels(families)

    def values(self, family: int, x: Floats) -> LinearFunctions:
        return self.surface.at(family, self.surface.point(x[:, None]))

    def slopes(self, family: int, x: Floats) -> LinearFunctions:
        return self.surface.at(family, self.surface.gradient(x[:, None], 0))

    def slope(self, family: int, x: float) -> float:
        return float(self.slopes(family, np.array([x])).value[0])

    def on_units(self) -> tuple[Floats, Codes]:
        return on_units(self.analysis, self.variable), self.surface.means.margin.rows


def with_levels(source: Curves | Surface, rows: list[tuple[Any, ...]], columns: list[str]) -> pd.DataFrame:
    """Each row starts with its family, for which the levels of its factors are put in."""
    levels = source.levels([row[0] for row in rows])
    table = pd.DataFrame([row[1:] for row in rows], columns=columns)
    return pd.DataFrame({**{free_name(name, columns): values for name, values in levels.items()}, **table})


def numbers_of(given: Any, option: str) -> list[float]:
    values = [as_number(value) for value in (given if np.ndim(given) == 1 else [given])]
    if not values or any(value is None or not np.isfinite(value) for value in values):
        raise InputError(f"{option} needs finite numbers, not {given!r}.")
    return [value or 0.0 for value in values]


def effective_doses(curves: Curves, responses: Any, alpha: float) -> pd.DataFrame:
    scale, rows = curves.analysis.origin.scale, list[tuple[Any, ...]]()
    for family in curves.families:
        for response in numbers_of(responses, "responses"):
            if np.isnan(target := scale.forward(response)):
                example = " Give a proportion, such as 0.5." if curves.analysis.mean_name == "proportion" else ""
                raise InputError(f"The model's {curves.analysis.mean_name} can never be {response:g}.{example}")
            found = solutions(partial(curves.values, family), target, *curves.range, alpha)
            for x, lower, upper, _ in found:
                se = ratio(curves.values(family, np.array([x])).se[0], abs(curves.slope(family, x)))
                rows.append((family, response, x, float(se), lower, upper))
            if not found:
                warn(
                    "no-solution",
                    f"A fitted curve never reaches {response:g}, or cannot be estimated, so its effective dose is "
                    "left blank.",
                )
                rows.append((family, response, *[np.nan] * 4))
            if len(found) > 1:
                warn("several-solutions", f"A fitted curve passes {response:g} more than once. Each has a row.")
    table = with_levels(curves, rows, ["response", "estimate", "se", "lower", "upper"])
    warn_of_limits(table, curves.variable, *curves.range)
    return table


def warn_of_limits(table: pd.DataFrame, variable: str, low: float, high: float) -> None:
    warn_of_extrapolation(variable, table["estimate"].to_numpy(float), low, high)
    if np.isinf(table[["lower", "upper"]].to_numpy(float)).any():
        warn(
            "unbounded-limits",
            f"The data set no finite limit to {variable} on one side or both, because the slope or the curvature that "
            "locates it is not significant. Its standard error then makes it look more precise than it is.",
        )


def optimum_table(surface: Surface, slope: Any, alpha: float) -> pd.DataFrame:
    """`response` is on the scale of the data."""
    slopes, scale = read_slopes(surface.analysis, surface.over, slope), surface.analysis.origin.scale
    find = _along_one if len(surface.over) == 1 else _stationary_point
    rows = [(family, *row) for family in surface.families for row in find(surface, family, slopes, alpha)]
    table = with_levels(surface, rows, OPTIMUM_COLUMNS)
    if table["estimate"].isna().all() and surface.analysis.effects.curves:
        raise InputError(
            f"No optimum was found from the middle of the data. A spline can have several, or none. Use predict on a "
            f"grid of {listing(surface.over)}."
        )
    if table["estimate"].isna().all():
        raise InputError(
            f"The fitted response has no point at which its slope on {listing(surface.over)} is "
            f"{listing(f'{value:g}' for value in slopes)}. An optimum needs curvature that the data can estimate, as "
            f"in {surface.over[0]} + I({surface.over[0]}**2)."
        )
    if table["estimate"].isna().any():
        warn(
            "no-solution", "Some of the fitted curves have no optimum, or cannot be estimated, so theirs is left blank."
        )
    for name, ends in zip(surface.over, surface.ranges.T, strict=True):
        warn_of_limits(table[table["variable"] == name], name, *ends)
    if (table["kind"] == "saddle").any():
        warn(
            "saddle",
            "The stationary point is a saddle: the response rises from it in one direction and falls in another. It "
            "is neither the best setting nor the worst.",
            advice="See plot_surface.",
        )
    if scale.problem:
        return table
    if scale.is_falling:
        table["kind"] = table["kind"].replace({"maximum": "minimum", "minimum": "maximum"})
    return table.assign(response=scale.back(table["response"].to_numpy()))


def read_slopes(analysis: Analysis, over: Sequence[str], slope: Any) -> Floats:
    if isinstance(slope, Mapping):
        if strangers := [name for name in slope if name not in over]:
            raise InputError(f"slope names {listing(strangers)}, and the optimum is over {listing(over)}.")
        slope = [slope.get(name, 0) for name in over]
    slopes = numbers_of(slope, "slope")
    if len(slopes) != len(over) and (len(slopes) > 1 or slopes[0]):
        raise InputError(f"slope needs one number for each of {listing(over)}.")
    if any(slopes) and (analysis.origin.scale.is_curved or analysis.origin.scale.problem):
        raise InputError(
            "A price ratio is a slope of the response itself, and this fit is on another scale. Analyse the response "
            "as it was measured, or leave out slope."
        )
    multiple = analysis.origin.scale.forward(1) - analysis.origin.scale.forward(0) if any(slopes) else 1
    return np.asarray(multiple * np.broadcast_to(slopes, len(over)))


def _along_one(surface: Surface, family: int, slopes: Floats, alpha: float) -> Iterator[tuple[Any, ...]]:
    curves, (low, high) = ModelCurves(surface), surface.ranges[:, 0]
    is_straight = surface.gradient(np.linspace(low, high, 7)[1:-1, None], 0).is_constant
    found = [] if is_straight else solutions(partial(curves.slopes, family), slopes[0], low, high, alpha)
    if len(found) > 1:
        warn("several-solutions", f"The fitted curve in {curves.variable} turns more than once. Each turn has a row.")
    for x, lower, upper, rises in found:
        curvature = _hessian(surface, family, np.array([x]))[0, 0]
        se, response = curves.slopes(family, np.array([x])).se[0], curves.values(family, np.array([x])).value[0]
        yield (
            curves.variable,
            x,
            float(ratio(se, abs(curvature))),
            lower,
            upper,
            response,
            "minimum" if rises else "maximum",
        )
    if not found:
        yield curves.variable, *[np.nan] * 5, ""


def _gradients(surface: Surface, x: Floats) -> Point:
    """A row for each variable."""
    return Point.stacked([surface.gradient(x[None], variable) for variable in range(len(x))])


def _curvatures(surface: Surface, x: Floats) -> Point:
    """A row for each pair of variables."""
    steps = 10 * np.diag(surface.steps(x[None])[0])
    ahead, behind = ([surface.gradient(x + sign * steps, at) for at in range(len(x))] for sign in (1, -1))
    return Point.stacked(ahead).less(Point.stacked(behind), np.tile(2 * steps.diagonal(), len(x)))


def _hessian(surface: Surface, family: int, x: Floats) -> Floats:
    matrix = surface.at(family, _curvatures(surface, x)).value.reshape(len(x), len(x))
    return np.asarray(matrix + matrix.T) / 2


def _stationary_point(surface: Surface, family: int, slopes: Floats, alpha: float) -> Iterator[tuple[Any, ...]]:
    """By Newton's method from the middle of the data, with each variable in units of its range.

    A small change g in the gradient moves the point by -inverse(Hessian) g, which gives its standard errors.
    """
    x, sizes = surface.ranges.mean(axis=0), surface.ranges[1] - surface.ranges[0]
    for _ in range(_NEWTON_STEPS):
        gradient = (surface.at(family, _gradients(surface, x)).value - slopes) * sizes
        hessian = _hessian(surface, family, x) * np.outer(sizes, sizes)
        curvatures, axes = np.linalg.eigh(np.nan_to_num(hessian))
        is_flat = np.abs(curvatures).min() <= tolerances.COARSE * max(
            np.abs(curvatures).max(), np.abs(gradient).max() / 1e3
        )
        if is_flat or not np.isfinite(hessian + gradient).all():
            break
        step = np.linalg.solve(hessian, gradient)
        x = x - sizes * step
        if np.abs(step).max() > tolerances.OVERLAP * (1 + np.abs((x - surface.ranges[0]) / sizes).max()):
            continue
        found = surface.at(family, _gradients(surface, x).combined(np.linalg.inv(hessian) * np.outer(sizes, sizes)))
        along = np.kron(*[axes[:, [np.abs(curvatures).argmin()]].T * sizes] * 2)
        flattest = surface.at(family, _curvatures(surface, x).combined(along))
        if not (abs(flattest.t) > t_quantile(alpha, flattest.df)).all():
            warn(
                "unbounded-limits",
                "The surface is nearly a ridge: in one direction its curvature is not significant. The stationary "
                "point may lie anywhere along that ridge and be of another kind, so its limits are too narrow.",
            )
        kind = "maximum" if curvatures[-1] < 0 else "minimum" if curvatures[0] > 0 else "saddle"
        response, half_width = (
            surface.at(family, surface.point(x[None])).value[0],
            t_quantile(alpha, found.df) * found.se,
        )
        for row in zip(surface.over, x, found.se, x - half_width, x + half_width, strict=True):
            yield *row, response, kind
        return
    yield from ((name, *[np.nan] * 5, "") for name in surface.over)
