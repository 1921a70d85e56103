"""The F test of each fixed term.

A term's hypothesis is what it adds to its companions by ordinary least squares, in the coding that defines type 3.
That needs dense matrices with a row for each treatment df. A larger model tests a highest term by leaving it out,
and a lower one by contrasts of its equally weighted means, with df from a sample of its contrasts.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from errorstrata import limits
from errorstrata.arrays import Floats, Matrix, dense, indicator
from errorstrata.errors import DesignError
from errorstrata.inference.estimates import Estimates, Form
from errorstrata.inference.joint import JointTest, joint_test
from errorstrata.inference.parts import marginal_columns
from errorstrata.mixed.fitting import CODED_CELLS, Fitted
from errorstrata.mixed.model.fixed import Fixed, Treatments
from errorstrata.mixed.model.span import Span, rank_of
from errorstrata.mixed.solver.equations import Equations, Solution
from errorstrata.mixed.solver.threads import threads_for
from errorstrata.strata.layout import UNITS
from errorstrata.treatments.algebra import in_sequence
from errorstrata.treatments.coding import Coding

_SAMPLED_CONTRASTS = 40


class Hypotheses:
    """`coding` is None for a large model."""

    def __init__(self, treatments: Treatments, fixed: Fixed, ss_type: int) -> None:
        self.treatments, self.fixed, self.ss_type = treatments, fixed, ss_type
        margins = treatments.margins
        self._rows: dict[int, Floats] = {}
        self.coding: Coding | None = None
        is_large = treatments.span.rank > CODED_CELLS and not treatments.numeric
        if is_large and len(margins.terms) > 1:
            # Only the coding defines the other types, and type 3 with empty cells.
            is_large = ss_type == 3 and not any(len(margins.empty_cells(term)) for term in margins.terms)
        if not is_large:
            try:
                self.coding = Coding(treatments.effects)
            except DesignError:
                if treatments.numeric:
                    raise
                if ss_type != 3:
                    raise DesignError(
                        f"With more than {limits.CELLS:,} treatment effects, only tests of type 3 are given. "
                        "Leave out ss_type."
                    ) from None

    def df(self) -> tuple[list[int], list[int]]:
        """Each term's df, and those that it loses to other terms."""
        layout, masks, rank = self.treatments.layout, self.treatments.masks, self.treatments.span.rank
        if self.coding:
            nominal = self.coding.df
        else:
            nominal = [
                layout.size(m) - rank_of(layout, [o for o in masks[:at] if layout.nests(o, m)])
                for at, m in enumerate(masks)
            ]
        found = list(nominal)
        if sum(nominal) + self.treatments.effects.has_constant != rank:
            for term in range(len(nominal)):
                if self.coding:
                    found[term] = len(self.rows(term))
                elif self._is_highest(term):
                    found[term] = rank - rank_of(layout, masks[:term] + masks[term + 1 :])
        return found, [whole - left for whole, left in zip(nominal, found, strict=True)]

    def _is_highest(self, term: int) -> bool:
        masks = self.treatments.masks
        return not any(self.treatments.layout.nests(masks[term], mask) for mask in masks[term + 1 :])

    @cached_property
    def _products(self) -> tuple[Floats, Floats]:
        """Of the mean, the coded columns and the covariates, all of unit length: with themselves, and with X."""
        coding, matrix, units = self.coding, self.fixed.matrix, self.treatments.layout.units
        assert coding is not None
        constant = np.ones((units, int(coding.effects.has_constant)))
        plain = np.hstack([constant, self.fixed.covariates]) / np.sqrt(units)
        crossed = coding.totals(plain)
        coded = coding.reduce_twice(coding.gram(coding.layout.partition(UNITS)))
        gram = np.block([[coded, crossed], [crossed.T, plain.T @ plain]])
        return gram, np.vstack([coding.reduce(dense(coding.by_class(matrix))), (matrix.T @ plain).T])

    def rows(self, term: int) -> Floats:
        """Rows L such that Lb = 0 says that the term adds nothing to its companions and the covariates."""
        coding, (gram, with_fixed) = self.coding, self._products
        assert coding is not None
        if term not in self._rows:
            before = np.concatenate(
                [coding.columns(coding.companions(term, self.ss_type)), np.arange(coding.width, len(gram))]
            )
            self._rows[term] = in_sequence(gram, [before, coding.blocks[term]])[1].basis @ with_fixed
        return self._rows[term]

    def tests(self, fitted: Fitted) -> list[tuple[JointTest, Estimates] | None]:
        """Each term's test, and the estimates of all or some of its contrasts; None if it has no df."""
        equations = fitted.sample.solution.equations
        with threads_for(max(equations.pattern.root_size, equations.fixed_count)):
            return [self.test(fitted, term) for term in range(len(self.treatments.effects.terms))]

    def test(self, fitted: Fitted, term: int) -> tuple[JointTest, Estimates] | None:
        if self.coding is None and self._is_highest(term):
            return self._by_leaving_out(fitted, term)
        rows, unknown = (self.rows(term), None) if self.coding else self._contrasts_of_means(fitted, term)
        if self.coding and self._has_curves(term):
            with_curves, unknown_part = self._contrasts_of_means(fitted, term)
            rows = with_curves if unknown_part is None and with_curves.shape[0] == len(rows) else rows
        count = rows.shape[0]
        if not count:
            return None
        estimates = replace(fitted.estimates(rows), unknown=unknown)
        if self.coding and count**2 * len(fitted.solution.parameters) <= limits.DENSE_VALUES // 3:
            return joint_test(estimates), estimates
        some = estimates.combined(np.linalg.qr(_random_columns(count, count))[0].T)
        if count > limits.CELLS or np.isnan(some.singly().value).any():
            return JointTest(count, np.nan, np.nan), some
        sample, width = fitted.sample, rows.shape[1]
        covariance = np.hstack([rows @ sample.solved(rows[chunk])[:width] for chunk in sample.chunks(count)])
        values = estimates.values / sample.scale
        return _with_sampled_df(count, float(values @ np.linalg.solve(covariance, values)), some), some

    def _has_curves(self, term: int) -> bool:
        """Whether the term's means differ by splines too, which its Type 3 test must then include."""
        effects = self.treatments.effects
        own = effects.terms[term]
        return self.ss_type == 3 and not own.powers and any({*own.factors} <= {*c.factors} for c in effects.curves)

    def _contrasts_of_means(self, fitted: Fitted, term: int) -> tuple[Matrix, Form | None]:
        from scipy.linalg import null_space

        effects, margins = self.treatments.effects, self.treatments.margins
        margin = margins.margin(effects.terms[term].factors)
        means = {name: np.array([mean]) for name, mean in effects.layout.variables.means.items()}
        weights = effects.of_margin(
            margin, "equal", effects.at_means(0)._replace(columns=effects.multiples_at(means, ()))
        )
        functions, unknown = self.treatments.functions(weights)
        marginal, count = marginal_columns(margins, margin), len(margin.codes)
        if marginal.shape[1] == 1 or count > limits.CELLS:
            contrasts = indicator(np.arange(1, count), count) - indicator(np.zeros(count - 1, np.intp), count)
        else:
            contrasts = null_space(marginal.T).T
        rows = fitted.with_curves(self.fixed.widened(contrasts @ functions), contrasts @ weights.on_curves)
        return rows, unknown and unknown.combined(contrasts)

    def _by_leaving_out(self, fitted: Fitted, term: int) -> tuple[JointTest, Estimates] | None:
        masks, fixed, solution = self.treatments.masks, self.fixed, fitted.sample.solution
        reduced = Fixed(Span(self.treatments.layout, masks[:term] + masks[term + 1 :]), fixed.slopes)
        if not (count := fixed.span.rank - reduced.span.rank):
            return None
        full = solution.equations
        response = full.response[full.unit_rows] / full.root_weights
        without = Equations(response, reduced.matrix, full.random, full.errors, full.root_weights**2)
        wald = Solution(without, solution.parameters).sum_of_squares - solution.sum_of_squares
        columns = fixed.matrix @ _random_columns(fixed.matrix.shape[1], count)
        directions = np.linalg.qr(np.column_stack([reduced.residuals(column) for column in columns.T]))[0]
        some = fitted.estimates((fixed.matrix.T @ directions).T)
        return _with_sampled_df(count, max(wald, 0), some), some


def _random_columns(length: int, df: int) -> Floats:
    return np.random.default_rng(0).standard_normal((length, min(df, _SAMPLED_CONTRASTS)))


def _with_sampled_df(count: int, wald: float, some: Estimates) -> JointTest:
    test = joint_test(some)
    return test._replace(df=count, statistic=np.nan if np.isnan(test.den_df) else wald / count)
