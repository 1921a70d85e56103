"""`randomize`."""

from numbers import Integral

import pandas as pd

from errorstrata.api.design import Design
from errorstrata.api.results import require_record
from errorstrata.errors import InputError
from errorstrata.planning.randomize import randomized_plan
from errorstrata.treatments.skeleton import PlannedAnalysis


def randomize(design: Design, *, seed: int) -> pd.DataFrame:
    """A randomized plan in field order: `unit` (1, 2, ...) and the design's factors.

    A block factor that is only a label, such as `row` or `plot`, keeps its places, and the treatments
    move among them. One that is also a treatment, as `variety` is in "block/variety/nitrogen", gets a
    column `variety_position` for its place within the units that hold it. The same seed gives the
    same plan.

    Parameters
    ----------
    design : Design
    seed : int

    Returns
    -------
    DataFrame

    Examples
    --------
    >>> es.randomize(fit.design, seed=1).shape[0]
    72
    """
    plan = require_record(design, PlannedAnalysis, "randomize", "a Design").plan
    if not isinstance(seed, Integral) or isinstance(seed, bool) or seed < 0:
        raise InputError(f"seed cannot be {seed!r}. Give a whole number, 0 or more, and keep it with the plan.")
    return randomized_plan(plan.layout, plan.structure, seed)
