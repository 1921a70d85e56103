"""Notes on an analysis that depend on its data."""

from collections.abc import Iterator

import numpy as np

from errorstrata.ancova.sums import Sums
from errorstrata.ancova.tables import covariate_tests
from errorstrata.design.remarks import plan_notes
from errorstrata.errors import Doubt, listing
from errorstrata.inference.covariates import covariate_notes

# Over all terms and covariates together, so that chance seldom raises the note.
_CLEARLY_AFFECTED = 0.01


def layout_notes(sums: Sums, covariates: list[str]) -> Iterator[str]:
    """What holds for every response with the same missing plots."""
    plan = sums.plan
    yield from sums.arrangement.notes
    yield from plan_notes(plan, sums.arrangement.expectations)
    if not covariates:
        return
    left_out = {
        name: own.left_out
        for name, own, df in zip(plan.strata.names, sums.regressions, plan.strata.df, strict=True)
        if df
    }
    yield from covariate_notes(covariates, left_out)
    tests = covariate_tests(sums)
    for z, name in enumerate(covariates):
        affected = [row[1] for row in tests if row[2] == z and row[-1] * len(tests) < _CLEARLY_AFFECTED]
        if affected:
            yield Doubt(
                f"The covariate {name} differs clearly between the levels of {listing(dict.fromkeys(affected))}. "
                "If the treatments affected it, adjusting for it removes part of their effect; see "
                "covariate_effects and manova."
            )


def response_notes(sums: Sums, response: int = 0) -> Iterator[str]:
    names = sums.plan.strata.names
    if exact := [name for name, own in zip(names, sums.regressions, strict=True) if own.df and not own.ss[response]]:
        yield Doubt(f"The residual of {listing(exact)} is zero to rounding, so F and p there are NaN.")
    expectations = sums.arrangement.expectations
    for stratum in np.flatnonzero(~expectations.has_residual):
        errors = np.nan_to_num(sums.mean_squares(adjusted=False)[0][:, response])
        if sums.plan.strata.df[stratum] and expectations.denominators[stratum] @ errors <= 0:
            yield Doubt(
                f"The combination of mean squares for the {names[stratum]} stratum is not positive, so it "
                "gives no quasi-F. reml keeps variances positive."
            )
