"""Notes on numeric treatments: their values, and where their means and tests are taken."""

from collections.abc import Iterator

import numpy as np

from errorstrata.data.table import Table
from errorstrata.diagnostics.covariate_values import wild_values
from errorstrata.diagnostics.values import missing_codes
from errorstrata.errors import listing
from errorstrata.formula.regressors import variables_of
from errorstrata.formula.structure import Structure
from errorstrata.notes import Note
from errorstrata.strata.layout import Layout


def variable_notes(table: Table, layout: Layout, structure: Structure) -> Iterator[Note]:
    covariates = variables_of(structure.crossed_covariates)
    for name in (name for name in structure.variables if name not in covariates):
        values = table.numbers(name)
        if len(empty := np.flatnonzero(np.isnan(values))):
            yield Note("rows-left-out", f"{name} is empty in {table.rows(empty)}, so the response there is not used.")
        codes = list(missing_codes(table, name, values))
        yield from codes
        # Doses often rise tenfold, and a log takes that away, so only a variable that enters as it is can be wild.
        is_plain = any(base.columns == (name,) and not base.code for base in layout.variables.learnt)
        yield from wild_values(table, name, values) if is_plain and not codes else ()
    if structure.variables and structure.fixed_factors:
        means = listing(f"{name} = {mean:.4g}" for name, mean in layout.variables.means.items())
        note = f"Tables of means are at the mean of each numeric variable: {means}."
        advice = ""
        if crossed := [term.name for term in structure.written if term.powers and term.factors]:
            note += (
                f" With {listing(crossed, 3)} in the model, the differences between levels depend on those values. A "
                "Type 3 test of a factor is at the means too. A sequential test compares the levels over all the "
                "observed values."
            )
            advice = "anova's tests are sequential by default. means and compare take other values, with at."
        yield Note("at-the-mean", note, advice=advice)
