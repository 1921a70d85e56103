"""Randomization tests, with each term's own units permuted as the block structure allows.

What is permuted is the response less every other effect and the covariates (Freedman and Lane 1983). Each
permutation is one more response of the same analysis, so thousands are swept at once.
"""

from dataclasses import replace

import numpy as np
import pandas as pd

from errorstrata import tolerances
from errorstrata.ancova.analysis import StratumAnalysis
from errorstrata.ancova.missing import Arrangement
from errorstrata.ancova.phases import Ancova, analyse, project
from errorstrata.arrays import Codes, Floats
from errorstrata.checks.exchanges import Exchanges
from errorstrata.errors import InputError
from errorstrata.formula.terms import factors_of
from errorstrata.notes import warn
from errorstrata.progress import progress
from errorstrata.treatments.lines import Line

_CHUNK_VALUES = 250_000
_LEVEL = 0.05


def permutation_table(analysis: StratumAnalysis, permutations: int, seed: int) -> pd.DataFrame:
    ancova, rows = analysis.ancova, []
    plan = ancova.plan
    tests = [(place, test) for place, test in enumerate(ancova.tests) if np.isfinite(test.statistic[0])]
    if not tests:
        raise InputError("The analysis has no F test to confirm. See its notes.")
    with progress("Permuting", "terms", len(tests)) as advance:
        for place, test in tests:
            source, observed = plan.source(test.line), float(test.statistic[0])
            label = plan.strata.names[test.line.stratum], source, observed
            if not ancova.regressions[test.line.stratum].df:
                warn(
                    "not-testable",
                    f"{source} has no error line, and so no units of its own to permute. Its p is left blank.",
                )
                rows.append((*label, np.nan, 0, False))
                continue
            statistics, exact = _permuted(ancova, place, permutations, np.random.default_rng([seed, place]))
            margin, count = tolerances.NEGLIGIBLE * max(observed, 1), len(statistics)
            # Random permutations have the observed allocation added to them (Phipson and Smyth 2010).
            added = 0 if exact else 1
            least = np.count_nonzero(statistics >= statistics.max() - margin) / (count + added)
            if least > _LEVEL:
                warn(
                    "few-permutations",
                    f"{source} has too few {'allocations' if exact else 'distinct permutations'} ({count:,}) ever to "
                    f"reach 5%: its p cannot be below {least:.2g}.",
                )
            p = (np.count_nonzero(statistics >= observed - margin) + added) / (count + added)
            rows.append((*label, p, count, exact))
            advance(1)
    return pd.DataFrame(rows, columns=["stratum", "source", "F", "p", "permutations", "exact"])


def _permuted(ancova: Ancova, place: int, most: int, random: np.random.Generator) -> tuple[Floats, bool]:
    """The F of each permutation, and whether they are all that there are."""
    plan, line = ancova.plan, ancova.tests[place].line
    units, covariates = plan.strata.partition(line.stratum), ancova.data.values[:, 1:]
    # Higher strata are analysed on the completed data.
    arrangement = replace(ancova.arrangement, rows=None) if line.stratum == plan.strata.lowest else Arrangement(plan)
    exchanges = Exchanges(plan.strata, line.stratum, _labels(ancova, line.stratum), arrangement.missing)
    values = _under_hypothesis(ancova, line, arrangement.missing)[units.members]
    total, step, statistics = exchanges.count(most), max(1, _CHUNK_VALUES // plan.layout.units), []
    for start in range(0, total or most, step):
        numbers = np.arange(start, min(start + step, total or most))
        sources = exchanges.listed(numbers) if total else exchanges.drawn(random, len(numbers))
        columns = np.hstack([values[sources.T][units.codes], covariates])
        statistics.append(analyse(arrangement, columns, len(numbers)).tests[place])
    # A permutation that leaves no residual has an endless F, unless it leaves no effect either.
    found = [
        np.where(np.isnan(test.statistic), np.where(test.ss > 0, np.finfo(float).max, 0), test.statistic)
        for test in statistics
    ]
    return np.concatenate(found), total is not None


def _labels(ancova: Ancova, stratum: int) -> Codes:
    """Each unit's treatment, if that alone decides its part in the stratum's analysis; else a label of its own."""
    plan, layout = ancova.plan, ancova.plan.layout
    units = plan.strata.partition(stratum)
    mask = layout.mask(
        factors_of(
            plan.terms[line.term].factors for line in plan.lines if line.stratum == stratum and line.term is not None
        )
    )
    if ancova.regressions[stratum].rank or plan.effects.numeric or not layout.nests(mask, plan.strata.masks[stratum]):
        return np.arange(units.size)
    return layout.partition(mask).at(units.members)


def _under_hypothesis(ancova: Ancova, line: Line, missing: Codes) -> Floats:
    """The residuals of the model that lacks the term."""
    plan = ancova.plan
    pieces = (*line.pieces, *line.rest, *plan.errors[line.stratum].pieces)
    columns = plan.decomposition.spread(pieces, ancova.effects)
    if len(missing):
        dummies = np.zeros_like(columns)
        dummies[missing] = np.linalg.solve(plan.decomposition.among(pieces, missing), columns[missing])
        columns = columns - plan.decomposition.spread(pieces, project(plan, dummies))
    covariates = columns[:, 1:][:, ancova.regressions[line.stratum].kept]
    covariates = covariates / np.linalg.norm(covariates, axis=0)
    return np.asarray(columns[:, 0] - covariates @ np.linalg.lstsq(covariates, columns[:, 0], rcond=None)[0])
