"""The coefficients of a fit, in the variables' own units, with the effects of each factor summing to zero.

Multiplied out, the model is a sum of numeric columns (1, x, x^2, ...), each times a number that depends on the cell of
the factors. Those numbers are split among the terms that have that column, as cell means are split into effects: each
term takes their equally weighted margin, less what the earlier terms have taken.
"""

from collections.abc import Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
import pandas as pd

from errorstrata import limits
from errorstrata.arrays import Floats, Matrix, dense, indicator
from errorstrata.data.factor import label_text
from errorstrata.errors import InputError
from errorstrata.formula.regressors import Powers, regressor_of
from errorstrata.formula.terms import Term
from errorstrata.inference.analysis import Analysis
from errorstrata.inference.distributions import t_quantile, t_tails
from errorstrata.inference.estimates import USUAL_LEVEL, Estimates
from errorstrata.inference.means import warn_of_gaps
from errorstrata.treatments.margins import Margin
from errorstrata.treatments.weights import Point, Weights


class _Rows(NamedTuple):
    """Some coefficients of one source, as weights. `order` is their place in the table."""

    order: tuple[int, int]
    source: str
    levels: list[str]
    matrix: Matrix


class Coefficients(NamedTuple):
    """The coefficients are `sizes` times the `estimates`, whose weights all have length 1."""

    sources: list[str]
    levels: list[str]
    estimates: Estimates
    sizes: Floats

    def table(self) -> pd.DataFrame:
        found = self.estimates.singly()
        warn_of_gaps(found.value, "coefficients")
        is_intercept = np.array(self.sources) == "Intercept"
        self.estimates.errors.warn_of(self.estimates.doubts_of_means(found, is_intercept), "coefficients")
        value, se, p = self.sizes * found.value, self.sizes * found.se, t_tails(found.t, found.df)
        half_width = t_quantile(USUAL_LEVEL, found.df) * se
        columns = {"source": self.sources, "level": self.levels, "estimate": value, "se": se, "df": found.df}
        tests = {"t": found.t, "p": np.where(found.shrunk & (p >= USUAL_LEVEL), np.nan, p)}
        return pd.DataFrame({**columns, **tests, "lower": value - half_width, "upper": value + half_width})

    def covariance(self) -> pd.DataFrame:
        if len(self.sizes) ** 2 > 2 * limits.PAIRS:
            raise InputError(f"{len(self.sizes):,} coefficients are too many for a table of their covariances.")
        matrix, se = self.estimates.covariance(), self.estimates.singly().se
        # The diagonal changes only where an approximation was replaced, or a variance is unknown.
        multiples = self.sizes * se / np.sqrt(np.where(matrix.diagonal() > 0, matrix.diagonal(), 1))
        labels = [f"{source}[{level}]" if level else source for source, level in zip(*self[:2], strict=True)]
        return pd.DataFrame((matrix + matrix.T) / 2 * np.outer(multiples, multiples), labels, labels)


def coefficients_of(analysis: Analysis) -> Coefficients:
    from scipy.sparse import vstack

    effects = analysis.effects
    if effects.count > limits.COEFFICIENTS:
        raise InputError(
            f"The model has {effects.count:,} coefficients, and the limit is {limits.COEFFICIENTS:,}. Use means."
        )
    found = sorted(_all_rows(analysis), key=lambda rows: rows.order)
    matrix = vstack([rows.matrix for rows in found], format="csr")
    sizes = dense(abs(matrix).max(axis=1)).ravel()
    sizes = np.where(sizes > 0, sizes, 1)
    weights = Weights(indicator(np.arange(len(sizes)), len(sizes), 1 / sizes) @ matrix, effects.count)
    sources = [rows.source for rows in found for _ in rows.levels]
    return Coefficients(
        sources, [level for rows in found for level in rows.levels], analysis.estimate_of(weights), sizes
    )


def _all_rows(analysis: Analysis) -> Iterator[_Rows]:
    effects, structure, count = analysis.effects, analysis.model.structure, len(analysis.covariates)

    @cache
    def averaging(factors: Term) -> tuple[Margin, list[Matrix], Floats]:
        margin = effects.margins.margin(factors)
        return margin, *effects.margins.weights(margin, "equal")

    def split(powers: Powers, shifts: Floats, first: _Rows | None) -> Iterator[_Rows]:
        """The coefficients of one numeric part. `first` is the intercept or the covariate, which has no factors."""
        multiples = effects.multiples_of(powers)
        for column in range(width := len(multiples[0]) if multiples else 1):
            point = Point(np.array([float(not powers)]), [m[column : column + 1] for m in multiples], shifts[None])
            overall = effects.averaged(*averaging(())[1:], point).matrix if first else None
            if first:
                yield first._replace(matrix=overall)
            taken: dict[int, Matrix] = {}
            for place, term in ((at, term) for at, term in enumerate(effects.terms) if term.powers == powers):
                margin, by_class, marks = averaging(term.factors)
                matrix = effects.averaged(by_class, marks, point).matrix
                matrix = matrix - overall[np.zeros(len(marks), np.intp)] if overall is not None else matrix
                for earlier, on_classes in taken.items():
                    matrix = matrix - by_class[earlier] @ on_classes
                taken[place] = matrix[margin.rows[analysis.layout.partition(effects.masks[place]).members]]
                levels = _levels(analysis, margin, [str(column + 1)] if width > 1 else [])
                yield _Rows((place, column), term.name, levels, matrix / term.multiple)

    is_fitted = np.isin(np.arange(count), analysis.fitted_covariates)
    intercept = _Rows((-1, 0), "Intercept", [""], None) if structure.has_intercept else None
    if effects.has_constant:
        yield from split((), -analysis.covariate_means * is_fitted, intercept)
    done: set[Powers] = {()}
    for z in analysis.fitted_covariates:
        covariate, unit = analysis.model.covariates[z], np.eye(count)[z]
        own, regressor = _Rows((len(effects.terms) + z, 0), covariate.name, [""], None), regressor_of(covariate)
        if regressor.powers in structure.crossed_covariates and regressor.powers not in done:
            done.add(regressor.powers)
            for rows in split(regressor.powers, unit * regressor.multiple, own):
                yield rows._replace(matrix=rows.matrix / regressor.multiple) if rows.order == own.order else rows
        else:
            point = effects.at_means(count).combined(np.zeros((1, 1)))._replace(shifts=unit[None])
            yield own._replace(matrix=effects.averaged(*averaging(())[1:], point).matrix)
    for powers in dict.fromkeys(term.powers for term in effects.terms if term.powers not in done):
        yield from split(powers, np.zeros(count), None)


def _levels(analysis: Analysis, margin: Margin, more: list[str]) -> list[str]:
    labels = [list(map(label_text, analysis.layout.factors[name].levels)) for name in margin.factors]
    return [", ".join([*(own[code] for own, code in zip(labels, row, strict=True)), *more]) for row in margin.codes]
