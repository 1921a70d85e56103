"""How efficient a plan is for each factor, beside the most that it could be."""

import numpy as np
import pandas as pd

from errorstrata import tolerances
from errorstrata.arrays import Codes
from errorstrata.formula.terms import factors_of, term_name
from errorstrata.planning.request import PlanRequest
from errorstrata.planning.search.blocking import Blocking
from errorstrata.planning.search.problem import Problem
from errorstrata.planning.tiers import tiers_of


def efficiency_table(request: PlanRequest, levels: dict[str, Codes]) -> pd.DataFrame:
    """Each factor by itself, among the units that it is applied to."""
    layout, rows = request.layout, []
    named = factors_of(request.blocks)
    plots = term_name(named) if named and layout.size(layout.mask(named)) == layout.units else "Units"
    for tier in tiers_of(request):
        for factor in tier.factors:
            codes = levels[factor.name][tier.classes.members]
            found, bound = _efficiency(tier.blocking, codes), tier.blocking.bound(codes)
            rows.append((term_name(factor.applied_to) or plots, factor.name, round(found, 12), round(bound, 12)))
    return pd.DataFrame(rows, columns=["stratum", "source", "efficiency", "upper_bound"])


def _efficiency(blocking: Blocking, codes: Codes) -> float:
    """The harmonic mean of the efficiency factors."""
    contrasts = int(codes.max())
    problem = Problem(np.arange(contrasts + 1)[:, None], 0, codes, blocking, [])
    if problem.is_orthogonal(blocking, codes):
        return 1.0
    factors = np.linalg.eigvalsh(problem.view(blocking, codes).information())
    return 0.0 if factors.min() < tolerances.NEGLIGIBLE else contrasts / (contrasts + float((1 / factors - 1).sum()))
