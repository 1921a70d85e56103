"""Lenth's (1989) test of the effects of two-level factors, which needs no residual.

Most effects are taken to be noise. With s = 1.5 times the median size of a stratum's m effects, their pseudo standard
error is 1.5 times the median of those below 2.5 s, on m / 3 df. Each stratum has its own, since effects on whole plots
vary more than those within them (Daniel 1959).
"""

import numpy as np
import pandas as pd

from errorstrata import tolerances
from errorstrata.ancova.analysis import StratumAnalysis
from errorstrata.arrays import Floats, ratio
from errorstrata.data.factor import Factor, label_text
from errorstrata.errors import InputError, listing
from errorstrata.formula.regressors import FixedTerm
from errorstrata.inference.distributions import t_tails
from errorstrata.notes import warn

_HIGH = {"+", "high", "hi", "h", "yes", "on", "with", "present", "fast", "long", "large", "hot"}
_LOW = {"-", "−", "–", "low", "lo", "l", "no", "off", "without", "absent", "slow", "short", "small", "cold"}
# The median of fewer effects says almost nothing, and with fewer than the second number the test is weak.
_LEAST_EFFECTS, _FEW_EFFECTS = 3, 7


def lenth_table(analysis: StratumAnalysis) -> pd.DataFrame:
    plan = analysis.ancova.plan
    lines = [line for line in plan.lines if line.term is not None]
    if analysis.covariates or len(analysis.ancova.arrangement.missing) or not lines:
        raise InputError("Lenth's test needs treatment terms, with no covariate and no missing plot. Use the F tests.")
    signs = np.column_stack([_signs(analysis, plan.terms[line.term or 0]) for line in lines])
    products = signs.T @ signs
    is_orthogonal = np.allclose(products, products[0, 0] * np.eye(len(lines))) and np.allclose(signs.sum(axis=0), 0)
    if not is_orthogonal or any(line.df != 1 or line.efficiency < tolerances.FULL_EFFICIENCY for line in lines):
        raise InputError(
            "Lenth's test needs effects that are independent and equally precise, each on one df and in one stratum. "
            "These are not. Leave out terms that are partly aliased, or use reml with fewer terms."
        )
    effects = 2 * signs.T @ analysis.ancova.data.values[:, 0] / products[0, 0]
    effects[effects**2 * products[0, 0] / 4 <= analysis.ancova.data.noise[0]] = 0
    strata = np.array([plan.strata.names[line.stratum] for line in lines], object)
    pse, counts = np.full(len(lines), np.nan), np.zeros(len(lines))
    for name in dict.fromkeys(strata):
        sizes = np.abs(effects[here := strata == name])
        small, counts[here] = sizes[sizes < 2.5 * 1.5 * np.median(sizes)], len(sizes)
        pse[here] = 1.5 * np.median(small) if len(sizes) >= _LEAST_EFFECTS and len(small) else np.nan
    if few := list(dict.fromkeys(strata[(counts < _FEW_EFFECTS) | ~(pse > 0)])):
        warn(
            "few-effects",
            f"The {listing(few)} stratum has fewer than {_FEW_EFFECTS} effects, or most are exactly zero. Lenth's "
            "test then finds little, or cannot be done and is left blank.",
        )
    t = ratio(effects, pse)
    p = t_tails(t, counts / 3)
    columns = {"stratum": strata, "source": [plan.source(line) for line in lines], "effect": effects, "pse": pse}
    return pd.DataFrame({**columns, "df": counts / 3, "t": t, "p": p, "p_simultaneous": 1 - (1 - p) ** counts})


def _signs(analysis: StratumAnalysis, term: FixedTerm) -> Floats:
    """+1 at the high level and -1 at the low; 0 at a numeric variable's centre point."""
    layout, signs = analysis.layout, np.ones(analysis.layout.units)
    for factor in (layout.factors[name] for name in term.factors):
        if len(factor.levels) != 2:
            raise InputError(
                f"Lenth's test is for factors with two levels, and {factor.name} has {len(factor.levels)}."
            )
        signs *= np.where(factor.codes == _high_level(factor), 1, -1)
    for base, power in term.powers:
        name = base.columns[0]
        low, high = layout.variables.ranges[name]
        coded = (2 * layout.variables.values[name] - low - high) / (high - low)
        if power > 1 or base.code or base.basis or not np.allclose(coded, np.rint(coded)):
            raise InputError(
                f"Lenth's test is for two levels and centre points, which {term.name} is not. Leave it out."
            )
        signs *= np.rint(coded)
    return signs


def _high_level(factor: Factor) -> int:
    """The second, unless the labels say otherwise."""
    first, second = (label_text(level).casefold() for level in factor.levels)
    if first in _HIGH and second in _LOW:
        return 0
    is_plain = factor.scores() is not None or factor.is_numbered or (first in _LOW and second in _HIGH)
    if factor.is_alphabetical and not is_plain:
        warn(
            "order-of-values",
            f"The high level of {factor.name} is taken to be {factor.levels[1]}, which comes second in the alphabet. "
            "That decides only the signs of its effects.",
            advice="A Categorical, or order= when the file is read, sets another.",
        )
    return 1
