"""Whether repeated measures can be analysed as a split plot, and what to do if not."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from errorstrata import tolerances
from errorstrata.ancova.analysis import StratumAnalysis
from errorstrata.ancova.tables import analysis_table
from errorstrata.arrays import Floats
from errorstrata.errors import InputError, listing
from errorstrata.formula.model import read_factors
from errorstrata.formula.terms import factors_of, term_name
from errorstrata.formula.tokens import Names
from errorstrata.inference.distributions import chi2_tail, f_tail
from errorstrata.notes import Note, WarningNote, announce
from errorstrata.strata.partition import Partition
from errorstrata.treatments.plan import Plan

_MOST_MEASURES = 2_000


@dataclass(frozen=True, eq=False)
class Sphericity:
    """The corrected within-subject tests, Box's tests, and the notes on them."""

    table: pd.DataFrame
    box_tests: pd.DataFrame
    notes: tuple[Note, ...]


class _Epsilons(NamedTuple):
    """Greenhouse and Geisser's epsilon, Huynh and Feldt's, and Mauchly's W with its p."""

    gg: float
    hf: float
    w: float
    p: float


def judge_sphericity(analysis: StratumAnalysis, subject: str, alpha: float) -> Sphericity:
    """Each stratum within subjects is judged on its own residuals, after its covariates."""
    plan = analysis.ancova.plan
    layout, strata = plan.layout, plan.strata
    if variables := plan.structure.set_variables:
        raise InputError(
            f"The corrections for sphericity are for factors, and {listing(variables)} is numeric here. Fit it as a "
            f"factor; or use reml, with a random slope such as ({variables[0]}|{subject}) in the formula."
        )
    factors = read_factors("subject", subject, Names(layout.factors, "factor"))
    mask = layout.mask(factors)
    of_subjects = [s for s, m in enumerate(strata.masks[:-1]) if layout.nests(m, mask) and layout.nests(mask, m)]
    if not of_subjects:
        raise InputError(
            f"subject must be a block term that holds several units, and {subject!r} is not. "
            f"The strata are {', '.join(strata.names)}."
        )
    subjects, occasions = layout.partition(mask), _occasions(plan, mask, term_name(factors))

    def arranged(values: Floats) -> Floats:
        matrix = np.empty((subjects.size, occasions.size))
        matrix[subjects.codes, occasions.codes] = values
        return matrix

    residuals = {
        strata.names.index(r.name): arranged(np.nan_to_num(r.values)[r.classes.codes]) for r in analysis.residuals()
    }
    notes: list[Note] = []
    if len(analysis.ancova.arrangement.missing):
        notes.append(
            WarningNote(
                "approximate-sphericity",
                "Missing values were estimated, so these tests are approximate. A mixed model (REML) takes the data "
                "as they are.",
                advice="Use reml.",
            )
        )
    rows, table = [], analysis_table(analysis.ancova)
    for stratum in (s for s in residuals if strata.nests[of_subjects[0], s] and s != of_subjects[0]):
        name, df = strata.names[stratum], analysis.ancova.regressions[stratum].df
        dimensions = _dimensions(plan, stratum, mask)
        found = _sphericity(residuals[stratum], dimensions, df / dimensions)
        if np.isnan(found.w):
            notes.append(
                Note(
                    "not-testable",
                    f"There are too few subjects for Mauchly's test in {name}, which has {dimensions} contrasts.",
                )
            )
        for line in table[(table["stratum"] == name) & ~table["source"].isin(["Residual", "Covariates"])].itertuples():
            gg, hf, low = (
                float(f_tail(line.F, e * line.df, e * line.den_df)) for e in (found.gg, found.hf, 1 / dimensions)
            )
            tests = (line.F, line.p, found.gg, gg, found.hf, hf, low, found.w, found.p)
            rows.append((name, line.source, line.df, line.den_df, *tests, _verdict(line.p, low, gg, alpha)))
    columns = "stratum source df den_df F p epsilon_gg p_gg epsilon_hf p_hf p_conservative mauchly_w mauchly_p verdict"
    between = layout.mask(name for name in plan.margins.factors if layout.nests(layout.bits[name], mask))
    groups = layout.partition_of(between, subjects.members)
    tests_table = _box_tests(np.sum(list(residuals.values()), axis=0), groups, notes)
    return Sphericity(pd.DataFrame(rows, columns=columns.split()), tests_table, announce(notes))


def _occasions(plan: Plan, subject: int, name: str) -> Partition:
    """The combinations of within-subject factors, each of which every subject has once."""
    layout, structure = plan.layout, plan.structure
    candidates = [factors_of(structure.blocks), structure.treatment_factors]
    candidates += [(factor,) for factor in structure.factors]
    for factors in candidates:
        mask = layout.mask(factors) & ~layout.closure(subject)
        if layout.size(mask) * layout.size(subject) == layout.size(mask | subject) == layout.units:
            if layout.size(mask) > _MOST_MEASURES:
                raise InputError(f"Each {name} has more than {_MOST_MEASURES:,} measures. Check the subject term.")
            return layout.partition(mask)
    raise InputError(
        f"Each {name} must have one row for every combination of the within-subject factors. Average any "
        "replicates, give lost measures a row with an empty response, or use reml."
    )


def _dimensions(plan: Plan, stratum: int, subject: int) -> int:
    """How many contrasts within one subject the stratum has: its classes there, less coarser strata's."""
    strata, first = plan.strata, np.flatnonzero(plan.layout.partition(subject).codes == 0)
    contrasts = np.zeros(len(strata), np.intp)
    within = [s for s in range(stratum + 1) if plan.layout.nests(subject, strata.masks[s])]
    for s in within:
        contrasts[s] = len(np.unique(strata.partition(s).codes[first])) - contrasts[strata.nests[:, s]].sum()
    return int(contrasts[stratum])


def _sphericity(residuals: Floats, d: int, df: float) -> _Epsilons:
    """`df` is the residual df for each of the d contrasts."""
    sizes = np.linalg.svd(residuals, compute_uv=False)[:d] ** 2
    if d == 1:
        return _Epsilons(1.0, 1.0, 1.0, np.nan)
    if not sizes.any():
        return _Epsilons(*[np.nan] * 4)
    gg = float(sizes.sum() ** 2 / (d * (sizes**2).sum()))
    hf = ((df + 1) * d * gg - 2) / (d * (df - d * gg)) if df - d * gg > tolerances.NEGLIGIBLE else 1.0
    hf = float(np.clip(hf, gg, 1)) if df > 1 else np.nan
    if df < d or sizes[-1] <= tolerances.CANCELLATION * sizes[0]:
        return _Epsilons(gg, hf, np.nan, np.nan)
    log_w = float(np.log(sizes / sizes.mean()).sum())
    # Box's expansion, to its second term.
    effective = df - (2 * d**2 + d + 2) / (6 * d)
    second = (d + 2) * (d - 1) * (d - 2) * (2 * d**3 + 6 * d**2 + 3 * d + 2) / (288 * (d * effective) ** 2)
    first, later = chi2_tail(max(-effective * log_w, 0), d * (d + 1) / 2 - 1 + np.array([0, 4]))
    return _Epsilons(gg, hf, float(np.exp(log_w)), float(min(first + second * (later - first), 1)))


def _verdict(usual: float, conservative: float, corrected: float, alpha: float) -> str:
    if np.isnan(usual):
        return "no test"
    if usual >= alpha:
        return "not significant (step 1)"
    if conservative < alpha:
        return "significant (step 2)"
    return f"{'significant' if corrected < alpha else 'not significant'} (step 3)"


def _box_tests(residuals: Floats, groups: Partition, notes: list[Note]) -> pd.DataFrame:
    """Box (1949, 1950), on each subject's deviations from its group's means."""
    t, df = residuals.shape[1], groups.counts - 1
    deviations = residuals - groups.means(residuals)[groups.codes]
    pooled_df = int(df.sum())
    pooled = deviations.T @ deviations / max(pooled_df, 1)
    log_pooled = _log_determinant(pooled)
    equal = symmetric = np.nan
    if groups.size == 1:
        notes.append(Note("not-testable", "There is one group of subjects, so there is no test of equal covariances."))
    elif df.min() < t:
        notes.append(
            Note(
                "not-testable",
                f"There are too few subjects for the test of equal covariances: each group needs {t + 1}.",
            )
        )
    else:
        rows = (deviations[groups.codes == code] for code in range(groups.size))
        logs = [_log_determinant(group.T @ group / (len(group) - 1)) for group in rows]
        shrink = (2 * t**2 + 3 * t - 1) / (6 * (t + 1) * (groups.size - 1)) * ((1 / df).sum() - 1 / pooled_df)
        equal = (1 - shrink) * (pooled_df * log_pooled - df @ logs)
        if np.isnan(equal):
            notes.append(
                Note("not-testable", "A group's covariance matrix is singular, so equal covariances cannot be tested.")
            )
    if np.isnan(log_pooled):
        notes.append(
            Note(
                "not-testable",
                f"There are too few subjects for the test of compound symmetry: it needs {t + groups.size}.",
            )
        )
    else:
        along = pooled.sum() / t
        across = (np.trace(pooled) - along) / (t - 1)
        shrink = t * (t + 1) ** 2 * (2 * t - 3) / (6 * pooled_df * (t - 1) * (t**2 + t - 4))
        symmetric = (1 - shrink) * pooled_df * (np.log(along) + (t - 1) * np.log(across) - log_pooled)
    chi2 = np.maximum([equal, symmetric], 0)
    freedom = np.array([t * (t + 1) * (groups.size - 1) // 2, (t**2 + t - 4) // 2])
    names = ["equal covariances", "compound symmetry"]
    return pd.DataFrame({"test": names, "chi2": chi2, "df": freedom, "p": chi2_tail(chi2, freedom)})


def _log_determinant(covariance: Floats) -> float:
    sizes = np.linalg.eigvalsh(covariance)
    return float(np.log(sizes).sum()) if sizes[0] > tolerances.CANCELLATION * sizes[-1] > 0 else np.nan
