"""Columns of data on an arrangement: every line's products, and every error line's regression."""

from collections.abc import Sequence
from functools import reduce
from operator import add

import numpy as np

from errorstrata.ancova.missing import Arrangement
from errorstrata.ancova.regression import Products, regress
from errorstrata.arrays import Floats
from errorstrata.design.lattice import Effects
from errorstrata.design.lines import Line
from errorstrata.inference.covariates import rounding_noise


class Sums:
    """`columns` has a row for each row of the data: the responses, then the covariates. It is overwritten.

    `values` is the columns on the plan's units, less their observed means, with missing plots
    estimated. `products[i]` and `rests[i]` belong to the plan's line i.
    """

    def __init__(self, arrangement: Arrangement, columns: Floats, responses: int = 1, keep: bool = True) -> None:
        self.arrangement, self.responses = arrangement, responses
        self.plan = plan = arrangement.plan
        missing = arrangement.missing
        values = self._on_units(columns)
        values[missing] = 0
        # Centre first: with values near 1e12, raw sums of squares lose every digit.
        self.centres = values.sum(axis=0) / (len(values) - len(missing))
        values -= self.centres
        values[missing] = 0
        swept = values.copy("K") if keep or len(missing) else values
        if len(missing):
            errors = plan.route.spread(plan.errors[-1].pieces, plan.route.effects(swept), missing)
            values[missing] = -arrangement.root.T @ (arrangement.root @ errors)
            swept[:] = values
        self.values = values if keep else values[:0].copy()
        with np.errstate(over="ignore"):
            self.noise = rounding_noise(self.centres, np.einsum("ij,ij->j", values, values), len(values))
        effects = plan.route.effects(swept)
        pieces = [Products.of(piece, responses) for piece in effects]
        self._nothing = pieces[0] - pieces[0]
        self.products = [self._sum(pieces, line.pieces) for line in plan.lines]
        self.rests = [self._sum(pieces, line.rest) if line.rest else None for line in plan.lines]
        if len(missing):
            self._allow_for_missing(effects)
        self.errors = [own for own, line in zip(self.products, plan.lines, strict=True) if line.term is None]
        self.error_df = [self.df(line) for line in plan.errors]
        self.regressions = [regress(e, df, self.noise) for e, df in zip(self.errors, self.error_df, strict=True)]

    def df(self, line: Line) -> int:
        return line.df - (len(self.arrangement.missing) if line is self.plan.errors[-1] else 0)

    def _on_units(self, columns: Floats) -> Floats:
        rows = self.arrangement.rows
        if rows is None:
            return columns
        values = np.empty_like(columns, shape=(self.plan.layout.units, columns.shape[1]))
        values[: len(rows)] = columns if len(rows) == len(columns) else columns[rows]
        return values

    def _sum(self, pieces: list[Products], chosen: Sequence[int]) -> Products:
        return reduce(add, (pieces[piece] for piece in chosen)) if chosen else self._nothing

    def _allow_for_missing(self, effects: list[Effects]) -> None:
        """Take from each term of the lowest stratum what the missing plots' dummies explain."""
        route, missing = self.plan.route, self.arrangement.missing
        error = self.plan.errors[-1]
        in_error = route.among(error.pieces, missing)

        def explained(pieces: Sequence[int]) -> Products:
            # The completed data have no residual at a missing plot, so the error line adds no products.
            root = np.asarray(np.linalg.cholesky(in_error + route.among(pieces, missing)), float)
            return Products.of(Effects(_forward(root, route.spread(pieces, effects, missing))), self.responses)

        for at, line in enumerate(self.plan.lines):
            if line.stratum == error.stratum and line is not error:
                self.products[at] -= explained(line.pieces + line.rest)
                if (rest := self.rests[at]) is not None:
                    in_rest = explained(line.rest)
                    self.products[at] += in_rest
                    self.rests[at] = rest - in_rest

    def mean_squares(self, adjusted: bool = True) -> tuple[Floats, Floats]:
        """The error mean squares, a row a stratum, and their df. Both are NaN where there is no residual."""
        if adjusted:
            ss, df = [own.ss for own in self.regressions], [own.df for own in self.regressions]
        else:
            ss, df = [own.ss + own.explained for own in self.regressions], self.error_df
        freedom = np.where(np.array(df) > 0, df, np.nan)
        return np.array(ss) / freedom[:, None], freedom

    def on_error_line(self, stratum: int) -> Floats:
        """The columns' residuals in a stratum, before its regression."""
        return self.plan.project(self.plan.errors[stratum], self.values)


def _forward(lower: Floats, right: Floats) -> Floats:
    from scipy.linalg import solve_triangular

    return np.asarray(solve_triangular(lower, right, lower=True, check_finite=False))
