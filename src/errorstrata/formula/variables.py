"""The numeric treatments' values, and what their bases learnt from the data, so that new rows get the same columns."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from errorstrata.arrays import Codes, Flags, Floats
from errorstrata.data.table import Table
from errorstrata.errors import DataError, listing
from errorstrata.formula.expressions import Expression, natural_spline, remembered, value_of
from errorstrata.formula.regressors import Base, FixedTerm, variables_of


@dataclass(frozen=True, eq=False)
class Learnt:
    """`knots` are a spline's. For a polynomial they are the (2, degree + 1) terms of its recurrence."""

    expression: Expression
    knots: Floats


@dataclass(frozen=True, eq=False)
class Variables:
    """`values` has an entry for each unit; an empty one is set to the variable's mean.

    `means` and `ranges` are those of the rows that are analysed.
    """

    values: Mapping[str, Floats] = field(default_factory=dict)
    means: Mapping[str, float] = field(default_factory=dict)
    ranges: Mapping[str, tuple[float, float]] = field(default_factory=dict)
    learnt: Mapping[Base, Learnt] = field(default_factory=dict)

    def take(self, rows: Codes) -> "Variables":
        return replace(self, values={name: column[rows] for name, column in self.values.items()})

    def columns_of(self, base: Base, values: Mapping[str, Floats]) -> Floats:
        """(rows, width), at any values. They are not finite where the base has no value."""
        learnt = self.learnt[base]
        x = evaluated(learnt.expression, values)
        if not base.basis:
            return x[:, None]
        columns, finite = np.full((len(x), base.width), np.nan), np.isfinite(x)
        if finite.any():
            columns[finite] = _BASES[base.basis](x[finite], learnt.knots, base.degree)
        return columns


def evaluated(expression: Expression, values: Mapping[str, Floats]) -> Floats:
    inputs = {f"x{place}": values[name] for place, name in enumerate(expression.columns)}
    return inputs["x0"] if expression.code is None else value_of(expression.code, inputs)


def read_variables(table: Table, terms: Sequence[FixedTerm], lost: Flags | None) -> Variables:
    """`lost` marks the rows that are not analysed, among them all those in which a variable is empty."""
    used = slice(None) if lost is None else ~lost
    values, means, ranges = {}, {}, {}
    for name in variables_of(term.powers for term in terms):
        column = table.numbers(name)
        means[name], ranges[name] = float(column[used].mean()), (float(column[used].min()), float(column[used].max()))
        values[name] = np.where(np.isnan(column), means[name], column)
    learnt = {}
    for base in dict.fromkeys(base for term in terms for base, _ in term.powers):
        expression = remembered(base.expression, table)
        x = expression.evaluate(table)[used]
        learnt[base] = Learnt(expression, _knots(base, x) if base.basis else np.empty(0))
    return Variables(values, means, ranges, learnt)


def _knots(base: Base, x: Floats) -> Floats:
    distinct, name = np.unique(x), base.expression.name
    if len(distinct) <= base.width:
        raise DataError(
            f"{name} has only {len(distinct)} different values ({listing(f'{value:g}' for value in distinct)}), and "
            f"this {base.basis}() needs {base.width + 1}. Lower its {'degree' if base.basis == 'poly' else 'df'}."
        )
    if base.basis == "poly":
        return _recurrence(x, base.degree)
    if base.basis == "cr":
        return np.asarray(np.quantile(distinct, np.linspace(0, 1, base.width + 1)))
    knots = np.quantile(x, np.linspace(0, 1, base.width - base.degree + 2))
    if (np.diff(knots) <= 0).any():
        raise DataError(
            f"So many values of {name} are equal that two knots of bs() coincide. Lower its df, or use cr()."
        )
    return np.asarray(knots)


def _recurrence(x: Floats, degree: int) -> Floats:
    """Polynomials that are orthonormal on the data satisfy b[k+1] p[k+1] = (x - a[k]) p[k] - b[k] p[k-1]."""
    centres, lengths = np.zeros(degree + 1), np.full(degree + 1, np.sqrt(len(x)))
    before, last = np.zeros(len(x)), np.full(len(x), 1 / lengths[0])
    for k in range(degree):
        centres[k] = x @ last**2
        following = (x - centres[k]) * last - lengths[k] * before
        lengths[k + 1] = np.linalg.norm(following)
        before, last = last, following / lengths[k + 1]
    return np.array([centres, lengths])


def _polynomials(x: Floats, recurrence: Floats, degree: int) -> Floats:
    centres, lengths = recurrence
    found = [np.zeros(len(x)), np.full(len(x), 1 / lengths[0])]
    for k in range(degree):
        found.append(((x - centres[k]) * found[-1] - lengths[k] * found[-2]) / lengths[k + 1])
    return np.column_stack(found[2:])


def _b_splines(x: Floats, knots: Floats, degree: int) -> Floats:
    """All but the first. Beyond the data they go on as polynomials, as R's do; patsy's stop there."""
    from scipy.interpolate import BSpline

    padded = np.pad(knots, degree, mode="edge")
    return np.asarray(BSpline(padded, np.eye(len(padded) - degree - 1)[:, 1:], degree)(x))


def _natural_splines(x: Floats, knots: Floats, degree: int) -> Floats:
    return natural_spline(x, knots)[:, 1:]


_BASES = {"poly": _polynomials, "bs": _b_splines, "cr": _natural_splines}
