"""What follows from an ordinal model's thresholds: their errors, and the test that one set serves every treatment.

The working model takes the thresholds as known. Let C be its equations' matrix, J the expected information on some
parameters of the gaps, and B that between them and the effects. Then those parameters have the information
J - B' inverse(C) B, and a change in them moves the effects by -inverse(C) B.
"""

from typing import NamedTuple

import numpy as np

from errorstrata import tolerances
from errorstrata.arrays import Floats
from errorstrata.mixed.families.family import Counts
from errorstrata.mixed.families.laplace import changes_by_own
from errorstrata.mixed.families.ordinal import chances
from errorstrata.mixed.solver.equations import Solved


class GapErrors(NamedTuple):
    """The gaps' errors are `root` times independent standard ones, which add `on_effects` times them to the effects'.

    `root` is (gaps, gaps), and `on_effects` is (equations, gaps).
    """

    root: Floats
    on_effects: Floats


def _information(counts: Counts, eta: Floats, gaps: Floats, solution: Solved, columns: Floats) -> tuple[Floats, Floats]:
    """For a coefficient of each gap on each of some columns: their information, and how they move the effects."""
    size = columns.shape[1] * len(gaps)
    own, crossed = np.zeros((size, size)), np.zeros((len(eta), size))
    for chance, derivatives in chances(counts.link, eta, gaps):
        roots = derivatives / np.sqrt(chance)[:, None]
        on_gaps = (columns[:, :, None] * roots[:, None, 1:]).reshape(len(eta), size)
        own += on_gaps.T @ on_gaps
        crossed += roots[:, :1] * on_gaps
    totals = solution.equations.on_units.T @ crossed
    moves = -solution.solve(totals)
    return own + totals.T @ moves, moves


def gap_errors(counts: Counts, eta: Floats, gaps: Floats, solution: Solved) -> GapErrors:
    """`solution` is the working model's, at this linear predictor and these gaps."""
    information, moves = _information(counts, eta, gaps, solution, np.ones((len(eta), 1)))
    sizes, axes = np.linalg.eigh(information)
    root = axes / np.sqrt(np.maximum(sizes, tolerances.ROUNDING))
    return GapErrors(root, moves @ root)


def score_test(counts: Counts, eta: Floats, gaps: Floats, solution: Solved, columns: Floats) -> tuple[float, int]:
    """Chi-square and its df, for gaps that change with some columns (Peterson and Harrell 1990)."""
    columns = np.column_stack([np.ones(len(eta)), columns])
    information = _information(counts, eta, gaps, solution, columns)[0]
    scores = (columns.T @ np.column_stack([change.values for change in changes_by_own(counts, eta, gaps)])).ravel()
    common, others = slice(len(gaps)), slice(len(gaps), None)
    slopes = np.linalg.solve(information[common, common], information[common, others])
    sizes, axes = np.linalg.eigh(information[others, others] - information[others, common] @ slopes)
    kept = sizes > tolerances.OVERLAP * information.diagonal().max()
    return float((((scores[others] - scores[common] @ slopes) @ axes[:, kept]) ** 2 / sizes[kept]).sum()), int(
        kept.sum()
    )
