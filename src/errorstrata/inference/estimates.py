"""The one contract between a fit and everything that is inferred from it.

The variance of any linear function of the estimates is a sum of *parts*, each a known multiple of
one estimated error: a stratum's mean square in `anova`, a variance component in `reml`. The parts
give the standard error, Satterthwaite's df and the formula that is shown to the reader.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Codes, Floats, Matrix, dense, ratio
from errorstrata.inference.distributions import whole_if_close
from errorstrata.treatments.algebra import outer

_LARGEST_GRAM = 2_500


class Form(NamedTuple):
    """The symmetric matrix left @ right.T, with a row for each estimate, kept in its factors."""

    left: Matrix
    right: Matrix

    def diagonal(self) -> Floats:
        return np.asarray((self.left * self.right).sum(axis=1)).ravel()

    def of_differences(self, first: Codes, second: Codes) -> Floats:
        if self.left.shape[0] > _LARGEST_GRAM or len(first) < self.left.shape[0]:
            steps = range(0, len(first), 4096)
            chunks = ((first[at : at + 4096], second[at : at + 4096]) for at in steps)
            return np.concatenate([Form(*(side[a] - side[b] for side in self)).diagonal() for a, b in chunks])
        gram = outer(*self)
        return np.asarray(gram.diagonal()[first] + gram.diagonal()[second] - 2 * gram[first, second])

    def combined(self, weights: Floats) -> "Form":
        left = dense(weights @ self.left)
        return Form(left, left if self.right is self.left else dense(weights @ self.right))


def square(root: Matrix) -> Form:
    return Form(root, root)


@dataclass(frozen=True)
class Errors:
    """Estimated errors: their symbols, their values (NaN if unknown) and the covariance of those values.

    `df` is given when they are mean squares.
    """

    symbols: list[str]
    values: Floats
    covariance: Floats
    df: Floats | None = None


class LinearFunctions(NamedTuple):
    """Linear functions, a row each. `layout_parts` is what `parts` would be with no covariates or lost plots."""

    value: Floats
    variance: Floats
    df: Floats
    parts: Floats
    layout_parts: Floats

    @property
    def se(self) -> Floats:
        return np.sqrt(self.variance)

    @property
    def t(self) -> Floats:
        return ratio(self.value, self.se)


@dataclass(frozen=True)
class Estimates:
    """Their covariance is the sum over f and e of forms[f] * weights[f, e] * errors.values[e].

    The first `of_layout` forms depend on the layout alone. `inflation` adds to variances but not to
    df (Kenward and Roger's correction). A function is estimable if it has no part in `unknown`.
    """

    values: Floats
    forms: list[Form]
    weights: Floats
    of_layout: int
    errors: Errors
    unknown: Form | None = None
    inflation: Form | None = None

    def singly(self) -> LinearFunctions:
        return self._with_errors(self.values, [form.diagonal() for form in self._all_forms])

    def differences(self, first: Codes, second: Codes) -> LinearFunctions:
        sizes = [form.of_differences(first, second) for form in self._all_forms]
        return self._with_errors(self.values[first] - self.values[second], sizes)

    def combined(self, weights: Floats) -> "Estimates":
        """The estimates of weights @ values."""
        lengths = np.linalg.norm(weights, axis=1, keepdims=True)
        return replace(
            self,
            values=weights @ self.values,
            forms=[form.combined(weights) for form in self.forms],
            unknown=self.unknown and self.unknown.combined(weights / np.where(lengths > 0, lengths, 1)),
            inflation=self.inflation and self.inflation.combined(weights),
        )

    def covariance(self, errors: Floats | None = None) -> Floats:
        """Unknown errors count as 0, so check first that the functions have no part in them."""
        multiples = self.weights @ np.nan_to_num(self.errors.values if errors is None else errors)
        total = sum(multiple * outer(*form) for multiple, form in zip(multiples, self.forms, strict=True))
        return np.asarray(total + outer(*self.inflation) if self.inflation and errors is None else total)

    @property
    def _all_forms(self) -> list[Form]:
        return [*self.forms, *(form for form in (self.inflation, self.unknown) if form)]

    def _with_errors(self, value: Floats, sizes: list[Floats]) -> LinearFunctions:
        errors, split = self.errors, self.of_layout
        by_form = np.column_stack(sizes[: len(self.forms)])
        parts = by_form @ self.weights
        layout_parts = by_form[:, :split] @ self.weights[:split] if split < len(self.forms) else parts
        # Sums of projectors leave rounding where a function has no part in a stratum.
        negligible = tolerances.ACCUMULATED * np.abs(parts).sum(axis=1, keepdims=True)
        for array in (parts, layout_parts):
            array[np.abs(array) <= negligible] = 0
        variance = parts @ np.nan_to_num(errors.values)
        df = whole_if_close(ratio(2 * variance**2, ((parts @ errors.covariance) * parts).sum(axis=1)))
        if errors.df is not None:
            df = np.where(np.count_nonzero(parts, axis=1) == 1, errors.df[np.abs(parts).argmax(axis=1)], df)
        if self.inflation:
            variance = variance + sizes[len(self.forms)]
        void = parts[:, np.isnan(errors.values)].any(axis=1) | (variance < 0)
        if self.unknown:
            value = np.where(sizes[-1] > tolerances.ROUNDING, np.nan, value)
            void |= np.isnan(value)
        return LinearFunctions(value, np.where(void, np.nan, variance), np.where(void, np.nan, df), parts, layout_parts)


def unknown_form(directions: Floats, rows: Codes) -> Form | None:
    """Marks what is not estimable: any part in `directions`, or any weight on one of `rows`."""
    marks = np.zeros((len(directions), min(len(rows), 3)))
    # Random marks cancel in no combination that a user would write.
    marks[rows] = 1 + np.random.default_rng(0).random((len(rows), marks.shape[1]))
    root = np.hstack([directions * (np.abs(directions) > tolerances.NEGLIGIBLE), marks])
    if not root.any():
        return None
    sizes = np.linalg.norm(root, axis=1).max()
    return square(root / max(sizes, 1.0))
