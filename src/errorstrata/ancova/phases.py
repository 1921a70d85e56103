"""The analysis of covariance by stratum, in four phases: project, sum products, regress, test.

Every phase takes records and returns new ones, and serves any number of responses at once.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property, reduce

import numpy as np

from errorstrata.ancova.missing import Arrangement
from errorstrata.ancova.regression import Products, Regression, regress
from errorstrata.ancova.synthetic import SyntheticError, synthetic_errors
from errorstrata.arrays import Floats, ratio
from errorstrata.inference.covariates import rounding_noise
from errorstrata.strata.lattice import Effects
from errorstrata.treatments.expectations import Expectations
from errorstrata.treatments.lines import Line
from errorstrata.treatments.plan import Plan


@dataclass(frozen=True, eq=False)
class Completed:
    """The responses and then the covariates, on the plan's units, with missing plots estimated.

    `values` is less `centres`, the observed means. `noise` is the sum of squares that rounding alone can leave.
    """

    values: Floats
    centres: Floats
    noise: Floats
    responses: int


@dataclass(frozen=True, eq=False)
class LineSums:
    """A line's df, less any lost to missing plots, and its sums of squares and products.

    `rest` belongs to the treatment variation that is left out of the model while this term is tested: the later
    terms under type 1, for instance. It counts as error when the term is adjusted, and is None by default.
    """

    line: Line
    df: int
    products: Products
    rest: Products | None


@dataclass(frozen=True, eq=False)
class TermTest:
    """The F test of a term in one stratum. Each array has an entry for each response.

    `num_df` differs from the line's df only where Cochran's rule has added mean squares to the numerator.
    """

    line: Line
    ss: Floats
    statistic: Floats
    num_df: Floats
    den_df: Floats
    covariance_efficiency: Floats


@dataclass(frozen=True, eq=False)
class Ancova:
    """A finished analysis. `errors` and `regressions` have an entry for each stratum, `terms` and `tests` for
    each line that is not a residual. `synthetic` serves the strata that have no error line."""

    arrangement: Arrangement
    data: Completed
    effects: list[Effects]
    terms: list[LineSums]
    errors: list[LineSums]
    regressions: list[Regression]
    synthetic: list[SyntheticError]
    tests: list[TermTest]

    @property
    def plan(self) -> Plan:
        return self.arrangement.plan

    @cached_property
    def treatment_scores(self) -> list[Floats]:
        """For each stratum, the columns' coordinates on its orthonormal treatment contrasts: (df, columns)."""
        information, strata = self.plan.information, self.plan.strata
        return [
            basis @ information.coding.totals(strata.project(stratum, self.data.values))
            for stratum, basis in enumerate(information.bases)
        ]


def analyse(arrangement: Arrangement, columns: Floats, responses: int = 1, overwrite: bool = False) -> Ancova:
    """`columns` has a row for each row of the data: the responses, then the covariates.

    To `overwrite` them saves a copy.
    """
    data = complete(arrangement, columns, responses, overwrite)
    effects = project(arrangement.plan, data.values)
    terms, errors = sum_products(arrangement, effects, responses)
    regressions = [regress(error.products, error.df, data.noise) for error in errors]
    synthetic = synthetic_errors(
        arrangement.expectations, [e.products for e in errors], [e.df for e in errors], data.noise
    )
    tests = judge_terms(arrangement.expectations, terms, regressions, synthetic, data)
    return Ancova(arrangement, data, effects, terms, errors, regressions, synthetic, tests)


def reanalysed(ancova: Ancova, responses: Floats, covariates: Floats) -> Ancova:
    """The same analysis of other columns, which have a row for each of the plan's units."""
    arrangement = ancova.arrangement if ancova.arrangement.rows is None else replace(ancova.arrangement, rows=None)
    return analyse(arrangement, np.hstack([responses, covariates]), responses.shape[1])


def complete(arrangement: Arrangement, columns: Floats, responses: int, overwrite: bool) -> Completed:
    """Centre the columns, and give each missing plot the values that leave it no residual."""
    plan, rows, missing = arrangement.plan, arrangement.rows, arrangement.missing
    # Centre first: with values near 1e12, raw sums of squares lose every digit.
    if rows is None and not len(missing):
        centres = columns.sum(axis=0) / len(columns)
        values = np.subtract(columns, centres, out=columns if overwrite else None)
    else:
        values = columns
        if rows is not None or not overwrite:
            values = np.empty_like(columns, shape=(plan.layout.units, columns.shape[1]))
            present = columns if rows is None or len(rows) == len(columns) else columns[rows]
            values[: len(present)] = present
        values[missing] = 0
        centres = values.sum(axis=0) / (len(values) - len(missing))
        values -= centres
        values[missing] = 0
    if len(missing):
        residuals = plan.decomposition.spread(plan.errors[-1].pieces, project(plan, values), missing)
        values[missing] = -arrangement.root.T @ (arrangement.root @ residuals)
    with np.errstate(over="ignore"):
        noise = rounding_noise(centres, np.einsum("ij,ij->j", values, values), len(values))
    return Completed(values, centres, noise, responses)


def project(plan: Plan, values: Floats) -> list[Effects]:
    """The columns' share in each of the orthogonal pieces that lines are made of.

    In a regular design a piece is one sweep: the class means of a term, less those of every coarser term.
    """
    return plan.decomposition.effects(values)


def sum_products(
    arrangement: Arrangement, effects: list[Effects], responses: int
) -> tuple[list[LineSums], list[LineSums]]:
    """The sums of squares and products of the terms' lines, and of the error lines."""
    plan, missing = arrangement.plan, len(arrangement.missing)
    pieces = [Products.of(piece, responses) for piece in effects]

    def total(chosen: Sequence[int]) -> Products:
        return reduce(Products.__add__, (pieces[piece] for piece in chosen)) if chosen else pieces[0] - pieces[0]

    terms, errors = [], []
    for line in plan.lines:
        sums = LineSums(line, line.df, total(line.pieces), total(line.rest) if line.rest else None)
        holds_missing = missing > 0 and line.stratum == plan.strata.lowest
        if line.term is None:
            errors.append(replace(sums, df=line.df - missing) if holds_missing else sums)
        else:
            terms.append(_less_missing_plots(sums, arrangement, effects) if holds_missing else sums)
    return terms, errors


def _less_missing_plots(term: LineSums, arrangement: Arrangement, effects: list[Effects]) -> LineSums:
    """A term of the lowest stratum, less what a dummy covariate for each missing plot explains."""
    from scipy.linalg import solve_triangular

    decomposition, missing = arrangement.plan.decomposition, arrangement.missing

    def explained(pieces: Sequence[int]) -> Products:
        # The completed data have no residual at a missing plot, so the error line adds no products.
        root = np.linalg.cholesky(arrangement.in_error + decomposition.among(pieces, missing))
        scores = solve_triangular(root, decomposition.spread(pieces, effects, missing), lower=True, check_finite=False)
        return Products.of(Effects(scores), len(term.products.yy))

    products = term.products - explained(term.line.pieces + term.line.rest)
    if term.rest is None:
        return replace(term, products=products)
    in_rest = explained(term.line.rest)
    return replace(term, products=products + in_rest, rest=term.rest - in_rest)


def judge_terms(
    expectations: Expectations,
    terms: list[LineSums],
    regressions: list[Regression],
    synthetic: list[SyntheticError],
    data: Completed,
) -> list[TermTest]:
    """Adjust each term by its stratum's regression, and test it against that stratum's error."""
    tests, without_error = [], {stratum: shared for shared in synthetic for stratum in shared.strata}
    for term in terms:
        stratum = term.line.stratum
        if stratum in without_error:
            tests.append(_against_several(term, without_error[stratum], expectations.denominators[stratum], data))
        else:
            tests.append(_against_one(term, regressions[stratum], data))
    return tests


def _against_one(term: LineSums, error: Regression, data: Completed) -> TermTest:
    ss = error.adjusted(term.products, term.rest)
    ss = np.where(ss <= data.noise[: data.responses], 0, ss)
    efficiency = error.efficiency(term.products, term.df) if len(term.products.zz) else np.nan
    num_df, den_df, efficiencies = np.array([[term.df], [error.df or np.nan], [efficiency]]).repeat(len(ss), axis=1)
    return TermTest(term.line, ss, ratio(ss / term.df, error.mean_square), num_df, den_df, efficiencies)


def _against_several(term: LineSums, error: SyntheticError, multiples: Floats, data: Completed) -> TermTest:
    variance = (error.sound_multiples(multiples) * error.mean_squares).sum(axis=1)
    variance = np.where(variance > 0, variance, 1)  # With no error at all, F is NaN whatever stands here.
    ss = error.adjusted(term.products, term.rest, variance)
    ss = np.where(ss <= data.noise[: data.responses], 0, ss)
    efficiency = (
        error.efficiency(term.products, term.df, variance) if len(term.products.zz) else np.full(len(ss), np.nan)
    )
    test = error.test(ss / term.df, term.df, multiples)
    return TermTest(term.line, ss, test.statistic, test.num_df, test.den_df, efficiency)
