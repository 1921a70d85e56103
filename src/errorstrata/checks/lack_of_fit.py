"""The test of a model against one that has a mean for each setting of its treatments.

In a mixed model the variances come from that larger model, and so from pure error (Goos and Gilmour 2017).
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from errorstrata import limits
from errorstrata.data.factor import Factor
from errorstrata.data.names import free_name
from errorstrata.errors import InputError, listing
from errorstrata.formula.regressors import FixedTerm
from errorstrata.formula.terms import factors_of
from errorstrata.inference.analysis import Analysis
from errorstrata.notes import warn


def lack_of_fit_table(analysis: Analysis) -> pd.DataFrame:
    layout, structure, effects = analysis.layout, analysis.model.structure, analysis.effects
    if not effects.has_constant and effects.constant_from_effects is None:
        raise InputError("Lack of fit needs a model that holds the constant. Leave out the 0 or the - 1.")
    if effects.curves:
        raise InputError(
            "A spline follows the means as closely as the data support, so it has no lack of fit to test. To test a "
            "straight line against it, give both fits to compare_fits."
        )
    treatments = factors_of([structure.fixed_factors, structure.set_variables])
    cells, names = layout.as_factors(structure.set_variables).table(treatments), listing(treatments) or "the treatments"
    if cells.size == layout.units:
        raise InputError(
            f"No two rows have the same setting of {names}, so there is no pure error to test against. If blocks stand "
            "among the treatments, move them to blocks. Otherwise add a higher term to the formula, and test that."
        )
    if cells.size > limits.CELLS // 2:
        raise InputError(f"The {cells.size:,} settings of {names} are too many for a test of lack of fit.")
    name = free_name("setting", layout.factors)
    written = (*structure.written, FixedTerm(name, (name,))) if structure.written else ()
    tests = analysis.last_term_tests(
        layout.with_factors({name: Factor(name, cells.stored, np.arange(cells.size))}),
        replace(structure, treatments=(*structure.treatments, (name,)), written=written),
    )
    if not len(tests):
        raise InputError(f"The model already has a mean for each setting of {names}, so it has no lack of fit.")
    if len(untested := tests["stratum"][tests["p"].isna()]):
        warn("not-testable", f"The {listing(untested)} stratum has no pure error, so its lack of fit cannot be tested.")
    return tests.reset_index(drop=True)
