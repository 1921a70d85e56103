"""The one contract between a fit and everything that is inferred from it.

The variance of any linear function of the estimates is a sum of *parts*, each a known multiple of
one estimated error: a stratum's mean square in `anova`, a variance component in `reml`. The parts
give the standard error, Satterthwaite's df and the formula that is shown to the reader.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Codes, Flags, Floats, Matrix, dense, ratio
from errorstrata.inference.variances import Doubts, Errors
from errorstrata.treatments.algebra import outer

_LARGEST_GRAM = 2_500
USUAL_LEVEL = 0.05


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
        left = dense(without_cancelled(weights, self.left))
        return Form(left, left if self.right is self.left else dense(without_cancelled(weights, self.right)))


def without_cancelled(weights: Matrix, rows: Matrix) -> Matrix:
    """weights @ rows, with exact zeros where rows cancel to within rounding, as in a contrast outside the model."""
    combined = weights @ rows
    lengths, before = (np.sqrt(np.asarray((side * side).sum(axis=1))).ravel() for side in (combined, rows))
    is_real = lengths > tolerances.ACCUMULATED * (abs(weights) @ before)
    return combined if is_real.all() else dense(combined) * is_real[:, None]


def square(root: Matrix) -> Form:
    return Form(root, root)


class Forms(Protocol):
    """Several symmetric matrices, each with a row for each estimate. Only what is asked for is worked out."""

    def diagonals(self) -> list[Floats]: ...

    def of_differences(self, first: Codes, second: Codes) -> list[Floats]: ...

    def combined(self, weights: Floats) -> "Forms": ...

    def matrices(self) -> list[Floats]: ...


@dataclass(frozen=True)
class Factored:
    """Forms whose factors are all known in advance."""

    forms: list[Form]

    def diagonals(self) -> list[Floats]:
        return [form.diagonal() for form in self.forms]

    def of_differences(self, first: Codes, second: Codes) -> list[Floats]:
        return [form.of_differences(first, second) for form in self.forms]

    def combined(self, weights: Floats) -> "Factored":
        return Factored([form.combined(weights) for form in self.forms])

    def matrices(self) -> list[Floats]:
        return [outer(*form) for form in self.forms]


class LinearFunctions(NamedTuple):
    """Linear functions, a row each. `layout_parts` is what `parts` would be with no covariates or lost plots.

    `doubts` marks those for which the usual variance or df are unsound. `shrunk` marks those whose
    true size is larger than `value`, so that a test of them can show an effect but not the lack of one.
    """

    value: Floats
    variance: Floats
    df: Floats
    parts: Floats
    layout_parts: Floats
    doubts: Doubts
    shrunk: Flags

    @property
    def se(self) -> Floats:
        return np.sqrt(self.variance)

    @property
    def t(self) -> Floats:
        return ratio(self.value, self.se)


@dataclass(frozen=True)
class Estimates:
    """Their covariance is the sum over f and e of forms[f] * weights[f, e] * errors.values[e].

    The first `of_layout` forms depend on the layout alone. If `inflated`, one more form follows, which adds to
    variances but not to df (Kenward and Roger's correction). A function is estimable if it has no part in
    `unknown`, and has a standard error if it has none in `untestable` either. One with a part in `shrunk` rests on
    an infinite effect that was made finite.
    """

    values: Floats
    forms: Forms
    weights: Floats
    of_layout: int
    errors: Errors
    unknown: Form | None = None
    untestable: Form | None = None
    inflated: bool = False
    shrunk: Form | None = None

    def singly(self) -> LinearFunctions:
        return self._with_errors(self.values, self.forms.diagonals(), Form.diagonal)

    def doubts_of_means(self, found: LinearFunctions, are_means: Flags | bool = True) -> Doubts:
        """The limits of a single mean lean on the blocks in any trial of three, and are then only a little narrow. So a
        mean is called fragile only for an error with 1 df."""
        fragile = np.where(are_means, self.errors.are_fragile(found.parts, found.df, few=1), found.doubts.fragile)
        return found.doubts._replace(fragile=fragile)

    def differences(self, first: Codes, second: Codes) -> LinearFunctions:
        values, sizes = self.values[first] - self.values[second], self.forms.of_differences(first, second)
        return self._with_errors(values, sizes, lambda form: form.of_differences(first, second))

    def combined(self, weights: Floats) -> "Estimates":
        """The estimates of weights @ values."""
        lengths = np.linalg.norm(weights, axis=1, keepdims=True)
        directions = weights / np.where(lengths > 0, lengths, 1)
        return replace(
            self,
            values=weights @ self.values,
            forms=self.forms.combined(weights),
            unknown=self.unknown and self.unknown.combined(directions),
            untestable=self.untestable and self.untestable.combined(directions),
            shrunk=self.shrunk and self.shrunk.combined(directions),
        )

    def covariance(self, errors: Floats | None = None) -> Floats:
        """Unknown errors count as 0, so check first that the functions have no part in them."""
        multiples = self.weights @ np.nan_to_num(self.errors.values if errors is None else errors)
        if self.inflated:
            multiples = np.append(multiples, 1.0 if errors is None else 0.0)
        return np.asarray(
            sum(multiple * matrix for multiple, matrix in zip(multiples, self.forms.matrices(), strict=True))
        )

    def _with_errors(self, value: Floats, sizes: list[Floats], size_in: Callable[[Form], Floats]) -> LinearFunctions:
        errors, split = self.errors, self.of_layout
        by_form = np.column_stack(sizes[: len(self.weights)])
        parts = by_form @ self.weights
        layout_parts = by_form[:, :split] @ self.weights[:split] if split < len(self.weights) else parts
        # Sums of projectors leave rounding where a function has no part in a stratum.
        negligible = tolerances.ACCUMULATED * np.abs(parts).sum(axis=1, keepdims=True)
        for array in (parts, layout_parts):
            array[np.abs(array) <= negligible] = 0
        parts, df, replaced = errors.settle(parts)
        variance = parts @ np.nan_to_num(errors.values)
        if self.inflated:
            # The correction is the first term of a series, and means nothing once it outgrows the variance.
            replaced |= sizes[-1] > variance
            variance = variance + np.minimum(sizes[-1], variance)
        void = parts[:, np.isnan(errors.values)].any(axis=1) | (variance < 0)
        is_lacking = ~by_form.any(axis=1)
        value = np.where(is_lacking, 0.0, value)
        if self.untestable:
            void |= size_in(self.untestable) > tolerances.ROUNDING
        if self.unknown:
            value = np.where(size_in(self.unknown) > tolerances.ROUNDING, np.nan, value)
            void |= np.isnan(value)
        variance, df = np.where(void, np.nan, variance), np.where(void, np.nan, df)
        shrunk = size_in(self.shrunk) > tolerances.ROUNDING if self.shrunk else np.zeros(len(value), bool)
        doubts = Doubts(replaced & ~void, errors.are_fragile(parts, df))
        return LinearFunctions(value, variance, df, parts, layout_parts, doubts, shrunk)


def unknown_form(directions: Floats, rows: Codes | None = None) -> Form | None:
    """Marks what is not estimable: any part in `directions`, or any weight on one of `rows`."""
    rows = np.empty(0, np.intp) if rows is None else rows
    marks = np.zeros((len(directions), min(len(rows), 3)))
    # Random marks cancel in no combination that a user would write.
    marks[rows] = 1 + np.random.default_rng(0).random((len(rows), marks.shape[1]))
    root = np.hstack([directions * (np.abs(directions) > tolerances.NEGLIGIBLE), marks])
    if not root.any():
        return None
    sizes = np.linalg.norm(root, axis=1).max()
    return square(root / max(sizes, 1.0))
