"""A covariate's slope at each level of some treatments.

The covariate is split into a column for each level, and every error line is regressed on those. Each combination
of the slopes then comes from the lowest line that holds it. For a subject's covariate and the levels of time, the
differences between slopes come from within subjects, and their mean from between.
"""

import numpy as np

from errorstrata import tolerances
from errorstrata.ancova.phases import Ancova, reanalysed
from errorstrata.ancova.regression import mean_squares
from errorstrata.arrays import Floats
from errorstrata.errors import InputError
from errorstrata.inference.estimates import Estimates, Factored, square, unknown_form
from errorstrata.inference.variances import Errors
from errorstrata.treatments.margins import Margin


def separate_slopes(ancova: Ancova, covariate: int, margin: Margin) -> Estimates:
    values, count = ancova.data.values, len(margin.codes)
    split = np.zeros((len(values), count))
    split[np.arange(len(values)), margin.rows] = values[:, 1 + covariate]
    fitted = {z for line in ancova.regressions for z in line.kept}
    others = values[:, [1 + z for z in sorted(fitted - {covariate})]]
    wider = reanalysed(ancova, values[:, :1], np.hstack([others, split]))
    gains: dict[int, Floats] = {}
    slopes, unknown = np.zeros(count), np.eye(count)
    for stratum, regression in reversed(list(enumerate(wider.regressions))):
        # The other covariates come first, so the remaining scores are free of their slopes.
        rows = np.array(regression.kept, np.intp) >= others.shape[1]
        expected = (regression.root @ wider.errors[stratum].products.zz)[rows, others.shape[1] :]
        if not expected.size or not unknown.size:
            continue
        left, sizes, right = np.linalg.svd(expected @ unknown)
        rank = np.count_nonzero(sizes > tolerances.COARSE * np.linalg.norm(expected))
        gain = unknown @ (right[:rank].T / sizes[:rank]) @ left[:, :rank].T
        slopes = slopes + gain @ (regression.scores[rows, 0] - expected @ slopes)
        gains = {lower: matrix - gain @ (expected @ matrix) for lower, matrix in gains.items()} | {stratum: gain}
        unknown = unknown @ right[rank:].T
    if not gains:
        raise InputError("No error line has the df for a slope at each level. Name a term with fewer levels.")
    errors, df = (array[list(gains)].ravel() for array in mean_squares(wider.regressions))
    symbols = [f"E[{ancova.plan.strata.names[stratum]}]" for stratum in gains]
    forms = Factored([square(gain) for gain in gains.values()])
    known = Errors(symbols, errors, np.diag(2 * errors**2 / df), df)
    return Estimates(slopes, forms, np.eye(len(gains)), len(gains), known, unknown_form(unknown))
