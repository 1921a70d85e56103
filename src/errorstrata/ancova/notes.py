"""Notes on an analysis that depend on its data."""

from collections.abc import Iterator

import numpy as np

from errorstrata.ancova.phases import Ancova
from errorstrata.ancova.regression import mean_squares
from errorstrata.ancova.tables import covariate_tests
from errorstrata.diagnostics.plan_notes import plan_notes
from errorstrata.errors import WarningNote, listing
from errorstrata.inference.covariates import covariate_notes

# Over all terms and covariates together, so that chance seldom raises the note.
_CLEARLY_AFFECTED = 0.01


def layout_notes(ancova: Ancova, covariates: list[str]) -> Iterator[str]:
    """What holds for every response with the same missing plots."""
    plan = ancova.plan
    yield from ancova.arrangement.notes
    yield from plan_notes(plan, ancova.arrangement.expectations)
    if not covariates:
        return
    left_out = {
        name: regression.left_out
        for name, regression, df in zip(plan.strata.names, ancova.regressions, plan.strata.df, strict=True)
        if df
    }
    yield from covariate_notes(covariates, left_out)
    tests = covariate_tests(ancova)
    for z, name in enumerate(covariates):
        affected = [row[1] for row in tests if row[2] == z and row[-1] * len(tests) < _CLEARLY_AFFECTED]
        if affected:
            yield WarningNote(
                f"The covariate {name} differs clearly between the levels of {listing(dict.fromkeys(affected))}. "
                "If the treatments affected it, adjusting for it removes part of their effect; see "
                "covariate_effects and manova."
            )


def response_notes(ancova: Ancova, response: int = 0) -> Iterator[str]:
    names = ancova.plan.strata.names
    if exact := [
        name for name, line in zip(names, ancova.regressions, strict=True) if line.df and not line.ss[response]
    ]:
        yield WarningNote(f"The residual of {listing(exact)} is zero to rounding, so F and p there are NaN.")
    expectations = ancova.arrangement.expectations
    for stratum in np.flatnonzero(~expectations.has_residual):
        errors = np.nan_to_num(mean_squares(ancova.regressions, adjusted=False)[0][:, response])
        if ancova.plan.strata.df[stratum] and expectations.denominators[stratum] @ errors <= 0:
            yield WarningNote(
                f"The combination of mean squares for the {names[stratum]} stratum is not positive, so it "
                "gives no quasi-F. reml keeps variances positive."
            )
