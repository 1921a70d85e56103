"""AMMI and GGE: the singular value decomposition of a table of genotypes by environments, and tests of its axes.

AMMI decomposes the interaction, after both main effects (Gauch 1988). GGE keeps the genotypes' main effects in
(Yan and others 2000). The centred table has `rows` by `columns` df, and its k-th axis has rows + columns + 1 - 2k of
them.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from errorstrata import tolerances
from errorstrata.arrays import Codes, Floats, ratio
from errorstrata.errors import DesignError, InputError, listing
from errorstrata.inference.distributions import f_tail
from errorstrata.inference.estimates import USUAL_LEVEL
from errorstrata.notes import Note, WarningNote
from errorstrata.series.two_way import MOST_FILLED, MOST_PREDICTED, TwoWay, filled, without_main_effects

# The bootstrap makes the most draws that this much work allows, within these limits. Its work is the axes squared a
# draw.
_DRAWS, _WORK = (1_000, 100_000), 10_000_000
# A table is long if it has so many genotypes for each environment.
_LONG = 5


@dataclass(frozen=True, eq=False)
class Axes:
    """`complete` is the table with its empty cells filled. `count` axes are used for the scores and the fitted
    values."""

    table: TwoWay
    complete: Floats
    is_ammi: bool
    is_scaled: bool
    count: int
    seed: int

    @property
    def name(self) -> str:
        return "AMMI" if self.is_ammi else "GGE"

    @property
    def df(self) -> tuple[int, int]:
        genotypes, environments = self.complete.shape
        return genotypes - 1, environments - self.is_ammi

    @cached_property
    def _centred(self) -> tuple[Floats, Floats]:
        """The table without the main effects, and each environment's divisor."""
        centred = without_main_effects(self.complete, np.ones(self.complete.shape, bool), self.is_ammi)
        divisors = centred.std(axis=0, ddof=1) if self.is_scaled else np.ones(centred.shape[1])
        noise = tolerances.ACCUMULATED * np.abs(self.complete).max()
        if np.abs(centred).max() <= noise or (self.is_scaled and divisors.min() <= noise):
            where = "one of the environments" if np.abs(centred).max() > noise else "the table"
            raise DesignError(
                f"Nothing is left in {where} after the main effects, so there are no axes. Check the variances."
            )
        return centred, divisors

    @cached_property
    def decomposition(self) -> tuple[Floats, Floats, Floats]:
        """(genotypes, axes), the singular values and (environments, axes). An axis's largest environment is
        positive."""
        left, sizes, right = _singular(self._centred[0] / self._centred[1])
        rank = min(self.df)
        signs = np.sign(right[np.arange(rank), np.abs(right[:rank]).round(9).argmax(axis=1)])
        return left[:, :rank] * signs, sizes[:rank], right[:rank].T * signs

    @property
    def shares(self) -> Floats:
        squares = self.decomposition[1] ** 2
        return np.asarray(squares / squares.sum())

    def scores(self, count: int) -> tuple[Floats, Floats]:
        """Of the genotypes and of the environments, each with the root of the singular values."""
        left, sizes, right = self.decomposition
        return left[:, :count] * np.sqrt(sizes[:count]), right[:, :count] * np.sqrt(sizes[:count])

    def fitted(self, count: int) -> Floats:
        genotypes, environments = self.scores(count)
        return np.asarray(self.complete - self._centred[0] + genotypes @ environments.T * self._centred[1])

    @cached_property
    def _error(self) -> tuple[float, float]:
        return self.table.error(self.is_ammi)

    @cached_property
    def tests(self) -> pd.DataFrame:
        """Sums of squares are on a plot basis: those of the means, times their mean replication."""
        squares, counts = self.decomposition[1] ** 2, self.table.counts
        axes, (variance, den_df) = np.arange(1, len(squares) + 1), (np.nan, np.nan) if self.is_scaled else self._error
        df = sum(self.df) + 1 - 2 * axes
        statistic, left = squares / df / variance, np.cumsum(squares[::-1])[::-1]
        # Filled cells add nothing to what the axes leave, so they take their df from it.
        left_df = np.cumsum(df[::-1])[::-1] - np.isnan(self.table.values).sum()
        p, of_rest = (
            f_tail(statistic, df, den_df),
            f_tail(ratio(left, left_df) / variance, np.maximum(left_df, 1), den_df),
        )
        if self.is_bootstrapped:
            p = _bootstrap(ratio(squares, left), *self.df, self.seed)
        replication = 1 if self.is_scaled else counts[counts > 0].mean()
        columns = {"axis": axes, "df": df, "ss": replication * squares, "share": self.shares, "F": statistic}
        return pd.DataFrame({**columns, "den_df": den_df, "p": p, "p_remainder": of_rest})

    @property
    def is_bootstrapped(self) -> bool:
        return self.table.estimates is not None and not self.is_scaled and bool(np.isnan(self._error[0]))

    @cached_property
    def notes(self) -> tuple[Note, ...]:
        return (*self.table.notes(self.count), *self._on_tests())

    @property
    def _only_by_gollob(self) -> Codes:
        p, of_rest = (self.tests[name].to_numpy() for name in ("p", "p_remainder"))
        return 1 + np.flatnonzero((p < USUAL_LEVEL) & ~(of_rest < USUAL_LEVEL))

    def _on_tests(self) -> Iterator[Note]:
        table = self.table
        if table.estimates is None:
            return
        if self.is_scaled:
            yield Note("axis-tests", "Each environment is scaled by its standard deviation, so the axes have no tests.")
            return
        if self.is_bootstrapped:
            yield Note(
                "axis-tests",
                "The means have no error of their own, so each axis is tested by a parametric bootstrap (Forkman "
                "and Piepho 2014; "
                f"seed {self.seed}). Keep the axes before the first that is not significant.",
            )
        elif len(doubtful := self._only_by_gollob):
            yield WarningNote(
                "liberal-test",
                f"Gollob's test finds axis {listing(doubtful)}, but it finds too many. The test of all that "
                "remains from that axis on "
                "(Cornelius and others 1992) does not, and is the safer one.",
                advice="That test is p_remainder.",
            )
        if table.is_empty.any():
            yield WarningNote(
                "filled-tests", "The tests of the axes take the filled cells as data, and so can be too liberal."
            )
        if not table.is_equally_precise:
            yield Note(
                "unequal-precision",
                "The cells differ in replication or in error. The axes give them equal weights, and the tests "
                "assume that each has "
                "their mean variance, so they are approximate.",
            )


def axes_of(table: TwoWay, is_ammi: bool, is_scaled: bool, count: int, seed: int) -> Axes:
    most = min(table.values.shape[0] - 1, table.values.shape[1] - is_ammi)
    if isinstance(count, bool) or not isinstance(count, int | np.integer) or not 0 < count <= most:
        raise InputError(f"axes cannot be {count!r}. This table has from 1 to {most}.")
    if isinstance(seed, bool) or not isinstance(seed, int | np.integer) or seed < 0:
        raise InputError(f"seed cannot be {seed!r}. Give a whole number, 0 or more.")
    if not table.is_factor_analytic:
        table.require_few_empty(MOST_PREDICTED if table.estimates is None else MOST_FILLED)
    axes = Axes(table, filled(table.values, int(count)), is_ammi, is_scaled, int(count), int(seed))
    _ = axes.decomposition
    return axes


def _singular(table: Floats) -> tuple[Floats, Floats, Floats]:
    """The singular value decomposition. A long table's is found more quickly from its small matrix of products."""
    if len(table) < _LONG * table.shape[1]:
        return np.linalg.svd(table, full_matrices=False)
    squares, right = (array[..., ::-1] for array in np.linalg.eigh(table.T @ table))
    sizes = np.sqrt(squares * (squares > tolerances.CANCELLATION * squares[0]))
    return table @ (right / np.where(sizes > 0, sizes, np.inf)), sizes, right.T


def _bootstrap(shares: Floats, rows: int, columns: int, seed: int) -> Floats:
    """For each axis, the chance that the first axis of pure noise, in a table that much smaller, has as large a share.

    A table of normal noise has the singular values of a bidiagonal matrix of independent chi variables, and without its
    first row and column that serves for the next smaller table (Dumitriu and Edelman 2002). No eigenvalue of its square
    passes a bound if every pivot of (bound - that square) is positive, so none has to be worked out.
    """
    size, random = min(rows, columns), np.random.default_rng(seed)
    draws, steps = int(np.clip(_WORK // size**2, *_DRAWS)), np.arange(size)[:, None]
    diagonal = random.chisquare(max(rows, columns) - steps, (size, draws))
    beside = np.vstack([random.chisquare(size - 1 - steps[:-1], (size - 1, draws)), np.zeros(draws)])
    bounds = shares[:, None] * np.cumsum((diagonal + beside)[::-1], axis=0)[::-1]
    # Single precision is ample, and much quicker.
    diagonal, beside, bounds = (np.asarray(array, "f") for array in (diagonal, beside, bounds))
    pivots, is_below = np.empty_like(bounds), np.ones((size, draws), bool)
    with np.errstate(all="ignore"):
        for step in range(size):
            # The tables of the earlier axes go on, and that of this axis starts.
            earlier = pivots[:step]
            np.divide(-diagonal[step - 1] * beside[step - 1], earlier, out=earlier)
            earlier += bounds[:step]
            earlier -= diagonal[step] + beside[step - 1]
            pivots[step] = bounds[step] - diagonal[step]
            is_below[: step + 1] &= pivots[: step + 1] > 0
    p = (1 + (~is_below).sum(axis=1)) / (1 + draws)
    return np.where((np.arange(size) < size - 1) & np.isfinite(shares), p, np.nan)
