"""The F test that several linear functions are all zero."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Floats, ratio
from errorstrata.inference.distributions import f_tail, pooled_df, whole_if_close
from errorstrata.inference.estimates import USUAL_LEVEL, Estimates, Factored, Form
from errorstrata.inference.variances import Doubts


class JointTest(NamedTuple):
    """An F test. Its `doubts` have one entry."""

    df: int
    den_df: float
    statistic: float
    doubts: Doubts = Doubts.of_one()

    @property
    def p(self) -> float:
        return float(f_tail(self.statistic, self.df, self.den_df))


def joint_test(estimates: Estimates) -> JointTest:
    """The functions must be linearly independent.

    They are turned into uncorrelated ones, whose df are pooled. Kenward and Roger's (1997) test is used
    instead where the estimates carry their correction and its approximation holds.
    """
    count, errors = len(estimates.values), estimates.errors
    nothing = JointTest(count, np.nan, np.nan)
    if any(form and form.diagonal().max() > tolerances.ROUNDING for form in (estimates.unknown, estimates.untestable)):
        return nothing
    matrices = estimates.forms.matrices()
    forms = matrices[: len(estimates.weights)]
    covariance = np.tensordot(estimates.weights @ np.nan_to_num(errors.values), forms, 1)
    if estimates.inflated and (test := _kenward_roger(estimates, covariance, forms, matrices[-1])):
        parts = np.trace(forms, axis1=1, axis2=2) @ estimates.weights
        return test._replace(doubts=Doubts.of_one(fragile=errors.are_fragile(parts[None], np.array([test.den_df]))[0]))
    axes = np.linalg.eigh(covariance)[1].T
    turned = [Form(axes @ matrix, axes) for matrix in matrices]
    found = replace(estimates, values=axes @ estimates.values, forms=Factored(turned)).singly()
    if not np.isfinite(found.t).all():
        return nothing
    statistic = float((found.t**2).mean())
    if estimates.inflated:
        return JointTest(count, float(ratio(count, (1 / found.df).sum())), statistic, Doubts.of_one(replaced=True))
    return JointTest(count, pooled_df(found.df), statistic, Doubts.of_one(*(flags.any() for flags in found.doubts)))


def _kenward_roger(
    estimates: Estimates, covariance: Floats, forms: list[Floats], inflation: Floats
) -> JointTest | None:
    """None where the approximation has broken down."""
    from scipy.linalg import LinAlgError, cho_factor, cho_solve, cholesky, lapack

    q, errors = len(covariance), estimates.errors
    try:
        root = cholesky(covariance, lower=True, check_finite=False)
        cholesky(covariance - inflation, check_finite=False)
        wald = float(estimates.values @ cho_solve(cho_factor(covariance + inflation), estimates.values)) / q
    except LinAlgError:
        return None
    # Each form in the coordinates in which the covariance is the identity; LAPACK gives the lower triangle.
    whitened = np.tril([lapack.dsygst(form, root, lower=1)[0] for form in forms])
    diagonals, flat = np.einsum("fii->fi", whitened), whitened.reshape(len(forms), -1)
    traces = diagonals.sum(axis=1)
    uncertainty = estimates.weights @ errors.covariance @ estimates.weights.T
    a1 = float(traces @ uncertainty @ traces)
    a2 = float(np.vdot(uncertainty, 2 * flat @ flat.T - diagonals @ diagonals.T))
    if a2 <= tolerances.ROUNDING:
        return JointTest(q, np.inf, wald)
    den_df, multiple = 2 * q / a2, 1.0
    # Where the test is exact, the moments that are matched below are not needed, and may not exist.
    if abs(a1 - q * a2) > tolerances.OVERLAP * a1:
        b = (a1 + 6 * a2) / (2 * q)
        g = ((q + 1) * a1 - (q + 4) * a2) / ((q + 2) * a2)
        c1, c2, c3 = (top / (3 * q + 2 * (1 - g)) for top in (g, q - g, q + 2 - g))
        spread = (1 + c1 * b) * (1 - a2 / q) ** 2 / ((1 - c2 * b) ** 2 * (1 - c3 * b))
        den_df = 4 + (q + 2) / (spread - 1)
        if a2 >= q or den_df <= 2:
            return None
        multiple = den_df * (1 - a2 / q) / (den_df - 2)
    trigger = errors.collapse((traces @ estimates.weights)[None])[0][0]
    if den_df < trigger or not 0.5 < multiple < 1.5:
        return None
    return JointTest(q, float(whole_if_close(np.array(den_df))), multiple * wald)


def withheld(test: JointTest, estimates: Estimates) -> float:
    """The p-value, or NaN where it is not significant and the estimates are known to understate the effect."""
    is_shrunk = estimates.shrunk is not None and estimates.shrunk.diagonal().max() > tolerances.ROUNDING
    return np.nan if is_shrunk and test.p >= USUAL_LEVEL else test.p
