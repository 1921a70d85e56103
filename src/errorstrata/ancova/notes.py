"""Notes on an analysis that depend on its data."""

from collections.abc import Iterator

import numpy as np

from errorstrata.ancova.phases import Ancova
from errorstrata.ancova.tables import covariate_tests
from errorstrata.diagnostics.plan_notes import plan_notes
from errorstrata.errors import listing
from errorstrata.inference.covariates import affected_notes, covariate_notes
from errorstrata.notes import Note, WarningNote

# A term's mean square that is expected to be this many times its error's turns a 5% test into a 6% one, or worse.
_BIASED = 1.07


def layout_notes(ancova: Ancova, covariates: list[str]) -> Iterator[Note]:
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
    tested = {test.line.stratum for test in ancova.tests}
    for shared in ancova.synthetic:
        names = [plan.strata.names[stratum] for stratum in shared.strata if plan.strata.df[stratum]]
        left_out |= dict.fromkeys(names, shared.left_out)
        if len(shared.root) and tested.intersection(shared.strata):
            yield (
                Note(
                    "shared-slope",
                    f"{listing(names)} has no error line, so it is adjusted by one slope from the lines that make up "
                    f"its error ({listing(plan.strata.names[stratum] for stratum in shared.sources)}).",
                )
            )
    # A stratum with no error at all has a warning of its own.
    with_tests = {plan.strata.names[test.line.stratum] for test in ancova.tests if np.isfinite(test.den_df).any()}
    yield from covariate_notes(covariates, left_out, with_tests)
    yield from affected_notes(covariates, covariate_tests(ancova))


def response_notes(ancova: Ancova, response: int = 0) -> Iterator[Note]:
    names = ancova.plan.strata.names
    if exact := [
        name for name, line in zip(names, ancova.regressions, strict=True) if line.df and not line.ss[response]
    ]:
        yield WarningNote(
            "zero-residual",
            f"The residual of {listing(exact)} is zero to rounding, so F and p there cannot be computed, and are left "
            "blank.",
        )
    if moved := [test for test in ancova.tests if test.num_df[response] > test.line.df]:
        yield WarningNote(
            "approximation-replaced",
            f"The quasi-F of {listing(ancova.plan.source(test.line) for test in moved)} broke down: its combination "
            "of mean squares is not positive, or has fewer df than each of them. The subtracted mean squares are "
            "added to the numerator instead (Cochran 1951), which changes its df, and are left out of the standard "
            "errors, which are then on the large side.",
            advice="The numerator's df are in num_df.",
        )
    if biased := list(_biased_by_losses(ancova, response)):
        yield WarningNote(
            "gathered-losses",
            f"The missing plots gather in some levels of {listing(biased)}, or in some of their units, so its F is "
            "too large and its p too small. A mixed model (REML) needs no estimated plots.",
            {"method": "reml"},
            advice="Use reml.",
        )


def _biased_by_losses(ancova: Ancova, response: int) -> Iterator[str]:
    """Estimated plots carry the lowest stratum's error into higher lines, and not equally into all."""
    carried, lowest = ancova.arrangement.carried_error, ancova.regressions[-1].mean_square[response]
    for test in ancova.tests:
        error = ancova.plan.errors[test.line.stratum]
        if test.line in carried and error in carried:
            excess = lowest * (carried[test.line] - carried[error])
            if excess > (_BIASED - 1) * ancova.regressions[error.stratum].mean_square[response]:
                yield ancova.plan.source(test.line)
