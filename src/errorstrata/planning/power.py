"""The probability that each F test rejects."""

from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from errorstrata import limits, tolerances
from errorstrata.arrays import Floats
from errorstrata.data.table import as_number
from errorstrata.errors import DesignError, InputError, listing, suggestion
from errorstrata.formula.model import read_factors
from errorstrata.formula.tokens import Names
from errorstrata.inference.distributions import f_quantile, f_tail
from errorstrata.inference.means import by_label
from errorstrata.inference.variances import quasi_f
from errorstrata.notes import warn
from errorstrata.strata.layout import Layout
from errorstrata.treatments.lines import Line
from errorstrata.treatments.plan import Plan
from errorstrata.treatments.skeleton import PlannedAnalysis

# Enough for a standard error of at most 0.002 in the power of a quasi-F.
_DRAWS = 65_536


def power_table(
    design: PlannedAnalysis, analysis: PlannedAnalysis, components: Mapping[str, float], means: Any, alpha: float
) -> pd.DataFrame:
    """The data arise as `design` says, and are tested as `analysis` says."""
    plan = analysis.plan
    if plan.layout.units != design.plan.layout.units or _is_reordered(design.plan.layout, plan.layout):
        raise DesignError("analysed_as must be a Design on the same rows, in the same order.")
    if isinstance(means, pd.Series) and design.index is not None and not means.index.equals(design.index):
        warn(
            "order-of-values",
            "The expected means are not labelled as the design's rows are, and are taken in the order given.",
            advice="To go by the index of means, pass means.loc[data.index]; to go by order, pass means.to_numpy().",
        )
    truth = _TrueDistribution(design.plan, _variances(design, components), expected_values(design.plan, means))
    rows = []
    for line in (line for line in plan.lines if line.term is not None):
        error = plan.errors[line.stratum]
        multiples = analysis.expectations.denominators[line.stratum]
        if error.df:
            den_df, chance = float(error.df), truth.rejection_rate(plan, line, error, alpha)
        elif np.isfinite(multiples).all():
            den_df, chance = truth.quasi_rate(plan, line, multiples, alpha)
        else:
            den_df = chance = np.nan
        rows.append((plan.strata.names[line.stratum], plan.source(line), line.df, den_df, chance, bool(error.df)))
    return pd.DataFrame(rows, columns=["stratum", "source", "df", "den_df", "power", "exact"])


def _is_reordered(first: Layout, second: Layout) -> bool:
    """Whether the factors that they share show the same rows in another order."""
    shared = [name for name in first.factors if name in second.factors]
    if first is second or not shared:
        return False
    one, other = (np.array([layout.factors[name].codes for name in shared]) for layout in (first, second))
    if all(len(np.unique(pair, axis=1).T) == len(set(pair[0])) for pair in np.stack([one, other], axis=1)):
        return False  # Each factor groups the rows alike, however its levels are ordered.
    return np.array_equal(one[:, np.lexsort(one)], other[:, np.lexsort(other)])


def _variances(design: PlannedAnalysis, components: Mapping[str, float]) -> Floats:
    strata = design.plan.strata
    if not isinstance(components, Mapping):
        raise InputError(f"components must map each of {listing(strata.names)} to a variance.")
    places = {frozenset(name.split(".")): at for at, name in enumerate(strata.names)}
    places.setdefault(frozenset(["Units"]), strata.lowest)
    variances = np.where(design.expectations.has_component, np.nan, 0.0)
    for name, given in components.items():
        place, variance = places.get(frozenset(str(name).replace(":", ".").split("."))), as_number(given)
        if place is None:
            raise InputError(f"The design has no stratum {name!r}. {suggestion(str(name), strata.names)}")
        if variance is None or not 0 <= variance < np.inf or (place == strata.lowest and not variance):
            raise InputError(f"The variance of {name} cannot be {given!r}. Give a positive number.")
        variances[place] = variance
    if lacking := [strata.names[at] for at in np.flatnonzero(np.isnan(variances))]:
        raise InputError(f"components has no variance for {listing(lacking)}. Give one, or 0 to say there is none.")
    return variances


def expected_values(plan: Plan, means: Any) -> Floats:
    layout = plan.layout

    def numbers(given: Any, count: int, what: str) -> Floats:
        try:
            values = np.array(given, dtype=float)
        except (TypeError, ValueError):
            values = np.empty(0)
        if values.shape != (count,) or not np.isfinite(values).all():
            raise InputError(f"means needs {count:,} number{'s' if count > 1 else ''}, one for each {what}.")
        return values

    total = np.zeros(layout.units)
    if isinstance(means, Mapping):
        numeric = {term.name: at for at, term in enumerate(plan.terms) if term.powers}
        for term, effects in means.items():
            if term in numeric:
                total += _numeric_effects(plan, numeric[term], effects, numbers)
                continue
            names = read_factors("means", term, Names(layout.factors, "factor"))
            classes, factors = layout.table(names), [layout.factors[name] for name in names]
            effects = by_label(
                effects, factors, np.array([f.at(classes.members) for f in factors]).T, f"means[{term!r}]"
            )
            total += numbers(effects, classes.size, f"level of {term}")[classes.codes]
    elif means is not None:
        total += numbers(means, layout.units, "unit")
    return np.asarray(total - total.mean())[:, None]


def _numeric_effects(plan: Plan, place: int, given: Any, numbers: Callable[[Any, int, str], Floats]) -> Floats:
    """`given` is a numeric term's coefficient, in the variables' own units, or one for each level of its factors."""
    layout, term = plan.layout, plan.terms[place]
    if term.width > 1:
        raise InputError(f"{term.name} has several columns. Give means as each unit's expectation.")
    classes, factors = layout.table(term.factors), [layout.factors[name] for name in term.factors]
    if factors:
        given = by_label(given, factors, np.array([f.at(classes.members) for f in factors]).T, f"means[{term.name!r}]")
    slopes = numbers(np.atleast_1d(given), classes.size, f"coefficient of {term.name}")
    columns = [layout.variables.columns_of(base, layout.variables.values)[:, 0] ** k for base, k in term.powers]
    return np.asarray(term.multiple * slopes[classes.codes] * np.prod(columns, axis=0))


class _TrueDistribution:
    """The data's real distribution. A line's sum of squares is a weighted sum of chi-squares, which
    `spectrum` describes by weights, df and non-centralities."""

    def __init__(self, plan: Plan, variances: Floats, means: Floats) -> None:
        self.strata, self.variances, self.means = plan.strata, variances, means
        layout = plan.layout
        self.sizes = np.array([layout.units / layout.size(mask) for mask in self.strata.masks])
        self.is_uniform = all(map(layout.is_uniform, self.strata.masks))

    def variance_times(self, values: Floats) -> Floats:
        total = np.zeros_like(values)
        for stratum, variance in enumerate(self.variances):
            classes = self.strata.partition(stratum)
            total += variance * classes.totals(values)[classes.codes]
        return total

    def _traces(self, plan: Plan, line: Line) -> Floats:
        return np.array(
            [plan.decomposition.trace(line.pieces, self.strata.partition(s)) for s in range(len(self.strata))]
        )

    def spectrum(self, plan: Plan, line: Line) -> Floats | None:
        """None unless the line's projector commutes with the variance matrix."""
        probe = np.random.default_rng(0).standard_normal(self.means.shape)
        one, other = (
            plan.project(line, self.variance_times(probe)),
            self.variance_times(plan.project(line, probe)),
        )
        if not self.is_uniform or np.linalg.norm(one - other) > tolerances.NEGLIGIBLE * np.linalg.norm(one):
            return None
        weights = self.strata.nests @ (self.sizes * self.variances)
        df = self.strata.lattice.moebius[1:, 1:] @ (self._traces(plan, line) / self.sizes)
        effects = plan.project(line, self.means)
        used = np.flatnonzero(df > tolerances.OVERLAP)
        shifts = np.array([(self.strata.project(s, effects) ** 2).sum() for s in used.tolist()]) / weights[used]
        return np.array([weights[used], df[used], shifts])

    def rejection_rate(self, plan: Plan, line: Line, error: Line, alpha: float) -> float:
        critical = float(f_quantile(alpha, line.df, error.df))
        multiple = critical * line.df / error.df
        top, bottom = self.spectrum(plan, line), self.spectrum(plan, error)
        if top is None or bottom is None:
            return _above_zero(*self._dense_spectrum(plan, line, error, multiple))
        if top.shape[1] == bottom.shape[1] == 1 and bottom[2, 0] < tolerances.ROUNDING:
            return _noncentral_tail(critical * bottom[0, 0] / top[0, 0], line.df, error.df, top[2, 0])
        bottom[0] *= -multiple
        return _above_zero(*np.hstack([top, bottom]))

    @cached_property
    def _root(self) -> Floats:
        if len(self.means) > limits.DENSE_UNITS:
            raise DesignError(
                "When the lines do not follow the strata, or blocks have unequal sizes, exact power is limited to "
                f"{limits.DENSE_UNITS:,} units. Try a smaller version of the design."
            )
        return np.asarray(np.linalg.cholesky(self.variance_times(np.eye(len(self.means)))), float)

    def _dense_spectrum(self, plan: Plan, line: Line, error: Line, multiple: float) -> Floats:
        root = self._root
        weights, axes = np.linalg.eigh(root.T @ (plan.project(line, root) - multiple * plan.project(error, root)))
        shifts = (axes.T @ np.linalg.solve(root, self.means))[:, 0] ** 2
        used = np.abs(weights) > tolerances.ROUNDING * np.abs(weights).max()
        return np.array([weights[used], np.ones(used.sum()), shifts[used]])

    def quasi_rate(self, plan: Plan, line: Line, multiples: Floats, alpha: float) -> tuple[float, float]:
        """The share of seeded draws of the mean squares in which the analysis's own rule rejects.

        The df vary too much from one trial to the next for their value at the true variances, which is what is
        returned, to give the power.
        """
        errors = [plan.errors[stratum] for stratum in np.flatnonzero(multiples)]
        df, used = np.array([[error.df for error in errors]], float), multiples[multiples != 0]
        expected = np.array([[self._traces(plan, error) @ self.variances for error in errors]]) / df
        variance = self._traces(plan, line) @ self.variances / line.df
        shift = (plan.project(line, self.means) ** 2).sum() / variance
        random = np.random.default_rng(0)
        tested = variance * random.noncentral_chisquare(line.df, shift, _DRAWS) / line.df
        draws = expected * random.chisquare(df, (_DRAWS, len(errors))) / df
        test = quasi_f(tested, line.df, used, draws, np.broadcast_to(df, draws.shape))
        typical = quasi_f(np.array([variance]), line.df, used, expected, df)
        return float(typical.den_df[0]), float((f_tail(test.statistic, test.num_df, test.den_df) < alpha).mean())


def _noncentral_tail(critical: float, df: float, den_df: float, shift: float) -> float:
    below = (
        special.ncfdtr(df, den_df, shift, critical)
        if shift > tolerances.ROUNDING
        else special.fdtr(df, den_df, critical)
    )
    # scipy gives NaN where the non-centrality is so large that rejection is certain.
    return 1.0 if np.isnan(below) and shift > 1e3 else float(1 - below)


def _above_zero(weights: Floats, df: Floats, shifts: Floats) -> float:
    """P(sum of weights * chi-square > 0), by Imhof's (1961) integral on a logarithmic grid."""
    weights = weights / np.sqrt(weights**2 @ (2 * df + 4 * shifts))
    mean = float(weights @ (df + shifts))
    if abs(mean) > 1e4:
        return float(mean > 0)
    step, total = min(0.02, 0.2 / max(abs(mean), 1)), 0.0
    logs = np.arange(-35, 35, step)
    for chunk in np.array_split(logs, 1 + len(logs) * len(weights) // 1_000_000):
        scaled = np.exp(chunk)[:, None] * weights
        squares = 1 + scaled**2
        angle = (np.arctan(scaled) @ df + (scaled / squares) @ shifts) / 2
        decay = np.log(squares) @ df / 4 + (scaled**2 / squares) @ shifts / 2
        total += np.sin(angle) @ np.exp(-decay)
    return float(np.clip(0.5 + total * step / np.pi, 0, 1))
