"""A nonlinear curve through a factor's means, by generalized least squares.

With J the curve's derivatives by its parameters and V the covariance of the means, a small change in the means moves
the parameters by (J' inverse(V) J)^-1 J' inverse(V) times that change. So the parameters are, to first order, linear
functions of the means, and get their errors and df from the analysis. Lack of fit does not enter those errors.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from errorstrata import limits, tolerances
from errorstrata.arrays import Codes, Floats
from errorstrata.data.table import Table
from errorstrata.errors import InputError, listing, require_choice, suggestion
from errorstrata.formula.model import Texts
from errorstrata.inference.analysis import Analysis, Origin
from errorstrata.inference.curve_models import CURVES, CurveModel, least_squares
from errorstrata.inference.distributions import t_quantile
from errorstrata.inference.doses import OPTIMUM_COLUMNS, numbers_of, read_slopes, warn_of_limits, with_levels
from errorstrata.inference.estimates import USUAL_LEVEL, Estimates, LinearFunctions
from errorstrata.inference.inverse import grid_around
from errorstrata.inference.joint import joint_test
from errorstrata.inference.means import SCALES, Means, means_of, warn_of_gaps
from errorstrata.inference.parts import estimable_means
from errorstrata.inference.predictions import beside_new_rows, codes_in
from errorstrata.inference.settings import warn_of_extrapolation
from errorstrata.notes import Note, WarningNote, warn

# A curve has reached its plateau if the data cover this share of its rise or fall.
_REACHED = 0.9
# Lack of fit gets a warning at this level.
_CLEAR = 0.01
# Halvings that leave nothing of an interval, the relative step of a derivative, and the largest usable number.
_HALVINGS, _STEP, _HUGE = 80, 1e-6, 1e60


class _Fitted(NamedTuple):
    """One family's curve through the `rows` of the means. `gain` is (free parameters, all the means).

    `unidentified` has a row for each direction in which the parameters can move without changing the fit.
    """

    parameters: dict[str, float]
    rows: Codes
    gain: Floats
    unidentified: Floats
    is_at_bound: bool


@dataclass(frozen=True, eq=False)
class FittedCurves:
    """A curve for each family of the `means`, whose last factor is the variable."""

    means: Means
    name: str
    fixed: Mapping[str, float]
    fits: list[_Fitted]
    notes: tuple[Note, ...] = ()

    @property
    def analysis(self) -> Analysis:
        return self.means.analysis

    @property
    def origin(self) -> Origin:
        return self.analysis.origin

    @property
    def model(self) -> CurveModel:
        return CURVES[self.name]

    @property
    def free(self) -> list[str]:
        return [name for name in self.model.parameters if name not in self.fixed]

    @property
    def variable(self) -> str:
        return self.means.inner[0]

    @cached_property
    def x(self) -> Floats:
        """For each mean."""
        return _scores(self.means)

    @property
    def range(self) -> tuple[float, float]:
        return float(self.x.min()), float(self.x.max())

    @property
    def families(self) -> Sequence[int]:
        return range(len(self.fits))

    def levels(self, families: Sequence[int]) -> dict[str, Any]:
        return self.means.levels(self.means.outer, np.array([self.fits[at].rows[0] for at in families], np.intp))

    def _linearized(self, family: int, values: Floats, gradients: Floats) -> LinearFunctions:
        """Functions of a family's parameters, with their (functions, free parameters) derivatives."""
        # Far outside the data a curve can grow past what can be squared.
        is_modest = (np.abs(gradients) < _HUGE).all(axis=1) & (np.abs(values) < _HUGE)
        fit, gradients = self.fits[family], np.where(is_modest[:, None], gradients, 0)
        found = self.means.estimates.combined(gradients @ fit.gain).singly()
        is_known = (
            np.abs(gradients @ fit.unidentified.T)
            <= tolerances.COARSE * (np.abs(gradients) @ np.abs(fit.unidentified.T))
        ).all(axis=1)
        is_known &= is_modest
        df = np.where(gradients.any(axis=1), found.df, np.inf)
        return found._replace(
            value=np.where(is_known, values, np.nan),
            variance=np.where(is_known, found.variance, np.nan),
            df=np.where(is_known, df, np.nan),
        )

    def values(self, family: int, x: Floats) -> LinearFunctions:
        parameters = self.fits[family].parameters
        return self._linearized(family, self.model.value(x, parameters), self.model.jacobian(x, parameters, self.free))

    def slope(self, family: int, x: float) -> float:
        return float(self.model.slope(np.array([x]), self.fits[family].parameters)[0])

    def on_units(self) -> tuple[Floats, Codes]:
        families, rows = self.means.families, self.means.margin.rows
        return self.x[rows], np.repeat(np.arange(len(families)), list(map(len, families)))[rows]

    def parameters(self) -> pd.DataFrame:
        rows, names = [], self.model.parameters
        picking = np.array([[float(name == other) for other in self.free] for name in names])
        for family, fit in enumerate(self.fits):
            found = self._linearized(family, np.array([fit.parameters[name] for name in names]), picking)
            self.means.estimates.errors.warn_of(self.means.estimates.doubts_of_means(found), "parameters")
            se, df = (np.where(picking.any(axis=1), values, np.nan) for values in (found.se, found.df))
            half_width = t_quantile(USUAL_LEVEL, df) * se
            columns = names, found.value, se, df, found.value - half_width, found.value + half_width
            rows += [(family, *row) for row in zip(*columns, strict=True)]
        return with_levels(self, rows, ["parameter", "estimate", "se", "df", "lower", "upper"])

    def _test(self, weights: Floats, values: Floats) -> tuple[int, float, float, float]:
        """That some functions of the means are zero, whose values are given."""
        if not len(weights):
            return 0, np.nan, np.nan, np.nan
        sizes = np.linalg.norm(weights, axis=1)
        if not (sizes > 0).all() or not np.isfinite(values).all():
            return len(weights), np.nan, np.nan, np.nan
        test = joint_test(replace(self.means.estimates.combined(weights / sizes[:, None]), values=values / sizes))
        return test.df, test.den_df, test.statistic, test.p

    def lack_of_fit(self) -> pd.DataFrame:
        from scipy.linalg import null_space

        rows = []
        for family, fit in enumerate(self.fits):
            x, picked = self.x[fit.rows], np.eye(len(self.x))[fit.rows]
            jacobian = _with_unit_columns(self.model.jacobian(x, fit.parameters, self.free))[0]
            contrasts = null_space(jacobian.T, tolerances.OVERLAP).T
            missed = self.means.singly.value[fit.rows] - self.model.value(x, fit.parameters)
            rows.append((family, *self._test(contrasts @ picked, contrasts @ missed)))
        return with_levels(self, rows, ["df", "den_df", "F", "p"])

    def differences(self) -> pd.DataFrame:
        """Wald tests that the families share each parameter, and all of them."""
        rows, free = [], self.free
        if len(self.fits) > 1:
            gains, each = np.array([fit.gain for fit in self.fits]), np.eye(len(free))
            values = np.array(
                [
                    self._linearized(at, np.array([fit.parameters[n] for n in free]), each).value
                    for at, fit in enumerate(self.fits)
                ]
            )
            for name, places in [*((name, [at]) for at, name in enumerate(free)), ("all", list(range(len(free))))]:
                weights = (gains[1:] - gains[0])[:, places].reshape(-1, len(self.x))
                rows.append((name, *self._test(weights, (values[1:] - values[0])[:, places].ravel())))
        return pd.DataFrame(rows, columns=["parameter", "df", "den_df", "F", "p"])

    def predictions(self, new: Any, alpha: float, scale: str | None) -> pd.DataFrame:
        require_choice("scale", scale, SCALES)
        table, outer = Table(new), self.means.outer
        if absent := [name for name in self.means.margin.factors if name not in table.names]:
            raise InputError(f"The new rows need a column for {listing(absent)}. Add it.")
        x, found = table.numbers(self.variable), np.full((3, len(table)), np.nan)
        warn_of_extrapolation(self.variable, x, *self.range)
        codes = np.reshape(
            [codes_in(table, self.analysis.layout.factors[name]) for name in outer], (len(outer), len(x))
        ).T
        for family, fit in enumerate(self.fits):
            if (here := (codes == self.means.margin.codes[fit.rows[0], :-1]).all(axis=1)).any():
                values = self.values(family, x[here])
                found[:, here] = values.value, values.se, values.df
        warn_of_gaps(found[0], "predictions")
        return beside_new_rows(self.analysis, table, (found[0], found[1], found[2]), alpha, scale)

    def optimum(self, slope: Any, alpha: float) -> pd.DataFrame:
        """The limits are those of the delta method."""
        target, rows, scale = read_slopes(self.analysis, [self.variable], slope)[0], [], self.analysis.origin.scale
        if not target and "join" not in self.model.parameters:
            raise InputError(
                f"A {self.name} curve only nears its plateau, so it has no highest point. Give a price ratio as slope, "
                "or use effective_dose."
            )
        for family, fit in enumerate(self.fits):
            x, gradient = self._best(fit.parameters, target), []
            for name in self.free:
                step = _STEP * (abs(fit.parameters[name]) or 1)
                ahead, behind = (
                    self._best({**fit.parameters, name: fit.parameters[name] + s}, target) for s in (step, -step)
                )
                gradient.append((ahead - behind) / (2 * step) if abs(ahead - behind) > 1e-12 * abs(x) else 0)
            found = self._linearized(family, np.array([x]), np.array([gradient]))
            x, se = found.value[0], found.se[0]
            half_width, response = t_quantile(alpha, found.df)[0] * se, self.values(family, found.value).value[0]
            rises = (self.slope(family, self.range[0] + _STEP * np.ptp(self.x)) > 0) != (
                not scale.problem and scale.is_falling
            )
            kind = "" if np.isnan(x) else "maximum" if rises else "minimum"
            response = response if scale.problem else float(scale.back(response))
            rows.append((family, self.variable, x, se, x - half_width, x + half_width, response, kind))
        table = with_levels(self, rows, OPTIMUM_COLUMNS)
        if table["estimate"].isna().any():
            warn(
                "no-solution",
                "A curve is nowhere as steep as the slope that was asked for, or its plateau is not known, so its "
                "optimum is left blank.",
            )
        warn_of_limits(table, self.variable, *self.range)
        return table

    def _best(self, parameters: Mapping[str, float], target: float) -> float:
        """The last x at which the curve is steeper than the target, by bisection, which also finds a corner."""
        grid = grid_around(*self.range)
        grid = grid[grid >= min(self.range[0], 0)]
        sign = np.sign(np.nansum(self.model.slope(np.sort(self.x), parameters))) or 1

        def is_steeper(x: Floats) -> Any:
            return sign * (self.model.slope(x, parameters) - target) > 0

        steep = np.flatnonzero(is_steeper(grid))
        if not len(steep) or steep[-1] == len(grid) - 1:
            return np.nan
        low, high = grid[steep[-1]], grid[steep[-1] + 1]
        for _ in range(_HALVINGS):
            middle = (low + high) / 2
            low, high = (middle, high) if is_steeper(np.array([middle]))[0] else (low, middle)
        return float(high)

    def doubts(self) -> Iterator[Note]:
        def where(families: Sequence[int]) -> str:
            labels = zip(*self.levels(families).values(), strict=True)
            return f" for {listing('/'.join(map(str, levels)) for levels in labels)}" if self.means.outer else ""

        if short := [family for family in self.families if not self._has_plateau(self.fits[family])]:
            yield WarningNote(
                "no-plateau",
                f"The data do not show the curve's plateau{where(short)}: they end before it, or it starts at once. "
                "The parameters that describe it are then poorly determined, and their limits are too narrow. One of "
                "them could be held at a known value, or a simpler curve fitted.",
                advice="Give the value in fixed, or use trends.",
            )
        if loose := [
            family for family in self.families if len(self.fits[family].unidentified) or self.fits[family].is_at_bound
        ]:
            yield WarningNote(
                "not-estimable",
                f"The means do not determine every parameter of the curve{where(loose)}. Those are left blank, or "
                "stand at the end of the range that was searched. One of them could be held at a known value, or "
                "another curve chosen.",
                advice="Give the value in fixed.",
            )
        if poor := np.flatnonzero(self.lack_of_fit()["p"] < _CLEAR / len(self.fits)).tolist():
            yield WarningNote(
                "poor-curve",
                f"The {self.name} curve clearly misses the means{where(poor)}, so its parameters and limits can "
                "mislead. Another curve may fit better.",
                advice="See lack_of_fit and plot_curves.",
            )

    def _has_plateau(self, fit: _Fitted) -> bool:
        """A join needs two levels beyond it and two before. Any other curve must come near its limits."""
        x, parameters = np.sort(self.x[fit.rows]), fit.parameters
        if "join" in parameters:
            return "join" in self.fixed or bool(
                x[1] < parameters["join"] < x[-2 if self.name == "linear-plateau" else -1]
            )
        ends = self.model.value(x[[0, -1]], parameters)
        levels = [name for name in ("top", "bottom") if name in self.free]
        whole = np.ptp([*ends, *(parameters[name] for name in levels)])
        return all(np.abs(ends - parameters[name]).min() <= (1 - _REACHED) * whole for name in levels)


def _scores(means: Means) -> Floats:
    factor = means.analysis.layout.factors[means.inner[0]]
    factor.require_one_reading("A curve")
    if (scores := factor.scores()) is None:
        raise InputError(
            f"A curve needs levels that are numbers, and those of {factor.name} are {listing(factor.levels)}."
        )
    return np.asarray(scores[means.margin.codes[:, -1]])


def _with_unit_columns(matrix: Floats) -> tuple[Floats, Floats]:
    matrix = np.nan_to_num(matrix, posinf=0, neginf=0)
    lengths = np.abs(matrix).max(axis=0)
    lengths = np.where(lengths > 0, lengths, 1)
    return matrix / lengths, lengths


def fitted_curves(analysis: Analysis, x: str, name: str, by: Texts, fixed: Any) -> FittedCurves:
    if name is None:
        raise InputError(f"A curve needs its model: one of {listing(CURVES, 10)}.")
    require_choice("The model of a curve", name, tuple(CURVES))
    model, means = CURVES[name], means_of(analysis, x, by)
    if len(means.inner) != 1 or len(means.margin.codes) ** 2 > 2 * limits.PAIRS:
        raise InputError("A curve goes through the means of one factor, and 2,000 of them at most. Name others in by.")
    if not isinstance(fixed := {} if fixed is None else fixed, Mapping):
        raise InputError(f"fixed must map parameters to values, as in {{{model.parameters[0]!r}: 0}}.")
    for key in (key for key in fixed if key not in model.parameters):
        raise InputError(f"A {name} curve has no parameter {key!r}. {suggestion(str(key), model.parameters)}")
    curves = FittedCurves(means, name, {key: numbers_of(value, "fixed")[0] for key, value in fixed.items()}, [])
    if not curves.free:
        raise InputError("fixed leaves no parameter to estimate. Leave one out.")
    if model.needs_positive and (curves.x.min() < 0 or min(curves.fixed.get(key, 1) for key in ("ed50", "k")) <= 0):
        raise InputError(f"A {name} curve is for doses, which cannot be negative. Use logistic or mitscherlich.")
    is_known, covariance = estimable_means(means), _covariance(means.estimates)
    for rows in (family[is_known[family]] for family in means.families):
        if len(rows) < max(len(curves.free), 2):
            raise InputError(
                f"A {name} curve has {len(curves.free)} parameters, and {curves.variable} has a mean at only "
                f"{len(rows)} levels. Give some parameters in fixed, or use trends."
            )
        curves.fits.append(_fitted(curves, rows, covariance[np.ix_(rows, rows)]))
    return curves


def _covariance(estimates: Estimates) -> Floats:
    """A mean square that is unknown or zero says nothing about the weights, so all then count alike."""
    errors = estimates.errors
    used = estimates.singly().parts.any(axis=0)
    is_usable = errors.df is None or (errors.values[used] > 0).all()
    return estimates.covariance(None if is_usable else np.ones(len(errors.values)))


def _fitted(curves: FittedCurves, rows: Codes, covariance: Floats) -> _Fitted:
    model, x, y = curves.model, curves.x[rows], curves.means.singly.value[rows]
    try:
        whitening = np.linalg.inv(np.linalg.cholesky(covariance))
    except np.linalg.LinAlgError:
        raise InputError(
            f"The means of {curves.variable} have a singular covariance. It needs a term of its own as a factor, or "
            f"reml."
        ) from None
    parameters, is_at_bound = least_squares(model, x, y, whitening, curves.fixed)
    if not np.isfinite(model.value(x, parameters)).all():
        raise InputError(f"The curve's parameters overflow. Measure {curves.variable} from the start of the trial.")
    if not {"top", "bottom", "slope"} - set(curves.free) and parameters["top"] < parameters["bottom"]:
        # The same curve, with the names the right way round.
        parameters |= {"top": parameters["bottom"], "bottom": parameters["top"], "slope": -parameters["slope"]}
    jacobian, lengths = _with_unit_columns(whitening @ model.jacobian(x, parameters, curves.free))
    left, sizes, right = np.linalg.svd(jacobian, full_matrices=False)
    kept = sizes > tolerances.OVERLAP * sizes[0]
    gain = np.zeros((len(lengths), len(curves.x)))
    gain[:, rows] = (right[kept].T / sizes[kept]) @ left[:, kept].T @ whitening / lengths[:, None]
    unidentified = right[~kept] * (np.abs(right[~kept]) > tolerances.COARSE) / lengths
    return _Fitted(parameters, rows, gain, unidentified, is_at_bound)
